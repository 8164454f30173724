"""Solvers for nonlinear problems, and the derivative of their solutions."""

"""Intervals from the linearised problem: the paper's, and those that test cell by cell."""

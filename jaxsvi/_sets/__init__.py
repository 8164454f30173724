"""Polyhedral sets."""

"""Ends from the real problem, where its linearisation or its sample's noise would mislead."""

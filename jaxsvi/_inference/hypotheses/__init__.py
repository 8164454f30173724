"""Tests of polyhedral hypotheses about x, as in "Joint tests" in docs/method.md."""

"""Figures, which need Matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from jaxsvi.plot._curve import curve
from jaxsvi.plot._estimates import forest, frontier
from jaxsvi.plot._grid import grid
from jaxsvi.plot._network import network
from jaxsvi.plot._regions import regions, score_region
from jaxsvi.plot._studies import coverage, qq

__all__ = [
    "coverage",
    "curve",
    "forest",
    "frontier",
    "grid",
    "network",
    "qq",
    "regions",
    "score_region",
]

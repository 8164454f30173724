"""The results of a coverage study."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxsvi._study.study import Study
from jaxsvi.plot._axes import axes_for, legend_above_the_data

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def qq(study: Study, *, method: str = "ellipsoid", ax: "Axes | None" = None) -> "Axes":
    """A region's statistics at the truth, against the quantiles of their χ² limit.

    Args:
        study: The study.
        method: "ellipsoid" or "score".
        ax: As in `regions`.

    Returns:
        The axes.

    Examples:
        >>> svi.plot.qq(small_study()).get_ylabel()
        'ellipsoid statistic'
    """
    if method not in study.statistics:
        raise ValueError(f"`method` must be one of {list(study.statistics)}, not {method!r}.")
    ax, values = axes_for(ax), np.sort(study.statistics[method])
    values = values[~np.isnan(values)]
    expected = special.chdtri(study.rank, 1 - (np.arange(len(values)) + 0.5) / len(values))
    ax.plot(expected, values, ".", markersize=4)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.set(xlabel=f"χ² quantile, {study.rank} degrees of freedom", ylabel=f"{method} statistic")
    return ax


def coverage(
    study: Study, *, methods: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Coverage against level, with two Monte Carlo errors. Of intervals, the worst is shown.

    Args:
        study: The study.
        methods: The names of those to show. By default, all.
        ax: As in `regions`.

    Returns:
        The axes.

    Examples:
        >>> svi.plot.coverage(small_study()).get_ylabel()
        'coverage'
    """
    if not set(methods or ()) <= set(study.methods):
        raise ValueError(f"`methods` must be some of {study.methods}, not {methods!r}.")
    ax, order = axes_for(ax), np.argsort(study.levels)
    levels = np.asarray(study.levels)[order]
    ax.plot([levels[0], 1], [levels[0], 1], color="0.6", linewidth=0.8, label="nominal")
    for name in methods or study.methods:
        worst, error = (part[order] for part in study._worst(name))
        ax.errorbar(levels, worst, 2 * error, marker="o", markersize=4, label=name)
    ax.set(xlabel="level", ylabel="coverage")
    legend_above_the_data(ax)
    ax.set_yticks([tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick <= 1 + 1e-9])
    return ax

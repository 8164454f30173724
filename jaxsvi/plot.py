"""Figures, which need Matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from jaxsvi._data.labels import by_name
from jaxsvi._fit.result import Fit
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._inference.regions.ellipsoid import Ellipsoid
from jaxsvi._inference.regions.score import ScoreRegion
from jaxsvi._study.study import Study
from jaxsvi._types import Numbers, PerVariable, Unchecked
from jaxsvi.models._portfolio import minimum_variance
from jaxsvi.models._result import ModelFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coverage", "forest", "frontier", "qq", "regions", "score_region"]

_DECILES = tuple(k / 10 for k in range(1, 10))
_GRID = 151
_TARGETS = 16


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Figures need Matplotlib: run `pip install matplotlib`.") from None
    return pyplot.subplots(layout="constrained")[1]


def _legend_above_the_data(ax: "Axes") -> None:
    """In room of its own, since Matplotlib's "best" place may hide the truth."""
    legend = ax.legend(fontsize="small", loc="upper center", ncols=2)
    share = min(0.5, 1.3 * legend.get_window_extent().height / ax.get_window_extent().height)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share - 0.02))


def _require_one_success(fit: Fit | ModelFit) -> None:
    if fit.status.ndim:
        raise ValueError("`fit` is a batch. Pick one replicate, as in `fits[0]`.")
    if not fit.ok:
        raise ValueError("`fit` failed, so there is nothing to draw. Its `summary()` says why.")


def _plane(fit: Fit, coordinates: Sequence[int]) -> list[int]:
    _require_one_success(fit)
    q = len(fit.names)
    if len(coordinates) != 2 or len(set(coordinates) & set(range(q))) != 2:
        raise ValueError(
            f"`coordinates` must be two different indices below {q}, not {coordinates}."
        )
    return list(coordinates)


def _outline(region: Ellipsoid, plane: list[int]) -> np.ndarray:
    """The boundary of the ellipsoid's projection."""
    directions, lengths, _ = np.linalg.svd(np.asarray(region._shape)[plane], full_matrices=False)
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.stack([np.cos(angles), np.sin(angles)])
    return np.asarray(region.center)[plane, None] + directions * lengths @ circle


def _grid(fit: Fit, plane: list[int], low: Unchecked, high: Unchecked) -> np.ndarray:
    """Points that vary in the plane, and agree with the estimate elsewhere."""
    points = np.tile(np.asarray(fit.z), (_GRID, _GRID, 1))
    points[..., plane] = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), axis=-1)
    return points


def _finish(ax: "Axes", fit: Fit, plane: list[int], truth: PerVariable | None) -> "Axes":
    """Add the estimate, the truth, the cells' boundaries and the labels."""
    ax.plot(*np.asarray(fit.z)[plane], "x", color="black", label="estimate")
    if truth is not None:
        ax.plot(
            *np.asarray(by_name("truth", truth, [fit.names]))[plane],
            "+",
            color="C3",
            markersize=12,
            mew=2,
            label="truth",
        )
    _legend_above_the_data(ax)
    limits = ax.get_xlim(), ax.get_ylim()
    style: dict[str, Unchecked] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
    constraints = fit.S._constraints(fit.z.dtype)
    if not constraints.row_count:
        for line, j in zip((ax.axvline, ax.axhline), plane, strict=True):
            for bound in filter(
                np.isfinite, map(float, (constraints.lower[j], constraints.upper[j]))
            ):
                line(bound, **style)
    elif len(fit.names) == 2:
        points = _grid(fit, plane, *np.transpose(limits))
        matrices = np.asarray(fit.S.cell_matrix(points))
        # On one face, Π z - A z is constant. That tells apart the cells that share a matrix.
        anchors = np.asarray(fit.S.project(points)) - np.einsum("...ij,...j", matrices, points)
        marks = np.hstack([matrices.reshape(-1, 4), anchors.reshape(-1, 2)]).round(4) + 0.0
        cells = np.unique(marks, axis=0, return_inverse=True)[1].reshape(_GRID, _GRID)
        for cell in range(cells.max()):
            xs, ys = (points[..., j] for j in plane)
            ax.contour(xs, ys, cells == cell, [0.5], colors="0.6", linewidths=0.8, zorder=0)
    labels = [f"z for {fit.names[j]}" if fit._names else f"z[{j}]" for j in plane]
    ax.set(xlim=limits[0], ylim=limits[1], xlabel=labels[0], ylabel=labels[1])
    return ax


def regions(
    fit: Fit,
    *,
    levels: Sequence[float] = _DECILES,
    truth: PerVariable | None = None,
    coordinates: Sequence[int] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """The paper's nested ellipsoids for z, the largest one's bounding box, and the cells in grey.

    For q > 2 it shows the projection onto two `coordinates`, with cells only if the set is a box.

    Args:
        fit: One replicate.
        levels: Those of the ellipsoids.
        truth: z0, to be marked.
        coordinates: The two entries of z to show.
        ax: The axes to draw on. By default, new ones.

    Returns:
        The axes.

    Examples:
        >>> svi.plot.regions(fit, truth=[2, -2]).get_xlabel()
        'z[0]'
    """
    plane, ax = _plane(fit, coordinates), _axes(ax)
    lowest, highest = min(levels), max(levels)
    span = f"{lowest:.0%} to {highest:.0%}" if lowest < highest else f"{highest:.0%}"
    for level in levels:
        label = f"ellipsoids, {span}" if level == highest else None
        ax.plot(*_outline(fit.ellipsoid(level), plane), color="C0", linewidth=0.9, label=label)
    (left, bottom), (right, top) = (
        np.asarray(e)[plane] for e in fit.ellipsoid(highest).bounding_box()
    )
    xs, ys = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
    ax.plot(xs, ys, "--", color="C0", linewidth=0.9, label=f"{highest:.0%} bounding box")
    return _finish(ax, fit, plane, truth)


def score_region(
    region: ScoreRegion,
    fit: Fit,
    *,
    truth: PerVariable | None = None,
    coordinates: Sequence[int] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """The score region, shaded, over the ellipsoid of the same level.

    For q > 2 both are slices through the estimate, so the truth may lie off the plane shown.

    Args:
        region: The score region.
        fit: The fit to the same samples.
        truth, coordinates, ax: As in `regions`.

    Returns:
        The axes.

    Examples:
        >>> svi.plot.score_region(svi.score_region(means, rows, 0.5), fit).get_ylabel()
        'z[1]'
    """
    plane, ax = _plane(fit, coordinates), _axes(ax)
    ellipsoid = fit.ellipsoid(region.level)
    low, high = (np.asarray(end)[plane] for end in ellipsoid.bounding_box())
    points = _grid(fit, plane, low - (high - low) / 2, high + (high - low) / 2)
    xs, ys = (points[..., j] for j in plane)
    score, paper = (
        np.stack([np.asarray(r.statistic(row) / r.critical_value) for row in points]).clip(0, 1e6)
        for r in (region, ellipsoid)
    )
    ax.contourf(xs, ys, score, [0, 1], colors="C1", alpha=0.35)
    ax.contour(xs, ys, paper, [1], colors="C0")
    ax.fill([], [], color="C1", alpha=0.35, label=f"{region.level:.0%} score region")
    ax.plot([], [], color="C0", label=f"{region.level:.0%} ellipsoid")
    return _finish(ax, fit, plane, truth)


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
    ax, values = _axes(ax), np.sort(study.statistics[method])
    values = values[~np.isnan(values)]
    expected = special.chdtri(study.rank, 1 - (np.arange(len(values)) + 0.5) / len(values))
    ax.plot(expected, values, ".", markersize=4)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    ax.set(xlabel=f"χ² quantile, {study.rank} degrees of freedom", ylabel=f"{method} statistic")
    return ax


def forest(
    fit: Fit | ModelFit,
    level: float = 0.95,
    *,
    methods: Sequence[MethodChoice] = ("robust",),
    simultaneous: bool = False,
    truth: PerVariable | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each estimate of x with its interval, by one method or several.

    Args:
        fit: One replicate of a fit or a model.
        level, simultaneous: As in `Fit.confidence_interval`.
        methods: Each is a `method` there.
        truth: x0, to be marked.
        ax: As in `regions`.

    Returns:
        The axes.

    Examples:
        >>> svi.plot.forest(fit, methods=["robust", "wald"]).get_xlabel()
        'estimate'
    """
    _require_one_success(fit)
    ax, rows = _axes(ax), np.arange(len(fit.names))
    for k, method in enumerate(map(read_method, methods)):
        low, high = fit.confidence_interval(level, method=method, simultaneous=simultaneous)
        height = rows + 0.3 * (k - (len(methods) - 1) / 2)
        ax.hlines(
            height, low, high, color=f"C{k}", linewidth=2, label=f"{100 * level:g}% {method.name}"
        )
        ax.plot(fit.x, height, "o", color=f"C{k}", markersize=4)
    if truth is not None:
        ax.plot(
            by_name("truth", truth, [fit.names]),
            rows,
            "+",
            color="C3",
            markersize=10,
            label="truth",
        )
    ax.set_yticks(rows, [name.replace("$", r"\$") for name in fit.names])
    ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="estimate")
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    _legend_above_the_data(ax)
    return ax


def frontier(
    returns: Numbers,
    level: float = 0.95,
    *,
    targets: Sequence[float] | None = None,
    model: Callable[..., ModelFit] = minimum_variance,
    ax: "Axes | None" = None,
    **options: Unchecked,
) -> "Axes":
    """The sample's efficient frontier, with a band for the true one.

    At each target return, the band is the interval for the least risk that truly reaches it. These
    hold one at a time. The band runs off the figure where no portfolio may reach the target.

    Args:
        returns: As in `models.mean_variance`.
        level: The confidence level.
        targets: The mean returns. By default they go from the safest portfolio's towards the most.
        model: `models.minimum_variance`, or `models.minimum_cvar`. To set the latter's own level,
            use `functools.partial`.
        ax: As in `regions`.
        options: For the model, such as `cap` or `covariance`.

    Returns:
        The axes.

    Examples:
        >>> gains = 0.1 * jax.random.normal(jax.random.key(0), (100, 2)) + jnp.array([[0.0, 0.1]])
        >>> svi.plot.frontier(gains, targets=[0.06, 0.08]).get_xlabel()
        'standard deviation'
    """
    safest = model(returns, **options)
    _require_one_success(safest)
    if safest._measures is None:
        raise ValueError("`model` must be `models.minimum_variance` or `models.minimum_cvar`.")
    if targets is None:
        span = safest._measures.efficient_returns(safest.fit.x)
        targets = np.linspace(*span, _TARGETS, endpoint=False).tolist()
    means = sorted(targets)
    fits = [model(returns, target_return=mean, **options) for mean in means]
    risks, low, high = np.transpose(
        [(fit.estimate("risk"), *fit.confidence_interval(level, of="risk")) for fit in fits]
    )
    # No target lowers the risk.
    low = np.maximum(low, np.asarray(safest.confidence_interval(level, of="risk").low))
    shown = np.concatenate([risks, low, high])
    shown = shown[np.isfinite(shown)]
    if not shown.size:
        raise ValueError("No portfolio reaches any of the `targets`.")
    # Ends that run away near the greatest return would leave no room for the frontier itself.
    right = min(shown.max(), np.nanmax(risks) + 2 * (np.nanmax(risks) - shown.min()))
    left, right = np.array([shown.min(), right]) + 0.1 * (right - shown.min()) * np.array([-1, 1])
    ax = _axes(ax)
    ends = (np.clip(end, left, right) for end in (low, high))
    ax.fill_betweenx(means, *ends, color="C0", alpha=0.25, lw=0, label=f"{100 * level:g}% band")
    ax.plot(risks, means, color="C0", label="frontier in the sample")
    is_cvar = safest._measures.minimises == "cvar"
    label = "conditional value at risk" if is_cvar else "standard deviation"
    ax.set(xlim=(left, right), xlabel=label, ylabel="mean return")
    _legend_above_the_data(ax)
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
    ax, order = _axes(ax), np.argsort(study.levels)
    levels = np.asarray(study.levels)[order]
    ax.plot([levels[0], 1], [levels[0], 1], color="0.6", linewidth=0.8, label="nominal")
    for name in methods or study.methods:
        worst, error = (part[order] for part in study._worst(name))
        ax.errorbar(levels, worst, 2 * error, marker="o", markersize=4, label=name)
    ax.set(xlabel="level", ylabel="coverage")
    _legend_above_the_data(ax)
    ax.set_yticks([tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick <= 1 + 1e-9])
    return ax

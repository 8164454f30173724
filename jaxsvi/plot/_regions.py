"""Confidence regions for z, in a plane."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._data.labels import by_name
from jaxsvi._fit.on_a_tree import TreeFit
from jaxsvi._fit.result import Fit
from jaxsvi._inference.regions.ellipsoid import Ellipsoid
from jaxsvi._inference.regions.score import ScoreRegion
from jaxsvi._types import HostOrDevice, PerVariable
from jaxsvi.plot._axes import axes_for, legend_above_the_data, require_one_success

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECILES = tuple(k / 10 for k in range(1, 10))
_GRID = 151


def _plane(fit: Fit, coordinates: Sequence[int]) -> list[int]:
    if isinstance(fit, TreeFit):
        raise TypeError("Regions are drawn in the coordinates of a vector. Pass `fit.flat`.")
    require_one_success(fit)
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


def _grid(fit: Fit, plane: list[int], low: HostOrDevice, high: HostOrDevice) -> np.ndarray:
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
    legend_above_the_data(ax)
    limits = ax.get_xlim(), ax.get_ylim()
    style: dict[str, Any] = {"color": "0.6", "linewidth": 0.8, "zorder": 0}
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
    plane, ax = _plane(fit, coordinates), axes_for(ax)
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
    plane, ax = _plane(fit, coordinates), axes_for(ax)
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

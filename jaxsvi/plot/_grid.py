"""Coverage, width or power along an axis of a grid of studies."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._study.grid_study import GridStudy
from jaxsvi.plot._axes import require_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ERRORS = {"coverage": "error", "width": "width_error", "power": "power_error"}
_PANELS_IN_A_ROW = 4


def _text(value: object) -> str:
    return (f"{value:g}" if isinstance(value, float) else str(value)).replace("$", r"\$")


def _chosen_rows(
    columns: Mapping[str, Sequence[Any]], axes: list[str], free: set[Any], at: dict[str, Any]
) -> list[dict[str, Any]]:
    """The rows at the given values. Any axis that is not free must then have only one."""
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for name in axes:
        values = list(dict.fromkeys(row[name] for row in rows))
        if name in at and at[name] not in values:
            raise ValueError(f"`at` has {at[name]!r} for {name!r}, whose values are {values}.")
        if name in at:
            rows = [row for row in rows if row[name] == at[name]]
        elif name == "level" and name not in free:
            rows = [row for row in rows if row[name] == (0.95 if 0.95 in values else values[0])]
        elif name not in free and len(values) > 1:
            raise ValueError(f"Give {name!r} as `panels`, or choose one of {values} in `at`.")
    return rows


def _draw(
    ax: "Axes", rows: list[dict[str, Any]], along: str, show: str, methods: list[str]
) -> None:
    is_amount = all(isinstance(row[along], Real) for row in rows)
    rows = sorted(rows, key=lambda row: row[along]) if is_amount else rows

    def places(rows: list[dict[str, Any]]) -> list[Any]:
        return [row[along] if is_amount else _text(row[along]) for row in rows]

    if show != "width":
        levels = np.array([row["level"] for row in rows])
        nominal = levels if show == "coverage" else 1 - levels
        ax.plot(places(rows), nominal, color="0.6", linewidth=0.8, label="nominal")
    for k, method in enumerate(methods):
        own = [row for row in rows if row["method"] == method]
        value, error = (np.array([row[name] for row in own]) for name in (show, _ERRORS[show]))
        low, high = np.clip(
            [value - 2 * error, value + 2 * error], 0, np.inf if show == "width" else 1
        )
        ax.fill_between(places(own), low, high, color=f"C{k}", alpha=0.2, linewidth=0)
        ax.plot(places(own), value, "o-", color=f"C{k}", markersize=3, label=_text(method))
    ax.set_xlabel(_text(along))


def grid(
    study: GridStudy,
    along: str,
    show: str = "coverage",
    *,
    panels: str | None = None,
    at: Mapping[str, Any] | None = None,
    methods: Sequence[str] | None = None,
    coordinate: int | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """A curve for each method along an axis of a grid, with a band of two Monte Carlo errors.

    Args:
        study: The grid.
        along: One of its names, or "level".
        show: "coverage", "width" or "power".
        panels: Another such name, each of whose values gets a panel.
        at: A value for each remaining name. The level defaults to 0.95, or else to the first.
        methods: The names of those to show. By default, all that have such a figure.
        coordinate: As in `GridStudy.to_frame`.
        ax: Axes for each panel. By default there is a new figure.

    Returns:
        The panels' axes.

    Examples:
        >>> [ax.get_title() for ax in svi.plot.grid(small_grid(), "shift", "power", panels="level")]
        ['level = 0.9', 'level = 0.95', 'level = 0.99']
    """
    names, at = [*study.points[0], "level"], dict(at or {})
    for argument, name in (("along", along), ("panels", panels or along), *(("at", k) for k in at)):
        if name not in names:
            raise ValueError(f"`{argument}` must be among {names}, not {name!r}.")
    if show not in _ERRORS:
        raise ValueError(f"`show` must be one of {list(_ERRORS)}, not {show!r}.")
    rows = _chosen_rows(study._columns(coordinate), names, {along, panels}, at)
    known = list(dict.fromkeys(row["method"] for row in rows if not np.isnan(row[show])))
    if not known:
        raise ValueError(f"No method has a {show}. That takes intervals, and power a `null` too.")
    if not set(methods or ()) <= set(known):
        raise ValueError(f"`methods` must be some of {known}, not {methods!r}.")
    values = list(dict.fromkeys(row.get(panels or "") for row in rows))
    axes = _new_axes(len(values)) if ax is None else np.ravel(np.array(ax, object)).tolist()
    if len(axes) != len(values):
        raise ValueError(f"`ax` must have axes for each of the {len(values)} panels.")
    for own, value in zip(axes, values, strict=True):
        of_panel = [row for row in rows if row.get(panels or "") == value]
        _draw(own, of_panel, along, show, list(methods or known))
        own.set_title(f"{_text(panels)} = {_text(value)}" if panels else "")
    for own in axes[::_PANELS_IN_A_ROW]:
        own.set_ylabel(show)
    axes[-1].legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return axes


def _new_axes(count: int) -> "list[Axes]":
    across, down = min(count, _PANELS_IN_A_ROW), -(-count // _PANELS_IN_A_ROW)
    size = (2.5 + 3.2 * across, 3.4 * down)
    options = {"figsize": size, "sharey": True, "squeeze": False, "layout": "constrained"}
    axes = require_pyplot().subplots(down, across, **options)[1].ravel().tolist()
    for spare in axes[count:]:
        spare.remove()
    return list(axes[:count])

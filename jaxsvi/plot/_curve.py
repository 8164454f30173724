"""A regression's fitted curve, with its band."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._data.frames import column_names, to_pandas
from jaxsvi._data.labels import nearest_names
from jaxsvi._tables import require_pandas
from jaxsvi._types import Numbers
from jaxsvi.models._design import Predictors
from jaxsvi.models._result import ModelFit
from jaxsvi.plot._axes import axes_for, legend_above_the_data, require_one_success

if TYPE_CHECKING:
    import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 64


def _table(predictors: Predictors, data: Any) -> tuple[Any, tuple[str, ...]]:
    """The data as a table, with the names of the columns that the fit needs."""
    if predictors.formula is not None:
        predictors.rows(data)  # For its errors.
        return to_pandas("data", data), predictors.formula.variables
    rows = np.asarray(predictors.rows(data))[:, int(predictors.has_intercept) :]
    is_as_fitted = predictors.columns and set(predictors.columns) <= set(column_names(data) or ())
    names = predictors.columns if predictors.columns and is_as_fitted else predictors.names
    return require_pandas().DataFrame(rows, columns=list(names)), names


def _levels(predictors: Predictors, name: str, column: "pd.Series") -> list[Any] | None:
    """A factor's levels that occur, in the fit's order; or None for an amount."""
    if predictors.formula is None:
        return None
    spec, seen = predictors.formula.spec, column.drop_duplicates().tolist()
    for factor, state in spec.factor_contrasts.items():
        if name in spec.factor_variables[factor] and set(seen) <= set(state.levels):
            return [level for level in state.levels if level in seen]
    return sorted(seen) if name in predictors.formula.factors or column.dtype == bool else None


def curve(
    fit: ModelFit,
    data: Numbers,
    along: Hashable | None = None,
    level: float = 0.95,
    *,
    at: Mapping[Hashable, Any] | None = None,
    simultaneous: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """A regression's fitted mean along one predictor, with the intervals of `predict`.

    If a formula has no other predictor, and `data` has its response, the rows are drawn too.
    An offset is taken to be zero.

    Args:
        fit: One replicate of a regression.
        data: A table or an array of the predictors, which gives their ranges.
        along: The name of the one that varies. It is needed if there are several.
        level, simultaneous: As in `ModelFit.predict`.
        at: Values for the others, by name. The default is the median, or the commonest level.
        ax: As in `regions`.

    Returns:
        The axes.

    Examples:
        >>> table = {"dose": [1, 1, 2, 2, 3, 3], "y": [1, 3, 0, 2, 5, 7]}
        >>> rising = svi.models.least_squares("y ~ C(dose)", table, "increasing(dose)")
        >>> svi.plot.curve(rising, table).get_xlabel()
        'dose'
    """
    if (predictors := getattr(fit, "_predictors", None)) is None:
        raise ValueError("`fit` must be a regression, such as `models.least_squares` gives.")
    require_one_success(fit)
    (table, names), held = _table(predictors, data), {str(k): v for k, v in (at or {}).items()}
    if along is None and len(names) != 1:
        raise ValueError(f"`along` must say which of {list(names)} is to vary.")
    name = names[0] if along is None else str(along)
    for argument, given in (("along", name), *(("at", key) for key in held)):
        if given not in names:
            raise ValueError(
                f"`{argument}` names {given!r}, which is not a predictor. "
                f"{nearest_names(given, names)}"
            )
    if any(map(np.ndim, held.values())):
        raise ValueError(
            "`at` takes one value for each predictor. Draw each curve on the same `ax`."
        )
    for other in set(names) - {name, *held}:
        is_factor = _levels(predictors, other, table[other]) is not None
        held[other] = table[other].mode().iloc[0] if is_factor else table[other].median()
    levels, column = _levels(predictors, name, table[name]), table[name]
    points = levels or np.linspace(column.min(), column.max(), _POINTS).tolist()
    rows = require_pandas().DataFrame(held | {name: points})
    estimate, low, high = map(
        np.asarray, fit.predict(rows, level, offset=0, simultaneous=simultaneous)
    )

    ax, kind = axes_for(ax), "simultaneous" if simultaneous else "pointwise"
    if levels and not all(isinstance(point, Real) for point in levels):
        points, column = list(map(str, levels)), column.map(str)
    # An unbounded end runs off the figure.
    shown = np.concatenate([estimate, low, high])
    shown = shown[np.isfinite(shown)]
    low, high = np.clip([low, high], shown.min() - np.ptp(shown), shown.max() + np.ptp(shown))
    label = f"{100 * level:g}% {kind} {'intervals' if levels else 'band'}"
    if levels:
        ax.vlines(points, low, high, color="C0", alpha=0.4, linewidth=6, label=label)
    else:
        ax.fill_between(points, low, high, color="C0", alpha=0.25, lw=0, label=label)
    ax.plot(points, estimate, "o-" if levels else "-", color="C0", markersize=4, label="fit")
    response = predictors.formula.response if predictors.formula else "fitted value"
    if len(names) == 1 and response in table and predictors.offset is None:
        ax.plot(column.tolist(), table[response], ".", color="0.6", markersize=3, zorder=0)
    ax.set(xlabel=name.replace("$", r"\$"), ylabel=response.replace("$", r"\$"))
    legend_above_the_data(ax)
    return ax

"""Several results in one table, for a paper."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsvi._arguments import require_count
from jaxsvi._fit.base import Result
from jaxsvi._inference.intervals.reading import MethodChoice
from jaxsvi._status import Status
from jaxsvi._tables import require_pandas

if TYPE_CHECKING:
    import pandas as pd


def _number(value: float, digits: int) -> str:
    if value == 0 or not np.isfinite(value):
        return f"{value + 0:g}"
    power = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return (
        f"{value:.{max(digits - 1 - power, 0)}f}" if -5 < power < 9 else f"{value:.{digits - 1}e}"
    )


def _column(result: Any, level: float, method: MethodChoice, digits: int) -> list[dict[Any, str]]:
    """The cells of the estimates, and those below them, by their rows' labels."""
    summary = result.summary(level, method=method)
    own, seen, active = summary.tables[0].columns, dict.fromkeys(result.names, 0), []
    if "low" not in own:
        raise ValueError("`results` has an assignment without scenarios, and so with no intervals.")
    cells = {}
    for k, name in enumerate(result.names):
        estimate, low, high = (_number(own[key][k], digits) for key in ("estimate", "low", "high"))
        cells[name, seen[name]] = f"{estimate} [{low}, {high}]" if result.ok else ""
        seen[name] += 1
        if "active" in own and own["active"][k]:
            active.append(f"{name} = {estimate}")
    for rows in (table.columns for table in summary.tables[1:] if "active" in table.columns):
        limits = rows.get("limit", rows.get("constraint"))
        active += [limit for limit, state in zip(limits, rows["active"], strict=True) if state]
    fit, effects = getattr(result, "fit", result), getattr(result, "_effects", None)
    below = {
        "n": f"{fit.n if hasattr(fit, 'n') else len(fit._sampling.weights)}",
        "absorbed effects": ", ".join(effects.names) if effects else "",
        "active constraints": "; ".join(active) or "none" if result.ok else "",
        "failure": "" if result.ok else Status(int(result.status)).name,
    }
    return [cells, {(label, 0): text for label, text in below.items() if text}]


def table(
    results: Result | Sequence[Result] | Mapping[Hashable, Result],
    level: float = 0.95,
    *,
    method: MethodChoice = "robust",
    digits: int = 3,
) -> "pd.DataFrame":
    """Set models side by side, with their intervals, n and active constraints.

    Args:
        results: Single fits or ready models: a list, or a dict whose keys head the columns.
        level, method: As in `confidence_interval`.
        digits: The significant digits of each number.

    Returns:
        A pandas DataFrame of text, with a row for each name that any model has. Its `to_latex`,
        `to_markdown` and `to_html` escape what those languages would take for markup.

    Examples:
        >>> X, y = [[1], [2], [3], [4]], [3, 5, 6, 10]
        >>> free, capped = (svi.models.least_squares(X, y, svi.Box(0, [b])) for b in (9, 2))
        >>> svi.table({"free": free, "capped": capped}).loc["active constraints"].tolist()
        ['none', 'x[0] = 2.00']
    """
    if isinstance(level, Result):
        raise TypeError("Put the fits in one list, as in `table([first, second])`.")
    given: Any = [results] if isinstance(results, Result) else results
    named = given if isinstance(given, Mapping) else {f"({k})": r for k, r in enumerate(given, 1)}
    if not named:
        raise ValueError("`results` must hold at least one fit.")
    for name, result in named.items():
        if not isinstance(result, Result):
            raise TypeError(f"`results` must hold fits, but {name} is a {type(result).__name__}.")
        if np.ndim(getattr(result, "status", 0)):
            raise ValueError(f"`results` has a batch as {name}. Choose one of its replicates.")
    digits = require_count("digits", digits)
    columns = [_column(result, level, method, digits) for result in named.values()]
    labels, rows = [], []
    for part in zip(*columns, strict=True):
        for key in dict.fromkeys(key for cells in part for key in cells):
            labels.append(key[0])
            rows.append([cells.get(key, "") for cells in part])
    require_pandas()
    from jaxsvi._text_frame import TextFrame  # It imports pandas.

    return TextFrame(rows, labels, list(map(str, named)))

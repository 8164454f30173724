"""A table's numbers; or an error that names the cell and the likely cause."""

import datetime
import re
from numbers import Number
from typing import Any

import numpy as np

from jaxsvi._data.frames import Column, Frame

_EDGE = 8  # Rows at either end of a table.
_DATES = "Dates are not data here. Make them the index, with `index_col` or `set_index`."
_DURATIONS = "Give durations a unit, as dividing by `pandas.Timedelta(days=1)` does."
_SIGNED = r"[-+]?\d"
_ADVICE = {
    r".*\d\s*%": "It is a percentage. Strip the sign, convert to float and divide by 100.",
    _SIGNED + r"{1,3}(,\d{3})+\.\d*|" + _SIGNED + r"{1,3}(,\d{3}){2,}": (
        'Commas group its thousands. Read the file with `thousands=","`.'
    ),
    r"[-+]?[1-9]\d{0,2},\d{3}": (
        'Read the file with `decimal=","` if that is a decimal comma, or else with `thousands=","`.'
    ),
    _SIGNED + r"*,\d+([eE][-+]?\d+)?": 'It has a decimal comma. Read the file with `decimal=","`.',
    _SIGNED + r"{1,3}([.'’\s]\d{3})+(,\d+|\.\d+)?": (
        "Its thousands are grouped. Read the file with the right `thousands` and `decimal`."
    ),
    r"\d{1,4}[-/.]\d{1,2}([-/.]\d{1,4})?([ T]\d\d?:.*)?|\d{4}\W?[QM]\d+"
    r"|(?i:(\d+\W+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W+\d.*)": _DATES,
    r"-?\d+ days?,? \+?[\d:.]+|\d+:\d\d:\d\d(\.\d+)?": (
        "Read durations with `pandas.to_timedelta`, and divide them by a unit."
    ),
    r".*[$€£¥].*": "It has a currency sign. Strip that, and convert to float.",
    r"[−–][\d.,]+|\([\d.,]+\)|[\d.,]+-": "Its minus sign is not the plain one. Replace that.",
    r"(?i:|[-–—.?*]+|#.*[!?]|#?n[./]?a\.?|nan|null|none|missing)": (
        "It marks a missing value. Fill it or drop the row; `na_values` makes pandas know it."
    ),
}


def _is_number(value: object) -> bool:
    return isinstance(value, Number | np.bool_) and not isinstance(value, np.timedelta64)


def spells_number(value: Any) -> bool:
    try:
        return bool(np.isfinite(float(value)))
    except (TypeError, ValueError):
        return False


def _is_numeric(column: Column) -> bool:
    kind = column.values.dtype.kind
    return kind in "biufc" or (kind == "O" and all(map(_is_number, column.values[~column.missing])))


def _advice_for_text(text: str) -> str | None:
    """How to read this text as the number or date that it seems to be. None for plain words."""
    if spells_number(text):
        return "The numbers are stored as text. Convert them with `astype(float)`."
    return next((say for form, say in _ADVICE.items() if re.fullmatch(form, text.strip())), None)


def _advice_for_object(value: object) -> str | None:
    """How to turn this object into a number. None for one that could be a factor's level."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return _DURATIONS
    if isinstance(value, datetime.time):
        return "Turn times of day into numbers, such as hours."
    if isinstance(value, dict | list | np.ndarray):
        return "Unpack such cells into columns of their own."
    return _DATES if isinstance(value, np.datetime64) or hasattr(value, "year") else None


def require_split_lines(name: str, frame: Frame) -> None:
    """Refuse a table read with the wrong separator, which can even leave plausible numbers."""
    if len(frame.columns) > 1 or not len(frame.rows):
        return
    # `index_col` takes the only column for the index.
    label, first = getattr(frame.rows, "name", ""), frame.rows[0]
    if frame.columns:
        label, first = frame.columns[0].label, frame.columns[0].values[0]
    line, words = f"{frame.rows[0]}{first}", str(first).split()
    is_spaced = len(words) > 1 and spells_number(words[-1])
    for separator in ";\t| ":
        if separator in str(label) and (is_spaced if separator == " " else separator in line):
            wanted = r"r'\s+'" if separator == " " else repr(separator)
            commas = ' and `decimal=","`' if re.search(r"\d,\d|\(", line) else ""
            raise ValueError(
                f"`{name}` has the one column {label!r}, so its lines were not split at their "
                f"separator. Read the file with `sep={wanted}`{commas}."
            )


def _require_no_extra_lines(name: str, frame: Frame) -> None:
    """Refuse a row of words among the first or last, in a table that otherwise has figures."""
    count = len(frame.rows)
    rows = {
        k: [(c.label, c.values[k]) for c in frame.columns if not c.missing[k]]
        for k in (*range(min(count, _EDGE)), *range(max(count - _EDGE, 0), count))
    }
    figures = {k for k, row in rows.items() if any(re.match(r"\W*\d", str(v)) for _, v in row)}
    for k in sorted(set(rows) - figures) if figures else ():
        words = [(c, v) for c, v in rows[k] if isinstance(v, str) and not _advice_for_text(v)]
        if words and (len(frame.columns) > 1 or k == 0):
            raise ValueError(
                f"`{name}` has text and no figure in column {words[0][0]!r}, row {frame.row(k)}: "
                f"{words[0][1]!r}. That row may be the header, below a title, or a line of units "
                "or notes. Skip the extra lines with `skiprows`, `skipfooter` or `comment`."
            )


def _require_no_empty_column(name: str, frame: Frame) -> None:
    for column in frame.columns:
        if len(column.missing) > 1 and column.missing.all():
            raise ValueError(
                f"`{name}` has nothing in column {column.label!r}. Drop the empty column. If a "
                "separator ends each line of the file, read it with `index_col=False`."
            )


def _refuse_text(name: str, frame: Frame, column: Column) -> None:
    present = np.flatnonzero(~column.missing)
    # Point at the entry that kept a column of digits from being read as numbers.
    is_text = column.values.dtype.kind in "OU"
    unreadable = [k for k in present if not (is_text and spells_number(column.values[k]))]
    row = int((unreadable or [k for k in present if not _is_number(column.values[k])])[0])
    value = column.values[row]
    advice = _advice_for_text(value) if isinstance(value, str) else _advice_for_object(value)
    if advice is None and 2 * len(unreadable) < len(present):
        advice = "Mend the cell, or drop the row."
    advice = advice or "Encode the column, as `pandas.get_dummies` does, or drop it."
    raise ValueError(
        f"`{name}` has text or another non-number in column {column.label!r}, "
        f"row {frame.row(row)}: {value!r}. {advice}"
    )


def require_present(name: str, frame: Frame, label: object, missing: np.ndarray) -> None:
    if missing.any():
        raise ValueError(
            f"`{name}` has a missing value in column {label!r}, "
            f"row {frame.row(int(np.argmax(missing)))}. Fill it or drop the row."
        )


def _is_meant_as_amounts(column: Column) -> bool:
    """Whether most rows have numbers, dates or durations, however badly they were read."""
    cells = column.values[~column.missing]
    if len(cells) and _advice_for_object(cells[0]):
        return True
    distinct, counts = np.unique(cells.astype(str), return_counts=True)
    is_figure = [bool(re.search(r"\d", text) and _advice_for_text(text)) for text in distinct]
    return bool(2 * counts[is_figure].sum() > len(cells))


def variables_of(name: str, frame: Frame, as_factors: set[str]) -> dict[str, np.ndarray]:
    """The columns of amounts, in a table that may have factors too. Neither may have a gap."""
    _require_no_empty_column(name, frame)
    amounts = {}
    for column in frame.columns:
        may_be_factor = column.label in as_factors
        if not column.is_categorical and (
            _is_numeric(column) or (not may_be_factor and _is_meant_as_amounts(column))
        ):
            try:
                amounts[column.label] = numbers_of(name, Frame([column], frame.rows, True))
            except ValueError as error:
                hint = "" if _is_numeric(column) else f" For a factor, write C({column.label})."
                raise ValueError(f"{error}{hint}") from None
        is_text = column.label not in amounts
        is_blank = np.char.strip(column.values.astype(str)) == "" if is_text else False
        require_present(name, frame, column.label, column.missing | is_blank)
    return amounts


def numbers_of(name: str, frame: Frame) -> np.ndarray:
    require_split_lines(name, frame)
    if not frame.columns:
        return np.zeros((len(frame.rows), 0))
    _require_no_extra_lines(name, frame)
    _require_no_empty_column(name, frame)
    for column in frame.columns:
        # Levels 0 and 1 are their own dummy.
        if column.is_categorical and not set(column.values[~column.missing].tolist()) <= {0, 1}:
            raise ValueError(
                f"`{name}` has the categorical column {column.label!r}, whose levels are not "
                "amounts. Encode it, as `pandas.get_dummies` does; or if they are, convert it "
                "with `astype(float)`."
            )
        if not _is_numeric(column):
            _refuse_text(name, frame, column)
    arrays = []
    for label, values, missing, _ in frame.columns:
        require_present(name, frame, label, missing)
        arrays.append(values.astype(np.float64) if values.dtype == object else values)
        if (infinite := np.isinf(arrays[-1])).any():
            row = frame.row(int(np.argmax(infinite)))
            raise ValueError(f"`{name}` is infinite in column {label!r}, row {row}.")
    # Booleans beside numbers make a table float64, as they do in pandas.
    is_mixed = len({array.dtype == bool for array in arrays}) > 1
    return arrays[0] if frame.is_series else np.stack(arrays, dtype=float if is_mixed else None).T

"""Recognise what a spreadsheet leaves among the data, which would silently change a fit."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsvi._data.cells import spells_number
from jaxsvi._data.frames import Frame
from jaxsvi._status import DataWarning, warn

_CODES = np.array([99, 99.99, 999, 999.9, 999.99, 9999, 99999, 0.9999, 9.99])  # Or their negatives.
_SUMMARY_LABEL = re.compile(r"(?i)\W*(totals?|sum|average|mean|all|overall)\W*")
_SUBTOTAL_LABEL = re.compile(r"(?i)\b(grand|sub)\W?totals?\b")
_DATE_LABEL = re.compile(r"(?i)\W*(dates?|months?)\W*")


def _is_dates(label: object, values: np.ndarray) -> bool:
    """Whether numbers are dates: 194901, 19490131, or a spreadsheet's days if they are named so."""
    least, most = values.min(), values.max()
    if least < 10_000 or most > 22_001_231 or least == most or np.any(values % 1):
        return False
    if most < 80_000:
        return bool(_DATE_LABEL.fullmatch(str(label)))
    months, days = np.divmod(values, 100) if least > 1e7 else (values, 1)
    is_valid = (months >= 180_001) & (months <= 220_012) & ((months - 1) % 100 < 12)
    return bool(np.all(is_valid & (days >= 1) & (days <= 31))) and len(values) > 2


def _code_for_missing(values: np.ndarray) -> int | None:
    """A row with a run of nines that is apart from the other values by half their range."""
    for row in (int(np.argmin(values)), int(np.argmax(values))):
        code = values[row]
        if np.isclose(abs(code), _CODES, 1e-6, 0).any() and not 0 < code < 999:
            others = values[values != code]
            if len(others) > 1 and np.abs(others - code).min() > np.ptp(others) / 2 > 0:
                return row
    return None


def _in_columns(frame: Frame, numbers: np.ndarray) -> Iterator[str]:
    for (label, *_), values in zip(frame.columns, numbers.T, strict=True):
        is_counter = label in ("index", "level_0") and np.all(np.diff(values) > 0)
        if not frame.is_series and (is_counter or re.fullmatch(r"Unnamed: \d+|", str(label))):
            yield (
                f"has the column {label!r}, which is probably the row numbers of a saved table. "
                "Drop it, or read the file with `index_col=0`."
            )
        elif _is_dates(label, values):
            yield (
                f"has what look like dates in column {label!r}, such as {values[0]:.0f}. "
                "Make them the index, with `index_col` or `set_index`."
            )
        elif (row := _code_for_missing(values)) is not None:
            yield (
                f"has {values[row]:g} in column {label!r}, row {frame.row(row)}, which is "
                "probably a code for a missing value. Fill it or drop the row."
            )


def _is_total(row: np.ndarray, others: np.ndarray) -> bool:
    """Whether a row is the others' total. It may be rounded, unless there is only one column."""
    agrees = np.isclose(row, others.sum(axis=0), 1e-3 if len(row) > 1 else 1e-12, 0)
    is_telling = (np.count_nonzero(others, axis=0) > 3) & (row != 0)
    return bool(2 * np.sum(agrees & is_telling) > len(row))


def _in_rows(frame: Frame, numbers: np.ndarray) -> Iterator[str]:
    for row, others in ((-1, numbers[:-1]), (0, numbers[1:])):
        if _is_total(numbers[row], others):
            yield f"has what look like totals in row {frame.row(row)}. Drop that row."
    labels = [column.label for column in frame.columns]
    are_numbers = all(isinstance(label, str) and spells_number(label) for label in labels)
    if are_numbers and not frame.is_series:
        heads = np.array(labels, float)
        spread = np.ptp(numbers, axis=0)
        if np.any(heads % 1) and np.all(np.abs(heads - numbers.mean(axis=0)) <= 2 * spread):
            yield (
                f"has numbers for column names, such as {labels[0]!r}, so its first row was "
                "probably taken for a header. Read the file with `header=None`."
            )


def _labelled_total(labels: np.ndarray) -> int | None:
    """Find a row labelled as a total.

    "Average" may be a level, unless it is alone and at an end.
    """
    if labels.dtype.kind not in "OU" or not len(labels):
        return None
    texts = list(map(str, labels))
    for row in (-1, 0):
        if _SUMMARY_LABEL.fullmatch(texts[row]) and texts.count(texts[row]) == 1:
            return row
    subtotal = next(filter(_SUBTOTAL_LABEL.search, dict.fromkeys(texts)), None)
    return None if subtotal is None else texts.index(subtotal)


def refuse_labelled_totals(name: str, frame: Frame) -> None:
    """Refuse a row that is labelled as a total, in the index or in any column of text."""
    index: Any = frame.rows if hasattr(frame.rows, "nlevels") else None
    levels = [] if index is None else map(index.get_level_values, range(index.nlevels))
    words = [level.to_numpy() for level in levels if level.dtype.kind == "O"]
    for labels in (*words, *(column.values for column in frame.columns)):
        if (row := _labelled_total(labels)) is not None:
            raise ValueError(
                f"`{name}` has the label {labels[row]!r} in row {frame.row(row)}, so that row has "
                "totals or averages. Drop it; or if it is an ordinary row, change its label."
            )


def refuse_leftovers(name: str, frame: Frame, numbers: np.ndarray, if_meant: str) -> None:
    """Refuse what a spreadsheet leaves among data. It might be meant, so say how to keep it."""
    if len(numbers) < 2 or not numbers.size or numbers.dtype.kind not in "iuf":
        return
    numbers = numbers.reshape(len(numbers), -1)
    numbers = numbers if numbers.dtype.kind == "f" else numbers.astype(float)
    if found := [*_in_columns(frame, numbers), *_in_rows(frame, numbers)]:
        more = f" {len(found) - 3} more columns or rows are suspect." if len(found) > 3 else ""
        listed = " ".join(f"`{name}` {finding}" for finding in found[:3])
        raise ValueError(f"{listed}{more} If it is meant, {if_meant}.")


def refuse_twin_levels(name: str, label: str, levels: list[Any], if_meant: str) -> None:
    """Refuse levels that differ only in case, spaces, unseen marks, a final dot or encoding."""
    seen: dict[Any, Any] = {}
    for level in (level for level in levels if isinstance(level, str)):
        letters = "".join(unicodedata.normalize("NFKC", level).split())
        word = "".join(filter(str.isprintable, letters)).rstrip(".").casefold()
        if (twin := seen.setdefault(word, level)) != level:
            raise ValueError(
                f"`{name}` has both {twin!a} and {level!a} in column {label!r}. If they are one "
                "level, spell them alike, as `str.strip().str.lower()` and `str.normalize` do. If "
                f"they differ, {if_meant}."
            )


def refuse_prices(returns: np.ndarray, names: tuple[str, ...], is_table: bool) -> None:
    """Refuse prices as returns. They are positive and persistent; of returns, only a bill's are."""
    if len(returns) < 5:
        return
    never_falls = returns.min(axis=0) > 0
    # Squared changes are twice the variance in a series without memory.
    persists = np.mean(np.diff(returns, axis=0) ** 2, axis=0) < np.var(returns, axis=0)
    are_all_prices = np.all(never_falls & persists)
    is_price = never_falls & ((np.median(returns, axis=0) > 2) | are_all_prices)
    is_price &= [not _is_dates(*column) for column in zip(names, returns.T, strict=True)]
    if not is_price.any():
        return
    message = (
        f"`returns` has no loss in column {names[int(np.argmax(is_price))]!r}, which looks "
        "like prices. Turn prices into returns first, as `pct_change().dropna()` does."
    )
    if are_all_prices:
        raise ValueError(
            f"{message} If they are returns, subtract their overall mean from all of them and from "
            "any `target_return`, which leaves the weights as they are."
        )
    if is_table:
        raise ValueError(f"{message} If they are returns, pass the table's `to_numpy()`.")
    warn(message, DataWarning)

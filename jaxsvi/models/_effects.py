"""Absorbed effects: an intercept for each level of some factors, with no column for any."""

import dataclasses
import itertools
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsvi._data.cells import require_present
from jaxsvi._data.frames import pandas_frame, to_pandas
from jaxsvi._data.labels import Names, nearest_names, require_distinct
from jaxsvi._data.leftovers import refuse_twin_levels
from jaxsvi._tables import require_pandas

if TYPE_CHECKING:
    import pandas as pd

_HIDDEN = re.compile(r"""`.*?`|".*?"|'.*?'|\([^()]*\)|\{[^{}]*\}""")


def _split(text: str, marks: str) -> list[str]:
    """Split at these marks, except within brackets, quotes and backticks."""
    masked, before = text, None
    while masked != before:
        masked, before = _HIDDEN.sub(lambda found: "_" * len(found[0]), masked), masked
    cuts = [-1, *(k for k, mark in enumerate(masked) if mark in marks), len(text)]
    return [text[a + 1 : b].strip() for a, b in itertools.pairwise(cuts)]


def split_formula(formula: str) -> tuple[str, tuple[Names, ...]]:
    """The part before any |, and the columns that each effect after it crosses."""
    plain, *absorbed = _split(formula, "|")
    if len(absorbed) > 1 or (absorbed and "~" in absorbed[0]):
        raise ValueError(f"The formula {formula!r} may have one |, with the effects after it.")
    terms = _split(absorbed[0], "+") if absorbed else []
    effects = (
        tuple(re.sub(r"^C\((.*)\)$", r"\1", name).strip("` ") for name in _split(term, ":^"))
        for term in terms
    )
    return plain if absorbed else formula, tuple(dict.fromkeys(effects))


def _labels(argument: str, table: "pd.DataFrame", columns: Names) -> Any:
    """Each row's level of one effect."""
    for name in columns:
        if name not in table.columns:
            raise ValueError(
                f"The effect {name!r} is not a column of `{argument}`. "
                + nearest_names(name, tuple(table.columns))
            )
    own = table[list(columns)]
    require_distinct(argument, list(own.columns))
    frame = pandas_frame(own)
    for column in frame.columns:
        require_present(argument, frame, column.label, column.missing)
    return own.iloc[:, 0] if len(columns) == 1 else require_pandas().MultiIndex.from_frame(own)


class Factor(NamedTuple):
    columns: Names
    codes: np.ndarray  # Each row's level, as a number from zero.
    levels: np.ndarray

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def sums(self, values: np.ndarray | None) -> np.ndarray:
        return np.bincount(self.codes, values, len(self.levels))

    def of_rows(self, rows: np.ndarray) -> "Factor":
        """The same for some rows, without the levels that they lack."""
        codes = self.codes[rows]
        occurs = np.bincount(codes, minlength=len(self.levels)) > 0
        return Factor(self.columns, (np.cumsum(occurs) - 1)[codes], self.levels[occurs])


def read_factor(table: "pd.DataFrame", columns: Names) -> Factor:
    codes, levels = _labels("data", table, columns).factorize()
    for k, name in enumerate(columns):
        if (own := levels.get_level_values(k)).dtype.kind == "O":
            is_blank = np.array([isinstance(level, str) and not level.strip() for level in own])
            require_present("data", pandas_frame(table[[]]), name, is_blank[codes])
            refuse_twin_levels("data", name, list(own), "number them, as `pandas.factorize` does")
    return Factor(columns, codes, levels.to_numpy())


class Informative(NamedTuple):
    is_kept: np.ndarray
    singletons: int
    separated: int


def informative_rows(
    factors: list[Factor], has_weight: np.ndarray, has_event: np.ndarray | None
) -> Informative:
    """Drop rows that are alone in a level, or in a level with no event, until none is left.

    Their effects fit them exactly, or run off to infinity, and they say nothing of the rest.
    """
    is_kept, counts = has_weight.copy(), [0, 0]
    while True:
        before = sum(counts)
        for factor in factors:
            sizes = factor.sums(is_kept)
            events = sizes if has_event is None else factor.sums(is_kept & has_event)
            for kind, is_idle in enumerate((sizes == 1, (events == 0) & (sizes > 1))):
                if is_idle.any():
                    counts[kind] += int(sizes[is_idle].sum())
                    is_kept &= ~is_idle[factor.codes]
        if sum(counts) == before:
            return Informative(is_kept, *counts)


@dataclasses.dataclass(frozen=True, eq=False)
class FittedEffects:
    """What a result keeps of its effects, for predictions and its summary."""

    columns: tuple[Names, ...]
    levels: tuple[np.ndarray, ...]
    # For each level: its effect, and a change in that which leaves every fitted row as it is.
    values: tuple[np.ndarray, ...]
    singletons: int
    separated: int

    @property
    def names(self) -> Names:
        return tuple(":".join(columns) for columns in self.columns)

    def of_rows(self, X: Any) -> np.ndarray:
        """The sum of each new row's effects."""
        table, total = to_pandas("X", X), np.zeros(2)
        for name, columns, levels, values in zip(
            self.names, self.columns, self.levels, self.values, strict=True
        ):
            labels = _labels("X", table, columns).to_numpy()
            places = require_pandas().Index(levels, tupleize_cols=False).get_indexer(labels)
            for row in np.flatnonzero(places < 0):
                raise ValueError(
                    f"`X` has the level {labels[row]} of {name} in row {row}, whose effect is "
                    "not known. The fit never saw it, or left its rows out."
                )
            total = total + values[places]
        for row in np.flatnonzero(np.abs(total[:, 1]) > 1e-6):
            raise ValueError(
                f"In row {row} of `X`, the data do not determine the sum of the effects. No chain "
                f"of the fit's rows links its levels of {' and '.join(self.names)}."
            )
        return total[:, 0]

    def notes(self) -> list[str]:
        counts = (
            f"{name} ({len(own):,})" for name, own in zip(self.names, self.levels, strict=True)
        )
        reasons = {
            "alone in their level": self.singletons,
            "in a level with no event": self.separated,
        }
        left_out = ", and ".join(f"{count:,} {why}" for why, count in reasons.items() if count)
        return [
            f"Absorbed effects: {', '.join(counts)}."
            + f" Rows left out: {left_out}." * bool(left_out)
        ]

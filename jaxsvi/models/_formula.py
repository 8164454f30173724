"""Formulas, by formulaic: from a table to the predictors, now and for later predictions."""

import pickle
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsvi._data.cells import numbers_of, require_split_lines, spells_number, variables_of
from jaxsvi._data.frames import pandas_frame, to_pandas
from jaxsvi._data.labels import Names, nearest_names, require_distinct
from jaxsvi._data.leftovers import warn_of_leftovers, warn_of_twin_levels
from jaxsvi._data.scenarios import warn_if_cut, working_dtype
from jaxsvi._types import Foreign, Unchecked

_MENTION = re.compile(r"""`(.*?)`|Q\(\s*["'](.*?)["']\s*\)|(?<![\w.])([^\W\d][\w.]*)""")
_UNKNOWN = re.compile(r"name '(.*?)' is not defined|`([^`]*)` is not present in|KeyError: '(.*?)'")


def _formulaic() -> Foreign:
    try:
        import formulaic
    except ImportError:
        raise ImportError("Formulas need formulaic: run `pip install formulaic`.") from None
    return formulaic


def _mentioned(formula: str, columns: Names) -> list[str]:
    words = {"".join(groups) for groups in _MENTION.findall(formula)}
    words |= {word.split(".")[0] for word in words}
    takes_all = re.search(r"(?<![\w.`)])\.(?![\w`])", formula)
    return [column for column in columns if takes_all or column in words]


def _identifier(name: str) -> str:
    return "_" * name[:1].isdigit() + re.sub(r"\W", "_", name)


def as_evaluated(term: str) -> str:
    """With identifiers for the names in backticks, as formulaic keys its knots and means."""
    return re.sub(r"`(.*?)`", lambda name: _identifier(name[1]), term)


def _require_distinct_identifiers(formula: str, used: list[str]) -> None:
    """formulaic would share one's knots with the other, or forget them."""
    seen: dict[str, str] = {}
    for name in used:
        twin = seen.setdefault(_identifier(name), name)
        if twin != name and any(
            re.search(rf"\(\s*`{re.escape(n)}`", formula) for n in (twin, name)
        ):
            raise ValueError(
                f"Within a call, a formula cannot tell {twin!r} from {name!r}. Rename one of them."
            )


def _backtick_advice(formula: str, columns: Names) -> str:
    bare = re.sub(r"`.*?`", "", formula)
    odd = (c for c in columns if not (c.isidentifier() or spells_number(c)) and c.strip())
    return next((f" Put such a name in backticks: `{name}`." for name in odd if name in bare), "")


def _checked(name: str, table: Foreign, formula: str, *, is_data: bool) -> tuple[Foreign, Names]:
    """With plain types of number and no empty levels; and the columns that are factors."""
    require_distinct(name, list(table.columns))
    wrapped = {"".join(n) for n in re.findall(r"\bC\(\s*(?:`(.*?)`|([\w.]+))\s*[,)]", formula)}
    frame = pandas_frame(table)
    amounts = variables_of(name, frame, wrapped)
    if is_data and amounts:
        plain = frame._replace(
            columns=[c for c in frame.columns if c.label in amounts.keys() - wrapped]
        )
        warn_of_leftovers(name, plain, np.array([amounts[c.label] for c in plain.columns], float).T)
    table = table.copy()
    for label in table.columns:
        if label not in amounts:
            table[label] = table[label].astype("category").cat.remove_unused_categories()
            if is_data:
                warn_of_twin_levels(name, label, table[label].cat.categories.tolist())
        else:  # The square of a narrow integer would overflow.
            is_whole = amounts[label].dtype.kind in "iu"
            table[label] = amounts[label].astype(np.int64) if is_whole else amounts[label]
    return table, tuple(label for label in table.columns if label not in amounts)


def _unseen_levels(spec: Foreign, levels: str) -> str:
    known = (f"{factor} has {list(s.levels)}" for factor, s in spec.factor_contrasts.items())
    return f"`X` has levels that the fit does not know: {levels}. In the fit, {'; '.join(known)}."


def _beyond_the_splines(spec: Foreign) -> str:
    ranges = (
        f"{call} runs from {state['lower_bound']:g} to {state['upper_bound']:g}"
        for call, state in spec.transform_state.items()
        if "lower_bound" in state
    )
    return (
        f"`X` has rows beyond the range of a spline: {'; '.join(ranges)}. To predict there, fit "
        "again with a wider range in the formula, as in bs(a, df=5, upper_bound=20), or with "
        "bs(a, df=5, extrapolation='clip') for a flat continuation."
    )


def _evaluated(
    name: str, formula: str, columns: Names, build: Callable[[], Foreign], spec: Foreign = None
) -> Foreign:
    """A `spec` is that of the fit for which new rows are built."""
    errors = _formulaic().errors
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # formulaic would give an unseen level the effect of the first.
            warnings.simplefilter("error", errors.DataMismatchWarning)
            return build()
    except errors.DataMismatchWarning as warning:
        found = re.search(r"\{.*\}", str(warning))
        levels = found[0] if found else str(warning)
        unlisted = f"`{name}` has levels that the formula does not list: {levels}."
        raise ValueError(_unseen_levels(spec, levels) if spec else unlisted) from None
    except (errors.FormulaicError, SyntaxError, TypeError, ValueError, KeyError) as error:
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    if spec and "extend beyond" in cause:
        raise ValueError(_beyond_the_splines(spec))
    advice = _backtick_advice(formula, columns)
    if unknown := _UNKNOWN.search(cause):
        word = next(filter(None, unknown.groups()))
        if re.search(rf"\b{re.escape(word)}\(", formula):
            raise ValueError(
                f"The formula {formula!r} calls {word}(), which it does not know. It has C() for "
                "a factor, bs() for a spline, I() for arithmetic, and NumPy's functions as np."
            )
        raise ValueError(
            f"The formula {formula!r} names {word!r}, which is not a column of the table. "
            + nearest_names(word, columns)
            + (advice or " A formula does not see your program's variables.")
        )
    raise ValueError(f"The formula {formula!r} cannot be applied to `{name}`.{advice} {cause}")


def _numbers(formula: str, matrix: Foreign) -> np.ndarray:
    """An error names the term and the row at which a transform failed."""
    return numbers_of(formula, pandas_frame(matrix.__wrapped__)).astype(np.float64)


class Formula(NamedTuple):
    """What a result keeps of its formula. It is hashable, as a pytree's structure must be."""

    text: str
    response: str
    variables: Names  # The columns that the predictors come from,
    factors: Names  # and those of them that are not amounts.
    frozen_spec: bytes  # formulaic's record of the levels, knots and means, pickled.
    pooling_term: str  # One whose value in a row depends on the other rows, if there is any.

    @property
    def spec(self) -> Foreign:
        _formulaic()
        return pickle.loads(self.frozen_spec)

    def predictors(self, X: Unchecked) -> np.ndarray:
        if self.pooling_term:
            raise ValueError(
                f"The term {self.pooling_term} depends on all the rows, so it would mean something "
                "else for new ones. Use center() or scale(), or make it a column of the table."
            )
        table = to_pandas("X", X)
        if absent := [name for name in self.variables if name not in table.columns]:
            raise ValueError(
                f"`X` has no column {absent[0]!r}, which the formula needs. "
                f"{nearest_names(absent[0], tuple(table.columns))}"
            )
        table = table[list(self.variables)].astype(dict.fromkeys(self.factors, "category"))
        table, factors = _checked("X", table, self.text, is_data=False)
        if changed := [name for name in factors if name not in self.factors]:
            raise ValueError(f"`X` must have numbers in column {changed[0]!r}, as the fit had.")
        spec = self.spec
        build = partial(spec.get_model_matrix, table)
        return _numbers(self.text, _evaluated("X", self.text, self.variables, build, spec))


class Materialised(NamedTuple):
    formula: Formula
    table: Foreign  # The columns that were used.
    names: Names
    predictors: np.ndarray  # With any intercept first.
    response: np.ndarray


def _require_plain_meaning(formula: str) -> None:
    """Refuse what formulaic would read otherwise than R does."""
    text = re.sub(r"""`.*?`|".*?"|'.*?'""", "x", formula)
    if re.search(r"(\w\((\([^()]*\)|[^()])*|\{[^}]*)\^", text):
        raise ValueError(f"Within a call, a power is written ** and not ^, unlike in {formula!r}.")
    if "~" in text and re.search(r"[-+*/:]", re.sub(r"\w\(.*\)|\{.*\}", "", text.split("~")[0])):
        raise ValueError(f"The response of {formula!r} must be one term. Put arithmetic in I().")


def _require_ordered_knots(spec: Foreign) -> None:
    for call, state in spec.transform_state.items():
        if np.any(np.diff(state.get("knots", [0])) < 0):
            raise ValueError(
                f"The knots of {call} must rise, and lie within the range of the data."
            )


def _pooling_term(spec: Foreign, table: Foreign, predictors: np.ndarray) -> str:
    """Such as I(a - a.mean()), which gives another value when an extreme row is taken alone."""
    for term, own in spec.term_indices.items():
        if own and re.search(r"[(.]", re.sub(r"`.*?`|\bC\(\w+\)", "", str(term))):
            column = predictors[:, own[0]]
            for row in (column.argmin(), column.argmax()):
                with np.errstate(all="ignore"):
                    alone = spec.get_model_matrix(table.iloc[[row]]).to_numpy(float)[0, own]
                if not np.allclose(alone, predictors[row, own], 1e-5, 1e-5 * np.abs(column).max()):
                    return str(term)
    return ""


def materialise(formula: str, data: Unchecked) -> Materialised:
    _require_plain_meaning(formula)
    library, whole = _formulaic(), to_pandas("y", data)
    require_split_lines("y", pandas_frame(whole))
    columns = tuple(whole.columns)
    used = list(dict.fromkeys(_mentioned(formula, columns)))
    _require_distinct_identifiers(formula, used)
    table, factors = _checked("y", whole[used], formula, is_data=True)
    matrices = _evaluated(
        "y",
        formula,
        columns,
        lambda: library.model_matrix(formula, table, context={}, na_action="ignore"),
    )
    sides = [getattr(matrices, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, library.ModelMatrix) and side.shape[1] for side in sides):
        raise ValueError(
            f'A formula has a response and its predictors, as in "y ~ a + b", not {formula!r}.'
        )
    left, right = matrices.lhs, matrices.rhs
    if left.shape[1] > 1 or left.model_spec.factor_contrasts:
        raise ValueError(
            f"The response of {formula!r} must be one column of numbers. For a class, write such "
            "as I(outcome == 'yes')."
        )
    amounts = [table[label].to_numpy() for label in table.columns if label not in factors]
    warn_if_cut(amounts)
    spec, dtype = right.model_spec, working_dtype(amounts)
    _require_ordered_knots(spec)
    predictors, response = (_numbers(formula, side).astype(dtype) for side in (right, left))
    needed = {name for term in spec.terms for name in _mentioned(str(term), columns)}
    needed |= set(map(str, spec.required_variables))
    kept = Formula(
        formula,
        response=left.columns[0],
        variables=tuple(name for name in used if name in needed),
        factors=tuple(name for name in factors if name in needed),
        frozen_spec=pickle.dumps(spec),
        pooling_term=_pooling_term(spec, table, predictors) if len(table) else "",
    )
    return Materialised(kept, table, tuple(right.columns), predictors, response)

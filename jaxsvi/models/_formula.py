"""Formulas, by formulaic: from a table to the predictors, now and for later predictions."""

import pickle
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsvi._data.cells import numbers_of, require_split_lines, spells_number, variables_of
from jaxsvi._data.frames import pandas_frame, to_pandas
from jaxsvi._data.labels import Names, nearest_names, require_distinct
from jaxsvi._data.leftovers import refuse_labelled_totals, refuse_leftovers, refuse_twin_levels
from jaxsvi._data.scenarios import dtype_for_a_model, warn_if_cut
from jaxsvi._types import Numbers
from jaxsvi.models._formula_checks import (
    identifier,
    require_distinct_identifiers,
    require_no_bare_power,
    require_plain_meaning,
)

if TYPE_CHECKING:
    import pandas as pd
    from formulaic import ModelSpec

_MENTION = re.compile(r"""`(.*?)`|Q\(\s*["'](.*?)["']\s*\)|(?<![\w.])([^\W\d][\w.]*)""")
_UNKNOWN = re.compile(r"name '(.*?)' is not defined|`([^`]*)` is not present in|KeyError: '(.*?)'")


def _formulaic() -> Any:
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


def as_evaluated(term: str) -> str:
    """Put identifiers for the names in backticks, as formulaic does to key its knots and means."""
    return re.sub(r"`(.*?)`", lambda name: identifier(name[1]), term)


def _backtick_advice(formula: str, columns: Names) -> str:
    bare = re.sub(r"`.*?`", "", formula)
    odd = (c for c in columns if not (c.isidentifier() or spells_number(c)) and c.strip())
    return next((f" Put such a name in backticks: `{name}`." for name in odd if name in bare), "")


def _inside(formula: str, call: str, ending: str) -> set[str]:
    """The columns that are the first argument of this call, and are followed by this pattern."""
    found = re.findall(rf"\b{call}\(\s*(?:`(.*?)`|([\w.]+))\s*(?:{ending})", formula)
    return {"".join(groups) for groups in found}


def _checked(name: str, table: Any, formula: str, *, is_data: bool) -> tuple[Any, Names]:
    """The table with plain types of number and no empty levels; and its factors' names."""
    require_distinct(name, list(table.columns))
    wrapped = _inside(formula, "C", "[,)]")
    frame = pandas_frame(table)
    amounts = variables_of(name, frame, wrapped)
    if is_data and amounts:
        suspects = amounts.keys() - wrapped - _inside(formula, "I", r"\)")
        plain = frame._replace(columns=[c for c in frame.columns if c.label in suspects])
        numbers = np.array([amounts[c.label] for c in plain.columns], float).T
        refuse_leftovers(name, plain, numbers, "write the column as I(a) in the formula")
    table = table.copy(deep=False)
    for label in table.columns:
        if label not in amounts:
            table[label] = table[label].astype("category").cat.remove_unused_categories()
            if is_data and label not in _inside(formula, "C", r",[^~]*?\blevels\s*="):
                if_meant = f"list the levels in the formula: C({label}, levels=[...])"
                refuse_twin_levels(name, label, table[label].cat.categories.tolist(), if_meant)
        else:
            table[label] = amounts[label]
    return table, tuple(label for label in table.columns if label not in amounts)


def _unseen_levels(spec: "ModelSpec", levels: str) -> str:
    known = (f"{factor} has {list(s.levels)}" for factor, s in spec.factor_contrasts.items())
    return f"`X` has levels that the fit does not know: {levels}. In the fit, {'; '.join(known)}."


def _beyond_the_splines(spec: "ModelSpec") -> str:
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
    name: str, formula: str, columns: Names, build: Callable[[], Any], spec: "ModelSpec" = None
) -> Any:
    """Evaluate a formula on a table. For new rows, `spec` is that of their fit."""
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
                + " Pass an offset as `offset`."
                * (word == "offset")
            )
        raise ValueError(
            f"The formula {formula!r} names {word!r}, which is not a column of the table. "
            + nearest_names(word, columns)
            + (advice or " A formula does not see your program's variables.")
        )
    raise ValueError(f"The formula {formula!r} cannot be applied to `{name}`.{advice} {cause}")


def _matrices(spec: "ModelSpec", table: "pd.DataFrame", **options: Any) -> Any:
    """The model matrices of a formula, or of a fit's spec."""
    library = _formulaic()
    from jaxsvi.models._arithmetic import FUNCTIONS, Table  # It imports pandas.

    return library.model_matrix(
        spec, Table(table), context=FUNCTIONS, materializer="pandas", **options
    )


def _numbers(formula: str, matrix: Any) -> np.ndarray:
    """A model matrix as floats. An error names the term and the row at which a transform failed."""
    return numbers_of(formula, pandas_frame(matrix.__wrapped__)).astype(np.float64, copy=False)


class Formula(NamedTuple):
    """What a result keeps of its formula. It is hashable, as a pytree's structure must be."""

    text: str
    response: str
    variables: Names  # The columns that the predictors come from,
    factors: Names  # and those of them that are not amounts.
    frozen_spec: bytes  # formulaic's record of the levels, knots and means, pickled.
    pooling_term: str  # One whose value in a row depends on the other rows, if there is any.
    booleans: Names | None = None  # The variables that are True or False, if that is known.
    ordered: Names = ()  # The factors that are ordered categoricals.

    @property
    def spec(self) -> "ModelSpec":
        _formulaic()
        return pickle.loads(self.frozen_spec)

    def predictors(self, X: Numbers) -> np.ndarray:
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
        table = self._with_booleans_as_fitted(table[list(self.variables)])
        table = table.astype(dict.fromkeys(self.factors, "category"))
        table, factors = _checked("X", table, self.text, is_data=False)
        if changed := [name for name in factors if name not in self.factors]:
            raise ValueError(f"`X` must have numbers in column {changed[0]!r}, as the fit had.")
        spec = self.spec
        build = partial(_matrices, spec, table)
        return _numbers(self.text, _evaluated("X", self.text, self.variables, build, spec))

    def _with_booleans_as_fitted(self, table: "pd.DataFrame") -> Any:
        """Give columns the fit's type, since formulaic silently fails to match True with 1."""
        if self.booleans is None:
            return table
        types = {
            name: bool if name in self.booleans else int
            for name in self.variables
            if (name in self.booleans) != _is_boolean(table[name])
            and set(table[name].unique()) <= {0, 1}
        }
        return table.astype(types)


def _is_boolean(column: "pd.Series") -> bool:
    return bool(len(column)) and isinstance(column.iloc[0], bool | np.bool_)


class Materialised(NamedTuple):
    formula: Formula
    table: "pd.DataFrame"  # The columns that were used.
    names: Names
    predictors: np.ndarray  # With any intercept first.
    response: np.ndarray


def _require_ordered_knots(spec: "ModelSpec") -> None:
    for call, state in spec.transform_state.items():
        if np.any(np.diff(state.get("knots", [0])) < 0):
            raise ValueError(
                f"The knots of {call} must rise, and lie within the range of the data."
            )


def _pooling_term(spec: "ModelSpec", table: "pd.DataFrame", predictors: np.ndarray) -> str:
    """Find a term that depends on other rows, as I(a - a.mean()) does, by taking one row alone."""
    for term, own in spec.term_indices.items():
        if own and re.search(r"[(.]", re.sub(r"`.*?`|\bC\(\w+\)", "", str(term))):
            column = predictors[:, own[0]]
            for row in (column.argmin(), column.argmax()):
                with np.errstate(all="ignore"):
                    alone = _matrices(spec, table.iloc[[row]]).to_numpy(float)[0, own]
                if not np.allclose(alone, predictors[row, own], 1e-5, 1e-5 * np.abs(column).max()):
                    return str(term)
    return ""


def materialise(formula: str, data: Any) -> Materialised:
    require_plain_meaning(formula)
    library, whole = _formulaic(), to_pandas("data", data)
    require_split_lines("data", frame := pandas_frame(whole))
    refuse_labelled_totals("data", frame)
    columns = tuple(whole.columns)
    used = list(dict.fromkeys(_mentioned(formula, columns)))
    require_distinct_identifiers(formula, used)
    table, factors = _checked("data", whole[used], formula, is_data=True)
    matrices = _evaluated(
        "data", formula, columns, partial(_matrices, formula, table, na_action="ignore")
    )
    sides = [getattr(matrices, side, None) for side in ("lhs", "rhs")]
    if not all(isinstance(side, library.ModelMatrix) and side.shape[1] for side in sides):
        raise ValueError(
            f'A formula has a response and its predictors, as in "y ~ a + b", not {formula!r}.'
        )
    tree = library.parser.DefaultFormulaParser().get_ast(formula)
    require_no_bare_power(formula, tree.flatten(str_args=True))
    left, right = matrices.lhs, matrices.rhs
    if left.shape[1] > 1 or left.model_spec.factor_contrasts:
        raise ValueError(
            f"The response of {formula!r} must be one column of numbers. For a class, write such "
            "as I(outcome == 'yes')."
        )
    amounts = [table[label].to_numpy() for label in table.columns if label not in factors]
    warn_if_cut(amounts)
    spec, dtype = right.model_spec, dtype_for_a_model(amounts)
    _require_ordered_knots(spec)
    predictors, response = (
        _numbers(formula, side).astype(dtype, copy=False) for side in (right, left)
    )
    needed = {name for term in spec.terms for name in _mentioned(str(term), columns)}
    needed |= set(map(str, spec.required_variables))
    kept = Formula(
        formula,
        response=left.columns[0],
        variables=tuple(name for name in used if name in needed),
        factors=tuple(name for name in factors if name in needed),
        frozen_spec=pickle.dumps(spec),
        pooling_term=_pooling_term(spec, table, predictors) if len(table) else "",
        booleans=tuple(name for name in used if _is_boolean(table[name])),
        ordered=tuple(name for name in factors if table[name].cat.ordered),
    )
    return Materialised(kept, table, tuple(right.columns), predictors, response)

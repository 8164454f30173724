"""A regression's rows and set, from arrays or a formula, and from a set or text."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._backend import entry_point
from jaxsvi._data.frames import as_frame, column_names, row_names, to_pandas
from jaxsvi._data.labels import Names, by_name, nearest_names, read_names
from jaxsvi._data.scenarios import read_array, require_finite
from jaxsvi._inference.covariance.estimators import Clustered
from jaxsvi._sets.base import Description, Set, require_set
from jaxsvi._sets.box import Reals
from jaxsvi._sets.parsing import Level, Vocabulary, as_set, is_text, parse
from jaxsvi._sets.product import Product
from jaxsvi._trees import in_a_trace
from jaxsvi._types import HostOrDevice, Numbers
from jaxsvi.models._effects import FittedEffects, split_formula
from jaxsvi.models._formula import Formula, materialise
from jaxsvi.models._inputs import names_for, read_data, require_matrix, row_weights
from jaxsvi.models._shapes import vocabulary
from jaxsvi.models._sparse_rows import is_sparse

# A sparse design with fewer entries than this, zeros included, is simply made dense.
_SMALL = 2**20


class Predictors(NamedTuple):
    """How a result turns new data into rows for its coefficients."""

    names: Names  # Without the intercept.
    columns: Names | None  # The fitted table's own columns, if they were renamed.
    has_intercept: bool
    formula: Formula | None
    link: str | bool = "identity"  # A released pickle has True for "logit", and False for none.
    offset: Formula | None = None
    effects: FittedEffects | None = None
    absorbs_intercept: bool = False  # Whether the formula's first column has no coefficient.

    def rows(self, X: Numbers) -> Float[HostOrDevice, "m q"]:
        if self.formula is not None:
            return self.formula.predictors(X)[:, int(self.absorbs_intercept) :]
        rows, p = read_array("X", self._in_order(X)), len(self.names)
        rows = rows.reshape(-1, p) if rows.ndim < 2 and p in (1, rows.size) else rows
        if rows.ndim != 2 or rows.shape[1] != p:
            raise ValueError(
                f"`X` must have shape (rows, {p}), not {rows.shape}."
                + " The intercept has no column." * self.has_intercept
            )
        require_finite({"X": rows})
        library = jnp if isinstance(rows, Array) else np
        return library.pad(rows, ((0, 0), (int(self.has_intercept), 0)), constant_values=1)

    def vocabulary(self, names: Names) -> Vocabulary:
        """The names, with renamed columns' old ones, and "intercept" in either case."""
        words = Vocabulary(names) if self.formula is None else vocabulary(self.formula, names)
        unit, free = np.eye(len(names)), int(self.has_intercept)
        synonyms = dict(zip(self.columns or (), unit[free:], strict=False))
        synonyms |= dict.fromkeys(("intercept", "Intercept") * free, unit[0])
        levels = {name: Level(row, None) for name, row in synonyms.items() if name not in names}
        return words._replace(levels=levels | (words.levels or {}))

    def _in_order(self, X: Any) -> Any:
        """New data with the predictors in the fit's order. Further columns are dropped."""
        namings, keys = [self.names, self.columns], column_names(X)
        if isinstance(X, Mapping):
            return np.column_stack(np.broadcast_arrays(*self._picked(X, tuple(map(str, X)))))
        if keys and any(names and set(names) < set(keys) for names in namings):
            frame = as_frame(X)
            assert frame is not None
            return X[self._picked({c.label: c.label for c in frame.columns}, keys)]
        if keys or (len(self.names) > 1 and row_names(X)):
            read_array("X", X)  # For errors that have its labels.
            return by_name("X", X, namings)
        return X

    def _picked(self, values: Mapping[Any, Any], keys: Names) -> list[Any]:
        known = (names for names in (self.names, self.columns) if names and set(names) <= set(keys))
        by_key = {str(key): value for key, value in values.items()}
        for name in (names := next(known, self.names)):
            if name not in by_key:
                raise ValueError(f"`X` has no column {name!r}. {nearest_names(name, keys)}")
        return [by_key[name] for name in names]


class Design(NamedTuple):
    samples: tuple[Any, ...]  # The rows, which may be sparse, and their responses.
    S: Set
    names: Names  # With the intercept.
    report: Float[Array, "q q"] | None  # From the variables to the usual coefficients.
    tables: dict[str, Any]
    predictors: Predictors
    limits: Description | None  # Those that were given as text, on all the coefficients.
    table: Any = None  # A formula's whole table.
    effects: tuple[Names, ...] = ()  # The columns of each effect that it absorbs.

    @property
    def response_name(self) -> str:
        formula = self.predictors.formula
        return "`y`" if formula is None else f"The response {formula.response!r}"


# Eager operations would be compiled, and kept, for each n.
@entry_point(1)
def _reshaped(array: Float[Array, "..."], shape: tuple[int, ...]) -> Float[Array, "..."]:
    return array.reshape(shape)


@entry_point()
def _with_ones(design: Float[Array, "n p"]) -> Float[Array, "n p+1"]:
    return jnp.pad(design, ((0, 0), (1, 0)), constant_values=1)


@entry_point()
def _centred(
    design: Float[Array, "n p"], weights: Float[Array, " n"] | None
) -> tuple[Float[Array, "n p+1"], Float[Array, "p+1 p+1"]]:
    """The design with a column of ones, and the matrix that gives the usual coefficients."""
    # Centring is only a change of variables, and keeps a column with a huge mean well conditioned.
    first = design[0 if weights is None else jnp.argmax(weights)]
    centre = lax.stop_gradient(first + jnp.average(design - first[None], axis=0, weights=weights))
    report = jnp.eye(len(centre) + 1, dtype=design.dtype).at[0, 1:].set(-centre)
    return _with_ones(design - centre[None]), report


def _without_intercept(limits: Description) -> Description | None:
    """The set of the slopes alone, or None if the intercept is limited too."""
    lower, upper, A, b, A_eq, b_eq, always_tight = limits
    if np.isfinite([lower[0], upper[0]]).any() or A[:, 0].any() or A_eq[:, 0].any():
        return None
    return Description(lower[1:], upper[1:], A[:, 1:], b, A_eq[:, 1:], b_eq, always_tight)


def limits_of(S: object, constraints: object) -> tuple[Any, str]:
    """The set or its text, and the argument that gave it."""
    if S is not None and constraints is not None:
        raise ValueError("Give `S` or `constraints`, and not both. Text may be a list.")
    return (S, "S") if constraints is None else (constraints, "constraints")


def stays_sparse(X: Any, S: object, options: Any) -> bool:
    """Whether X is sparse and large, and the host can do all that is asked with it."""
    covariance = options.covariance
    is_plain = covariance is None or (isinstance(covariance, str) and covariance == "sample")
    return (
        is_sparse(X)
        and X.ndim == 2
        and X.shape[0] * X.shape[1] > _SMALL
        and (is_plain or type(covariance) is Clustered)
        and not in_a_trace((S, options))
        and not _needs_centring(X.tocsc())
    )


def _needs_centring(X: Any) -> bool:
    """Whether its fuller columns are nearly dependent, as powers of a year are, with a constant."""
    full = X[:, np.flatnonzero(2 * np.diff(X.indptr) > X.shape[0])].astype(float).toarray()
    full = np.column_stack([np.ones(len(full)), full[:, np.ptp(full, axis=0) > 0]])
    full /= np.linalg.norm(full, axis=0)
    return bool(np.isfinite(full).all() and np.linalg.eigvalsh(full.T @ full)[0] < 1e-7)


def _read_sparse(X: Any, y: Any) -> tuple[Any, Any]:
    from scipy import sparse

    if X.dtype.kind == "c":
        raise ValueError(f"`X` must hold real numbers, not {X.dtype}.")
    design = sparse.csr_array(X, dtype=np.float64, copy=True)
    design.sum_duplicates()
    for k in np.flatnonzero(~np.isfinite(design.data)):
        row = np.searchsorted(design.indptr, k, "right") - 1
        raise ValueError(f"`X` has {design.data[k]} in row {row}. Mend it or drop the row.")
    return design, read_data(y=read_array("y", y, is_data=True).astype(float))[0]


def _with_intercept(design: Any, weights: Any, may_centre: bool) -> tuple[Any, Any]:
    """The design with its column of ones, and any matrix that gives the usual coefficients."""
    if is_sparse(design):
        from scipy import sparse

        return sparse.hstack([np.ones((design.shape[0], 1)), design], format="csr"), None
    return (
        _centred(design, row_weights(weights, design)) if may_centre else (_with_ones(design), None)
    )


def read_design(
    X: Any,
    y: Any,
    S: Any,
    argument: str,
    intercept: bool,
    names: Sequence[Hashable] | None,
    weights: Any,
    is_kept_sparse: bool = False,
) -> Design:
    """`argument` is the name under which S was given."""
    made, first, columns, tables = None, "intercept", column_names(X), {"X": X, "y": y}
    table, has_ones = None, False
    effects: tuple[Names, ...] = ()
    if isinstance(X, str):
        (formula, effects), table = split_formula(X), to_pandas("data", y)
        made = materialise(formula, table)
        has_ones = made.names[0] == "Intercept"
        if intercept and (effects or not has_ones):
            raise ValueError(f"`intercept` is true, but the formula {X!r} has none.")
        if effects and len(made.names) == has_ones:
            raise ValueError(f"The formula {X!r} has no predictor beside its effects.")
        first, intercept, tables = "Intercept", has_ones and not effects, {"data": table}
        X, y, columns = made.predictors[:, has_ones:], made.response, made.names[has_ones:]
    if effects:  # They are absorbed on the host.
        design, response = X, y
    else:
        design, response = _read_sparse(X, y) if is_kept_sparse else read_data(X=X, y=y)
    design = _reshaped(design, (-1, 1)) if design.ndim == 1 else design
    n = require_matrix("X", (made.predictors if made else design).shape, "(n, predictors)")[0]
    if response.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"`y` must have one entry for each of the {n} rows of `X`, not shape {response.shape}."
        )
    response = _reshaped(response, (-1,)) if response.ndim == 2 else response
    p, given = design.shape[1], None if S is None or is_text(S) else require_set(S)
    namings = [read_names(names, None, p), columns]
    known = next((n for n in (*namings, given and given._names) if n and len(n) == p), None)
    own = names_for(known, None, "x", p)
    labels = (first, *own) if intercept else own
    predictors = Predictors(
        own, columns, bool(intercept), made and made.formula, absorbs_intercept=has_ones > intercept
    )
    limits = whole = report = None
    if given is None and (S is not None or not p):
        limits, row_names = parse(argument, S or [], predictors.vocabulary(labels))
        slopes = _without_intercept(limits) if intercept else limits
        if slopes is None or not p:
            whole = as_set(limits, row_names)
        else:
            given = as_set(slopes, row_names)
    may_centre = whole is None
    if whole is None:
        chosen = Reals(p) if given is None else given._matched(namings)
        if chosen.dim != p:
            raise ValueError(
                f"`{argument}` has dimension {chosen.dim}, but `X` has {p} columns. An intercept "
                f"is not in `{argument}`."
            )
        whole = Product(Reals(1), chosen) if intercept else chosen
    if intercept:
        design, report = _with_intercept(design, weights, may_centre)
    return Design(
        (design, response), whole, labels, report, tables, predictors, limits, table, effects
    )

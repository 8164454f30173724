"""A regression's fitted values, with their intervals."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsvi._data.frames import to_pandas
from jaxsvi._data.rows import require_same_rows
from jaxsvi._data.scenarios import require_finite
from jaxsvi._fit.base import TargetChoice
from jaxsvi._fit.summary import estimate_table
from jaxsvi._inference.estimate import Interval
from jaxsvi._linalg import dot
from jaxsvi._trees import can_be_read, in_a_trace, is_traced
from jaxsvi._types import HostOrDevice, Vector
from jaxsvi.models._columns import offset_of_rows, read_offset
from jaxsvi.models._design import Predictors
from jaxsvi.models._pieces import in_equal_pieces
from jaxsvi.models._sparse_rows import is_sparse

if TYPE_CHECKING:
    import pandas as pd

_PIECE = 64


class Prediction(NamedTuple):
    """Fitted means and their intervals, with an entry for each row.

    Attributes:
        estimate: The fitted means.
        low: The lower ends.
        high: The upper ends.

    Examples:
        >>> line = svi.models.least_squares([1, 2, 3, 4], [3, 5, 6, 10], intercept=True)
        >>> estimate, low, high = line.predict([0, 5])
        >>> estimate.round(6).tolist()
        [0.5, 11.5]
    """

    estimate: Float[Array, "*batch m"]
    low: Float[Array, "*batch m"]
    high: Float[Array, "*batch m"]

    def to_frame(self) -> "pd.DataFrame":
        """Give the three arrays to pandas.

        Returns:
            A DataFrame with a row for each of X's, numbered from 0, and for each replicate.

        Examples:
            >>> line = svi.models.least_squares([1, 2, 3, 4], [3, 5, 6, 10], intercept=True)
            >>> line.predict([0, 5]).to_frame().columns.tolist()
            ['estimate', 'low', 'high']
        """
        rows = tuple(range(self.estimate.shape[-1]))
        return estimate_table(rows, "row", **self._asdict()).to_frame()


def _scores(rows: Float[Array, "m q"], coefficients: Vector) -> Float[Array, " m"]:
    return dot(rows, coefficients)


def _shifts(predictors: Predictors, X: Any, offset: Any, rows: Any) -> Any:
    """Each new row's offset, with its absorbed effects."""
    if not rows.shape[0]:
        raise ValueError("`X` has no rows.")
    require_same_rows({"X": X, "offset": offset})
    if isinstance(offset, str):
        offset = read_offset(offset, to_pandas("X", X), rows[:, 0])[0]
    elif offset is None:
        offset = 0 if predictors.offset is None else predictors.offset.predictors(X)
    shifts = offset_of_rows(offset, rows.shape[0], np.float64 if is_sparse(rows) else rows.dtype)
    return shifts if predictors.effects is None else shifts + predictors.effects.of_rows(X)


def _means(predictors: Predictors, scores: Float[Array, "*batch m"], shifts: Any) -> Array:
    scores += jnp.broadcast_to(jnp.asarray(shifts, scores.dtype), scores.shape)
    if predictors.link == "log":
        return jnp.exp(scores)
    return jax.nn.sigmoid(scores) if predictors.link in ("logit", True) else scores


def fitted_means(
    coefficients: Float[Array, "*batch q"], predictors: Predictors, X: Any, offset: Any
) -> Float[Array, "*batch m"]:
    free = int(predictors.has_intercept)
    if is_sparse(X) and X.shape[1:] == (len(predictors.names),) and can_be_read(coefficients):
        rows, plain = X.tocsr(), np.asarray(coefficients).reshape(-1, coefficients.shape[-1])
        require_finite({"X": rows.data})
        scores = (rows @ plain[:, free:].T + plain[:, :free].sum(axis=1)).T
        scores = jnp.asarray(scores.reshape(*coefficients.shape[:-1], -1), coefficients.dtype)
    else:
        rows = predictors.rows(X).astype(coefficients.dtype)
        scores = dot(coefficients, jnp.asarray(rows).T)
    return _means(predictors, scores, _shifts(predictors, X, offset, rows))


def predict(
    coefficients: Float[Array, "*batch q"],
    interval: Callable[[float, TargetChoice], Interval],
    predictors: Predictors,
    X: Any,
    offset: Any,
    level: float,
    *,
    simultaneous: bool,
) -> Prediction:
    if predictors.effects is not None:
        raise ValueError(
            "Absorbed effects have no intervals, and so nor do fitted means. Pass `level=None` for "
            "the means alone, or write a factor with many rows to a level as + C(firm)."
        )
    rows = predictors.rows(X).astype(coefficients.dtype)
    shifts, places = _shifts(predictors, X, offset, rows), np.arange(len(rows))
    if not is_traced(rows):
        rows, places = np.unique(np.asarray(rows), axis=0, return_inverse=True)
    level = 1 - (1 - level) / len(rows) if simultaneous else level

    def ends_at(rows: HostOrDevice) -> Interval:
        return interval(level, Partial(_scores, jnp.asarray(rows)))

    is_single = coefficients.ndim == 1 and not in_a_trace((coefficients, rows))
    ends = in_equal_pieces(ends_at, rows, _PIECE) if is_single else ends_at(rows)
    estimate = dot(coefficients, jnp.asarray(rows).T)
    # An end may be the estimate itself, summed in another order.
    low, high = jnp.minimum(ends.low, estimate), jnp.maximum(ends.high, estimate)
    scores = (part[..., places.ravel()] for part in (estimate, low, high))
    return Prediction(*(_means(predictors, part, shifts) for part in scores))

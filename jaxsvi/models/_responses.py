"""How much a regression's responses must vary, whatever the sample shows.

A result keeps arrays, and no traced code, so that its pickle outlives a release of JAX.
"""

import abc
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsvi._data.padding import may_be_padded, padded_length, with_length
from jaxsvi._fit.result import Fit
from jaxsvi._inference.rows import RowsWithVariance
from jaxsvi._linalg import dot, epsilon, ratio_or_zero, safe_sqrt
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.box import Reals
from jaxsvi._trees import in_numpy_if_readable, record
from jaxsvi._types import Flag, Scalar, Vector
from jaxsvi.models._losses import LOGISTIC
from jaxsvi.models._sparse_rows import SparseRows, is_sparse, times

T = TypeVar("T")
Column = Float[Array, " n"]

_AS_GOOD_AS_NORMAL = 10_000  # Degrees of freedom.


class Moments(NamedTuple):
    variance: Float[Array, "*rows"]  # The least that the model allows.
    excess: Float[Array, "*rows"]  # How far the squared residuals exceed that.
    squared_error: Float[Array, "*rows"]  # The excess's variance, if the model holds.


class Observed(NamedTuple):
    """A regression's rows, on a device or on the host, where the design may be sparse."""

    design: Any
    response: Any
    weights: Any  # Their mean is 1.
    offset: Any = None
    trials: Any = None  # In the binomial family, those behind each share; or 0 if not known.

    @property
    def scenarios(self) -> tuple[Any, ...]:
        return (self.design, self.response) + (self.offset,) * (self.offset is not None)

    def scores(self, fit: Fit) -> Any:
        if is_sparse(self.design):
            scores = self.design @ np.asarray(fit.x)
        else:
            xp, design, x = in_numpy_if_readable(self.design, fit.x)
            scores = xp.dot(design, x)
        return scores if self.offset is None else sum(in_numpy_if_readable(scores, self.offset)[1:])

    def padded(self) -> "Observed":
        return self._replace(**_padded(self))


def _padded(rows: Any) -> dict[str, Any]:
    """The fields with rows of no weight added, so that another n needs no new program."""
    if not may_be_padded(rows):
        return {}
    n, length = len(rows.weights), padded_length([rows.design, rows.response])
    longer = jax.tree.map(lambda a: with_length(a, length) if a.ndim else a, rows)
    fields = longer._asdict() if isinstance(longer, Observed) else vars(longer)
    weights = with_length(np.asarray(rows.weights) * (length / n), length, 0)
    return jax.device_put(fields | {"weights": weights})


def sample_average(F: Callable[..., Array], rows: Observed) -> SampleAverage:
    problem, samples = Problem(F, Reals(rows.design.shape[1])), rows.scenarios
    return problem._sample_average(samples, 1, [None] * len(samples)).with_weights(rows.weights)


@record
class Responses(RowsWithVariance):
    """A regression's rows. Each field is a number or has one for each row. Weights have mean 1."""

    design: Any
    response: Column
    weights: Column
    offset: Column | None = dataclasses.field(default=None, kw_only=True)

    @classmethod
    @abc.abstractmethod
    def of(cls, fit: Fit, rows: Observed) -> Self: ...

    def _of(self, F: Callable[..., Array]) -> SampleAverage:
        return sample_average(F, Observed(self.design, self.response, self.weights, self.offset))

    def _freedom(self, is_known: Flag) -> Scalar:
        """n - 1; or as good as infinity, if the variance is known and no estimate."""
        rows = jnp.sum(self.weights > 0, dtype=self.weights.dtype)
        return jnp.maximum(rows - 1, is_known.astype(rows.dtype) * _AS_GOOD_AS_NORMAL)

    def _summed(self, term: Callable[..., T], truth: Vector, a: Vector, own: Column) -> T:
        """Add up `term(scores, responses, squares, own)` over blocks of rows.

        The scores are at the truth. The squares are those of the rows' parts in a @ f_n.
        """
        leaves, structure = jax.tree.flatten((self.design, self.response, self.offset))
        rows = SampleAverage(None, leaves, a.dtype, True, True).with_weights(self.weights)

        def of_block(block: SampleAverage, own: Column) -> T:
            design, response, offset = jax.tree.unflatten(structure, block.data)
            scores = times(design, truth) + (0 if offset is None else offset)
            return term(scores, response, (block.weights * times(design, a)) ** 2, own)

        return rows.total(of_block, len(a), own)

    @property
    @abc.abstractmethod
    def _own(self) -> Column:
        """The further number that each row's moments take."""

    @abc.abstractmethod
    def _moments(self, predictor: Column, response: Column, own: Column) -> Moments: ...

    def _totals(self, truth: Vector, a: Vector) -> Moments:
        """Sum the moments of the rows' parts in a @ f_n."""

        def totals(scores: Column, response: Column, squares: Column, own: Column) -> Moments:
            variance, excess, error = self._moments(scores, response, own)
            return Moments(dot(squares, variance), dot(squares, excess), dot(squares**2, error))

        return self._summed(totals, truth, a, self._own)

    def variance(self, truth: Vector, a: Vector) -> Scalar:
        return self._totals(truth, a).variance / jnp.sum(self.weights) ** 2

    def shortfall(self, truth: Vector, a: Vector) -> Scalar:
        _, excess, squared_error = self._totals(truth, a)
        return ratio_or_zero(-excess, safe_sqrt(squared_error))

    def _may_matter(self, fit: Fit) -> bool:
        return True

    def kept_by(self, fit: Fit) -> Fit:
        """Attach these rows to a fit, unless its covariance is taken as given."""
        if fit._jackknife is None or not self._may_matter(fit):
            return fit
        design = SparseRows.of(self.design) if is_sparse(self.design) else self.design
        rows = dataclasses.replace(self, design=design)
        return dataclasses.replace(fit, _kept_rows=dataclasses.replace(rows, **_padded(rows)))


def is_fitted_exactly(xp: ModuleType, residuals: Column, terms: Column, weights: Column) -> Column:
    """1 for the rows that the fit passes through, and 0 for the others."""
    is_zero = xp.abs(residuals) <= epsilon(residuals) ** 0.65 * xp.max(
        xp.where(weights > 0, terms, 0)
    )
    return is_zero.astype(residuals.dtype)


def variance_of_a_trial(scores: Column) -> Column:
    """The variance of one trial, given the logit of its chance."""
    return jax.nn.sigmoid(scores) * jax.nn.sigmoid(-scores)


@record
class Shares(Responses):
    """The responses of logistic regression."""

    counts: Column  # The trials behind each, or 0 if its variance is not known.

    @classmethod
    def of(cls, fit: Fit, rows: Observed) -> Self:
        """A share without `trials` is one trial if it is 0 or 1, or shows no noise."""
        xp, y, weights, trials, scores = in_numpy_if_readable(
            rows.response, rows.weights, rows.trials, rows.scores(fit)
        )
        residuals = y - (1 + xp.tanh(scores / 2)) / 2
        is_exact = is_fitted_exactly(xp, residuals, xp.ones_like(y), weights)
        counts = xp.where(trials > 0, trials, xp.where((y == 0) | (y == 1), 1, is_exact))
        return cls(rows.design, y, weights, counts, offset=rows.offset)

    @property
    def f_n(self) -> SampleAverage:
        return self._of(LOGISTIC)

    @property
    def trials(self) -> Scalar:
        return jnp.sum(jnp.where(self.weights > 0, jnp.maximum(self.counts, 1), 0))

    @property
    def degrees_of_freedom(self) -> Scalar:
        return self.trials - 1

    @property
    def step(self) -> Scalar:
        return jnp.ones((), self.weights.dtype) / jnp.maximum(jnp.max(self.counts), 1)

    @property
    def _own(self) -> Column:
        return self.counts

    def _moments(self, predictor: Column, response: Column, own: Column) -> Moments:
        mean, rest = jax.nn.sigmoid(predictor), jax.nn.sigmoid(-predictor)
        variance = ratio_or_zero(variance_of_a_trial(predictor), own)
        slope = ratio_or_zero(rest - mean, own)
        return Moments(variance, (response - mean) * slope, variance * slope**2)

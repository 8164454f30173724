"""A regression's loss, and how much its responses must vary whatever the sample shows.

A result keeps arrays, and no traced code, so that its pickle outlives a release of JAX.
"""

import abc
import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsvi._backend.padding import may_be_padded, padded_length, with_length
from jaxsvi._fit.result import Fit
from jaxsvi._inference.rows import RowsWithVariance
from jaxsvi._linalg import dot, epsilon, ratio_or_zero, safe_sqrt
from jaxsvi._problem.binding import Gradient, WithValue
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.box import Reals
from jaxsvi._trees import can_be_read, record
from jaxsvi._types import Foreign, Scalar, Vector

Scenario = tuple[Vector, Scalar]
Column = Float[Array, " n"]


def squares_gradient(x: Vector, scenario: Scenario) -> Vector:
    row, response = scenario
    return row * (dot(row, x) - response)


def residual(x: Vector, scenario: Scenario) -> Float[Array, " 1"]:
    row, response = scenario
    return (response - dot(row, x))[None]


def squares_loss(x: Vector, scenario: Scenario) -> Scalar:
    return residual(x, scenario)[0] ** 2 / 2


def _logistic_gradient(x: Vector, scenario: Scenario) -> Vector:
    row, response = scenario
    score = dot(row, x)
    # Unlike sigmoid(score) - response, this never rounds to zero for a well-classified row.
    return row * ((1 - response) * jax.nn.sigmoid(score) - response * jax.nn.sigmoid(-score))


def _logistic_loss(x: Vector, scenario: Scenario) -> Scalar:
    row, response = scenario
    score = dot(row, x)
    misfit = jnp.where(score > 0, (1 - response) * score, -response * score)
    return misfit + jnp.log1p(jnp.exp(-jnp.abs(score)))


SQUARES = WithValue(Partial(squares_gradient), Partial(squares_loss))
LOGISTIC = Gradient(Partial(_logistic_loss), Partial(_logistic_gradient), is_convex=True)


class _Moments(NamedTuple):
    variance: Float[Array, "*rows"]  # The least that the model allows.
    excess: Float[Array, "*rows"]  # Of the squared residuals over that.
    squared_error: Float[Array, "*rows"]  # Of the excess, if the model holds.


@record
class _Responses(RowsWithVariance):
    """Each field is a number, or has an entry for each row. The weights have the mean 1."""

    design: Float[Array, "n q"]
    response: Column
    weights: Column

    def _of(self, F: Callable[..., Array]) -> SampleAverage:
        problem, samples = Problem(F, Reals(self.design.shape[1])), (self.design, self.response)
        return problem._sample_average(samples, 1, [None, None]).with_weights(self.weights)

    @property
    @abc.abstractmethod
    def _own(self) -> Column:
        """The further number that each row's moments take."""

    @abc.abstractmethod
    def _moments(self, predictor: Column, response: Column, own: Column) -> _Moments: ...

    def _totals(self, truth: Vector, a: Vector) -> _Moments:
        """Of the rows' parts in a @ f_n."""

        def totals(block: SampleAverage, own: Column) -> _Moments:
            design, response = block.data
            variance, excess, error = self._moments(dot(design, truth), response, own)
            squares = (block.weights * dot(design, a)) ** 2
            return _Moments(dot(squares, variance), dot(squares, excess), dot(squares**2, error))

        return self.f_n.total(totals, len(a), self._own)

    def variance(self, truth: Vector, a: Vector) -> Scalar:
        return self._totals(truth, a).variance / jnp.sum(self.weights) ** 2

    def shortfall(self, truth: Vector, a: Vector) -> Scalar:
        _, excess, squared_error = self._totals(truth, a)
        return ratio_or_zero(-excess, safe_sqrt(squared_error))

    def _padded(self) -> Self:
        """With rows of no weight, so that another n needs no new program."""
        if not may_be_padded(self):
            return self
        n, length = len(self.weights), padded_length(len(self.weights))
        longer = jax.tree.map(lambda a: with_length(a, length) if a.ndim else a, self)
        weights = with_length(np.asarray(self.weights) * (length / n), length, 0)
        return jax.device_put(dataclasses.replace(longer, weights=weights))

    def kept_by(self, fit: Fit) -> Fit:
        """A covariance without a jackknife is taken as given, and so has no use for them."""
        return (
            fit if fit._jackknife is None else dataclasses.replace(fit, _kept_rows=self._padded())
        )


def _library(*arrays: Foreign) -> tuple[Foreign, ...]:
    """NumPy and its arrays where the values can be read, since JAX would compile for each n."""
    return (np, *map(np.asarray, arrays)) if all(map(can_be_read, arrays)) else (jnp, *arrays)


def _is_exact(xp: ModuleType, residuals: Column, terms: Column, weights: Column) -> Column:
    """1 for the rows that the fit passes through, and 0 for the others."""
    is_zero = xp.abs(residuals) <= epsilon(residuals) ** 0.65 * xp.max(
        xp.where(weights > 0, terms, 0)
    )
    return is_zero.astype(residuals.dtype)


@record
class Amounts(_Responses):
    """Those of least squares, which may lie on a grid, or be all equal in some group."""

    lowest: Scalar
    grid: Scalar  # The step between the responses that can occur, or 0 if there is none.
    # If the fit passes through a row, how far that row might have been from it; and otherwise 0.
    jumps: Column

    @classmethod
    def keep(cls, fit: Fit, design: Array, response: Column, weights: Column) -> Fit:
        xp, design, y, weights, x = _library(design, response, weights, fit.x)
        y = xp.where(weights > 0, y, y[xp.argmax(weights)])
        lowest, highest = xp.min(y), xp.max(y)
        has_two = (lowest < highest) & xp.all((y == lowest) | (y == highest))
        grid = xp.where(has_two, highest - lowest, xp.all(y == xp.round(y)).astype(y.dtype))
        residuals = xp.where(weights > 0, y - xp.dot(design, x), 0)
        sizes = weights * xp.abs(residuals)
        # For responses with two values, this is the step between them.
        total = xp.sum(sizes)
        jump = 2 * xp.sum(sizes / xp.where(total > 0, total, 1) * xp.abs(residuals))
        is_exact = _is_exact(xp, residuals, xp.abs(y) + xp.abs(residuals), weights)
        rows = cls(design, y, weights, xp.asarray(lowest), grid, jump * is_exact)
        return fit if xp is np and not rows._may_matter(fit) else rows.kept_by(fit)

    def _may_matter(self, fit: Fit) -> bool:
        """Whether the sample's noise is below the most that these variances can be, in any way."""
        design, most = self.design, self.weights * np.maximum(self.grid, self.jumps) / 2
        if not (fit.ok and most.any()):
            return False
        rows = design[most > 0] * most[most > 0, None]
        try:
            np.linalg.cholesky(np.asarray(fit.covariance) - rows.T @ rows / len(design))
        except np.linalg.LinAlgError:
            return True
        return False

    @property
    def f_n(self) -> SampleAverage:
        return self._of(SQUARES)

    @property
    def trials(self) -> Scalar:
        return jnp.sum(self.weights > 0, dtype=self.weights.dtype)

    @property
    def step(self) -> Scalar:
        return jnp.maximum(self.grid, jnp.max(self.jumps))

    @property
    def _own(self) -> Column:
        return self.jumps

    def _moments(self, predictor: Column, response: Column, own: Column) -> _Moments:
        """A mean between two values that can occur has least variance if only they do."""
        above = ratio_or_zero(predictor - self.lowest, self.grid) % 1 * self.grid
        on_grid, residuals = above * (self.grid - above), response - predictor
        moved = jnp.minimum(jnp.abs(residuals), own / 2)
        variance = jnp.maximum(on_grid, moved * (own - moved))
        return _Moments(variance, residuals**2 - on_grid, on_grid * (self.grid - 2 * above) ** 2)


@record
class Shares(_Responses):
    """Those of logistic regression."""

    counts: Column  # The trials behind each, or 0 if its variance is not known.

    @classmethod
    def of(cls, fit: Fit, design: Array, response: Column, weights: Column, trials: Column) -> Self:
        """A share without `trials` is one trial if it is 0 or 1, or if it shows no noise."""
        xp, design, y, weights, trials, x = _library(design, response, weights, trials, fit.x)
        residuals = y - (1 + xp.tanh(xp.dot(design, x) / 2)) / 2
        is_exact = _is_exact(xp, residuals, xp.ones_like(y), weights)
        counts = xp.where(trials > 0, trials, xp.where((y == 0) | (y == 1), 1, is_exact))
        return cls(design, y, weights, counts)

    @property
    def f_n(self) -> SampleAverage:
        return self._of(LOGISTIC)

    @property
    def trials(self) -> Scalar:
        return jnp.sum(jnp.where(self.weights > 0, jnp.maximum(self.counts, 1), 0))

    @property
    def step(self) -> Scalar:
        return jnp.ones((), self.weights.dtype) / jnp.maximum(jnp.max(self.counts), 1)

    @property
    def _own(self) -> Column:
        return self.counts

    def _moments(self, predictor: Column, response: Column, own: Column) -> _Moments:
        mean, rest = jax.nn.sigmoid(predictor), jax.nn.sigmoid(-predictor)
        variance, slope = ratio_or_zero(mean * rest, own), ratio_or_zero(rest - mean, own)
        return _Moments(variance, (response - mean) * slope, variance * slope**2)

"""How much the responses of least squares must vary: counts, values on a grid, and equal ones."""

import dataclasses
from types import ModuleType
from typing import Self

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxsvi._fit.result import Fit
from jaxsvi._linalg import dot, epsilon, ratio_or_zero, unless_cancelled
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._trees import in_numpy_if_readable, record
from jaxsvi._types import Flag, Scalar, Vector
from jaxsvi.models._losses import SQUARES
from jaxsvi.models._responses import (
    Column,
    Moments,
    Observed,
    Responses,
    is_fitted_exactly,
)
from jaxsvi.models._sparse_rows import is_sparse, weighted_gram

# Whole numbers are not taken for Poisson counts if nine samples of those in ten would vary more.
_LEAST_DISPERSION = float(special.ndtri(0.1))


def _count_sums(squared_weights: Column, residuals: Column, means: Column) -> tuple[Scalar, ...]:
    """The weighted sums of the squared residuals, of their Poisson means, and of those squared."""
    expected = squared_weights * means
    return (squared_weights * residuals**2).sum(), expected.sum(), (expected**2).sum()


def _vary_as_counts(xp: ModuleType, sums: tuple[Scalar, ...], variables: Scalar | float) -> Flag:
    """Pearson's test of `_count_sums`, by Wilson and Hilferty's approximation to its χ² law."""
    observed, expected, squares = sums
    scale = expected / xp.where(squares > 0, squares, 1)
    freedom = xp.maximum(expected * scale - variables, 1)
    variance = 2 / (9 * freedom)
    least = freedom * (1 - variance + _LEAST_DISPERSION * xp.sqrt(variance)) ** 3
    return (expected == 0) | (observed * scale >= least)


def _may_be_counts(xp: ModuleType, fit: Fit, y: Column, means: Column, weights: Column) -> Flag:
    """Whether the responses may be counts. Zeros and ones are not, under an upper bound of 1."""
    sums = _count_sums(weights**2, y - means, means)
    # The test has fewer terms than rows, so it loses only that share of a degree for each variable.
    used = fit.x.shape[0] / xp.sum(weights > 0) * sums[1] ** 2 / xp.where(sums[2] > 0, sums[2], 1)
    are_counts = xp.all((y == xp.round(y)) & (y >= 0)) & _vary_as_counts(xp, sums, used)
    if xp is np and not (are_counts and y.max() <= 1):
        return are_counts
    has_cap = xp.any(xp.asarray(fit.S._constraints(y.dtype).upper) == 1)
    return are_counts & ~(has_cap & (xp.max(y) <= 1))


@record
class Amounts(Responses):
    """The responses of least squares."""

    lowest: Scalar
    grid: Scalar  # The step between the responses that can occur, or 0 if there is none.
    # If the fit passes through a row, how far that row might have been from it; and otherwise 0.
    jumps: Column
    fitted: Column  # The means at the estimate.
    may_be_counts: Flag

    @classmethod
    def of(cls, fit: Fit, rows: Observed) -> Self:
        xp, y, weights, scores = in_numpy_if_readable(rows.response, rows.weights, rows.scores(fit))
        y = xp.where(weights > 0, y, y[xp.argmax(weights)])
        lowest, highest = xp.min(y), xp.max(y)
        has_two = (lowest < highest) & xp.all((y == lowest) | (y == highest))
        grid = xp.where(has_two, highest - lowest, xp.all(y == xp.round(y)).astype(y.dtype))
        fitted = xp.where(weights > 0, scores, y)
        residuals, means = y - fitted, xp.maximum(fitted, 0)
        sizes = weights * xp.abs(residuals)
        # For responses with two values, this is the step between them.
        total = xp.sum(sizes)
        jump = 2 * xp.sum(sizes / xp.where(total > 0, total, 1) * xp.abs(residuals))
        is_exact = is_fitted_exactly(xp, residuals, xp.abs(y) + xp.abs(residuals), weights)
        are_counts = xp.asarray(_may_be_counts(xp, fit, y, means, weights))
        own = xp.asarray(lowest), grid, jump * is_exact, fitted, are_counts
        return cls(rows.design, y, weights, *own, offset=rows.offset)

    def _may_matter(self, fit: Fit) -> bool:
        """Whether the sample's noise is below the most that these variances can be, in any way."""
        if not isinstance(self.fitted, np.ndarray):
            return True
        # Neither a jump nor two standard errors of a fitted mean exceed twice the largest residual.
        largest = np.abs(self.response - self.fitted).max()
        as_counts = self.may_be_counts * (np.maximum(self.fitted, 0) + 2 * largest)
        spread = np.maximum(np.maximum(self.grid / 2, largest * (self.jumps > 0)), as_counts**0.5)
        most = self.weights * spread
        if not (fit.ok and most.any()):
            return False
        design = self.design if is_sparse(self.design) else np.asarray(self.design)
        products = weighted_gram(design[most > 0], most[most > 0] ** 2)
        try:
            np.linalg.cholesky(np.asarray(fit.covariance) - products / len(most))
        except np.linalg.LinAlgError:
            return True
        return False

    @property
    def f_n(self) -> SampleAverage:
        return self._of(SQUARES)

    @property
    def degrees_of_freedom(self) -> Scalar:
        return self._freedom(self.may_be_counts)

    @property
    def step(self) -> Scalar:
        return jnp.maximum(self.grid, jnp.max(self.jumps))

    @property
    def _own(self) -> Column:
        return self.jumps

    def variance(self, truth: Vector, a: Vector) -> Scalar:
        """The least variance. The rows that `a` weighs size a jump, and show if they are counts."""

        def totals(
            means: Column, response: Column, squares: Column, fitted: Column
        ) -> tuple[Vector, tuple[Scalar, ...]]:
            residuals = unless_cancelled(response - fitted, response)
            terms = jnp.maximum(means, 0), jnp.abs(residuals), jnp.ones_like(fitted)
            counts = _count_sums(squares, residuals, jnp.maximum(fitted, 0))
            return dot(jnp.stack(terms), squares), counts

        (poisson, sizes, weight), sums = self._summed(totals, truth, a, self.fitted)
        # Where those rows have no residual, a tiny weight on every row gives the overall jump.
        tiny = epsilon(a) ** 0.5 * weight
        of_all = tiny * jnp.mean(jnp.abs(self.response - self.fitted))
        jump = ratio_or_zero(2 * sums[0] + of_all * jnp.max(self.jumps), sizes + of_all)
        nearby = dataclasses.replace(self, jumps=jnp.where(self.jumps > 0, jump, 0))
        expects_no_event = sums[1] <= tiny * jnp.mean(jnp.abs(self.fitted))
        are_counts = self.may_be_counts & (expects_no_event | _vary_as_counts(jnp, sums, 1))
        as_counts = jnp.where(are_counts, poisson, 0) / jnp.sum(self.weights) ** 2
        return jnp.maximum(Responses.variance(nearby, truth, a), as_counts)

    def _moments(self, predictor: Column, response: Column, own: Column) -> Moments:
        """A row has least variance if it takes only the two possible values next to its mean."""
        above = ratio_or_zero(predictor - self.lowest, self.grid) % 1 * self.grid
        on_grid, residuals = above * (self.grid - above), response - predictor
        moved = jnp.minimum(jnp.abs(residuals), own / 2)
        variance = jnp.maximum(on_grid, moved * (own - moved))
        return Moments(variance, residuals**2 - on_grid, on_grid * (self.grid - 2 * above) ** 2)

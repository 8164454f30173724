"""Estimators of Σ, the covariance of √n f_n(x)."""

import abc
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._arguments import built_in, require_count
from jaxsvi._backend import Program
from jaxsvi._inference.covariance.groups import Groups, blocks_of_a_series
from jaxsvi._inference.covariance.two_ways import plainly_in_two_ways
from jaxsvi._linalg import diagonal, eigh, epsilon, gram, rounding_of
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._trees import is_traced, record, static
from jaxsvi._types import Flag, Matrix, Scalar, Vector


class Estimator(abc.ABC):
    """Any value of the argument `covariance`, once it has been read."""

    @built_in
    def degrees_of_freedom(self, n: int) -> int:
        """Give the degrees of freedom of the estimate, which its rank cannot exceed.

        Args:
            n: The number of rows.

        Returns:
            One less than the number of independent groups. The default is n - 1.
        """
        return n - 1

    @abc.abstractmethod
    def _estimate(self, f_n: SampleAverage, x: Vector, mean: Vector) -> Matrix: ...

    def _with_mean(self, f_n: SampleAverage, x: Vector) -> tuple[Vector, Matrix]:
        """f_n(x) and the estimate, at a point where no solver has left the mean behind."""
        mean = f_n.mean(x)
        return mean, self._estimate(f_n, x, mean)

    def _prepared(self, n: int) -> "Estimator":
        """This estimator, checked against the number of scenarios."""
        return self

    def _groups(self, n: int) -> Groups:
        return Groups("row", n)


class CovarianceEstimator(Estimator):
    """The base class of the estimators of Σ. Subclass it, and write `sum_of_products`.

    Let d_i be row i's value of F less their mean, times its weight. An estimate is the sum of
    k_ij d_i d_jᵀ over all pairs of rows, where k_ij says how far two are taken to be related. It is
    divided by n ν / (ν + 1), where ν is `degrees_of_freedom`, and so by n - 1 by default.

    Intervals take your estimate as given, with no jackknife, and a score region takes Hotelling's
    critical value for ν. A fit fails as `NON_FINITE` if it is not symmetric and positive
    semidefinite.

    Examples:
        >>> class Uncorrelated(svi.CovarianceEstimator):
        ...     def sum_of_products(self, deviations):
        ...         return jnp.diag(jnp.sum(deviations**2, axis=0))
        >>> svi.fit(means, rows, covariance=Uncorrelated()).covariance.round(3).tolist()
        [[7.0, 0.0], [0.0, 7.0]]
    """

    @abc.abstractmethod
    def sum_of_products(self, deviations: Float[Array, "n q"]) -> Matrix:
        """Add up the products of related rows. It is traced afresh for each fit.

        Args:
            deviations: The d_i, of shape (n, q), in the order of the scenarios.

        Returns:
            The sum of k_ij d_i d_jᵀ, of shape (q, q), not yet divided.
        """

    def _estimate(self, f_n: SampleAverage, x: Vector, mean: Vector) -> Matrix:
        return self.sum_of_products(_deviations(f_n, x)) / self._divisor(f_n)

    def _divisor(self, f_n: SampleAverage) -> Scalar | float:
        """n - 1 for single rows, and in general n (G - 1) / G for G groups that have any weight."""
        count = self._group_count(f_n)
        return f_n.n * (count - 1) / count

    def _group_count(self, f_n: SampleAverage) -> Scalar | int:
        return f_n.count


def _deviations(f_n: SampleAverage, x: Vector) -> Float[Array, "n q"]:
    # Subtracting a row first leaves a component without noise at exactly zero.
    values = f_n.values(x)
    shifted = values - values[jnp.argmax(f_n.weights) if f_n.is_weighted else 0][None]
    return f_n.weighted(shifted - jnp.sum(f_n.weighted(shifted), axis=0, keepdims=True) / f_n.n)


def without_rounding_noise(covariance: Matrix, terms: Vector) -> Matrix:
    """Zero the components whose spread is only the rounding of terms of this size."""
    silent = diagonal(covariance) <= rounding_of(terms) ** 2
    return jnp.where(silent[:, None] | silent[None, :], 0, covariance)


@record
class Sample(CovarianceEstimator):
    @built_in
    def sum_of_products(self, deviations: Float[Array, "n q"]) -> Matrix:
        return gram(deviations)

    def _estimate(self, f_n: SampleAverage, x: Vector, mean: Vector) -> Matrix:
        products = f_n.total(lambda block: self.sum_of_products(block.deviations(x, mean)), len(x))
        return products / self._divisor(f_n)

    def _with_mean(self, f_n: SampleAverage, x: Vector) -> tuple[Vector, Matrix]:
        """For the score region, whose rows have no weights."""
        q, n = x.shape[0], f_n.length
        # One pass is accurate about a centre that is already close to the mean.
        centre = lax.stop_gradient(f_n[: n // 64 + 1].mean(x))

        def moments(block: SampleAverage) -> Array:
            # A column of ones gives the sums. For a plain sum XLA would evaluate F a second time.
            shifted = jnp.pad(block.values(x) - centre[None], ((0, 0), (0, 1)), constant_values=1)
            return gram(shifted)

        products = f_n.total(moments, q)
        shift = products[q, :q] / n
        return centre + shift, (products[:q, :q] - n * jnp.outer(shift, shift)) / (n - 1)


def bartlett_sums(rows: Float[Array, "n q"], lags: int) -> Float[Array, "windows q"]:
    """Moving sums, whose Gram matrix has the Bartlett weights, and so is never indefinite."""
    return lax.reduce_window(rows, 0.0, lax.add, (lags + 1, 1), (1, 1), ((lags, lags), (0, 0)))


@record
class NeweyWest(CovarianceEstimator):
    """The covariance of serially correlated rows, after Newey and West (1987).

    Rows that are l apart have the weight k = 1 - l / (lags + 1). The divisor is n - 1, so zero lags
    give the sample covariance. Robust and uniform intervals leave out blocks that outlast the lags.

    Args:
        lags: The greatest distance between related rows. It defaults to ⌊4 (n / 100)^(2/9)⌋.

    Examples:
        >>> svi.NeweyWest(1).sum_of_products(jnp.array([[-2.0], [-1.0], [3.0]])).tolist()
        [[13.0]]
    """

    lags: int | None = static(default=None)

    def _prepared(self, n: int) -> "NeweyWest":
        if self.lags is None:
            return NeweyWest(int(4 * (n / 100) ** (2 / 9)))
        if require_count("lags", self.lags, least=0) >= n:
            raise ValueError(f"`lags` must be less than n = {n}, not {self.lags}.")
        return NeweyWest(self.lags)

    def _groups(self, n: int) -> Groups:
        return blocks_of_a_series(n, self.lags or 0)

    @built_in
    def sum_of_products(self, deviations: Float[Array, "n q"]) -> Matrix:
        lags = self._prepared(deviations.shape[0]).lags or 0
        return gram(bartlett_sums(deviations, lags)) / (lags + 1)


def _coded(name: str, labels: Any, count: int | None, n: int) -> tuple[Array, int]:
    """Each row's group as a number from zero, and how many groups there are."""
    if is_traced(labels):
        if count is None:
            raise ValueError(f"Traced `{name}` need `count`, the number of groups.")
        codes = jnp.asarray(labels)
    else:
        plain = np.asarray(labels)
        missing = getattr(labels, "isna", lambda: (plain != plain) | (plain == None))()  # noqa: E711
        if np.any(missing):
            raise ValueError(f"`{name}` has a missing label in row {np.argmax(missing)}.")
        distinct, inverse = np.unique(plain, return_inverse=True)
        codes, count = jax.device_put(inverse.astype(np.int32)), len(distinct)
    if codes.shape != (n,):
        advice = " For two ways, write Clustered(firms, years)." * (2 in codes.shape)
        raise ValueError(
            f"`{name}` must have shape ({n},), a label a row, not {codes.shape}.{advice}"
        )
    return codes, require_count(f"the number of `{name}`", count, least=2)


@record
class Clustered(CovarianceEstimator):
    """The covariance of rows that are correlated within groups, after Liang and Zeger (1986).

    It is G / ((G - 1) n) times the sum of s_g s_gᵀ over the G groups' sums of deviations. Robust
    and uniform intervals leave out one group at a time.

    With two ways, such as firms and years, it is the sum of both estimates less that of their
    crossings (Cameron, Gelbach and Miller 2011). The default intervals take no less than either way
    in any direction, and so does this estimate if it would be indefinite.

    Args:
        groups: A label for each row; or in a regression with a formula, the name of a column.
            Traced labels must be integers from 0 to `count` - 1.
        others: Likewise, for a second way. A number here is taken for `count`.
        count: The number of groups, or a pair for two ways. Only traced labels need it.

    Examples:
        >>> svi.Clustered(["a", "a", "b"]).degrees_of_freedom(3)
        1
    """

    groups: Any
    others: Any = None
    count: Any = static(default=None)

    def __post_init__(self) -> None:
        if isinstance(self.others, Integral) and int(self.others) >= 2 and self.count is None:
            vars(self).update(others=None, count=self.others)

    def _prepared(self, n: int) -> "Clustered":
        if self.others is None:
            codes, count = _coded("groups", self.groups, self.count, n)
            return Clustered(codes, None, count)
        if self.count is not None and np.shape(self.count) != (2,):
            raise ValueError(f"With two ways, `count` must be a pair, not {self.count!r}.")
        counts = self.count or (None, None)
        groups, first = _coded("groups", self.groups, counts[0], n)
        others, second = _coded("others", self.others, counts[1], n)
        return Clustered(groups, others, (first, second))

    @built_in
    def degrees_of_freedom(self, n: int) -> int:
        return int(np.min(self.count or self._prepared(n).count)) - 1

    def _groups(self, n: int) -> Groups:
        if self.others is None:
            return Groups("cluster", self.count or n, self.groups.astype(jnp.int32))
        second = Groups("cluster", self.count[1], self.others.astype(jnp.int32))
        return Groups("cluster", self.count[0], self.groups.astype(jnp.int32), second)

    def _group_count(self, f_n: SampleAverage) -> Scalar | int:
        groups = self._groups(f_n.length)
        return groups.with_weight(f_n.weights) if f_n.is_weighted else groups.count

    def _estimate(self, f_n: SampleAverage, x: Vector, mean: Vector) -> Matrix:
        if self.others is None:
            return super()._estimate(f_n, x, mean)
        return self._of_two_ways(_deviations(f_n, x), f_n.weights) / f_n.n

    def _of_two_ways(self, deviations: Float[Array, "n q"], weights: Float[Array, " n"]) -> Matrix:
        """Each way's sum of products has its own factor G / (G - 1)."""
        groups = self._groups(len(deviations))
        ways = (*groups.ways, groups.crossings())
        products = plainly_in_two_ways(*(way.products(deviations, weights) for way in ways))
        return jnp.where(groups.are_in_range(), products, jnp.nan)

    @built_in
    def sum_of_products(self, deviations: Float[Array, "n q"]) -> Matrix:
        n = len(deviations)
        coded = self._prepared(n)
        if self.others is not None:
            freedom = coded.degrees_of_freedom(n)
            products = coded._of_two_ways(deviations, jnp.ones(n, deviations.dtype))
            return products * freedom / (freedom + 1)
        groups = coded._groups(n)
        return jnp.where(groups.are_in_range(), gram(groups.sums(deviations)), jnp.nan)


@record
class UsersEstimator(CovarianceEstimator):
    """A user's subclass, traced."""

    program: Program
    freedom: int = static()

    @built_in
    def degrees_of_freedom(self, n: int) -> int:
        return self.freedom

    def _group_count(self, f_n: SampleAverage) -> Scalar | int:
        return jnp.minimum(f_n.count, self.freedom + 1) if f_n.is_weighted else self.freedom + 1

    @built_in
    def sum_of_products(self, deviations: Float[Array, "n q"]) -> Matrix:
        return _unless_invalid(self.program(deviations).astype(deviations.dtype))


@record
class Supplied(Estimator):
    """A user's matrix, or function of the values F(x, ξ_i)."""

    source: Program | Array

    def _estimate(self, f_n: SampleAverage, x: Vector, mean: Vector) -> Matrix:
        given = self.source
        if isinstance(given, Program):
            given = given(
                mean[None] + f_n.deviations(x, mean) if f_n.is_weighted else f_n.values(x)
            )
        return _unless_invalid(given.astype(x.dtype))


def _unless_invalid(matrix: Matrix) -> Matrix:
    return jnp.where(is_covariance(lax.stop_gradient(matrix)), (matrix + matrix.T) / 2, jnp.nan)


def is_covariance(matrix: Matrix) -> Flag:
    spread = jnp.sqrt(jnp.abs(diagonal(matrix)))
    spread = jnp.where(spread > 0, spread, jnp.where(jnp.any(spread > 0), jnp.max(spread), 1))
    correlation = matrix / spread[:, None] / spread[None, :]
    slack = epsilon(matrix) ** 0.4
    symmetric = jnp.all(jnp.abs(correlation - correlation.T) <= slack)
    return symmetric & (eigh(correlation)[0][0] >= -slack)

"""Estimators of Σ, the covariance of √n f_n(x)."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvi._data.scenarios import read_array
from jaxsvi._inference.covariance.groups import Groups, blocks_of_a_series
from jaxsvi._linalg.dense import diagonal, epsilon, gram
from jaxsvi._linalg.factor import eigh
from jaxsvi._problem.field import Field
from jaxsvi._problem.program import Program, trace
from jaxsvi._sets.base import require_count
from jaxsvi._trees import is_symbolic, is_traced, record, static


class Estimator(abc.ABC):
    @abc.abstractmethod
    def _estimate(self, field: Field, x: Array, mean: Array) -> Array: ...

    def _with_mean(self, field: Field, x: Array) -> tuple[Array, Array]:
        """f_n(x) and the estimate, at a point where no solver has left the mean behind."""
        mean = field.mean(x)
        return mean, self._estimate(field, x, mean)

    def _prepared(self, n: int) -> "Estimator":
        """This estimator, checked against the number of scenarios."""
        return self

    def _degrees_of_freedom(self, n: int) -> int:
        """The most that the estimate's rank can be, and the Student intervals' parameter."""
        return n - 1

    def _groups(self, n: int) -> Groups:
        return Groups("row", n)


def _deviations(field: Field, x: Array) -> Array:
    # Subtracting a row first leaves a component without noise at exactly zero.
    values = field.values(x)
    shifted = values - values[jnp.argmax(field.weights) if field.is_weighted else 0][None]
    return field.weighted(shifted - jnp.mean(field.weighted(shifted), axis=0, keepdims=True))


def _divisor(field: Field, count: Array | int) -> Array | float:
    """n - 1 for single rows, and in general n (G - 1) / G for G groups that have any weight."""
    return field.n * (count - 1) / count


def without_rounding_noise(covariance: Array, terms: Array) -> Array:
    """Zero the components whose spread is only the rounding of terms of this size."""
    silent = diagonal(covariance) <= (8 * epsilon(terms) * terms) ** 2
    return jnp.where(silent[:, None] | silent[None, :], 0, covariance)


@record
class Sample(Estimator):
    def _estimate(self, field: Field, x: Array, mean: Array) -> Array:
        products = field.total(lambda block: gram(block.deviations(x, mean)), x.shape[0])
        return products / _divisor(field, field.count)

    def _with_mean(self, field: Field, x: Array) -> tuple[Array, Array]:
        """For the score region, whose rows have no weights."""
        q, n = x.shape[0], field.n
        # One pass is accurate about a centre that is already close to the mean.
        centre = lax.stop_gradient(field[: n // 64 + 1].mean(x))

        def moments(block: Field) -> Array:
            # A column of ones gives the sums. For a plain sum XLA would evaluate F a second time.
            shifted = jnp.pad(block.values(x) - centre[None], ((0, 0), (0, 1)), constant_values=1)
            return gram(shifted)

        products = field.total(moments, q)
        shift = products[q, :q] / n
        return centre + shift, (products[:q, :q] - n * jnp.outer(shift, shift)) / (n - 1)


def bartlett_sums(rows: Array, lags: int) -> Array:
    """Moving sums, whose Gram matrix has the Bartlett weights, and so is never indefinite."""
    return lax.reduce_window(rows, 0.0, lax.add, (lags + 1, 1), (1, 1), ((lags, lags), (0, 0)))


@record
class NeweyWest(Estimator):
    """For serially correlated rows: autocovariances up to `lags`, with Bartlett weights.

    `lags` defaults to ⌊4 (n / 100)^(2/9)⌋. The divisor is n - 1, so zero lags give the sample
    covariance. Robust and uniform intervals leave out blocks of the series that outlast the lags.
    """

    lags: int | None = static(default=None)

    def _prepared(self, n: int) -> "NeweyWest":
        if self.lags is None:
            return NeweyWest(int(4 * (n / 100) ** (2 / 9)))
        if require_count("lags", self.lags, least=0) >= n:
            raise ValueError(f"`lags` must be less than n = {n}, not {self.lags}.")
        return self

    def _groups(self, n: int) -> Groups:
        return blocks_of_a_series(n, self.lags or 0)

    def _estimate(self, field: Field, x: Array, mean: Array) -> Array:
        lags = self.lags or 0
        products = gram(bartlett_sums(_deviations(field, x), lags))
        return products / ((lags + 1) * _divisor(field, field.count))


@record
class Clustered(Estimator):
    """For rows that are correlated within groups: one label for each row.

    With G groups the estimate has the factor G / (G - 1), and robust and uniform intervals leave
    out one group at a time. Traced labels must be integers from 0 to `count` - 1.
    """

    groups: Any
    count: int | None = static(default=None)

    def _prepared(self, n: int) -> "Clustered":
        if is_traced(self.groups):
            if self.count is None:
                raise ValueError("Traced `groups` need `count`, the number of groups.")
            codes, count = jnp.asarray(self.groups), self.count
        else:
            labels = np.asarray(self.groups)
            missing = getattr(self.groups, "isna", lambda: (labels != labels) | (labels == None))()  # noqa: E711
            if np.any(missing):
                raise ValueError(f"`groups` has a missing label in row {np.argmax(missing)}.")
            distinct, inverse = np.unique(labels, return_inverse=True)
            codes, count = jnp.asarray(inverse, jnp.int32), len(distinct)
        if codes.shape != (n,):
            raise ValueError(f"`groups` must have shape ({n},), a label a row, not {codes.shape}.")
        return Clustered(codes, require_count("the number of `groups`", count, least=2))

    def _degrees_of_freedom(self, n: int) -> int:
        return (self.count or n) - 1

    def _groups(self, n: int) -> Groups:
        return Groups("cluster", self.count or n, self.groups.astype(jnp.int32))

    def _estimate(self, field: Field, x: Array, mean: Array) -> Array:
        groups = self._groups(field.n)
        products = gram(groups.sums(_deviations(field, x)))
        count = groups.with_weight(field.weights) if field.is_weighted else groups.count
        in_range = jnp.all((self.groups >= 0) & (self.groups < groups.count))
        return jnp.where(in_range, products / _divisor(field, count), jnp.nan)


@record
class Supplied(Estimator):
    """A user's matrix, or function of the values F(x, ξ_i)."""

    source: Program | Array

    def _estimate(self, field: Field, x: Array, mean: Array) -> Array:
        given = self.source
        if isinstance(given, Program):
            given = given(
                mean[None] + field.deviations(x, mean) if field.is_weighted else field.values(x)
            )
        matrix = given.astype(x.dtype)
        return jnp.where(
            _is_covariance(lax.stop_gradient(matrix)), (matrix + matrix.T) / 2, jnp.nan
        )


def _is_covariance(matrix: Array) -> Array:
    spread = jnp.sqrt(jnp.abs(diagonal(matrix)))
    spread = jnp.where(spread > 0, spread, jnp.where(jnp.any(spread > 0), jnp.max(spread), 1))
    correlation = matrix / spread[:, None] / spread[None, :]
    slack = epsilon(matrix) ** 0.4
    symmetric = jnp.all(jnp.abs(correlation - correlation.T) <= slack)
    return symmetric & (eigh(correlation)[0][0] >= -slack)


def read_matrix(name: str, matrix: Any, q: int, dtype: Any, *, covariance: bool = False) -> Array:
    array = jnp.asarray(read_array(name, matrix)).astype(dtype)
    if array.shape != (q, q):
        raise ValueError(f"`{name}` must have shape ({q}, {q}), not {array.shape}.")
    valid = _is_covariance(array) if covariance else jnp.all(jnp.isfinite(array))
    if not is_traced(valid) and not valid:
        wanted = "finite, symmetric and positive semidefinite" if covariance else "finite"
        raise ValueError(f"`{name}` must be {wanted}.")
    return array


def is_taken_as_given(covariance: Any) -> bool:
    """Whether this argument asks for no correction."""
    if isinstance(covariance, str):
        return covariance == "sample"
    return not (covariance is None or isinstance(covariance, Estimator))


def read_estimator(covariance: Any, n: int, q: int, dtype: Any) -> Estimator:
    if covariance is None or isinstance(covariance, str):
        by_name = {None: Sample(), "sample": Sample(), "newey_west": NeweyWest()}
        if covariance not in by_name:
            raise ValueError(
                '`covariance` must be "sample", "newey_west", NeweyWest(lags), Clustered(groups), '
                f"a function or a matrix; not {covariance!r}."
            )
        covariance = by_name[covariance]
    if isinstance(covariance, NeweyWest | Clustered) and is_symbolic(n):
        raise ValueError(
            "A `covariance` for clusters or a series needs a fixed n, not a symbolic one."
        )
    if isinstance(covariance, Estimator):
        return covariance._prepared(n)
    if not callable(covariance):
        return Supplied(read_matrix("covariance", covariance, q, dtype, covariance=True))
    program = trace("covariance", covariance, jax.ShapeDtypeStruct((n, q), dtype))
    if program.output.shape != (q, q):
        raise ValueError(f"`covariance` must return shape ({q}, {q}), not {program.output.shape}.")
    return Supplied(program)

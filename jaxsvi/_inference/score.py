"""The score region: Hotelling's test that the normal map is zero at a candidate."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.solver import differentiable_solution
from jaxsvi._inference import resampling
from jaxsvi._inference.covariance.estimators import Estimator, without_rounding_noise
from jaxsvi._labels import Names, as_point
from jaxsvi._linalg.dense import diagonal, dot, epsilon, nonzero_or_one, tolerance
from jaxsvi._linalg.factor import squared_distance
from jaxsvi._linalg.spectrum import by_rank, factors_at_any_rank, numerical_rank
from jaxsvi._meshes import entry_point
from jaxsvi._problem.field import Field
from jaxsvi._sets.base import Set
from jaxsvi._solvers.driver import interior_point
from jaxsvi._trees import over_axes, over_points, record, static


@record
class ScoreRegion:
    """{z : n g(z)ᵀ Σ(Π z)⁻¹ g(z) <= critical_value}, where g is the sample normal map.

    A singular Σ enters by its pseudo-inverse, and g must vanish in its null space. Where z has a
    critical value of its own, from its rank or from a bootstrap of clusters, the statistic is
    rescaled to the one `critical_value`.
    """

    level: float = static()
    _field: Field
    _S: Set
    _estimator: Estimator
    _critical_values: Array  # By rank.
    _sign_changes: resampling.SignChanges | None = None
    _names: Names | None = static(default=None)

    @property
    def critical_value(self) -> Array:
        return _critical_value(self)

    def statistic(self, z: Any) -> Array:
        """The statistic at z, or at each of an array of points."""
        return _rescaled(self, _test_z(self, self._point("z", z)))

    def contains(self, z: Any) -> Array:
        statistic, critical = _test_z(self, self._point("z", z))
        return statistic <= critical

    def statistic_x(self, x: Any) -> Array:
        """The least statistic of any z that projects to x. It is infinite outside the set."""
        return _rescaled(self, _test_x(self, self._point("x", x)))

    def contains_x(self, x: Any) -> Array:
        """Whether some multipliers put x in the region. It is conservative on the boundary."""
        statistic, critical = _test_x(self, self._point("x", x))
        return (statistic <= critical) & jnp.isfinite(statistic)

    def _point(self, name: str, value: Any) -> Array:
        return as_point(name, value, self._S.dim, self._field.dtype, [self._names])

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._critical_values.shape[:-1]


def moments(field: Field, estimator: Estimator, x: Array) -> tuple[Array, Array]:
    mean, covariance = estimator._with_mean(field, x)
    return mean, without_rounding_noise(covariance, jnp.abs(mean))


def _rounding(field: Field, x: Array, mean: Array, covariance: Array) -> Array:
    """The error in each entry of f_n(x) that could come from rounding x and the terms of F."""
    x = lax.stop_gradient(x)
    nearby = x * (1 + 16 * epsilon(x) * jnp.cos(jnp.arange(x.shape[0], dtype=x.dtype)))
    sample = field[:2]
    terms = jnp.abs(mean) + jnp.sqrt(diagonal(covariance)) + jnp.abs(x)
    shift = jnp.nan_to_num(jnp.abs(sample.mean(nearby) - sample.mean(x)))
    return lax.stop_gradient(tolerance(x) * terms + 1e3 * shift)


def score_at(field: Field, estimator: Estimator, z: Array, x: Array) -> tuple[Array, Array]:
    """The statistic at z, whose projection is x, and the rank of the covariance there."""
    mean, covariance = moments(field, estimator, x)
    gap, rank = mean + (z - x), numerical_rank(covariance)

    def any_rank() -> Array:
        factors = factors_at_any_rank(covariance, rank)
        allowed = dot(jnp.abs(factors.null), _rounding(field, x, mean, covariance))
        off_plane = jnp.any(jnp.abs(dot(factors.null, gap)) > allowed)
        informative = rank < estimator._degrees_of_freedom(field.n)
        return jnp.where(off_plane & informative, jnp.inf, jnp.sum(dot(factors.whitener, gap) ** 2))

    distance = by_rank(len(x), rank, lambda: squared_distance(covariance, gap), any_rank)
    return field.n * distance, rank


def _critical_at(region: ScoreRegion, x: Array, gap: Array, rank: Array) -> Array:
    """For the candidate that projects to x, and whose normal map is `gap`."""
    common = region._critical_values[rank]
    if region._sign_changes is None:
        return common
    field, x, gap = lax.stop_gradient((region._field, x, gap))
    groups = region._estimator._groups(field.n)
    sums = groups.sums(field.deviations(x, field.mean(x) - gap))
    own = region._sign_changes.critical_value(sums, groups.shares(field.weights), rank)
    return jnp.where(jnp.isfinite(common), own, common)


@entry_point()
def _test_z(region: ScoreRegion, z: Array) -> tuple[Array, Array]:
    def test(one: ScoreRegion, z: Array) -> tuple[Array, Array]:
        x = one._S._project(z)
        statistic, rank = score_at(one._field, one._estimator, z, x)
        return statistic, _critical_at(one, x, one._field.mean(x) + (z - x), rank)

    return over_points(test, region, region._batch, z)


@entry_point()
def _test_x(region: ScoreRegion, x: Array) -> tuple[Array, Array]:
    def test(one: ScoreRegion, candidate: Array) -> tuple[Array, Array]:
        x = one._S._project(candidate)
        inside = jnp.max(jnp.abs(x - candidate)) <= tolerance(x) * jnp.max(jnp.abs(x))
        mean, covariance = moments(one._field, one._estimator, x)
        rank, n = numerical_rank(covariance), one._field.n
        # The ridge lets a gap of the size of rounding through where Σ is singular, and no more.
        ridge = 64 * epsilon(x) * diagonal(covariance)
        ridge += 100 * n * _rounding(one._field, x, mean, covariance) ** 2
        ridge = jnp.where(rank < x.shape[0], nonzero_or_one(ridge), 0)
        metric = covariance + jnp.diag(ridge)
        # The distance from -f_n(x) to the normal cone, by its dual over the tangent cone.
        constraints, zero = one._S._constraints(x.dtype), jnp.zeros_like(x)
        face = Face(x, jnp.zeros_like(constraints.limits), zero > 0)
        step = differentiable_solution(metric, mean, constraints.critical_cone(face, zero, zero))[
            0
        ].x
        critical = _critical_at(one, x, -dot(metric, step), rank)
        return jnp.where(inside, -n * dot(step, mean), jnp.inf), critical

    return over_points(test, region, region._batch, x)


@entry_point()
def _critical_value(region: ScoreRegion) -> Array:
    def inside(one: ScoreRegion) -> Array:
        x = interior_point(one._S, one._field.dtype, hasty=False)
        return one._critical_values[numerical_rank(moments(one._field, one._estimator, x)[1])]

    return over_axes(inside, len(region._batch))(lax.stop_gradient(region))


def _rescaled(region: ScoreRegion, test: tuple[Array, Array]) -> Array:
    statistic, local = test
    common = jnp.broadcast_to(region.critical_value, local.shape)
    comparable = (local > 0) & jnp.isfinite(local + common) & (common > 0)
    return statistic * jnp.where(comparable, common / local, 1)

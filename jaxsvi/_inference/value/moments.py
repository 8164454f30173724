"""What a fit keeps of its loss: the mean, and the noise of the Lagrangian loss + λᵀg."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._inference.covariance.estimators import Estimator, Supplied, UsersEstimator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.series import cosine_products, for_persistence, own_products
from jaxsvi._linalg import dot, nonzero_or_one, ratio_or_zero, safe_sqrt
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._trees import choose
from jaxsvi._types import Scalar, Vector


class LossNoise(NamedTuple):
    """The noise of the loss, scaled to one scenario as Σ is."""

    spread: Float[Array, "*batch"]
    loadings: Float[Array, "*batch d"]  # The covariance with F, over the spread.
    degrees_of_freedom: Float[Array, "*batch"]
    skewness: Float[Array, "*batch"] | None = None  # The skewness of the mean loss.


class LossMoments(NamedTuple):
    mean: Float[Array, "*batch"]
    noise: LossNoise | None  # Unknown if the user supplies the covariance of F.


def loss_moments(
    f_n: SampleAverage,
    estimator: Estimator,
    groups: Groups | None,
    point: Vector,
    mean_of_F: Vector,
) -> LossMoments | None:
    loss, q = f_n.reported_loss or f_n.loss, len(point) - f_n.multiplier_count
    if loss is None:
        return None
    x, multipliers = point[:q], point[q:]
    mean, size = dataclasses.replace(f_n, loss=loss).mean_loss(x)
    if isinstance(estimator, Supplied | UsersEstimator):
        return LossMoments(mean, None)
    # Fourth powers are taken, so the loss is brought near 1 first.
    unit = nonzero_or_one(lax.stop_gradient(size))

    def deviations(block: SampleAverage) -> Float[Array, "rows columns"]:
        of_F = block.deviations(point, mean_of_F)
        own = block.weighted(block.values_of(loss, x) - mean) - dot(of_F[:, q:], multipliers)
        return jnp.column_stack([own / unit, of_F])

    groups = groups or estimator._groups(f_n.length)

    def in_one_way(way: Groups) -> LossNoise:
        count = f_n.count if way.kind == "row" else way.with_weight(f_n.weights)
        sums = _sums(f_n, way, deviations, len(point))
        return noise_of_sums(*sums, jnp.asarray(count, x.dtype), f_n.n)

    noise = of_all_ways([in_one_way(way) for way in groups.ways])
    return LossMoments(mean, noise._replace(spread=unit * noise.spread))


def of_all_ways(ways: list[LossNoise]) -> LossNoise:
    """For two-way clusters, both variances count in full, which errs on the safe side."""
    if len(ways) == 1:
        return ways[0]
    spread = jnp.hypot(*(way.spread for way in ways))
    return choose(ways[0].spread >= ways[1].spread, *ways)._replace(
        spread=spread,
        loadings=ratio_or_zero(sum(way.spread * way.loadings for way in ways), spread),
        degrees_of_freedom=jnp.minimum(*(way.degrees_of_freedom for way in ways)),
    )


def noise_of_sums(
    products: Float[Array, " columns"],
    cubes: Scalar,
    fourth_powers: Scalar,
    count: Scalar,
    n: Scalar | int,
) -> LossNoise:
    """The first three arguments are as `_sums` gives them, for `count` groups."""
    skewness = ratio_or_zero(cubes, products[0] * safe_sqrt(products[0]))
    by_values = jnp.where(
        fourth_powers > 0, ratio_or_zero(3 * products[0] ** 2, fourth_powers) - 1, count
    )
    covariances = products * (count - 1) / (count * n)
    spread = safe_sqrt(covariances[0])
    loadings = ratio_or_zero(covariances[1:], spread)
    freedom = jnp.clip(by_values, 1, count - 1)
    return LossNoise(spread, loadings, freedom, skewness)


def _sums(
    f_n: SampleAverage, groups: Groups, deviations: Callable[[SampleAverage], Array], d: int
) -> tuple[Float[Array, " columns"], Scalar, Scalar]:
    """Sum over the groups' values, as a jackknife of a mean takes them.

    They are the first column's products with all, its cubes, and its fourth powers. A series has
    its blocks' cubes, and zero for the last.
    """

    def of_groups(sums: Array, weights: Array) -> tuple[Array, Array, Array]:
        values = sums / (1 - weights / f_n.n)[:, None]
        return dot(values[:, 0], values), jnp.sum(values[:, 0] ** 3), jnp.sum(values[:, 0] ** 4)

    if groups.kind == "row":
        return f_n.total(lambda block: of_groups(deviations(block), block.weights), d)
    if groups.kind == "cluster":
        return of_groups(groups.sums(deviations(f_n)), groups.sums(f_n.weights))
    values = deviations(f_n) / (1 - 1 / groups.count)
    products = cosine_products(values, groups.count, f_n.n)
    inflation = for_persistence(own_products(values[:, :1])[:, 0], groups.count, f_n.n)
    cubes = jnp.sum(groups.sums(values[:, 0]) ** 3)
    return inflation * products[0], cubes, jnp.zeros((), products.dtype)

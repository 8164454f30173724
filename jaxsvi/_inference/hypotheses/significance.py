"""The p-value of a distance in several directions, whose covariance is an estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Array, Bool

from jaxsvi._inference.covariance.jackknife import DegreesOfFreedom, Jackknife, least_of, shares_of
from jaxsvi._inference.estimate import Estimate, corrected_covariance
from jaxsvi._linalg import (
    cholesky_and_inverse,
    dot,
    eigh,
    nonzero_or_one,
    principal_block,
    ratio_or_zero,
)
from jaxsvi._types import Matrix, Scalar


class Significance(NamedTuple):
    p_value: Scalar
    rank: Scalar
    denominator: Scalar  # The F law's second degrees of freedom.


def noisy_directions(fit: Estimate, normals: Matrix, whitener: Matrix) -> Matrix:
    """Uncorrelated combinations of F with unit variance, which span these normals' noise.

    The normals act on `whitener` @ f_n, which may have a slight noise added. Directions that
    have only that noise are left out, as rows of zeros. J does not couple the others.
    """
    is_used = jnp.any(normals != 0, axis=1)
    orthonormal = cholesky_and_inverse(principal_block(dot(normals, normals.T), is_used))[1]
    directions = dot(dot(orthonormal, normals), whitener)
    variances, axes = eigh(dot(directions, dot(corrected_covariance(fit) / fit._n, directions.T)))
    is_noisy = variances > 0.5
    directions = jnp.where(is_noisy[:, None], dot(axes.T, directions), 0)
    curvature = dot(directions, dot(fit.jacobian + fit.jacobian.T, directions.T))
    # This shift sets the rows of zeros apart in the spectrum.
    curvature = curvature / nonzero_or_one(2 * jnp.linalg.norm(curvature))
    sizes, axes = eigh(curvature - jnp.diag((~is_noisy).astype(curvature.dtype)))
    return jnp.where((sizes > -0.75)[:, None], dot(axes.T, directions), 0)


def _wishart_freedom(
    jackknife: Jackknife, n_J: Matrix, directions: Matrix, is_used: Bool[Array, " d"]
) -> DegreesOfFreedom:
    """Match the total variance of the estimated covariance to that of a Wishart matrix.

    In one direction, these are the formulas of `degrees_of_freedom` in `jackknife.py`. But the
    jackknife keeps its surplus here, since the search favours the groups that look quiet by chance.
    """
    kept, rank, values = jackknife.kept, jnp.sum(is_used, dtype=n_J.dtype), jackknife.values
    each = jax.vmap(lambda a: shares_of(jackknife, values, n_J, a))(directions)
    total = jax.tree.map(lambda a: dot(is_used.astype(a.dtype), a), each)
    w, h = total.by_design, jnp.maximum(kept.leverage, kept.share)
    # A group's share has rank one if its leverage is all of it, and is otherwise spread out.
    focus = jnp.clip(ratio_or_zero(h, w), 1 / rank, 1)
    fourths = total.by_values**2 / (1 if jackknife.events is None else jackknife.events)
    of_values = jnp.sum(fourths * (1 + focus) / (1 + 2 * focus))
    of_design = jnp.sum(ratio_or_zero(w**2 * (1 + focus), jnp.maximum(1 - h, w * focus)))
    spreads = jnp.stack([of_values, of_design]) + 2 * total.of_the_rest**2 / jackknife.rest_count
    freedom = ratio_or_zero(rank * (rank + 1), spreads) - jnp.array([1, 0], spreads.dtype)
    most = jnp.maximum(jackknife.most_degrees, 1)
    by_values, by_design = jnp.clip(freedom, jnp.minimum(rank, most), most)
    inflation = jnp.max(jnp.where(is_used, each.inflation, 1))
    return DegreesOfFreedom(by_values, by_design, jnp.ones_like(inflation), inflation)


def significance(fit: Estimate, squared_distance: Scalar, directions: Matrix) -> Significance:
    """With a jackknife, Hotelling's law gives it. A covariance that is taken as given has r F."""
    is_used = jnp.any(directions != 0, axis=1)
    rank = jnp.sum(is_used, dtype=squared_distance.dtype)
    freedom = denominators = jnp.full(1, fit._freedom, rank.dtype)
    if fit._jackknife is not None:
        n_J, ways = fit._n * fit.jacobian, fit._jackknife.ways
        found = least_of([_wishart_freedom(way, n_J, directions, is_used) for way in ways])
        freedom = jnp.stack([found.by_values, found.by_design])
        squared_distance /= found.inflation
        denominators = jnp.maximum(freedom - rank + 1, 0)
    tails = betainc(
        nonzero_or_one(denominators) / 2, rank / 2, freedom / (freedom + squared_distance)
    )
    tails = jnp.where(denominators > 0, tails, 1)
    # With no noise in any direction, the hypothesis is either met or refuted.
    p_value = jnp.where(rank > 0, jnp.max(tails), (squared_distance < 1).astype(rank.dtype))
    denominator = jnp.where(rank > 0, denominators[jnp.argmax(tails)], fit._freedom)
    return Significance(p_value, rank, denominator)

"""The score test of a hypothesis by a model's own variance, which needs no event to be seen."""

import jax.numpy as jnp
from jax.scipy.special import betainc

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._inference.estimate import Estimate
from jaxsvi._inference.intervals.profile.ends import NEGLIGIBLE
from jaxsvi._inference.intervals.profile.statistic import Fitted, solve_within
from jaxsvi._inference.kinks import NEAR
from jaxsvi._inference.rows import RowsWithVariance
from jaxsvi._linalg import dot, ratio_or_zero
from jaxsvi._sets.cut import Cut
from jaxsvi._types import Integer, Scalar, Vector


def _dimension(face: Face) -> Integer:
    free, tight = jnp.split(face.basic, [len(face.x)])
    return jnp.sum(free, dtype=jnp.int32) - jnp.sum(tight, dtype=jnp.int32)


def p_value_by_the_model(
    fit: Estimate, within: Cut, start: Vector, squared_distance: Scalar, rank: Integer
) -> Scalar:
    """Solve the real problem within the hypothesis, and test the step that leads from there.

    It is zero unless that test is clearly weaker than the sample's, which has this distance.
    """
    fitted = Fitted.of(fit)
    rows, found = fitted.rows, solve_within(fitted, within, start)
    assert isinstance(rows, RowsWithVariance)
    x, constraints = found.face.x, fit.S._constraints(fit.x.dtype)
    free = solve_affine(found.slope.jacobian, found.value, constraints.seen_from(x), rounds=2)
    step, freedom = free.face.x, jnp.maximum(rows.degrees_of_freedom, 1)
    variance = rows.variance(x, step)
    square = ratio_or_zero(dot(step, found.value) ** 2, variance)
    counts = (found.status == 0) & (free.status == 0) & (variance > 0)
    counts &= (rows.shortfall(fit.x, step) < NEAR) & (
        (1 + NEGLIGIBLE) ** 2 * square < squared_distance
    )
    # Levels with no event look tied in the sample, which hides some of the rank.
    rank = jnp.maximum(rank, _dimension(free.face) - _dimension(found.face))
    tail = betainc(freedom / 2, rank.astype(freedom.dtype) / 2, freedom / (freedom + square))
    return jnp.where(counts, tail, 0)

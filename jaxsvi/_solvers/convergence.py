"""The stopping rule of every solver that forms a Jacobian."""

import jax.numpy as jnp

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.system import system_at
from jaxsvi._backend import cond_any
from jaxsvi._linalg import diagonal, dot, epsilon, nonzero_or_one, tolerance
from jaxsvi._solvers.iterate import Iterate, Slope, VariationalInequality, finite_slope
from jaxsvi._trees import all_finite
from jaxsvi._types import Flag, Matrix, Scalar, Vector


def measured(
    problem: VariationalInequality, before: Iterate, face: Face, value: Vector, wanted: float | None
) -> Iterate:
    """The next iterate, at a point where f_n has this value. `wanted` is the solver's tolerance."""
    slope = finite_slope(problem.f_n, face.x, problem.interior)
    residual = _relative_residual(problem, face, value, slope.jacobian, wanted)
    converged = _has_converged(residual, before.residual, wanted)
    converged &= ~_is_escaping(before.x, face.x, before.slope, slope)
    return Iterate(face, value, slope, residual, converged, jnp.bool_(False))


def _relative_residual(
    problem: VariationalInequality,
    face: Face,
    value: Vector,
    jacobian: Matrix,
    wanted: float | None,
) -> Scalar:
    """How far a point is from solving the problem, relative to the terms of each equation."""
    x, q = face.x, face.x.shape[0]
    system = system_at(problem.constraints, x, value, jacobian)
    v = system.scaled(x, face.multipliers)
    # Near x = 0 the terms vanish, though the rounding inside F need not.
    at_usual_x = (
        4 * epsilon(x) / tolerance(x) * dot(jnp.abs(jacobian), jnp.abs(problem.interior) + 1)
    )
    violation, terms = system.violation(v, system.evaluate(v)), system.magnitude(v)
    typical, most = problem.f_n.typical_size(x, value), jnp.abs(problem.first_value)

    def allowing(hidden: Vector) -> Scalar:
        size = terms + jnp.pad(
            (typical + jnp.minimum(hidden, most)) * system.scale[:q], (0, len(v) - q)
        )
        residual = jnp.max(violation / nonzero_or_one(size))
        return jnp.where(all_finite((value, jacobian, size)), residual, jnp.inf)

    def with_jitter() -> Scalar:
        # Where large terms cancel inside F, the least change of x shows their rounding.
        nearby = problem.constraints.clip(x * (1 + 8 * epsilon(x)))
        jitter = 4 * jnp.nan_to_num(jnp.abs(problem.f_n.mean(nearby) - value)) / tolerance(x)
        return allowing(at_usual_x + jitter)

    # Far from a solution, no allowance for rounding could change what the solver does.
    may_matter = allowing(most) <= max(wanted or 0, epsilon(x) ** 0.25)
    return cond_any(may_matter, with_jitter, allowing(at_usual_x))


def _is_escaping(before: Vector, after: Vector, old: Slope, new: Slope) -> Flag:
    """Whether x is still moving where F flattens, as in a separable logistic regression.

    The residual vanishes there too, though there is no solution.
    """
    small = epsilon(after) ** 0.25
    curvature, former = (jnp.abs(diagonal(slope.jacobian)) for slope in (new, old))
    alone = (jnp.abs(after) > (1 + small) * jnp.abs(before)) & (curvature < 0.9 * former)
    # On its way back, F is still too small for the residual to mean anything.
    alone |= (jnp.abs(after) < (1 - small) * jnp.abs(before)) & (0.9 * curvature > former)
    together = dot(curvature, after**2) > (1 + small) * dot(curvature, before**2)
    return jnp.any(alone) | together


def _has_converged(residual: Scalar, previous: Scalar, wanted: float | None) -> Flag:
    if wanted is not None:
        return residual <= wanted
    # Cancellation inside F can put the tolerance out of reach. Newton's method then stands still.
    at_rounding = (residual <= epsilon(residual) ** 0.55) & (residual > 0.9 * previous)
    return (residual <= tolerance(residual)) | at_rounding

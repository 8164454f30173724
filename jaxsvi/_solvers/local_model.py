"""What both Newton methods need: a finite linearisation, a line search and a stopping rule."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.system import build_system
from jaxsvi._linalg.dense import diagonal, dot, epsilon, nonzero_or_one, tolerance
from jaxsvi._problem.field import Field
from jaxsvi._solvers.driver import Task
from jaxsvi._trees import all_finite

T = TypeVar("T")


class Slope(NamedTuple):
    jacobian: Array
    nudge: Array  # The Jacobian was taken at x + nudge.


def finite_slope(field: Field, x: Array, interior: Array) -> Slope:
    """The Jacobian at x or, where a root or power makes that infinite, a hair inside the set."""

    def attempt(carry: tuple[Slope, Array]) -> tuple[Slope, Array]:
        nudge = jnp.where(carry[1] == 0, 0, epsilon(x) ** 0.75 * (interior - x))
        return Slope(field.jacobian(x + nudge), nudge), carry[1] + 1

    first = (Slope(jnp.full(x.shape * 2, jnp.nan, x.dtype), x), jnp.int32(0))
    return lax.while_loop(lambda c: ~all_finite(c[0]) & (c[1] < 2), attempt, first)[0]


def backtrack(
    trial: Callable[[Array], tuple[T, Array, Array]], like: Array, patience: int
) -> tuple[T, Array]:
    """Halve a step until `trial(length)`, which gives (result, finite, good), is good.

    Only finite trials use up the `patience`. Returns the last result, and whether it was good.
    """

    def shorten(carry: tuple[T, Array, Array, Array]) -> tuple[T, Array, Array, Array]:
        _, _, length, refusals = carry
        result, finite, good = trial(length)
        return result, finite & good, length / 2, refusals + finite.astype(jnp.int32)

    def searching(carry: tuple[T, Array, Array, Array]) -> Array:
        return ~carry[1] & (carry[2] > epsilon(like)) & (carry[3] < patience)

    one = jnp.ones((), like.dtype)
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(trial, one)[0])
    return lax.while_loop(searching, shorten, (blank, jnp.bool_(False), one, jnp.int32(0)))[:2]


def relative_residual(
    task: Task, face: Face, value: Array, jacobian: Array, first_value: Array
) -> Array:
    """How far a point is from solving the problem, relative to the terms of each equation."""
    x, q = face.x, face.x.shape[0]
    system = build_system(jacobian, value - dot(jacobian, x), task.constraints)
    v = system.scaled(x, face.multipliers)
    # Near x = 0 the terms vanish, though the rounding inside F need not.
    at_usual_x = 4 * epsilon(x) / tolerance(x) * dot(jnp.abs(jacobian), jnp.abs(task.interior) + 1)
    # Where large terms cancel inside F, the least change of x shows their rounding.
    nearby = task.constraints.clip(x * (1 + 8 * epsilon(x)))
    jitter = 4 * jnp.nan_to_num(jnp.abs(task.field.mean(nearby) - value)) / tolerance(x)
    hidden = task.field.typical_size(x) + jnp.minimum(at_usual_x + jitter, jnp.abs(first_value))
    size = system.magnitude(v).at[:q].add(hidden * system.scale[:q])
    residual = jnp.max(system.violation(v, system.evaluate(v)) / nonzero_or_one(size))
    return jnp.where(all_finite((value, jacobian, size)), residual, jnp.inf)


def is_escaping(before: Array, after: Array, old: Slope, new: Slope) -> Array:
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


def has_converged(residual: Array, previous: Array, wanted: float | None) -> Array:
    if wanted is not None:
        return residual <= wanted
    # Cancellation inside F can put the tolerance out of reach. Newton's method then stands still.
    at_rounding = (residual <= epsilon(residual) ** 0.55) & (residual > 0.9 * previous)
    return (residual <= tolerance(residual)) | at_rounding

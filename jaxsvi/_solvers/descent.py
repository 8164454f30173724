"""Newton's method for a loss: each step minimises a convex model over S, and goes downhill."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._affine.system import variable_scales
from jaxsvi._linalg.dense import dot, epsilon, generic_vector, nonzero_or_one, tolerance
from jaxsvi._linalg.factor import cholesky_pivots, eigh
from jaxsvi._linalg.lanes import rarely
from jaxsvi._solvers import minimum
from jaxsvi._solvers.driver import Iterate, Solver, Task
from jaxsvi._solvers.local_model import (
    Slope,
    backtrack,
    finite_slope,
    has_converged,
    is_escaping,
    relative_residual,
)
from jaxsvi._trees import all_finite, choose

# Of the fall that the slope promises. Newton's step earns a half, and a leap onto a plateau little.
_ENOUGH = 0.25
# Each stall moves on to the next. In the last, F alone is followed: with `stop_gradient` or a
# custom derivative, it need not be the slope of the loss's value.
_NEWTON, _DAMPED, _BY_F_ALONE = range(3)


class _Memory(NamedTuple):
    slope: Slope
    first_value: Array
    loss: Array
    lowest_loss: Array
    phase: Array
    escape: Array  # The way off a saddle, or zero.
    escapes: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Descent(Solver):
    """What `ProjectedNewton` does when F is the gradient of a known loss."""

    def _memory(self, task: Task, x: Array, value: Array) -> _Memory:
        slope, loss = finite_slope(task.field, x, task.interior), task.field.mean_loss(x)[0]
        return _Memory(slope, value, loss, loss, jnp.int32(_NEWTON), 0 * x, jnp.int32(0))

    def _step(self, task: Task, iterate: Iterate) -> Iterate:
        memory: _Memory = iterate.memory
        here = iterate.face.x
        aim, has_aim = _aim(task, iterate)
        (x, value, loss, gained), moved = _search_line(
            task, iterate, jnp.where(has_aim, aim.x, here)
        )
        x, value, loss = choose(moved, (x, value, loss), (here, iterate.value, memory.loss))
        face = choose(has_aim, aim._replace(x=x), iterate.face)
        slope = finite_slope(task.field, x, task.interior)
        residual = relative_residual(task, face, value, slope.jacobian, memory.first_value)
        stationary = has_converged(residual, iterate.residual, self.tolerance)
        stationary &= ~is_escaping(here, x, memory.slope, slope)

        # Each escape either lowers the loss or tries the other sign.
        can_escape = stationary & (memory.escapes < 2 * len(x) + 2)
        guess = _reach(task, x) * generic_vector(x) * jnp.where(memory.escapes % 2, -1, 1)
        point = (task.constraints, face, value, slope.jacobian)
        escape = rarely(_escape, can_escape & ~_is_convex(slope.jacobian), 0 * x, *point, guess)
        is_saddle = jnp.any(escape != 0)

        stalled = ~stationary & (iterate.residual < jnp.inf) & ~(moved & has_aim & gained)
        phase = memory.phase + stalled.astype(jnp.int32)
        phase = jnp.where(~stalled & (phase == _DAMPED), _NEWTON, phase)
        lowest = jnp.fmin(memory.lowest_loss, loss)
        escapes = memory.escapes + is_saddle.astype(jnp.int32)
        memory = _Memory(slope, memory.first_value, loss, lowest, phase, escape, escapes)
        abandoned = (phase > _BY_F_ALONE) | ~all_finite(slope.jacobian)
        return Iterate(face, value, residual, stationary & ~is_saddle, abandoned, memory)


def _reach(task: Task, x: Array) -> Array:
    """How far each variable may go where the loss's curvature does not say."""
    return jnp.maximum(jnp.abs(x), nonzero_or_one(jnp.abs(task.interior)))


def _is_convex(jacobian: Array) -> Array:
    hessian = minimum.scaled_hessian(jacobian, variable_scales(jacobian))
    return jnp.all(cholesky_pivots(hessian) > epsilon(hessian) ** 0.5)


def _escape(
    constraints: Constraints, face: Face, value: Array, jacobian: Array, guess: Array
) -> Array:
    way = minimum.way_down(constraints, face, value, jacobian, guess)
    way /= nonzero_or_one(jnp.max(jnp.abs(way / guess)))
    return jnp.where(minimum.is_minimum(constraints, face, value, jacobian), 0, way)


def _convex_model(
    constraints: Constraints, basic: Array, value: Array, jacobian: Array, reach: Array
) -> Array:
    """A positive definite matrix that tends to the Hessian on the face of a strict minimum."""
    scale = variable_scales(jacobian)
    span = minimum.along_face(constraints, basic, scale)
    curvatures, axes = eigh(minimum.restricted(minimum.scaled_hessian(jacobian, scale), span))
    convex = dot(axes * (jnp.abs(curvatures) + tolerance(axes))[None], axes.T)
    damping = jnp.abs(dot(span, value * scale)) * scale / reach
    return (convex + jnp.diag(damping)) / scale[:, None] / scale[None]


def _aim(task: Task, iterate: Iterate) -> tuple[Face, Array]:
    """The model's least point in S, and whether that was found."""
    (x, _, basic), memory, constraints = iterate.face, iterate.memory, task.constraints
    jacobian = memory.slope.jacobian
    # The start has no basis yet.
    basic = jnp.where(iterate.residual < jnp.inf, basic, jnp.arange(len(basic)) < len(x))
    needed = (memory.phase == _DAMPED) | ~_is_convex(jacobian)
    matrix = rarely(
        _convex_model,
        needed,
        jacobian,
        constraints,
        basic,
        iterate.value,
        jacobian,
        _reach(task, x),
    )
    # Solving for the step keeps a variable that hardly matters clear of the others' rounding.
    steps = constraints.seen_from(x)
    offset = iterate.value - dot(matrix, memory.escape)
    found = solve_affine(matrix, offset, steps, rounds=3, hasty=task.hasty)
    step = found.face.x
    aim = jnp.where(step <= steps.lower, constraints.lower, x + step)
    aim = jnp.where(step >= steps.upper, constraints.upper, aim)
    return found.face._replace(x=aim), found.status == 0


def _search_line(task: Task, iterate: Iterate, aim: Array) -> tuple[tuple[Array, ...], Array]:
    """The next x, its F, its loss and whether it is any real gain; and whether it is lower."""
    here, memory = iterate.face.x, iterate.memory
    ignores_loss = (memory.phase == _BY_F_ALONE) | ~jnp.isfinite(memory.loss)
    blur = epsilon(here) ** 0.4

    def trial(length: Array) -> tuple[tuple[Array, ...], Array, Array]:
        x = task.constraints.clip(jnp.where(length == 1, aim, here + length * (aim - here)))
        step, value, (loss, size) = x - here, task.field.mean(x), task.field.mean_loss(x)
        bend = jnp.minimum(dot(step, dot(memory.slope.jacobian, step)), 0)
        wanted = _ENOUGH * (dot(iterate.value, step) + bend / 2)
        falls = (loss - memory.loss <= wanted) & (loss < memory.loss) & ~ignores_loss
        # Near a minimum the fall is lost in the rounding of the loss, but F still shows it.
        falls_by_f = (dot(iterate.value + value, step) / 2 <= wanted) | (iterate.residual < blur)
        is_level = ignores_loss | (loss <= memory.lowest_loss + blur * size)
        finite = all_finite((x, value)) & (ignores_loss | jnp.isfinite(loss))
        gained = jnp.any(x != here) & ((length > blur) | (loss < memory.loss - blur * size))
        return (x, value, loss, gained), finite, falls | (falls_by_f & is_level)

    return backtrack(trial, here, patience=60)

"""Josephy's Newton method, with proximal steps and restarts for when it makes no progress."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._affine.system import System, build_system
from jaxsvi._linalg.dense import dot, nonzero_or_one
from jaxsvi._linalg.lanes import rarely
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

_REMEMBERED = 4
_NEWTON_PATIENCE = 12
_PROXIMAL_PATIENCE = 30
_RESTART_POINTS = 16


class _Point(NamedTuple):
    x: Array
    multipliers: Array
    value: Array


class _Memory(NamedTuple):
    slope: Slope
    first_value: Array
    # Points, not merits, are remembered, because the scaling changes with the Jacobian.
    recent: _Point
    best: _Point
    idle: Array  # Steps since the best point improved or the phase changed.
    proximal: Array
    restart: Array  # Whether the next step jumps to a new point.
    restarts: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class ProjectedNewton(Solver):
    """Solve the linearised problem over S at each step, and search along the way to its solution.

    Every iterate lies in S. The search is non-monotone. Where it stalls, or the linearised problem
    has no solution, proximal steps follow the flow of -F out of the trap; if they fail too, the
    method restarts from another point. This is the default for nonlinear F.

    For a loss, the linearised problem is made convex, and the search goes downhill on the loss.
    """

    def _memory(self, task: Task, x: Array, value: Array) -> _Memory:
        point = _Point(x, jnp.zeros_like(task.constraints.limits), value)
        no, zero = jnp.bool_(False), jnp.int32(0)
        slope = finite_slope(task.field, x, task.interior)
        return _Memory(slope, value, _repeated(point), point, zero, no, no, zero)

    def _step(self, task: Task, iterate: Iterate) -> Iterate:
        memory: _Memory = iterate.memory
        here = _Point(iterate.face.x, iterate.face.multipliers, iterate.value)
        jacobian = memory.slope.jacobian
        system = build_system(jacobian, here.value - dot(jacobian, here.x), task.constraints)

        def merit(point: _Point) -> Array:
            return _natural_residual(task, system, point)

        matrix, offset = _subproblem(task, system, here, memory, merit(here))
        aim = solve_affine(matrix, offset, task.constraints, here.x, rounds=3, hasty=task.hasty)
        ceiling = jnp.max(merit(memory.recent))
        unconditional = memory.proximal | memory.restart | (iterate.residual < 1e-6)

        def trial(length: Array) -> tuple[_Point, Array, Array]:
            x, multipliers = (
                jnp.where(length == 1, new, old + length * (new - old))
                for old, new in zip(here[:2], aim.face[:2], strict=True)
            )
            x = jnp.where(aim.status == 0, task.constraints.clip(x), here.x)
            point = _Point(x, multipliers, task.field.mean(x))
            lower = merit(point) <= (1 - 1e-4 * length) * ceiling
            return point, all_finite(point.value), unconditional | lower | (aim.status != 0)

        point, moved = backtrack(trial, here.x, patience=14)
        moved &= aim.status == 0
        point = choose(moved, point, here)
        face = Face(
            point.x, point.multipliers, jnp.where(moved, aim.face.basic, iterate.face.basic)
        )
        slope = finite_slope(task.field, point.x, task.interior)
        residual = relative_residual(task, face, point.value, slope.jacobian, memory.first_value)
        improved = memory.restart | (merit(point) < 0.5 * merit(memory.best))
        converged = has_converged(residual, iterate.residual, self.tolerance)
        converged &= ~is_escaping(here.x, point.x, memory.slope, slope)
        memory = _next_phase(memory._replace(slope=slope), point, moved, improved)
        return Iterate(face, point.value, residual, converged, memory.proximal & task.hasty, memory)


def _repeated(point: _Point) -> _Point:
    return _Point(*(jnp.tile(part[None], (_REMEMBERED, 1)) for part in point))


def _natural_residual(task: Task, system: System, point: _Point) -> Array:
    """‖v - clip(v - w)‖ on the scaled optimality conditions. It needs no projection onto S."""
    rows, limits = task.constraints.rows, task.constraints.limits
    shape = (*point.x.shape[:-1], system.scale.shape[0])
    scale, lower, upper = (jnp.broadcast_to(a, shape) for a in (system.scale, *system[2:4]))
    slack = jnp.broadcast_to(limits, point.multipliers.shape) - dot(point.x, rows.T)
    v = jnp.concatenate([point.x, point.multipliers], axis=-1) / scale
    w = jnp.concatenate([point.value + dot(point.multipliers, rows), slack], axis=-1) * scale
    return jnp.linalg.norm(jnp.clip(w, v - upper, v - lower), axis=-1)


def _subproblem(
    task: Task, system: System, here: _Point, memory: _Memory, merit: Array
) -> tuple[Array, Array]:
    """The affine problem whose solution the next step heads for."""
    x, jacobian = here.x, memory.slope.jacobian
    if task.hasty:
        return jacobian, here.value - dot(jacobian, x)
    scale = system.scale[: x.shape[0]]
    scaled = jacobian * scale[:, None] * scale[None, :]
    lowest = rarely(lambda m: jnp.linalg.eigvalsh(m + m.T)[0] / 2, memory.proximal, merit, scaled)
    reach = nonzero_or_one(jnp.maximum(jnp.abs(x), jnp.abs(task.interior)))
    # Enough to make the subproblem strongly monotone, and to keep the step within reach.
    weight = 1.5 * jnp.maximum(-lowest, 0) + 2 * merit / jnp.linalg.norm(reach / scale)
    matrix = jacobian + jnp.diag(jnp.where(memory.proximal, weight, 0) / scale**2)

    draws = np.random.default_rng(0).normal(size=(_RESTART_POINTS, x.shape[0]))
    draws *= np.resize([3.0, 10.0, 1.0, 100.0], _RESTART_POINTS)[:, None]
    spread = jnp.asarray(draws, x.dtype)[memory.restarts % _RESTART_POINTS]
    # Reflecting a draw in the bounds keeps it off the boundary, where F may be undefined.
    draw = task.interior + spread * nonzero_or_one(jnp.abs(task.interior))
    draw = 2 * task.constraints.clip(draw) - draw
    jump = (jnp.eye(x.shape[0], dtype=x.dtype), -draw)
    return choose(memory.restart, jump, (matrix, here.value - dot(matrix, x)))


def _next_phase(memory: _Memory, point: _Point, moved: Array, improved: Array) -> _Memory:
    idle = jnp.where(improved, 0, memory.idle + 1)
    stuck = ~moved | (idle >= jnp.where(memory.proximal, _PROXIMAL_PATIENCE, _NEWTON_PATIENCE))
    proximal = jnp.where(memory.proximal, ~stuck & ~improved, stuck & ~memory.restart)
    changed = (proximal != memory.proximal) | memory.restart
    recent = _Point(
        *(jnp.vstack([new, old[:-1]]) for new, old in zip(point, memory.recent, strict=True))
    )
    return memory._replace(
        recent=choose(changed, _repeated(point), recent),
        best=choose(improved, point, memory.best),
        idle=jnp.where(changed, 0, idle),
        proximal=proximal,
        restart=memory.proximal & stuck,
        restarts=memory.restarts + memory.restart.astype(jnp.int32),
    )

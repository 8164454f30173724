"""Newton's method on the normal map."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsvi._affine.constraints import Face
from jaxsvi._linalg.dense import dot, epsilon, identity, nonzero_or_one
from jaxsvi._linalg.factor import solve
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

_REMEMBERED = 5


class _Memory(NamedTuple):
    slope: Slope
    first_value: Array
    z: Array
    weight: Array  # Brings F to the units of x.
    merits: Array


def normal_jacobian(jacobian: Array, cell_matrix: Array) -> Array:
    """M = J A + I - A."""
    return dot(jacobian, cell_matrix) + (identity(jacobian) - cell_matrix)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SemismoothNewton(Solver):
    """Newton steps on z ↦ f(Π z) + z - Π z with the matrix of z's cell, and a line search.

    A step costs one linear solve and a projection. Far from a solution it can stall at a kink.
    """

    def _memory(self, task: Task, x: Array, value: Array) -> _Memory:
        slope = finite_slope(task.field, x, task.interior)
        size = jnp.linalg.norm(slope.jacobian) / x.shape[0] ** 0.5
        weight = 1 / nonzero_or_one(jnp.where(size > 0, size, jnp.max(jnp.abs(value))))
        merits = jnp.full(_REMEMBERED, jnp.linalg.norm(weight * value))
        return _Memory(slope, value, x, weight, merits)

    def _step(self, task: Task, iterate: Iterate) -> Iterate:
        slope, first_value, z, weight, merits = iterate.memory
        gap = weight * iterate.value + (z - iterate.face.x)
        # The start has no basis yet, and so takes a projected gradient step.
        matrix = normal_jacobian(
            weight * slope.jacobian, task.constraints.face_matrix(iterate.face.basic)
        )
        direction = -solve(matrix, gap)
        # In a singular cell, a Levenberg-Marquardt step; or a plain one, if that is no step at all.
        size = jnp.linalg.norm(gap)
        ridge = jnp.clip(size / nonzero_or_one(jnp.linalg.norm(z)), epsilon(z) ** 0.5, 1)
        damped = -solve(dot(matrix.T, matrix) + ridge * identity(z), dot(gap, matrix))
        damped = jnp.where(jnp.linalg.norm(dot(matrix, damped)) > 1e-3 * size, damped, -gap)
        regular = jnp.linalg.norm(direction) * epsilon(z) ** 0.6 < size
        direction = jnp.where(regular, direction, damped)

        def trial(length: Array) -> tuple[tuple[Array, Face, Array, Array], Array, Array]:
            moved = z + length * direction
            face = task.S._locate(moved, task.hasty)
            value = task.field.mean(face.x)
            merit = jnp.linalg.norm(weight * value + (moved - face.x))
            good = (merit <= (1 - 1e-4 * length) * jnp.max(merits)) | (iterate.residual < 1e-6)
            return (moved, face, value, merit), jnp.isfinite(merit), good

        # A refused step is taken all the same: it is short, and may cross the kink in the way.
        (moved, face, value, merit), _ = backtrack(trial, z, patience=14)
        face = face._replace(multipliers=face.multipliers / weight)
        finite = all_finite((face.x, value))
        face, value = choose(finite, (face, value), (iterate.face, iterate.value))
        slope = finite_slope(task.field, face.x, task.interior)
        residual = relative_residual(task, face, value, slope.jacobian, first_value)
        memory = _Memory(slope, first_value, moved, weight, jnp.append(merits[1:], merit))
        converged = finite & has_converged(residual, iterate.residual, self.tolerance)
        converged &= ~is_escaping(iterate.face.x, face.x, iterate.memory.slope, slope)
        return Iterate(face, value, residual, converged, ~finite, memory)

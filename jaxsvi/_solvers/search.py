"""Pick a solver and find a solution. Nothing here is differentiated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._affine.tableau import Tableau
from jaxsvi._linalg.dense import dot
from jaxsvi._problem.field import Field
from jaxsvi._sets.base import Set
from jaxsvi._solvers.driver import Solver, Task, interior_point, iterate_to_solution
from jaxsvi._solvers.extragradient import Extragradient, is_optimizer
from jaxsvi._solvers.local_model import Slope, finite_slope
from jaxsvi._solvers.projected_newton import ProjectedNewton
from jaxsvi._solvers.semismooth_newton import SemismoothNewton
from jaxsvi._trees import as_point, is_traced

_BY_NAME = {
    "newton": SemismoothNewton,
    "projected_newton": ProjectedNewton,
    "extragradient": Extragradient,
}


class Found(NamedTuple):
    face: Face
    value: Array
    slope: Slope  # After a first-order solve it is computed only if something uses it.
    tableau: Tableau | None  # The affine solver leaves one behind.
    residual: Array
    steps: Array
    status: Array


def read_solver(solver: Any) -> Solver | None:
    if solver is None or isinstance(solver, Solver):
        return solver
    if is_optimizer(solver):
        return Extragradient(solver)
    if isinstance(solver, str) and solver in _BY_NAME:
        return _BY_NAME[solver]()
    raise ValueError(
        f"`solver` must be a solver such as ProjectedNewton(), an Optax optimiser, or one of "
        f"{list(_BY_NAME)}; not {solver!r}."
    )


def read_start(start: Any, dim: int, dtype: Any, batch: tuple[int, ...] = ()) -> Array | None:
    if start is None:
        return None
    point = as_point("start", start, dim, dtype)
    if point.shape[:-1] not in ((), batch):
        raise ValueError(f"`start` must have shape ({dim},), not {point.shape}.")
    if not is_traced(point) and not jnp.all(jnp.isfinite(point)):
        raise ValueError("`start` must be finite.")
    return point


def search(field: Field, S: Set, start: Array | None, solver: Solver | None, hasty: bool) -> Found:
    field = field.condensed()
    constraints = S._constraints(field.dtype)
    if solver is None and field.affine_in_x:
        origin = constraints.clip(jnp.zeros_like(constraints.lower))
        jacobian, offset = field.coefficients(jnp.where(jnp.isfinite(origin), origin, 0))
        face, _, tableau, *outcome = solve_affine(jacobian, offset, constraints, start, hasty=hasty)
        slope = Slope(jacobian, jnp.zeros_like(offset))
        return Found(face, dot(jacobian, face.x) + offset, slope, tableau, *outcome)

    task = Task(field, S, constraints, interior_point(S, field.dtype, hasty), hasty)
    last, steps, status = iterate_to_solution(solver or ProjectedNewton(), task, start)
    if isinstance(solver, Extragradient):
        slope = finite_slope(field, last.face.x, task.interior)
    else:
        slope = last.memory.slope
    return Found(last.face, last.value, slope, None, last.residual, steps, status)

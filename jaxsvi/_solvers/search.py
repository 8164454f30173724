"""Pick a solver and find a solution. Nothing here is differentiated."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._affine.system import System, build_system
from jaxsvi._affine.tableau import Tableau, at_basis
from jaxsvi._labels import Namings, as_point
from jaxsvi._linalg.dense import dot
from jaxsvi._linalg.lanes import if_any
from jaxsvi._problem.field import Field
from jaxsvi._sets.base import Set
from jaxsvi._solvers.descent import Descent
from jaxsvi._solvers.driver import Solver, Task, interior_point, iterate_to_solution
from jaxsvi._solvers.extragradient import Extragradient, is_optimizer
from jaxsvi._solvers.local_model import Slope, finite_slope
from jaxsvi._solvers.minimum import is_minimum
from jaxsvi._solvers.projected_newton import ProjectedNewton
from jaxsvi._solvers.semismooth_newton import SemismoothNewton
from jaxsvi._status import Status
from jaxsvi._trees import can_be_read, choose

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
    interior: Array | None = None  # A point well inside the set, unless F is affine.

    def cell(self, constraints: Constraints) -> tuple[System, Tableau]:
        """The problem linearised here, and solved for this basis."""
        (x, multipliers, basic), jacobian = self.face, self.slope.jacobian
        system = build_system(jacobian, self.value - dot(jacobian, x), constraints)
        if self.tableau is not None:
            return system, self.tableau
        return system, at_basis(system, basic, system.scaled(x, multipliers))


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


def read_start(
    start: Any, dim: int, dtype: Any, namings: Namings, batch: tuple[int, ...] = ()
) -> Array | None:
    if start is None:
        return None
    point = as_point("start", start, dim, dtype, namings)
    if point.shape[:-1] not in ((), batch):
        raise ValueError(f"`start` must have shape ({dim},), not {point.shape}.")
    if can_be_read(point) and not np.isfinite(np.asarray(point)).all():
        raise ValueError("`start` must be finite.")
    return point


def search(field: Field, S: Set, start: Array | None, solver: Solver | None, hasty: bool) -> Found:
    field = field.condensed()
    constraints = S._constraints(field.dtype)

    def checked(found: Found) -> Found:
        if field.loss is None:
            return found
        is_saddle = ~is_minimum(constraints, found.face, found.value, found.slope.jacobian)
        is_saddle &= found.status == 0
        return found._replace(status=jnp.where(is_saddle, int(Status.NOT_A_MINIMUM), found.status))

    def by_steps() -> Found:
        task = Task(field, S, constraints, interior_point(S, field.dtype, hasty), hasty)
        return checked(_by_steps(task, start, solver or ProjectedNewton()))

    if solver is not None or not field.affine_in_x:
        return by_steps()
    found = checked(_by_pivots(field, constraints, start, hasty))
    if field.loss is None or hasty:
        return found

    def downhill() -> Found:
        lower = by_steps()
        return lower._replace(tableau=lower.cell(constraints)[1], interior=None)

    # Pivots know nothing of the loss, and so may end at a saddle of one that is not convex.
    needed = (found.status == int(Status.NOT_A_MINIMUM)) | (
        found.status == int(Status.NOT_CONVERGED)
    )
    lower = if_any(needed, downhill, found)
    return choose(needed & (lower.status == 0), lower, found)


def _by_pivots(field: Field, constraints: Constraints, start: Array | None, hasty: bool) -> Found:
    origin = constraints.clip(jnp.zeros_like(constraints.lower))
    jacobian, offset = field.coefficients(jnp.where(jnp.isfinite(origin), origin, 0))
    face, _, tableau, *outcome = solve_affine(jacobian, offset, constraints, start, hasty=hasty)
    slope = Slope(jacobian, jnp.zeros_like(offset))
    return Found(face, dot(jacobian, face.x) + offset, slope, tableau, *outcome)


def _by_steps(task: Task, start: Array | None, solver: Solver) -> Found:
    if task.field.loss is not None and isinstance(solver, ProjectedNewton):
        solver = Descent(max_steps=solver.max_steps, tolerance=solver.tolerance)
    last, steps, status = iterate_to_solution(solver, task, start)
    if isinstance(solver, Extragradient):
        slope = finite_slope(task.field, last.face.x, task.interior)
    else:
        slope = last.memory.slope
    return Found(last.face, last.value, slope, None, last.residual, steps, status, task.interior)

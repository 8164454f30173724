"""Pick a solver and find a solution. Nothing here is differentiated."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxsvi._affine.constraints import Constraints
from jaxsvi._affine.solver import solve_affine
from jaxsvi._backend import require_room, safeguard_any
from jaxsvi._linalg import dot
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.base import Set
from jaxsvi._solvers.descent import Descent
from jaxsvi._solvers.driver import Solver, iterate_to_solution
from jaxsvi._solvers.extragradient import Extragradient, is_optimizer
from jaxsvi._solvers.iterate import Slope, SolverResult
from jaxsvi._solvers.minimum import is_minimum
from jaxsvi._solvers.projected_newton import ProjectedNewton
from jaxsvi._solvers.semismooth_newton import SemismoothNewton
from jaxsvi._status import Status
from jaxsvi._trees import choose
from jaxsvi._types import Foreign, Vector

# Lemke's table has twice the rows and columns of the system, and a few copies are alive at once.
_MATRICES_IN_A_SOLVE = 24
_BY_NAME = {
    "newton": SemismoothNewton,
    "projected_newton": ProjectedNewton,
    "extragradient": Extragradient,
}


SolverChoice: TypeAlias = Solver | str | Foreign | None  # The third is an Optax optimiser.


def read_solver(solver: SolverChoice) -> Solver | None:
    if solver is None or isinstance(solver, Solver):
        try:
            hash(solver)
        except TypeError as error:
            raise TypeError(f"The attributes of `solver` must be hashable: {error}.") from None
        return solver
    if is_optimizer(solver):
        return Extragradient(solver)
    if isinstance(solver, str) and solver in _BY_NAME:
        return _BY_NAME[solver]()
    raise ValueError(
        f"`solver` must be a solver such as ProjectedNewton(), an Optax optimiser, or one of "
        f"{list(_BY_NAME)}; not {solver!r}."
    )


def find_solution(
    f_n: SampleAverage, S: Set, start: Vector | None, solver: Solver | None
) -> SolverResult:
    f_n = f_n.condensed()
    constraints = S._constraints(f_n.dtype)

    def checked(found: SolverResult) -> SolverResult:
        if f_n.loss is None:
            return found
        is_saddle = ~is_minimum(constraints, found.face, found.value, found.slope.jacobian)
        is_saddle &= found.status == 0
        return found._replace(status=jnp.where(is_saddle, int(Status.NOT_A_MINIMUM), found.status))

    def by_steps(solver: Solver) -> SolverResult:
        if f_n.loss is not None and type(solver).step is ProjectedNewton.step:
            solver = Descent(max_steps=solver.max_steps, tolerance=solver.tolerance)
        return checked(iterate_to_solution(solver, f_n, S, start))

    if solver is not None or not f_n.affine_in_x:
        return by_steps(solver or ProjectedNewton())
    found = checked(_by_pivots(f_n, constraints, start))
    if f_n.loss is None:
        return found

    def downhill() -> SolverResult:
        lower = by_steps(ProjectedNewton())
        lower = lower._replace(tableau=lower.cell(constraints)[1], interior=None)
        return choose(lower.status == 0, lower, found)

    # Pivots know nothing of the loss, and so may end at a saddle of one that is not convex.
    is_saddle = found.status == int(Status.NOT_A_MINIMUM)
    return safeguard_any(is_saddle | (found.status == int(Status.NOT_CONVERGED)), downhill, found)


def _by_pivots(f_n: SampleAverage, constraints: Constraints, start: Vector | None) -> SolverResult:
    origin = constraints.clip(jnp.zeros_like(constraints.lower))
    jacobian, offset = f_n.coefficients(jnp.where(jnp.isfinite(origin), origin, 0))
    face, tableau, *outcome = solve_affine(jacobian, offset, constraints, start)
    slope = Slope(jacobian, jnp.zeros_like(offset))
    return SolverResult(face, dot(jacobian, face.x) + offset, slope, tableau, *outcome)


def solve_bytes(S: Set, dtype: DTypeLike) -> int:
    size = S.dim + sum(S._row_counts())
    return int(_MATRICES_IN_A_SOLVE * size**2 * np.dtype(dtype).itemsize)


def require_room_for_solve(S: Set, dtype: DTypeLike) -> None:
    require_room(
        solve_bytes(S, dtype),
        f"The dense matrices for {S.dim:,} variables",
        "Use fewer variables, or `solve` with `solver=Extragradient()`, which forms no Jacobian.",
    )

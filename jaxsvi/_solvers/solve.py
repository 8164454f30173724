"""Solve a deterministic problem."""

from collections.abc import Callable
from typing import Any, cast

from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jaxsvi._arguments import as_pytree
from jaxsvi._backend import entry_point
from jaxsvi._data.scenarios import working_dtype
from jaxsvi._problem.binding import bind
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.base import Set
from jaxsvi._sets.layout import OnVector, read_sets
from jaxsvi._solvers.dispatch import (
    SolverChoice,
    find_solution,
    read_solver,
    require_room_for_solve,
)
from jaxsvi._solvers.driver import Solver
from jaxsvi._solvers.extragradient import Extragradient
from jaxsvi._solvers.implicit import differentiable
from jaxsvi._solvers.on_a_tree import TreeSolution
from jaxsvi._solvers.solution import Solution, solution_fields
from jaxsvi._solvers.starting_point import read_start
from jaxsvi._status import warn_of_failures
from jaxsvi._types import PerVariable, Vector


@entry_point(3)
def _solve(f_n: SampleAverage, S: Set, start: Vector | None, solver: Solver | None) -> Solution:
    return differentiable(
        lambda inputs: (find_solution(inputs[0], inputs[1], inputs[2], solver), None),
        lambda inputs, found, _: Solution(**solution_fields(inputs[1], found)),
        (f_n, S, start),
    )


def _ignoring_scenario(f: Callable[[Array], PyTree], x: Vector, _: PyTree) -> Any:
    return f(x)


def deterministic_map(f: Callable[[Array], PyTree], S: Set, like: Any = None) -> SampleAverage:
    """f as the average over one empty scenario, in the dtype of `like` if that is a float array."""
    dtype = working_dtype(like if hasattr(like, "dtype") else ())
    return bind("f", Partial(_ignoring_scenario, as_pytree("f", f)), S.dim, (), 0, dtype)


def solve(
    f: Callable[[Array], PyTree],
    S: Set | PyTree,
    *,
    start: PerVariable | None = None,
    solver: SolverChoice = None,
) -> Solution:
    """Find x in S with 0 ∈ f(x) + N_S(x), where N_S(x) is the normal cone.

    The result is differentiable in the values that f closes over and in the set. At a kink that
    derivative is one adjacent cell's.

    Args:
        f: A map of x, with values in the shape of x.
        S: The set, or a pytree of sets as in `Problem`.
        start: A guess for x. It may lie outside the set.
        solver: A `Solver`, an Optax optimiser, or "projected_newton", "newton" or "extragradient".
            By default an affine f is solved by pivots, and any other by `ProjectedNewton`.

    Returns:
        The `Solution`, or for a pytree a `TreeSolution`. A failure is reported by its `status`,
        and outside a trace by a warning.

    Examples:
        >>> solution = svi.solve(lambda x: x**3 - jnp.array([8.0, -1.0]), svi.Orthant(2))
        >>> solution.x.round(6).tolist(), solution.multipliers.lower.round(6).tolist()
        ([2.0, 0.0], [0.0, 1.0])
    """
    S, layout = read_sets("S", S)
    if layout is not None:
        layout = layout.shaped_like(start)
        f, start = OnVector(as_pytree("f", f), layout, "f"), layout.read("start", start)
    solution = solve_quietly(deterministic_map(f, S, start), S, start, solver)
    warn_of_failures(solution.status)
    return solution if layout is None else cast(Solution, TreeSolution(solution, layout))


def solve_quietly(
    f_n: SampleAverage, S: Set, start: PerVariable | None, solver: SolverChoice
) -> Solution:
    solver = read_solver(solver)
    if not isinstance(solver, Extragradient):
        require_room_for_solve(S, f_n.dtype)
    return _solve(f_n, S, read_start(start, S.dim, f_n.dtype, [S._names]), solver)

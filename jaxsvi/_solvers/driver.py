"""The loop that every solver shares, and the point that it starts from."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._linalg.dense import identity
from jaxsvi._problem.field import Field
from jaxsvi._sets.base import Set, require_count
from jaxsvi._status import Status, first_status
from jaxsvi._trees import all_finite


class Task(NamedTuple):
    field: Field
    S: Set
    constraints: Constraints
    interior: Array
    hasty: bool  # Give up where a rarely needed safeguard would be, and so compile faster.


class Iterate(NamedTuple):
    face: Face
    value: Array  # f_n(x)
    residual: Array
    converged: Array
    abandoned: Array
    memory: Any  # The solver's own state.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """The base class of the solvers. `tolerance` is relative, and defaults to suit the dtype."""

    max_steps: int = 500
    tolerance: float | None = None

    def __post_init__(self) -> None:
        require_count("max_steps", self.max_steps)
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise ValueError(f"`tolerance` must be between 0 and 1, not {self.tolerance}.")

    @abc.abstractmethod
    def _memory(self, task: Task, x: Array, value: Array) -> Any:
        """The solver's state at the start."""

    @abc.abstractmethod
    def _step(self, task: Task, iterate: Iterate) -> Iterate: ...


def iterate_to_solution(
    solver: Solver, task: Task, start: Array | None
) -> tuple[Iterate, Array, Array]:
    """The last iterate, the number of steps and the status."""
    x, value = _first_finite_point(task, start)
    rows = task.constraints.limits
    face = Face(x, jnp.zeros_like(rows), jnp.zeros(x.shape[0] + rows.shape[0], bool))
    undefined = ~all_finite((x, value))
    infinite = jnp.full((), jnp.inf, x.dtype)
    first = Iterate(
        face, value, infinite, jnp.bool_(False), undefined, solver._memory(task, x, value)
    )

    def running(carry: tuple[Iterate, Array]) -> Array:
        return ~carry[0].converged & ~carry[0].abandoned & (carry[1] < solver.max_steps)

    last, steps = lax.while_loop(
        running, lambda carry: (solver._step(task, carry[0]), carry[1] + 1), (first, jnp.int32(0))
    )
    status = first_status(
        (task.constraints.defined() & ~all_finite(task.interior), Status.EMPTY_SET),
        (undefined, Status.NON_FINITE),
        (last.converged, Status.OK),
        default=Status.NOT_CONVERGED,
    )
    return last, steps, status


def interior_point(S: Set, dtype: Any, hasty: bool) -> Array:
    """A point of S away from its boundary, where F is most likely defined. NaN if S is empty."""
    constraints = S._constraints(dtype, merged=True)
    lower, upper = constraints.lower, constraints.upper
    width, size = upper - lower, jnp.minimum(jnp.abs(lower), jnp.abs(upper))
    room = jnp.minimum(width / 2, jnp.where(jnp.isfinite(size), jnp.clip(size * 1e-3, 1), 1))
    guess = jnp.clip(0, lower + room, upper - room)
    if not constraints.row_count:
        return jnp.where(constraints.crossed(), jnp.nan, guess)
    margins = jnp.asarray([0.5, 2e-2, 5e-4, 1e-6, 0], dtype)
    row_room = jnp.where(constraints.equality, 0, jnp.max(jnp.abs(constraints.rows), axis=1))

    def shrink(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        margin = margins[carry[1]]
        smaller = constraints._replace(
            lower=lower + margin * room,
            upper=upper - margin * room,
            limits=constraints.limits - margin * row_room,
        )
        found = solve_affine(identity(guess), -guess, smaller, rounds=4, hasty=hasty)
        return jnp.where(found.status == 0, found.face.x, jnp.nan), carry[1] + 1

    first = (jnp.full_like(guess, jnp.nan), jnp.int32(0))
    return lax.while_loop(lambda c: ~all_finite(c[0]) & (c[1] < len(margins)), shrink, first)[0]


def _first_finite_point(task: Task, start: Array | None) -> tuple[Array, Array]:
    """The first of several points of S at which F is finite: it may be defined on a part only."""
    interior = task.interior
    guesses = [interior, *(interior + shift for shift in (1, 10, 1e3, -1, -10)), interior * 1e-2]
    if start is not None:
        guesses = [start, 0.99 * task.constraints.clip(start) + 0.01 * interior, *guesses]
    stacked = jnp.stack(guesses)

    def try_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = task.S._locate(stacked[carry[2]], task.hasty).x
        return x, task.field.mean(x), carry[2] + 1

    first = (interior, jnp.full_like(interior, jnp.nan), jnp.int32(0))
    return lax.while_loop(lambda c: ~all_finite(c[:2]) & (c[2] < len(guesses)), try_next, first)[:2]

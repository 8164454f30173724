"""Solve a deterministic problem, and report on its constraints."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsvi._affine.constraints import Face
from jaxsvi._compilation import call_quickly, hasty_first
from jaxsvi._data.scenarios import working_dtype
from jaxsvi._limits import require_room_for_solve
from jaxsvi._linalg.lanes import map_in_chunks
from jaxsvi._meshes import entry_point, on_own_devices, undivided
from jaxsvi._problem.binding import bind
from jaxsvi._problem.field import Field
from jaxsvi._problem.program import as_pytree
from jaxsvi._sets.base import Set, require_set
from jaxsvi._solvers.driver import Solver
from jaxsvi._solvers.extragradient import Extragradient
from jaxsvi._solvers.implicit import differentiable
from jaxsvi._solvers.search import Found, read_solver, read_start, search
from jaxsvi._status import warn_of_failures
from jaxsvi._trees import is_symbolic, record

T = TypeVar("T")


class PerConstraint(NamedTuple):
    """One entry for each lower bound, upper bound, row of `A` and row of `A_eq`.

    A product lists its sets' rows in order. A simplex has one equality.
    """

    lower: Array
    upper: Array
    inequality: Array
    equality: Array


@record
class Solution:
    """A solution x, with z = x - f(x). Where `ok` is false they are only the last point tried.

    `residual` is the largest error in the optimality conditions, each relative to its own terms.
    `steps` counts iterations, or pivots if F is affine. `status` holds a `Status`.
    """

    x: Array
    z: Array
    residual: Array
    steps: Array
    status: Array
    S: Set
    _value: Array  # f(x), which z alone would lose to rounding when F is small.
    _row_multipliers: Array
    _basic: Array

    @property
    def ok(self) -> Array:
        return self.status == 0

    @property
    def active(self) -> PerConstraint:
        """Which constraints hold with equality at x."""
        return self._each(_active)

    @property
    def multipliers(self) -> PerConstraint:
        """f(x) - lower + upper + Aᵀ inequality + A_eqᵀ equality = 0. All but the last are ≥ 0."""
        return self._each(_multipliers)

    def __getitem__(self, index: Any) -> Self:
        """Some of a batch's replicates."""
        picked = np.arange(self.status.size).reshape(self.status.shape)[index]
        count, axes = self.status.size, self.status.ndim
        return jax.tree.map(lambda a: undivided(a).reshape(count, *a.shape[axes:])[picked], self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(x={self.x}, status={self.status})"

    @property
    def _face(self) -> Face:
        return Face(self.x, self._row_multipliers, self._basic)

    def _each(
        self,
        function: Callable[..., T],
        *shared: Any,
        own: tuple[Any, ...] = (),
        in_kernel: bool = False,
        **options: Any,
    ) -> T:
        """`function(one replicate, *shared, *its part of own, **options)`. Options are static.

        If its time goes `in_kernel`, a batch too loses nothing by the quicker code generator.
        """
        arguments = (function, tuple(options.items()), (self, own), *shared)
        is_batch = self.status.ndim > 0
        if is_batch and not in_kernel:
            return _for_each(*arguments)
        return call_quickly(_for_each, (0, 1), *arguments, is_brief=not is_batch)


@entry_point(0, 1)
def _for_each(
    function: Callable[..., T], options: Any, each: tuple[Solution, Any], *shared: Any
) -> T:
    batch, q = each[0].status.shape, each[0].x.shape[-1]

    def for_one(shared: Any, one: tuple[Solution, Any]) -> T:
        return function(one[0], *shared, *one[1], **dict(options))

    if not batch:
        return for_one(shared, each)

    def for_share(shared: Any, share: tuple[Solution, Any]) -> T:
        count = share[0].status.size
        chunk = 256 if is_symbolic(count) or count <= 256 else max(1, min(256, 2**11 // q**2 * 2))
        return map_in_chunks(partial(for_one, shared), share, chunk)

    flat = jax.tree.map(lambda a: a.reshape(each[0].status.size, *a.shape[len(batch) :]), each)
    out = on_own_devices(for_share, shared, flat)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), out)


def per_constraint(S: Set, lower: Array, upper: Array, rows: Array) -> PerConstraint:
    return PerConstraint(lower, upper, *jnp.split(rows, [S._row_counts()[0]]))


def _active(solution: Solution) -> PerConstraint:
    x, q = solution.x, solution.S.dim
    constraints = solution.S._constraints(x.dtype)
    tight = solution._basic[q:] | constraints.equality | constraints.tight_rows(x)
    return per_constraint(solution.S, x <= constraints.lower, x >= constraints.upper, tight)


def _multipliers(solution: Solution) -> PerConstraint:
    rows, q = solution._row_multipliers, solution.S.dim
    balance = solution._value + solution.S._constraints(rows.dtype).normal(rows)
    active, held = _active(solution), ~solution._basic[:q]
    lower = jnp.where(held & active.lower & (balance > 0), balance, 0)
    upper = jnp.where(held & active.upper & (balance < 0), -balance, 0)
    return per_constraint(solution.S, lower, upper, rows)


def solution_fields(S: Set, found: Found) -> dict[str, Any]:
    x, multipliers, basic = found.face
    normal = S._constraints(x.dtype).normal(multipliers)
    z = x + jnp.where(basic[: S.dim], normal, -found.value)
    # A failure keeps finite x and z, since NaN would get through a mask and into gradients.
    x, z = (jnp.where(jnp.isfinite(point), point, 0) for point in (x, z))
    return {
        "x": x,
        "z": z,
        "residual": found.residual,
        "steps": found.steps,
        "status": found.status,
        "S": S,
        "_value": found.value,
        "_row_multipliers": multipliers,
        "_basic": basic,
    }


@entry_point(3, 4)
def _solve(
    field: Field, S: Set, start: Array | None, solver: Solver | None, hasty: bool
) -> Solution:
    return differentiable(
        lambda inputs: (search(inputs[0], inputs[1], inputs[2], solver, hasty), None),
        lambda inputs, found, _: Solution(**solution_fields(inputs[1], found)),
        (field, S, start),
    )


def _ignoring_scenario(f: Callable[[Array], Any], x: Array, _: Any) -> Any:
    return f(x)


def deterministic_field(f: Callable[[Array], Any], S: Set, like: Any = None) -> Field:
    """f as a field. It takes the dtype of `like` if that is a float array."""
    dtype = working_dtype(like if hasattr(like, "dtype") else ())
    return bind(
        "f", Partial(_ignoring_scenario, as_pytree("f", f)), require_set(S).dim, (), 0, dtype
    )


def solve(f: Callable[[Array], Any], S: Set, *, start: Any = None, solver: Any = None) -> Solution:
    """Find x in S with 0 ∈ f(x) + N_S(x).

    `start` is a guess for x, and may lie outside S. The result is differentiable in the values
    that f closes over and in the set. At a kink that derivative is one adjacent cell's.

    >>> from jaxsvi import Orthant
    >>> solution = solve(lambda x: x**3 - jnp.array([8.0, -1.0]), Orthant(2))
    >>> solution.x.round(6).tolist(), solution.multipliers.lower.round(6).tolist()
    ([2.0, 0.0], [0.0, 1.0])
    """
    solution = solve_field(deterministic_field(f, S, start), S, start, solver)
    warn_of_failures(solution.status)
    return solution


def solve_field(field: Field, S: Set, start: Any, solver: Any) -> Solution:
    solver = read_solver(solver)
    if not isinstance(solver, Extragradient):
        require_room_for_solve(S, field.dtype)
    inputs = (field, S, read_start(start, S.dim, field.dtype, [S._names]), solver)
    return hasty_first(lambda hasty: call_quickly(_solve, (3, 4), *inputs, hasty), inputs, all_ok)


def all_ok(result: Solution) -> bool:
    status = result.status
    return not (np.any(np.asarray(status)) if status.is_fully_addressable else jnp.any(status != 0))

"""Derivatives of solutions by the implicit function theorem, never through the iterations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.system import build_system
from jaxsvi._linalg.dense import dot, principal_block
from jaxsvi._linalg.factor import solve
from jaxsvi._problem.field import Field
from jaxsvi._sets.base import Set
from jaxsvi._solvers.search import Found
from jaxsvi._trees import choose, in_some_of, is_float

T = TypeVar("T")


def _jvp_of_moving(function: Callable[[Any], T], primals: Any, tangents: Any) -> tuple[T, T]:
    """`jax.jvp` in the perturbed leaves alone: zero times an infinite slope elsewhere is NaN."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents, is_leaf=lambda t: isinstance(t, SymbolicZero))
    moving = [i for i, t in enumerate(changes) if not isinstance(t, SymbolicZero) and is_float(t)]

    of_moving = in_some_of(lambda new: function(jax.tree.unflatten(structure, new)), leaves, moving)
    with jax.default_matmul_precision("highest"):  # For the rules of custom derivatives in F.
        return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])


def with_derivative_of(plain: Callable[[Any], T], fast: Callable[[Any], T], inputs: Any) -> T:
    """`fast(inputs)`, unless it is being differentiated: then the equal `plain` takes over."""
    run = jax.custom_jvp(lambda inputs: fast(inputs))
    run.defjvp(lambda p, t: _jvp_of_moving(plain, p[0], t[0]), symbolic_zeros=True)
    return run(inputs)


def differentiable(
    search: Callable[[Any], tuple[Found, Any]], report: Callable[[Any, Found, Any], T], inputs: Any
) -> T:
    """`report(inputs, *search(inputs))`, as a smooth function of `inputs` within the cell found.

    `inputs` starts with the field and the set.
    """

    @jax.custom_jvp
    def run(inputs: Any) -> T:
        found, extra = search(inputs)
        # Under `vmap`, an output must be batched here if it is in the rule, where all meet `ok`.
        return choose(found.status == 0, *[report(inputs, found, extra)] * 2)

    def run_jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        with jax.default_matmul_precision("highest"):
            found, extra = search(lax.stop_gradient(primals[0]))

        def smooth(inputs: Any) -> T:
            result = report(inputs, _attach(inputs[0], inputs[1], found), extra)
            return choose(found.status == 0, result, result)

        return _jvp_of_moving(
            lambda i: guard(found.status == 0, smooth, i), primals[0], tangents[0]
        )

    run.defjvp(run_jvp, symbolic_zeros=True)
    return run(inputs)


def _attach(field: Field, S: Set, found: Found) -> Found:
    field = field.condensed()
    point = _cell_solution((field, S), found.face, found.slope.nudge)
    face = Face(point[: S.dim], point[S.dim :], found.face.basic)
    slope = found.slope._replace(jacobian=field.jacobian(face.x + found.slope.nudge))
    return found._replace(face=face, value=field.mean(face.x), slope=slope, tableau=None)


@jax.custom_jvp
def _cell_solution(problem: tuple[Field, Set], face: Face, nudge: Array) -> Array:
    """x and the multipliers, with the derivative of the equations that hold on their face."""
    return jnp.concatenate([face.x, face.multipliers])


def _cell_solution_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (field, S), face, nudge = primals
    point = _cell_solution(*primals)
    x, multipliers = jnp.split(point, [S.dim])
    free, tight = jnp.split(face.basic, [S.dim])
    constraints = S._constraints(x.dtype)
    on_lower, on_upper = face.x <= constraints.lower, face.x >= constraints.upper

    def equations(problem: tuple[Field, Set]) -> tuple[Array, Array, Array]:
        moved = problem[1]._constraints(x.dtype)
        balance = problem[0].mean(x) + moved.normal(multipliers)
        slack = jnp.where(tight, moved.limits, 0) - dot(moved.rows, x)
        # A fixed variable follows whichever bound F pushes it against.
        follows_lower = on_lower & ~(on_upper & (balance < 0))
        held = jnp.where(follows_lower, moved.lower, jnp.where(on_upper, moved.upper, 0))
        return balance, slack, jnp.where(free, 0, held)

    balance, slack, held = _jvp_of_moving(equations, primals[0], tangents[0])[1]
    jacobian = field.jacobian(x + nudge)
    plain = constraints._replace(equality=jnp.zeros_like(constraints.equality))
    system = build_system(jacobian, jnp.zeros_like(x), plain)
    pushed = jnp.concatenate([balance + dot(jacobian, held), slack - dot(constraints.rows, held)])
    pushed = jnp.where(face.basic, pushed * system.scale, 0)
    change = -solve(principal_block(system.matrix, face.basic), pushed) * system.scale
    return point, change.at[: S.dim].add(held)


_cell_solution.defjvp(_cell_solution_jvp, symbolic_zeros=True)


def guard(ok: Array, function: Callable[[Any], T], inputs: Any) -> T:
    """`function(inputs)`, whose derivative unless `ok` is NaN, or zero if the caller masks it."""

    def gate(leaf: Array) -> Array:
        return jnp.where(ok, leaf, lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    # The gate keeps a failure's NaNs from shared inputs. This sum is the one way round it.
    inputs = jax.tree.map(jnp.asarray, inputs)
    bypass = sum(jnp.sum(leaf).astype(float) for leaf in jax.tree.leaves(inputs) if is_float(leaf))
    return jax.tree.map(
        lambda out: _spoil(gate(out), bypass, ok) if is_float(out) else out,
        function(jax.tree.map(gate, inputs)),
    )


@jax.custom_jvp
def _spoil(out: Array, bypass: Array, ok: Array) -> Array:
    return out


@_spoil.defjvp
def _spoil_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    out, _, ok = primals
    # No linear map sends zero to zero and all else to NaN. `custom_linear_solve` takes our word.
    spoiled = lax.custom_linear_solve(
        lambda t: t,
        jnp.broadcast_to(tangents[1], out.shape).astype(out.dtype),
        solve=lambda _, t: jnp.where(ok, jnp.zeros_like(t), t * jnp.nan),
        transpose_solve=lambda _, t: jnp.where(ok | (t == 0), jnp.zeros_like(t), jnp.nan),
    )
    return _spoil(*primals), tangents[0] + spoiled

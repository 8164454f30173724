"""Solve an affine problem: pivot, check the answer, and fall back on Lemke's method."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.lemke import lemke, refutes, standard_form
from jaxsvi._affine.pivoting import Bounds, principal_pivots
from jaxsvi._affine.system import System, build_system
from jaxsvi._affine.tableau import Tableau, all_held, at_basis, refine
from jaxsvi._backend import kernel, safeguard_each
from jaxsvi._linalg import epsilon, identity, principal_block, solve, tolerance
from jaxsvi._status import Status, first_status
from jaxsvi._trees import all_finite, choose
from jaxsvi._types import Integer, Matrix, Scalar, Vector

# Above this many variables, blocked factorisations beat a run of rank-one updates.
BLOCKED_ABOVE = 64
_BLOCK_STEPS = 12


class Attempt(NamedTuple):
    tableau: Tableau
    v: Float[Array, " size"]
    residual: Scalar
    steps: Integer
    status: Integer


class AffineSolution(NamedTuple):
    face: Face
    tableau: Tableau
    residual: Scalar
    steps: Integer
    status: Integer


@partial(jax.jit, static_argnames="rounds")
def solve_affine(
    jacobian: Matrix,
    offset: Vector,
    constraints: Constraints,
    start: Vector | None = None,
    rounds: int | None = None,
    basis: Bool[Array, " size"] | None = None,
    scale: Vector | None = None,
) -> AffineSolution:
    """Solve 0 ∈ jacobian @ x + offset + N_S(x). The result has no derivative.

    `rounds` limits the runs of Lemke's method. Beyond the first few, they serve only problems
    that are not monotone. The pivots begin at `basis`, if that is given and regular. `scale`
    is as in `build_system`.
    """
    jacobian, offset, constraints = lax.stop_gradient((jacobian, offset, constraints))
    q = constraints.dim
    system = build_system(jacobian, offset, constraints, scale)
    x = jnp.zeros_like(offset) if start is None else lax.stop_gradient(start)
    v = jnp.clip(system.scaled(x, jnp.zeros_like(constraints.limits)), system.lower, system.upper)

    # Inequality rows are met from the unconstrained solution, whose multipliers are feasible.
    wanted = (jnp.arange(v.shape[0]) < q) & (system.lower < system.upper)
    wanted &= jnp.any(~constraints.equality & jnp.isfinite(constraints.limits))
    tableau = None
    if basis is not None:
        tableau = _if_regular(at_basis(system, basis, v), all_held(system, v))
        wanted &= ~jnp.any(tableau.basic)
    elif q > BLOCKED_ABOVE:
        basic, held = (wanted, v) if constraints.row_count else _block_newton(system, v)
        tableau = _if_regular(at_basis(system, basic, held), all_held(system, v))
    attempt = kernel(partial(_finish, q=q), system, v if tableau is None else tableau, wanted)

    finite = all_finite((jacobian, offset)) & constraints.defined()
    needed = finite & ~constraints.crossed() & (attempt.status != 0)
    if rounds != 0:
        by_lemke = partial(_by_lemke, q=q, rounds=rounds or (64 if q <= BLOCKED_ABOVE else 6))
        attempt = safeguard_each(needed, by_lemke, attempt, system, attempt)
    status = first_status(
        (constraints.crossed(), Status.EMPTY_SET),
        (~finite, Status.NON_FINITE),
        default=attempt.status,
    )
    face = system.face(attempt.v, attempt.tableau.basic, constraints)
    return AffineSolution(face, attempt.tableau, attempt.residual, attempt.steps, status)


def differentiable_solution(
    jacobian: Matrix, offset: Vector, constraints: Constraints, **options: PyTree
) -> tuple[Face, Integer]:
    """The solution, NaN if there is none, with the derivative of its cell; and the status."""
    found = solve_affine(jacobian, offset, constraints, **options)
    system = build_system(jacobian, offset, constraints)
    basic, v = found.tableau.basic, found.tableau.v
    held = jnp.where(v <= system.lower, system.lower, jnp.where(v >= system.upper, system.upper, v))
    moving = at_basis(system, basic, jnp.where(basic, v, held)).v * system.scale
    change = jnp.where(found.status == 0, moving - lax.stop_gradient(moving), jnp.nan)
    x, multipliers = jnp.split(change, [constraints.dim])
    return Face(found.face.x + x, found.face.multipliers + multipliers, basic), found.status


def _if_regular(tableau: Tableau, otherwise: Tableau) -> Tableau:
    largest = jnp.max(jnp.abs(tableau.matrix))
    return choose(largest * epsilon(largest) < 1e-2, tableau, otherwise)


def _finish(
    system: System, start: Tableau | Float[Array, " size"], wanted: Bool[Array, " size"], q: int
) -> Attempt:
    """Pivot on from a tableau or a held point, and judge the result by the original system."""
    tableau = start if isinstance(start, Tableau) else all_held(system, start)
    size = wanted.shape[0]
    bounds = Bounds(
        system.lower, system.upper, jnp.arange(size) >= q, wanted, jnp.max(jnp.abs(tableau.v))
    )
    tableau, pivots, _ = principal_pivots(tableau, bounds, size > q)
    v = refine(system, tableau)
    residual = system.residual(v)
    # A pivot on rounding error gives a huge point, whose relative residual is tiny all the same.
    data = system.data_size()
    sane = (data == 0) | (jnp.max(jnp.abs(v)) * epsilon(v) <= 0.03 * data)
    if size > q:
        # At a vertex it may leave the point right, but more rows tight than variables free.
        sane &= jnp.sum(jnp.where(tableau.basic, jnp.where(bounds.is_row, -1.0, 1.0), 0)) >= 0
    solved = (residual <= tolerance(v)) & sane
    status = first_status((solved, Status.OK), default=Status.NOT_CONVERGED)
    return Attempt(tableau, v, residual, pivots, status)


def _block_newton(
    system: System, v: Float[Array, " size"]
) -> tuple[Bool[Array, " size"], Float[Array, " size"]]:
    """Semismooth Newton steps on the normal map, which may change many cells' worth at once."""

    def cell(z: Array) -> tuple[Array, Array]:
        return (z > system.lower) & (z < system.upper), jnp.clip(z, system.lower, system.upper)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = carry
        basic, v = cell(z)
        w = jnp.where(basic, system.evaluate(v), 0)
        v = v - solve(principal_block(system.matrix, basic), w)
        z = v - jnp.where(basic, 0, system.evaluate(v))
        return z, jnp.any(cell(z)[0] != basic), count + 1

    first = (v - system.evaluate(v), jnp.bool_(True), jnp.int32(0))
    return cell(lax.while_loop(lambda c: c[1] & (c[2] < _BLOCK_STEPS), step, first)[0])


@partial(jax.jit, static_argnames=("q", "rounds"))
def _by_lemke(system: System, failed: Attempt, *, q: int, rounds: int) -> Attempt:
    """Run Lemke's method until its answer passes the check or its ray refutes the problem.

    Even rounds start afresh: first from the empty basis, later from random ones. Odd rounds go
    on from a new factorisation of the last basis, which clears the rounding that piled up.
    """
    size = system.offset.shape[0]
    dtype = system.offset.dtype
    draws = jnp.asarray(np.random.default_rng(0).random((rounds, 3, 2 * size)), dtype)
    origin, data = jnp.clip(0, system.lower, system.upper), system.data_size()
    unit = identity(system.matrix)

    def run(carry: tuple[Attempt, Array, Array]) -> tuple[Attempt, Array, Array]:
        best, previous, count = carry
        cover, ties, coin = draws[count]
        horizon = jnp.where(count % 4 < 2, data * epsilon(data) ** -0.4, jnp.inf)
        form = standard_form(system, horizon)
        scattered = (count >= 4) & (coin < jnp.mean(cover[:2])) & (form.signs != 0)
        start = jnp.where(count % 2 == 1, previous, scattered)
        most = jnp.where(count == 0, 2000 * size, 40 * size)
        ending = lemke(form, start, 0.5 + cover, 0.5 + ties, most)

        tableau = _if_regular(
            at_basis(system, *form.basis(ending.chosen)), all_held(system, origin)
        )
        attempt = _finish(system, tableau, jnp.zeros(size, bool), q)
        ray = form.direction(ending.ray)
        directions = jnp.vstack([ray, jnp.where(jnp.arange(size) < q, 0, ray), unit, -unit])
        proofs = refutes(system, directions)
        status = first_status(
            (attempt.status == 0, Status.OK),
            (jnp.any(proofs & jnp.all(directions[:, :q] == 0, axis=1)), Status.EMPTY_SET),
            (jnp.any(proofs), Status.NO_SOLUTION),
            default=Status.NOT_CONVERGED,
        )
        steps = best.steps + ending.pivots + attempt.steps
        best = choose((status == 0) | (attempt.residual < best.residual), attempt, best)
        return best._replace(steps=steps, status=status), ending.chosen, count + 1

    def undecided(carry: tuple[Attempt, Array, Array]) -> Array:
        return (carry[0].status == int(Status.NOT_CONVERGED)) & (carry[2] < rounds)

    return lax.while_loop(undecided, run, (failed, jnp.zeros(2 * size, bool), jnp.int32(0)))[0]

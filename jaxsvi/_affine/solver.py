"""Solve an affine problem: walk, check the answer, and send the lanes that fail to Lemke."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.lemke import lemke, refutes, standard_form
from jaxsvi._affine.system import System, build_system
from jaxsvi._affine.tableau import Tableau, all_held, at_basis, refine
from jaxsvi._affine.walk import Route, walk
from jaxsvi._linalg.dense import epsilon, identity, principal_block, tolerance
from jaxsvi._linalg.factor import solve
from jaxsvi._linalg.lanes import rarely
from jaxsvi._status import Status, first_status
from jaxsvi._trees import all_finite, choose

# Above this many variables, blocked factorisations beat a run of rank-one updates.
BLOCKED_ABOVE = 64
_BLOCK_STEPS = 12


class Attempt(NamedTuple):
    tableau: Tableau
    v: Array
    residual: Array
    steps: Array
    status: Array


class AffineSolution(NamedTuple):
    face: Face
    system: System
    tableau: Tableau
    residual: Array
    steps: Array
    status: Array


@partial(jax.jit, static_argnames=("rounds", "hasty"))
def solve_affine(
    jacobian: Array,
    offset: Array,
    constraints: Constraints,
    start: Array | None = None,
    rounds: int | None = None,
    hasty: bool = False,
) -> AffineSolution:
    """Solve 0 ∈ jacobian @ x + offset + N_S(x). The result has no derivative.

    `rounds` limits the runs of Lemke's method. Beyond the first few, they serve only problems
    that are not monotone. `hasty` leaves Lemke out, and reports the lanes that need it as failed.
    """
    jacobian, offset, constraints = lax.stop_gradient((jacobian, offset, constraints))
    q = constraints.dim
    system = build_system(jacobian, offset, constraints)
    x = jnp.zeros_like(offset) if start is None else lax.stop_gradient(start)
    v = jnp.clip(system.scaled(x, jnp.zeros_like(constraints.limits)), system.lower, system.upper)

    # Inequality rows are met from the unconstrained solution, whose multipliers are feasible.
    wanted = (jnp.arange(v.shape[0]) < q) & (system.lower < system.upper)
    wanted &= jnp.any(~constraints.equality & jnp.isfinite(constraints.limits))
    tableau = all_held(system, v)
    if q > BLOCKED_ABOVE:
        basic, held = (wanted, v) if constraints.row_count else _block_newton(system, v)
        tableau = _if_regular(at_basis(system, basic, held), tableau)
    attempt = _finish(system, tableau, wanted, q)

    finite = all_finite((jacobian, offset)) & constraints.defined()
    needed = finite & ~constraints.crossed() & (attempt.status != 0)
    rounds = rounds or (64 if q <= BLOCKED_ABOVE else 6)
    if not hasty:
        safely = partial(_pivot_safely, q=q, rounds=rounds)
        attempt = rarely(safely, needed, attempt, system, attempt)
    status = first_status(
        (constraints.crossed(), Status.EMPTY_SET),
        (~finite, Status.NON_FINITE),
        default=attempt.status,
    )
    face = system.face(attempt.v, attempt.tableau.basic, constraints)
    return AffineSolution(face, system, attempt.tableau, attempt.residual, attempt.steps, status)


def differentiable_solution(
    jacobian: Array, offset: Array, constraints: Constraints
) -> tuple[Face, Array]:
    """The solution, NaN if there is none, with the derivative of its cell; and the status."""
    found = solve_affine(jacobian, offset, constraints)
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


def _finish(system: System, tableau: Tableau, wanted: Array, q: int) -> Attempt:
    """Walk on from a tableau, and judge the point reached by the original system."""
    size = wanted.shape[0]
    route = Route(
        system.lower, system.upper, jnp.arange(size) >= q, wanted, jnp.max(jnp.abs(tableau.v))
    )
    tableau, pivots, _ = walk(tableau, route, size > q)
    v = refine(system, tableau)
    residual = system.residual(v)
    # A pivot on rounding error gives a huge point, whose relative residual is tiny all the same.
    data = system.data_size()
    sane = (data == 0) | (jnp.max(jnp.abs(v)) * epsilon(v) <= 0.03 * data)
    solved = (residual <= tolerance(v)) & sane
    status = first_status((solved, Status.OK), default=Status.NOT_CONVERGED)
    return Attempt(tableau, v, residual, pivots, status)


def _block_newton(system: System, v: Array) -> tuple[Array, Array]:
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
def _pivot_safely(system: System, failed: Attempt, *, q: int, rounds: int) -> Attempt:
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

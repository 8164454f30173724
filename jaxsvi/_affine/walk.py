"""The fast path: Newton steps from cell to neighbouring cell, each a rank-one update.

Every array in the loop has its lanes on the last axis, and each lane picks its own pivot.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._affine.tableau import Tableau
from jaxsvi._linalg.dense import epsilon, tolerance
from jaxsvi._linalg.lanes import lanes_last

_GREEDY_SWEEPS = 3
_MOST_SWEEPS = 8


class Route(NamedTuple):
    """The bounds on v, which entries are row multipliers, and which to make basic first."""

    lower: Array
    upper: Array
    is_row: Array
    wanted: Array
    size: Array  # Of the terms behind the values, whose rounding is no violation.


class Arrival(NamedTuple):
    tableau: Tableau
    pivots: Array
    solved: Array


class _Pivot(NamedTuple):
    position: Array  # -1 for none.
    step: Array  # The change in the held quantity.
    target: Array  # Where it brings the value.
    left: Array  # The matrix gains the outer product of these two.
    right: Array


class _State(NamedTuple):
    tableau: Tableau
    # A pivot is chosen in one turn and made in the next. Otherwise XLA fuses the choice into
    # the update, and repeats it for every entry of the matrix.
    pivot: _Pivot
    wanted: Array
    peak: Array  # The largest that each diagonal entry has been, which bounds its rounding.
    longest: Array  # The longest step so far, which bounds the rounding in the values.
    driving: Array  # The index being repaired over several pivots, or -1.
    pivots: Array
    moving: Array
    solved: Array


def _positions(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)[:, None]


def _apply(tableau: Tableau, pivot: _Pivot) -> Tableau:
    matrix, values, held, basic = tableau
    here, in_column = (_positions(count) == pivot.position[None] for count in matrix.shape[:2])
    kept = jnp.where(here[:, None] | in_column[None], 0, matrix)
    return Tableau(
        matrix=kept + pivot.left[:, None] * pivot.right[None],
        values=jnp.where(here, jnp.where(basic, 0, held), values) + pivot.left * pivot.step[None],
        held=jnp.where(here & basic, pivot.target[None], held),
        basic=basic != here,
    )


def _first_largest(score: Array) -> tuple[Array, Array]:
    # Two plain reductions vectorise, where `argmax` does not.
    size = score.shape[0]
    best = jnp.max(score, axis=0)
    return jnp.min(jnp.where(score == best[None], _positions(size), size - 1), axis=0), best


def _entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Each lane's own slice of an array."""
    index = index.reshape((1,) * (array.ndim - 1) + index.shape)
    return jnp.take_along_axis(array, index, axis, mode="promise_in_bounds").squeeze(axis)


def _first_blocker(
    tableau: Tableau, route: Route, k: Array, step: Array, usable: Array
) -> tuple[Array, Array]:
    """The index to pivot on so as to repair k, and how fast each value moves meanwhile.

    That is k itself, unless another gets in the way first. A broken constraint is repaired with
    the multipliers kept feasible, as in the dual method of Goldfarb and Idnani, and a multiplier
    of the wrong sign with the constraints kept feasible.
    """
    matrix, values, held, basic = tableau
    slope = _entry(matrix, k, axis=1) * jnp.sign(step)[None]
    floor = jnp.where(basic, route.lower, jnp.where(held >= route.upper, -jnp.inf, 0))
    ceiling = jnp.where(basic, route.upper, jnp.where(held <= route.lower, jnp.inf, 0))
    distance = (jnp.where(slope < 0, floor, ceiling) - values) / slope
    is_primal = basic != route.is_row
    blocks = (is_primal != _entry(is_primal, k)[None]) & usable & (distance >= 0)
    blocks &= jnp.abs(slope) > tolerance(slope) * jnp.max(jnp.abs(slope), axis=0)[None]
    blocker, best = _first_largest(jnp.where(blocks, -distance, -jnp.inf))
    return jnp.where(-best < jnp.abs(step), blocker, k), slope


def _advance(route: Route, rounding: Array, leak: Array, has_rows: bool, state: _State) -> _State:
    matrix, values, held, basic = tableau = _apply(state.tableau, state.pivot)
    size = values.shape[0]
    index = _positions(size)
    diagonal = matrix[index[:, 0], index[:, 0]]
    just_moved = index == state.pivot.position[None]
    peak = jnp.maximum(jnp.where(just_moved, 0, state.peak), jnp.abs(diagonal))
    wanted = state.wanted & ~just_moved
    usable = jnp.abs(diagonal) > tolerance(values) * peak

    can_fall, can_rise = held > route.lower, held < route.upper
    target = jnp.where(basic, jnp.clip(values, route.lower, route.upper), 0)
    excused = ~basic & jnp.where(values > 0, ~can_fall, ~can_rise)
    violation = jnp.where(excused, 0, jnp.abs(values - target))
    violated = violation > rounding + leak * state.longest[None]
    # The least-index rule is slower than the greedy one, but cannot cycle on a P-matrix.
    rank = (size - index).astype(values.dtype)
    greedy = (state.pivots < _GREEDY_SWEEPS * size)[None]
    score = jnp.where(violated, jnp.where(greedy, violation, rank), 0)
    adrift = ~basic & can_fall & can_rise
    eager = usable & (adrift | wanted & ~basic)
    urgent = float(jnp.finfo(values.dtype).max) / (4 * size)
    score = jnp.where(eager, urgent * rank, score)
    if has_rows:
        # An equality has no pivot until one of its variables is basic.
        score = jnp.where(adrift & ~usable, score * epsilon(values), score)
        score = jnp.where(violated & (index == state.driving[None]), jnp.inf, score)
    chosen, best = _first_largest(score)

    k, entering = chosen, (best >= urgent) & (best < jnp.inf)
    if has_rows:
        gap = _entry(target - values, chosen)
        step = gap * jnp.where(_entry(usable, chosen), 1 / _entry(diagonal, chosen), jnp.inf)
        blocker, slope = _first_blocker(tableau, route, chosen, step, usable)
        k = jnp.where(entering, chosen, blocker)
        blocked_at = jnp.where(basic, jnp.where(slope < 0, route.lower, route.upper), 0)
        target = jnp.where((k == chosen)[None], target, blocked_at)

    moving = state.moving & (best > 0) & _entry(usable, k) & (state.pivots < _MOST_SWEEPS * size)
    inverse = jnp.where(moving, 1 / _entry(diagonal, k), 0)
    step = jnp.where(moving, _entry(target - values, k) * inverse, 0)
    column, row = _entry(matrix, k, axis=1), _entry(matrix, k, axis=0)
    pivot = _Pivot(
        position=jnp.where(moving, k, -1),
        step=step,
        target=_entry(target, k),
        left=jnp.where(index == k[None], 1, column),
        right=jnp.where(_positions(row.shape[0]) == k[None], 1, -row) * inverse[None],
    )
    return _State(
        tableau,
        pivot,
        wanted=wanted & entering[None],
        peak=peak,
        longest=jnp.maximum(state.longest, jnp.abs(step)),
        driving=jnp.where(k == chosen, -1, chosen),
        pivots=state.pivots + moving.astype(jnp.int32),
        moving=moving,
        solved=best == 0,
    )


def _walk_lanes(has_rows: bool, tableau: Tableau, route: Route) -> Arrival:
    values = tableau.values
    count = jnp.zeros(values.shape[1:], jnp.int32)
    zero = jnp.zeros_like(values[0])
    start = _State(
        tableau,
        _Pivot(count - 1, zero, zero, jnp.zeros_like(values), jnp.zeros_like(tableau.matrix[0])),
        wanted=route.wanted,
        peak=jnp.where(tableau.basic, 0, jnp.ones_like(values)),
        longest=route.size,
        driving=count - 1,
        pivots=count,
        moving=count == 0,
        solved=count != 0,
    )
    # A long step leaves rounding in the values that it touches, but not in an uncoupled one.
    size, slack = values.shape[0], 64 * epsilon(values)
    others = (tableau.matrix[:, :size] != 0) & ~jnp.eye(size, dtype=bool)[:, :, None]
    leak = slack * jnp.any(others, axis=1).astype(values.dtype)
    advance = partial(_advance, route, slack * jnp.abs(values), leak, has_rows)
    end = lax.while_loop(lambda state: jnp.any(state.moving), advance, start)
    return Arrival(end.tableau, end.pivots, end.solved)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def walk(tableau: Tableau, route: Route, has_rows: bool) -> Arrival:
    """Pivot until the tableau solves its system, a pivot is too small, or the steps run out."""
    return lanes_last(partial(_walk_lanes, has_rows))(tableau, route)


@walk.defjvp
def _walk_jvp(has_rows: bool, primals: Any, tangents: Any) -> tuple[Arrival, Arrival]:
    arrival = walk(*lax.stop_gradient(primals), has_rows)
    end = arrival.tableau

    def in_one_jump(tableau: Tableau, route: Route) -> Arrival:
        held = jnp.where(end.held == route.upper, route.upper, tableau.held)
        held = jnp.where(end.held == route.lower, route.lower, held)
        return arrival._replace(tableau=tableau.moved_to(end.basic, held))

    return jax.jvp(in_one_jump, primals, tangents)

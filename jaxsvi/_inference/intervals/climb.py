"""The default's cells: those that a best-first search for each end of the interval visits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.intervals.cells import Cell, Experiment, States, across, blockers, enter
from jaxsvi._inference.intervals.conditional_test import End, accepted, no_end, project
from jaxsvi._linalg.dense import diagonal, epsilon, nonzero_or_one, tolerance
from jaxsvi._linalg.in_kernel import greater, largest, lesser, positions, with_entry
from jaxsvi._linalg.native import entry
from jaxsvi._trees import choose

# These bound the effort, and take no part in the test: more effort only adds cells of the proved
# interval. `make bench-worst` searches for a problem on which they are too few.
MOST_CELLS = 64
_PATIENCE = MOST_CELLS // 2  # Cells in a row that gain nothing.
_AHEAD = 3  # How many more constraints are expected to become active, at most.
_WEAK = 0.25  # The least effect on the target that makes a wall worth crossing, in its errors.


def reach(critical: Float[Array, " ranks"]) -> Float[Array, ""]:
    """The distance in standard errors beyond which the climb takes a wall to be out of play."""
    return jnp.sqrt(critical[min(1 + _AHEAD, len(critical) - 1)])


class _Visited(NamedTuple):
    """A row for each cell so far."""

    states: Int[Array, "cells k"]
    keys: Int[Array, " cells"]
    ends: Float[Array, " cells"]  # Minus infinity once the cell has been opened.
    promise: Float[Array, "cells walls"]
    blockers: Int[Array, "cells walls"]


class _Frontier(NamedTuple):
    opened: Int[Array, ""]
    untried: Float[Array, " walls"]  # The promise of the opened cell's walls, zero once tried.
    candidate: States
    has_candidate: Bool[Array, ""]


class _Climb(NamedTuple):
    visited: _Visited
    total: Int[Array, ""]
    idle: Int[Array, ""]
    frontier: _Frontier
    best: tuple[States, End]


def _key(states: States) -> Int[Array, ""]:
    """A hash that is one to one for up to 13 constraints."""
    powers = np.array([pow(5, i, 2**32) for i in range(len(states))], np.uint32)
    return jnp.sum(states * powers.astype(np.int32), dtype=jnp.int32)


def _promise(cell: Cell, met: Bool[Array, "2 k+1"], critical: Array) -> Float[Array, " walls"]:
    """How much crossing each wall might gain. It is zero for those not worth trying."""
    spread, own, small = cell.spread[:-1], cell.spread[-1], tolerance(cell.spread)
    curvature, effect = jnp.abs(diagonal(cell.matrix[:-1])), jnp.abs(cell.matrix[-1])
    shift = jnp.where(curvature > 0, effect * spread / curvature, jnp.where(effect > 0, jnp.inf, 0))
    matters = jnp.tile(shift >= _WEAK * own, 2) & cell.walls_within(reach(critical))
    gain = jnp.tile(greater(lesser(shift / nonzero_or_one(own), 1 / small), small), 2)
    errors = cell.gaps / jnp.tile(nonzero_or_one(spread), 2)
    nearness = jnp.where(errors < 0, 1 - errors, 1 / (1 + errors))
    return jnp.where(matters | met[:, :-1].ravel(), gain * nearness, 0)


def _margin(end: Array, origin: Array) -> Array:
    """Neighbours often share an end, and rounding must not choose between them."""
    return epsilon(end) ** 0.5 * jnp.abs(end - origin)


def _with_next_candidate(state: _Climb, origin: Array) -> _Climb:
    """Take the opened cell's most promising new neighbour. If it has none, open the best cell."""
    visited, cells = state.visited, positions(MOST_CELLS)

    def open_best(frontier: _Frontier, ends: Array) -> tuple[_Frontier, Array]:
        index, best = largest(ends)
        first = jnp.min(jnp.where(ends >= best - _margin(best, origin), cells, index))
        frontier = frontier._replace(opened=first, untried=entry(visited.promise, first))
        return frontier, jnp.where(cells == first, -jnp.inf, ends)

    def try_wall(frontier: _Frontier, ends: Array) -> tuple[_Frontier, Array]:
        opened, wall = frontier.opened, largest(frontier.untried)[0]
        states = across(entry(visited.states, opened), wall)
        states = across(states, entry(entry(visited.blockers, opened), wall))
        is_new = ~jnp.any((visited.keys == _key(states)) & (cells < state.total))
        untried = with_entry(frontier.untried, wall, jnp.zeros_like(origin))
        return _Frontier(opened, untried, states, is_new), ends

    def has_walls(frontier: _Frontier) -> Array:
        return jnp.any(frontier.untried > 0)

    frontier, ends = lax.while_loop(
        lambda c: ~c[0].has_candidate & (has_walls(c[0]) | jnp.any(c[1] > -jnp.inf)),
        lambda c: lax.cond(has_walls(c[0]), try_wall, open_best, *c),
        (state.frontier._replace(has_candidate=jnp.bool_(False)), visited.ends),
    )
    return state._replace(visited=visited._replace(ends=ends), frontier=frontier)


def _one_end(
    experiment: Experiment, critical: Array, sign: Array, enough: Array
) -> tuple[States, End]:
    k, dtype = len(experiment.states), critical.dtype
    origin = sign * (experiment.rows.values[-2] + experiment.rows.values[-1])

    def visit(state: _Climb) -> _Climb:
        cell = enter(experiment, state.frontier.candidate)
        start = project(cell.hypothesis, critical[-1])
        end, _, met = accepted(cell.hypothesis, start, sign, critical, _AHEAD)
        end = cell.in_target_units(end, sign)
        promise = _promise(cell, met, critical)
        second_walls, unbounded = blockers(experiment, cell, promise > 0, critical)
        value = jnp.where(jnp.where(sign > 0, unbounded[1], unbounded[0]), jnp.inf, end.value)
        value = jnp.where(cell.is_regular & (end.value > -jnp.inf), value, -jnp.inf)

        row = _Visited(cell.states, _key(cell.states), value, promise, second_walls)
        visited = jax.tree.map(
            lambda all, one: with_entry(all, state.total, one), state.visited, row
        )
        gain = jnp.where(cell.is_redundant, -jnp.inf, value - state.best[1].value)
        margin = _margin(value, origin)
        # Many cells may pin the target at one degenerate vertex, and the way on is through them.
        progress = (gain > margin) | ((end.critical == 0) & (value > -jnp.inf) & (gain >= -margin))
        state = _Climb(
            visited,
            state.total + 1,
            jnp.where(progress, 0, state.idle + 1),
            state.frontier,
            choose(gain > 0, (cell.states, end._replace(value=value)), state.best),
        )
        return _with_next_candidate(state, origin)

    def goes_on(state: _Climb) -> Array:
        has_effort = (state.total < MOST_CELLS) & (state.idle < _PATIENCE)
        return state.frontier.has_candidate & has_effort & (state.best[1].value < enough)

    visited = _Visited(
        jnp.zeros((MOST_CELLS, k), jnp.int32),
        jnp.zeros(MOST_CELLS, jnp.int32),
        jnp.full(MOST_CELLS, -jnp.inf, dtype),
        jnp.zeros((MOST_CELLS, 2 * k), dtype),
        jnp.zeros((MOST_CELLS, 2 * k), jnp.int32),
    )
    zero = jnp.int32(0)
    frontier = _Frontier(zero, jnp.zeros(2 * k, dtype), experiment.states, jnp.bool_(True))
    nothing = (experiment.states, no_end(-jnp.inf, experiment.rows.values[1:]))
    return lax.while_loop(goes_on, visit, _Climb(visited, zero, zero, frontier, nothing)).best


def climb(
    experiment: Experiment, critical: Float[Array, " ranks"], enough: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End]:
    """The greatest accepted -target and +target that the search finds, each with its cell.

    It opens the cell with the best end so far, and tries the neighbours across each wall that the
    projection met there, or that is within reach and would move the target. An end that reaches
    `enough` will be clipped, and needs no more search.
    """
    signs = jnp.array([-1, 1], critical.dtype)
    return lax.map(lambda side: _one_end(experiment, critical, *side), (signs, enough))

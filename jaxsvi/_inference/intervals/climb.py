"""The default's cells: those that a best-first search for each end of the interval visits."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.intervals.cells import Cell, Experiment, States, across, blockers, enter
from jaxsvi._inference.intervals.conditional_test import End, accepted, no_end, project
from jaxsvi._linalg.dense import diagonal, epsilon, nonzero_or_one, tolerance
from jaxsvi._linalg.in_kernel import greater, largest, lesser, with_entry
from jaxsvi._linalg.native import entry
from jaxsvi._trees import choose

# These bound the effort, and take no part in the test: more effort only adds cells of the proved
# interval. `make bench-worst` searches for a problem on which they are too few.
MOST_CELLS = 1024
_BEAM = 32  # Cells whose untried walls are remembered.
_PATIENCE = 16  # Cells that neither gain anything nor were forecast to double the end.
_AHEAD = 3  # How many more constraints are expected to become active, at most.
_WEAK = 0.25  # The least effect on the target that makes a wall worth crossing, in its errors.


def reach(critical: Float[Array, " ranks"]) -> Float[Array, ""]:
    """The distance in standard errors beyond which the climb takes a wall to be out of play."""
    return jnp.sqrt(critical[min(1 + _AHEAD, len(critical) - 1)])


def _slopes(cell: Cell, sign: Float[Array, ""]) -> Float[Array, " walls"]:
    """What crossing a wall adds to sign * target, for each standard error beyond it."""
    curvature, effect = diagonal(cell.matrix[:-1]), sign * cell.matrix[-1]
    steepest = nonzero_or_one(cell.spread[-1]) / tolerance(cell.spread)
    slope = jnp.where(curvature == 0, jnp.sign(effect) * steepest, 0)
    slope = jnp.where(curvature != 0, effect * cell.spread[:-1] / curvature, slope)
    return jnp.concatenate([slope, -slope])


def _forecasts(cell: Cell, slopes: Array, sign: Array, critical: Array) -> Float[Array, " walls"]:
    """The greatest sign * target beyond each wall and within Wald's radius, with no other wall.

    Split the noise into its part across the wall and the rest. Beyond the wall the target is linear
    in the two, so it is greatest along its gradient, or else on the wall.
    """
    own, correlation = cell.spread[-1], sign * cell.hypothesis.correlation[-1, :-1]
    distance = cell.gaps / jnp.tile(nonzero_or_one(cell.spread[:-1]), 2)
    rate = own * jnp.concatenate([-correlation, correlation])
    rest = greater(own**2 - rate**2, 0)
    steepness = jnp.sqrt(((rate + slopes) ** 2 + rest) / critical[1])
    step = greater((rate + slopes) / nonzero_or_one(steepness), distance)
    sideways = jnp.sqrt(rest * greater(critical[1] - step**2, 0))
    return sign * cell.target + rate * step + slopes * (step - distance) + sideways


class _Beam(NamedTuple):
    """A row for each remembered cell. A wall's promise is minus infinity once it is tried."""

    states: Int[Array, "beam k"]
    blockers: Int[Array, "beam walls"]
    promise: Float[Array, "beam walls"]
    greatest: Float[Array, " beam"]

    def with_cell(self, states: States, blockers: Array, promise: Array) -> "_Beam":
        """The least promising cell makes room."""
        row, new = largest(-self.greatest)[0], (states, blockers, promise, largest(promise)[1])
        return _Beam(*(with_entry(rows, row, one) for rows, one in zip(self, new, strict=True)))


class _Candidate(NamedTuple):
    states: States
    promise: Float[Array, ""]  # Minus infinity if there is none.


def _key(states: States) -> Int[Array, ""]:
    """A hash that is one to one for up to 13 constraints."""
    powers = np.array([pow(5, i, 2**32) for i in range(len(states))], np.uint32)
    return jnp.sum(states * powers.astype(np.int32), dtype=jnp.int32)


def _next_candidate(beam: _Beam, seen: Int[Array, " cells"]) -> tuple[_Beam, _Candidate]:
    """The cell beyond the most promising wall, of those that lead to one not yet seen."""

    def try_wall(carry: tuple[Array, Array, _Candidate, Array]) -> tuple:
        promise, greatest, _, _ = carry
        row, best = largest(greatest)
        wall = largest(entry(promise, row))[0]
        states = across(entry(beam.states, row), wall)
        states = across(states, entry(entry(beam.blockers, row), wall))
        untried = with_entry(entry(promise, row), wall, jnp.full_like(best, -jnp.inf))
        promise = with_entry(promise, row, untried)
        greatest = with_entry(greatest, row, largest(untried)[1])
        again = (best > -jnp.inf) & jnp.any(seen == _key(states))
        return promise, greatest, _Candidate(states, best), again

    first = (beam.promise, beam.greatest, _Candidate(beam.states[0], beam.greatest[0]), True)
    promise, greatest, candidate, _ = lax.while_loop(lambda carry: carry[-1], try_wall, first)
    return beam._replace(promise=promise, greatest=greatest), candidate


class _Climb(NamedTuple):
    beam: _Beam
    candidate: _Candidate
    seen: Int[Array, " cells"]  # Their keys.
    total: Int[Array, ""]
    idle: Int[Array, ""]
    best: tuple[States, End]


def _one_end(
    experiment: Experiment, critical: Array, sign: Array, enough: Array
) -> tuple[States, End]:
    k, dtype = len(experiment.states), critical.dtype
    origin = sign * (experiment.rows.values[-2] + experiment.rows.values[-1])

    def promise_of(cell: Cell, met: Bool[Array, "2 k+1"], accepts: Bool[Array, ""]) -> Array:
        """How far beyond the estimate each wall may lead, if it is worth trying."""
        slopes = _slopes(cell, sign)
        matters = (jnp.abs(slopes) >= _WEAK * cell.spread[-1]) & cell.walls_within(reach(critical))
        gain = _forecasts(cell, slopes, sign, critical) - origin
        # A rejected cell promises nothing itself, but the walls that ruled it out lead onwards.
        worth_trying = (met[:, :-1].ravel() | (matters & accepts)) & cell.is_regular
        return jnp.where(worth_trying, jnp.where(accepts, gain, lesser(gain, 0)), -jnp.inf)

    def is_hopeful(state: _Climb) -> Bool[Array, ""]:
        """Forecasts run high, but one that is twice the end so far is a sign of another peak."""
        return state.candidate.promise > 2 * (state.best[1].value - origin)

    def visit(state: _Climb) -> _Climb:
        cell = enter(experiment, state.candidate.states)
        start = project(cell.hypothesis, critical[-1])
        end, _, met = accepted(cell.hypothesis, start, sign, critical, _AHEAD)
        end = cell.in_target_units(end, sign)
        accepts = cell.is_regular & (end.value > -jnp.inf)
        promise = promise_of(cell, met, accepts)
        second_walls, unbounded = blockers(experiment, cell, promise > -jnp.inf, critical)
        value = jnp.where(jnp.where(sign > 0, unbounded[1], unbounded[0]), jnp.inf, end.value)
        value = jnp.where(accepts, value, -jnp.inf)

        gain = jnp.where(cell.is_redundant, -jnp.inf, value - state.best[1].value)
        # Neighbours often share an end, and rounding must not pass for a gain.
        margin = epsilon(value) ** 0.5 * jnp.abs(value - origin)
        # Many cells may pin the target at one degenerate vertex, and the way on is through them.
        progress = (gain > margin) | ((end.critical == 0) & accepts & (gain >= -margin))
        idle = jnp.where(progress, 0, jnp.where(is_hopeful(state), state.idle, state.idle + 1))
        best = choose(gain > 0, (cell.states, end._replace(value=value)), state.best)
        seen = with_entry(state.seen, state.total, _key(cell.states))
        beam = state.beam.with_cell(cell.states, second_walls, promise)
        return _Climb(*_next_candidate(beam, seen), seen, state.total + 1, idle, best)

    def goes_on(state: _Climb) -> Bool[Array, ""]:
        has_effort = (state.total < MOST_CELLS) & ((state.idle < _PATIENCE) | is_hopeful(state))
        return (state.candidate.promise > -jnp.inf) & has_effort & (state.best[1].value < enough)

    empty = _Beam(
        jnp.zeros((_BEAM, k), jnp.int32),
        jnp.zeros((_BEAM, 2 * k), jnp.int32),
        jnp.full((_BEAM, 2 * k), -jnp.inf, dtype),
        jnp.full(_BEAM, -jnp.inf, dtype),
    )
    first, zero = _Candidate(experiment.states, jnp.zeros_like(origin)), jnp.int32(0)
    seen = jnp.full(MOST_CELLS, _key(experiment.states))
    nothing = (experiment.states, no_end(-jnp.inf, experiment.rows.values[1:]))
    return lax.while_loop(goes_on, visit, _Climb(empty, first, seen, zero, zero, nothing)).best


def climb(
    experiment: Experiment, critical: Float[Array, " ranks"], enough: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End]:
    """The greatest accepted -target and +target that the search finds, each with its cell.

    It crosses the walls that a projection met, and those within reach that would move the target,
    in the order of their forecasts. An end that reaches `enough` will be clipped, and needs no more
    search.
    """
    signs = jnp.array([-1, 1], critical.dtype)
    return lax.map(lambda side: _one_end(experiment, critical, *side), (signs, enough))

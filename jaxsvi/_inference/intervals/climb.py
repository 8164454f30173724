"""The default's cells: those that a best-first search for each end of the interval visits."""

from typing import NamedTuple, Self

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
_PATIENCE = 16  # Cells in a row that gain nothing, unless there is a sign of another peak.
_OPTIMISM = 3  # Forecasts ignore the other walls, and are divided by this.
_HEMMED = 0.1  # The share of its error that is left to a target which walls have hemmed in.
_AHEAD = 3  # How many more constraints are expected to become active, at most.
_WEAK = 0.25  # The least effect on the target that makes a wall worth crossing, in its errors.


def reach(critical: Float[Array, " ranks"]) -> Float[Array, ""]:
    """The distance in standard errors beyond which the climb takes a wall to be out of play."""
    return jnp.sqrt(critical[min(1 + _AHEAD, len(critical) - 1)])


def _slopes(cell: Cell) -> Float[Array, " walls"]:
    """What crossing a wall adds to the target, for each standard error beyond it."""
    curvature, effect = diagonal(cell.matrix[:-1]), cell.matrix[-1]
    steepest = nonzero_or_one(cell.spread[-1]) / tolerance(cell.spread)
    slope = jnp.where(curvature == 0, jnp.sign(effect) * steepest, 0)
    slope = jnp.where(curvature != 0, effect * cell.spread[:-1] / curvature, slope)
    return jnp.concatenate([slope, -slope])


def _matters(cell: Cell, critical: Array) -> Bool[Array, " walls"]:
    is_strong = jnp.abs(_slopes(cell)) >= _WEAK * cell.spread[-1]
    return is_strong & cell.walls_within(reach(critical))


def _forecasts(cell: Cell, sign: Array, critical: Array) -> Float[Array, " walls"]:
    """The greatest sign * target beyond each wall and within Wald's radius, with no other wall.

    Split the noise into its part across the wall and the rest. Beyond the wall the target is linear
    in the two, so it is greatest along its gradient, or else on the wall.
    """
    own, correlation = cell.spread[-1], sign * cell.hypothesis.correlation[-1, :-1]
    distance = cell.gaps / jnp.tile(nonzero_or_one(cell.spread[:-1]), 2)
    rate, slopes = own * jnp.concatenate([-correlation, correlation]), sign * _slopes(cell)
    rest = greater(own**2 - rate**2, 0)
    steepness = jnp.sqrt(((rate + slopes) ** 2 + rest) / critical[1])
    step = greater((rate + slopes) / nonzero_or_one(steepness), distance)
    sideways = jnp.sqrt(rest * greater(critical[1] - step**2, 0))
    return sign * cell.target + rate * step + slopes * (step - distance) + sideways


def _is_hemmed_in(cell: Cell, end: End) -> Bool[Array, ""]:
    """Whether the end is in a corner, where walls all but fix the target and no one alone does.

    Such a cell is smaller than the noise, so its neighbours say little about cells farther off.
    """
    is_target = cell.hypothesis.correlation[-1] ** 2 > 1 - tolerance(cell.spread)
    return (end.variance <= _HEMMED**2) & ~jnp.any(is_target & (end.face != 0))


def _priority(reached: Array, forecasts: Array) -> Float[Array, ""]:
    forecast = largest(forecasts)[1]
    # Neighbours often share an end, and rounding must not choose between them.
    return greater(reached, forecast / _OPTIMISM) + epsilon(reached) ** 0.5 * forecast


class _Beam(NamedTuple):
    """A row for each remembered cell. Ends and forecasts are measured from the estimate."""

    states: Int[Array, "beam k"]
    blockers: Int[Array, "beam walls"]
    reached: Float[Array, " beam"]
    forecasts: Float[Array, "beam walls"]  # Minus infinity if tried, or not worth trying.
    priority: Float[Array, " beam"]

    def with_cell(self, states: States, blockers: Array, reached: Array, forecasts: Array) -> Self:
        """The cell of least priority makes room."""
        row = largest(-self.priority)[0]
        new = (states, blockers, reached, forecasts, _priority(reached, forecasts))
        return self._make(with_entry(rows, row, one) for rows, one in zip(self, new, strict=True))


class _Candidate(NamedTuple):
    states: States
    forecast: Float[Array, ""]  # Minus infinity if there is none.


def _key(states: States) -> Int[Array, ""]:
    """A hash that is one to one for up to 13 constraints."""
    powers = np.array([pow(5, i, 2**32) for i in range(len(states))], np.uint32)
    return jnp.sum(states * powers.astype(np.int32), dtype=jnp.int32)


def _next_candidate(beam: _Beam, seen: Int[Array, " cells"]) -> tuple[_Beam, _Candidate]:
    """Cross the best wall of the cell of greatest priority, until that leads to a new cell."""

    def try_wall(carry: tuple[Array, Array, _Candidate, Array]) -> tuple:
        forecasts, priority, _, _ = carry
        row = largest(priority)[0]
        wall, forecast = largest(entry(forecasts, row))
        states = across(entry(beam.states, row), wall)
        states = across(states, entry(entry(beam.blockers, row), wall))
        untried = with_entry(entry(forecasts, row), wall, jnp.full_like(forecast, -jnp.inf))
        forecasts = with_entry(forecasts, row, untried)
        priority = with_entry(priority, row, _priority(entry(beam.reached, row), untried))
        again = (forecast > -jnp.inf) & jnp.any(seen == _key(states))
        return forecasts, priority, _Candidate(states, forecast), again

    first = (beam.forecasts, beam.priority, _Candidate(beam.states[0], beam.reached[0]), True)
    forecasts, priority, candidate, _ = lax.while_loop(lambda carry: carry[-1], try_wall, first)
    return beam._replace(forecasts=forecasts, priority=priority), candidate


class _Climb(NamedTuple):
    beam: _Beam
    candidate: _Candidate
    seen: Int[Array, " cells"]  # Their keys.
    total: Int[Array, ""]
    idle: Int[Array, ""]
    is_rugged: Bool[Array, ""]  # Whether any end so far was hemmed in.
    best: tuple[States, End]


def _one_end(
    experiment: Experiment, critical: Array, sign: Array, enough: Array
) -> tuple[States, End]:
    k, dtype = len(experiment.states), critical.dtype
    origin = sign * (experiment.rows.values[-2] + experiment.rows.values[-1])

    def is_hopeful(state: _Climb) -> Bool[Array, ""]:
        return state.candidate.forecast / _OPTIMISM > state.best[1].value - origin

    def visit(state: _Climb) -> _Climb:
        cell = enter(experiment, state.candidate.states)
        start = project(cell.hypothesis, critical[-1])
        end, _, met = accepted(cell.hypothesis, start, sign, critical, _AHEAD)
        end = cell.in_target_units(end, sign)
        accepts = cell.is_regular & (end.value > -jnp.inf)
        forecasts = _forecasts(cell, sign, critical) - origin
        # A rejected cell promises nothing itself, but the walls that ruled it out lead onwards.
        walls = (met[:, :-1].ravel() | (_matters(cell, critical) & accepts)) & cell.is_regular
        forecasts = jnp.where(walls, jnp.where(accepts, forecasts, lesser(forecasts, 0)), -jnp.inf)
        second_walls, unbounded = blockers(experiment, cell, walls, critical)
        value = jnp.where(jnp.where(sign > 0, unbounded[1], unbounded[0]), jnp.inf, end.value)
        value = jnp.where(accepts, value, -jnp.inf)

        gain = jnp.where(cell.is_redundant, -jnp.inf, value - state.best[1].value)
        margin = epsilon(value) ** 0.5 * jnp.abs(value - origin)
        # Many cells may pin the target at one degenerate vertex, and the way on is through them.
        progress = (gain > margin) | ((end.critical == 0) & accepts & (gain >= -margin))
        idle = jnp.where(progress, 0, jnp.where(is_hopeful(state), state.idle, state.idle + 1))
        best = choose(gain > 0, (cell.states, end._replace(value=value)), state.best)
        seen = with_entry(state.seen, state.total, _key(cell.states))
        beam = state.beam.with_cell(cell.states, second_walls, value - origin, forecasts)
        is_rugged = state.is_rugged | (accepts & _is_hemmed_in(cell, end))
        return _Climb(*_next_candidate(beam, seen), seen, state.total + 1, idle, is_rugged, best)

    def goes_on(state: _Climb) -> Bool[Array, ""]:
        has_more = (state.candidate.forecast > -jnp.inf) & (state.total < MOST_CELLS)
        may_gain = (state.idle < _PATIENCE) | state.is_rugged | is_hopeful(state)
        return has_more & may_gain & (state.best[1].value < enough)

    empty = _Beam(
        jnp.zeros((_BEAM, k), jnp.int32),
        jnp.zeros((_BEAM, 2 * k), jnp.int32),
        jnp.full(_BEAM, -jnp.inf, dtype),
        jnp.full((_BEAM, 2 * k), -jnp.inf, dtype),
        jnp.full(_BEAM, -jnp.inf, dtype),
    )
    first, zero = _Candidate(experiment.states, jnp.zeros_like(origin)), jnp.int32(0)
    seen = jnp.full(MOST_CELLS, _key(experiment.states))
    nothing = (experiment.states, no_end(-jnp.inf, experiment.rows.values[1:]))
    start = _Climb(empty, first, seen, zero, zero, jnp.bool_(False), nothing)
    return lax.while_loop(goes_on, visit, start).best


def climb(
    experiment: Experiment, critical: Float[Array, " ranks"], enough: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End]:
    """The greatest accepted -target and +target that the search finds, each with its cell.

    It crosses the walls that a projection met, and those within reach that would move the target.
    It starts from the cell with the best end, unless a forecast elsewhere is much better. An end
    that reaches `enough` will be clipped, and needs no more search.
    """
    signs = jnp.array([-1, 1], critical.dtype)
    return lax.map(lambda side: _one_end(experiment, critical, *side), (signs, enough))

"""The default's cells: those that a best-first search for each end of the interval visits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.intervals import walls
from jaxsvi._inference.intervals.cells import Cell, Experiment, States, blockers, enter
from jaxsvi._inference.intervals.conditional_test import End, accepted, no_end, project
from jaxsvi._inference.intervals.frontier import HIGHEST, HOPEFUL, Candidate, Frontier, key
from jaxsvi._linalg.dense import epsilon, nonzero_or_one, tolerance
from jaxsvi._linalg.in_kernel import lesser, with_entry
from jaxsvi._trees import choose

# These bound the effort, and take no part in the test: more effort only adds cells of the proved
# interval. `make bench-worst` searches for a problem on which they are too few.
MOST_CELLS = 1024
_PATIENCE = 16  # Neighbours of the highest cells that may gain nothing in a row.
_HEMMED = 0.1  # Patience has no limit once walls leave the target only this share of its error.
_OPTIMISM = 3  # Forecasts run high, and are followed if they are this many times the best end.
_AHEAD = 3  # How many more constraints are expected to become active, at most.
_WEAK = 0.25  # The least effect on the target that makes a wall worth crossing, in its errors.


def reach(critical: Float[Array, " ranks"]) -> Float[Array, ""]:
    """The distance in standard errors beyond which the climb takes a wall to be out of play."""
    return jnp.sqrt(critical[min(1 + _AHEAD, len(critical) - 1)])


def _worth_crossing(
    cell: Cell, met: Bool[Array, "2 k+1"], accepts: Bool[Array, ""], critical: Array
) -> Bool[Array, " walls"]:
    """From a rejected cell, the walls that ruled it out may lead to one that is accepted."""
    is_strong = jnp.abs(walls.slopes(cell)) >= _WEAK * cell.spread[-1]
    matters = accepts & is_strong & cell.walls_within(reach(critical))
    return cell.is_regular & (met[:, :-1].ravel() | matters)


class _Climb(NamedTuple):
    frontier: Frontier
    candidate: Candidate
    seen: Int[Array, " cells"]  # Their keys.
    total: Int[Array, ""]
    idle: Int[Array, ""]
    is_rugged: Bool[Array, ""]  # Whether any end so far was hemmed in.
    best: tuple[States, End]


def _one_end(
    experiment: Experiment, critical: Array, sign: Array, enough: Array
) -> tuple[States, End]:
    origin = sign * (experiment.rows.values[-2] + experiment.rows.values[-1])

    def visit(state: _Climb) -> _Climb:
        frontier, (states, beam, _), seen, total, idle, is_rugged, best = state
        cell = enter(experiment, states)
        start = project(cell.hypothesis, critical[-1])
        end, _, met = accepted(cell.hypothesis, start, sign, critical, _AHEAD)
        end = cell.in_target_units(end, sign)
        accepts = cell.is_regular & (end.value > -jnp.inf)
        crossed = _worth_crossing(cell, met, accepts, critical)
        second_walls, unbounded = blockers(experiment, cell, crossed, critical)
        value = jnp.where(jnp.where(sign > 0, unbounded[1], unbounded[0]), jnp.inf, end.value)
        value = jnp.where(accepts, value, -jnp.inf)

        gain = jnp.where(cell.is_redundant, -jnp.inf, value - best[1].value)
        best = choose(gain > 0, (states, end._replace(value=value)), best)
        margin = epsilon(value) ** 0.5 * jnp.abs(value - origin)
        # Many cells may pin the target at one degenerate vertex, and the way on is through them.
        progress = (gain > margin) | ((end.critical == 0) & accepts & (gain >= -margin))
        idle = jnp.where(progress, 0, jnp.where(beam == HIGHEST, idle + 1, idle))
        is_rugged |= accepts & walls.hem_in(cell, end, _HEMMED)

        hopes = walls.forecasts(cell, sign, critical[1]) - origin
        hopes = jnp.where(crossed, jnp.where(accepts, hopes, lesser(hopes, 0)), -jnp.inf)
        height = jnp.where(accepts, end.value - origin, 0)
        # Neighbours often share an end. The earliest goes first, or a plateau might never be left.
        height -= total.astype(height.dtype) * tolerance(height) * nonzero_or_one(jnp.abs(height))
        for which, scores in [(HIGHEST, walls.holding_first(hopes, end)), (HOPEFUL, hopes)]:
            frontier = frontier.add(which, states, second_walls, scores, height)
        seen = with_entry(seen, total, key(states))
        may_climb, least_hope = (idle < _PATIENCE) | is_rugged, _OPTIMISM * (best[1].value - origin)
        frontier, candidate = frontier.take(seen, may_climb, least_hope, beam)
        return _Climb(frontier, candidate, seen, total + 1, idle, is_rugged, best)

    def goes_on(state: _Climb) -> Bool[Array, ""]:
        return state.candidate.exists & (state.total < MOST_CELLS) & (state.best[1].value < enough)

    start = _Climb(
        frontier=Frontier.empty(len(experiment.states), critical.dtype),
        candidate=Candidate(experiment.states, jnp.int32(HIGHEST), jnp.bool_(True)),
        seen=jnp.full(MOST_CELLS, key(experiment.states)),
        total=jnp.int32(0),
        idle=jnp.int32(0),
        is_rugged=jnp.bool_(False),
        best=(experiment.states, no_end(-jnp.inf, experiment.rows.values[1:])),
    )
    return lax.while_loop(goes_on, visit, start).best


def climb(
    experiment: Experiment, critical: Float[Array, " ranks"], enough: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End]:
    """The greatest accepted -target and +target that the search finds, each with its cell.

    It crosses the walls that a projection met, and those within reach that would move the target.
    An end that reaches `enough` will be clipped, and needs no more search.
    """
    signs = jnp.array([-1, 1], critical.dtype)
    return lax.map(lambda side: _one_end(experiment, critical, *side), (signs, enough))

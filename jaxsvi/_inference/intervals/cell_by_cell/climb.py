"""The default's cells: those that a best-first search for each end of the interval visits."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._backend import map_independent, uneven_loop
from jaxsvi._backend.kernel_ops import lesser, stored, with_entry
from jaxsvi._inference.intervals.cell_by_cell import facets
from jaxsvi._inference.intervals.cell_by_cell.cell import Cell, Experiment, States, blockers, enter
from jaxsvi._inference.intervals.cell_by_cell.frontier import (
    HIGHEST,
    HOPEFUL,
    Candidate,
    Frontier,
    key,
)
from jaxsvi._inference.intervals.cell_by_cell.interval import End, accepted, in_target_units, no_end
from jaxsvi._inference.intervals.cell_by_cell.projection import project
from jaxsvi._linalg import epsilon, nonzero_or_one, tolerance
from jaxsvi._trees import choose
from jaxsvi._types import Flag, Integer, Scalar

# These bound the effort, and take no part in the test: more effort only adds cells of the proved
# interval. `make bench-worst` searches for a problem on which they are too few.
_MOST_VISITS = 1024
_PATIENCE = 16  # Neighbours of the highest cells that may gain nothing in a row.
_HEMMED = 0.1  # Patience has no limit once facets leave the target only this share of its error.
_OPTIMISM = 3  # Forecasts run high, and are followed if they are this many times the best end.
_AHEAD = 3  # How many more constraints are expected to become active, at most.
_WEAK = 0.25  # The least effect on the target that makes a facet worth crossing, in its errors.


def reach(critical: Float[Array, " ranks"]) -> Scalar:
    """The distance in standard errors beyond which the climb takes a facet to be out of play."""
    return jnp.sqrt(critical[min(1 + _AHEAD, len(critical) - 1)])


def _worth_crossing(
    cell: Cell,
    slopes: Float[Array, " k"],
    met: Bool[Array, "2 k"],
    accepts: Flag,
    critical: Float[Array, " ranks"],
) -> Bool[Array, "2 k"]:
    """From a rejected cell, the facets that ruled it out may lead to one that is accepted."""
    is_strong = jnp.abs(slopes) >= _WEAK * cell.spread[-1]
    matters = accepts & is_strong[None] & cell.facets_within(reach(critical))
    return stored(cell.is_regular & (met | matters))


class _Climb(NamedTuple):
    frontier: Frontier
    candidate: Candidate
    seen: Int[Array, " cells"]  # Their keys.
    total: Integer
    idle: Integer
    is_rugged: Flag  # Whether any end so far was hemmed in.
    best: tuple[States, End]


class _Goal(NamedTuple):
    experiment: Experiment
    critical: Float[Array, " ranks"]
    sign: Scalar
    clipped_at: Scalar


def _visit(state: _Climb, goal: _Goal) -> _Climb:
    experiment, critical, sign, _ = goal
    origin = sign * (experiment.rows.values[-2] + experiment.rows.values[-1])
    frontier, (states, beam, _), seen, total, idle, is_rugged, best = state
    cell = enter(experiment, states)
    start = project(cell.hypothesis, critical[-1])
    end, _, met = accepted(cell.hypothesis, start, sign, critical, _AHEAD)
    end = in_target_units(cell, end, sign)
    accepts = cell.is_regular & (end.value > -jnp.inf)
    slopes = facets.slopes(cell)
    crossed = _worth_crossing(cell, slopes, met, accepts, critical)
    second_facets, unbounded = blockers(experiment, cell, crossed, critical)
    value = jnp.where(jnp.where(sign > 0, unbounded[1], unbounded[0]), jnp.inf, end.value)
    value = jnp.where(accepts, value, -jnp.inf)

    gain = jnp.where(cell.is_redundant, -jnp.inf, value - best[1].value)
    best = choose(gain > 0, (states, end._replace(value=value)), best)
    margin = epsilon(value) ** 0.5 * jnp.abs(value - origin)
    # Many cells may pin the target at one degenerate vertex, and the way on is through them.
    progress = (gain > margin) | ((end.critical == 0) & accepts & (gain >= -margin))
    idle = jnp.where(progress, 0, jnp.where(beam == HIGHEST, idle + 1, idle))
    is_rugged |= accepts & facets.hem_in(cell, end, _HEMMED)

    hopes = facets.forecasts(cell, slopes, sign, critical[1]) - origin
    hopes = stored(jnp.where(crossed, jnp.where(accepts, hopes, lesser(hopes, 0)), -jnp.inf))
    height = jnp.where(accepts, end.value - origin, 0)
    # Neighbours often share an end. The earliest goes first, or a plateau might never be left.
    height -= total.astype(height.dtype) * tolerance(height) * nonzero_or_one(jnp.abs(height))
    for which, scores in [(HIGHEST, facets.holding_first(hopes, end)), (HOPEFUL, hopes)]:
        frontier = frontier.add(which, states, second_facets, scores, height)
    seen = with_entry(seen, total, stored(key(states)))
    may_climb, least_hope = (idle < _PATIENCE) | is_rugged, _OPTIMISM * (best[1].value - origin)
    frontier, candidate = frontier.take(seen, total + 1, may_climb, least_hope, beam)
    return _Climb(frontier, candidate, seen, total + 1, idle, is_rugged, best)


def _goes_on(state: _Climb, goal: _Goal) -> Flag:
    may_gain = state.best[1].value < goal.clipped_at
    return state.candidate.exists & (state.total < _MOST_VISITS) & may_gain


def _one_end(goal: _Goal) -> tuple[States, End, Integer]:
    experiment, critical, *_ = goal
    start = _Climb(
        frontier=Frontier.empty(len(experiment.states), critical.dtype),
        candidate=Candidate(experiment.states, jnp.int32(HIGHEST), jnp.bool_(True)),
        seen=jnp.full(_MOST_VISITS, key(experiment.states)),
        total=jnp.int32(0),
        idle=jnp.int32(0),
        is_rugged=jnp.bool_(False),
        best=(experiment.states, no_end(-jnp.inf, experiment.rows.values)),
    )
    last = uneven_loop(_goes_on, _visit, start, goal)
    return *last.best, last.total


def climb(
    experiment: Experiment, critical: Float[Array, " ranks"], clipped_at: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End, Int[Array, " 2"]]:
    """The greatest accepted -target and +target that the search finds, each with its cell.

    It crosses the facets that a projection met, and those within reach that would move the target.
    An end that reaches `clipped_at` will be clipped, and needs no more search. The last result
    counts the visits.
    """
    sides = (jnp.array([-1, 1], critical.dtype), clipped_at)
    return map_independent(lambda side: _one_end(_Goal(experiment, critical, *side)), sides)

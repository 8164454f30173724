"""Search the cells for the least significant *peak*: a point that no cell around it can improve.

The way from the observation to any point crosses only kinks that are nearer than that point. So
if every combination of the kinks in reach is visited, and no visit shows another, none is missed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.hypotheses.projection import Cell, Hypothesis, Point, project
from jaxsvi._inference.kinks import NEAR, Linearised
from jaxsvi._linalg import epsilon
from jaxsvi._trees import choose
from jaxsvi._types import Flag, Integer, Scalar

# These only set the effort. More of it can only raise a p-value.
_COMBINED = 4, 10  # The least and the most kinks whose combinations are all visited.
_WORK = 2**24  # Those visits times the cube of the tableau's size.
_RANDOM_STARTS, _MOST_CROSSINGS = 128, 64


def _ascend(
    onto: Callable[[Cell], Point], start: Cell, needed: Flag, bar: Scalar, nothing: Point
) -> tuple[Point, Float[Array, " size"]]:
    """Cross every kink that the point lies on, until that brings it no nearer.

    The cell beyond holds the same point, so no step can lose. It gives up on a point whose score
    is above the `bar`. The second result has each kink's least distance on the way.
    """

    def step(carry: tuple[Point, Array, Cell, Array]) -> tuple[Point, Array, Cell, Array]:
        best, distance, cell, _ = carry
        new = onto(cell)
        gains = new.squared_distance < (1 - epsilon(cell.held) ** 0.5) * best.squared_distance
        goes_on = gains & jnp.any(new.is_on_kink) & ((new.score < bar) | (best.score < jnp.inf))
        best = choose(gains, new, best)
        return best, jnp.fmin(distance, new.distance), best.crossing(best.is_on_kink), goes_on

    first = nothing, nothing.distance, start, needed
    return lax.while_loop(lambda carry: carry[3], step, first)[:2]


class _Progress(NamedTuple):
    best: Point
    base: Point  # The best of the given starts, around which the combinations are taken.
    places: Int[Array, " size"]  # Each kink's, in the order in which they came in reach; or -1.
    tried: Bool[Array, " size"]  # The kinks of the best peak that were crossed alone.
    visits: Int[Array, " 4"]  # Of each stage.


def least_significant_peak(
    model: Linearised, hypothesis: Hypothesis, starts: Cell, kinks: Bool[Array, " size"]
) -> Point:
    """Ascend from each start, and then from every combination of these kinks that are in reach.

    If those are too many, ascents follow from random ones, and across each kink of the best peak.
    """
    count, first, size = len(starts.basic), Cell(starts.basic[0], starts.held[0]), model.size
    slight = epsilon(first.held) ** 0.4
    bits = min(max(int(math.log2(_WORK / size**3)), _COMBINED[0]), _COMBINED[1])

    @jax.jit
    def onto(cell: Cell) -> Point:
        # Any other pair may only go back to its state in the first start.
        return project(model, hypothesis, kinks | (cell.basic != first.basic), cell)

    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(onto, first))
    far = {name: getattr(zeros, name) + jnp.inf for name in ("squared_distance", "distance")}
    nothing = zeros._replace(cell=first, across=first, **far)

    def in_reach(best: Point, distance: Float[Array, " size"]) -> Bool[Array, " size"]:
        return kinks & (distance < jnp.sqrt(best.squared_distance) + NEAR)

    def unfinished(now: _Progress) -> Bool[Array, " 4"]:
        found, waiting = jnp.max(now.places) + 1, in_reach(now.best, now.best.distance) & ~now.tried
        limits = [
            count,
            (1 << jnp.minimum(found, bits)) - 1,
            jnp.where(found > bits, _RANDOM_STARTS, 0),
            jnp.where((found > bits) & jnp.any(waiting), _MOST_CROSSINGS, 0),
        ]
        is_open = now.best.squared_distance > 0
        return is_open & (now.visits < jnp.stack([jnp.int32(limit) for limit in limits]))

    def at_random(now: _Progress, visit: Integer) -> Bool[Array, " size"]:
        """Give the kinks in reach one state, or change some share of them."""
        draws = jax.random.uniform(jax.random.key(visit), (size + 1,), jnp.float32)
        changes = jnp.where(visit < 2, now.best.cell.basic == (visit == 0), draws[1:] < draws[0])
        return changes & (now.places >= 0)

    def visit(now: _Progress) -> _Progress:
        best, stage = now.best, jnp.argmax(unfinished(now)).astype(jnp.int32)
        number = now.visits[stage]
        waiting = in_reach(best, best.distance) & ~now.tried
        alone = jnp.arange(size) == jnp.argmin(jnp.where(waiting, best.distance, jnp.inf))
        is_combined = (now.places >= 0) & ((number + 1) >> now.places.clip(0, bits) & 1 == 1)
        choices = (
            Cell(*(part[jnp.minimum(number, count - 1)] for part in starts)),
            now.base.crossing(is_combined),
            best.crossing(at_random(now, number)),
            best.crossing(alone),
        )
        start = jax.tree.map(lambda *parts: lax.select_n(stage, *parts), *choices)
        is_new = (start.basic != best.cell.basic) | (~start.basic & (start.held != best.cell.held))
        # Each peak among the combinations has its own visit.
        bar = jnp.where(stage == 1, best.score, jnp.inf)
        new, distance = _ascend(onto, start, (now.visits[0] == 0) | jnp.any(is_new), bar, nothing)
        # A point at which some other pair has not gone back may have too high a rank, and so
        # counts only if it is nearer.
        is_stuck = jnp.any(~kinks & (new.cell.basic != first.basic))
        gains = new.score < best.score - slight
        gains &= ~is_stuck | (new.squared_distance < (1 - slight) * best.squared_distance)
        best = choose(gains, new, best)
        has_come = in_reach(best, distance) & (now.places < 0) & (best.squared_distance < jnp.inf)
        order = jnp.argsort(jnp.argsort(jnp.where(has_come, distance, jnp.inf))).astype(jnp.int32)
        return _Progress(
            best,
            choose(stage == 0, best, now.base),
            jnp.where(has_come, jnp.max(now.places) + 1 + order, now.places),
            (now.tried | (alone & (stage == 3))) & ~gains,
            now.visits.at[stage].add(1),
        )

    none = jnp.full(size, -1, jnp.int32), jnp.zeros(size, bool), jnp.zeros(4, jnp.int32)
    beginning = _Progress(nothing, nothing, *none)
    return lax.while_loop(lambda now: jnp.any(unfinished(now)), visit, beginning).best

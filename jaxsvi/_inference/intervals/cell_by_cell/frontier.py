"""The facets that a climb has yet to cross, in a fixed amount of memory.

It keeps two beams of cells. The *highest* have the best ends so far, and lead up the nearest peak.
The *hopeful* have the best forecasts, and lead to other peaks. In one beam, either kind could
crowd out the other.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsvi._backend.kernel_ops import entry, is_among, largest, stored, with_entry
from jaxsvi._inference.intervals.cell_by_cell.cell import States, across
from jaxsvi._types import Flag, Integer, Scalar

HIGHEST, HOPEFUL = range(2)
_BEAM = 16


class Candidate(NamedTuple):
    states: States
    beam: Integer
    exists: Flag


def key(states: States) -> Integer:
    """A hash that is one to one for up to 13 constraints."""
    powers = np.array([pow(5, i, 2**32) for i in range(len(states))], np.uint32)
    return jnp.sum(states * powers.astype(np.int32), dtype=jnp.int32)


def _priority(beam: Integer | int, end: Scalar, scores: Float[Array, "..."]) -> Scalar:
    best = largest(scores)[1]
    return jnp.where((beam == HIGHEST) & (best > -jnp.inf), end, best)


class Frontier(NamedTuple):
    """A row for each cell, with one beam after the other."""

    states: Int[Array, "rows k"]
    blockers: Int[Array, "rows facets"]
    scores: Float[Array, "rows facets"]  # Minus infinity if tried, or not worth trying.
    priority: Float[Array, " rows"]

    @classmethod
    def empty(cls, k: int, dtype: np.dtype) -> Self:
        rows = 2 * _BEAM
        return cls(
            jnp.zeros((rows, k), jnp.int32),
            jnp.zeros((rows, 2 * k), jnp.int32),
            jnp.zeros((rows, 2 * k), dtype),
            jnp.full(rows, -jnp.inf, dtype),
        )

    def _first(self, beam: int, sign: int = 1) -> tuple[Integer, Scalar]:
        row, priority = largest(sign * self.priority[beam * _BEAM : (beam + 1) * _BEAM])
        return beam * _BEAM + row, priority

    def add(
        self,
        beam: int,
        states: States,
        blockers: Int[Array, "2 k"],
        scores: Float[Array, "2 k"],
        end: Scalar,
    ) -> Self:
        """The beam's cell of least priority makes room."""
        row, new = (
            stored(self._first(beam, -1)[0]),
            (states, blockers.ravel(), scores.ravel(), stored(_priority(beam, end, scores))),
        )
        return type(self)(*(with_entry(a, row, one) for a, one in zip(self, new, strict=True)))

    def take(
        self,
        seen: Int[Array, " cells"],
        count: Integer,
        may_climb: Flag,
        least_hope: Scalar,
        last_beam: Integer,
    ) -> tuple[Self, Candidate]:
        """Cross the best facet of a beam's first cell, until that leads to a cell not yet seen.

        The beams take turns, the highest if `may_climb` and the hopeful if above `least_hope`.
        """

        def try_facet(carry: tuple[Array, Array, Candidate, Array]) -> tuple:
            now = self._replace(scores=carry[0], priority=carry[1])
            (highest, end), (hopeful, hope) = now._first(HIGHEST), now._first(HOPEFUL)
            climbs, leaps = may_climb & (end > -jnp.inf), hope > least_hope
            beam = (leaps & ((last_beam == HIGHEST) | ~climbs)).astype(jnp.int32)
            row = stored(jnp.where(beam == HIGHEST, highest, hopeful))
            scores = stored(entry(now.scores, row))
            facet = largest(scores)[0]
            states = across(entry(now.states, row), facet)
            states = stored(across(states, entry(entry(now.blockers, row), facet)))
            untried = stored(with_entry(scores, facet, jnp.full_like(end, -jnp.inf)))
            return (
                with_entry(now.scores, row, untried),
                with_entry(now.priority, row, stored(_priority(beam, end, untried))),
                Candidate(states, beam, climbs | leaps),
                (climbs | leaps) & is_among(key(states), seen, count),
            )

        none = Candidate(self.states[0], last_beam, jnp.bool_(False))
        start = (self.scores, self.priority, none, jnp.bool_(True))
        scores, priority, candidate, _ = lax.while_loop(lambda carry: carry[-1], try_facet, start)
        return self._replace(scores=scores, priority=priority), candidate

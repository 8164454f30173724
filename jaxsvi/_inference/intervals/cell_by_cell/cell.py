"""The Gaussian experiment for one target, and its cells.

The experiment is the problem linearised at the estimate, whose constant term is seen once with
normal noise. In a cell each constraint has one *basic quantity*, its slack or its multiplier. These
and the target are affine in that term, and the truth is in the cell if they are within limits.
Each of those limits is a *facet* of the cell: the k floors come first, and then the k ceilings.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._affine.tableau import cell_limits
from jaxsvi._backend.kernel_ops import (
    entry,
    greater,
    largest,
    pivot_terms,
    positions,
    row_products,
    with_entry,
)
from jaxsvi._inference.intervals.cell_by_cell.projection import Hypothesis
from jaxsvi._linalg import diagonal, dot, nonzero_or_one, tolerance, unless_cancelled
from jaxsvi._types import Flag, Integer, Scalar

# A cell gives each variable of the tableau a state. One that a singular J left SUPERBASIC is held
# strictly within its bounds.
BASIC, AT_LOWER, AT_UPPER, SUPERBASIC = range(4)
States = Int[Array, " k"]


class Rows(NamedTuple):
    """Quantities that are `values` + matrix @ Δ(held quantities) + noise @ standard normals."""

    matrix: Float[Array, "rows k"]
    noise: Float[Array, "rows d"]
    values: Float[Array, " rows"]
    noise_terms: Float[Array, " rows"]  # The size of the terms that were summed into the noise.


class Experiment(NamedTuple):
    """The estimate's cell. The rows are the k basic quantities, then two that sum to the target.

    Those are its part in x and its part in the multipliers. They are kept apart because their units
    may differ by more than rounding allows.
    """

    rows: Rows
    states: States
    held: Float[Array, " k"]
    lower: Float[Array, " k"]
    upper: Float[Array, " k"]
    rounding: Float[Array, " k"]  # Of the values.
    resolution: Scalar  # Noise below this share of its terms may be missing from Σ.

    def held_in(self, states: States) -> Float[Array, " k"]:
        """Where each variable is held, or its multiplier if the variable is basic."""
        bound = jnp.where(states == AT_LOWER, self.lower, self.upper)
        return jnp.where(states == BASIC, 0, jnp.where(states == SUPERBASIC, self.held, bound))

    def limits_in(self, states: States) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        fixed = self.lower == self.upper
        at_lower, at_upper = (states == AT_LOWER) | fixed, (states == AT_UPPER) | fixed
        return cell_limits(states == BASIC, self.lower, self.upper, at_lower, at_upper)


class Cell(NamedTuple):
    """The experiment in one cell. The k + 1 rows end with the target."""

    states: States
    is_regular: Flag
    matrix: Float[Array, "k+1 k"]
    target: Scalar
    spread: Float[Array, " k+1"]
    hypothesis: Hypothesis

    @property
    def gaps(self) -> Float[Array, " facets"]:
        """How far inside each facet the observation is, beyond rounding, in its own units."""
        _, floor, ceiling, rounding = self.hypothesis
        unit = nonzero_or_one(self.spread)
        return jnp.concatenate([((gap - rounding) * unit)[:-1] for gap in (-floor, ceiling)])

    @property
    def is_redundant(self) -> Flag:
        """Whether it is only a slice of the cell in which a variable superbasic here is basic."""
        could_enter = (diagonal(self.matrix[:-1]) != 0) & (self.spread[:-1] > 0)
        return jnp.any((self.states == SUPERBASIC) & could_enter)

    def facets_within(self, errors: Scalar) -> Bool[Array, " facets"]:
        return self.gaps <= errors * jnp.tile(self.spread[:-1], 2)


def across(states: States, facet: Integer) -> States:
    """The cell on the other side of a facet. There is no facet -1, which changes nothing."""
    k = len(states)
    here = positions(k) == jnp.where(facet < k, facet, facet - k)
    held = jnp.where(facet < k, jnp.int32(AT_LOWER), jnp.int32(AT_UPPER))
    return jnp.where(here, jnp.where(states == BASIC, held, BASIC), states)


def _least_coupling(like: Float[Array, "..."]) -> float:
    """A curvature that rounds to zero has couplings up to its root, which mean as little."""
    return float(tolerance(like) ** 0.5)


def _exchanged(rows: Rows, swapped: Bool[Array, " k"]) -> tuple[Rows, Flag]:
    """Swap basic and held quantities by Gauss–Jordan steps, and say whether that can be done.

    It leaves the values as they were. An entry that cancels becomes exactly zero, which is how
    singular cells and pinned quantities are known.
    """
    k = len(swapped)
    row_ids, column_ids = positions(k + 2), positions(k)

    def next_column(after: Array) -> Array:
        return jnp.min(jnp.where(swapped & (column_ids > after), column_ids, k))

    def step(carry: tuple) -> tuple:
        (matrix, noise, values, terms), waiting, row_of, column_of, c, _ = carry
        column = jnp.abs(entry(matrix, c, axis=1))
        r, size = largest(jnp.where(waiting, column, 0))
        least = jnp.where(r == c, tolerance(column), _least_coupling(column))
        is_regular = size > least * largest(column[:-2])[1]
        matrix, left, right = pivot_terms(matrix, r, c)
        in_row, rate = row_ids == r, entry(right, c)
        pivot_noise = entry(noise, r) * rate
        rows = Rows(
            unless_cancelled(matrix + left[:, None] * right[None], matrix),
            with_entry(noise, r, jnp.zeros_like(pivot_noise)) - left[:, None] * pivot_noise[None],
            values,
            jnp.where(in_row, 0, terms) + jnp.abs(left * rate) * entry(terms, r),
        )
        row_of = jnp.where(row_ids == c, r, row_of)
        column_of = jnp.where(column_ids == r, c, column_of)
        return rows, waiting & ~in_row, row_of, column_of, next_column(c), is_regular

    waiting = jnp.pad(swapped, (0, 2))
    first = (rows, waiting, row_ids, column_ids, next_column(jnp.int32(-1)), jnp.bool_(True))
    rows, _, row_of, column_of, _, is_regular = lax.while_loop(
        lambda carry: (carry[-2] < k) & carry[-1], step, first
    )

    def reordered(array: Array, order: Array, axis: int = 0) -> Array:
        return jnp.take(array, order, axis, mode="clip")

    matrix = reordered(reordered(rows.matrix, row_of), column_of, 1)
    noise, terms = reordered(rows.noise, row_of), reordered(rows.noise_terms, row_of)
    return Rows(matrix, noise, rows.values, terms), is_regular


def join_target(rows: Float[Array, " parts *rest"]) -> Float[Array, " parts-1 *rest"]:
    """Join the two parts of the target."""
    return jnp.concatenate([rows[:-2], rows[-2:-1] + rows[-1:]])


def enter(experiment: Experiment, states: States) -> Cell:
    """The experiment in any cell. Each is reached from the estimate's, so no rounding piles up."""
    swapped = (states == BASIC) != (experiment.states == BASIC)
    (matrix, noise, values, terms), is_regular = _exchanged(experiment.rows, swapped)
    before = experiment.held_in(experiment.states)
    moves = experiment.held_in(states) - jnp.where(swapped, values[:-2], before)
    values = jnp.append(jnp.where(swapped, before, values[:-2]), values[-2:])
    values = join_target(unless_cancelled(values + dot(matrix, moves), values))

    ones = jnp.ones_like(noise[0])
    unseen = jnp.pad(experiment.resolution * terms[:-2], (0, 2))
    is_noisy = jnp.sqrt(dot(noise**2, ones)) > tolerance(noise) * terms + unseen
    noise = join_target(jnp.where(is_noisy[:, None], noise, 0))
    spread = jnp.sqrt(dot(noise**2, ones))
    scale, (floor, ceiling) = 1 / nonzero_or_one(spread), experiment.limits_in(states)
    hypothesis = Hypothesis(
        row_products(noise * scale[:, None]),
        (jnp.append(floor, -jnp.inf) - values) * scale,
        (jnp.append(ceiling, jnp.inf) - values) * scale,
        (jnp.pad(experiment.rounding, (0, 1)) + unseen[:-1]) * scale + tolerance(scale),
    )
    return Cell(states, is_regular, join_target(matrix), values[-1], spread, hypothesis)


def blockers(
    experiment: Experiment, cell: Cell, facets: Bool[Array, " facets"], critical: Float[Array, " r"]
) -> tuple[Int[Array, " facets"], Bool[Array, " 2"]]:
    """Look beyond those of the `facets` that lead into a singular cell.

    On such a facet the solution slides along a line. The facet that stops it must be crossed too,
    and is returned; elsewhere the entry is -1. If none stops it and the test cannot tell the truth
    from that facet, the target is unbounded. The second result says so, for its lower and upper
    end.
    """
    k, gaps = len(cell.states), greater(cell.gaps, 0)
    facet_ids, plausible = positions(2 * k), cell.facets_within(jnp.sqrt(critical[1]))
    singular = facets & jnp.tile(diagonal(cell.matrix[:-1]) == 0, 2)

    def slide(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, found, unbounded = carry
        facet = jnp.min(jnp.where(waiting, facet_ids, 2 * k))
        i, opposite = (
            jnp.where(facet < k, facet, facet - k),
            jnp.where(facet < k, facet + k, facet - k),
        )
        rates = entry(cell.matrix, i, axis=1) * jnp.where(facet < k, 1.0, -1.0)
        closing = jnp.concatenate([-rates[:-1], rates[:-1]])
        closes = closing > _least_coupling(rates) * largest(jnp.abs(closing))[1]
        steps = jnp.where(closes, gaps / closing, jnp.inf)
        # A variable that leaves a bound stops at its other one, at the latest.
        width = jnp.where(cell.states == BASIC, jnp.inf, experiment.upper - experiment.lower)
        blocker, nearness = largest(-jnp.where(facet_ids == opposite, entry(width, i), steps))
        endless = nearness == -jnp.inf
        found = jnp.where((facet_ids == facet) & ~endless, blocker, found)
        unbounded |= endless & entry(plausible, facet) & jnp.stack([rates[-1] < 0, rates[-1] > 0])
        return waiting & (facet_ids != facet), found, unbounded

    first = (singular, jnp.full(2 * k, -1, jnp.int32), jnp.zeros(2, bool))
    return lax.while_loop(lambda carry: jnp.any(carry[0]), slide, first)[1:]

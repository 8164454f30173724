"""The Gaussian experiment for one target, and its cells.

The experiment is the problem linearised at the estimate, whose constant term is seen once with
normal noise. In a cell each constraint has one *basic quantity*, its slack or its multiplier. These
and the target are affine in that term, and the truth is in the cell if they are within limits.
Each of those limits is a *facet* of the cell: the k floors come first, and then the k ceilings.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real

from jaxsvi._affine.tableau import cell_limits
from jaxsvi._backend.kernel_ops import (
    all_but,
    entry,
    greater,
    largest,
    pivot_terms,
    positions,
    row_products,
    stored,
    whole_registers,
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


def squared(experiment: Experiment) -> Experiment:
    """The form that cells are made from, in which every array has an entry for each row.

    The target's rows stay last. Like the idle ones before them, they are basic and have no limits.
    """
    (matrix, noise, values, terms), k = experiment.rows, len(experiment.states)
    size, d = whole_registers(k + 2), noise.shape[1]

    def extended(array: Array, filling: float = 0) -> Array:
        return jnp.pad(array, (0, size - k), constant_values=filling)

    def spaced(rows: Array) -> Array:
        return jnp.concatenate(
            [rows[:k], jnp.zeros((size - k - 2, *rows.shape[1:]), rows.dtype), rows[k:]]
        )

    matrix = jnp.pad(matrix, ((0, 0), (0, size - k)))
    noise = jnp.pad(noise, ((0, 0), (0, whole_registers(d) - d)))
    return Experiment(
        Rows(*map(spaced, (matrix, noise, values, terms))),
        extended(experiment.states, BASIC),
        extended(experiment.held),
        extended(experiment.lower, -jnp.inf),
        extended(experiment.upper, jnp.inf),
        extended(experiment.rounding),
        experiment.resolution,
    )


class Cell(NamedTuple):
    """The experiment in one cell. The last entry of `spread` and `hypothesis` is the target's."""

    states: States
    is_regular: Flag
    matrix: Float[Array, "k k"]
    curvature: Float[Array, " k"]  # Its diagonal.
    effect: Float[Array, " k"]  # Of each held quantity on the target.
    target: Scalar
    spread: Float[Array, " k"]
    hypothesis: Hypothesis
    # How far inside each facet the observation is, beyond rounding, in standard errors.
    distances: Float[Array, "2 k"]

    @property
    def is_redundant(self) -> Flag:
        """Whether it is only a slice of the cell in which a variable superbasic here is basic."""
        could_enter = (self.curvature != 0) & (self.spread > 0)
        return jnp.any((self.states == SUPERBASIC) & could_enter)

    def facets_within(self, errors: Scalar) -> Bool[Array, "2 k"]:
        return self.distances <= jnp.where(self.spread > 0, errors, 0)[None]


def by_side(array: Real[Array, " k"]) -> Real[Array, "2 k"]:
    """As it is for the floors, and negated for the ceilings."""
    return array[None] * np.array([[1], [-1]], array.dtype)


def across(states: States, facet: Integer) -> States:
    """The cell on the other side of a facet. There is no facet -1, which changes nothing."""
    k = len(states)
    here = positions(k) == jnp.where(facet < k, facet, facet - k)
    held = jnp.where(facet < k, jnp.int32(AT_LOWER), jnp.int32(AT_UPPER))
    return jnp.where(here, jnp.where(states == BASIC, held, BASIC), states)


def _least_coupling(like: Float[Array, "..."]) -> float:
    """A curvature that rounds to zero has couplings up to its root, which mean as little."""
    return float(tolerance(like) ** 0.5)


def _of_constraints(like: Float[Array, " k"]) -> np.ndarray:
    """Ones, with zeros for the target's rows."""
    return (np.arange(len(like)) < len(like) - 2).astype(like.dtype)


def _exchanged(rows: Rows, swapped: Bool[Array, " k"]) -> tuple[Rows, Flag]:
    """Swap basic and held quantities by Gauss–Jordan steps, and say whether that can be done.

    It leaves the values as they were. An entry that cancels becomes exactly zero, which is how
    singular cells and pinned quantities are known.
    """
    k, ids = len(swapped), positions(len(swapped))

    def next_column(after: Array) -> Array:
        return jnp.min(stored(jnp.where(swapped & (ids > after), ids, k)))

    def step(carry: tuple) -> tuple:
        (matrix, noise, values, terms), waiting, row_of, column_of, c, _ = carry
        column = jnp.abs(entry(matrix, c, axis=1))
        r, size = largest(column * waiting)
        least = jnp.where(r == c, tolerance(column), _least_coupling(column))
        is_regular = size > least * largest(column * _of_constraints(column))[1]
        matrix, left, right = pivot_terms(matrix, r, c)
        others, rate = all_but(r, left), entry(right, c)
        pivot_noise = stored(entry(noise, r) * rate)
        rows = Rows(
            unless_cancelled(matrix + left[:, None] * right[None], matrix),
            noise * others[:, None] - left[:, None] * pivot_noise[None],
            values,
            terms * others + jnp.abs(left * rate) * stored(entry(terms, r)),
        )
        return (
            rows,
            waiting * others,
            with_entry(row_of, c, r),
            with_entry(column_of, r, c),
            next_column(c),
            is_regular,
        )

    first = (
        rows,
        swapped.astype(rows.values.dtype),
        ids,
        ids,
        next_column(jnp.int32(-1)),
        jnp.bool_(True),
    )
    rows, _, row_of, column_of, _, is_regular = lax.while_loop(
        lambda carry: (carry[-2] < k) & carry[-1], step, first
    )

    def reordered(array: Array, order: Array, axis: int = 0) -> Array:
        return jnp.take(array, order, axis, mode="clip")

    matrix = reordered(reordered(rows.matrix, row_of), column_of, 1)
    noise, terms = reordered(rows.noise, row_of), reordered(rows.noise_terms, row_of)
    return Rows(*stored((matrix, noise)), rows.values, stored(terms)), is_regular


def _with_whole_target(rows: Float[Array, " k *rest"]) -> Float[Array, " k *rest"]:
    """Add the first part of the target to the last, and leave its own row idle."""
    parts = jnp.stack([jnp.zeros_like(rows[-1]), rows[-2] + rows[-1]])
    return stored(lax.dynamic_update_slice_in_dim(rows, stored(parts), len(rows) - 2, 0))


def enter(experiment: Experiment, states: States) -> Cell:
    """The experiment in any cell. Each is reached from the estimate's, so no rounding piles up."""
    swapped = stored((states == BASIC) != (experiment.states == BASIC))
    (matrix, noise, values, terms), is_regular = _exchanged(experiment.rows, swapped)
    before = experiment.held_in(experiment.states)
    moves = stored(experiment.held_in(states) - jnp.where(swapped, values, before))
    values = jnp.where(swapped, before, values)
    values = _with_whole_target(stored(unless_cancelled(values + dot(matrix, moves), values)))

    unseen = experiment.resolution * terms * _of_constraints(terms)
    size = jnp.sqrt(dot(stored(noise**2), jnp.ones_like(noise[0])))
    is_noisy = stored((size > tolerance(noise) * terms + unseen).astype(noise.dtype))
    covariance = row_products(_with_whole_target(stored(noise * is_noisy[:, None])))
    spread = stored(jnp.sqrt(stored(diagonal(covariance))))
    scale = stored(1 / nonzero_or_one(spread))

    floor, ceiling = (stored((limit - values) * scale) for limit in experiment.limits_in(states))
    rounding = stored((experiment.rounding + unseen) * scale + tolerance(scale))
    return Cell(
        states,
        is_regular,
        matrix,
        curvature=stored(diagonal(matrix)),
        effect=matrix[-2] + matrix[-1],
        target=values[-1],
        spread=spread,
        hypothesis=Hypothesis(covariance * scale[:, None] * scale[None], floor, ceiling, rounding),
        distances=stored(jnp.stack(stored((-floor - rounding, ceiling - rounding)))),
    )


def blockers(
    experiment: Experiment, cell: Cell, facets: Bool[Array, "2 k"], critical: Float[Array, " r"]
) -> tuple[Int[Array, "2 k"], Bool[Array, " 2"]]:
    """Look beyond those of the `facets` that lead into a singular cell.

    On such a facet the solution slides along a line. The facet that stops it must be crossed too,
    and is returned; elsewhere the entry is -1. If none stops it and the test cannot tell the truth
    from that facet, the target is unbounded. The second result says so, for its lower and upper
    end.
    """
    k = len(cell.states)
    facet_ids = positions(2 * k).reshape(2, k)

    def slide(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, found, unbounded = carry
        facet = jnp.min(jnp.where(waiting, facet_ids, 2 * k))
        i, opposite = (
            jnp.where(facet < k, facet, facet - k),
            jnp.where(facet < k, facet + k, facet - k),
        )
        way = jnp.where(facet < k, 1.0, -1.0)
        rates, effect = way * entry(cell.matrix, i, axis=1), way * entry(cell.effect, i)
        closing = by_side(-rates * _of_constraints(rates))
        closes = closing > _least_coupling(rates) * largest(jnp.abs(closing[0]))[1]
        gaps = greater(cell.distances, 0) * nonzero_or_one(cell.spread)[None]
        steps = jnp.where(closes, gaps / closing, jnp.inf)
        # A variable that leaves a bound stops at its other one, at the latest.
        width = jnp.where(cell.states == BASIC, jnp.inf, experiment.upper - experiment.lower)
        blocker, nearness = largest(-jnp.where(facet_ids == opposite, entry(width, i), steps))
        endless = nearness == -jnp.inf
        found = jnp.where((facet_ids == facet) & ~endless, blocker, found)
        is_plausible = entry(cell.facets_within(jnp.sqrt(critical[1])).ravel(), facet)
        unbounded |= endless & is_plausible & jnp.stack([effect < 0, effect > 0])
        return waiting & (facet_ids != facet), found, unbounded

    first = (
        facets & (cell.curvature == 0)[None],
        jnp.full((2, k), -1, jnp.int32),
        jnp.zeros(2, bool),
    )
    return lax.while_loop(lambda carry: jnp.any(carry[0]), slide, first)[1:]

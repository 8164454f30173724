"""The least noise that would put the linearised solution within a hypothesis, in one cell."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsvi._affine.constraints import Constraints
from jaxsvi._affine.solver import solve_affine
from jaxsvi._affine.tableau import cell_limits
from jaxsvi._inference.kinks import Linearised
from jaxsvi._linalg import (
    dot,
    epsilon,
    identity,
    nonzero_or_one,
    row_norms,
    tolerance,
    unless_cancelled,
)
from jaxsvi._trees import all_finite, choose
from jaxsvi._types import Integer, Scalar


class Hypothesis(NamedTuple):
    """rows @ x <= limits, with equality in the rows so marked."""

    rows: Float[Array, "m q"]
    limits: Float[Array, " m"]
    equality: Bool[Array, " m"]


class Cell(NamedTuple):
    """The state of each pair of a `Tableau`."""

    basic: Bool[Array, "*cells size"]
    held: Float[Array, "*cells size"]


class Point(NamedTuple):
    """The projection of the observation onto the part of a cell in which the hypothesis holds."""

    cell: Cell
    squared_distance: Scalar  # Infinite if there is no such part.
    rank: Integer  # How many independent constraints hold the point.
    normals: Float[Array, "d d"]  # Theirs, in the standard normals. The other rows are zero.
    across: Cell  # The other state of each pair.
    is_on_kink: Bool[Array, " size"]
    distance: Float[Array, " size"]  # Each kink's from the observation, in standard errors.

    @property
    def score(self) -> Scalar:
        """The normal score of the χ² test, after Wilson and Hilferty. It cannot underflow."""
        rank = jnp.maximum(self.rank, 1).astype(self.squared_distance.dtype)
        variance = 2 / (9 * rank)
        return (jnp.cbrt(self.squared_distance / rank) - 1 + variance) / jnp.sqrt(variance)

    def crossing(self, kinks: Bool[Array, " size"]) -> Cell:
        return choose(kinks, self.across, self.cell)


def project(
    model: Linearised, hypothesis: Hypothesis, kinks: Bool[Array, " size"], cell: Cell
) -> Point:
    """Only these `kinks` are reported as near the point."""
    (lower, upper, *_), size, q = model.bounds, model.size, hypothesis.rows.shape[1]
    tableau = model.tableau.moved_to(*cell)
    values, noise = tableau.values, tableau.matrix[:, size:]
    at_lower, at_upper = cell.held <= lower, cell.held >= upper
    is_inside = ~at_lower & ~at_upper
    floor, ceiling = cell_limits(
        cell.basic, lower, upper, at_lower | is_inside, at_upper | is_inside
    )
    # What the cell pins must have no noise and no gap at all, or rounding would count in the rank.
    errors = row_norms(noise)
    noise = jnp.where((errors > tolerance(errors) * jnp.max(errors))[:, None], noise, 0)
    largest = jnp.max(jnp.abs(tableau.v)) + jnp.max(errors)
    below, above = (
        jnp.where(jnp.abs(gap) <= 64 * epsilon(gap) * largest, 0, gap)
        for gap in (values - floor, ceiling - values)
    )
    on_x = hypothesis.rows * model.scale[None, :q]
    moves = jnp.where(cell.basic[:q, None], noise[:q], 0)
    own = dot(on_x, moves)
    is_pinned = row_norms(own) <= tolerance(own) * dot(jnp.abs(on_x), row_norms(moves))
    terms = dot(jnp.abs(on_x), jnp.abs(tableau.v[:q]) + jnp.max(errors))
    room = unless_cancelled(hypothesis.limits - dot(on_x, tableau.v[:q]), terms)

    # Only a variable, and never a row, can have a ceiling.
    rows = jnp.vstack([-noise, noise[:q], jnp.where(is_pinned[:, None], 0, own)])
    limits, lengths = jnp.concatenate([below, above[:q], room]), row_norms(rows)
    equality = jnp.pad(hypothesis.equality, (size + q, 0))
    is_broken = (lengths == 0) & ((limits < 0) | (equality & (limits != 0)))
    rows = rows / nonzero_or_one(lengths)[:, None]
    limits = jnp.where(lengths > 0, limits / nonzero_or_one(lengths), jnp.inf)
    endless, d = jnp.full_like(noise[0], jnp.inf), noise.shape[1]
    within = Constraints(-endless, endless, rows, limits, equality & (limits < jnp.inf))
    found = solve_affine(identity(endless), jnp.zeros_like(endless), within, rounds=1)

    is_regular = all_finite(tableau.matrix) & ~tableau.is_nearly_singular(q)
    is_found = (found.status == 0) & is_regular & ~jnp.any(is_broken)
    point, multipliers, basic = found.face
    slight = epsilon(point) ** 0.5 * (1 + row_norms(point))
    holds = basic[d:] & (within.equality | (multipliers > slight))
    chosen = jnp.argsort(~holds)[:d]
    change = dot(noise, point)
    below_there, above_there = below + change, above - change
    return Point(
        cell,
        jnp.where(is_found, dot(point, point), jnp.inf),
        jnp.sum(holds, dtype=jnp.int32),
        jnp.where(holds[chosen, None], rows[chosen], 0),
        Cell(~cell.basic, jnp.where(cell.basic & (above_there < below_there), upper, lower)),
        kinks & (jnp.minimum(below_there, above_there) <= slight * errors),
        jnp.where(kinks, jnp.minimum(below, above) / nonzero_or_one(errors), jnp.inf),
    )

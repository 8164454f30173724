"""What a cell can tell of its neighbours before they are tested."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvi._backend.kernel_ops import greater, largest, stored
from jaxsvi._inference.intervals.cell_by_cell.cell import Cell, by_side
from jaxsvi._inference.intervals.cell_by_cell.interval import End
from jaxsvi._linalg import nonzero_or_one, tolerance
from jaxsvi._types import Flag, Scalar


def slopes(cell: Cell) -> Float[Array, " k"]:
    """What crossing a floor adds to the target, for each standard error beyond it."""
    curvature, effect = cell.curvature, cell.effect
    steepest = nonzero_or_one(cell.spread[-1]) / tolerance(cell.spread)
    return stored(
        jnp.where(curvature == 0, jnp.sign(effect) * steepest, effect * cell.spread / curvature)
    )


def forecasts(
    cell: Cell, slopes: Float[Array, " k"], sign: Scalar, critical: Scalar
) -> Float[Array, "2 k"]:
    """The greatest sign * target beyond each facet and within √critical, with no other facet there.

    Split the noise into its part across the facet and the rest. Beyond the facet the target is
    linear in the two, so it is greatest along its gradient, or else on the facet.
    """
    own, distance = cell.spread[-1], cell.distances
    rate, added = -own * sign * cell.hypothesis.correlation[-1], sign * slopes
    rest = greater(own**2 - rate**2, 0)
    steepness = jnp.sqrt(((rate + added) ** 2 + rest) / critical)
    step = greater(by_side(stored((rate + added) / nonzero_or_one(steepness))), distance)
    sideways = jnp.sqrt(rest[None] * greater(critical - step**2, 0))
    return stored(
        sign * cell.target + by_side(rate) * step + by_side(added) * (step - distance) + sideways
    )


def holding_first(scores: Float[Array, "2 k"], end: End) -> Float[Array, "2 k"]:
    """Raise the facets that hold an end back above all others, as they are the way on from it."""
    size = largest(jnp.where(scores > -jnp.inf, jnp.abs(scores), 0))[1]
    return stored(scores + jnp.where(by_side(end.face) > 0, 3 * size, 0))


def hem_in(cell: Cell, end: End, share: float) -> Flag:
    """Whether the facets at an end leave the target this share of its error, and no one alone does.

    Such a cell is smaller than the noise, so its neighbours say little about cells farther off.
    """
    is_target = cell.hypothesis.correlation[-1] ** 2 > 1 - tolerance(cell.spread)
    return (end.variance <= share**2) & ~jnp.any(is_target & (end.face != 0))

"""Project a normal vector u onto floor <= u <= ceiling, in the metric of its noise.

The projection is u + R m, for the correlation matrix R and multipliers m. It is piecewise linear in
any one multiplier, and each piece costs one sweep of R. Everything is in standard errors, and is
measured from the observation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._backend.kernel_ops import entry, greater, largest, lesser, pivot, positions, stored
from jaxsvi._linalg import diagonal, dot, epsilon, tolerance
from jaxsvi._types import Flag, Integer, Scalar

# Only a cycle among tied constraints could take this many sweeps for each quantity.
MOST_SWEEPS = 16


class Hypothesis(NamedTuple):
    """floor <= E[u] <= ceiling. A quantity without noise has a zero row in `correlation`."""

    correlation: Float[Array, "size size"]
    floor: Float[Array, " size"]
    ceiling: Float[Array, " size"]
    rounding: Float[Array, " size"]  # A smaller violation is none.


class Projection(NamedTuple):
    """A point on the way, with R swept on the constraints that are active there."""

    swept: Float[Array, "size size"]
    point: Float[Array, " size"]  # Each quantity, or its multiplier if it is active.
    face: Int[Array, " size"]  # 1 on the floor, -1 on the ceiling, and 0 if not active.
    rank: Integer
    squared_distance: Scalar
    multiplier: Scalar  # Of the quantity that is being moved.
    met: Bool[Array, "2 size"]  # The floors and ceilings that have been active.
    sweeps: Integer


def path_rates(
    at: Projection, moved: Integer, direction: Scalar
) -> tuple[Float[Array, " size"], Scalar]:
    """How the point moves with the multiplier of `moved`; and that quantity's variance left."""
    column = entry(at.swept, moved, axis=1)
    variance = entry(column, moved)
    # Large coefficients on the active constraints leave as much more rounding in what is left.
    is_free = variance > tolerance(column) + 8 * epsilon(column) * dot(column, column)
    follows = (at.face != 0) | (is_free & (stored(diagonal(at.swept)) > tolerance(column)))
    return stored((jnp.where(follows, direction * column, 0), jnp.where(is_free, variance, 0)))


def next_breakpoint(
    hypothesis: Hypothesis,
    at: Projection,
    rates: Float[Array, " size"],
    watched: Bool[Array, "..."],
) -> tuple[Integer, Scalar]:
    """The first watched constraint to become active or to let go, and the step to that."""
    active = at.face != 0
    limit = jnp.where(active, 0, jnp.where(rates < 0, hypothesis.floor, hypothesis.ceiling))
    can_change = watched & (jnp.abs(rates) > tolerance(rates))
    can_change &= ~active | ((at.face > 0) == (rates < 0))
    changing, nearness = largest(jnp.where(can_change, (at.point - limit) / rates, -jnp.inf))
    return changing, greater(-nearness, 0)


def advance_path(
    at: Projection, rates: Float[Array, " size"], variance: Scalar, step: Scalar
) -> Projection:
    return at._replace(
        point=at.point + step * rates,
        squared_distance=at.squared_distance + variance * step * (2 * at.multiplier + step),
        multiplier=at.multiplier + step,
    )


def sweep(
    hypothesis: Hypothesis, at: Projection, changing: Integer, side: Integer, multiplier: Scalar
) -> Projection:
    """Make a constraint active on this side and with this multiplier, or let it go if it is."""
    here, enters = positions(len(at.face)) == changing, entry(at.face, changing) == 0
    limit = jnp.where(at.face > 0, hypothesis.floor, hypothesis.ceiling)
    face = stored(jnp.where(here, jnp.where(enters, side, 0), at.face))
    return at._replace(
        swept=pivot(at.swept, changing, changing),
        point=jnp.where(here, jnp.where(enters, multiplier, limit), at.point),
        face=face,
        rank=jnp.where(enters, at.rank + 1, at.rank - 1),
        met=at.met | (face[None] == jnp.array([[1], [-1]], jnp.int32)),
        sweeps=at.sweeps + 1,
    )


def side_of(is_positive: Flag) -> Integer:
    return lax.select(is_positive, jnp.int32(1), jnp.int32(-1))


def project(hypothesis: Hypothesis, farthest: Scalar) -> Projection:
    """The projection with the target left free, by Goldfarb and Idnani's dual method.

    Its distance only grows, so it stops once the square is beyond `farthest`. Constraints may
    depend on each other: those that it makes active never do, and so their number is their rank.
    """
    correlation, floor, ceiling, rounding = hypothesis
    size, zero = len(floor), jnp.zeros_like(farthest)

    def most_violated(at: Projection) -> Array:
        violation = greater(floor - at.point, at.point - ceiling) - rounding
        worst, amount = largest(jnp.where(at.face == 0, violation, 0))
        return jnp.where(amount > 0, worst, -1)

    def repair(carry: tuple[Projection, Array]) -> tuple[Projection, Array]:
        at, broken = carry
        shortfall = entry(greater(lesser(at.point, ceiling), floor) - at.point, broken)
        side = side_of(shortfall > 0)
        direction = side.astype(zero.dtype)
        rates, variance = path_rates(at, broken, direction)
        changing, step = next_breakpoint(hypothesis, at, rates, at.face != 0)
        whole = jnp.where(variance > 0, jnp.abs(shortfall) / variance, jnp.inf)
        arrives, step = whole <= step, lesser(whole, step)
        at = advance_path(at, rates, variance, step)
        at = sweep(
            hypothesis, at, jnp.where(arrives, broken, changing), side, direction * at.multiplier
        )
        at = at._replace(
            multiplier=jnp.where(arrives, 0, at.multiplier),
            squared_distance=jnp.where(step < jnp.inf, at.squared_distance, jnp.inf),
        )
        return at, jnp.where(arrives, most_violated(at), broken)

    def unfinished(carry: tuple[Projection, Array]) -> Array:
        at, broken = carry
        return (broken >= 0) & (at.squared_distance <= farthest) & (at.sweeps < MOST_SWEEPS * size)

    face, met, none = jnp.zeros(size, jnp.int32), jnp.zeros((2, size), bool), jnp.int32(0)
    start = Projection(correlation, jnp.zeros_like(floor), face, none, zero, zero, met, none)
    return lax.while_loop(unfinished, repair, (start, most_violated(start)))[0]

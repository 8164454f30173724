"""Cox and Shi's conditional test (arXiv 1907.06317), inverted for a target within one cell.

A normal vector u is observed, and its last entry is the target. The hypothesis is that the mean of
u lies between limits, and has the target t. The test projects u onto that polyhedron in the metric
of the noise, and compares the squared distance with a critical value for the rank of the
constraints that are active there, the target's among them.

The projection is u + R m, for the correlation matrix R and multipliers m. It is piecewise linear in
the target's multiplier λ, and each piece costs one sweep of R. Everything is in standard errors,
and is measured from the observation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._linalg.dense import diagonal, dot, epsilon, safe_sqrt, tolerance
from jaxsvi._linalg.factor import exchange
from jaxsvi._linalg.in_kernel import greater, largest, lesser, pivot, positions
from jaxsvi._linalg.native import entry
from jaxsvi._trees import choose

# Only a cycle among tied constraints could take this many sweeps for each quantity.
_MOST_SWEEPS = 16


class Hypothesis(NamedTuple):
    """floor <= E[u] <= ceiling. A quantity without noise has a zero row in `correlation`."""

    correlation: Float[Array, "n n"]
    floor: Float[Array, " n"]
    ceiling: Float[Array, " n"]
    rounding: Float[Array, " n"]  # A smaller violation is none.


class Projection(NamedTuple):
    """A point on the way, with R swept on the constraints that are active there."""

    swept: Float[Array, "n n"]
    point: Float[Array, " n"]  # Each quantity, or its multiplier if it is active.
    face: Int[Array, " n"]  # 1 on the floor, -1 on the ceiling, and 0 if not active.
    rank: Int[Array, ""]
    squared_distance: Float[Array, ""]
    multiplier: Float[Array, ""]  # Of the quantity that is being moved.
    met: Bool[Array, "2 n"]  # The floors and ceilings that have been active.
    sweeps: Int[Array, ""]


class End(NamedTuple):
    """An end of the accepted values, with what `end_formula` needs to compute it again."""

    value: Float[Array, ""]
    face: Int[Array, " n"]
    turn: Int[Array, ""]  # The active constraint whose multiplier is zero at the end, or -1.
    critical: Float[Array, ""]  # Otherwise the squared distance there, or 0 if λ is.
    variance: Float[Array, ""]  # The share of the target's that the active constraints leave.


def no_end(value: float, like: Float[Array, " n"]) -> End:
    face, zero = jnp.zeros(like.shape, jnp.int32), jnp.zeros((), like.dtype)
    return End(zero + value, face, jnp.int32(-1), zero, zero)


def _rates(at: Projection, moved: Int[Array, ""], direction: Array) -> tuple[Array, Array]:
    """How the point moves with the multiplier of `moved`; and that quantity's variance left."""
    column = entry(at.swept, moved, axis=1)
    variance = entry(column, moved)
    # Large coefficients on the active constraints leave as much more rounding in what is left.
    is_free = variance > tolerance(column) + 8 * epsilon(column) * dot(column, column)
    follows = (at.face != 0) | (is_free & (diagonal(at.swept) > tolerance(column)))
    return jnp.where(follows, direction * column, 0), jnp.where(is_free, variance, 0)


def _first_turn(
    hypothesis: Hypothesis, at: Projection, rates: Array, watched: Array
) -> tuple[Array, Array]:
    """The first watched constraint to become active or to let go, and the step to that."""
    active = at.face != 0
    limit = jnp.where(active, 0, jnp.where(rates < 0, hypothesis.floor, hypothesis.ceiling))
    turns = watched & (jnp.abs(rates) > tolerance(rates))
    turns &= ~active | ((at.face > 0) == (rates < 0))
    turn, nearness = largest(jnp.where(turns, (at.point - limit) / rates, -jnp.inf))
    return turn, greater(-nearness, 0)


def _advance(at: Projection, rates: Array, variance: Array, step: Array) -> Projection:
    return at._replace(
        point=at.point + step * rates,
        squared_distance=at.squared_distance + variance * step * (2 * at.multiplier + step),
        multiplier=at.multiplier + step,
    )


def _sweep(
    hypothesis: Hypothesis, at: Projection, turn: Array, side: Array, multiplier: Array
) -> Projection:
    """Make a constraint active on this side and with this multiplier, or let it go if it is."""
    here, enters = positions(len(at.face)) == turn, entry(at.face, turn) == 0
    limit = jnp.where(at.face > 0, hypothesis.floor, hypothesis.ceiling)
    face = jnp.where(here, jnp.where(enters, side, 0), at.face)
    return at._replace(
        swept=pivot(at.swept, turn, turn),
        point=jnp.where(here, jnp.where(enters, multiplier, limit), at.point),
        face=face,
        rank=jnp.where(enters, at.rank + 1, at.rank - 1),
        met=at.met | (face[None] == jnp.array([[1], [-1]], jnp.int32)),
        sweeps=at.sweeps + 1,
    )


def _sign(is_positive: Array) -> Int[Array, ""]:
    return lax.select(is_positive, jnp.int32(1), jnp.int32(-1))


def project(hypothesis: Hypothesis, farthest: Float[Array, ""]) -> Projection:
    """The projection with the target left free, by Goldfarb and Idnani's dual method.

    Its distance only grows, so it stops once the square is beyond `farthest`. Constraints may
    depend on each other: those that it makes active never do, and so their number is their rank.
    """
    correlation, floor, ceiling, rounding = hypothesis
    n, zero = len(floor), jnp.zeros_like(farthest)

    def most_violated(at: Projection) -> Array:
        violation = greater(floor - at.point, at.point - ceiling) - rounding
        worst, amount = largest(jnp.where(at.face == 0, violation, 0))
        return jnp.where(amount > 0, worst, -1)

    def repair(carry: tuple[Projection, Array]) -> tuple[Projection, Array]:
        at, broken = carry
        shortfall = entry(greater(lesser(at.point, ceiling), floor) - at.point, broken)
        side = _sign(shortfall > 0)
        direction = side.astype(zero.dtype)
        rates, variance = _rates(at, broken, direction)
        turn, step = _first_turn(hypothesis, at, rates, at.face != 0)
        whole = jnp.where(variance > 0, jnp.abs(shortfall) / variance, jnp.inf)
        arrives, step = whole <= step, lesser(whole, step)
        at = _advance(at, rates, variance, step)
        at = _sweep(
            hypothesis, at, jnp.where(arrives, broken, turn), side, direction * at.multiplier
        )
        at = at._replace(
            multiplier=jnp.where(arrives, 0, at.multiplier),
            squared_distance=jnp.where(step < jnp.inf, at.squared_distance, jnp.inf),
        )
        return at, jnp.where(arrives, most_violated(at), broken)

    def unfinished(carry: tuple[Projection, Array]) -> Array:
        at, broken = carry
        return (broken >= 0) & (at.squared_distance <= farthest) & (at.sweeps < _MOST_SWEEPS * n)

    face, met, none = jnp.zeros(n, jnp.int32), jnp.zeros((2, n), bool), jnp.int32(0)
    start = Projection(correlation, jnp.zeros_like(floor), face, none, zero, zero, met, none)
    return lax.while_loop(unfinished, repair, (start, most_violated(start)))[0]


class Accepted(NamedTuple):
    """The greatest and least accepted values of sign * target, and the constraints on the way."""

    greatest: End
    least: End
    met: Bool[Array, "2 n"]


def accepted(
    hypothesis: Hypothesis,
    start: Projection,
    sign: Float[Array, ""],
    critical: Float[Array, " ranks"],
    ahead: int,
) -> Accepted:
    """Follow the projection from `start` as λ moves the target the way of `sign`.

    A value can be accepted after a rejected one, since the critical value grows with the rank. The
    path is left when `ahead` more active constraints could not make up the distance.
    """
    n = len(start.face)
    target, most_sweeps = jnp.int32(n - 1), _MOST_SWEEPS * n

    def critical_for(rank: Array) -> Array:
        return entry(critical, lesser(rank, len(critical) - 1))

    def piece(carry: tuple[Projection, End, End, Array, Array]) -> tuple:
        at, greatest, least, last_turn, _ = carry
        rates, variance = _rates(at, target, sign)
        turn, step = _first_turn(hypothesis, at, rates, jnp.bool_(True))
        moves, t = variance > 0, sign * at.point[-1]
        allowed = critical_for(at.rank + moves.astype(jnp.int32))
        room = allowed - at.squared_distance
        reach = jnp.sqrt(at.multiplier**2 + room / variance) - at.multiplier
        last = jnp.where(moves, t + variance * lesser(reach, step), t)
        cut_short = moves & (step < reach)
        far_end = End(
            last, at.face, jnp.where(cut_short, turn, -1), jnp.where(moves, allowed, 0), variance
        )
        near_end = End(t, at.face, jnp.where(moves, last_turn, -1), jnp.zeros_like(t), variance)
        greatest = choose(room >= 0, far_end, greatest)
        least = choose((room >= 0) & (t < least.value), near_end, least)

        at = _advance(at, rates, variance, step)
        goes_on = (step < jnp.inf) & (at.squared_distance <= critical_for(at.rank + 1 + ahead))
        side = _sign(entry(rates, turn) < 0)
        at = lax.cond(
            goes_on, lambda: _sweep(hypothesis, at, turn, side, jnp.zeros_like(t)), lambda: at
        )
        return at, greatest, least, turn, goes_on

    nothing = (no_end(-jnp.inf, start.point), no_end(jnp.inf, start.point))
    first = (start, *nothing, jnp.int32(-1), start.squared_distance <= critical[-1])
    at, greatest, least, _, unfinished = lax.while_loop(
        lambda carry: carry[-1] & (carry[0].sweeps < most_sweeps), piece, first
    )
    # What was not rejected must stay in the interval.
    greatest = greatest._replace(value=jnp.where(unfinished, jnp.inf, greatest.value))
    return Accepted(greatest, least, at.met)


def end_formula(
    noise: Float[Array, "n d"], limits: Float[Array, " n"], end: End, sign: Float[Array, ""]
) -> Float[Array, ""]:
    """The target at an end, as a smooth function of the noise and of the limits on its face.

    Let h be those limits, Q their covariance and c that with the target. The target is
    cᵀQ⁻¹h + λ v at the squared distance hᵀQ⁻¹h + λ² v, where v = var t - cᵀQ⁻¹c.
    """
    active = end.face != 0
    h = jnp.where(active, limits, 0)
    swept = exchange(dot(noise, noise.T), active)
    point, rates = dot(swept, h), swept[:, -1]
    v, turns = rates[-1], end.turn >= 0
    to_turn = -point[end.turn] * v / jnp.where(turns, rates[end.turn], 1)
    to_critical = sign * safe_sqrt(jnp.where(end.critical > 0, end.critical - dot(h, point), 0) * v)
    return point[-1] + jnp.where(turns, to_turn, to_critical)

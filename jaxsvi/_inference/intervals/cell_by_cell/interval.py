"""The cell-by-cell interval, as in "Intervals, cell by cell" in docs/method.md.

In a cell, the basic quantities u and the target t are jointly normal. Cox and Shi's conditional
test accepts "the truth is in this cell, and its target is τ" if D² <= χ²_r. D is the distance from
the observation to that hypothesis, and r is the rank of the constraints that are active at the
nearest point: those in the set I, and t = τ.

    the τ that one cell accepts      `accepted`
    their hull over all cells        `hull_over_every_cell`, the uniform interval
    an end in closed form            `end_formula`

The robust interval is the hull over the cells that `climb.py` visits. `critical[r]` is χ²_r, or
r F(r, ν) with data, at the level 1 - α / m for m simultaneous intervals. `experiments.py` has
released the target's own constraints already, and `method.py` clips the ends to them afterwards.
The formulas here rest on these steps:

- `enter` gives a cell's u and t as a `Hypothesis`: their correlations, and the limits on u. The
  cell's `spread` holds their standard errors, and its `facets` are those limits.
- `project` gives the nearest point with t left free, and its D².
- `advance_path` moves λ by Δ, which adds v Δ to t and v Δ (2 λ + Δ) to D². `path_rates` gives v.
- `next_breakpoint` is the Δ at which I changes, and `sweep` makes that change.
- `next_cell` counts through the cells, of which `enumeration.py` allows 65,536.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._affine.tableau import Tableau
from jaxsvi._backend import map_independent
from jaxsvi._backend.kernel_ops import entry, lesser
from jaxsvi._inference.intervals.cell_by_cell.cell import (
    AT_LOWER,
    BASIC,
    Cell,
    Experiment,
    States,
    blockers,
    enter,
)
from jaxsvi._inference.intervals.cell_by_cell.enumeration import next_cell, possible_states
from jaxsvi._inference.intervals.cell_by_cell.projection import (
    MOST_SWEEPS,
    Hypothesis,
    Projection,
    advance_path,
    next_breakpoint,
    path_rates,
    project,
    side_of,
    sweep,
)
from jaxsvi._linalg import dot, exchange, nonzero_or_one, row_norms, safe_sqrt
from jaxsvi._trees import choose
from jaxsvi._types import Integer, Scalar


class End(NamedTuple):
    """An end of the accepted values, with what `end_formula` needs to compute it again."""

    value: Scalar
    face: Int[Array, " size"]  # I: 1 where a u is on its floor, -1 on its ceiling, and else 0.
    breakpoint: Integer  # The active constraint whose multiplier is zero at the end, or -1.
    critical: Scalar  # Otherwise D² at the end; 0 if the end is where λ = 0.
    variance: Scalar  # v, as a share of var t.


def no_end(value: float, like: Float[Array, " size"]) -> End:
    face, zero = jnp.zeros(like.shape, jnp.int32), jnp.zeros((), like.dtype)
    return End(zero + value, face, jnp.int32(-1), zero, zero)


class Accepted(NamedTuple):
    """The greatest and least accepted values of sign * target, and the constraints on the way."""

    greatest: End
    least: End
    met: Bool[Array, "2 size"]  # The floors, and then the ceilings, that were ever in I.


def accepted(
    hypothesis: Hypothesis,
    start: Projection,
    sign: Scalar,
    critical: Float[Array, " ranks"],
    ahead: int,
) -> Accepted:
    """Follow the projection from `start` as λ moves the target the way of `sign`.

    Values are in standard errors from the observed target. `variance` is v, and the constraints in
    `face` are I. A value can be accepted after a rejected one, since the critical value grows with
    the rank. The path is left when `ahead` more active constraints could not make up the distance.
    """
    size = len(start.face)
    target, most_sweeps = jnp.int32(size - 1), MOST_SWEEPS * size

    def critical_for(rank: Array) -> Array:
        return entry(critical, lesser(rank, len(critical) - 1))

    def piece(carry: tuple[Projection, End, End, Array, Array]) -> tuple:
        at, greatest, least, last_changed, _ = carry
        rates, variance = path_rates(at, target, sign)
        changing, step = next_breakpoint(hypothesis, at, rates, jnp.bool_(True))
        moves, t = variance > 0, sign * at.point[-1]
        # r = |I| + 1, or |I| if v = 0. Along this piece, τ grows by v dλ and D² by v d(λ²).
        allowed = critical_for(at.rank + moves.astype(jnp.int32))
        room = allowed - at.squared_distance
        reach = jnp.sqrt(at.multiplier**2 + room / variance) - at.multiplier
        last = jnp.where(moves, t + variance * lesser(reach, step), t)
        cut_short = moves & (step < reach)
        far_end = End(
            last,
            at.face,
            jnp.where(cut_short, changing, -1),
            jnp.where(moves, allowed, 0),
            variance,
        )
        near_end = End(t, at.face, jnp.where(moves, last_changed, -1), jnp.zeros_like(t), variance)
        greatest = choose(room >= 0, far_end, greatest)
        least = choose((room >= 0) & (t < least.value), near_end, least)

        at = advance_path(at, rates, variance, step)
        goes_on = (step < jnp.inf) & (at.squared_distance <= critical_for(at.rank + 1 + ahead))
        side = side_of(entry(rates, changing) < 0)
        at = lax.cond(
            goes_on, lambda: sweep(hypothesis, at, changing, side, jnp.zeros_like(t)), lambda: at
        )
        return at, greatest, least, changing, goes_on

    nothing = (no_end(-jnp.inf, start.point), no_end(jnp.inf, start.point))
    first = (start, *nothing, jnp.int32(-1), start.squared_distance <= critical[-1])
    at, greatest, least, _, unfinished = lax.while_loop(
        lambda carry: carry[-1] & (carry[0].sweeps < most_sweeps), piece, first
    )
    # Only ties use up the 16 sweeps for each quantity. What was not rejected must then stay in.
    greatest = greatest._replace(value=jnp.where(unfinished, jnp.inf, greatest.value))
    return Accepted(greatest, least, at.met)


def in_target_units(cell: Cell, end: End, sign: Scalar) -> End:
    return end._replace(value=sign * cell.target + end.value * nonzero_or_one(cell.spread[-1]))


def hull_over_every_cell(
    experiment: Experiment, critical: Float[Array, " ranks"], clipped_at: Float[Array, " 2"]
) -> tuple[Int[Array, "2 k"], End, Integer]:
    """The greatest accepted -target and +target over all cells, each with its cell.

    The last result counts its visits. It stops early if both ends reach `clipped_at`, beyond which
    they will be clipped.
    """
    possible, signs = possible_states(experiment), jnp.array([-1, 1], critical.dtype)
    first = jnp.where(possible[BASIC], jnp.int32(BASIC), jnp.int32(AT_LOWER))

    def better(a: tuple[Array, End], b: tuple[Array, End]) -> tuple[Array, End]:
        return jax.vmap(choose)(b[1].value > a[1].value, b, a)

    def visit(carry: tuple[States, Array, tuple[Array, End], Array]) -> tuple:
        states, _, best, visits = carry
        cell = enter(experiment, states)

        def test() -> tuple[Array, End]:
            start = project(cell.hypothesis, critical[-1])
            greatest, least, _ = map_independent(
                lambda sign: accepted(cell.hypothesis, start, sign, critical, len(critical)), signs
            )
            # The path for one sign can supply the opposite end, if that one accepts nothing.
            least = jax.tree.map(lambda a: a[::-1], least._replace(value=-least.value))
            both = jnp.stack([states, states])
            ends = better((both, greatest), (both, least))[1]
            ends = jax.vmap(partial(in_target_units, cell))(ends, signs)
            # An end is infinite if t can slide without limit through a singular cell nearby.
            near = cell.facets_within(jnp.sqrt(critical[1])) & (ends.value[0] > -jnp.inf)
            unbounded = blockers(experiment, cell, near, critical)[1]
            return better(
                best, (both, ends._replace(value=jnp.where(unbounded, jnp.inf, ends.value)))
            )

        best = lax.cond(cell.is_regular & ~cell.is_redundant, test, lambda: best)
        states, more = next_cell(states, first, possible)
        return states, more & jnp.any(best[1].value < clipped_at), best, visits + 1

    nothing = (experiment.states, no_end(-jnp.inf, experiment.rows.values))
    start = (first, jnp.bool_(True), jax.tree.map(lambda a: jnp.stack([a, a]), nothing))
    _, _, best, visits = lax.while_loop(lambda carry: carry[1], visit, (*start, jnp.int32(0)))
    return *best, visits


def end_formula(
    noise: Float[Array, "size d"], limits: Float[Array, " size"], end: End, sign: Scalar
) -> Scalar:
    """τ - t at an end, as a smooth function of the noise and of the limits on its face.

    The `limits` are measured from the observed u, so on I they are -h. Let Q be the covariance of
    h, and c that with the target. Then, with v = var t - cᵀQ⁻¹c,

        τ - t = -cᵀQ⁻¹h + λ v,   D² = hᵀQ⁻¹h + λ² v
    """
    active = end.face != 0
    h = jnp.where(active, -limits, 0)
    # Sweeping on I turns the covariance [[Q, c], [cᵀ, var t]] into [[Q⁻¹, -Q⁻¹c], [cᵀQ⁻¹, v]].
    swept = exchange(dot(noise, noise.T), active)
    point, rates = -dot(swept, h), swept[:, -1]
    v, least_distance = rates[-1], -dot(h, point)
    at_breakpoint = end.breakpoint >= 0
    to_breakpoint = -point[end.breakpoint] * v / jnp.where(at_breakpoint, rates[end.breakpoint], 1)
    to_critical = sign * safe_sqrt(
        jnp.where(end.critical > 0, end.critical - least_distance, 0) * v
    )
    return point[-1] + jnp.where(at_breakpoint, to_breakpoint, to_critical)


def smooth_end(experiment: Experiment, states: States, end: End, sign: Scalar) -> Scalar:
    """The target at an end that was found in this cell, in a form that has a derivative."""
    (matrix, noise, values, _), k = experiment.rows, len(states)

    def padded(array: Array) -> Array:
        return jnp.pad(array, (0, 2))

    matrix = jnp.hstack([jnp.pad(matrix, ((0, 0), (0, 2))), noise])
    before = experiment.held_in(experiment.states)
    start = Tableau(matrix, values, padded(before), padded(experiment.states == BASIC))
    there = start.moved_to(padded(states == BASIC), padded(experiment.held_in(states)))
    noise, values = (
        jnp.concatenate([a[:k], a[k : k + 1] + a[k + 1 :]])
        for a in (there.matrix[:, k + 2 :], there.values)
    )
    floor, ceiling = experiment.limits_in(states)
    limits = jnp.where(end.face[:k] > 0, floor, jnp.where(end.face[:k] < 0, ceiling, 0))
    unit = nonzero_or_one(lax.stop_gradient(row_norms(noise)))
    limits = (jnp.pad(limits, (0, 1)) - values) / unit
    return values[-1] + unit[-1] * end_formula(noise / unit[:, None], limits, end, sign)

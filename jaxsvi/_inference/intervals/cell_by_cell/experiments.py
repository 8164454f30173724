"""Make each target's Gaussian experiment from the problem linearised at a fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._inference.intervals.cell_by_cell.cell import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    SUPERBASIC,
    Experiment,
    Rows,
)
from jaxsvi._inference.kinks import Linearised
from jaxsvi._linalg import (
    diagonal,
    dot,
    epsilon,
    lapack_call,
    nonzero_or_one,
    row_norms,
    tolerance,
    unless_cancelled,
)
from jaxsvi._types import Foreign, Scalar


class LinearTarget(NamedTuple):
    """A target: the change in primal @ v, plus dual_v @ v + dual_w @ w. See `_affine/system.py`."""

    primal: Float[Array, " size"]
    dual_v: Float[Array, " size"]
    dual_w: Float[Array, " size"]
    own: Bool[Array, " size"]  # The constraints that limit it alone.


class TargetPart(NamedTuple):
    """What a target adds to the experiment that all targets share."""

    rows: Rows
    lower: Float[Array, " k"]
    upper: Float[Array, " k"]

    def within(self, shared: Experiment) -> Experiment:
        rows = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), shared.rows, self.rows)
        return shared._replace(rows=rows, lower=self.lower, upper=self.upper)


class KeptConstraints(NamedTuple):
    """The constraints to keep. Those that are not in play keep their state, and set no limit."""

    chosen: Int[Array, " k"]
    in_play: Bool[Array, " k"]


def shared_experiment(model: Linearised) -> Experiment:
    """The experiment without a target, as computed."""
    (_, values, held, basic), (lower, upper, *_) = model.tableau, model.bounds
    states = jnp.select(
        [basic, held <= lower, held >= upper], [BASIC, AT_LOWER, AT_UPPER], SUPERBASIC
    )
    matrix = model.tableau.matrix[:, : model.size]
    rows = Rows(matrix, model.noise, values, row_norms(model.noise))
    zero = jnp.zeros_like(held)
    return Experiment(rows, states.astype(jnp.int32), held, lower, upper, zero, zero[0])


def without_rounding(model: Linearised) -> Experiment:
    """The same, with exact zeros where only rounding is left. It has no derivative."""
    model = lax.stop_gradient(model)
    shared = shared_experiment(model)
    matrix, noise, values, spread = shared.rows
    size, basic = jnp.abs(matrix), model.tableau.basic
    terms = jnp.minimum(jnp.max(size, axis=1)[:, None], jnp.max(size, axis=0)[None])
    matrix = unless_cancelled(matrix, jnp.maximum(terms, 1))
    response = model.tableau._replace(matrix=matrix).response(noise.shape[1])
    noise_terms = dot(jnp.abs(response), model.spread_of_f)
    is_noisy = (noise_terms > 0) & (spread > tolerance(noise) * noise_terms)
    noise, spread = jnp.where(is_noisy[:, None], noise, 0), jnp.where(is_noisy, spread, 0)
    # A rank deficit hides all noise below the root of the covariance's rounding.
    is_singular = jnp.any(jnp.all(model.noise == 0, axis=0))
    resolution = jnp.where(is_singular, 16 * epsilon(noise) ** 0.5, jnp.zeros_like(values[0]))
    noise_terms = jnp.where(spread > resolution * noise_terms, spread, noise_terms)

    sizes = jnp.where(basic, jnp.abs(values), jnp.abs(shared.held))
    sizes += jnp.where(basic | ~model.bounds.is_row, spread, 0)
    coupled = jnp.max(jnp.where(matrix != 0, sizes[None], 0), axis=1)
    rounding = tolerance(values) * (jnp.abs(values) + coupled)
    values = jnp.clip(values, *shared.limits_in(shared.states))
    rows = Rows(matrix, noise, values, noise_terms)
    return shared._replace(rows=rows, rounding=rounding, resolution=resolution)


def _released(
    shared: Experiment, is_row: Bool[Array, " size"], target: LinearTarget
) -> tuple[LinearTarget, Float[Array, " k"], Float[Array, " k"]]:
    """Drop the target's own constraints, and return its new bounds on v.

    One that holds the estimate can stay: within it the tests are the same, and its bound is in the
    interval anyway. Its multiplier then continues the target beyond the bound, by about as much as
    dropping it would, so that a climb can tell which cells come nearer.
    """
    states, matrix = shared.states, shared.rows.matrix
    basic = states == BASIC
    holds = target.own & jnp.where(is_row, basic, (states == AT_LOWER) | (states == AT_UPPER))
    lower = jnp.where(target.own & ~is_row & (states != AT_LOWER), -jnp.inf, shared.lower)
    upper = jnp.where(target.own & ~is_row & (states != AT_UPPER), jnp.inf, shared.upper)
    upper = jnp.where(target.own & is_row & ~basic, lower, upper)
    effect = jnp.where(is_row, dot(jnp.where(basic, target.primal, 0), matrix), target.primal)
    beyond = jnp.where(holds, -effect / nonzero_or_one(jnp.abs(diagonal(matrix))), 0)
    beyond = lax.stop_gradient(beyond)
    dual_v, dual_w = jnp.where(is_row, beyond, 0), jnp.where(is_row, 0, beyond)
    return (
        target._replace(dual_v=target.dual_v + dual_v, dual_w=target.dual_w + dual_w),
        lower,
        upper,
    )


def _target_rows(shared: Experiment, target: LinearTarget, tidy: bool) -> Rows:
    (matrix, noise, values, terms), basic = shared.rows, (shared.states == BASIC)[None]
    on_v = jnp.stack([target.primal, target.dual_v])
    on_w = jnp.stack([jnp.zeros_like(target.primal), target.dual_w])
    on_basic, on_held = jnp.where(basic, on_v, on_w), jnp.where(basic, on_w, on_v)
    slopes = dot(on_basic, matrix) + on_held
    return Rows(
        unless_cancelled(slopes, dot(jnp.abs(on_basic), jnp.abs(matrix))) if tidy else slopes,
        dot(on_basic, noise),
        jnp.pad(dot(on_basic[1:], values), (1, 0)),
        dot(jnp.abs(on_basic), terms),
    )


def for_targets(
    shared: Experiment,
    is_row: Bool[Array, " size"],
    targets: LinearTarget,
    kept: KeptConstraints | None,
    tidy: bool,
) -> tuple[Experiment, TargetPart]:
    """What the targets' experiments share, and each one's own part along a leading axis.

    With `tidy`, slopes that cancel become exactly zero, which would spoil a derivative.
    """

    def part_of(target: LinearTarget) -> TargetPart:
        target, lower, upper = _released(shared, is_row, target)
        return TargetPart(_target_rows(shared, target, tidy), lower, upper)

    part = jax.vmap(part_of)(targets)
    return (shared, part) if kept is None else _restricted(shared, part, kept)


def distances(shared: Experiment, reach: Scalar) -> Float[Array, " size"]:
    """Each quantity's distance from its limits, in errors that allow for the kinks within reach.

    A quantity with little noise here, as at a vertex, may have much more in the next cell.
    """
    matrix, noise, values, terms = shared.rows
    spread = row_norms(noise) + shared.resolution * terms
    floor, ceiling = shared.limits_in(shared.states)
    gap = jnp.maximum(jnp.minimum(values - floor, ceiling - values) - shared.rounding, 0)
    curvature = jnp.maximum(jnp.abs(diagonal(matrix)), tolerance(matrix))
    entering = jnp.where(gap <= reach * spread, spread / curvature, 0)
    spread = jnp.sqrt(spread**2 + dot(matrix**2, entering**2))
    return jnp.where(spread > 0, gap / spread, jnp.inf)


def _restricted(
    shared: Experiment, part: TargetPart, kept: KeptConstraints
) -> tuple[Experiment, TargetPart]:
    chosen, in_play = kept
    shared = jax.tree.map(lambda a: a[chosen] if a.ndim else a, shared)
    basic, held = shared.states == BASIC, shared.held
    lower = jnp.where(in_play, shared.lower, jnp.where(basic, -jnp.inf, held))
    upper = jnp.where(in_play, shared.upper, jnp.where(basic, jnp.inf, held))
    shared = shared._replace(
        rows=shared.rows._replace(matrix=shared.rows.matrix[:, chosen]),
        states=jnp.where(in_play | basic, shared.states, AT_LOWER),
        lower=lower,
        upper=upper,
    )
    return shared, TargetPart(
        part.rows._replace(matrix=part.rows.matrix[..., chosen]),
        jnp.where(in_play[None], part.lower[:, chosen], lower[None]),
        jnp.where(in_play[None], part.upper[:, chosen], upper[None]),
    )


def with_fewer_normals(shared: Experiment, part: TargetPart) -> tuple[Experiment, TargetPart]:
    """Rotate the noise so that k + 2 normals drive each experiment. It has no derivative."""
    k, d = shared.rows.noise.shape
    if d <= k + 2:
        return shared, part
    basis = lapack_call(lambda rows: jnp.linalg.qr(rows)[0], shared.rows.noise.T)

    def rotated(parts: Array) -> Array:
        along = dot(parts, basis)
        first, second = parts - dot(along, basis.T)
        length = row_norms(first)
        unit = first / nonzero_or_one(length)
        common = dot(second, unit)
        rest = [[length, jnp.zeros_like(length)], [common, row_norms(second - common * unit)]]
        return jnp.hstack([along, jnp.array(rest)])

    noise = jnp.pad(dot(shared.rows.noise, basis), ((0, 0), (0, 2)))
    return (
        shared._replace(rows=shared.rows._replace(noise=noise)),
        part._replace(rows=part.rows._replace(noise=jax.vmap(rotated)(part.rows.noise))),
    )


def shapes(k: int, d: int, m: int, dtype: DTypeLike) -> tuple[Experiment, TargetPart]:
    """Of what `with_fewer_normals` gives for k constraints, d noises and m targets."""

    def like(*shape: int, dtype: DTypeLike = dtype) -> Foreign:
        return jax.ShapeDtypeStruct(shape, dtype)

    def rows(*count: int) -> Rows:
        return Rows(like(*count, k), like(*count, min(d, k + 2)), like(*count), like(*count))

    each = like(k)
    shared = Experiment(rows(k), like(k, dtype=jnp.int32), each, each, each, each, like())
    return shared, TargetPart(rows(m, 2), like(m, k), like(m, k))

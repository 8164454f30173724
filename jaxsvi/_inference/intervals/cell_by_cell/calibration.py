"""Each target's critical values, from how well the data know its variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsvi._backend import map_in_chunks
from jaxsvi._inference.covariance.jackknife import (
    DegreesOfFreedom,
    Jackknife,
    critical_values,
    degrees_of_freedom,
    least_of,
    shares_of,
)
from jaxsvi._inference.estimate import Estimate, is_limited_by_one_row, noisy_constraints
from jaxsvi._inference.intervals.cell_by_cell.targets import on_basic_and_held
from jaxsvi._inference.kinks import Linearised, margins
from jaxsvi._inference.quantiles import Conditional, CriticalValues
from jaxsvi._linalg import (
    diagonal,
    dot,
    epsilon,
    nonzero_or_one,
    row_norms,
    tolerance,
    unless_cancelled,
)
from jaxsvi._native.cells import LinearTargets
from jaxsvi._trees import is_symbolic
from jaxsvi._types import Integer, Matrix

_CHUNK_ENTRIES = 2**20


class Calibration(NamedTuple):
    critical: Float[Array, "m ranks"]  # For the squared distance, by rank from 0.
    degrees_of_freedom: Float[Array, " m"]  # Zero where the data cannot show the noise.
    # These give the critical values at any other level.
    freedom: DegreesOfFreedom
    most_rank: Integer
    directions: Float[Array, "m d"] | None = None  # How each target moves with F, for a jackknife.

    def at(self, table: CriticalValues) -> Float[Array, "m ranks"]:
        return critical_values(table, self.freedom)[0]


def calibrate(
    fit: Estimate, table: Conditional, model: Linearised, targets: LinearTargets
) -> Calibration:
    # A constraint without noise adds no rank.
    most_rank = len(fit.x) + jnp.sum(noisy_constraints(fit), dtype=jnp.int32)
    is_limited = is_limited_by_one_row(fit)
    if fit._jackknife is not None:
        directions = _directions(model, targets)
        unscaled = directions * model.scale[None, : len(fit.z)]
        freedom = _by_jackknife(fit._jackknife, fit._n * fit.jacobian, unscaled)
        critical, binding = critical_values(table, freedom)
        is_unknown = has_unknown_noise(fit._jackknife, model, directions) | is_limited
        return Calibration(
            critical, jnp.where(is_unknown, 0, binding), freedom, most_rank, unscaled
        )
    common = jnp.full_like(targets.primal[:, 0], fit._freedom)
    if isinstance(fit._freedom, int):
        critical = jnp.tile(jnp.asarray(table.fixed, common.dtype), (len(common), 1))
    else:
        critical = table.at(common)
    freedom = DegreesOfFreedom(common, common, *[jnp.ones_like(common)] * 2)
    return Calibration(critical, jnp.where(is_limited, 0, common), freedom, most_rank)


def _directions(model: Linearised, targets: LinearTargets) -> Float[Array, "m d"]:
    """How each target moves with the scaled F in the fit's cell.

    One that its own constraint holds follows that constraint's multiplier. One that other
    constraints pin follows the nearest of those that would free it.
    """
    (matrix, _, held, basic), bounds = model.tableau, model.bounds
    matrix, response = matrix[:, : model.size], model.tableau.response(len(model.spread_of_f))

    def slopes(on_basic: Array, on_held: Array) -> Array:
        terms = dot(jnp.abs(on_basic), jnp.abs(matrix))
        return unless_cancelled(dot(on_basic, matrix) + on_held, terms)

    primal, primal_held = on_basic_and_held(model, targets.primal, 0)
    dual, dual_held = on_basic_and_held(model, targets.dual_v, targets.dual_w)
    effect = slopes(primal, primal_held)
    is_on_a_bound = ~basic & ((held <= bounds.lower) | (held >= bounds.upper))
    holds = targets.own & jnp.where(bounds.is_row, basic, is_on_a_bound)[None]
    beyond = -effect / nonzero_or_one(unless_cancelled(jnp.abs(diagonal(matrix)), 1))[None]
    dual += lax.stop_gradient(jnp.where(holds, beyond, 0))

    # The parts in x and in the multipliers may differ in size by more than rounding allows.
    parts = jnp.stack([primal, dual])
    moves = dot(parts, response)
    is_pinned = row_norms(moves) <= tolerance(moves) * dot(jnp.abs(parts), row_norms(response))
    releases = (effect != 0) | (slopes(dual, dual_held) != 0)
    distance = jnp.where(releases, margins(model).nearest[None], jnp.inf)
    can_move = jnp.min(distance, axis=1, keepdims=True) < jnp.inf
    nearest = jnp.where(can_move, response[jnp.argmin(distance, axis=1)], 0)
    own = jnp.sum(jnp.where(is_pinned[..., None], 0, moves), axis=0)
    return jnp.where(jnp.all(is_pinned, axis=0)[:, None], nearest, own)


def _by_jackknife(
    jackknife: Jackknife, jacobian: Matrix, directions: Float[Array, "m d"]
) -> DegreesOfFreedom:
    """`jacobian` is summed over the rows."""

    def by_one(way: Jackknife) -> DegreesOfFreedom:
        kept, values = way.kept.share.shape[0], way.values
        chunk = 1 if is_symbolic(kept) else max(1, _CHUNK_ENTRIES // kept)
        return map_in_chunks(
            lambda a: degrees_of_freedom(way, shares_of(way, values, jacobian, a)),
            directions,
            chunk,
        )

    return least_of([by_one(way) for way in jackknife.ways])


def has_unknown_noise(
    jackknife: Jackknife, model: Linearised, directions: Float[Array, "m d"]
) -> Bool[Array, " m"]:
    """Which of these combinations of the scaled F some group determines alone."""
    probes = lax.stop_gradient(jackknife.unknown * model.scale[: directions.shape[1], None])
    rounding = epsilon(probes) ** 0.5 * row_norms(directions)[:, None] * row_norms(probes.T)[None]
    return jnp.any(jnp.abs(dot(directions, probes)) > rounding, axis=1)

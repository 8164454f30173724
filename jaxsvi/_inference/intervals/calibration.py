"""Each target's critical values, from how well the data know its variance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._inference.covariance.influence import Influence, freedom
from jaxsvi._inference.intervals import experiments
from jaxsvi._inference.intervals.experiments import Aim
from jaxsvi._inference.kinks import Linearised, margins
from jaxsvi._inference.quantiles import Conditional
from jaxsvi._linalg.dense import dot, epsilon, row_norms, tolerance
from jaxsvi._linalg.lanes import map_in_stacked_chunks
from jaxsvi._trees import is_symbolic

_CHUNK_ENTRIES = 2**20


class Calibration(NamedTuple):
    critical: Float[Array, "m ranks"]  # For the squared distance, by rank from 0.
    degrees_of_freedom: Float[Array, " m"]  # Zero where the data cannot show the noise.


def as_given(table: Conditional, degrees_of_freedom: int | Array, aims: Aim) -> Calibration:
    """For a covariance that is not corrected."""
    like = aims.primal[:, 0]
    common = jnp.full_like(like, degrees_of_freedom)
    if not isinstance(degrees_of_freedom, int):
        return Calibration(table.at(common), common)
    return Calibration(jnp.tile(jnp.asarray(table.fixed, like.dtype), (len(like), 1)), common)


def _directions(model: Linearised, aims: Aim) -> Float[Array, "m q"]:
    """How each target moves with the scaled F in the fit's cell, without its own constraints.

    A target that other constraints pin there follows the nearest of those that would release it.
    """
    shared = experiments.shared_experiment(model)
    response = model.tableau.response(len(model.spread_of_f))
    shared = shared._replace(
        rows=shared.rows._replace(noise=response, noise_terms=row_norms(response))
    )
    rows = experiments.for_targets(shared, model.route.is_row, aims, None, tidy=True)[1].rows
    is_pinned = row_norms(rows.noise) <= tolerance(response) * rows.noise_terms
    distance = jnp.where(jnp.any(rows.matrix != 0, axis=1), margins(model).nearest[None], jnp.inf)
    can_move = jnp.min(distance, axis=1, keepdims=True) < jnp.inf
    nearest = jnp.where(can_move, response[jnp.argmin(distance, axis=1)], 0)
    own = jnp.sum(jnp.where(is_pinned[..., None], 0, rows.noise), axis=1)
    return jnp.where(jnp.all(is_pinned, axis=1, keepdims=True), nearest, own)


def by_jackknife(
    table: Conditional,
    influence: Influence,
    jacobian: Float[Array, "q q"],
    model: Linearised,
    aims: Aim,
) -> Calibration:
    """`jacobian` is summed over the rows."""
    scaled, scale = _directions(model, aims), model.scale[: len(jacobian)]
    kept = influence.kept.share.shape[0]
    chunk = 1 if is_symbolic(kept) else max(1, _CHUNK_ENTRIES // kept)
    by_values, by_design, unbiased_share = map_in_stacked_chunks(
        lambda a: freedom(influence, jacobian, a), scaled * scale[None], chunk
    )
    both = jax.vmap(table.at)(jnp.stack([by_values, by_design]))
    first, second = both[0], unbiased_share[:, None] * both[1]

    probes = lax.stop_gradient(influence.unknown * scale[:, None])
    rounding = epsilon(probes) ** 0.5 * row_norms(scaled)[:, None] * row_norms(probes.T)[None]
    is_unknown = jnp.any(jnp.abs(dot(scaled, probes)) > rounding, axis=1)
    binding = jnp.where(first[:, 1] >= second[:, 1], by_values, by_design)
    return Calibration(jnp.maximum(first, second), jnp.where(is_unknown, 0, binding))

"""Each target's critical values, from how well the data know its variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._backend import map_in_chunks
from jaxsvi._inference.covariance.jackknife import Jackknife, critical_values, degrees_of_freedom
from jaxsvi._inference.estimate import Estimate, noisy_constraints
from jaxsvi._inference.intervals.cell_by_cell import experiments
from jaxsvi._inference.intervals.cell_by_cell.experiments import LinearTarget
from jaxsvi._inference.kinks import Linearised, margins
from jaxsvi._inference.quantiles import Conditional, CriticalValues
from jaxsvi._linalg import dot, epsilon, row_norms, tolerance
from jaxsvi._trees import is_symbolic
from jaxsvi._types import Matrix, Scalar

_CHUNK_ENTRIES = 2**20


class Calibration(NamedTuple):
    critical: Float[Array, "m ranks"]  # For the squared distance, by rank from 0.
    degrees_of_freedom: Float[Array, " m"]  # Zero where the data cannot show the noise.


def calibrate(
    fit: Estimate, table: CriticalValues, model: Linearised, targets: LinearTarget
) -> Calibration:
    if fit._jackknife is not None:
        found = _by_jackknife(table, fit._jackknife, fit._n * fit.jacobian, model, targets)
    else:
        found = _as_given(table, fit._freedom, targets)
    if not any(fit._constraint_counts):
        return found
    # A constraint without noise adds no rank, and so must not send the climb any further.
    ranks = jnp.minimum(jnp.arange(len(fit.z) + 1), len(fit.x) + jnp.sum(noisy_constraints(fit)))
    return found._replace(critical=found.critical[:, ranks])


def _as_given(
    table: CriticalValues, degrees_of_freedom: Scalar | int, targets: LinearTarget
) -> Calibration:
    """For a covariance that is not corrected."""
    like = targets.primal[:, 0]
    common = jnp.full_like(like, degrees_of_freedom)
    if not (isinstance(degrees_of_freedom, int) and isinstance(table, Conditional)):
        return Calibration(table.at(common), common)
    return Calibration(jnp.tile(jnp.asarray(table.fixed, like.dtype), (len(like), 1)), common)


def _directions(model: Linearised, targets: LinearTarget) -> Float[Array, "m d"]:
    """How each target moves with the scaled F in the fit's cell, without its own constraints.

    A target that other constraints pin there follows the nearest of those that would release it.
    """
    shared = experiments.shared_experiment(model)
    response = model.tableau.response(len(model.spread_of_f))
    shared = shared._replace(
        rows=shared.rows._replace(noise=response, noise_terms=row_norms(response))
    )
    rows = experiments.for_targets(shared, model.bounds.is_row, targets, None, tidy=True)[1].rows
    is_pinned = row_norms(rows.noise) <= tolerance(response) * rows.noise_terms
    distance = jnp.where(jnp.any(rows.matrix != 0, axis=1), margins(model).nearest[None], jnp.inf)
    can_move = jnp.min(distance, axis=1, keepdims=True) < jnp.inf
    nearest = jnp.where(can_move, response[jnp.argmin(distance, axis=1)], 0)
    own = jnp.sum(jnp.where(is_pinned[..., None], 0, rows.noise), axis=1)
    return jnp.where(jnp.all(is_pinned, axis=1, keepdims=True), nearest, own)


def _by_jackknife(
    table: CriticalValues,
    jackknife: Jackknife,
    jacobian: Matrix,
    model: Linearised,
    targets: LinearTarget,
) -> Calibration:
    """`jacobian` is summed over the rows."""
    scaled, scale = _directions(model, targets), model.scale[: len(jacobian)]
    kept = jackknife.kept.share.shape[0]
    chunk = 1 if is_symbolic(kept) else max(1, _CHUNK_ENTRIES // kept)
    freedom = map_in_chunks(
        lambda a: degrees_of_freedom(jackknife, jacobian, a), scaled * scale[None], chunk
    )
    critical, binding = critical_values(table, freedom)

    probes = lax.stop_gradient(jackknife.unknown * scale[:, None])
    rounding = epsilon(probes) ** 0.5 * row_norms(scaled)[:, None] * row_norms(probes.T)[None]
    is_unknown = jnp.any(jnp.abs(dot(scaled, probes)) > rounding, axis=1)
    return Calibration(critical, jnp.where(is_unknown, 0, binding))

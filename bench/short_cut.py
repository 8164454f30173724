"""Whether intervals hold the truth, without finishing them.

An end only moves outwards as cells are added, so its search can stop once it has passed the truth.
"""

from functools import partial

import jax.numpy as jnp

from bench import gaussian
from jaxsvi._inference import one_fit, quantiles
from jaxsvi._inference.intervals import by_cells, calibration
from jaxsvi._inference.targets import Targets


def _as_far_as(fit, truth, rows, table, *, for_z, uniform):
    model = one_fit._linearised(fit)
    test = by_cells.Test(partial(calibration.as_given, table, gaussian.FREEDOM), uniform)
    constraints = fit.S._constraints(fit.x.dtype, merged=True)
    estimate = fit.z if for_z else rows @ fit.x
    limits = (
        jnp.where(truth < estimate, truth, jnp.inf),
        jnp.where(truth > estimate, truth, -jnp.inf),
    )
    if for_z:
        low, high, _ = by_cells.for_z(model, test, constraints.rows, fit.x, fit.z, limits)
    else:
        low, high, _ = by_cells.for_x(model, test, constraints, Targets(estimate, rows), limits)
    return jnp.where(fit.ok, jnp.minimum(low, estimate), jnp.nan), jnp.maximum(high, estimate)


def hits(setting, normals, target, *, method):
    """As `Experiment.hits`, at 90%."""
    q = len(setting.z0)
    rows = setting.contrasts if target == "contrasts" else jnp.eye(q)
    table = quantiles.conditional(0.9, q, gaussian.FREEDOM, 1)
    options = {"for_z": target == "z", "uniform": method == "uniform"}
    ends = setting.fits(normals)._each(
        _as_far_as, setting.target(target)[1], rows, table, **options
    )
    return setting.holds_truth(ends, target)

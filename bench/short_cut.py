"""Whether intervals hold the truth, without finishing them.

An end only moves outwards as cells are added, so its search can stop once it has passed the truth.
"""

import jax.numpy as jnp
from jax.tree_util import Partial

from bench import gaussian
from jaxsvi._backend import for_each_replicate, trace
from jaxsvi._inference.intervals.method import Target
from jaxsvi._inference.intervals.reading import read_method


def _as_far_as(fit, truth, function, table, *, of, method):
    target = Target(fit, function, of)
    estimate = target.value
    limits = (
        jnp.where(truth < estimate, truth, jnp.inf),
        jnp.where(truth > estimate, truth, -jnp.inf),
    )
    low, high, _ = read_method(method).as_far_as(limits, fit, target, table)
    return jnp.where(fit.ok, jnp.minimum(low, estimate), jnp.nan), jnp.maximum(high, estimate)


def hits(setting, normals, target, *, method):
    """As `Experiment.hits`, at 90%."""
    q = len(setting.z0)
    function = None
    if target == "contrasts":
        function = trace("of", Partial(gaussian.product, setting.contrasts), jnp.zeros(q))
    table = read_method(method).critical_value(0.9, 1, q, gaussian.FREEDOM)
    shared = (setting.target(target)[1], function, table)
    ends = for_each_replicate(
        _as_far_as,
        (setting.fits(normals),),
        *shared,
        of="z" if target == "z" else "x",
        method=method,
    )
    return setting.holds_truth(ends, target)

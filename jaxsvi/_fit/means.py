"""A target that is the true mean of a function ψ of x and a scenario.

That mean t is fitted as one more variable, whose F is t - ψ. So its own noise is allowed for.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from jaxsvi._backend import Program, for_each_replicate, trace
from jaxsvi._fit.kinked import fit_exactly
from jaxsvi._fit.quantities import FitQuantity, Quantity
from jaxsvi._fit.queries import Wanted
from jaxsvi._inference.covariance.estimators import Estimator, Supplied, UsersEstimator
from jaxsvi._inference.estimate import Estimate, Interval
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.quantiles import miss_at
from jaxsvi._linalg import dot, ratio_or_zero, safe_sqrt
from jaxsvi._problem.binding import trace_any_form
from jaxsvi._sources import origin_of
from jaxsvi._types import HostOrDevice, Vector


@dataclasses.dataclass(frozen=True)
class _Chance(Quantity):
    """The mean of an event. Few events hide their noise, so it gets at least Wilson's interval."""

    mean: FitQuantity

    def _rows(self) -> Float[Array, "..."]:
        rows = jnp.asarray(self.mean.fit._rows, self.mean.fit.x.dtype)
        return rows.reshape(rows.shape + (1,) * (self.estimate().ndim - rows.ndim))

    def estimate(self) -> Float[Array, "..."]:
        return self.mean.estimate()

    def intervals(self, level: float, method: IntervalMethod, count: int) -> Interval:
        (low, high), share = self.mean.intervals(level, method, count), self.estimate()
        if method._is_cell_by_cell:
            pull = ndtri(jnp.asarray((1 - level) / count / 2, share.dtype)) ** 2 / self._rows()
            half_width = safe_sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
            centre = (share + pull / 2) / (1 + pull)
            low, high = (
                jnp.minimum(low, centre - half_width),
                jnp.maximum(high, centre + half_width),
            )
        return Interval(low.clip(0, 1), high.clip(0, 1))

    def p_values(self, nulls: HostOrDevice) -> Float[Array, "..."]:
        found, share = self.mean.p_values(nulls), self.estimate()
        null = jnp.broadcast_to(jnp.asarray(nulls, share.dtype).reshape(self.shape), share.shape)
        scores = ratio_or_zero(jnp.abs(share - null), safe_sqrt(null * (1 - null) / self._rows()))
        by_wilson = jnp.where(
            (null > 0) & (null < 1), miss_at(scores.ravel()).reshape(null.shape), 0
        )
        return jnp.where((null < 0) | (null > 1), 0 * found, jnp.maximum(found, by_wilson))

    def sample_sizes(self, half_widths: HostOrDevice, level: float) -> Float[Array, "..."]:
        found = self.mean.sample_sizes(half_widths, level)
        # Wilson's interval is never narrower than it is with no event.
        widths = jnp.broadcast_to(
            jnp.asarray(half_widths, found.dtype).reshape(self.shape), found.shape
        )
        score = ndtri(jnp.asarray((1 - level) / 2, found.dtype))
        return jnp.maximum(found, jnp.ceil(score**2 * (1 / (2 * widths) - 1)))

    def covariance(self, corrected: bool) -> Float[Array, "*batch m m"]:
        return self.mean.covariance(corrected)


def mean_quantity(
    fit: Estimate, function: Callable[..., Any], report: Float[Array, "*batch m q"] | None = None
) -> Quantity:
    """The true mean of `function(report @ x, scenario)`."""
    q = fit.x.shape[-1]
    if fit._exact is not None:
        extended, psi = _with_kinks(fit, function, report)
    elif refit := origin_of(fit).with_a_mean:
        extended, psi = refit(fit, function)
    else:
        raise ValueError(
            "`of` takes a scenario, but this result has not kept its scenarios. Those with a loss "
            "with kinks or a second stage do, and so does any that comes straight from "
            "`jaxsvi.fit`. For a batch, ask inside `jax.vmap`."
        )
    shape = psi.output.shape
    wanted = Wanted.function_of(extended, lambda point: point[q:].reshape(shape))
    mean = FitQuantity(shape, None, extended, wanted)
    return _Chance(shape, None, mean) if psi.output.dtype == bool else mean


def require_our_estimator(estimator: Estimator | None) -> None:
    if estimator is None or isinstance(estimator, Supplied | UsersEstimator):
        raise ValueError(
            "`of` takes a scenario, whose noise a `covariance` of your own does not give. Use the "
            "default, `Clustered` or `NeweyWest`."
        )


def _with_kinks(
    fit: Estimate, function: Callable[..., Any], report: Float[Array, "*batch m q"] | None
) -> tuple[Estimate, Program]:
    kept = fit._exact
    assert kept is not None
    require_our_estimator(kept.estimator)
    x = jax.ShapeDtypeStruct(
        fit.x.shape[-1:] if report is None else report.shape[-2:-1], fit.x.dtype
    )
    scenarios, axes = kept.problem.sample.scenarios, fit.status.ndim + 1
    psi = trace_any_form("of", function, x, scenarios, axes, kept.columns)
    return for_each_replicate(_extended, (fit, report), psi), psi


def _extended(fit: Estimate, report: Float[Array, "m q"] | None, psi: Program) -> Estimate:
    kept = fit._exact
    assert kept is not None and kept.estimator is not None
    estimator = kept.estimator
    if report is not None:

        def of_variables(x: Vector, *leaves: Array, psi: Program = psi) -> Array:
            return psi(dot(report, x), leaves)

        psi = trace("of", of_variables, fit.x, *psi.inputs[1:])
    kept = dataclasses.replace(kept, problem=dataclasses.replace(kept.problem, psi=psi))
    extended = fit_exactly(kept, fit.x, fit.ok, estimator)
    return dataclasses.replace(
        extended,
        status=jnp.where(fit.ok, extended.status, fit.status),
        n=fit.n,
        degrees_of_freedom=fit.degrees_of_freedom,
        _unpadded=None,
    )

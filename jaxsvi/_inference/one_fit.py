"""What the methods of a `Fit` compute, for one replicate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._affine.constraints import Constraints
from jaxsvi._inference.ellipsoid import Ellipsoid, Interval, build_ellipsoid
from jaxsvi._inference.intervals import by_cells, wald
from jaxsvi._inference.kinks import NEAR, Linearised, linearise, margins
from jaxsvi._inference.regularity import Regularity, regularity
from jaxsvi._inference.targets import Targets, clip_to_range, linear_range, linear_targets
from jaxsvi._linalg.dense import safe_sqrt
from jaxsvi._linalg.spectrum import factorise, truncate
from jaxsvi._problem.program import Program
from jaxsvi._solvers.implicit import guard
from jaxsvi._solvers.semismooth_newton import normal_jacobian
from jaxsvi._solvers.solution import PerConstraint, per_constraint
from jaxsvi._status import Status
from jaxsvi._trees import is_float

if TYPE_CHECKING:
    from jaxsvi._inference.fit import Fit

T = TypeVar("T")


def _unless_failed(function: Callable[..., T], fit: Fit, *args: Any) -> T:
    """`function(fit, *args)`, with NaN for a failed fit, and gradients that can be masked."""

    def blanked(inputs: Any) -> T:
        return jax.tree.map(
            lambda a: jnp.where(fit.ok, a, jnp.nan) if is_float(a) else a, function(*inputs)
        )

    return guard(fit.ok, blanked, (fit, *args))


def normal_matrix(fit: Fit) -> Array:
    return normal_jacobian(fit.jacobian, fit.S._constraints(fit.x.dtype).face_matrix(fit._basic))


def _linearised(fit: Fit) -> Linearised:
    noise = factorise(fit.covariance, fit.rank).root / fit.n**0.5
    constraints = fit.S._constraints(fit.x.dtype, merged=True)
    return linearise(constraints, fit._face, fit._value, fit.jacobian, noise)


def kinks(fit: Fit) -> tuple[PerConstraint, Array]:
    q, room = fit.S.dim, margins(_linearised(lax.stop_gradient(fit)))
    below, above = (jnp.where(fit.ok, side, jnp.nan) for side in room[:2])
    distances = per_constraint(fit.S, below[:q], above[:q], below[q:])
    return distances, fit.ok & jnp.any(room.nearest <= NEAR)


def assumption_two(fit: Fit, *, most_cells: int, hasty: bool) -> Array:
    fit = lax.stop_gradient(fit)
    constraints = fit.S._constraints(fit.x.dtype, merged=True)
    verdict = regularity(_linearised(fit), constraints, fit.jacobian, most_cells, hasty)
    verdict = jnp.where(fit.ok, verdict, int(Regularity.NOT_ESTABLISHED))
    return jnp.where(fit.status == int(Status.SINGULAR), int(Regularity.FAILS), verdict)


def diagnostics(fit: Fit) -> tuple[PerConstraint, PerConstraint, PerConstraint, Array]:
    return fit.active, fit.multipliers, kinks(fit)[0], assumption_two(fit, most_cells=1, hasty=True)


def _region(fit: Fit, table: Array, epsilon: Any = None, threshold: Any = None) -> Ellipsoid:
    if threshold is None:
        factors = factorise(fit.covariance, fit.rank)
    else:
        factors = truncate(fit.covariance, threshold.astype(fit.x.dtype))
    return build_ellipsoid(fit.z, normal_matrix(fit), factors, fit.n, table, epsilon)


def ellipsoid(fit: Fit, table: Array, epsilon: Any, threshold: Any) -> Ellipsoid:
    return _unless_failed(_region, fit, table, epsilon, threshold)


def _of_x(
    fit: Fit, function: Program | None, ends: Callable[[Constraints, Targets], tuple[Array, Array]]
) -> Interval:
    """Intervals for x or a function of it, from `ends` for its linearisation."""
    constraints = fit.S._constraints(fit.x.dtype, merged=True)
    targets = linear_targets(function, fit.x)
    low, high = clip_to_range(constraints, function, fit.x, *ends(constraints, targets))
    if function is None:
        return Interval(low, high)
    # At a stationary point of a curved function, a linear approximation would claim certainty.
    flat = jnp.all(targets.gradient == 0, axis=1) & (not function.is_affine_in([True]))
    undefined = flat | ~jnp.isfinite(targets.value + jnp.sum(targets.gradient, axis=1))
    return Interval(
        *(jnp.where(undefined, jnp.nan, e).reshape(function.output.shape) for e in (low, high))
    )


def _released_wald(fit: Fit, function: Program | None, critical: Array) -> Interval:
    return _of_x(fit, function, partial(wald.released, _linearised(fit), critical))


def interval_by_cells(
    fit: Fit, function: Program | None, critical: Any, *, for_z: bool, uniform: bool
) -> Interval:
    def interval(fit: Fit, function: Program | None) -> Interval:
        model = _linearised(fit)
        test = by_cells.Test(jnp.asarray(critical, fit.x.dtype), uniform)
        if for_z:
            rows = fit.S._constraints(fit.x.dtype).rows
            endless = jnp.full_like(fit.z, jnp.inf)
            return Interval(*by_cells.for_z(model, test, rows, fit.x, fit.z, (-endless, endless)))

        def ends(constraints: Constraints, targets: Targets) -> tuple[Array, Array]:
            limits = linear_range(constraints, function, fit.x)
            return by_cells.for_x(model, test, constraints, targets, limits)

        return _of_x(fit, function, ends)

    return _unless_failed(interval, fit, function)


def wald_interval(
    fit: Fit, function: Program | None, table: Any, *, for_z: bool, simultaneous: bool
) -> Interval:
    def interval(fit: Fit, function: Program | None) -> Interval:
        count = fit.x.shape[0] if function is None else function.output.size
        freedom = jnp.minimum(fit.rank, count) if simultaneous else 1
        critical = safe_sqrt(table.astype(fit.x.dtype)[freedom])
        if function is not None:
            return _released_wald(fit, function, critical)
        half_width = critical * fit.standard_error
        paper = Interval(fit.z - half_width, fit.z + half_width)
        if simultaneous:
            paper = _region(fit, table).bounding_box()
        if for_z:
            return paper
        constraints = fit.S._constraints(fit.x.dtype)
        clipped = Interval(*clip_to_range(constraints, None, fit.x, *paper))
        if not constraints.row_count:
            return clipped
        couples = (jnp.sum(constraints.rows != 0, axis=1) > 1) & jnp.isfinite(constraints.limits)
        general = _released_wald(fit, None, critical)
        return Interval(
            *(jnp.where(jnp.any(couples), a, b) for a, b in zip(general, clipped, strict=True))
        )

    return _unless_failed(interval, fit, function)

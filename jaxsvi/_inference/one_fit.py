"""What the methods of a `Fit` compute, for one replicate."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._inference.ellipsoid import Ellipsoid, Interval, build_ellipsoid
from jaxsvi._inference.feasible import within_range
from jaxsvi._inference.intervals import by_cells, calibration, wald
from jaxsvi._inference.kinks import NEAR, Linearised, linearise, margins
from jaxsvi._inference.quantiles import Conditional
from jaxsvi._inference.regularity import Regularity, regularity
from jaxsvi._inference.targets import Targets, clip_to_range, linear_range, linear_targets
from jaxsvi._linalg.dense import safe_sqrt, square_root
from jaxsvi._linalg.lanes import if_any
from jaxsvi._linalg.spectrum import factorise, numerical_rank, truncate
from jaxsvi._problem.program import Program
from jaxsvi._solvers.implicit import guard
from jaxsvi._solvers.semismooth_newton import normal_jacobian
from jaxsvi._solvers.solution import PerConstraint, per_constraint
from jaxsvi._status import Status
from jaxsvi._trees import choose, is_float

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


def corrected_covariance(fit: Fit) -> Array:
    return fit.covariance if fit._influence is None else fit._influence.covariance


def _linearised(fit: Fit, *, corrected: bool = False) -> Linearised:
    covariance, rank = fit.covariance, fit.rank
    if corrected and fit._influence is not None:
        covariance = corrected_covariance(fit)
        rank = numerical_rank(covariance)
    noise = factorise(covariance, rank).root / square_root(fit.n)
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
    fit: Fit, function: Program | None, targets: Targets, low: Array, high: Array
) -> Interval:
    """Intervals for x or a function of it, from those for its linearisation."""
    constraints = fit.S._constraints(fit.x.dtype, merged=True)
    low, high = clip_to_range(constraints, function, fit.x, low, high)
    if function is None:
        return Interval(low, high)
    # At a stationary point of a curved function, a linear approximation would claim certainty.
    flat = jnp.all(targets.gradient == 0, axis=1) & (not function.is_affine_in([True]))
    undefined = flat | ~jnp.isfinite(targets.value + jnp.sum(targets.gradient, axis=1))
    return Interval(
        *(jnp.where(undefined, jnp.nan, e).reshape(function.output.shape) for e in (low, high))
    )


def _released_wald(fit: Fit, function: Program | None, critical: Array) -> Interval:
    constraints = fit.S._constraints(fit.x.dtype, merged=True)
    targets = linear_targets(function, fit.x)
    ends = wald.released(_linearised(fit), critical, constraints, targets)
    return _of_x(fit, function, targets, *ends)


def _calibration(fit: Fit, table: Conditional, model: Linearised) -> Callable:
    if fit._influence is not None:
        return partial(calibration.by_jackknife, table, fit._influence, fit.n * fit.jacobian, model)
    count = fit._rows_with_weight
    return partial(
        calibration.as_given, table, fit.degrees_of_freedom if count is None else count - 1
    )


def interval_by_cells(
    fit: Fit,
    function: Program | None,
    table: Conditional,
    *,
    for_z: bool,
    uniform: bool,
    hasty: bool = False,
) -> tuple[Interval, Array]:
    """The intervals, and the degrees of freedom of each."""

    def interval(fit: Fit, function: Program | None) -> tuple[Interval, Array]:
        model = _linearised(fit, corrected=True)
        test = by_cells.Test(_calibration(fit, table, model), uniform, hasty)
        if for_z:
            rows = fit.S._constraints(fit.x.dtype).rows
            endless = jnp.full_like(fit.z, jnp.inf)
            hull = by_cells.for_z(model, test, rows, fit.x, fit.z, (-endless, endless))
            return Interval(hull.low, hull.high), hull.degrees_of_freedom
        constraints = fit.S._constraints(fit.x.dtype, merged=True)
        targets, limits = (
            linear_targets(function, fit.x),
            linear_range(constraints, function, fit.x),
        )
        hull = by_cells.for_x(model, test, constraints, targets, limits)
        return _of_x(fit, function, targets, hull.low, hull.high), hull.degrees_of_freedom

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


def feasible_part(
    fit: Fit, function: Program | None, interval: Interval, needed: Array
) -> Interval:
    """Of intervals for x or a linear function of it."""

    def cut() -> Interval:
        constraints, targets = fit.S._constraints(fit.x.dtype), linear_targets(function, fit.x)
        ends = within_range(constraints, targets, fit.x, *map(jnp.ravel, interval))
        return Interval(*(end.reshape(interval.low.shape) for end in ends))

    return choose(needed, if_any(needed, cut, interval), interval)

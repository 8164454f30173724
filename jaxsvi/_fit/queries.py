"""Run the formula that answers a question about a fit, on each of its replicates."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxsvi._arguments import read_level
from jaxsvi._backend import Program, entry_point, for_each_replicate, trace
from jaxsvi._fit.notes import warn_if_undefined
from jaxsvi._fit.padding import padded_fit
from jaxsvi._inference import quantiles
from jaxsvi._inference.estimate import Estimate, Interval, corrected_covariance, unless_failed
from jaxsvi._inference.hypotheses.joint import HypothesisTest, joint_test
from jaxsvi._inference.intervals.cell_by_cell.methods import Robust
from jaxsvi._inference.intervals.feasible import feasible_part, may_leave_the_set
from jaxsvi._inference.intervals.method import IntervalMethod, Target, as_argument, interval_of
from jaxsvi._inference.intervals.source import Source
from jaxsvi._inference.intervals.targets import is_curved
from jaxsvi._inference.intervals.wald import Wald
from jaxsvi._inference.inversion import Level, Tested, sample_size, tested
from jaxsvi._inference.quantiles import Conditional
from jaxsvi._inference.value.gap import HIGHEST_LEVEL, gap_bound
from jaxsvi._inference.value.interval import loss_noise, optimal_value, wald_interval
from jaxsvi._inference.value.moments import LossMoments
from jaxsvi._linalg import dot
from jaxsvi._native import counting_programs, wait_for
from jaxsvi._sets.simplex import Simplex
from jaxsvi._sources import origin_of
from jaxsvi._trees import can_be_read, over_axes
from jaxsvi._types import HostOrDevice, Matrix, Numbers, Scalar

T = TypeVar("T")
Freedom: TypeAlias = Float[Array, "..."] | None  # Each interval's degrees of freedom, if any.


class Wanted(NamedTuple):
    """A target, in the fit's own variables."""

    of: str  # "x", for its functions too; "z"; "multipliers"; "shadow_prices"; or "value".
    function: Program | None
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @classmethod
    def function_of(cls, fit: Estimate, function: Callable[[Array], Numbers]) -> "Wanted":
        traced = trace("of", function, jax.ShapeDtypeStruct(fit.x.shape[-1:], fit.x.dtype))
        return cls("x", traced, traced.output.shape)


def require_loss(fit: Estimate, what: str) -> LossMoments:
    if fit._loss is None:
        raise ValueError(
            f"{what} needs a loss, and this problem has only its F. An equilibrium has no optimal "
            "value. If F is the gradient of a loss, pose the problem with `Problem.from_loss`."
        )
    return fit._loss


def _run(
    formula: Callable[..., T],
    fit: Estimate,
    *arguments: PyTree,
    pads: bool = True,
    targets: int = 0,
    **static: PyTree,
) -> T:
    """Apply a formula to each replicate, and warn if the first array of its result has a NaN.

    A formula that was traced for this n, as a user's is, must not be given padding. One that
    searches cells says for how many `targets`, so that a long wait can show its progress.
    """
    with counting_programs(is_wanted=fit._exact is not None):
        own = padded_fit(fit) if pads else fit
        found = for_each_replicate(formula, (own,), *arguments, **static)
        if targets:
            wait_for(found, targets * fit.status.size)
    warn_if_undefined(fit, jax.tree.leaves(found)[0])
    return found


def _default_table(fit: Estimate, level: float) -> Conditional:
    return quantiles.conditional(level, fit.z.shape[-1], fit.degrees_of_freedom, 1)


def _default_level(fit: Estimate, level: float) -> Level:
    return Level(_default_table(fit, level), np.asarray(1 - level))


def intervals(
    fit: Estimate, wanted: Wanted, level: float, method: IntervalMethod, count: int
) -> tuple[Interval, Freedom]:
    """The intervals, at a level at which `count` of them hold at once."""
    if wanted.of == "value":
        return _value_interval(fit, level, method)
    method._require_suits(fit._enlarged_set)
    critical = method.critical_value(level, count, fit.z.shape[-1], fit.degrees_of_freedom)

    def shapes_of_one(tree: PyTree) -> PyTree:
        return jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[fit.status.ndim :], a.dtype), tree
        )

    source = origin_of(fit).scenarios
    of_one = source and source.with_arrays(shapes_of_one(source.arrays))
    runnable, refits = as_argument(
        method, lambda: shapes_of_one(fit), wanted.function, critical, wanted.of, of_one
    )
    arguments, is_ours = (runnable, wanted.function, critical), runnable is method
    searched = wanted.size if method._is_cell_by_cell else 0
    if refits:
        interval, freedom = _by_refits(wanted.of, fit, source, arguments)
    else:
        interval, freedom = _run(
            interval_of, fit, *arguments, pads=is_ours, targets=searched, of=wanted.of
        )
    return _feasible(fit, wanted, interval, freedom if method._is_cell_by_cell else None), freedom


@entry_point(0)
def _by_refits(of: str, fit: Estimate, source: Source, arguments: Any) -> tuple[Interval, Freedom]:
    """A batch's replicates go in turn, since each has a batch of refits."""

    def of_one(own: tuple[Estimate, list[Array]]) -> tuple[Interval, Freedom]:
        method, function, critical = arguments
        return interval_of(own[0], method, function, critical, source.with_arrays(own[1]), of=of)

    return (
        jax.lax.map(of_one, (fit, source.arrays))
        if fit.status.ndim
        else of_one((fit, source.arrays))
    )


def _feasible(fit: Estimate, wanted: Wanted, interval: Interval, freedom: Freedom) -> Interval:
    function, is_enlarged = wanted.function, any(fit._constraint_counts)
    is_simple = isinstance(fit.S, Simplex) and function is None and not is_enlarged
    has_rows = is_enlarged or any(fit.S._row_counts())
    if wanted.of != "x" or is_simple or is_curved(function) or not has_rows:
        return interval
    fit = padded_fit(fit)
    needed = fit.ok
    if freedom is not None:
        needed = for_each_replicate(may_leave_the_set, (fit, interval, freedom), function)
        if can_be_read(needed) and not np.any(needed):
            return interval
    return for_each_replicate(feasible_part, (fit, interval, needed), function)


def estimates(fit: Any, wanted: Wanted) -> Float[Array, "..."]:
    if wanted.function is not None:
        return over_axes(wanted.function, fit.status.ndim)(fit.x)
    if wanted.of == "shadow_prices":
        return fit._row_multipliers
    return fit.constraints.multiplier if wanted.of == "multipliers" else getattr(fit, wanted.of)


def _robust_value(fit: Estimate, table: Conditional) -> tuple[Interval, Freedom]:
    low, high, freedom = unless_failed(lambda fit: optimal_value(fit).ends(table), fit)
    return Interval(low[0], high[0]), freedom


def _wald_value(fit: Estimate, normal: Scalar) -> tuple[Interval, Freedom]:
    return unless_failed(wald_interval, fit, normal), None


def _value_interval(
    fit: Estimate, level: float, method: IntervalMethod
) -> tuple[Interval, Freedom]:
    if isinstance(method, Robust):
        return _run(_robust_value, fit, _default_table(fit, level))
    if isinstance(method, Wald):
        return _run(_wald_value, fit, quantiles.normal(level))
    raise ValueError(
        f'For an optimal value, `method` must be "robust" or "wald", not {method.name!r}.'
    )


def tests(fit: Estimate, wanted: Wanted, nulls: HostOrDevice, level: float = 0.95) -> Tested:
    """The p-values, with the default intervals at this level."""
    arguments = (wanted.function, nulls, _default_level(fit, level))
    found = _run(tested, fit, *arguments, targets=wanted.size, of=wanted.of)
    return found._replace(interval=_feasible(fit, wanted, *found[1:]))


def joint_tests(
    fit: Estimate, wanted: Wanted, limits: HostOrDevice, inequalities: int
) -> tuple[HypothesisTest, Bool[Array, "*batch"]]:
    """The test of limits on a linear target, and whether no x meets them."""
    arguments = wanted.function, limits, _default_level(fit, 0.95)
    return for_each_replicate(joint_test, (padded_fit(fit),), *arguments, inequalities=inequalities)


def sample_sizes(
    fit: Estimate, wanted: Wanted, half_widths: HostOrDevice, level: float
) -> Float[Array, "..."]:
    arguments = (wanted.function, half_widths, _default_level(fit, level))
    return _run(sample_size, fit, *arguments, targets=wanted.size, of=wanted.of)


def delta_method(fit: Estimate, function: Program | None, *, of: str, corrected: bool) -> Matrix:
    def covariance(fit: Estimate, function: Program | None) -> Matrix:
        if of == "value":
            return loss_noise(fit).spread.reshape(1, 1) ** 2 / fit._n
        target = Target(fit, function, of)
        G = target.sensitivity
        if of in ("multipliers", "shadow_prices"):  # A slack constraint's stays at zero.
            is_tight = fit._basic[len(fit.x if of == "multipliers" else fit.z) :]
            G = jnp.where(is_tight[: len(G), None], G, 0)
        return dot(dot(G, corrected_covariance(fit) if corrected else fit.covariance), G.T) / fit._n

    return unless_failed(covariance, fit, function)


def covariances(fit: Estimate, wanted: Wanted, corrected: bool) -> Float[Array, "*batch m m"]:
    return for_each_replicate(
        delta_method, (padded_fit(fit),), wanted.function, of=wanted.of, corrected=corrected
    )


def _gap(fit: Estimate, *tables: PyTree, level: float) -> Scalar:
    return unless_failed(lambda fit: gap_bound(fit, *tables, level=level), fit)


def gap_bounds(fit: Estimate, level: float) -> Float[Array, " *batch"]:
    require_loss(fit, "`optimality_gap`")
    if (level := read_level(level)) > HIGHEST_LEVEL:
        raise ValueError(f"`level` is limited to {HIGHEST_LEVEL} for the gap, which is simulated.")
    chi_squared = quantiles.chi_squared_by_rank(level, fit.z.shape[-1])
    return _run(_gap, fit, _default_table(fit, level), chi_squared, level=level)

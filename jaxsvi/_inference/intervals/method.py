"""The base class of the interval methods, and what is done around each of them."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxsvi._arguments import is_users
from jaxsvi._backend import Program, trace_tree
from jaxsvi._inference.estimate import (
    Estimate,
    Interval,
    inverses_at,
    is_kinked,
    known_constraints,
    row_sensitivity,
    unless_failed,
)
from jaxsvi._inference.intervals.bend import stretch
from jaxsvi._inference.intervals.source import NoSamples, Source
from jaxsvi._inference.intervals.targets import (
    LinearisedTargets,
    clip_to_range,
    is_curved,
    linear_range,
    linear_targets,
)
from jaxsvi._linalg import dot
from jaxsvi._sets.base import Set
from jaxsvi._trees import is_float, record, static
from jaxsvi._types import Numbers

Critical: TypeAlias = PyTree
Ends: TypeAlias = tuple[Float[Array, " m"], ...]


@record
class Target:
    """The m numbers that intervals are wanted for."""

    fit: Estimate
    function: Program | None  # A function of x, or None if the target is x or z itself.
    of: str = static()  # "x", for its functions too; "z"; "multipliers"; or "shadow_prices".
    source: Source | None = None

    @property
    def kept_source(self) -> Source:
        if self.source is None:
            raise NoSamples
        return self.source

    @property
    def samples(self) -> PyTree:
        return self.kept_source.samples

    @property
    def groups(self) -> Int[Array, " n"]:
        return self.kept_source.groups.codes(len(self.kept_source.arrays[0]))

    @property
    def group_count(self) -> int:
        return self.kept_source.groups.count

    def refit(self, weights: Numbers) -> Float[Array, " m"]:
        """The target's value with these further weights on the rows, or NaN if that fit fails."""
        weights = jnp.asarray(weights).astype(self.fit.x.dtype)
        if weights.shape != self.groups.shape:
            raise ValueError(f"`refit` takes a weight for each row, not shape {weights.shape}.")
        found = self.kept_source.refit(self.fit, weights)
        if self.of == "shadow_prices":
            value = found.row_multipliers
        elif self.is_z:
            value = found.z[self.entries]
        else:
            value = found.x if self.function is None else self.function(found.x).ravel()
        return jnp.where(found.ok, value.astype(found.x.dtype), jnp.nan)

    @property
    def is_z(self) -> bool:
        """Whether the target is in z.

        A multiplier counts as such, less its slack. An inequality's is then cut off at zero.
        """
        return self.of != "x"

    @property
    def entries(self) -> slice:
        """The entries of z that a target in z stands for."""
        return slice(len(self.fit.x) if self.of == "multipliers" else 0, None)

    @property
    def linearised(self) -> LinearisedTargets:
        """The value and gradient of a target in x, at the estimate."""
        return linear_targets(self.function, self.fit.x)

    @property
    def value(self) -> Float[Array, " m"]:
        if self.of == "shadow_prices":
            constraints = self.fit.S._constraints(self.fit.x.dtype)
            slack = constraints.limits - dot(constraints.rows, self.fit.x)
            is_slack = (
                ~self.fit._basic[len(self.fit.z) :] & ~constraints.equality & (slack < jnp.inf)
            )
            return self.fit._row_multipliers - jnp.where(is_slack, slack, 0)
        return self.fit.z[self.entries] if self.is_z else self.linearised.value

    @property
    def sensitivity(self) -> Float[Array, "m d"]:
        """G, such that the target moves by -G e when f_n moves by e, within the fit's cell."""
        if self.of == "shadow_prices":
            return row_sensitivity(self.fit)
        of_z, of_x = inverses_at(self.fit)
        if self.is_z:
            return of_z[self.entries]
        return dot(self.linearised.gradient, of_x[: len(self.fit.x)])

    @property
    def limits(self) -> Interval:
        """The values beyond which `finished` cuts an end off."""
        if not self.is_z:
            constraints = known_constraints(self.fit, merged=True)
            return Interval(*linear_range(constraints, self.function, self.fit.x))
        endless = jnp.full_like(self.value, jnp.inf)
        counts = {
            "multipliers": self.fit._constraint_counts,
            "shadow_prices": self.fit.S._row_counts(),
        }
        signed = counts.get(self.of, (0,))[0]
        return Interval((-endless).at[:signed].set(0) if signed else -endless, endless)

    def finished(self, low: Float[Array, " m"], high: Float[Array, " m"]) -> Interval:
        """The intervals to report, in the target's shape, from those for its linearisation."""
        if self.of in ("multipliers", "shadow_prices"):
            return Interval(*(jnp.maximum(end, self.limits.low) for end in (low, high)))
        return Interval(low, high) if self.is_z else _for_x(self.fit, self.function, low, high)

    def bent(self, low: Float[Array, " m"], high: Float[Array, " m"]) -> Interval:
        """`finished`, and stretched to a curved function's own values at those ends."""
        ends = self.finished(low, high)
        if not is_curved(self.function) or is_kinked(self.fit):
            return ends
        value, stretched = self.value, stretch(self.fit, self.function)
        changes = (jnp.clip(end, *self.limits) - value for end in (low, high))
        low, high = (
            (value + stretched(jnp.where(jnp.isfinite(change), change, 0))).reshape(ends.low.shape)
            for change in changes
        )
        return Interval(
            jnp.where(low < ends.low, low, ends.low), jnp.where(high > ends.high, high, ends.high)
        )


class IntervalMethod(abc.ABC):
    """The base class of the interval methods. Pass an instance of your subclass as `method`.

    The library maps it over a batch, and gives NaN for a failed fit. It cuts intervals for x and
    its functions to what the set allows, and stretches them to hold the estimate. It is traced
    afresh for each call. Its coverage is for you to establish, and `coverage_study` takes it among
    its `methods`.

    Examples:
        >>> class Chebyshev(svi.IntervalMethod):
        ...     def critical_value(self, level, count, q, degrees_of_freedom):
        ...         return (count / (1 - level)) ** 0.5
        ...     def interval(self, fit, target, critical):
        ...         G = target.sensitivity
        ...         error = jnp.sqrt(jnp.diag(G @ fit.covariance @ G.T) / fit.n)
        ...         return target.value - critical * error, target.value + critical * error
        >>> print(fit.confidence_interval(0.75, method=Chebyshev()).high.round(2))
        [6.06 0.  ]
    """

    _guarantee: ClassVar[str] = ""  # For a summary, as is the next.
    _near_kinks: ClassVar[str] = ""
    # Such ends rest on the corrected covariance, and keep to the set unless they are unbounded.
    _is_cell_by_cell: ClassVar[bool] = False
    _needs_samples: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The method's name in summaries and studies. The default is its class's, in lower case."""
        return type(self).__name__.lower()

    @abc.abstractmethod
    def critical_value(self, level: float, count: int, q: int, degrees_of_freedom: int) -> Critical:
        """Compute what depends on no data. It is given plain numbers, so SciPy may be used.

        Args:
            level: The confidence level.
            count: How many intervals must hold at once: 1, unless they are simultaneous.
            q: The number of variables, with the multipliers of any estimated constraints.
            degrees_of_freedom: The fit's: n - 1, or G - 1 for clusters. It counts rows of zero
                weight too.

        Returns:
            A number, or any pytree of arrays.
        """

    @abc.abstractmethod
    def interval(self, fit: Estimate, target: Target, critical: Critical) -> Ends:
        """Compute the intervals of one replicate, under `jit`.

        Args:
            fit: The `Fit`.
            target: It has the estimates `value`, of shape (m,), and `is_z`. Its `sensitivity` G, of
                shape (m, q), is such that an error e in the mean of F moves them by -G e within the
                fit's cell. It has the `samples`, as arrays; and `groups`, which numbers each row's
                cluster or block from 0 to `group_count` - 1. `refit(weights)` gives the estimates
                with a further weight on each row, or NaN if that fit fails.
            critical: What `critical_value` returned.

        Returns:
            The low ends and the high ends, each of shape (m,). The degrees of freedom of each may
            follow, for a summary to report.
        """

    def _finished(
        self, target: Target, low: Float[Array, " m"], high: Float[Array, " m"]
    ) -> Interval:
        """The intervals to report, from the ends that `interval` gave."""
        return target.finished(low, high)

    def _require_suits(self, S: Set) -> None:  # noqa: B027
        """Raise if the method cannot work on this set."""


def as_argument(
    method: IntervalMethod,
    shapes_of_a_fit: Callable[[], PyTree],
    function: Program | None,
    critical: Critical,
    of: str,
    source: Source | None,
) -> tuple[IntervalMethod | Program, bool]:
    """The method as `interval_of` takes it, and whether it needs the source.

    A user's is traced, with the values that it reads now. Of the source it takes only the shapes.
    """
    if not is_users(method, "interval"):
        if method._needs_samples and source is None:
            raise NoSamples
        return method, method._needs_samples

    def ends(
        fit: Estimate, function: Program | None, critical: Critical, source: Source | None
    ) -> Ends:
        target = Target(fit, function, of, source)
        critical = jax.tree.map(lambda a: a.astype(fit.x.dtype) if is_float(a) else a, critical)
        found = tuple(jnp.asarray(a, fit.x.dtype) for a in method.interval(fit, target, critical))
        shapes = [a.shape for a in found]
        if len(found) not in (2, 3) or set(shapes) != {target.value.shape}:
            raise ValueError(
                f"`interval` must return low and high ends of shape {target.value.shape}, "
                f"not arrays of shapes {shapes}."
            )
        return found

    shapes = shapes_of_a_fit()
    try:
        return trace_tree(ends, shapes, function, critical, None)[0], False
    except NoSamples:
        if source is None:
            raise
    return trace_tree(ends, shapes, function, critical, source)[0], True


def interval_of(
    fit: Estimate,
    method: IntervalMethod | Program,
    function: Program | None,
    critical: Critical,
    source: Source | None = None,
    *,
    of: str,
) -> tuple[Interval, Float[Array, " m"] | None]:
    """One replicate's intervals, and their degrees of freedom if the method has any."""

    def interval(fit: Estimate, method: PyTree, function: Program | None, source: Any) -> PyTree:
        target = Target(fit, function, of, source)
        if isinstance(method, Program):
            low, high, *freedom = method.outputs(fit, function, critical, source)
            ends = target.finished(low, high)
        else:
            low, high, *freedom = method.interval(fit, target, critical)
            ends = method._finished(target, low, high)
        return ends, next(iter(freedom), None)

    return unless_failed(interval, fit, method, function, source)


def _for_x(
    fit: Estimate, function: Program | None, low: Float[Array, " m"], high: Float[Array, " m"]
) -> Interval:
    """Intervals for x or a function of it, from those for its linearisation."""
    constraints = known_constraints(fit, merged=True)
    low, high = clip_to_range(constraints, function, fit.x, low, high)
    if function is None:
        return Interval(low, high)
    targets = linear_targets(function, fit.x)
    # At a stationary point of a curved function, a linear approximation would claim certainty.
    flat = jnp.all(targets.gradient == 0, axis=1) & is_curved(function)
    undefined = flat | ~jnp.isfinite(targets.value + jnp.sum(targets.gradient, axis=1))
    return Interval(
        *(jnp.where(undefined, jnp.nan, e).reshape(function.output.shape) for e in (low, high))
    )

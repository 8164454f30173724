"""What a target `of` is read as: some numbers, with the means to answer questions about them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsvi._backend import Program
from jaxsvi._data.labels import Names
from jaxsvi._fit import queries
from jaxsvi._fit.hypotheses import explain
from jaxsvi._fit.notes import warn_if_unbounded
from jaxsvi._fit.queries import Wanted
from jaxsvi._inference.estimate import Estimate, Interval
from jaxsvi._inference.hypotheses.joint import HypothesisTest
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._linalg import dot
from jaxsvi._trees import over_axes
from jaxsvi._types import HostOrDevice, Vector

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Quantity(abc.ABC):
    """What `of` asks about. Its methods take checked arguments, with a number for each entry."""

    shape: tuple[int, ...]  # For one replicate.
    names: Names | None

    def flattened(self, name: str, value: object) -> object:
        """An argument with a number for each entry, as one array if it was a pytree."""
        return value

    @abc.abstractmethod
    def estimate(self) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def intervals(self, level: float, method: IntervalMethod, count: int) -> Interval:
        """The intervals, at a level at which `count` of them hold at once."""

    @abc.abstractmethod
    def p_values(self, nulls: HostOrDevice) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def sample_sizes(self, half_widths: HostOrDevice, level: float) -> Float[Array, "..."]: ...

    @abc.abstractmethod
    def covariance(self, corrected: bool) -> Float[Array, "*batch m m"]: ...

    def test(self, limits: HostOrDevice, inequalities: int) -> HypothesisTest:
        """Test that a linear quantity is at most the first limits, and equals the others."""
        raise ValueError("This result has no joint test. For one target, use `p_value`.")


@dataclasses.dataclass(frozen=True)
class FitQuantity(Quantity):
    """A quantity whose answers all come from one fit."""

    fit: Estimate
    wanted: Wanted
    report: Float[Array, "*batch m q"] | None = None  # If given, `wanted` is of report @ x.

    @classmethod
    def of(cls, fit: Estimate, of: str, function: Program | None) -> Self:
        q, d = fit.x.shape[-1], fit.z.shape[-1]
        shape, names = {
            "x": ((q,), fit._names),
            "z": ((d,), fit._enlarged_names),
            "multipliers": ((d - q,), fit._constraint_labels),
            "shadow_prices": ((sum(fit.S._row_counts()),), fit.S._row_labels()),
            "value": ((), None),
        }[of]
        if function is not None:
            shape, names = function.output.shape, None
        return cls(shape, names, fit, Wanted(of, function, shape))

    def ask(self, query: Callable[..., T], *arguments: PyTree) -> T:
        """Put to the fit one of the questions in `queries.py` that need the target's noise."""
        of, fit = self.wanted.of, self.fit
        if of == "multipliers" and not any(fit._constraint_counts):
            raise ValueError(
                '`of="multipliers"` is for the `constraints` and `equalities` of a `Problem`, and '
                "for a `target_return`. Other limits, those written as text too, are rows of the "
                'set: ask for `of="shadow_prices"`.'
            )
        if of == "shadow_prices" and not self.shape[0]:
            raise ValueError(
                '`of="shadow_prices"` is for the rows of the set, and this one has only bounds. '
                'Write a bound as a row, or name it, as in constraints={"cap": "a <= 1"}.'
            )
        if of == "value" and queries.require_loss(fit, '`of="value"`').noise is None:
            raise ValueError(
                '`of="value"` needs the noise of the loss, which a `covariance` of your own does '
                "not give. Use the default, `Clustered` or `NeweyWest`."
            )
        return self._for_each_report(query, *arguments)

    def _for_each_report(self, query: Callable[..., T], *arguments: PyTree) -> T:
        if self.report is None:
            return query(self.fit, self.wanted, *arguments)

        def of_one(fit: Estimate, report: Array) -> T:
            function = Partial(_after_report, report, self.wanted.function)
            return query(fit, Wanted.function_of(fit, function), *arguments)

        return over_axes(of_one, self.fit.status.ndim)(self.fit, self.report)

    def estimate(self) -> Float[Array, "..."]:
        return self._for_each_report(queries.estimates)

    def intervals(self, level: float, method: IntervalMethod, count: int) -> Interval:
        ends, freedom = self.ask(queries.intervals, level, method, count)
        warn_if_unbounded(self.fit, freedom)
        return ends

    def p_values(self, nulls: HostOrDevice) -> Float[Array, "..."]:
        found = self.ask(queries.tests, nulls)
        warn_if_unbounded(self.fit, found.degrees_of_freedom)
        return found.p_value

    def sample_sizes(self, half_widths: HostOrDevice, level: float) -> Float[Array, "..."]:
        return self.ask(queries.sample_sizes, half_widths, level)

    def covariance(self, corrected: bool) -> Float[Array, "*batch m m"]:
        return self.ask(queries.covariances, corrected)

    def test(self, limits: HostOrDevice, inequalities: int) -> HypothesisTest:
        outcome, is_impossible = self.ask(queries.joint_tests, limits, inequalities)
        explain(self.fit, outcome, is_impossible)
        return outcome


def _after_report(report: Float[Array, "m q"], function: Program | None, x: Vector) -> Array:
    return dot(report, x) if function is None else function(dot(report, x))

"""The methods that every result shares, and the one reader of their target `of`."""

import abc
import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsvi._arguments import read_level
from jaxsvi._backend import Program, trace
from jaxsvi._data.labels import by_name
from jaxsvi._fit.hypotheses import read_hypothesis
from jaxsvi._fit.quantities import Quantity
from jaxsvi._fit.summary import Summary
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.hypotheses.joint import HypothesisTest
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._inference.intervals.targets import linear_function
from jaxsvi._sets.base import Set, as_numbers
from jaxsvi._sets.parsing import Text, Vocabulary, is_text, parse_targets
from jaxsvi._status import warn
from jaxsvi._trees import can_be_read, is_traced
from jaxsvi._types import HostOrDevice, Numbers, PerVariable

if TYPE_CHECKING:
    import pandas as pd

TargetChoice: TypeAlias = str | Sequence[str] | Callable[..., Numbers]


class Result(abc.ABC):
    """Estimates `x`, with what can be asked about them. A subclass says which targets it has."""

    @property
    @abc.abstractmethod
    def _target_names(self) -> tuple[str, ...]:
        """What `of` may be, besides a function of x."""

    @abc.abstractmethod
    def _quantity(self, of: str, function: Program | None) -> Quantity:
        """The target of that name. If there is a function of x, the name is "x"."""

    @abc.abstractmethod
    def _summary(self, level: float, method: IntervalMethod) -> Summary: ...

    @property
    def _vocabulary(self: Any) -> Vocabulary:
        """What a target or a hypothesis in text may speak of."""
        return Vocabulary(self.names)

    def _mean_of(self, function: Callable[..., Numbers]) -> Quantity:
        """The target that is the true mean of a function of x and a scenario."""
        raise ValueError("`of` takes a scenario, but for this result it must take x alone.")

    def _read_target(self: Any, of: Any) -> Quantity:
        if callable(of) and takes_a_scenario(of):
            return self._mean_of(of)
        if callable(of):
            x = self.x
            return self._quantity("x", trace("of", of, jax.ShapeDtypeStruct(x.shape[-1:], x.dtype)))
        if isinstance(of, str) and of in self._target_names:
            return self._named_target(of)
        names = ", ".join(f'"{name}"' for name in self._target_names)
        choices = f'`of` must be {names}, a function of x, or text such as "a - b"'
        if isinstance(of, Mapping) or not (is_text(of) and of):
            raise ValueError(f"{choices}; not {of!r}.")
        try:
            rows, constants = parse_targets("of", np.ravel(of).tolist(), self._vocabulary)
        except ValueError as error:
            raise ValueError(f"{error} {choices}." if str(of).isidentifier() else error) from None
        if isinstance(of, str):
            return self._read_target(linear_function(rows[0], constants[0]))
        target = self._read_target(linear_function(rows, constants))
        return dataclasses.replace(target, names=tuple(of))

    def _named_target(self: Any, of: str) -> Quantity:
        target = self._quantity(of, None)
        if of != "x" and of in self.names:
            # One number could pass for the variable's, where an array could not.
            if not target.shape:
                raise ValueError(
                    f'`of="{of}"` is both a variable and a target of its own. For the variable, '
                    f'write "`{of}`". For the other, give the variable another name.'
                )
            warn(f'`of="{of}"` is not the variable of that name. For that, write "`{of}`".')
        return target

    def estimate(self, of: TargetChoice = "x") -> Float[Array, "..."]:
        """Give a target's value in the sample, with no correction.

        Args:
            of: As in `confidence_interval`.

        Returns:
            The estimates, in the shape of the target.

        Examples:
            >>> fit.estimate(lambda x: x[0] - x[1]).round(6).item()
            3.0
        """
        return self._read_target(of).estimate()

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        of: TargetChoice = "x",
        method: MethodChoice = "robust",
        simultaneous: bool = False,
        key: PRNGKeyArray | None = None,
        draws: int | None = None,
    ) -> Interval:
        """Form intervals for the true x, or for another target.

        "uniform" gives the hull of the values t that Cox and Shi's conditional test (arXiv
        1907.06317) accepts, in any cell, for the hypothesis that the truth is in that cell and its
        target is t. It keeps its level in the Gaussian limit, however near the kinks are. "robust"
        is narrower: only a kink that holds the nearest point from both sides earns that test a
        degree of freedom. It searches for the cells if they are many, and has no proof. Far from
        kinks both are Student's interval, with `corrected_covariance` and each target's own degrees
        of freedom.

        Args:
            level: The confidence level.
            of: "x"; linear text such as "a - b", or a list of it; a differentiable function of x
                that returns an array; a function of x and one scenario, for its true mean; or
                another of the names that the result's class lists. Put a variable that has such a
                name in backticks.
                The interval for an optimal "value" is corrected for the sample's optimism, and is
                "robust" or "wald".
            method: "robust"; "uniform", for sets of up to 65,536 cells; "wald", the paper's;
                "bootstrap" or "subsampling"; or an `IntervalMethod`.
            simultaneous: Whether all the intervals should hold at once.
            key, draws: For those two by name, as in `Bootstrap`.

        Returns:
            The `low` and `high` ends, in the shape of the target. They are NaN for a failed
            replicate, and unbounded for a target whose noise the data cannot show.

        Examples:
            >>> low, high = fit.confidence_interval(0.9)
            >>> print(f"{low[0]:.2f} to {high[0]:.2f}")  # 3 ± 2.92 × 1.528, cut off at 0
            0.00 to 7.46
        """
        level, target = read_level(level), self._read_target(of)
        count = math.prod(target.shape) if simultaneous else 1
        return target.intervals(level, read_method(method, key, draws), count)

    def p_value(self, null: PerVariable = 0.0, *, of: TargetChoice = "x") -> Float[Array, "..."]:
        """Find the least α at which the default interval of level 1 - α leaves `null` out.

        So it allows for kinks as that interval does, and for a null on a bound. It is 1 if the
        estimate equals the null, and 0 if the set rules the null out or α is below 1e-88. Among
        many hundreds of near kinks, the p-value of a very distant null is an upper bound.

        Args:
            null: One number, or one for each target. Those that a dict leaves out are 0.
            of: As in `confidence_interval`.

        Returns:
            The two-sided p-values, in the shape of the target. They are NaN for a failed replicate.

        Examples:
            >>> fit.p_value().round(3).tolist()
            [0.188, 1.0]
        """
        target = self._read_target(of)
        nulls = _for_each_entry("null", null, target, 0.0)
        if can_be_read(nulls) and not np.isfinite(nulls).all():
            raise ValueError("`null` must be finite.")
        return target.p_values(nulls)

    def test(self, hypothesis: Text | Set) -> HypothesisTest:
        """Test that the true x meets some linear equalities and inequalities, all at once.

        It is the conditional test of Cox and Shi (arXiv 1907.06317) that the default intervals
        invert, and allows for the fit's own constraints as they do. One equality gets the
        `p_value` of its target, and so does one inequality that the estimate breaks. The result
        has no derivative.

        Args:
            hypothesis: Text in the language of the constraints, such as "a <= b <= c",
                "a == b == 0" or "increasing(dose)"; a list of it; or a set for all of x. If no x
                of the fit's set meets it, that is an error, or in a trace a p-value of zero.

        Returns:
            The `HypothesisTest`.

        Examples:
            >>> table = {"dose": [1, 1, 1, 2, 2, 2, 3, 3, 3], "y": [1, 3, 2, 9, 7, 8, 4, 6, 5]}
            >>> free = svi.models.least_squares("y ~ C(dose)", table)
            >>> free.test("increasing(dose)").p_value.round(3).item()
            0.028
        """
        rows, limits, inequalities = read_hypothesis(hypothesis, self._vocabulary)
        target = self._read_target(linear_function(rows, np.zeros(len(limits))))
        return target.test(limits, inequalities)

    def sample_size(
        self, half_width: PerVariable, level: float = 0.95, *, of: TargetChoice = "x"
    ) -> Float[Array, "..."]:
        """Find the n that would give the default interval this half-width.

        It takes the fit for the truth, and makes its noise smaller, so that kinks recede as they
        would. Dependent rows are taken to come in more clusters, or a longer series, of this kind.

        Args:
            half_width: One number, or one for each target.
            level, of: As in `confidence_interval`.

        Returns:
            A whole number for each target, as a float: it is NaN for a failed replicate, and
            infinite if the data cannot show the noise. Take the greatest to meet them all.

        Examples:
            >>> int(fit.sample_size(0.5)[0])  # About 7 × (2 / 0.5)²
            112
        """
        level, target = read_level(level), self._read_target(of)
        widths = _for_each_entry("half_width", half_width, target)
        if can_be_read(widths) and not np.all((widths > 0) & (widths < np.inf)):
            raise ValueError(f"`half_width` must be positive and finite, not {half_width!r}.")
        return target.sample_sizes(widths, level)

    def covariance_of(
        self, of: TargetChoice = "x", *, corrected: bool = False
    ) -> Float[Array, "*batch m m"]:
        """Give the delta method's covariance in the fit's cell. It knows nothing of kinks.

        Args:
            of: As in `confidence_interval`. Its m entries are taken in order.
            corrected: Whether to use `corrected_covariance`, and not the plain Σ of
                `standard_error`.

        Returns:
            G Σ Gᵀ / n, of shape (m, m), where G is the target's response to the mean of F.

        Examples:
            >>> fit.covariance_of().round(3).tolist()  # The second is held on its bound.
            [[2.333, 0.0], [0.0, 0.0]]
        """
        return self._read_target(of).covariance(bool(corrected))

    def summary(
        self,
        level: float = 0.95,
        *,
        method: MethodChoice = "robust",
        key: PRNGKeyArray | None = None,
        draws: int | None = None,
    ) -> Summary:
        """Tabulate the estimates, intervals and constraints, with notes.

        Args:
            level, method, key, draws: As in `confidence_interval`. With the default method, the
                last column is the `p_value` for a null of zero. A road network's table has none.

        Returns:
            An object that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> print(fit.summary(0.9).title)
            90% robust intervals from n = 3 scenarios
        """
        if is_traced(self):
            raise TypeError("A summary needs numbers: call it outside `jit`, `vmap` and `grad`.")
        return self._summary(read_level(level), read_method(method, key, draws))

    def to_frame(
        self,
        level: float = 0.95,
        *,
        method: MethodChoice = "robust",
        key: PRNGKeyArray | None = None,
        draws: int | None = None,
    ) -> "pd.DataFrame":
        """Give the summary's first table to pandas.

        Args:
            level, method, key, draws: As in `confidence_interval`.

        Returns:
            A DataFrame with a row for each entry of x, and in a batch for each replicate too. Each
            constraint that has a name follows, with its shadow price as the estimate. The last
            column is the `standard_error` in the fit's cell, by the covariance that the intervals
            use. It is NaN where constraints hold an estimate, and for prices. A road network has
            none.

        Examples:
            >>> fit.to_frame().columns.tolist()  # doctest: +NORMALIZE_WHITESPACE
            ['estimate', 'low', 'high', 'active', 'multiplier', 'kink_distance', 'p_value',
             'standard_error']
        """
        return self.summary(level, method=method, key=key, draws=draws).to_frame()


def takes_a_scenario(function: Callable[..., Numbers]) -> bool:
    """Whether it cannot be called with x alone, and can be with one more argument."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # Some compiled functions have no signature.
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def _for_each_entry(name: str, value: object, target: Quantity, *fill: float) -> HostOrDevice:
    """Read an argument with a number for each entry. `fill` stands for names that a dict omits."""
    numbers = as_numbers(name, by_name(name, target.flattened(name, value), [target.names], *fill))
    try:
        return (jnp if is_traced(numbers) else np).broadcast_to(numbers, target.shape).ravel()
    except ValueError:
        raise ValueError(
            f"`{name}` must be one number, or have the shape {target.shape} of `of`; not "
            f"{numbers.shape}."
        ) from None

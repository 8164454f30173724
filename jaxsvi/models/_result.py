"""The result of a ready model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._arguments import read_level
from jaxsvi._backend import Program, entry_point
from jaxsvi._fit.base import Result
from jaxsvi._fit.means import mean_quantity
from jaxsvi._fit.quantities import FitQuantity, Quantity
from jaxsvi._fit.queries import Wanted
from jaxsvi._fit.result import Fit
from jaxsvi._fit.summary import (
    Summary,
    summarise,
)
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.reading import MethodChoice
from jaxsvi._inference.kinks import EstimatedConstraints
from jaxsvi._linalg import dot
from jaxsvi._precision import keeps_precision
from jaxsvi._sets.parsing import Vocabulary
from jaxsvi._trees import over_axes, record, static
from jaxsvi._types import Numbers
from jaxsvi.models._design import Predictors
from jaxsvi.models._effects import FittedEffects
from jaxsvi.models._measures import Measures
from jaxsvi.models._prediction import fitted_means, predict


class Smoothing(NamedTuple):
    """What became of each of a model's hinges."""

    width: Float[Array, "*batch hinges"]  # Zero for one that is exact.
    tied: Bool[Array, "*batch hinges"]


@keeps_precision
@record
class ModelFit(Result):
    """A model's estimates `x`, with their `names`.

    `fit` is the underlying `Fit`. Its variables may differ from the model's: a lasso splits each
    coefficient in two, traffic solves for path flows, and an intercept is taken at the mean row.
    A regression's free columns are made orthogonal if they are nearly dependent.

    A target `of` is "x"; linear text; a differentiable function of the estimates; "value",
    "multipliers" or "shadow_prices", as in `Fit`; or the "return" or the "risk" of the best
    portfolio. A function may take a scenario too, for `newsvendor`, `minimum_cvar` and
    `from_cvxpy`. For z, use `fit`.

    Attributes:
        fit: The underlying `Fit`.
        names: Those of the estimates.

    Examples:
        >>> result = svi.models.Model(means, rows, ["a", "b"]).fit()
        >>> result.names, result.x.round(6).tolist()
        (('a', 'b'), [3.0, 0.0])
    """

    fit: Fit
    names: tuple[str, ...] = static()
    _report: Float[Array, "*batch m q"] | None  # x = _report @ fit.x
    _smoothing: Smoothing | None = None
    _measures: Measures | None = None
    _predictors: Predictors | None = static(default=None)

    @property
    def x(self) -> Float[Array, "*batch m"]:
        """The estimates."""
        if self._report is None:
            return self.fit.x
        return _reported(self._report, self.fit.x)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the status is `OK`."""
        return self.fit.ok

    @property
    def status(self) -> Int[Array, "*batch"]:
        """A `Status`, as an integer array."""
        return self.fit.status

    @property
    def nonlinearity(self) -> Int[Array, "*batch"]:
        """As in `Fit`."""
        return self.fit.nonlinearity

    @property
    def value(self) -> Float[Array, "*batch"]:
        """The sample mean of the loss that the model minimises, with its hinges exact."""
        return self._fit_with_a_value().value

    @property
    def constraints(self) -> EstimatedConstraints:
        """As in `Fit`. A portfolio's `target_return` is such a constraint."""
        return self.fit.constraints

    @property
    def width(self) -> Float[Array, "..."] | None:
        """The width of each `hinge` in the model, or zero if that is exact."""
        return None if self._smoothing is None else self._smoothing.width

    @property
    def tied(self) -> Bool[Array, "..."] | None:
        """For each exact hinge, whether tied rows lie on it, as whole numbers often do."""
        return None if self._smoothing is None else self._smoothing.tied

    def __repr__(self) -> str:
        return f"ModelFit(x={self.x}, status={self.status})"

    def predict(
        self,
        X: Numbers,
        level: float | None = 0.95,
        *,
        offset: Numbers | str | None = None,
        method: MethodChoice = "robust",
        simultaneous: bool = False,
    ) -> Any:
        """Give a regression's fitted means, with intervals that allow for its constraints.

        The intervals are for the mean, and not for a new response. `logistic` gives
        probabilities, and `quantile_regression` its quantile.

        Args:
            X: The predictors, with no column for an intercept; for a formula, a table or a dict
                of columns.
            level: The confidence level; or None for the means alone, which takes no search. A fit
                with absorbed effects has only those.
            offset: As in `glm`, for these rows. By default, one that was text is taken from X, and
                any other is zero.
            method: As in `confidence_interval`.
            simultaneous: Whether the intervals must hold at all these rows at once.

        Returns:
            The `Prediction`; or if `level` is None, the array of means.

        Examples:
            >>> table = {"dose": [1, 1, 2, 2, 3, 3], "y": [1, 3, 0, 2, 5, 7]}
            >>> curve = svi.models.least_squares("y ~ C(dose)", table, "increasing(dose)")
            >>> curve.predict({"dose": [1, 3]}).estimate.round(6).tolist()
            [1.5, 6.0]
            >>> curve.predict({"dose": [2]}, level=None).round(6).tolist()
            [1.5]
        """
        if self._predictors is None:
            raise ValueError(
                "`predict` is for the regressions. For a function of the estimates, use "
                "`confidence_interval(of=...)`."
            )
        if level is None:
            return fitted_means(self.x, self._predictors, X, offset)
        return predict(
            self.x,
            lambda level, of: self.confidence_interval(level, of=of, method=method),
            self._predictors,
            X,
            offset,
            read_level(level),
            simultaneous=simultaneous,
        )

    @property
    def _effects(self) -> FittedEffects | None:
        return None if self._predictors is None else self._predictors.effects

    def _fit_with_a_value(self) -> Fit:
        if self._effects:
            raise ValueError(
                "A fit with absorbed effects has no `value`, since that would depend on them all."
            )
        return self.fit

    def optimality_gap(self, level: float = 0.95) -> Float[Array, " *batch"]:
        """Bound how much the true mean loss at the estimates exceeds the true optimal value.

        Args:
            level: As in `Fit.optimality_gap`.

        Returns:
            The upper bound, in the units of `value`.

        Examples:
            >>> mean = svi.models.least_squares([1, 1, 1], [1, 2, 6])
            >>> print(f"{mean.optimality_gap(0.9):.0f}")  # (2.92 × 1.528)² / 2
            10
        """
        return self._fit_with_a_value().optimality_gap(level)

    @property
    def _target_names(self) -> tuple[str, ...]:
        measures = ("return", "risk") if self._measures else ()
        return "x", "multipliers", "shadow_prices", "value", *measures

    @property
    def _vocabulary(self) -> Vocabulary:
        if self._predictors is None:
            return Vocabulary(self.names)
        return self._predictors.vocabulary(self.names)

    def _quantity(self, of: str, function: Program | None) -> Quantity:
        if of == "x":
            return self._of_estimates(function)
        if self._measures and of in ("return", "risk"):
            return self._measures.quantity(self.fit, of)
        return FitQuantity.of(self._fit_with_a_value() if of == "value" else self.fit, of, None)

    def _mean_of(self, function: Callable[..., Numbers]) -> Quantity:
        if self._predictors is not None:
            raise ValueError("For a regression, `of` takes the coefficients alone. See `predict`.")
        return mean_quantity(self.fit, function, self._report)

    def _of_estimates(self, function: Program | None) -> FitQuantity:
        count = self.fit.x.shape[-1] if self._report is None else self._report.shape[-2]
        shape = function.output.shape if function else (count,)
        names = None if function else self.names
        return FitQuantity(shape, names, self.fit, Wanted("x", function, shape), self._report)

    def _summary(self, level: float, method: IntervalMethod) -> Summary:
        summary = summarise(self._of_estimates(None), self.x, level, method)
        own = self._effects.notes() if self._effects else self._width_notes()
        return dataclasses.replace(summary, notes=summary.notes + own)

    def _width_notes(self) -> list[str]:
        if self.width is None or self.status.ndim or not (self.ok and np.any(self.width)):
            return []
        widths = ", ".join(f"{width:.3g}" for width in np.ravel(self.width))
        return [f"The hinge is smoothed over a width of {widths}."]


@entry_point()
def _reported(
    report: Float[Array, "*batch m q"], x: Float[Array, "*batch q"]
) -> Float[Array, "*batch m"]:
    return over_axes(dot, x.ndim - 1)(report, x)

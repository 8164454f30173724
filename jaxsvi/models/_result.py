"""The result of a ready model."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsvi._arguments import read_level
from jaxsvi._backend import ONE_PROBLEM, entry_point
from jaxsvi._data.labels import by_name
from jaxsvi._fit import queries
from jaxsvi._fit.notes import unidentified_note, warn_if_unbounded
from jaxsvi._fit.queries import TargetChoice
from jaxsvi._fit.result import Fit
from jaxsvi._fit.summary import (
    Summary,
    assemble,
    constraint_tables,
    estimate_table,
    require_concrete,
    status_notes,
    summarise,
)
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._inference.kinks import EstimatedConstraints
from jaxsvi._linalg import dot
from jaxsvi._precision import keeps_precision
from jaxsvi._sets.base import as_numbers
from jaxsvi._trees import can_be_read, over_axes, record, static
from jaxsvi._types import Foreign, Numbers, PerVariable, Unchecked, Vector
from jaxsvi.models._design import Predictors
from jaxsvi.models._inputs import require_positive
from jaxsvi.models._measures import Asked, Measures
from jaxsvi.models._prediction import Prediction, predict
from jaxsvi.models._width import Smoothing

T = TypeVar("T")


@keeps_precision
@record
class ModelFit:
    """A model's estimates `x`, with their `names`.

    `fit` is the underlying `Fit`. Its variables may differ from the model's: a lasso splits each
    coefficient in two, traffic solves for path flows, and an intercept is taken at the mean row.
    A regression's free columns are made orthogonal if they are nearly dependent.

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
        return self.fit.value

    @property
    def constraints(self) -> EstimatedConstraints:
        """As in `Fit`. A portfolio's `target_return` is such a constraint."""
        return self.fit.constraints

    @property
    def width(self) -> Float[Array, "..."] | None:
        """That of the model's `hinge`, if it has one. A newsvendor has one for each good."""
        return None if self._smoothing is None else self._smoothing.width

    @property
    def tied(self) -> Bool[Array, "..."] | None:
        """For each `width` that the model chose, whether the data are tied at that hinge."""
        return None if self._smoothing is None else self._smoothing.tied

    def __repr__(self) -> str:
        return f"ModelFit(x={self.x}, status={self.status})"

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        of: TargetChoice = "x",
        method: MethodChoice = "robust",
        simultaneous: bool = False,
    ) -> Interval:
        """Form intervals for the estimates, or for a function of them.

        Args:
            level, method, simultaneous: As in `Fit.confidence_interval`.
            of: "x"; a differentiable function of the estimates; "value" or "multipliers", as in
                `Fit`; or the "return" or the "risk" of the best portfolio. For z, use `fit`.

        Returns:
            The `Interval`.

        Examples:
            >>> result = svi.models.Model(means, rows, ["a", "b"]).fit()
            >>> result.confidence_interval(0.9, method="wald").low.round(2).tolist()
            [0.49, 0.0]
        """
        asked, chosen = self._asked(of), read_method(method)
        ends, freedom = _ask(
            asked, lambda fit, of: queries.intervals(fit, level, of, chosen, simultaneous)
        )
        warn_if_unbounded(asked.fit, freedom)
        return Interval(*map(asked.shown, ends))

    def predict(
        self,
        X: Numbers,
        level: float = 0.95,
        *,
        method: MethodChoice = "robust",
        simultaneous: bool = False,
    ) -> Prediction:
        """Give a regression's fitted means, with intervals that allow for its constraints.

        The intervals are for the mean, and not for a new response. `logistic` gives
        probabilities, and `quantile_regression` its quantile.

        Args:
            X: The predictors, with no column for an intercept; for a formula, a table or a dict
                of columns.
            level, method: As in `confidence_interval`.
            simultaneous: Whether the intervals must hold at all these rows at once.

        Returns:
            The `Prediction`.

        Examples:
            >>> table = {"dose": [1, 1, 2, 2, 3, 3], "y": [1, 3, 0, 2, 5, 7]}
            >>> curve = svi.models.least_squares("y ~ C(dose)", table, "increasing(dose)")
            >>> curve.predict({"dose": [1, 3]}).estimate.round(6).tolist()
            [1.5, 6.0]
        """
        if self._predictors is None:
            raise ValueError(
                "`predict` is for the regressions. For a function of the estimates, use "
                "`confidence_interval(of=...)`."
            )
        return predict(
            self.x,
            lambda level, of: self.confidence_interval(level, of=of, method=method),
            self._predictors.rows(X),
            read_level(level),
            simultaneous=simultaneous,
            is_logistic=self._predictors.is_logistic,
        )

    def estimate(self, of: TargetChoice = "x") -> Float[Array, "..."]:
        """Give a target's value in the sample, with no correction.

        Args:
            of: As in `confidence_interval`.

        Returns:
            The estimates, in the shape of the target.

        Examples:
            >>> svi.models.minimum_variance([[1], [-1], [1], [-1]]).estimate("risk").round(6).item()
            1.0
        """
        return _estimate(self._asked(of))

    def p_value(self, null: PerVariable = 0.0, *, of: TargetChoice = "x") -> Float[Array, "..."]:
        """Find the least α at which the default interval of level 1 - α leaves `null` out.

        Args:
            null: As in `Fit.p_value`.
            of: As in `confidence_interval`.

        Returns:
            The two-sided p-values, in the shape of the target.

        Examples:
            >>> svi.models.Model(means, rows, ["a", "b"]).fit().p_value({"a": 3}).tolist()
            [1.0, 1.0]
        """
        asked, null = self._asked(of), self._by_name("null", null, of, 0.0)
        if asked.is_half_a_square:
            null = as_numbers("null", null)
            require_positive("null", null, or_zero=True)
            null = null**2 / 2
        found = _ask(asked, lambda fit, of: queries.tests(fit, null, of))
        warn_if_unbounded(asked.fit, found.degrees_of_freedom)
        return found.p_value

    def sample_size(
        self, half_width: PerVariable, level: float = 0.95, *, of: TargetChoice = "x"
    ) -> Float[Array, "..."]:
        """Find the n that would give the default interval this half-width.

        Args:
            half_width, level: As in `Fit.sample_size`.
            of: As in `confidence_interval`.

        Returns:
            A whole number for each target, as a float.

        Examples:
            >>> int(svi.models.Model(means, rows, ["a", "b"]).fit().sample_size(0.5)[0])
            112
        """
        asked, wanted = self._asked(of), self._by_name("half_width", half_width, of)
        if not asked.is_half_a_square:
            return _ask(asked, lambda fit, of: queries.sample_sizes(fit, wanted, level, of))
        wanted = as_numbers("half_width", wanted)
        require_positive("half_width", wanted)
        size = over_axes(
            lambda fit, risk: queries.sample_sizes(fit, risk * wanted, level, asked.of),
            self.status.ndim,
        )
        return size(asked.fit, jnp.where(self.ok, _estimate(asked), 1))

    def covariance_of(
        self, of: TargetChoice = "x", *, corrected: bool = False
    ) -> Float[Array, "*batch m m"]:
        """Give the delta method's covariance in the fit's cell. It knows nothing of kinks.

        Args:
            of: As in `confidence_interval`.
            corrected: As in `Fit.covariance_of`.

        Returns:
            A matrix with a row and a column for each entry of the target.

        Examples:
            >>> total = svi.models.Model(means, rows, ["total"], report=[[1, 1]]).fit()
            >>> total.covariance_of().round(3).tolist()
            [[2.333]]
        """
        asked = self._asked(of)
        found = _ask(asked, lambda fit, of: queries.covariances(fit, of, corrected))
        return found / _estimate(asked)[..., None, None] ** 2 if asked.is_half_a_square else found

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
        return self.fit.optimality_gap(level)

    def _asked(self, of: TargetChoice) -> Asked:
        if callable(of) or (isinstance(of, str) and of == "x"):
            return Asked(self.fit, of, self._report)
        if isinstance(of, str) and of in ("value", "multipliers"):
            return Asked(self.fit, of)
        if not (isinstance(of, str) and of in ("return", "risk")):
            raise ValueError(
                '`of` must be "x", "multipliers", "value", a portfolio\'s "return" or "risk", or '
                f"a function of x, not {of!r}. For z, use `.fit`."
            )
        if self._measures is None:
            raise ValueError(f'`of="{of}"` is for a portfolio, such as `minimum_variance` gives.')
        return self._measures.asked(self.fit, of)

    def _by_name(self, name: str, value: Unchecked, of: TargetChoice, *fill: float) -> Unchecked:
        return by_name(name, value, [self.names], *fill) if of == "x" else value

    def _width_notes(self) -> list[str]:
        if self.width is None or self.status.ndim or not self.ok:
            return []
        widths = ", ".join(f"{width:.3g}" for width in np.ravel(self.width))
        return [
            f"The hinge is smoothed over a width of {widths}.",
            *filter(None, [self._ties_note()]),
        ]

    def _ties_note(self) -> str:
        if self.tied is None or not can_be_read(self.tied):
            return ""
        tied = np.asarray(self.tied).reshape(self.status.size, -1)[np.ravel(self.ok)].any(axis=0)
        if not tied.any():
            return ""
        names = f" for {', '.join(np.compress(tied, self.names))}" if len(tied) > 1 else ""
        return (
            f"Many rows are tied at the hinge{names}, as whole numbers are, so the truth is likely "
            "to be one of the values that occur, and estimates may lie between those. Round each "
            "interval outwards to such values. `width` sets how far the data are blurred."
        )

    def summary(self, level: float = 0.95, *, method: MethodChoice = "robust") -> Summary:
        """Tabulate the estimates and intervals, with notes.

        Args:
            level, method: As in `Fit.confidence_interval`.

        Returns:
            An object that prints as text, and shows as HTML in a notebook.

        Examples:
            >>> print(svi.models.Model(means, rows, ["x[0]", "x[1]"]).fit().summary().title)
            95% robust intervals from n = 3 scenarios
        """
        require_concrete(self)
        chosen = read_method(method)
        found, freedom = _ask(
            self._asked("x"), lambda fit, of: queries.for_summary(fit, level, of, chosen)
        )
        if self.names == self.fit.names:
            summary = summarise(self.fit, level, chosen, self.x, found, freedom)
        else:
            columns = {name: found[name] for name in ("low", "high", "p_value") if name in found}
            tables = [estimate_table(self.names, "variable", estimate=self.x, **columns)]
            if any(self.fit._constraint_counts):
                tables += constraint_tables(self.fit, self.constraints)
            notes = status_notes(self.status, self.fit.steps, unidentified_note(self.fit))
            summary = assemble(self.fit, level, chosen, tables, notes, freedom)
        return dataclasses.replace(summary, notes=summary.notes + self._width_notes())

    def to_frame(self, level: float = 0.95, *, method: MethodChoice = "robust") -> Foreign:
        """Give the summary's table to pandas.

        Args:
            level, method: As in `Fit.confidence_interval`.

        Returns:
            A DataFrame with a row for each estimate.

        Examples:
            >>> svi.models.Model(means, rows, ["x[0]", "x[1]"]).fit().to_frame().index.tolist()
            ['x[0]', 'x[1]']
        """
        return self.summary(level, method=method).to_frame()


@entry_point(tuning=ONE_PROBLEM)
def _reported(
    report: Float[Array, "*batch m q"], x: Float[Array, "*batch q"]
) -> Float[Array, "*batch m"]:
    return over_axes(dot, x.ndim - 1)(report, x)


def _through(
    report: Float[Array, "m q"], function: Callable[[Array], PyTree] | None, x: Vector
) -> Unchecked:
    return dot(report, x) if function is None else function(dot(report, x))


def _ask(asked: Asked, query: Callable[[Fit, TargetChoice], T]) -> T:
    fit, of, report, _ = asked
    if report is None:
        return query(fit, of)

    def through(fit: Fit, report: Array) -> T:
        return query(fit, Partial(_through, report, Partial(of) if callable(of) else None))

    return over_axes(through, fit.status.ndim)(fit, report)


def _estimate(asked: Asked) -> Float[Array, "..."]:
    def of_fit(fit: Fit, of: TargetChoice) -> Array:
        if callable(of):
            return over_axes(lambda x: jnp.asarray(of(x)), fit.status.ndim)(fit.x)
        return fit.x if of == "x" else fit.value if of == "value" else fit.constraints.multiplier

    return asked.shown(_ask(asked, of_fit))

"""The result of a ready model."""

from collections.abc import Callable
from typing import TypeVar

from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxsvi._fit import queries
from jaxsvi._fit.notes import warn_if_unbounded
from jaxsvi._fit.queries import TargetChoice
from jaxsvi._fit.result import Fit
from jaxsvi._fit.summary import (
    Summary,
    assemble,
    estimate_table,
    require_concrete,
    status_notes,
    summarise,
)
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.intervals.reading import MethodChoice, read_method
from jaxsvi._linalg import dot
from jaxsvi._trees import over_axes, record, static
from jaxsvi._types import Foreign, Unchecked, Vector

T = TypeVar("T")


@record
class ModelFit:
    """A model's estimates `x`, with their `names`.

    `fit` is the underlying `Fit`. Its variables may differ from the model's: a lasso splits each
    coefficient in two, traffic solves for path flows, and an intercept is taken at the mean row.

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

    @property
    def x(self) -> Float[Array, "*batch m"]:
        """The estimates."""
        return (
            self.fit.x if self._report is None else dot(self._report, self.fit.x[..., None])[..., 0]
        )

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
            of: "x", or a differentiable function of the estimates. For z, use `fit`.

        Returns:
            The `Interval`.

        Examples:
            >>> result = svi.models.Model(means, rows, ["a", "b"]).fit()
            >>> result.confidence_interval(0.9, method="wald").low.round(2).tolist()
            [0.49, 0.0]
        """
        chosen = read_method(method)
        interval, freedom = self._ask(
            lambda fit, of: queries.intervals(fit, level, of, chosen, simultaneous), of
        )
        warn_if_unbounded(self.fit, freedom)
        return interval

    def _ask(self, query: Callable[[Fit, TargetChoice], T], of: TargetChoice) -> T:
        """Put a query about the estimates to the underlying fit."""
        if isinstance(of, str) and of in ("value", "multipliers"):
            return query(self.fit, of)
        if not callable(of) and not (isinstance(of, str) and of == "x"):
            raise ValueError(
                f'`of` must be "x", "multipliers", "value" or a function of x, not {of!r}. '
                "For z, use `.fit`."
            )
        if self._report is None:
            return query(self.fit, of)

        def through(fit: Fit, report: Array) -> T:
            return query(fit, Partial(_through, report, Partial(of) if callable(of) else None))

        return over_axes(through, self.status.ndim)(self.fit, self._report)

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
        found, freedom = self._ask(lambda fit, of: queries.for_summary(fit, level, of, chosen), "x")
        if self.names == self.fit.names:
            return summarise(self.fit, level, chosen, self.x, found, freedom)
        columns = {name: found[name] for name in ("low", "high", "p_value") if name in found}
        table = estimate_table(self.names, "variable", estimate=self.x, **columns)
        return assemble(self.fit, level, chosen, [table], status_notes(self.fit), freedom)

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


def _through(
    report: Float[Array, "m q"], function: Callable[[Array], PyTree] | None, x: Vector
) -> Unchecked:
    return dot(report, x) if function is None else function(dot(report, x))

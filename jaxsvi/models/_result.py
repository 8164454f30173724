"""The result of a ready model."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxsvi._inference.ellipsoid import Interval
from jaxsvi._inference.estimate import fit_quietly
from jaxsvi._inference.fit import Fit, warn_about
from jaxsvi._inference.summary import (
    Summary,
    assemble,
    estimate_table,
    require_concrete,
    status_notes,
    summarise,
)
from jaxsvi._inference.unknown_noise import warn_if_unbounded
from jaxsvi._linalg.dense import dot
from jaxsvi._problem.problem import Problem
from jaxsvi._trees import over_axes, record, static


@record
class ModelFit:
    """A model's estimates `x`, with their `names`.

    `fit` is the underlying `Fit`. Its variables may differ from the model's: a lasso splits each
    coefficient in two, traffic solves for path flows, and an intercept is taken at the mean row.
    """

    fit: Fit
    names: tuple[str, ...] = static()
    _report: Array | None  # x = _report @ fit.x

    @property
    def x(self) -> Array:
        return (
            self.fit.x if self._report is None else dot(self._report, self.fit.x[..., None])[..., 0]
        )

    @property
    def ok(self) -> Array:
        return self.fit.ok

    @property
    def status(self) -> Array:
        return self.fit.status

    @property
    def nonlinearity(self) -> Array:
        return self.fit.nonlinearity

    def __repr__(self) -> str:
        return f"ModelFit(x={self.x}, status={self.status})"

    def confidence_interval(
        self,
        level: float = 0.95,
        *,
        of: str | Callable[[Array], Any] = "x",
        method: str = "robust",
        simultaneous: bool = False,
    ) -> Interval:
        """Intervals for x, or for a function of it, as in `Fit.confidence_interval`."""
        interval, freedom = self._interval(level, of, method, simultaneous)
        warn_if_unbounded(self.fit, freedom)
        return interval

    def _interval(
        self, level: float, of: Any, method: str, simultaneous: bool = False
    ) -> tuple[Interval, Array | None]:
        if not callable(of) and not (isinstance(of, str) and of == "x"):
            raise ValueError(f'`of` must be "x" or a function of x, not {of!r}. For z, use `.fit`.')

        def interval(fit: Fit, report: Array | None) -> tuple[Interval, Array | None]:
            target = (
                of
                if report is None
                else Partial(_through, report, Partial(of) if callable(of) else None)
            )
            return fit._interval(level, target, method, simultaneous)

        axes = 0 if self._report is None else self.status.ndim
        return over_axes(interval, axes)(self.fit, self._report)

    def summary(self, level: float = 0.95, *, method: str = "robust") -> Summary:
        """A table of estimates and intervals with notes, for `print` or a notebook."""
        require_concrete(self)
        interval, freedom = self._interval(level, "x", method)
        if self.names == self.fit.names:
            return summarise(self.fit, level, method, self.x, interval, freedom)
        table = estimate_table(self.names, "variable", estimate=self.x, **interval._asdict())
        return assemble(self.fit, level, method, [table], status_notes(self.fit), freedom)

    def to_frame(self, level: float = 0.95, *, method: str = "robust") -> Any:
        """The summary's table as a pandas DataFrame."""
        return self.summary(level, method=method).to_frame()


def _through(report: Array, function: Callable[[Array], Any] | None, x: Array) -> Any:
    return dot(report, x) if function is None else function(dot(report, x))


@dataclasses.dataclass(frozen=True)
class Model:
    problem: Problem
    samples: Any
    names: tuple[str, ...]
    tables: dict[str, Any]  # The user's data by argument, for the labels of their rows.
    report: Any = None
    inner_names: tuple[str, ...] | None = None
    only_report_is_unique: bool = False

    def fit(self, covariance: Any, solver: Any, weights: Any) -> ModelFit:
        dtype = jax.tree.leaves(self.samples)[0].dtype
        report = None if self.report is None else jnp.asarray(self.report, dtype)
        focus = report if self.only_report_is_unique else None
        names = self.inner_names or self.names
        fit = fit_quietly(
            self.problem, self.samples, None, solver, covariance, names, weights, focus, self.tables
        )
        warn_about(fit)
        return ModelFit(fit, self.names, report)

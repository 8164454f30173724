"""What a ready model is made of."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
from jaxtyping import Array, PyTree, Real

from jaxsvi._data.empty_rows import without_empty_rows
from jaxsvi._data.labels import by_name, keys_of, read_names
from jaxsvi._data.scenarios import read_array, require_finite
from jaxsvi._fit.fit import fit_quietly
from jaxsvi._fit.notes import failure_note, warn_about
from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._inference.estimate import Estimate
from jaxsvi._problem.problem import Problem, on_a_vector
from jaxsvi._problem.samples import read_samples
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._types import HostOrDevice, Numbers, PerVariable
from jaxsvi.models._result import ModelFit


@dataclasses.dataclass(frozen=True)
class Model:
    """A problem with its data, and the estimates to report. Each ready model builds one.

    Args:
        problem: F and the set.
        samples: The scenarios, as in `fit`.
        names: Those of the estimates.
        report: A matrix that gives the estimates as `report @ x`. By default they are x. A table's
            columns are matched by name.
        variable_names: Those of x, if `report` makes them differ from `names`.
        only_report_is_unique: Whether x may be one of many solutions, so long as all give the same
            estimates, as path flows do for link flows.
        tables: Your own arguments that have a row for each scenario, by name. Their row labels are
            checked against each other, and are used in messages.

    Examples:
        >>> total = svi.models.Model(means, rows, ["total"], report=[[1, 1]]).fit()
        >>> total.names, total.x.round(6).tolist()
        (('total',), [3.0])
    """

    problem: Problem
    samples: PyTree
    names: Sequence[str]
    _: dataclasses.KW_ONLY
    report: Numbers | None = None
    variable_names: Sequence[str] | None = None
    only_report_is_unique: bool = False
    tables: Mapping[str, PerVariable] | None = None

    def fit(
        self,
        *,
        start: PerVariable | None = None,
        solver: SolverChoice = None,
        covariance: CovarianceChoice = None,
        weights: Numbers | None = None,
    ) -> ModelFit:
        """Fit the model.

        Args:
            start, solver, covariance, weights: As in `jaxsvi.fit`.

        Returns:
            The `ModelFit`.

        Examples:
            >>> svi.models.Model(means, rows, ["a", "b"]).fit().ok.item()
            True
        """
        problem, start, *_ = on_a_vector(self.problem, start, None)
        q, report = problem.S.dim, self._read_report()
        names = read_names(self.names, None, q if report is None else len(report))
        own = names if report is None else self.variable_names
        unique = report if self.only_report_is_unique else None
        (samples, tables), covariance, weights = without_empty_rows(
            (self.samples, self.tables), covariance, weights
        )
        fit = fit_quietly(problem, samples, start, solver, covariance, own, weights, unique, tables)
        fit = self._completed(fit)
        warn_about(fit, self._explain_failure)
        report = None if report is None else report.astype(fit.x.dtype)
        return ModelFit(fit, names or fit.names, report)

    def _completed(self, fit: Fit) -> Fit:
        return fit

    def _explain_failure(self, fit: Estimate) -> str:
        return failure_note(fit)

    def _read_report(self) -> Real[Array, "m q"] | None:
        if self.report is None:
            return None
        report, q = self.report, self.problem.S.dim
        if keys_of(report):
            namings = read_samples(self.problem, self.samples, self.variable_names).namings
            report = by_name("report", report, namings, 0)
        return _checked(read_array("report", report), q)


def _checked(report: HostOrDevice, q: int) -> Real[Array, "m q"]:
    if report.ndim != 2 or report.shape[1] != q:
        raise ValueError(f"`report` must have shape (estimates, {q}), not {report.shape}.")
    require_finite({"report": report})
    return jnp.asarray(report)

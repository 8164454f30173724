"""Fit a generalised linear model whose rows are dense."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsvi._backend import entry_point
from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._linalg import diagonal, dot, nonzero_or_one, solve, tolerance
from jaxsvi._problem.problem import Problem
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._sources import with_origin_of
from jaxsvi._types import Numbers, Vector
from jaxsvi.models._conditioning import well_conditioned
from jaxsvi.models._design import Design
from jaxsvi.models._families import Family
from jaxsvi.models._model import Model
from jaxsvi.models._responses import Observed
from jaxsvi.models._result import ModelFit


class Options(NamedTuple):
    solver: SolverChoice
    covariance: CovarianceChoice
    weights: Numbers | None


@dataclasses.dataclass(frozen=True)
class _Regression(Model):
    # It adds to a fit what the model knows of its noise.
    keep: Callable[[Fit], Fit] = dataclasses.field(kw_only=True)

    def _completed(self, fit: Fit) -> Fit:
        return self.keep(fit)


def model_of(F: Any, design: Design, keep: Callable[[Fit], Fit] = lambda fit: fit) -> Model:
    return _Regression(
        Problem(F, design.S),
        design.samples,
        design.names,
        report=design.report,
        variable_names=design.names,
        tables=design.tables,
        keep=keep,
    )


@entry_point()
def rough_least_squares(
    design: Float[Array, "n q"], response: Float[Array, " n"], weights: Float[Array, " n"] | None
) -> Vector:
    """Least squares with no constraints, and a slight ridge in case of collinear columns."""
    scale = nonzero_or_one(jnp.max(jnp.abs(design), axis=0))
    columns = design / scale[None]
    weighted = columns if weights is None else weights[:, None] * columns
    products = dot(weighted.T, columns)
    ridge = jnp.diag(tolerance(products) * nonzero_or_one(diagonal(products)))
    return solve(products + ridge, dot(response, weighted)) / scale


@entry_point(0)
def _first_guess(family: Family, rows: Observed) -> Vector:
    scores = family.first_scores(jnp, rows.response, rows.weights)
    scores = scores if rows.offset is None else scores - rows.offset
    return lax.stop_gradient(rough_least_squares(rows.design, scores, rows.weights))


def fit_linear(
    family: Family,
    design: Design,
    rows: Observed,
    options: Options,
    start: Numbers | None = None,
    completed: Callable[[Fit, Observed], Fit] | None = None,
) -> ModelFit:
    """`completed` is for noise that the rows alone do not show, such as that of trials or effects.

    It changes the fit's covariance. Refits of those rows would leave that out, so there are none.
    """
    design = design._replace(samples=(rows.design, rows.response))
    if start is None:  # A start is in the variables as they are.
        design = well_conditioned(design, rows.weights)
    rows = rows._replace(design=design.samples[0])
    if start is None and (
        family.link == "log" or (family.link == "logit" and rows.offset is not None)
    ):
        start = _first_guess(family, rows.padded())

    def keep(fit: Fit) -> Fit:
        own = fit if completed is None else completed(fit, rows)
        own = family.responses.of(own, rows).kept_by(own)
        return with_origin_of(fit, own) if completed is None else own

    model = model_of(family.F, design._replace(samples=rows.scenarios), keep)
    result = model.fit(start=start, **options._asdict())
    return dataclasses.replace(result, _predictors=design.predictors)

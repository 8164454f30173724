"""Constrained least squares, and the other generalised linear models."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp

from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._sets.base import Set
from jaxsvi._sets.parsing import Text
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._types import Numbers
from jaxsvi.models._columns import read_offset, table_of, with_columns
from jaxsvi.models._design import Design, limits_of, read_design, stays_sparse
from jaxsvi.models._entry import ready_model
from jaxsvi.models._families import BINOMIAL, read_family
from jaxsvi.models._inputs import weights_or_ones
from jaxsvi.models._linear import Options, fit_linear
from jaxsvi.models._responses import Observed, Shares
from jaxsvi.models._result import ModelFit
from jaxsvi.models._sparse_rows import is_sparse
from jaxsvi.models._trials import Binomial, as_shares, named_trials, over_trials, weights_as_trials


def _with_trials(design: Design, rows: Observed, options: Options) -> ModelFit:
    """Each row counts as often as it has trials, whose noise is binomial unless it is given."""
    assert rows.trials is not None
    weights = rows.trials if options.weights is None else rows.trials * rows.weights
    rows = rows._replace(weights=weights_or_ones(weights, rows.response))
    if options.covariance is not None:
        return fit_linear(BINOMIAL, design, rows, options._replace(weights=weights))

    def completed(fit: Fit, rows: Observed) -> Fit:
        jackknife = over_trials(fit._jackknife, Shares.of(fit, rows), fit.x)
        return dataclasses.replace(fit, _jackknife=jackknife)

    options = Options(options.solver, Binomial(jnp.asarray(rows.trials)), weights)
    return fit_linear(BINOMIAL, design, rows, options, completed=completed)


@ready_model("X", "y", "data", beside=("trials", "offset"))
def glm(
    X: Numbers | str,
    y: Numbers | None = None,
    S: Set | Text | None = None,
    *,
    family: str,
    offset: Numbers | str | None = None,
    trials: Numbers | str | None = None,
    data: Any = None,
    constraints: Text | None = None,
    intercept: bool = False,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | str | None = None,
) -> ModelFit:
    """Maximise a family's likelihood over β in S, where the mean's link is X β + offset.

    The intervals need only the mean to be right, so counts may be overdispersed, or any amounts
    that are not negative. With few events they are at least as wide as the family's score test.

    Args:
        X, y, S, data, constraints, intercept, weights: As in `least_squares`. Effects can be
            absorbed in the Gaussian and Poisson families.
        family: "poisson" or "gamma", whose link is the logarithm; "binomial", with the logit; or
            "gaussian", with none.
        offset: One number, or one for each row; or for a formula, text such as "np.log(years)".
        trials: As in `logistic`, for the binomial family.
        covariance, solver, names: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> table = {"cases": [3, 5, 20, 28], "years": [1, 1, 2, 2], "exposed": [0, 0, 1, 1]}
        >>> rates = svi.models.glm(
        ...     "cases ~ exposed", data=table, family="poisson", offset="np.log(years)"
        ... )
        >>> jnp.exp(rates.x).round(6).tolist()
        [4.0, 3.0]
    """
    kind, y = read_family(family), table_of(X, y, data)
    if kind is BINOMIAL:
        X, trials = named_trials(X, y, trials)
    elif trials is not None:
        raise ValueError("`trials` is for the binomial family. For an exposure, use `offset`.")
    options = Options(solver, *with_columns(X, y, covariance, weights))
    is_kept_sparse = trials is None and solver is None and stays_sparse(X, S, options)
    design = read_design(
        X, y, *limits_of(S, constraints), intercept, names, options.weights, is_kept_sparse
    )
    predictors, response = design.samples
    shift, term = read_offset(offset, design.table, response)
    design = design._replace(
        predictors=design.predictors._replace(link=kind.link, offset=term),
        tables=design.tables | {"trials": trials, "offset": offset},
    )
    response = kind.checked(design.response_name, response)
    rows = Observed(predictors, response, weights_or_ones(options.weights, response), shift)
    if kind is BINOMIAL and not design.effects:
        shares, counts = as_shares(design.response_name, response, trials)
        if counts is not None:
            return _with_trials(design, rows._replace(response=shares, trials=counts), options)
        rows = rows._replace(response=shares, trials=weights_as_trials(shares, options.weights))
    # These two import SciPy's sparse matrices, which takes time.
    if design.effects:
        from jaxsvi.models._panel import fit_panel

        return fit_panel(kind, design, rows, options)
    if is_sparse(predictors):
        from jaxsvi.models._sparse import fit_sparse

        return fit_sparse(kind, design, rows, options)
    return fit_linear(kind, design, rows, options)


def least_squares(
    X: Numbers | str,
    y: Numbers | None = None,
    S: Set | Text | None = None,
    *,
    data: Any = None,
    constraints: Text | None = None,
    intercept: bool = False,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | str | None = None,
) -> ModelFit:
    """Minimise E[(y - X β)²] / 2 over β in S.

    Args:
        X: The predictors, of shape (n, p), which may be one of SciPy's sparse matrices; or a
            formula, such as "y ~ a + C(b)". In "y ~ a | firm + year" the last two are absorbed.
        y: The responses; or the formula's table.
        S: The set for β, without the intercept; or text such as "a >= 0" or "increasing(b)", or a
            list of it. By default β is free.
        data: The formula's table, by keyword.
        constraints: Such text, by keyword.
        intercept: Whether to add an intercept, which comes first in the result. A formula has one
            unless it says otherwise, or absorbs effects.
        covariance, solver, names, weights: As in `fit`. With a formula, the weights and the labels
            of `Clustered` may be the names of columns.

    Returns:
        The `ModelFit`.

    Examples:
        >>> X, y = [[1], [2], [3], [4]], [3, 5, 6, 10]
        >>> print(svi.models.least_squares(X, y, svi.Orthant(1), intercept=True).x)
        [0.5 2.2]
        >>> table = {"dose": [1, 1, 2, 2, 3, 3], "y": [1, 3, 0, 2, 5, 7]}
        >>> print(svi.models.least_squares("y ~ 0 + C(dose)", table, "increasing(dose)").x)
        [1.5 1.5 6. ]
    """
    return glm(
        X, y, S, family="gaussian", data=data, constraints=constraints, intercept=intercept,
        covariance=covariance, solver=solver, names=names, weights=weights,
    )  # fmt: skip


def logistic(
    X: Numbers | str,
    y: Numbers | None = None,
    S: Set | Text | None = None,
    *,
    trials: Numbers | str | None = None,
    offset: Numbers | str | None = None,
    data: Any = None,
    constraints: Text | None = None,
    intercept: bool = False,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | str | None = None,
) -> ModelFit:
    """Minimise E[log(1 + exp(X β)) - y X β] over β in S. This is `glm` in the binomial family.

    Separation of the classes is reported.

    Args:
        X, y, S, data, constraints, intercept, weights: As in `least_squares`. The responses are
            between 0 and 1, or with `trials` they count successes. The formula "yes + no ~ a"
            counts the failures too.
        trials: One number, one for each row, or a column of the formula's table. They are taken to
            be independent, unless the rows vary more than that allows, or `covariance` is given.
        offset: As in `glm`.
        covariance, solver, names: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> svi.models.logistic([[1]] * 400, [0, 1, 1, 1] * 100).x.round(4).tolist()  # log 3
        [1.0986]
        >>> doses = svi.models.logistic(range(5), [2, 5, 10, 15, 18], trials=20, intercept=True)
        >>> print(jnp.stack(doses.confidence_interval())[:, 1].round(2))
        [0.66 1.53]
    """
    return glm(
        X, y, S, family="binomial", trials=trials, offset=offset, data=data,
        constraints=constraints, intercept=intercept, covariance=covariance, solver=solver,
        names=names, weights=weights,
    )  # fmt: skip

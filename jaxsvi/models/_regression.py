"""Constrained least squares, logistic regression and the lasso."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsvi._arguments import require_count
from jaxsvi._data.frames import column_names
from jaxsvi._data.labels import read_names
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._linalg import dot
from jaxsvi._problem.binding import Gradient
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import Set, require_set
from jaxsvi._sets.box import Orthant, Reals
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.product import Product
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._trees import is_traced
from jaxsvi._types import Numbers, Scalar, Vector
from jaxsvi.models._inputs import (
    names_for,
    read_data,
    require_matrix,
    require_positive,
    row_weights,
)
from jaxsvi.models._model import Model
from jaxsvi.models._result import ModelFit


def ordering(q: int, *, decreasing: bool = False) -> Polyhedron:
    """Make the set x[0] <= x[1] <= ... <= x[q - 1].

    Args:
        q: The number of variables.
        decreasing: Whether to reverse the order.

    Returns:
        The `Polyhedron`.

    Examples:
        >>> svi.models.ordering(2).project([3.0, 1.0]).round(6).tolist()
        [2.0, 2.0]
    """
    steps = -np.diff(np.eye(require_count("q", q)), axis=0)
    return Polyhedron(-steps if decreasing else steps, np.zeros(q - 1))


def _squares_gradient(x: Vector, scenario: tuple[Vector, Scalar]) -> Vector:
    row, response = scenario
    return row * (dot(row, x) - response)


def _logistic_gradient(x: Vector, scenario: tuple[Vector, Scalar]) -> Vector:
    row, response = scenario
    score = dot(row, x)
    # Unlike sigmoid(score) - response, this never rounds to zero for a well-classified row.
    return row * ((1 - response) * jax.nn.sigmoid(score) - response * jax.nn.sigmoid(-score))


def _logistic_loss(x: Vector, scenario: tuple[Vector, Scalar]) -> Scalar:
    row, response = scenario
    score = dot(row, x)
    misfit = jnp.where(score > 0, (1 - response) * score, -response * score)
    return misfit + jnp.log1p(jnp.exp(-jnp.abs(score)))


def _lasso_gradient(
    split: Float[Array, "p q"], penalties: Vector, x: Vector, scenario: PyTree
) -> Vector:
    return dot(_squares_gradient(dot(split, x), scenario), split) + penalties


@jax.jit
def _with_intercept(
    design: Float[Array, "n p"], weights: Float[Array, " n"] | None
) -> tuple[Float[Array, "n p+1"], Float[Array, "p+1 p+1"]]:
    """The design with a column of ones, and the matrix that gives the usual coefficients."""
    n, p = design.shape
    # Centring is only a change of variables, and keeps a column with a huge mean well conditioned.
    first = design[0 if weights is None else jnp.argmax(weights)]
    centre = lax.stop_gradient(first + jnp.average(design - first[None], axis=0, weights=weights))
    report = jnp.eye(p + 1, dtype=design.dtype).at[0, 1:].set(-centre)
    return jnp.column_stack([jnp.ones(n, design.dtype), design - centre[None]]), report


def _regression(
    gradient: Callable[..., Array],
    X: Numbers,
    y: Numbers,
    S: Set | None,
    intercept: bool,
    names: Sequence[Hashable] | None,
    weights: Numbers | None,
) -> Model:
    design, response = read_data(X=X, y=y)
    design = design[:, None] if design.ndim == 1 else design
    n, p = require_matrix("X", design, "(n, predictors)")
    if response.shape not in ((n,), (n, 1)):
        raise ValueError(
            f"`y` must have one entry for each of the {n} rows of `X`, not shape {response.shape}."
        )
    S = Reals(p) if S is None else require_set(S)
    namings = [read_names(names, None, p), column_names(X)]
    names = next((n for n in (*namings, S._names) if n and len(n) == p), None)
    S = S._matched(namings)
    if S.dim != p:
        raise ValueError(
            f"`S` has dimension {S.dim}, but `X` has {p} columns. An intercept is not in `S`."
        )
    labels, tables = names_for(names, X, "x", p), {"X": X, "y": y}
    if not intercept:
        return Model(Problem(gradient, S), (design, response.ravel()), labels, tables=tables)
    design, report = _with_intercept(design, row_weights(weights, design))
    problem = Problem(gradient, Product(Reals(1), S))
    samples, labels = (design, response.ravel()), ("intercept", *labels)
    return Model(problem, samples, labels, report=report, variable_names=labels, tables=tables)


def least_squares(
    X: Numbers,
    y: Numbers,
    S: Set | None = None,
    *,
    intercept: bool = False,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Minimise E[(y - X β)²] over β in S.

    Args:
        X: The predictors, of shape (n, p).
        y: The responses.
        S: The set for β, without the intercept. By default β is free.
        intercept: Whether to add a free intercept, which comes first in the result.
        covariance, solver, names, weights: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> X, y = [[1], [2], [3], [4]], [3, 5, 6, 10]
        >>> print(svi.models.least_squares(X, y, svi.Orthant(1), intercept=True).x)
        [0.5 2.2]
    """
    return _regression(_squares_gradient, X, y, S, intercept, names, weights).fit(
        solver=solver, covariance=covariance, weights=weights
    )


def logistic(
    X: Numbers,
    y: Numbers,
    S: Set | None = None,
    *,
    intercept: bool = False,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Minimise E[log(1 + exp(X β)) - y X β] over β in S. Separation of the classes is reported.

    Args:
        X: The predictors, of shape (n, p).
        y: The responses, between 0 and 1.
        S, intercept: As in `least_squares`.
        covariance, solver, names, weights: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> svi.models.logistic([[1]] * 400, [0, 1, 1, 1] * 100).x.round(4).tolist()  # log 3
        [1.0986]
    """
    gradient = Gradient(Partial(_logistic_loss), Partial(_logistic_gradient))
    model = _regression(gradient, X, y, S, intercept, names, weights)
    design, response = model.samples
    outside = (response < 0) | (response > 1)
    if not is_traced(outside) and outside.any():
        row = int(jnp.argmax(outside))
        raise ValueError(f"`y` must be between 0 and 1, but is {response[row]} in row {row}.")
    samples = (design, jnp.where(outside, jnp.nan, response))
    return dataclasses.replace(model, samples=samples).fit(
        solver=solver, covariance=covariance, weights=weights
    )


def lasso(
    X: Numbers,
    y: Numbers,
    penalty: float | Array,
    *,
    intercept: bool = False,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Minimise E[(y - X β)²] / 2 + penalty ‖β‖₁. The penalty is scikit-learn's `alpha`.

    This is the lasso of Tibshirani (1996). The intervals are for the coefficients of the population
    lasso at this penalty, which are shrunk too. They do not allow for choosing the penalty from the
    same data.

    Args:
        X, y, intercept: As in `least_squares`. The intercept has no penalty.
        penalty: A positive number.
        covariance, solver, names, weights: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> svi.models.lasso([[1], [1], [1]], [1, 2, 6], 0.5).x.round(6).tolist()
        [2.5]
    """
    if np.ndim(penalty):
        raise ValueError(f"`penalty` must be one number, not of shape {np.shape(penalty)}.")
    require_positive("penalty", penalty)
    plain = _regression(_squares_gradient, X, y, None, intercept, names, weights)
    free, dtype = int(intercept), plain.samples[0].dtype
    p = len(plain.names) - free
    unit = jnp.eye(free + p, dtype=dtype)
    split = jnp.hstack([unit, -unit[:, free:]])
    penalties = jnp.full(free + 2 * p, penalty, dtype).at[:free].set(0)
    S = Product(Reals(1), Orthant(2 * p)) if intercept else Orthant(2 * p)
    parts = (f"{name}{sign}" for sign in "+-" for name in plain.names[free:])
    return Model(
        Problem(Partial(_lasso_gradient, split, penalties), S),
        plain.samples,
        plain.names,
        report=split if plain.report is None else dot(jnp.asarray(plain.report), split),
        tables=plain.tables,
        variable_names=(*plain.names[:free], *parts),
    ).fit(solver=solver, covariance=covariance, weights=weights)

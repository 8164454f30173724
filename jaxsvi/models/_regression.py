"""Constrained least squares, logistic and quantile regression, and the lasso."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsvi._arguments import require_count
from jaxsvi._backend import entry_point
from jaxsvi._data.frames import column_names
from jaxsvi._data.labels import read_names
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._linalg import diagonal, dot, nonzero_or_one, solve, tolerance
from jaxsvi._problem.binding import Gradient, WithValue
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import Set, require_set
from jaxsvi._sets.box import Orthant, Reals
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.product import Product
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._trees import is_traced
from jaxsvi._types import Numbers, Scalar, Vector
from jaxsvi.models._hinged import HingeLoss, smooth
from jaxsvi.models._inputs import (
    names_for,
    read_data,
    read_share,
    read_width,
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


def _residual(x: Vector, scenario: tuple[Vector, Scalar]) -> Float[Array, " 1"]:
    row, response = scenario
    return (response - dot(row, x))[None]


def _squares_loss(x: Vector, scenario: tuple[Vector, Scalar]) -> Scalar:
    return _residual(x, scenario)[0] ** 2 / 2


def _tilt(quantile: Scalar, x: Vector, scenario: tuple[Vector, Scalar]) -> Scalar:
    return (quantile - 1) * _residual(x, scenario)[0]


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


def _lasso_loss(
    split: Float[Array, "p q"], penalties: Vector, x: Vector, scenario: PyTree
) -> Scalar:
    return _squares_loss(dot(split, x), scenario) + dot(penalties, x)


@entry_point()
def _rough_least_squares(
    design: Float[Array, "n q"], response: Float[Array, " n"], weights: Float[Array, " n"] | None
) -> Vector:
    """With no constraints, and a slight ridge in case of collinear columns."""
    scale = nonzero_or_one(jnp.max(jnp.abs(design), axis=0))
    columns = design / scale[None]
    weighted = columns if weights is None else weights[:, None] * columns
    products = dot(weighted.T, columns)
    ridge = jnp.diag(tolerance(products) * nonzero_or_one(diagonal(products)))
    return solve(products + ridge, dot(response, weighted)) / scale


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
    """Minimise E[(y - X β)²] / 2 over β in S.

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
    F = WithValue(Partial(_squares_gradient), Partial(_squares_loss))
    return _regression(F, X, y, S, intercept, names, weights).fit(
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


def quantile_regression(
    X: Numbers,
    y: Numbers,
    quantile: float | Array,
    S: Set | None = None,
    *,
    intercept: bool = False,
    width: float | Array | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Minimise E[τ max(u, 0) + (1 - τ) max(-u, 0)] over β in S, where u = y - X β.

    X β then estimates the quantile τ of y given X (Koenker and Bassett 1978). The intervals need
    neither equal variances nor a quantile that is truly linear.

    Args:
        X, y, S, intercept: As in `least_squares`.
        quantile: τ, between 0 and 1.
        width: Of the `hinge`, in the units of y. By default it is chosen from the data.
        covariance, solver, names, weights: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> X, y = jnp.ones(101), jnp.arange(101).at[100].set(10**6)
        >>> svi.models.quantile_regression(X, y, 0.5).x.round(1).tolist()
        [50.0]
    """
    model = _regression(_squares_gradient, X, y, S, intercept, names, weights)
    (design, response), S = model.samples, model.problem.S
    share = read_share("quantile", quantile, design.dtype)
    loss = HingeLoss(Partial(_tilt, share), Partial(_residual), jnp.ones_like(share), S.dim)
    model, by_row = (
        dataclasses.replace(model, problem=Problem(loss, S)),
        row_weights(weights, design),
    )
    start = _rough_least_squares(design, response, by_row)
    smoothed = smooth(model, read_width(width), start, response[:, None], by_row)
    return smoothed.fit(solver, covariance, weights)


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
    F = WithValue(*(Partial(part, split, penalties) for part in (_lasso_gradient, _lasso_loss)))
    return Model(
        Problem(F, S),
        plain.samples,
        plain.names,
        report=split if plain.report is None else dot(jnp.asarray(plain.report), split),
        tables=plain.tables,
        variable_names=(*plain.names[:free], *parts),
    ).fit(solver=solver, covariance=covariance, weights=weights)

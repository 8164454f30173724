"""Constrained quantile regression and the lasso, and the set of an order."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsvi._arguments import require_count
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._kinks.hinges import HingeLoss
from jaxsvi._linalg import dot
from jaxsvi._problem.binding import Gradient, WithValue
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import Description, Set
from jaxsvi._sets.parsing import Text, as_set, is_text
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._types import Numbers, Scalar, Vector
from jaxsvi.models._columns import table_of, with_columns
from jaxsvi.models._conditioning import well_conditioned
from jaxsvi.models._design import Design, limits_of, read_design
from jaxsvi.models._entry import ready_model
from jaxsvi.models._hinged import fit_hinges
from jaxsvi.models._inputs import (
    read_share,
    read_width,
    require_positive,
    row_weights,
    weights_or_ones,
)
from jaxsvi.models._linear import model_of, rough_least_squares
from jaxsvi.models._losses import residual, squares_gradient, squares_loss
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


def _tilt(quantile: Scalar, x: Vector, scenario: tuple[Vector, Scalar]) -> Scalar:
    return (quantile - 1) * residual(x, scenario)[0]


def _lasso_gradient(
    split: Float[Array, "p q"], penalties: Vector, x: Vector, scenario: PyTree
) -> Vector:
    return dot(squares_gradient(dot(split, x), scenario), split) + penalties


def _lasso_loss(
    split: Float[Array, "p q"], penalties: Vector, x: Vector, scenario: PyTree
) -> Scalar:
    return squares_loss(dot(split, x), scenario) + dot(penalties, x)


def _read(
    X: Any, table: Any, limits: tuple[Any, str], intercept: bool, names: Any, weights: Any
) -> Design:
    design = read_design(X, table, *limits, intercept, names, weights)
    if design.effects:
        raise ValueError(
            "Effects are absorbed in least squares and Poisson regression only. Here, write such "
            "as + C(firm)."
        )
    return design


def _in_parts(design: Design) -> Set:
    """The same limits on β = β⁺ - β⁻. An intercept is not split."""
    assert design.limits is not None
    (lower, upper, A, b, A_eq, b_eq, _), free = design.limits, int(design.predictors.has_intercept)
    return as_set(
        Description.of(
            lower=np.concatenate([lower[:free], lower[free:].clip(0), (-upper[free:]).clip(0)]),
            upper=np.concatenate([upper[:free], upper[free:].clip(0), (-lower[free:]).clip(0)]),
            A=np.hstack([A, -A[:, free:]]),
            b=b,
            A_eq=np.hstack([A_eq, -A_eq[:, free:]]),
            b_eq=b_eq,
        ),
        design.S._names_by_kind(),
    )


@ready_model("X", "y", "data")
def quantile_regression(
    X: Numbers | str,
    y: Numbers | None = None,
    quantile: float | Array | None = None,
    S: Set | Text | None = None,
    *,
    data: Any = None,
    constraints: Text | None = None,
    intercept: bool = False,
    width: float | Array | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | str | None = None,
) -> ModelFit:
    """Minimise E[τ max(u, 0) + (1 - τ) max(-u, 0)] over β in S, where u = y - X β.

    X β then estimates the quantile τ of y given X (Koenker and Bassett 1978). The intervals need
    neither equal variances nor a quantile that is truly linear.

    Args:
        X, y, S, data, constraints, intercept: As in `least_squares`.
        quantile: τ, between 0 and 1.
        width: Smooths the loss by a `hinge`, in the units of y. By default the estimate is exact.
        covariance, solver, names, weights: As in `fit`. The solver serves only with a `width`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> X, y = jnp.ones(101), jnp.arange(101).at[100].set(10**6)
        >>> svi.models.quantile_regression(X, y, 0.5).x.round(1).tolist()
        [50.0]
    """
    y = table_of(X, y, data)
    if quantile is None:
        raise TypeError("`quantile` is missing. For the median, it is 0.5.")
    covariance, weights = with_columns(X, y, covariance, weights)
    design = _read(X, y, limits_of(S, constraints), intercept, names, weights)
    design = well_conditioned(design, weights_or_ones(weights, design.samples[1]))
    rows, response = design.samples
    share, by_row = read_share("quantile", quantile, rows.dtype), row_weights(weights, rows)
    loss = HingeLoss(
        Partial(_tilt, share),
        Partial(residual),
        jnp.ones_like(share),
        design.S.dim,
        is_regression=True,
    )
    start = rough_least_squares(rows, response, by_row)
    model = model_of(Gradient(loss), design)
    result = fit_hinges(model, read_width(width), start, solver, covariance, weights)[0]
    return dataclasses.replace(result, _predictors=design.predictors)


@ready_model("X", "y", "data")
def lasso(
    X: Numbers | str,
    y: Numbers | None = None,
    penalty: float | Array | None = None,
    *,
    data: Any = None,
    intercept: bool = False,
    constraints: Text | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | str | None = None,
) -> ModelFit:
    """Minimise E[(y - X β)²] / 2 + penalty ‖β‖₁. The penalty is scikit-learn's `alpha`.

    This is the lasso of Tibshirani (1996). The intervals are for the coefficients of the population
    lasso at this penalty, which are shrunk too. They do not allow for choosing the penalty from the
    same data.

    Args:
        X, y, data, intercept: As in `least_squares`. The intercept has no penalty.
        penalty: A positive number.
        constraints: On β, as text such as "a >= 0".
        covariance, solver, names, weights: As in `fit`.

    Returns:
        The `ModelFit`.

    Examples:
        >>> svi.models.lasso([[1], [1], [1]], [1, 2, 6], 0.5).x.round(6).tolist()
        [2.5]
    """
    y = table_of(X, y, data)
    if penalty is None:
        raise TypeError("`penalty` is missing.")
    if np.ndim(penalty):
        raise ValueError(f"`penalty` must be one number, not of shape {np.shape(penalty)}.")
    require_positive("penalty", penalty)
    if not (constraints is None or is_text(constraints)):
        raise TypeError(f'`constraints` must be text such as "a >= 0", not {constraints!r}.')
    covariance, weights = with_columns(X, y, covariance, weights)
    plain = _read(X, y, (constraints or [], "constraints"), intercept, names, weights)
    free, dtype = int(plain.predictors.has_intercept), plain.samples[0].dtype
    p = len(plain.names) - free
    unit = jnp.eye(free + p, dtype=dtype)
    split = jnp.hstack([unit, -unit[:, free:]])
    penalties = jnp.full(free + 2 * p, penalty, dtype).at[:free].set(0)
    parts = (f"{name}{sign}" for sign in "+-" for name in plain.names[free:])
    F = WithValue(*(Partial(part, split, penalties) for part in (_lasso_gradient, _lasso_loss)))
    result = Model(
        Problem(F, _in_parts(plain)),
        plain.samples,
        plain.names,
        report=split if plain.report is None else dot(jnp.asarray(plain.report), split),
        tables=plain.tables,
        variable_names=(*plain.names[:free], *parts),
    ).fit(solver=solver, covariance=covariance, weights=weights)
    return dataclasses.replace(result, _predictors=plain.predictors)

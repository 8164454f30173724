"""Long-only portfolios."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsvi._linalg.dense import dot
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.scenarios import column_names
from jaxsvi._sets.base import Set
from jaxsvi._sets.polyhedron import Polyhedron
from jaxsvi._sets.simplex import Simplex
from jaxsvi.models._inputs import (
    names_for,
    read_data,
    read_parameter,
    require_matrix,
    require_positive,
    row_weights,
)
from jaxsvi.models._result import Model, ModelFit

Groups = Sequence[tuple[Sequence[str | int], Any]]


def _gradient(mean: Array, risk: Array, reward: Array, x: Array, returns: Array) -> Array:
    # The error in `mean` reaches the covariance at second order only. Its first-order effect is
    # in the last term, which is why that has this scenario's returns and not their mean.
    excess = returns - mean
    return risk * excess * dot(excess, x) - reward * returns


def _allocations(names: tuple[str, ...], columns: Any, cap: Any, groups: Groups) -> Set:
    q = len(names)
    if cap is None and not groups:
        return Simplex(q)
    rows = np.zeros((len(groups), q))
    for row, (members, _) in zip(rows, groups, strict=True):
        for member in [members] if isinstance(members, str) else members:
            if member not in names and member not in range(q):
                raise ValueError(f"`groups` names {member!r}, which is not one of {list(names)}.")
            row[names.index(member) if isinstance(member, str) else member] = 1
    upper = None if cap is None else read_parameter("cap", cap, columns, q)
    require_positive("cap", 1 if upper is None else upper, or_zero=True)
    limits = [limit for _, limit in groups]
    return Polyhedron(rows, limits, A_eq=np.ones((1, q)), b_eq=[1], lower=0, upper=upper)


def _portfolio(
    returns: Any, risk: Any, reward: float, cap: Any, groups: Groups, names: Any, weights: Any
) -> Model:
    (data,) = read_data(returns=returns)
    labels = names_for(names, returns, "asset", require_matrix("returns", data, "(n, assets)")[1])
    mean = jnp.average(data, axis=0, weights=row_weights(weights, data))
    F = Partial(_gradient, mean, *(jnp.asarray(a, data.dtype) for a in (risk, reward)))
    S = _allocations(labels, column_names(returns) or labels, cap, groups)
    return Model(Problem(F, S), data, labels, {"returns": returns})


def mean_variance(
    returns: Any,
    risk_aversion: Any,
    *,
    cap: Any = None,
    groups: Groups = (),
    covariance: Any = None,
    solver: Any = None,
    names: Any = None,
    weights: Any = None,
) -> ModelFit:
    """Long-only weights that sum to 1 and maximise mean - risk_aversion / 2 × variance.

    The intervals allow for estimating both the mean and the covariance, whose divisor is n.

    Args:
        returns: One row a period, one column an asset.
        risk_aversion: A positive number. For returns in percent, divide it by 100.
        cap: The largest weight, for all assets or for each.
        groups: Pairs of (assets, the most that they may hold together). Give names or indices.
        covariance, solver, names: As in `fit`. `NeweyWest()` allows for serial correlation.
        weights: Of the periods, as in `fit`.
    """
    if np.ndim(risk_aversion):
        raise ValueError("`risk_aversion` must be one number.")
    require_positive("risk_aversion", risk_aversion)
    return _portfolio(returns, risk_aversion, 1, cap, groups, names, weights).fit(
        covariance, solver, weights
    )


def minimum_variance(
    returns: Any,
    *,
    cap: Any = None,
    groups: Groups = (),
    covariance: Any = None,
    solver: Any = None,
    names: Any = None,
    weights: Any = None,
) -> ModelFit:
    """The long-only weights of least variance. The arguments are as in `mean_variance`.

    >>> print(minimum_variance([[1, 2], [-1, 2], [1, -2], [-1, -2]]).x)
    [0.8 0.2]
    """
    return _portfolio(returns, 1, 0, cap, groups, names, weights).fit(covariance, solver, weights)

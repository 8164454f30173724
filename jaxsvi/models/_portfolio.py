"""Portfolios, whose weights add up to 1."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsvi._data.frames import column_names
from jaxsvi._data.labels import Names
from jaxsvi._data.leftovers import refuse_prices
from jaxsvi._inference.covariance.estimators import Clustered, NeweyWest
from jaxsvi._inference.covariance.reading import CovarianceChoice, is_corrected, read_estimator
from jaxsvi._inference.estimate import Estimate
from jaxsvi._kinks.hinges import HingeLoss
from jaxsvi._linalg import dot
from jaxsvi._problem.binding import WithValue
from jaxsvi._problem.problem import OfScenario, Problem
from jaxsvi._sets.base import Set
from jaxsvi._sets.box import Reals
from jaxsvi._sets.parsing import Text, constrained
from jaxsvi._sets.product import Product
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._status import DataWarning, Status, warn
from jaxsvi._trees import can_be_read, is_traced
from jaxsvi._types import Numbers, PerVariable, Scalar, Vector
from jaxsvi.models._allocations import GroupLimits, allocations
from jaxsvi.models._entry import ready_model
from jaxsvi.models._hinged import fit_hinges
from jaxsvi.models._inputs import (
    average,
    names_for,
    read_data,
    read_number,
    read_share,
    read_width,
    require_matrix,
    require_positive,
    row_weights,
)
from jaxsvi.models._measures import Measures, gain, greatest_return, half_square
from jaxsvi.models._model import Model
from jaxsvi.models._result import ModelFit


def _gradient(mean: Vector, risk: Scalar, reward: Scalar, x: Vector, returns: Vector) -> Vector:
    # The error in `mean` reaches the covariance at second order only. Its first-order effect is
    # in the last term, which is why that has this scenario's returns and not their mean.
    excess = returns - mean
    return risk * excess * dot(excess, x) - reward * returns


def _loss(mean: Vector, risk: Scalar, reward: Scalar, x: Vector, returns: Vector) -> Scalar:
    return risk * half_square(mean, x, returns) - reward * gain(x, returns)


def _shortfall(target: Scalar, x: Vector, returns: Float[Array, " assets"]) -> Scalar:
    return target - gain(x, returns)


def _value_at_risk(x: Vector, _: Float[Array, " assets"]) -> Scalar:
    return x[-1]


def _loss_beyond(x: Vector, returns: Float[Array, " assets"]) -> Float[Array, " 1"]:
    return -gain(x, returns) - x[-1:]


@dataclasses.dataclass(frozen=True)
class _Portfolio(Model):
    mean: Float[Array, " assets"] = dataclasses.field(kw_only=True)

    def _explain_failure(self, fit: Estimate) -> str:
        is_infeasible = fit.status == Status.INFEASIBLE and not is_traced((fit.S, self.mean))
        if is_infeasible and (most := greatest_return(fit.S, self.mean)) < np.inf:
            return f"No portfolio has a mean return above {most:.4g} for one period."
        return super()._explain_failure(fit)


class _Market(NamedTuple):
    """The arguments that all portfolios share."""

    table: Numbers
    returns: Float[Array, "n assets"]
    weights: Float[Array, " n"] | None
    names: Names
    S: Set
    target: OfScenario | None

    @property
    def mean(self) -> Float[Array, " assets"]:
        return average(self.returns, self.weights)

    def model(self, risk: Numbers, reward: float) -> Model:
        """Minimise risk × variance / 2 - reward × mean."""
        mean = self.mean
        terms = (mean, *(jnp.asarray(a, mean.dtype) for a in (risk, reward)))
        F = WithValue(Partial(_gradient, *terms), Partial(_loss, *terms))
        problem = Problem(F, self.S, constraints=self.target)
        return _Portfolio(
            problem, self.returns, self.names, tables={"returns": self.table}, mean=mean
        )

    def with_measures(
        self, result: ModelFit, problem: Problem, covariance: CovarianceChoice, minimises: str
    ) -> ModelFit:
        estimator, corrected = None, False
        if covariance is None or isinstance(covariance, str | Clustered | NeweyWest):
            estimator = read_estimator(
                covariance, self.returns.shape[0], self.S.dim, self.returns.dtype
            )
            corrected = is_corrected(covariance, estimator)
        measures = Measures(problem, self.returns, self.weights, estimator, corrected, minimises)
        return dataclasses.replace(result, _measures=measures)


def _read_market(
    returns: Numbers,
    target: Any,
    floor: PerVariable | None,
    cap: PerVariable | None,
    groups: GroupLimits,
    constraints: Text | None,
    names: Sequence[Hashable] | None,
    weights: Numbers | None,
) -> _Market:
    (data,) = read_data(returns=returns)
    labels = names_for(
        names, returns, "asset", require_matrix("returns", data.shape, "(n, assets)")[1]
    )
    if can_be_read(data):
        refuse_prices(np.asarray(data), labels, is_table=bool(column_names(returns)))
    S = allocations([labels, column_names(returns) or labels], floor, cap, groups)
    if target is not None:
        target = Partial(_shortfall, jnp.asarray(read_number("target_return", target), data.dtype))
    S = constrained(S, constraints, labels)
    return _Market(returns, data, row_weights(weights, data), labels, S, target)


@ready_model("returns")
def mean_variance(
    returns: Numbers,
    risk_aversion: float | Array,
    *,
    target_return: float | Array | None = None,
    floor: PerVariable | None = None,
    cap: PerVariable | None = None,
    groups: GroupLimits = (),
    constraints: Text | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Find the weights that sum to 1 and minimise risk_aversion / 2 × variance - mean.

    The intervals allow for estimating both the mean and the covariance, whose divisor is n. So do
    those for `of="return"`, the best portfolio's mean, and `of="risk"`, its standard deviation.

    Args:
        returns: One row a period, one column an asset.
        risk_aversion: A positive number. For returns in percent, divide it by 100.
        target_return: The least mean return, for one period. It is an estimated constraint. If no
            portfolio reaches it, the status is `INFEASIBLE`.
        floor: The least weight: for all assets, for each, or for some by name. The default is 0,
            and a negative one allows short sales.
        cap: The largest weight, likewise.
        groups: Pairs of (assets, limit). The limit is the most that they may hold together, or a
            pair (floor, cap). Give labels, or positions if no label is a number.
        constraints: Further limits on the weights, as text such as "gold <= 2 * silver".
        covariance, solver, names: As in `fit`. `NeweyWest()` allows for serial correlation.
        weights: Of the periods, as in `fit`.

    Returns:
        The `ModelFit`, with the weights of Markowitz (1952).

    Examples:
        >>> print(svi.models.mean_variance([[2, 2], [0, 2], [2, -2], [0, -2]], 2).x)
        [0.9 0.1]
    """
    require_positive("risk_aversion", read_number("risk_aversion", risk_aversion))
    market = _read_market(returns, target_return, floor, cap, groups, constraints, names, weights)
    model = market.model(risk_aversion, 1)
    result = model.fit(solver=solver, covariance=covariance, weights=weights)
    return market.with_measures(result, model.problem, covariance, "utility")


@ready_model("returns")
def minimum_variance(
    returns: Numbers,
    *,
    target_return: float | Array | None = None,
    floor: PerVariable | None = None,
    cap: PerVariable | None = None,
    groups: GroupLimits = (),
    constraints: Text | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Find the weights x that sum to 1 and minimise half the variance of returns @ x.

    Args:
        returns, target_return, floor, cap, groups, constraints: As in `mean_variance`.
        covariance, solver, names, weights: As in `fit`.

    Returns:
        The `ModelFit`. Its `"risk"` is the standard deviation.

    Examples:
        >>> print(svi.models.minimum_variance([[1, 2], [-1, 2], [1, -2], [-1, -2]]).x)
        [0.8 0.2]
    """
    market = _read_market(returns, target_return, floor, cap, groups, constraints, names, weights)
    model = market.model(1, 0)
    result = model.fit(solver=solver, covariance=covariance, weights=weights)
    return market.with_measures(result, model.problem, covariance, "variance")


@ready_model("returns")
def minimum_cvar(
    returns: Numbers,
    level: float | Array = 0.95,
    *,
    target_return: float | Array | None = None,
    floor: PerVariable | None = None,
    cap: PerVariable | None = None,
    groups: GroupLimits = (),
    constraints: Text | None = None,
    width: float | Array | None = None,
    covariance: CovarianceChoice = None,
    solver: SolverChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> ModelFit:
    """Find the weights x that sum to 1 and minimise the mean loss in the worst periods.

    That conditional value at risk is the least of v + E[max(-returns @ x - v, 0)] / (1 - level)
    over v (Rockafellar and Uryasev 2000). The best v is the value at risk, and is the last variable
    of the result's `fit`.

    Args:
        returns, target_return, floor, cap, groups, constraints: As in `mean_variance`.
        level: At 0.95, the worst 5% of the periods count.
        width: Smooths the loss by a `hinge`, in the units of the returns. By default the weights
            are exact.
        covariance, solver, names, weights: As in `fit`. The solver serves only with a `width`.

    Returns:
        The `ModelFit`. Its `"risk"` and its `value` are the conditional value at risk.

    Examples:
        >>> swings = jnp.outer(jnp.linspace(-1, 1, 100), jnp.array([1.0, 2.0]))
        >>> best = svi.models.minimum_cvar(swings, 0.8)
        >>> best.x.round(6).tolist(), best.value.round(2).item()
        ([1.0, 0.0], 0.81)
    """
    market = _read_market(returns, target_return, floor, cap, groups, constraints, names, weights)
    data, q = market.returns, market.S.dim
    tail = 1 - read_share("level", level, data.dtype)
    if can_be_read(tail) and tail > 0.5:
        warn(
            f"At this `level`, the worst {tail:.0%} of the periods count. If the worst "
            f"{1 - tail:.0%} is meant, pass {tail:g}.",
            DataWarning,
        )
    loss = HingeLoss(Partial(_value_at_risk), Partial(_loss_beyond), 1 / tail, q)
    model = _Portfolio(
        Problem.from_loss(loss, Product(market.S, Reals(1)), constraints=market.target),
        data,
        market.names,
        report=np.eye(q, q + 1),
        variable_names=(*market.names, "value_at_risk"),
        tables={"returns": returns},
        mean=market.mean,
    )
    mean = market.mean.mean()
    start = jnp.append(jnp.full(q, 1 / q, data.dtype), -mean)
    result, problem = fit_hinges(model, read_width(width), start, solver, covariance, weights)
    return market.with_measures(result, problem, covariance, "cvar")

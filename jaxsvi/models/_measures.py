"""A portfolio's return and risk as targets, whose intervals allow for the estimated moments.

The mean t of a function ψ(x, ξ) at the solution is one more variable, whose F is t - ψ. A risk that
the portfolio minimises is its optimal value instead, which has a correction for optimism.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from jaxsvi._fit.fit import fit_quietly
from jaxsvi._fit.queries import TargetChoice
from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.estimators import Estimator
from jaxsvi._linalg import dot, safe_sqrt
from jaxsvi._problem.problem import OfScenario, Problem
from jaxsvi._sets.base import Set
from jaxsvi._sets.box import Reals
from jaxsvi._sets.product import Product
from jaxsvi._solvers.solve import deterministic_map, solve_quietly
from jaxsvi._status import warn_of_failures
from jaxsvi._trees import over_axes, record, static
from jaxsvi._types import Scalar, Unchecked, Vector


class Asked(NamedTuple):
    """A target as the fit that can answer for it knows it."""

    fit: Fit
    of: TargetChoice
    report: Float[Array, "*batch m q"] | None = None  # `of` takes report @ x.
    is_half_a_square: bool = False  # Of what the user asked for: half a variance, for a risk.

    def shown(self, numbers: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """In the user's terms."""
        return safe_sqrt(2 * numbers) if self.is_half_a_square else numbers


def gain(x: Vector, returns: Float[Array, " assets"]) -> Scalar:
    """The weights come first in x."""
    return dot(returns, x[: len(returns)])


def half_square(mean: Vector, x: Vector, returns: Vector) -> Scalar:
    return gain(x, returns - mean) ** 2 / 2


def greatest_return(S: Set, mean: Vector) -> float:
    """Over the set. It is infinite if the linear program has no solution."""
    slope = -jnp.pad(mean, (0, S.dim - len(mean)))
    best = solve_quietly(deterministic_map(lambda _: slope, S, slope), S, None, None)
    return float(jnp.where(best.ok, gain(best.x, mean), jnp.inf))


def _last(point: Vector) -> Scalar:
    return point[-1]


def _ignoring_last(function: OfScenario, point: Vector, scenario: PyTree) -> Array:
    return function(point[:-1], scenario)


def _with_mean(F: OfScenario, psi: OfScenario, point: Vector, scenario: PyTree) -> Vector:
    return jnp.append(F(point[:-1], scenario), point[-1] - psi(point[:-1], scenario))


@record
class Measures:
    """What a portfolio keeps, to be fitted again with one more variable."""

    problem: Problem
    returns: Float[Array, "*batch n assets"]
    weights: Float[Array, "*batch n"] | None
    estimator: Estimator | None  # None if it is the user's own.
    is_corrected: bool = static()
    minimises: str = static()  # "variance", "cvar", or "utility" for neither.

    def asked(self, fit: Fit, of: str) -> Asked:
        if self.estimator is None:
            raise ValueError(
                f'`of="{of}"` needs the noise of the moments, which a `covariance` of your own '
                "does not give. Use the default, `Clustered` or `NeweyWest`."
            )
        is_variance = of == "risk" and self.minimises != "cvar"
        if of == "risk" and self.minimises != "utility":
            return Asked(fit, "value", is_half_a_square=is_variance)
        extended = over_axes(lambda own, x: own._extended(x, of), fit.status.ndim)(self, fit.x)
        warn_of_failures(jnp.where(fit.ok, extended.status, 0))
        status = jnp.where(fit.ok, extended.status, fit.status)
        return Asked(dataclasses.replace(extended, status=status), _last, None, is_variance)

    def efficient_returns(self, safest: Vector) -> tuple[float, float]:
        """From the mean of the `safest` x to the most that the set allows, or any asset has."""
        mean = jnp.average(self.returns, axis=0, weights=self.weights)
        most = min(greatest_return(self.problem.S, mean), float(mean.max()))
        return float(gain(safest, mean)), most

    def _psi(self, of: str) -> OfScenario:
        mean = jnp.average(self.returns, axis=0, weights=self.weights)
        return Partial(gain) if of == "return" else Partial(half_square, mean)

    def _mean(self, x: Vector, of: str) -> Scalar:
        values = jax.vmap(self._psi(of), (None, 0))(x, self.returns)
        return jnp.average(values, weights=self.weights)

    def _extended(self, x: Vector, of: str) -> Fit:
        F, limits = self.problem.F, self.problem._inequalities
        problem = Problem(
            Partial(_with_mean, F, self._psi(of)),
            Product(self.problem.S, Reals(1)),
            constraints=limits and Partial(_ignoring_last, limits),
        )
        start = jnp.append(x, self._mean(x, of))
        covariance: Unchecked = self.estimator if self.is_corrected else "sample"
        return fit_quietly(problem, self.returns, start, None, covariance, None, self.weights)

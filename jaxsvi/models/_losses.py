"""The losses of the generalised linear models, with their gradients.

A scenario is a row and its response, and then perhaps an offset. Its *score* is row @ x + offset.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxsvi._linalg import dot
from jaxsvi._problem.binding import Gradient, WithValue
from jaxsvi._types import Scalar, Vector

Scenario = tuple[Array, ...]
OfScore = Callable[[Array, Array], Array]  # A function of scores and their responses.


def squares(score: Array, response: Array) -> Array:
    return (response - score) ** 2 / 2


def squares_slope(score: Array, response: Array) -> Array:
    return score - response


def logistic(score: Array, response: Array) -> Array:
    misfit = jnp.where(score > 0, (1 - response) * score, -response * score)
    return misfit + jnp.log1p(jnp.exp(-jnp.abs(score)))


def logistic_slope(score: Array, response: Array) -> Array:
    # Unlike sigmoid(score) - response, this never rounds to zero for a well-classified row.
    return (1 - response) * jax.nn.sigmoid(score) - response * jax.nn.sigmoid(-score)


def poisson(score: Array, response: Array) -> Array:
    return jnp.exp(score) - response * score


def poisson_slope(score: Array, response: Array) -> Array:
    return jnp.exp(score) - response


def gamma(score: Array, response: Array) -> Array:
    return response * jnp.exp(-score) + score


def gamma_slope(score: Array, response: Array) -> Array:
    return 1 - response * jnp.exp(-score)


def score_of(x: Vector, scenario: Sequence[Array]) -> Float[Array, "*rows"]:
    return sum(scenario[2:], dot(scenario[0], x))


def _in_x(loss: OfScore, slope: OfScore) -> tuple[Partial, Partial]:
    """A row's loss and its gradient, as functions of x and the scenario."""

    def loss_at(x: Vector, scenario: Scenario) -> Scalar:
        return loss(score_of(x, scenario), scenario[1])

    def gradient_at(x: Vector, scenario: Scenario) -> Vector:
        return scenario[0] * slope(score_of(x, scenario), scenario[1])

    return Partial(loss_at), Partial(gradient_at)


def residual(x: Vector, scenario: Scenario) -> Float[Array, " 1"]:
    return (scenario[1] - score_of(x, scenario))[None]


squares_loss, squares_gradient = _in_x(squares, squares_slope)
SQUARES = WithValue(squares_gradient, squares_loss)
LOGISTIC = Gradient(*_in_x(logistic, logistic_slope), is_convex=True)
POISSON = Gradient(*_in_x(poisson, poisson_slope), is_convex=True)
GAMMA = Gradient(*_in_x(gamma, gamma_slope), is_convex=True)

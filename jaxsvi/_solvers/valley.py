"""A long step along a curved valley of a sum of squares, where Newton's method only crawls.

Gauss and Newton's step points along the valley, and soon leaves its floor. So each trial point is
first brought back down, by damped steps that hardly move it along.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxsvi._affine.constraints import Constraints
from jaxsvi._affine.units import variable_scales
from jaxsvi._linalg import dot, epsilon, identity, restricted_to, solve, tolerance
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._problem.squares import gauss_newton
from jaxsvi._solvers.line_search import backtrack
from jaxsvi._solvers.minimum import along_face, scaled_hessian
from jaxsvi._trees import all_finite
from jaxsvi._types import Scalar, Vector

_STEPS_DOWN, _PATIENCE = 3, 16


def along_the_valley(
    f_n: SampleAverage,
    constraints: Constraints,
    basic: Bool[Array, " size"],
    x: Vector,
    loss: Scalar,
) -> tuple[Vector, Scalar]:
    """A point of the same face with a lower loss, or else x; and its loss."""
    # A nearly singular Hessian can keep a variable out of the basis, though no bound holds it.
    is_inside = (x > constraints.lower) & (x < constraints.upper)
    basic |= jnp.pad(is_inside, (0, constraints.row_count))

    def step_from(point: Vector, damping: float) -> Vector:
        products = gauss_newton(f_n, point)
        scale = variable_scales(products)
        span = along_face(constraints, basic, scale)
        matrix = restricted_to(span, scaled_hessian(products, scale)) + damping * identity(x)
        return -scale * dot(span, solve(matrix, dot(span, scale * f_n.mean(point))))

    def down(_: Array, point: Vector) -> Vector:
        return constraints.step_within(point, step_from(point, epsilon(x) ** 0.2))

    step = step_from(x, tolerance(x) / 16)

    def trial(length: Array) -> tuple[tuple[Vector, Scalar], Array, Array]:
        point = lax.fori_loop(0, _STEPS_DOWN, down, constraints.step_within(x, length * step))
        there = f_n.mean_loss(point)[0]
        # A trial that is not finite uses up patience too.
        return (point, there), jnp.bool_(True), all_finite((point, there)) & (there < loss)

    (point, there), is_lower = backtrack(trial, x, patience=_PATIENCE)
    return jnp.where(is_lower, point, x), jnp.where(is_lower, there, loss)

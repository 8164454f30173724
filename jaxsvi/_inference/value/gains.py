"""What could be gained by moving from the estimate, if the mean of F were off by e.

In the problem linearised at the fit, whose estimated limits move with e too, that is

    gain(e) = max over the steps h that stay feasible of -(f + e)ᵀh - hᵀJ h / 2 = λᵀe + Q(e)

Q is the part of second order. Within the fit's cell it is eᵀR e / 2, where R inverts J on the face.
"""

import functools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree
from scipy import special

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.linearisation import Linearisation
from jaxsvi._affine.solver import differentiable_solution, solve_affine
from jaxsvi._backend import map_in_chunks
from jaxsvi._derivatives import with_derivative_of
from jaxsvi._inference.estimate import (
    Estimate,
    corrected_covariance,
    inverses_at,
    is_limited_by_one_row,
)
from jaxsvi._linalg import dot
from jaxsvi._linalg.spectrum import Factors, factorise, numerical_rank
from jaxsvi._status import Status
from jaxsvi._trees import choose
from jaxsvi._types import Flag, Integer, Matrix, Vector

_CHUNK_ENTRIES = 2**16


@functools.lru_cache(maxsize=16)
def normal_draws(least: int, size: int) -> np.ndarray:
    """Fixed, evenly spread draws. With their negatives, they have exactly the normal covariance."""
    from scipy.stats import qmc

    exponent = (max(least, 4 * size) - 1).bit_length()
    draws = special.ndtri(qmc.Sobol(size, rng=0).random_base2(exponent))
    return np.linalg.solve(np.linalg.cholesky(draws.T @ draws / len(draws)), draws.T).T


def corrected_noise(fit: Estimate) -> Factors:
    covariance = corrected_covariance(fit)
    return factorise(covariance, numerical_rank(covariance))


def has_unknown_noise(fit: Estimate) -> Flag:
    is_essential = fit._jackknife is not None and jnp.any(fit._jackknife.essential >= 0)
    return is_limited_by_one_row(fit) | is_essential


def face_form(fit: Estimate) -> Matrix:
    """The matrix of 2 Q within the fit's cell. The loss is maximised over the multipliers."""
    signs = jnp.where(jnp.arange(len(fit.z)) < len(fit.x), 1, -1).astype(fit.x.dtype)
    return signs[:, None] * inverses_at(fit)[1]


class Gains(NamedTuple):
    """How far each error in f_n lowers the optimal loss. Where the solve fails, Q is 0."""

    first_order: Float[Array, " draws"]
    second_order: Float[Array, " draws"]
    is_unbounded: Bool[Array, " draws"]
    is_infeasible: Bool[Array, " draws"]


def gains(
    linear: Linearisation, errors: Float[Array, "draws d"], *, by_tangent: bool = False
) -> Gains:
    """Solve for each error.

    The gain is concave in the limits, so `by_tangent` can only raise it.
    """
    constraints, (x, multipliers, basic), value, jacobian = linear
    q, count = len(x), errors.shape[1] - len(x)
    steps = constraints.seen_from(x)._replace(is_estimated=None)

    def one(error: Array) -> tuple[Array, Array]:
        moves = jnp.pad(error[q:], (0, steps.row_count - count))
        limits = steps.limits if by_tangent else steps.limits + moves
        problem = (jacobian, value + error[:q], steps._replace(limits=limits), basic)
        (step, prices), status = with_derivative_of(_smooth_step, _step, problem)
        gain = -dot(step, value + error[:q] + dot(jacobian, step) / 2)
        return gain + dot(prices, moves) if by_tangent else gain, status

    gain, status = map_in_chunks(one, errors, max(1, _CHUNK_ENTRIES // len(basic) ** 2))
    first_order = dot(errors[:, q:], multipliers[:count])
    # A solve that did not converge counts as both unbounded and infeasible.
    return Gains(
        first_order,
        jnp.where(status == 0, gain - first_order, 0),
        (status != 0) & (status != int(Status.EMPTY_SET)),
        (status != 0) & (status != int(Status.NO_SOLUTION)),
    )


_Step: TypeAlias = tuple[tuple[Vector, Float[Array, " rows"]], Integer]


def _unless_failed(face: Face, status: Integer) -> _Step:
    return (jnp.where(status == 0, face.x, 0), jnp.where(status == 0, face.multipliers, 0)), status


def _step(problem: PyTree) -> _Step:
    found = solve_affine(*problem[:3], rounds=4, basis=problem[3])
    return _unless_failed(found.face, found.status)


def _smooth_step(problem: PyTree) -> _Step:
    status = _step(lax.stop_gradient(problem))[1]
    movable = choose(status == 0, problem[:3], lax.stop_gradient(problem[:3]))
    return _unless_failed(differentiable_solution(*movable, rounds=4, basis=problem[3])[0], status)

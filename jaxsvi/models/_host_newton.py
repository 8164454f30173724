"""Newton's method on the host, for regressions whose rows JAX should not hold in full."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsvi._affine.solver import solve_affine
from jaxsvi._backend import entry_point
from jaxsvi._data.padding import padded_length, with_length
from jaxsvi._sets.base import Set
from jaxsvi._status import Status
from jaxsvi._types import Matrix, Vector
from jaxsvi.models._families import GAUSSIAN, Family
from jaxsvi.models._responses import Observed
from jaxsvi.models._sparse_rows import weighted_gram

_MOST_STEPS, _MOST_HALVINGS = 100, 40
# The mean square of the last change in the scores. The next would be its square.
_CONVERGED = 1e-15
# Under separation each step moves some scores by about 1, however little the loss gains.
_STILL_MOVING = 0.1

# Given weights and the design beside one more column, it takes the absorbed effects out of both.
Within = Callable[[np.ndarray, Any, np.ndarray], tuple[Any, np.ndarray]]


class Derivatives(NamedTuple):
    """Each row's loss, with its first two derivatives in the score."""

    loss: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


@entry_point(0)
def _derivatives(family: Family, scores: Array, response: Array) -> tuple[Array, ...]:
    slopes = jax.jvp(lambda s: family.slope(s, response), [scores], [jnp.ones_like(scores)])
    return family.loss(scores, response), *slopes


def derivatives(family: Family, scores: np.ndarray, response: np.ndarray) -> Derivatives:
    n, length = len(scores), padded_length([scores])
    found = _derivatives(family, with_length(scores, length), with_length(response, length))
    loss, slope, curvature = (np.asarray(part)[:n] for part in found)
    return Derivatives(loss, slope, np.maximum(curvature, np.finfo(scores.dtype).tiny ** 0.5))


@entry_point()
def _minimum(hessian: Matrix, slope: Vector, S: Set, start: Vector) -> tuple[Vector, Array]:
    found = solve_affine(hessian, slope, S._constraints(slope.dtype), start)
    return found.face.x, found.status


class Minimum(NamedTuple):
    x: np.ndarray
    scores: np.ndarray
    steps: int
    status: Status


def minimise(family: Family, rows: Observed, S: Set, within: Within | None = None) -> Minimum:
    """Each step is a weighted least squares over the set, and is halved until the loss falls."""
    design, y, weights = rows.design, rows.response, rows.weights
    offset, n = 0 if rows.offset is None else rows.offset, len(y)
    x, scores, least = np.zeros(S.dim), family.first_scores(np, y, weights), np.inf
    at = derivatives(family, scores, y)
    for step in range(1, _MOST_STEPS + 1):
        pull, working = weights * at.curvature, scores - offset - at.slope / at.curvature
        columns, rest = within(pull, design, working) if within else (design, working)
        model = weighted_gram(columns, pull) / n, -(columns.T @ (pull * rest)) / n
        aim, status = map(np.asarray, _minimum(*model, S, x))
        if status:
            return Minimum(x, scores, step, Status(int(status)))
        move, change = aim - x, offset + working - rest + columns @ aim - scores
        if family is GAUSSIAN or pull @ change**2 <= _CONVERGED * pull.sum():
            has_stopped = (
                family is GAUSSIAN or step == 1 or np.abs(design @ move).max() < _STILL_MOVING
            )
            return Minimum(aim, scores + change, step, Status.OK if has_stopped else Status.PLATEAU)
        for _ in range(_MOST_HALVINGS):
            at = derivatives(family, scores + change, y)
            losses = weights * np.where(weights > 0, at.loss, 0)
            if np.isfinite(losses).all() and losses.sum() <= least + 1e-12 * np.abs(losses).sum():
                break
            move, change = move / 2, change / 2
        x, scores, least = x + move, scores + change, losses.sum()
    is_fading = np.abs(design @ move).max() >= _STILL_MOVING
    return Minimum(x, scores, step, Status.PLATEAU if is_fading else Status.NOT_CONVERGED)

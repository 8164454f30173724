"""Test a value of a target on the real problem, as in "Ends from the real problem" in method.md.

The problem is solved again with the target held at that value. The force μ that holds it there is
the efficient score. It moves with the mean of F as a @ f_n does, and has the same variance.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsvi._affine.constraints import Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._inference.checks.nonlinearity import Nonlinearity
from jaxsvi._inference.estimate import Estimate, corrected_covariance, inverses_at
from jaxsvi._inference.rows import PlainRows, Rows, RowsWithVariance
from jaxsvi._linalg import dot, ratio_or_zero
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.base import Set
from jaxsvi._sets.cut import Cut
from jaxsvi._solvers.implicit import attached
from jaxsvi._solvers.iterate import Slope, SolverResult, without_basis
from jaxsvi._solvers.polyhedral import by_steps
from jaxsvi._solvers.projected_newton import ProjectedNewton
from jaxsvi._status import Status
from jaxsvi._types import Flag, Integer, Matrix, Scalar, Vector

_MOST_STEPS = 100


class Fitted(NamedTuple):
    """What the tests need of a fit. With estimated constraints, it is the enlarged problem's."""

    rows: Rows
    S: Set
    x: Vector
    value: Vector
    jacobian: Matrix
    inverse: Matrix  # The Jacobian's inverse on the face.
    noise: Matrix  # The covariance of f_n.
    n: Scalar
    cause: Integer  # A `Nonlinearity`.
    is_bent: Flag  # Whether the sample's own test is taken to the real problem.

    @classmethod
    def of(cls, fit: Estimate) -> "Fitted":
        assert fit._kept_rows is not None
        n = jnp.asarray(fit._n, fit.x.dtype)
        cause = jnp.zeros_like(fit.status) if fit._departure is None else fit._departure.cause
        # A model's own variance follows a slight bend.
        is_plain = isinstance(fit._kept_rows, PlainRows)
        is_bent = jnp.asarray(fit._departure.is_bent) if fit._departure and is_plain else cause > 0
        point = (fit._enlarged_set, fit._enlarged_x, fit._value, fit.jacobian, inverses_at(fit)[1])
        return cls(fit._kept_rows, *point, corrected_covariance(fit) / n, n, cause, is_bent)

    @property
    def f_n(self) -> SampleAverage:
        """The sample-average map. If it is enlarged, it is the gradient of no loss."""
        f_n = self.rows.f_n
        return dataclasses.replace(f_n, loss=None) if f_n.multiplier_count else f_n


class Way(NamedTuple):
    """The direction from the estimate towards one end of one target."""

    gradient: Vector  # The gradient of the target, or of its negative.
    # How that moves with F in the fit's cell, scaled so that gradient @ direction = 1. For a loss
    # it is also the way that x takes.
    direction: Vector


class Tests(NamedTuple):
    """Squared distances in standard errors. One that does not apply is infinite."""

    squares: Float[Array, " 2"]  # By the sample's noise, and by the model's.
    is_solved: Flag
    solution: Face


def _cut(fitted: Fitted, way: Way, distance: Scalar) -> Cut:
    return Cut(fitted.S, way.gradient[None], (dot(way.gradient, fitted.x) + distance)[None], 0)


def solve_within(fitted: Fitted, cut: Cut, start: Vector) -> SolverResult:
    """Solve the real problem in a part of its set. It has no derivative."""
    f_n = fitted.f_n
    if not f_n.affine_in_x:
        return by_steps(f_n.condensed(), cut, start, ProjectedNewton(max_steps=_MOST_STEPS))
    J, offset = fitted.jacobian, fitted.value - dot(fitted.jacobian, fitted.x)
    face, _, *outcome = solve_affine(J, offset, cut._constraints(f_n.dtype), start, rounds=2)
    return SolverResult(face, dot(J, face.x) + offset, Slope(J, 0 * start), None, *outcome)


def untested(fitted: Fitted, way: Way) -> Tests:
    constraints = _cut(fitted, way, jnp.zeros_like(fitted.n))._constraints(fitted.x.dtype)
    squares = jnp.full(2, jnp.inf, fitted.x.dtype)
    return Tests(squares, jnp.bool_(False), without_basis(constraints, fitted.x))


def tests_at(fitted: Fitted, way: Way, distance: Scalar) -> Tests:
    """Test that the target is this far beyond its estimate. The results have no derivative."""
    found = solve_within(fitted, _cut(fitted, way, distance), fitted.x + distance * way.direction)
    return _tests_of(fitted, way, distance, found)


def moving_squares(
    fitted: Fitted, way: Way, distance: Scalar, solution: Face
) -> Float[Array, " 2"]:
    """The statistics of `tests_at` with their derivative, given the solution that it found."""
    slope, zero = Slope(fitted.jacobian, jnp.zeros_like(fitted.x)), jnp.int32(0)
    found = SolverResult(solution, fitted.value, slope, None, jnp.zeros_like(distance), zero, zero)
    moving = attached(fitted.f_n, _cut(fitted, way, distance), found)
    return _tests_of(fitted, way, distance, moving).squares


def _over(square: Scalar, variance: Scalar) -> Scalar:
    return jnp.where(variance > 0, ratio_or_zero(square, variance), jnp.inf)


def _tests_of(fitted: Fitted, way: Way, distance: Scalar, found: SolverResult) -> Tests:
    f_n, (x, multipliers, basic), q = fitted.f_n, found.face, len(fitted.x)
    system, tableau = found.cell(_cut(fitted, way, distance)._constraints(x.dtype))
    a = tableau.response(q)[q] * system.scale[q] * system.scale[:q]
    is_solved, squared_force = (found.status == 0) & basic[q], multipliers[0] ** 2
    by_sample = by_model = jnp.full_like(distance, jnp.inf)
    if isinstance(fitted.rows, RowsWithVariance):
        by_model = _over(squared_force, fitted.rows.variance(x, a))
    if f_n.loss is None:
        by_sample = _over(squared_force, dot(a, dot(fitted.noise, a)))
    elif not f_n.affine_in_x:
        if not isinstance(fitted.rows, RowsWithVariance):
            is_separated = fitted.cause == int(Nonlinearity.SEPARATION)
            response = (tableau.response(q) * system.scale[:, None] * system.scale[None, :q])[:q]
            by_curvature = _by_curvature(fitted, found, -response, basic, a)
            by_model = jnp.where(is_separated, by_curvature, by_model)
        # A search that only fades towards its infimum still shows that the loss can be this low.
        is_feasible = (found.status != int(Status.EMPTY_SET)) & (found.residual < jnp.inf)
        by_model, is_solved = jnp.where(is_solved, by_model, jnp.inf), is_solved | is_feasible
        by_sample = _by_rise(fitted, way, x)
    by_sample = jnp.where(fitted.is_bent, by_sample, jnp.inf)
    squares = jnp.where(is_solved, jnp.stack([by_sample, by_model]), jnp.inf)
    return Tests(squares, is_solved, found.face)


def _by_rise(fitted: Fitted, way: Way, x: Vector) -> Scalar:
    """The rise in the loss, scaled so that a quadratic one would give Student's statistic."""
    f_n, d = fitted.f_n, way.direction
    rise = f_n.mean_loss(x)[0] - f_n.mean_loss(fitted.x)[0]
    squared_force = dot(d, fitted.value) ** 2 + 2 * rise * dot(d, dot(fitted.jacobian, d))
    return _over(squared_force, dot(d, dot(fitted.noise, d)))


def _by_curvature(
    fitted: Fitted, found: SolverResult, inverse: Matrix, basic: Bool[Array, " size"], a: Vector
) -> Scalar:
    """The score test if noise is in proportion to J, as it is for any multiple of a likelihood.

    The multiple is estimated along the fit's face, and along this point's, on which `inverse`
    inverts J. If neither has any direction, the data say nothing of it, and nothing is rejected.
    """
    f_n, x, J = fitted.f_n, found.face.x, found.slope.jacobian
    inverse = jnp.where(basic[: len(x), None] & basic[None, : len(x)], inverse, 0)

    def squares(block: SampleAverage) -> Scalar:
        deviations = block.deviations(x, found.value)
        return jnp.sum(deviations * dot(deviations, inverse.T))

    # The fit's own noise allows for clusters, and that at x for rows whose noise had faded.
    noises = jnp.sum(fitted.inverse * fitted.noise), f_n.total(squares, len(x)) / f_n.n**2
    dimensions = jnp.sum(fitted.inverse * fitted.jacobian.T), jnp.sum(inverse * J.T)
    multiple = jnp.max(ratio_or_zero(jnp.stack(noises), jnp.round(jnp.stack(dimensions))))
    variance = multiple * dot(a, dot(J, a))
    return jnp.where(multiple > 0, _over(found.face.multipliers[0] ** 2, variance), 0)

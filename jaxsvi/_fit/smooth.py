"""Fit a smooth F: solve, estimate Σ and the standard errors, and check what they assume."""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxsvi._affine.tableau import cell_at
from jaxsvi._backend import cond_any, entry_point
from jaxsvi._derivatives import guard
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._inference import quantiles
from jaxsvi._inference.checks.float_range import checked_status
from jaxsvi._inference.checks.nonlinearity import diagnose
from jaxsvi._inference.checks.probes import LinearModel
from jaxsvi._inference.checks.uniqueness import unidentified
from jaxsvi._inference.covariance.estimators import without_rounding_noise
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.jackknife import Jackknife, NewtonStep
from jaxsvi._inference.covariance.passes import run_jackknife
from jaxsvi._inference.estimate import Estimate, Sizes, corrected_covariance, inverses
from jaxsvi._inference.intervals.wald import standard_errors
from jaxsvi._inference.value.moments import loss_moments
from jaxsvi._linalg import diagonal, dot, safe_sqrt
from jaxsvi._linalg.spectrum import numerical_rank
from jaxsvi._problem.enlarged import constraint_counts, set_of_x
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._problem.squares import has_concave_rows, may_be_squares, with_linear_residuals
from jaxsvi._sets.base import Set
from jaxsvi._solvers.dispatch import find_solution
from jaxsvi._solvers.driver import Solver
from jaxsvi._solvers.implicit import differentiable
from jaxsvi._solvers.iterate import SolverResult
from jaxsvi._solvers.solution import solution_fields
from jaxsvi._status import Status, first_status
from jaxsvi._trees import all_finite
from jaxsvi._types import Matrix


def solve_uniquely(
    solver: Solver | None, arguments: FitArguments
) -> tuple[SolverResult, Bool[Array, " q"]]:
    f_n, S = arguments.f_n, arguments.S
    found = find_solution(f_n, S, arguments.start, solver)
    system, tableau = found.cell(S._constraints(f_n.dtype), f_n.multiplier_count)
    q = S.dim - f_n.multiplier_count
    involved = unidentified(system, tableau, found.status == 0, q, arguments.reported)
    status = first_status(
        (~f_n.is_finite(), Status.NON_FINITE),
        (jnp.any(involved), Status.SINGULAR),
        default=found.status,
    )
    return found._replace(status=status, tableau=tableau), involved


def _report(arguments: FitArguments, found: SolverResult, involved: Bool[Array, " q"]) -> Estimate:
    f_n, S, estimator = arguments.f_n, arguments.S, arguments.estimator
    x, jacobian = found.face.x, found.slope.jacobian
    terms = jnp.abs(found.value) + dot(jnp.abs(jacobian), jnp.abs(x))
    covariance = without_rounding_noise(estimator._estimate(f_n, x, found.value), terms)
    system, tableau = found.cell(S._constraints(x.dtype), f_n.multiplier_count)
    inverse, on_face = inverses(S, system, tableau)
    error = standard_errors(inverse, covariance, f_n.n)
    jackknife = None
    if arguments.groups is not None:
        n, groups = jnp.asarray(f_n.n, x.dtype), arguments.groups
        steps = _as_if_in_the_set(on_face, covariance, f_n.multiplier_count) / n
        newton = NewtonStep(n, x, found.value, jacobian, steps, system.scale[: S.dim])
        jackknife = run_jackknife(f_n, newton, groups, covariance)
        if may_be_squares(f_n, S.dim):
            needed = (found.status == 0) & has_concave_rows(f_n, x, on_face)
            by_residuals = partial(_by_residuals, f_n, S, found, groups, covariance)
            jackknife = cond_any(needed, by_residuals, jackknife)
    status = first_status(
        (found.status != 0, found.status),
        (~all_finite(error), Status.NON_FINITE),
        default=Status.OK,
    )
    fields = solution_fields(S, found._replace(status=status))
    if f_n.multiplier_count:
        own, multipliers = jnp.split(fields["x"], [S.dim - f_n.multiplier_count])
        fields |= {"x": own, "S": set_of_x(S, f_n), "_constraint_multipliers": multipliers}
    freedom = estimator.degrees_of_freedom(f_n.length)
    fit = Estimate(
        **fields,
        n=f_n.length,
        jacobian=jacobian,
        covariance=covariance,
        rank=numerical_rank(covariance),
        standard_error=error,
        unidentified=involved,
        degrees_of_freedom=freedom,
        _jackknife=jackknife,
        _rows_with_weight=jnp.asarray(f_n.count) if f_n.is_weighted else None,
        _constraint_counts=constraint_counts(f_n),
        _loss=loss_moments(f_n, estimator, arguments.groups, x, found.value),
        _unpadded=None
        if f_n.unpadded is None
        else Sizes(f_n.unpadded, jnp.asarray(freedom, x.dtype)),
    )
    status, departure = checked_status(*lax.stop_gradient((f_n, fit, terms, inverse))), None
    if found.interior is not None and not f_n.affine_in_x:
        terms += safe_sqrt(diagonal(covariance))
        problem = (f_n, f_n.condensed(), S._constraints(x.dtype))
        model = LinearModel(*problem, x, found.value, jacobian, terms, system, tableau)
        plain = lax.stop_gradient((model, _noise_at_the_ends(fit), on_face, found.interior))
        departure, status = diagnose(*plain, status)
    error = jnp.where(status == 0, error, jnp.nan)
    return dataclasses.replace(fit, status=status, standard_error=error, _departure=departure)


def _by_residuals(
    f_n: SampleAverage, S: Set, found: SolverResult, groups: Groups, covariance: Matrix
) -> Jackknife:
    """The jackknife of the least squares that a loss becomes if its residuals are taken as linear.

    Without a row, the Hessian of nonlinear least squares depends on how the variables were chosen,
    and one Newton step can go many times too far.
    """
    linear = with_linear_residuals(f_n, found.face.x, found.slope.jacobian)
    origin, n = jnp.zeros_like(found.value), jnp.asarray(f_n.n, f_n.dtype)
    jacobian = linear.jacobian(origin)
    system, tableau = cell_at(S._constraints(f_n.dtype), found.face, found.value, jacobian)
    steps = inverses(S, system, tableau)[1] / n
    newton = NewtonStep(n, origin, found.value, jacobian, steps, system.scale[: S.dim])
    return run_jackknife(linear, newton, groups, covariance)


def _as_if_in_the_set(on_face: Matrix, covariance: Matrix, constraints: int) -> Matrix:
    """Hold the constraints without noise fixed when a group is left out, like the set's rows."""
    if not constraints:
        return on_face
    d = len(on_face)
    counts = (jnp.arange(d) < d - constraints) | (diagonal(covariance) != 0)
    return jnp.where(counts[:, None] & counts[None], on_face, 0)


def _noise_at_the_ends(fit: Estimate) -> Matrix:
    """The covariance of f_n, times the squared critical value of Student's 95% interval."""
    table = quantiles.conditional(0.95, 1, fit.degrees_of_freedom, 1)
    freedom = fit._freedom if fit._jackknife is None else fit._jackknife.most_degrees
    critical = table.at(jnp.full(1, freedom, fit.x.dtype).clip(1))[0, 1]
    return critical * corrected_covariance(fit) / fit._n


@entry_point(1)
def fit_smooth(arguments: FitArguments, solver: Solver | None) -> Estimate:
    fit = differentiable(partial(solve_uniquely, solver), _report, arguments)
    # The check of a nonlinear F may fail a fit that the search had passed.
    return fit if arguments.f_n.affine_in_x else guard(fit.ok, lambda fit: fit, fit)

"""The joint test of one replicate: where its search starts, and what the real problem adds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._affine.solver import AffineSolution, solve_affine
from jaxsvi._affine.system import system_at
from jaxsvi._backend import Program, trace
from jaxsvi._inference.estimate import (
    Estimate,
    corrected_covariance,
    is_kinked,
    is_limited_by_one_row,
    known_constraints,
    linearisation,
)
from jaxsvi._inference.hypotheses.by_the_model import p_value_by_the_model
from jaxsvi._inference.hypotheses.projection import Cell, Hypothesis, Point
from jaxsvi._inference.hypotheses.search import least_significant_peak
from jaxsvi._inference.hypotheses.significance import noisy_directions, significance
from jaxsvi._inference.intervals.cell_by_cell.calibration import has_unknown_noise
from jaxsvi._inference.intervals.cell_by_cell.experiment import Answers, Experiment
from jaxsvi._inference.intervals.method import Target
from jaxsvi._inference.intervals.profile.ends import has_profile
from jaxsvi._inference.intervals.targets import linear_function, linear_targets
from jaxsvi._inference.inversion import Level, tested
from jaxsvi._inference.kinks import Linearised, with_noise
from jaxsvi._inference.quantiles import score_at
from jaxsvi._inference.rows import RowsWithVariance
from jaxsvi._linalg import (
    above_rounding,
    cholesky_and_inverse,
    diagonal,
    dot,
    eigh,
    epsilon,
    gram,
    identity,
    nonzero_or_one,
    ratio_or_zero,
    row_norms,
    tolerance,
    unless_cancelled,
)
from jaxsvi._native.cells import Question, State
from jaxsvi._sets.cut import Cut
from jaxsvi._status import Status
from jaxsvi._trees import choose
from jaxsvi._types import Flag, Integer, Matrix, Scalar, Vector


class HypothesisTest(NamedTuple):
    """The outcome of `Fit.test`. For a failed replicate its floats are NaN.

    Attributes:
        statistic: The squared distance from the hypothesis, in standard errors. For equalities far
            from any kink, it is Wald's χ², which is the F statistic times its degrees of freedom.
        degrees_of_freedom: How many independent constraints hold the nearest point.
        p_value: It allows for the error in the covariance, and so is above that of χ².
        denominator: The second degrees of freedom of that F law. If it is zero, the data cannot
            show the noise in all these directions, and `p_value` is 1.

    Examples:
        >>> outcome = fit.test("x[0] <= x[1]")
        >>> outcome.statistic.round(3).item(), outcome.degrees_of_freedom.item()
        (3.857, 1)
    """

    statistic: Float[Array, "*batch"]
    degrees_of_freedom: Int[Array, "*batch"]
    p_value: Float[Array, "*batch"]
    denominator: Float[Array, "*batch"]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value}" for name, value in self._asdict().items())
        return f"HypothesisTest({fields})"


def _regular_noise(fit: Estimate) -> tuple[Matrix, Matrix]:
    """A root of the covariance of f_n, and its inverse.

    A singular one gets a slight noise in every direction, so that any hypothesis has a distance.
    """
    constraints, face, value, jacobian = linearisation(fit, merged=True)
    scale = system_at(constraints, face.x, value, jacobian).scale[: len(fit.z)]
    covariance = corrected_covariance(fit) / fit._n
    variances, slight = diagonal(covariance), epsilon(covariance) ** 0.45
    largest = jnp.max(variances * scale**2)
    largest = jnp.where(largest > 0, largest, 1 + jnp.max((fit._enlarged_x / scale) ** 2))
    ridge = slight * jnp.where(variances > 0, variances, largest / scale**2)
    return cholesky_and_inverse(covariance + jnp.diag(jnp.where(fit.rank < len(fit.z), ridge, 0)))


def _reduced(hypothesis: Hypothesis, scale: Vector, inequalities: int) -> Hypothesis:
    """Eliminate a variable by each equality, which keeps rows apart whatever the units.

    Otherwise a - b and b would look parallel, if a were far smaller than b.
    """

    def eliminate(k: Integer, table: Array) -> Array:
        pivot = jnp.argmax(jnp.abs(table[k, :-1] * scale))
        factors = ratio_or_zero(table[:, pivot], table[k, pivot]).at[k].set(0)
        return unless_cancelled(table - jnp.outer(factors, table[k]), table)

    # An infinite limit would count as cancelled.
    is_finite = jnp.isfinite(hypothesis.limits)
    table = jnp.column_stack([hypothesis.rows, jnp.where(is_finite, hypothesis.limits, 0)])
    table = lax.fori_loop(inequalities, len(table), eliminate, table)
    limits = jnp.where(is_finite, table[:, -1], hypothesis.limits)
    return hypothesis._replace(rows=table[:, :-1], limits=limits)


def _is_kink(model: Linearised) -> Bool[Array, " size"]:
    """Which pairs belong to an inequality."""
    lower, upper, *_ = model.bounds
    return (lower < upper) & (jnp.isfinite(lower) | jnp.isfinite(upper))


def _is_constant(fit: Estimate, model: Linearised, equalities: Array) -> Bool[Array, " size"]:
    """Which of the set's constraints cannot change while these rows keep their values."""
    normals = jnp.vstack([identity(fit.x), known_constraints(fit, merged=True).rows])
    normals, equalities = (a * model.scale[None, : len(fit.x)] for a in (normals, equalities))
    sizes, axes = eigh(gram(equalities / nonzero_or_one(row_norms(equalities))[:, None]))
    across = dot(normals, jnp.where(above_rounding(sizes)[None], 0, axes))
    return row_norms(across) < tolerance(across) * row_norms(normals)


def _nearest_x(fit: Estimate, hypothesis: Hypothesis, metric: Matrix) -> AffineSolution:
    """The step to the nearest x of the set that meets the hypothesis, whose rows come first."""
    both = known_constraints(fit, merged=True).with_estimated(*hypothesis)
    steps = both._replace(is_estimated=None).seen_from(fit.x)
    terms = dot(jnp.abs(both.rows), jnp.abs(fit.x))
    steps = steps._replace(limits=unless_cancelled(steps.limits, terms))
    return solve_affine(metric, jnp.zeros_like(fit.x), steps, rounds=2)


def _starts(fit: Estimate, model: Linearised, nearest: AffineSolution, answers: Answers) -> Cell:
    """The nearest x's cell, by what is tight and by its basis; the fit's; and the target's."""
    (lower, upper, *_), q = model.bounds, len(fit.x)
    own, steps = Cell(model.tableau.basic, model.tableau.held), nearest.face.x
    room = known_constraints(fit, merged=True).seen_from(fit.x)
    scale = model.scale[:q]
    rounding = epsilon(steps) ** 0.6 * scale * jnp.max((jnp.abs(fit.x) + jnp.abs(steps)) / scale)
    at_lower, at_upper = steps <= room.lower + rounding, steps >= room.upper - rounding
    is_tight = room.limits - dot(room.rows, steps) <= dot(jnp.abs(room.rows), rounding)
    held = jnp.where(jnp.pad(at_upper, (0, room.row_count)), upper, lower)
    basis = nearest.face.basic
    of_rows = basis[len(basis) - room.row_count :]
    states = answers.points.states[0, 2]
    cells = [
        Cell(jnp.append(~(at_lower | at_upper), is_tight), held),
        Cell(jnp.append(basis[:q] | ~(at_lower | at_upper), of_rows), held),
        own,
        Cell(states == int(State.BASIC), jnp.where(states == int(State.AT_UPPER), upper, lower)),
    ]
    cells = [choose(_is_kink(model), cell, own) for cell in cells]
    basic, held = (jnp.stack(parts) for parts in zip(*cells, strict=True))
    return Cell(basic, jnp.where(jnp.isfinite(held), held, own.held[None]))


class _Plane(NamedTuple):
    """The hypothesis lies beyond a plane, whose own test gives a bound on the distance."""

    target: Target
    null: Float[Array, " 1"]
    answers: Answers

    @classmethod
    def of(cls, fit: Estimate, gradient: Vector, null: Array, level: Level) -> "_Plane":
        function = linear_function(gradient[None], jnp.zeros_like(null))
        target = Target(fit, trace("of", function, fit.x), "x")
        experiment = Experiment.of(fit, target, level.table)
        asked = null - experiment.origin
        return cls(target, null, experiment.search(Question.P_VALUE, target.limits, asked=asked))

    def p_value(self, level: Level) -> Scalar:
        return tested(self.target.fit, self.target.function, self.null, level, of="x").p_value[0]

    def by_the_real_problem(self, rank: Integer, level: Level) -> Scalar:
        """Its p-value at the joint rank; or zero, if that adds nothing to the linear test."""
        real = self.p_value(level)
        is_raised = (real > 1.01 * self.answers.values[0, 2]) | is_kinked(self.target.fit)
        # The target's own test has counted the ranks that it found.
        rank = 1 + jnp.maximum(rank - jnp.maximum(self.answers.points.rank[0, 2], 1), 0)
        joint = gammaincc(rank.astype(real.dtype) / 2, score_at(real[None])[0] ** 2 / 2)
        return jnp.where(is_raised, joint, 0)


def _peak(fit: Estimate, model: Linearised, hypothesis: Hypothesis, starts: Cell) -> Point:
    # What the equalities settle keeps its state in the first start, unless that cell is singular.
    first = model.tableau.moved_to(starts.basic[0], starts.held[0])
    equalities = jnp.where(hypothesis.equality[:, None], hypothesis.rows, 0)
    is_settled = _is_constant(fit, model, equalities) & ~first.is_nearly_singular(len(fit.x))
    settled = (jnp.where(is_settled[None], part[:1], part) for part in starts)
    # At a degenerate vertex, other constraints may hold x in place of those.
    starts = Cell(*(jnp.vstack([new, old[2:]]) for new, old in zip(settled, starts, strict=True)))
    return least_significant_peak(model, hypothesis, starts, _is_kink(model) & ~is_settled)


def _is_noise_unknown(fit: Estimate, model: Linearised, peak: Point, directions: Matrix) -> Flag:
    # Too few groups make Σ singular, although the noise is not.
    is_cut_short = fit.rank.astype(directions.dtype) >= fit._freedom
    lacks_some = jnp.sum(jnp.any(directions != 0, axis=1), dtype=jnp.int32) < peak.rank
    is_unknown = is_limited_by_one_row(fit) | (is_cut_short & lacks_some)
    if fit._jackknife is None:
        return is_unknown
    scaled = directions / model.scale[None, : len(fit.z)]
    return is_unknown | jnp.any(has_unknown_noise(fit._jackknife, model, scaled))


def joint_test(
    fit: Estimate,
    function: Program,
    limits: Float[Array, " m"],
    level: Level,
    *,
    inequalities: int,
) -> tuple[HypothesisTest, Flag]:
    """Test that a linear function of the true x is within limits; and say if no x can be.

    All but the first `inequalities` limits are to be met exactly.
    """
    q, is_single, equality = len(fit.x), len(limits) == 1, jnp.arange(len(limits)) >= inequalities
    fit, function, limits = lax.stop_gradient((fit, function, limits.astype(fit.x.dtype)))
    rows, (root, whitener) = linear_targets(function, fit.x).gradient, _regular_noise(fit)
    model = with_noise(linearisation(fit, merged=True), root)
    hypothesis = _reduced(Hypothesis(rows, limits, equality), model.scale[:q], inequalities)
    metric = gram(dot(whitener, fit.jacobian[:, :q]))
    nearest = _nearest_x(fit, hypothesis, metric)
    step, status = nearest.face.x, nearest.status
    is_impossible = (status == int(Status.EMPTY_SET)) | (status == int(Status.NO_SOLUTION))

    gradient = hypothesis.rows[0] if is_single else dot(metric, step)
    null = hypothesis.limits if is_single else dot(gradient, fit.x + step)[None]
    plane = _Plane.of(fit, gradient, null, level)
    peak = _peak(fit, model, hypothesis, _starts(fit, model, nearest, plane.answers))
    directions = noisy_directions(fit, peak.normals, whitener)
    p_value, rank, denominator = significance(fit, peak.squared_distance, directions)
    if is_single:
        p_value = plane.p_value(level)
    elif isinstance(fit._kept_rows, RowsWithVariance):
        within = Cut(fit.S, hypothesis.rows, hypothesis.limits, inequalities)
        by_model = p_value_by_the_model(fit, within, fit.x + step, peak.squared_distance, peak.rank)
        p_value = jnp.maximum(p_value, by_model)
    elif has_profile(plane.target) or fit._exact is not None:
        p_value = jnp.maximum(p_value, plane.by_the_real_problem(peak.rank, level))

    is_unknown = _is_noise_unknown(fit, model, peak, directions)
    outcome = HypothesisTest(
        peak.squared_distance,
        rank.astype(jnp.int32),
        jnp.where(is_unknown | (peak.rank == 0), 1, p_value),
        jnp.where(is_unknown, 0, denominator),
    )
    unknown = jnp.full_like(p_value, jnp.nan)
    failed = HypothesisTest(unknown, jnp.int32(0), unknown, unknown)
    refuted = failed._replace(statistic=jnp.full_like(unknown, jnp.inf), p_value=0 * rank)
    outcome = choose(peak.squared_distance < jnp.inf, outcome, failed)
    outcome = choose(is_impossible, refuted, outcome)
    return choose(fit.ok, outcome, failed), is_impossible & fit.ok

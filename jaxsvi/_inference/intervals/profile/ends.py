"""Move the default's ends out to where the real problem rejects, and its p-values to match."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, Bool, Float

from jaxsvi._backend import cond_any, cond_each
from jaxsvi._derivatives import guard, implicit_root, with_derivative_of
from jaxsvi._inference.estimate import Hull
from jaxsvi._inference.intervals.cell_by_cell.calibration import Calibration
from jaxsvi._inference.intervals.method import Target
from jaxsvi._inference.intervals.profile.crossing import MOST_TRIALS, Crossing, find_crossing
from jaxsvi._inference.intervals.profile.statistic import (
    Fitted,
    Tests,
    Way,
    moving_squares,
    tests_at,
    untested,
)
from jaxsvi._inference.kinks import NEAR
from jaxsvi._inference.quantiles import AtScores, CriticalValues, miss_at, score_at
from jaxsvi._inference.rows import RowsWithVariance
from jaxsvi._linalg import dot, epsilon, ratio_or_zero, safe_sqrt
from jaxsvi._types import Flag, Integer, Scalar

Row = Float[Array, " m"]

# An end is left alone unless the real problem may move it by this share of its distance.
NEGLIGIBLE = 0.1


def has_profile(target: Target) -> bool:
    return target.fit._kept_rows is not None and not target.is_z


def _ways(target: Target, calibration: Calibration, signs: Row) -> Way:
    assert calibration.directions is not None
    gradient, moves = target.linearised.gradient, calibration.directions
    gradient = jnp.pad(gradient, ((0, 0), (0, moves.shape[1] - gradient.shape[1])))
    direction = ratio_or_zero(moves, jnp.sum(moves * gradient, axis=1, keepdims=True))
    return Way(signs[:, None] * gradient, signs[:, None] * direction)


def _screen(fitted: Fitted, way: Way) -> tuple[Flag, Scalar]:
    """Whether an end is in doubt, and a guess at its distance. It looks two standard errors out."""
    f_n, d, is_bent = fitted.f_n, way.direction, fitted.is_bent
    curvature = jnp.abs(dot(d, dot(fitted.jacobian, d)))
    error = safe_sqrt(dot(d, dot(fitted.noise, d)))
    guess = ratio_or_zero(2 * error, curvature)
    point, force, in_doubt = fitted.x + guess * d, 2 * error, is_bent
    if f_n.loss is not None and not f_n.affine_in_x:
        inside = fitted.S._constraints(d.dtype).clip(point)
        force = dot(d, f_n.mean(inside) - fitted.value)
        in_doubt &= ~(jnp.abs(force - 2 * error) <= NEGLIGIBLE * 2 * error)
    if isinstance(fitted.rows, RowsWithVariance):
        known = safe_sqrt(fitted.rows.variance(point, d))
        # Where a firm constraint keeps the model from the data, its variance may be refuted.
        is_tenable = fitted.rows.shortfall(fitted.x, d) < NEAR
        in_doubt |= is_tenable & (2 * known >= (1 + NEGLIGIBLE) * force)
        guess = jnp.maximum(guess, ratio_or_zero(fitted.rows.step, fitted.n * curvature))
    return in_doubt & (guess > 0) & (guess < jnp.inf), guess


def _screened(fitted: Fitted, ways: Way) -> tuple[Bool[Array, " m"], Row]:
    return jax.vmap(_screen, (None, 0))(*lax.stop_gradient((fitted, ways)))


def _model_freedom(fitted: Fitted, calibration: Calibration) -> Row:
    """The degrees of freedom of the test by the model's own variance."""
    own = jnp.maximum(calibration.degrees_of_freedom, 1)
    if isinstance(fitted.rows, RowsWithVariance):
        return jnp.full_like(own, jnp.maximum(fitted.rows.degrees_of_freedom, 1))
    return own


class _End(NamedTuple):
    """What `find_crossing` needs, and whether it is to run at all."""

    needed: Flag
    way: Way
    critical: Float[Array, " 2"]  # For each of the `Tests`.
    known: Scalar
    guess: Scalar
    room: Scalar
    most_trials: Integer


def _excess(squares: Float[Array, " 2"], critical: Float[Array, " 2"]) -> Scalar:
    is_finite = squares < jnp.inf
    ratios = jnp.where(is_finite, squares, 1) / critical
    return jnp.log(jnp.min(jnp.where(is_finite, ratios, jnp.inf)))


def _crossings(fitted: Fitted, ends: _End) -> Crossing:
    """Search for each end in turn, if it is needed. The results have no derivative."""

    def search(fitted: Fitted, end: _End) -> Crossing:
        def excess_at(distance: Scalar) -> tuple[Scalar, Tests]:
            tests = tests_at(fitted, end.way, distance)
            return _excess(tests.squares, end.critical), tests

        blank = untested(fitted, end.way)
        return find_crossing(excess_at, end.known, end.guess, end.room, end.most_trials, blank)

    def if_needed(end: _End) -> Crossing:
        none = Crossing(jnp.zeros_like(end.known), jnp.bool_(False), untested(fitted, end.way))
        return cond_each(end.needed, search, none, fitted, end)

    return lax.map(if_needed, lax.stop_gradient(ends))


def _moving_root(fitted: Fitted, end: _End, found: Crossing) -> Scalar:
    """The same distance, with the derivative of the equation that holds there."""
    distance, is_root, (_, _, solution) = found

    def root(inputs: tuple[Fitted, _End]) -> Scalar:
        fitted, end = inputs

        def excess(distance: Scalar) -> Scalar:
            return _excess(moving_squares(fitted, end.way, distance, solution), end.critical)

        return implicit_root(excess, jnp.where(is_root, distance, 0))

    return cond_any(is_root, lambda: guard(is_root, root, (fitted, end)), distance)


def _joined(*ends: _End) -> _End:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *ends)


def _ends(
    fitted: Fitted, target: Target, calibration: Calibration, table: CriticalValues, hull: Hull
) -> _End:
    """The low ends, and then the high ones."""
    value, limits = target.value, target.limits
    by_model = table.at(_model_freedom(fitted, calibration))[:, 1]
    critical = jnp.stack([calibration.critical[:, 1], by_model], axis=1)
    trials = jnp.full(len(value), MOST_TRIALS, jnp.int32)

    def side(sign: int, end: Row, limit: Row) -> _End:
        ways = _ways(target, calibration, jnp.full_like(value, sign))
        in_doubt, guess = _screened(fitted, ways)
        known, room = lax.stop_gradient((sign * (end - value), sign * (limit - value)))
        # An end that is only a margin for rounding from its estimate gives no scale to search on.
        known = jnp.where(known > epsilon(value) ** 0.25 * guess, known, 0)
        needed = in_doubt & (known < room) & target.fit.ok
        return _End(needed, ways, critical, known, guess, room, trials)

    return _joined(side(-1, hull.low, limits.low), side(1, hull.high, limits.high))


def _moved_out(fitted: Fitted, value: Row, hull: Hull, ends: _End, found: Crossing) -> Hull:
    def moving(given: tuple[Fitted, _End, Crossing]) -> Float[Array, " ends"]:
        return lax.map(lambda one: _moving_root(given[0], *one), given[1:])

    distances = with_derivative_of(moving, lambda given: given[2].distance, (fitted, ends, found))
    below, above = jnp.split(jnp.where(found.distance > ends.known, distances, 0), 2)
    return hull._replace(
        low=jnp.where(value - below < hull.low, value - below, hull.low),
        high=jnp.where(value + above > hull.high, value + above, hull.high),
    )


def widened(target: Target, calibration: Calibration, table: CriticalValues, hull: Hull) -> Hull:
    """The linearised problem's intervals, with each end in doubt moved out."""
    if not has_profile(target):
        return hull
    fitted = Fitted.of(target.fit)
    ends = _ends(fitted, target, calibration, table, hull)
    return _moved_out(fitted, target.value, hull, ends, _crossings(fitted, ends))


def _tail(square: Row, freedom: Row) -> Row:
    """The chance that the square of Student's t is greater."""
    return betainc(freedom / 2, 0.5, freedom / (freedom + square))


def _moving_squares(fitted: Fitted, way: Way, distance: Scalar, found: Tests) -> Float[Array, " 2"]:
    squares, inputs = found.squares, (fitted, way, distance, found.solution)
    moves = jnp.min(squares) < jnp.inf
    return cond_any(moves, lambda: guard(moves, lambda a: moving_squares(*a), inputs), squares)


def widened_with_p_values(
    target: Target,
    calibration: Calibration,
    table: CriticalValues,
    hull: Hull,
    goal: Row,
    needed: Bool[Array, " m"],
) -> tuple[Hull, Row]:
    """`widened`; and the real problem's p-value at each `goal`, or zero if that is not in doubt.

    A goal is tested as a search of one trial, so that the program holds one copy of the solver.
    """
    fitted, value, m = Fitted.of(target.fit), target.value, len(goal)
    ends = _ends(fitted, target, calibration, table, hull)
    ways = _ways(target, calibration, lax.stop_gradient(jnp.sign(goal - value)))
    needed &= _screened(fitted, ways)[0] & target.fit.ok
    # On a bound, the target's own row would be one constraint too many.
    distance = jnp.abs(goal - value) * (1 - epsilon(value) ** 0.4)
    zero, once = jnp.zeros_like(distance), jnp.ones(m, jnp.int32)
    goals = _End(needed, ways, ends.critical[:m], zero, distance, zero + jnp.inf, once)
    found = _crossings(fitted, _joined(ends, goals))
    hull = _moved_out(fitted, value, hull, ends, jax.tree.map(lambda a: a[:-m], found))
    at_goals = jax.tree.map(lambda a: a[-m:], found.tests)
    return hull, _p_values(calibration, (fitted, ways, distance, at_goals))


def _p_values(calibration: Calibration, given: tuple[Fitted, Way, Row, Tests]) -> Row:
    def moving(given: tuple[Fitted, Way, Row, Tests]) -> Float[Array, "m 2"]:
        return lax.map(lambda one: _moving_squares(given[0], *one), given[1:])

    by_sample, by_model = with_derivative_of(moving, lambda given: given[3].squares, given).T
    freedom = lax.stop_gradient(_model_freedom(given[0], calibration))
    is_finite = by_model < jnp.inf
    of_model = jnp.where(is_finite, _tail(jnp.where(is_finite, by_model, 1), freedom), 0)
    return jnp.maximum(_calibrated_tail(calibration, by_sample), of_model)


def _calibrated_tail(calibration: Calibration, square: Row) -> Row:
    """The 1 - level at which each target's critical value is this square."""
    is_finite = square < jnp.inf
    square = jnp.where(is_finite, square, 1)
    by_values, by_design, share, inflation = lax.stop_gradient(calibration.freedom)
    plain = lax.stop_gradient(square) / inflation
    tail = jnp.maximum(_tail(plain, by_values), _tail(plain / share, by_design))
    # JAX's incomplete beta function has no derivative in the degrees of freedom.
    scores = implicit_root(
        lambda scores: calibration.at(AtScores(1, scores))[:, 1] - square, score_at(tail)
    )
    moving = miss_at(scores)
    return jnp.where(is_finite, tail + (moving - lax.stop_gradient(moving)), 0)

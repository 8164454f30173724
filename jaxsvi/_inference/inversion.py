"""Invert the default interval: in its level for a p-value, and in n for a sample size."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfc
from jaxtyping import Array, Bool, Float, PyTree

from jaxsvi._backend import Program, guard, with_derivative_of
from jaxsvi._inference.bracket import Bracket
from jaxsvi._inference.estimate import Estimate, Hull, Interval, unless_failed
from jaxsvi._inference.intervals.cell_by_cell.from_fit import Robust
from jaxsvi._inference.intervals.method import Target
from jaxsvi._inference.quantiles import (
    SCORES,
    AtScores,
    Conditional,
    CriticalValues,
    Rescaled,
    from_deviance,
)
from jaxsvi._inference.value.interval import optimal_value
from jaxsvi._linalg import dot, epsilon, rounding_of, tolerance
from jaxsvi._trees import choose
from jaxsvi._types import Flag, HostOrDevice, Integer

_MOST_TRIALS = 80
_MOST_ROWS = 1e15

Row: TypeAlias = Float[Array, " m"]


class _Family(NamedTuple):
    """The default intervals for m targets, at any level and sample size."""

    centre: Row  # It is inside all of them.
    rounding: Row  # Of the centre.
    limits: Interval
    # From the critical values, the noise's shrinking, and the limits to follow the ends as far as.
    ends: Callable[[CriticalValues, Row | float, Interval], Hull]
    finished: Callable[[Row, Row], Interval]

    def cut(self, low: Row, high: Row) -> Interval:
        return Interval(*map(jnp.ravel, self.finished(low, high)))


def _family(fit: Estimate, function: Program | None, of: str) -> _Family:
    if of == "value":
        law = optimal_value(fit)
        endless = jnp.full_like(law.centre, jnp.inf)
        return _Family(
            law.centre,
            rounding_of(jnp.abs(law.centre)),
            Interval(-endless, endless),
            lambda table, shrink, _: law.ends(table, shrink),
            lambda low, high: Interval(low[0], high[0]),
        )
    target, x = Target(fit, function, of), jnp.abs(lax.stop_gradient(fit.x))
    Robust().expect(fit, len(target.value))
    rounding = tolerance(x) * jnp.abs(target.value)
    if not target.is_z:
        of_x = tolerance(x) * x + len(x) * rounding_of(jnp.max(x))
        rounding += dot(jnp.abs(target.linearised.gradient), of_x)

    def ends(table: CriticalValues, _: Row | float, limits: Interval) -> Hull:
        return Robust().as_far_as(limits, fit, target, table)

    return _Family(target.value, rounding, target.limits, ends, target.finished)


class _Search(NamedTuple):
    bracket: Bracket
    first: Hull  # At the trial 1.
    is_defined: Bool[Array, " m"]
    trials: Integer


def _search(
    evaluate: Callable[[_Search], tuple[Hull, Row, Array]], start: Bracket, flat: Row
) -> _Search:
    """`evaluate` gives the trial's intervals, the function's value, and whether to stop."""

    def step(state: _Search) -> _Search:
        hull, value, is_last = evaluate(state)
        is_defined = state.is_defined & ~(state.bracket.is_open & jnp.isnan(value))
        first = choose(state.trials == 0, hull, state.first)
        return _Search(
            state.bracket.after(value, flat, is_last), first, is_defined, state.trials + 1
        )

    def goes_on(state: _Search) -> Flag:
        return (state.trials == 0) | (
            jnp.any(state.bracket.is_open) & (state.trials < _MOST_TRIALS)
        )

    one = start.trial
    return lax.while_loop(goes_on, step, _Search(start, Hull(one, one, one), one > 0, jnp.int32(0)))


def _only(below: Bool[Array, " m"], above: Bool[Array, " m"], limits: Interval) -> Interval:
    """Limits under which no other end is searched for."""
    return Interval(jnp.where(below, limits.low, jnp.inf), jnp.where(above, limits.high, -jnp.inf))


class Levels(NamedTuple):
    """A stated level, and the means to any other."""

    table: Conditional
    score: Float[HostOrDevice, ""]  # Its normal critical value.
    surface: Float[HostOrDevice, "terms terms ranks"]


class _StatedOr(NamedTuple):
    is_stated: Flag
    stated: CriticalValues
    other: CriticalValues

    def at(self, degrees_of_freedom: Row) -> Float[Array, "m ranks"]:
        return jnp.where(
            self.is_stated, self.stated.at(degrees_of_freedom), self.other.at(degrees_of_freedom)
        )


class Tested(NamedTuple):
    p_value: Float[Array, "*shape"]
    interval: Interval  # At the stated level.
    degrees_of_freedom: Float[Array, "..."]


class _Test(NamedTuple):
    """How far the nearer end has passed the null."""

    family: _Family
    null: Row
    levels: Levels

    @property
    def is_above(self) -> Bool[Array, " m"]:
        return self.null > self.family.centre

    def excess(self, low: Row, high: Row) -> Row:
        null = jnp.clip(self.null, *self.family.limits)
        return jnp.where(self.is_above, high - null, null - low) + self.family.rounding

    def ends(self, scores: Row, is_open: Bool[Array, " m"], is_stated: Flag) -> Hull:
        table = AtScores(jnp.asarray(self.levels.surface), jnp.clip(scores, *SCORES))
        endless = jnp.full_like(scores, jnp.inf)
        nearer = _only(
            is_open & ~self.is_above, is_open & self.is_above, Interval(-endless, endless)
        )
        limits = choose(is_stated, Interval(-endless, endless), nearer)
        return self.family.ends(_StatedOr(is_stated, self.levels.table, table), 1.0, limits)

    def scores(self, stretch: Row, degrees_of_freedom: Row) -> Row:
        """Those that stretch Student's interval about so many times, as a secant likes them."""
        freedom = jnp.maximum(degrees_of_freedom, 1)
        stated = from_deviance(jnp.asarray(self.levels.score, stretch.dtype) ** 2, freedom)
        return jnp.sqrt(freedom * jnp.log1p(stretch**2 * stated / freedom))


class _Crossing(NamedTuple):
    score: Row
    is_smooth: Bool[Array, " m"]  # Whether the end moves through the null, and does not jump it.
    first: Hull


def _crossing(test: _Test) -> _Crossing:
    family, null = test.family, test.null
    endless = jnp.full_like(null, jnp.inf)
    floor, ceiling = family.cut(-endless, endless)
    is_impossible = (null < floor - family.rounding) | (null > ceiling + family.rounding)
    estimate = family.cut(family.centre, family.centre).low
    is_estimate = jnp.abs(null - estimate) <= family.rounding
    distance = jnp.abs(null - family.centre)

    def evaluate(state: _Search) -> tuple[Hull, Row, Array]:
        scores = test.scores(state.bracket.trial, state.first.degrees_of_freedom)
        hull = test.ends(scores, state.bracket.is_open, state.trials == 0)
        excess = test.excess(hull.low, hull.high)
        is_last = jnp.where(excess < 0, scores >= SCORES[1], scores <= SCORES[0])
        return hull, excess, is_last | (hull.degrees_of_freedom == 0)

    start = Bracket.around_one(
        -distance, ~is_impossible & ~is_estimate & jnp.isfinite(estimate + null)
    )
    bracket, first, is_defined, _ = _search(
        evaluate, start, 2 * family.rounding + tolerance(null) * distance
    )
    score = jnp.where(is_estimate, 0, test.scores(bracket.root, first.degrees_of_freedom))
    score = jnp.where(is_defined & ~jnp.isnan(estimate + null + first.low), score, jnp.nan)
    is_smooth = jnp.min(jnp.abs(bracket.values), axis=0) <= epsilon(null) ** 0.25 * distance
    return _Crossing(score, is_smooth, first)


def _with_derivative(test: _Test, found: _Crossing) -> Row:
    """The score, by the implicit function theorem. Where the end jumps, its derivative is NaN."""
    is_inner = (found.score > 0) & (found.score < jnp.inf)
    moves = is_inner & found.is_smooth
    # Just short of the null, since the end may stop there.
    near = jnp.where(moves, found.score * (1 - epsilon(found.score) ** 0.5), 1)

    def excess(scores: Row) -> Row:
        low, high, _ = test.ends(scores, moves, jnp.bool_(False))
        return jnp.where(moves, test.excess(low, high), scores - 1)

    root = lax.custom_root(
        excess, near, lambda _, x: x, lambda slope, y: y / slope(jnp.ones_like(y))
    )
    moving = found.score + (root - lax.stop_gradient(root))
    return jax.vmap(lambda ok, score: guard(ok, lambda score: score, score))(
        moves | ~is_inner, moving
    )


def tested(
    fit: Estimate, function: Program | None, null: Row, levels: Levels, *, of: str
) -> Tested:
    """The least α at which each interval leaves `null` out; and, on the way, the intervals."""

    def test_of(inputs: PyTree) -> _Test:
        fit, function, null, levels = inputs
        return _Test(_family(fit, function, of), null.astype(fit.x.dtype), levels)

    def result(test: _Test, score: Row, hull: Hull) -> Tested:
        interval = test.family.finished(hull.low, hull.high)
        p_value = erfc(jnp.minimum(score, 2 * SCORES[1]) / 2**0.5)
        return Tested(p_value.reshape(interval.low.shape), interval, hull.degrees_of_freedom)

    def fast(inputs: PyTree) -> Tested:
        test = test_of(inputs)
        found = _crossing(test)
        return result(test, found.score, found.first)

    def plain(inputs: PyTree) -> Tested:
        test, found = test_of(inputs), _crossing(test_of(lax.stop_gradient(inputs)))
        hull = test.family.ends(test.levels.table, 1.0, test.family.limits)
        return result(test, _with_derivative(test, found), hull)

    return unless_failed(
        lambda *inputs: with_derivative_of(plain, fast, inputs), fit, function, null, levels
    )


def sample_size(
    fit: Estimate, function: Program | None, half_width: Row, table: Conditional, *, of: str
) -> Float[Array, "*shape"]:
    """The n at which each interval would have this half-width, around the same estimate."""
    fit, function, half_width = lax.stop_gradient((fit, function, half_width.astype(fit.x.dtype)))
    family, fewest = _family(fit, function, of), len(fit.z) + 1
    n = fit._rows

    def evaluate(state: _Search) -> tuple[Hull, Row, Array]:
        shrink, is_open = state.bracket.trial, state.bracket.is_open
        hull = family.ends(Rescaled(table, shrink), shrink, _only(is_open, is_open, family.limits))
        low, high = family.cut(hull.low, hull.high)
        excess, rows = (high - low) / 2 - half_width, n / shrink**2
        return hull, excess, jnp.where(excess < 0, rows <= fewest, rows >= _MOST_ROWS)

    start = Bracket.around_one(-half_width, half_width > 0)
    bracket, _, is_defined, _ = _search(evaluate, start, tolerance(half_width) * half_width)
    rows = jnp.maximum(jnp.ceil(n / bracket.root**2), fewest)
    shape = family.finished(family.centre, family.centre).low.shape
    return jnp.where(fit.ok & is_defined & (half_width > 0), rows, jnp.nan).reshape(shape)

"""Robust and uniform intervals: the hull, over cells, of the values that the test accepts."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsvi._affine.constraints import Constraints
from jaxsvi._inference.intervals import experiments
from jaxsvi._inference.intervals.calibration import Calibration
from jaxsvi._inference.intervals.cells import Experiment, smooth_end
from jaxsvi._inference.intervals.climb import climb, reach
from jaxsvi._inference.intervals.conditional_test import End
from jaxsvi._inference.intervals.every_cell import MOST_CELLS, every_cell, possible_states
from jaxsvi._inference.intervals.experiments import Aim, Choice, Focus
from jaxsvi._inference.kinks import NEAR, Linearised, margins
from jaxsvi._inference.targets import Targets, own_constraints
from jaxsvi._linalg.dense import epsilon
from jaxsvi._linalg.lanes import largest_in_batch, map_in_stacked_chunks
from jaxsvi._linalg.native import lane_by_lane
from jaxsvi._solvers.implicit import with_derivative_of

# Shapes are static, so a large problem keeps the first of these numbers of constraints that holds
# all the near ones.
_CAPACITIES = (32, 128)
MOST_NEAR = _CAPACITIES[-1]

Ends = tuple[Float[Array, " m"], Float[Array, " m"]]


class Test(NamedTuple):
    calibrate: Callable[[Aim], Calibration]
    uniform: bool  # Whether to take every cell.
    hasty: bool  # Give NaN where the first capacity is too small, and so compile faster.


class Hull(NamedTuple):
    low: Float[Array, " m"]
    high: Float[Array, " m"]
    degrees_of_freedom: Float[Array, " m"]


def for_x(
    model: Linearised, test: Test, constraints: Constraints, targets: Targets, limits: Ends
) -> Hull:
    """Intervals for linear functions of x, which are still to be clipped to their `limits`."""
    primal = model.on_v(targets.gradient)
    own = jax.vmap(partial(own_constraints, constraints))(targets.gradient)
    aims = Aim(primal, jnp.zeros_like(primal), jnp.zeros_like(primal), own)
    return _hull(model, test, aims, targets.value, limits)


def for_z(
    model: Linearised,
    test: Test,
    rows: Float[Array, "rows q"],
    x: Float[Array, " q"],
    z: Float[Array, " q"],
    limits: Ends,
) -> Hull:
    """Intervals for z = x + rowsᵀ μ - w. An end is not followed beyond its limit."""
    q, scale = len(x), model.scale[None]
    unit = jnp.eye(q, model.size, dtype=x.dtype)
    normals = jnp.pad(rows.T, ((0, 0), (q, 0)))
    aims = Aim(unit * scale, normals * scale, -unit / scale, jnp.zeros(unit.shape, bool))
    low, high, freedom = _hull(model, test, aims, x, limits)
    pinned = low == high
    low, high = jnp.where(pinned | (low > z), z, low), jnp.where(pinned | (high < z), z, high)
    return Hull(low, high, freedom)


def _rounded_outwards(origin: Float[Array, " m"], ends: Float[Array, "m 2"]) -> Ends:
    """An end may be a vertex, and so may the truth. Rounding must not come between them."""
    finite = lax.stop_gradient(jnp.where(jnp.isfinite(ends), ends, 0))
    size = jnp.abs(lax.stop_gradient(origin))[:, None] + jnp.max(jnp.abs(finite), 1, keepdims=True)
    has_width = ends[:, :1] < ends[:, 1:]
    margin = jnp.where(has_width, 16 * epsilon(ends) * size, 0)
    return origin + (ends - margin)[:, 0], origin + (ends + margin)[:, 1]


class _Inputs(NamedTuple):
    model: Linearised
    critical: Float[Array, "m ranks"]
    aims: Aim
    enough: Float[Array, "m 2"]  # The -target and +target beyond which an end will be clipped.


def _hull(
    model: Linearised, test: Test, aims: Aim, origin: Float[Array, " m"], limits: Ends
) -> Hull:
    """The least and greatest accepted `origin` + aim. NaN if that would be too much work."""
    ends = _uniform if test.uniform else partial(_robust, hasty=test.hasty)
    critical, freedom = test.calibrate(aims)
    is_unknown = freedom[:, None] == 0
    enough = jnp.stack([origin - limits[0], limits[1] - origin], axis=1)
    inputs = _Inputs(model, critical, aims, jnp.where(is_unknown, -jnp.inf, enough))
    found = with_derivative_of(partial(ends, smooth=True), partial(ends, smooth=False), inputs)
    found = jnp.where(is_unknown, jnp.array([[-jnp.inf, jnp.inf]], found.dtype), found)
    return Hull(*_rounded_outwards(origin, found), freedom)


def _uniform(inputs: _Inputs, smooth: bool) -> Float[Array, "m 2"]:
    clean, choice = experiments.without_rounding(inputs.model), None
    counts = jnp.sum(possible_states(clean), axis=0, dtype=inputs.critical.dtype)
    too_many, most_constraints = jnp.prod(counts) > MOST_CELLS, MOST_CELLS.bit_length() - 1
    if inputs.model.size > most_constraints:
        can_change = counts > 1
        chosen = jnp.argsort(~can_change)[:most_constraints]
        choice = Choice(chosen, can_change[chosen])
    inputs = inputs._replace(enough=jnp.where(too_many, -jnp.inf, inputs.enough))
    return jnp.where(too_many, jnp.nan, _ends(every_cell, inputs, clean, choice, smooth))


def capacities_for(size: int) -> list[int]:
    """For a problem with this many variables and rows."""
    return sorted({c if 3 * c < 2 * size else size for c in _CAPACITIES})


def _robust(inputs: _Inputs, smooth: bool, hasty: bool) -> Float[Array, "m 2"]:
    model, radius = inputs.model, reach(jnp.max(inputs.critical, axis=0))
    clean, capacities = experiments.without_rounding(model), capacities_for(model.size)
    if capacities == [model.size]:
        return _ends(climb, inputs, clean, None, smooth)
    distance = experiments.distances(clean, radius)
    tier = jnp.sum(jnp.sum(distance <= radius) > jnp.array(capacities[:-1]), dtype=jnp.int32)
    too_many = jnp.sum(margins(model).nearest <= NEAR) > capacities[-1]
    if hasty:
        too_many, capacities = too_many | (tier > 0), capacities[:1]
    inputs = inputs._replace(enough=jnp.where(too_many, -jnp.inf, inputs.enough))

    def among_nearest(capacity: int) -> Array:
        # A replicate's result must not depend on the capacity that its batch needs.
        in_play = jnp.arange(capacity) < jnp.array(capacities)[tier]
        return _ends(
            climb, inputs, clean, Choice(jnp.argsort(distance)[:capacity], in_play), smooth
        )

    ends = lax.switch(largest_in_batch(tier), [partial(among_nearest, c) for c in capacities])
    return jnp.where(too_many, jnp.nan, ends)


def _ends(
    search: Callable, inputs: _Inputs, clean: Experiment, choice: Choice | None, smooth: bool
) -> Float[Array, "m 2"]:
    """Find each end's cell and face. If `smooth`, give it the derivative of that face's formula."""
    model, critical, aims, enough = lax.stop_gradient(inputs)
    shared, focus = experiments.for_targets(clean, model.route.is_row, aims, choice, tidy=True)
    shared, focus = experiments.with_fewer_normals(shared, focus)
    kernel = partial(lane_by_lane, partial(_search, search), shared)
    states, ends = jax.vmap(kernel)(critical, focus, enough)
    signs = jnp.array([-1, 1], critical.dtype)
    found = ends.value * signs[None]
    if not smooth:
        return found

    raw = experiments.shared_experiment(inputs.model)
    shared, focus = experiments.for_targets(
        raw, model.route.is_row, inputs.aims, choice, tidy=False
    )

    def both_ends(target: tuple[Focus, Array, End, Array]) -> Array:
        focus, states, ends, critical = target
        # The critical value at an end is one of the target's, and moves with it.
        rank = jnp.argmax(lax.stop_gradient(critical)[None] >= ends.critical[:, None], axis=1)
        ends = ends._replace(critical=critical[rank])
        return jax.vmap(partial(smooth_end, focus.within(shared)))(states, ends, signs)

    chunk = max(1, 2**17 // states.shape[-1] ** 2)
    formula = map_in_stacked_chunks(both_ends, (focus, states, ends, inputs.critical), chunk)
    return found + jnp.where(jnp.isfinite(found), formula - lax.stop_gradient(formula), 0)


# The `jit` lets every level of `vmap` share one trace.
@partial(jax.jit, static_argnums=0)
def _search(
    search: Callable, shared: Experiment, critical: Array, focus: Focus, enough: Array
) -> tuple[Int[Array, "2 k"], End]:
    return search(focus.within(shared), critical, enough)

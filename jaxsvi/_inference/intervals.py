"""Intervals from the linearised problem: the released Wald interval, and the robust one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.walk import walk
from jaxsvi._inference import quantiles
from jaxsvi._inference.kinks import NEAR, Linearised, margins
from jaxsvi._inference.simulation import error_law
from jaxsvi._inference.targets import Targets, own_constraints
from jaxsvi._linalg.dense import dot, nonzero_or_one, row_norms, tolerance
from jaxsvi._linalg.lanes import map_in_chunks

# These were chosen by simulation. docs/choosing-a-method.md has the evidence.
_BIAS_SHARE = 0.5
_RETREAT = 1 / 3
_OPPOSED = 4 / 3
_FADE = 4
_Z_MARGIN = 1.25


class Calibration(NamedTuple):
    """What the robust intervals need to know of their level."""

    critical: np.ndarray  # Student's.
    one_sided: np.ndarray
    stretch: np.ndarray  # Student's critical value over the normal one.
    reach: np.ndarray  # How near a kink must be, in standard errors, to be plausible.


def calibrate(level: float, count: int, degrees_of_freedom: int) -> Calibration:
    """For `count` simultaneous intervals, each at Šidák's level."""
    level = level ** (1 / count)
    normal, student = quantiles.normal(level), quantiles.student(level, degrees_of_freedom)
    one_sided = quantiles.normal(2 * level - 1) * student / normal
    return Calibration(student, one_sided, student / normal, np.minimum(normal + 0.4, NEAR))


def _about_the_estimate(
    model: Linearised, changes: Array, calibration: Calibration, has_rows: bool
) -> tuple[Array, Array]:
    """The Student interval, extended for a truth on some or all of the near kinks."""
    critical, one_sided, stretch, reach = (jnp.asarray(a, changes.dtype) for a in calibration)
    law = error_law(model, changes, reach, snapped=True, has_rows=has_rows)
    student = critical * row_norms(changes[:, model.size :])
    # Kinks that push opposite ways cancel in the bias, but the truth may be on only some of them.
    opposed = _OPPOSED * stretch * (law.gross_bias - jnp.abs(law.bias)) / 2
    spread = jnp.where(jnp.isinf(law.spread), 0, law.spread)

    def allowance(bias: Array) -> Array:
        """How far the estimate may be above the truth, if kinks push it up by `bias`."""
        two_tails = jnp.where(bias > 0, _BIAS_SHARE, _RETREAT) * bias + critical * spread
        # A large bias leaves no misses on the other side, so this side may have them all.
        tail = jnp.maximum(two_tails, bias + one_sided * spread)
        return jnp.where(jnp.isinf(law.spread), jnp.inf, jnp.maximum(student, opposed + tail))

    return -allowance(stretch * law.bias), allowance(-stretch * law.bias)


def robust_for_z(
    model: Linearised,
    constraints: Constraints,
    face: Face,
    z: Array,
    for_x: tuple[Array, Array],
    calibration: Calibration,
) -> tuple[Array, Array]:
    """The robust intervals for z, given those for x."""
    q, scale = constraints.dim, model.scale[None]
    unit = jnp.eye(q, model.size, dtype=z.dtype)
    # z = x + rowsᵀ μ - w.
    changes = model.changes(unit.at[:, q:].set(constraints.rows.T) * scale, -unit / scale)
    has_rows = constraints.row_count > 0
    low, high = _about_the_estimate(model, changes, calibration, has_rows)
    # If F is in small units, a multiplier's standard error says little of z past the kink.
    error = _Z_MARGIN * row_norms(changes[:, model.size :])
    low, high = _unpinned(model, changes, error, low, high, calibration, has_rows)
    # Wherever a held variable may really be inside its bounds, z may be there too.
    ends = [end + constraints.normal(face.multipliers) for end in for_x]
    held = ~face.basic[:q]
    low = jnp.where(held & (for_x[0] < face.x), jnp.minimum(z + low, ends[0]), z + low)
    return low, jnp.where(held & (for_x[1] > face.x), jnp.maximum(z + high, ends[1]), z + high)


def _on_x(model: Linearised, gradient: Array) -> Array:
    on_v = jnp.pad(gradient, ((0, 0), (0, model.size - gradient.shape[1]))) * model.scale[None]
    return model.changes(on_v, jnp.zeros_like(on_v))


def released(
    model: Linearised, constraints: Constraints, targets: Targets, rule: Calibration | Array
) -> tuple[Array, Array]:
    """Each target's interval in the problem without its own constraints, not yet clipped.

    `rule` is a calibration for robust intervals, or a critical value for Wald's.
    """
    q, has_rows = constraints.dim, constraints.row_count > 0
    critical = jnp.asarray(
        rule.critical if isinstance(rule, Calibration) else rule, model.scale.dtype
    )
    held_by = jnp.where(model.tableau.basic == model.route.is_row, margins(model).nearest, 0)

    def one(gradient: Array) -> tuple[Array, Array, Array]:
        own, route = own_constraints(constraints, gradient), model.route
        # A bound is dropped by widening it, and a row by fixing its multiplier at zero.
        route = route._replace(
            lower=jnp.where(own & ~route.is_row, -jnp.inf, route.lower),
            upper=jnp.where(own, jnp.where(route.is_row, route.lower, jnp.inf), route.upper),
        )
        tableau, _, solved = walk(model.tableau, route, has_rows)
        free = Linearised(tableau, route, model.scale)
        shift = dot(gradient, ((tableau.v - model.tableau.v) * model.scale)[:q])
        changes = _on_x(free, gradient[None])
        error = row_norms(changes[0, model.size :])
        low, high = -critical * error, critical * error
        if isinstance(rule, Calibration):
            low, high = (end[0] for end in _about_the_estimate(free, changes, rule, has_rows))
        # Without its constraint the problem may have no solution.
        low, high = (
            jnp.where(solved, shift + low, -jnp.inf),
            jnp.where(solved, shift + high, jnp.inf),
        )
        # Among collinear variables the released one is vague, even if it is clearly active.
        pinned = jnp.any(own & (held_by > jnp.maximum(critical + 1, NEAR)))
        return jnp.where(pinned, 0, low), jnp.where(pinned, 0, high), error

    low, high, error = map_in_chunks(one, targets.gradient, max(1, 2**15 // model.size**2))
    if isinstance(rule, Calibration):
        low, high = _unpinned(
            model, _on_x(model, targets.gradient), error, low, high, rule, has_rows
        )
    return targets.value + low, targets.value + high


def _unpinned(
    model: Linearised,
    changes: Array,
    error: Array,
    low: Array,
    high: Array,
    calibration: Calibration,
    has_rows: bool,
) -> tuple[Array, Array]:
    """Widen the interval of a target that a constraint pins, so that its `error` is too small.

    The percentile interval at the estimate fades in as its spread exceeds that error.
    """
    critical, reach = (jnp.asarray(a, error.dtype) for a in (calibration.critical, NEAR))
    law = error_law(model, changes, reach, snapped=False, has_rows=has_rows)
    spread = jnp.where(jnp.isinf(law.spread), law.down + law.up, law.spread)
    shortfall = 1 - error / nonzero_or_one(spread) - tolerance(error)
    down, up = (critical * jnp.clip(_FADE * shortfall, 0, 1) * side for side in (law.down, law.up))
    low = jnp.where(down > 0, jnp.minimum(low, -down), low)
    return low, jnp.where(up > 0, jnp.maximum(high, up), high)

"""Cut intervals for linear functions of x to the range that those take over the set."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvi._affine.constraints import Constraints, Face
from jaxsvi._affine.solver import solve_affine
from jaxsvi._inference.targets import Targets
from jaxsvi._linalg.dense import dot, identity, ratio_or_zero, tolerance
from jaxsvi._linalg.lanes import rarely

_OVERSHOOT = 1000  # It only decides how often a linear program is spared.


def _lowest_point(constraints: Constraints, gradient: Array) -> tuple[Face, Array]:
    found = solve_affine(0 * identity(gradient), gradient, constraints, rounds=2)
    return found.face, found.status == 0


def _greatest_fall(
    constraints: Constraints, x: Array, gradient: Float[Array, " q"], wanted: Float[Array, ""]
) -> Float[Array, ""]:
    """How far gradient @ x can fall within the set; or infinity, if it can fall by `wanted`."""
    # A projection is far quicker than a linear program, and usually shows that there is room.
    aim = x - gradient * ratio_or_zero(_OVERSHOOT * wanted, dot(gradient, gradient))
    near = solve_affine(identity(x), -aim, constraints, x, hasty=True)
    rounding = tolerance(x) * (wanted + dot(jnp.abs(gradient), jnp.abs(x)))
    has_room = (near.status == 0) & (dot(gradient, x - near.face.x) >= wanted - rounding)
    needed, unsolved = (wanted > 0) & ~has_room, (near.face, jnp.bool_(False))
    face, solved = rarely(_lowest_point, needed, unsolved, constraints, gradient)
    # The Lagrangian has the program's value, and its derivative too.
    lowest, multipliers = (jnp.where(solved, part, 0) for part in face[:2])
    lowest = constraints.clip(lowest)
    slack = jnp.where(multipliers != 0, constraints.limits, 0) - dot(constraints.rows, lowest)
    fall = dot(gradient, x - lowest) + dot(multipliers, slack)
    return jnp.where(solved, jnp.where(fall < 0, 0, fall), jnp.inf)


def within_range(
    constraints: Constraints, targets: Targets, x: Array, low: Array, high: Array
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    value, gradient = targets
    wanted = jax.lax.stop_gradient(jnp.concatenate([value - low, high - value]))
    each = jax.vmap(_greatest_fall, (None, None, 0, 0))
    fall, rise = jnp.split(each(constraints, x, jnp.vstack([gradient, -gradient]), wanted), 2)
    floor, ceiling = value - fall, value + rise
    return jnp.where(low < floor, floor, low), jnp.where(high > ceiling, ceiling, high)

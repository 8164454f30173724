"""Cut intervals for linear functions of x to the range that those take over the set."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvi._affine.constraints import Constraints
from jaxsvi._affine.solver import solve_affine
from jaxsvi._inference.targets import Targets
from jaxsvi._linalg.dense import dot


def _least(constraints: Constraints, gradient: Float[Array, " q"]) -> Float[Array, ""]:
    """The value of a linear program, as its Lagrangian so that it has the right derivative."""
    found = solve_affine(
        jnp.zeros(gradient.shape * 2, gradient.dtype), gradient, constraints, rounds=2
    )
    solved = found.status == 0
    x, multipliers = (jnp.where(solved, part, 0) for part in found.face[:2])
    x = constraints.clip(x)
    slack = jnp.where(multipliers != 0, constraints.limits, 0) - dot(constraints.rows, x)
    return jnp.where(solved, dot(gradient, x) - dot(multipliers, slack), -jnp.inf)


def within_range(
    constraints: Constraints, targets: Targets, x: Array, low: Array, high: Array
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    value, gradient = targets
    least = jax.vmap(_least, (None, 0))(constraints, jnp.vstack([gradient, -gradient]))
    shift = value - dot(gradient, x)
    floor, ceiling = shift + least[: len(value)], shift - least[len(value) :]
    # Rounding must not put an end beyond the estimate.
    floor, ceiling = jnp.minimum(floor, value), jnp.maximum(ceiling, value)
    return jnp.where(low < floor, floor, low), jnp.where(high > ceiling, ceiling, high)

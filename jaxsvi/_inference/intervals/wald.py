"""The paper's interval, for a target that is not a coordinate of z."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsvi._affine.constraints import Constraints
from jaxsvi._affine.walk import walk
from jaxsvi._inference.kinks import NEAR, Linearised, margins
from jaxsvi._inference.targets import Targets, own_constraints
from jaxsvi._linalg.dense import dot, row_norms
from jaxsvi._linalg.lanes import map_in_chunks


def released(
    model: Linearised, critical: Float[Array, ""], constraints: Constraints, targets: Targets
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """t ± critical × se, in the problem without the target's own constraints. It is not clipped."""
    q, has_rows = constraints.dim, constraints.row_count > 0
    held_by = jnp.where(model.tableau.basic == model.route.is_row, margins(model).nearest, 0)

    def one(gradient: Array) -> tuple[Array, Array]:
        own, route = own_constraints(constraints, gradient), model.route
        # A bound is dropped by widening it, and a row by fixing its multiplier at zero.
        route = route._replace(
            lower=jnp.where(own & ~route.is_row, -jnp.inf, route.lower),
            upper=jnp.where(own, jnp.where(route.is_row, route.lower, jnp.inf), route.upper),
        )
        tableau, _, solved = walk(model.tableau, route, has_rows)
        free, on_v = model._replace(tableau=tableau, route=route), model.on_v(gradient[None])
        shift = dot(gradient, ((tableau.v - model.tableau.v) * model.scale)[:q])
        half_width = critical * row_norms(free.changes(on_v, jnp.zeros_like(on_v))[0, model.size :])
        # Without its constraint the problem may have no solution.
        low = jnp.where(solved, shift - half_width, -jnp.inf)
        high = jnp.where(solved, shift + half_width, jnp.inf)
        # Among collinear variables the released one is vague, even if it is clearly active.
        pinned = jnp.any(own & (held_by > jnp.maximum(critical + 1, NEAR)))
        return jnp.where(pinned, 0, low), jnp.where(pinned, 0, high)

    low, high = map_in_chunks(one, targets.gradient, max(1, 2**15 // model.size**2))
    return targets.value + low, targets.value + high

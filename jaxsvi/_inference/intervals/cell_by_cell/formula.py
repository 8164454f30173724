"""A point that the search found, as a smooth function of the linearised problem.

This is what is differentiated. In the point's cell, let h be the observed basic quantities on its
face, measured from their limits. Let Q be their covariance, and c that with the target t. Then,
with v = var t - cᵀQ⁻¹c and λ for the target's multiplier,

    τ = t - cᵀQ⁻¹h + λ v,    D² = hᵀQ⁻¹h + λ² v,

and the kinks' multipliers are -Q⁻¹(h + λ c). The point's `Condition` fixes λ.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from jaxsvi._affine.tableau import Tableau
from jaxsvi._backend import any_in_batch, map_in_chunks
from jaxsvi._inference.intervals.cell_by_cell.targets import on_basic_and_held
from jaxsvi._inference.kinks import Linearised
from jaxsvi._linalg import dot, exchange, nonzero_or_one, ratio_or_zero, row_norms, safe_sqrt
from jaxsvi._native.cells import Condition, LinearTargets, Points, State
from jaxsvi._types import Scalar

# Shapes are static, so the formula takes the first of these numbers of pairs that holds all those
# which a point involves, or else all the pairs.
_CAPACITIES = (32, 128)
_CHUNK_ENTRIES = 2**17


class Place(NamedTuple):
    target: Float[Array, "..."]  # τ
    squared_distance: Float[Array, "..."]  # D²
    noise: Float[Array, "... d"]  # The standard normals that lead there from the observation.


def places(
    model: Linearised, targets: LinearTargets, points: Points, goals: Float[Array, "m count"]
) -> Place:
    """Give τ and D² at each point. Its goal is the null, or an end's signed critical value."""
    (matrix, values, held, basic), size = model.tableau, model.size
    on_basic, on_held = on_basic_and_held(model, targets.primal + targets.dual_v, targets.dual_w)
    rows = dot(on_basic, matrix).at[:, :size].add(on_held)
    observed = dot(on_basic_and_held(model, targets.dual_v, targets.dual_w)[0], values)

    def involved(states: Array, face: Array) -> Array:
        def wide(array: Array) -> Array:
            return jnp.broadcast_to(array, states.shape)

        is_moved = _held_in(model, states) != wide(jnp.where(basic, 0, held))
        return ((states == int(State.BASIC)) != wide(basic)) | is_moved | (face != 0)

    def among(capacity: int) -> Place:
        def for_one(row: Array, value: Scalar, point: Points, goal: Scalar) -> Place:
            chosen = jnp.argsort(~involved(point.states, point.face))[:capacity]
            return _place(model, chosen, row, value, point, goal)

        def for_target(one: PyTree) -> Place:
            return jax.vmap(for_one, (None, None, 0, 0))(*one)

        chunk = max(1, _CHUNK_ENTRIES // (capacity * matrix.shape[1]))
        # A checkpoint costs compilation, and saves memory only where there are several chunks.
        each = jax.checkpoint(for_target) if len(rows) > chunk else for_target
        return map_in_chunks(each, (rows, observed, points, goals), chunk)

    capacities = [capacity for capacity in _CAPACITIES if 2 * capacity < size]
    most = jnp.max(jnp.sum(involved(points.states, points.face), axis=-1))
    index = sum(any_in_batch(most > capacity).astype(jnp.int32) for capacity in capacities)
    return lax.switch(index, [partial(among, capacity) for capacity in (*capacities, size)])


def _held_in(model: Linearised, states: Int[Array, "*points size"]) -> Float[Array, "*points size"]:
    """Where each pair's held quantity is."""
    choices = jnp.zeros_like(model.scale), *model.bounds[:2], model.tableau.held
    return lax.select_n(
        states.astype(jnp.int32), *(jnp.broadcast_to(a, states.shape) for a in choices)
    )


def _place(
    model: Linearised,
    chosen: Int[Array, " k"],
    row: Float[Array, " columns"],
    value: Scalar,
    point: Points,
    goal: Scalar,
) -> Place:
    """`row` and `value` are the target's. They are appended to the `chosen` pairs."""
    (matrix, values, held, basic), k, size = model.tableau, len(chosen), model.size
    is_basic, face = point.states == int(State.BASIC), point.face[chosen]

    def with_target(array: Array, last: Scalar | float = 0) -> Array:
        return jnp.append(array[chosen], jnp.asarray(last, array.dtype))

    rows = jnp.vstack([matrix[chosen], row])
    rows = jnp.hstack([jnp.pad(rows[:, chosen], ((0, 0), (0, 1))), rows[:, size:]])
    start = Tableau(rows, with_target(values, value), with_target(held), with_target(basic))
    cell = start.moved_to(with_target(is_basic), with_target(_held_in(model, point.states)))
    bound = jnp.where(face > 0, model.bounds.lower[chosen], model.bounds.upper[chosen])
    limits = jnp.pad(jnp.where(is_basic[chosen] & (face != 0), bound, 0), (0, 1))

    active, unit = jnp.pad(face != 0, (0, 1)), nonzero_or_one(row_norms(cell.matrix[:, k + 1 :]))
    unit = lax.stop_gradient(unit)
    noise, h = cell.matrix[:, k + 1 :] / unit[:, None], (cell.values - limits) / unit
    # Sweeping on the face turns [[Q, c], [cᵀ, var t]] into [[Q⁻¹, -Q⁻¹c], [cᵀQ⁻¹, v]].
    swept, h = exchange(dot(noise, noise.T), active), jnp.where(active, h, 0)
    at_zero, rates = -dot(swept, h), swept[:, -1]
    nearest, least, v = cell.values[-1] + unit[-1] * at_zero[-1], -dot(h, at_zero), rates[-1]

    def holds(condition: Condition) -> Array:
        return point.condition == int(condition)

    # The last two conditions set a weighted sum of all the multipliers to zero.
    is_kink = jnp.pad(chosen.astype(point.kink.dtype) == point.kink, (0, 1)).astype(v.dtype)
    gains = dot(cell.matrix[:, : k + 1], is_kink) / unit
    weights = jnp.where(holds(Condition.ZERO_GAIN), gains, is_kink)
    on_face = jnp.where(active, weights, 0)
    to_zero = ratio_or_zero(-dot(on_face, at_zero), dot(on_face, rates) + weights[-1])
    room = jnp.where(holds(Condition.CRITICAL), jnp.abs(goal) - least, 0)
    to_null = jnp.where(holds(Condition.GIVEN_TARGET), goal - nearest, 0) / unit[-1]
    multiplier = (
        to_zero + jnp.sign(goal) * safe_sqrt(ratio_or_zero(room, v)) + ratio_or_zero(to_null, v)
    )
    forces = jnp.where(active, at_zero + multiplier * rates, 0).at[-1].set(multiplier)
    return Place(nearest + unit[-1] * multiplier * v, least + multiplier**2 * v, dot(forces, noise))

"""The passes over a replicate's scenarios, by kernels that read them where they lie.

Each is given the scenarios twice: as arrays, for the plain version that supplies the derivative,
and as the `Member`s of a batch, for the kernel that supplies the value.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._linalg import native
from jaxsvi._linalg.dense import dot
from jaxsvi._linalg.native import Member
from jaxsvi._trees import is_symbolic

# Adding in runs of this length rounds as little as XLA's own sum, for up to _RUN² scenarios.
_RUN = 32
_ABREAST_ENTRIES = 24
_UNROLLED_UP_TO = 16


def _has_kernel(scenarios: Array) -> bool:
    return native.is_available() and not is_symbolic(scenarios.shape[0])


def sum_of_scenarios(scenarios: Array, place: Member) -> Array:
    plain = scenarios.sum(axis=0)
    if not (_has_kernel(scenarios) and scenarios.size and len(scenarios) <= _RUN**2):
        return plain
    return _replace_value(plain, native.lane_by_lane(_sum_in_memory_order, place))


def affine_values(A: Array, b: Array, x: Array, places: list[Member]) -> Array:
    """A x + b for each scenario."""
    plain = _affine(A, b, x)
    if not _has_kernel(A):
        return plain
    return _replace_value(plain, native.lane_by_lane(_affine_in_place, *places, x))


def affine_changes(A: Array, steps: Array, place: Member) -> Array:
    """A_i @ steps[i] for each scenario."""
    plain = _changes(A, steps)
    if not _has_kernel(A):
        return plain
    return _replace_value(plain, native.lane_by_lane(_changes_in_place, place, steps))


def affine_traces(A: Array, matrix: Array, place: Member) -> Array:
    """trace(A_i @ matrix) for each scenario. It has no derivative."""
    if not _has_kernel(A):
        return dot(A.reshape(-1, matrix.size), matrix.T.ravel())
    return native.lane_by_lane(_products_in_place, place, matrix.T.ravel())


def _changes(A: Array, steps: Array) -> Array:
    q = steps.shape[1]
    if q > _UNROLLED_UP_TO:
        return jax.vmap(dot)(A, steps)
    return sum((A[:, :, j] * steps[:, j, None] for j in range(1, q)), A[:, :, 0] * steps[:, :1])


def _changes_in_place(A: Member, steps: Array) -> Array:
    if steps.shape[1] <= _UNROLLED_UP_TO:
        return _changes(A.whole(), steps)
    rows = jnp.arange(len(steps))
    return lax.map(lambda k: native.lane_by_lane(dot, A.row(k), native.entry(steps, k)), rows)


def _products_in_place(A: Member, vector: Array) -> Array:
    return native.lane_by_lane(dot, A.whole().reshape(-1, len(vector)), vector)


def _sum_in_memory_order(place: Member) -> Array:
    count, n, *shape = place.batch.shape
    # Small scenarios are added several abreast, to fill the vector registers.
    most = max(1, _ABREAST_ENTRIES // math.prod(shape))
    abreast = max(k for k in range(1, most + 1) if n % k == 0)
    n //= abreast
    flat = Member(place.batch.reshape(count, n, -1), place.position)
    zero = jnp.zeros(flat.batch.shape[2:], flat.batch.dtype)

    def run(number: Array) -> Array:
        stop = jnp.minimum(_RUN * (number + 1), n)
        return lax.fori_loop(_RUN * number, stop, lambda k, total: total + flat.row(k), zero)

    total = lax.fori_loop(0, -(-n // _RUN), lambda number, total: total + run(number), zero)
    first, *others = total.reshape(abreast, *shape)
    return sum(others, first)


def _affine(A: Array, b: Array, x: Array) -> Array:
    if len(x) > _UNROLLED_UP_TO:
        return dot(A, x) + b
    # Several times as fast as a batch of small matrix products.
    return sum((A[:, :, j] * x[j] for j in range(len(x))), b)


def _affine_in_place(A: Member, b: Member, x: Array) -> Array:
    if len(x) <= _UNROLLED_UP_TO:
        return _affine(A.whole(), b.whole(), x)
    # Fused with its slice, the product would not be vectorised.
    rows = jnp.arange(b.batch.shape[1])
    return lax.map(lambda k: native.lane_by_lane(dot, A.row(k), x), rows) + b.whole()


@jax.custom_jvp
def _replace_value(plain: Array, tuned: Array) -> Array:
    return tuned


@_replace_value.defjvp
def _replace_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _replace_value(*primals), tangents[0]

"""Small operations, in forms that a kernel may hold and that XLA compiles well there."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._linalg.dense import dot
from jaxsvi._linalg.native import entry, lane_by_lane


def positions(count: int) -> Array:
    return jnp.arange(count, dtype=jnp.int32)


def largest(score: Array) -> tuple[Array, Array]:
    """The index and value of a largest entry. `argmax` is slower, for its care over NaN."""

    def larger(a: Any, b: Any) -> tuple[Array, Array]:
        return lax.select(b[1] > a[1], b[0], a[0]), lax.select(b[1] > a[1], b[1], a[1])

    least = (jnp.int32(0), jnp.array(-jnp.inf, score.dtype))
    return lax.reduce((positions(len(score)), score), least, larger, (0,))


def greater(a: Array, b: Array | float) -> Array:
    """`jnp.maximum`, without the care over NaN that makes it slow to compile and to run."""
    return jnp.where(a > b, a, b)


def lesser(a: Array, b: Array | float) -> Array:
    return jnp.where(a < b, a, b)


def with_entry(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    """`array.at[index].set(value)` along an axis, for an index that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def _factors(matrix: Array, r: Array, c: Array) -> tuple[Array, Array]:
    in_row, in_column = positions(matrix.shape[0]) == r, positions(matrix.shape[1]) == c
    row, column = entry(matrix, r), entry(matrix, c, axis=1)
    return jnp.where(in_row, 1, column), jnp.where(in_column, 1, -row) * (1 / entry(row, c))


def pivot_terms(matrix: Array, r: Array, c: Array) -> tuple[Array, Array, Array]:
    """`pivot` is the first of these plus the outer product of the other two."""
    # Fused with the update, the factors would be found again for each entry.
    left, right = lane_by_lane(_factors, matrix, r, c)
    rest = with_entry(with_entry(matrix, r, jnp.zeros_like(right)), c, jnp.zeros_like(left), axis=1)
    return rest, left, right


def pivot(matrix: Array, r: Array, c: Array) -> Array:
    """Rewrite y = matrix @ u with y[r] and u[c] swapped."""
    rest, left, right = pivot_terms(matrix, r, c)
    return rest + left[:, None] * right[None]


def row_products(rows: Array) -> Array:
    """rows @ rows.T."""
    return lax.map(lambda row: dot(rows, row), rows)

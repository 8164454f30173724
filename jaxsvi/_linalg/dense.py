"""Dense algebra on one matrix."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# Up to this size, arithmetic written out in full is cheaper than a call to a library.
TINY = 4


def epsilon(array: Any) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def tolerance(array: Any) -> float:
    """The relative size below which a residual or a pivot counts as zero."""
    return float(epsilon(array) ** 0.75)


def dot(a: Array, b: Array) -> Array:
    """A matrix product in full precision, which is not the default on GPUs and TPUs."""
    sizes = (*a.shape, *b.shape)
    if len(sizes) == 4 and all(isinstance(k, int) and 0 < k <= TINY for k in sizes) and a.ndim == 2:
        return sum((a[:, k, None] * b[None, k] for k in range(1, len(b))), a[:, :1] * b[:1])
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(rows: Array) -> Array:
    """rows.T @ rows."""
    # With the transpose in memory, XLA picks a product that is faster on all but the narrowest.
    return dot(lax.optimization_barrier(rows.T) if rows.shape[1] > TINY else rows.T, rows)


def diagonal(matrix: Array) -> Array:
    """As a strided slice, which traces and runs faster than the gather of `jnp.diagonal`."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def identity(like: Array) -> Array:
    return jnp.eye(like.shape[0], dtype=like.dtype)


def generic_vector(like: Array) -> Array:
    """Fixed entries between 1/2 and 1, in no simple ratio."""
    return 0.75 + jnp.cos(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2) / 4


def square_root(count: int) -> Any:
    """Of a size, which may be symbolic."""
    return (1.0 * count) ** 0.5


def safe_sqrt(square: Array) -> Array:
    """The square root, with value and slope zero where rounding left the square at or below it."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def row_norms(matrix: Array) -> Array:
    return safe_sqrt(jnp.sum(matrix**2, axis=-1))


def nonzero_or_one(scale: Array) -> Array:
    return jnp.where(scale > 0, scale, 1)


def ratio_or_zero(numerator: Array | float, denominator: Array) -> Array:
    vanishes = denominator == 0
    return jnp.where(vanishes, 0, numerator / jnp.where(vanishes, 1, denominator))


def unless_cancelled(total: Array, terms: Array) -> Array:
    """A sum, or zero if it is only the rounding of terms of this size."""
    return jnp.where(jnp.abs(total) <= tolerance(total) * jnp.abs(terms), 0, total)


def principal_block(matrix: Array, mask: Array) -> Array:
    """The masked rows and columns of a matrix, and the identity elsewhere."""
    return jnp.where(mask[:, None] & mask[None, :], matrix, identity(matrix))

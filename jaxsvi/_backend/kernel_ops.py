"""Small operations, in forms that a kernel may hold and that XLA compiles well there."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Real, Shaped

from jaxsvi._backend.whole_loops import stored as stored
from jaxsvi._types import Foreign, Integer, Scalar


def positions(count: int) -> Int[Array, " count"]:
    return lax.iota(jnp.int32, count)


def largest(score: Float[Array, "..."]) -> tuple[Integer, Scalar]:
    """The flat index and value of a largest entry. `argmax` is slower, for its care over NaN."""

    def larger(a: Foreign, b: Foreign) -> tuple[Array, Array]:
        return lax.select(b[1] > a[1], b[0], a[0]), lax.select(b[1] > a[1], b[1], a[1])

    least = (jnp.int32(0), jnp.array(-jnp.inf, score.dtype))
    return lax.reduce((positions(score.size), stored(score).ravel()), least, larger, (0,))


def greater(a: Real[Array, "#*shape"], b: Real[Array, "#*shape"] | float) -> Real[Array, "*shape"]:
    """`jnp.maximum`, without the care over NaN that makes it slow to compile and to run."""
    return jnp.where(a > b, a, b)


def entry(array: Shaped[Array, "..."], index: Integer, axis: int = 0) -> Shaped[Array, "..."]:
    """`array[index]` along an axis. An index beyond the end gives the last entry."""
    part = lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    return stored(part) if axis else part


def with_entry(
    array: Shaped[Array, "*shape"], index: Integer, value: Shaped[Array, "..."], axis: int = 0
) -> Shaped[Array, "*shape"]:
    """`array.at[index].set(value)` along an axis, for an index that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def all_but(index: Integer, like: Float[Array, " k"]) -> Float[Array, " k"]:
    """Ones with one zero. A product with them is vectorised, where a choice would be a branch."""
    k = len(like)
    pattern = (np.arange(2 * k - 1) != k - 1).astype(like.dtype)
    return lax.dynamic_slice_in_dim(pattern, k - 1 - index, k, allow_negative_indices=False)


def pivot_terms(
    matrix: Float[Array, "m k"], r: Integer, c: Integer
) -> tuple[Float[Array, "m k"], Float[Array, " m"], Float[Array, " k"]]:
    """`pivot` is the first of these plus the outer product of the other two."""
    row, column = entry(matrix, r), entry(matrix, c, axis=1)
    other_rows, other_columns = all_but(r, column), all_but(c, row)
    left = column * other_rows + (1 - other_rows)
    right = ((1 - other_columns) - row * other_columns) * (1 / entry(column, r))
    rest = jnp.where(other_rows[:, None] * other_columns[None] > 0, matrix, 0)
    return rest, stored(left), stored(right)


def pivot(matrix: Float[Array, "m k"], r: Integer, c: Integer) -> Float[Array, "m k"]:
    """Rewrite y = matrix @ u with y[r] and u[c] swapped."""
    rest, left, right = pivot_terms(matrix, r, c)
    return rest + left[:, None] * right[None]

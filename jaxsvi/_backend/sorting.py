"""Sort floats as integers, which XLA does five times as fast on a CPU."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsvi._backend.derivatives import with_derivative_of


def _flipped(bits: Int[Array, " n"]) -> Int[Array, " n"]:
    """The bits of negative floats are in reverse order. This is its own inverse."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def _by_bits(values: Float[Array, " n"]) -> Float[Array, " n"]:
    bits = lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(_flipped(jnp.sort(_flipped(bits), stable=False)), values.dtype)


def ascending(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """`jnp.sort`, except that a NaN may go to either end."""
    return with_derivative_of(jnp.sort, _by_bits, values)

"""JAX's default random bits, exactly, from code that a CPU can vectorise.

On a CPU, JAX runs the Threefry cipher as a loop that sends every round through memory. This is the
same Threefry-2x32 of Salmon, Moraes, Dror and Shaw (2011), with its 20 rounds in registers.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, PRNGKeyArray, Shaped, UInt32

from jaxsvi._backend.kernels import kernel
from jaxsvi._backend.whole_loops import has_kernels
from jaxsvi._types import Foreign

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_WORTHWHILE = range(32, 2**32)


def _encrypt_counters(
    bit_width: int, count: int, key: UInt32[Array, "2"]
) -> Shaped[Array, " count"]:
    words = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = jnp.full(count, words[0]), jnp.arange(count, dtype=jnp.uint32) + words[1]
    for turn in range(20):
        rotation = _ROTATIONS[turn % 8]
        left += right
        right = left ^ (right << rotation | right >> 32 - rotation)
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left += words[injection % 3]
            right += words[(injection + 1) % 3] + injection
    if bit_width == 64:
        return left.astype(jnp.uint64) << 32 | right.astype(jnp.uint64)
    return (left ^ right).astype(f"uint{bit_width}")


def _stock(key: UInt32[Array, "2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _bits(key: UInt32[Array, "2"], bit_width: int, shape: Foreign) -> Shaped[Array, "..."]:
    count = math.prod(shape)
    if count not in _WORTHWHILE:
        return jax.random.bits(_stock(key), shape, f"uint{bit_width}")
    return kernel(partial(_encrypt_counters, bit_width, count), key).reshape(shape)


_VECTORISED: Foreign = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: jax.random.key_data(jax.random.split(_stock(key), shape)),
    random_bits=_bits,
    fold_in=lambda key, data: jax.random.key_data(jax.random.fold_in(_stock(key), data)),
    name="vectorised_threefry2x32",
    tag="vfry",
)


def vectorised_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key that draws what this one does, and sooner if it is JAX's default kind on a CPU."""
    is_default = key.dtype == _stock(jnp.zeros(2, jnp.uint32)).dtype
    if not (is_default and jax.threefry_partitionable.value and has_kernels()):
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key), impl=_VECTORISED)

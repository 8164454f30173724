"""Which devices there are, and how data reaches them."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Shaped

from jaxsvi._arguments import require_count
from jaxsvi._backend.context import in_a_trace
from jaxsvi._backend.meshes import AXIS, all_devices
from jaxsvi._backend.unaligned import LINE_BYTES, Unaligned, can_stay_in_place, in_place
from jaxsvi._trees import can_be_read, is_traced
from jaxsvi._types import Foreign

P = ParamSpec("P")
T = TypeVar("T")

_LARGE_BYTES = 2**22


def use_all_cores(count: int | None = None) -> int:
    """Make each CPU core a JAX device, so that `fit_batch` and `coverage_study` use them all.

    Call it before JAX computes anything.

    Args:
        count: How many. It defaults to the cores that this process may use.

    Returns:
        The number of CPU devices.

    Examples:
        >>> svi.use_all_cores(2)
        2
    """
    if count is None:
        count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = require_count("count", count or 1)
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        if jax.local_device_count(backend="cpu") != count:
            raise RuntimeError(
                "`use_all_cores` must be called before JAX computes anything. "
                "Move it to just after the imports."
            ) from None
    return count


def without_a_set_mesh(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that uses `all_devices()`, whatever its caller has set."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.sharding.get_abstract_mesh().empty or in_a_trace(()):
            return function(*args, **kwargs)
        with jax.set_mesh(None):
            return function(*args, **kwargs)

    return call


def untied(tree: T) -> T:
    """With no array tied to devices of its own, since those could not meet sharded ones."""
    everywhere = NamedSharding(all_devices(), PartitionSpec())

    def free(array: Foreign) -> Foreign:
        if is_traced(array) or not getattr(array, "committed", False):
            return array
        if not can_be_read(array):
            return jax.device_put(array, everywhere)
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            data, kind = np.asarray(jax.random.key_data(array)), jax.random.key_impl(array)
            return jax.random.wrap_key_data(jax.device_put(data), impl=kind)
        return np.asarray(array)

    return jax.tree.map(free, tree)


def shareable(array: Foreign) -> Foreign:
    """A large NumPy array in memory that a CPU device can use as it is; anything else unchanged.

    JAX's own copy is several times slower, since it uses small pages.
    """
    if not isinstance(array, np.ndarray) or jax.default_backend() != "cpu":
        return array
    ready = array.flags.c_contiguous and array.ctypes.data % LINE_BYTES == 0
    converted = array.dtype != jax.dtypes.canonicalize_dtype(array.dtype)
    if ready or converted or array.nbytes < _LARGE_BYTES:
        return array
    memory = np.empty(array.nbytes + LINE_BYTES, np.uint8)
    first = -memory.ctypes.data % LINE_BYTES
    copy = memory[first : first + array.nbytes].view(array.dtype).reshape(array.shape)
    threads = jax.local_device_count()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(np.copyto, np.array_split(copy, threads), np.array_split(array, threads)))
    return copy


def spread(array: Foreign, share: int) -> Shaped[Array, "rows ..."]:
    """Give each device `share` rows, without copying where the host's memory can be shared.

    If the rows do not divide evenly, the last devices' shares overlap those before them.
    """
    sharding = NamedSharding(all_devices(), PartitionSpec(AXIS))
    count, firsts = array.shape[0], _firsts_of_shares(array.shape[0], share)
    total = share * len(firsts)
    on_host = isinstance(array, np.ndarray) or (
        jax.default_backend() == "cpu"
        and len(array.devices()) == 1
        and not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    )
    if not on_host:
        return jax.device_put(
            array if count == total else array[rows_of_shares(count, share)], sharding
        )
    host = np.asarray(array)

    def piece(index: Foreign) -> np.ndarray:
        first = firsts[(index[0].start or 0) // share]
        return shareable(host[first : first + share])

    return jax.make_array_from_callback((total, *host.shape[1:]), sharding, piece)


def spread_in_place(array: Foreign, share: int) -> Shaped[Array, "rows ..."] | Unaligned:
    """`spread`, for a program that reads its batch a chunk at a time."""
    if can_stay_in_place(array):
        sharding = NamedSharding(all_devices(), PartitionSpec(AXIS))
        return in_place(array, _firsts_of_shares(len(array), share), share, sharding)
    return spread(array, share)


def rows_of_shares(count: int, share: int) -> np.ndarray:
    """The row of the batch that each position of a spread array holds."""
    return (_firsts_of_shares(count, share)[:, None] + np.arange(share)).ravel()


def _firsts_of_shares(count: int, share: int) -> np.ndarray:
    return np.minimum(share * np.arange(jax.device_count()), count - share)

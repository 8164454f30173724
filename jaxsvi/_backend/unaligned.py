"""Let CPU devices read a large NumPy batch where it lies.

JAX copies an array that does not start on a cache line, and NumPy's seldom do. So a device is given
the whole lines that its share touches, and copies one chunk at a time out of those, into its cache.
"""

import math

import jax
import numpy as np
from jax import lax
from jax.sharding import Sharding
from jaxtyping import Array, Int, Shaped
from numpy.lib.stride_tricks import as_strided

from jaxsvi._trees import record, static
from jaxsvi._types import Foreign, Integer

LINE_BYTES = 64
# Below this a copy costs little, and lets NumPy's arrays share a compilation with JAX's.
_LEAST_BYTES = 2**25


@record
class Unaligned:
    lines: Shaped[Array, "devices entries"]
    skipped: Int[Array, " devices"]  # The entries that come before a share.
    shape: tuple[int, ...] = static()  # Of a share.

    def rows(self, first: Integer, count: int) -> Shaped[Array, "count ..."]:
        """On one device."""
        entries = math.prod(self.shape[1:])
        start = self.skipped[0] + first.astype(np.int32) * entries
        part = lax.dynamic_slice_in_dim(self.lines.ravel(), start, count * entries)
        return part.reshape(count, *self.shape[1:])


def is_unaligned(node: Foreign) -> bool:
    return isinstance(node, Unaligned)


def can_stay_in_place(array: Foreign) -> bool:
    return (
        isinstance(array, np.ndarray)
        and (jax.default_backend(), jax.process_count()) == ("cpu", 1)
        and array.flags.c_contiguous
        and array.flags.aligned
        and array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
        and array.nbytes >= _LEAST_BYTES
        and array.size + 2 * LINE_BYTES < 2**31
    )


def in_place(array: np.ndarray, firsts: np.ndarray, share: int, sharding: Sharding) -> Unaligned:
    """With `share` rows for each device, from its entry of `firsts`."""
    line, entries = LINE_BYTES // array.itemsize, array[0].size
    before = array.ctypes.data % LINE_BYTES // array.itemsize
    # The memory before and after the array is in the same lines, and so in the same pages.
    start = as_strided(array, (before + 1,), (-array.itemsize,))[-1:]
    lines = as_strided(start, (-(-(before + array.size) // line) * line,), (array.itemsize,))
    offsets = before + firsts * entries
    length = min(len(lines), (-(-share * entries // line) + 1) * line)
    starts = np.minimum(offsets // line * line, len(lines) - length)

    def piece(index: Foreign) -> np.ndarray:
        return lines[None, starts[index[0].start or 0] :][:, :length]

    return Unaligned(
        jax.make_array_from_callback((len(firsts), length), sharding, piece),
        jax.device_put((offsets - starts).astype(np.int32), sharding),
        (share, *array.shape[1:]),
    )

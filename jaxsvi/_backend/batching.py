"""Functions that see a whole `vmap` batch at once, and maps that take one a chunk at a time."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from jaxsvi._backend.context import in_lockstep, in_this_context
from jaxsvi._backend.derivatives import with_derivative_of
from jaxsvi._trees import is_symbolic
from jaxsvi._types import Flag

T = TypeVar("T")

_UNSPLIT_WORK = 64_000


def require_replicates(size: int) -> None:
    if size == 0:
        raise ValueError("The axis of a `vmap` over jaxsvi must hold at least one replicate.")


def merge_batches(size: int, array: Shaped[Array, "..."], has_axis: bool) -> Shaped[Array, "..."]:
    """Fold the axis of one more `vmap` into the leading axis."""
    require_replicates(size)
    full = array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
    return full.reshape(size * full.shape[1], *full.shape[2:])


def split_batches(size: int, out: T) -> tuple[T, PyTree]:
    """Undo `merge_batches`, in the form that a `custom_vmap` rule returns."""
    out = jax.tree.map(lambda a: a.reshape(size, a.shape[0] // size, *a.shape[1:]), out)
    return out, jax.tree.map(lambda _: True, out)


def batchwise(function: Callable[..., T]) -> Callable[..., T]:
    """Turn a function of a batch into a function of one member, without a derivative.

    Any nesting of `vmap` over the result becomes one call of `function`.
    """
    many = jax.custom_batching.custom_vmap(in_this_context(function))

    @many.def_vmap
    def merge_axes(size: int, batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
        merged = jax.tree.map(partial(merge_batches, size), list(args), batched)
        return split_batches(size, many(*merged))

    def one(*args: PyTree) -> T:
        batch = jax.tree.map(lambda a: jnp.asarray(a)[None], lax.stop_gradient(args))
        return jax.tree.map(lambda a: a[0], many(*batch))

    return one


@jax.custom_batching.custom_vmap
def any_in_batch(flag: Flag) -> Flag:
    """Whether it holds anywhere in the enclosing `vmap`s, so that a branch on it stays a branch."""
    return flag


@any_in_batch.def_vmap
def _any_in_batch_rule(
    size: int, batched: list[bool], flag: Bool[Array, "..."]
) -> tuple[Flag, bool]:
    return any_in_batch(jnp.any(flag, axis=0) if batched[0] else flag), False


def map_in_chunks(function: Callable[[PyTree], T], batch: PyTree, chunk: int) -> T:
    """`jax.vmap(function)(batch)`, at most `chunk` members at a time.

    The last chunk overlaps its neighbour. A shorter one, as in `lax.map`, would compile the
    function twice.
    """
    count = jax.tree.leaves(batch)[0].shape[0]
    if is_symbolic(count) and not in_lockstep():
        return lax.map(function, batch)
    if is_symbolic(count) or count <= chunk:
        return jax.vmap(function)(batch)

    def stack(array: Shaped[Array, " count *rest"]) -> Shaped[Array, "chunks chunk *rest"]:
        if count % chunk:
            array = jnp.concatenate([array[: count - count % chunk], array[-chunk:]])
        return array.reshape(len(array) // chunk, chunk, *array.shape[1:])

    def sliced(piece: PyTree) -> PyTree:
        return jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, piece[1], chunk), piece[2])

    def run(piece: PyTree) -> T:
        # The stack may be a copy. Only reverse mode needs it, where a slice would cost a batch.
        members = with_derivative_of(lambda p: p[0], sliced, (*piece, lax.stop_gradient(batch)))
        return jax.vmap(function)(members)

    out = lax.map(run, (jax.tree.map(stack, batch), chunk_starts(count, chunk)))
    return jax.tree.map(partial(join_chunks, count), out)


def in_equal_pieces(
    function: Callable[[PyTree], T],
    batch: PyTree,
    size: int,
    done: Callable[[int], object] = int,
) -> T:
    """`function(batch)` outside a trace, with one compilation for batches of any length.

    `done` is told how many members each piece has finished.
    """
    batch, parts = jax.device_get(batch), []
    count = len(jax.tree.leaves(batch)[0])
    for start in range(0, count, size):
        members = np.arange(start, start + size).clip(max=count - 1)
        parts.append(jax.device_get(function(jax.tree.map(itemgetter(members), batch))))
        done(min(size, count - start))
    return jax.tree.map(lambda *arrays: jnp.asarray(np.concatenate(arrays)[:count]), *parts)


def chunk_starts(count: int, chunk: int) -> Int[Array, " chunks"]:
    return jnp.minimum(chunk * jnp.arange(-(-count // chunk)), count - chunk)


def join_chunks(
    count: int, parts: Shaped[Array, "chunks chunk *rest"]
) -> Shaped[Array, " count *rest"]:
    """Join equal chunks, the last of which overlaps its neighbour."""
    chunks, chunk = parts.shape[:2]
    whole = parts.reshape(chunks * chunk, *parts.shape[2:])
    if count == len(whole):
        return whole
    return jnp.concatenate([whole[: len(whole) - chunk], parts[-1, len(whole) - count :]])


def lapack_call(function: Callable[..., T], *arrays: PyTree, cost: int = 1) -> T:
    """`function(*arrays)` for a matrix and perhaps a right side. It has no derivative.

    jaxlib splits a large batch over XLA's thread pool, and waits for the pieces on a thread of that
    same pool. Once as many calls do so as there are cores, none can finish. So a CPU takes a batch
    in groups that are too small to be split. `cost` is the work as a multiple of a solve's.
    """
    size = arrays[0].shape[0]
    work = cost * size * max(array.size for array in arrays)
    group = 2**31 if in_lockstep() else max(1, _UNSPLIT_WORK // work)
    return batchwise(lambda *batch: map_in_chunks(lambda a: function(*a), batch, group))(*arrays)

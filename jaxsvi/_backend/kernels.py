"""Kernels: functions of one replicate that a CPU runs as a compiled loop over the whole batch.

A kernel may hold elementwise operations, slices, loops, branches and matrix-vector products.
XLA refuses one with a sort, a scatter or a library call, which a matrix product or a sum over an
axis can become.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree, Shaped

from jaxsvi._backend.batching import merge_batches, split_batches
from jaxsvi._backend.context import in_this_context
from jaxsvi._backend.whole_loops import compiled_whole, has_kernels, stored
from jaxsvi._trees import record, static
from jaxsvi._types import Foreign, Integer

T = TypeVar("T")


class BatchView(NamedTuple):
    """`batch[position]`, left in place for a kernel to read. A slice would be a copy."""

    batch: Shaped[Array, "batch ..."]
    position: Integer

    @staticmethod
    def alone(array: Foreign) -> "BatchView":
        return BatchView(jnp.asarray(array)[None], jnp.int32(0))

    def whole(self) -> Shaped[Array, "..."]:
        return lax.dynamic_index_in_dim(
            self.batch, self.position, keepdims=False, allow_negative_indices=False
        )

    def row(self, k: Foreign) -> Shaped[Array, "..."]:
        shape = self.batch.shape[2:]
        start = [jnp.asarray(i, jnp.int32) for i in (self.position, k, *[0] * len(shape))]
        row = lax.dynamic_slice(self.batch, start, (1, 1, *shape), allow_negative_indices=False)
        return row[0, 0]


def _is_view(node: Foreign) -> bool:
    return isinstance(node, BatchView)


@record
class _Flat:
    """XLA copies a matrix one entry at a time, and a vector in whole registers."""

    entries: Shaped[Array, "..."]
    shape: tuple[int, ...] = static()

    @staticmethod
    def of(array: Shaped[Array, "..."]) -> "_Flat":
        return _Flat(stored(array).ravel() if array.ndim > 1 else array, array.shape)

    def restored(self) -> Shaped[Array, "batch ..."]:
        return self.entries.reshape(self.entries.shape[0], *self.shape)


def _is_flat(node: Foreign) -> bool:
    return isinstance(node, _Flat)


def _copied(batch: Shaped[Array, "batch ..."], position: Integer, stays: bool) -> Array:
    """A matrix as a batch of one, which any position then reads, since slices are clamped."""
    count, *shape = batch.shape
    if stays or count == 1 or len(shape) < 2:
        return batch
    row = BatchView(batch.reshape(count, math.prod(shape)), position).whole()
    return stored(row).reshape(1, *shape)


def kernel(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)` as one kernel, which under `vmap` takes replicates in turn, so none waits.

    The function must close over no arrays, and has no derivative. Called inside another kernel, it
    computes its result once, where XLA might repeat the work for each entry that uses it.

    Where there are no kernels it is mapped by `vmap`.
    """
    args = lax.stop_gradient(args)
    if not has_kernels():
        return function(*args)
    leaves, structure = jax.tree.flatten(args, is_leaf=_is_view)
    in_place = [_is_view(leaf) for leaf in leaves]

    @in_this_context
    def one(batches: list[Array], positions: list[Array]) -> T:
        views = zip(map(BatchView, batches, positions), in_place, strict=True)
        given = [view if stays else view.whole() for view, stays in views]
        return function(*jax.tree.unflatten(structure, given))

    def in_turn(batches: list[Array], indices: list[Array]) -> T:
        if indices[0].shape[0] == 1:
            return jax.tree.map(lambda a: a[None], one(batches, [index[0] for index in indices]))

        def flat(positions: list[Array]) -> PyTree:
            own = list(map(_copied, batches, positions, in_place))
            return jax.tree.map(_Flat.of, one(own, positions))

        return jax.tree.map(_Flat.restored, lax.map(flat, indices), is_leaf=_is_flat)

    @jax.custom_batching.custom_vmap
    @in_this_context
    def many(batches: list[Array], indices: list[Array]) -> T:
        return compiled_whole(in_turn, jax.vmap(one, (None, 0)), batches, indices)

    @many.def_vmap
    def merge_axes(
        size: int, batched: Foreign, batches: Foreign, indices: Foreign
    ) -> tuple[T, Foreign]:
        # An array that all replicates share stays single, and only its index is repeated.
        for k, (is_own, index_is_own) in enumerate(zip(*batched, strict=True)):
            indices[k] = merge_batches(size, indices[k], index_is_own)
            if is_own:
                firsts = batches[k].shape[1] * jnp.arange(size, dtype=jnp.int32)
                indices[k] += firsts.repeat(indices[k].shape[0] // size)
                batches[k] = merge_batches(size, batches[k], True)
        return split_batches(size, many(batches, indices))

    views = [leaf if _is_view(leaf) else BatchView.alone(leaf) for leaf in leaves]
    out = many([view.batch for view in views], [view.position[None] for view in views])
    return jax.tree.map(lambda a: a[0], out)

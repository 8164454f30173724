"""Run a function of one replicate on many: on every device, and a chunk at a time."""

import enum
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import PyTree

from jaxsvi._backend.batching import chunk_starts, join_chunks, map_in_chunks, require_replicates
from jaxsvi._backend.chunks import cache_worth, chunk_for, results_at_once
from jaxsvi._backend.compilation import entry_point
from jaxsvi._backend.context import in_a_trace, in_this_context
from jaxsvi._backend.derivatives import with_derivative_of
from jaxsvi._backend.devices import rows_of_shares, shareable, spread_in_place, untied
from jaxsvi._backend.meshes import (
    AXIS,
    all_devices,
    anchored,
    automatic_devices,
    mesh_of,
    on_own_devices,
    per_device,
)
from jaxsvi._backend.tuning import DEFAULT, ONE_RESULT, SEARCHES, Tuning
from jaxsvi._backend.unaligned import can_stay_in_place, is_unaligned
from jaxsvi._types import Integer

T = TypeVar("T")


def split_batch(batch: T, is_own: T) -> tuple[T, T]:
    """What the replicates share, and what each has of its own. Each has None for the other."""
    return (
        jax.tree.map(lambda leaf, own: None if own else leaf, batch, is_own),
        jax.tree.map(lambda leaf, own: leaf if own else None, batch, is_own),
    )


def _joined(shared: T, own: T) -> T:
    return jax.tree.map(
        lambda a, b: b if a is None else a, shared, own, is_leaf=lambda a: a is None
    )


def _with_views(one: T, batch: T, position: Integer) -> T:
    """Tell each part that has a method `viewed_in` where it lies in the batch."""

    def can_view(part: PyTree) -> bool:
        return hasattr(part, "viewed_in")

    def viewed(part: PyTree, whole: PyTree) -> PyTree:
        return part.viewed_in(whole, position) if can_view(part) else part

    return jax.tree.map(viewed, one, batch, is_leaf=can_view)


def _map_share(
    function: Callable[[PyTree], T], size: int, chunk: int | None, shared: PyTree, own: PyTree
) -> T:
    """`jax.vmap(function)` over `own`, given the two parts that `split_batch` makes."""
    count = jax.tree.leaves(own)[0].shape[0]
    if chunk is None:
        chunk = chunk_for(
            lambda *one: function(_joined(*one)), shared, own, cache_worth(size, count)
        )

    def from_copies(batch: PyTree) -> T:
        return map_in_chunks(lambda one: function(_joined(batch[0], one)), batch[1], chunk)

    def in_place(batch: PyTree) -> T:
        shared, own = batch
        positions = jnp.arange(count, dtype=jnp.int32)
        return map_in_chunks(
            lambda one: function(_with_views(_joined(shared, one[0]), own, one[1])),
            (own, positions),
            chunk,
        )

    return with_derivative_of(from_copies, in_place, (shared, own))


def _map_unaligned(
    function: Callable[[PyTree], T], size: int, chunk: int | None, shared: PyTree, own: PyTree
) -> T:
    count = jax.tree.leaves(own, is_leaf=is_unaligned)[0].shape[0]
    length = min(count, chunk or cache_worth(size, count))

    def from_row(first: Integer) -> T:
        def rows(leaf: PyTree) -> PyTree:
            if is_unaligned(leaf):
                return leaf.rows(first, length)
            return lax.dynamic_slice_in_dim(leaf, first, length)

        part = jax.tree.map(rows, own, is_leaf=is_unaligned)
        return _map_share(function, size, length, shared, part)

    return jax.tree.map(partial(join_chunks, count), lax.map(from_row, chunk_starts(count, length)))


def chunked_under_vmap(function: Callable[[PyTree], T], inputs: PyTree, size: int) -> T:
    """`function(inputs)`, which a caller's `vmap` maps in chunks. A replicate has `size` bytes."""
    forward = jax.custom_batching.custom_vmap(function)
    map_share = partial(_map_share, function, size, None)

    @forward.def_vmap
    @in_this_context
    def in_chunks(count: int, is_own: PyTree, batch: PyTree) -> tuple[T, PyTree]:
        require_replicates(count)
        out = entry_point()(partial(on_own_devices, map_share))(*split_batch(batch, is_own[0]))
        return out, jax.tree.map(lambda _: True, out)

    # `custom_vmap` has no reverse mode.
    return with_derivative_of(function, forward, inputs)


def on_all_devices(batch: PyTree, is_own: PyTree, share: int) -> tuple[PyTree, PyTree]:
    """Split a batch, and place `share` replicates on each device, for `map_replicates`."""
    shared, own = split_batch(batch, is_own)
    is_alone = jax.device_count() == 1 and any(map(can_stay_in_place, jax.tree.leaves(own)))
    if _is_ours_to_spread(batch) or (is_alone and _is_ours_to_place(batch)):
        return untied(shared), jax.tree.map(partial(spread_in_place, share=share), own)
    return anchored((shared, jax.tree.map(shareable, own)))


def _is_ours_to_spread(batch: PyTree) -> bool:
    return jax.device_count() > 1 and _is_ours_to_place(batch)


def _is_ours_to_place(batch: PyTree) -> bool:
    """A trace may be tied to any devices, and a mesh is the caller's choice of them."""
    has_mesh = mesh_of(batch).explicit_axes or not jax.sharding.get_abstract_mesh().empty
    return not has_mesh and not in_a_trace(batch)


def share_of(batch: PyTree, count: int) -> int:
    """How many of its `count` replicates each device takes."""
    devices = jax.device_count() if _is_ours_to_spread(batch) else automatic_devices(mesh_of(batch))
    return -(-count // devices)


def map_replicates(
    function: Callable[[PyTree], T],
    shared: PyTree,
    own: PyTree,
    count: int,
    size: int,
    chunk: int | None,
) -> T:
    """Over what `on_all_devices` placed. A replicate has `size` bytes."""
    has_unaligned = any(map(is_unaligned, jax.tree.leaves(own, is_leaf=is_unaligned)))
    map_share = _map_unaligned if has_unaligned else _map_share
    out = on_own_devices(partial(map_share, function, size, chunk), shared, own)
    placed = jax.tree.leaves(out)[0].shape[0]
    if placed == count:
        return out
    first_copies = np.unique(rows_of_shares(count, placed // jax.device_count()), return_index=True)
    return jax.tree.map(lambda a: a[first_copies[1]], out)


class Effort(enum.Enum):
    """What a function of a result does, and so how it is tuned for one replicate and for many."""

    FORMULA = ONE_RESULT, DEFAULT
    SHORT_SEARCH = ONE_RESULT, SEARCHES
    # A compiled program runs in the background, where it can be watched and interrupted.
    LONG_SEARCH = SEARCHES, SEARCHES


def for_each_replicate(
    function: Callable[..., T],
    own: tuple[PyTree, ...],
    *shared: PyTree,
    effort: Effort = Effort.FORMULA,
    **static: Hashable,
) -> T:
    """`function(*own, *shared, **static)` for each replicate. `own` starts with a result."""
    for_one, for_many = effort.value
    tuning = for_many if own[0].status.ndim else for_one
    return _tuned(tuning)(function, tuple(static.items()), own, shared)


@cache
def _tuned(tuning: Tuning) -> Callable[..., PyTree]:
    return entry_point(0, 1, tuning=tuning)(_for_each)


def _for_each(function: Callable[..., T], static: PyTree, own: PyTree, shared: PyTree) -> T:
    status, q = own[0].status, own[0].x.shape[-1]

    def for_one(shared: PyTree, one: PyTree) -> T:
        return function(*one, *shared, **dict(static))

    if not status.ndim:
        return for_one(shared, own)

    def for_share(shared: PyTree, share: PyTree) -> T:
        chunk = chunk_for(for_one, shared, share, results_at_once(q, share[0].status.size))
        return map_in_chunks(partial(for_one, shared), share, chunk)

    flat = jax.tree.map(lambda a: a.reshape(status.size, *a.shape[status.ndim :]), own)
    out = on_own_devices(for_share, shared, flat)
    return jax.tree.map(lambda a: a.reshape(status.shape + a.shape[1:]), out)


def sum_over_replicates(
    function: Callable[[PyTree, Integer], tuple[PyTree, PyTree]],
    shared: PyTree,
    span: tuple[Integer, Integer],
    chunk: int,
    listed: int,
) -> tuple[PyTree, PyTree]:
    """`function(shared, index)` for each index in the span, on every device of every process.

    Its first result is summed. Its second holds numbers, which are kept for indices below `listed`.
    """
    stride = chunk * jax.device_count()

    def on_device(shared: PyTree, span: PyTree) -> PyTree:
        (first, stop), many = span, jax.jit(jax.vmap(partial(function, shared)))
        offsets = lax.axis_index(AXIS) * chunk + jnp.arange(chunk, dtype=jnp.int32)

        def add_chunk(step: Integer, totals: PyTree) -> PyTree:
            index = first + step * stride + offsets
            terms, numbers = jax.tree.map(
                lambda a: jax.vmap(jnp.where)(index < stop, a, jnp.zeros_like(a)),
                many(jnp.minimum(index, stop - 1)),
            )
            return (
                jax.tree.map(lambda total, a: total + a.sum(0, total.dtype), totals[0], terms),
                jax.tree.map(
                    lambda total, a: total.at[index].add(a, mode="drop"), totals[1], numbers
                ),
            )

        terms, numbers = jax.eval_shape(many, offsets)
        zeros = (
            jax.tree.map(
                lambda a: jnp.zeros(a.shape[1:], "int32" if a.dtype == bool else a.dtype), terms
            ),
            jax.tree.map(lambda a: jnp.zeros(listed, a.dtype), numbers),
        )
        steps = (stop - first + stride - 1) // stride
        return lax.psum(lax.fori_loop(jnp.int32(0), steps, add_chunk, zeros), AXIS)

    return per_device(on_device, all_devices(), PartitionSpec(), PartitionSpec())(shared, span)

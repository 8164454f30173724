"""Compile a nest of loops into one CPU function, as a C compiler would.

XLA otherwise dispatches each operation of a loop on its own, which costs more than the arithmetic
on a small matrix. It has a mark for code to compile whole, but does not promise to keep it, so the
mark is used only with releases that have been tested. Elsewhere the same code runs under `vmap`.

A kernel may hold elementwise operations, slices, loops, branches and matrix-vector products.
XLA refuses one with a library call, which a matrix product or a sum over an axis can become.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsvi._linalg.lanes import merge_lanes, split_lanes
from jaxsvi._versions import compiles_whole_loops

T = TypeVar("T")


class Member(NamedTuple):
    """`batch[position]`, left in place for a kernel to read. A slice would be a copy."""

    batch: Array
    position: Array

    @staticmethod
    def alone(array: Any) -> "Member":
        return Member(jnp.asarray(array)[None], jnp.int32(0))

    def whole(self) -> Array:
        return entry(self.batch, self.position)

    def row(self, k: Any) -> Array:
        shape = self.batch.shape[2:]
        start = [jnp.asarray(i, jnp.int32) for i in (self.position, k, *[0] * len(shape))]
        row = lax.dynamic_slice(self.batch, start, (1, 1, *shape), allow_negative_indices=False)
        return row[0, 0]


def _is_member(node: Any) -> bool:
    return isinstance(node, Member)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def is_available() -> bool:
    return jax.default_backend() == "cpu" and compiles_whole_loops()


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, compiled whole. Inside another kernel, it stops fusion across its ends."""
    if not is_available():
        return function

    def with_witness(*args: Any) -> tuple[Array, T]:
        # XLA aborts if it finds an argument unused, so this output reads them all.
        firsts = [a[(0,) * a.ndim].astype(bool) for a in jax.tree.leaves(args) if a.size]
        return reduce(operator.xor, firsts), function(*args)

    def call(*args: Any) -> T:
        # A constant that XLA could see would be folded in, and leave its argument unused.
        witness, out = jax.jit(with_witness)(*lax.optimization_barrier(args))
        witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((witness, out))[1]

    return call


def lane_by_lane(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Under `vmap`, one kernel takes the lanes in turn, so none waits.

    The function must close over no arrays. It has no derivative.
    """
    args = lax.stop_gradient(args)
    if not is_available():
        return function(*args)
    leaves, structure = jax.tree.flatten(args, is_leaf=_is_member)
    in_place = [_is_member(leaf) for leaf in leaves]

    def in_turn(batches: list[Array], indices: list[Array]) -> T:
        def one(lane: list[Array]) -> T:
            members = zip(map(Member, batches, lane), in_place, strict=True)
            given = [member if stays else member.whole() for member, stays in members]
            return function(*jax.tree.unflatten(structure, given))

        return lax.map(one, indices)

    many = jax.custom_batching.custom_vmap(as_one_kernel(in_turn))

    @many.def_vmap
    def merge_axes(size: int, batched: Any, batches: Any, indices: Any) -> tuple[T, Any]:
        # An array that all lanes share stays single, and only its index is repeated.
        for k, (is_own, index_is_own) in enumerate(zip(*batched, strict=True)):
            indices[k] = merge_lanes(size, indices[k], index_is_own)
            if is_own:
                firsts = batches[k].shape[1] * jnp.arange(size, dtype=jnp.int32)
                indices[k] += firsts.repeat(len(indices[k]) // size)
                batches[k] = merge_lanes(size, batches[k], True)
        return split_lanes(size, many(batches, indices))

    members = [leaf if _is_member(leaf) else Member.alone(leaf) for leaf in leaves]
    out = many([m.batch for m in members], [m.position[None] for m in members])
    return jax.tree.map(lambda a: a[0], out)

"""Functions that see a whole `vmap` batch at once. Each member of the batch is a *lane*."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

_CACHED_ENTRIES = 2**15
_MOST_LANES = 128


def with_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """Turn a function of arrays with a leading lane axis into a function of one lane.

    Any nesting of `vmap` over the result becomes one call of `function`.
    """
    many = jax.custom_batching.custom_vmap(function)

    @many.def_vmap
    def merge_axes(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        def merge(array: Array, has_axis: bool) -> Array:
            full = array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
            return full.reshape(size * full.shape[1], *full.shape[2:])

        out = many(*jax.tree.map(merge, list(args), batched))
        out = jax.tree.map(lambda a: a.reshape(size, a.shape[0] // size, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    def one(*args: Any) -> T:
        lanes = jax.tree.map(lambda a: jnp.asarray(a)[None], lax.stop_gradient(args))
        return jax.tree.map(lambda a: a[0], many(*lanes))

    return one


def lanes_last(kernel: Callable[..., T]) -> Callable[..., T]:
    """Run a kernel whose arrays have their lanes on the last axis, where XLA vectorises them.

    A CPU takes the lanes in groups that fit its cache, so a slow lane holds up its group alone.
    """

    def transposed(args: Any) -> T:
        out = kernel(*jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), args))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out)

    def grouped(*args: Any) -> T:
        leaves = jax.tree.leaves(args)
        lanes = leaves[0].shape[0]
        entries = max(leaf.size for leaf in leaves) // lanes
        width = min(_MOST_LANES, max(32, _CACHED_ENTRIES // entries // 8 * 8))
        if lanes <= width or jax.default_backend() != "cpu":
            return transposed(args)
        groups = -(-lanes // width)

        def split(array: Array) -> Array:
            padding = [(0, groups * width - lanes)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding, mode="edge").reshape(groups, width, *array.shape[1:])

        out = lax.map(transposed, jax.tree.map(split, args))
        return jax.tree.map(lambda a: a.reshape(groups * width, *a.shape[2:])[:lanes], out)

    return with_lanes(grouped)


def rarely(function: Callable[..., T], needed: Array, default: T, *args: Any) -> T:
    """`function(*args)` if `needed`, else `default`. It has no derivative.

    Under `vmap` a `lax.cond` runs both branches for everyone. This visits the lanes in need.
    """

    def visit(needed: Array, out: T, args: Any) -> T:
        def serve_next(carry: tuple[Array, T]) -> tuple[Array, T]:
            waiting, out = carry
            lane = jnp.argmax(waiting)
            result = function(*jax.tree.map(lambda a: a[lane], args))
            out = jax.tree.map(lambda whole, new: whole.at[lane].set(new), out, result)
            return waiting.at[lane].set(False), out

        return lax.while_loop(lambda carry: jnp.any(carry[0]), serve_next, (needed, out))[1]

    return with_lanes(visit)(needed, default, args)


def map_in_chunks(function: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """`jax.vmap(function)(batch)`, at most `chunk` members at a time.

    The last chunk overlaps its neighbour. Padding would copy the batch, and a shorter chunk, as
    in `lax.map`, would compile the function twice.
    """
    count = jax.tree.leaves(batch)[0].shape[0]
    if count <= chunk:
        return jax.vmap(function)(batch)
    chunks = -(-count // chunk)

    def run(_: None, start: Array) -> tuple[None, T]:
        members = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, chunk), batch)
        return None, jax.vmap(function)(members)

    def join(parts: Array) -> Array:
        whole = parts.reshape(chunks * chunk, *parts.shape[2:])
        if count == chunks * chunk:
            return whole
        return jnp.concatenate([whole[: (chunks - 1) * chunk], parts[-1, chunks * chunk - count :]])

    starts = jnp.minimum(chunk * jnp.arange(chunks), count - chunk)
    return jax.tree.map(join, lax.scan(run, None, starts)[1])


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """An integer's maximum over every enclosing `vmap`, so that a branch on it stays a branch."""
    return value


@largest_in_batch.def_vmap
def _largest_in_batch_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(value, axis=0) if batched[0] else value), False

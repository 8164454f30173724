"""Functions that see a whole `vmap` batch at once. Each member of the batch is a *lane*."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._trees import is_symbolic

T = TypeVar("T")


def require_lanes(size: int) -> None:
    if size == 0:
        raise ValueError("The axis of a `vmap` over jaxsvi must hold at least one replicate.")


def merge_lanes(size: int, array: Array, has_axis: bool) -> Array:
    """Fold the axis of one more `vmap` into the lanes."""
    require_lanes(size)
    full = array if has_axis else jnp.broadcast_to(array, (size, *array.shape))
    return full.reshape(size * full.shape[1], *full.shape[2:])


def split_lanes(size: int, out: T) -> tuple[T, Any]:
    """Undo `merge_lanes`, in the form that a `custom_vmap` rule returns."""
    out = jax.tree.map(lambda a: a.reshape(size, a.shape[0] // size, *a.shape[1:]), out)
    return out, jax.tree.map(lambda _: True, out)


def with_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """Turn a function of arrays with a leading lane axis into a function of one lane.

    Any nesting of `vmap` over the result becomes one call of `function`.
    """
    many = jax.custom_batching.custom_vmap(function)

    @many.def_vmap
    def merge_axes(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        return split_lanes(
            size, many(*jax.tree.map(partial(merge_lanes, size), list(args), batched))
        )

    def one(*args: Any) -> T:
        lanes = jax.tree.map(lambda a: jnp.asarray(a)[None], lax.stop_gradient(args))
        return jax.tree.map(lambda a: a[0], many(*lanes))

    return one


def rarely(function: Callable[..., T], needed: Array, default: T, *args: Any) -> T:
    """`function(*args)` if `needed`, else `default`. It has no derivative.

    Under `vmap` a `lax.cond` runs both branches for everyone. This visits the lanes in need.
    """

    def serve(lane: Any, out: T, args: Any) -> T:
        result = function(*jax.tree.map(lambda a: a[lane], args))
        return jax.tree.map(lambda whole, new: whole.at[lane].set(new), out, result)

    def visit(needed: Array, out: T, args: Any) -> T:
        if needed.shape[0] == 1:
            # XLA would find the body of a loop over one lane invariant, and always run it.
            return lax.cond(needed[0], lambda: serve(0, out, args), lambda: out)

        def serve_next(carry: tuple[Array, T]) -> tuple[Array, T]:
            waiting, out = carry
            lane = jnp.argmax(waiting)
            return waiting.at[lane].set(False), serve(lane, out, args)

        return lax.while_loop(lambda carry: jnp.any(carry[0]), serve_next, (needed, out))[1]

    return with_lanes(visit)(needed, default, args)


def if_any(needed: Array, function: Callable[[], T], otherwise: T) -> T:
    """`function()` for every lane if any has need of it, else `otherwise`."""
    return lax.cond(largest_in_batch(needed.astype(jnp.int32)) > 0, function, lambda: otherwise)


def map_in_chunks(function: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """`jax.vmap(function)(batch)`, at most `chunk` members at a time.

    The last chunk overlaps its neighbour. Padding would copy the batch, and a shorter chunk, as
    in `lax.map`, would compile the function twice.
    """
    count = jax.tree.leaves(batch)[0].shape[0]
    if is_symbolic(count):
        return lax.map(function, batch)
    if count <= chunk:
        return jax.vmap(function)(batch)

    def run(start: Array) -> T:
        members = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, chunk), batch)
        return jax.vmap(function)(members)

    starts = jnp.minimum(chunk * jnp.arange(-(-count // chunk)), count - chunk)
    return jax.tree.map(partial(join_chunks, count), lax.map(run, starts))


def map_in_stacked_chunks(function: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """`map_in_chunks` for reverse mode, where each of its slices would cost a whole batch."""
    count = jax.tree.leaves(batch)[0].shape[0]
    if is_symbolic(count):
        return lax.map(function, batch)
    if count <= chunk:
        return jax.vmap(function)(batch)

    def stack(array: Array) -> Array:
        if count % chunk:
            array = jnp.concatenate([array[: count - count % chunk], array[-chunk:]])
        return array.reshape(len(array) // chunk, chunk, *array.shape[1:])

    out = lax.map(jax.vmap(function), jax.tree.map(stack, batch))
    return jax.tree.map(partial(join_chunks, count), out)


def join_chunks(count: int, parts: Array) -> Array:
    """Join equal chunks, the last of which overlaps its neighbour."""
    chunks, chunk = parts.shape[:2]
    whole = parts.reshape(chunks * chunk, *parts.shape[2:])
    if count == len(whole):
        return whole
    return jnp.concatenate([whole[: len(whole) - chunk], parts[-1, len(whole) - count :]])


@jax.custom_batching.custom_vmap
def largest_in_batch(value: Array) -> Array:
    """An integer's maximum over every enclosing `vmap`, so that a branch on it stays a branch."""
    return value


@largest_in_batch.def_vmap
def _largest_in_batch_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return largest_in_batch(jnp.max(value, axis=0) if batched[0] else value), False

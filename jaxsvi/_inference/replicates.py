"""Fit a batch of replicates a chunk at a time, so that each is finished while it is in cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._inference.request import Request
from jaxsvi._limits import chunk_for, solve_bytes
from jaxsvi._linalg.lanes import map_in_chunks, map_in_stacked_chunks
from jaxsvi._linalg.native import Member
from jaxsvi._solvers.implicit import with_derivative_of

T = TypeVar("T")


def replicate_bytes(request: Request, axes: int) -> int:
    """The memory that one replicate touches: its scenarios, their values and a few matrices."""
    field, q = request.field, request.S.dim
    shapes = [leaf.shape[axes - 1 :] for leaf in field.scenarios]
    numbers = sum(int(np.prod(shape)) for shape in shapes) + shapes[0][0] * q
    return numbers * np.dtype(field.dtype).itemsize + solve_bytes(request.S, field.dtype) // 8


def map_replicates(fit_one: Callable[[Request], T], batch: Request, own: Request, chunk: int) -> T:
    """`jax.vmap(fit_one)`, over the leaves of `batch` that are true in `own`."""

    def varying(batch: Request) -> Request:
        return jax.tree.map(lambda leaf, is_own: leaf if is_own else None, batch, own)

    def joined(batch: Request, parts: Request) -> Request:
        return jax.tree.map(lambda whole, part: whole if part is None else part, batch, parts)

    def from_copies(batch: Request) -> T:
        return map_in_stacked_chunks(lambda a: fit_one(joined(batch, a)), varying(batch), chunk)

    def in_place(batch: Request) -> T:
        def one(replicate: tuple[Request, Array]) -> T:
            request, position = joined(batch, replicate[0]), replicate[1]
            places = [
                Member(leaf, position) if is_own else Member.alone(leaf)
                for leaf, is_own in zip(batch.field.scenarios, own.field.scenarios, strict=True)
            ]
            return fit_one(request._replace(field=request.field.placed_at(places)))

        positions = jnp.arange(len(jax.tree.leaves(varying(batch))[0]), dtype=jnp.int32)
        return map_in_chunks(one, (varying(batch), positions), chunk)

    return with_derivative_of(from_copies, in_place, batch)


def chunked_under_vmap(fit_one: Callable[[Request], T], request: Request) -> T:
    """`fit_one(request)`, which a caller's own `vmap` will map as `fit_batch` does."""
    size = replicate_bytes(request, 1)
    forward = jax.custom_batching.custom_vmap(fit_one)

    @forward.def_vmap
    def in_chunks(count: int, own: Any, batch: Request) -> tuple[T, Any]:
        fits = map_replicates(fit_one, batch, own[0], chunk_for(size, count))
        return fits, jax.tree.map(lambda _: True, fits)

    # `custom_vmap` has no reverse mode.
    return with_derivative_of(fit_one, forward, request)

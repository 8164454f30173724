"""Fit a batch of replicates a chunk at a time, so that each is finished while it is in cache."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._inference.request import Request
from jaxsvi._limits import chunk_for, solve_bytes
from jaxsvi._linalg.lanes import map_in_chunks, map_in_stacked_chunks, require_lanes
from jaxsvi._linalg.native import Member
from jaxsvi._meshes import entry_point, on_own_devices
from jaxsvi._solvers.implicit import with_derivative_of

T = TypeVar("T")


def replicate_bytes(request: Request, axes: int) -> int:
    """The memory that one replicate touches: its scenarios, their values and a few matrices."""
    field, q = request.field, request.S.dim
    shapes = [leaf.shape[axes - 1 :] for leaf in field.scenarios]
    numbers = sum(math.prod(shape) for shape in shapes) + shapes[0][0] * q
    return numbers * np.dtype(field.dtype).itemsize + solve_bytes(request.S, field.dtype) // 8


def map_replicates(fit_one: Callable[[Request], T], shared: Request, own: Request, chunk: int) -> T:
    """`jax.vmap(fit_one)` over `own`, given the two parts that `split_request` makes."""

    def from_copies(batch: tuple[Request, Request]) -> T:
        return map_in_stacked_chunks(lambda a: fit_one(_joined(batch[0], a)), batch[1], chunk)

    def in_place(batch: tuple[Request, Request]) -> T:
        shared, own = batch

        def one(replicate: tuple[Request, Array]) -> T:
            request, position = _joined(shared, replicate[0]), replicate[1]
            places = [
                Member.alone(leaf) if whole is None else Member(whole, position)
                for leaf, whole in zip(request.field.scenarios, own.field.scenarios, strict=True)
            ]
            return fit_one(request._replace(field=request.field.placed_at(places)))

        positions = jnp.arange(jax.tree.leaves(own)[0].shape[0], dtype=jnp.int32)
        return map_in_chunks(one, (own, positions), chunk)

    return with_derivative_of(from_copies, in_place, (shared, own))


def _joined(shared: Request, own: Request) -> Request:
    return jax.tree.map(
        lambda a, b: b if a is None else a, shared, own, is_leaf=lambda a: a is None
    )


def split_request(batch: Request, is_own: Request) -> tuple[Request, Request]:
    """What the replicates share, and what each has of its own."""
    return (
        jax.tree.map(lambda leaf, own: None if own else leaf, batch, is_own),
        jax.tree.map(lambda leaf, own: leaf if own else None, batch, is_own),
    )


def chunked_under_vmap(fit_one: Callable[[Request], T], request: Request) -> T:
    """`fit_one(request)`, which a caller's own `vmap` will map as `fit_batch` does."""
    size = replicate_bytes(request, 1)
    forward = jax.custom_batching.custom_vmap(fit_one)

    def fit_share(shared: Request, own: Request) -> T:
        chunk = chunk_for(size, jax.tree.leaves(own)[0].shape[0])
        return map_replicates(fit_one, shared, own, chunk)

    @forward.def_vmap
    def in_chunks(count: int, is_own: Any, batch: Request) -> tuple[T, Any]:
        require_lanes(count)
        fits = entry_point()(partial(on_own_devices, fit_share))(*split_request(batch, is_own[0]))
        return fits, jax.tree.map(lambda _: True, fits)

    # `custom_vmap` has no reverse mode.
    return with_derivative_of(fit_one, forward, request)

"""Fit a batch of replicates a chunk at a time, so that each is finished while it is in cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvi._inference.request import Request
from jaxsvi._limits import chunk_for, solve_bytes
from jaxsvi._linalg.lanes import map_in_chunks
from jaxsvi._linalg.native import Member
from jaxsvi._solvers.implicit import jvp_of_moving

T = TypeVar("T")


def replicate_bytes(request: Request, axes: int) -> int:
    """The memory that one replicate touches: its scenarios, their values and a few matrices."""
    field, q = request.field, request.S.dim
    shapes = [leaf.shape[axes - 1 :] for leaf in field.scenarios]
    numbers = sum(int(np.prod(shape)) for shape in shapes) + shapes[0][0] * q
    return numbers * np.dtype(field.dtype).itemsize + solve_bytes(request.S, field.dtype) // 8


def map_replicates(fit_one: Callable[[Request], T], batch: Request, own: Request, chunk: int) -> T:
    """`jax.vmap(fit_one)`, over the leaves of `batch` that are true in `own`."""
    varying = jax.tree.map(lambda leaf, is_own: leaf if is_own else None, batch, own)

    def one(replicate: tuple[Request, Array]) -> T:
        parts, position = replicate
        request = jax.tree.map(lambda whole, part: whole if part is None else part, batch, parts)
        field = request.field
        if not field.affine_in_scenario:
            return fit_one(request)
        places = [
            Member(lax.stop_gradient(leaf), position) if is_own else Member.alone(leaf)
            for leaf, is_own in zip(batch.field.scenarios, own.field.scenarios, strict=True)
        ]
        return fit_one(request._replace(field=field.with_scenarios(field.scenarios, places)))

    positions = jnp.arange(len(jax.tree.leaves(varying)[0]), dtype=jnp.int32)
    return map_in_chunks(one, (varying, positions), chunk)


def chunked_under_vmap(fit_one: Callable[[Request], T], request: Request) -> T:
    """`fit_one(request)`, which a caller's own `vmap` will map as `fit_batch` does."""
    size = replicate_bytes(request, 1)
    forward = jax.custom_batching.custom_vmap(fit_one)

    @forward.def_vmap
    def in_chunks(count: int, own: Any, batch: Request) -> tuple[T, Any]:
        fits = map_replicates(fit_one, batch, own[0], chunk_for(size, count))
        return fits, jax.tree.map(lambda _: True, fits)

    # `custom_vmap` has no reverse mode, so derivatives go round it.
    run = jax.custom_jvp(lambda request: forward(request))
    run.defjvp(lambda p, t: jvp_of_moving(fit_one, p[0], t[0]), symbolic_zeros=True)
    return run(request)

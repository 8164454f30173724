"""Branches that few replicates need. Under `vmap`, a `lax.cond` would run them for all.

A *safeguard* is such a branch that most programs never take, and so is compiled only on demand:
see `with_lazy_safeguards`. Its `default` must be a failure wherever it is `needed`.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxsvi._backend.batching import any_in_batch, batchwise
from jaxsvi._backend.context import in_lockstep, omits_safeguards
from jaxsvi._backend.lockstep import in_groups
from jaxsvi._trees import choose
from jaxsvi._types import Flag, Integer

T = TypeVar("T")


def cond_each(needed: Flag, function: Callable[..., T], default: T, *args: PyTree) -> T:
    """`function(*args)` if `needed`, else `default`, for only the replicates in need.

    A CPU takes them in turn, and an accelerator together. The function must close over no arrays,
    and has no derivative.
    """

    def serve(replicate: Integer | int, out: T, args: PyTree) -> T:
        result = function(*jax.tree.map(lambda a: a[replicate], args))
        return jax.tree.map(lambda whole, new: whole.at[replicate].set(new), out, result)

    def visit(needed: Bool[Array, " batch"], out: T, args: PyTree) -> T:
        if needed.shape[0] == 1:
            # XLA would find the body of a loop over one replicate invariant, and always run it.
            return lax.cond(needed[0], lambda: serve(0, out, args), lambda: out)
        if in_lockstep():
            return in_groups(function, needed, out, args)

        def serve_next(carry: tuple[Bool[Array, " batch"], T]) -> tuple[Bool[Array, " batch"], T]:
            waiting, out = carry
            replicate = jnp.argmax(waiting)
            return waiting.at[replicate].set(False), serve(replicate, out, args)

        return lax.while_loop(lambda carry: jnp.any(carry[0]), serve_next, (needed, out))[1]

    return batchwise(visit)(needed, default, args)


def cond_any(needed: Flag, function: Callable[[], T], default: T) -> T:
    """`function()` if `needed`, else `default`. A batch runs it for all if any is in need."""
    return lax.cond(
        any_in_batch(needed), lambda: choose(needed, function(), default), lambda: default
    )


def safeguard_each(needed: Flag, function: Callable[..., T], default: T, *args: PyTree) -> T:
    """`cond_each` for a safeguard."""
    return default if omits_safeguards.value else cond_each(needed, function, default, *args)


def safeguard_any(needed: Flag, function: Callable[[], T], default: T) -> T:
    """`cond_any` for a safeguard."""
    return default if omits_safeguards.value else cond_any(needed, function, default)

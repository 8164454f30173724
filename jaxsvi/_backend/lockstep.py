"""Loops on an accelerator, where a batch takes each step together."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import max_dim, min_dim
from jaxtyping import Array, Bool, PyTree

T = TypeVar("T")

# A group is a share of its batch, so that serving all takes a bounded number of rounds.
_GROUPS = 16
_SMALLEST_GROUP = 1024


def in_groups(
    function: Callable[..., T], waiting: Bool[Array, " batch"], out: T, args: PyTree
) -> T:
    """Put `function(*args)` into `out` for the members that are waiting, a group at a time."""
    count = waiting.shape[0]
    size = min_dim(count, max_dim(_SMALLEST_GROUP, (count + _GROUPS - 1) // _GROUPS))

    def serve(carry: tuple[Bool[Array, " batch"], T]) -> tuple[Bool[Array, " batch"], T]:
        (chosen,) = jnp.nonzero(carry[0], size=size, fill_value=count)
        # A spare place repeats the first member, and so prolongs no inner loop.
        places = jnp.where(chosen < count, chosen, chosen[0])
        new = False, jax.vmap(function)(*jax.tree.map(lambda a: a[places], args))
        return jax.tree.map(lambda a, part: a.at[chosen].set(part, mode="drop"), carry, new)

    return lax.while_loop(lambda carry: jnp.any(carry[0]), serve, (waiting, out))[1]

"""Loops on an accelerator, where a batch takes each step together."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import max_dim, min_dim
from jaxtyping import Array, Bool, PyTree

from jaxsvi._backend.batching import batchwise
from jaxsvi._backend.context import in_lockstep
from jaxsvi._types import Flag

T = TypeVar("T")

# A group is a share of its batch, so that a step by all takes a bounded number of rounds.
_GROUPS = 16
_SMALLEST_GROUP = 1024


def in_groups(
    step: Callable[[T, PyTree], tuple[Flag, T]],
    waiting: Bool[Array, " batch"],
    states: T,
    given: PyTree,
) -> T:
    """Gather a group of the members that are waiting, and step them together, until none waits.

    `step(state, given)` gives whether that member waits again, and its new state.
    """
    count = waiting.shape[0]
    size = min_dim(count, max_dim(_SMALLEST_GROUP, (count + _GROUPS - 1) // _GROUPS))

    def serve(carry: tuple[Bool[Array, " batch"], T]) -> tuple[Bool[Array, " batch"], T]:
        (chosen,) = jnp.nonzero(carry[0], size=size, fill_value=count)
        # A spare place repeats the first member, and so prolongs no inner loop.
        places = jnp.where(chosen < count, chosen, chosen[0])
        new = jax.vmap(step)(*jax.tree.map(lambda a: a[places], (carry[1], given)))
        return jax.tree.map(lambda a, part: a.at[chosen].set(part, mode="drop"), carry, new)

    return lax.while_loop(lambda carry: jnp.any(carry[0]), serve, (waiting, states))[1]


def uneven_loop(
    goes_on: Callable[[T, PyTree], Flag], body: Callable[[T, PyTree], T], start: T, given: PyTree
) -> T:
    """`lax.while_loop`, for a loop that a few members of a batch stay in far longer than the rest.

    Under `vmap`, all would take as many steps as the slowest. The functions must close over no
    arrays, and there is no derivative.
    """
    if not in_lockstep():
        return lax.while_loop(lambda s: goes_on(s, given), lambda s: body(s, given), start)

    def step(state: T, given: PyTree) -> tuple[Flag, T]:
        state = body(state, given)
        return goes_on(state, given), state

    def together(starts: T, given: PyTree) -> T:
        return in_groups(step, jax.vmap(goes_on)(starts, given), starts, given)

    return batchwise(together)(start, given)


def map_independent(function: Callable[[PyTree], T], batch: PyTree) -> T:
    """Over a short leading axis: in turn on a CPU, where a kernel may hold it, and else at once."""
    return jax.vmap(function)(batch) if in_lockstep() else lax.map(function, batch)

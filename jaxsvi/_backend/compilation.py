"""What to compile, and when."""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jaxsvi._backend.context import for_accelerator, full_precision, in_a_trace, omits_safeguards
from jaxsvi._backend.executables import Executable
from jaxsvi._backend.mappings import RoomForCode
from jaxsvi._backend.meshes import without_sharding_in_types
from jaxsvi._backend.platforms import for_any_platform, for_this_platform
from jaxsvi._backend.tuning import DEFAULT, Tuning
from jaxsvi._trees import in_some_of
from jaxsvi._types import Foreign

T = TypeVar("T")

_MOST_EXECUTABLES = 128  # Each holds megabytes.

_needs_safeguards: set[int] = set()


def entry_point(
    *static: int, tuning: Tuning = DEFAULT
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these static positions, for a function that users' arrays reach.

    Below it, no code need know of sharding, the kind of device is chosen, and products are at full
    precision.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def prepared(*args: PyTree) -> T:
            moving = [k for k in range(len(args)) if k not in static]
            is_outermost = for_accelerator.value is None
            inner = in_a_callers_trace if is_outermost else function
            of_arrays = in_some_of(lambda given: inner(*given), _only(static, args), moving)
            if is_outermost:
                of_arrays = functools.partial(for_any_platform, of_arrays)
            with full_precision():
                return without_sharding_in_types(of_arrays, *(args[k] for k in moving))

        in_a_callers_trace = jax.jit(prepared, static_argnums=static)

        @functools.wraps(function)
        def call(*args: PyTree) -> T:
            arrays, structure = jax.tree.flatten([a for k, a in enumerate(args) if k not in static])
            if in_a_trace(arrays):
                return in_a_callers_trace(*args)
            fixed = tuple((k, args[k]) for k in static)
            return _executable(prepared, tuning, fixed, structure, _shapes(arrays))(*arrays)

        return call

    return decorate


def _only(positions: tuple[int, ...], args: tuple[PyTree, ...]) -> list[PyTree]:
    """Without the tracers among the others, which a lowering rule would keep alive."""
    return [arg if k in positions else None for k, arg in enumerate(args)]


def _shapes(leaves: list[Foreign]) -> tuple[Hashable, ...]:
    return tuple(getattr(leaf, "shape", ()) for leaf in leaves)


@functools.lru_cache(maxsize=_MOST_EXECUTABLES)
def _executable(
    function: Callable[..., T],
    tuning: Tuning,
    fixed: tuple[tuple[int, Hashable], ...],
    structure: Foreign,
    shapes: tuple[Hashable, ...],
) -> Executable[T]:
    def of_arrays(*arrays: Foreign) -> T:
        args = jax.tree.unflatten(structure, arrays)
        for position, value in fixed:
            args.insert(position, value)
        with for_this_platform():
            return function(*args)

    of_arrays.__name__ = of_arrays.__qualname__ = function.__name__
    return Executable(of_arrays, tuning, _make_room)


_make_room = RoomForCode(_executable.cache_clear)


def with_lazy_safeguards(
    function: Callable[..., T], *args: PyTree, failed: Callable[[T], object]
) -> T:
    """`function(*args)` without its safeguards, and again with them if any of the result `failed`.

    They are most of the compile time. Where results can be seen, outside a trace, they are compiled
    only once a problem of this shape has asked for them.
    """
    leaves, structure = jax.tree.flatten(args)
    if not in_a_trace(leaves):
        signature = hash((structure, *(getattr(leaf, "shape", leaf) for leaf in leaves)))
        if signature not in _needs_safeguards:
            with omits_safeguards(True):
                result = function(*args)
            if not failed(result):
                return result
            _needs_safeguards.add(signature)
    with omits_safeguards(False):
        return function(*args)

"""What to compile, and how. These choices are open only outside a trace."""

import functools
import os
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jaxtyping import PyTree

from jaxsvi._backend.context import full_precision, in_a_trace, omits_safeguards
from jaxsvi._backend.meshes import without_sharding_in_types
from jaxsvi._trees import in_some_of
from jaxsvi._types import Foreign

T = TypeVar("T")
Options = tuple[tuple[str, bool | int], ...]

# A code generator that starts twice as fast. Its code can be slower, which matters for batches.
QUICK_START: Options = (("xla_cpu_use_fusion_emitters", False),)
# For a call on one replicate that makes no pass over the data.
QUICKEST_START: Options = (*QUICK_START, ("xla_backend_optimization_level", 1))
# 512-bit registers, where a CPU has them, speed up random draws.
WIDE_VECTORS: Options = (("xla_cpu_prefer_vector_width", 512),)

_needs_safeguards: set[int] = set()


def entry_point(
    *static: int, options: Options = ()
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit` with these static positions, for a function that users' arrays reach.

    Below it, no code need know of sharding, and products are at full precision.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @partial(jax.jit, static_argnums=static)
        @functools.wraps(function)
        def jitted(*args: PyTree) -> T:
            moving = [k for k in range(len(args)) if k not in static]
            of_arrays = in_some_of(lambda args: function(*args), args, moving)
            with full_precision():
                return without_sharding_in_types(of_arrays, *(args[k] for k in moving))

        return with_options(jitted, static, options)

    return decorate


@functools.cache
def with_options(
    jitted: Callable[..., T], static: tuple[int, ...], options: Options
) -> Callable[..., T]:
    """JAX takes options only for the outermost `jit`. One that XLA_FLAGS sets is left alone."""

    @functools.cache
    def outermost() -> Callable[..., T]:
        flags = os.environ.get("XLA_FLAGS", "")
        usable = {name: value for name, value in options if name not in flags}
        usable = {name: value for name, value in usable.items() if _is_known(name, value)}
        return jax.jit(jitted, static_argnums=static, compiler_options=usable) if usable else jitted

    @functools.wraps(jitted)
    def call(*args: PyTree) -> T:
        return (jitted if in_a_trace(args) else outermost())(*args)

    return call if options else jitted


@functools.cache
def _is_known(name: str, value: Foreign) -> bool:
    try:
        jax.jit(abs).lower(1).compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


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

"""Choices of what to compile, and how, that are open only outside a trace."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsvi._trees import is_traced

T = TypeVar("T")

_LEVEL = "xla_backend_optimization_level"
_needed_care: set[int] = set()


def in_a_trace(inputs: Any) -> bool:
    # Under `jit`, even an operation on a constant is traced.
    return is_traced(inputs) or is_traced(jax.device_put(0))


def hasty_first(run: Callable[[bool], T], inputs: Any, passed: Callable[[T], Any]) -> T:
    """`run(hasty=True)`, and then `run(hasty=False)` unless all of the result `passed`.

    The safeguards that few problems need are most of the compile time. Where results can be seen,
    outside a trace, they are compiled only once a problem of this shape has asked for them.
    """
    if in_a_trace(inputs):
        return run(False)
    leaves, structure = jax.tree.flatten(inputs)
    signature = hash((structure, *(getattr(leaf, "shape", leaf) for leaf in leaves)))
    if signature not in _needed_care:
        result = run(True)
        if passed(result):
            return result
        _needed_care.add(signature)
    return run(False)


def call_quickly(
    function: Callable[..., T], static: tuple[int, ...], *args: Any, is_brief: bool = False
) -> T:
    """Call a jitted function with a code generator that starts twice as fast.

    Its code can be slower, which matters for batches. JAX allows the choice only outside a trace.
    A brief call, for one replicate and with no pass over the data, is also optimised less.
    """
    if in_a_trace(args):
        return function(*args)
    options: list[tuple[str, Any]] = [("xla_cpu_use_fusion_emitters", False)]
    if is_brief and _LEVEL not in os.environ.get("XLA_FLAGS", ""):
        options.append((_LEVEL, 1))
    return _with_options(function, static, *options)(*args)


def with_wide_vectors(function: Callable[..., T], static: tuple[int, ...]) -> Callable[..., T]:
    """Let a function use 512-bit registers where a CPU has them, which speeds up random draws."""
    return _with_options(function, static, ("xla_cpu_prefer_vector_width", 512))


@functools.cache
def _with_options(
    function: Callable[..., T], static: tuple[int, ...], *options: tuple[str, Any]
) -> Callable[..., T]:
    known = {name: value for name, value in options if _is_known(name, value)}
    return jax.jit(function, static_argnums=static, compiler_options=known or None)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(abs).lower(1).compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True

"""Ways to compile less when a call is made outside any trace, where its wait is felt."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxsvi._trees import is_traced

T = TypeVar("T")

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


@functools.cache
def _quick_options() -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(1).compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}  # This XLA has no such option.
    return options


@functools.cache
def _quick(function: Callable[..., T], static: tuple[int, ...]) -> Callable[..., T]:
    return jax.jit(function, static_argnums=static, compiler_options=_quick_options())


def call_quickly(function: Callable[..., T], static: tuple[int, ...], *args: Any) -> T:
    """Call a jitted function on one replicate, with a code generator that starts twice as fast.

    Its code can be slower, which matters for batches. JAX allows the choice only outside a trace.
    """
    return function(*args) if in_a_trace(args) else _quick(function, static)(*args)

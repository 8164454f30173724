"""Keep float64 for ready models and their results, though JAX is in its 32-bit mode.

That mode cuts a JAX array of float64 at its first use, and in a pickle. So such a result holds
NumPy's arrays, and each of its methods turns 64-bit mode on while it runs.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsvi._sources import with_origin_of
from jaxsvi._trees import in_a_trace

T = TypeVar("T")


def is_in_32_bit_mode() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(np.float64) != np.float64)


def _is_wide(result: PyTree) -> bool:
    first = jax.tree.leaves(result)[0]
    return isinstance(first, np.ndarray) and first.dtype == np.float64


def _in_numpy(result: T) -> T:
    copy = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, result)
    return with_origin_of(result, copy)


def _in_jax(result: T) -> T:
    copy = jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, result)
    return with_origin_of(result, copy)


def in_64_bit_mode(fit: Callable[[], T]) -> T:
    """Run a fit in 64-bit mode, from outside it. A result in float32 keeps JAX's arrays."""
    with jax.enable_x64(True):
        result = _in_numpy(fit())
    return result if _is_wide(result) else _in_jax(result)


def _keeping_precision(method: Callable[..., T]) -> Callable[..., T]:
    @functools.wraps(method)
    def call(result: PyTree, *args: Any, **kwargs: Any) -> T:
        if not (is_in_32_bit_mode() and _is_wide(result)):
            return method(result, *args, **kwargs)
        if in_a_trace((args, kwargs)):
            return method(_in_jax(result), *args, **kwargs)
        with jax.enable_x64(True):
            return _in_numpy(method(_in_jax(result), *args, **kwargs))

    return call


def keeps_precision(cls: type[T]) -> type[T]:
    """Make each public member of a result run in the precision of the result's first array."""
    for name, member in inspect.getmembers(cls):
        if name.startswith("_"):
            continue
        if isinstance(member, property) and member.fget:
            setattr(cls, name, property(_keeping_precision(member.fget)))
        elif inspect.isfunction(member):
            setattr(cls, name, _keeping_precision(member))
    return cls

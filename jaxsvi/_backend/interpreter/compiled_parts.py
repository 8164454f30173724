"""The parts of an interpreted program that XLA runs: searches, and what NumPy has no rule for."""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import PyTree

from jaxsvi._backend.interpreter.arithmetic import Operation
from jaxsvi._backend.tracing.jaxprs import alone
from jaxsvi._backend.tuning import ONE_RESULT, SEARCHES, SMALL_SEARCH, compiler_options
from jaxsvi._trees import numpy_can_hold
from jaxsvi._types import Foreign

T = TypeVar("T")

_SMALL_SEARCH_ENTRIES = 512
_NAME = "jaxsvi.always_compiled"  # No `def` can give a function this name.


class _Tracing(threading.local):
    is_for_numpy = False


tracing = _Tracing()


def as_numpy(array: Foreign, like: Foreign) -> Foreign:
    return np.asarray(array, like.dtype) if numpy_can_hold(like) else array


def in_jax(owner: Foreign, equation: JaxprEqn) -> Operation:
    """Its machine code is freed with it, which that of an eager call would not be."""
    jaxpr = alone(owner, equation)
    run = jax.jit(
        lambda *args: jax.core.eval_jaxpr(jaxpr, [], *args),
        compiler_options=compiler_options(ONE_RESULT),
    )
    return lambda *args: list(map(as_numpy, run(*args), jaxpr.out_avals))


class AlwaysCompiled(Generic[T]):
    """A search that is too long for NumPy. Its first argument is static.

    The interpreted programs that call it with the same shapes share one compilation.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        def search(*args: PyTree) -> T:
            return function(*args)

        search.__name__ = _NAME
        self._jitted = jax.jit(search, static_argnums=0)

    def expect(self, *shapes: PyTree) -> None:
        """Start to compile it on another thread, while the program that will call it is traced."""
        if tracing.is_for_numpy:
            _compiling(self._jitted.trace(*shapes).jaxpr)

    def __call__(self, *args: PyTree) -> T:
        return self._jitted(*args)


def is_a_search(equation: JaxprEqn) -> bool:
    return equation.params["name"] == _NAME


def compiled_search(jaxpr: Foreign) -> Operation:
    return lambda *args: list(map(np.asarray, _compiling(jaxpr).result()(*args)))


@functools.lru_cache(maxsize=32)
def _compiling(jaxpr: Foreign) -> Future[jax.stages.Compiled]:
    is_small = max(like.size for like in jaxpr.in_avals) <= _SMALL_SEARCH_ENTRIES
    lowered = jax.jit(jaxpr_as_fun(jaxpr)).lower(*jaxpr.in_avals)
    pool = ThreadPoolExecutor(1)
    compiled = pool.submit(
        lowered.compile, compiler_options(SMALL_SEARCH if is_small else SEARCHES)
    )
    pool.shutdown(wait=False)
    return compiled

"""The parts of an interpreted program that XLA runs: searches, and what NumPy has no rule for."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import PyTree

from jaxsvi._backend.context import is_unoptimised
from jaxsvi._backend.interpreter.arithmetic import Operation
from jaxsvi._backend.tracing.jaxprs import alone
from jaxsvi._backend.tuning import ONE_RESULT, SEARCHES, SMALL_SEARCH, compiler_options
from jaxsvi._trees import numpy_can_hold
from jaxsvi._types import Foreign

T = TypeVar("T")

_SMALL_SEARCH_ENTRIES = 512
_STEPS_TO_OPTIMISE = 2**16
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

    Its last result counts the steps that it took. The interpreted programs that call it with the
    same shapes share one compilation.
    """

    def __init__(self, function: Callable[..., T]) -> None:
        def search(*args: PyTree) -> T:
            return function(*args)

        search.__name__ = _NAME
        self._jitted = jax.jit(search, static_argnums=0)

    def expect(self, *shapes: PyTree) -> None:
        """Start to compile it on another thread, while the program that will call it is traced."""
        if tracing.is_for_numpy:
            _search_for(self._jitted.trace(*shapes).jaxpr)

    def __call__(self, *args: PyTree) -> T:
        return self._jitted(*args)


def is_a_search(equation: JaxprEqn) -> bool:
    return equation.params["name"] == _NAME


class _Search:
    """A small one is compiled without optimisation, until its steps have cost as much as that."""

    def __init__(self, jaxpr: Foreign) -> None:
        self._jaxpr = jaxpr
        self._compile(is_quick=max(like.size for like in jaxpr.in_avals) <= _SMALL_SEARCH_ENTRIES)

    def _compile(self, is_quick: bool) -> None:
        with is_unoptimised(is_quick):
            lowered = jax.jit(jaxpr_as_fun(self._jaxpr)).lower(*self._jaxpr.in_avals)
        pool, tuning = ThreadPoolExecutor(1), SMALL_SEARCH if is_quick else SEARCHES
        self._code = pool.submit(lambda: lowered.compile(compiler_options(tuning)))
        pool.shutdown(wait=False)
        self._steps_left = _STEPS_TO_OPTIMISE if is_quick else math.inf

    def __call__(self, *args: Foreign) -> list[np.ndarray]:
        if self._steps_left < 0:
            self._compile(is_quick=False)
        results = list(map(np.asarray, self._code.result()(*args)))
        self._steps_left -= int(results[-1].sum())
        return results


_search_for = functools.lru_cache(maxsize=32)(_Search)


def compiled_search(jaxpr: Foreign) -> Operation:
    return lambda *args: _search_for(jaxpr)(*args)

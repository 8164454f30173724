"""A function at one set of shapes, which NumPy runs until compiling it would pay.

XLA takes about as long to compile an operation as NumPy takes to run it 400 times. Waiting for that
much work costs at most twice the better choice, however many calls are to come.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import jax
import numpy as np

from jaxsvi._backend.interpreter.compiled_parts import as_numpy
from jaxsvi._backend.interpreter.steps import BetterCompiled, Meter, size_of, steps_of
from jaxsvi._backend.tuning import Tuning, compiler_options
from jaxsvi._types import Foreign

T = TypeVar("T")

_WORK_TO_COMPILE = 400
# A call that would leave room for fewer than this many is compiled at once.
_FEWEST_CALLS = 8


def are_untied(arrays: Sequence[Foreign]) -> bool:
    """Whether results may go to the default device."""
    is_placed = any(getattr(array, "committed", False) for array in arrays)
    return not is_placed and jax.sharding.get_abstract_mesh().empty


def _numpy_may_run(arrays: Sequence[Foreign]) -> bool:
    """Whether the caller has asked nothing of JAX's own execution."""
    settings: Foreign = jax.config
    return (
        jax.default_backend() == "cpu"
        and not (settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs)
        and are_untied(arrays)
    )


def _for_a_device(value: Foreign, like: Foreign) -> Foreign:
    if like.weak_type:
        return value.item()
    return value if isinstance(value, jax.Array) else np.array(value)  # It may be the caller's.


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """A trace makes many objects that stay alive. Searching them takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Executable(Generic[T]):
    """It owns its trace and its machine code, which are freed with it."""

    def __init__(
        self, function: Callable[..., T], tuning: Tuning, before_compiling: Callable[[], None]
    ) -> None:
        self._function, self._tuning, self._before_compiling = function, tuning, before_compiling
        self._plain = jax.jit(function)
        self._is_interpreted, self._work, self._budget = tuning.starts_in_numpy, 0.0, 0
        self._has_run = False

    @functools.cached_property
    def _compiled(self) -> Callable[..., T]:
        self._before_compiling()
        return jax.jit(self._function, compiler_options=compiler_options(self._tuning))

    def __call__(self, *arrays: Foreign) -> T:
        is_first, self._has_run = not self._has_run, True
        with _collector_paused() if is_first else contextlib.nullcontext():
            return self._run(*arrays)

    def _run(self, *arrays: Foreign) -> T:
        if self._is_interpreted and _numpy_may_run(arrays):
            try:
                return self._interpreted(*arrays)
            except BetterCompiled:
                self._is_interpreted = False
        return self._compiled(*arrays)

    def _interpreted(self, *arrays: Foreign) -> T:
        traced = self._plain.trace(*arrays)
        jaxpr = traced.jaxpr
        # An effect could not be taken back, and NumPy has no weak types.
        if jaxpr.effects or any(out.weak_type and out.ndim for out in jaxpr.out_avals):
            raise BetterCompiled
        self._budget = self._budget or _WORK_TO_COMPILE * size_of(jaxpr)
        meter = Meter(min(self._budget / _FEWEST_CALLS, self._budget - self._work))
        with np.errstate(all="ignore"):
            found = steps_of(jaxpr)(meter, *map(as_numpy, arrays, jaxpr.in_avals))
        self._work += meter.used
        results = jax.device_put(list(map(_for_a_device, found, jaxpr.out_avals)))
        return jax.tree.unflatten(traced.out_tree, results)

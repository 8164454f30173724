"""What every ready model does with its data before it reads them."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxsvi._data.empty_rows import ignoring_empty_rows
from jaxsvi._data.scenarios import is_beyond_float32
from jaxsvi._precision import in_64_bit_mode, is_in_32_bit_mode
from jaxsvi._trees import in_a_trace

P = ParamSpec("P")
T = TypeVar("T")


def at_full_precision(*data: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Fit as in 64-bit mode, unless the arguments with these names are all JAX's own arrays."""

    def decorate(model: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(model)

        @functools.wraps(model)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            if not is_in_32_bit_mode() or in_a_trace((args, kwargs)):
                return model(*args, **kwargs)
            given = signature.bind(*args, **kwargs).arguments
            arrays = [a for a in map(given.get, data) if not isinstance(a, int | float | None)]
            if all(isinstance(a, jax.Array) and not is_beyond_float32(a) for a in arrays):
                return model(*args, **kwargs)
            return in_64_bit_mode(lambda: model(*args, **kwargs))

        return call

    return decorate


def ready_model(
    *data: str, beside: tuple[str, ...] = ()
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Fit these arguments `at_full_precision`, and without their empty rows."""
    return lambda model: at_full_precision(*data)(ignoring_empty_rows(*data, beside=beside)(model))

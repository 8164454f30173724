"""How much effort to put into a program before it runs. The choice is open only outside a trace."""

import functools
import os
from typing import NamedTuple

import jax

from jaxsvi._types import Foreign


class Tuning(NamedTuple):
    options: tuple[tuple[str, bool | int], ...] = ()  # XLA's.
    starts_in_numpy: bool = False  # Whether it is compiled only once that would pay.


# A code generator that starts twice as fast. Its code can be slower, except in kernels.
_QUICK_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
_LEVEL = "xla_backend_optimization_level"

ONE_PROBLEM = Tuning((_QUICK_GENERATOR,), starts_in_numpy=True)
# A result makes no pass over the data, which would repay more optimisation.
ONE_RESULT = Tuning((_QUICK_GENERATOR, (_LEVEL, 1)), starts_in_numpy=True)
# Nor would the code around a search, since the search itself takes most of the time.
SEARCHES = ONE_RESULT._replace(starts_in_numpy=False)
# 512-bit registers, where a CPU has them, speed up random draws.
RANDOM_DRAWS = Tuning((("xla_cpu_prefer_vector_width", 512),))
DEFAULT = Tuning()


@functools.cache
def compiler_options(tuning: Tuning) -> dict[str, Foreign]:
    """Those that this XLA knows. One that XLA_FLAGS sets is left alone."""
    if jax.default_backend() != "cpu":  # They were chosen by timing a CPU.
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {k: value for k, value in tuning.options if k not in flags and _is_known(k, value)}


@functools.cache
def _is_known(name: str, value: Foreign) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True

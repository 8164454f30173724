"""The parts of an interpreted program that NumPy has no rule for, which XLA runs."""

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxsvi._backend.interpreter.arithmetic import Operation
from jaxsvi._backend.tracing.jaxprs import alone
from jaxsvi._backend.tuning import ONE_RESULT, compiler_options
from jaxsvi._trees import numpy_can_hold
from jaxsvi._types import Foreign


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

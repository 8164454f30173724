"""The settings under which our code is traced. JAX's caches are keyed by them."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from jaxsvi._trees import is_traced

P = ParamSpec("P")
T = TypeVar("T")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()

# See `with_lazy_safeguards`.
omits_safeguards = jax.make_user_context(default_value=False)
# None until an entry point has chosen. See `platforms.py`.
for_accelerator = jax.make_user_context(default_value=None)


def in_lockstep() -> bool:
    """Whether the code being traced is for an accelerator."""
    chosen = for_accelerator.value
    return jax.default_backend() != "cpu" if chosen is None else chosen


def full_precision() -> contextlib.AbstractContextManager[object]:
    """For products in users' code, which GPUs would round to TF32."""
    return jax.default_matmul_precision("highest")


def in_this_context(function: Callable[P, T]) -> Callable[P, T]:
    """For a rule that JAX traces later, by when the settings may be another call's."""
    omits, platform = omits_safeguards.value, for_accelerator.value

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with omits_safeguards(omits), for_accelerator(platform), full_precision():
            return function(*args, **kwargs)

    return call


def in_a_trace(inputs: PyTree) -> bool:
    if is_traced(inputs):
        return True
    # Under `jit`, even an operation on a constant is traced. This one needs no device, but is slow.
    return get_opaque_trace_state() != _UNTRACED and is_traced(checkpoint_name(0, "in_a_trace"))

"""A user's function as a jaxpr, with what it closes over made into arguments.

Tracing afresh on each call lets derivatives reach closed-over values, never reuses a stale one,
and compiles once for all functions that do the same thing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from jaxsvi._arguments import require_function
from jaxsvi._backend.meshes import mesh_of
from jaxsvi._backend.tracing.fingerprint import fingerprint
from jaxsvi._backend.tracing.jaxprs import opened, without_literals
from jaxsvi._backend.tracing.linearity import depends_on, is_affine, may_jump
from jaxsvi._backend.tracing.portable import PortableJaxpr, portable
from jaxsvi._trees import record, static


class Code:
    """A jaxpr whose first inputs are the constants. It equals any with the same fingerprint."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self.fingerprint = jaxpr, fingerprint(jaxpr)

    def __hash__(self) -> int:
        return hash(self.fingerprint.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.fingerprint == other.fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_portable, (portable(self.jaxpr),)

    def __deepcopy__(self, _: PyTree) -> "Code":
        return self

    def __repr__(self) -> str:
        return f"Code({self.fingerprint.digest})"


@functools.lru_cache(maxsize=256)
def _is_affine(code: Code, marked: tuple[bool, ...]) -> bool:
    return is_affine(code.jaxpr, marked)


@record
class Program:
    """A function of pytrees. Calling it gives its first output, which is usually the only one."""

    constants: list[Array]
    code: Code = static()

    def __call__(self, *args: PyTree) -> Array:
        return self.outputs(*args)[0]

    def outputs(self, *args: PyTree) -> list[Array]:
        return jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(args))

    @property
    def inputs(self) -> list[Any]:
        return self.code.jaxpr.in_avals[len(self.constants) :]

    @property
    def output(self) -> Any:
        return self.code.jaxpr.outvars[0].aval

    @property
    def may_jump(self) -> bool:
        return may_jump(self.code.jaxpr)

    @property
    def uses_its_inputs(self) -> bool:
        return depends_on(
            self.code.jaxpr, [False] * len(self.constants) + [True] * len(self.inputs)
        )

    def with_numbers_as_constants(self) -> "Program":
        """The same function, whose code no longer depends on the plain numbers that it uses."""
        jaxpr, numbers = without_literals(self.code.jaxpr)
        return Program([*numbers, *self.constants], Code(jaxpr))

    def is_affine_in(self, marked: Sequence[bool]) -> bool:
        """Whether the program is affine in the marked input leaves. It errs towards no."""
        return _is_affine(self.code, (*[False] * len(self.constants), *marked))


def trace(name: str, function: Callable[..., Any], *examples: PyTree) -> Program:
    def one_array(*args: PyTree) -> Array:
        try:
            out = function(*args)
        except jax.errors.TracerArrayConversionError as error:
            error.add_note(f"JAX traces `{name}`, so write it with `jax.numpy`, and not NumPy.")
            raise
        try:
            return jax.numpy.asarray(out)
        except (TypeError, ValueError):
            shapes = jax.tree.map(jax.numpy.shape, out)
            raise ValueError(f"`{name}` must return one array, not {shapes}.") from None

    require_function(name, function)
    return trace_tree(one_array, *examples)[0]


def trace_tree(wrapper: Callable[..., Any], *examples: PyTree) -> tuple[Program, Any]:
    """A `Program` and its output's shapes. `wrapper` must be new, or JAX would recall its trace."""
    with jax.default_matmul_precision("highest"):
        closed, shapes = jax.make_jaxpr(wrapper, return_shape=True)(*examples)
    # Some constants come wrapped in types that only JAX's internals accept.
    constants = [c if isinstance(c, Array) else jax.numpy.asarray(c) for c in closed.consts]
    code = Code(opened(closed))
    if not mesh_of(constants).empty:
        code = _without_mesh(code)
    return Program(constants, code), shapes


@functools.lru_cache(maxsize=256)
def _without_mesh(code: Code) -> Code:
    """The same code, which can then be run on each device of any mesh."""
    return _from_portable(portable(code.jaxpr))


def _from_portable(stored: PortableJaxpr) -> Code:
    return Code(opened(stored.traced()))

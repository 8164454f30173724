"""A user's function as a jaxpr, with what it closes over made into arguments.

Tracing afresh on each call lets derivatives reach closed-over values, never reuses a stale one,
and compiles once for all functions that do the same thing.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxsvi._trees import is_float, record, static

CONSTANT, AFFINE, NONLINEAR = 0, 1, 2

# Linear in all their inputs together.
_LINEAR = {
    "add", "add_any", "sub", "neg", "broadcast_in_dim", "reshape", "squeeze", "transpose", "rev",
    "slice", "concatenate", "stack", "unstack", "split", "pad", "tile", "reduce_sum", "cumsum",
    "copy",
}  # fmt: skip
# Linear so long as the inputs picked out are constant.
_LINEAR_GIVEN = {
    "div": slice(1, None),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "select_n": slice(0, 1),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
}
# Our own jitted functions whose custom rules depend on nothing but their arguments are so named.
_SELF_CONTAINED = "_jaxsvi_"


class Code:
    """A jaxpr that equals any other with the same text."""

    def __init__(self, jaxpr: Jaxpr, function: Any) -> None:
        self.jaxpr = jaxpr
        self.text = re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr))
        self.owner = jax.tree.structure(function) if any(_hidden_parts(jaxpr)) else None

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self.text, self.owner) == (other.text, other.owner)


def _hidden_parts(jaxpr: Jaxpr) -> Iterator[bool]:
    """Whether each step has behaviour that its text does not show."""
    for equation in jaxpr.eqns:
        if str(equation.params.get("name")).startswith(_SELF_CONTAINED):
            continue
        yield equation.primitive.name.startswith("custom_") or "callback" in equation.primitive.name
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr):
                yield bool(inner.consts)
                yield from _hidden_parts(inner.jaxpr)
            elif isinstance(inner, Jaxpr):
                yield from _hidden_parts(inner)


@record
class Program:
    """A function of pytrees. Calling it gives its first output, which is usually the only one."""

    constants: list[Array]
    code: Code = static()

    def __call__(self, *args: Any) -> Array:
        return self.outputs(*args)[0]

    def outputs(self, *args: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *jax.tree.leaves(args))

    @property
    def output(self) -> Any:
        return self.code.jaxpr.outvars[0].aval

    def is_affine_in(self, marked: Sequence[bool]) -> bool:
        """Whether the program is affine in the marked input leaves. It errs towards no."""
        jaxpr = self.code.jaxpr
        inputs = [
            (AFFINE if is_float(var.aval) else NONLINEAR) if mark else CONSTANT
            for var, mark in zip(jaxpr.invars, marked, strict=True)
        ]
        return not jaxpr.effects and _degrees(jaxpr, inputs)[0] <= AFFINE


def as_pytree(name: str, function: Any) -> Any:
    """A callable as a pytree, whose leaves are the arrays that it is known to hold."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, not {function!r}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    is_partial = isinstance(function, jax.tree_util.Partial)
    return jax.tree_util.Partial(function) if is_leaf and not is_partial else function


def trace(name: str, function: Callable[..., Any], *examples: Any) -> Program:
    def one_array(*args: Any) -> Array:
        out = function(*args)
        try:
            return jax.numpy.asarray(out)
        except (TypeError, ValueError):
            shapes = jax.tree.map(jax.numpy.shape, out)
            raise ValueError(f"`{name}` must return one array, not {shapes}.") from None

    return trace_tree(as_pytree(name, function), one_array, *examples)[0]


def trace_tree(owner: Any, wrapper: Callable[..., Any], *examples: Any) -> tuple[Program, Any]:
    """Trace a new `wrapper` around the user's function `owner`. Also gives the output's shapes."""
    closed, shapes = jax.make_jaxpr(wrapper, return_shape=True)(*examples)
    # Some constants come wrapped in types that only JAX's internals accept.
    constants = [c if isinstance(c, Array) else jax.numpy.asarray(c) for c in closed.consts]
    return Program(constants, Code(closed.jaxpr, owner)), shapes


def _degrees(jaxpr: Jaxpr, inputs: Sequence[int]) -> list[int]:
    known: dict[Any, int] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> int:
        return CONSTANT if isinstance(var, Literal) else known.get(var, CONSTANT)

    for equation in jaxpr.eqns:
        given = [read(var) for var in equation.invars]
        if equation.primitive.name == "jit":
            results = _degrees(equation.params["jaxpr"].jaxpr, given)
        else:
            results = [_degree(equation, given)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _degree(equation: Any, given: list[int]) -> int:
    name, highest = equation.primitive.name, max(given, default=CONSTANT)
    if name in ("mul", "dot_general"):
        return min(sum(given), NONLINEAR)
    keeps_degree = (
        highest == CONSTANT
        or name in _LINEAR
        or (name in _LINEAR_GIVEN and not any(given[_LINEAR_GIVEN[name]]))
        or (name == "integer_pow" and equation.params["y"] == 1)
        or (name == "convert_element_type" and is_float(equation.outvars[0].aval))
    )
    return highest if keeps_degree else NONLINEAR

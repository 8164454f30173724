"""JAX's arithmetic in NumPy.

A rule is given an operation's types and those of its parameters that are not None, and returns a
function of its operands. If it returns None, or does not know a parameter, JAX does the operation.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from jaxsvi._types import Foreign

Operation: TypeAlias = Callable[..., Foreign]
Rule: TypeAlias = Callable[..., Operation | None]
Axes: TypeAlias = Sequence[int]


class Types(NamedTuple):
    """The shapes and dtypes of an operation's operands, and of its first result."""

    operands: list[Foreign]
    result: Foreign

    @property
    def are_alike(self) -> bool:
        return len({operand.dtype for operand in self.operands}) == 1


def other_axes(ndim: int, *taken: int) -> list[int]:
    return [axis for axis in range(ndim) if axis not in taken]


def _elementwise(function: Operation, types: Types) -> Operation | None:
    return function if types.are_alike else None


def _remainder(types: Types) -> Operation:
    if types.result.dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _quotient(types: Types) -> Operation:
    if types.result.dtype.kind == "f":
        return np.divide
    # XLA rounds towards zero, and sets every bit for a divisor of zero.
    return lambda a, b: np.where(b == 0, ~b, (a - np.fmod(a, b)) // b)


def _integer_power(types: Types, y: int) -> Operation:
    return np.square if y == 2 else lambda a: np.power(a, y)


def _select(types: Types) -> Operation:
    which = types.operands[0]
    if which.dtype != bool:
        return lambda index, *cases: np.choose(index, cases, mode="clip")
    if not which.shape:
        return lambda flag, if_false, if_true: if_true if flag else if_false
    return lambda flags, if_false, if_true: np.where(flags, if_true, if_false)


def _convert(types: Types, new_dtype: np.dtype, weak_type: bool) -> Operation | None:
    # NumPy leaves the integer for a NaN or a huge float undefined.
    is_undefined = types.operands[0].dtype.kind == "f" and new_dtype.kind in "iu"
    return None if is_undefined else lambda a: a.astype(new_dtype, copy=False)


def _same_bits(types: Types, new_dtype: np.dtype) -> Operation | None:
    is_one_to_one = types.operands[0].dtype.itemsize == new_dtype.itemsize
    return (lambda a: a.view(new_dtype)) if is_one_to_one else None


def _running_sum(types: Types, axis: int, reverse: bool) -> Operation | None:
    # XLA's order of adding rounds less than NumPy's.
    is_exact = types.result.dtype.kind != "f"
    return (
        partial(np.cumsum, axis=axis, dtype=types.result.dtype)
        if is_exact and not reverse
        else None
    )


def _sum(types: Types, axes: Axes) -> Operation:
    operand, result = types.operands[0], types.result
    order = (*other_axes(operand.ndim, *axes), *axes)
    shape = (*result.shape, math.prod(operand.shape[axis] for axis in axes))
    # Only along contiguous memory does NumPy add in pairs, which rounds as little as XLA's sum.
    return lambda a: np.ascontiguousarray(a.transpose(order)).reshape(shape).sum(-1, result.dtype)


def _reduction(function: np.ufunc, types: Types, axes: Axes) -> Operation | None:
    operand = types.operands[0]
    if function.identity is None and not all(operand.shape[axis] for axis in axes):
        return None
    return partial(function.reduce, axis=tuple(axes), dtype=operand.dtype)


def _position(function: Operation, types: Types, axes: Axes, index_dtype: np.dtype) -> Operation:
    return lambda a: function(a, axes[0]).astype(index_dtype)


def _product(
    types: Types,
    dimension_numbers: Foreign,
    precision: Foreign = None,
    preferred_element_type: Foreign = None,
) -> Operation | None:
    if not types.are_alike or types.result.dtype != types.operands[0].dtype:
        return None

    def as_matrices(operand: Foreign, summed: Axes, batch: Axes, is_left: bool) -> Operation:
        free = other_axes(operand.ndim, *summed, *batch)
        groups = (batch, free, summed) if is_left else (batch, summed, free)
        order = [axis for group in groups for axis in group]
        shape = [math.prod(operand.shape[axis] for axis in group) for group in groups]
        return lambda a: a.transpose(order).reshape(shape)

    left, right = map(as_matrices, types.operands, *dimension_numbers, (True, False))
    return lambda a, b: (left(a) @ right(b)).reshape(types.result.shape)


_ELEMENTWISE: dict[str, Operation] = {
    "abs": np.abs,
    "acos": np.arccos,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "clamp": lambda low, a, high: np.minimum(np.maximum(low, a), high),
    "copy": np.asarray,
    "cos": np.cos,
    "eq": np.equal,
    "erfc": lambda a: scipy.special.erfc(a),
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "stored": np.asarray,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}

RULES: dict[str, Rule] = {
    **{name: partial(_elementwise, function) for name, function in _ELEMENTWISE.items()},
    "argmax": partial(_position, np.argmax),
    "argmin": partial(_position, np.argmin),
    "bitcast_convert_type": _same_bits,
    "convert_element_type": _convert,
    "cumsum": _running_sum,
    "div": _quotient,
    "dot_general": _product,
    "integer_pow": _integer_power,
    "reduce_and": partial(_reduction, np.bitwise_and),
    "reduce_max": partial(_reduction, np.maximum),
    "reduce_min": partial(_reduction, np.minimum),
    "reduce_or": partial(_reduction, np.bitwise_or),
    "reduce_prod": partial(_reduction, np.multiply),
    "reduce_sum": _sum,
    "rem": _remainder,
    "select_n": _select,
}

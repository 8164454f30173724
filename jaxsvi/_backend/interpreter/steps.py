"""A jaxpr as a list of NumPy operations, with its loops and branches."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxsvi._backend.interpreter import arithmetic, factorisations, indexing
from jaxsvi._backend.interpreter.arithmetic import Operation, Types
from jaxsvi._backend.interpreter.compiled_parts import as_numpy, in_jax
from jaxsvi._trees import numpy_can_hold
from jaxsvi._types import Foreign

RULES = arithmetic.RULES | indexing.RULES | factorisations.RULES
# The unit of work is one NumPy call on a small array. This many entries take about as long again.
_ENTRIES_IN_A_UNIT = 1000
_UNITS_IN_A_CALL_OF_JAX = 20
_MOST_ENTRIES = 2**24  # In all the values of one jaxpr, which are held until it ends.
_OF_SHARDING = ("sharding", "out_sharding")


class BetterCompiled(Exception):
    """The program is too much work for NumPy, or needs what only XLA can do."""


class Meter:
    """Counts work, and not time, so that a script takes the same path on every run."""

    def __init__(self, most: float) -> None:
        self.most, self.used = most, 0.0

    def charge(self, work: float) -> None:
        self.used += work
        if self.used > self.most:
            raise BetterCompiled


def _is_plain(like: Foreign) -> bool:
    return numpy_can_hold(like) and (like.dtype.kind in "biu" or like.dtype.char in "fd")


def in_numpy(equation: JaxprEqn) -> Operation | None:
    types: Foreign = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    rule, count = RULES.get(equation.primitive.name), len(equation.invars)
    if rule is None or not all(map(_is_plain, types)):
        return None
    given = {k: v for k, v in equation.params.items() if v is not None and k not in _OF_SHARDING}
    with contextlib.suppress(TypeError):
        return rule(Types(types[:count], types[count]), **given)
    return None


def _live(jaxpr: Foreign) -> Iterator[JaxprEqn]:
    """The equations that the outputs need, last first."""
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            yield equation


class _Step(NamedTuple):
    operation: Operation
    operands: list[int]
    results: int | slice


class Steps:
    """Its values are the meter, the arguments, and then constants and results as they are met."""

    def __init__(self, jaxpr: Foreign) -> None:
        body: Foreign = jaxpr.jaxpr if hasattr(jaxpr, "jaxpr") else jaxpr
        self._values: list[Foreign] = [None]
        self._slots: dict[int, int] = {}
        self._arguments = self._new_slots(body.invars)
        self._values[self._new_slots(body.constvars)] = [
            as_numpy(constant, var.aval)
            for var, constant in zip(body.constvars, getattr(jaxpr, "consts", ()), strict=True)
        ]
        equations: Foreign = list(_live(body))[::-1]
        self._work = 1.0
        self._steps = [self._step(body, equation) for equation in equations]
        self._outputs = list(map(self._slot, body.outvars))
        entries = sum(var.aval.size for equation in equations for var in equation.outvars)
        self._work += entries / _ENTRIES_IN_A_UNIT if entries <= _MOST_ENTRIES else math.inf

    def _new_slots(self, variables: Sequence[Foreign]) -> slice:
        first = len(self._values)
        self._slots.update((id(var), first + k) for k, var in enumerate(variables))
        self._values += [None] * len(variables)
        return slice(first, len(self._values))

    def _slot(self, atom: Foreign) -> int:
        if not isinstance(atom, Literal):
            return self._slots[id(atom)]
        self._values.append(as_numpy(atom.val, atom.aval))
        return len(self._values) - 1

    def _step(self, owner: Foreign, equation: JaxprEqn) -> _Step:
        operands, primitive = list(map(self._slot, equation.invars)), equation.primitive
        results = self._new_slots(equation.outvars)
        self._work += 1
        if primitive.name in CONTROL_FLOW:
            return _Step(CONTROL_FLOW[primitive.name](equation), [0, *operands], results)
        if operation := in_numpy(equation):
            return _Step(
                operation, operands, results if primitive.multiple_results else results.start
            )
        self._work += _UNITS_IN_A_CALL_OF_JAX
        return _Step(in_jax(owner, equation), operands, results)

    def __call__(self, meter: Meter, *args: Foreign) -> list[Foreign]:
        meter.charge(self._work)
        values = self._values.copy()
        values[0], values[self._arguments] = meter, args
        for operation, operands, results in self._steps:
            values[results] = operation(*[values[k] for k in operands])
        return [values[k] for k in self._outputs]


_known: weakref.WeakKeyDictionary[Foreign, Steps] = weakref.WeakKeyDictionary()


def steps_of(jaxpr: Foreign) -> Steps:
    if jaxpr not in _known:
        _known[jaxpr] = Steps(jaxpr)
    return _known[jaxpr]


def _require_numbers(loop: Foreign) -> None:
    """NumPy can neither stack PRNG keys nor choose among them."""
    if not all(numpy_can_hold(var.aval) for var in loop.outvars):
        raise BetterCompiled


def _call(parameter: str, equation: JaxprEqn) -> Operation:
    return steps_of(equation.params[parameter])


def _cond(equation: JaxprEqn) -> Operation:
    branches = equation.params["branches"]
    return lambda meter, index, *args: steps_of(branches[index])(meter, *args)


def _while(equation: Foreign) -> Operation:
    test, body = (steps_of(equation.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
    _require_numbers(equation)
    of_test, of_body = equation.params["cond_nconsts"], equation.params["body_nconsts"]

    def loop(meter: Meter, *args: Foreign) -> Foreign:
        constants, carry = args[of_test : of_test + of_body], args[of_test + of_body :]
        while (goes_on := test(meter, *args[:of_test], *carry)[0]).any():
            new: Foreign = body(meter, *constants, *carry)
            if goes_on.ndim:  # Under `vmap`, the members that have finished stand still.
                pairs = zip(new, carry, strict=True)
                new = [np.where(goes_on.T, a.T, b.T).T for a, b in pairs]
            carry = new
        return carry

    return loop


def _scan(equation: Foreign) -> Operation:
    jaxpr, length = equation.params["jaxpr"], equation.params["length"]

    def unstacked(outer: Foreign, inner: Foreign) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    whole = unstacked(equation.invars, jaxpr.in_avals)
    carried, body = unstacked(equation.outvars, jaxpr.out_avals), steps_of(jaxpr)
    order = range(length)[:: -1 if equation.params["reverse"] else 1]
    stacked = [var.aval for var in equation.outvars[carried:]]
    _require_numbers(equation)

    def scan(meter: Meter, *args: Foreign) -> list[Foreign]:
        constants, carry = args[: whole - carried], list(args[whole - carried : whole])
        stacks = [np.empty(like.shape, like.dtype) for like in stacked]
        for k in order:
            out = body(meter, *constants, *carry, *(a[k] for a in args[whole:]))
            carry = out[:carried]
            for stack, row in zip(stacks, out[carried:], strict=True):
                stack[k] = row
        return carry + stacks

    return scan


def _linear_solve(equation: JaxprEqn) -> Operation:
    counts, solve = equation.params["const_lengths"], steps_of(equation.params["jaxprs"].solve)
    first = counts.matvec + counts.vecmat
    own, right = slice(first, first + counts.solve), slice(sum(counts), None)
    return lambda meter, *args: solve(meter, *args[own], *args[right])


def _reduce(equation: Foreign) -> Operation:
    """A reduction with a function of its own, to scalars."""
    if equation.outvars[0].aval.shape:
        raise BetterCompiled
    combine, count = steps_of(equation.params["jaxpr"]), len(equation.outvars)

    def reduce(meter: Meter, *args: Foreign) -> Foreign:
        total = list(args[count:])
        for row in zip(*map(np.ravel, args[:count]), strict=True):
            total = combine(meter, *total, *row)
        return total

    return reduce


CONTROL_FLOW: dict[str, Callable[[JaxprEqn], Operation]] = {
    "compiled_whole": partial(_call, "traced"),
    "cond": _cond,
    "custom_jvp_call": partial(_call, "call_jaxpr"),
    "custom_linear_solve": _linear_solve,
    "custom_vjp_call": partial(_call, "call_jaxpr"),
    "custom_vmap_call": partial(_call, "call"),
    "jit": partial(_call, "jaxpr"),
    "reduce": _reduce,
    "remat2": partial(_call, "jaxpr"),
    "scan": _scan,
    "while": _while,
}


def size_of(jaxpr: Foreign) -> int:
    """How many operations XLA would have to compile."""
    inner = (one for equation in jaxpr.eqns for one in jaxprs_in_params(equation.params))
    return len(jaxpr.eqns) + sum(map(size_of, inner))

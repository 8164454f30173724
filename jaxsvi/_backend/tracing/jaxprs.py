"""Small operations on jaxprs."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import PyTree

from jaxsvi._trees import in_some_of, is_float

WITH_RULE = ("custom_jvp_call", "custom_vjp_call")
MOST_NESTED_RULES = 4


def opened(traced: Any) -> Jaxpr:
    """What `jax.make_jaxpr` gave, with its constants as the first inputs."""
    inputs, names = [*traced.constvars, *traced.invars], traced.debug_info.with_unknown_names()
    return Jaxpr([], inputs, traced.outvars, traced.eqns, traced.effects, names)


def alone(jaxpr: Jaxpr, equation: JaxprEqn) -> Jaxpr:
    """One of a jaxpr's equations, as a function of its operands."""
    inputs, names = [Var(atom.aval) for atom in equation.invars], jaxpr.debug_info
    call = equation.replace(invars=[*inputs])
    return Jaxpr([], inputs, call.outvars, [call], call.effects, names.with_unknown_names())


def without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """The jaxpr with its own float literals as its first inputs, and their values."""
    inputs: list[Any] = []
    values = []

    def lifted(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and is_float(atom.aval)):
            return atom
        inputs.append(Var(atom.aval.update(weak_type=False)))
        values.append(np.asarray(atom.val, inputs[-1].aval.dtype))
        return inputs[-1]

    equations = [one.replace(invars=list(map(lifted, one.invars))) for one in jaxpr.eqns]
    inputs += jaxpr.invars
    return Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, jaxpr.debug_info), values


def float_positions(values: Sequence[Any]) -> list[int]:
    return [k for k, value in enumerate(values) if is_float(value)]


def as_function_of(
    moving: list[int], jaxpr: Jaxpr, args: Sequence[PyTree]
) -> tuple[Callable[..., list[Any]], list[Any]]:
    """The jaxpr's float outputs as a function of these of its `args`; and their values."""

    def call(args: list[PyTree]) -> list[Any]:
        return list(filter(is_float, map(jnp.asarray, jax.core.eval_jaxpr(jaxpr, [], *args))))

    return in_some_of(call, args, moving), [args[k] for k in moving]


def traced_rule(jaxpr: Jaxpr, equation: JaxprEqn) -> Any:
    """The Python rule of a custom derivative, as a jaxpr.

    It takes the call's inputs and then their tangents, or the cotangents of its outputs, and gives
    the other of those two. Only floats have either.
    """
    call = alone(jaxpr, equation)
    is_forward = equation.primitive.name == "custom_jvp_call"

    def rule(args: list[PyTree], seeds: list[Any]) -> Any:
        function, values = as_function_of(float_positions(call.in_avals), call, args)
        if is_forward:
            return jax.jvp(function, values, seeds)[1]
        return jax.vjp(function, *values)[1](seeds)

    seeds = list(filter(is_float, call.in_avals if is_forward else call.out_avals))
    return jax.make_jaxpr(rule)(call.in_avals, seeds)

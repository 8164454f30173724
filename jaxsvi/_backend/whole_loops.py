"""Have XLA compile a nest of loops into one CPU function, as a C compiler would.

It otherwise dispatches each operation of a loop on its own, which costs more than the arithmetic
on a small matrix. It has a mark for code to compile whole, but does not promise to keep it: see
`versions.py`.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array, PyTree

from jaxsvi._backend.context import in_lockstep
from jaxsvi._backend.versions import compiles_whole_loops
from jaxsvi._types import Foreign

T = TypeVar("T")

# Only at lowering is it known where the program will run, so a primitive makes the choice.
_choice = Primitive("compiled_whole")
_choice.multiple_results = True


def compiled_whole(function: Callable[..., T], otherwise: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)` as one CPU function, or the equal `otherwise` where that cannot be had.

    It can be neither batched nor differentiated.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves, structure = jax.tree.flatten(args)

    def fallback(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(otherwise(*jax.tree.unflatten(structure, leaves)))

    out = _choice.bind(*leaves, traced=traced, fallback=fallback)
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


_stored = Primitive("stored")


def stored(tree: T) -> T:
    """The same arrays, each computed once and in a loop of its own. They have no derivative.

    XLA would compute an array again inside each use, and one entry at a time inside a maximum.
    """
    return jax.tree.map(_stored.bind, tree) if has_kernels() else tree


def has_kernels() -> bool:
    return not in_lockstep() and compiles_whole_loops()


def _marked(traced: Foreign, *args: Array) -> list[Array]:
    # XLA aborts on an unused argument. So a witness reads them all, and a barrier keeps constant
    # ones from being folded in.
    def with_witness(*args: Array) -> tuple[Array, list[Array]]:
        firsts = [a[(0,) * a.ndim].astype(bool) for a in args if a.size != 0]
        return reduce(operator.xor, firsts), jaxpr_as_fun(traced)(*args)

    witness, out = jax.jit(with_witness)(*lax.optimization_barrier(args))
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return list(lax.optimization_barrier((witness, out))[1])


def _stays_on_one_cpu(module: Foreign) -> bool:
    """Whether XLA will not split the code over devices. It would put their messages inside."""
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):
        undivided = set(axes.manual_axes) == set(axes.mesh.axis_names)
    else:
        undivided = getattr(axes, "num_devices", None) == 1
    return undivided and tuple(module.platforms) == ("cpu",)


def _lower(context: Foreign, *args: PyTree, traced: Foreign, fallback: Foreign) -> Foreign:
    chosen = partial(_marked, traced) if _stays_on_one_cpu(context.module_context) else fallback
    return mlir.lower_fun(chosen, multiple_results=True)(context, *args)


def _lower_stored(context: Foreign, array: Foreign) -> Foreign:
    def through_a_call(array: Array) -> Array:
        return set_xla_metadata(jax.jit(lax.optimization_barrier)(array), inlineable="false")

    if not _stays_on_one_cpu(context.module_context):
        return [array]
    return mlir.lower_fun(through_a_call, multiple_results=False)(context, array)


mlir.register_lowering(_stored, _lower_stored)
_stored.def_abstract_eval(lambda like: like)
_stored.def_impl(lambda array: array)
batching.primitive_batchers[_stored] = lambda arrays, axes: (arrays[0], axes[0])
mlir.register_lowering(_choice, _lower)
_choice.def_abstract_eval(lambda *_, traced, fallback: traced.out_avals)
_choice.def_impl(lambda *args, traced, fallback: fallback(*args))

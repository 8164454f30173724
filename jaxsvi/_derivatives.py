"""Control over what is differentiated: a plain stand-in for fast code, and failed replicates."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from jaxsvi._trees import in_some_of, is_float
from jaxsvi._types import Flag, Scalar

T = TypeVar("T")


def jvp(function: Callable[[PyTree], T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    """`jax.jvp` in the perturbed leaves alone: zero times an infinite slope elsewhere is NaN."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents, is_leaf=lambda t: isinstance(t, SymbolicZero))
    moving = [i for i, t in enumerate(changes) if not isinstance(t, SymbolicZero) and is_float(t)]

    of_moving = in_some_of(lambda new: function(jax.tree.unflatten(structure, new)), leaves, moving)
    with jax.default_matmul_precision("highest"):
        return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])


def with_derivative_of(
    plain: Callable[[PyTree], T], fast: Callable[[PyTree], T], inputs: PyTree
) -> T:
    """`fast(inputs)`, unless it is being differentiated: then the equal `plain` takes over."""
    run = jax.custom_jvp(lambda inputs: fast(inputs))
    run.defjvp(lambda p, t: jvp(plain, p[0], t[0]), symbolic_zeros=True)
    return run(inputs)


def implicit_root(function: Callable[[Array], Array], root: Array) -> Array:
    """A known root of each entry, with its derivative by the implicit function theorem."""
    return lax.custom_root(
        function, root, lambda _, known: known, lambda slope, y: y / slope(jnp.ones_like(y))
    )


def guard(ok: Flag, function: Callable[[PyTree], T], inputs: PyTree) -> T:
    """`function(inputs)`, whose derivative unless `ok` is NaN, or zero if the caller masks it."""

    def gate(leaf: Array) -> Array:
        return jnp.where(ok, leaf, lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    inputs = jax.tree.map(jnp.asarray, inputs)
    # The gate keeps a failure's NaNs from shared inputs. This sum is the one way round it.
    bypass = sum(jnp.sum(leaf).astype(float) for leaf in jax.tree.leaves(inputs) if is_float(leaf))
    return jax.tree.map(
        lambda out: _spoil(gate(out), bypass, ok) if is_float(out) else out,
        function(jax.tree.map(gate, inputs)),
    )


@jax.custom_jvp
def _spoil(out: Float[Array, "*shape"], bypass: Scalar, ok: Flag) -> Float[Array, "*shape"]:
    return out


@_spoil.defjvp
def _spoil_jvp(
    primals: PyTree, tangents: PyTree
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    out, _, ok = primals
    return _spoil(*primals), tangents[0] + _spoiled(tangents[1], ok, out.shape, out.dtype)


# The `jit` lets outputs of one shape share their trace.
@partial(jax.jit, static_argnums=(2, 3))
def _spoiled(change: Scalar, ok: Flag, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    # No linear map sends zero to zero and all else to NaN. `custom_linear_solve` takes our word.
    return lax.custom_linear_solve(
        lambda t: t,
        jnp.broadcast_to(change, shape).astype(dtype),
        solve=lambda _, t: jnp.where(ok, jnp.zeros_like(t), t * jnp.nan),
        transpose_solve=lambda _, t: jnp.where(ok | (t == 0), jnp.zeros_like(t), jnp.nan),
    )

"""The passes over a replicate's scenarios, by kernels that read them where they lie.

Each is given the scenarios twice: as arrays, for the plain version that supplies the derivative,
and as `BatchView`s, for the kernel that supplies the value.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxsvi._backend.derivatives import with_derivative_of
from jaxsvi._backend.kernel_ops import entry
from jaxsvi._backend.kernels import BatchView, kernel
from jaxsvi._backend.products import dot
from jaxsvi._backend.whole_loops import has_kernels
from jaxsvi._trees import is_symbolic
from jaxsvi._types import Matrix, Vector

# Adding in runs of this length rounds as little as XLA's own sum, for up to _RUN² scenarios.
_RUN = 32
_ABREAST_ENTRIES = 24
_UNROLLED_UP_TO = 16


def _by_kernel(
    plain: Callable[..., Array], arrays: PyTree, in_place: Callable[..., Array], *views: PyTree
) -> Float[Array, "..."]:
    """`plain(*arrays)`, whose first has a row for each scenario, as `in_place(*views)`."""
    if not has_kernels() or is_symbolic(arrays[0].shape[0]):
        return plain(*arrays)
    return with_derivative_of(
        lambda both: plain(*both[0]), lambda both: kernel(in_place, *both[1]), (arrays, views)
    )


def sum_of_scenarios(scenarios: Float[Array, " n *one"], view: BatchView) -> Float[Array, " *one"]:
    if is_symbolic(scenarios.shape[0]) or not (scenarios.size and len(scenarios) <= _RUN**2):
        return scenarios.sum(axis=0)
    return _by_kernel(partial(jnp.sum, axis=0), (scenarios,), _sum_in_memory_order, view)


def affine_values(
    A: Float[Array, "n q q"], b: Float[Array, "n q"], x: Vector, views: list[BatchView]
) -> Float[Array, "n q"]:
    """A x + b for each scenario."""
    return _by_kernel(_affine, (A, b, x), _affine_in_place, *views, x)


def affine_changes(
    A: Float[Array, "n q q"], steps: Float[Array, "n q"], view: BatchView
) -> Float[Array, "n q"]:
    """A_i @ steps[i] for each scenario."""
    return _by_kernel(_changes, (A, steps), _changes_in_place, view, steps)


def affine_traces(A: Float[Array, "n q q"], matrix: Matrix, view: BatchView) -> Float[Array, " n"]:
    """trace(A_i @ matrix) for each scenario."""
    vector = matrix.T.ravel()
    return _by_kernel(dot, (A.reshape(-1, len(vector)), vector), _products_in_place, view, vector)


def _changes(A: Float[Array, "n q q"], steps: Float[Array, "n q"]) -> Float[Array, "n q"]:
    q = steps.shape[1]
    if q > _UNROLLED_UP_TO:
        return jax.vmap(dot)(A, steps)
    return sum((A[:, :, j] * steps[:, j, None] for j in range(1, q)), A[:, :, 0] * steps[:, :1])


def _changes_in_place(A: BatchView, steps: Float[Array, "n q"]) -> Float[Array, "n q"]:
    if steps.shape[1] <= _UNROLLED_UP_TO:
        return _changes(A.whole(), steps)
    rows = jnp.arange(len(steps))
    return lax.map(lambda k: kernel(dot, A.row(k), entry(steps, k)), rows)


def _products_in_place(A: BatchView, vector: Float[Array, " entries"]) -> Float[Array, " n"]:
    return kernel(dot, A.whole().reshape(-1, len(vector)), vector)


def _sum_in_memory_order(view: BatchView) -> Float[Array, "..."]:
    count, n, *shape = view.batch.shape
    # Small scenarios are added several abreast, to fill the vector registers.
    most = max(1, _ABREAST_ENTRIES // math.prod(shape))
    abreast = max(k for k in range(1, most + 1) if n % k == 0)
    n //= abreast
    flat = BatchView(view.batch.reshape(count, n, -1), view.position)
    zero = jnp.zeros(flat.batch.shape[2:], flat.batch.dtype)

    def run(number: Array) -> Array:
        stop = jnp.minimum(_RUN * (number + 1), n)
        return lax.fori_loop(_RUN * number, stop, lambda k, total: total + flat.row(k), zero)

    total = lax.fori_loop(0, -(-n // _RUN), lambda number, total: total + run(number), zero)
    first, *others = total.reshape(abreast, *shape)
    return sum(others, first)


def _affine(A: Float[Array, "n q q"], b: Float[Array, "n q"], x: Vector) -> Float[Array, "n q"]:
    if len(x) > _UNROLLED_UP_TO:
        return dot(A, x) + b
    # One long loop, which is several times as fast as a batch of small matrix products.
    rows = A.reshape(-1, len(x))
    return sum((rows[:, j] * x[j] for j in range(len(x))), b.ravel()).reshape(b.shape)


def _affine_in_place(A: BatchView, b: BatchView, x: Vector) -> Float[Array, "n q"]:
    if len(x) <= _UNROLLED_UP_TO:
        return _affine(A.whole(), b.whole(), x)
    # Fused with its slice, the product would not be vectorised.
    rows = jnp.arange(b.batch.shape[1])
    return lax.map(lambda k: kernel(dot, A.row(k), x), rows) + b.whole()

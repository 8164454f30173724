"""Factorisations, with derivatives that stay finite where eigenvalues repeat."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxsvi._backend import batchwise, map_in_chunks, on_accelerator
from jaxsvi._linalg.dense import identity, principal_block, ratio_or_zero
from jaxsvi._linalg.products import TINY, diagonal, dot
from jaxsvi._types import Matrix, Scalar, Vector

T = TypeVar("T")

_UNSPLIT_WORK = 64_000  # Operations. jaxlib keeps a batch of fewer on one thread.


def lapack_call(function: Callable[..., T], *arrays: PyTree, cost: int = 1) -> T:
    """Call a LAPACK `function` on a matrix and perhaps a right side. It has no derivative.

    jaxlib splits a large batch over XLA's thread pool, and waits for the pieces on a thread of that
    same pool. Once as many calls do so as there are cores, none can finish. So a CPU takes a batch
    in groups that are too small to be split. `cost` is the work as a multiple of a solve's.
    """
    size = arrays[0].shape[0]
    work = cost * size * max(array.size for array in arrays)
    group = 2**31 if on_accelerator() else max(1, _UNSPLIT_WORK // work)
    return batchwise(lambda *batch: map_in_chunks(lambda a: function(*a), batch, group))(*arrays)


# The `jit` lets calls of one shape share their trace, and that of their derivative.
@jax.jit
def solve(
    matrix: Float[Array, "k k"], right: Float[Array, " k *columns"]
) -> Float[Array, " k *columns"]:
    return lax.custom_linear_solve(
        lambda unknown: dot(matrix, unknown),
        right,
        solve=lambda _, b: lapack_call(jnp.linalg.solve, matrix, b),
        transpose_solve=lambda _, b: lapack_call(jnp.linalg.solve, matrix.T, b),
    )


def cholesky_pivots(square: Float[Array, "k k"]) -> Float[Array, " k"]:
    """The diagonal of the symmetric part's Cholesky factor: all positive only if it is definite."""
    if len(square) > TINY:
        return lapack_call(lambda matrix: diagonal(lax.linalg.cholesky(matrix)), square)
    rest, squares = (square + square.T) / 2, []
    while len(rest):
        squares.append(rest[0, 0])
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / rest[0, 0]
    return jnp.sqrt(jnp.stack(squares))


@jax.custom_jvp
def squared_distance(covariance: Matrix, gap: Vector) -> Scalar:
    """gapᵀ covariance⁻¹ gap, for a positive definite covariance."""

    def whiten(matrix: Array, vector: Array) -> Array:
        root = lax.linalg.cholesky(matrix)
        return lax.linalg.triangular_solve(root, vector[:, None], left_side=True, lower=True)

    return jnp.sum(lapack_call(whiten, covariance, gap) ** 2)


@squared_distance.defjvp
def _squared_distance_jvp(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    inverse = cholesky_and_inverse(primals[0])[1]
    weights = dot(dot(inverse, primals[1]), inverse)
    return squared_distance(*primals), dot(weights, 2 * tangents[1] - dot(tangents[0], weights))


@jax.custom_jvp
def cholesky_and_inverse(
    symmetric: Float[Array, "k k"],
) -> tuple[Float[Array, "k k"], Float[Array, "k k"]]:
    def both(matrix: Array) -> tuple[Array, Array]:
        root = lax.linalg.cholesky(matrix)
        return root, lax.linalg.triangular_solve(root, identity(root), left_side=True, lower=True)

    return lapack_call(both, symmetric)


@cholesky_and_inverse.defjvp
def _cholesky_and_inverse_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    root, inverse = cholesky_and_inverse(*primals)
    whitened = dot(inverse, dot(tangents[0] + tangents[0].T, inverse.T)) / 2
    lower_half = jnp.tril(whitened) * (1 - identity(root) / 2)
    return (root, inverse), (dot(root, lower_half), -dot(lower_half, inverse))


@jax.custom_jvp
def eigh(symmetric: Float[Array, "k k"]) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """Eigenvalues and eigenvectors. Those of a repeated eigenvalue do not turn into each other."""
    return lapack_call(lambda matrix: tuple(jnp.linalg.eigh(matrix)), symmetric, cost=10)


@eigh.defjvp
def _eigh_jvp(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    values, vectors = eigh(*primals)
    change = dot(vectors.T, dot(tangents[0] + tangents[0].T, vectors)) / 2
    gaps = values[None, :] - values[:, None]
    rates = ratio_or_zero(1, gaps)
    return (values, vectors), (diagonal(change), dot(vectors, rates * change))


def exchange(
    matrix: Float[Array, "k columns"], mask: Bool[Array, " k"]
) -> Float[Array, "k columns"]:
    """The principal pivot transform: rewrite y = matrix @ u with the masked y and u swapped.

    Columns beyond the square part are further inputs, which are never swapped.
    """
    size, width = matrix.shape
    swapped = jnp.pad(mask, (0, width - size))[None, :]
    right = jnp.where(swapped, jnp.eye(size, width, dtype=matrix.dtype), -matrix)
    block = principal_block(matrix[:, :size], mask)
    solved = solve(block, jnp.where(mask[:, None], right, 0))
    others = jnp.where(swapped, 0, matrix) + dot(matrix[:, :size], solved)
    return jnp.where(mask[:, None], solved, others)

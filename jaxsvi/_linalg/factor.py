"""Factorisations that are safe to batch on a CPU.

jaxlib splits a large batch over XLA's thread pool, and waits for the pieces on a thread of that
same pool. Once as many calls do so as there are cores, none can finish. Batches that are too
small to be split cannot hang, so these functions work through a batch in small groups.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsvi._linalg.dense import TINY, diagonal, dot, identity, principal_block
from jaxsvi._linalg.lanes import map_in_chunks, with_lanes

T = TypeVar("T")

_UNSPLIT_WORK = 64_000


def in_small_groups(function: Callable[..., T], *arrays: Array, cost: int = 1) -> T:
    """`function(*arrays)` for a matrix and perhaps a right side. It has no derivative.

    `cost` is its work as a multiple of a solve's.
    """
    size = arrays[0].shape[0]
    work = cost * size * max(array.size for array in arrays)
    group = max(1, _UNSPLIT_WORK // work) if jax.default_backend() == "cpu" else 2**31
    return with_lanes(lambda *lanes: map_in_chunks(lambda a: function(*a), lanes, group))(*arrays)


def solve(matrix: Array, right: Array) -> Array:
    return lax.custom_linear_solve(
        lambda unknown: dot(matrix, unknown),
        right,
        solve=lambda _, b: in_small_groups(jnp.linalg.solve, matrix, b),
        transpose_solve=lambda _, b: in_small_groups(jnp.linalg.solve, matrix.T, b),
    )


def cholesky_pivots(square: Array) -> Array:
    """The diagonal of the symmetric part's Cholesky factor: all positive only if it is definite."""
    if len(square) > TINY:
        return in_small_groups(lambda matrix: diagonal(lax.linalg.cholesky(matrix)), square)
    rest, squares = (square + square.T) / 2, []
    while len(rest):
        squares.append(rest[0, 0])
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / rest[0, 0]
    return jnp.sqrt(jnp.stack(squares))


@jax.custom_jvp
def squared_distance(covariance: Array, gap: Array) -> Array:
    """gapᵀ covariance⁻¹ gap, for a positive definite covariance."""

    def whiten(matrix: Array, vector: Array) -> Array:
        root = lax.linalg.cholesky(matrix)
        return lax.linalg.triangular_solve(root, vector[:, None], left_side=True, lower=True)

    return jnp.sum(in_small_groups(whiten, covariance, gap) ** 2)


@squared_distance.defjvp
def _squared_distance_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = cholesky_and_inverse(primals[0])[1]
    weights = dot(dot(inverse, primals[1]), inverse)
    return squared_distance(*primals), dot(weights, 2 * tangents[1] - dot(tangents[0], weights))


@jax.custom_jvp
def cholesky_and_inverse(symmetric: Array) -> tuple[Array, Array]:
    def both(matrix: Array) -> tuple[Array, Array]:
        root = lax.linalg.cholesky(matrix)
        return root, lax.linalg.triangular_solve(root, identity(root), left_side=True, lower=True)

    return in_small_groups(both, symmetric)


@cholesky_and_inverse.defjvp
def _cholesky_and_inverse_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    root, inverse = cholesky_and_inverse(*primals)
    whitened = dot(inverse, dot(tangents[0] + tangents[0].T, inverse.T)) / 2
    lower_half = jnp.tril(whitened) * (1 - identity(root) / 2)
    return (root, inverse), (dot(root, lower_half), -dot(lower_half, inverse))


@jax.custom_jvp
def eigh(symmetric: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors. Those of a repeated eigenvalue do not turn into each other."""
    return in_small_groups(lambda matrix: tuple(jnp.linalg.eigh(matrix)), symmetric, cost=10)


@eigh.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    change = dot(vectors.T, dot(tangents[0] + tangents[0].T, vectors)) / 2
    gaps = values[None, :] - values[:, None]
    rates = jnp.where(gaps == 0, 0, 1 / jnp.where(gaps == 0, 1, gaps))
    return (values, vectors), (diagonal(change), dot(vectors, rates * change))


def exchange(matrix: Array, mask: Array) -> Array:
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

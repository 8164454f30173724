"""Combine the covariances of clusters that cross, such as firms and years."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsvi._linalg import dot, eigh, ratio_or_zero
from jaxsvi._linalg.spectrum import factorise, is_semidefinite, numerical_rank
from jaxsvi._types import Matrix


def plainly_in_two_ways(first: Matrix, second: Matrix, of_cells: Matrix) -> Matrix:
    """Cameron, Gelbach and Miller's estimate; or `in_two_ways`, if that is indefinite."""
    usual = first + second - of_cells
    return jnp.where(is_semidefinite(usual), usual, in_two_ways(first, second, of_cells))


def in_two_ways(first: Matrix, second: Matrix, of_cells: Matrix) -> Matrix:
    """The sum of both ways, less what they both count.

    That is the covariance of the cells in which they cross, but at most either way's own. So the
    result is at least each way's, and is never indefinite.
    """
    return first + second - _lesser(of_cells, _lesser(first, second))


def _lesser(A: Matrix, B: Matrix) -> Matrix:
    """The least of each pair of variances, along the axes that make both matrices diagonal."""
    _, root, whitener, _ = factorise(A + B, numerical_rank(jax.lax.stop_gradient(A + B)))
    gap = _absolute(dot(whitener, dot(A - B, whitener.T)))
    return (A + B - dot(root, dot(gap, root.T))) / 2


@jax.custom_jvp
def _absolute(symmetric: Matrix) -> Matrix:
    values, vectors = eigh(symmetric)
    return dot(vectors * jnp.abs(values)[None], vectors.T)


@_absolute.defjvp
def _absolute_jvp(primals: PyTree, tangents: PyTree) -> tuple[Matrix, Matrix]:
    """This form of the derivative holds even where eigenvalues repeat."""
    values, vectors = eigh(*primals)
    sizes = jnp.abs(values)
    slopes = ratio_or_zero(values[:, None] + values[None], sizes[:, None] + sizes[None])
    change = slopes * dot(vectors.T, dot(tangents[0], vectors))
    return _absolute(*primals), dot(vectors, dot(change, vectors.T))

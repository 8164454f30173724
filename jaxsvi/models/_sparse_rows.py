"""A regression's design, which may be sparse, on the host and on a device."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsvi._linalg import dot
from jaxsvi._trees import record
from jaxsvi._types import Vector


def is_sparse(design: object) -> bool:
    """Whether it is one of SciPy's sparse matrices, without importing those."""
    return hasattr(design, "tocsr")


@record
class SparseRows:
    """Each row's entries and their columns, with zeros added to the length of the longest."""

    columns: Int[Array, "n most"]
    values: Float[Array, "n most"]

    @classmethod
    def of(cls, design: Any) -> Self:
        lengths = np.diff(design.indptr)
        is_entry = np.arange(lengths.max())[None] < lengths[:, None]
        columns, values = (np.zeros(is_entry.shape, dtype) for dtype in (np.int32, design.dtype))
        columns[is_entry], values[is_entry] = design.indices, design.data
        return cls(jnp.asarray(columns), jnp.asarray(values))


def times(design: Float[Array, "n q"] | SparseRows, vector: Vector) -> Float[Array, " n"]:
    if isinstance(design, SparseRows):
        return jnp.sum(design.values * vector[design.columns], axis=1)
    return dot(design, vector)


def scaled_rows(design: Any, factors: np.ndarray) -> Any:
    return (
        design.multiply(factors[:, None]).tocsr()
        if is_sparse(design)
        else design * factors[:, None]
    )


def weighted_gram(design: Any, weights: np.ndarray) -> np.ndarray:
    """designᵀ diag(weights) design, on the host."""
    products = design.T @ scaled_rows(design, weights)
    return products.toarray() if is_sparse(products) else products

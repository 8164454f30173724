"""Dense linear algebra on one matrix, in forms that are safe to batch."""

from jaxsvi._backend.batching import lapack_call
from jaxsvi._backend.products import diagonal, dot, gram
from jaxsvi._linalg.dense import (
    above_rounding,
    epsilon,
    generic_vector,
    identity,
    nonzero_or_one,
    principal_block,
    ratio_or_zero,
    restricted_to,
    rounding_of,
    row_norms,
    safe_sqrt,
    square_root,
    tolerance,
    unless_cancelled,
)
from jaxsvi._linalg.factor import (
    cholesky_and_inverse,
    cholesky_pivots,
    eigh,
    exchange,
    solve,
    squared_distance,
)

__all__ = [
    "above_rounding",
    "cholesky_and_inverse",
    "cholesky_pivots",
    "diagonal",
    "dot",
    "eigh",
    "epsilon",
    "exchange",
    "generic_vector",
    "gram",
    "identity",
    "lapack_call",
    "nonzero_or_one",
    "principal_block",
    "ratio_or_zero",
    "restricted_to",
    "rounding_of",
    "row_norms",
    "safe_sqrt",
    "solve",
    "square_root",
    "squared_distance",
    "tolerance",
    "unless_cancelled",
]

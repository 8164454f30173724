"""JAX's commonest factorisations, by the LAPACK routines that it calls itself."""

from functools import partial

import numpy as np
import scipy

from jaxsvi._backend.interpreter.arithmetic import Operation, Rule, Types


def _cholesky(a: np.ndarray) -> np.ndarray:
    root, failed = scipy.linalg.get_lapack_funcs("potrf", [a])(a, lower=True)
    return np.full_like(a, np.nan) if failed else root


def _lu(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    factors, swaps, _ = scipy.linalg.get_lapack_funcs("getrf", [a])(a)
    order = np.arange(len(swaps), dtype=np.int32)
    for row, other in enumerate(swaps):
        order[row], order[other] = order[other], order[row]
    return factors, swaps.astype(np.int32), order


def _for_each_matrix(function: Operation, signature: str, types: Types) -> Operation | None:
    *_, rows, columns = types.operands[0].shape
    is_usual = rows == columns and types.result.size
    return np.vectorize(function, signature=signature) if is_usual else None


def _triangular_solve(
    types: Types,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Operation | None:
    trsm = scipy.linalg.get_blas_funcs("trsm", dtype=types.result.dtype)
    flags = (not left_side, lower, transpose_a, unit_diagonal)
    return _for_each_matrix(lambda a, b: trsm(1, a, b, *flags), "(k,k),(m,n)->(m,n)", types)


RULES: dict[str, Rule] = {
    "cholesky": partial(_for_each_matrix, _cholesky, "(k,k)->(k,k)"),
    "lu": partial(_for_each_matrix, _lu, "(k,k)->(k,k),(k),(k)"),
    "triangular_solve": _triangular_solve,
}

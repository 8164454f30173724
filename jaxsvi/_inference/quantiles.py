"""Critical values. SciPy computes them before tracing; a traced rank indexes a table of them."""

from typing import Any

import numpy as np
from scipy import special

from jaxsvi._trees import is_traced


def read_level(level: Any, name: str = "level") -> float:
    if is_traced(level):
        raise TypeError(f"`{name}` must be a plain number. Under `jax.jit`, make it static.")
    if np.ndim(level) or isinstance(level, str) or not 0 < float(level) < 1:
        raise ValueError(f"`{name}` must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def normal(level: Any) -> np.ndarray:
    """The two-sided critical value."""
    return np.asarray(special.ndtri((1 + level) / 2))


def conditional_by_rank(level: float, q: int, degrees_of_freedom: int, count: int) -> np.ndarray:
    """r F(r, ν) for each rank r, at Bonferroni's level for `count` simultaneous intervals."""
    rank, miss = np.arange(1, q + 1), (1 - level) / count
    # This inverts the upper tail, since 1 - miss would lose the digits of a small one.
    share = special.betaincinv(degrees_of_freedom / 2, rank / 2, miss)
    rest = special.betainccinv(rank / 2, degrees_of_freedom / 2, miss)
    return np.append(0, degrees_of_freedom * rest / share)


def chi_squared_by_rank(level: float, q: int) -> np.ndarray:
    return np.append(0, special.chdtri(np.arange(1, q + 1), 1 - level))


def hotelling_by_rank(level: float, q: int, n: int) -> np.ndarray:
    """The T² critical values. With n - 1 < q, a rank of n - 1 says nothing: nothing is rejected."""
    rank = np.arange(1, min(q, n - 1) + 1)
    values = rank * (n - 1) / (n - rank) * special.fdtri(rank, n - rank, level)
    if n - 1 < q:
        values = np.append(values[:-1], np.full(q - len(rank) + 1, np.inf))
    return np.append(0, values)

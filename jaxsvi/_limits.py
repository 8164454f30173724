"""Refuse at once what cannot fit in memory."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsvi._sets.base import Set

# Lemke's table has twice the rows and columns of the system, and a few copies are alive at once.
_MATRICES_IN_A_SOLVE = 24


@functools.cache
def memory_limit() -> float:
    """The bytes that one device can hold: for a CPU, the machine's or its container's memory."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return float(statistics["bytes_limit"])
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_room(size: float, what: str, remedy: str) -> None:
    if size > memory_limit():
        raise MemoryError(
            f"{what} would need about {size / 1e9:,.1f} GB, "
            f"and the limit is {memory_limit() / 1e9:,.1f} GB. {remedy}"
        )


def solve_bytes(S: Set, dtype: Any) -> int:
    size = S.dim + sum(S._row_counts())
    return int(_MATRICES_IN_A_SOLVE * size**2 * np.dtype(dtype).itemsize)


def require_room_for_solve(S: Set, dtype: Any) -> None:
    require_room(
        solve_bytes(S, dtype),
        f"The dense matrices for {S.dim:,} variables",
        "Use fewer variables, or `solve` with `solver=Extragradient()`, which forms no Jacobian.",
    )

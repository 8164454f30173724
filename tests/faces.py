"""The uniform interval by brute force: every face of every cell, with no path and no pivots."""

from itertools import combinations

import numpy as np
from scipy import stats


def subsets(count):
    return (list(c) for size in range(count + 1) for c in combinations(range(count), size))


def _accepted_on_face(values, noise, face, level, freedom):
    """The accepted targets whose projection is on this face. The target is the last row."""
    if np.linalg.matrix_rank(noise[face], tol=1e-8) < len(face):
        return []
    gram, others = noise @ noise.T, [i for i in range(len(values) - 1) if i not in face]
    # Multipliers and quantities, as polynomials in the target's multiplier.
    multipliers = -np.linalg.solve(gram[face][:, face], np.c_[values[face], gram[face, -1]])
    point = np.c_[values, gram[:, -1]] + gram[:, face] @ multipliers
    (mean, variance), distance = point[-1], -values[face] @ multipliers[:, 0]
    rank = len(face) + (variance > 1e-12)
    room = (rank * stats.f.ppf(level, rank, freedom) if rank else 0) - distance
    if room < 0:
        return []
    high = np.sqrt(room / variance) if variance > 1e-12 else 1e6
    low = -high
    for value, slope in np.vstack([multipliers, point[others]]):
        if abs(slope) > 1e-10:
            low, high = (
                (max(low, -value / slope), high) if slope > 0 else (low, min(high, -value / slope))
            )
        elif value < -1e-9:
            return []
    return [mean + end * variance * (variance > 1e-12) for end in (low, high) if low <= high]


def hull(J, L, s, A, b, on_x, on_normal, level, freedom):
    """For the target on_x @ x + on_normal @ (z - x), on {A x <= b}, with nothing released."""
    q, accepted = len(J), []
    for tight in subsets(len(A)):
        kkt = np.block([[J, A[tight].T], [A[tight], np.zeros((len(tight), len(tight)))]])
        if np.linalg.matrix_rank(kkt) < len(kkt):
            continue
        right = np.block([[-s[:, None], -L], [b[tight, None], np.zeros((len(tight), q))]])
        x, multipliers = np.split(np.linalg.solve(kkt, right), [q])
        slack = np.delete(np.c_[b, np.zeros_like(A)] - A @ x, tight, axis=0)
        rows = np.vstack([multipliers, slack, on_x @ x + on_normal @ A[tight].T @ multipliers])
        for face in subsets(len(A)):
            accepted += _accepted_on_face(rows[:, 0], rows[:, 1:], face, level, freedom)
    return min(accepted), max(accepted)

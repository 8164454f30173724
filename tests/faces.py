"""The uniform and default intervals by brute force: every face of every cell, with no pivots."""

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
    accepted = []
    for tight in subsets(len(A)):
        if (rows := _cell(J, L, s, A, b, tight, on_x, on_normal)) is None:
            continue
        for face in subsets(len(A)):
            accepted += _accepted_on_face(rows[:, 0], rows[:, 1:], face, level, freedom)
    return min(accepted), max(accepted)


def _cell(J, L, s, A, b, tight, on_x, on_normal):
    """Each constraint's multiplier or slack, then the target: their values, then their noise."""
    q, tight = len(J), sorted(tight)
    kkt = np.block([[J, A[tight].T], [A[tight], np.zeros((len(tight), len(tight)))]])
    if np.linalg.matrix_rank(kkt) < len(kkt):
        return None
    right = np.block([[-s[:, None], -L], [b[tight, None], np.zeros((len(tight), q))]])
    x, multipliers = np.split(np.linalg.solve(kkt, right), [q])
    rows = np.c_[b, np.zeros_like(A)] - A @ x
    rows[tight] = multipliers
    return np.vstack([rows, on_x @ x + on_normal @ A[tight].T @ multipliers])


def _pinned_by_ridges(rows, beyond, face, critical):
    """The target on a face that pins it, if any value of its multiplier leaves enough ridges."""
    point = -np.linalg.pinv(rows[face, 1:]) @ rows[face, 0]
    *inside, target = rows @ np.append(1, point)

    def multipliers(cell):
        """As polynomials in the target's."""
        return np.linalg.pinv(cell[face, 1:].T) @ np.c_[point, -cell[-1, 1:]]

    own = multipliers(rows)
    ridges = np.reshape([multipliers(beyond[i])[place] for place, i in enumerate(face)], (-1, 2))
    turns = [-value / slope for value, slope in (*own, *ridges) if abs(slope) > 1e-9]
    for multiplier in (turn + step for turn in (0, *turns) for step in (-1e-7, 1e-7)):
        rank = min(1 + np.sum(ridges @ [1, multiplier] >= 0), len(face))
        holds = min(multiplier, *inside, *own @ [1, multiplier]) >= -1e-9
        if holds and point @ point <= (critical[rank - 1] if rank else 0):
            return target
    return -np.inf


def _greatest_by_ridges(rows, beyond, face, critical):
    """A kink is a ridge if the cell `beyond` it holds the same point with a multiplier above 0."""
    normals = rows[[*face, -1], 1:]
    if np.linalg.matrix_rank(normals, tol=1e-8) <= len(face):
        return _pinned_by_ridges(rows, beyond, face, critical)
    # The nearest point on the face, as a polynomial in the target's value.
    wanted = np.c_[-rows[[*face, -1], 0], np.eye(len(face) + 1)[-1]]
    point = np.linalg.pinv(normals) @ wanted
    inside = np.c_[rows[:-1, 0], np.zeros(len(rows) - 1)] + rows[:-1, 1:] @ point
    signs = np.vstack([np.delete(inside, face, axis=0), np.linalg.pinv(normals.T) @ point])
    ridges = [
        (np.linalg.pinv(beyond[i][[*face, -1], 1:].T) @ point)[place]
        for place, i in enumerate(face)
    ]
    ridges, (c, b, a) = np.reshape(ridges, (-1, 2)), (point.T @ point)[[0, 0, 1], [0, 1, 1]]
    ends = [-value / slope for value, slope in (*signs, *ridges) if slope]
    ends += [(-b + np.sqrt(b**2 - a * (c - r))) / a for r in critical if b**2 >= a * (c - r)]
    return max(
        (
            t
            for t in np.array(ends) - 1e-10
            if np.all(signs @ [1, t] >= 0)
            and c + 2 * b * t + a * t**2 <= critical[np.sum(ridges @ [1, t] >= 0)]
        ),
        default=-np.inf,
    )


def high_by_ridges(J, L, s, A, b, on_x, on_normal, level, freedom):
    """The default's high end, where no vertex is degenerate and the noise has full rank."""
    cells = {
        frozenset(tight): _cell(J, L, s, A, b, tight, on_x, on_normal) for tight in subsets(len(A))
    }
    ranks = 1 + np.arange(len(A) + 1)
    critical = ranks * stats.f.ppf(level, ranks, freedom)
    return max(
        _greatest_by_ridges(rows, [cells[tight ^ {i}] for i in range(len(A))], face, critical)
        for tight, rows in cells.items()
        for face in subsets(len(A))
    )

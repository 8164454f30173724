"""List the cells that meet at a point. They are the faces of its critical cone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from jaxsvi._affine.constraints import Constraints
from jaxsvi._sets.presolve import follows


class Cone(NamedTuple):
    """{d : normals @ d <= 0, equalities @ d = 0}, with rows of unit length."""

    normals: np.ndarray
    equalities: np.ndarray

    def forced(self, held: np.ndarray) -> np.ndarray:
        """The inequalities that are tight all over the face on which the `held` ones are."""
        both_ways = np.vstack([self.equalities, self.normals[held]])
        facts = np.vstack([self.normals, both_ways, -both_ways, np.zeros(self.normals.shape[1])])
        return np.array([follows(-row, facts) for row in self.normals], bool) | held

    def rank(self, held: np.ndarray) -> int:
        rows = np.vstack([self.equalities, self.normals[held]])
        return int(np.linalg.matrix_rank(rows)) if len(rows) else 0

    def freedom(self) -> int:
        """The cone's dimension less that of its lines. There are at least 2^this faces."""
        none = np.zeros(len(self.normals), bool)
        if self._is_simple():
            return len(none)
        return self.rank(~none) - self.rank(self.forced(none))

    def faces(self) -> Iterator[np.ndarray]:
        """For each face, which inequalities are tight on it."""
        count = len(self.normals)
        if self._is_simple():
            yield from (np.array(held, bool) for held in itertools.product([0, 1], repeat=count))
            return
        queue = [self.forced(np.zeros(count, bool))]
        seen = {queue[0].tobytes()}
        for face in queue:
            yield face
            for k in np.flatnonzero(~face):
                smaller = self.forced(face | (np.arange(count) == k))
                if smaller.tobytes() not in seen:
                    seen.add(smaller.tobytes())
                    queue.append(smaller)

    def projector(self, held: np.ndarray) -> np.ndarray:
        rows = np.vstack([self.equalities, self.normals[held], np.zeros(self.normals.shape[1])])
        basis = scipy.linalg.null_space(rows)
        return np.asarray(basis @ basis.T)

    def _is_simple(self) -> bool:
        none = np.zeros(len(self.normals), bool)
        return self.rank(~none) == self.rank(none) + len(none)


def as_cone(constraints: Constraints) -> Cone:
    lower, upper, rows, limits, equality = (np.asarray(part) for part in constraints[:5])
    unit, lengths = np.eye(len(lower)), np.linalg.norm(rows, axis=1)
    present = np.isfinite(limits) & (lengths > 0)
    rows, equality = rows[present] / lengths[present, None], equality[present]
    one_sided = np.isfinite(lower) != np.isfinite(upper)
    bounds = (unit * np.where(np.isfinite(lower), -1, 1))[one_sided]
    return Cone(
        np.vstack([bounds, rows[~equality]]), np.vstack([unit[lower == upper], rows[equality]])
    )

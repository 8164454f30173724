"""Gaussian experiments whose variables come in groups of like ones, and may be nearly singular.

With U for the groups' indicators, J = D + U B Uᵀ, and the noise's covariance likewise. So a few
numbers describe a large problem, and a search can move a whole group at once.
"""

from typing import NamedTuple

import numpy as np

import jaxsvi as svi

_MOST_STRETCH = 7  # A scale is at most e⁷ from 1; J can then be as ill as a fit allows.


class Arrays(NamedTuple):
    J: np.ndarray
    L: np.ndarray
    z0: np.ndarray
    contrast: np.ndarray
    limits: tuple  # The arguments of the set.


def make_set(kind, limits):
    if kind == "orthant":
        return svi.Orthant(len(limits[0]))
    if kind == "box":
        return svi.Box(0, limits[0])
    if kind == "simplex":
        return svi.Simplex(len(limits[0]), limits[0].sum())
    return svi.Polyhedron(limits[0], limits[1], lower=limits[2])


def random_numbers(rng, sizes):
    """Standard normals, from which `arrays` makes an experiment on any kind of set."""
    count = len(sizes)
    shapes = dict.fromkeys(("root", "skew", "noise"), (count, count))
    shapes |= dict.fromkeys(("root scales", "own curvature", "noise scales", "own noise"), count)
    shapes |= dict.fromkeys(("z0", "widths", "contrast"), count)
    shapes |= {"rows": (count + 2, count), "gaps": count + 2, "overall": 4}
    return {name: rng.normal(size=shape) for name, shape in shapes.items()}


def _scale(numbers):
    return np.exp(np.clip(1.5 * numbers, -_MOST_STRETCH, _MOST_STRETCH / 2))


def arrays(kind, sizes, numbers):
    n = {name: np.asarray(value) for name, value in numbers.items()}
    sizes, (skewness, spread, nearness, silence) = np.asarray(sizes), n["overall"]
    group = np.repeat(np.arange(len(sizes)), sizes)
    shares = np.eye(len(sizes))[group] / np.sqrt(sizes)[None]

    def structured(root, scales, own):
        common = shares @ (root * _scale(scales)[None])
        return np.hstack([common, np.diag(_scale(own + spread - 1)[group])])

    root = structured(n["root"], n["root scales"], n["own curvature"])
    J = root @ root.T + max(skewness, 0) * shares @ (n["skew"] - n["skew"].T) @ shares.T
    root = structured(n["noise"], n["noise scales"], n["own noise"])
    if silence > 1:  # The noise is singular.
        root[:, np.append(np.arange(len(sizes)), group) % 2 == 1] = 0
    L = np.linalg.qr(root.T, mode="r").T
    force = np.linalg.norm(L, axis=1)
    length = force / np.diag(J)
    errors = (np.sinh(np.clip(2 * n["z0"], -12, 12)) * _scale(nearness) / 2)[group]
    z0 = errors * np.where(errors > 0, length, force)
    contrast = n["contrast"][group] / length / sizes[group]
    if kind in ("orthant", "box", "simplex"):
        return Arrays(J, L, z0, contrast, (_scale(n["widths"])[group] * length,))
    rows, unbounded = n["rows"][:, group], np.full(len(group), -np.inf)
    if kind == "polyhedron":
        # The variables of each group are in order, besides.
        order = np.diff(np.eye(len(group)), axis=0)[np.diff(group) == 0]
        gaps = np.append(_scale(n["gaps"] - 1) * (np.abs(rows) @ length), np.zeros(len(order)))
        return Arrays(J, L, z0, contrast, (np.vstack([rows, -order]), gaps, unbounded))
    # A round cone has room for all its facets, which meet at the origin, as the groups' bounds do.
    rows = rows / np.linalg.norm(rows[:, 1:], axis=1, keepdims=True)
    rows[:, 0] = -_scale(n["gaps"][0] / 3)
    lower = np.where(sizes[group] > 1, 0, unbounded)
    return Arrays(J, L, z0, contrast, (rows, np.zeros(len(rows)), lower))

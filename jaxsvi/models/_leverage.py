"""How much a group's own rows decide the absorbed effects, as in docs/method.md.

The factor with the most levels is always allowed for exactly. So are the others if that needs no
large matrix. Otherwise their part is estimated from how much of random signs they fit.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsvi.models._within import Projection

_MOST_ENTRIES, _PROBES = 2**23, 32
# A group with less leverage than this on the other factors is at most 0.5% short of its stretch.
_NEGLIGIBLE = 0.01


def _stretch(leverage: np.ndarray) -> np.ndarray:
    """A group that decides an effect alone has no residual there, and needs no stretch."""
    return np.where(leverage < 1 - 1e-9, 1 - leverage, 1) ** -0.5


def _first_shares(within: Projection) -> np.ndarray:
    return within.weights / within.sizes[within.first.codes]


def _in_levels(within: Projection) -> tuple[np.ndarray, np.ndarray]:
    """The other factors' dummies: their means in the first's levels, and a whitener of the rest."""
    means, scale = within.crossed.toarray() / within.sizes[:, None], within.own.diagonal() ** -0.5
    products = within.own.toarray() - within.crossed.T @ means
    sizes, axes = np.linalg.eigh(scale[:, None] * products * scale)
    return means, scale[:, None] * axes[:, sizes > 1e-10] * sizes[sizes > 1e-10] ** -0.5


def _signs(within: Projection, count: int) -> Iterator[np.ndarray]:
    """Vectors of random signs, as two columns: what the other factors fit, and what all miss.

    They are fitted as much as any noise is (Kline, Saggio and Sølvsten 2020).
    """
    rng, root = np.random.default_rng(0), np.sqrt(within.weights)
    first = Projection([within.first], within.weights)
    for _ in range(count):
        signs = first.residual(rng.choice([-1, 1], len(root)) / root)
        missed = within.residual(signs)
        yield np.stack([signs - missed, missed]).T


def row_leverages(within: Projection) -> np.ndarray:
    """Each row's leverage on the effects."""
    shares, level, count = _first_shares(within), within.first.codes, within.cuts[-1]
    if not count:
        return shares
    if (len(within.sizes) + count) * count > _MOST_ENTRIES:
        fitted, missed = np.transpose(sum(parts**2 for parts in _signs(within, _PROBES)))
        return shares + (1 - shares) * fitted / (fitted + missed)
    means, whitener = _in_levels(within)
    inverse = whitener @ whitener.T
    solved = means @ inverse
    # This is (d - m)ᵀ inverse (d - m), for a row's dummies d and its level's means m.
    forms = np.sum(solved * means, axis=1)[level]
    for own in within.places.T:
        forms += inverse[own[:, None], within.places].sum(axis=1) - 2 * solved[level, own]
    return shares + within.weights * forms


def stretch_rows(leverages: np.ndarray, columns: np.ndarray) -> None:
    """Stretch residuals in place, so that leaving a row out refits the effects too."""
    columns *= _stretch(leverages)[:, None]


class _Block(NamedTuple):
    """Some groups of one size, and the directions in their rows that the other factors fit."""

    rows: np.ndarray  # Of shape (groups, size).
    axes: np.ndarray  # Orthonormal, of shape (groups, size, directions).
    leverages: np.ndarray  # Of shape (groups, directions).


def _rows_by_size(groups: np.ndarray, is_wanted: np.ndarray) -> list[np.ndarray]:
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    return [
        order[starts[is_wanted & (sizes == size), None] + np.arange(size)]
        for size in np.unique(sizes[is_wanted])
    ]


def _exact_blocks(
    within: Projection, batches: list[np.ndarray], stretched: Callable[[np.ndarray], np.ndarray]
) -> Iterator[_Block]:
    means, whitener = _in_levels(within)
    basis = stretched(whitener[within.places].sum(axis=1) - (means @ whitener)[within.first.codes])
    for rows in batches:
        axes, roots, _ = np.linalg.svd(basis[rows], full_matrices=False)
        yield _Block(rows, axes, roots**2)


def _blocks_by_signs(
    within: Projection,
    batches: list[np.ndarray],
    stretched: Callable[[np.ndarray], np.ndarray],
    predictors: np.ndarray,
) -> Iterator[_Block]:
    """Only the span of a group's predictors enters its score, and that has few directions."""
    spans, lengths = [], np.linalg.norm(predictors, axis=0)
    for rows in batches:
        axes, roots, _ = np.linalg.svd(predictors[rows] / lengths, full_matrices=False)
        spans.append(axes * (roots > 1e-9)[:, None])
    sums = [np.zeros((2, len(span), span.shape[2], span.shape[2])) for span in spans]
    for parts in map(stretched, _signs(within, _PROBES + 4 * spans[-1].shape[2])):
        for rows, span, products in zip(batches, spans, sums, strict=True):
            along = np.moveaxis(span.mT @ parts[rows], 2, 0)
            products += along[..., None] * along[..., None, :]
    for rows, span, (fitted, missed) in zip(batches, spans, sums, strict=True):
        unused = np.eye(span.shape[2]) * ~span.any(axis=1, keepdims=True)
        whitener = np.linalg.inv(np.linalg.cholesky(fitted + missed + unused))
        leverages, turn = np.linalg.eigh(whitener @ fitted @ whitener.mT)
        yield _Block(rows, span @ turn, leverages)


def stretch_groups(within: Projection, groups: np.ndarray, columns: np.ndarray) -> None:
    """As `stretch_rows`, for groups. The columns are the predictors', and last the response's."""
    weights, shares, count = within.weights, _first_shares(within), within.cuts[-1]
    pairs = groups.astype(np.int64) * len(within.sizes) + within.first.codes
    cells, root = np.unique(pairs, return_inverse=True)[1], np.sqrt(weights)[:, None]
    of_cells = _stretch(np.bincount(cells, shares))
    gain = (of_cells - 1) / np.bincount(cells, weights)

    def stretched(values: np.ndarray) -> np.ndarray:
        """Allow in place for the first factor, and scale each row by the root of its weight."""
        for column in values.T if gain.any() else ():
            column += (gain * np.bincount(cells, weights * column))[cells]
        return np.multiply(values, root, out=values)

    bounds = np.bincount(groups, (row_leverages(within) - shares) * of_cells[cells] ** 2)
    batches, columns = _rows_by_size(groups, bounds > _NEGLIGIBLE), stretched(columns)
    if batches:
        for rows, axes, leverages in (
            _exact_blocks(within, batches, stretched)
            if len(groups) * count <= _MOST_ENTRIES
            else _blocks_by_signs(within, batches, stretched, columns[:, :-1])
        ):
            columns[rows] += (axes * (_stretch(leverages) - 1)[:, None]) @ (axes.mT @ columns[rows])
    columns /= root

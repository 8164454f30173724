"""Choose the kinks that matter to each target, by the mean shift that they would give it."""

import numpy as np
from scipy import sparse, special

from jaxsvi._roads.kinks import Kinks

KEPT = 16
NOISE_FACTOR = 2  # About as far as the end of an interval is, in standard errors.
CHUNK_ENTRIES = 2**23
# In standard errors, as in the climb. A bias of this size costs a 90% interval about 0.01.
_NEGLIGIBLE = 0.25


def _mean_amounts(kinks: Kinks, slope: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Of force on each used detour, or flow on each unused one, under noise of this spread."""
    is_used = np.arange(len(spread)) < kinks.overlap.shape[1]
    gap = np.where(is_used, np.minimum(kinks.back, kinks.forward), kinks.excess)
    spread = spread + np.finfo(float).eps * gap + np.finfo(float).tiny
    distance = gap / spread
    chance = special.ndtr(-distance)
    overshoot = spread * np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi) - gap * chance
    most = np.where(is_used, np.inf, chance * kinks.forward)
    return np.minimum(overshoot / kinks.curvature(slope), most)


def influence(kinks: Kinks, slope: np.ndarray, errors: np.ndarray) -> sparse.csr_array:
    """Entry (i, j) is the mean amount on detour i that hangs on kink j.

    A kink may leave a target alone, and yet set off another that moves it. So each kink's noise
    includes the push of its strongest neighbour, which is credited with what that adds.
    """
    alone, each = _mean_amounts(kinks, slope, NOISE_FACTOR * errors), np.arange(len(errors))
    push, neighbour = np.zeros(len(each)), each.copy()
    chunk = 1 + CHUNK_ENTRIES // (1 + max(kinks.rows.shape))
    for first in each[::chunk]:
        some = each[first : first + chunk]
        pushes = np.abs(kinks.coupling(slope, some)) * alone * (some[:, None] != each)
        push[some], neighbour[some] = pushes.max(axis=1), pushes.argmax(axis=1)
    pushed = _mean_amounts(kinks, slope, NOISE_FACTOR * errors + push)
    places = np.tile(each, 2), np.append(each, neighbour)
    return sparse.csr_array((np.append(pushed, pushed - alone), places), shape=2 * each.shape)


def chosen(shifts: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kinks that would shift each target most, and which of those matter.

    Each kink in play widens the interval, however little it moves the target. So the weakest keep
    their state, as long as together they would shift it by a negligible share of its error.
    """
    kept = np.argsort(-shifts, axis=1)[:, :KEPT]
    own = np.take_along_axis(shifts, kept, axis=1)
    with_the_weaker = shifts.sum(axis=1, keepdims=True) - np.cumsum(own, axis=1) + own
    error = np.linalg.norm(loadings, axis=1, keepdims=True)
    return kept, (own > 0) & (with_the_weaker > _NEGLIGIBLE * error)

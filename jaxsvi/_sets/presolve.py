"""Find the rows of a polyhedron that say nothing new, so that results depend on the set alone."""

import numpy as np

from jaxsvi._sets.base import Description

# Each row costs two small least-squares problems, so very large descriptions are taken as given.
_MOST_ENTRIES = 100_000
_SLACK = 1e-12


def simplify(description: Description) -> Description:
    """Give redundant rows an infinite limit, and mark the rows that can only hold with equality."""
    lower, upper, A, b, A_eq, b_eq, _ = description
    if not len(b) or (len(b) + len(b_eq) + len(lower)) * len(lower) > _MOST_ENTRIES:
        return description
    unit = np.eye(len(lower))
    rows = np.vstack([A, A_eq, -A_eq, unit, -unit, np.zeros(len(lower))])
    limits = np.concatenate([b, b_eq, -b_eq, upper, -lower, [1.0]])
    kept = np.isfinite(limits)
    facts = np.column_stack([rows, np.where(kept, limits, 0)])
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    facts /= np.where(norms > 0, norms, 1)
    distances = np.abs(facts[:-1, -1])
    facts[:-1, -1] /= np.median(distances[distances > 0]) if distances.any() else 1

    candidates = np.flatnonzero(kept[: len(b)])
    for i in candidates[::-1]:
        kept[i] = False
        kept[i] = not follows(facts[i], facts[kept])
    tight = [bool(kept[i]) and follows(-facts[i], facts[kept]) for i in range(len(b))]
    dropped = np.isfinite(b) & ~kept[: len(b)]
    return description._replace(b=np.where(dropped, np.inf, b), always_tight=np.array(tight, float))


def follows(claim: np.ndarray, facts: np.ndarray) -> bool:
    """Whether an inequality is a non-negative combination of others, in every entry.

    The last of the `facts` is the trivial one, 0 <= 1, whose weight may be anything.
    """
    from scipy.optimize import nnls  # Slow to import, and most programs never need it.

    try:
        weights = nnls(facts.T, claim)[0]
    except RuntimeError:
        return False
    weights = np.where(weights > _SLACK * weights.max(), weights, 0)
    terms = weights @ np.abs(facts) + np.abs(claim)
    # Huge weights that cancel would excuse any error.
    return bool(
        weights[:-1].sum() < 1e4 and np.all(np.abs(weights @ facts - claim) <= _SLACK * terms)
    )

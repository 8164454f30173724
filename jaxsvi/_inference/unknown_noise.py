"""Name the rows, clusters or blocks that alone determine part of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxsvi._data.frames import row_labels
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._status import FailureWarning, warn
from jaxsvi._trees import can_be_read

if TYPE_CHECKING:
    from jaxsvi._inference.fit import Fit

Labels = tuple[tuple[int, str], ...]

_MOST_NAMED = 8
_REMEDIES = {
    "row": "Merge rare levels, or drop the variables that only such a row informs.",
    "cluster": "An effect for each cluster cannot be told from that cluster's noise.",
    "block": "Drop the variables that only one stretch of the series informs.",
}


def _essential(fit: Fit) -> tuple[list[int], int]:
    """The numbers of those groups, and how many replicates have any. A trace shows none."""
    if fit._influence is None or not can_be_read(fit.status):
        return [], 0
    numbers = np.asarray(fit._influence.kept.essential)
    if numbers.max(initial=-1) < 0:
        return [], 0
    is_essential = (numbers >= 0) & (np.asarray(fit.status) == 0)[..., None]
    return np.unique(numbers[is_essential]).tolist(), int(is_essential.any(axis=-1).sum())


def labels_of_essential(fit: Fit, tables: dict[str, Any]) -> Labels:
    """The user's own labels for them, where those differ from their numbers."""
    numbers = _essential(fit)[0]
    if fit._influence is None or not numbers:
        return ()
    if fit._influence.kind == "cluster":
        labels: Any = np.unique(np.asarray(tables["groups"]))
    else:
        indexes = (index for index in map(row_labels, tables.values()) if index is not None)
        labels = next((index for index in indexes if len(index) == fit.n), range(fit.n))
    if fit._influence.kind == "block":
        codes = np.asarray(Groups("block", fit._influence.kept.share.shape[-1]).codes(fit.n))
        rows = [np.flatnonzero(codes == k) for k in numbers]
        return tuple(
            (k, f"{k} (rows {labels[r[0]]} to {labels[r[-1]]})")
            for k, r in zip(numbers, rows, strict=True)
        )
    return tuple((k, str(labels[k])) for k in numbers if str(labels[k]) != str(k))


def unknown_noise_note(fit: Fit) -> str:
    numbers, replicates = _essential(fit)
    if fit._influence is None or not numbers:
        return ""
    kind, labels = fit._influence.kind, dict(fit._group_labels)
    named = ", ".join(f"{kind} {labels.get(k, k)}" for k in numbers[:_MOST_NAMED])
    if len(numbers) > _MOST_NAMED:
        named += f" and {len(numbers) - _MOST_NAMED} more"
    where = f" in {replicates} of {fit.status.size} replicates" if fit.status.ndim else ""
    return (
        f"The data cannot show the noise of a {kind} that alone determines part of the solution"
        f"{where}: {named}. Robust and uniform intervals that depend on it are unbounded, and "
        f"standard errors and Wald intervals are too small. {_REMEDIES[kind]}"
    )


def warn_of_unknown_noise(fit: Fit) -> None:
    if note := unknown_noise_note(fit):
        warn(note, FailureWarning)


def warn_if_unbounded(fit: Fit, degrees_of_freedom: Array | None) -> None:
    """Give the reason again with an interval, since a fit inside a trace could not."""
    if degrees_of_freedom is None or not can_be_read(degrees_of_freedom):
        return
    if np.any(np.asarray(degrees_of_freedom) == 0):
        warn_of_unknown_noise(fit)

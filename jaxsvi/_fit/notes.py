"""What a fit has to say in words, in its warnings and its summary."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsvi._data.frames import row_labels
from jaxsvi._inference.checks.nonlinearity import Nonlinearity
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.estimate import Estimate
from jaxsvi._status import FailureWarning, NonlinearityWarning, Status, warn, warn_of_failures
from jaxsvi._trees import any_true, can_be_read

Labels = tuple[tuple[int, str], ...]

_MOST_NAMED = 8
_REMEDIES = {
    "row": "Merge rare levels, or drop the variables that only such a row informs.",
    "cluster": "An effect for each cluster cannot be told from that cluster's noise.",
    "block": "Drop the variables that only one stretch of the series informs.",
}
_OF_A_SCENARIO = {
    Status.OK: (
        "x is held where {} just has a recourse. One not yet seen may need more, so robust "
        "and uniform intervals are as wide as the set allows. Let the second stage fall short at a "
        "price, or put the limit in the set."
    ),
    Status.INFEASIBLE: (
        "No x in the set leaves {} and the others a recourse. Let the second stage fall short at a "
        "price."
    ),
    Status.NO_SOLUTION: "The second stage's cost has no bound for {}.",
    Status.NOT_A_MINIMUM: "The second stage's P is not positive semidefinite for {}.",
    Status.NON_FINITE: "The loss is not finite for {}.",
    Status.NOT_CONVERGED: "The second stage could not be solved for {}.",
}
_FAILURES_OF_A_SCENARIO = [status for status in _OF_A_SCENARIO if status != Status.OK]


def _essential(fit: Estimate) -> tuple[list[int], int]:
    """The groups that alone determine part of x, and how many replicates have any."""
    if fit._jackknife is None or not can_be_read(fit.status):
        return [], 0
    numbers = np.asarray(fit._jackknife.essential)
    if numbers.max(initial=-1) < 0:
        return [], 0
    is_essential = (numbers >= 0) & (np.asarray(fit.status) == 0)[..., None]
    return np.unique(numbers[is_essential]).tolist(), int(is_essential.any(axis=-1).sum())


def _culprits(fit: Estimate) -> list[int]:
    """The rows that have no recourse, or alone limit x, in any replicate."""
    if fit._culprit is None or not can_be_read(fit._culprit):
        return []
    return [row for row in np.unique(np.asarray(fit._culprit)).tolist() if row >= 0]


def _row_labels(fit: Estimate, tables: dict[str, Any]) -> Any:
    indexes = (index for index in map(row_labels, tables.values()) if index is not None)
    return next((index for index in indexes if len(index) == fit.n), range(fit.n))


def labels_of_essential(fit: Estimate, tables: dict[str, Any]) -> Labels:
    """The user's own labels for the essential groups, where those differ from their numbers."""
    if culprits := _culprits(fit):
        labels = _row_labels(fit, tables)
        return tuple((k, str(labels[k])) for k in culprits if str(labels[k]) != str(k))
    numbers = _essential(fit)[0]
    if fit._jackknife is None or not numbers:
        return ()
    if fit._jackknife.kind == "cluster":
        ways = ("groups", "others")[: len(fit._jackknife.ways)]
        labels = [label for way in ways for label in np.unique(np.asarray(tables[way]))]
    else:
        labels = _row_labels(fit, tables)
    if fit._jackknife.kind == "block":
        codes = Groups("block", fit._jackknife.kept.share.shape[-1]).codes(fit.n, np)
        rows = [np.flatnonzero(codes == k) for k in numbers]
        return tuple(
            (k, f"{k} (rows {labels[r[0]]} to {labels[r[-1]]})")
            for k, r in zip(numbers, rows, strict=True)
        )
    return tuple((k, str(labels[k])) for k in numbers if str(labels[k]) != str(k))


def _culprit_note(fit: Estimate, *statuses: Status) -> str:
    """What the first scenario to cause each of these statuses did."""
    if fit._culprit is None or not _culprits(fit):
        return ""
    rows, codes, labels = np.ravel(fit._culprit), np.ravel(fit.status), dict(fit._group_labels)
    notes = []
    for status in statuses:
        for k in np.flatnonzero((codes == status) & (rows >= 0))[:1]:
            where = f" of replicate {k}" if fit.status.ndim else ""
            scenario = f"the scenario in row {labels.get(rows[k], rows[k])}{where}"
            notes.append(_OF_A_SCENARIO[status].format(scenario))
    return " ".join(notes)


def unknown_noise_note(fit: Estimate) -> str:
    if note := _culprit_note(fit, Status.OK):
        return note
    numbers, replicates = _essential(fit)
    if fit._jackknife is None or not numbers:
        return ""
    kind, labels = fit._jackknife.kind, dict(fit._group_labels)
    named = ", ".join(f"{kind} {labels.get(k, k)}" for k in numbers[:_MOST_NAMED])
    if len(numbers) > _MOST_NAMED:
        named += f" and {len(numbers) - _MOST_NAMED} more"
    where = f" in {replicates} of {fit.status.size} replicates" if fit.status.ndim else ""
    return (
        f"The data cannot show the noise of a {kind} that alone determines part of the solution"
        f"{where}: {named}. Robust and uniform intervals that depend on it are unbounded, and "
        f"standard errors and Wald intervals are too small. {_REMEDIES[kind]}"
    )


def warn_of_unknown_noise(fit: Estimate) -> None:
    if note := unknown_noise_note(fit):
        warn(note, FailureWarning)


def warn_if_unbounded(fit: Estimate, degrees_of_freedom: Float[Array, "*batch m"] | None) -> None:
    """Say why an interval is unbounded, since a fit that was made in a trace could not."""
    if degrees_of_freedom is None or not can_be_read(degrees_of_freedom):
        return
    if np.any(np.asarray(degrees_of_freedom) == 0):
        warn_of_unknown_noise(fit)


def nonlinearity_note(fit: Estimate) -> str:
    """What the check of linearity found in the replicates that are ok. The rest have a status."""
    if fit._departure is None or not can_be_read(fit.status):
        return ""
    causes = np.where(np.asarray(fit.status) == 0, np.asarray(fit._departure.cause), 0)
    if not causes.any():
        return ""
    names = _marked(fit, fit._departure.variables)
    where = f" in {np.count_nonzero(causes)} of {causes.size} replicates" if causes.ndim else ""
    reasons = (Nonlinearity(cause) for cause in np.unique(causes[causes > 0]))
    is_corrected = fit._kept_rows is not None
    outcome = (
        "only the default ones for x allow for it" if is_corrected else "they may miss their level"
    )
    return (
        f"F is far from linear over the intervals{' of ' if names else ''}{names}{where}, and "
        f"{outcome}. {' '.join(f'{r.name}: {r.message}' for r in reasons)}"
    )


def _marked(fit: Estimate, marks: Bool[Array, "*batch q"]) -> str:
    """The names of the variables that are marked in any replicate."""
    positions = np.unique(np.nonzero(np.asarray(marks))[-1]) if can_be_read(marks) else ()
    return ", ".join(fit.names[j] for j in positions)


def failure_note(fit: Estimate) -> str:
    """The variables or the scenario behind a failure."""
    names = _marked(fit, fit.unidentified)
    return f"Involved: {names}." if names else _culprit_note(fit, *_FAILURES_OF_A_SCENARIO)


def warn_about(fit: Estimate, explain: Callable[[Estimate], str] = failure_note) -> None:
    """All that a new fit has to say outside a trace. `explain` adds to a failure's message."""
    failures = _culprit_note(fit, *_FAILURES_OF_A_SCENARIO)
    if failures and not fit.status.ndim:
        # The status's own advice is for a fault in the whole problem.
        warn(f"1 of 1 failed. {Status(int(fit.status)).name} (1): {failures}", FailureWarning)
    else:
        warn_of_failures(fit.status, partial(explain, fit))
    warn_of_unknown_noise(fit)
    if note := nonlinearity_note(fit):
        warn(note, NonlinearityWarning)


def is_undefined(fit: Estimate, numbers: Float[Array, "..."]) -> bool:
    """Whether a replicate that is ok has a NaN among these."""
    if can_be_read(numbers) and not np.isnan(numbers).any():
        return False
    values, status = (np.asarray(a) if can_be_read(a) else a for a in (numbers, fit.status))
    is_nan = (values != values).any(axis=tuple(range(status.ndim, values.ndim)))
    return any_true(is_nan & (status == 0))


def warn_if_undefined(fit: Estimate, numbers: Float[Array, "..."]) -> None:
    if can_be_read(numbers) and is_undefined(fit, numbers):
        warn(
            "Some intervals are NaN although the fit succeeded. Either `of` has no finite, nonzero "
            'gradient at the estimate, or there are too many cells for `method="uniform"`.',
            FailureWarning,
        )

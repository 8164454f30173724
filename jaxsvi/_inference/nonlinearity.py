"""What a fit says when F is far from linear over its intervals."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from jaxsvi._status import Status
from jaxsvi._trees import can_be_read

if TYPE_CHECKING:
    from jaxsvi._inference.fit import Fit


class Nonlinearity(enum.IntEnum):
    """Why F is far from linear over a fit's intervals. Results hold it as an integer array.

    >>> Nonlinearity(0).name
    'NONE'
    """

    NONE = 0
    CURVED = 1
    PLATEAU = 2
    SEPARATION = 3
    JUMP = 4

    @property
    def message(self) -> str:
        """The likely cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Nonlinearity.NONE: "F is close to linear over the intervals.",
    Nonlinearity.CURVED: (
        "F curves sharply. Use more data, `score_region`, or other variables, such as logarithms."
    ),
    Nonlinearity.PLATEAU: (
        "F flattens, as on a plateau of a loss or near the separation of classes, so the data may "
        "allow far more than is shown. Use more data, a penalty, or `score_region`."
    ),
    Nonlinearity.SEPARATION: (
        "Only a constraint stops the loss of nearly every row from fading further, as under "
        "separation of classes. F then hides its noise, and the intervals are too narrow. Add a "
        "penalty, or drop the variable."
    ),
    Nonlinearity.JUMP: Status.JUMP.message,
}


class Departure(NamedTuple):
    cause: Int[Array, ""]  # A `Nonlinearity`.
    variables: Bool[Array, " q"]  # Those whose intervals showed it.


def nonlinearity_note(fit: Fit) -> str:
    """About the replicates that are ok. The others have their status."""
    if fit._departure is None or not can_be_read(fit.status):
        return ""
    causes = np.where(np.asarray(fit.status) == 0, np.asarray(fit._departure.cause), 0)
    if not causes.any():
        return ""
    names = fit._marked(fit._departure.variables)
    where = f" in {np.count_nonzero(causes)} of {causes.size} replicates" if causes.ndim else ""
    reasons = (Nonlinearity(cause) for cause in np.unique(causes[causes > 0]))
    return (
        f"F is far from linear over the intervals{' of ' if names else ''}{names}{where}, so they "
        f"may miss their level. {' '.join(f'{r.name}: {r.message}' for r in reasons)}"
    )

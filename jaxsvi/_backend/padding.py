"""Round the number of rows up, so that samples of many sizes share one program."""

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree, Shaped

from jaxsvi._backend.context import in_a_trace
from jaxsvi._backend.executables import are_untied
from jaxsvi._trees import numpy_can_hold
from jaxsvi._types import Foreign, HostOrDevice

_DOUBLING_UP_TO = 1024  # Beyond this, rows take time, and an eighth more is the most.
_MOST_BYTES = 2**25
FEW_ROWS = 4096  # The most to pad, where padding makes a formula slower.


def may_be_padded(tree: PyTree) -> bool:
    """Whether a copy on the host is both possible and cheap."""
    leaves = jax.tree.leaves(tree)
    return (
        not in_a_trace(leaves)
        and are_untied(leaves)
        and all(map(numpy_can_hold, leaves))
        and sum(leaf.nbytes for leaf in leaves) <= _MOST_BYTES
    )


def padded_weights(weights: Float[HostOrDevice, " n"] | None, n: int, dtype: DTypeLike) -> Foreign:
    """The rows keep theirs, which by default are 1, and the padding has none."""
    return with_length(np.ones(n, dtype) if weights is None else weights, padded_length(n), 0)


def padded_length(n: int) -> int:
    power = 1 << (n - 1).bit_length()
    step = power if power <= _DOUBLING_UP_TO else power // 16
    return -(-n // step) * step


def with_length(
    array: Shaped[HostOrDevice, " n *row"], length: int, filling: int | None = None
) -> Foreign:
    """By default the first row is repeated, so that a function of rows meets nothing new."""
    rows = np.asarray(array)
    longer = np.empty((length, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)], longer[len(rows) :] = rows, rows[0] if filling is None else filling
    return longer

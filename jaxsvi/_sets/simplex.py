"""The simplex."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsvi._affine.constraints import Face
from jaxsvi._sets.base import Description, Set, as_numbers, require_count
from jaxsvi._sets.box import bounds_only
from jaxsvi._trees import is_traced


class Simplex(Set):
    """{x : x >= 0, sum(x) = total}, in q variables.

    >>> Simplex(3).project([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]
    """

    _leaves = ("total",)
    _structure = ("_q",)

    def __init__(self, q: int, total: Any = 1.0) -> None:
        self._q = require_count("q", q)
        self.total = as_numbers("total", total)
        if self.total.ndim or not (is_traced(total) or 0 <= self.total < np.inf):
            raise ValueError(
                f"`total` must be one finite number that is not negative, not {total}."
            )

    @property
    def dim(self) -> int:
        return self._q

    def _row_counts(self) -> tuple[int, int]:
        return 0, 1

    def _cell_count(self) -> int:
        return int(2**self._q)

    def _describe(self) -> Description:
        orthant = bounds_only(np.zeros(self._q), np.full(self._q, np.inf))
        return orthant._replace(A_eq=np.ones((1, self._q)), b_eq=jnp.reshape(self.total, 1))

    def _project(self, z: Array) -> Array:
        return self._locate(z).x

    def _locate(self, z: Array, hasty: bool = False) -> Face:
        # Optax has this projection, but not the support and multiplier that the solvers need.
        total = jnp.asarray(self.total).astype(z.dtype)
        top = lax.stop_gradient(jnp.max(z))
        shifted = z - top
        ordered = -jnp.sort(-lax.stop_gradient(shifted))
        level = jnp.max((jnp.cumsum(ordered) - total) / jnp.arange(1, self._q + 1, dtype=z.dtype))
        support = (shifted > level) | (jnp.arange(self._q) == jnp.argmax(z))
        level = (jnp.sum(jnp.where(support, shifted, 0)) - total) / jnp.sum(support, dtype=z.dtype)
        x = jnp.where(support & (shifted >= level), shifted - level, 0)
        x = jnp.where((total >= 0) & ~jnp.isnan(level), x, jnp.nan)
        return Face(x, (level + top)[None], jnp.append(support, True))

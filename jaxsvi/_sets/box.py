"""Sets given by bounds alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._affine.constraints import Face
from jaxsvi._labels import Namings
from jaxsvi._sets.base import Description, Set, as_numbers, require_count
from jaxsvi._sets.keys import read_keys
from jaxsvi._trees import is_traced


def read_bounds(lower: Any, upper: Any, dim: int | None) -> tuple[Any, Any]:
    """Two vectors of one length, from scalars, lists or arrays. None is infinite."""
    lower, upper = as_numbers("lower", lower, -np.inf), as_numbers("upper", upper, np.inf)
    if dim is None:
        dim = require_count("the length of the bounds", lower.size if lower.ndim else upper.size)
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound.shape not in ((), (dim,)):
            raise ValueError(
                f"`{name}` must be a scalar or have shape ({dim},), not {bound.shape}."
            )
    lower, upper = (
        jnp.broadcast_to(bound, (dim,)) if is_traced(bound) else np.full(dim, bound)
        for bound in (lower, upper)
    )
    if not is_traced((lower, upper)):
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            j = int(np.argmax(crossed))
            raise ValueError(
                f"No number lies between `lower` and `upper` at index {j}: {lower[j]}, {upper[j]}."
            )
    return lower, upper


def bounds_only(lower: Any, upper: Any) -> Description:
    rows, limits = np.zeros((0, lower.shape[-1])), np.zeros(0)
    return Description(lower, upper, rows, limits, rows, limits, limits)


class Box(Set):
    """{x : lower <= x <= upper}. Bounds may be infinite, equal, or scalars.

    Give `dim` if both are scalars and there is more than one variable. A dict or Series is matched
    to a fit's variables by name, and those that it leaves out have no bound.

    >>> Box(0, [1, 2]).project([3.0, -1.0]).tolist()
    [1.0, 0.0]
    """

    _leaves = ("lower", "upper")
    _structure = ("_keys",)

    def __init__(self, lower: Any, upper: Any, *, dim: int | None = None) -> None:
        dim = None if dim is None else require_count("dim", dim)
        bounds, self._keys = read_keys({"lower": lower, "upper": upper}, dim)
        self.lower, self.upper = read_bounds(**bounds, dim=dim)

    def _matched(self, namings: Namings) -> Set:
        if self._keys is None:
            return self
        bounds, dim = self._keys.matched(
            {"lower": self.lower, "upper": self.upper}, namings, self.dim
        )
        return Box(**bounds, dim=dim)

    @property
    def dim(self) -> int:
        return int(self.lower.shape[-1])

    def _row_counts(self) -> tuple[int, int]:
        return 0, 0

    def _describe(self) -> Description:
        if self._keys:
            self._keys.require_all(self.dim)
        return bounds_only(self.lower, self.upper)

    def _project(self, z: Array) -> Array:
        box = self._constraints(z.dtype)
        return jnp.where(box.crossed() | ~box.defined(), jnp.nan, box.clip(z))

    def _locate(self, z: Array, hasty: bool = False) -> Face:
        box = self._constraints(z.dtype)
        return Face(self._project(z), box.limits, (z > box.lower) & (z < box.upper))

    def _derivative(self, z: Array, h: Array) -> Array:
        box = self._constraints(z.dtype)
        can_rise = (z >= box.lower) & (z < box.upper)
        can_fall = (z > box.lower) & (z <= box.upper)
        slope = jnp.where(jnp.where(h > 0, can_rise, can_fall), h, 0)
        return jnp.where(jnp.isnan(self._project(z) + h), jnp.nan, slope)


class Orthant(Box):
    """{x : x >= 0}, in q variables."""

    def __init__(self, q: int) -> None:
        super().__init__(0, np.inf, dim=require_count("q", q))

    def _cell_count(self) -> int:
        return int(2**self.dim)


class Reals(Box):
    """All of R^q: no constraints."""

    def __init__(self, q: int) -> None:
        super().__init__(-np.inf, np.inf, dim=require_count("q", q))

"""Sets given by bounds alone."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsvi._affine.constraints import Face, crossed_bounds
from jaxsvi._arguments import built_in, require_count
from jaxsvi._data.labels import Namings
from jaxsvi._sets.base import Description, Set, as_numbers
from jaxsvi._sets.keys import read_keys
from jaxsvi._trees import is_traced
from jaxsvi._types import Numbers, PerVariable, Vector


def read_bounds(lower: Numbers, upper: Numbers, dim: int | None) -> tuple[Any, Any]:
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
        crossed = crossed_bounds(lower, upper)
        if crossed.any():
            j = int(np.argmax(crossed))
            raise ValueError(
                f"No number lies between `lower` and `upper` at index {j}: {lower[j]}, {upper[j]}."
            )
    return lower, upper


def _read_size(name: str, size: int | tuple[int, ...]) -> int:
    return math.prod(require_count(name, n) for n in (size if isinstance(size, tuple) else [size]))


def _shape_of(size: object) -> tuple[int, ...] | None:
    return size if isinstance(size, tuple) and len(size) != 1 else None


def _flattened(bound: Any) -> Any:
    return (jnp if is_traced(bound) else np).ravel(bound) if np.ndim(bound) > 1 else bound


class Box(Set):
    """The set {x : lower <= x <= upper}.

    Args:
        lower, upper: A number for all variables, or one for each. They may be infinite, None or
            equal. A dict or Series is matched to a fit's variables by name, and those that it
            leaves out have no bound.
        dim: The number of variables, if the bounds do not show it; or the shape of their array.

    Examples:
        >>> svi.Box(0, [1, 2]).project([3.0, -1.0]).tolist()
        [1.0, 0.0]
    """

    _leaves = ("lower", "upper")
    _structure = ("_keys", "_shape")

    def __init__(
        self,
        lower: PerVariable | None,
        upper: PerVariable | None,
        *,
        dim: int | tuple[int, ...] | None = None,
    ) -> None:
        self._shape, dim = _shape_of(dim), None if dim is None else _read_size("dim", dim)
        if self._shape is not None:
            lower, upper = map(_flattened, (lower, upper))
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

    @built_in
    def describe(self) -> dict[str, PyTree]:
        self._require_an_order()
        lower, upper, *_ = self._described()
        return {"lower": lower, "upper": upper}

    def _described(self) -> Description:
        if self._keys:
            self._keys.require_all(self.dim)
        return Description.of(lower=self.lower, upper=self.upper)

    def _project(self, z: Vector) -> Vector:
        box = self._constraints(z.dtype)
        return jnp.where(box.crossed() | ~box.defined(), jnp.nan, box.clip(z))

    def _locate(self, z: Vector) -> Face:
        box = self._constraints(z.dtype)
        return Face(self._project(z), box.limits, (z > box.lower) & (z < box.upper))

    def _derivative(self, z: Vector, h: Vector) -> Vector:
        box = self._constraints(z.dtype)
        can_rise = (z >= box.lower) & (z < box.upper)
        can_fall = (z > box.lower) & (z <= box.upper)
        slope = jnp.where(jnp.where(h > 0, can_rise, can_fall), h, 0)
        return jnp.where(jnp.isnan(self._project(z) + h), jnp.nan, slope)


class Orthant(Box):
    """The set {x : x >= 0}.

    Args:
        q: The number of variables, or the shape of an array of them.

    Examples:
        >>> svi.Orthant(2).project([3.0, -1.0]).tolist()
        [3.0, 0.0]
    """

    def __init__(self, q: int | tuple[int, ...]) -> None:
        super().__init__(0, np.inf, dim=_read_size("q", q))
        self._shape = _shape_of(q)

    def _cell_count(self) -> int:
        return int(2**self.dim)


class Reals(Box):
    """All of R^q: no constraints.

    Args:
        q: The number of variables, or the shape of an array of them.

    Examples:
        >>> svi.Reals(2).project([3.0, -1.0]).tolist()
        [3.0, -1.0]
    """

    def __init__(self, q: int | tuple[int, ...]) -> None:
        super().__init__(-np.inf, np.inf, dim=_read_size("q", q))
        self._shape = _shape_of(q)

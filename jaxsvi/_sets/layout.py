"""A pytree of sets, as one set for a vector that holds all its leaves."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from jaxsvi._data.labels import Names
from jaxsvi._data.scenarios import is_list_of_numbers
from jaxsvi._sets.base import Set, require_set
from jaxsvi._sets.product import Product
from jaxsvi._trees import is_traced, record, static


class Layout(NamedTuple):
    """Where each leaf of a pytree lies in a vector. Both may have leading axes."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def paths(self) -> Names:
        tree = jax.tree.unflatten(self.structure, range(len(self.shapes)))
        paths = (path for path, _ in jax.tree.leaves_with_path(tree))
        return tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.paths, map(math.prod, self.shapes), strict=True))

    @property
    def names(self) -> Names:
        """Each leaf's path, and then the entry's index if it has several."""
        return tuple(
            (f"x.{path}" if path[:1].isdigit() else path or "x")
            + f"[{','.join(map(str, index))}]" * (math.prod(shape) > 1)
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def tree(self, vector: Shaped[Array, "*batch size"]) -> PyTree:
        """Entries beyond the layout's own are left out."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = (
            vector[..., first:last].reshape((*vector.shape[:-1], *shape))
            for (first, last), shape in zip(itertools.pairwise(ends), self.shapes, strict=True)
        )
        return jax.tree.unflatten(self.structure, leaves)

    def _leaves(self, name: str, tree: PyTree) -> list[Any]:
        try:
            return list(self.structure.flatten_up_to(tree))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must have the structure of x, with leaves {list(self.paths)}. {error}"
            ) from None

    def vector(self, name: str, tree: PyTree, *, may_broadcast: bool = True) -> Any:
        """If they may be broadcast, leaves can be single numbers, or have leading axes."""
        leaves = self._leaves(name, tree)
        xp, parts = jnp if is_traced(leaves) else np, []
        for path, leaf, shape in zip(self.paths, map(xp.asarray, leaves), self.shapes, strict=True):
            batch = leaf.shape[: max(leaf.ndim - len(shape), 0)]
            is_number = not leaf.ndim and (may_broadcast or math.prod(shape) == 1)
            if not (is_number or leaf.shape == (*batch, *shape)) or (batch and not may_broadcast):
                raise ValueError(f"`{name}` must have shape {shape} at {path!r}, not {leaf.shape}.")
            parts.append(xp.broadcast_to(leaf, (*batch, *shape)).reshape(*batch, -1))
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(a, (*batch, a.shape[-1])) for a in parts], axis=-1)

    def read(self, name: str, value: PyTree) -> Any:
        """A vector from a tree of this structure. One array, a number or None is left as it is."""
        is_one_array = is_list_of_numbers(value) or hasattr(value, "shape") or np.isscalar(value)
        is_lone_leaf = jax.tree_util.treedef_is_leaf(self.structure)
        if value is None or (is_one_array and not (is_lone_leaf and np.ndim(value) != 1)):
            return value
        return self.vector(name, value)

    def shaped_like(self, start: PyTree) -> "Layout":
        """Give a leaf the shape of a start that has several axes and the same size."""
        if start is None or is_list_of_numbers(start) or hasattr(start, "shape"):
            return self
        given = map(np.shape, self._leaves("start", start))
        shapes = (
            new if len(new) > 1 and (math.prod(new),) == own else own
            for own, new in zip(self.shapes, given, strict=True)
        )
        return self._replace(shapes=tuple(shapes))


def read_sets(name: str, S: PyTree) -> tuple[Set, Layout | None]:
    """One set for the whole vector; and the layout, unless x is that vector itself."""
    if isinstance(S, Set) and S._shape is None:
        return require_set(S), None
    sets, structure = jax.tree.flatten(S, is_leaf=lambda node: isinstance(node, Set))
    if not sets or not all(isinstance(leaf, Set) for leaf in sets):
        raise TypeError(
            f"`{name}` must be a set such as Orthant(q) or Box(lower, upper), or a pytree of them, "
            f"not {S!r}."
        )
    shapes = tuple((leaf.dim,) if leaf._shape is None else leaf._shape for leaf in sets)
    return Product(*sets), Layout(structure, shapes)


@record
class OnVector:
    """A function whose first argument is a pytree, as one of the vector."""

    function: Callable[..., PyTree]
    layout: Layout = static()
    # If it returns a tree like x, its name for errors. The result is then a vector too.
    returning_x: str = static(default="")

    def __call__(self, x: Array, *others: PyTree) -> PyTree:
        value = self.function(self.layout.tree(x), *others)
        if not self.returning_x:
            return value
        return self.layout.vector(f"{self.returning_x}(x)", value, may_broadcast=False)

"""A solution whose x is a pytree."""

from typing import Any, Self

from jaxtyping import PyTree

from jaxsvi._sets.layout import Layout
from jaxsvi._solvers.solution import PerConstraint
from jaxsvi._trees import record, static


@record
class TreeSolution:
    """What `solve` gives for a pytree of sets. All that is not listed here is as in `flat`.

    `x`, `z`, and the `lower` and `upper` of `active` and `multipliers` have the tree's structure.

    Attributes:
        flat: The result for the vector of all the leaves, in JAX's order.

    Examples:
        >>> sets = {"w": svi.Simplex(2), "t": svi.Reals(())}
        >>> found = svi.solve(lambda x: {"w": x["w"], "t": x["t"] - 3}, sets)
        >>> found.x["w"].round(6).tolist(), found.x["t"].round(6).item()
        ([0.5, 0.5], 3.0)
    """

    flat: Any
    _layout: Layout = static()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "flat":
            raise AttributeError(name)
        value = getattr(self.flat, name)
        if isinstance(value, PerConstraint):
            lower, upper = map(self._layout.tree, value[:2])
            return value._replace(lower=lower, upper=upper)
        return (
            self._layout.tree(value) if name in ("z", "standard_error", "unidentified") else value
        )

    @property
    def x(self) -> PyTree:
        """The solution."""
        return self._layout.tree(self.flat.x)

    def __getitem__(self, index: Any) -> Self:
        """Some of a batch's replicates."""
        return type(self)(self.flat[index], self._layout)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(x={self.x}, status={self.status})"

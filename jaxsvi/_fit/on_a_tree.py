"""A fit whose x is a pytree."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxsvi._backend import Program
from jaxsvi._fit.base import Result, takes_a_scenario
from jaxsvi._fit.quantities import Quantity
from jaxsvi._fit.result import Fit
from jaxsvi._fit.summary import Summary
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.hypotheses.joint import HypothesisTest
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._sets.layout import Layout, OnVector, read_sets
from jaxsvi._sets.parsing import is_text
from jaxsvi._solvers.on_a_tree import TreeSolution
from jaxsvi._trees import record
from jaxsvi._types import HostOrDevice


@dataclasses.dataclass(frozen=True)
class _InATree(Quantity):
    """A vector quantity, whose arguments and answers are pytrees."""

    vector: Quantity
    layout: Layout

    def flattened(self, name: str, value: object) -> object:
        return self.layout.read(name, value)

    def estimate(self) -> PyTree:
        return self.layout.tree(self.vector.estimate())

    def intervals(self, level: float, method: IntervalMethod, count: int) -> Interval:
        return Interval(*map(self.layout.tree, self.vector.intervals(level, method, count)))

    def p_values(self, nulls: HostOrDevice) -> PyTree:
        return self.layout.tree(self.vector.p_values(nulls))

    def sample_sizes(self, half_widths: HostOrDevice, level: float) -> PyTree:
        return self.layout.tree(self.vector.sample_sizes(half_widths, level))

    def covariance(self, corrected: bool) -> Float[Array, "*batch m m"]:
        return self.vector.covariance(corrected)


@record
class TreeFit(TreeSolution, Result):
    """What `fit` gives for a pytree of sets. All that is not listed here is as in `flat`.

    `x`, `z`, `standard_error` and `unidentified` have the tree's structure, and so do the
    intervals, p-values and sample sizes for x and z, and a `null` or `half_width` for them. A
    function `of` takes the tree, and may return any pytree. Matrices, regions, text and tables go
    by `names`, which come from the tree's paths. With estimated constraints, only `flat` has their
    entries of z.

    Attributes:
        flat: The `Fit` of the vector of all the leaves, in JAX's order.

    Examples:
        >>> sets = {"a": svi.Orthant(()), "b": svi.Orthant(())}
        >>> problem = svi.Problem(lambda x, y: {"a": x["a"] - y[0], "b": x["b"] - y[1]}, sets)
        >>> named = svi.fit(problem, rows)
        >>> named.names, named.confidence_interval(0.9).high["a"].round(2).item()
        (('a', 'b'), 7.46)
    """

    flat: Fit

    __repr__ = TreeSolution.__repr__

    @property
    def _target_names(self) -> tuple[str, ...]:
        return self.flat._target_names

    def _quantity(self, of: str, function: Program | None) -> Quantity:
        return self.flat._quantity(of, function)

    def _summary(self, level: float, method: IntervalMethod) -> Summary:
        return self.flat._summary(level, method)

    def _read_target(self, of: Any) -> Quantity:
        layout, flat = self._layout, self.flat
        if not callable(of):
            target = flat._read_target(of)
            is_like_x = isinstance(of, str) and of in ("x", "z") and target.shape == (layout.size,)
            return _InATree(target.shape, target.names, target, layout) if is_like_x else target
        on_vector = OnVector(of, layout)
        if takes_a_scenario(of):
            return flat._mean_of(on_vector)
        x = jax.ShapeDtypeStruct((layout.size,), flat.x.dtype)
        own = Layout.of(jax.eval_shape(lambda x: on_vector(x), x))
        target = flat._read_target(
            lambda x: jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(on_vector(x))])
        )
        return _InATree(target.shape, own.names, target, own)

    def test(self, hypothesis: PyTree) -> HypothesisTest:
        """Test a hypothesis about x, as `Fit.test` does.

        Args:
            hypothesis: Text, a set for the vector, or a pytree of sets with the structure of x.

        Returns:
            The `HypothesisTest`.

        Examples:
            >>> problem = svi.Problem(lambda x, y: {"a": x["a"] - y}, {"a": svi.Reals(2)})
            >>> svi.fit(problem, rows).test({"a": svi.Box([0, None], None)}).p_value.item()
            1.0
        """
        if not is_text(hypothesis):
            hypothesis, layout = read_sets("hypothesis", hypothesis)
            sizes = self._layout.sizes
            if layout is not None and layout.sizes != sizes:
                raise ValueError(f"`hypothesis` must have the leaves of x, with sizes {sizes}.")
        return self.flat.test(hypothesis)


def with_layout(fit: Fit, layout: Layout | None) -> Any:
    return fit if layout is None else TreeFit(fit, layout)

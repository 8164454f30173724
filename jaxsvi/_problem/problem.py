"""Problems: a map F(x, scenario) and a set."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._problem.field import Field
from jaxsvi._problem.program import as_pytree, trace
from jaxsvi._problem.scenarios import working_dtype
from jaxsvi._sets.base import Set, require_count, require_set
from jaxsvi._trees import is_float, record


class Problem:
    """Find x in S with 0 ∈ E[F(x, ξ)] + N_S(x).

    `F(x, scenario)` takes one scenario, which may be any pytree, and returns an array shaped like
    x. It must be differentiable in x, and may close over traced values.

    >>> from jaxsvi import Orthant, fit
    >>> problem = Problem(lambda x, y: x - y, Orthant(2))
    >>> fit(problem, [[1, -2], [2, -1], [6, -6]]).x.round(6).tolist()
    [3.0, 0.0]
    """

    def __init__(self, F: Callable[[Array, Any], Any], S: Set) -> None:
        self.F = as_pytree("F", F)
        self.S = require_set(S)

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(S={self.S!r})"

    @staticmethod
    def from_loss(loss: Callable[[Array, Any], Any], S: Set) -> "Problem":
        """Minimise E[loss(x, ξ)] over S. Only a local minimum is `ok`."""
        return Problem(Gradient(as_pytree("loss", loss)), S)

    @staticmethod
    def from_game(
        costs: Sequence[Callable[[Array, Any], Any]], sizes: Sequence[int], S: Set
    ) -> "Problem":
        """A Nash game: player i picks block i of x, of length `sizes[i]`, to lower `costs[i]`.

        Each cost takes the whole of x and a scenario. Under shared constraints the solution is the
        variational equilibrium, in which all players face the same multipliers.
        """
        lengths = [require_count("sizes", size) for size in sizes]
        if len(costs) != len(lengths):
            raise ValueError(f"There are {len(costs)} `costs` but {len(lengths)} `sizes`.")
        if sum(lengths) != require_set(S).dim:
            raise ValueError(f"`sizes` add up to {sum(lengths)}, but `S` has dimension {S.dim}.")
        players = [as_pytree("costs", cost) for cost in costs]
        return Problem(_Game(players, tuple(accumulate(lengths, initial=0))), S)

    def _field(self, scenarios: Any, axes: int = 1) -> Field:
        """Bind scenarios, whose leaves have `axes` leading axes."""
        return bind("F", self.F, self.S.dim, scenarios, axes, working_dtype(scenarios))


def _register(cls: type[Problem]) -> None:
    def rebuild(_: None, children: Any) -> Problem:
        problem = object.__new__(cls)
        problem.F, problem.S = children
        return problem

    jax.tree_util.register_pytree_node(cls, lambda problem: ((problem.F, problem.S), None), rebuild)


_register(Problem)


class AffineProblem(Problem):
    """F = A x + b, for scenarios (A, b) of shapes (n, q, q) and (n, q). The fastest path."""

    def __init__(self, S: Set) -> None:
        super().__init__(_affine_map, S)

    def _field(self, scenarios: Any, axes: int = 1) -> Field:
        q, leaves = self.S.dim, jax.tree.leaves(scenarios)
        if [leaf.shape[axes:] for leaf in leaves] != [(q, q), (q,)]:
            raise ValueError(
                f"`samples` must be (A, b), with each scenario's A of shape ({q}, {q}) and b of "
                f"shape ({q},). The whole arrays have shapes {[leaf.shape for leaf in leaves]}."
            )
        return Field(None, leaves, working_dtype(leaves), True, True)


def _affine_map(x: Array, scenario: tuple[Array, Array]) -> Array:
    A, b = scenario
    return A @ x + b


def _gradient(loss: Callable[[Array, Any], Any], x: Array, scenario: Any) -> Array:
    return jax.grad(loss)(x, scenario)


@record
class Gradient:
    """An F that knows its loss, so that solvers can go downhill."""

    loss: Callable[[Array, Any], Any]
    formula: Callable[[Array, Any], Any] | None = None  # If it rounds less than autodiff does.

    def __call__(self, x: Array, scenario: Any) -> Array:
        return (self.formula or jax.grad(self.loss))(x, scenario)


@partial(jax.tree_util.register_dataclass, data_fields=["costs"], meta_fields=["cuts"])
class _Game:
    def __init__(self, costs: list[Any], cuts: tuple[int, ...]) -> None:
        self.costs, self.cuts = costs, cuts

    def __call__(self, x: Array, scenario: Any) -> Array:
        blocks = zip(self.costs, self.cuts, self.cuts[1:], strict=False)
        return jnp.concatenate([_gradient(cost, x, scenario)[a:b] for cost, a, b in blocks])


def bind(name: str, F: Any, q: int, scenarios: Any, axes: int, dtype: Any) -> Field:
    """Trace F on one scenario. If it returns a wider type than `dtype`, that one is used."""

    def attempt(numbers_as_floats: bool) -> Any:
        def one(leaf: Any) -> jax.ShapeDtypeStruct:
            is_number = jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool
            own = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
            cast = is_float(leaf) or (is_number and numbers_as_floats)
            return jax.ShapeDtypeStruct(leaf.shape[axes:], dtype if cast else own)

        return trace(name, F, jax.ShapeDtypeStruct((q,), dtype), jax.tree.map(one, scenarios))

    leaves = jax.tree.leaves(scenarios)
    try:
        program = attempt(numbers_as_floats=True)
    except (TypeError, IndexError, ValueError):
        # F may use its integers as indices or keys, or its booleans in logic.
        if all(map(is_float, leaves)):
            raise
        program = attempt(numbers_as_floats=False)
    if program.output.shape != (q,):
        raise ValueError(
            f"`{name}` must return shape ({q},), the dimension of the set, "
            f"but returned shape {program.output.shape}."
        )
    if jnp.issubdtype(program.output.dtype, jnp.complexfloating):
        raise ValueError(f"`{name}` must return real numbers, not {program.output.dtype}.")
    if program.output.dtype == np.float64 and dtype != np.float64:
        return bind(name, F, q, scenarios, axes, np.dtype(np.float64))
    in_x = program.is_affine_in([True] + [False] * len(leaves))
    in_scenario = program.is_affine_in([False] + [True] * len(leaves))
    loss = None
    if isinstance(F, Gradient):
        x, *row = program.inputs
        loss = trace("loss", F.loss, x, jax.tree.unflatten(jax.tree.structure(scenarios), row))
    return Field(program, leaves, dtype, in_x, in_scenario, loss=loss)

"""Problems: a map F(x, scenario) and a set."""

import copy
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxsvi._arguments import as_pytree, require_count
from jaxsvi._data.labels import Names, Namings, as_point, numbered
from jaxsvi._data.scenarios import working_dtype
from jaxsvi._kinks.recourse import Recourse, TwoStage, best_recourse
from jaxsvi._problem.binding import Gradient, bind, trace_any_form
from jaxsvi._problem.enlarged import constraint_counts, enlarge
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._sets.base import Set, require_set
from jaxsvi._sets.layout import Layout, OnVector, read_sets
from jaxsvi._trees import record, static
from jaxsvi._types import Matrix, Numbers, Vector

OfScenario: TypeAlias = Callable[[Array, PyTree], PyTree]  # A function of x and one scenario.
Limits: TypeAlias = OfScenario | Mapping[str, OfScenario]


class Problem:
    """The problem of finding x in S with 0 ∈ E[F(x, ξ)] + N_S(x).

    Args:
        F: A function of x and one scenario, which may be any pytree. It returns an array shaped
            like x, must be differentiable in x, and may close over traced values.
        S: The set; or a pytree of sets, such as a dict. x then has its structure, and a leaf has
            the shape of its set, or that of a `start` with several axes.
        constraints: A function of x and one scenario. It returns a number or a vector, whose mean
            must be at most zero. It may be nonlinear, and must be defined on all of S. Intervals
            allow for the error in that mean. A dict of such functions gives them names.
        equalities: Likewise, with a mean that must be zero.

    Examples:
        >>> means = svi.Problem(lambda x, y: x - y, svi.Orthant(2))
        >>> svi.fit(means, [[1, -2], [2, -1], [6, -6]]).x.round(6).tolist()
        [3.0, 0.0]
        >>> capped = svi.Problem(means.F, means.S, constraints=lambda x, y: 2 * x[0] + y[1])
        >>> svi.fit(capped, [[1, -2], [2, -1], [6, -6]]).x.round(6).tolist()
        [1.5, 0.0]
    """

    # Under private names, which no subclass has taken.
    _inequalities: OfScenario | None = None
    _equalities: OfScenario | None = None
    _layout: Layout | None = None  # If x is a pytree. S is then the product of its sets.

    def __init__(
        self,
        F: OfScenario,
        S: Set | PyTree,
        *,
        constraints: Limits | None = None,
        equalities: Limits | None = None,
    ) -> None:
        self.F = as_pytree("F", F)
        self.S, self._layout = read_sets("S", S)
        self._inequalities = _read_limits("constraints", constraints)
        self._equalities = _read_limits("equalities", equalities)

    def __init_subclass__(cls) -> None:
        _register(cls)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(S={self.S!r})"

    @staticmethod
    def from_loss(
        loss: OfScenario,
        S: Set | PyTree,
        *,
        constraints: Limits | None = None,
        equalities: Limits | None = None,
    ) -> "Problem":
        """Minimise E[loss(x, ξ)] over S. Only a local minimum is `ok`.

        A convex loss may have kinks, as from `abs`, `maximum` or `where`, and is then solved
        exactly. For that, any `constraints` and `equalities` must be affine in x.

        Args:
            loss: A function of x and one scenario that returns a number. F is its gradient in x.
            S, constraints, equalities: As in `Problem`.

        Returns:
            The problem.

        Examples:
            >>> loss = lambda x, y: jnp.sum((x - y) ** 2)
            >>> svi.Problem.from_loss(loss, svi.Orthant(2)).F(jnp.zeros(2), rows[0]).tolist()
            [-2.0, 4.0]
        """
        F = Gradient(as_pytree("loss", loss))
        return Problem(F, S, constraints=constraints, equalities=equalities)

    @staticmethod
    def from_recourse(
        cost: OfScenario,
        S: Set | PyTree,
        second_stage: OfScenario,
        *,
        constraints: Limits | None = None,
        equalities: Limits | None = None,
    ) -> "TwoStageProblem":
        """Pose a two-stage program: choose x in S now, and the best y once the scenario is known.

        It minimises the mean of `cost` plus the second stage's least cost (Birge and Louveaux
        2011). x must leave every scenario a recourse.

        Args:
            cost: The first stage's, as a convex function of x and one scenario.
            S: The set for x.
            second_stage: A function of x and one scenario. It returns (c, Y) or (c, Y, P), to
                minimise c @ y + y @ P @ y / 2 over the set Y. x may enter only the limits and the
                bounds of Y, which must be affine in it. P must be positive semidefinite.
            constraints, equalities: As in `Problem`, and affine in x.

        Returns:
            The problem, whose `recourse` solves one second stage.

        Examples:
            >>> buy_more = lambda x, demand: ([3.0], svi.Polyhedron([[-1]], x - demand, lower=0))
            >>> problem = svi.Problem.from_recourse(lambda x, _: x[0], svi.Orthant(1), buy_more)
            >>> svi.fit(problem, jnp.arange(1.0, 11)).x.round(6).tolist()
            [7.0]
        """
        F = TwoStage(as_pytree("cost", cost), as_pytree("second_stage", second_stage))
        return TwoStageProblem(F, S, constraints=constraints, equalities=equalities)

    @staticmethod
    def from_game(
        costs: Sequence[OfScenario],
        sizes: Sequence[int],
        S: Set,
        *,
        constraints: Limits | None = None,
        equalities: Limits | None = None,
    ) -> "Problem":
        """Pose a Nash game. F stacks each player's gradient of their cost in their own block of x.

        Under shared constraints the solution is the variational equilibrium, in which all players
        face the same multipliers (Facchinei and Pang 2003).

        Args:
            costs: For each player, a function of the whole of x and one scenario.
            sizes: The length of each player's block.
            S: The set, for all the blocks together.
            constraints, equalities: As in `Problem`. All players share them.

        Returns:
            The problem.

        Examples:
            >>> costs = [lambda x, price, i=i: x[i] * (x.sum() - price) for i in range(2)]
            >>> svi.Problem.from_game(costs, [1, 1], svi.Orthant(2)).F(jnp.ones(2), 3.0).tolist()
            [0.0, 0.0]
        """
        lengths = [require_count("sizes", size) for size in sizes]
        if len(costs) != len(lengths):
            raise ValueError(f"There are {len(costs)} `costs` but {len(lengths)} `sizes`.")
        if sum(lengths) != require_set(S).dim:
            raise ValueError(f"`sizes` add up to {sum(lengths)}, but `S` has dimension {S.dim}.")
        players = [as_pytree("costs", cost) for cost in costs]
        F = _Game(players, tuple(accumulate(lengths, initial=0)))
        return Problem(F, S, constraints=constraints, equalities=equalities)

    def _sample_average(
        self, scenarios: PyTree, axes: int, columns: Sequence[Any]
    ) -> SampleAverage:
        """Bind scenarios, whose leaves have `axes` leading axes. Constraints enlarge the map."""
        f_n = bind("F", self.F, self.S.dim, scenarios, axes, working_dtype(scenarios), columns)
        x = jax.ShapeDtypeStruct((self.S.dim,), f_n.dtype)
        functions = {"constraints": self._inequalities, "equalities": self._equalities}
        programs = {
            name: trace_any_form(name, function, x, scenarios, axes, columns)
            for name, function in functions.items()
            if function is not None
        }
        return enlarge(f_n, programs)

    def _constraint_names(
        self, f_n: SampleAverage, scenarios: PyTree, axes: int, columns: Sequence[Any]
    ) -> Names | None:
        """The estimated constraints' names, if any has one. The others have an empty one."""
        kinds, names = (self._inequalities, self._equalities), []
        if not any(isinstance(kind, _Named) for kind in kinds):
            return None
        x = jax.ShapeDtypeStruct((self.S.dim,), f_n.dtype)
        for kind, count in zip(kinds, constraint_counts(f_n), strict=True):
            if not isinstance(kind, _Named):
                names += [""] * count
                continue
            for name, function in zip(kind.names, kind.functions, strict=True):
                size = trace_any_form(name, function, x, scenarios, axes, columns).output.size
                names += numbered(name, size)
        return tuple(names)

    def _matched(self, namings: Namings) -> "Problem":
        """The same problem, with a set that is keyed by name put in the order of the variables."""
        problem = copy.copy(self)
        problem.S = self.S._matched(namings)
        return problem


@record
class _Named:
    """Constraints that were given as a dict of functions."""

    functions: list[Any]
    names: Names = static()

    def __call__(self, x: Vector, scenario: PyTree) -> Array:
        return jnp.concatenate([jnp.ravel(function(x, scenario)) for function in self.functions])


def _read_limits(name: str, limits: Limits | None) -> OfScenario | None:
    if not isinstance(limits, Mapping):
        return None if limits is None else as_pytree(name, limits)
    functions = [as_pytree(f"{name}[{key!r}]", function) for key, function in limits.items()]
    return _Named(functions, tuple(map(str, limits))) if limits else None


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem or an AffineProblem, not {problem!r}.")
    return problem


def on_a_vector(
    problem: object, start: PyTree, names: Any
) -> tuple[Problem, Any, Any, Layout | None]:
    """The problem, start and names for a vector x; and the layout, if x was a pytree."""
    problem = require_problem(problem)
    if problem._layout is None:
        return problem, start, names, None
    layout, flat, F = problem._layout.shaped_like(start), copy.copy(problem), problem.F

    def of_vector(function: Any) -> Any:
        if isinstance(function, _Named):
            return _Named([OnVector(part, layout) for part in function.functions], function.names)
        return None if function is None else OnVector(function, layout)

    if isinstance(F, Gradient):
        flat.F = Gradient(of_vector(F.loss))
    elif isinstance(F, TwoStage):
        flat.F = TwoStage(of_vector(F.cost), of_vector(F.second_stage))
    elif not isinstance(problem, AffineProblem):
        flat.F = OnVector(F, layout, "F")
    flat._inequalities, flat._equalities = map(of_vector, (flat._inequalities, flat._equalities))
    flat._layout = None
    return flat, layout.read("start", start), layout.names if names is None else names, layout


def _register(cls: type[Problem]) -> None:
    def flatten(problem: Problem) -> tuple[PyTree, Layout | None]:
        return (problem.F, problem.S, problem._inequalities, problem._equalities), problem._layout

    def rebuild(layout: Layout | None, children: Any) -> Problem:
        problem = object.__new__(cls)
        problem.F, problem.S, problem._inequalities, problem._equalities = children
        problem._layout = layout
        return problem

    jax.tree_util.register_pytree_node(cls, flatten, rebuild)


_register(Problem)


class TwoStageProblem(Problem):
    """The problem that `Problem.from_recourse` makes.

    Examples:
        >>> buy_more = lambda x, demand: ([3.0], svi.Polyhedron([[-1]], x - demand, lower=0))
        >>> problem = svi.Problem.from_recourse(lambda x, _: x[0], svi.Orthant(1), buy_more)
        >>> isinstance(problem, svi.TwoStageProblem)
        True
    """

    def recourse(self, x: Numbers, scenario: PyTree) -> Recourse:
        """Solve one second stage. In a target `of`, that gives an expected price or shortfall.

        Args:
            x: The first stage's decision.
            scenario: One scenario.

        Returns:
            The `Recourse`.

        Examples:
            >>> buy_more = lambda x, demand: ([3.0], svi.Polyhedron([[-1]], x - demand, lower=0))
            >>> problem = svi.Problem.from_recourse(lambda x, _: x[0], svi.Orthant(1), buy_more)
            >>> fit = svi.fit(problem, jnp.arange(1.0, 11))
            >>> fit.estimate(lambda x, demand: problem.recourse(x, demand).y[0]).round(6).item()
            0.6
        """
        flat, x, *_ = on_a_vector(self, x, None)
        return best_recourse(flat.F.stage(as_point("x", x, self.S.dim, None, ()), scenario))


class AffineProblem(Problem):
    """The problem with F = A x + b, which takes the fastest path.

    Its samples are (A, b), of shapes (n, q, q) and (n, q).

    Args:
        S: The set.

    Examples:
        >>> problem = svi.AffineProblem(svi.Orthant(2))
        >>> svi.fit(problem, svi.examples.worked_case()).z.round(4).tolist()
        [0.0782, 0.1097]
    """

    def __init__(self, S: Set) -> None:
        super().__init__(_affine_map, S)

    def _sample_average(
        self, scenarios: PyTree, axes: int, columns: Sequence[Any]
    ) -> SampleAverage:
        q, leaves = self.S.dim, jax.tree.leaves(scenarios)
        if [leaf.shape[axes:] for leaf in leaves] != [(q, q), (q,)]:
            raise ValueError(
                f"`samples` must be (A, b), with each scenario's A of shape ({q}, {q}) and b of "
                f"shape ({q},). The whole arrays have shapes {[leaf.shape for leaf in leaves]}."
            )
        return SampleAverage(None, leaves, working_dtype(leaves), True, True)


def _affine_map(x: Vector, scenario: tuple[Matrix, Vector]) -> Vector:
    A, b = scenario
    return A @ x + b


def _gradient(loss: OfScenario, x: Vector, scenario: PyTree) -> Vector:
    return jax.grad(loss)(x, scenario)


@record
class _Game:
    costs: list[Any]
    cuts: tuple[int, ...] = static()

    def __call__(self, x: Vector, scenario: PyTree) -> Vector:
        blocks = zip(self.costs, self.cuts, self.cuts[1:], strict=False)
        return jnp.concatenate([_gradient(cost, x, scenario)[a:b] for cost, a, b in blocks])

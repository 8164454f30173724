"""Check the arguments of a fit."""

from typing import Any, NamedTuple

from jax import Array

from jaxsvi._data.scenarios import read_scenarios
from jaxsvi._data.weights import read_weights
from jaxsvi._inference.covariance.estimators import Estimator, is_taken_as_given, read_estimator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._labels import Names, Namings, square_by_name
from jaxsvi._limits import require_room_for_solve
from jaxsvi._problem.field import Field
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import Set
from jaxsvi._solvers.search import read_start
from jaxsvi._trees import is_traced


class Request(NamedTuple):
    """The arguments of a fit, checked and made into arrays."""

    field: Field
    S: Set
    start: Array | None
    estimator: Estimator
    groups: Groups | None  # Those that the jackknife leaves out, if there is one.
    focus: Array | None = None  # If given, only focus @ x need be unique.


class Data(NamedTuple):
    """A problem with its scenarios as arrays, and what their labels say."""

    problem: Problem  # Its set is in the order of the variables.
    scenarios: Any
    field: Field
    namings: Namings

    @property
    def names(self) -> Names | None:
        return next(filter(None, self.namings), None)


def read_samples(problem: Any, samples: Any, names: Any = None, axes: int = 1) -> Data:
    """The variables take `names`, or the columns of the first table that has q, or the set's."""
    S = require_problem(problem).S
    scenarios, columns = read_scenarios(samples, axes)
    of_table = next((labels for labels in columns if labels and len(labels) == S.dim), None)
    namings = [read_names(names, None, S.dim), of_table]
    problem = problem._matched(namings)
    field = problem._field(scenarios, axes, columns)
    return Data(problem, scenarios, field, [*namings, S._names])


def read_request(
    data: Data, start: Any, covariance: Any, weights: Any = None, axes: int = 1
) -> Request:
    problem, _, field, namings = data
    q, covariance = problem.S.dim, square_by_name("covariance", covariance, namings)
    require_room_for_solve(problem.S, field.dtype)
    *batch, n = field.scenarios[0].shape[:axes]
    estimator = read_estimator(covariance, n, q, field.dtype)
    groups = None if is_taken_as_given(covariance) else estimator._groups(n)
    if weights is not None:
        field = field.with_weights(read_weights(weights, (*batch, n), field.dtype))
        if groups is not None and not batch:
            _require_two_groups(groups, field.weights)
    start = read_start(start, q, field.dtype, namings, tuple(batch))
    return Request(field, problem.S, start, estimator, groups)


def _require_two_groups(groups: Groups, weights: Array) -> None:
    count = groups.with_weight(weights)
    if not is_traced(count) and count < 2:
        raise ValueError(f"`weights` must be positive in at least 2 {groups.kind}s.")


def require_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem or an AffineProblem, not {problem!r}.")
    return problem


def read_names(names: Any, default: tuple[str, ...] | None, q: int) -> tuple[str, ...] | None:
    if names is None:
        return default
    if isinstance(names, str) or len(names) != q:
        raise ValueError(f"`names` must be a list of {q} names, one for each variable: {names!r}.")
    return tuple(map(str, names))

"""Check the arguments of a fit."""

from typing import Any, NamedTuple

from jax import Array

from jaxsvi._inference.covariance.estimators import Estimator, is_taken_as_given, read_estimator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._limits import require_room_for_solve
from jaxsvi._problem.field import Field
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.weights import read_weights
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


def read_request(
    problem: Any, scenarios: Any, start: Any, covariance: Any, weights: Any = None, axes: int = 1
) -> Request:
    """`scenarios` are as `read_scenarios` returns them."""
    field, q = problem._field(scenarios, axes), problem.S.dim
    require_room_for_solve(problem.S, field.dtype)
    *batch, n = field.scenarios[0].shape[:axes]
    estimator = read_estimator(covariance, n, q, field.dtype)
    groups = None if is_taken_as_given(covariance) else estimator._groups(n)
    if weights is not None:
        field = field.with_weights(read_weights(weights, (*batch, n), field.dtype))
        if groups is not None and not batch:
            _require_two_groups(groups, field.weights)
    start = read_start(start, q, field.dtype, tuple(batch))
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

"""Check the arguments of a fit."""

from typing import Any, NamedTuple

from jax import Array

from jaxsvi._inference.covariance import Estimator, read_estimator
from jaxsvi._limits import require_room_for_solve
from jaxsvi._problem.field import Field
from jaxsvi._problem.problem import Problem
from jaxsvi._sets.base import Set
from jaxsvi._solvers.search import read_start


class Request(NamedTuple):
    """The arguments of a fit, checked and made into arrays."""

    field: Field
    S: Set
    start: Array | None
    estimator: Estimator
    focus: Array | None = None  # If given, only focus @ x need be unique.


def read_request(
    problem: Any, scenarios: Any, start: Any, covariance: Any, axes: int = 1
) -> Request:
    """`scenarios` are as `read_scenarios` returns them."""
    field, q = problem._field(scenarios, axes), problem.S.dim
    require_room_for_solve(problem.S, field.dtype)
    *batch, n = field.scenarios[0].shape[:axes]
    estimator = read_estimator(covariance, n, q, field.dtype)
    return Request(field, problem.S, read_start(start, q, field.dtype, tuple(batch)), estimator)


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

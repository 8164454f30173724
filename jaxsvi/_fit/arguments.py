"""Check the arguments of a fit."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxsvi._backend import entry_point
from jaxsvi._data.labels import square_by_name
from jaxsvi._data.weights import read_weights
from jaxsvi._inference.covariance.estimators import Estimator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.reading import CovarianceChoice, is_corrected, read_estimator
from jaxsvi._problem.enlarged import constraint_counts, enlarged_set
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._problem.samples import Data
from jaxsvi._sets.base import Set
from jaxsvi._solvers.dispatch import require_room_for_solve, solve_bytes
from jaxsvi._solvers.starting_point import read_start
from jaxsvi._trees import in_a_trace
from jaxsvi._types import Numbers, PerVariable


class FitArguments(NamedTuple):
    """The arguments of a fit, checked and made into arrays."""

    f_n: SampleAverage
    S: Set  # Enlarged, if f_n is.
    start: Float[Array, "*batch q"] | None  # For x alone.
    estimator: Estimator
    groups: Groups | None  # Those that the jackknife leaves out, if there is one.
    reported: Float[Array, "m q"] | None = None  # If given, only reported @ x need be unique.


def read_arguments(
    data: Data,
    start: PerVariable | None,
    covariance: CovarianceChoice,
    weights: Numbers | None = None,
    axes: int = 1,
) -> FitArguments:
    problem, f_n, namings = data.problem, data.f_n, data.namings
    S = enlarged_set(problem.S, constraint_counts(f_n))
    covariance = square_by_name("covariance", covariance, data.enlarged_namings)
    require_room_for_solve(S, f_n.dtype)
    *batch, n = f_n.scenarios[0].shape[:axes]
    estimator = read_estimator(covariance, n, S.dim, f_n.dtype)
    groups = estimator._groups(n) if is_corrected(covariance, estimator) else None
    if weights is not None:
        f_n = f_n.with_weights(read_weights(weights, (*batch, n), f_n.dtype))
        if groups is not None and not batch:
            _require_two_groups(groups, f_n.weights)
    start = read_start(start, problem.S.dim, f_n.dtype, namings, tuple(batch))
    return FitArguments(f_n, S, start, estimator, groups)


_count_with_weight = entry_point()(Groups.with_weight)


def _require_two_groups(groups: Groups, weights: Float[Array, " n"]) -> None:
    # That there are two such rows is known already.
    if groups.kind == "row" or in_a_trace((groups, weights)):
        return
    if any(_count_with_weight(way, weights).item() < 2 for way in groups.ways):
        raise ValueError(f"`weights` must be positive in at least 2 {groups.kind}s.")


def replicate_bytes(arguments: FitArguments, axes: int) -> int:
    """The memory that one replicate touches: its scenarios, their values and a few matrices."""
    f_n, q = arguments.f_n, arguments.S.dim
    shapes = [leaf.shape[axes - 1 :] for leaf in f_n.scenarios]
    numbers = sum(math.prod(shape) for shape in shapes) + shapes[0][0] * q
    return numbers * np.dtype(f_n.dtype).itemsize + solve_bytes(arguments.S, f_n.dtype) // 8

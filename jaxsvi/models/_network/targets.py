"""Fit the small problem of each of a network's targets, as any other problem is fitted."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxsvi._backend import entry_point, map_in_chunks
from jaxsvi._fit.arguments import FitArguments, read_arguments
from jaxsvi._fit.one_replicate import fit_one
from jaxsvi._fit.queries import Wanted
from jaxsvi._fit.result import Fit
from jaxsvi._inference.covariance.estimators import Estimator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.covariance.reading import CovarianceChoice, cluster_labels, require_one_way
from jaxsvi._linalg import dot
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.samples import read_samples
from jaxsvi._progress import progress_bar
from jaxsvi._roads.small_problems import SmallProblems
from jaxsvi._sets.box import Box
from jaxsvi._trees import in_a_trace
from jaxsvi._types import Matrix, Numbers, Vector
from jaxsvi.models._pieces import in_equal_pieces

T = TypeVar("T")

_CHUNK = 32  # One compilation then serves any network and any target, for each n.


class Sampling(NamedTuple):
    """How the scenarios were drawn."""

    weights: Float[Array, "*batch n"]
    estimator: Estimator
    groups: Groups | None  # For the jackknife.

    @property
    def codes(self) -> Int[Array, " n"]:
        """Each scenario's group. Different groups are independent."""
        n = len(self.weights)
        return self.estimator._groups(n).codes(n)


def _affine(jacobian: Matrix, x: Vector, offset: Vector) -> Vector:
    return dot(jacobian, x) + offset


def _problem(one: SmallProblems) -> Problem:
    return Problem(Partial(_affine, one.jacobian), Box(one.lower, one.upper))


def read_sampling(
    n: int,
    dtype: DTypeLike,
    covariance: CovarianceChoice,
    weights: Numbers | None,
    tables: dict[str, Any],
) -> Sampling:
    is_estimator = isinstance(covariance, str | Estimator | None) or callable(covariance)
    if not is_estimator:
        raise ValueError(
            "A road network's `covariance` cannot be a matrix, since it has no fixed F. Use the "
            'default, "sample", `Clustered` or `NeweyWest`.'
        )
    require_one_way(covariance, "A road network")
    example = jax.tree.map(lambda a: a[0].astype(dtype), SmallProblems.idle(1, n))
    beside = {**tables, "weights": weights, **cluster_labels(covariance)}
    data = read_samples(_problem(example), example.offsets, beside=beside)
    read = read_arguments(data, None, covariance, np.ones(n) if weights is None else weights)
    return Sampling(read.f_n.weights, read.estimator, read.groups)


def first_variable(fits: Fit) -> Wanted:
    """A small problem's first variable, which moves as its target does."""
    return Wanted.function_of(fits, lambda x: x[0])


@entry_point()
def _fit_each(small_problems: SmallProblems, sampling: Sampling) -> Fit:
    def fit(one: SmallProblems) -> Fit:
        problem, start = _problem(one), jnp.zeros_like(one.lower)
        f_n = problem._sample_average(one.offsets, 1, [None]).with_weights(sampling.weights)
        return fit_one(FitArguments(f_n, problem.S, start, *sampling[1:]), None)

    return map_in_chunks(fit, small_problems, _CHUNK)


def ask_each(
    query: Callable[[Fit], T],
    small_problems: SmallProblems,
    sampling: Sampling,
    progress: bool | None,
) -> T:
    """`query` of the batch of their fits. Outside a trace, only a chunk of those is held."""

    def ask(part: SmallProblems) -> T:
        return query(_fit_each(part, sampling))

    if in_a_trace(small_problems):
        return ask(small_problems)
    with progress_bar(progress, total=len(small_problems.lower), desc="Intervals") as bar:
        return in_equal_pieces(ask, small_problems, _CHUNK, bar.update)

"""Build a score region from a problem and its samples."""

import dataclasses
from collections.abc import Hashable, Sequence

from jax import lax
from jaxtyping import PRNGKeyArray, PyTree

from jaxsvi._arguments import as_key, read_level, require_count
from jaxsvi._data.empty_rows import ignoring_empty_rows
from jaxsvi._data.scenarios import require_finite_scenarios
from jaxsvi._fit.arguments import read_arguments
from jaxsvi._inference.covariance.estimators import Estimator, Supplied, UsersEstimator
from jaxsvi._inference.covariance.reading import CovarianceChoice, cluster_labels, require_one_way
from jaxsvi._inference.regions import resampling
from jaxsvi._inference.regions.score import ScoreRegion
from jaxsvi._inference.regions.score_critical_values import (
    allowance_of,
    bootstrapped,
    critical_by_rank,
)
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.samples import read_samples
from jaxsvi._trees import in_a_trace


def _read_draws(bootstrap: object, level: float, estimator: Estimator) -> int:
    if isinstance(estimator, Supplied | UsersEstimator):
        raise ValueError(
            "`bootstrap` cannot resample a `covariance` that is a matrix or function, "
            "or an estimator of your own."
        )
    draws = require_count("bootstrap", bootstrap)
    if resampling.position(level, draws) >= draws:
        raise ValueError(f"`bootstrap` is too few draws for the level {level}: {draws}. Try 999.")
    return draws


@ignoring_empty_rows("samples")
def score_region(
    problem: Problem,
    samples: PyTree,
    level: float = 0.95,
    *,
    covariance: CovarianceChoice = None,
    bootstrap: int | None = None,
    key: PRNGKeyArray | None = None,
    names: Sequence[Hashable] | None = None,
) -> ScoreRegion:
    """Form a confidence region for z that keeps its level near kinks.

    It holds the z at which Hotelling's (1931) test finds the normal map's mean to be zero. Its
    critical value grows if the rows are skewed or persistent, unless `covariance` is one that is
    taken as given, such as "sample". The allowance costs a solve, and has no derivative.

    With n <= q and Σ of rank n - 1, the data rule nothing out: the region is everything. With
    estimated constraints it is the enlarged problem's, so a candidate for x ends with their
    multipliers.

    Args:
        problem, samples, covariance, names: As in `fit`.
        level: The confidence level.
        bootstrap: A number of draws, such as 999, for a critical value from resampling rows,
            clusters or blocks, in place of that allowance.
        key: A JAX random key for those draws.

    Returns:
        The `ScoreRegion`.

    Examples:
        >>> svi.score_region(means, rows, 0.9).contains([[3.0, -3.0], [9.0, 9.0]]).tolist()
        [True, False]
    """
    level = read_level(level)
    require_one_way(covariance, "A score region")
    data = read_samples(problem, samples, names, beside=cluster_labels(covariance))
    f_n, S, _, estimator, groups, _ = read_arguments(data, None, covariance)
    if not in_a_trace(f_n):
        require_finite_scenarios(data.scenarios)
    table = critical_by_rank(level, S.dim, f_n.length, estimator, f_n.dtype)
    names = next(filter(None, data.enlarged_namings), None)
    region = ScoreRegion(level, f_n, S, estimator, table, _names=names)
    if bootstrap is None:
        if key is not None:
            raise ValueError("`key` is for `bootstrap`, the number of draws. Pass both or neither.")
        if groups is None:
            return region
        return dataclasses.replace(region, _allowance=allowance_of(lax.stop_gradient(region)))
    draws = _read_draws(bootstrap, level, estimator)
    table, changes = bootstrapped(lax.stop_gradient(region), as_key(key), draws)
    return dataclasses.replace(region, _critical_values=table, _sign_changes=changes)

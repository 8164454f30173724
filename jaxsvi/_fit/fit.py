"""`fit`: from a problem and its samples to a `Fit`."""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import cast

import jax
from jaxtyping import Array, PyTree, Real

from jaxsvi._backend.replicates import chunked_under_vmap
from jaxsvi._data.empty_rows import ignoring_empty_rows
from jaxsvi._data.scenarios import require_finite_scenarios
from jaxsvi._fit.arguments import FitArguments, read_arguments, replicate_bytes
from jaxsvi._fit.notes import labels_of_essential, warn_about
from jaxsvi._fit.on_a_tree import with_layout
from jaxsvi._fit.one_replicate import fit_one, with_its_rows, without_idle_rows
from jaxsvi._fit.padding import padded_arguments, without_padding
from jaxsvi._fit.result import Fit
from jaxsvi._fit.smooth_means import Refit
from jaxsvi._fit.source import Scenarios
from jaxsvi._inference.covariance.reading import CovarianceChoice, cluster_labels
from jaxsvi._native import counting_programs, wait_for
from jaxsvi._problem.problem import Problem, on_a_vector
from jaxsvi._problem.samples import read_samples
from jaxsvi._solvers.dispatch import SolverChoice, read_solver
from jaxsvi._solvers.driver import Solver
from jaxsvi._sources import remember
from jaxsvi._trees import in_a_trace
from jaxsvi._types import Numbers, PerVariable


@partial(jax.jit, static_argnames="solver")
def _fit_in_a_trace(arguments: FitArguments, solver: Solver | None) -> Fit:
    return chunked_under_vmap(
        lambda one: fit_one(one, solver), arguments, replicate_bytes(arguments, 1)
    )


def fit_quietly(
    problem: object,
    samples: PyTree,
    start: PerVariable | None,
    solver: SolverChoice,
    covariance: CovarianceChoice,
    names: Sequence[Hashable] | None,
    weights: Numbers | None,
    reported: Real[Array, "m q"] | None = None,
    tables: Mapping[str, PerVariable] | None = None,
) -> Fit:
    """`fit` without its warnings. `tables` are what the samples were made from, by name."""
    beside = {**(tables or {}), "weights": weights, **cluster_labels(covariance)}
    data = read_samples(problem, samples, names, beside=beside)
    arguments = read_arguments(data, start, covariance, weights)
    reported = None if reported is None else reported.astype(arguments.f_n.dtype)
    arguments, solver = arguments._replace(reported=reported), read_solver(solver)
    if in_a_trace(arguments):
        result = _fit_in_a_trace(arguments, solver)
    else:
        require_finite_scenarios(data.scenarios)
        with counting_programs(is_wanted=arguments.f_n.kinks is not None):
            result = fit_one(padded_arguments(arguments), solver)
            if result._exact is not None:
                wait_for(result)
        result = without_padding(result, arguments)
    result = without_idle_rows(with_its_rows(result, arguments.f_n))
    result = result._named(data, labels_of_essential(result, data.tables))
    remember(result, scenarios=Scenarios.of(arguments, data.scenarios, solver, result.n))
    return result


@ignoring_empty_rows("samples")
def fit(
    problem: Problem,
    samples: PyTree,
    *,
    start: PerVariable | None = None,
    solver: SolverChoice = None,
    covariance: CovarianceChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
) -> Fit:
    """Solve the sample-average problem, and prepare regions and intervals for the true solution.

    The estimate has 0 ∈ f_n(x) + N_S(x), where f_n is the mean of F over the scenarios (Lu 2014).

    Args:
        problem: F and the set.
        samples: A pytree whose leaves each have a leading axis of n scenarios.
        start, solver: As in `solve`.
        covariance: How to estimate Σ. By default the rows are independent; `NeweyWest(lags)` and
            `Clustered(groups)` are for dependent ones, and "newey_west" stands for `NeweyWest()`.
            With these, robust and uniform intervals use a jackknife. "sample", a matrix, a function
            of the (n, q) values of F, or a `CovarianceEstimator` of your own is taken as given.
        names: The variables' names. By default, the columns of a table that has q of them.
        weights: A sampling weight for each scenario. Only their ratios matter, and a weight of
            zero drops its row.

    Returns:
        The `Fit`, or for a pytree of sets a `TreeFit`. A failure is reported by its `status`, and
        outside a trace by a warning.

    Examples:
        >>> fit = svi.fit(means, rows)
        >>> fit.x.round(3).tolist(), fit.standard_error.round(3).tolist()
        ([3.0, 0.0], [1.528, 1.528])
    """
    problem, start, names, layout = on_a_vector(problem, start, names)
    result = fit_quietly(problem, samples, start, solver, covariance, names, weights)
    if result._exact is None:
        remember(result, with_a_mean=Refit(fit_quietly, problem, samples, covariance, weights))
    warn_about(result)
    return cast(Fit, with_layout(result, layout))

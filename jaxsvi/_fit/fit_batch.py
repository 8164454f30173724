"""Fit many replicates, in chunks and on every device."""

from collections.abc import Hashable, Sequence
from typing import cast

import jax
import numpy as np
from jaxtyping import PyTree

from jaxsvi._arguments import require_count
from jaxsvi._backend import entry_point
from jaxsvi._backend.replicates import map_replicates, on_all_devices, share_of
from jaxsvi._fit.arguments import FitArguments, read_arguments, replicate_bytes
from jaxsvi._fit.notes import labels_of_essential, warn_about
from jaxsvi._fit.on_a_tree import with_layout
from jaxsvi._fit.one_replicate import fit_one, with_its_rows, without_idle_rows
from jaxsvi._fit.result import Fit
from jaxsvi._fit.source import Scenarios
from jaxsvi._inference.covariance.passes import numbers_kept
from jaxsvi._inference.covariance.reading import CovarianceChoice, cluster_labels
from jaxsvi._memory import require_room, results_held
from jaxsvi._native import counting_programs, wait_for
from jaxsvi._problem.problem import Problem, on_a_vector
from jaxsvi._problem.samples import read_samples
from jaxsvi._solvers.dispatch import SolverChoice, read_solver
from jaxsvi._solvers.driver import Solver
from jaxsvi._sources import remember
from jaxsvi._types import Numbers, PerVariable


@entry_point(2, 3, 4, 5)
def _fit_all(
    shared: FitArguments,
    own: FitArguments,
    count: int,
    size: int,
    chunk: int | None,
    solver: Solver | None,
) -> Fit:
    def fit(one: FitArguments) -> Fit:
        return with_its_rows(fit_one(one, solver), one.f_n)

    return map_replicates(fit, shared, own, count, size, chunk)


def fit_batch(
    problem: Problem,
    samples: PyTree,
    *,
    start: PerVariable | None = None,
    solver: SolverChoice = None,
    covariance: CovarianceChoice = None,
    names: Sequence[Hashable] | None = None,
    weights: Numbers | None = None,
    chunk_size: int | None = None,
) -> Fit:
    """Fit many replicates. It equals `jax.vmap` of `fit`, in chunks and on every device.

    On a CPU, call `use_all_cores` first. Inside a trace or under `jax.set_mesh`, the devices are
    those of the mesh or of the samples.

    Args:
        problem: F and the set.
        samples: A pytree whose leaves have the leading axes (replicates, n).
        start, weights: As in `fit`, for all replicates or for each.
        solver, covariance, names: As in `fit`.
        chunk_size: How many replicates a device takes at once. It changes nothing but rounding.

    Returns:
        A `Fit` whose arrays have a leading axis of replicates.

    Examples:
        >>> svi.fit_batch(means, jnp.stack([rows, -rows]), covariance="sample").x.round(6).tolist()
        [[3.0, 0.0], [0.0, 3.0]]
    """
    problem, start, names, layout = on_a_vector(problem, start, names)
    clusters = cluster_labels(covariance)
    data = read_samples(problem, samples, names, axes=2, beside={"weights": weights, **clusters})
    arguments = read_arguments(data, start, covariance, weights, axes=2)
    q, f_n, solver = arguments.S.dim, arguments.f_n, read_solver(solver)
    count = f_n.scenarios[0].shape[0]
    if count == 0:
        raise ValueError("`samples` must hold at least one replicate.")
    is_own = jax.tree.map(lambda _: False, arguments)
    is_own = is_own._replace(
        f_n=is_own.f_n.with_scenarios([True] * len(f_n.scenarios)),
        start=None if arguments.start is None else arguments.start.ndim == 2,
    )
    share = share_of(arguments, count)
    numbers = (2 * q + 8 + sum(arguments.S._row_counts())) * q + numbers_kept(arguments.groups, q)
    numbers += 0 if f_n.affine_in_x else sum(leaf.size for leaf in f_n.scenarios) // count
    require_room(
        results_held(count, share) * numbers * np.dtype(f_n.dtype).itemsize,
        f"The results of {count} replicates",
        "Fit fewer at a time, or use `coverage_study`, which keeps only tallies.",
    )
    chunk = None if chunk_size is None else require_count("chunk_size", chunk_size)
    placed, size = on_all_devices(arguments, is_own, share), replicate_bytes(arguments, 2)
    with counting_programs(is_wanted=f_n.kinks is not None):
        fits = _fit_all(*placed, count, size, chunk, solver)
        if fits._exact is not None:
            wait_for(fits)
    labels = labels_of_essential(fits, clusters)
    fits = without_idle_rows(fits)._named(data, labels)
    remember(fits, scenarios=Scenarios.of(arguments, data.scenarios, solver, fits.n))
    warn_about(fits)
    return cast(Fit, with_layout(fits, layout))

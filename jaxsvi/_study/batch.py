"""Fit many replicates, in chunks and on every device."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxsvi._compilation import hasty_first
from jaxsvi._inference.covariance.jackknife import numbers_kept
from jaxsvi._inference.estimate import fit_request
from jaxsvi._inference.fit import Fit, warn_about
from jaxsvi._inference.replicates import map_replicates, replicate_bytes, split_request
from jaxsvi._inference.request import Request, read_names, read_request, require_problem
from jaxsvi._inference.unknown_noise import labels_of_essential
from jaxsvi._limits import chunk_for, require_room
from jaxsvi._problem.problem import Problem
from jaxsvi._problem.scenarios import read_scenarios
from jaxsvi._sets.base import require_count
from jaxsvi._solvers.driver import Solver
from jaxsvi._solvers.search import read_solver
from jaxsvi._solvers.solution import all_ok
from jaxsvi._study.devices import AXIS, mesh, rows_of_shares, shareable, spread
from jaxsvi._trees import is_traced


@partial(jax.jit, static_argnames=("count", "chunk", "solver", "hasty"))
def _fit_all(
    shared: Request, members: Request, count: int, chunk: int, solver: Solver | None, hasty: bool
) -> Fit:
    fit_one = partial(fit_request, solver=solver, hasty=hasty)
    fit_share = partial(map_replicates, fit_one, chunk=chunk)
    if jax.device_count() == 1:
        return fit_share(shared, members)
    split = PartitionSpec(AXIS)
    fits = jax.shard_map(
        fit_share, mesh=mesh(), in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )(shared, members)
    if fits.status.shape[0] == count:
        return fits
    rows = rows_of_shares(count, fits.status.shape[0] // jax.device_count())
    first_copies = np.unique(rows, return_index=True)[1]
    return jax.tree.map(lambda a: a[first_copies], fits)


def fit_batch(
    problem: Problem,
    samples: Any,
    *,
    start: Any = None,
    solver: Any = None,
    covariance: Any = None,
    names: Any = None,
    weights: Any = None,
    chunk_size: int | None = None,
) -> Fit:
    """`jax.vmap` of `fit` over samples with leading axes (replicates, n), chunked and sharded.

    `start` and `weights` are for all replicates, or for each. `chunk_size` is how many replicates
    a device takes at once; it does not change the results. On a CPU, call `use_all_cores` first.
    """
    q = require_problem(problem).S.dim
    scenarios, _ = read_scenarios(samples, 2, q)
    request = read_request(problem, scenarios, start, covariance, weights, axes=2)
    field, solver = request.field, read_solver(solver)
    count = field.scenarios[0].shape[0]
    if not count:
        raise ValueError("`samples` must hold at least one replicate.")
    share = -(-count // jax.device_count())
    held = count // jax.process_count() if jax.default_backend() == "cpu" else share
    numbers = (2 * q + 8 + sum(request.S._row_counts())) * q + numbers_kept(request.groups, q)
    require_room(
        held * numbers * np.dtype(field.dtype).itemsize,
        f"The results of {count:,} replicates",
        "Fit fewer at a time, or use `coverage_study`, which keeps only tallies.",
    )
    best = chunk_for(replicate_bytes(request, 2), share)
    chunk = best if chunk_size is None else require_count("chunk_size", chunk_size)

    is_own = jax.tree.map(lambda _: False, request)
    is_own = is_own._replace(
        field=is_own.field.with_scenarios([True] * len(field.scenarios)),
        start=None if request.start is None else request.start.ndim == 2,
    )
    shared, members = split_request(request, is_own)
    if jax.device_count() > 1:
        members = jax.tree.map(partial(_distribute, share=share), members)
        # Arrays tied to one device cannot meet sharded ones.
        shared = jax.tree.map(lambda a: a if is_traced(a) else _untied(a), shared)
    else:
        members = jax.tree.map(shareable, members)
    inputs = (shared, members, count, chunk, solver)
    fits = hasty_first(lambda hasty: _fit_all(*inputs, hasty), inputs, all_ok)
    labels = labels_of_essential(fits, {"groups": getattr(covariance, "groups", None)})
    fits = fits._named(read_names(names, None, q), labels)
    warn_about(fits)
    return fits


def _untied(array: Any) -> Any:
    return (
        np.asarray(array)
        if getattr(array, "committed", False) and len(array.devices()) == 1
        else array
    )


def _distribute(array: Any, share: int) -> Any:
    if not is_traced(array):
        return spread(array, share)
    count = array.shape[0]
    return array if count == share * jax.device_count() else array[rows_of_shares(count, share)]

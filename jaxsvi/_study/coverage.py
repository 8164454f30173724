"""`coverage_study`: one setting, at one sample size."""

import os
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._problem.problem import Problem
from jaxsvi._solvers.dispatch import SolverChoice
from jaxsvi._study.checkpoint import needs_saving, stored_at
from jaxsvi._study.methods import StudyMethod
from jaxsvi._study.run import LEVELS, prepare, run_all
from jaxsvi._study.study import Study
from jaxsvi._study.sums import without_a_set_mesh
from jaxsvi._types import PerVariable

PAPERS_METHODS = ("ellipsoid", "score", "wald_z", "wald_z_simultaneous")


@without_a_set_mesh
def coverage_study(
    key: PRNGKeyArray,
    problem: Problem,
    sampler: Callable[[Array, int], PyTree],
    *,
    n: int,
    replicates: int,
    truth: PerVariable,
    levels: Sequence[float] = LEVELS,
    methods: Sequence[StudyMethod] = PAPERS_METHODS,
    robust: bool = False,
    null: PerVariable | None = None,
    draws: int | None = None,
    start: PerVariable | None = None,
    solver: SolverChoice = None,
    covariance: CovarianceChoice = None,
    names: Sequence[Hashable] | None = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
    progress: bool | None = None,
) -> Study:
    """Measure how often regions and intervals cover the truth, in memory that does not grow.

    Replicate i is `sampler(jax.random.fold_in(key, i), n)`, so the chunk size, the devices and the
    processes change nothing but rounding. Every process must make the same call.

    Args:
        key: A JAX random key.
        problem: F and the set.
        sampler: Draws one replicate of n scenarios from its key, with `jax.random`.
        n: Scenarios in a replicate.
        replicates: How many to draw.
        truth: z0, which is x0 - E[F(x0, ξ)]. With estimated constraints it is the enlarged
            problem's; or x0, if the only `methods` are intervals for x.
        levels: The confidence levels.
        methods: Any of "ellipsoid", "score", and the intervals "wald", "robust", "uniform",
            "bootstrap" or "subsampling" followed by "_z" or "_x", and then perhaps by
            "_simultaneous". An `IntervalMethod` is tallied for x, or in a pair such as
            `(method, "z")` for another target.
        robust: Whether to add the robust intervals, and Wald's for x to compare them with.
        null: A value, or one for each variable. The `power` is how often an interval leaves it out.
            NaN leaves a variable untested, as does a dict that omits it.
        draws: The refits of each replicate, for the bootstrap and subsampling. The default is 999.
        start, solver, covariance, names: As in `fit`.
        chunk_size: How many replicates a device takes at once.
        checkpoint: A file to resume from if it exists, and to save to as the study runs.
        checkpoint_seconds: The least time between two saves.
        progress: Whether to show a bar. By default, long runs on a terminal do.

    Returns:
        The `Study`. Each coverage is the share of replicates that held the truth.

    Examples:
        >>> q2, key = svi.examples.two_dimensional(), jax.random.key(0)
        >>> study = svi.coverage_study(key, q2.problem, q2.sampler, n=10, replicates=8, truth=q2.z0)
        >>> study.coverage["wald_z"].shape
        (3, 2)
    """
    run = prepare(
        key=key, problem=problem, sampler=sampler, n=n, replicates=replicates, truth=truth,
        levels=levels, methods=methods, robust=robust, null=null, draws=draws, start=start,
        solver=solver, covariance=covariance, names=names, chunk_size=chunk_size,
    )  # fmt: skip
    if checkpoint is None:
        return run_all([run], [None], None, 0, progress)[0]
    stored = stored_at(path := Path(checkpoint), Study.load)
    study = run.resumed(stored, path)
    if stored and needs_saving(stored, study):
        study.save(path)

    def save(now: list[Any]) -> None:
        now[0].save(path)

    return run_all([run], [study], save, checkpoint_seconds, progress)[0]

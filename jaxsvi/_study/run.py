"""A study that is ready to run, and its rounds of replicates."""

import dataclasses
import functools
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxsvi._arguments import read_level, require_count
from jaxsvi._backend import Program
from jaxsvi._backend.chunks import cache_worth
from jaxsvi._backend.devices import untied
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._memory import require_room
from jaxsvi._problem.problem import Problem
from jaxsvi._progress import progress_bar
from jaxsvi._solvers.dispatch import SolverChoice, read_solver
from jaxsvi._status import warn_of_counts
from jaxsvi._study.archive import Sums
from jaxsvi._study.checkpoint import probe_of, resume, settings_of
from jaxsvi._study.inputs import read_inputs
from jaxsvi._study.methods import StudyMethod, read_methods, with_methods
from jaxsvi._study.study import Study
from jaxsvi._study.tally import Plan, StudyInputs, default_chunk, tally, target_of
from jaxsvi._types import PerVariable

# A round is long enough to hide its start-up, and short enough for the bar and for checkpoints.
_ROUND_BYTES = 2**28
_MOST_CHUNKS_IN_A_ROUND = 128
_PROBED_REPLICATES = 8
MOST_REPLICATES = 2**30
LEVELS = (0.9, 0.95, 0.99)


class Run(NamedTuple):
    inputs: StudyInputs
    plan: Plan
    n: int
    replicates: int
    stride: int  # The replicates in a round.
    settings: str

    def fresh(self) -> Study:
        """The study before its first replicate. This compiles it."""
        inputs, plan = self.inputs, self.plan
        probed = tally(inputs, plan, 0, min(_PROBED_REPLICATES, self.replicates))
        nothing = {name: np.zeros_like(a) for name, a in probed.items()}
        truth = np.asarray(inputs.z0)
        return Study(
            self.n, 0, plan.levels, plan.methods, truth, nothing, self.settings, probe_of(probed)
        )

    def rounds(self, study: Study, total: int) -> Iterator[Study]:
        """The study after each further round, until it has `total` replicates."""
        while study.replicates < total:
            stop = min(total, study.replicates + self.stride)
            more = tally(self.inputs, self.plan, study.replicates, stop)
            sums = jax.tree.map(np.add, study._sums, more)
            yield (study := dataclasses.replace(study, replicates=stop, _sums=sums))

    def resumed(self, stored: Study | None, path: Path) -> Study:
        """A checkpoint's study, if it is this one; or without one, a fresh study."""
        fresh = self.fresh()

        def repeat(stop: int) -> Sums:
            return functools.reduce(lambda _, last: last, self.rounds(fresh, stop), fresh)._sums

        return resume(path, stored or fresh, fresh, repeat)


def _read_levels(levels: Any) -> tuple[float, ...]:
    read = tuple(read_level(level, "levels") for level in np.atleast_1d(levels).tolist())
    if not read:
        raise ValueError("`levels` must hold at least one level.")
    return read


def _with_numbers_as_arguments(inputs: StudyInputs) -> StudyInputs:
    """Studies that differ only in the numbers that their functions use then share a compilation."""

    def is_program(node: object) -> bool:
        return isinstance(node, Program)

    def changed(node: Any) -> Any:
        return node.with_numbers_as_constants() if is_program(node) else node

    return jax.tree.map(changed, inputs, is_leaf=is_program)


def prepare(
    *,
    key: PRNGKeyArray,
    problem: Problem,
    sampler: Callable[[Array, int], PyTree],
    n: int,
    replicates: int,
    truth: PerVariable,
    methods: Sequence[StudyMethod],
    levels: Sequence[float] = LEVELS,
    robust: bool = False,
    null: PerVariable | None = None,
    draws: int | None = None,
    start: PerVariable | None = None,
    solver: SolverChoice = None,
    covariance: CovarianceChoice = None,
    names: Sequence[Hashable] | None = None,
    chunk_size: int | None = None,
    _with_spreads: bool = False,
) -> Run:
    """Check the arguments of `coverage_study`, and trace its functions."""
    n, replicates = require_count("n", n, least=2), require_count("replicates", replicates)
    if replicates > MOST_REPLICATES:
        raise ValueError(f"`replicates` is limited to {MOST_REPLICATES:,}. Run several keys.")
    chosen, solver = read_methods(methods, robust, draws), read_solver(solver)
    only_x = all(method is not None and target_of(name) == "x" for name, method in chosen.items())
    inputs, size = read_inputs(
        key, problem, sampler, n, truth, start, covariance, names, only_x, null, solver
    )
    chunk = cache_worth(size) if chunk_size is None else require_count("chunk_size", chunk_size)
    chunk = min(chunk, 2 ** (replicates - 1).bit_length())
    require_room(size * chunk, f"A chunk of {chunk:,} replicates", "Lower `chunk_size` or `n`.")
    plan = Plan(_read_levels(levels), tuple(chosen), solver, chunk, _with_spreads)
    inputs = with_methods(inputs, plan, chosen, n)
    if chunk_size is None:
        # A replicate that is refitted is a batch already.
        plan = plan._replace(chunk=chunk if inputs.source is None else 1)
        plan = plan._replace(chunk=default_chunk(inputs, plan, replicates))
    chunks = min(_MOST_CHUNKS_IN_A_ROUND, 1 + _ROUND_BYTES // (size * plan.chunk))
    stride, settings = (
        chunks * plan.chunk * jax.device_count(),
        settings_of(inputs, plan, n, replicates),
    )
    return Run(untied(_with_numbers_as_arguments(inputs)), plan, n, replicates, stride, settings)


def run_all(
    runs: Sequence[Run],
    studies: Sequence[Study | None],
    save: Callable[[list[Study | None]], None] | None,
    seconds: float,
    progress: bool | None,
) -> list[Study]:
    """Finish these studies in turn, under one bar. Saves are at least `seconds` apart."""
    now, saved_at, leads = list(studies), time.monotonic(), jax.process_index() == 0
    total, done = sum(run.replicates for run in runs), sum(s.replicates for s in studies if s)
    with progress_bar(leads and progress, total=total, initial=done) as bar:
        for k, run in enumerate(runs):
            first = now[k] or run.fresh()
            before = first.replicates
            for study in run.rounds(first, run.replicates):
                bar.update(study.replicates - before)
                now[k], done, before = study, done + study.replicates - before, study.replicates
                if save and leads and (done == total or time.monotonic() - saved_at >= seconds):
                    save(now)
                    saved_at = time.monotonic()
    finished = [study for study in now if study]
    warn_of_counts(np.sum([s._sums["status"] for s in finished], axis=0), "They count as misses.")
    return finished

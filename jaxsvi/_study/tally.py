"""Draw, fit and judge replicates on the devices, and bring back only sums."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxsvi._backend import Program, cond_each, entry_point
from jaxsvi._backend.chunks import chunk_for
from jaxsvi._fit.arguments import FitArguments
from jaxsvi._fit.one_replicate import fit_one, with_its_rows
from jaxsvi._fit.result import Fit
from jaxsvi._inference import quantiles
from jaxsvi._inference.covariance.estimators import Estimator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.intervals.method import IntervalMethod, interval_of
from jaxsvi._inference.intervals.reading import RESAMPLING
from jaxsvi._inference.intervals.resampling import Resampling
from jaxsvi._inference.intervals.source import Source
from jaxsvi._inference.regions.allowance import allowance_at, skewness_towards
from jaxsvi._inference.regions.ellipsoid import tested_at
from jaxsvi._inference.regions.score import score_at
from jaxsvi._linalg import tolerance
from jaxsvi._native import wait_for
from jaxsvi._normal_map import normal_value
from jaxsvi._problem.sample_average import SampleAverage
from jaxsvi._solvers.driver import Solver
from jaxsvi._status import Status
from jaxsvi._study.archive import Sums
from jaxsvi._study.sums import sum_over_replicates
from jaxsvi._trees import record, static
from jaxsvi._types import Integer, Scalar, Vector

REGIONS = ("ellipsoid", "score")
BY_CELLS = ("robust", "uniform")
TARGETS = ("z", "z_simultaneous", "x", "x_simultaneous")
INTERVALS = tuple(
    f"{method}_{target}" for method in ("wald", *BY_CELLS, *RESAMPLING) for target in TARGETS
)
KEPT_STATISTICS = 2000


@record
class Intervals:
    """Intervals of one method and target that can share a compilation."""

    names: tuple[str, ...] = static()
    of: str = static()
    method: IntervalMethod | Program
    critical: PyTree  # For each name, at each level.
    refits: bool = static(default=False)


class StudyInputs(NamedTuple):
    """The arrays that define a study."""

    key: PRNGKeyArray
    sampler: Program
    arguments: FitArguments
    z0: Vector
    x0: Vector  # Enlarged, as z0 is.
    source: Source | None = None  # Without its arrays. None if no method needs it.
    null: Vector | None = None
    score_critical: Float[np.ndarray, "levels ranks"] | None = None
    intervals: tuple[Intervals, ...] = ()
    score_groups: Groups | None = None  # None if the score region takes its covariance as given.


class Plan(NamedTuple):
    """What is fixed when a study compiles."""

    levels: tuple[float, ...]
    methods: tuple[str, ...]
    solver: Solver | None
    chunk: int
    with_spreads: bool = False  # Whether to tally the squares of the widths too.


def fit_replicate(inputs: StudyInputs, plan: Plan, index: Integer) -> tuple[Fit, SampleAverage]:
    arguments = inputs.arguments
    f_n = arguments.f_n.with_scenarios(
        inputs.sampler.outputs(jax.random.fold_in(inputs.key, index))
    )
    return with_its_rows(fit_one(arguments._replace(f_n=f_n), plan.solver), f_n), f_n


def _intervals(
    fit: Fit, source: Source | None, key: PRNGKeyArray, wanted: Intervals
) -> dict[str, Interval]:
    """One replicate's intervals by their names, with a leading axis of levels."""
    method: Any = wanted.method
    if isinstance(method, Resampling) and method.key is None:
        method = jax.tree.map(lambda _: key, method, is_leaf=lambda node: node is None)
    own = source if wanted.refits else None
    at_level = partial(interval_of, fit, method, None, source=own, of=wanted.of)
    ends = (jnp.split(end, len(wanted.names)) for end in jax.vmap(at_level)(wanted.critical)[0])
    return {name: Interval(*pair) for name, *pair in zip(wanted.names, *ends, strict=True)}


def _covers(interval: Interval, truth: Float[Array, "1 q"]) -> Bool[Array, "levels q"]:
    low, high = interval
    # A pinned coordinate's interval is a point, which rounding alone could miss.
    is_point = high - low <= tolerance(truth) * jnp.abs(high)
    slack = jnp.where(is_point, tolerance(truth) * jnp.abs(truth), 0)
    return (low - slack <= truth) & (truth <= high + slack)


def _rejects(interval: Interval, nulls: Vector, name: str) -> Bool[Array, "levels ..."]:
    """Whether an interval leaves out its null. Simultaneous ones reject if any of them does."""
    null = nulls[None, : interval.low.shape[1]]
    is_out = ~_covers(interval, null) & ~jnp.isnan(null + interval.low)
    return jnp.any(is_out, axis=1) if name.endswith("simultaneous") else is_out


def _allowed(
    f_n: SampleAverage,
    estimator: Estimator,
    estimate: Vector,
    truth: Vector,
    z0: Vector,
    critical: Array,
) -> Float[Array, " levels"]:
    gap = normal_value(f_n.mean(truth), z0, truth)
    skewness = skewness_towards(f_n, estimator, truth, gap)
    return allowance_at(f_n, estimator, estimate).applied_to(critical, skewness)


def _score_hits(
    inputs: StudyInputs, fit: Fit, f_n: SampleAverage, statistic: Scalar, rank: Integer
) -> Bool[Array, " levels"]:
    """Whether the score region holds the truth.

    Its allowance is found only if that could matter.
    """
    assert inputs.score_critical is not None
    critical = jnp.asarray(inputs.score_critical)[:, rank]
    if inputs.score_groups is not None:
        points = (jnp.where(fit.ok, fit._enlarged_x, inputs.x0), inputs.x0, inputs.z0)
        given = (f_n, inputs.arguments.estimator, *points, critical)
        critical = cond_each(jnp.any(statistic > critical), _allowed, critical, *given)
    return statistic <= critical


def _judge(
    plan: Plan, inputs: StudyInputs, index: Integer
) -> tuple[dict[str, Array], dict[str, Array]]:
    """One replicate's part in each sum, and its statistics."""
    (fit, f_n), z0, x0 = fit_replicate(inputs, plan, index), inputs.z0, inputs.x0
    chi_squared = np.stack([quantiles.chi_squared_by_rank(level, len(z0)) for level in plan.levels])
    statistic, hit, box = tested_at(fit, z0, jnp.asarray(chi_squared, z0.dtype))
    statistics, hits = {"ellipsoid": statistic}, {"ellipsoid": hit}
    if inputs.score_critical is not None:
        statistics["score"], rank = score_at(f_n, inputs.arguments.estimator, z0, x0)
        hits["score"] = _score_hits(inputs, fit, f_n, statistics["score"], rank)
    intervals = {"wald_z_simultaneous": box}
    source = inputs.source and inputs.source.with_arrays(f_n.scenarios)
    # A sampler is unlikely to derive this key for itself.
    key = jax.random.fold_in(jax.random.fold_in(inputs.key, index), 2**31 - 1)
    for wanted in inputs.intervals:
        intervals |= _intervals(fit, source, key, wanted)

    terms = {"status": fit.status == jnp.arange(len(Status), dtype=jnp.int32)}
    kept = {"statistic.rank": fit.rank.astype(z0.dtype)}
    for name in plan.methods:
        if name in REGIONS:
            kept[f"statistic.{name}"] = jnp.where(fit.ok, statistics[name], jnp.nan)
        else:
            low, high = intervals[name]
            inside = _covers(
                intervals[name], (z0 if target_of(name) == "z" else x0[: len(fit.x)])[None]
            )
            hits[name] = jnp.all(inside, axis=1) if name.endswith("simultaneous") else inside
            terms[f"finite.{name}"] = finite = jnp.isfinite(high - low) & fit.ok
            terms[f"low.{name}"] = jnp.where(finite, low, 0)
            terms[f"high.{name}"] = jnp.where(finite, high, 0)
            if plan.with_spreads:
                widths = jnp.where(finite, high - low, 0)
                terms[f"squares.{name}"] = jnp.column_stack([widths, widths.mean(axis=1)]) ** 2
            if inputs.null is not None:
                terms[f"rejections.{name}"] = _rejects(intervals[name], inputs.null, name) & fit.ok
        terms[f"hits.{name}"] = hits[name] & fit.ok
    return terms, kept


def target_of(name: str) -> str:
    """The target of a study's method: "x" or "z"."""
    return name.removesuffix("_simultaneous")[-1]


def default_chunk(inputs: StudyInputs, plan: Plan, replicates: int) -> int:
    """How many replicates a device takes at once. On a CPU it is the plan's own chunk."""
    indices = jax.ShapeDtypeStruct((-(-replicates // jax.device_count()),), np.int32)
    return chunk_for(partial(_judge, plan), inputs, indices, plan.chunk)


@entry_point(2)
def sums_over(inputs: StudyInputs, span: PyTree, plan: Plan) -> dict[str, Array]:
    sums, kept = sum_over_replicates(
        partial(_judge, plan), inputs, span, plan.chunk, KEPT_STATISTICS
    )
    return sums | kept


def tally(inputs: StudyInputs, plan: Plan, first: int, stop: int) -> Sums:
    """Sums over the replicates from `first` to `stop`. Only the earliest keep statistics."""
    span = (np.int32(first), np.int32(stop))
    sums = wait_for(sums_over(inputs, span, plan))
    return {
        name: a.astype(np.float64 if a.dtype.kind == "f" else np.int64)
        for name, a in jax.device_get(sums).items()
    }

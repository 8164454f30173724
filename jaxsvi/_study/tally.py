"""Draw, fit and judge replicates on the devices, and bring back only sums."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxsvi._inference import quantiles
from jaxsvi._inference.ellipsoid import Interval, build_ellipsoid
from jaxsvi._inference.estimate import fit_request
from jaxsvi._inference.fit import Fit
from jaxsvi._inference.one_fit import interval_by_cells, wald_interval
from jaxsvi._inference.request import Request
from jaxsvi._inference.score import score_at
from jaxsvi._linalg.dense import dot, tolerance
from jaxsvi._linalg.factor import squared_distance
from jaxsvi._linalg.spectrum import by_rank, factors_at_any_rank
from jaxsvi._meshes import AXIS, all_devices
from jaxsvi._problem.program import Program
from jaxsvi._solvers.driver import Solver
from jaxsvi._status import Status

REGIONS = ("ellipsoid", "score")
BY_CELLS = ("robust", "uniform")
INTERVALS = tuple(
    f"{method}_{target}{suffix}"
    for method in ("wald", *BY_CELLS)
    for target in "zx"
    for suffix in ("", "_simultaneous")
)
KEPT_STATISTICS = 2000


class Experiment(NamedTuple):
    """The arrays that define a study."""

    key: Array
    sampler: Program
    request: Request
    z0: Array
    x0: Array
    score_critical: Any = None  # By level and rank.


class Plan(NamedTuple):
    """What is fixed when a study compiles."""

    levels: tuple[float, ...]
    methods: tuple[str, ...]
    solver: Solver | None
    chunk: int


def _about_z(fit: Fit, critical_values: np.ndarray) -> Interval:
    half_width = np.sqrt(critical_values[:, None]) * fit.standard_error[None]
    return Interval(fit.z[None] - half_width, fit.z[None] + half_width)


def _ellipsoids(fit: Fit, z0: Array, tables: np.ndarray) -> tuple[Array, Array, Interval]:
    """The paper's statistic at z0; and for each level, whether z0 is inside, and the box."""
    matrix = fit.normal_jacobian

    def regular() -> tuple[Array, Array, Interval]:
        # The region's own answers, without the solves that building it would take.
        statistic = fit.n * squared_distance(fit.covariance, dot(matrix, z0 - fit.z))
        return statistic, statistic <= tables[:, -1], _about_z(fit, tables[:, -1])

    def any_rank() -> tuple[Array, Array, Interval]:
        factors = factors_at_any_rank(fit.covariance, fit.rank)
        regions = jax.vmap(lambda row: build_ellipsoid(fit.z, matrix, factors, fit.n, row, None))(
            tables
        )
        return regions.statistic(z0)[0], regions.contains(z0), regions.bounding_box()

    return by_rank(len(z0), fit.rank, regular, any_rank)


def _by_cells(fit: Fit, levels: tuple[float, ...], names: list[str]) -> dict[str, Interval]:
    """Individual or simultaneous intervals of one method and target, in one compilation."""
    q, (method, target, *_) = fit.S.dim, names[0].split("_")
    tables = [
        quantiles.conditional(level, q, fit.degrees_of_freedom, count)
        for count in (q if name.endswith("simultaneous") else 1 for name in names)
        for level in levels
    ]
    interval = partial(
        interval_by_cells, fit, None, for_z=target == "z", uniform=method == "uniform"
    )
    ends, _ = jax.vmap(interval)(jax.tree.map(lambda *parts: np.stack(parts), *tables))
    parts = zip(names, *(jnp.split(end, len(names)) for end in ends), strict=True)
    return {name: Interval(low, high) for name, low, high in parts}


def _intervals(fit: Fit, plan: Plan, tables: np.ndarray) -> dict[str, Interval]:
    """The intervals that need more than the standard errors, each with a leading axis of levels."""
    found = {}
    for name in plan.methods:
        if name in ("wald_x", "wald_x_simultaneous"):
            wald = partial(wald_interval, fit, None, for_z=False, simultaneous=name != "wald_x")
            found[name] = jax.vmap(wald)(tables)
    for method, target in itertools.product(BY_CELLS, "zx"):
        names = [name for name in plan.methods if name.startswith(f"{method}_{target}")]
        if names:
            found |= _by_cells(fit, plan.levels, names)
    return found


def _judge(experiment: Experiment, plan: Plan, hasty: bool, index: Array) -> dict[str, Array]:
    """One replicate's part in each sum."""
    key, sampler, request, z0, x0, score_critical = experiment
    if not any(name.startswith(BY_CELLS) for name in plan.methods):
        request = request._replace(groups=None)
    field = request.field.with_scenarios(sampler.outputs(jax.random.fold_in(key, index)))
    fit = fit_request(request._replace(field=field), plan.solver, hasty)
    q, dtype = z0.shape[0], z0.dtype
    tables = np.stack([quantiles.chi_squared_by_rank(level, q) for level in plan.levels]).astype(
        dtype
    )

    statistic, hit, box = _ellipsoids(fit, z0, tables)
    statistics, hits = {"ellipsoid": statistic}, {"ellipsoid": hit}
    if "score" in plan.methods:
        statistics["score"], rank = score_at(field, request.estimator, z0, x0)
        hits["score"] = statistics["score"] <= score_critical[:, rank]

    wald = {"wald_z": _about_z(fit, tables[:, 1]), "wald_z_simultaneous": box}
    intervals = wald | _intervals(fit, plan, tables)
    parts = {"status": fit.status == jnp.arange(len(Status), dtype=jnp.int32)}
    for name in plan.methods:
        if name in REGIONS:
            parts[f"statistic.{name}"] = jnp.where(fit.ok, statistics[name], jnp.nan)
        else:
            low, high = intervals[name]
            truth = (z0 if "_z" in name else x0)[None]
            # A pinned coordinate's interval is a point, which rounding alone could miss.
            slack = jnp.where(
                high - low <= tolerance(z0) * jnp.abs(high), tolerance(z0) * jnp.abs(truth), 0
            )
            inside = (low - slack <= truth) & (truth <= high + slack)
            hits[name] = jnp.all(inside, axis=1) if name.endswith("simultaneous") else inside
            parts[f"finite.{name}"] = finite = jnp.isfinite(high - low) & fit.ok
            parts[f"low.{name}"] = jnp.where(finite, low, 0)
            parts[f"high.{name}"] = jnp.where(finite, high, 0)
        parts[f"hits.{name}"] = hits[name] & fit.ok
    return parts | {"statistic.rank": fit.rank.astype(dtype)}


@partial(jax.jit, static_argnames=("plan", "hasty"))
def tally(
    experiment: Experiment, first: Any, stop: Any, plan: Plan, hasty: bool
) -> dict[str, Array]:
    """Sums over the replicates from `first` to `stop`. Only the earliest keep statistics."""
    stride = plan.chunk * jax.device_count()

    def on_device(experiment: Experiment, first: Array, stop: Array) -> dict[str, Array]:
        judge = jax.jit(jax.vmap(partial(_judge, experiment, plan, hasty)))
        offsets = lax.axis_index(AXIS) * plan.chunk + jnp.arange(plan.chunk, dtype=jnp.int32)

        def add_chunk(step: Array, sums: dict[str, Array]) -> dict[str, Array]:
            index = first + step * stride + offsets
            wanted = index < stop

            def add(name: str, part: Array) -> Array:
                part = jnp.where(
                    wanted.reshape(-1, *[1] * (part.ndim - 1)), part, jnp.zeros_like(part)
                )
                if name.startswith("statistic."):
                    return sums[name].at[index].add(part, mode="drop")
                return sums[name] + jnp.sum(part, axis=0, dtype=sums[name].dtype)

            return {
                name: add(name, part) for name, part in judge(jnp.minimum(index, stop - 1)).items()
            }

        zeros = {
            name: jnp.zeros(
                (KEPT_STATISTICS,) if name.startswith("statistic.") else part.shape[1:],
                jnp.int32 if part.dtype == bool else part.dtype,
            )
            for name, part in jax.eval_shape(judge, offsets).items()
        }
        steps = (stop - first + stride - 1) // stride
        return lax.psum(lax.fori_loop(jnp.int32(0), steps, add_chunk, zeros), AXIS)

    whole = PartitionSpec()
    sharded = jax.shard_map(
        on_device, mesh=all_devices(), in_specs=whole, out_specs=whole, check_vma=False
    )
    return sharded(experiment, first, stop)

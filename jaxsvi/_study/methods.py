"""Read a study's `methods`, and compute their critical values."""

import itertools
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxsvi._inference.covariance.reading import require_one_way
from jaxsvi._inference.intervals.method import IntervalMethod, as_argument
from jaxsvi._inference.intervals.reading import BY_NAME, RESAMPLING
from jaxsvi._inference.intervals.resampling import DRAWS, Resampling
from jaxsvi._inference.intervals.wald import Wald
from jaxsvi._inference.regions.score_critical_values import critical_by_rank
from jaxsvi._study.tally import (
    BY_CELLS,
    INTERVALS,
    REGIONS,
    TARGETS,
    Intervals,
    Plan,
    StudyInputs,
    fit_replicate,
    target_of,
)

StudyMethod: TypeAlias = str | IntervalMethod | tuple[IntervalMethod, str]


def read_methods(
    methods: Sequence[StudyMethod], robust: bool, draws: int | None = None
) -> dict[str, IntervalMethod | None]:
    """Each name in the results, in their order, with its method unless it is a region."""
    known = REGIONS + INTERVALS
    entries = [methods] if isinstance(methods, str | IntervalMethod) else list(methods)
    names = {entry for entry in entries if isinstance(entry, str)}
    if not entries or not names <= set(known):
        raise ValueError(f"`methods` must be some of {known}, not {methods!r}.")
    if robust:
        names |= {"wald_x", *(name for name in INTERVALS if name.startswith("robust"))}
    if draws is not None and not any(name.startswith(tuple(RESAMPLING)) for name in names):
        raise ValueError('`draws` is for `methods` such as "bootstrap_x" and "subsampling_x".')
    count = DRAWS if draws is None else draws
    by_name = BY_NAME | {name: kind(None, count) for name, kind in RESAMPLING.items()}
    chosen = {name: by_name.get(name.partition("_")[0]) for name in known if name in names}
    for entry in entries:
        if not isinstance(entry, str):
            method, name = _users_entry(entry)
            if chosen.setdefault(name, method) is not method:
                raise ValueError(f"`methods` has two named {name!r}. Give each its own `name`.")
    return chosen


def _users_entry(entry: StudyMethod) -> tuple[IntervalMethod, str]:
    method, target = entry if isinstance(entry, tuple) and len(entry) == 2 else (entry, "x")
    if not isinstance(method, IntervalMethod) or target not in TARGETS:
        raise ValueError(
            "`methods` takes names, instances of an IntervalMethod, and pairs of one with one of "
            f"{TARGETS}; not {entry!r}."
        )
    if method.name.startswith(("wald_", *BY_CELLS)) or method.name == "wald":
        raise ValueError(f"`methods` has a `name`, {method.name!r}, that starts like a built-in's.")
    return method, f"{method.name}_{target}"


def with_methods(
    inputs: StudyInputs, plan: Plan, methods: dict[str, IntervalMethod | None], n: int
) -> StudyInputs:
    S, estimator = inputs.arguments.S, inputs.arguments.estimator
    inputs = inputs._replace(score_groups=inputs.arguments.groups)
    if all(method is None or isinstance(method, Wald | Resampling) for method in methods.values()):
        inputs = inputs._replace(arguments=inputs.arguments._replace(groups=None))  # No jackknife.
    if "score" in methods:
        require_one_way(estimator, 'The method "score"')
        tables = [
            critical_by_rank(level, S.dim, n, estimator, inputs.z0.dtype) for level in plan.levels
        ]
        inputs = inputs._replace(score_critical=np.stack(tables))
    freedom = estimator.degrees_of_freedom(n)
    alike: dict[Hashable, list[tuple[str, IntervalMethod, list[PyTree]]]] = {}
    for name, method in methods.items():
        if method is not None and name != "wald_z_simultaneous":  # The ellipsoid's box.
            method._require_suits(S)
            size = S.dim - (inputs.arguments.f_n.multiplier_count if target_of(name) == "x" else 0)
            count = size if name.endswith("simultaneous") else 1
            values = [method.critical_value(level, count, S.dim, freedom) for level in plan.levels]
            shapes = tuple(map(np.shape, jax.tree.leaves(values)))
            kind = (id(method), target_of(name), jax.tree.structure(values), shapes)
            alike.setdefault(kind, []).append((name, method, values))
    intervals = tuple(_stacked(inputs, plan, group) for group in alike.values())
    source = inputs.source if any(wanted.refits for wanted in intervals) else None
    return inputs._replace(intervals=intervals, source=source)


def _stacked(
    inputs: StudyInputs, plan: Plan, group: list[tuple[str, IntervalMethod, list[PyTree]]]
) -> Intervals:
    names, (method, *_), values = zip(*group, strict=True)
    critical = jax.tree.map(lambda *parts: np.stack(parts), *itertools.chain(*values))
    of = target_of(names[0])
    shapes = partial(jax.eval_shape, lambda: fit_replicate(inputs, plan, jnp.int32(0))[0])
    first = jax.tree.map(lambda a: a[0], critical)
    drawn: Any = [
        jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs.sampler.code.jaxpr.out_avals
    ]
    source = inputs.source and inputs.source.with_arrays(drawn)
    runnable, refits = as_argument(method, shapes, None, first, of, source)
    return Intervals(names, of, runnable, critical, refits)

"""Read what defines a study: its problem, sampler, truth and null."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxsvi._arguments import as_key, require_function
from jaxsvi._backend import Program, trace_tree
from jaxsvi._backend.devices import untied
from jaxsvi._data.labels import as_point, by_name
from jaxsvi._fit.arguments import read_arguments, replicate_bytes
from jaxsvi._fit.source import Scenarios
from jaxsvi._inference.covariance.reading import CovarianceChoice
from jaxsvi._problem.problem import Problem, on_a_vector
from jaxsvi._problem.samples import Data, read_samples
from jaxsvi._solvers.driver import Solver
from jaxsvi._study.tally import StudyInputs
from jaxsvi._trees import in_a_trace, is_traced
from jaxsvi._types import PerVariable


def read_inputs(
    key: PRNGKeyArray | None,
    problem: Problem,
    sampler: Callable[[Array, int], PyTree],
    n: int,
    truth: PerVariable | None,
    start: PerVariable | None,
    covariance: CovarianceChoice,
    names: Sequence[Hashable] | None = None,
    only_x: bool = False,
    null: PerVariable | None = None,
    solver: Solver | None = None,
) -> tuple[StudyInputs, int]:
    """The study's arrays, and the bytes that one replicate takes."""
    problem, start, names, layout = on_a_vector(problem, start, names)
    if layout is not None:
        truth, null = layout.read("truth", truth), layout.read("null", null)
    key = untied(as_key(key))
    program, shapes = _trace_sampler(sampler, key, n)
    data = read_samples(problem, shapes, names)
    arguments = read_arguments(data, start, covariance)
    if arguments.f_n.n != n:
        raise ValueError(f"`sampler` was asked for {n} scenarios, and drew {arguments.f_n.n}.")
    z0 = _read_truth(truth, data, only_x)
    empty = arguments._replace(f_n=arguments.f_n.with_scenarios([]))
    source, nulls = Scenarios.of(empty, data.scenarios, solver, n), _read_null(null, data)
    inputs = StudyInputs(key, program, empty, z0, arguments.S.project(z0), source, nulls)
    if in_a_trace(inputs):
        raise TypeError("A study drives the devices itself: call it outside `jit` and `vmap`.")
    if z0.ndim != 1 or not jnp.all(jnp.isfinite(z0)):
        raise ValueError(f"`truth` must be {arguments.S.dim} finite numbers.")
    return untied(inputs), replicate_bytes(arguments, 1)


def _read_truth(truth: Any, data: Data, only_x: bool) -> Float[Array, "..."]:
    """z0 of the enlarged problem. Intervals for x need no multipliers, which are then zero."""
    q, count, dtype = data.problem.S.dim, data.f_n.multiplier_count, data.f_n.dtype
    if not count or (len(truth) if isinstance(truth, Mapping) else np.size(truth)) != q:
        return as_point("truth", truth, q + count, dtype, data.enlarged_namings)
    if not only_x:
        raise ValueError(
            f"`truth` needs {q + count} entries: z0 for the variables, and then each constraint's "
            'multiplier less its slack. With only intervals for x, such as methods=["robust_x"], '
            "x0 is enough."
        )
    return jnp.pad(as_point("truth", truth, q, dtype, data.namings), (0, count))


def _read_null(null: Any, data: Data) -> Float[Array, " d"] | None:
    """NaN stands for an entry that has none."""
    if null is None:
        return None
    q, count = data.problem.S.dim, data.f_n.multiplier_count
    given = by_name("null", null, data.enlarged_namings, np.nan)
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"`null` must hold numbers, not {null!r}.") from None
    if values.shape not in ((), (q,), (q + count,)) or np.isnan(values).all():
        raise ValueError(f"`null` must be one number, or have one for some of the {q} variables.")
    values = np.full(q + count, values) if not values.ndim else values
    padded = np.pad(values, (0, q + count - len(values)), constant_values=np.nan)
    return jnp.asarray(padded, data.f_n.dtype)


def _trace_sampler(
    sampler: Callable[[Array, int], PyTree], key: PRNGKeyArray, n: int
) -> tuple[Program, Any]:
    """Trace the sampler, and refuse any randomness but its key's, which would be frozen."""
    require_function("sampler", sampler)
    (program, shapes), (again, _) = (trace_tree(lambda k: sampler(k, n), key) for _ in range(2))
    is_repeatable = program.code.fingerprint.digest == again.code.fingerprint.digest and all(
        a is b or is_traced((a, b)) or _are_equal(a, b)
        for a, b in zip(program.constants, again.constants, strict=True)
    )
    if not (is_repeatable and program.uses_its_inputs):
        raise ValueError(
            "`sampler` must draw everything from its `key`, with `jax.random`. What NumPy's or "
            "Python's generators draw would be the same in every replicate. For such draws, stack "
            "the replicates and use `fit_batch`."
        )
    return program, shapes


def _are_equal(a: Array, b: Array) -> bool:
    if jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key):
        a, b = jax.random.key_data(a), jax.random.key_data(b)
    return np.array_equal(a, b, equal_nan=True)

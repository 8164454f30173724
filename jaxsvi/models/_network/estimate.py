"""What a network's fit knows, and the intervals of one replicate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsvi._backend import on_host
from jaxsvi._fit import queries
from jaxsvi._fit.queries import Freedom, Wanted
from jaxsvi._fit.result import Fit
from jaxsvi._inference.estimate import Interval
from jaxsvi._inference.intervals.method import IntervalMethod
from jaxsvi._inference.intervals.targets import linear_targets
from jaxsvi._roads.curves import Curves
from jaxsvi._roads.experiments import Experiments
from jaxsvi._roads.network import Conditions, Layout, linearised
from jaxsvi._trees import choose, record, static
from jaxsvi.models._network.targets import Sampling, ask_each, first

T = TypeVar("T")

_NO_DERIVATIVE = (
    "A road network's intervals have no derivative, though its flows and times do. Pass the "
    "result through `jax.lax.stop_gradient` before asking for them."
)


@record
class NetworkEstimate:
    """The fields of a `NetworkFit`, which documents them."""

    x: Float[Array, "*batch links"]
    status: Int[Array, " *batch"]
    relative_gap: Float[Array, " *batch"]
    steps: Int[Array, " *batch"]
    unidentified: Bool[Array, "*batch links"]
    names: tuple[str, ...] = static()
    _layout: Layout = static()
    _progress: bool | None = static()
    _by_origin: Float[Array, "*batch zones links"]
    _curves: Curves  # Their mean.
    _scenarios: Conditions
    _sampling: Sampling | None

    @property
    def ok(self) -> Bool[Array, " *batch"]:
        """Whether the status is `OK`."""
        return self.status == 0

    @property
    def time(self) -> Float[Array, "*batch links"]:
        """Each link's mean time at these flows."""
        return self._curves.time(self.x)

    @property
    def total_time(self) -> Float[Array, " *batch"]:
        """The time that all trips take together."""
        return jnp.sum(self.x * self.time, axis=-1)

    @property
    def value(self) -> Float[Array, " *batch"]:
        """Beckmann's objective, which the equilibrium minimises."""
        return jnp.sum(self._curves.integral(self.x), axis=-1)


def require_sampling(fit: NetworkEstimate) -> Sampling:
    if fit._sampling is None:
        raise ValueError(
            "This assignment has no scenarios, and so no error to show. Give `demand`, "
            "`free_flow` or `capacity` a leading axis, with an entry for each day."
        )
    return fit._sampling


class Linear(NamedTuple):
    """Some targets, and how they move."""

    value: Float[Array, " m"]
    is_unique: Bool[Array, " m"]
    is_defined: Bool[Array, " m"]
    experiments: Experiments


def linear(fit: NetworkEstimate, targets: Sequence[Wanted]) -> Linear:
    """For one function of the flows, or for any of the targets that have names."""
    sampling, function, dtype = require_sampling(fit), targets[0].function, fit.x.dtype
    named = tuple(wanted.of for wanted in targets if wanted.function is None)
    if function is None:
        values = [jnp.ravel(getattr(fit, of)) for of in named]
        value, gradient = jnp.concatenate(values), jnp.zeros((0, len(fit.x)), dtype)
        pairs = zip(named, values, strict=True)
        is_unique = jnp.concatenate(
            [~fit.unidentified if of == "x" else jnp.ones(len(v), bool) for of, v in pairs]
        )
        is_defined = jnp.isfinite(value)
    else:
        value, gradient = linear_targets(function, fit.x)
        is_unique = ~jnp.any((gradient != 0) & fit.unidentified[None], axis=1)
        is_defined = jnp.isfinite(value + jnp.sum(gradient, axis=1))
        is_defined &= jnp.any(gradient != 0, axis=1) | function.is_affine_in([True])
    shapes = Experiments.idle(1, len(sampling.weights))
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((len(value), *a.shape[1:]), dtype), shapes)
    experiments = on_host(
        partial(linearised, fit._layout, named, float(jnp.finfo(dtype).eps)),
        shapes,
        *(gradient, fit._scenarios, sampling.weights, sampling.codes, fit._by_origin, fit.ok),
        no_derivative=_NO_DERIVATIVE,
    )
    return Linear(value, is_unique, is_defined & fit.ok, experiments)


def ask(fit: NetworkEstimate, query: Callable[[Fit], T], experiments: Experiments) -> T:
    return ask_each(query, experiments, require_sampling(fit), fit._progress)


def _changes(level: float, method: IntervalMethod, fits: Fit) -> tuple[Interval, Freedom]:
    ends, freedom = queries.intervals(fits, level, first, method)
    return Interval(*(end - fits.x[:, 0] for end in ends)), freedom


def _times(fit: NetworkEstimate, flows: Interval, linearised: Interval | None) -> Interval:
    """A link whose own curve is certain has the times of its flow's ends.

    Otherwise the curve's bend is added at the high end. At the low end it could only narrow.
    """
    curves = fit._curves
    low, high = (curves.time(jnp.where(curves.delay == 0, fit.x, end)) for end in flows)
    if linearised is None:
        return Interval(low, high)
    tangent = fit.time + curves.slope(fit.x) * jnp.where(high < jnp.inf, flows.high - fit.x, 0)
    bend = jnp.where(curves.delay == 0, 0, high - tangent).clip(0)
    is_noisy = jnp.any(jnp.array([jnp.any(a != a[:1], 0) for a in fit._scenarios.curves[:2]]), 0)
    return choose(is_noisy, Interval(linearised.low, linearised.high + bend), Interval(low, high))


def intervals(
    fit: NetworkEstimate, level: float, method: IntervalMethod, targets: Sequence[Wanted]
) -> tuple[list[Interval], Freedom]:
    """For each of the targets, as `linear` takes them."""
    needed = {wanted.of: wanted for wanted in targets}
    if "time" in needed:
        needed = {"x": needed["time"]._replace(of="x")} | needed
        if len(fit._scenarios.curves.delay) == 1:
            del needed["time"]
    value, is_unique, is_defined, experiments = linear(fit, list(needed.values()))
    changes, freedom = ask(fit, partial(_changes, level, method), experiments)
    low = jnp.where(is_unique, value + changes.low, -jnp.inf)
    high = jnp.where(is_unique, value + changes.high, jnp.inf)
    ends = jnp.stack([low if targets[0].function else low.clip(0), high])
    cuts = np.cumsum([np.prod(wanted.shape, dtype=int) for wanted in needed.values()])[:-1]
    parts = jnp.split(jnp.where(is_defined[None], ends, jnp.nan), cuts, axis=1)
    found = {of: Interval(*part) for of, part in zip(needed, parts, strict=True)}
    if any(wanted.of == "time" for wanted in targets):
        times = _times(fit, found["x"], found.get("time"))
        found["time"] = Interval(*(jnp.where(fit.ok, end, jnp.nan) for end in times))
    return [Interval(*(e.reshape(w.shape) for e in found[w.of])) for w in targets], freedom

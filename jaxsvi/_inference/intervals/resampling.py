"""The usual rivals of the default intervals: the percentile bootstrap, and subsampling."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsvi._arguments import as_key, built_in, require_count
from jaxsvi._backend import map_in_chunks, on_accelerator
from jaxsvi._inference.covariance.groups import Groups
from jaxsvi._inference.estimate import Estimate
from jaxsvi._inference.intervals.method import Ends, IntervalMethod, Target
from jaxsvi._trees import record, static

DRAWS = 999
# How many numbers a chunk of refits may hold, on a CPU and on an accelerator.
_CHUNK_ENTRIES = 2**20, 2**24


def draws_at_once(n: int, q: int) -> int:
    return max(1, _CHUNK_ENTRIES[on_accelerator()] // (q * (n + 8 * q)))


def _order_statistics(values: Float[Array, "m draws"]) -> Callable[[Array], Float[Array, " m"]]:
    """A function that gives each row's value of a given rank. NaN comes last."""
    # XLA sorts integers three times as fast as floats, and these have the same order.
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    bits, most = jax.lax.bitcast_convert_type(values, kind), jnp.iinfo(kind).max
    keys = jnp.where(jnp.isnan(values), most, jnp.where(bits < 0, bits ^ most, bits))
    ordered = jax.lax.sort(keys, is_stable=False)

    def of_rank(ranks: Array) -> Float[Array, " m"]:
        draws = jnp.argmax(keys == jnp.take_along_axis(ordered, ranks[:, None], 1), axis=1)
        return jnp.take_along_axis(values, draws[:, None], 1)[:, 0]

    return of_rank


class Resampling(IntervalMethod):
    """Intervals from quantiles of refits, each of which weighs whole groups of rows anew."""

    key: Any
    draws: int

    _needs_samples = True
    _near_kinks = "resampled intervals may miss their level"

    def critical_value(self, level: float, count: int, q: int, degrees_of_freedom: int) -> Any:
        # This is where the low quantile lies among the sorted draws.
        draws, tail = require_count("draws", self.draws), (1 - level) / count / 2
        if round(tail * (draws + 1), 9) < 1:
            raise ValueError(
                f"`draws` is too few for the level: {draws}. It takes {math.ceil(1 / tail - 1)}, "
                "and ten times that to be steady."
            )
        return np.asarray(tail * (draws - 1))

    @abc.abstractmethod
    def _weights(self, key: PRNGKeyArray, groups: Groups) -> Float[Array, " groups"]: ...

    def _quantiles(self, fit: Estimate, target: Target, place: Array) -> Ends:
        """A refit that fails may have been anywhere, and so counts as beyond both ends."""
        groups, n = target.kept_source.groups, len(target.groups)

        def refit(key: PRNGKeyArray) -> Float[Array, " m"]:
            weights = [
                self._weights(jax.random.fold_in(key, k) if k else key, way)
                for k, way in enumerate(groups.ways)
            ]
            if groups.kind != "row":
                weights = [own[way.codes(n)] for own, way in zip(weights, groups.ways, strict=True)]
            return target.refit(math.prod(weights[1:], start=weights[0]))

        keys = jax.random.split(as_key(self.key), self.draws)
        values = map_in_chunks(refit, keys, draws_at_once(n, len(fit.z)))
        failures, last = jnp.sum(jnp.isnan(values), axis=0, dtype=jnp.int32), self.draws - 1
        place, order_statistics = jnp.asarray(place, values.dtype), _order_statistics(values.T)

        def at(places: Float[Array, " m"]) -> Float[Array, " m"]:
            below = jnp.floor(places)
            first, second = (
                jnp.nan_to_num(order_statistics((below.astype(jnp.int32) + k).clip(0, last)))
                for k in range(2)
            )
            return first + (places - below) * (second - first)

        spare = place - failures.astype(place.dtype)
        low, high = at(spare), at(jnp.full_like(spare, last) - place)
        return jnp.where(spare < 0, -jnp.inf, low), jnp.where(spare < 0, jnp.inf, high)


@record
class Bootstrap(Resampling):
    """The percentile bootstrap of Efron (1979). Near a kink it does not keep its level.

    It draws rows, or the clusters or blocks of the fit's `covariance`. For two-way clusters it
    draws both, and a row counts for the product. `method="bootstrap"` stands for it.

    Args:
        key: A JAX random key. The replicates of a batch share it. A study makes its own.
        draws: How many refits to make.

    Examples:
        >>> ends = fit.confidence_interval(0.9, method=svi.Bootstrap(jax.random.key(0)))
        >>> ends.high.round(2).tolist()
        [4.67, 0.0]
    """

    key: Any = None
    draws: int = static(default=DRAWS)

    def _weights(self, key: PRNGKeyArray, groups: Groups) -> Float[Array, " groups"]:
        count = groups.count
        if count > 2**10:
            picks = jax.random.randint(key, (count,), 0, count, jnp.int32)
        else:
            # Random bits take a third of the time, so 32 of them give two picks. No pair is then
            # likelier than another by more than 1 in 4,000.
            words, base = jax.random.bits(key, (-(-count // 2),), jnp.uint32), np.uint32(count)
            picks = jnp.concatenate([words % base, words // base % base])[:count]
        return jnp.zeros(count).at[picks].add(1, mode="promise_in_bounds")

    @built_in
    def interval(self, fit: Estimate, target: Target, critical: Array) -> Ends:
        return self._quantiles(fit, target, critical)


@record
class Subsampling(Resampling):
    """The equal-tailed interval of Politis and Romano (1994), from subsets of the groups.

    The groups are as in `Bootstrap`, in one way. It is right in the limit at a kink, but not near
    one. `method="subsampling"` stands for it.

    Args:
        key, draws: As in `Bootstrap`.
        size: How many of the G groups a subset has. The default is G to the power 2/3.

    Examples:
        >>> ends = fit.confidence_interval(0.9, method=svi.Subsampling(jax.random.key(0), size=2))
        >>> ends.high.round(2).tolist()
        [5.12, 0.0]
    """

    key: Any = None
    draws: int = static(default=DRAWS)
    size: int | None = static(default=None)

    def _size(self, groups: Groups) -> int:
        if groups.second is not None:
            raise ValueError("Subsampling takes clusters in one way only. Choose the coarser.")
        if self.size is None:
            return min(round(groups.count ** (2 / 3)), groups.count - 1)
        if require_count("size", self.size) >= groups.count:
            raise ValueError(
                f"`size` must be under the {groups.count} {groups.kind}s: {self.size}."
            )
        return self.size

    def _weights(self, key: PRNGKeyArray, groups: Groups) -> Float[Array, " groups"]:
        # XLA has a fast selection for single precision only.
        scores = jax.random.uniform(key, (groups.count,), jnp.float32)
        return jnp.zeros_like(scores).at[jax.lax.top_k(scores, self._size(groups))[1]].set(1)

    @built_in
    def interval(self, fit: Estimate, target: Target, critical: Array) -> Ends:
        groups = target.kept_source.groups
        (low, high), size = self._quantiles(fit, target, critical), self._size(groups)
        # A subset varies about the whole sample's estimate as 1 / size - 1 / G.
        ratio, value = (size / (groups.count - size)) ** 0.5, target.value
        return value - ratio * (high - value), value - ratio * (low - value)

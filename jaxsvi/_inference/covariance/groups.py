"""The groups of rows that are taken to be independent of each other."""

from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsvi._linalg import gram
from jaxsvi._trees import record, static
from jaxsvi._types import Flag, Matrix, Scalar


@record
class Groups:
    """Single rows, clusters, or consecutive blocks of a series."""

    kind: str = static()  # "row", "cluster" or "block".
    count: int = static()
    given_codes: Int[Array, " n"] | None = None
    second: "Groups | None" = None  # The other way, for two-way clusters.

    @property
    def ways(self) -> list["Groups"]:
        return [self] if self.second is None else [self, self.second]

    def are_in_range(self) -> Flag:
        """Whether the clusters' codes are below their count, which traced ones may not be."""
        codes = [(way.given_codes, way.count) for way in self.ways if way.given_codes is not None]
        return jnp.all(jnp.stack([(own >= 0) & (own < count) for own, count in codes]))

    def crossings(self) -> "Groups":
        """The groups of rows that share their cluster in both ways. Some may be empty."""
        assert self.given_codes is not None and self.second is not None
        n = len(self.given_codes)
        pairs = jnp.stack([self.given_codes, self.second.codes(n)])
        order = jnp.lexsort(pairs)
        is_new = jnp.any(jnp.diff(pairs[:, order], axis=1) != 0, axis=0)
        numbers = jnp.pad(jnp.cumsum(is_new, dtype=jnp.int32), (1, 0))
        count = min(n, self.count * self.second.count)
        return Groups("cluster", count, jnp.zeros_like(numbers).at[order].set(numbers))

    def codes(self, n: int, library: ModuleType = jnp) -> Int[Array, " n"]:
        """Each row's group."""
        if self.given_codes is not None:
            return self.given_codes
        size, longer = divmod(n, self.count)
        rows = library.arange(n, dtype=jnp.int32)
        return library.maximum(rows // (size + 1), (rows - longer) // size)

    def sums(self, rows: Float[Array, "n ..."]) -> Float[Array, "groups ..."]:
        if self.kind == "row":
            return rows
        return jax.ops.segment_sum(rows, self.codes(rows.shape[0]), self.count)

    def shares(self, weights: Float[Array, " n"]) -> Float[Array, " groups"]:
        return self.sums(weights) / weights.shape[0]

    def with_weight(self, weights: Float[Array, " n"]) -> Scalar:
        """How many groups have any weight."""
        return jnp.sum(self.sums(weights) > 0, dtype=weights.dtype)

    def products(self, deviations: Float[Array, "n q"], weights: Float[Array, " n"]) -> Matrix:
        """The Gram matrix of the groups' sums, times G / (G - 1)."""
        count = self.with_weight(weights)
        return gram(self.sums(deviations)) * count / (count - 1)


def blocks_of_a_series(n: int, lags: int) -> Groups:
    """Cut a series as do Lazarus, Lewis, Stock and Watson (2018), or into longer blocks."""
    return Groups("block", max(2, min(int(0.4 * n ** (2 / 3) + 1), n // (lags + 1))))

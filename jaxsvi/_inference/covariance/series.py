"""The variance of a series' mean: from its slowest cosines, and what persistence adds."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.fft import dct
from jaxtyping import Array, Float

from jaxsvi._linalg import dot, gram, ratio_or_zero
from jaxsvi._types import Matrix, Scalar

_MOST_PERSISTENCE = 0.97  # Andrews and Monahan's (1992) limit, which keeps the series stationary.


def cosine_products(values: Float[Array, "rows q"], count: int, n: Scalar | int) -> Matrix:
    """For a series in `count` blocks, what replaces ∑ U Uᵀ: from the slowest cosines of the U.

    Autocorrelation biases them less than it does the blocks' own sums. Any padding must be zero.
    """
    if isinstance(n, int):
        slowest = lax.map(lambda series: dct(series, norm="ortho")[1:count], values.T).T
    else:  # The fast transform has a fixed length.
        turns = jnp.outer(
            jnp.arange(1, count, dtype=n.dtype), jnp.arange(len(values), dtype=n.dtype) + 0.5
        )
        slowest = dot(jnp.cos(jnp.pi / n * (turns % (2 * n))), values) * jnp.sqrt(2 / n)
    return gram(slowest) * n / (count - 1)


def neighbour_products(values: Float[Array, "rows q"]) -> Float[Array, "2 q q"]:
    """The sums of each row's products with itself, and with the next."""
    return jnp.stack([gram(values), dot(values[1:].T, values[:-1])])


def own_products(values: Float[Array, "rows q"]) -> Float[Array, "2 q"]:
    """The diagonals of `neighbour_products`."""
    return jnp.stack([jnp.sum(values**2, axis=0), jnp.sum(values[1:] * values[:-1], axis=0)])


def persistence(sums: Float[Array, "2 ..."], n: Scalar | int) -> Float[Array, "..."]:
    """The correlation of neighbours, from a series' own products, less its bias in n rows."""
    slope = ratio_or_zero(sums[1], sums[0])
    return jnp.clip(slope + (1 + 4 * slope) / n, -_MOST_PERSISTENCE, _MOST_PERSISTENCE)


def for_persistence(sums: Float[Array, " 2"], count: int, n: Scalar | int) -> Scalar:
    """The factor that the jackknife's variance lacks, for an AR(1) series in `count` blocks.

    Each cosine has less power than the mean has. The jackknife's own surplus makes up for some.
    A sample that shows too little variance shows too little persistence too, so the correlation
    is taken two standard errors higher.
    """
    rho = persistence(sums, n)
    rho = jnp.clip(rho + 2 * jnp.sqrt((1 - rho**2) / n), 0, _MOST_PERSISTENCE)
    angles = jnp.pi / n * jnp.arange(1, count, dtype=sums.dtype)
    power = jnp.mean(1 / (1 + rho * (2 * jnp.sin(angles / 2) / (1 - rho)) ** 2))
    return jnp.maximum((count - 1) / (count * power), 1)

"""The normal law's Φ, with which a batch of small hinge models is twice as fast as with `erfc`.

With s = 4 / (4 + |t|), the lesser tail is s g(s) exp(-t² / 2), where g is smooth on [0, 1].
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

_MIDDLE, _DEGREE = 4, 20  # For a relative error under 1e-14.


@cache
def _coefficients() -> np.ndarray:
    """Of g, in 2 s - 1, from the highest power down."""

    def smooth(y: np.ndarray) -> np.ndarray:
        s = (y + 1) / 2
        return special.erfcx(_MIDDLE * (1 / s - 1) / 2**0.5) / (2 * s)

    return Chebyshev.interpolate(smooth, _DEGREE).convert(kind=Polynomial).coef[::-1]


def normal_density(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(-(t**2) / 2) / (2 * np.pi) ** 0.5


@jax.custom_jvp
@jax.jit
def normal_cdf(t: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    s = _MIDDLE / (_MIDDLE + jnp.abs(t))
    smooth = jnp.polyval(_coefficients().astype(t.dtype), 2 * s - 1, unroll=_DEGREE + 1)
    tail = s * smooth * jnp.exp(-(t**2) / 2)
    # A comparison in place of the clip would start a search for jumps.
    return tail + jnp.clip(t * 1e30, 0, 1) * (1 - 2 * tail)


normal_cdf.defjvps(lambda change, _, t: change * normal_density(t))

"""The models of Shu Lu's paper: F = A x + b on the orthant, with independent uniform entries."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsvi._inference.limit_law import LimitLaw
from jaxsvi._linalg.native import lane_by_lane
from jaxsvi._meshes import entry_point
from jaxsvi._problem.problem import AffineProblem
from jaxsvi._sets.box import Orthant
from jaxsvi._solvers.implicit import with_derivative_of

__all__ = ["Example", "ten_dimensional", "two_dimensional", "worked_case"]

# The hash never repeats a value, which would show in a replicate much larger than this.
_MOST_HASHED = 2**24


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A ~ U(0, 2 `jacobian`) and b ~ U(`b_low`, `b_high`), with the true solution `z0`.

    `n` is the paper's sample size.
    """

    jacobian: np.ndarray
    b_low: np.ndarray
    b_high: np.ndarray
    z0: np.ndarray
    n: int

    @property
    def problem(self) -> AffineProblem:
        return AffineProblem(Orthant(len(self.z0)))

    @property
    def x0(self) -> np.ndarray:
        return np.maximum(self.z0, 0)

    @property
    def covariance(self) -> np.ndarray:
        """Σ0, the covariance of F(x0, ξ)."""
        return np.diag((2 * self.jacobian) ** 2 @ self.x0**2 + (self.b_high - self.b_low) ** 2) / 12

    def sampler(self, key: Array, n: int) -> tuple[Array, Array]:
        """One replicate of n scenarios (A, b)."""
        for_A, for_b = jax.random.bits(key, (2, 2), jnp.uint32)
        A = _uniform(for_A, 0 * self.jacobian, 2 * self.jacobian, n)
        return A, _uniform(for_b, self.b_low, self.b_high, n)

    def limit_law(self) -> LimitLaw:
        return LimitLaw(self.problem.S, self.jacobian, self.covariance, self.z0)

    def with_solution(self, z0: Any) -> "Example":
        """The same matrix, with b uniform within ±1 of the mean that makes z0 the solution."""
        z0 = np.asarray(z0, float)
        if z0.shape != self.z0.shape:
            raise ValueError(f"`z0` must have shape {self.z0.shape}, not {z0.shape}.")
        x0 = np.maximum(z0, 0)
        mean = x0 - z0 - self.jacobian @ x0
        return Example(self.jacobian, mean - 1, mean + 1, z0, self.n)


@entry_point(3)
def _uniform(salts: Array, low: Array, high: Array, n: int) -> Array:
    """n draws of an array whose entries are uniform between `low` and `high`."""
    shape = (n, *low.shape)
    low, width = (jnp.tile(a.ravel().astype(float), n) for a in (low, high - low))
    if low.size > _MOST_HASHED:
        key = jax.random.wrap_key_data(salts, impl="threefry2x32")
        return (low + width * jax.random.uniform(key, low.shape)).reshape(shape)
    kernel = partial(lane_by_lane, _hashed_uniform)
    return with_derivative_of(_hashed_uniform, kernel, (salts, low, width)).reshape(shape)


def _hashed_uniform(inputs: tuple[Array, Array, Array]) -> Array:
    """Draws of 32 bits: a counter, twice salted and mixed by MurmurHash3's finaliser.

    Sampling is much of a study's time, and this is several times as fast as `jax.random.uniform`.
    """
    salts, low, width = inputs

    def hashed(salts: Array) -> Array:
        bits = jnp.arange(len(low), dtype=jnp.uint32)
        for salt in salts:
            bits += salt
            bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
            bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
            bits ^= bits >> 16
        return jax.lax.bitcast_convert_type(bits, jnp.int32)

    # Apart from the floats, twice as many integers fit in a register.
    signed = lane_by_lane(hashed, salts).astype(low.dtype)
    return low + width * ((signed + 0.5) / 2.0**32 + 0.5)


def two_dimensional() -> Example:
    """The paper's example with q = 2. Its solution, z0 = 0, lies in all four cells."""
    return Example(np.array([[1, 0.5], [1, 2]]), -np.ones(2), np.ones(2), np.zeros(2), n=10)


def ten_dimensional(which: int) -> Example:
    """The paper's example 1, 2 or 3 with q = 10, in which 0, 5 or 10 entries of x0 are positive."""
    if which not in (1, 2, 3):
        raise ValueError(f"`which` must be 1, 2 or 3, not {which!r}.")
    ones = np.ones((10, 10))
    jacobian = 1.5 * np.triu(ones, 1) + np.tril(ones, -1) + 2 * np.eye(10)
    positive = np.arange(10) < 5 * (which - 1)
    b_low, b_high = -np.ones(10), np.where(positive, 0.8, 1.0)
    mean, x0 = (b_low + b_high) / 2, np.zeros(10)
    x0[positive] = np.linalg.solve(jacobian[np.ix_(positive, positive)], -mean[positive])
    return Example(jacobian, b_low, b_high, np.where(positive, x0, -jacobian @ x0 - mean), n=50)


def worked_case() -> tuple[Array, Array]:
    """Scenarios (A, b) for `two_dimensional` with the moments that the paper prints for n = 10.

    The paper does not list its draws. These share their mean A, mean b and covariance of F.
    """
    n = 10
    mean_A = np.array([[0.9292, 0.5400], [0.7536, 2.1111]])
    root = np.linalg.cholesky([[0.4169, 0.0137], [0.0137, 0.1865]])
    angles = 2 * np.pi * np.arange(n) / n
    unit_noise = np.column_stack([np.cos(angles), np.sin(angles)]) * np.sqrt(2 * (n - 1) / n)
    b = np.array([-0.1319, -0.2906]) + unit_noise @ root.T
    return jnp.asarray(np.tile(mean_A, (n, 1, 1)), float), jnp.asarray(b, float)

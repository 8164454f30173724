"""Other ways from scenarios (A, b) on the orthant to z and its standard errors."""

from functools import cache

import jax
import jax.numpy as jnp
import numba
import numpy as np
from quantecon.optimize import lcp_lemke


@jax.jit
@jax.vmap
def plain_jax(A, b):
    """Newton's method on the normal map, as one would first write it."""

    def normal_map(z):
        x = jnp.maximum(z, 0)
        return jnp.mean(A @ x + b, axis=0) + z - x

    def step(carry):
        z, gap, count = carry
        z = z - jnp.linalg.solve(jax.jacfwd(normal_map)(z), gap)
        return z, normal_map(z), count + 1

    z = -b.mean(axis=0)
    unsolved = lambda carry: (jnp.abs(carry[1]).max() > 1e-12) & (carry[2] < 50)  # noqa: E731
    z = jax.lax.while_loop(unsolved, step, (z, normal_map(z), 0))[0]
    inverse = jnp.linalg.inv(jax.jacfwd(normal_map)(z))
    covariance = jnp.cov(A @ jnp.maximum(z, 0) + b, rowvar=False)
    return z, jnp.sqrt(jnp.diag(inverse @ covariance @ inverse.T) / len(b))


def quantecon_loop(As, bs):
    replicates, n, q = bs.shape
    zs, errors, unit = np.empty((replicates, q)), np.empty((replicates, q)), np.eye(q)
    for r, (J, c) in enumerate(zip(As.mean(axis=1), bs.mean(axis=1), strict=True)):
        x = lcp_lemke(J, c).z
        value = J @ x + c
        centred = (As[r].reshape(-1, q) @ x).reshape(n, q) + bs[r] - value
        influence = np.linalg.solve(np.where(x > 0, J, unit), centred.T)
        zs[r], errors[r] = x - value, np.sqrt((influence**2).sum(axis=1) / (n * (n - 1)))
    return zs, errors


@numba.njit(fastmath=True, inline="always")
def pivot_to_solution(table, basic, q):
    """Principal pivots, which beat Lemke's method here and leave M⁻¹ in the table."""
    for step in range(50 * q):
        k = -1
        for i in range(q):
            if table[i, q] < -1e-14 and (k < 0 or (step < 3 * q and table[i, q] < table[k, q])):
                k = i
        if k < 0:
            return
        inverse = 1 / table[k, k]
        table[k, k] = -1
        for j in range(q + 1):
            table[k, j] *= -inverse
        for i in range(q):
            if i != k:
                factor, table[i, k] = table[i, k], 0
                for j in range(q + 1):
                    table[i, j] += factor * table[k, j]
        basic[k] = not basic[k]


@cache
def numba_kernel(n, q):
    """Compiled for one size. It reads only the columns of A where x > 0, and checks nothing."""

    @numba.njit(parallel=True, fastmath=True)
    def kernel(As, bs):
        replicates = len(bs)
        flat = As.reshape(replicates, n, q * q)
        zs, errors = np.empty((replicates, q)), np.empty((replicates, q))
        for block in numba.prange((replicates + 63) // 64):
            total, table, basic = np.empty(q * q), np.empty((q, q + 1)), np.empty(q, np.bool_)
            values, influence = np.empty((q, n)), np.empty(n)
            for r in range(64 * block, min(64 * block + 64, replicates)):
                total[:], table[:, q], basic[:] = 0, 0, False
                for s in range(n):
                    for k in range(q * q):
                        total[k] += flat[r, s, k]
                    for i in range(q):
                        table[i, q] += bs[r, s, i] / n
                for i in range(q):
                    for j in range(q):
                        table[i, j] = total[i * q + j] / n
                pivot_to_solution(table, basic, q)
                for i in range(q):
                    zs[r, i] = table[i, q] if basic[i] else -table[i, q]
                    for s in range(n):
                        values[i, s] = bs[r, s, i] + min(zs[r, i], 0)
                for j in range(q):
                    if basic[j]:
                        for s in range(n):
                            for i in range(q):
                                values[i, s] += flat[r, s, i * q + j] * zs[r, j]
                for i in range(q):
                    for s in range(n):
                        influence[s] = 0 if basic[i] else values[i, s]
                    for j in range(q):
                        if basic[j]:
                            for s in range(n):
                                influence[s] -= table[i, j] * values[j, s]
                    square = 0.0
                    for s in range(n):
                        square += influence[s] ** 2
                    errors[r, i] = np.sqrt(square / (n * (n - 1)))
        return zs, errors

    return kernel


@numba.njit(parallel=True, fastmath=True)
def read_once(array):
    """The floor: touch every number once."""
    flat, total = array.ravel(), 0.0
    for k in numba.prange(flat.size):
        total += flat[k]
    return total

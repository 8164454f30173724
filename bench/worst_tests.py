"""Search for the Gaussian experiment in which a joint test at 1% rejects the truth most often.

Two variables are tested at their true values, beside groups of like ones that are near their kinks.
Run it as `python -m bench.worst_tests SECONDS SIZE...`, with a size for each of those groups.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvi as svi
from bench import groups, harness

_SIZE, _DRAWS, _AGAIN, _ROWS = 0.01, 6, 600, 2000


@jax.jit
def p_values(J, L, z0, normals):
    q, x0 = len(z0), jnp.maximum(z0, 0)
    truth = svi.Polyhedron(A_eq=jnp.eye(2, q), b_eq=x0[:2])

    def p_value(normal):
        offset = x0 - z0 - J @ x0 + L @ normal
        problem = svi.Problem(lambda x, zero: J @ x + offset + zero, svi.Orthant(q))
        return (
            svi.fit(problem, jnp.zeros((_ROWS, 1)), covariance=_ROWS * L @ L.T).test(truth).p_value
        )

    return jax.lax.map(p_value, normals)


def search(seconds, sizes):
    rng, sizes, found, tried = np.random.default_rng(0), [1, 1, *sizes], [], 0

    def drawn(numbers, draws):
        J, L, z0, *_ = groups.arrays("orthant", sizes, numbers)
        normals = rng.normal(size=(draws // _DRAWS, _DRAWS, len(z0)))
        return np.concatenate([p_values(J, L, z0, own) for own in normals])

    def surprise(numbers):
        """The mean of -log p, which is 1 for an exact test. A setting above that draws again."""
        logs = np.array([])
        while not len(logs) or (logs.mean() > 1 and len(logs) < 8 * _DRAWS):
            logs = np.append(logs, -np.log(np.nan_to_num(drawn(numbers, _DRAWS), nan=1) + 1e-4))
        return logs.mean()

    began = time.monotonic()
    while time.monotonic() - began < seconds:
        numbers = groups.random_numbers(rng, sizes)
        if len(found) > 30 and rng.random() < 0.7:
            parent = found[rng.integers(5)][1]
            numbers = {name: parent[name] + 0.35 * step for name, step in numbers.items()}
        found = sorted([*found, (surprise(numbers), numbers)], key=lambda a: -a[0])[:40]
        tried += 1
    again = max(np.mean(drawn(numbers, _AGAIN) < _SIZE) for _, numbers in found[:3])
    print(f"Groups of {sizes}: {tried:,} settings. The worst rejects {again:.3f} of {_AGAIN} more.")


if __name__ == "__main__":
    harness.start()
    search(float(sys.argv[1]), list(map(int, sys.argv[2:])))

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

_SIZE, _DRAWS, _ROWS = 0.01, 100, 2000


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

    def rejected(numbers, draws):
        J, L, z0, *_ = groups.arrays("orthant", sizes, numbers)
        return np.mean(
            [
                p_values(J, L, z0, rng.normal(size=(_DRAWS, len(z0)))) < _SIZE
                for _ in range(draws // _DRAWS)
            ]
        )

    began = time.monotonic()
    while time.monotonic() - began < seconds:
        numbers = groups.random_numbers(rng, sizes)
        if len(found) > 30 and rng.random() < 0.7:
            parent = found[rng.integers(5)][1]
            numbers = {name: parent[name] + 0.35 * step for name, step in numbers.items()}
        found = sorted([*found, (rejected(numbers, _DRAWS), numbers)], key=lambda a: -a[0])[:40]
        tried += 1
    again = max(rejected(numbers, 10 * _DRAWS) for _, numbers in found[:3])
    print(
        f"Groups of {sizes}: {tried:,} settings. The worst rejects {again:.3f} of 1,000 new draws."
    )


if __name__ == "__main__":
    harness.start()
    search(float(sys.argv[1]), list(map(int, sys.argv[2:])))

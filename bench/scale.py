"""Time and peak memory as a problem grows. Each measurement has its own process."""

import json
import sys

import jax
import numpy as np

import jaxsvi as svi
from bench import harness, networks

E2 = svi.examples.ten_dimensional(2)


def study(replicates):
    key = jax.random.key(0)
    return 0, lambda: svi.coverage_study(
        key, E2.problem, E2.sampler, n=50, replicates=replicates, truth=E2.z0
    )


def batch(replicates):
    samples = harness.draw(E2, 50, replicates)
    return sum(a.nbytes for a in samples), lambda: svi.fit_batch(E2.problem, samples)


def regression(n, q):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, q))
    y = X @ np.linspace(-1, 1, q) + rng.normal(size=n)
    problem = svi.Problem(lambda x, s: s[0] * (s[0] @ x - s[1]), svi.Orthant(q))
    return X.nbytes + y.nbytes, lambda: svi.fit(problem, (X, y))


def roads(side, zones, n):
    """A plain assignment if n is 0, and otherwise the intervals for all the links' flows too."""
    network = networks.grid(side, zones)[0]
    if n:
        network["demand"] = networks.days_of(network["demand"], np.random.default_rng(0), (n,))

    def run():
        fit = svi.models.road_network(**network)
        assert fit.relative_gap <= 1e-12
        return fit.confidence_interval() if n else fit.x

    return network["demand"].nbytes, run


WORKS = {work.__name__: work for work in (study, batch, regression, roads)}
CASES = [
    ("study", 0, 100_000),
    ("study", 0, 1_000_000),
    ("study", 1, 100_000),
    ("batch", 0, 2_000),
    ("batch", 0, 20_000),
    ("batch", 1, 20_000),
    ("regression", 0, 100_000, 50),
    ("regression", 0, 1_000_000, 50),
    ("regression", 0, 5_000, 100),
    ("regression", 0, 5_000, 1_000),
    ("roads", 0, 15, 38, 0),
    ("roads", 0, 15, 38, 100),
    ("roads", 0, 49, 120, 0),
    ("roads", 0, 49, 120, 100),
]


def measure(work, devices, *sizes):
    harness.start(devices or None)
    data_bytes, run = WORKS[work](*sizes)
    first = harness.timed(run)[0]
    again = min(harness.timed(run)[0] for _ in range(5 if work == "batch" else 1))
    peak = harness.peak_bytes()
    print(json.dumps([jax.device_count(), first, again, data_bytes / 1e9, peak / 1e9]))


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1] not in WORKS:
        measure(*json.loads(sys.argv[1]))
    else:
        print(
            f"{'work':12}{'size':>18}{'devices':>9}{'first, s':>10}"
            f"{'again, s':>10}{'data, GB':>10}{'peak, GB':>10}"
        )
        for case in (case for case in CASES if case[0] in (sys.argv[1:] or WORKS)):
            devices, *figures = json.loads(
                harness.in_new_process("-m", "bench.scale", json.dumps(case))[0]
            )
            size = " × ".join(f"{size:,}" for size in case[2:])
            print(
                f"{case[0]:12}{size:>18}{devices:9}" + "".join(f"{a:10.3f}" for a in figures),
                flush=True,
            )

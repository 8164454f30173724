"""The default intervals beside a bootstrap; and they and the fits beside an earlier release's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes

import jaxsvi as svi
from bench import harness, numba_intervals, scale, table

RELEASE, ROUNDS = "b8406c7", 3


def squares(x, scenario):
    return scenario[0] * (scenario[0] @ x - scenario[1])


def diabetes():
    X, y = load_diabetes(return_X_y=True)
    return X / X.std(axis=0), y - y.mean()


def large_fit():
    """Of 200 coefficients, 20 are estimated just beyond their bound."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(2000, 200))
    noise = np.linalg.lstsq(design, residual := rng.normal(size=2000))[0]
    response = design @ (np.where(np.arange(200) < 20, -0.005, 1) - noise) + residual
    return svi.fit(svi.Problem(squares, svi.Orthant(200)), (design, response))


def against_the_bootstrap():
    (X, y), rng = diabetes(), np.random.default_rng(0)
    fit = svi.fit(svi.Problem(squares, svi.Orthant(10)), (X, y))
    np.testing.assert_allclose(fit.x, nnls(X, y)[0], atol=1e-9)

    def bootstrap():
        draws = [nnls(X[rows], y[rows])[0] for rows in rng.integers(len(y), size=(1000, len(y)))]
        return np.quantile(draws, [0.025, 0.975], axis=0)

    contenders = {
        "robust": fit.confidence_interval,
        "uniform, over 1,024 cells": lambda: fit.confidence_interval(method="uniform"),
        "1,000 bootstrap draws of nnls": bootstrap,
    }
    harness.race("Intervals for x on the diabetes data", contenders, 1, unchecked=contenders)


def against_numba(replicates=1000):
    e2 = svi.examples.ten_dimensional(2)
    samples = harness.draw(e2, 50, replicates)
    arrays = [np.asarray(leaf) for leaf in samples]
    contenders = {
        "fit_batch and confidence_interval": lambda: svi.fit_batch(
            e2.problem, samples
        ).confidence_interval(),
        "the same method in Numba": lambda: numba_intervals.intervals(50, 10)(*arrays),
    }
    harness.race("e2, scenarios to default intervals for x", contenders, replicates)


def print_times():
    """For each case, the seconds of a first call and of a replicate after that."""
    harness.start()
    e2 = svi.examples.ten_dimensional(2)
    fits = {
        "Default intervals: diabetes": svi.fit(svi.Problem(squares, svi.Orthant(10)), diabetes()),
        "Default intervals: e2": svi.fit_batch(e2.problem, harness.draw(e2, 50, 1000)),
        "Default intervals: q = 200, 20 near kinks": large_fit(),
    }
    times = {}
    for name, fit in fits.items():
        first, *later = (harness.timed(fit.confidence_interval)[0] for _ in range(6))
        times[name] = first, min(later) / fit.status.size
    samples, regression = harness.draw(e2, 50, 10_000), scale.regression(1_000_000, 50)[1]
    for name, count, repeats, run in [
        (
            'fit_batch of e2, "sample"',
            10_000,
            20,
            lambda: svi.fit_batch(e2.problem, samples, covariance="sample"),
        ),
        ("fit, n = 1,000,000, q = 50", 1, 2, regression),
    ]:
        first, *later = (harness.timed(run)[0] for _ in range(1 + repeats))
        times[name] = first, min(later) / count
    print(json.dumps(times))


def times_of(folder):
    """Those of the package in this folder, from a new process."""
    code = f"import sys; sys.path.insert(0, {str(folder)!r}); import bench.interval_speed as b"
    return json.loads(harness.in_new_process("-c", f"{code}; b.print_times()")[0])


def against_the_release():
    """Each runs in its own processes, which take turns."""
    here = Path(__file__).parent.parent
    archive = subprocess.run(["git", "archive", RELEASE, "jaxsvi"], cwd=here, capture_output=True)
    if archive.returncode:
        print(f"\nNo comparison with {RELEASE}: this copy has no such commit.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as there:
        subprocess.run(["tar", "-x", "-C", there], input=archive.stdout, check=True)
        runs = [[times_of(folder) for folder in (here, there)] for _ in range(ROUNDS)]
    for name in runs[0][0]:
        best = np.min([[times[name][::-1] for times in run] for run in runs], axis=0)
        table.add(name, dict(zip(("now", f"at {RELEASE}"), best.tolist(), strict=True)))


SECTIONS = [against_the_bootstrap, against_numba, against_the_release]

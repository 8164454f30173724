"""The default intervals beside a bootstrap, beside refits, and beside an earlier release's."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes

import jaxsvi as svi
from bench import harness, table

RELEASE, ROUNDS = "b859634", 3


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


def print_table_times(q):
    """The seconds of a non-negative regression's table and of a refit, and the peak in bytes."""
    harness.start()
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2 * q, q))
    y = X[:, : q // 10].sum(axis=1) + rng.normal(size=2 * q)
    model = svi.models.least_squares(X, y, svi.Orthant(q))
    (first, frame), (again, _) = harness.timed(model.to_frame), harness.timed(model.to_frame)
    assert np.isfinite(frame[["low", "high", "p_value"]]).all(axis=None)
    peak, refit = harness.peak_bytes(), harness.in_a_burst(lambda: nnls(X, y))
    print(json.dumps([again, first, refit, peak]))


def isotonic(levels):
    """With ten rows for each level, of a line that rises by one standard deviation in all."""
    level = np.arange(10 * levels) % levels
    y = level / levels + np.random.default_rng(0).normal(size=len(level))
    return svi.models.least_squares(np.eye(levels)[level], y, svi.models.ordering(levels))


def large_tables():
    for q, refits in (200, 200), (2000, 10):
        code = f"import bench.interval_speed as b; b.print_table_times({q})"
        again, first, refit, peak = json.loads(harness.in_new_process("-c", code)[0])
        times = {f"{refits} refits by nnls": (refits * refit,) * 2, "its table": (again, first)}
        table.add(f"A non-negative regression, q = {q:,} (peak {peak / 1e9:.2f} GB)", times)
    contenders = {f"{levels} levels": isotonic(levels).to_frame for levels in (30, 300)}
    harness.race("An isotonic regression's table", contenders, 1, unchecked=contenders)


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


SECTIONS = [against_the_bootstrap, against_the_release, large_tables]

"""The main paths as users compile them. conftest.py turns XLA's optimisation off for the rest."""

import os
import subprocess
import sys

import jax
import numpy as np
from scipy import optimize, special, stats

import jaxsvi as svi
from tests.helpers import ROOT, close


def sandwich(jacobian, values):
    inverse = np.linalg.inv(jacobian)
    return np.sqrt(np.diag(inverse @ np.cov(values.T) @ inverse.T) / len(values))


def check_a_large_regression(rng):
    """jaxlib 0.10.2 miscompiled the Jacobian at this size."""
    X = rng.normal(size=(655, 40))
    y = X @ np.resize([1.0, -1.0], 40) + rng.normal(size=655)
    result = jax.jit(svi.models.least_squares)(X, y, svi.Orthant(40))
    x = optimize.nnls(X, y)[0]
    close((result.x, result.fit.jacobian), (x, X.T @ X / 655))
    matrix = np.where(x > 0, X.T @ X / 655, np.eye(40))
    close(result.fit.standard_error, sandwich(matrix, X * (X @ x - y)[:, None]))


def check_a_batch_with_intervals(rng):
    y = rng.normal(size=(600, 30, 2)) + np.array([9, 0.1])
    A = np.broadcast_to(np.eye(2), (600, 30, 2, 2))
    fits = svi.fit_batch(svi.AffineProblem(svi.Orthant(2)), (A, -y), covariance="sample")
    close(fits.z, y.mean(axis=1))
    # The first variable is far from its bound, and so adds no cell to the second's interval.
    half_width = stats.t.ppf(0.975, 29) * stats.sem(y[..., 1], axis=1)
    low, high = fits.confidence_interval()
    expected = (np.maximum(y[..., 1].mean(axis=1) + s * half_width, 0) for s in (-1, 1))
    close((low[:, 1], high[:, 1]), tuple(expected))


def check_a_loss(rng):
    X = rng.normal(size=(300, 3))
    y = rng.random(300) < special.expit(X[:, 0])
    fit = jax.jit(svi.models.logistic)(X, y).fit
    p = special.expit(X @ np.asarray(fit.x))
    close(X.T @ (p - y), 0)
    close(fit.standard_error, sandwich(X.T * p * (1 - p) @ X / 300, X * (p - y)[:, None]))


def test_main_paths_at_the_default_optimisation_level():
    environment = os.environ | {"XLA_FLAGS": ""}
    command = [sys.executable, "-W", "error", "-m", "tests.test_optimised"]
    assert subprocess.run(command, cwd=ROOT, env=environment, timeout=600).returncode == 0


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    svi.use_all_cores(2)
    for check in (check_a_large_regression, check_a_batch_with_intervals, check_a_loss):
        check(np.random.default_rng(0))

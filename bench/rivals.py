"""The default intervals beside Wald's, the bootstrap and subsampling: coverage, width and time."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jaxsvi as svi
from bench import harness
from bench.coverage_settings import industry_returns, resampler
from bench.harness import row

_METHODS = ("robust_x", "wald_x", "bootstrap_x", "subsampling_x")
_DISTANCES = {"at": 0, "near": 1, "far": 6}  # Of every variable from its bound, in standard errors.
_REPLICATES = 1000


def _e2(distance):
    e2 = svi.examples.ten_dimensional(2)
    example = e2.with_solution(np.full(10, 0.082 * distance))
    return {"problem": example.problem, "sampler": example.sampler, "truth": example.z0, "n": 50}


def _resampled(rows, noise, n):
    """F = a aᵀ (x - x0) + noise, for a data set's rows a. The noise is that at its solution."""
    noise = noise - noise.mean(axis=0)
    errors = np.std(noise @ np.linalg.inv(rows.T @ rows / len(rows)), axis=0) / n**0.5

    def make(distance):
        x0 = jnp.asarray(distance * errors)
        problem = svi.Problem(lambda x, s: s[0] * (s[0] @ (x - x0)) + s[1], svi.Orthant(len(x0)))
        return {"problem": problem, "sampler": resampler(rows, noise), "truth": x0, "n": n}

    return make


def _diabetes():
    X, y = load_diabetes(return_X_y=True)
    X, y = X / X.std(axis=0), (y - y.mean()) / y.std()
    return _resampled(
        X, X * (X @ svi.models.least_squares(X, y, svi.Orthant(10)).x - y)[:, None], 200
    )


def _industries():
    """Long-only holdings that maximise the mean return less half its square."""
    returns = 10 * industry_returns()
    x = svi.models.least_squares(returns, np.ones(len(returns)), svi.Orthant(12)).x
    return _resampled(returns, returns * (returns @ x - 1)[:, None], 240)


def rivals():
    """A cell has the worst coverage at 90%, the width over the default's, and ms a replicate."""
    row("setting", "truth", *_METHODS)
    settings = {"e2": _e2, "diabetes": _diabetes(), "industries": _industries()}
    for seed, (name, make) in enumerate(settings.items()):
        for label, distance in _DISTANCES.items():
            cells, widths = [], []
            for method in _METHODS:

                def study(replicates, method=method, given=make(distance), seed=seed):  # noqa: B008
                    options = {"replicates": replicates, "levels": [0.9], "methods": [method]}
                    return svi.coverage_study(jax.random.key(seed), **given, **options)

                study(256)  # This compiles it.
                seconds, found = harness.timed(lambda: study(_REPLICATES))
                widths.append(found.width[method].mean())
                figures = found.coverage[method].min(), widths[-1] / widths[0]
                cells.append(
                    "{:.3f}; {:.2f}; ".format(*figures) + f"{1e3 * seconds / _REPLICATES:.2g}"
                )
                assert not found.failures and not found.unbounded[method].any()
            row(name, label, *cells)
        jax.clear_caches()

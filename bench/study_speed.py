"""The bootstrap against a loop in SciPy, a grid against one study, and a first gradient."""

import sys
from functools import partial

import jax
import numpy as np
from scipy import optimize
from sklearn.datasets import load_diabetes

import jaxsvi as svi
from bench import harness, table

_TRUTHS, _REPLICATES = 20, 2000
E2 = svi.examples.ten_dimensional(2)


def bootstrap():
    X, y = load_diabetes(return_X_y=True)
    y, n, draws = y - y.mean(), len(y), 1000
    fit = svi.models.least_squares(X, y, svi.Orthant(10))

    def by_scipy():
        rows = np.random.default_rng(0).integers(n, size=(draws, n))
        return np.quantile([optimize.nnls(X[own], y[own])[0] for own in rows], [0.05, 0.95], axis=0)

    def ours():
        return fit.confidence_interval(0.9, method="bootstrap", key=jax.random.key(0), draws=draws)

    np.testing.assert_allclose(ours(), by_scipy(), atol=25)  # Monte Carlo error; a width is 220.
    contenders = {'method="bootstrap"': ours, "a loop over SciPy's nnls": by_scipy}
    title = "Each of 1,000 bootstrap refits of the diabetes regression"
    harness.race(title, contenders, draws, unchecked=list(contenders))


def _point(distance):
    example = E2.with_solution(np.full(10, 0.082 * distance))
    return {"problem": example.problem, "sampler": example.sampler, "truth": example.z0, "n": 50}


def _grid():
    axes = {"distance": np.linspace(-2, 2, _TRUTHS).tolist()}
    return svi.study_grid(jax.random.key(0), _point, axes, replicates=_REPLICATES).studies


def _one_study():
    options = {"replicates": _TRUTHS * _REPLICATES, "methods": ["wald_x", "robust_x"]}
    return svi.coverage_study(jax.random.key(0), **_point(0.0), **options)


def _ready_model(X, y):
    return svi.models.least_squares(X, y, svi.Orthant(5))


def _own_problem(X, y):
    return svi.fit(svi.Problem(lambda x, s: s[0] * (s[0] @ x - s[1]), svi.Orthant(5)), (X, y))


def _width(fit, shift):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 5)), rng.normal(size=100)
    low, high = fit(X, y + shift * X[:, 0]).confidence_interval()
    return (high - low)[0]


_WORKS = {"one study of 40,000 replicates": _one_study, "a grid of 20 truths": _grid}
for _name, _fit in (("a Problem", _own_problem), ("least_squares", _ready_model)):
    _WORKS[f"the width, of {_name}"] = partial(jax.jit(partial(_width, _fit)), 0.3)
    _WORKS[f"its gradient, of {_name}"] = partial(jax.jit(jax.grad(partial(_width, _fit))), 0.3)


def _first_calls(title, names):
    def seconds(name):
        return min(float(harness.in_new_process("-m", __name__, name)[0]) for _ in range(2))

    table.add(title, {name: (first := seconds(name), first) for name in names})


def grid():
    _first_calls("Default and Wald intervals of e2, with compilation", list(_WORKS)[:2])


def first_gradient():
    for first in (2, 4):
        _first_calls("A non-negative regression's first interval", list(_WORKS)[first : first + 2])


SECTIONS = [bootstrap, grid, first_gradient]

if __name__ == "__main__":
    harness.start()
    print(harness.timed(_WORKS[sys.argv[1]])[0])

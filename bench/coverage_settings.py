"""Models with known solutions, most of them near kinks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from linearmodels.datasets import french
from sklearn.datasets import load_diabetes

import jaxsvi as svi
from jaxsvi import models


class Setting(NamedTuple):
    name: str
    problem: svi.Problem
    sampler: Callable
    n: int
    z0: Any


def drift():
    """The paper's five settings, and its matrix with z0 at s standard errors from the origin."""
    q2, e1 = svi.examples.two_dimensional(), svi.examples.ten_dimensional(1)
    named = [("q2, n = 10", q2, 10), ("q2, n = 30", q2, 30)]
    named += [(f"e{k}", svi.examples.ten_dimensional(k), 50) for k in (1, 2, 3)]
    directions = {
        "+1": np.ones(10),
        "-1": -np.ones(10),
        "normal": np.random.default_rng(100).normal(size=10),
    }
    for label, v in directions.items():
        named += [
            (f"s = {s}, v {label}", e1.with_solution(0.082 * s * v), 50) for s in (0.5, 1, 2, 4)
        ]
    return [Setting(name, e.problem, e.sampler, n, e.z0) for name, e, n in named]


def far():
    e1 = svi.examples.ten_dimensional(1)
    examples = {"s = 8, v -1": e1.with_solution(np.full(10, -0.656))}
    return [Setting(name, e.problem, e.sampler, 50, e.z0) for name, e in examples.items()]


def resampler(*population):
    def sampler(key, n):
        rows = jax.random.randint(key, (n,), 0, len(population[0]))
        return tuple(jnp.asarray(column)[rows] for column in population)

    return sampler


def industry_returns():
    return french.load().loc[:, "NoDur":"Other"].to_numpy()


def diabetes():
    X, y = load_diabetes(return_X_y=True)
    return X / X.std(axis=0), (y - y.mean()) / y.std()


def real():
    """Resamples, with the data set as the population."""

    def setting(name, problem, population, n):
        return Setting(name, problem, resampler(*population), n, svi.fit(problem, population).z)

    def portfolio(risk):
        F = Partial(lambda risk, x, s: risk * s[0] * (s[0] @ x) - s[0], jnp.full(1, risk, float))
        return svi.Problem(F, svi.Simplex(12))

    squares = svi.Problem(lambda x, s: s[0] * (s[0] @ x - s[1]), svi.Orthant(10))
    return [
        *(
            setting(f"portfolio, risk {risk}, n = {n}", portfolio(risk), (industry_returns(),), n)
            for risk, n in ((5, 240), (20, 240), (20, 819))
        ),
        setting("diabetes, n = 200", squares, diabetes(), 200),
    ]


def shifted(name, J, S, z0, root, n, noise=jax.random.normal):
    """F = J x + c + root @ noise, with c chosen to make z0 the solution."""
    x0 = np.asarray(S.project(z0))
    c = x0 - z0 - J @ x0

    def sampler(key, n):
        return c + noise(key, (n, root.shape[1])) @ root.T

    return Setting(name, svi.Problem(lambda x, y: J @ x + y, S), sampler, n, z0)


def ordered():
    unit, error = np.eye(8), 50**-0.5
    steps = {
        "equal": np.zeros(8),
        "1 se apart": np.arange(8.0),
        "2 se apart": 2.0 * np.arange(8),
        "one step": np.repeat([0, 2.0], 4),
    }
    return [
        shifted(f"ordered means, {name}", unit, models.ordering(8), z * error, unit, 50)
        for name, z in steps.items()
    ]


def hard():
    J, z0, S = (
        svi.examples.ten_dimensional(1).jacobian[:4, :4],
        np.array([0.1, 0, -0.05, 0.3]),
        svi.Orthant(4),
    )
    root = np.array([[1, 0], [0, 1], [0.7, 0.7], [0.7, -0.7]])

    def skewed(key, shape):
        return jax.random.exponential(key, shape) - 1

    def market(x, s):
        total = x.sum()
        return s[1:] + 0.2 * x - s[0] * total**-0.9 * (1 - 0.9 * x / total)

    def market_draws(key, n):
        return means[None] * jax.random.uniform(key, (n, 5), minval=0.5, maxval=1.5)

    # The last firm's cost is the price that the others set, which puts it exactly on the edge.
    means = np.array([200.0, 4, 5, 6, 99])
    means[4] = 200 * svi.solve(lambda x: market(x, means), S).x.sum() ** -0.9
    edge = svi.solve(lambda x: market(x, means), S).z
    return [
        shifted("singular covariance, n = 100", J, S, z0, root, 100),
        *(
            shifted(f"exponential noise, n = {n}", J, S, z0, np.eye(4), n, skewed)
            for n in (30, 200)
        ),
        Setting("Cournot, a firm on the edge", svi.Problem(market, S), market_draws, 100, edge),
    ]


def random():
    settings = []
    for seed in range(6):
        rng = np.random.default_rng([2026, seed])
        root, skew, A = rng.normal(size=(5, 7)), rng.normal(size=(5, 5)), rng.normal(size=(6, 5))
        J = root @ root.T / 7 + 0.3 * np.eye(5) + 0.3 * (skew - skew.T)
        S = svi.Polyhedron(A, rng.uniform(0, 0.5, 6), lower=[0, 0, None, None, None])
        noise = np.eye(5) + 0.3 * rng.normal(size=(5, 5))
        settings.append(
            shifted(f"random polyhedron {seed}", J, S, 0.2 * rng.normal(size=5), noise, 100)
        )
    return settings


def ready_models():
    """Each model's name, call, population and n. The truth is the population's fit."""
    (X, y), returns, rng = diabetes(), industry_returns(), np.random.default_rng(0)
    X5, signs = X[:, [0, 2, 3, 5, 8]], svi.Orthant(5)
    market = (
        rng.normal(50, 8, 5000),
        rng.uniform(0.7, 1.3, 5000),
        rng.normal([5, 10, 15, 21], 4, (5000, 4)),
    )
    incidence = np.array(
        [[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 0], [1, 0, 1, 0, 0], [0, 1, 0, 1, 0], [0, 0, 0, 0, 1]]
    )
    times = rng.normal([10, 11, 5, 7, 26.4], 2, (5000, 5))
    return [
        (
            "least_squares",
            lambda X, y: models.least_squares(X, y, signs, intercept=True),
            (X5, y),
            200,
        ),
        (
            "logistic",
            lambda X, y: models.logistic(X, y, signs, intercept=True),
            (X5, (y > 0) * 1.0),
            400,
        ),
        ("lasso", lambda X, y: models.lasso(X, y, 0.05, intercept=True), (X5, y), 200),
        ("mean_variance", lambda r: models.mean_variance(r, 10, cap=0.4), (returns[:, :6],), 240),
        ("minimum_variance", models.minimum_variance, (returns[:, :6],), 240),
        ("cournot", lambda *s: models.cournot(*s, capacity=[14, 99, 99, 99]), market, 100),
        ("traffic", lambda t: models.traffic(incidence, [0] * 5, [10], t, 1), (times,), 100),
    ]

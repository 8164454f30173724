"""Regressions with few, skewed or dependent rows. Each draws all its replicates at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import jaxsvi as svi

UNEQUAL = (60, 30, 20, 10, 10, 5, 5, 5, 5, 5, 3, 2)


class Design(NamedTuple):
    name: str
    draw: Callable  # From a generator and a number of replicates, the predictors and the noise.
    covariance: Any = None
    weighted: bool = False


def with_intercept(columns):
    """The last column is the noise."""
    return np.concatenate([np.ones_like(columns[..., :1]), columns[..., :-1]], -1), columns[..., -1]


def polynomial(n, q, rng, count):
    X = np.vander(np.arange(n, dtype=float), q, increasing=True)
    return np.tile(X, (count, 1, 1)), rng.normal(size=(count, n))


def normal(n, q, rng, count):
    return with_intercept(rng.normal(size=(count, n, q)))


def lognormal(n, q, rng, count):
    X, noise = normal(n, q, rng, count)
    X[..., 1:] = np.exp(X[..., 1:])
    return X, noise * X[..., 1]


def student(n, q, rng, count):
    return with_intercept(rng.standard_t(3, size=(count, n, q)))


def skewed(n, q, rng, count):
    return with_intercept(rng.exponential(size=(count, n, q)) - 1)


def few_treated(n, treated, rng, count):
    X, noise = normal(n, 2, rng, count)
    X[..., 1] = np.arange(n) < treated
    return X, noise * (1 + X[..., 1])


def clustered(name, sizes, q):
    groups = np.repeat(np.arange(len(sizes)), sizes)

    def draw(rng, count):
        common = rng.normal(size=(count, len(sizes), q))[:, groups]
        return with_intercept(common + rng.normal(size=common.shape))

    return Design(name, draw, svi.Clustered(groups))


def autoregressive(rng, rho, shape):
    """Stationary along the second axis, with variance 1."""
    shocks = rng.normal(size=shape)
    shocks[:, 1:] *= (1 - rho**2) ** 0.5
    return lfilter([1], [1, -rho], shocks, axis=1)


def serial(rho, n, q=3, lags=None):
    def draw(rng, count):
        return with_intercept(autoregressive(rng, rho, (count, n, q)))

    name = f"AR(1), ρ = {rho}, n = {n}" + f", q = {q}" * (q != 3) + f", {lags} lags" * bool(lags)
    return Design(name, draw, svi.NeweyWest(lags))


def standard():
    return [
        Design("a cubic through 6 points", partial(polynomial, 6, 4)),
        Design("normal, n = 30, q = 10", partial(normal, 30, 10)),
        Design("normal, n = 400", partial(normal, 400, 3)),
        Design("lognormal predictors, n = 50", partial(lognormal, 50, 3)),
        clustered("12 clusters of 2 to 60 rows", UNEQUAL, 3),
        serial(0.7, 100),
        serial(0.7, 400),
    ]


def others():
    return [
        Design("a line through 4 points", partial(polynomial, 4, 2)),
        Design("normal, n = 12, q = 6", partial(normal, 12, 6)),
        Design("lognormal predictors, n = 20", partial(lognormal, 20, 3)),
        Design("lognormal predictors, n = 200, q = 5", partial(lognormal, 200, 5)),
        Design("t(3) predictors and noise, n = 40", partial(student, 40, 4)),
        Design("exponential predictors and noise, n = 20", partial(skewed, 20, 2)),
        Design("3 noisier rows treated of 40", partial(few_treated, 40, 3)),
        Design("lognormal weights, n = 50", partial(normal, 50, 3), weighted=True),
        clustered("4 equal clusters, q = 6", (15,) * 4, 6),
        clustered("30 equal clusters", (6,) * 30, 3),
        clustered("20 clusters, one with half the rows", (95,) + (5,) * 19, 3),
        serial(0.0, 50, 10),
        serial(0.5, 50),
        serial(-0.5, 100),
        serial(0.9, 200),
        serial(0.9, 200, lags=40),
    ]

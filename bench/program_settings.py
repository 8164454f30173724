"""Stochastic programs whose solutions and optimal values are known, without the library's help."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, stats

import jaxsvi as svi
from bench.coverage_settings import industry_returns
from jaxsvi import models


class Program(NamedTuple):
    name: str
    fit: Callable  # Of the samples, and then of the `parameters`.
    sampler: Callable  # Of a NumPy generator and the shape (replicates, n).
    n: int
    x0: Any
    true_loss: Callable  # Of the underlying fit's x, for a batch.
    value: float
    parameters: tuple = ()  # Programs that differ only in these share a compilation.
    further: dict | None = None  # The truth of other targets, by their `of`.


def slsqp(loss, start, *constraints, bounds=None):
    """Constraints are functions that must not be positive, or pairs ("eq", function)."""
    kinds = [c if isinstance(c, tuple) else ("ineq", c) for c in constraints]
    limits = [{"type": kind, "fun": lambda x, g=g: -g(x)} for kind, g in kinds]
    options = {"ftol": 1e-15, "maxiter": 1000}
    return optimize.minimize(
        loss,
        start,
        method="SLSQP",
        jac="3-point",
        bounds=bounds,
        constraints=limits,
        options=options,
    ).x


def normal_rows(mean, covariance):
    return lambda rng, shape: (rng.multivariate_normal(mean, covariance, shape),)


def quadratic(covariance, x):
    return np.einsum("...i,ij,...j", x, covariance, x)


MEANS = np.array([0.3, 0.6, 0.9, 1.2])
RISKS = np.outer([1, 1.3, 1.6, 2], [1, 1.3, 1.6, 2]) * (0.2 + 0.8 * np.eye(4))


def on_simplex(loss, q, *constraints):
    budget = ("eq", lambda x: x.sum() - 1)
    return slsqp(loss, np.full(q, 1 / q), budget, *constraints, bounds=[(0, None)] * q)


def least_variance(returns, target, **options):
    return models.minimum_variance(returns, target_return=target, **options)


def markowitz(n=400):
    def loss(x):
        return quadratic(RISKS, x) / 2

    free = MEANS @ on_simplex(loss, 4)
    for name, target in {"slack": free - 0.3, "just binding": free, "firmly binding": 0.8}.items():
        x0 = on_simplex(loss, 4, lambda x, target=target: target - MEANS @ x)
        problem = (least_variance, normal_rows(MEANS, RISKS), n, x0, loss, loss(x0))
        yield Program(f"Markowitz, target {name}", *problem, (target,), {"return": MEANS @ x0})


def capped_risk(returns, cap):
    problem = svi.Problem.from_loss(
        lambda x, r: -r @ x, svi.Simplex(4), constraints=lambda x, r: (r @ x) ** 2 - cap
    )
    return svi.fit(problem, returns)


def nonlinear(n=400):
    def loss(x):
        return -x @ MEANS

    x0 = on_simplex(loss, 4, lambda x: quadratic(RISKS, x) + (MEANS @ x) ** 2 - 1.6)
    problem = (capped_risk, normal_rows(MEANS, RISKS), n, x0, loss, loss(x0))
    yield Program("Greatest return under a cap on its mean square", *problem, (1.6,))


def mean_excess(law, x):
    """E[max(ξ - x, 0)], by the trapezoid rule."""
    grid = law.ppf(stats.norm.cdf(np.linspace(-7, 7, 40_001)))
    pieces = np.diff(grid) * (law.sf(grid[1:]) + law.sf(grid[:-1])) / 2
    return np.interp(x, grid, np.append(np.cumsum(pieces[::-1])[::-1], 0)) + (grid[0] - x).clip(0)


def exact_newsvendor(demand, underage, overage, A, b):
    """The linear program, whose variables are the orders and then each scenario's shortages."""
    (n, q), too_many = demand.shape, np.asarray(overage, float)
    shortages = -sparse.hstack([np.tile(np.eye(q), (n, 1)), sparse.eye(n * q)])
    rows = sparse.vstack([shortages, np.pad(A, ((0, 0), (0, n * q)))])
    costs = np.append(too_many, np.tile(too_many + underage, n) / n)
    found = optimize.linprog(costs, rows, np.append(-demand, b))
    found.fun -= too_many @ demand.mean(axis=0)
    return found


def stocking(demand, underage, overage, prices, budget, **options):
    return models.newsvendor(demand, underage, overage, A=prices[None], b=budget[None], **options)


def newsvendor(name, laws, underage, overage, prices, share, n):
    """The budget is this `share` of what the orders would cost without it."""
    underage, overage, prices = (np.array(a, float) for a in (underage, overage, prices))

    def orders(multiplier):
        levels = (underage - multiplier * prices) / (underage + overage)
        pairs = zip(laws, levels, strict=True)
        return np.array([max(law.ppf(p), 0) if p > 0 else 0 for law, p in pairs])

    def loss(x):
        short = np.stack([mean_excess(law, x[..., k]) for k, law in enumerate(laws)], axis=-1)
        return short @ (underage + overage) + (x - [law.mean() for law in laws]) @ overage

    def sampler(rng, shape):
        return (np.stack([law.rvs(shape, random_state=rng) for law in laws], axis=-1),)

    budget = share * prices @ orders(0)
    multiplier = 0 if share >= 1 else optimize.brentq(lambda m: prices @ orders(m) - budget, 0, 1e3)
    x0, parameters = orders(multiplier), (underage, overage, prices, np.array(budget))
    return Program(name, stocking, sampler, n, x0, loss, loss(x0), parameters)


def newsvendors(n=200):
    laws = [stats.norm(100, 20), stats.gamma(4, scale=20), stats.lognorm(0.5, scale=50)]
    for name, share in {"binding": 0.85, "just binding": 1.0}.items():
        title = f"Newsvendor, budget {name}"
        yield newsvendor(title, laws, [4, 3, 6], [1, 1, 1], [2, 1, 1.5], share, n)


def regression(X, y, quantile):
    return models.quantile_regression(X, y, quantile, intercept=True)


def quantile_regression(name, noise, quantile, n, growth=1.0, predictors=2):
    """The predictors are uniform on [0, 2], and the noise's scale is 1 + growth × the first."""
    slopes = 1 / np.arange(1, predictors + 1)
    x0 = np.append(1, slopes) + noise.ppf(quantile) * np.pad([1, growth], (0, predictors - 1))
    points = 2 * stats.qmc.Sobol(predictors, rng=0).random(1024)
    design, scales = np.column_stack([np.ones(1024), points]), 1 + growth * points[:, 0]

    def sampler(rng, shape):
        X = rng.uniform(0, 2, (*shape, predictors))
        return X, 1 + X @ slopes + (1 + growth * X[..., 0]) * noise.rvs(shape, random_state=rng)

    def loss(x):
        t = (x - np.append(1, slopes)) @ design.T / scales
        return np.mean(scales * (mean_excess(noise, t) + (quantile - 1) * (noise.mean() - t)), -1)

    return Program(name, regression, sampler, n, x0, loss, loss(x0), (quantile,))


def quantile_regressions():
    for n in (200, 2000):
        for quantile in (0.5, 0.9):
            yield quantile_regression(f"Quantile {quantile}", stats.norm(), quantile, n)


def exact_cvar(returns, level, target=None):
    """The weights and the value at risk, from the linear program."""
    n, q = returns.shape
    A = sparse.hstack([-returns, -np.ones((n, 1)), -sparse.eye(n)])
    b = np.zeros(n)
    if target is not None:
        A, b = sparse.vstack([A, np.pad(-returns.mean(0), (0, n + 1))[None]]), np.append(b, -target)
    costs = np.concatenate([np.zeros(q), [1], np.full(n, 1 / (n * (1 - level)))])
    bounds = [(0, None)] * q + [(None, None)] + [(0, None)] * n
    return optimize.linprog(costs, A, b, np.pad(np.ones(q), (0, n + 1))[None], 1, bounds).x[: q + 1]


def resampled(returns):
    return lambda rng, shape: (returns[rng.integers(len(returns), size=shape)],)


def cvar(n=819, level=0.95):
    """The industry returns stand for the population."""
    returns = industry_returns()

    def loss(x):
        beyond = (-x[..., :-1] @ returns.T - x[..., -1:]).clip(0)
        return x[..., -1] + beyond.mean(axis=-1) / (1 - level)

    best = exact_cvar(returns, level)
    problem = (models.minimum_cvar, resampled(returns), n, best[:-1], loss, loss(best), (level,))
    yield Program("CVaR of 12 industries", *problem, {"return": returns.mean(0) @ best[:-1]})


def utility(n=240, aversion=10.0):
    returns = industry_returns()[:, :6]
    mean, covariance = returns.mean(axis=0), np.cov(returns.T, ddof=0)

    def loss(x):
        return aversion * quadratic(covariance, x) / 2 - x @ mean

    x0 = on_simplex(lambda x: 1000 * loss(x), 6)
    further = {"return": mean @ x0, "risk": np.sqrt(quadratic(covariance, x0))}
    problem = (models.mean_variance, resampled(returns), n, x0, loss, loss(x0), (aversion,))
    yield Program("Mean and variance of 6 industries", *problem, further)


def bounded_squares(X, y, **options):
    return models.least_squares(X, y, svi.Orthant(X.shape[1]), **options)


def least_squares(name, beta, correlation, noise, n):
    """Over the orthant, with normal predictors and noise of variance 1."""
    covariance = correlation + (1 - correlation) * np.eye(len(beta))
    root = np.linalg.cholesky(covariance).T

    def sampler(rng, shape):
        X = rng.normal(size=(*shape, len(beta))) @ root
        return X, X @ beta + (noise.rvs(shape, random_state=rng) - noise.mean()) / noise.std()

    def loss(x):
        return (1 + quadratic(covariance, x - beta)) / 2

    x0 = optimize.nnls(root, root @ beta)[0]
    return Program(name, bounded_squares, sampler, n, x0, loss, loss(x0))


def regressions(n=200):
    for name, beta in {"inside": [1, 1, 1, 1], "on its bounds": [1, 0, 0, 0]}.items():
        yield least_squares(f"Least squares, {name}", np.array(beta, float), 0.5, stats.norm(), n)

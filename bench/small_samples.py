"""Coverage of the default intervals with few, skewed or dependent rows."""

import jax
import numpy as np
from scipy import special, stats

import jaxsvi as svi
from bench import coverage_settings, small_settings
from bench.harness import LEVELS, REPLICATES, pair, row
from bench.interval_speed import squares


def plain_jackknife(X, y, covariance):
    """The half-widths, by level, of the jackknife over groups with Satterthwaite's freedom."""
    n, q = X.shape
    groups = getattr(covariance, "groups", np.arange(n))
    if isinstance(covariance, svi.NeweyWest):
        groups = np.arange(n) * int(0.4 * n ** (2 / 3) + 1) // n
    member = (np.unique(groups)[:, None] == groups) * 1.0
    values = member @ (X * (X @ np.linalg.lstsq(X, y)[0] - y)[:, None])
    jacobians = (member @ (X[:, :, None] * X[:, None]).reshape(n, -1)).reshape(-1, q, q)
    squared = np.linalg.solve(X.T @ X - jacobians, values[..., None])[..., 0] ** 2
    count, total = len(member), squared.sum(axis=0)
    freedom = np.clip(3 * total**2 / np.sum(squared**2, axis=0) - 1, 1, min(count - 1, n - q))
    return [
        special.stdtrit(freedom, (1 + p) / 2) * np.sqrt(total * (1 - 1 / count)) for p in LEVELS
    ]


def judge(result, truth, **options):
    """The worst coordinate's coverage and the median width, by level. A failure is a miss."""
    low, high = np.stack([result.confidence_interval(p, **options) for p in LEVELS], axis=1)
    hits = (low - 1e-12 <= truth) & (truth <= high + 1e-12)
    return hits.mean(axis=1).min(axis=1), np.nanmedian(high - low, axis=(1, 2))


def regressions(design, seed, S, truth_of):
    rng = np.random.default_rng([12, seed])
    X, noise = design.draw(rng, REPLICATES)
    truth = truth_of(X, noise)
    weights = rng.lognormal(size=noise.shape) if design.weighted else None
    problem, data = svi.Problem(squares, S(len(truth))), (X, X @ truth + noise)
    return svi.fit_batch(problem, data, covariance=design.covariance, weights=weights), data, truth


def ones(X, _):
    return np.ones(X.shape[-1])


def small():
    row("regression", "Wald", "default", "median width", "against the plain jackknife")
    for seed, design in enumerate(small_settings.standard() + small_settings.others()):
        fits, (X, y), truth = regressions(design, seed, svi.Reals, ones)
        coverage, width = judge(fits, truth)
        halves = [plain_jackknife(*one, design.covariance) for one in zip(X, y, strict=True)]
        ratio = "" if design.weighted else pair(width / np.median(halves, axis=(0, 2)) / 2, 2)
        wald = judge(fits, truth, method="wald")[0]
        row(design.name, pair(wald), pair(coverage), pair(width), ratio)


def classical():
    X, noise = small_settings.normal(400, 4, np.random.default_rng(0), REPLICATES)
    width = judge(svi.fit_batch(svi.Problem(squares, svi.Reals(4)), (X, noise)), 0)[1]
    inverse = np.linalg.inv(X.mT @ X)
    residuals = noise[..., None] - X @ inverse @ (X.mT @ noise[..., None])
    errors = np.sqrt(np.sum(residuals**2, axis=1) / 396 * np.diagonal(inverse, 0, 1, 2))
    theirs = 2 * stats.t.ppf((1 + np.array(LEVELS)) / 2, 396) * np.median(errors)
    print(f"Width against the classical one, n = 400 and 3 predictors: {pair(width / theirs)}\n")


def bounded():
    """Every coefficient is held to be positive, and is s of its standard errors above zero."""
    distances = (0, 1, 2)
    row("regression", *(f"s = {s}" for s in distances))
    designs = small_settings.standard() + small_settings.others()[7:9]
    for seed, design in enumerate(designs):
        cells = []
        for s in distances:

            def near(X, noise, s=s):
                return s * np.linalg.solve(X.mT @ X, X.mT @ noise[..., None]).std(axis=0)[:, 0]

            fits, _, truth = regressions(design, 100 + seed, svi.Orthant, near)
            cells.append(pair(judge(fits, truth)[0]))
        row(design.name, *cells)


def small_models():
    rng, returns = np.random.default_rng(12), coverage_settings.industry_returns()
    X, slopes = rng.normal(size=(REPLICATES, 60, 5)), np.array([0.8, -0.5, 0.5, 0, 0.2])
    y = rng.random(X.shape[:2]) < special.expit(0.3 + X @ slopes)
    logistic = jax.vmap(lambda X, y: svi.models.logistic(X, y, intercept=True))(X, y)
    results = {"logistic, n = 60, 5 predictors": (logistic, np.append(0.3, slopes))}
    for n in (36, 60):
        drawn = returns[rng.integers(len(returns), size=(REPLICATES, n))]
        results[f"minimum variance, 12 industries, n = {n}"] = (
            jax.vmap(svi.models.minimum_variance)(drawn),
            np.asarray(svi.models.minimum_variance(returns).x),
        )
    row("model", "default", "median width", "failed")
    for name, (result, truth) in results.items():
        row(name, *map(pair, judge(result, truth)), int(np.sum(~result.ok)))


SECTIONS = [small, classical, bounded, small_models]

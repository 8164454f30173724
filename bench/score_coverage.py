"""Coverage of the score region under heavy tails and dependence, with and without a bootstrap."""

import dataclasses
from functools import partial

import jax
import numpy as np

import jaxsvi as svi
from bench import coverage_settings, small_settings
from bench.harness import LEVELS, REPLICATES, pair, row
from bench.interval_speed import squares
from jaxsvi._inference.regions.allowance import skewness_towards

DRAWS = 199


def location(x, y):
    return x - y


def report(name, problem, samples, z0, covariance=None):
    """The size is the mean root of the default's critical value, at the truth, over the plain."""

    def covers(replicate, level):
        region = partial(svi.score_region, problem, replicate[0], level, covariance=covariance)
        default, resampled = region(), region(bootstrap=DRAWS, key=replicate[1])
        plain = dataclasses.replace(default, _allowance=None)
        x0, f_n = problem.S.project(z0), default._f_n
        skewness = skewness_towards(f_n, default._estimator, x0, f_n.mean(x0) + z0 - x0)
        size = (
            default._allowance.applied_to(plain.critical_value, skewness) / plain.critical_value
        ) ** 0.5
        return default.contains(z0), size, plain.contains(z0), resampled.contains(z0)

    def at_each_level(replicate):
        return list(zip(*(covers(replicate, level) for level in LEVELS), strict=True))

    keys = jax.random.split(jax.random.key(1), REPLICATES)
    hits = jax.jit(lambda all_: jax.lax.map(at_each_level, all_, batch_size=100))((samples, keys))
    row(name, *map(pair, np.mean(hits, axis=-1)))


def score():
    row("setting", "default", "its size", "Hotelling's", "bootstrap")
    keys, rng = jax.random.split(jax.random.key(0), REPLICATES), np.random.default_rng(13)
    heavy = [*coverage_settings.real()[:3], *coverage_settings.hard()[1:3]]
    for name, problem, sampler, n, z0 in heavy:
        report(name, problem, jax.vmap(sampler, (0, None))(keys, n), z0)

    for q in (1, 3):
        rows = np.random.default_rng([13, q]).lognormal(size=(REPLICATES, 30, q)) - np.exp(0.5)
        problem = svi.Problem(location, svi.Orthant(q))
        report(f"lognormal rows, n = 30, q = {q}", problem, rows, np.zeros(q))

    standard, others = small_settings.standard(), small_settings.others()
    for design in [standard[1], *standard[3:], *others[9:13]]:
        X, noise = design.draw(rng, REPLICATES)
        z0 = np.zeros(X.shape[-1])
        problem = svi.Problem(squares, svi.Orthant(len(z0)))
        report(design.name, problem, (X, noise), z0, design.covariance)

    groups, means = np.arange(100) // 5, svi.Problem(location, svi.Orthant(4))
    skewed = rng.exponential(size=(REPLICATES, 120, 4)) - 1
    skewed = skewed[:, :100] + skewed[:, 100 + groups]
    report("means, 20 exponential clusters", means, skewed, np.zeros(4), svi.Clustered(groups))
    means, normal = svi.Problem(location, svi.Orthant(10)), rng.normal(size=(REPLICATES, 50, 10))
    report("means, Newey–West, q = 10, n = 50", means, normal, np.zeros(10), svi.NeweyWest())

"""Coverage of the score region under heavy tails and dependence, with and without a bootstrap."""

import jax
import numpy as np

import jaxsvi as svi
from bench import coverage_settings, small_settings
from bench.harness import LEVELS, REPLICATES, pair, row
from bench.interval_speed import squares

DRAWS = 199


def location(x, y):
    return x - y


def report(name, problem, samples, z0, covariance=None):
    def covers(replicate):
        data, key = replicate
        return [
            [
                svi.score_region(problem, data, p, covariance=covariance, **options).contains(z0)
                for p in LEVELS
            ]
            for options in ({}, {"bootstrap": DRAWS, "key": key})
        ]

    keys = jax.random.split(jax.random.key(1), REPLICATES)
    hits = jax.jit(lambda all_: jax.lax.map(covers, all_, batch_size=100))((samples, keys))
    row(name, *map(pair, np.mean(hits, axis=-1)))


def score():
    row("setting", "no bootstrap", "bootstrap")
    keys, rng = jax.random.split(jax.random.key(0), REPLICATES), np.random.default_rng(13)
    heavy = [*coverage_settings.real()[:3], *coverage_settings.hard()[1:3]]
    for name, problem, sampler, n, z0 in heavy:
        report(name, problem, jax.vmap(sampler, (0, None))(keys, n), z0)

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

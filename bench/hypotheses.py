"""Size and power of `Fit.test` for an order, beside the chi-bar-squared test."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize, stats

import jaxsvi as svi
from bench.harness import pair, row

_REPLICATES, _SIZE = 2000, 0.05


class Layout(NamedTuple):
    name: str
    levels: np.ndarray  # Each row's.
    spreads: np.ndarray
    clusters: np.ndarray | None = None

    def noise(self, rng):
        noise = self.spreads * rng.normal(size=(_REPLICATES, len(self.levels)))
        if self.clusters is None:
            return noise
        # Each cluster has its own effect on each level, and a common one.
        count, k = self.clusters.max() + 1, self.levels.max() + 1
        effects = rng.normal(size=(_REPLICATES, count, k)) + rng.normal(
            size=(_REPLICATES, count, 1)
        )
        return (noise + effects[:, self.clusters, self.levels]) / 3**0.5


def layouts(k):
    def equal(rows):
        return np.repeat(np.arange(k), rows)

    # The smallest groups vary the most, which is worst for a pooled variance.
    uneven = np.repeat(np.arange(k), np.where(np.arange(k) % 2, 5, 20))
    count = max(12, 2 * k)
    crossed = np.tile(equal(2), count)
    return [
        Layout("5 rows a level", equal(5), np.ones(5 * k)),
        Layout("20 rows a level", equal(20), np.ones(20 * k)),
        Layout("unequal variances", uneven, np.where(uneven % 2, 3.0, 1.0)),
        Layout(f"{count} clusters", crossed, np.ones(len(crossed)), np.repeat(range(count), 2 * k)),
    ]


def our_p_values(layout, is_ordered):
    """For equal means in an ordered fit; or for the order, in a free one."""
    k = layout.levels.max() + 1
    order, X = svi.models.ordering(k), np.eye(k)[layout.levels]
    equal = svi.Polyhedron(A_eq=np.diff(np.eye(k), axis=0), b_eq=0)
    covariance = None if layout.clusters is None else svi.Clustered(layout.clusters)

    def p_value(y):
        fit = svi.models.least_squares(X, y, order if is_ordered else None, covariance=covariance)
        return fit.test(equal if is_ordered else order).p_value

    return jax.jit(partial(jax.lax.map, p_value))


def chi_bar_p_values(layout, is_ordered, responses):
    """With a pooled variance and F's law, and weights by simulation, as restriktor's default."""
    sizes = np.bincount(layout.levels)
    k, freedom = len(sizes), len(layout.levels) - len(sizes)

    def ordered(means):
        return optimize.isotonic_regression(means, weights=sizes)

    draws = np.random.default_rng(0).normal(size=(20_000, k)) / np.sqrt(sizes)
    blocks = np.array([len(ordered(draw).blocks) - 1 for draw in draws])
    chances = np.bincount(blocks - 1 if is_ordered else k - blocks, minlength=k) / len(draws)
    means = responses @ np.eye(k)[layout.levels] / sizes
    variance = np.sum((responses - means[:, layout.levels]) ** 2, axis=1) / freedom
    fitted = np.array([ordered(own).x for own in means])
    gaps = fitted - (responses.mean(axis=1, keepdims=True) if is_ordered else means)
    ranks = np.arange(1, k)
    return stats.f.sf((gaps**2 @ sizes / variance)[:, None] / ranks, ranks, freedom) @ chances[1:]


def hypotheses():
    """Each cell has the share rejected by `test`, and then by the chi-bar-squared test."""
    of_order = ("order, at its vertex", "off it", "power")
    row("levels", "rows", *of_order, "equal, in an ordered fit", "power", "undefined")
    for k in (3, 8, 30):
        for seed, layout in enumerate(layouts(k)):
            rng, sizes = np.random.default_rng([k, seed]), np.bincount(layout.levels)
            noise, line = layout.noise(rng), np.linspace(-1, 1, k)
            errors = np.std(noise @ np.eye(k)[layout.levels] / sizes - noise.mean(1)[:, None], 0)
            # A trend whose slope is four standard errors, and an order with half its means tied.
            trend = 4 * line / np.linalg.norm(line / errors)
            partly_tied = np.maximum(np.arange(k) - k // 2, 0) * errors.mean()
            shares, undefined = [], 0
            for is_ordered, truths in (
                (0, (0 * line, partly_tied, -trend)),
                (1, (0 * line, trend)),
            ):
                ours = our_p_values(layout, is_ordered)
                for truth in truths:
                    y = truth[layout.levels] + noise
                    both = np.asarray(ours(y)), chi_bar_p_values(layout, is_ordered, y)
                    shares.append(pair([np.mean(p < _SIZE) for p in both]))
                    undefined += np.isnan(both[0]).sum()
            row(k, layout.name, *shares, undefined)
        jax.clear_caches()


def events():
    """Four doses of 20 rows, with 0/1 responses or counts. Each cell has size, and then power."""
    row("model", "rate", "the order, in a free fit", "equal, in an ordered fit")
    X, order = np.repeat(np.eye(4), 20, axis=0), svi.models.ordering(4)
    equal = svi.Polyhedron(A_eq=np.diff(np.eye(4), axis=0), b_eq=0)
    bounded = svi.Polyhedron(**order.describe() | {"lower": -12, "upper": 12})
    fits = {-1: (svi.Box(-12, 12, dim=4), order), 1: (bounded, equal)}

    for family in ("gaussian", "binomial", "poisson"):

        @partial(jax.jit, static_argnums=0)
        def rejected(sign, responses, family=family):
            def p_value(y):
                return (
                    svi.models.glm(X, y, fits[sign][0], family=family).test(fits[sign][1]).p_value
                )

            return (jax.lax.map(p_value, responses) < _SIZE).mean()

        for seed, rate in enumerate((0.05, 0.3)):
            rng, cells = np.random.default_rng(seed), []
            for sign in fits:
                means = np.array([rate + 0 * X[:, 0], X @ np.linspace(rate, rate + 0.4, 4)[::sign]])
                means = np.broadcast_to(means[:, None], (2, _REPLICATES, len(X)))
                drawn = (
                    rng.poisson(means) if family == "poisson" else rng.random(means.shape) < means
                )
                cells.append(pair([rejected(sign, each.astype(float)) for each in drawn]))
            row(family, rate, *cells)
        jax.clear_caches()

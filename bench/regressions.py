"""Coverage of the generalised linear models, of absorbed effects, and of two-way clusters."""

import jax
import numpy as np
import pandas as pd
from scipy import special

import jaxsvi as svi
from bench.harness import LEVELS, pair, row

_REPLICATES = 2000
# An intercept and three signed slopes: clear of its bound, near it, and on it.
_TRUTH = np.array([0.3, 0.6, 0.1, 0.0])

_FAMILIES = {
    "gaussian, unequal variances": lambda rng, s: s + rng.normal(size=s.shape) * np.exp(s / 2),
    "binomial": lambda rng, s: rng.random(s.shape) < special.expit(s),
    "poisson": lambda rng, s: rng.poisson(np.exp(s)),
    "poisson, variance m + m²": lambda rng, s: rng.poisson(np.exp(s) * rng.gamma(1, size=s.shape)),
    "gamma, shape 4": lambda rng, s: np.exp(s) * rng.gamma(4, 1 / 4, s.shape),
    "gamma, shape 1": lambda rng, s: np.exp(s) * rng.gamma(1, size=s.shape),
}


def _predictors(rng, shape):
    return (rng.normal(size=(*shape, 3)) + rng.normal(size=(*shape, 1)) / 2) / 1.25**0.5


def _report(name, n, estimates, ends, truth):
    """`ends` has the axes replicate, level, side and coordinate. A failure counts as a miss."""
    low, high = np.moveaxis(np.asarray(ends), 2, 0)
    covered = np.mean((low <= truth) & (truth <= high), axis=0)
    clear = int(np.argmax(truth))
    spread = 2 * special.ndtri(0.95) * np.nanstd(np.asarray(estimates)[:, clear])
    width = np.nanmedian((high - low)[:, 0, clear]) / spread
    row(name, n, pair(covered.min(axis=1)), f"{width:.2f}", np.isnan(low).any(axis=(1, 2)).sum())


def _answers(fit):
    return fit.x, [fit.confidence_interval(level) for level in LEVELS]


def _in_a_batch(fit, X, y):
    estimates, ends = jax.lax.map(lambda data: _answers(fit(*data)), (X, y.astype(float)))
    return estimates, np.moveaxis(np.asarray(ends), 2, 0)


def _heading():
    row("model", "n", "worst coordinate", "width over the estimate's spread", "failed")


def families():
    _heading()
    for seed, (name, draw) in enumerate(_FAMILIES.items()):

        def fit(X, y, family=name.partition(",")[0]):  # noqa: B008
            return svi.models.glm(X, y, svi.Orthant(3), family=family, intercept=True)

        for n in (60, 500):
            rng = np.random.default_rng([seed, n])
            X = _predictors(rng, (_REPLICATES, n))
            _report(name, n, *_in_a_batch(fit, X, draw(rng, _TRUTH[0] + X @ _TRUTH[1:])), _TRUTH)
        jax.clear_caches()


def two_way_clusters():
    """Predictors and noise each have a firm's part and a year's, of the given size."""
    _heading()
    for seed, (rows, size) in enumerate([(1, 1), (5, 1), (5, 0.3), (1, 0)]):
        rng, cells = np.random.default_rng(seed), np.repeat(np.arange(100), rows)
        firms, years = np.divmod(cells, 10)
        by_firm, by_year = size * rng.normal(size=(2, _REPLICATES, 10, 4))
        own = rng.normal(size=(_REPLICATES, len(cells), 4))
        X, noise = np.split(own + by_firm[:, firms] + by_year[:, years], [3], axis=-1)
        clusters = svi.Clustered(firms, years)

        def fit(X, y, clusters=clusters):
            return svi.models.least_squares(
                X, y, svi.Orthant(3), intercept=True, covariance=clusters
            )

        y = _TRUTH[0] + X @ _TRUTH[1:] + noise[..., 0]
        _report(f"10 by 10 clusters, of size {size}", len(cells), *_in_a_batch(fit, X, y), _TRUTH)


def _panel(rng, name, firms):
    firm, year = np.divmod(np.arange(3 * firms), 3)
    effects = rng.normal(size=firms)[firm] / 2
    X = _predictors(rng, firm.shape) + effects[:, None]
    y = _FAMILIES[name](rng, X @ _TRUTH[1:] + effects + year / 4)
    return pd.DataFrame(X, columns=list("abc")).assign(y=y, firm=firm, year=year)


def panels():
    """Three rows to a firm, whose effect goes with the predictors."""
    _heading()
    names = ("gaussian, unequal variances", "poisson", "poisson, variance m + m²")
    settings = [(name, firms, None) for name in names for firms in (20, 200)]
    for seed, (name, firms, clusters) in enumerate([*settings, (names[0], 20, "firm")]):
        rng, given = np.random.default_rng(seed), {"family": name.partition(",")[0]}
        given["covariance"] = clusters and svi.Clustered(clusters)
        tables = (_panel(rng, name, firms) for _ in range(_REPLICATES // 2))
        formula = "y ~ a + b + c | firm + year"
        answers = [_answers(svi.models.glm(formula, t, svi.Orthant(3), **given)) for t in tables]
        label = f"{name}, in a panel" + ", clustered by firm" * bool(clusters)
        _report(label, 3 * firms, *zip(*answers, strict=True), _TRUTH[1:])
        jax.clear_caches()


SECTIONS = (families, two_way_clusters, panels)

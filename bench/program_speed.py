"""Models with hinges, beside the exact methods that people use for them."""

import jax
import numpy as np
from statsmodels.api import QuantReg, add_constant

from bench import harness
from bench import program_settings as settings
from jaxsvi import models


def quantile_regression(n=100_000, predictors=20):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, predictors))
    y = X @ rng.normal(size=predictors) + (1 + 0.5 * np.abs(X[:, 0])) * rng.normal(size=n)
    for quantile in (0.5, 0.9):

        def ours(quantile=quantile):
            result = models.quantile_regression(X, y, quantile, intercept=True)
            return np.transpose(result.confidence_interval())

        def theirs(quantile=quantile):
            return QuantReg(y, add_constant(X)).fit(quantile).conf_int()

        contenders = {"quantile_regression": ours, "statsmodels' QuantReg": theirs}
        title = f"Quantile {quantile} with intervals, n = {n:,}, {predictors} predictors"
        harness.race(title, contenders, 1, tolerance=0.01)


def newsvendors(replicates=200):
    program = next(settings.newsvendors())
    (demand,) = program.sampler(np.random.default_rng(0), (replicates, program.n))
    underage, overage, prices, budget = program.parameters
    batch = jax.jit(jax.vmap(lambda rows: program.fit(rows, *program.parameters)))

    def loop():
        limits = (underage, overage, prices[None], [budget])
        return np.array([settings.exact_newsvendor(rows, *limits).x[:3] for rows in demand])

    contenders = {"vmap of newsvendor": lambda: batch(demand).x, "loop over linprog": loop}
    title = f"Newsvendors with 3 goods and a budget, n = {program.n}"
    harness.race(title, contenders, replicates, tolerance=0.1)


SECTIONS = [quantile_regression, newsvendors]

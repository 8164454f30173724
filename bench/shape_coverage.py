"""Coverage of the bands around monotone and convex curves. Each truth is in its model."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from bench.harness import LEVELS, pair, row
from jaxsvi import models
from jaxsvi.models._design import read_design

REPLICATES, SEARCHED = 2000, 12


class Setting(NamedTuple):
    name: str
    formula: str
    shape: str
    x: np.ndarray
    mean: np.ndarray
    noise: object = lambda rng, x, count: rng.normal(size=(count, len(x)))


def settings():
    levels, x = np.repeat(np.arange(8.0), 20), np.linspace(0, 1, 200)
    by_level = ("y ~ C(x)", "increasing(x)", levels)
    yield Setting(
        "8 levels, the middle 4 equal", *by_level, np.repeat([0, 1, 2, 2, 2, 2, 3, 4.0], 20)
    )
    yield Setting("8 levels, all equal", *by_level, 0 * levels)
    yield Setting("8 levels, a standard error apart", *by_level, levels / 20**0.5)
    spline, rise = "y ~ bs(x, knots=[0.25, 0.5, 0.75])", 16 * (x - 0.5).clip(0) ** 3
    yield Setting("An increasing spline, flat on its first half", spline, "increasing(x)", x, rise)
    yield Setting("A convex spline, straight on its first half", spline, "convex(x)", x, x + rise)


@jax.jit
def fit_each(X, responses, S):
    return jax.lax.map(lambda y: models.least_squares(X, y, S, intercept=True), responses)


def coverage(setting, seed, levels=LEVELS, replicates=REPLICATES):
    """Of shape (levels, points) for the pointwise intervals; and their width over a free fit's."""
    table = pd.DataFrame({"x": setting.x, "y": setting.mean})
    design = read_design(setting.formula, table, setting.shape, "S", False, None, None)
    X, S = design.predictors.rows(table)[:, 1:], design.S.sets[1]
    distinct = np.unique(setting.x, return_index=True)[1]
    points = distinct[np.unique(np.linspace(0, len(distinct) - 1, 21).round().astype(int))]
    noise = setting.noise(np.random.default_rng(seed), setting.x, replicates)

    def bands(fits, **options):
        return np.array([fits.predict(X[points], level, **options)[1:] for level in levels])

    def covers(ends):
        return (ends[:, 0] - 1e-9 <= setting.mean[points]) & (
            setting.mean[points] <= ends[:, 1] + 1e-9
        )

    shaped = fit_each(X, setting.mean + noise, S)
    pointwise, free = bands(shaped), bands(fit_each(X, setting.mean + noise, None))
    return {
        "pointwise": covers(pointwise).mean(axis=1),
        "simultaneous": covers(bands(shaped, simultaneous=True)).all(axis=2).mean(axis=1),
        "wald": covers(bands(shaped, method="wald")).mean(axis=1),
        "width": np.diff(pointwise, axis=1).mean((1, 2, 3)) / np.diff(free, axis=1).mean((1, 2, 3)),
    }


def shapes():
    row(
        "curve",
        "pointwise: worst",
        "best",
        "simultaneous",
        "Wald: worst",
        "width over a free fit's",
    )
    for seed, setting in enumerate(settings()):
        found = coverage(setting, seed)
        cells = found["pointwise"].min(1), found["pointwise"].max(1), found["simultaneous"]
        row(setting.name, *map(pair, cells), pair(found["wald"].min(1)), pair(found["width"], 2))


def random_setting(rng):
    """Eight levels with 160 rows among them, so that the settings share a compilation."""
    counts = 3 + rng.multinomial(136, rng.dirichlet(np.full(8, rng.choice([0.5, 10]))))
    steps, spread = rng.choice([0, 0, 0.1, 0.3, 1], 8), rng.lognormal(0, rng.choice([0, 0.7]), 8)
    law = str(rng.choice(["normal", "exponential", "t(4)"]))

    def noise(rng, x, count):
        draws = {"normal": rng.normal, "exponential": lambda size: rng.exponential(size=size) - 1}
        draw = draws.get(law, lambda size: rng.standard_t(4, size))
        return draw(size=(count, len(x))) * spread[x.astype(int)]

    x, mean = np.repeat(np.arange(8.0), counts), np.repeat(np.cumsum(steps), counts)
    name = f"{law} noise, rows {counts.tolist()}, steps {steps[1:].tolist()}"
    return Setting(name, "y ~ C(x)", "increasing(x)", x, mean, noise)


def worst_shapes():
    """Each setting's worst level at 90%, judged on new draws."""
    row("setting", "pointwise: its own draws", "new draws", "simultaneous")
    for k in range(SEARCHED):
        setting = random_setting(np.random.default_rng([2026, k]))
        own, new = (coverage(setting, [k, part], (0.9,), 1000) for part in range(2))
        cells = (found["pointwise"][:, own["pointwise"].argmin()] for found in (own, new))
        row(setting.name, *map(pair, cells), pair(new["simultaneous"]))


SECTIONS = [shapes, worst_shapes]

"""A ready model is as accurate in JAX's 32-bit mode, and with raw years or a column of ones."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsvi as svi
from jaxsvi import models
from tests.helpers import close, slow

STEPS, NOISE = np.arange(200), np.random.default_rng(0).normal(size=200)
YEARS, SCORES = np.arange(1960.0, 2021, 15), np.array([1.0, 3, 2, 5, 4])
DAYS = np.array([[[0, trips], [0, 0]] for trips in 8e6 + np.arange(4)])


@pytest.mark.parametrize(
    "fit",
    [
        lambda: models.least_squares(1_700_000_000 + STEPS, STEPS + NOISE, intercept=True),
        lambda: models.least_squares("y ~ a", pd.DataFrame({"a": NOISE[::-1], "y": 1e9 + NOISE})),
        slow(lambda: models.cournot(1e8 + NOISE, 1.0, np.c_[NOISE[::-1], 1 + NOISE])),
        slow(lambda: models.road_network([0, 0], [1, 1], DAYS, [1, 2], 4e6)),
    ],
)
def test_32_bit_mode_gives_the_same_numbers(fit):
    expected = fit()
    with jax.enable_x64(False):
        result = pickle.loads(pickle.dumps(fit()))
        x, ends, table = result.x - 0, result.confidence_interval(), result.to_frame()
        cut = jax.jit(lambda result: result.x)(result)
    close((x, *ends), (expected.x, *expected.confidence_interval()), 1e-13)
    close(table["high"], ends.high, 1e-13)
    assert cut.dtype == np.float32


@pytest.mark.parametrize("is_64_bit", [True, False])
@pytest.mark.parametrize(("unit", "library"), [(1e-10, np), (1e-21, jax.numpy), (1e19, np)])
def test_float32_in_si_units(is_64_bit, unit, library):
    X, y = np.arange(1.0, 5), np.array([1.0, 2, 3, 5]) + 0.1
    expected = np.array(models.least_squares(X, y).confidence_interval()) * 1e-8 / unit
    with jax.enable_x64(is_64_bit):
        result = models.least_squares(*(library.asarray(a, "f4") for a in (unit * X, 1e-8 * y)))
        close(np.array(result.confidence_interval()) / expected, 1, 1e-6)


@pytest.mark.parametrize(
    ("degree", "dtype", "S"),
    [(3, "f8", None), (1, "f4", None), (3, "f8", svi.Box([-np.inf] * 3 + [-1], np.inf))],
)
def test_a_polynomial_in_raw_years(degree, dtype, S):
    X = np.vander(YEARS, degree + 1, increasing=True)
    expected = np.polynomial.Polynomial.fit(YEARS, SCORES, degree)(YEARS)
    result = models.least_squares(X.astype(dtype), SCORES.astype(dtype), S)
    close(X @ np.asarray(result.x), expected, 1e-4 if dtype == "f4" else 1e-7)


@pytest.mark.slow
def test_a_logit_in_raw_years_has_the_intervals_of_centred_ones():
    years, y = 1990.0 + STEPS % 30, 1.0 * (NOISE > (STEPS % 30 - 15) / 20)
    raw, centred = (models.logistic(np.vander(t, 4), y) for t in (years, years - 2005))
    close(raw.p_value()[0], centred.p_value()[0], 1e-6)


def test_columns_that_are_truly_dependent_are_still_named():
    with pytest.warns(svi.FailureWarning, match=r"SINGULAR.*x\[0\], x\[1\]\."):
        models.least_squares(np.c_[NOISE, 3 * NOISE, STEPS], NOISE[::-1], covariance="sample")

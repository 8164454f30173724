"""The score region's critical values for dependent rows, and from resampling."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import jaxsvi as svi
from jaxsvi._inference import quantiles
from tests.helpers import close, location, regression_data, slow

X = regression_data()[0]
MEANS, KEY = svi.Problem(location, svi.Reals(3)), jax.random.key(0)
GROUPS = np.repeat(np.arange(8), [25, 12, 6, 5, 4, 3, 3, 2])


def hotelling(sums, sizes):
    """Over the last two axes."""
    total = sums.sum(axis=-2, keepdims=True)
    centred = sums - (sizes / sizes.sum())[:, None] * total
    metric = centred.mT @ centred / (1 - 1 / len(sizes))
    return (total @ np.linalg.solve(metric, total.mT))[..., 0, 0]


def test_no_lags_and_equal_clusters_give_hotellings_values():
    close(quantiles.newey_west_by_rank(0.9, 12, 9, 0), quantiles.hotelling_by_rank(0.9, 12, 9))
    region = svi.score_region(MEANS, X, 0.9, covariance=svi.Clustered(np.arange(60) % 10))
    close(region.critical_value, 3 * 9 / 7 * stats.f.ppf(0.9, 3, 7))


@pytest.mark.parametrize(("q", "n", "lags"), [(10, 50, 3), (1, 20, 5), (3, 40, 39), (4, 300, 30)])
def test_newey_west_keeps_its_level_on_independent_rows(q, n, lags):
    rows = np.random.default_rng(0).normal(size=(4000, n, q))
    mean = rows.mean(axis=1, keepdims=True)
    kernel = np.maximum(1 - np.abs(np.arange(n)[:, None] - np.arange(n)) / (lags + 1), 0)
    metric = (rows - mean).mT @ kernel @ (rows - mean) / (n - 1)
    statistics = n * (mean @ np.linalg.solve(metric, mean.mT))[:, 0, 0]
    problem = svi.Problem(location, svi.Reals(q))
    region = svi.score_region(problem, rows[0], 0.9, covariance=svi.NeweyWest(lags))
    close(region.statistic(np.zeros(q)), statistics[0])
    coverage = np.mean(statistics <= float(region.critical_value))
    # With lags beyond a quarter of the series, the approximation is known to be conservative.
    assert coverage > 0.875 and (coverage < 0.925 or lags > n / 4)


@pytest.mark.parametrize("sizes", [np.bincount(GROUPS), np.append([300, 90], np.full(400, 2))])
def test_unequal_clusters_keep_their_level(sizes):
    groups, rng = np.repeat(np.arange(len(sizes)), sizes), np.random.default_rng(1)
    statistics = hotelling(rng.normal(size=(4000, len(sizes), 3)) * sizes[:, None], sizes)
    data = rng.normal(size=(len(groups), 3))
    region = svi.score_region(MEANS, data, 0.9, covariance=svi.Clustered(groups))
    assert abs(np.mean(statistics <= region.critical_value) - 0.9) < 0.025


def test_the_cluster_bootstrap_is_the_test_over_all_changes_of_sign():
    region = svi.score_region(
        MEANS, X, 0.9, covariance=svi.Clustered(GROUPS), bootstrap=20_000, key=KEY
    )
    signs, sizes = np.array(list(itertools.product([1, -1], repeat=8))), np.bincount(GROUPS)
    for z in X.mean(axis=0) + np.array([[0, 0, 0.1], [0.3, -0.2, 0.1], [2, 0, 0]]):
        every = hotelling(signs[..., None] * (np.eye(8)[GROUPS].T @ (z - X)), sizes)
        critical = every[0] * region.critical_value / region.statistic(z)
        assert abs(np.mean(every * region._sign_changes.excess <= critical) - 0.9) < 0.015
        close(region.statistic_x(z), region.statistic(z), 1e-6)


@pytest.mark.parametrize("kind", ["skewed", slow("serial")])
def test_the_default_and_the_bootstrap_restore_the_level(kind):
    data = np.random.default_rng(2).exponential(size=(1000, 40, 3)) - 1
    covariance = svi.NeweyWest() if kind == "serial" else None
    if kind == "serial":
        data = lfilter([1], [1, -0.6], np.random.default_rng(2).normal(size=(1000, 70, 3)), 1)[
            :, 10:
        ]

    @jax.vmap
    def covers(data, key):
        regions = [
            svi.score_region(MEANS, data, 0.9, covariance=covariance, **more)
            for more in ({}, {"bootstrap": 99, "key": key})
        ]
        regions.append(dataclasses.replace(regions[0], _allowance=None))
        return [region.contains(np.zeros(3)) for region in regions]

    default, resampled, plain = np.mean(covers(data, jax.random.split(KEY, 1000)), axis=1)
    assert plain < 0.87 < resampled < 0.93
    assert 0.88 < default < 0.98  # It is cautious, but a region of everything would fail.


@pytest.mark.slow
def test_a_study_judges_the_default_region():
    def sampler(key, n):
        return jax.random.exponential(key, (n, 3)) - 1

    options = {
        "n": 30,
        "replicates": 500,
        "truth": np.zeros(3),
        "levels": [0.9],
        "methods": "score",
    }
    samples = jax.vmap(lambda k: sampler(jax.random.fold_in(KEY, k), 30))(np.arange(500))
    regions = jax.vmap(lambda rows: svi.score_region(MEANS, rows, 0.9))(samples)
    coverage = svi.coverage_study(KEY, MEANS, sampler, **options).coverage["score"]
    close(coverage, np.mean(np.asarray(regions.contains(np.zeros(3)))))
    plain = svi.coverage_study(KEY, MEANS, sampler, covariance="sample", **options)
    assert plain.coverage["score"] < coverage - 0.03


@pytest.mark.parametrize("covariance", [None, slow(svi.Clustered(GROUPS)), slow(svi.NeweyWest(2))])
def test_a_bootstrap_with_a_component_that_has_no_noise(covariance):
    def region(data):
        problem = svi.Problem(location, svi.Reals(data.shape[1]))
        return svi.score_region(problem, data, 0.9, covariance=covariance, bootstrap=9999, key=KEY)

    padded, plain = region(np.insert(X[:, :2], 1, 0.5, axis=1) * [1e6, 1, 1]), region(X[:, :2])
    close(padded.critical_value, plain.critical_value, 0.05)
    centre = X.mean(axis=0)
    points = [[1e6 * centre[0], 0.5, centre[1]], [1e6 * centre[0], 0.501, centre[1]]]
    assert padded.contains(points).tolist() == [True, False]


@pytest.mark.slow
def test_a_bootstrap_of_too_few_clusters_rules_nothing_out():
    few = svi.Clustered(np.arange(60) % 3)
    assert svi.score_region(MEANS, X, covariance=few, bootstrap=99, key=KEY).contains([50.0, 0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bootstrap": 999}, "`key` must be"),
        ({"key": KEY}, "`key` is for `bootstrap`"),
        ({"bootstrap": 18, "key": KEY}, "too few draws"),
        ({"bootstrap": True, "key": KEY}, "bootstrap"),
        ({"bootstrap": 99, "key": KEY, "covariance": np.eye(3)}, "matrix or function"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        svi.score_region(MEANS, X, **options)

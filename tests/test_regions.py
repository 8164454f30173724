import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import nnls
from statsmodels.stats.multivariate import test_mvmean as hotelling

import jaxsvi as svi
from tests.helpers import close, location, regression_data, squares

X, y = regression_data()
N = len(y)
SIGNED, MEANS = svi.Problem(squares, svi.Orthant(3)), svi.Problem(location, svi.Reals(3))
PLANE = np.column_stack([X[:, :2], X[:, 0] + X[:, 1]])
CONSTANT = np.column_stack([X[:, :2], np.full(N, 0.1)])


def test_axes_end_on_the_boundary_and_the_box_touches_it():
    region = svi.fit(SIGNED, (X, y)).ellipsoid(0.9)
    axes = np.asarray(region.directions) * np.asarray(region.semi_axes)
    center = np.asarray(region.center)
    close(region.statistic(center + axes.T), stats.chi2.ppf(0.9, 3))
    assert region.contains(center + 0.99 * axes.T).all()
    assert not region.contains(center + 1.01 * axes.T).any()
    close(region.bounding_box().high, center + np.linalg.norm(axes, axis=1))


@pytest.mark.parametrize(
    ("data", "rank"), [(PLANE, 2), (CONSTANT, 2), (0 * X + 0.1, 0), (X[:3], 2)]
)
def test_rank_is_found_unasked(data, rank):
    fit = svi.fit(MEANS, data)
    region = fit.ellipsoid(0.9, epsilon=0)
    critical = stats.chi2.ppf(0.9, rank) if rank else 0
    close((fit.rank, region.critical_value), (rank, critical))
    close(region.bounding_box().high, fit.z + critical**0.5 * stats.sem(data))


@pytest.mark.parametrize("threshold", [None, 1e-3])
def test_singular_region_follows_the_paper(threshold):
    data = PLANE + (1e-3 * X[::-1] if threshold else 0)
    fit = svi.fit(MEANS, data)
    values, vectors = np.linalg.eigh(np.cov(data.T))
    null, kept, center = vectors[:, 0], vectors[:, 1:], data.mean(0)
    flat, thick = (fit.ellipsoid(0.9, epsilon=e, threshold=threshold) for e in (0, 0.5))
    step = np.array([0.1, -0.2, 0.3])
    close(thick.statistic(center + step), N * np.sum((step @ kept) ** 2 / values[1:]))
    off_plane = center + np.outer([0, 0.49, 0.51], null) / N**0.5 + 0.01 * kept[:, 0]
    assert flat.contains(off_plane).tolist() == [True, False, False]
    assert thick.contains(off_plane).tolist() == [True, True, False]
    half_width = np.sqrt(stats.chi2.ppf(0.9, 2) * kept**2 @ values[1:] / N)
    close(flat.bounding_box().high, center + half_width)
    close(thick.bounding_box().high, center + half_width + 0.5 * np.abs(null) / N**0.5)


def test_the_default_thickness_has_the_units_of_f():
    precision = np.linalg.pinv(np.cov(PLANE.T), 1e-10)
    close(svi.fit(MEANS, PLANE).ellipsoid().epsilon, np.trace(precision) ** -0.5)


def test_hotellings_critical_value():
    expected = 3 * (N - 1) / (N - 3) * stats.f.ppf(0.9, 3, N - 3)
    close(svi.score_region(SIGNED, (X, y), 0.9).critical_value, expected)


def test_score_region_is_hotellings_test_of_the_normal_map():
    region = svi.score_region(SIGNED, (X, y), 0.9, covariance="sample")
    points = np.array(list(itertools.product([1.0, 0.8], [-0.5, 0.1], [-0.1, 0.1])))
    tests = [
        hotelling(X * (X @ x - y)[:, None], x - z)
        for z, x in zip(points, points.clip(0), strict=True)
    ]
    close(region.statistic(points), [test.t2 for test in tests])
    inside = region.contains(points).tolist()
    assert inside == [test.pvalue >= 0.1 for test in tests]
    assert 0 < sum(inside) < len(inside)


@pytest.mark.slow
def test_membership_of_x_profiles_out_the_multipliers():
    region, x = svi.score_region(SIGNED, (X, y), 0.9), np.array([0.8, 0, 0])
    values = X * (X @ x - y)[:, None]
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(values.T)))
    close(region.statistic_x(x), N * nnls(whitener[:, 1:], whitener @ values.mean(0))[1] ** 2)
    estimate = svi.fit(SIGNED, (X, y)).x
    assert region.contains_x(np.array([estimate, [3, 0, 0], [0.8, -0.01, 0]])).tolist() == [
        True,
        False,
        False,
    ]


def test_score_region_with_a_singular_covariance():
    region, expected = svi.score_region(MEANS, PLANE), hotelling(X[:, :2], [0.1, 0.2])
    close(region.statistic([0.1, 0.2, 0.3]), expected.t2)
    close(region.critical_value, 2 * (N - 1) / (N - 2) * stats.f.ppf(0.95, 2, N - 2))
    points = [[0.1, 0.2, 0.3], [0.1, 0.2, 0.301]]
    assert region.contains(points).tolist() == region.contains_x(points).tolist() == [True, False]


def test_too_few_scenarios_rule_nothing_out():
    assert svi.score_region(MEANS, X[:3]).contains([50.0, 0, 0])

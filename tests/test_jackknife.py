"""The corrected covariance and its degrees of freedom."""

import re

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import fft, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple

import jaxsvi as svi
from bench import small_settings
from jaxsvi._inference import quantiles
from tests.helpers import central_difference, close, location, regression_data, slow, squares

FREE = svi.Problem(squares, svi.Reals(3))
SIZES = (25, 12, 6, 5, 4, 3, 2, 2, 1)
CLUSTERS = np.random.default_rng(0).permutation(np.repeat(np.arange(len(SIZES)), SIZES))


def covariance_of_x(fit):
    inverse = np.linalg.inv(fit.normal_jacobian)
    return inverse @ np.asarray(fit.corrected_covariance) @ inverse.T / fit.n


def refits(estimate, groups):
    """The change in the estimate when each group is left out."""
    whole = estimate(np.ones(len(groups), bool))
    return np.array([estimate(groups != g) - whole for g in np.unique(groups)])


def jackknife_of(changes):
    return changes.T @ changes * (1 - 1 / len(changes))


def least_squares(X, y):
    return lambda rows: np.linalg.lstsq(X[rows], y[rows])[0]


@pytest.mark.parametrize("n", [5, 60, 20_000])
def test_rows_give_hc3(n):
    X, y = regression_data(n=n)
    hc3 = sm.OLS(y, X).fit(cov_type="HC3").cov_params()
    close(n * covariance_of_x(svi.fit(FREE, (X, y))), (n - 1) * hc3)


def test_the_papers_results_are_not_corrected():
    data = regression_data()
    fit, plain = svi.fit(FREE, data), svi.fit(FREE, data, covariance="sample")
    close((fit.covariance, fit.standard_error), (plain.covariance, plain.standard_error), 1e-13)
    close(fit.confidence_interval(method="wald"), plain.confidence_interval(method="wald"), 1e-13)
    close(plain.corrected_covariance, plain.covariance, 0)
    half = stats.t.ppf(0.975, 59) * plain.standard_error
    close(plain.confidence_interval(), (plain.x - half, plain.x + half))


def test_clusters_give_the_covariance_of_refits():
    X, y = regression_data()
    fit = svi.fit(FREE, (X, y), covariance=svi.Clustered(CLUSTERS))
    close(60 * covariance_of_x(fit), 60 * jackknife_of(refits(least_squares(X, y), CLUSTERS)))


def test_clusters_that_span_chunks():
    rng = np.random.default_rng(1)
    X, groups = rng.normal(size=(3000, 40)), rng.geometric(0.15, 3000)
    y = rng.normal(size=3000)
    fit = svi.fit(svi.Problem(squares, svi.Reals(40)), (X, y), covariance=svi.Clustered(groups))
    close(3000 * covariance_of_x(fit), 3000 * jackknife_of(refits(least_squares(X, y), groups)))


@pytest.mark.parametrize("groups", [None, CLUSTERS])
def test_on_a_face_the_refits_stay_on_it(groups):
    X, y = regression_data(beta=(0.6, -3, 0.4))
    covariance = None if groups is None else svi.Clustered(groups)
    fit = svi.fit(svi.Problem(squares, svi.Simplex(3)), (X, y), covariance=covariance)
    assert fit.active.lower.tolist() == [False, True, False]
    on_face = least_squares(X[:, :1] - X[:, 2:], y - X[:, 2])
    changes = refits(on_face, np.arange(60) if groups is None else groups)
    direction = np.array([1, 0, -1]) / np.dot([1, 0, -1], np.asarray(fit.jacobian) @ [1, 0, -1])
    close(direction @ np.asarray(fit.corrected_covariance) @ direction, 60 * jackknife_of(changes))


def test_a_series_takes_the_slow_cosines_of_its_left_out_residuals():
    X, y = regression_data()
    fit = svi.fit(FREE, (X, y), covariance=svi.NeweyWest(2))
    blocks = np.repeat(np.arange(7), [9, 9, 9, 9, 8, 8, 8])
    changes = refits(least_squares(X, y), blocks)[blocks]
    after = X * (np.sum(X * (np.asarray(fit.x) + changes), axis=1) - y)[:, None]
    values = (after - changes @ X.T @ X / 60) / (1 - np.bincount(blocks)[blocks, None] / 60)
    slow = fft.dct(values, axis=0, norm="ortho")[1:7]
    close(fit.corrected_covariance, slow.T @ slow / 7)


def test_the_mean_of_a_series_has_the_equal_weighted_cosine_estimate():
    y = regression_data(n=63)[1][:, None]
    fit = svi.fit(svi.Problem(location, svi.Reals(1)), y, covariance=svi.NeweyWest())
    close(fit.corrected_covariance[0, 0], 7 / 6 * np.mean(fft.dct(y[:, 0], norm="ortho")[1:7] ** 2))


def one_newton_step(A, b):
    x = -np.linalg.solve(A.sum(axis=0), b.sum(axis=0))
    return np.linalg.solve(A.sum(axis=0) - A, (A @ x + b)[..., None])[..., 0]


@pytest.mark.parametrize("generic", [False, slow(True)])
@pytest.mark.parametrize(("n", "tolerance"), [(3, 1e-9), (40, 2e-3)])
def test_jacobians_of_full_rank(generic, n, tolerance):
    """Rows with much leverage are solved for. The others have an error of third order in it."""
    rng = np.random.default_rng(2)
    A, b = np.eye(3) + 0.3 * rng.normal(size=(n, 3, 3)), rng.normal(size=(n, 3))
    S = svi.Reals(3)
    problem = svi.Problem(lambda x, s: s[0] @ x + s[1], S) if generic else svi.AffineProblem(S)
    expected = n * jackknife_of(one_newton_step(A, b))
    close(n * covariance_of_x(svi.fit(problem, (A, b))), expected, tolerance)
    batch = svi.fit_batch(problem, (np.stack([A, A[::-1]] * 2), np.stack([b, b[::-1]] * 2)))
    close(n * covariance_of_x(batch[3]), expected, tolerance)


def test_a_mean_with_few_rows_for_its_dimension_is_not_corrected():
    data = np.random.default_rng(2).normal(size=(5, 8))
    close(svi.fit(svi.Problem(location, svi.Reals(8)), data).corrected_covariance, np.cov(data.T))


def test_logistic_regression_takes_one_newton_step():
    X, y = regression_data()
    fit = svi.models.logistic(X, y > 0).fit
    p = 1 / (1 + np.exp(-X @ np.asarray(fit.x)))
    A = (p * (1 - p))[:, None, None] * X[:, :, None] * X[:, None]
    steps = np.linalg.solve(A.sum(axis=0) - A, (X * (p - (y > 0))[:, None])[..., None])[..., 0]
    close(covariance_of_x(fit), jackknife_of(steps))


def test_a_mean_keeps_students_interval_unless_its_tails_are_heavy():
    problem = svi.Problem(location, svi.Reals(1))
    even = np.linspace(0, 1, 12)
    low, high = svi.fit(problem, even[:, None]).confidence_interval(0.9)
    close((low[0], high[0]), stats.t.interval(0.9, 11, 0.5, stats.sem(even)))

    skewed = np.append(even, 9)
    squared = (skewed - skewed.mean()) ** 2
    freedom = 3 * squared.sum() ** 2 / np.sum(squared**2) - 1
    low, high = svi.fit(problem, skewed[:, None]).confidence_interval(0.9)
    close((low[0], high[0]), stats.t.interval(0.9, freedom, skewed.mean(), stats.sem(skewed)))


def test_a_few_quiet_rows_of_high_leverage_set_the_degrees_of_freedom():
    X, y = regression_data()
    X[:4, 0], X[:, 1], X[:, 2] = 0, 1, np.arange(60) < 4
    y[:4] = 1 + 0.05 * np.array([1, -1, 1, -1])
    classical = sm.OLS(y, X).fit()
    leverage, loadings = classical.get_influence().hat_matrix_diag, np.linalg.pinv(X)[2]
    squares = (loadings * classical.resid / (1 - leverage)) ** 2
    shares = loadings**2 / np.sum(loadings**2)
    freedom = 1 / np.sum(shares**2 / (1 - leverage))
    assert 2 * freedom < 3 * squares.sum() ** 2 / np.sum(squares**2) - 1
    # Less its bias, the jackknife's variance is HC2's.
    error = np.sqrt(np.sum(squares * (1 - leverage)))
    close(error, sm.OLS(y, X).fit(cov_type="HC2").bse[2])
    low, high = svi.fit(FREE, (X, y)).confidence_interval(0.9)
    close((low[2], high[2]), stats.t.interval(0.9, freedom, classical.params[2], error), 1e-8)


@pytest.mark.parametrize("n", [99, 2000])
def test_the_default_lags_are_statsmodels(n):
    series = np.random.default_rng(0).normal(size=(n, 2))
    close(svi.NeweyWest().sum_of_products(jnp.asarray(series)), S_hac_simple(series))


def test_a_cubic_through_six_points_is_no_narrower_than_the_classical_fit():
    X, y = np.vander(np.arange(6.0), 4, increasing=True), [0, 2.1, 1.9, 1.2, 1.8, 4]
    low, high = svi.models.least_squares(X, y).confidence_interval()
    classical = sm.OLS(y, X).fit().conf_int()
    assert np.all(low <= classical[:, 0]) and np.all(high >= classical[:, 1])
    assert np.all(np.isfinite(high - low))


@pytest.mark.parametrize(("level", "count"), [(0.5, 1), (0.9, 1), (0.999, 200)])
def test_critical_values_at_any_degrees_of_freedom(level, count):
    freedom, rank = np.geomspace(1, 1e7, 40), np.arange(1, 201)
    expected = rank * stats.f.isf((1 - level) / count, rank, freedom[:, None])
    found = quantiles.conditional(level, 200, 9, count).at(jnp.asarray(freedom))
    close(found[:, 1:] / expected, 1, 1e-6)


@pytest.mark.parametrize(
    "covariance", [None, slow(svi.Clustered(CLUSTERS)), slow(svi.NeweyWest(2))]
)
def test_units_and_coordinates_change_no_interval(covariance):
    (X, y), units = regression_data(), np.array([1e-3, 1, 1e3])
    problem = svi.Problem(squares, svi.Orthant(3))
    plain = svi.fit(problem, (X, y), covariance=covariance).confidence_interval()
    scaled = svi.fit(problem, (X * units * 1e3, y * 1e3), covariance=covariance)
    close(tuple(end * units for end in scaled.confidence_interval()), plain, 1e-8)

    change = np.array([[1, 0.5, 0], [-0.3, 1, 2], [0.2, 0, 1]])
    problem = svi.Problem(squares, svi.Polyhedron(-change, np.zeros(3)))
    mixed = svi.fit(problem, (X @ change, y), covariance=covariance)
    close(mixed.confidence_interval(of=lambda x: change @ x), plain, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", [None, svi.Clustered(CLUSTERS), svi.NeweyWest(2)])
def test_gradients(covariance):
    @jax.jit
    def ends(data):
        fit = svi.fit(
            svi.Problem(squares, svi.Orthant(3)), data[:2], covariance=covariance, weights=data[2]
        )
        low, high = fit.confidence_interval()
        return jnp.sum(2 * high - low)

    rng = np.random.default_rng(3)
    data = (*regression_data(), rng.uniform(0.5, 2, 60))
    direction = tuple(rng.normal(size=a.shape) for a in data)
    slope = sum(map(np.vdot, jax.grad(ends)(data), direction))
    close(slope, central_difference(ends, data, direction), 1e-6)


def largest_array(jaxpr):
    own = (getattr(v.aval, "size", 0) for equation in jaxpr.eqns for v in equation.outvars)
    inner = (largest_array(j) for j in jax.extend.core.subjaxprs(jaxpr))
    return max([0, *own, *inner])


@pytest.mark.parametrize("kind", ["rows", "clusters", "series"])
def test_no_array_has_a_matrix_for_each_row(kind):
    n, q = 50_000, 30
    covariance = {"clusters": svi.Clustered(np.arange(n) // 2), "series": svi.NeweyWest()}.get(kind)
    problem = svi.Problem(squares, svi.Orthant(q))
    shapes = jax.ShapeDtypeStruct((n, q), float), jax.ShapeDtypeStruct((n,), float)
    program = jax.make_jaxpr(lambda data: svi.fit(problem, data, covariance=covariance))(shapes)
    assert n * q <= largest_array(program.jaxpr) <= 3 * n * q


@pytest.mark.parametrize(
    ("covariance", "note"),
    [
        (None, r"jackknife over 60 rows, with [\d.]+ to [\d.]+ degrees of freedom"),
        (svi.Clustered(CLUSTERS), "jackknife over 9 clusters, with"),
        slow(svi.NeweyWest(2), "jackknife over 7 blocks, with"),
        ("sample", "covariance as given, with 59 degrees of freedom"),
    ],
)
def test_the_summary_names_the_covariance(covariance, note):
    assert re.search(note, str(svi.fit(FREE, regression_data(), covariance=covariance).summary()))


@pytest.mark.parametrize(("rho", "n"), [(0.9, 200), slow(0.95, 500)])
def test_a_series_that_outlasts_its_blocks_keeps_its_level(rho, n):
    series = small_settings.autoregressive(np.random.default_rng(0), rho, (3000, n))
    fits = svi.fit_batch(svi.Problem(location, svi.Reals(1)), series, covariance=svi.NeweyWest())
    low, high = fits.confidence_interval()
    assert np.mean(np.asarray((low <= 0) & (high >= 0))) >= 0.93
    close(fits[0].p_value(high[0]), 0.05, 1e-5)
    close(fits[0].p_value(fits[0].confidence_interval(0.8).high), 0.2, 1e-6)

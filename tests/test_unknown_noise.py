"""Data that cannot estimate their own noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsvi as svi
from jaxsvi import models
from tests.helpers import close, location, quietly, regression_data, slow, squares

SEEN_ONCE, Y = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1]]), np.array([1.0, 2, 3, 5])
EVERYTHING = (-np.inf, np.inf)


def is_unbounded(result, **options):
    low, high = quietly(result.confidence_interval, **options)
    assert np.all(np.isfinite(low) == np.isfinite(high)) and np.all(low < high)
    return np.isinf(high).tolist()


@pytest.mark.parametrize("method", ["robust", slow("uniform")])
def test_a_level_seen_once(method):
    with pytest.warns(svi.FailureWarning, match="row 3"):
        result = models.least_squares(SEEN_ONCE, Y)
    with pytest.warns(svi.FailureWarning, match="row 3"):
        low, high = result.confidence_interval(method=method)
    assert result.ok and (low[1], high[1]) == EVERYTHING
    # Student's interval for the mean of the other three is 2 ± 2.484.
    assert 2.484 <= high[0] - 2 < 3 and "row 3" in str(result.summary())


def test_only_what_depends_on_the_row_is_lost():
    X = np.column_stack([np.ones(4), SEEN_ONCE[:, 0]])
    result = quietly(models.least_squares, X, Y)
    assert is_unbounded(result, of=lambda x: jnp.append(x, x.sum())) == [True, True, False]


def test_the_set_still_limits_the_interval():
    result = quietly(models.least_squares, SEEN_ONCE, Y, svi.Box([-9, 0], [9, 7]))
    close(np.array(quietly(result.confidence_interval))[:, 1], [0, 7])


@pytest.mark.parametrize(("n", "dtype"), [(5000, "f4"), slow(30, "f4"), slow(5000, "f8")])
def test_several_rows_in_any_units_are_named_by_label(n, dtype):
    X, y = regression_data(n=n)
    X = np.column_stack([X, 1e4 * (np.arange(n) == 4), 1e-3 * (np.arange(n) == 17)])
    table = pd.DataFrame(X.astype(dtype), index=[f"case{i}" for i in range(n)])
    with pytest.warns(svi.FailureWarning, match="row case4, row case17"):
        result = models.least_squares(table, y.astype(dtype), intercept=True)
    assert is_unbounded(result) == [False] * 4 + [True] * 2


@pytest.mark.slow
def test_as_many_rows_as_coefficients():
    assert is_unbounded(quietly(models.least_squares, *regression_data(n=3))) == [True] * 3


def test_a_row_that_alone_informs_two_variables():
    A = np.zeros((6, 3, 3))
    A[:, 0, 0], A[2, 1:, 1:] = 1, [[2, 1], [-1, 3]]
    b = -A @ np.ones(3) + np.outer(np.arange(6), [1, 0, 0])
    with pytest.warns(svi.FailureWarning, match="row 2"):
        fit = svi.fit(svi.AffineProblem(svi.Reals(3)), (A, b))
    assert is_unbounded(fit) == [False, True, True]


def test_clusters_that_are_also_effects():
    X = np.repeat(np.eye(2), 2, axis=0)
    with pytest.warns(svi.FailureWarning, match="cluster north, cluster south"):
        result = models.least_squares(X, Y, covariance=svi.Clustered(["north"] * 2 + ["south"] * 2))
    assert is_unbounded(result) == [True, True]


@pytest.mark.slow
def test_a_slope_within_clusters_keeps_its_interval():
    (X, y), groups = regression_data(), np.arange(60) % 12
    clustered = svi.Clustered(groups)
    design = np.column_stack([X[:, 0], np.eye(12)[groups]])
    result = quietly(models.least_squares, design, y, covariance=clustered)
    assert is_unbounded(result) == [False] + [True] * 12

    def within(column):
        return column - (np.bincount(groups, column) / 5)[groups]

    absorbed = models.least_squares(within(X[:, 0]), within(y), covariance=clustered)
    variance = [
        (np.linalg.inv(f.jacobian) @ f.corrected_covariance @ np.linalg.inv(f.jacobian))[0, 0]
        for f in (result.fit, absorbed.fit)
    ]
    close(*variance, 1e-7)


def test_an_event_within_one_block_of_a_series():
    X, y = regression_data()
    X = np.column_stack([X, np.isin(np.arange(60), [10, 11, 12])])
    with pytest.warns(svi.FailureWarning, match=r"block 1 \(rows 9 to 17\)"):
        result = models.least_squares(X, y, covariance=svi.NeweyWest(2))
    assert is_unbounded(result) == [False] * 3 + [True]


@pytest.mark.slow
def test_one_replicate_of_a_batch():
    problem = svi.Problem(squares, svi.Reals(2))
    X = np.stack([SEEN_ONCE, SEEN_ONCE + np.eye(4, 2)[::-1], np.repeat(np.eye(2), 2, axis=0)])
    with pytest.warns(svi.FailureWarning, match="in 1 of 3 replicates: row 3"):
        fits = svi.fit_batch(problem, (X, np.stack([Y] * 3)))
    assert is_unbounded(fits) == [[False, True], [False, False], [False, False]]


def test_a_fit_under_jit_warns_with_its_interval():
    result = jax.jit(lambda y: models.least_squares(SEEN_ONCE, y))(Y)
    assert is_unbounded(result) == [False, True]


@pytest.mark.slow
def test_the_other_intervals_keep_their_gradient():
    def high(y):
        return models.least_squares(SEEN_ONCE, y).confidence_interval().high[0]

    slope = jax.jit(jax.grad(high))(Y)
    assert np.all(np.isfinite(slope))
    close((slope[:3].sum(), slope[3]), (1, 0), 1e-7)


@pytest.mark.parametrize(
    "covariance", [None, slow(svi.Clustered([0, 0, 1, 2])), slow(svi.NeweyWest(1))]
)
def test_a_component_without_noise_keeps_zero_width(covariance):
    data = np.column_stack([Y, np.full(4, 0.7)])
    fit = svi.fit(svi.Problem(location, svi.Reals(2)), data, covariance=covariance)
    low, high = fit.confidence_interval()
    assert low[1] == high[1] == fit.x[1] and 0 < high[0] - low[0] < np.inf


def test_data_without_noise_keep_zero_width():
    X = regression_data(n=4)[0][:, :2]
    close(models.least_squares(X, X @ [1, 2]).confidence_interval(), ([1, 2], [1, 2]))


def test_one_cluster_is_refused():
    with pytest.raises(ValueError, match="groups"):
        models.least_squares(SEEN_ONCE, Y, covariance=svi.Clustered([7] * 4))
    with pytest.raises(ValueError, match="at least 2 clusters"):
        models.least_squares(
            SEEN_ONCE, Y, covariance=svi.Clustered([0, 0, 1, 1]), weights=[1, 1, 0, 0]
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "covariance", [svi.Clustered(np.arange(40) % 3), svi.NeweyWest(39)], ids=["clusters", "lags"]
)
def test_few_groups_keep_the_level(covariance):
    rng, truth = np.random.default_rng(4), np.array([1, 0, 0, 0.2, 0.5])
    X = rng.normal(size=(600, 40, 5))
    samples = (X, X @ truth + rng.normal(size=(600, 40)))
    fits = svi.fit_batch(svi.Problem(squares, svi.Orthant(5)), samples, covariance=covariance)
    low, high = np.asarray(fits.confidence_interval(0.9))
    assert np.mean((low <= truth) & (truth <= high), axis=0).min() > 0.9 - 3 * (0.09 / 600) ** 0.5

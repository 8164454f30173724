"""Targets and floors, and a portfolio's return and risk."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxsvi as svi
from bench.program_settings import MEANS, RISKS
from jaxsvi import models
from tests.helpers import close, daqp_solution

RETURNS = pd.DataFrame(
    np.random.default_rng(0).multivariate_normal(MEANS, RISKS, 400), columns=list("abcd")
)
MEAN, COVARIANCE = RETURNS.mean().to_numpy(), np.cov(RETURNS.T, ddof=0)


def least_variance(target, floor=0):
    return daqp_solution(COVARIANCE, np.zeros(4), [-MEAN], [-target], [np.ones(4)], [1], floor)


def test_targets_and_floors_agree_with_daqp():
    for target, floor in ((0.8, 0.2), (1.5, -0.5)):
        result = models.minimum_variance(RETURNS, target_return=target, floor=floor)
        close(result.x, least_variance(target, floor))
    result = models.minimum_variance(RETURNS, target_return=0.8, floor={"b": 0.4})
    x = least_variance(0.8, np.array([0, 0.4, 0, 0]))
    close((result.x, result.estimate("risk")), (x, np.sqrt(x @ COVARIANCE @ x)))


@pytest.mark.slow
@pytest.mark.parametrize("model", [models.minimum_variance, models.minimum_cvar])
def test_a_target_out_of_reach(model):
    with pytest.warns(svi.FailureWarning, match=f"out of reach.* above {MEAN.max():.4g} for"):
        result = model(RETURNS, target_return=5)
    assert result.status == svi.Status.INFEASIBLE
    for of in ("x", "return", "risk"):
        assert np.isnan(result.confidence_interval(of=of)).all()


@pytest.mark.slow
def test_the_risk_has_no_upper_end_if_the_target_may_be_out_of_reach():
    result = models.minimum_variance(RETURNS, target_return=MEAN.max() - 0.05)
    low, high = result.confidence_interval(of="risk")
    assert low < result.estimate("risk") < high == np.inf


@pytest.mark.slow
def test_the_risk_ignores_the_order_of_rows_where_a_draw_is_just_out_of_reach():
    rng = np.random.default_rng(2)
    returns = rng.normal([0.3, 0.6, 1.2], [1, 1.3, 2], size=(400, 3))
    orders = [rng.permutation(returns) for _ in range(6)]
    fits = [models.minimum_variance(rows, target_return=0.8, floor=0.05) for rows in orders]
    ends = np.array([fit.confidence_interval(0.9, of="risk") for fit in fits])
    assert np.ptp(ends, axis=0).max() < 1e-8


def test_a_fixed_portfolio_has_students_interval_for_its_return():
    result = models.mean_variance(RETURNS, 2, floor=0.25, cap=0.25, covariance="sample")
    expected = stats.ttest_1samp(RETURNS.mean(axis=1), 0).confidence_interval()
    close(result.confidence_interval(of="return"), expected)


@pytest.mark.slow
def test_errors_of_return_and_risk_agree_with_refits():
    """The infinitesimal jackknife, by DAQP on reweighted moments."""
    rows = RETURNS.to_numpy()

    def measures(weights):
        mean, covariance = np.average(rows, 0, weights), np.cov(rows.T, aweights=weights, ddof=0)
        x = daqp_solution(2 * covariance, -mean, A_eq=[np.ones(4)], b_eq=[1], lower=0)
        return np.array([mean @ x, np.sqrt(x @ covariance @ x)])

    effects = np.array([(measures(1 + step) - measures(1 - step)) for step in 1e-4 * np.eye(400)])
    variances = np.sum((effects / 2e-4) ** 2, axis=0) * 400 / 399
    result = pickle.loads(pickle.dumps(models.mean_variance(RETURNS, 2)))
    for of, value, variance in zip(
        ("return", "risk"), measures(np.ones(400)), variances, strict=True
    ):
        close(result.estimate(of), value)
        np.testing.assert_allclose(result.covariance_of(of), variance, rtol=1e-6)
        low, high = result.confidence_interval(of=of)
        close(result.p_value(high, of=of), 0.05, 1e-4)
        np.testing.assert_allclose(result.sample_size((high - low) / 2, of=of), 400, rtol=0.02)


@pytest.mark.slow
def test_a_target_that_binds_firmly_is_the_return():
    result = models.minimum_variance(RETURNS, target_return=0.9)
    close(np.array(result.confidence_interval(of="return")), [0.9, 0.9])
    assert result.confidence_interval(of="multipliers").low > 0


@pytest.mark.slow
def test_a_batch_of_portfolios():
    halves = RETURNS.to_numpy().reshape(2, 200, 4)
    results = jax.vmap(lambda rows: models.minimum_variance(rows, target_return=0.5))(halves)
    alone = models.minimum_variance(halves[1], target_return=0.5)
    for of in ("return", "risk"):
        close(
            np.array(results.confidence_interval(of=of))[:, 1],
            np.array(alone.confidence_interval(of=of)),
        )
    close(results.sample_size(0.01, of="risk")[1], alone.sample_size(0.01, of="risk"))


@pytest.mark.slow
def test_the_frontier_is_drawn_inside_its_band():
    ax = svi.plot.frontier(RETURNS, ax=Figure().subplots())
    risks, means = ax.lines[0].get_data()
    best = np.array([least_variance(mean) for mean in means])
    close(risks, np.sqrt(np.sum(best @ COVARIANCE * best, axis=1)))
    assert means[0] < 0.6 and means[-1] > 0.9 * MEAN.max()
    assert "unbounded from a return of" in ax.collections[0].get_label()
    assert ax.collections[0].get_paths()[0].contains_points(ax.lines[0].get_xydata()[1:-1]).all()


@pytest.mark.filterwarnings("error::jaxsvi.DataWarning")
def test_a_level_that_is_meant_as_the_tail():
    with pytest.raises(svi.DataWarning, match=r"worst 5% is meant, pass 0\.95"):
        models.minimum_cvar(RETURNS, 0.05)


def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match="`floor` is above `cap` for 'b'"):
        models.minimum_variance(RETURNS, floor={"b": 0.5}, cap=0.4)
    with pytest.raises(ValueError, match="`target_return` must be one number"):
        models.minimum_variance(RETURNS, target_return=[1, 2])
    with pytest.raises(ValueError, match="`target_return` must be finite"):
        models.minimum_cvar(RETURNS, target_return=np.inf)

"""`hinge`, and the models that have one: exact by default, and smoothed at a given width."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, stats

import jaxsvi as svi
from bench import kinks
from bench.program_settings import exact_cvar, exact_newsvendor, industry_returns, slsqp
from jaxsvi import models
from jaxsvi.models._inputs import read_shared_limits
from tests.helpers import central_difference, close, quietly, regression_data, slow

ENGEL = sm.datasets.engel.load_pandas().data
# The exact lines, and the slopes' standard errors by the pairs bootstrap.
LINES = {0.1: (110.142, 0.40177), 0.5: (81.482, 0.56018), 0.9: (67.351, 0.68630)}
ERRORS = {0.1: 0.047, 0.5: 0.036, 0.9: 0.027}
DEMAND = np.random.default_rng(0).gamma([4, 9, 2], [25, 10, 30], size=(201, 3))
COSTS, PRICES = ([4, 3, 2], [1, 1, 2]), [[2.03, 0.97, 1.51]]


def engel(quantile, **options):
    X, y = ENGEL[["income"]], ENGEL["foodexp"]
    return models.quantile_regression(X, y, quantile, intercept=True, **options)


def stock(demand=DEMAND, budget=300, **options):
    return models.newsvendor(demand, *COSTS, A=PRICES, b=[budget], **options)


def of_groups(quantile, first, second, **options):
    X = np.eye(2).repeat([len(first), len(second)], axis=0)
    return models.quantile_regression(X, np.append(first, second), quantile, **options)


def test_hinge_is_a_convolution():
    points = np.array([-30.0, -1.5, 0, 0.3, 40])
    expected = [
        integrate.quad(lambda e, u=u: (u + 2 * e) * stats.norm.pdf(e), -u / 2, 40, epsabs=0)[0]
        for u in points
    ]
    np.testing.assert_allclose(svi.hinge(points, 2), expected, rtol=1e-9)
    slopes = jax.vmap(jax.grad(svi.hinge, (0, 1)), (0, None))(points, 2.0)
    close(slopes, (stats.norm.cdf(points / 2), stats.norm.pdf(points / 2)))
    close(jax.hessian(svi.hinge)(0.3, 2.0), stats.norm.pdf(0.3, scale=2))
    assert svi.hinge(jnp.ones((2, 3), jnp.float32), np.ones(3)).dtype == np.float32
    close(svi.hinge(5, 1e-300), 5)
    assert np.isnan(jax.jit(svi.hinge)(1.0, jnp.array([-1.0, 0.0]))).all()


def test_engels_lines_and_their_widths():
    for quantile, line in LINES.items():
        result = engel(quantile)
        np.testing.assert_allclose(result.x, line, rtol=2e-5)
        low, high = result.confidence_interval()
        assert 0.7 < (high[1] - low[1]) / (2 * 1.96 * ERRORS[quantile]) < 1.4


def test_each_group_has_its_own_quantile_and_interval():
    result = of_groups(0.75, np.arange(1, 11), np.arange(100, 3001, 100))
    assert result.x.tolist() == [8, 2300]
    # All ten lie below this quantile with a chance of 0.056, so they put no ceiling on it.
    close(result.confidence_interval(), ([5, 1800], [np.inf, 2800]))
    ranks = np.arange(1, 21)
    for spread in (100.0, 1e3, 1e6):
        result = of_groups(0.5, ranks, spread * ranks)
        low, high = np.array(result.confidence_interval()) / [1, spread]
        close(result.x / np.array([1, spread]), [10, 10])
        # The sign test's interval is from the 6th to the 15th.
        assert np.all((low > 4.999) & (low <= 6) & (high >= 15) & (high < 16.001))
        assert np.all(np.abs(np.log(result.fit.standard_error / np.array([1, spread]) / 2.2)) < 0.5)


def test_ties_and_zeros_are_ordinary_data():
    result = of_groups(0.5, np.zeros(30), np.arange(1, 11))
    assert result.x.tolist() == [0, 5]
    assert result.tied
    low, high = result.confidence_interval()
    close((low, high), ([0, 2], [0, 9]))
    # The group that ties hold still leaves all the noise of a contrast to the other.
    close(result.confidence_interval(of=lambda x: x[1] - x[0]), (2, 9))
    rng = np.random.default_rng(0)
    y = np.where(rng.random(235) < 0.7, 0, rng.lognormal(size=235))
    result = models.quantile_regression(ENGEL[["income"]], y, 0.5, intercept=True)
    assert (result.x.tolist(), result.p_value().tolist()) == ([0, 0], [1, 1])


@pytest.mark.slow
def test_the_worst_settings_that_a_search_found():
    """Two tied quantiles that must both jump; and a slope that correlated ones can stand in for."""
    coding, laws = np.array([[1.0, 0], [1, 1]]), [stats.poisson(4.7), stats.poisson(2.6)]
    tied = kinks.groups("", laws, 0.5, 100, coding)
    signed = kinks.plane("", stats.norm(), 0.05, 300, 10, [0, 0, 2.65, 0, 0], 0.9)
    for program in (tied, signed):
        assert np.all(kinks.measure(program, 0, 2000, (0.9, 0.99))[0] > [0.88, 0.98])


def test_p_values_invert_the_intervals_and_are_near_the_sign_tests():
    result = of_groups(0.5, np.arange(1, 102), np.arange(1, 102))
    for level in (0.8, 0.99):
        low, high = result.confidence_interval(level)
        assert np.all(result.p_value(high - 0.01) >= 1 - level)
        assert np.all(result.p_value(low - 0.01) < 1 - level)
    np.testing.assert_allclose(result.p_value(60.5), stats.binomtest(60, 101).pvalue, rtol=0.2)


def test_newsvendors_agree_with_highs_whatever_their_scales_and_budget():
    rng = np.random.default_rng(3)
    for share in np.repeat([0.01, 0.1, 0.3, 0.6, 0.9, 2], 3):
        demand = rng.gamma(10 ** rng.uniform(-0.3, 3, 3), 10 ** rng.uniform(-1, 2, 3), (201, 3))
        budget = share * demand.mean(axis=0) @ PRICES[0]
        result, exact = stock(demand, budget), exact_newsvendor(demand, *COSTS, PRICES, [budget])
        close((result.x, result.value), (exact.x[:3], exact.fun), 1e-7)
        close(result.estimate("shadow_prices"), -exact.ineqlin.marginals[-1:], 1e-7)


def test_intermittent_demand():
    days = np.repeat([0.0, 100], [80, 20])
    demand = np.column_stack([days, days, np.full(100, 7)])
    result = models.newsvendor(demand, [3, 1, 1], [1, 3, 1], A=PRICES, b=[1e6])
    close((result.x, result.value), ([0, 0, 7], 60 + 20))
    # One day in five is not far from one in four, beyond which the first order would be 100.
    close(result.confidence_interval(), ([0, 0, 7], [100, 0, 7]))
    assert result.tied.all()
    # No demand in 30 days does not show that there is none on 5% of them.
    unseen = models.newsvendor(np.zeros((30, 3)), [19, 1, 1], 1, A=PRICES, b=[2.03e6])
    close(unseen.confidence_interval().high, [1e6, 0, 0])


def test_cash_that_returns_exactly_nothing():
    result = models.minimum_cvar(np.column_stack([np.linspace(-0.04, 0.05, 100), np.zeros(100)]))
    assert result.ok
    close((result.x, result.value), ([0, 1], 0), 1e-15)


@pytest.mark.slow
def test_cvar_and_signed_slopes_agree_with_highs():
    returns = industry_returns()
    for target in (None, 0.0105):
        result = models.minimum_cvar(returns, target_return=target)
        close(result.fit.x, exact_cvar(returns, 0.95, target), 1e-7)
        close(result.estimate("return"), returns.mean(axis=0) @ np.asarray(result.x))
    assert quietly(models.minimum_cvar, returns, target_return=1.0).status == svi.Status.INFEASIBLE
    X, y = regression_data()
    A, costs = np.hstack([X, np.eye(60), -np.eye(60)]), np.repeat([0, 0.3, 0.7], [3, 60, 60])
    result = models.quantile_regression(X, y, 0.3, svi.Orthant(3))
    close(result.x, optimize.linprog(costs, A_eq=A, b_eq=y).x[:3], 1e-7)


def test_a_width_that_is_given_still_smooths():
    width, (underage, overage) = np.array([5.0, 8, 3]), np.array(COSTS)
    result = stock(width=width)

    def loss(x):
        t = (DEMAND - x) / width
        short = width * (stats.norm.pdf(t) + t * stats.norm.cdf(t)).mean(axis=0)
        return short @ (underage + overage) + x @ overage

    close(result.x, slsqp(loss, np.full(3, 50.0), lambda x: PRICES @ x - 300), 1e-6)
    surplus = np.asarray(result.x) - DEMAND
    close(result.value, np.maximum(overage * surplus, -underage * surplus).sum(axis=1).mean())
    close(result.width, width)
    close(stock(width=stock().width).x, stock().x)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxsvi.FailureWarning")
def test_narrow_widths_come_near_the_exact_solutions():
    """They leave nothing for intervals, and the fits say so."""
    for (quantile, line), width in itertools.product(LINES.items(), (1e-4, 1e-6)):
        result = engel(quantile, width=width)
        assert result.ok
        np.testing.assert_allclose(result.x, line, atol=1e-3)
    for budget in (10, 120, 300, 1000):
        result = stock(budget=budget, width=1e-5)
        assert result.ok
        close(result.x, stock(budget=budget).x, 1e-4)
    assert "a width of 20" in repr(engel(0.9, width=20).summary())


def test_units_order_and_outliers_do_not_matter():
    result = stock()
    for unit in (1e-6, 1e6):
        scaled = stock(unit * DEMAND[::-1], unit * 300)
        close(scaled.x / unit, result.x)
        close(np.array(scaled.confidence_interval()) / unit, np.array(result.confidence_interval()))
    close(stock(np.where(DEMAND.max(axis=0) == DEMAND, 1e12, DEMAND)).x, result.x)


def test_one_limit_may_be_a_vector():
    close(models.newsvendor(DEMAND, *COSTS, A=PRICES[0], b=300).x, stock().x)
    by_name = dict(zip("cba", PRICES[0][::-1], strict=True))
    close(read_shared_limits(by_name, [300], [tuple("abc")], 3, "goods"), (PRICES, [300]))


def test_a_pickle_keeps_the_real_problem():
    result = stock(pd.DataFrame(DEMAND, columns=list("abc")))
    again = pickle.loads(pickle.dumps(result))
    close(tuple(again.confidence_interval()), tuple(result.confidence_interval()))


def test_weights_of_zero_drop_rows():
    kept = np.arange(201) % 3 > 0
    weighted, dropped = stock(weights=kept), stock(DEMAND[kept])
    close(weighted.x, dropped.x)
    close(tuple(weighted.confidence_interval()), tuple(dropped.confidence_interval()))


@pytest.mark.slow
@pytest.mark.parametrize("width", [None, 5.0])
def test_derivatives(width):
    @jax.jit
    def answers(inputs):
        demand, underage, budget = inputs
        result = models.newsvendor(demand, underage, COSTS[1], A=PRICES, b=budget, width=width)
        low, high = result.confidence_interval()
        return jnp.stack([*result.x, *result.fit.standard_error, result.value, *(high - low)])

    rng = np.random.default_rng(2)
    point = DEMAND, np.array(COSTS[0], float), np.array([300.0])
    way = rng.normal(size=(201, 3)), np.array([1.0, 2, -1]), np.ones(1)
    pairs = zip(jax.jacrev(answers)(point), way, strict=True)
    slopes = sum(np.tensordot(a, b, b.ndim) for a, b in pairs)
    close(slopes, central_difference(answers, point, way, 1e-6), 1e-5)


@pytest.mark.slow
def test_a_bad_member_of_a_batch_fails_alone():
    X, y = regression_data(n=100)
    results = jax.vmap(lambda quantile: models.quantile_regression(X, y, quantile))(
        jnp.array([0.5, 1.5, 0.8])
    )
    assert results.ok.tolist() == [True, False, True]
    alone = models.quantile_regression(X, y, 0.8)
    close(results.p_value()[2], alone.p_value(), 1e-5)
    close(results.estimate(lambda x: x[0])[2], alone.x[0])


@pytest.mark.slow
def test_single_precision():
    single, double = stock(DEMAND.astype(np.float32)), stock()
    assert single.x.dtype == np.float32
    close(single.x, double.x, 1e-6)
    # An end is a vertex, and rounding may choose the next one.
    step = np.diff(np.sort(DEMAND, axis=0)[40:160], axis=0).max(axis=0)
    ends = np.array([single.confidence_interval(), double.confidence_interval()])
    assert np.all(np.abs(ends[0] - ends[1]) <= step)


@pytest.mark.slow
def test_clusters_of_repeated_rows_tell_no_more_than_the_rows():
    repeated = models.newsvendor(
        DEMAND[:61].repeat(4, axis=0), *COSTS, covariance=svi.Clustered(np.arange(244) // 4)
    )
    (low, high), plain = repeated.confidence_interval(), models.newsvendor(DEMAND[:61], *COSTS)
    close(repeated.x, plain.x)
    assert np.all(np.abs((high - low) / np.diff(plain.confidence_interval(), axis=0)[0] - 1) < 0.25)


@pytest.mark.slow
def test_collinear_predictors_are_named():
    X, y = regression_data()
    result = quietly(models.quantile_regression, np.column_stack([X, X[:, 0]]), y, 0.5)
    assert result.status == svi.Status.SINGULAR
    assert result.fit.unidentified.tolist() == [True, False, False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: svi.hinge(1.0, 0), "`width` must be positive"),
        (lambda: engel(90), "`quantile` must be strictly between 0 and 1.*pass 0.9"),
        (lambda: engel(0), "`quantile`"),
        (lambda: engel(1), "`quantile`"),
        (lambda: engel(np.nan), "`quantile`"),
        (lambda: engel([0.1, 0.5]), "`quantile` must be one number"),
        (lambda: engel(0.5, width=-1), "`width` must be positive"),
        (lambda: models.newsvendor(DEMAND, -1, 1), "`underage` must not be negative"),
        (lambda: models.newsvendor(DEMAND, 1, [1, -1, 1]), "`overage` must not be negative"),
        (lambda: models.newsvendor(DEMAND, 0, 0), "`underage . overage` must be positive"),
        (lambda: models.newsvendor(DEMAND, [1, 1], 1), "`underage` has shape"),
        (lambda: models.newsvendor(DEMAND, {"a": 1}, 1, names=["a", "b", "c"]), "no value for 'b'"),
        (lambda: models.newsvendor(DEMAND, 1, 1, A=[[1, 1]], b=[1]), "each of the 3 goods"),
        (lambda: models.minimum_cvar(DEMAND - 80, 95), "`level`"),
        slow(lambda: stock().confidence_interval(of="risk"), "'risk' is not a variable.* must be"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()

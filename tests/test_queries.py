"""The optimal value, the gap, p-values, sample sizes and covariances, from one fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import jaxsvi as svi
from tests.helpers import central_difference, close, location, regression_data, slow, squares

ROWS = np.random.default_rng(0).normal([0.2, -0.1], 1, (30, 2))
PLAIN = {"covariance": "sample"}


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def free_means(rows=ROWS, **options):
    return svi.fit(svi.Problem.from_loss(distance, svi.Reals(rows.shape[1])), rows, **options)


def test_p_values_far_from_kinks_are_students():
    fit = free_means(**PLAIN)
    for null in (0.0, 0.5, [0.3, -2.0]):
        expected = stats.ttest_1samp(ROWS - null, 0).pvalue
        np.testing.assert_allclose(fit.p_value(null), expected, rtol=1e-3)
    close(fit.to_frame().p_value, fit.p_value())


def test_a_p_value_is_where_the_interval_lets_go():
    fit = svi.fit(svi.Problem(squares, svi.Orthant(3)), regression_data(beta=(0.5, -0.1, 0.1)))
    for level in (0.6, 0.99):
        close(fit.p_value(fit.confidence_interval(level).high), np.full(3, 1 - level), 1e-4)
    close(fit.p_value(fit.x), np.ones(3))
    close(fit.p_value(-1), np.zeros(3))


def test_the_sample_size_for_a_mean():
    fit, sizes = free_means(**PLAIN), np.arange(3, 5000)
    for wanted in (0.05, 0.6):
        widths = stats.t.ppf(0.95, sizes * 29 / 30) / sizes**0.5 * ROWS.std(0, ddof=1)[:, None]
        close(fit.sample_size(wanted, 0.9), sizes[np.argmax(widths <= wanted, axis=1)])


def test_covariances_agree_with_statsmodels():
    X, y = regression_data()
    fit, contrast = svi.fit(svi.Problem(squares, svi.Reals(3)), (X, y)), np.array([1.0, -1, 0])
    plain, jackknife = (sm.OLS(y, X).fit(cov_type=kind).cov_params() for kind in ("HC0", "HC3"))
    close(fit.covariance_of(), plain * 60 / 59)
    found = fit.covariance_of(lambda x: contrast @ x, corrected=True)
    close(found, [[contrast @ jackknife @ contrast * 59 / 60]])


def test_the_value_is_corrected_to_the_unbiased_variance():
    fit = free_means(**PLAIN)
    close(fit.value, ROWS.var(axis=0).sum() / 2)
    ends = fit.confidence_interval(of="value", method="wald")
    losses = np.sum((ROWS - ROWS.mean(axis=0)) ** 2, axis=1) / 2
    close(np.mean(ends), ROWS.var(axis=0, ddof=1).sum() / 2)
    close(ends.high - ends.low, 2 * stats.norm.ppf(0.975) * stats.sem(losses))


def test_the_gap_of_a_mean_is_students_half_width_squared():
    rows = ROWS[:, :1]
    expected = (stats.t.ppf(0.95, 29) * stats.sem(rows[:, 0])) ** 2 / 2
    np.testing.assert_allclose(free_means(rows, **PLAIN).optimality_gap(0.9), expected, rtol=0.01)


@pytest.mark.slow
def test_weights_of_zero_drop_rows_from_every_answer():
    kept = np.arange(30) % 3 > 0
    weighted, dropped = free_means(weights=kept), free_means(ROWS[kept])
    for ask in (
        lambda fit: (fit.value, *fit.confidence_interval(of="value"), fit.optimality_gap()),
        lambda fit: (fit.p_value(), fit.covariance_of()),
        lambda fit: fit.sample_size(0.1),
    ):
        close(ask(weighted), ask(dropped), 1e-6)


@pytest.mark.slow
def test_repeated_rows_in_clusters_add_nothing_to_the_value():
    clusters = svi.Clustered(np.repeat(np.arange(30), 4))
    repeated = free_means(np.repeat(ROWS, 4, axis=0), covariance=clusters)
    close(repeated.covariance_of("value"), free_means().covariance_of("value"))
    close(repeated.optimality_gap(), free_means().optimality_gap())


@pytest.mark.slow
def test_derivatives():
    @jax.jit
    def answers(rows):
        fit = svi.fit(svi.Problem.from_loss(distance, svi.Orthant(2)), rows)
        ends = fit.confidence_interval(of="value")
        return jnp.stack([fit.value, *ends, fit.optimality_gap(), fit.p_value(0.3)[0]])

    way = np.random.default_rng(1).normal(size=ROWS.shape)
    close(jax.jvp(answers, [ROWS], [way])[1], central_difference(answers, ROWS, way), 2e-3)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.value, "needs a loss"),
        (lambda fit: fit.confidence_interval(of="value"), "`Problem.from_loss`"),
        (lambda fit: fit.optimality_gap(), "needs a loss"),
        (lambda fit: fit.p_value([0, 0, 0]), "`null` must be one number, or have the shape"),
        (lambda fit: fit.p_value(np.inf), "`null` must be finite"),
        (lambda fit: fit.sample_size(0), "`half_width` must be positive"),
        (lambda fit: fit.sample_size(0.1, 95), "`level`"),
        (lambda fit: fit.covariance_of("risk"), "`of` must be"),
        slow(
            lambda _: free_means(covariance=np.eye(2)).confidence_interval(of="value"),
            "noise of the loss",
        ),
    ],
)
def test_mistakes_name_their_cause(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(svi.fit(svi.Problem(location, svi.Reals(2)), ROWS, **PLAIN))

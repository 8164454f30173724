"""Generalised linear models, against statsmodels, CVXPY and score intervals."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxsvi as svi
from jaxsvi import models

RNG, N = np.random.default_rng(0), 150
X, WEIGHTS, YEARS = RNG.normal(size=(N, 3)), RNG.uniform(0.5, 2, N), RNG.uniform(0.5, 3, N)
SCORES = 0.3 + X @ [0.5, -0.3, 0.2] + np.log(YEARS)
FAMILIES = {
    "poisson": (
        RNG.poisson(np.exp(SCORES)),
        sm.families.Poisson(),
        lambda s, y: cp.exp(s) - cp.multiply(y, s),
    ),
    "binomial": (
        RNG.logistic(size=N) < SCORES,
        sm.families.Binomial(),
        lambda s, y: cp.logistic(s) - cp.multiply(y, s),
    ),
    "gamma": (
        1e6 * np.exp(SCORES) * RNG.gamma(2, size=N),
        sm.families.Gamma(sm.families.links.Log()),
        lambda s, y: cp.exp(np.log(y) - s) + s,
    ),
    "gaussian": (
        SCORES + RNG.normal(size=N),
        sm.families.Gaussian(),
        lambda s, y: cp.square(s - y),
    ),
}
TABLE = pd.DataFrame(X, columns=list("abc")).assign(
    w=WEIGHTS, years=YEARS, y=FAMILIES["poisson"][0]
)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_with_weights_and_an_offset(family):
    y, theirs, loss = FAMILIES[family]
    y, offset, design = y.astype(float), np.log(YEARS), sm.add_constant(X)
    given = {"family": family, "offset": offset, "weights": WEIGHTS, "intercept": True}
    free = models.glm(X, y, svi.Box(-9, 9, dim=3), **given)
    expected = sm.GLM(y, design, theirs, offset=offset, var_weights=WEIGHTS).fit(tol=1e-13)
    assert_allclose(free.x, expected.params, atol=1e-8)
    means = expected.predict(design[:4], offset=offset[:4])
    assert_allclose(free.predict(X[:4], None, offset=offset[:4]), means, rtol=1e-7)

    signed, beta = models.glm(X, y, svi.Box([0, 0, -9], [0.4, 9, 9]), **given), cp.Variable(4)
    objective = cp.Minimize(WEIGHTS @ loss(design @ beta + offset, y) / N)
    cp.Problem(objective, [beta[1:3] >= 0, beta[1] <= 0.4]).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    assert_allclose(signed.x, beta.value, atol=1e-6)
    assert signed.x[2] == 0


def test_poisson_errors_are_the_sandwich_and_follow_overdispersion():
    y = RNG.poisson(5 * np.exp(SCORES) * RNG.gamma(2, 0.5, N))
    fit = models.glm(X, y, family="poisson", offset=np.log(YEARS), intercept=True)
    model = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=np.log(YEARS))
    sandwich = model.fit(cov_type="HC0", tol=1e-13).cov_params()
    assert_allclose(fit.covariance_of(), sandwich * N / (N - 1), rtol=1e-6)
    low, high = fit.confidence_interval()
    assert np.all(high - low > 2 * 1.96 * np.sqrt(np.diag(sandwich)))


def test_a_formula_with_columns_by_name_and_predictions():
    groups = np.arange(N) % 15
    fit = models.glm(
        "y ~ a + b + c",
        data=TABLE.assign(g=groups),
        family="poisson",
        offset="np.log(years)",
        constraints="b >= 0",
        weights="w",
        covariance=svi.Clustered("g"),
    )
    same = {"offset": np.log(YEARS), "weights": WEIGHTS, "covariance": svi.Clustered(groups)}
    arrays = models.glm(X, TABLE["y"], "x[1] >= 0", family="poisson", intercept=True, **same)
    assert_allclose(fit.confidence_interval(), arrays.confidence_interval(), rtol=1e-9)
    rates = arrays.predict(X[:3])
    counts = pickle.loads(pickle.dumps(fit)).predict(TABLE[:3])
    assert_allclose(counts, np.array(rates) * YEARS[:3], rtol=1e-8)
    assert_allclose(fit.predict(TABLE[:3], level=None), counts.estimate, rtol=1e-12)
    assert_allclose(fit.predict(TABLE[:3], None, offset="np.log(2 * years)"), 2 * counts.estimate)
    with pytest.raises(ValueError, match="different orders"):
        fit.predict(TABLE[:3], None, offset=TABLE["years"][2::-1])


@pytest.mark.filterwarnings("ignore::jaxsvi.NonlinearityWarning")
@pytest.mark.parametrize("events", [0, 1, 3])
def test_rare_counts_get_at_least_the_score_interval(events):
    y = (np.arange(40) < events).astype(float)
    fit = models.glm(np.ones(40), y, svi.Box([-12], [5]), family="poisson")
    z = 1.959964
    assert (
        np.exp(fit.confidence_interval().high[0]) >= (z / 2 + (z**2 / 4 + events) ** 0.5) ** 2 / 40
    )


@pytest.mark.filterwarnings("ignore::jaxsvi.NonlinearityWarning")
@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_small_group_with_no_event_may_be_like_the_rest(unit):
    exposed, y = np.arange(105) >= 100, unit * (np.arange(105) < 10)
    fit = models.glm(exposed, y, svi.Box([-5], [5]), family="poisson", intercept=True)
    assert fit.confidence_interval().high[1] > 0 and fit.p_value()[1] > 0.3
    with pytest.warns(svi.FailureWarning, match="separation"):
        assert not models.glm(exposed, y, family="poisson", intercept=True).ok


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_equal_responses_have_some_width(family):
    y = np.append(np.full(12, 5.0), 1 + RNG.poisson(6, 12))
    low, high = models.glm(np.repeat(np.eye(2), 12, 0), y, family=family).confidence_interval()
    assert high[0] - low[0] > 0.1


def test_logistic_is_the_binomial_family_with_trials_and_an_offset():
    successes, offset = RNG.binomial(8, 1 / (1 + np.exp(-SCORES))), np.log(YEARS)
    given = {"trials": 8, "offset": offset, "intercept": True}
    fit = models.glm(X[:12], successes[:12], family="binomial", **given | {"offset": offset[:12]})
    counts = np.column_stack([successes, 8 - successes])[:12]
    theirs = sm.GLM(counts, sm.add_constant(X[:12]), sm.families.Binomial(), offset=offset[:12])
    theirs = theirs.fit(tol=1e-13)
    assert_allclose(fit.x, theirs.params, atol=1e-8)
    assert_allclose(fit.covariance_of(), theirs.cov_params(), rtol=1e-6)


def test_in_a_trace():
    def slope(y):
        return models.glm(X, y, svi.Orthant(3), family="poisson", intercept=True).x[1]

    y = TABLE["y"].to_numpy(float) + 0.5
    step = 1e-5 * np.eye(N)[0]
    assert_allclose(jax.grad(slope)(y)[0], (slope(y + step) - slope(y - step)) / 2e-5, rtol=1e-5)
    fits = jax.vmap(lambda y: models.glm(X, y, family="poisson").ok)(np.stack([y, -y]))
    assert fits.tolist() == [True, False]


def test_the_other_regressions_take_keywords():
    given = {"data": TABLE, "constraints": "b >= 0"}
    lasso = models.lasso("y ~ a + b", penalty=0.1, **given)
    assert_allclose(lasso.x, models.lasso("y ~ a + b", TABLE, 0.1, constraints="b >= 0").x)
    median = models.quantile_regression("y ~ a + b", quantile=0.5, **given)
    assert median.x[2] == 0 and median.names == ("Intercept", "a", "b")


def test_mistakes_name_their_cause():
    def poisson(formula="y ~ a", table=TABLE, **options):
        return models.glm(formula, data=table, **{"family": "poisson"} | options)

    for call, message in (
        (lambda: poisson("b ~ a"), "response 'b' must not be negative in the poisson family"),
        (lambda: poisson(family="gamma"), 'must be positive .* is 0 in row .* use "poisson"'),
        (lambda: poisson(family="binomial"), "response 'y' must be between 0 and 1"),
        (lambda: models.glm(X, X[:, 0], family="gamma"), "`y` must be positive"),
        (lambda: poisson(family="Poison"), "nearest: 'poisson'"),
        (lambda: poisson(offset=YEARS[1:]), r"`offset` must .* \(150,\)"),
        (lambda: poisson(offset="np.log(y)"), "infinite"),
        (lambda: poisson("y ~ a + offset(years)"), "Pass an offset as `offset`"),
        (lambda: poisson(trials=3), "for the binomial family"),
        (lambda: poisson(weights="W"), "no column 'W'. The nearest: 'w'"),
        (lambda: poisson(table=TABLE.assign(a=TABLE["a"].shift())), "^`data` has a missing value"),
        (lambda: poisson(constraints="d >= 0"), "^`constraints` has"),
        (lambda: models.least_squares("y ~ a", "a >= 0", data=TABLE), "by keyword"),
        (lambda: models.least_squares(X, data=TABLE), "`X` must be one"),
    ):
        with pytest.raises(ValueError, match=message):
            call()

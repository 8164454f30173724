"""Absorbed effects and two-way clusters, against pyfixest, dense dummies and refits."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.sandwich_covariance import cov_cluster_2groups

import jaxsvi as svi
from jaxsvi import models
from jaxsvi.models import _leverage
from jaxsvi.models._effects import read_factor
from jaxsvi.models._within import Projection
from tests.helpers import assert_covers


def panel(firms=24, years=5, share=1.0, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    effects = rng.normal(size=firms)[firm] + rng.normal(size=years)[year] / 2
    a, b = rng.normal(size=(2, len(firm))) + effects / 2
    score = 0.5 * a - 0.3 * b + effects
    table = pd.DataFrame({"firm": [f"f{k}" for k in firm], "year": 2000 + year, "a": a, "b": b})
    table = table.assign(
        y=score + rng.normal(size=len(a)),
        count=rng.poisson(np.exp(score)),
        w=rng.uniform(0.5, 2, len(a)),
        buyer=rng.integers(7, size=len(a)),
    )
    return table[rng.random(len(a)) < share]


BALANCED, RAGGED = panel(), panel(60, 5, 0.55)


@pytest.mark.parametrize("effects", ["firm", "firm + year + buyer", "firm + year^buyer"])
def test_estimates_equal_pyfixests(effects):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import pyfixest

        tight = {
            "data": RAGGED,
            "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-12, fixef_maxiter=10**6),
        }
        squares = pyfixest.feols(f"y ~ a + b | {effects}", weights="w", **tight)
        counts = pyfixest.fepois(
            f"count ~ a + b | {effects}", iwls_tol=1e-13, iwls_maxiter=100, **tight
        )
    fit = models.least_squares(f"y ~ a + b | {effects}", RAGGED, weights="w")
    assert fit.names == ("a", "b") and fit.fit.n == squares._N < len(RAGGED)
    assert_allclose(fit.x, squares.coef(), atol=1e-8)
    fit = models.glm(f"count ~ a + b | {effects}", RAGGED, family="poisson")
    assert_allclose(fit.x, counts.coef(), atol=1e-7)
    assert "in a level with no event" in str(fit.summary())


@pytest.mark.parametrize(
    ("family", "effects", "clusters"),
    [
        ("gaussian", ["firm", "year"], None),
        ("gaussian", ["year"], "buyer"),
        ("gaussian", ["firm"], "year"),
        ("poisson", ["year"], None),
        ("poisson", ["year"], "firm"),
    ],
)
def test_the_jackknife_is_that_of_dense_dummies(family, effects, clusters):
    left = f"{'y' if family == 'gaussian' else 'count'} ~ a + b"
    given = {"data": BALANCED, "family": family, "constraints": "b >= -0.1"}
    given["covariance"] = clusters and svi.Clustered(clusters)
    absorbed = models.glm(f"{left} | {' + '.join(effects)}", **given)
    dense = models.glm(" + ".join([left, *(f"C({name})" for name in effects)]), **given)
    ours, theirs = absorbed.to_frame(), dense.to_frame().loc[["a", "b"]]
    assert ours["active"].tolist() == ["", "lower"]
    for column in ("estimate", "multiplier", "standard_error"):
        assert_allclose(ours[column], theirs[column], rtol=1e-7)
    assert_allclose((ours["high"] - ours["low"])["a"], (theirs["high"] - theirs["low"])["a"], 0.03)
    means = pickle.loads(pickle.dumps(absorbed)).predict(BALANCED[::7], level=None)
    assert_allclose(means, dense.predict(BALANCED[::7], level=None), rtol=1e-7)


def test_effects_within_clusters_give_the_jackknife_of_refits():
    formula, firms = "y ~ a + b | firm + year", BALANCED["firm"]
    fit = models.least_squares(formula, BALANCED, covariance=svi.Clustered(firms))
    changes = [models.least_squares(formula, BALANCED[firms != f]).x - fit.x for f in set(firms)]
    changes = np.array(changes)
    assert_allclose(fit.covariance_of(corrected=True), changes.T @ changes * 23 / 24, rtol=1e-7)


def test_singletons_leave_with_their_weights_and_clusters():
    sizes = RAGGED.groupby("firm")["y"].transform("size")
    fits = [
        models.least_squares(
            "y ~ a + C(buyer) | firm",
            table,
            "increasing(buyer)",
            weights=table["w"],
            covariance=svi.Clustered("firm", "year"),
        )
        for table in (RAGGED, RAGGED[sizes > 1])
    ]
    assert_allclose(*(fit.confidence_interval() for fit in fits), atol=1e-10)
    assert f"Rows left out: {np.sum(sizes == 1)} alone in their level" in str(fits[0].summary())
    assert np.all(np.diff(np.append(0, fits[0].x[1:])) >= -1e-15)


@pytest.mark.filterwarnings("ignore::jaxsvi.NonlinearityWarning")
def test_a_predictor_that_separates_is_reported_or_gets_a_wide_interval():
    table = BALANCED.assign(rare=(BALANCED["count"] == 0) & (np.arange(120) % 9 == 0))
    with pytest.warns(svi.FailureWarning, match="separation"):
        assert not models.glm("count ~ a + rare | year", table, family="poisson").ok
    fit = models.glm("count ~ a + rare | year", table, "rare >= -9", family="poisson")
    assert fit.x[1] == -9 and fit.confidence_interval().high[1] > -2


def test_mistakes_name_their_cause():
    table = BALANCED.assign(size=BALANCED.groupby("firm")["a"].transform("mean") + 1e6)
    table = table.assign(age=table["size"] + table["year"], gap=table["firm"].shift())
    fit = models.least_squares("y ~ a | firm", table)
    for call, message in (
        ("y ~ a + size | year + firm", "effects of firm absorb 'size'"),
        ("y ~ age + a | firm + year", "effects of firm and year absorb 'age'"),
        ("y ~ a | frim", "'frim' is not a column of `data`. The nearest: 'firm'"),
        ("y ~ a | gap", "missing value in column 'gap', row 0"),
        ("y ~ a | w", "alone in its level of w"),
        ("y ~ 1 | firm", "no predictor beside"),
        ("y ~ a | firm | b ~ w", "may have one"),
        (lambda: models.logistic("I(y > 0) ~ a | firm", table), "not in the binomial family"),
        (lambda: models.lasso("y ~ a | firm", table, 0.1), "C.firm."),
        (lambda: fit.predict(table), "level=None"),
        (lambda: fit.predict({"a": 1, "firm": "new"}, None), "level new of firm"),
        (lambda: models.least_squares("y ~ a", {"y;a;w": ["1;2;3"] * 9}, weights="w"), "sep=';'"),
        (lambda: fit.value, "no `value`"),
    ):
        with pytest.raises(ValueError, match=message):
            call() if callable(call) else models.least_squares(call, table)


def two_way_data(rng, strength):
    firm, year = rng.integers(12, size=600), rng.integers(9, size=600)
    x, noise = (
        strength * (rng.normal(size=12)[firm] + rng.normal(size=9)[year]) + rng.normal(size=600)
        for _ in range(2)
    )
    return x[:, None], x + noise, firm, year


def test_two_way_clusters_follow_cameron_gelbach_and_miller():
    X, y, firm, year = two_way_data(np.random.default_rng(0), 1)
    fit = models.least_squares(X, y, intercept=True, covariance=svi.Clustered(firm, year))
    expected = cov_cluster_2groups(sm.OLS(y, sm.add_constant(X)).fit(), firm, year)[0]
    assert_allclose(fit.covariance_of(), expected * 598 / 599, rtol=1e-8)
    assert fit.fit.degrees_of_freedom == 8 and "12 by 9 clusters" in str(fit.summary())


def test_two_ways_are_at_least_each():
    X, y, firm, year = two_way_data(np.random.default_rng(1), 0)

    def covariance(*labels):
        fit = models.least_squares(X, y, intercept=True, covariance=svi.Clustered(*labels))
        return fit.covariance_of(corrected=True)

    both = covariance(firm, year)
    assert_allclose(both, covariance(year, firm), rtol=1e-9)
    for labels in (firm, year):
        assert np.linalg.eigvalsh(np.subtract(both, covariance(labels))).min() > -1e-15


def test_two_ways_in_a_trace_and_with_a_derivative():
    X, y, firm, year = two_way_data(np.random.default_rng(2), 0.3)

    def width(y, firm, year):
        clusters = svi.Clustered(firm, year, count=(12, 9))
        low, high = models.least_squares(
            X, y, intercept=True, covariance=clusters
        ).confidence_interval()
        return (high - low)[1]

    value, gradient = jax.jit(jax.value_and_grad(width))(y, firm, year)
    step = 1e-6 * np.cos(np.arange(600))
    assert_allclose(value, width(y, firm, year), rtol=1e-9)
    assert_allclose(
        2 * gradient @ step, width(y + step, firm, year) - width(y - step, firm, year), 1e-5
    )
    assert svi.Clustered(firm, 12).count == 12
    with pytest.raises(ValueError, match="one way only"):
        svi.score_region(
            svi.Problem(lambda x, y: x - y, svi.Reals(1)), X, covariance=svi.Clustered(firm, year)
        )


@pytest.mark.slow
def test_coverage_with_three_rows_to_an_effect():
    tables = (panel(15, 3, seed=seed) for seed in range(500))
    ends = [
        models.least_squares("y ~ a + b | firm + year", t).confidence_interval(0.9) for t in tables
    ]
    assert_covers(np.swapaxes(ends, 0, 1), np.array([0.5, -0.3]), 0.9)


def chain(rows):
    """Each worker has two rows at one firm, and one at the next."""
    rng, (worker, spell) = np.random.default_rng(0), np.divmod(np.arange(rows), 3)
    table = pd.DataFrame({"worker": worker, "firm": worker // 2 + spell // 2, "spell": spell})
    table["a"], table["y"] = rng.normal(size=(2, rows))
    return table.assign(town=rng.integers(30, size=rows), w=rng.uniform(0.5, 2, rows))


@pytest.mark.parametrize("clusters", ["worker", "firm", "town"])
@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + town"])
def test_clusters_across_weakly_linked_effects_give_the_jackknife_of_refits(effects, clusters):
    table = chain(240)
    fit = models.least_squares(
        f"y ~ a | {effects}", table, weights="w", covariance=svi.Clustered(clusters)
    )
    dummies = pd.get_dummies(table[effects.split(" + ")].astype(str))
    rows = np.column_stack([table["a"], dummies, table["y"]]) * np.sqrt(table[["w"]].to_numpy())
    refits = (rows[table[clusters] != label] for label in set(table[clusters]))
    changes = np.array([np.linalg.lstsq(r[:, :-1], r[:, -1], 1e-9)[0][0] for r in refits]) - fit.x
    expected = changes @ changes * (1 - 1 / len(changes))
    assert_allclose(fit.covariance_of(corrected=True), [[expected]], rtol=1e-7)


def test_random_signs_allow_for_a_predictor_that_only_the_links_show(monkeypatch):
    """With unit noise, one stretch must give the clusters' scores the variance of the total."""
    monkeypatch.setattr(_leverage, "_MOST_ENTRIES", 0)
    table = chain(240)
    within = Projection([read_factor(table, (name,)) for name in ("worker", "firm")], np.ones(240))
    X = within.residuals(np.column_stack([table["a"], table["y"] * (table["spell"] == 2)]))
    members = pd.get_dummies(table["worker"]).to_numpy(float)
    stretched = np.column_stack([X, X[:, 0]])
    _leverage.stretch_groups(within, table["worker"].to_numpy(), stretched)
    for plain, ours in zip(X.T, stretched.T, strict=False):
        for column, is_enough in ((plain, False), (ours, True)):
            variance = np.sum(within.residuals(members * column[:, None]) ** 2)
            assert (variance > 0.95 * plain @ plain) == is_enough


@pytest.mark.parametrize("most", [2**23, 0], ids=["exact", "by random signs"])
def test_weakly_linked_effects(most, monkeypatch):
    monkeypatch.setattr(_leverage, "_MOST_ENTRIES", most)
    table = chain(600)[["worker", "firm", "a", "y"]]
    fit = models.least_squares("y ~ a | worker + firm", table)
    dense = sm.OLS(
        table["y"],
        pd.get_dummies(table, columns=["worker", "firm"])
        .drop(columns=["y", "firm_0"])
        .astype(float),
    )
    expected = dense.fit(cov_type="HC3").bse["a"] * (599 / 600) ** 0.5
    assert_allclose(fit.to_frame()["standard_error"], expected, rtol=1e-7 if most else 0.04)


def test_a_mean_of_levels_that_are_not_linked_is_refused():
    apart = BALANCED.assign(year=BALANCED["year"] + 9 * (BALANCED.index >= 60))
    fit = models.least_squares("y ~ a | firm + year", apart)
    assert_allclose(fit.predict(apart, None).mean(), apart["y"].mean())
    with pytest.raises(ValueError, match="No chain"):
        fit.predict({"a": 0, "firm": "f0", "year": 2010}, None)

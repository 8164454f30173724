"""Sampling weights."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import jaxsvi as svi
from jaxsvi import models
from tests.helpers import close, quietly, regression_data, slow, squares

ORTHANT = svi.Problem(squares, svi.Orthant(3))
X, Y = regression_data()
COUNTS = np.random.default_rng(0).integers(0, 4, 60)
GROUPS = np.arange(60) // 4
TIMES = np.exp(0.2 * X) * [1, 1.2, 1.5]

MODELS = {
    "least_squares": (lambda *d, **k: models.least_squares(*d, intercept=True, **k), (X, Y)),
    "logistic": (lambda *d, **k: models.logistic(*d, svi.Orthant(3), **k), (X, Y > 0)),
    "lasso": (lambda *d, **k: models.lasso(*d, 0.1, **k), (X, Y)),
    "mean_variance": (lambda r, **k: models.mean_variance(r, 3, **k), (X,)),
    "minimum_variance": (models.minimum_variance, (X,)),
    "cournot": (models.cournot, (20 + Y, TIMES[:, 0], TIMES)),
    "traffic": (lambda t, **k: models.traffic(np.eye(3), [0] * 3, [2], t, t, **k), (TIMES,)),
}


@pytest.mark.parametrize("name", MODELS)
def test_whole_numbers_give_the_estimate_of_repeated_rows(name):
    model, data = MODELS[name]
    weighted, repeated = model(*data, weights=COUNTS), model(*(a.repeat(COUNTS, 0) for a in data))
    close((weighted.x, weighted.fit.z), (repeated.x, repeated.fit.z))


def test_weighted_least_squares_has_statsmodels_covariances():
    weights = np.random.default_rng(1).lognormal(size=60)
    fit = svi.fit(svi.Problem(squares, svi.Reals(3)), (X, Y), weights=weights)
    theirs, inverse = sm.WLS(Y, X, weights), np.linalg.inv(fit.jacobian)
    close(fit.x, theirs.fit().params)
    close(fit.standard_error, theirs.fit(cov_type="HC0").bse * (60 / 59) ** 0.5)
    hc3 = theirs.fit(cov_type="HC3").cov_params()
    close(inverse @ np.asarray(fit.corrected_covariance) @ inverse.T, 59 * hc3)


@pytest.mark.parametrize("kind", ["rows", slow("clusters"), slow("sample")])
def test_a_zero_drops_its_row_and_only_ratios_matter(kind):
    def fit(rows, weights):
        covariance = {"clusters": svi.Clustered(GROUPS[rows]), "sample": "sample"}.get(kind)
        return svi.fit(ORTHANT, (X[rows], Y[rows]), covariance=covariance, weights=weights)

    kept = (GROUPS % 5 > 0) & (COUNTS > 0)
    weighted, dropped = fit(slice(None), 1e200 * kept), fit(kept, None)
    close(weighted.standard_error, dropped.standard_error)
    close(weighted.confidence_interval(), dropped.confidence_interval(), 1e-8)


@pytest.mark.parametrize("covariance", [svi.NeweyWest(2), lambda values: values.T @ values / 60])
def test_equal_weights_change_nothing(covariance):
    weighted = svi.fit(ORTHANT, (X, Y), covariance=covariance, weights=np.full(60, 7))
    plain = svi.fit(ORTHANT, (X, Y), covariance=covariance)
    close(weighted.covariance, plain.covariance)
    close(weighted.corrected_covariance, plain.corrected_covariance)


@pytest.mark.slow
def test_a_batch_takes_shared_or_own_weights():
    problem, data = (
        svi.AffineProblem(svi.Orthant(3)),
        (X[:, :, None] * X[:, None], -X * Y[:, None]),
    )
    samples, weights = tuple(np.stack([a] * 3) for a in data), np.stack([COUNTS, 3 - COUNTS, 0 * Y])
    expected = [svi.fit(ORTHANT, (X, Y), weights=w) for w in weights[:2]]
    shared = svi.fit_batch(problem, samples, weights=COUNTS)
    own = quietly(svi.fit_batch, problem, samples, weights=weights)
    mapped = jax.vmap(lambda w: svi.fit(problem, data, weights=w))(weights)
    for found, k in [(shared[2], 0), (own[0], 0), (own[1], 1), (mapped[1], 1)]:
        close(found.x, expected[k].x)
        close(found.corrected_covariance, expected[k].corrected_covariance)
    assert own.status[2] == mapped.status[2] == svi.Status.NON_FINITE


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COUNTS[1:], r"`weights` must have shape \(60,\)"),
        (np.where(np.arange(60) == 5, -1, 1), "negative: row 5"),
        (np.where(np.arange(60) == 5, np.nan, 1), "`weights` has nan in row 5"),
        (np.arange(60) == 5, "at least 2 rows"),
        (pd.Series(COUNTS)[::-1], "`weights` and `.*` have their rows in different orders"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        models.least_squares(pd.DataFrame(X), Y, intercept=True, weights=weights)
    with pytest.raises(ValueError, match=message):
        svi.fit(ORTHANT, (pd.DataFrame(X), Y), weights=weights)


def test_cluster_labels_in_another_order_are_refused():
    with pytest.raises(ValueError, match="`groups` and `X` have their rows in different orders"):
        models.least_squares(pd.DataFrame(X), Y, covariance=svi.Clustered(pd.Series(GROUPS)[::-1]))


def test_traced_negative_weights_give_a_status():
    fit = jax.jit(lambda w: svi.fit(ORTHANT, (X, Y), weights=w))(COUNTS - 1.0)
    assert fit.status == svi.Status.NON_FINITE

"""A design that stays sparse gives the results of the same one made dense."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jaxsvi as svi
from jaxsvi import models
from jaxsvi.models import _design

RNG, N, P = np.random.default_rng(0), 1500, 6
X = sparse.random_array((N, P), density=0.3, rng=RNG, format="coo")
SCORES, GROUPS = X @ np.linspace(-0.5, 1, P), RNG.integers(14, size=(2, N))
RESPONSES = {
    "gaussian": SCORES + RNG.normal(size=N),
    "poisson": RNG.poisson(2 * np.exp(SCORES) * RNG.gamma(1, size=N)),
    "binomial": RNG.logistic(size=N) < SCORES,
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(_design, "_SMALL", 0)


@pytest.mark.parametrize(
    ("family", "covariance"),
    [
        ("gaussian", None),
        ("gaussian", "sample"),
        ("gaussian", svi.Clustered(*GROUPS)),
        ("poisson", svi.Clustered(GROUPS[0])),
        ("binomial", None),
    ],
)
def test_sparse_equals_dense(family, covariance):
    given = {"family": family, "covariance": covariance, "intercept": True, "offset": 0.1}
    given["weights"] = np.random.default_rng(1).integers(3, size=N)
    ours, dense = (
        models.glm(design, RESPONSES[family], svi.Orthant(P), **given)
        for design in (X, X.toarray())
    )
    assert ours._report is None and np.any(ours.x == 0)
    assert_allclose(ours.x, dense.x, atol=1e-9)
    for corrected in (False, True):
        assert_allclose(*(f.covariance_of(corrected=corrected) for f in (ours, dense)), 1e-7, 1e-14)
    # The default would follow the curve of the dense fit's overdispersed variance.
    method = "uniform" if family == "poisson" else "robust"
    assert_allclose(*(f.confidence_interval(method=method) for f in (ours, dense)), atol=1e-6)
    assert_allclose(*(f.confidence_interval(of="value") for f in (ours, dense)), rtol=1e-3)
    assert_allclose(ours.predict(X, None), dense.predict(X.toarray(), None), atol=1e-8)


def test_levels_with_no_event_or_one_row():
    levels = np.append(np.repeat(np.arange(3), 30), 3)
    design, y = sparse.csr_array(np.eye(4)[levels]), (np.arange(91) % 4 == 0) * (levels > 0)
    with pytest.warns(svi.FailureWarning, match="row 90"):
        ours, dense = (
            models.least_squares(a, y).confidence_interval() for a in (design, design.toarray())
        )
    assert ours.high[0] > 0.1 and ours.high[3] == np.inf
    assert_allclose(ours, dense, atol=1e-6)
    with pytest.warns(svi.FailureWarning, match="separation"):
        models.logistic(design[:90, :3], y[:90])
    bounded = models.logistic(design[:90, :3], y[:90], svi.Box(-8, 8, dim=3))
    assert bounded.confidence_interval().high[0] > -2.2


def test_no_dense_copy_is_made():
    n, p = 100_000, 120
    design = sparse.csr_array((np.ones(n), np.arange(n) % p, np.arange(n + 1)))
    y = RNG.normal(size=n)
    models.least_squares(design, y)
    tracemalloc.start()
    fit = models.least_squares(design, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p / 2
    assert_allclose(fit.x, np.bincount(np.arange(n) % p, y) / np.bincount(np.arange(n) % p))


def test_powers_of_a_year_are_still_fitted():
    year = 2000.0 + GROUPS[0]
    design = sparse.hstack([X, np.column_stack([year, year**2])])
    ours, dense = (
        models.least_squares(a, RESPONSES["gaussian"], intercept=True)
        for a in (design, design.toarray())
    )
    assert ours.ok
    assert_allclose(ours.x, dense.x, rtol=1e-6)

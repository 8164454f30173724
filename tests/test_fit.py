import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import lsq_linear, nnls

import jaxsvi as svi
from tests.helpers import close, location, quietly, regression_data, squares

X, y = regression_data()
N = len(y)
FREE, SIGNED = svi.Problem(squares, svi.Reals(3)), svi.Problem(squares, svi.Orthant(3))
MEANS = svi.Problem(location, svi.Reals(3))


@pytest.mark.parametrize("seed", range(10))
def test_agrees_with_scipy(seed):
    data = regression_data(seed)
    close(svi.fit(SIGNED, data).x, nnls(*data)[0])
    bounded = lsq_linear(*data, bounds=(-0.2, 0.7), method="bvls", tol=1e-14).x
    close(svi.fit(svi.Problem(squares, svi.Box(-0.2, 0.7, dim=3)), data).x, bounded)


GROUPS = np.arange(N) % 11


@pytest.mark.parametrize(
    ("covariance", "kind", "options", "factor"),
    [
        (None, "HC0", None, N / (N - 1)),
        (svi.NeweyWest(4), "HAC", {"maxlags": 4, "use_correction": False}, N / (N - 1)),
        (
            svi.Clustered([f"g{g}" for g in GROUPS]),
            "cluster",
            {"groups": GROUPS},
            (N - 3) / (N - 1),
        ),
        (lambda values: values.T @ values / N, "HC0", None, 1),
        (X.T @ X / N * sm.OLS(y, X).fit().scale, "nonrobust", None, 1),
    ],
    ids=["sample", "newey_west", "clustered", "function", "matrix"],
)
def test_standard_errors_agree_with_statsmodels(covariance, kind, options, factor):
    expected = sm.OLS(y, X).fit(cov_type=kind, cov_kwds=options).bse * factor**0.5
    close(svi.fit(FREE, (X, y), covariance=covariance).standard_error, expected)


@pytest.mark.parametrize(
    "S", [svi.Orthant(3), svi.Simplex(3), svi.Polyhedron([[1, 1, 0]], [0.2], lower=[0, None, 1])]
)
def test_fields_follow_the_papers_formulas(S):
    fit = svi.fit(svi.Problem(squares, S), (X, y))
    values, A = X * (X @ fit.x - y)[:, None], np.asarray(S.cell_matrix(fit.z))
    M = X.T @ X / N @ A + np.eye(3) - A
    errors = np.sqrt(np.diag(np.linalg.solve(M, np.linalg.solve(M, np.cov(values.T)).T)) / N)
    close((fit.z, fit.x), (fit.x - values.mean(0), S.project(fit.z)))
    close((fit.covariance, fit.normal_jacobian, fit.standard_error), (np.cov(values.T), M, errors))
    assert (fit.n, fit.rank) == (N, 3)


def test_nonlinear_loss_agrees_with_statsmodels():
    counts = np.random.default_rng(1).poisson(np.exp(X @ [0.3, 0.2, 0]))
    problem = svi.Problem.from_loss(
        lambda x, s: jnp.exp(s[0] @ x) - s[1] * (s[0] @ x), svi.Reals(3)
    )
    fit, expected = svi.fit(problem, (X, counts)), sm.Poisson(counts, X).fit(disp=0, cov_type="HC0")
    close((fit.x, fit.standard_error), (expected.params, expected.bse * (N / (N - 1)) ** 0.5))


def test_game():
    costs = [lambda x, a, i=i: x[i] * (i + x.sum() - a) for i in range(2)]
    fit = svi.fit(svi.Problem.from_game(costs, [1, 1], svi.Orthant(2)), [9, 10, 11])
    close((fit.x, fit.standard_error), ([11 / 3, 8 / 3], [3**-1.5] * 2))


def test_data_come_in_any_form():
    whole, flags = np.rint(3 * X), y > 0
    expected = nnls(whole, flags)[0]
    table = pd.DataFrame(whole.astype(int), columns=list("abc"))
    for data in [
        (whole.tolist(), flags.tolist()),
        (table, pd.Series(flags)),
        (whole.astype("f4"), flags * 1.0),
    ]:
        close(svi.fit(SIGNED, data).x, expected)
    assert svi.fit(SIGNED, (table, flags)).names == ("a", "b", "c")


def test_integers_may_be_indices():
    problem = svi.Problem(lambda x, s: jnp.zeros(2).at[s[0]].set(x[s[0]] - s[1]), svi.Reals(2))
    close(svi.fit(problem, (np.arange(N) % 2, y)).x, [y[::2].mean(), y[1::2].mean()])


def test_float32_is_accurate_and_the_cut_is_announced():
    exact = svi.fit(SIGNED, (X, y))
    single = svi.fit(SIGNED, (X.astype("f4"), y.astype("f4")))
    with (
        jax.enable_x64(False),
        pytest.warns(svi.PrecisionWarning, match="jax_enable_x64") as caught,
    ):
        cut = svi.fit(SIGNED, (X, y))
    assert len(caught) == 1
    for fit in (single, cut):
        assert fit.x.dtype == fit.standard_error.dtype == np.float32
        close((fit.x, fit.standard_error), (exact.x, exact.standard_error), 1e-5)
    close(single.confidence_interval(), exact.confidence_interval(), 1e-4)


def test_many_scenarios_in_float32():
    data = (1000 + np.random.default_rng(2).normal(size=(1_500_001, 3))).astype("f4")
    fit = svi.fit(MEANS, data)
    close(fit.x, data.mean(0, dtype="f8"), 3e-7)
    close(fit.covariance, np.cov(data.T.astype("f8")), 1e-5)


def test_blocked_jacobian():
    data = regression_data(n=3001, beta=np.linspace(-1, 1, 40))
    close(svi.fit(svi.Problem(squares, svi.Orthant(40)), data).x, nnls(*data)[0])


def test_units_and_offsets_cause_no_false_rank_deficit():
    units, plain = np.array([1e-6, 1, 1e6]), svi.fit(FREE, (X, y))
    fit = svi.fit(FREE, (X * units, y))
    close((fit.x * units, fit.standard_error * units, fit.rank), (plain.x, plain.standard_error, 3))
    fit = svi.fit(MEANS, 1e8 + X)
    close((fit.covariance, fit.rank), (np.cov(X.T), 3), 1e-7)


@pytest.mark.parametrize("problem", [FREE, SIGNED])
def test_collinear_columns_are_named(problem):
    table = pd.DataFrame({"a": X[:, 0], "b": -X[:, 1], "twice a": 2 * X[:, 0]})
    with pytest.warns(svi.FailureWarning, match="not locally unique.*Involved: a, twice a"):
        fit = svi.fit(problem, (table, y))
    assert fit.status == svi.Status.SINGULAR
    assert np.isnan(fit.confidence_interval(method="wald")).all()
    assert np.isnan(fit.standard_error).all()
    close(table.to_numpy() @ fit.x, sm.OLS(y, table[["a", "b"]]).fit().fittedvalues)


def test_an_invalid_covariance_function_is_a_failure():
    fit = quietly(svi.fit, FREE, (X, y), covariance=lambda values: -values.T @ values)
    assert fit.status == svi.Status.NON_FINITE


def spoiled(value):
    return np.where(np.arange(N) == 7, value, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: svi.fit(FREE, (X, y[1:])), r"samples\[1\]` has shape \(59,\)"),
        (lambda: svi.fit(FREE, (X[:1], y[:1])), "at least 2"),
        (lambda: svi.fit(FREE, (X, spoiled(np.nan))), r"samples\[1\]` has nan in row 7"),
        (lambda: svi.fit(FREE, (X, spoiled(np.inf))), "inf in row 7"),
        (
            lambda: svi.fit(FREE, (X, np.ma.masked_invalid(spoiled(np.nan)))),
            "masked value in row 7",
        ),
        (lambda: svi.fit(FREE, (X, y + 0j)), "real numbers"),
        (
            lambda: svi.fit(svi.Problem(lambda x, s: x[:2], svi.Reals(3)), X),
            r"`F` must return shape \(3,\)",
        ),
        (lambda: svi.fit(svi.AffineProblem(svi.Reals(3)), (X, y)), r"must be \(A, b\)"),
        (lambda: svi.fit(squares, (X, y)), "`problem`"),
        (lambda: svi.fit(FREE, (X, y), names=["a"]), "`names`"),
        (lambda: svi.fit(FREE, (X, y), covariance="hc9"), "`covariance`"),
        (lambda: svi.fit(FREE, (X, y), covariance=-np.eye(3)), "semidefinite"),
        (lambda: svi.fit(FREE, (X, y), covariance=svi.NeweyWest(N)), "`lags`"),
        (lambda: svi.fit(FREE, (X, y), covariance=svi.Clustered(GROUPS[1:])), "`groups`"),
        (lambda: svi.fit(FREE, (X, y)).confidence_interval(95), "`level`.*0.95"),
        (lambda: svi.fit(FREE, (X, y)).confidence_interval(of="w"), "`of`"),
        (lambda: svi.fit(FREE, (X, y)).confidence_interval(method="delta"), "`method`"),
        (lambda: svi.fit(FREE, (X, y)).ellipsoid(epsilon=-1), "`epsilon`"),
        (lambda: svi.Problem.from_game([squares], [2], svi.Reals(3)), "`sizes`"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_huge_variable_does_not_hide_an_uncoupled_small_one():
    data = ((X + 1) * [1e6, 1, 1e-3]).astype("f4")
    fit = svi.fit(svi.Problem(location, svi.Orthant(3)), data)
    np.testing.assert_allclose(fit.x, data.mean(axis=0, dtype="f8"), rtol=1e-6)

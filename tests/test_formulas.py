"""Formulas, shapes and predictions, against statsmodels, scikit-learn and SciPy."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import optimize
from sklearn.isotonic import IsotonicRegression

import jaxsvi as svi
from bench import shape_coverage
from jaxsvi import models
from jaxsvi.models._design import read_design
from tests.helpers import SHARED, close, needs_shared, quietly, regression_data, slow

PLAIN = {"covariance": "sample"}


def made_table(n=120):
    rng = np.random.default_rng(0)
    a, dose = rng.uniform(0.1, 3, n), rng.choice([0, 1, 2, 5, 10, 20], n)
    grade = rng.choice(["low", "mid", "high"], n)
    y = np.sin(2 * a) + 0.03 * dose + 0.3 * (grade == "low") + rng.normal(0, 0.5, n)
    return pd.DataFrame({"y": y, "a": a, "dose": dose, "grade": grade, "won": (y > 0.3) * 1})


TABLE = made_table()
GRID = pd.DataFrame({"a": np.linspace(TABLE.a.min(), TABLE.a.max(), 64)})


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ a * C(grade)",
        "y ~ bs(a, df=5)",
        "np.exp(y) ~ 0 + C(dose)",
        slow("y ~ np.log(a) + I(a**2) + grade:dose"),
        slow("y ~ 1"),
    ],
)
def test_estimates_and_predictions_agree_with_statsmodels(formula):
    ours, theirs = models.least_squares(formula, TABLE), smf.ols(formula, TABLE).fit()
    close(np.sort(ours.x), np.sort(theirs.params), 1e-8)
    shared = set(ours.names) & set(theirs.params.index) if "bs(" not in formula else ()
    close([ours.x[ours.names.index(k)] for k in shared], [theirs.params[k] for k in shared], 1e-8)
    new = TABLE.iloc[[5, 2, 5]]
    estimate, low, high = ours.predict(new, 0.9, method="wald").to_frame().T.to_numpy()
    rows = theirs.model.exog[[5, 2, 5]]
    variance = np.diag(rows @ theirs.cov_HC0 @ rows.T) * len(TABLE) / (len(TABLE) - 1)
    close(
        (estimate, high - low), (theirs.predict(new), 2 * 1.6448536269514722 * variance**0.5), 1e-8
    )


def test_logistic_predicts_probabilities():
    ours = models.logistic("won ~ a + grade", TABLE)
    theirs = smf.logit("won ~ a + grade", TABLE).fit(disp=0, tol=1e-12)
    close(ours.x, theirs.params[list(ours.names)], 1e-8)
    estimate, low, high = ours.predict(TABLE, method="wald")
    close(estimate, theirs.predict(), 1e-8)
    assert np.all((low > 0) & (low < estimate) & (estimate < high) & (high < 1))


@pytest.mark.slow
def test_the_other_regressions():
    arrays = (TABLE[["a", "dose"]], TABLE.y)
    for model in (models.quantile_regression, models.lasso):
        fit, plain = model("y ~ a + dose", TABLE, 0.3), model(*arrays, 0.3, intercept=True)
        close(fit.predict(TABLE), plain.predict(TABLE))
        close(fit.predict(TABLE).estimate, fit.x[0] + arrays[0].to_numpy() @ fit.x[1:])


@pytest.mark.parametrize(
    ("formula", "shape"),
    [
        ("y ~ C(dose)", "increasing(dose)"),
        ("y ~ C(dose, contr.sum)", "increasing(dose)"),
        ("y ~ 0 + C(dose)", models.ordering(6)),
        ("I(-y) ~ 0 + C(dose)", "decreasing(dose)"),
    ],
)
def test_monotone_levels_are_isotonic_regression(formula, shape):
    fit = models.least_squares(formula, TABLE, shape, **PLAIN)
    expected = IsotonicRegression().fit_transform(TABLE.dose, TABLE.y)
    assert len(np.unique(expected)) < 6
    close(fit._predictors.rows(TABLE) @ fit.x * (-1 if "-y" in formula else 1), expected, 1e-8)


@pytest.mark.slow
def test_a_level_for_each_row_is_isotonic_regression():
    fit = quietly(models.least_squares, "y ~ 0 + C(a)", TABLE, "decreasing(a)")
    expected = IsotonicRegression(increasing=False).fit_transform(TABLE.a, TABLE.y)
    close(fit.x, expected[np.argsort(TABLE.a)], 1e-8)


def limits_of(formula, text, table=TABLE):
    design = read_design(formula, table, text, "S", False, None, None)
    return design.limits, design.predictors


@pytest.mark.parametrize(
    "term",
    ["bs(a, df=6)", "0 + bs(a, df=7, include_intercept=True)", "bs(a, knots=[0.3, 2], degree=1)"],
)
@pytest.mark.parametrize(("kind", "order", "sign"), [("increasing", 1, 1), ("concave", 2, -1)])
def test_every_curve_in_the_set_has_its_shape_and_lines_are_in_it(term, kind, order, sign):
    (lower, upper, A, b, *_), predictors = limits_of(f"y ~ {term}", f"{kind}(a)")
    rows, bounds = predictors.rows(GRID), np.c_[lower.clip(-1), upper.clip(max=1)]
    for change in sign * np.diff(rows, order, axis=0)[::5]:
        assert optimize.linprog(change, A, b, bounds=bounds).fun > -1e-9
    line = np.linalg.lstsq(rows, GRID.a)[0]
    assert np.all(A @ line <= 1e-9) and np.all((lower <= line) & (line <= upper))


def test_convex_levels_allow_for_their_spacing():
    limits = limits_of("y ~ 0 + C(dose)", "convex(dose)")[0]
    doses = np.unique(TABLE.dose)
    close(limits.A @ doses, np.zeros(4))
    assert np.all(limits.A @ doses**2 < 0)


def test_levels_by_name_or_by_their_order():
    order = ["low", "mid", "high"]
    ordered = TABLE.assign(grade=pd.Categorical(TABLE.grade, [*order, "unseen"], ordered=True))
    enum = pl.from_pandas(TABLE).with_columns(pl.col("grade").cast(pl.Enum(order)))
    means = TABLE.groupby("grade").y.agg(["mean", "size"]).loc[order]
    expected = optimize.isotonic_regression(means["mean"], weights=means["size"]).x
    for arguments in [
        ("y ~ grade", TABLE, "low <= mid <= high"),
        ("y ~ grade", TABLE.to_dict("list"), "grade[low] <= grade[mid] <= grade[high]"),
        (f"y ~ C(grade, levels={order})", TABLE, "increasing(grade)"),
        ("y ~ grade", ordered, "increasing(grade)"),
        ("y ~ grade", enum, "increasing(grade)"),
    ]:
        fit = models.least_squares(*arguments, **PLAIN)
        close(fit._predictors.rows({"grade": order}) @ fit.x, expected, 1e-8)


def test_a_categorical_of_numbers_is_a_factor():
    design = read_design(
        "y ~ dose", TABLE.astype({"dose": "category"}), None, "S", False, None, None
    )
    close(design.predictors.rows({"dose": [20]}), [[1, 0, 0, 0, 0, 1]])


def renamed(name):
    return TABLE.rename(columns={"a": name})


@pytest.mark.parametrize("name", ["body mass", "Sepal.Length", "2nd-dose", "größe/m"])
def test_a_spline_of_any_name_takes_a_shape(name):
    limits, predictors = limits_of(f"y ~ bs(`{name}`, df=5)", f"convex(`{name}`)", renamed(name))
    plain = limits_of("y ~ bs(a, df=5)", "convex(a)")
    close(limits.A, plain[0].A)
    close(predictors.rows({name: [1, 2]}), plain[1].rows({"a": [1, 2]}))


@pytest.mark.parametrize("option", ["upper_bound=6", "extrapolation='clip'"])
def test_a_curve_can_stay_monotone_beyond_the_data(option):
    limits, predictors = limits_of(f"y ~ bs(a, df=5, {option})", "increasing(a)")
    steps = np.diff(predictors.rows({"a": np.linspace(0.2, 6, 30)}), axis=0)
    bounds = list(zip(limits.lower.clip(-1), limits.upper.clip(max=1), strict=True))
    assert min(optimize.linprog(s, limits.A, limits.b, bounds=bounds).fun for s in steps) > -1e-12


@pytest.mark.parametrize("term", ["I(a - a.mean())", "I(a / np.max(a))", "C(a > np.median(a))"])
def test_a_term_that_pools_the_rows_cannot_predict(term):
    with pytest.raises(ValueError, match="depends on all the rows"):
        limits_of(f"y ~ {term}", None)[1].rows(GRID)


def test_transforms_remember_the_data():
    predictors = limits_of(
        "I(y - a) ~ center(a) + scale(dose) + poly(won, 1) + (a + dose)^2", None
    )[1]
    close(predictors.rows(TABLE[:2]), predictors.rows(TABLE)[:2])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"a": 1, "grade": "top"}, "does not know: {'top'}. In the fit, grade has .'high', 'low'"),
        ({"A": 1, "grade": "low"}, "no column 'a'"),
        ({"a": 9, "grade": "low"}, r"bs\(a, df=4\) runs from 0.1\d* to 2.9"),
        ({"a": np.nan, "grade": "low"}, "missing value in column 'a'"),
    ],
)
def test_new_rows_that_the_formula_cannot_take(new, message):
    with pytest.raises(ValueError, match=message):
        limits_of("y ~ bs(a, df=4) + grade", None)[1].rows(new)


def test_new_rows_without_a_formula():
    predictors = read_design(TABLE[["a", "dose"]], TABLE.y, None, "S", True, None, None).predictors
    row = {"dose": 2.0, "a": 1.0}
    table = pd.DataFrame([row])
    for new in ([1, 2], [[1, 2]], row, pd.Series(row), table, pl.from_pandas(table.assign(s="t"))):
        close(predictors.rows(new), [[1, 1, 2]])
    with pytest.raises(ValueError, match="The intercept has no column"):
        predictors.rows([[1, 1, 2]])
    with pytest.raises(ValueError, match="'b'"):
        predictors.rows(table.rename(columns={"a": "b"}))


def test_a_band_respects_the_constraints():
    slope = TABLE.a @ TABLE.y / (TABLE.a @ TABLE.a) + 0.01
    fit = models.least_squares("y ~ 0 + a", TABLE.assign(y=TABLE.y - slope * TABLE.a), "a >= 0")
    fit = pickle.loads(pickle.dumps(fit))
    low, high = fit.confidence_interval()
    assert low[0] == 0 < high[0]
    close(
        fit.predict({"a": [2, 0, -1]})[1:],
        (np.array([0.0, 0, -1]) * high, np.array([2.0, 0, 0]) * high),
    )
    together = fit.predict({"a": [1, 2, 2]}, 0.9, simultaneous=True)
    close(together, fit.predict({"a": [1, 2, 2]}, 0.95))
    with pytest.raises(ValueError, match="for the regressions"):
        models.Model(svi.Problem(lambda x, y: x - y, svi.Reals(1)), [1, 2], ["m"]).fit(
            **PLAIN
        ).predict([1])


@pytest.mark.slow
def test_predictions_in_a_batch_and_their_derivative():
    X, y = regression_data()

    def fit(y):
        return models.least_squares(X, y, "x[1] >= 0", intercept=True)

    batch = jax.vmap(fit)(np.stack([y, -y])).predict(X[:3])
    close(tuple(part[1] for part in batch), fit(-y).predict(X[:3]), 1e-8)
    slope = jax.grad(lambda shift: fit(y + shift).predict(X[:1]).high[0])(0.0)
    close(slope, 1, 1e-6)


@pytest.mark.slow
def test_the_figure():
    fit = models.least_squares("y ~ bs(a, df=5)", TABLE)
    ax, predicted = svi.plot.curve(fit, TABLE), fit.predict(GRID)
    close(ax.lines[0].get_ydata(), predicted.estimate)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    close((heights.min(), heights.max()), (predicted.low.min(), predicted.high.max()))
    assert len(ax.lines[1].get_xdata()) == len(TABLE)
    fit = models.least_squares("y ~ a * C(grade)", TABLE)
    ax = svi.plot.curve(fit, TABLE, "grade", at={"a": 1})
    close(ax.lines[0].get_ydata(), fit.predict({"a": 1, "grade": ["high", "low", "mid"]}).estimate)
    with pytest.raises(ValueError, match="`along` must say"):
        svi.plot.curve(fit, TABLE)
    bands = TABLE.assign(band=pd.cut(TABLE.a, range(4)))
    ax = svi.plot.curve(models.least_squares("y ~ a * band", bands), bands, "band")
    assert list(ax.lines[0].get_xdata()) == ["(0, 1]", "(1, 2]", "(2, 3]"]


@needs_shared
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data cannot show")
def test_the_synthetic_control_for_california():
    sales = pd.read_csv(SHARED / "data/prop99.csv", sep=";")
    before = sales.pivot(index="Year", columns="State", values="PacksPerCapita").loc[:1988]
    fit = models.least_squares(
        before.drop(columns="California"), before.California, svi.Simplex(38)
    )
    table = fit.to_frame()
    known = {"Utah": 0.3939, "Montana": 0.2318, "Nevada": 0.2049, "Connecticut": 0.1091}
    known |= {"New Hampshire": 0.0454, "Colorado": 0.0148}
    close(table.estimate, [known.get(state, 0) for state in table.index], 1e-4)
    assert np.all((table.low >= 0) & (table.low <= table.estimate) & (table.high <= 1))
    assert np.all(table.high >= table.estimate)
    later = sales[sales.Year == 2000].set_index("State").PacksPerCapita[table.index].to_numpy()
    _, low, high = fit.predict(later)
    assert later.min() - 1e-6 <= low < high <= later.max() + 1e-6


@pytest.mark.slow
def test_a_band_keeps_its_level_on_a_flat_stretch():
    found = shape_coverage.coverage(next(shape_coverage.settings()), 0, (0.9,), 500)
    assert (
        min(found["pointwise"].min(), found["simultaneous"].min()) > 0.9 - 3 * (0.09 / 500) ** 0.5
    )

"""Tables as people save them, and labels in any order."""

import io

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import optimize, sparse

import jaxsvi as svi
from jaxsvi import models
from jaxsvi._problem.samples import read_samples
from jaxsvi._study.inputs import read_inputs
from tests.helpers import close, daqp_solution, regression_data, squares

# One shape and one kind of covariance throughout, so that the tests share a few compilations.
PLAIN = {"covariance": "sample"}
design, response = regression_data()
X, y = pd.DataFrame(design, columns=["a", "b", "c"]), pd.Series(response, name="y")
RETURNS = X / 50 + [0.02, 0, 0.004]
LOWER, UPPER = pd.Series({"c": 0.2, "a": -1, "b": -0.3}), {"b": 1, "a": 0.5, "c": 2}
BOUNDED = optimize.lsq_linear(X, y, ([-1, -0.3, 0.2], [0.5, 1, 2]), tol=1e-14).x
FREE = np.linalg.lstsq(X, y)[0]


def regress(X, y=y, S=None, **options):
    return models.least_squares(X, y, S or svi.Box(None, None, dim=X.shape[1]), **PLAIN | options)


def allocation(returns=RETURNS, **limits):
    return models.mean_variance(returns, 5, **limits, **PLAIN).x


def best_allocation(rows, limits, upper=np.inf):
    risk, budget = 5 * np.cov(RETURNS.T, ddof=0), (np.ones((1, 3)), [1])
    return daqp_solution(risk, -RETURNS.mean(), np.array(rows), limits, *budget, 0, upper)


def test_labels_in_another_order_are_refused():
    shuffled = pd.Series(np.arange(60) // 5 + 1).sample(frac=1, random_state=0)
    for options in ({"weights": shuffled}, {"covariance": svi.Clustered(shuffled)}):
        with pytest.raises(ValueError, match="different orders"):
            regress(X, **options)
        with pytest.raises(ValueError, match="different orders"):
            regress(X.to_numpy(), **options)


def test_rows_with_other_labels_are_refused():
    message = r"`X` has the index \[0, 2, 4, \.\.\., 118\] and `y` has \[0, 1, 2, \.\.\., 59\]"
    with pytest.raises(ValueError, match=message + r".*by position, pass `to_numpy\(\)`"):
        regress(X.set_axis(2 * X.index))
    close(regress(X.set_axis(2 * X.index), y.to_numpy()).x, FREE)
    with pytest.raises(ValueError, match="`weights` has"):
        regress(X, weights=pd.Series(1.0, X.index + 1))
    with pytest.raises(ValueError, match=r"`samples\[0\]`.*`samples\[1\]`"):
        svi.score_region(svi.Problem(squares, svi.Reals(3)), (X, y.set_axis(y.index + 1)))


@pytest.mark.parametrize(
    "S",
    [
        svi.Box(LOWER, UPPER),
        svi.Box(LOWER, [0.5, 1, 2]),
        svi.Box({"c": 0.2, "b": -0.3}, {"a": 0.5}, dim=3),
        svi.Polyhedron(lower=LOWER, upper=UPPER),
        svi.Polyhedron([[1, 0, 0]], [0.5], lower={"c": 0.2, "b": -0.3}),
        svi.Polyhedron(pd.DataFrame({"c": [0], "a": [1]}), [0.5], lower=LOWER),
        svi.Product(svi.Box(-1, 0.5), svi.Box({"c": 0.2, "b": -0.3}, None)),
    ],
)
def test_bounds_are_matched_by_name(S):
    close(regress(X, S=S).x, BOUNDED)
    close(svi.fit(svi.Problem(squares, S), (X, y), **PLAIN).x, BOUNDED)


def test_bounds_for_some_columns_and_a_scalar_for_all():
    expected = optimize.lsq_linear(X, y, (0, [0.5, np.inf, np.inf]), tol=1e-14).x
    close(regress(X, S=svi.Box(0, {"a": 0.5})).x, expected)
    close(regress(X, S=svi.Box(0, {"u": 0.5}), names=["u", "v", "w"]).x, expected)
    close(regress(X, S=svi.Box(0, {"a": 0.5}), names=["u", "v", "w"]).x, expected)


def test_a_set_names_the_columns_of_an_array():
    result = regress(X[["c", "a", "b"]].to_numpy(), S=svi.Box(LOWER, UPPER))
    assert result.names == ("c", "a", "b")
    close(result.x, BOUNDED[[2, 0, 1]])


def test_points_are_matched_by_name():
    problem, point = svi.Problem(squares, svi.Reals(3)), [-1, -0.3, 0.2]
    fit = svi.fit(problem, (X, y), **PLAIN)
    for region in (fit.ellipsoid(), svi.score_region(problem, (X, y))):
        close(region.statistic(LOWER), region.statistic(point))
        close(region.statistic(dict(LOWER)), region.statistic(point))
    drawn = svi.plot.forest(fit, methods=["wald"], truth=LOWER).lines[-1]
    close(drawn.get_xdata(), point)
    given = svi.fit(problem, (X, y), covariance=X[["c", "a", "b"]].cov())
    close(given.covariance, X.cov())


def test_a_start_and_a_truth_are_matched_by_name():
    wells = svi.Problem(lambda x, s: x**3 - x, svi.Reals(3))
    start = svi._fit.arguments.read_arguments(read_samples(wells, X), LOWER, None).start
    close(start, [-1, -0.3, 0.2])

    def sampler(key, n):
        return jax.random.normal(key, (n, 3))

    experiment, _ = read_inputs(
        np.uint32([0, 0]), wells, sampler, 60, UPPER, None, None, list("abc")
    )
    close(experiment.z0, [0.5, 1, 2])


def test_caps_floors_and_integer_labels():
    none = np.zeros((0, 3))
    close(allocation(cap={"a": 0.4}), best_allocation(none, [], [0.4, 1, 1]))
    limited = best_allocation([[1, 0, 0], [0, -1, 0], [0, 1, 0]], [0.5, -0.3, 0.9])
    close(limited[:2], [0.5, 0.3])
    close(allocation(groups=[("a", 0.5), (["b"], (0.3, 0.9))]), limited)
    close(allocation(RETURNS.set_axis([2, 0, 1], axis=1), groups={2: 0.5, 0: (0.3, 0.9)}), limited)
    close(allocation(groups=[([0], 0.5), ([1], (0.3, 0.9))]), limited)


def test_firms_and_links_are_matched_by_name():
    costs, demand = pd.Series({"new": 4.0, "old": 1.0}), pd.Series([9.0, 11.0], [2001, 2002])
    market = models.cournot(demand, 1, costs, capacity={"old": 2}, **PLAIN)
    assert market.names == ("new", "old", "price")
    close(market.x, [2, 2, 6])
    close(models.cournot(demand, 1, costs, names=["old", "new"], **PLAIN).x, [4, 1, 5])
    times, uses = pd.DataFrame({"fast": [1, 1], "slow": [2, 4]}), np.eye(2)
    uses = pd.DataFrame(uses, index=["slow", "fast"], columns=["p", "q"])
    flows = models.traffic(uses, [0, 0], [10], times, {"slow": 1, "fast": 2}, **PLAIN)
    close((flows.x, flows.fit.x), ([4, 6], [6, 4]))


@pytest.mark.parametrize(
    "convert",
    [pl.DataFrame, pa.table, xr.DataArray, lambda table: pd.DataFrame(table).astype("Float64")],
)
def test_other_tables_keep_their_names(convert):
    table = convert(pd.DataFrame(X) if convert is not pl.DataFrame else X.to_dict("list"))
    result = regress(table, pl.Series(response), svi.Box(LOWER, UPPER))
    assert result.names == ("a", "b", "c")
    close(result.x, BOUNDED)


def test_sparse_matrices_and_multiple_indexes():
    close(regress(sparse.csr_array(design), response).x, FREE)
    rows = pd.MultiIndex.from_product([range(6), list("abcdefghij")])
    table = X.set_axis(rows).set_axis(pd.MultiIndex.from_product([["x"], list("abc")]), axis=1)
    close(regress(table, y.set_axis(rows)).x, FREE)
    close(svi.Polyhedron(sparse.eye(3), np.zeros(3)).project([1.0, -1, 2]), [0, -1, 0])


def test_f_may_ask_for_columns_by_name():
    def loss(x, row):
        return (row[["a", "b"]] @ x[:2] + row["c"] * x[2] - row.y) ** 2 / 2

    close(svi.fit(svi.Problem.from_loss(loss, svi.Reals(3)), X.assign(y=y), **PLAIN).x, FREE)
    with pytest.raises(KeyError, match=r"'c'.*\['a', 'b', 'y'\]"):
        svi.fit(svi.Problem.from_loss(loss, svi.Reals(3)), X.assign(y=y).drop(columns="c"))


@pytest.mark.parametrize(
    ("F", "kind", "message"),
    [
        (lambda x, row: x - row["a"] * np.ones(2), TypeError, "broadcasting"),
        (lambda x, row: x - row.values[:2], TypeError, "broadcasting"),
        (lambda x, row: x - jax.numpy.array([*row, 1.0]), TypeError, "broadcasting"),
        (lambda x, row: x - row.aa, AttributeError, "no column 'aa'"),
        (lambda x, row: x - row[:2].reshape(3), TypeError, "reshape"),
        (lambda x, row: x - row.reshape(2), TypeError, "cannot reshape"),
        (lambda x, row: x - np.sin(row), jax.errors.TracerArrayConversionError, "jax.numpy"),
    ],
)
def test_a_mistake_in_f_is_reported_for_the_form_of_row_that_it_meant(F, kind, message):
    with pytest.raises(kind, match=message):
        svi.fit(svi.Problem(F, svi.Reals(3)), X)


def read(text):
    return pd.read_csv(io.StringIO(text))


def saved(table=X[:6].round(2), before="", after="", **options):  # noqa: B008
    return read(before + table.to_csv(**{"index": False} | options) + after)


def column_of(*cells):
    return pd.DataFrame({"a": [1.0, 2, 3], "b": cells}, index=["Jan", "Feb", "Mar"])


UNREADABLE = {
    "semicolons": (saved(sep=";"), r"one column 'a;b;c'.*`sep=';'`"),
    "and decimal commas": (saved(sep=";", decimal=","), r"`sep=';'` and `decimal=\",\"`"),
    "tabs": (saved(sep="\t"), r"`sep='\\t'`"),
    "spaces": (saved(sep=" "), r"`sep=r'\\s\+'`"),
    "decimal commas": (saved(decimal=","), r"column 'a', row 0.*decimal comma"),
    "title": (saved(before="Returns,,\n"), r"row 0: 'a'.*below a title"),
    "bare title": (saved(before="Returns\n"), "below a title"),
    "note": (saved(after="Source: a survey\n"), r"row 6.*notes"),
    "half a row": (saved(after="1,,\n"), r"missing value in column 'b', row 6"),
    "durations": (column_of(*pd.to_timedelta([1, 2, 3], "D")), "durations a unit"),
    "Polars struct": (pl.DataFrame({"a": [1.0, 2], "b": [{"u": 1}, {"u": 2}]}), "Unpack"),
    "empty column": (column_of(None, None, None), "nothing in column 'b'"),
    "percent": (column_of("1%", "3%", "2%"), r"row Jan: '1%'.*percentage"),
    "thousands": (column_of("1", "1,234,567", "2"), r"row Feb.*thousands"),
    "either": (column_of("1", "1,234", "2"), r"decimal.*or else.*thousands"),
    "currency": (column_of("1", "2", "$3"), r"row Mar.*currency"),
    "minus": (column_of("1", "(2.5)", "−3"), r"row Feb.*minus"),
    "dash": (column_of("1", "-", "3"), r"row Feb.*missing value"),
    "digits": (column_of("1", "2", "3"), "stored as text"),
    "dates": (column_of("31.01.1949", "28.02.1949", "31.03.1949"), "Make them the index"),
    "timestamps": (column_of(*pd.date_range("2000", periods=3)), "Make them the index"),
    "words": (column_of("red", "blue", "red"), "get_dummies"),
    "levels": (column_of(1, 2, 3).astype({"b": "category"}), "categorical column 'b'"),
    "Polars null": (pl.DataFrame({"a": [1.0, 2, 3], "b": [1, None, 3]}), "column 'b', row 1"),
    "Arrow null": (pa.table({"a": [1.0, 2, 3], "b": [1, None, 3]}), "column 'b', row 1"),
    "Arrow levels": (pa.table(column_of(*"uvu").astype({"b": "category"})), "categorical column"),
    "lazy": (pl.LazyFrame({"a": [1.0, 2]}), r"`collect\(\)`"),
    "Dataset": (xr.Dataset(X), r"`to_dataframe\(\)`"),
}


@pytest.mark.parametrize(("table", "message"), UNREADABLE.values(), ids=UNREADABLE)
def test_an_unreadable_table_is_told_its_cause(table, message):
    with pytest.raises(ValueError, match=message):
        models.minimum_variance(table)


def with_cell(value):
    return X.mask((X.index == 7)[:, None] & (X.columns == "b")[None], value)


MONTHS = pd.period_range("1949-01", periods=60, freq="M")
LEFTOVERS = {
    "row numbers": (saved(X[["a", "b"]], index=True), r"'Unnamed: 0'.*row numbers"),
    "months": (X.assign(b=MONTHS.strftime("%Y%m").astype(int)), "dates in column 'b'.*194901"),
    "days": (X.assign(b=MONTHS.strftime("%Y%m%d").astype(int)), "dates in column 'b'"),
    "totals": (pd.concat([X[:59], X[:59].sum().round(3).to_frame(59).T]), "totals.* row 59"),
    "averages": (X.rename({59: "Average"}), "label 'Average' in row Average"),
    "subtotals": (X.rename({30: "North subtotal"}), "label 'North subtotal'"),
    "code": (with_cell(-99.99), "-99.99 in column 'b', row 7.*missing"),
    "no header": (saved(pd.concat([X[:1], X]), header=False), "header=None"),
}


@pytest.mark.parametrize(("table", "message"), LEFTOVERS.values(), ids=LEFTOVERS)
def test_what_a_spreadsheet_leaves_is_refused(table, message):
    with pytest.raises(ValueError, match=message):
        regress(table, response)
    close(regress(table.to_numpy(), response).x, np.linalg.lstsq(table, y)[0], 1e-7)


def with_empty_lines(table):
    lines = table.to_csv(index=False).splitlines(keepends=True)
    empty = "," * (table.shape[1] - 1) + "\n"
    return "".join([*lines[:9], empty, *lines[9:], empty, empty])


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv])
def test_empty_rows_are_left_out(reader):
    clean = X.assign(y=y, w=1.0 + X.index % 3, firm=X.index % 7, flag=X.a > 0)
    gapped = reader(io.StringIO(with_empty_lines(clean)))
    assert len(gapped) == 63

    def options(table):
        return {"weights": table["w"], "covariance": svi.Clustered(table["firm"])}

    def fits(table):
        rows = table[["a", "b", "c"]], table["y"]
        yield regress(*rows, **options(table)).fit
        yield models.least_squares("y ~ b + flag", table, **options(table)).fit
        yield svi.fit(svi.Problem(squares, svi.Reals(3)), rows, **options(table))

    for found, expected in zip(fits(gapped), fits(clean), strict=True):
        assert (found.n, found.names) == (60, expected.names)
        close((found.x, found.covariance), (expected.x, expected.covariance))
    close(allocation(reader(io.StringIO(with_empty_lines(RETURNS)))), allocation())


def test_a_gap_in_one_argument_is_no_empty_row():
    with pytest.raises(ValueError, match="`X` has a missing value in column 'a', row 7"):
        regress(X.drop(7).reindex(X.index))
    with pytest.raises(ValueError, match="missing value"):
        svi.fit(svi.Problem(lambda x, y: x - y, svi.Reals(1)), y.drop(7).reindex(y.index))


def test_ordinary_numbers_are_not_taken_for_leftovers():
    rng = np.random.default_rng(0)
    prices, scores = 1000 * rng.integers(180, 220, 60), np.append(rng.integers(0, 1000, 59), 999)
    table = pd.DataFrame({"price": prices, "score": scores, "flag": rng.integers(0, 2, 60)})
    close(regress(table.astype({"flag": "category"})).x, np.linalg.lstsq(table, y)[0])


def test_prices_and_percentages_in_a_portfolio():
    wandering = (1 + RETURNS).cumprod()
    for prices in (wandering, wandering.to_numpy(), (100 * wandering).to_numpy().tolist()):
        with pytest.raises(ValueError, match=r"prices.*subtract their overall mean"):
            allocation(prices)
    prices = RETURNS.assign(a=100 + X.a)
    with pytest.raises(ValueError, match=r"column 'a'.*prices.*to_numpy"):
        allocation(prices)
    with pytest.warns(svi.DataWarning, match="prices"):
        allocation(prices.to_numpy())
    with pytest.raises(ValueError, match=r"`cap`.*20 percent is meant, pass 0\.2"):
        allocation(cap=20)
    with pytest.warns(svi.DataWarning, match="20 percent"):
        allocation(cap=20, floor=-1)


TWICE = RETURNS.set_axis(["a", "a", "c"], axis=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regress(X, S=svi.Box({"a": 0, "b": 0, "d": 0}, None)), "label 'd'"),
        (lambda: allocation(cap={"d": 0.5}), "`cap` has the label 'd'"),
        (lambda: allocation(TWICE, groups=[(["a"], 0.5)]), "'a' is a duplicate"),
        (lambda: allocation(TWICE, cap={"a": 0.5}), "'a' is a duplicate"),
        (lambda: allocation(RETURNS.set_axis([7, 8, 9], axis=1), groups=[([0], 0.5)]), "names 0"),
        (lambda: allocation(groups=[("a", (0.5, 0.1))]), "floor of 0.5 above"),
        (lambda: svi.Box({"a": 0}, None, dim=3).project([1.0, 2, 3]), "names 1 of 3"),
        (lambda: svi.fit(svi.Problem(squares, svi.Reals(3)), (X, y), start={"a": 1}), "no value"),
        (lambda: svi.solve(abs, svi.Reals(1), start={"a": 1}), "no variable is so named"),
        (
            lambda: svi.fit(svi.Problem(squares, svi.Reals(2)), (X, y)),
            r"`F` failed on.*x has shape \(2,\).*has shape \(\(3,\), \(\)\)",
        ),
    ],
)
def test_labels_that_do_not_fit_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

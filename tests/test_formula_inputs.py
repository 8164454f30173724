"""How a formula reads its table: mistakes, arithmetic, and the types of its columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxsvi import models
from jaxsvi.models._design import read_design
from tests.helpers import close
from tests.test_formulas import TABLE, limits_of, renamed

PLAIN = {"covariance": "sample"}


def with_cell(column, value):
    table = TABLE.astype({column: object}).rename("r{}".format)
    table.loc["r3", column] = value
    return table


@pytest.mark.parametrize(
    ("formula", "table", "S", "message"),
    [
        ("y ~ dosage", TABLE, None, "names 'dosage', .* The nearest: 'dose'"),
        ("y ~ np.log(Dose)", TABLE, None, "The nearest: 'dose'"),
        ("y ~ bs(a, df=TABLE)", TABLE, None, "does not see your program's variables"),
        ("y ~ factor(dose)", TABLE, None, r"calls factor\(\).*C\(\)"),
        ("y ~ I(dose^2)", TABLE, None, r"written \*\*"),
        ("y ~ a + a**2", TABLE, None, r"write I\(a\*\*2\)"),
        ("y ~ np.log(a)^3", TABLE, None, r"write I\(np.log\(a\)\*\*3\)"),
        ("y ~ a * dose * a", TABLE, None, r"write I\(a\*\*2\)"),
        ("y ~ `a b`:`a b`", renamed("a b"), None, r"write I\(`a b`\*\*2\)"),
        ("y ~ a", with_cell("a", -999), None, r"-999 in column 'a'.* as I\(a\)"),
        ("y ~ grade", with_cell("grade", "Low "), None, r"both 'Low ' and 'low'.*levels="),
        ("y ~ g", TABLE.assign(g=["m", "m\u200b"] * 60), None, r"both 'm' and 'm\\u200b'"),
        ("y ~ g", TABLE.assign(g=["M", "m"] * 60), None, "both 'M' and 'm'"),
        ("y ~ g", TABLE.assign(g=["\xe9", "e\u0301"] * 60), None, r"'e\\u0301' and '\\xe9'"),
        ("y ~ a", TABLE.assign(who=[*map(str, range(119)), "Mean"]), None, "'Mean' in row 119"),
        ("y ~ a", TABLE.assign(a=pd.to_timedelta(TABLE.dose, "D")), None, "durations a unit"),
        ("y ~ a", TABLE.assign(a=TABLE.dose.map("0:{:02}:30".format)), None, "to_timedelta"),
        ("y - a ~ dose", TABLE, None, "must be one term"),
        ("y ~ bs(a, knots=[2, 1])", TABLE, None, "must rise"),
        ("y ~ grade", with_cell("grade", " "), None, "missing value in column 'grade', row r3"),
        ("y ~ a * grade", TABLE, "low <= mid", "in an interaction"),
        ("y ~ grade + again", TABLE.assign(again=TABLE.grade), "low <= mid", "several factors"),
        ("y ~ a +", TABLE, None, "cannot be applied"),
        ("a + dose", TABLE, None, "a response and its predictors"),
        ("grade ~ a", TABLE, None, "one column of numbers"),
        ("y ~ np.log(dose)", TABLE, None, r"infinite in column 'np.log\(dose\)'"),
        ("y ~ a", with_cell("a", None), None, "missing value in column 'a', row r3"),
        ("y ~ grade", with_cell("grade", None), None, "missing value in column 'grade', row r3"),
        ("y ~ a", with_cell("a", "n/a"), None, "row r3: 'n/a'"),
        ("y ~ a", TABLE.assign(a=TABLE.a.map("{:.0f}%".format)), None, "percentage"),
        ("y ~ a", pd.DataFrame({"y;a": ["1;2", "3;4"]}), None, "sep=';'"),
        ("y ~ a + dose", TABLE, "dosage >= 0", "The nearest: 'dose'"),
        ("y ~ grade", TABLE, "grade >= 0", r"The nearest: .*'grade\[T.low\]'"),
        ("y ~ grade", TABLE, "mid >= 0", "only against each other"),
        ("y ~ grade", TABLE, "increasing(grade)", "no order but the alphabet's"),
        ("y ~ a * grade", TABLE, "increasing(a)", "in one term alone"),
        ("y ~ a + I(a**2)", TABLE, "increasing(a)", "in one term alone"),
        ("y ~ cr(a, df=4)", TABLE, "convex(a)", r"bs\(a, ...\)"),
        ("y ~ a", TABLE, "convex(dose)", "no predictor 'dose'"),
        ("y ~ a", TABLE, "monotone(a)", r"The shapes are increasing\(\)"),
        ("y ~ bs(a, df=4, extrapolation='extend')", TABLE, "increasing(a)", "not stay increasing"),
        ("y ~ bs(a, df=4, extrapolation='clip')", TABLE, "convex(a)", "not stay convex"),
        ("y ~ C(dose, levels=[0, 1])", TABLE, None, "levels that the formula does not list"),
        ("y ~ body mass", renamed("body mass"), None, "backticks: `body mass`"),
        ("y ~ np.log(a.b)", renamed("a.b"), None, "backticks: `a.b`"),
        ("y ~ bs(Q('a b'), df=4)", renamed("a b"), None, "backticks: `a b`"),
        ("y ~ center(`a b`) + a_b", renamed("a b").assign(a_b=TABLE.dose), None, "cannot tell"),
    ],
)
def test_mistakes_are_named(formula, table, S, message):
    with pytest.raises(ValueError, match=message):
        models.least_squares(formula, table, S)


def test_what_looks_like_a_mistake_can_be_kept():
    coded, twins = with_cell("a", -999), with_cell("grade", "Low")
    close(limits_of("y ~ I(a)", None, coded)[1].rows(coded)[3], [1, -999])
    listed = "y ~ C(grade, levels=['low', 'Low', 'mid', 'high'])"
    close(limits_of(listed, None, twins)[1].rows(twins)[3], [1, 1, 0, 0])
    rated = TABLE.assign(grade=TABLE.grade.replace(TABLE.grade.iloc[-1], "average"))
    assert len(limits_of("y ~ grade", None, rated)[1].names) == 2


WHOLE = pd.DataFrame(
    {
        "y": [1.0, 3, 2, 5],
        "pop": np.int64([5e9, 6e9, 7e9, 4e9]),
        "small": np.uint8([1, 2, 200, 100]),
        "p": [True, True, False, False],
        "q": [True, False, True, False],
    }
)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(pop**2)", [25e18, 36e18, 49e18, 16e18]),
        ("I(np.abs(pop) * pop)", [25e18, 36e18, 49e18, 16e18]),
        ("np.square(small)", [1, 4, 40000, 10000]),
        ("I(small - 3)", [-2, -1, 197, 97]),
        ("I(small**-1)", [1, 0.5, 0.005, 0.01]),
        ("I(p + q)", [2, 1, 1, 0]),
        ("I(p - q)", [0, 1, -1, 0]),
        ("I((small > 1) + (y > 2))", [0, 2, 1, 2]),
        ("I(p & ~q)", [0, 1, 0, 0]),
        ("np.exp(p)", [np.e, np.e, 1, 1]),
        ("scale(pop, center=False)", np.array([5, 6, 7, 4]) / 42**0.5),
        ("exp10(y)", [10, 1000, 100, 100000]),
    ],
)
def test_terms_have_the_arithmetic_of_real_numbers(term, expected):
    design = read_design(f"y ~ 0 + {term}", WHOLE, None, "S", False, None, None)
    for rows in (design.samples[0], design.predictors.rows(WHOLE)):
        np.testing.assert_allclose(rows[:, 0], expected, rtol=1e-14)


def test_whole_numbers_stay_whole_as_levels():
    names = limits_of("y ~ C(100 * (small // 100) + p)", None, WHOLE)[1].names
    assert [name.split("T.")[1] for name in names] == ["100]", "200]"]


@pytest.mark.parametrize("term", ["C(p)", "C(p & q)", "C(p):q"])
@pytest.mark.parametrize(("fitted", "asked"), [(bool, int), (int, bool), (bool, float)])
def test_booleans_and_their_numbers_are_the_same_levels(term, fitted, asked):
    table = WHOLE.astype({"p": fitted, "q": fitted})
    design = read_design(f"y ~ {term}", table, None, "S", False, None, None)
    rows = design.predictors.rows(WHOLE.astype({"p": asked, "q": asked}))
    close(rows[:, 1:] - rows[:, 1:].mean(axis=0)[None], design.samples[0][:, 1:])


@pytest.mark.parametrize(
    "convert", [pa.table, lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype)]
)
@pytest.mark.parametrize(("name", "order"), [("grade", ["low", "mid", "high"]), ("won", [1, 0])])
def test_arrows_dictionaries_are_read_as_categories(convert, name, order):
    table = TABLE.assign(**{name: pd.Categorical(TABLE[name], order, ordered=True)})
    found, expected = (
        limits_of(f"y ~ 0 + {name}", f"increasing({name})", each)
        for each in (convert(table), table)
    )
    assert found[1].names == expected[1].names == tuple(f"{name}[{level}]" for level in order)
    close(found[0].A, expected[0].A)


def test_columns_that_are_not_used_may_be_of_any_type():
    table = pl.from_pandas(TABLE).with_columns(
        both=pl.struct("a", "dose"), pair=pl.concat_list("a")
    )
    close(limits_of("y ~ a", None, table)[1].rows(table)[:, 1], TABLE.a)
    plain = read_design(TABLE[["a"]], TABLE.y, None, "S", False, None, None)
    close(plain.predictors.rows(table)[:, 0], TABLE.a)


def test_a_level_that_looks_like_arithmetic():
    table = TABLE.replace({"grade": {"low": "18-24", "mid": "25+"}})
    close(
        limits_of("y ~ 0 + grade", "18-24 <= 25+ & 25+ <= high", table)[0].A,
        -np.diff(np.eye(3), axis=0),
    )

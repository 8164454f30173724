"""Constraints that are written by name."""

import numpy as np
import pandas as pd
import pytest

import jaxsvi as svi
from jaxsvi import models
from jaxsvi._sets.writing import rows_as_text
from tests.helpers import close, daqp_solution, regression_data, slow

NAMES = ["a", "b", "a b", "I(a ** 2)", "C(g)[T.x-1]", "2nd", "7", "größe"]
PLAIN = {"covariance": "sample"}


def rows_of(text):
    """Each constraint as its coefficients by name, its limit, and its sign."""
    S, unit = svi.parse_constraints(text, NAMES)._described(), np.eye(len(NAMES))
    parts = [
        (-unit, -S.lower, "<="),
        (unit, S.upper, "<="),
        (S.A, S.b, "<="),
        (S.A_eq, S.b_eq, "=="),
    ]
    return [
        ({name: c for name, c in zip(NAMES, row, strict=True) if c}, sign, limit)
        for rows, limits, sign in parts
        for row, limit in zip(rows, limits, strict=True)
        if limit < np.inf
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a >= 0", [({"a": -1}, "<=", 0)]),
        ("-2*a<=1e1", [({"a": -1}, "<=", 5)]),
        ("a = .5", [({"a": -1}, "<=", -0.5), ({"a": 1}, "<=", 0.5)]),
        ("a + b == 1", [({"a": 1, "b": 1}, "==", 1)]),
        ("0 ≤ a ≤ b", [({"a": -1}, "<=", 0), ({"a": 1, "b": -1}, "<=", 0)]),
        ("(a - 1) / 4 >= -(b + 2) * 3", [({"a": -0.25, "b": -3}, "<=", 5.75)]),
        ("a b <= a", [({"a b": 1, "a": -1}, "<=", 0)]),
        ("I(a**2) <= C(g)[T.x-1]-1", [({"I(a ** 2)": 1, "C(g)[T.x-1]": -1}, "<=", -1)]),
        ("2nd + `7` <= 7 * größe", [({"2nd": 1, "7": 1, "größe": -7}, "<=", 0)]),
        (["a <= 2, a <= 1", "b <= 3 and b <= 4"], [({"a": 1}, "<=", 1), ({"b": 1}, "<=", 3)]),
        ([], []),
    ],
)
def test_what_is_read(text, expected):
    assert rows_of(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grösse >= 0", "'grösse' is not a variable. The nearest: 'größe'"),
        ("A >= 0", "The nearest: 'a'"),
        ("ab + 1 >= 0", "'ab' is not a variable"),
        ("`c` >= 0", "'c' is not a variable"),
        ("a > 0", "write <= or >="),
        ("a * b <= 1", "not linear"),
        ("1 / a <= 1", "not linear"),
        ("a ** 2 <= 1", "not linear"),
        ("a / 0 <= 1", "not finite"),
        ("a + b", "none of <="),
        ("a <= 0,5", "Decimals take a point"),
        ("a <=", "wanted before the end"),
        ("2 a <= 1", "An operator"),
        ("(a <= 1", "not closed"),
        ("a <= 20%", "'%' has no meaning"),
        ("a - a <= 1", "limits no variable"),
        ("1 <= a <= 0", "'a' at least 1 and at most 0"),
        ("increasing(a)", "needs a formula"),
        ("(" * 5000 + "a", "too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        svi.parse_constraints(text, NAMES)


@pytest.mark.parametrize("joined", [list, ", ".join])
def test_ten_thousand_constraints(joined):
    names = [f"x[{j}]" for j in range(10_000)]
    parts = [f"2 * {name} <= {j}" for j, name in enumerate(names)]
    assert np.array_equal(svi.parse_constraints(joined(parts), names).upper, np.arange(10_000) / 2)
    parts[7000] = "x[7000] * x[1] <= 1"
    with pytest.raises(ValueError, match=r"x\[7000\] \* x\[1\].*not linear") as caught:
        svi.parse_constraints(joined(parts), names)
    assert len(str(caught.value)) < 250


def test_text_is_never_run(tmp_path):
    made = tmp_path / "made"
    with pytest.raises(ValueError, match="is not a variable"):
        svi.parse_constraints(f"a >= open({str(made)!r}, 'w').write('')", NAMES)
    assert not made.exists()


def test_a_summary_writes_the_rows_as_they_are_read():
    rows = ["a <= b", "2 * a + b - 0.5 * c <= 300", "b + c >= 1", "a + c == 3 * b"]
    assert rows_as_text(svi.parse_constraints(rows, list("abc")), tuple("abc")) == rows
    assert rows_as_text(svi.Simplex(5), tuple("abcde")) == ["a + ... + e == 1"]


def test_duplicate_names():
    with pytest.raises(ValueError, match="duplicate"):
        svi.parse_constraints("a >= 0", ["a", "a"])


X, y = regression_data()
TABLE = pd.DataFrame(X, columns=["low", "mid", "high"])
WITH_ONES = np.column_stack([np.ones(len(X)), X])


@pytest.mark.parametrize(
    ("text", "limits"),
    [
        ("low <= mid <= high", {"A": [[0, 1, -1, 0], [0, 0, 1, -1]], "b": [0, 0]}),
        (["intercept >= 1", "mid >= 0"], {"lower": [1, -np.inf, 0, -np.inf]}),
    ],
)
def test_a_regression(text, limits):
    fit = models.least_squares(TABLE, y, text, intercept=True, **PLAIN)
    close(fit.x, daqp_solution(WITH_ONES.T @ WITH_ONES, -y @ WITH_ONES, **limits), 1e-8)


def test_the_lasso():
    fit = models.lasso(TABLE, y, 0.1, constraints="mid >= 0.1, low + high <= 0.5", **PLAIN)
    split = np.hstack([X, -X])
    J, c = split.T @ split / len(X) + 1e-9 * np.eye(6), 0.1 - y @ split / len(X)
    parts = daqp_solution(J, c, [[0, -1, 0, 0, 1, 0], [1, 0, 1, -1, 0, -1]], [-0.1, 0.5], lower=0)
    close(fit.x, parts[:3] - parts[3:], 1e-6)


def test_a_portfolio():
    fit = models.minimum_variance(TABLE, constraints="low >= 2 * mid + high", cap=0.9, **PLAIN)
    limits = {"A_eq": [[1, 1, 1]], "b_eq": [1], "lower": 0, "upper": 0.9}
    close(fit.x, daqp_solution(np.cov(X.T), np.zeros(3), [[-1, 2, 1]], [0], **limits), 1e-8)


@pytest.mark.parametrize(
    "call",
    [
        lambda **limits: models.cournot(20 + y, 1, TABLE, **limits),
        slow(lambda **limits: models.newsvendor(5 + TABLE, 3, 1, **limits)),
    ],
)
def test_text_equals_rows(call):
    by_name = call(constraints="low + 2 * high <= 6", **PLAIN).x
    close(by_name, call(A=[[1, 0, 2]], b=[6], **PLAIN).x, 1e-8)
    close(by_name[0] + 2 * by_name[2], 6)


def test_links():
    roads = (np.eye(3), [0, 0, 0], [9], 0 * TABLE + 1, 1)
    close(models.traffic(*roads, constraints="low <= 1", **PLAIN).x, [1, 4, 4], 1e-8)

"""Standard errors in a frame, and several models in one table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxsvi as svi
from jaxsvi import models

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(80, 3)), columns=["R&D_share", "a<b", "x|y"])
Y = X @ [1, -1, 0.5] + RNG.normal(size=80)
FREE = models.least_squares(X.iloc[:, :2], Y, intercept=True)
LIMITED = models.least_squares(X, Y, ["`a<b` >= 0", "`R&D_share` <= `x|y`"], intercept=True)


def test_standard_errors_are_hc3_where_nothing_holds_an_estimate():
    theirs = sm.OLS(Y, sm.add_constant(X.iloc[:, :2])).fit(cov_type="HC3").bse
    assert_allclose(FREE.to_frame()["standard_error"], theirs * (79 / 80) ** 0.5, rtol=1e-9)
    assert LIMITED.to_frame()["standard_error"].isna().tolist() == [False, False, True, False]


def test_a_table_has_each_models_numbers():
    table = svi.table({"free": FREE, "limited": LIMITED}, 0.9)
    assert table.index.tolist() == ["intercept", *X.columns, "n", "active constraints"]
    numbers = table.loc["a<b", "free"].translate(str.maketrans("", "", "[,]")).split()
    assert_allclose(np.array(numbers, float), FREE.to_frame(0.9).iloc[2, :3].astype(float), 5e-3)
    assert table.loc["x|y", "free"] == "" and table.loc["n"].tolist() == ["80", "80"]
    assert table.loc["active constraints", "free"] == "none"
    assert table.loc["active constraints", "limited"].startswith("a<b = 0; ")
    assert svi.table([FREE, LIMITED.fit]).columns.tolist() == ["(1)", "(2)"]


def test_names_stay_text():
    table = svi.table({"a_1 & b": LIMITED}).iloc[1:]
    latex, markdown, html = table.to_latex(), table.to_markdown(), table.to_html()
    for text in (r"R\&D\_share", r"a\textless{}b", r"x\textbar{}y", r"a\_1 \& b"):
        assert text in latex
    rows = [line.replace(r"\&", "") for line in latex.splitlines() if line.endswith(r"\\")]
    assert {row.count("&") for row in rows} == {1}
    assert {line.replace(r"\|", "").count("|") for line in markdown.splitlines()} == {3}
    assert r"R\&D\_share" in markdown and r"a\<b" in markdown
    for page in (html, table._repr_html_(), LIMITED.summary()._repr_html_()):
        assert "R&amp;D_share" in page and "a&lt;b" in page and "a<b" not in page


def test_failures_and_mistakes():
    with pytest.warns(svi.FailureWarning):
        failed = models.least_squares(X.assign(twin=X["a<b"]), Y)
    assert svi.table([FREE, failed]).loc["failure"].tolist() == ["", "SINGULAR"]
    with pytest.raises(ValueError, match="at least one"):
        svi.table([])
    with pytest.raises(TypeError, match=r"\(2\) is a DataFrame"):
        svi.table([FREE, X])

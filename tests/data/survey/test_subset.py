"""Fitting some of a table's rows."""

import dask.dataframe as dd
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.crossing import crossed
from tests.data.survey.support import IDS, by_hand, conjoint
from tests.support import assert_same_fit, build


def fitted(table, response="choice", **options):
    return gl.MNLogit.from_formula(f"{response} ~ price + size", table, **IDS, **options).fit()


FORMS = {
    "mask": lambda t: t["z"] > 0,
    "a mask in another order": lambda t: (t["z"] > 0)[::-1],
    "array": lambda t: (t["z"] > 0).to_numpy(),
    "list": lambda t: list(t["z"] > 0),
    "nullable": lambda t: (t["z"] > 0).astype("boolean"),
    "Polars": lambda t: pl.Series((t["z"] > 0).to_numpy()),
    "labels": lambda t: t.index[t["z"] > 0],
    "a list of labels": lambda t: list(t.index[t["z"] > 0]),
    "column": lambda t: "positive",
}


@pytest.mark.parametrize("form", FORMS)
def test_as_in_statsmodels(form, table):
    table = table.assign(positive=table["z"] > 0).set_axis(table.index + 7).drop(columns="alt")
    expected = smf.logit("choice ~ center(x)", table, subset=table["z"] > 0).fit(disp=0)
    fit = gl.MNLogit.from_formula("choice ~ center(x)", table, subset=FORMS[form](table)).fit()
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-7)
    assert fit.predict().index.equals(expected.fittedvalues.index)


@crossed(2, always=[False], response=["choice", "label"], lazy=[False, True])
def test_cases_that_chose_a_row_left_out(response, lazy):
    table = by_hand(conjoint())
    table["label"] = (
        table["concept"].where(table["choice"] == 1).groupby(table["id"]).transform("first")
    )
    expected = fitted(table.query("label != 'C' and concept != 'C'"))
    message = f"chose a row that subset= leaves out: {(table['label'] == 'C').sum() // 4}"
    table = dd.from_pandas(table, 7) if lazy else table
    with pytest.warns(ValueWarning, match=message):
        fit = fitted(table, response, subset=table["concept"] != "C")
    assert_same_fit(fit, expected)
    assert message in " ".join(str(fit.summary()).split())


def test_with_an_implied_opt_out():
    table = conjoint().query("concept != 'none'")
    chose_c = (
        (table["choice"] * (table["concept"] == "C")).groupby(table.index // 4).transform("max")
    )
    with pytest.warns(ValueWarning, match="chose a row"):
        fit = fitted(table, outside="none", subset=table["concept"] != "C")
    assert_same_fit(fit, fitted(table[(chose_c == 0) & (table["concept"] != "C")], outside="none"))


def test_counts_lose_only_those_who_chose_the_row(table):
    table["n"] = np.random.default_rng(0).poisson(3, len(table)) + 1
    fit = build("MNLogit", table, "n ~ x", counts=True, subset=table["alt"] != "c").fit()
    assert_same_fit(fit, build("MNLogit", table.query("alt != 'c'"), "n ~ x", counts=True).fit())


@pytest.mark.parametrize("depth", [2, 4])
def test_ranks_close_their_gaps(depth):
    table = by_hand(conjoint())
    table["rank"] = table["rank"].where(table["rank"] <= depth)
    before, rest = table.copy(), table.query("concept != 'B'")
    expected = fitted(rest.assign(rank=rest.groupby("id")["rank"].rank()), "rank", ranks=True)
    assert_same_fit(fitted(table, "rank", ranks=True, subset=table["concept"] != "B"), expected)
    assert table.equals(before)


@pytest.mark.parametrize("options", [{"worst": "worst"}, {"shares": True}])
def test_what_would_bias_the_estimates_is_refused(options):
    table = by_hand(conjoint())
    with pytest.raises(gl.DataError, match="would bias the estimates"):
        fitted(table, subset=table["concept"] != "B", **options)
    fit = fitted(table, subset=table["task"] > 1, **options)
    assert_same_fit(fit, fitted(table[table["task"] > 1], **options))


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (lambda t: 1 * (t["z"] > 0), r"mask of 1 and 0.*astype\(bool\)"),
        (lambda t: [1, 2, 10**6], "not all in the table's index"),
        (lambda t: t["z"] > 99, "leaves no row"),
        (lambda t: t["choice"] == 0, "Every case that it keeps chose a row"),
        (lambda t: [True, False], "one value for each of the table's 2,000 rows"),
        (lambda t: (t["z"] > 0).astype("boolean").mask(t["x"] > 2), "true or false on every row"),
        (lambda t: "z", "'z', given as subset=, must be true or false"),
        (lambda t: "z > 0", "no column 'z > 0'"),
        (lambda t: True, "takes True or False for each row"),
    ],
)
def test_refusals(subset, message, table):
    with pytest.raises(gl.DataError, match=message):
        build("MNLogit", table, subset=subset(table))

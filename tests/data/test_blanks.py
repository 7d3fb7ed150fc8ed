"""Blank cells: which are filled down, which a term fills in, and which are refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import TRAVEL, assert_same_fit, build, clean_fit


@pytest.fixture
def lacking(table):
    """The alternative e has no x."""
    return table.assign(x=table["x"].where(table["alt"] != "e"))


def assert_same_numbers(got, expected):
    assert_allclose([got.params, got.bse], [expected.params, expected.bse], rtol=1e-6)
    assert got.nobs == expected.nobs


def test_only_a_declared_chooser_variable_is_filled_down(travel):
    def fitted(terms, table):
        return gl.MNLogit.from_formula(f"choice ~ gcost + wait + {terms}", table, **TRAVEL).fit()

    travel["z"] = travel["travel"].where(travel["mode"] == "air") / 100
    with pytest.raises(gl.DataError, match=r"only\(z, 'air'\).*transform\('first'\)"):
        fitted("z:gcost", travel)
    for_air = fitted("only(z, 'air'):gcost", travel)
    assert_same_numbers(for_air, fitted("z:gcost", travel.fillna(0)))
    assert_allclose(for_air.params.iloc[-1], -0.00059, atol=5e-6)
    copied = travel.assign(z=travel.groupby("individual")["z"].transform("first"))
    assert_allclose(fitted("z:gcost", copied).params["z:gcost"], -0.00140, atol=5e-6)
    assert_same_numbers(fitted("z:gcost | z", travel), fitted("z:gcost | z", copied))


def test_an_attribute_blank_for_one_alternative(kind, lacking):
    message = r"'x' is blank on every row of 'e'.*only\(x, 'a', 'b', 'c', 'd'\).*outside='e'"
    some = lacking[(lacking["alt"] != "e") | (lacking["choice"] == 1) | (lacking["case"] % 2 == 0)]
    for table in (lacking, some):
        with pytest.raises(gl.DataError, match=message):
            build(kind, table)
        with pytest.raises(gl.DataError, match=message):
            clean_fit(kind).predict(table)


def test_the_remedies_for_it(lacking):
    expected = 2 * lacking.pivot(index="case", columns="alt", values="x").fillna(0)
    for model in (
        build("MNLogit", lacking, "choice ~ only(x, 'a', 'b', 'c', 'd') | 0"),
        build("MNLogit", lacking, "choice ~ x.fillna(0) | 0"),
        build("MNLogit", lacking, "choice ~ x | 0", outside="e", base="e"),
    ):
        assert_allclose(model.predict([2.0], which="utility"), expected)
        assert_allclose(model.predict([2.0], lacking, which="utility"), expected)


def test_an_attribute_blank_on_some_rows_of_an_alternative(hold, table):
    # Whole partitions are blank, and the table is not.
    blank = table.assign(x=table["x"].mask((table["alt"] == "e") & (table["case"] < 200)))
    with pytest.warns(ValueWarning, match="200 cases were dropped"):
        fit = build("MNLogit", hold(blank)).fit()
    assert_same_fit(fit, build("MNLogit", table[table["case"] >= 200]).fit())


def test_blanks_that_belong_to_no_alternative_drop_their_cases(table):
    unknown = table.assign(z=table["z"].mask(table["case"] < 300))
    with pytest.warns(ValueWarning, match="300 cases were dropped"):
        build("MNLogit", unknown, "choice ~ x + x:z")
    own_labels = table.assign(alt=table.index, x=table["x"].mask(table.index % 50 == 0))
    with pytest.warns(ValueWarning, match="40 cases were dropped"):
        build("MNLogit", own_labels, "choice ~ x | 0")


def test_an_offset_or_a_nest_blank_for_one_alternative(lacking):
    with pytest.raises(gl.DataError, match=r"'x' is blank on every row of 'e'\. Give it a value"):
        build("MNLogit", lacking, "choice ~ price", offset="x")
    lacking["nest"] = lacking["alt"].map({"a": 1, "b": 1, "c": 2, "d": 2})
    with pytest.raises(gl.DataError, match="'nest' is blank on every row of 'e'"):
        build("NestedLogit", lacking, "choice ~ price", nests="nest")


@pytest.mark.parametrize(
    "term",
    [
        "x.fillna(0)",
        "x.fillna(value=0)",
        "center(x.fillna(0))",
        "I((x * 2).fillna(0) / 2)",
        "np.nan_to_num(x)",
        "np.where(x.isna(), 0, x)",
        "np.where(alt == 'e', 0, x)",
        "x.where(alt != 'e', 0)",
        "x.mask(alt == 'e', other=0)",
        "x.combine_first(0 * price)",
    ],
)
def test_a_term_that_fills_the_blanks_in(term, lacking):
    expected = build("MNLogit", lacking.fillna(0), "choice ~ x + price").fit()
    fit = build("MNLogit", lacking, f"choice ~ {term} + price", missing="raise").fit()
    assert_same_numbers(fit, expected)
    assert_allclose(fit.predict(dd.from_pandas(lacking, 2)).compute(), expected.predict(), 1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x > 0)",
        "np.where(x > 0, 1, 0)",
        "np.where(price > 0, x, 0)",
        "I((x > 0).fillna(x > 1))",
        "price.where(x > 0, 0)",
        "x.isin([0, 1]):w + price",
        "np.fmax(x, 0)",
        "center(x).fillna(0)",
        "x.fillna(0) + x:w",
    ],
)
def test_a_term_that_would_hide_a_blank(terms, table):
    table.loc[0, "x"], table.loc[7::9, "x"] = np.nan, 1
    with pytest.warns(ValueWarning, match="1 case was dropped"):
        assert build("MNLogit", table, f"choice ~ {terms}").fit().nobs == 399


def test_other_columns_that_a_term_fills_in(table):
    tier = pd.Series(np.where(table["w"] > 0, "high", "low"))
    clean = table.assign(z=table["z"].mask(table["case"] < 50, 0), tier=tier, k=table.index % 3)
    blank = clean.assign(
        z=clean["z"].where((table["case"] >= 50) & (table["alt"] == "b")),
        tier=tier.mask(tier == "low").mask((tier == "low") & (table["alt"] == "a"), " "),
        k=clean["k"].astype("Int64").mask(clean["k"] == 0),
        choice=clean["choice"].where(clean["choice"] == 1),
    )
    filled = "choice.fillna(0) ~ tier.fillna('low') + k.fillna(0) | z.fillna(0)"
    expected = build("MNLogit", clean, "choice ~ tier + k | z").fit()
    assert_same_numbers(build("MNLogit", blank, filled).fit(), expected)


def test_effects_of_a_column_with_filled_blanks(lacking):
    fit = build("MNLogit", lacking, "choice ~ x.fillna(0) + price").fit()
    expected = build("MNLogit", lacking, "choice ~ only(x, 'a', 'b', 'c', 'd') + price").fit()
    got, right = (
        f.elasticities("x").estimate.loc[list("abcd"), list("abcd")] for f in (fit, expected)
    )
    assert_allclose(got, right, rtol=1e-6)

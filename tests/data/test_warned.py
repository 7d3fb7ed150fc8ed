"""Tables that are fitted, with a warning."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

import gevlogit as gl
from tests.crossing import crossed
from tests.support import (
    KINDS,
    assert_same_fit,
    build,
    clean_fit,
    clean_table,
    first_slope,
    recorded,
)

WEIGHTED = {"formula": "choice ~ x + center(price) | z", "freq_weights": "weight"}


@cache
def without_two_cases(kind):
    return build(
        kind, clean_table().query("case not in (1, 3)").assign(weight=1.0), **WEIGHTED
    ).fit()


@crossed(4, always=["MNLogit"], kind=KINDS, column=["x", "choice", "alt", "weight"])
def test_a_missing_value_drops_the_whole_case(kind, column, table):
    table["weight"] = 1.0
    rows = table["case"].isin([1, 3]) if column == "weight" else table.index.isin([6, 17])
    table[column] = table[column].mask(rows)
    with pytest.warns(ValueWarning, match=f"2 cases were dropped.*'{column}'.*cases 1, 3"):
        fit = build(kind, table, **WEIGHTED).fit()
    assert_same_fit(fit, without_two_cases(kind))
    assert fit.nobs == 398
    assert "2 cases were dropped" in str(fit.summary())
    assert fit.predict(layout="long").isna().equals(table["case"].isin([1, 3]).rename("prob"))
    with pytest.raises(gl.DataError, match="cases 1, 3"):
        build(kind, table, **WEIGHTED, missing="raise")


@pytest.mark.parametrize(
    "call", ["predict", "surplus", "selection_terms", "conditional_means", "simulate"]
)
def test_new_data_with_a_missing_value(kind, call, table):
    table = table[:20].copy()
    table.loc[7, "price"] = np.nan
    with pytest.warns(ValueWarning, match=r"1 case was dropped.*case 1"):
        assert list(getattr(clean_fit(kind), call)(table).index) == [0, 2, 3]


def test_a_missing_attribute_is_never_filled_from_another_row(table):
    fit = build("MNLogit", table, "choice ~ np.log(z + 9 - price)").fit()
    with pytest.raises(gl.DataError, match="'price'"):
        fit.predict(table[:2].assign(price=[2.0, np.nan]))


def test_empty_rows_are_skipped(table):
    fit = build("MNLogit", table.reindex(range(len(table) + 3))).fit()
    assert "Empty rows of the table were skipped: 3" in str(fit.summary())
    assert_same_fit(fit, clean_fit("MNLogit"))


def test_a_case_with_one_alternative_is_counted(kind, table):
    lone = table[table["choice"] == 1][:4].assign(case=[900, 901, 902, 903])
    with pytest.warns(ValueWarning, match=r"only one alternative.*4"):
        fit = build(kind, pd.concat([table, lone])).fit()
    assert_same_fit(fit, clean_fit(kind))
    assert "only one alternative" in str(fit.summary())


@crossed(2, always=["MNLogit"], kind=KINDS, unchosen=["a", "d"])
def test_a_never_chosen_alternative(kind, unchosen, table):
    choosers = table["case"][(table["alt"] == unchosen) & (table["choice"] == 1)]
    table = table[~table["case"].isin(choosers)]
    with recorded() as caught:
        fit = build(kind, table, "choice ~ x + price").fit()
    (message,) = [str(w.message) for w in caught if w.category is PerfectSeparationWarning]
    diverging = ["Intercept[d]"] if unchosen == "d" else [f"Intercept[{k}]" for k in "bcde"]
    assert f"'{unchosen}' is never chosen" in message
    assert all(name in message for name in diverging)
    assert not fit.converged
    assert fit.bse[diverging].isna().all()
    assert fit.bse[[first_slope(kind), "price"]].notna().all()
    if kind == "MNLogit":
        without = build(kind, table[table["alt"] != unchosen], "choice ~ x + price").fit()
        assert_allclose(fit.bse[["x", "price"]], without.bse[["x", "price"]], rtol=1e-6)
        assert_allclose(fit.wald_test("x = 0").statistic, without.tvalues["x"] ** 2, rtol=1e-6)


def test_separation_by_a_dummy_names_only_it(kind, table):
    table["rare"] = table["choice"] * (table["case"] < 3)
    with recorded() as caught:
        fit = build(kind, table, "choice ~ x + price + rare | z").fit()
    assert [str(w.message).count("diverge: 'rare'.") for w in caught] == [1]
    assert list(fit.params.index[fit.bse.isna()]) == ["rare"]
    assert np.isnan(fit.t_test("rare = 0").pvalue)
    with pytest.raises(ValueError, match="'rare'"):
        fit.wald_test("rare = 0, x = 0")


def test_complete_separation(kind, table):
    with recorded() as caught:
        fit = build(
            kind, table.assign(tell=table["choice"] + table["w"] / 20), "choice ~ x + tell"
        ).fit()
    assert any(
        w.category is PerfectSeparationWarning and "'tell'" in str(w.message) for w in caught
    )
    assert not fit.converged


def test_an_outlier_is_not_mistaken_for_separation(table):
    first = table.index[table["choice"] == 1][0]
    expected = build("MNLogit", table[table["case"] > 0]).fit()
    table.loc[first, "x"] = 1e6
    assert_same_fit(build("MNLogit", table).fit(), expected)


def test_a_lognormal_of_the_wrong_sign(table):
    with recorded() as caught:
        build("MixedLogit", table, random={"price": "lognormal"}).fit(restarts=0)
    messages = " ".join(str(w.message) for w in caught)
    assert "has the other sign" in messages
    assert "use '-lognormal'" in messages
    assert "Separation" not in messages


@pytest.mark.parametrize("code", [999_999_999, 9_999_999_999])
def test_a_huge_value_costs_no_precision(code):
    anes = gl.datasets.load_anes96()
    expected = gl.MNLogit.from_formula("vote ~ selfLR + income", anes[1:]).fit()
    anes["income"] = anes["income"].where(anes.index > 0, code)
    fit = gl.MNLogit.from_formula("vote ~ selfLR + income", anes).fit()
    assert_same_fit(fit, expected, tolerance=1e-7)


def test_a_code_in_an_offset_counts_only_where_its_alternative_is_on_offer():
    anes = gl.datasets.load_anes96()
    anes["on"] = (anes["PID"] == 3) | (anes.index % 10 > 0)

    def fitted(shift):
        options = {"available": {3: "on"}, "offset": {3: "shift"}}
        return gl.MNLogit.from_formula("PID ~ selfLR", anes.assign(shift=shift), **options)

    shift = anes["age"] / 50
    with recorded() as caught:
        coded = fitted(shift.where(anes["on"], 9_999_999_999)).fit()
    assert not caught
    assert_same_fit(coded, fitted(shift.where(anes["on"])).fit())

"""Terms for some of the alternatives."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from gevlogit.data._labels import AlternativeSet
from tests.support import LABELS, build, differences

label_sets = st.builds(
    AlternativeSet, st.just("alt"), st.sets(st.sampled_from(LABELS)).map(tuple), st.booleans()
)


@given(label_sets, label_sets)
def test_sets_of_labels_combine_as_sets_do(one, other):
    a, b = one.holds([*LABELS, "new"]), other.holds([*LABELS, "new"])
    assert list((one & other).holds([*LABELS, "new"])) == list(a & b)
    assert list((one | other).holds([*LABELS, "new"])) == list(a | b)


@pytest.fixture
def gappy(table):
    """w and tier exist only for a and b."""
    own = table["alt"].isin(["a", "b"])
    tier = pd.Series(np.where(table["x"] > 0.3, "high", "low")).where(own)
    return table.assign(w=np.exp(table["w"]).where(own), tier=tier, own=own)


TERMS = {
    "only(w, 'a', 'b')": lambda t: t["w"],
    "only(w, ['a', 'b'])": lambda t: t["w"],
    "only(w, *'ab')": lambda t: t["w"],
    "only(np.log(w), 'b')": lambda t: np.log(t["w"]) * (t["alt"] == "b"),
    "only(center(w), 'a', 'b')": lambda t: t["w"] - t["w"].mean(),
    "only(w / w.max(), 'a')": lambda t: (t["w"] / t.query("alt == 'a'")["w"].max()).where(
        t["alt"] == "a"
    ),
    "only(tier, 'a', 'b')": lambda t: t["tier"] == "low",
    "C(only(tier, 'a', 'b'), Treatment('low'))": lambda t: t["tier"] == "high",
    "only(1, 'c', 'e')": lambda t: t["alt"].isin(["c", "e"]),
    "w:only(1, 'a')": lambda t: t["w"] * (t["alt"] == "a"),
    "only(w, 'a', 'b'):only(x, 'b', 'c')": lambda t: t["w"] * t["x"] * (t["alt"] == "b"),
    "only(z, 'd')": lambda t: t["z"] * (t["alt"] == "d"),
}


@pytest.mark.parametrize("term", TERMS)
def test_a_term_is_its_column_made_by_hand(term, gappy):
    gappy["made"] = TERMS[term](gappy).astype(float).fillna(0)
    fit, expected = (
        build("MNLogit", gappy, f"choice ~ {t} + price | 0").fit() for t in (term, "made")
    )
    assert_allclose(fit.llf, expected.llf, rtol=1e-10)
    assert_allclose(sorted(fit.params), sorted(expected.params), rtol=1e-7)


def test_partitions_and_new_data_without_its_rows(gappy):
    chose_own = (gappy["own"] * gappy["choice"]).groupby(gappy["case"]).transform("max") == 1
    table = gappy[(gappy["case"] >= 200) | ~(gappy["own"] | chose_own)]
    formula = "choice ~ price + only(center(w), 'a', 'b') + only(tier, 'a', 'b')"
    fit, lazy = (build("MNLogit", t, formula).fit() for t in (table, dd.from_pandas(table, 6)))
    assert_allclose(lazy.params, fit.params, rtol=1e-7)
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    first = table[table["case"] < 200].assign(w=np.nan, tier=None)
    found = gl.load(io.BytesIO(file.getvalue())).predict(first)
    assert_allclose(found, fit.predict().loc[found.index])


def test_in_the_third_part(gappy):
    fit = build("MNLogit", gappy, "choice ~ price | 1 | only(w, 'a', 'b')").fit()
    expected = build("MNLogit", gappy, "choice ~ price + only(w, 'a') + only(w, 'b')").fit()
    assert list(fit.all_params.index[5:7]) == ["only(w, 'a', 'b')[a]", "only(w, 'a', 'b')[b]"]
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    worth = -fit.params.iloc[5:] / fit.params["price"]
    for one in (fit, expected):
        found = one.wtp("price", columns=["w"]).estimate
        assert list(found.index) == ["w[a]", "w[b]"]
        assert_allclose(found, worth, rtol=1e-7)


def test_effects_follow_it(gappy):
    fit = build(
        "NestedLogit",
        gappy,
        "choice ~ price + only(np.log(w), 'a', 'b') + only(z, 'c', 'd') + only(1, 'e') | 0",
    ).fit()

    def shares(steps):
        moved = gappy["w"] + gappy["alt"].map(dict(zip(LABELS, steps[:5], strict=True)))
        return fit.predict(gappy.assign(w=moved, z=gappy["z"] + steps[5])).mean().to_numpy()

    found = fit.get_margeff(columns=["w", "z"]).estimate
    assert list(found.index) == [*(f"w[{a}]" for a in LABELS), "z"]
    assert_allclose(found.T, differences(shares, np.zeros(6), 1e-5), atol=1e-7)
    means = gappy.groupby("alt", as_index=False)[["price", "w", "z"]].mean().assign(case=0)
    assert_allclose(
        fit.get_margeff("mean").estimate, fit.get_margeff(data=means).estimate, atol=1e-9
    )
    worth, per_price = fit.wtp("price").estimate, -fit.params / fit.params["price"]
    assert_allclose(worth["w"], per_price["only(np.log(w), 'a', 'b')"] * (1 / gappy["w"]).mean())
    for name in ("only(1, 'e')", "only(z, 'c', 'd')"):
        assert_allclose(worth[name], per_price[name])


def test_its_constants_are_in_the_null_model(table):
    constants = " + ".join(f"only(1, {label!r})" for label in LABELS[1:])
    fit, expected = (
        build("MNLogit", table, f).fit() for f in (f"choice ~ x + {constants} | 0", "choice ~ x")
    )
    assert_allclose([fit.llnull, fit.df_model], [expected.llnull, expected.df_model])


def test_a_new_alternative_has_the_terms_of_its_twin(gappy):
    fit = build("MNLogit", gappy, "choice ~ price + only(w, 'a', 'b') + only(1, 'b') | 0").fit()
    for like in "bc":
        wider = pd.concat([gappy, gappy[gappy["alt"] == like].assign(alt="f")])
        found = fit.add_alternative("f", like=like).predict(wider)
        assert_allclose(found["f"], found[like])


def test_a_blank_that_is_read_loses_its_case(gappy):
    gappy.loc[0, "w"] = np.nan
    with pytest.warns(ValueWarning, match="1 case was dropped"):
        assert build("MNLogit", gappy, "choice ~ only(w, 'a')").fit().nobs == 399


def test_the_users_own_name_wins(table):
    def only(x, label):
        return 2 * x

    fit = gl.MNLogit.from_formula("choice ~ only(x, 'a')", table, case="case", alt="alt").fit()
    assert_allclose(
        2 * fit.params.iloc[-1], build("MNLogit", table, "choice ~ x").fit().params["x"]
    )
    assert "only" in build("MNLogit", table.assign(only=table["w"]), "choice ~ only").fit().params


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            "only(x, 'a', 'bb')",
            "names 'bb', which is not an alternative in 'alt'. Did you mean 'b'",
        ),
        ("only(center(x), 'f')", "names 'f', which is not an alternative"),
        ("only(x)", "must give a variable and then the labels"),
        ("only(x, alt)", "with text in quotes"),
        ("np.log(only(price, 'a'))", "must be the outermost call"),
        ("x | only(z, 'a')", "belongs in the first part"),
        ("only(x, 'a'):only(w, 'b')", "applies to no alternative"),
    ],
)
def test_refusals(terms, message, table):
    with pytest.raises(gl.DataError, match=message):
        build("MNLogit", table, f"choice ~ {terms}")


def test_it_needs_a_long_table(table):
    with pytest.raises(gl.DataError, match="needs a long table"):
        gl.MNLogit.from_formula("alt ~ only(x, 'a')", table)


def test_a_constant_of_some_alternatives_is_not_taken_for_a_data_column():
    term = "only(1, 'b')"
    table = pd.DataFrame({"case": [0, 0, 1, 1], "alt": list("abab"), "y": [1, 0, 0, 1]})
    fit = gl.MNLogit.from_formula(f"y ~ {term} | 0", table, case="case", alt="alt").fit()
    with pytest.raises(gl.DataError, match="does not use a column"):
        fit.elasticities(term)

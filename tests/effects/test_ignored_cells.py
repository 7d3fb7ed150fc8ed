"""A cell that utility ignores moves no answer, and unlike things are not blended."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.partitions import split
from tests.support import LONG, TRAVEL, choose, grid

from . import support
from .support import assert_as_in_memory


def conjoint(filler="elm", size=0.0):
    table = grid(400, ["a", "b", "c", "none"], seed=5)
    buy = table["alt"] != "none"
    brand = np.random.default_rng(6).choice(["elm", "oak"], len(table))
    table = table.assign(
        buy=1 * buy,
        price=table["price"] * buy,
        brand=np.where(buy, brand, filler),
        x=table["x"].where(buy, size),
    )
    return choose(table, buy * (2 + (brand == "oak") + table["x"]) - table["price"])


def fit(formula, table, **options):
    return gl.MNLogit.from_formula(formula, table, **{**LONG, **options}).fit()


@settings(max_examples=6)
@given(st.sampled_from(["elm", "oak"]), st.floats(-999, 999))
def test_an_opt_out_does_not_dilute_willingness_to_pay(filler, size):
    table = conjoint(filler, size)
    found = fit("choice ~ buy + brand:buy + I(x * buy) + price | 0", table)
    money = found.params / -found.params["price"]
    values = found.wtp("price", columns=["brand", "x"]).estimate
    assert_allclose(values, money[["brand[T.oak]:buy", "I(x * buy)"]])

    products = table[table["buy"] == 1]
    for brand, own in products.groupby("brand"):
        # A case's weight is split evenly over its rows of that brand.
        traits = [1, brand == "oak", own.groupby("case")["x"].mean().mean()]
        expected = money[["buy", "brand[T.oak]:buy", "I(x * buy)"]] @ traits
        assert_allclose(found.wtp("price").estimate[f"buy[brand={brand}]"], expected)


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize("term", ["x:buy", "I(buy * x / 2)", "I(x * (1 - none))", "brand:buy"])
def test_an_effect_that_rests_on_placeholders_is_undefined(term, dummy):
    marker, effects = "none" if "none" in term else "buy", []
    for table in (conjoint("elm", 0.0), conjoint("oak", 9.0)):
        result = fit(f"choice ~ {marker} + {term} + price | 0", table.assign(none=1 - table["buy"]))
        with pytest.warns(ValueWarning, match=f"'{marker}' switches.*outside="):
            effects.append(result.get_margeff(dummy=dummy))
    assert "outside=" in str(effects[0].summary())
    undefined = effects[0].estimate.isna().any(axis=1)
    assert undefined.index[undefined].tolist() == [f"{marker}[none]"]
    assert effects[0].bse.loc[f"{marker}[none]"].isna().all()
    assert_allclose(effects[0].estimate, effects[1].estimate, atol=1e-8)


def test_outside_gives_the_effects_without_a_marker():
    table = conjoint(size=9.0)
    marked = fit("choice ~ buy + x:buy + price | 0", table)
    outside = fit("choice ~ x + price | 0", table, outside="none")
    expected = marked.get_margeff(columns=["x", "price"]).estimate.drop("price[none]")
    assert_allclose(outside.get_margeff().estimate.loc[expected.index], expected, atol=1e-7)
    # A value that the user gives is no placeholder, and an elasticity leaves a 0 as it is.
    assert np.isfinite(marked.get_margeff(atexog={"x": 1.0}).margeff).all()
    assert np.isfinite(marked.elasticities("buy").margeff).all()
    with pytest.warns(ValueWarning, match="outside="):
        assert marked.diversion_ratios("buy").estimate["none"].isna().all()


def test_choosers_who_do_not_care_still_count(table):
    table["female"] = table["case"] % 4 == 0
    table["female"] = table["female"].astype(int)
    for term in ("x:female", "I(x * female)"):
        found = fit(f"choice ~ price + {term}", table)
        assert_allclose(
            found.wtp("price").estimate["x"], found.params[term] / -found.params["price"] / 4
        )


def test_a_flat_stretch_still_counts(table):
    found = fit("choice ~ price + np.maximum(x, 0):w", table.assign(w=1.0 + table["w"] ** 2))
    ratio = found.params.iloc[-1] / -found.params["price"]
    assert np.isfinite(found.get_margeff().margeff).all()
    value = found.wtp("price").estimate["x"]
    assert_allclose(value, ratio * ((table["x"] > 0) * (1 + table["w"] ** 2)).mean())


def test_two_values_of_time_are_split(travel):
    travel["motor"] = 1 * travel["mode"].isin(["car", "bus"])
    travel["other"] = 1 - travel["motor"]
    formula = "choice ~ gcost + travel:motor + travel:other"
    found, dollars = (
        fit(formula, travel, **TRAVEL),
        fit(formula, travel, **TRAVEL, numeraire="gcost"),
    )
    names = ["travel:other", "travel:motor"]
    values = found.wtp("gcost").estimate
    assert_allclose(values[["travel[air]", "travel[car]"]], dollars.params[names])
    by_mode = found.wtp("gcost", by="mode")
    assert_allclose(by_mode.estimate.loc["travel", ["air", "car"]], dollars.params[names])
    assert_allclose(by_mode.bse.loc["travel", ["air", "car"]], dollars.bse[names], rtol=1e-5)
    assert by_mode.estimate.loc["Intercept[air]"].dropna().index.tolist() == ["air"]
    by_motor = found.wtp("gcost", by="motor", columns=["travel"])
    assert_allclose(by_motor.estimate.mean(), dollars.params[names])


def test_by_a_chooser_variable(travel):
    found = fit("choice ~ gcost + wait + wait:size", travel, **TRAVEL)
    values, b = found.wtp("gcost", by="size").estimate.loc["wait"], found.params
    assert_allclose(values, (b["wait"] + b["wait:size"] * values.index) / -b["gcost"])
    with pytest.raises(gl.DataError, match="Did you mean 'size'"):
        found.wtp("gcost", by="sise")


def test_fieller_under_a_numeraire(travel):
    found = fit("choice ~ gcost + wait | income", travel, **TRAVEL, numeraire="gcost")
    ends = found.wtp("gcost").conf_int(method="fieller").loc["wait"]
    plain = fit("choice ~ gcost + wait | income", travel, **TRAVEL)
    for end in ends:
        assert_allclose(plain.t_test(f"wait + {end} * gcost = 0").pvalue, 0.05, rtol=1e-5)
    assert_allclose(ends, [-49.90, -4.52], atol=0.005)


@pytest.mark.parametrize("filler", [-9.0, np.nan, 1e4])
def test_the_offset_of_an_alternative_not_on_offer(filler):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"z": rng.normal(size=300), "gain": rng.normal(size=300)})
    people["has"] = np.arange(300) % 2
    people["y"] = np.where(people["has"], rng.integers(0, 3, 300), rng.integers(0, 2, 300))
    typical = people.loc[people["has"] == 1, "gain"].mean()
    people["gain"] = people["gain"].where(people["has"] == 1, filler)
    found = gl.MNLogit.from_formula("y ~ z", people, offset={2: "gain"}, available={2: "has"}).fit()
    ends = pd.DataFrame(
        {"z": people["z"].mean() + np.array([-1e-5, 1e-5]), "gain": typical, "has": 1}
    )
    assert_allclose(
        found.get_margeff("mean").margeff[0], found.predict(ends).diff().iloc[1] / 2e-5, rtol=1e-6
    )
    assert np.isfinite(found.elasticities("gain").estimate).all(axis=None)
    assert np.abs(found.share_curve("gain").estimate.index).max() < 4


def markets():
    table = grid(40, list("abc"), seed=7)
    shares = gl.shocks.Gumbel().probabilities(
        (table["x"] - table["price"]).to_numpy().reshape(-1, 3)
    )
    return table.assign(choice=np.random.default_rng(8).multinomial(100, shares).ravel())


def test_markets_keep_their_size_when_rows_leave_or_join():
    table = markets()
    found = fit("choice ~ x + price", table, counts=True)
    fewer = table[(table["alt"] != "c") | (table["case"] < 20)]
    expected = found.predict(fewer).mean()
    assert_allclose(found.shares(fewer).estimate, expected)
    assert found.welfare(fewer, cost="price", data=fewer).population()["weight"].item() == 4000
    more = pd.concat([table, table[:60:3].assign(alt="d")])
    wider = found.add_alternative("d", like="a")
    assert_allclose(wider.shares(more).estimate, wider.predict(more).mean())

    grown = table.assign(choice=table["choice"] * (1 + (table["case"] < 5)))
    sizes = 1 + (np.arange(40) < 5)
    assert_allclose(found.shares(grown).estimate, sizes @ found.predict() / sizes.sum())

    file = io.BytesIO()
    found.save(file, remove_data=True)
    bare = gl.load(io.BytesIO(file.getvalue()))
    with pytest.raises(gl.DataError, match="n_choosers"):
        bare.shares(fewer)
    assert_allclose(bare.shares(fewer, baseline=table).estimate, expected - found.predict().mean())


@pytest.mark.slow
@pytest.mark.parametrize("own", ["partitions", "in memory", "removed"])
def test_a_market_keeps_its_size_when_rows_leave_it(own):
    table = support.markets()
    policy = table[(table["alt"] != "a") | (table["case"] % 2 == 0)]
    fit, expected = (
        gl.MNLogit.from_formula("choice ~ x", data, counts=True, **LONG).fit()
        for data in (split(table, [52, 103]) if own == "partitions" else table, table)
    )
    if own == "removed":
        fit.remove_data()
        expected.remove_data()
    lazy = split(policy, [70])
    if own == "removed":
        with pytest.raises(gl.DataError, match="n_choosers"):
            fit.shares(lazy)
    else:
        assert_as_in_memory(lambda pair: pair[0].shares(pair[1]), (fit, lazy), (expected, policy))
    for pair in ((lazy, table), (policy, split(table, [33]))):
        assert_as_in_memory(
            lambda t: t[0].shares(t[1], baseline=t[2]), (fit, *pair), (expected, policy, table)
        )


def test_one_new_market_with_labels_of_its_own(table):
    found = fit("choice ~ x + price | 0", table)
    market = pd.DataFrame({"case": 0, "alt": ["ours", "theirs"], "x": [0.0, 1.0], "price": 2.0})
    assert found.shares(market).estimate.index.tolist() == ["ours", "theirs"]
    curve = found.share_curve("price", data=market, alternative="ours").estimate
    assert curve.shape == (21, 2)
    assert_allclose(curve.index[[0, -1]], table["price"].agg(["min", "max"]))
    assert_allclose(curve.sum(axis=1), 1)


def test_repeated_rows_add_up():
    table = choose(grid(100, list("abcde"), seed=9), grid(100, list("abcde"), seed=9)["x"])
    table["alt"] = np.random.default_rng(1).integers(0, 50, len(table)) * 5 + table.index % 5
    twice = pd.concat([table, table[table["choice"] == 0][::7]])
    found = fit("choice ~ x | 0", twice, repeated=True)
    assert_allclose(found.predict().sum(axis=1), 1)
    assert_allclose(found.shares().estimate, found.predict().mean())
    own = found.get_margeff("each").estimate.groupby(level=1).sum() / 100
    assert_allclose(own, found.get_margeff().estimate.loc[own.index], atol=1e-12)


def test_a_marker_whose_effect_runs_through_fillers_within_an_alternative(table):
    table["promo"] = 1 * (table["w"] > 0)
    found = fit(
        "choice ~ price + promo + x:promo",
        table.assign(x=table["x"].where(table["promo"] == 1, 999)),
    )
    with pytest.warns(ValueWarning, match="'promo' switches 'x' off"):
        by_case = found.get_margeff("each", dummy=True).estimate.xs("promo[a]", level=1)
    assert by_case["a"].isna().tolist() == (table["promo"][::5] == 0).tolist()
    clean = fit("choice ~ price + promo + x:promo", table)
    assert_allclose(found.get_margeff("mean").margeff, clean.get_margeff("mean").margeff, atol=1e-9)


def test_markets_are_known_by_ids_in_any_spelling():
    table = markets()
    found, fewer = (
        fit("choice ~ x + price", table, counts=True),
        table[(table["alt"] != "c") | (table["case"] < 20)],
    )
    assert_allclose(found.shares(fewer.astype({"case": str})).estimate, found.predict(fewer).mean())
    assert "different cases" in str(found.shares(table[:30], baseline=table).summary())

"""A cell that utility ignores moves no answer, and unlike things are not blended in silence."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.support import LONG, TRAVEL, choose, grid, recorded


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

    with pytest.warns(ValueWarning, match="value of 'buy' differs"):
        buying = found.wtp("price").estimate["buy"]
    products = table[table["buy"] == 1]
    traits = [1, (products["brand"] == "oak").mean(), products["x"].mean()]
    assert_allclose(buying, money[["buy", "brand[T.oak]:buy", "I(x * buy)"]] @ traits)


def test_an_effect_that_runs_through_fillers_is_flagged():
    found = fit("choice ~ buy + brand:buy + price | 0", conjoint())
    with pytest.warns(ValueWarning, match="effect of buy for 'none' depends on brand"):
        found.get_margeff()
    assert len(found.get_margeff(columns=["brand", "price"]).estimate) == 8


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
    with pytest.warns(ValueWarning, match="blended"):
        value = found.wtp("price").estimate["x"]
    assert_allclose(value, ratio * ((table["x"] > 0) * (1 + table["w"] ** 2)).mean())


def test_two_values_of_time_are_flagged_and_split(travel):
    travel["motor"] = 1 * travel["mode"].isin(["car", "bus"])
    travel["other"] = 1 - travel["motor"]
    formula = "choice ~ gcost + travel:motor + travel:other"
    found, dollars = (
        fit(formula, travel, **TRAVEL),
        fit(formula, travel, **TRAVEL, numeraire="gcost"),
    )
    names = ["travel:other", "travel:motor"]
    with pytest.warns(ValueWarning, match="'travel'.* differs among the alternatives.*by='mode'"):
        assert_allclose(found.wtp("gcost").estimate["travel"], dollars.params[names].mean())
    by_mode = found.wtp("gcost", by="mode")
    assert_allclose(by_mode.estimate.loc["travel", ["air", "car"]], dollars.params[names])
    assert_allclose(by_mode.bse.loc["travel", ["air", "car"]], dollars.bse[names], rtol=1e-5)
    assert by_mode.estimate.loc["Intercept[air]"].dropna().index.tolist() == ["air"]
    by_motor = found.wtp("gcost", by="motor", columns=["travel"])
    assert_allclose(by_motor.estimate.loc["travel"], dollars.params[names])
    assert "travel, 1" in str(by_motor.summary())


def test_curvature_that_goes_with_the_alternatives_is_flagged(travel):
    with pytest.warns(ValueWarning, match="'travel' differs"):
        fit("choice ~ gcost + np.log(travel)", travel, **TRAVEL).wtp("gcost")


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
    with pytest.warns(ValueWarning, match="the sizes moved with them"):
        bare.shares(fewer)
    assert_allclose(bare.shares(fewer, baseline=table).estimate, expected - found.predict().mean())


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
    with pytest.warns(ValueWarning, match="repeated"):
        found = fit("choice ~ x | 0", twice)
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
    with pytest.warns(ValueWarning, match="effect of promo in some rows depends on x"):
        found.get_margeff(dummy=True)
    clean = fit("choice ~ price + promo + x:promo", table)
    assert_allclose(found.get_margeff("mean").margeff, clean.get_margeff("mean").margeff, atol=1e-9)


@pytest.mark.parametrize("step", ["I(1 * (x > 0.5))", "np.where(x > 0.5, 1, 0)", "np.floor(x)"])
def test_a_step_written_as_a_number_is_not_taken_as_flat(step, table):
    found = fit(f"choice ~ price + {step}", table)
    with pytest.raises(gl.DataError, match="only through its levels or steps"):
        found.elasticities("x")
    for ask in (found.get_margeff, lambda: found.wtp("price")):
        with pytest.warns(ValueWarning, match="changes by steps"):
            ask()


@pytest.mark.parametrize(
    "where", [*(f"mode == '{mode}'" for mode in ("air", "train", "bus", "car")), "income > 55"]
)
def test_a_step_in_only_some_rows_is_flagged(where, travel):
    formula = f"choice ~ gcost + wait + np.where((gcost > 100) & ({where}), 1, 0)"
    found = gl.MNLogit.from_formula(formula, travel, case="individual", alt="mode").fit()
    with pytest.warns(ValueWarning, match="changes by steps"):
        found.elasticities("gcost")


@pytest.mark.parametrize(
    "term",
    [
        "np.where((x > 0.5) & rare, 1, 0)",
        "np.where((x > 0.5) & rare, -price, 0)",
        "np.where((x > 0.5) & (x < 0.8) & rare, 1, 0)",
        "np.where(rare, x > 0.5, price)",
        "I(x - 2 * ((x > 0.5) & rare))",
    ],
)
def test_a_step_for_a_handful_of_choosers_is_flagged(term):
    table = grid(3000, ["a", "b", "c"], seed=2)
    inside = table.index[table["x"].between(0.5, 0.8) & (table["alt"] == "b")]
    table = choose(table.assign(rare=table.index.isin(inside[10:22])), table["x"] - table["price"])
    with pytest.warns(ValueWarning, match="changes by steps"):
        fit(f"choice ~ x + price + {term}", table).elasticities("x")


@pytest.mark.parametrize(
    "term",
    [
        "bs(gcost / income, df=4)",
        "np.log(gcost - 0.2 * wait)",
        "np.sqrt(gcost - 0.2 * wait)",
        "I(1 / (gcost - 0.2 * wait))",
        "np.clip(gcost - wait, 20, 60)",
        "np.tanh((gcost - 100) / income)",
        "I(gcost ** (income / 50))",
        "np.where(income > 55, gcost, 0)",
    ],
)
def test_a_continuous_term_of_two_columns_is_not_taken_for_a_step(term, travel):
    found = gl.MNLogit.from_formula(f"choice ~ wait + {term}", travel, **TRAVEL).fit()
    with recorded() as caught:
        found.elasticities("gcost")
    assert not caught


def test_a_jump_beside_a_slope_is_flagged_and_a_kink_is_not(table):
    with pytest.warns(ValueWarning, match="changes by steps"):
        fit("choice ~ price + I(x * (x > 0.5))", table).elasticities("x")
    kinked = fit("choice ~ price + np.maximum(x, 0.5) + np.exp(x)", table)
    assert np.isfinite(kinked.elasticities("x").margeff).all()
    step = fit("choice ~ price + I(x > 0.5)", table)
    assert_allclose(
        step.wtp("price").estimate.iloc[0],
        step.params["I(x > 0.5)[T.True]"] / -step.params["price"],
    )


def test_a_term_in_the_label_does_not_pass_to_a_twin_in_silence(travel):
    found = fit("choice ~ gcost + I(travel * (mode == 'air'))", travel, **TRAVEL)
    with pytest.warns(ValueWarning, match="reads the label itself"):
        found.add_alternative("jet", like="air")
    more = pd.concat([travel, travel[travel["mode"] == "bus"].assign(mode="tram")])
    shares = found.add_alternative("tram", like="bus").shares(more).estimate
    assert_allclose(shares["tram"], shares["bus"])


def test_markets_are_known_by_ids_in_any_spelling():
    table = markets()
    found, fewer = (
        fit("choice ~ x + price", table, counts=True),
        table[(table["alt"] != "c") | (table["case"] < 20)],
    )
    assert_allclose(found.shares(fewer.astype({"case": str})).estimate, found.predict(fewer).mean())
    assert "different cases" in str(found.shares(table[:30], baseline=table).summary())

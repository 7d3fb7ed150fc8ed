"""Welfare is refused where it would rest on a normalisation, and each remedy gives it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.partitions import split
from tests.support import LONG, build, recorded
from tests.welfare.brute_force import assert_mean, simulate
from tests.welfare.test_results import wide

TRAVEL = {"case": "individual", "alt": "mode"}


@pytest.fixture(scope="module")
def people(table):
    return table.assign(
        rent=1 + table["case"] % 3,
        size=1 + table["case"] % 2,
        left=table["income"] - table["price"],
        wealth=table["income"],
        tag=table["price"],
    )


def test_a_dollar_on_the_boat_under_price_over_income(fishing):
    fit = gl.MNLogit.from_formula("choice ~ I(price / income) + catch", fishing, **LONG).fit()
    dearer = fishing.assign(price=fishing["price"] + (fishing["alt"] == "boat"))
    for measure in ("cv", "ev"):
        with pytest.raises(gl.DataError, match=r"money left to spend.*pass cost="):
            fit.welfare(dearer, income="income", measure=measure)
    # A small rise in price costs each chooser their chance of paying it.
    chance = (fit.predict()["boat"] + fit.predict(dearer)["boat"]) / 2
    assert_allclose(fit.welfare(dearer, cost="price").mean(), -chance, atol=2e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("price + price:income", "in income no price"),
        ("price:np.log(income)", "no price is taken"),
        ("I(price / (income - rent))", "no price is taken"),
        ("I((income - price) / income)", "no price is taken"),
        ("I(np.log(income) - np.log(price))", "no price is taken"),
        ("I(price + 0.1 * price * income)", "no price is taken"),
        ("price + only(np.log(income), 'a')", "no price is taken"),
        ("np.log(income - price) + x:income", "copy of the column"),
        ("np.log(income - price) + price", "'price' also enters apart"),
        ("I(price / (income - price))", "'price' also enters apart"),
        ("np.log(income - price) | income", "depend on base="),
        ("price | np.log(income)", "only as a chooser variable"),
    ],
)
def test_income_that_is_not_money_left(people, terms, message):
    with recorded():
        fit = build("MNLogit", people, f"choice ~ x + {terms}").fit()
    with pytest.raises(gl.DataError, match=message):
        fit.welfare(people.assign(price=people["price"] + 1), income="income")


@pytest.mark.parametrize(
    ("terms", "held"),
    [("+ np.log(income)", "np.log(income)"), ("+ income", "income"), ("| 1 | income", "income[a]")],
)
def test_a_fixed_coefficient_does_not_make_income_money(people, terms, held):
    fit = build("MNLogit", people, f"choice ~ price {terms}", fixed={held: 5}).fit()
    with pytest.raises(gl.DataError, match="no price is taken"):
        fit.welfare(people, income="income")


def test_money_left_may_have_a_fixed_coefficient(people):
    fit = build("MNLogit", people, "choice ~ x + left", fixed={"left": 1}).fit()
    assert_allclose(fit.welfare(people.assign(left=people["left"] + 1), income="left").mean(), 1)


@pytest.mark.parametrize(
    ("terms", "income", "rate"),
    [
        ("np.log(income - price)", "income", 1),
        ("I(-(price - income) / 1000)", "income", 1),
        ("np.log(income / 2 - price)", "income", 2),
        ("np.log((income - rent) / size - price / size)", "income", 1),
        ("np.log(income - price - 0.1 * x) + np.log(income - price - 0.1 * x):size", "income", 1),
        ("np.log(income - price) + x:wealth + I(tag > 2) | wealth", "income", 1),
        ("I((income - price) / wealth)", "income", 1),
        ("np.log(left) + np.log(left):size", "left", 1),
    ],
)
def test_a_rise_in_every_price_is_worth_that_much_income(people, terms, income, rate):
    fit = build("MNLogit", people, f"choice ~ x + {terms}").fit()
    old = people[:50]
    new = old.assign(price=old["price"] + 0.25, left=old["left"] - 0.25)
    for measure in ("cv", "ev"):
        welfare = fit.welfare(new, income=income, data=old, measure=measure)
        assert_allclose(welfare.mean(), -0.25 * rate, rtol=1e-8)


def test_labour_supply_against_simulated_workers(people):
    """Hours also enter apart from earnings, and the policy changes incomes and wages."""
    work = people.assign(hours=np.tile(np.arange(5) / 4, 400), wage=people["rent"])
    term = "np.log(income + wage * hours - price)"
    fit = build("MNLogit", work, f"choice ~ {term} + hours + x | 0").fit()
    old = work[:5]
    new = old.assign(wage=old["wage"] * 0.5, income=old["income"] + 0.3)

    def utility(rows):
        rest = wide(rows, "hours") * fit.params["hours"] + wide(rows, "x") * fit.params["x"]
        earned = wide(rows, "wage") * wide(rows, "hours") - wide(rows, "price")
        return lambda y: rest + fit.params[term] * np.log(y[..., None] + earned)

    shocks = np.random.default_rng(0).gumbel(size=(20_000, 5))
    workers = simulate(shocks, utility(old)(np.array(old["income"].iloc[0])), utility(new), 0, 99)
    mean = fit.welfare(new, income="income", data=old).mean().item()
    assert_mean(mean, new["income"].iloc[0] - workers.income)


def test_a_fee_that_only_buyers_pay(people):
    offer = people.assign(buy=1 * (people["alt"] != "a"), fee=people["rent"])
    formula = "choice ~ np.log(income - fee * buy) + buy + x | 0"
    fit = build("MNLogit", offer, formula, fixed={"np.log(income - fee * buy)": 5}).fit()
    welfare = fit.welfare(offer.assign(fee=offer["fee"] + 1), income="income")
    assert_allclose(welfare.quantile([0, 1]), np.tile([-1, 0], (400, 1)), atol=1e-9)


@pytest.mark.parametrize(
    "terms",
    ["| size", "| C(size > 1)", "+ wait:size", "+ C(mode):np.log(size)", "| 1 | travel:size"],
)
def test_a_policy_cannot_change_a_chooser_variable(travel, terms):
    fit = gl.MNLogit.from_formula(f"choice ~ gcost + wait {terms}", travel, **TRAVEL).fit()
    with pytest.raises(gl.DataError, match=r"policy changes 'size'.*only\(size"):
        fit.welfare(travel.assign(size=travel["size"] + 1), cost="gcost")
    # The first remedy: the same new values in both tables.
    larger = travel.assign(size=travel["size"] + 1.0)
    dearer = larger.assign(gcost=larger["gcost"] + 2, size=larger["size"] * (1 + 1e-15))
    assert_allclose(fit.welfare(dearer, cost="gcost", data=larger).mean(), -2)


@pytest.mark.parametrize("term", ["only(size, 'air')", "I(size * wait)"])
def test_a_chooser_variable_that_is_declared_an_attribute(travel, term):
    fits = [
        gl.MNLogit.from_formula(f"choice ~ gcost + {term}", travel, **TRAVEL, base=base).fit()
        for base in ("car", "air")
    ]
    larger = travel.assign(size=travel["size"] + 1)
    expected = (fits[0].surplus(larger) - fits[0].surplus()) / -fits[0].params["gcost"]
    for fit in fits:
        assert_allclose(fit.welfare(larger, cost="gcost").mean(), expected, rtol=1e-5)


def test_a_chooser_variable_is_compared_when_every_alternative_is_replaced(people):
    fit = build("MNLogit", people, "choice ~ price + x + x:size").fit()
    old, new = people[people["alt"] < "c"], people[people["alt"] >= "c"]
    expected = (fit.surplus(new) - fit.surplus(old)) / -fit.params["price"]
    assert_allclose(fit.welfare(new, cost="price", data=old).mean(), expected)
    with pytest.raises(gl.DataError, match="policy changes 'size'"):
        fit.welfare(new.assign(size=3), cost="price", data=old)


def test_the_same_refusals_on_dask(people):
    fit = build("MNLogit", people, "choice ~ x + I(price / income) | size").fit()
    frame = split(people, [1000])
    with pytest.raises(gl.DataError, match="money left to spend"):
        fit.welfare(frame, income="income", data=frame)
    with pytest.raises(gl.DataError, match="policy changes 'size'"):
        fit.welfare(frame.assign(size=2), cost="price", data=frame)

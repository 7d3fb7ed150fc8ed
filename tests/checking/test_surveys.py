"""Checks and forecasts on tables as surveys give them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import gevlogit as gl
from tests.support import build, clean_table, recorded

TABLE = clean_table().query("case < 200")
TABLE = TABLE.assign(resp=TABLE["case"] // 5, task=TABLE["case"] % 5)
TABLE["rank"] = (TABLE["w"] - 99 * TABLE["choice"]).groupby(TABLE["case"]).rank()
TABLE["last"] = 1 * (TABLE["rank"] == 5)
TABLE["share"] = TABLE["rank"] / 15
FIRST, LATER = TABLE[TABLE["resp"] < 25], TABLE[TABLE["resp"] >= 25]
RESPONSES = {"rank": {"ranks": True}, "choice": {"worst": "last"}, "share": {"shares": True}}
JOINT = {"case": ["resp", "task"]}


def fitted(response, table, **options):
    return build(
        "MNLogit", table, f"{response} ~ x + price", **RESPONSES[response], **options
    ).fit()


@pytest.mark.parametrize("response", RESPONSES)
def test_each_response_is_judged_by_its_own_likelihood(response):
    fit, held_out = fitted(response, FIRST), fitted(response, LATER)
    found, p = fit.evaluate(LATER), fit.predict(LATER, layout="long")
    assert_allclose(found[["llf", "nobs"]], [held_out.model.loglike(fit.params), 75])
    best = LATER["share" if response == "share" else "choice"]
    assert_allclose(found["hit_rate"], best[p.groupby(LATER["case"]).idxmax()].mean())
    folds = fitted(response, TABLE).model.cross_validate(2, groups=TABLE["resp"] < 25)
    assert_allclose(folds.set_index("nobs").loc[75, "llf"], found["llf"])

    # Calling b new, with a shift, is giving b a larger constant.
    added = fit.add_alternative("new", like="b", shift=0.5).evaluate(LATER.replace("b", "new"))
    moved = fit.params + 0.5 * (fit.params.index == "Intercept[b]")
    assert_allclose(added["llf"], held_out.model.loglike(moved))


def test_other_later_choices_are_other_data():
    ranked = fitted("rank", TABLE)
    all_but_last = fitted("rank", TABLE.assign(rank=TABLE["rank"].replace(5, np.nan)))
    assert np.ptp(gl.compare({"one": ranked, "two": all_but_last})["llf"]) < 1e-9
    for other in (
        fitted("rank", TABLE.assign(rank=TABLE["rank"].replace({2: 3, 3: 2}))),
        fitted("choice", TABLE),
        build("MNLogit", TABLE).fit(),
    ):
        with pytest.raises(gl.DataError, match="choices, choice sets or weights differ"):
            gl.compare({"one": ranked, "two": other})


@pytest.mark.slow
def test_ids_of_several_columns():
    joint, plain = build("MNLogit", TABLE, **JOINT), build("MNLogit", TABLE)
    expected = plain.cross_validate(2, groups="resp")
    assert_frame_equal(joint.cross_validate(2, groups="resp"), expected)
    assert_frame_equal(joint.cross_validate(2, groups=["resp", "task"]), plain.cross_validate(2))

    table = TABLE.assign(wave=TABLE["resp"] // 10, seat=TABLE["resp"] % 10)
    with recorded():
        fit = build("MixedLogit", table, **JOINT, panel=["wave", "seat"], draws=4).fit()
        found = gl.compare({"mixed": fit, "logit": joint.fit()}, table, folds=2)
    assert_allclose(found.loc["logit", "cv_llf"], expected["llf"].sum())
    whole, some = fit.simulate(common=True), table[(table["task"] > 1) & (table["seat"] > 2)]
    assert whole.index.names == ["resp", "task"]
    part = fit.simulate(some.astype({"seat": str}), common=True)
    assert_series_equal(part, whole[part.index])


@pytest.mark.parametrize("implied", [pytest.param(False, marks=pytest.mark.slow), True])
def test_an_opt_out(implied):
    """Against the hand-coded one: zeros in its cells, and a dummy for its constant."""
    inside = TABLE["alt"] != "e"
    coded = TABLE.assign(x=TABLE["x"] * inside, price=TABLE["price"] * inside, none=1 - inside)
    by_hand = build("MNLogit", coded, "choice ~ x + price + none | 0")
    table = TABLE[inside] if implied else TABLE.assign(x=TABLE["x"].where(inside))
    model = build("MNLogit", table, "choice ~ x + price | 0", outside="e")
    assert_frame_equal(model.cross_validate(2), by_hand.cross_validate(2))
    fit, other = model.fit(), by_hand.fit()
    assert_series_equal(fit.evaluate(dd.from_pandas(table, npartitions=2)), other.evaluate())
    assert_series_equal(fit.simulate(common=True), other.simulate(common=True))
    assert len(gl.compare({"outside": fit, "by hand": other})) == 2

    moved = fit.calibrate({"e": 0.7})
    assert_allclose(moved.predict()["e"].mean(), 0.7)
    assert moved.shares().bse["e"] == 0
    assert moved.params[["x", "price"]].equals(fit.params[["x", "price"]])
    wider = pd.concat([table, table[table["alt"] == "a"].assign(alt="new", choice=0)])
    both = fit.add_alternative("new", like="a").calibrate({"e": 0.7, "new": 0.01}, wider)
    assert_allclose(both.predict(wider).mean()[["e", "new"]], [0.7, 0.01])


def test_a_fold_without_the_opt_out_is_not_given_one():
    chose = TABLE["case"].isin(TABLE.loc[(TABLE["alt"] == "e") & (TABLE["choice"] == 1), "case"])
    table = TABLE[(TABLE["resp"] >= 10) | ((TABLE["alt"] != "e") & ~chose)]
    groups = np.digitize(table["resp"], [10, 25])
    with_option = build("MNLogit", table, "choice ~ x", outside="e", base="a")
    by_hand = build("MNLogit", table.assign(x=table["x"] * (table["alt"] != "e")), "choice ~ x")
    assert_frame_equal(*(m.cross_validate(3, groups=groups) for m in (with_option, by_hand)))


def test_terms_for_some_alternatives():
    formula = "choice ~ price + only(standardize(x), 'a', 'b') + only(1, 'c') + only(1, 'd') | 0"
    fit = build("MNLogit", FIRST, formula).fit()
    folds = build("MNLogit", TABLE, formula).cross_validate(2, groups=TABLE["resp"] < 25)
    assert_allclose(folds.set_index("nobs").loc[75, "llf"], fit.evaluate(LATER)["llf"])
    assert_allclose(fit.calibrate({"c": 0.1, "d": 0.5}).predict().mean()[["c", "d"]], [0.1, 0.5])

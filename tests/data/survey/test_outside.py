"""The alternative of choosing nothing."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.data.survey.support import IDS, by_hand, conjoint
from tests.support import assert_same_fit

FORMULA = "choice ~ brand + price + size | 0"
HAND_NAMES = {"opt_out": "Intercept[none]", "elm": "brand[T.elm]", "oak": "brand[T.oak]"}


def fitted(table, formula=FORMULA, kind="MNLogit", **options):
    return (
        getattr(gl, kind)
        .from_formula(formula, table, **{**IDS, "outside": "none", **options})
        .fit()
    )


def hand_fitted(table, terms="opt_out + elm + oak + price + size | 0", **options):
    return fitted(by_hand(table), f"choice ~ {terms}", outside=None, **options)


def implied(table):
    return table[table["concept"] != "none"]


@pytest.mark.parametrize("filler", [np.nan, -99, np.inf, "n/a", "implied"])
def test_its_cells_are_never_read(filler):
    table, expected = conjoint(), hand_fitted(conjoint())
    if filler == "implied":
        table = implied(table)
    else:
        for name in ("brand", "price", "size"):
            table[name] = table[name].astype(object).mask(table["concept"] == "none", filler)
    fit = fitted(table.infer_objects())
    assert list(fit.params.index) == list(expected.params.rename(HAND_NAMES).index)
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-7)
    assert_allclose(fit.predict(), expected.predict(), rtol=1e-7)
    assert_allclose(fit.predict(which="utility")["none"], fit.params["Intercept[none]"])
    long = expected.predict(layout="long")[table.index]
    assert_allclose(fit.predict(layout="long"), long, rtol=1e-7)
    worth = expected.params.rename(HAND_NAMES).drop("price") / -expected.params["price"]
    assert_allclose(fit.wtp("price").estimate[worth.index], worth, rtol=1e-7)
    share = expected.predict()["none"].mean()
    assert_allclose(
        fit.llnull, 300 * (share * np.log(share) + (1 - share) * np.log((1 - share) / 3))
    )


def test_transforms_and_offsets_leave_it_out():
    table = conjoint()
    made = table.assign(
        small=(table["size"] - table["size"].mean()) / table["size"].std(ddof=0),
        logged=np.log(table["price"]),
        tenth=table["size"] ** 2 / 10,
    )
    fit = fitted(made, "choice ~ standardize(size) + np.log(price) | 0", offset="tenth")
    expected = hand_fitted(made.fillna(0), "opt_out + small + logged | 0", offset="tenth")
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-7)


def test_its_constant_and_coefficients():
    table = conjoint()
    assert list(fitted(table, "choice ~ price | 0", base="none").params.index) == ["price"]
    assert "Intercept[0]" in fitted(table.replace({"concept": {"none": 0}}), outside=0).params
    fit = fitted(table, "choice ~ price | age | size")
    assert [name for name in fit.all_params.index if "none" in name] == [
        "Intercept[none]",
        "age[none]",
    ]
    expected = hand_fitted(table, "price | age | size", fixed={"size[none]": 0})
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("form", [implied, lambda table: table])
def test_chooser_variables_in_the_first_part(form):
    table = conjoint()
    fit = fitted(form(table), "choice ~ price + only(age, 'none') | 0")
    expected = hand_fitted(table, "opt_out + price + age:opt_out | 0")
    assert_allclose(fit.params, expected.params, rtol=1e-7)
    margins = (f.get_margeff(columns=["age"]).summary_frame() for f in (fit, expected))
    assert_allclose(*margins, rtol=1e-6)
    # No level is dropped, since the opt-out has none of them.
    fit = fitted(form(table), "choice ~ price + brand:age | 0")
    assert_allclose(fit.llf, hand_fitted(table, "opt_out + price + (ash + elm + oak):age | 0").llf)
    fit = fitted(form(table), "choice ~ price + brand:age | age")
    assert_allclose(fit.llf, hand_fitted(table, "price + (elm + oak):age | age").llf)


def test_one_product_is_a_binary_logit():
    table = conjoint().query("concept == 'A'")
    fit = fitted(table, "choice ~ price | 0")
    expected = gl.MNLogit.from_formula("choice ~ price", table).fit()
    assert_allclose(fit.params * [-1, 1], expected.params, rtol=1e-7)
    assert_allclose(fit.wtp("price").estimate, -fit.params.iloc[0] / fit.params["price"])


@pytest.mark.parametrize("measure", ["cv", "ev"])
@pytest.mark.parametrize("kept", [["A", "none"], ["none"]])
def test_welfare_in_a_cost(kept, measure):
    table = conjoint()
    fit = fitted(table, "choice ~ price + price:age + size | 0")
    expected = hand_fitted(table, "opt_out + price + price:age + size | 0")
    after = table[table["concept"].isin(kept)]
    found = fit.welfare(after, cost="price", measure=measure).population()
    right = expected.welfare(by_hand(after), cost="price", measure=measure).population()
    assert_allclose(found, right, rtol=1e-6, atol=1e-9)


def test_what_it_has_no_term_for_is_refused():
    table = conjoint().assign(income=20.0)
    fit = fitted(table, "choice ~ np.log(income - price) + size | 0")
    with pytest.raises(gl.DataError, match=r"'none' has no term in 'income'.*without outside="):
        fit.welfare(table.assign(size=2.0), income="income")
    with pytest.raises(gl.DataError, match="'none' has no term in 'size'"):
        fit.share_curve("size", [1, 2], alternative="none")


def test_cases_that_do_not_offer_it():
    table = conjoint()
    opted_out = (
        ((table["concept"] == "none") * table["choice"]).groupby(table.index // 4).transform("max")
    )
    table = table[(table["concept"] != "none") | (opted_out == 1) | (table["resp"] > 30)]
    table = table[(table["resp"] > 10) | (opted_out[table.index] == 0)]
    fit = fitted(table)
    assert_allclose(fit.params, hand_fitted(table).params, rtol=1e-7)
    # The first partitions have no such rows.
    assert_same_fit(fitted(dd.from_pandas(table, 9)), fit)
    assert_allclose(fit.predict(dd.from_pandas(table, 9)).compute(), fit.predict())
    for market in (table[:3], dd.from_pandas(table[:3], 1)):
        found = fit.predict(market)
        found = found if isinstance(found, pd.DataFrame) else found.compute()
        assert_allclose(found, fit.predict()[:1])


def test_it_stands_alone_in_nests_from_a_column():
    table = conjoint().assign(nest=lambda t: t["concept"].map(dict.fromkeys("ABC", "buy")))
    expected = hand_fitted(
        table, kind="NestedLogit", nests={"buy": list("ABC")}, fixed={"sigma[buy]": 0.7}
    )
    for form in (table, implied(table).astype({"nest": "category", "concept": "category"})):
        fit = fitted(form, kind="NestedLogit", nests="nest", fixed={"sigma[buy]": 0.7})
        assert_allclose(fit.params, expected.params, rtol=1e-7)
    with pytest.raises(gl.DataError, match="'none' needs a position"):
        fitted(implied(table).assign(place=lambda t: t.index % 4), kind="OGEV", order="place")


def test_a_label_on_every_row_and_closed_rows():
    table = conjoint()
    label = (
        table["concept"].where(table["choice"] == 1).groupby(table.index // 4).transform("first")
    )
    assert_same_fit(fitted(implied(table.assign(choice=label))), fitted(table))
    table["open"] = (table["concept"] == "none") | (label != "none") | (table["task"] > 1)
    with pytest.warns(ValueWarning, match="only one alternative"):
        fits = [fitted(form, available="open") for form in (table, implied(table))]
    assert_same_fit(*fits)


def test_a_new_alternative_like_it():
    table = conjoint()
    wider = pd.concat([table, table.query("concept == 'none'").assign(concept="wait")])
    found = fitted(table).add_alternative("wait", like="none").predict(wider)
    assert_allclose(found["wait"], found["none"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outside": "non"}, "'non', which has no rows.*Did you mean 'none'"),
        ({"outside": "None"}, "'None', which is not a label.*Did you mean 'none'"),
        ({"outside": "non", "counts": True}, "does not say how many chose it.*Did you mean"),
        ({"outside": "non", "worst": "worst"}, "does not say whether it is the best"),
        ({"alt": None}, "outside= needs a long table"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gl.DataError, match=message):
        fitted(by_hand(conjoint()), "choice ~ price", **options)


def test_the_summary_says_that_it_was_implied():
    table = conjoint()
    share = table.query("concept == 'none'")["choice"].mean()
    text = " ".join(str(fitted(implied(table)).summary()).split())
    assert f"no rows for 'none', which is chosen where no row is: {share:.1%}" in text


def test_new_data_in_which_it_seems_to_be_mislabelled(hold):
    table = conjoint()
    fit = fitted(table, "choice ~ price + size | 0")
    with pytest.raises(gl.DataError, match="Did you mean 'None'"):
        fit.predict(hold(by_hand(table).replace("none", "None")))


def test_leaving_its_rows_out_does_not_withdraw_it_in_silence():
    table = conjoint().assign(open=1)
    fit = fitted(table, available="open")
    with pytest.raises(gl.DataError, match=r"on offer in both.*available="):
        fit.welfare(implied(table), cost="price")
    with pytest.raises(gl.DataError, match="on offer in both"):
        fit.shares(implied(table), baseline=table)
    assert_allclose(fit.welfare(implied(table), data=implied(table), cost="price").mean(), 0)
    found = fit.welfare(table.assign(open=table["concept"] != "none"), cost="price").mean()
    assert_allclose(found, np.log1p(-fit.predict()["none"]) / -fit.params["price"])


def test_new_labels_need_a_twin_only_under_only():
    table = conjoint()
    market = implied(table).replace("A", "ours")
    assert "ours" in fitted(table, "choice ~ price + only(age, 'none') | 0").predict(market)
    fit = fitted(table, "choice ~ only(price, 'A', 'B', 'C') | 0")
    with pytest.raises(gl.DataError, match=r"no place in only\(\).*add_alternative"):
        fit.predict(market)
    assert_allclose(
        fit.add_alternative("ours", like="A").predict(market)["ours"], fit.predict()["A"]
    )


def test_a_market_of_added_products_is_calibrated():
    table = conjoint()
    fit = fitted(table).add_alternative("ours", like="A").add_alternative("theirs", like="A")
    market = table[:2].assign(concept=["ours", "theirs"])
    targets = pd.Series({"ours": 0.4, "theirs": 0.3, "none": 0.3})
    assert_allclose(fit.calibrate(targets, market).predict(market).iloc[0][targets.index], targets)

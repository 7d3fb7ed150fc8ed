"""Predictions and effects from tables of other shapes than the first stage's own."""

import io
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

import gevlogit as gl
from tests.crossing import crossed
from tests.selection.support import glm, long_table, switch, switching

METHODS = ["two-step", "ml"]
PROBIT = sm.families.Binomial(sm.families.links.Probit())
STAGES = {
    "probit": lambda formula, table: smf.probit(formula, table).fit(disp=False),
    "glm": lambda formula, table: smf.glm(formula, table, family=PROBIT).fit(),
    "mnlogit": lambda formula, table: gl.MNLogit.from_formula(formula, table).fit(),
}


@cache
def every_row():
    """Two alternatives, so that the likelihood too identifies all three effects."""
    table = long_table()
    table = table[table["alt"].isin(table["alt"].unique()[:2])]
    return table[table.groupby("case")["choice"].transform("sum") == 1]


def chosen_rows():
    return every_row()[every_row()["choice"] == 1]


@cache
def long_first():
    return gl.MNLogit.from_formula("choice ~ price + x", every_row(), case="case", alt="alt").fit()


def fit_long(formula, table, method="two-step"):
    model = gl.SelectionModel.from_formula(formula, table, selection=long_first(), correction="lee")
    return model.fit(method=method)


def effects(fit, *data, **more):
    return fit.treatment_effects(*fit.model.alternatives[::-1], *data, **more).estimate


def reloaded(fit, **options):
    file = io.BytesIO()
    fit.save(file, **options)
    file.seek(0)
    return gl.load(file)


def same(got, expected):
    assert np.isfinite(np.asarray(expected)).all()
    np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_chosen_rows_are_not_taken_for_choice_sets_in_silence(method):
    rows = chosen_rows()
    fit = fit_long("y ~ z", rows, method)
    for one in (fit, reloaded(fit, remove_data=True)):
        for tables in ({}, {"selection_data": rows}):
            with pytest.raises(gl.DataError, match=r"one row a case.*selection_data="):
                effects(one, rows, **tables)
            with pytest.raises(gl.DataError, match=r"one row a case.*selection_data="):
                one.predict(rows, "conditional", **tables)
        same(effects(one, rows, selection_data=every_row()), effects(fit))
    same(fit.predict(rows), fit.predict())


def test_the_terms_of_the_chosen_rows_are_refused_too():
    with pytest.raises(gl.DataError, match="one row a case"):
        long_first().selection_terms(chosen_rows(), correction="own")
    lazy = pytest.importorskip("dask.dataframe").from_pandas(chosen_rows(), npartitions=2)
    with pytest.raises(gl.DataError, match="one row a case"):
        long_first().selection_terms(lazy, correction="own").compute(scheduler="synchronous")


@pytest.mark.parametrize("method", METHODS)
def test_an_attribute_is_read_on_each_regimes_row_of_the_first_stage(method):
    rows = chosen_rows()
    whole, fit = (fit_long("y ~ z + price", table, method) for table in (every_row(), rows))
    no_labels = fit_long("y ~ z + price", rows[["case", "y", "z", "price"]][::-1], method)
    for one in (fit, no_labels, reloaded(fit), pickle.loads(pickle.dumps(fit))):
        same(effects(one), effects(whole))
        for which in ("unconditional", "counterfactual"):
            same(one.predict(which=which), whole.predict(which=which))
    for one in (whole, fit, reloaded(fit, remove_data=True)):
        same(effects(one, rows, selection_data=every_row()), effects(whole))
        same(one.predict(rows, selection_data=every_row()), whole.predict())
        with pytest.raises(gl.DataError, match="'price' varies by alternative"):
            one.predict(rows)


def test_an_attribute_that_the_first_stage_cannot_supply_is_refused():
    in_cents = fit_long("y ~ z + price", chosen_rows().assign(price=lambda t: 100 * t["price"]))
    for call in (in_cents.predict, lambda: effects(in_cents)):
        with pytest.raises(gl.DataError, match="'price' varies by alternative"):
            call()


def test_zeros_on_the_other_rows_are_not_borrowed():
    table = every_row().assign(hours=lambda t: t["choice"] * np.exp(t["x"]))
    first = gl.MNLogit.from_formula("choice ~ price + x", table, case="case", alt="alt").fit()
    rows = table[table["choice"] == 1]
    fit = gl.SelectionModel.from_formula("y ~ hours", rows, selection=first, correction="own").fit()
    with pytest.raises(gl.DataError, match=r"'hours' varies by alternative.*repeat it"):
        fit.predict()
    found = fit.predict(table.assign(hours=table.groupby("case")["hours"].transform("max")))
    label, b = found.columns[0], fit.params
    same(found[label], b[f"Intercept[{label}]"] + b[f"hours[{label}]"] * rows["hours"])


@pytest.mark.parametrize("stage", STAGES)
def test_a_term_of_either_stage_keeps_the_fits_mean(stage):
    table = switching()
    first = STAGES[stage]("took ~ x + I(z - z.mean())", table)
    fit, some = switch("y ~ I(x - x.mean())", first=first).fit(), table[table["z"] + table["x"] > 0]
    same(fit.predict(some, "conditional"), fit.predict(which="conditional").loc[some.index])


def by_hand(fit, table):
    """ATT and ATU as means of the predictions over those who made each choice."""
    gaps = [fit.predict(table, "counterfactual", given=k).diff(axis=1)[1] for k in (1, 0)]
    return [gap[table["took"] == k].mean() for gap, k in zip(gaps, (1, 0), strict=True)]


@crossed(2, stage=STAGES, response=["took", "Q('took')", "flag.astype(int)", "I(code - 1)"])
def test_the_choices_are_found_whatever_the_response_and_the_table(stage, response):
    table = switching().assign(flag=lambda t: t["took"] == 1, code=lambda t: t["took"] + 1)
    first, some = STAGES[stage](f"{response} ~ x + z", table), table[table["y"] > 1]
    fit = switch(table=table, first=first).fit(method="ml" if "Q" in response else "two-step")
    expected = by_hand(fit, some)
    for one in (fit, reloaded(fit, remove_data=True)):
        same(effects(one, some)[1:], expected)
        apart = effects(one, some.drop(columns="z")[::-1], selection_data=some[["x", "z"]])
        same(apart[1:], expected)
    with pytest.raises(gl.DataError, match="is not 0 or 1"):
        effects(fit, some.assign(took=7, flag=7, code=7), selection_data=some[["x", "z"]])


def test_the_choices_of_a_long_first_stage_may_be_in_the_outcomes_table():
    fit, regressors = fit_long("y ~ z", every_row()), every_row().drop(columns="choice")
    for table in (every_row(), chosen_rows()):
        same(effects(fit, table, selection_data=regressors), effects(fit))
    with pytest.raises(gl.DataError, match="not one choice among"):
        effects(fit, every_row().assign(choice=1), selection_data=regressors)


def test_an_implied_outside_alternative_is_a_choice_without_a_row():
    table = long_table().assign(y=lambda t: t.groupby("case")["y"].transform("max"))
    none, a, b = table["alt"].unique()[:3]
    table = table[table["alt"].isin([a, b])]
    options = {"case": "case", "alt": "alt", "outside": none}
    first = gl.MNLogit.from_formula("choice ~ price + x", table, **options).fit()
    fit = gl.SelectionModel.from_formula("y ~ z", table, selection=first, correction="own").fit()
    apart = fit.treatment_effects(a, none, table, selection_data=table.drop(columns="choice"))
    same(apart.estimate, fit.treatment_effects(a, none).estimate)
    alone = table[table["alt"] == a].drop(columns="choice")
    with pytest.raises(gl.DataError, match=f"one row a case.*add a row for '{none}'"):
        fit.predict(alone, "conditional")
    listed = fit.predict(pd.concat([alone, alone.assign(alt=none, price=0, x=0)]), "conditional")
    hopeless = table.assign(price=table["price"].where(table["alt"] == a, 1e3))
    same(listed[a], fit.predict(hopeless, "conditional")[a])


def test_one_row_a_case_serves_where_the_fit_had_that_shape():
    table = long_table().assign(y=lambda t: t.groupby("case")["y"].transform("max"))
    table = table[table["alt"] == np.where(table["case"] % 2, "a", "b")]
    options = {"case": "case", "alt": "alt", "outside": "none"}
    first = gl.MNLogit.from_formula("choice ~ price + x", table, **options).fit()
    model = gl.SelectionModel.from_formula(
        "y ~ z", table, selection=first, correction="own", alternative="none"
    )
    same(model.fit().predict(table, "conditional"), model.fit().predict(which="conditional"))


def test_a_response_that_cannot_be_computed_again_is_read_under_its_name():
    table, name = switching(), "I(1 * (center(took) > 0))"
    fit = switch(first=STAGES["probit"](f"{name} ~ x + z", table)).fit()
    assert "holds no choices" in str(fit.treatment_effects(1, 0, table).summary())
    same(effects(fit, table.assign(**{name: table["took"]})), effects(fit))


def test_an_outcome_called_y_is_not_the_response_of_arrays():
    table = switching().assign(const=1.0)
    first = sm.Probit(table["took"].to_numpy(), table[["const", "x", "z"]]).fit(disp=False)
    expected = effects(switch().fit(), table.drop(columns="took"))
    same(effects(switch(first=first).fit(), table), expected)


def test_a_subgroup_as_selection_data_alone_is_told_what_it_lacks():
    fit, some = switch().fit(), switching().head(50)
    with pytest.raises(gl.DataError, match="selection_data lacks some cases of the fit's own"):
        effects(fit, selection_data=some)
    with pytest.raises(gl.DataError, match="selection_data lacks some cases of the outcome's"):
        fit.predict(switching(), "conditional", selection_data=some)


def test_a_dask_table_is_told_to_compute():
    table, fit = switching(), switch().fit()
    lazy = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=2)
    for call in (
        lambda: fit.predict(lazy),
        lambda: fit.predict(table, "conditional", selection_data=lazy),
        lambda: effects(fit, lazy),
        lambda: effects(fit, table, selection_data=lazy),
    ):
        with pytest.raises(gl.DataError, match=r"\.compute\(\)"):
            call()


def test_each_test_of_selection_prints_under_its_own_name():
    fit = switch().fit(method="ml")
    assert str(fit.selection_test()).startswith("<Likelihood-ratio test")
    assert "Wald" not in repr(pickle.loads(pickle.dumps(fit.selection_test())))
    assert str(fit.selection_test(method="wald")).startswith("<Wald test")


def test_yes_and_no_are_a_binary_outcome_and_other_words_are_explained():
    def fit(no, yes, kind=object):
        table = switching().assign(high=lambda t: t["high"].map({0: no, 1: yes}).astype(kind))
        return switch("high ~ x", table, outcome="binary").fit().params

    expected = fit(0, 1, int)
    same(fit("no", "yes"), expected)
    same(fit("No", "Yes", "category"), expected)
    with pytest.raises(gl.DataError, match=r"I\(high == 'rich'\)"):
        fit("poor", "rich")


def test_a_table_passed_after_a_weighted_glm_names_its_weights():
    table = switching()
    fit = switch(first=glm(table, var_weights="s")).fit()
    gaps = fit.predict().diff(axis=1)[1]
    same(effects(fit)["ATE"], np.average(gaps, weights=table["s"]))
    with pytest.raises(gl.DataError, match="weights="):
        effects(fit, table)
    same(effects(fit, table[::-1], weights="s"), effects(fit))
    same(effects(fit, table.assign(one=1), weights="one")["ATE"], gaps.mean())
    with pytest.raises(gl.DataError, match="negative"):
        effects(fit, table, weights="x")


@pytest.mark.parametrize("lead", [5.0, 800.0])
def test_lees_counterfactual_where_the_regime_is_all_but_certain(lead):
    first = STAGES["mnlogit"]("took ~ x + z", switching())
    fit = switch(first=first, alternative=1, correction="lee").fit()
    z = (lead - first.params["Intercept[1]"]) / first.params["z[1]"]
    log_rest = -np.logaddexp(0, lead)
    mills = np.exp(stats.norm.logpdf(special.ndtri_exp(log_rest)) - log_rest)
    expected = fit.params["Intercept"] - fit.params["lambda"] * mills
    same(fit.predict(pd.DataFrame({"x": [0.0], "z": [z]}), "counterfactual"), expected)

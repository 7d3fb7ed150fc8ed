"""Outcomes and clusters reach the right cases, or the table is refused."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import gevlogit as gl
from tests.selection.support import assert_same, fitted, long_table, outcomes, people, wages
from tests.support import build

PUBLIC = "public ~ educ + kids + unearned"
STAGES = {
    "mnlogit": lambda table, **options: gl.MNLogit.from_formula(PUBLIC, table).fit(**options),
    "formula": lambda table, **options: smf.probit(PUBLIC, table).fit(disp=False, **options),
    "columns": lambda table, **options: sm.Probit(
        table["public"], sm.add_constant(table[["educ", "kids", "unearned"]]), missing="drop"
    ).fit(disp=False, **options),
}
every_stage = pytest.mark.parametrize("stage", STAGES)


@cache
def survey():
    """Its ids are the row numbers in another order, so that either could pass for the other."""
    rng = np.random.default_rng(0)
    return people().assign(id=rng.permutation(900), ssn=[f"078-05-{k:04}" for k in range(900)])


@cache
def first_of(stage):
    return STAGES[stage](survey())


def second(table, first, **options):
    return wages(table, first=first, alternative=1, correction="lee", **options)


def reordered(*columns):
    return survey().sample(frac=1, random_state=1, ignore_index=True)[["wage", *columns]]


@every_stage
def test_rows_in_another_order_are_refused(stage):
    first, table = first_of(stage), reordered("educ", "age")
    for rows in (table, table.dropna(), table[::-1]):
        with pytest.raises(gl.DataError, match=r"'educ' differs between.*case="):
            second(rows, first)
    with pytest.raises(gl.DataError, match="'educ' differs between"):
        gl.SelectionModel(table["wage"], table[["educ"]], selection=first, alternative=1)


@every_stage
def test_the_selected_rows_in_another_order_among_themselves(stage):
    table = survey().sort_values("public", ascending=False, ignore_index=True)
    selected = table.query("public == 1").sample(frac=1, random_state=0, ignore_index=True)
    with pytest.raises(gl.DataError, match="differs between"):
        second(selected, STAGES[stage](table))


@pytest.mark.parametrize("stage", ["mnlogit", "formula"])
def test_a_table_with_nothing_in_common_must_name_its_index(stage):
    first, table = first_of(stage), survey()[["wage"]].assign(years=survey()["age"])
    with pytest.raises(gl.DataError, match=r"no variable in common.*rename_axis"):
        second(table, first, formula="wage ~ years")
    named = second(table.rename_axis("person")[::-1], first, formula="wage ~ years")
    assert_same(named.fit(), second(survey(), first, formula="wage ~ age").fit())


@pytest.mark.parametrize("model", [sm.Logit, gl.MNLogit])
def test_arrays_without_names_are_matched_row_for_row(model):
    table = survey().assign(x1=survey()["age"])
    exog = sm.add_constant(table[["educ", "kids", "unearned"]].to_numpy())
    first = model(table["public"].rename("sector"), exog).fit(disp=False)
    expected = second(table, first_of("mnlogit"), formula="wage ~ age").fit()
    assert_same(second(table, first, formula="wage ~ x1").fit(), expected)
    for stage in (first, first_of("mnlogit")):
        regressors = sm.add_constant(table["age"].to_numpy())
        options = {"selection": stage, "alternative": 1, "correction": "lee"}
        assert_same(gl.SelectionModel(table["wage"], regressors, **options).fit(), expected)


@every_stage
def test_a_change_of_units_between_the_stages_is_no_mismatch(stage):
    table = survey().assign(unearned=np.exp(survey()["unearned"] / 100).astype("float32"))
    assert_same(second(table, first_of(stage)).fit(), second(survey(), first_of(stage)).fit())


@pytest.mark.parametrize("stage", ["mnlogit", "formula"])
def test_a_named_id_is_matched_in_both_tables(stage):
    first, table = first_of(stage), reordered("educ", "age", "id")
    expected, fit = second(survey(), first).fit(), second(table, first, case="id").fit()
    assert_same(fit, expected)
    assert_same(pickle.loads(pickle.dumps(fit)).model.fit(), expected)
    assert_same(second(table.set_index("id"), first).fit(), expected)
    assert_same(second(table, STAGES[stage](survey().set_index("id"))).fit(), expected)
    apart = fit.predict(table, "conditional", selection_data=survey())
    pd.testing.assert_series_equal(apart, expected.predict(which="conditional"))
    with pytest.raises(gl.DataError, match="'age' has blanks or repeats"):
        second(table, first, case="age")


@every_stage
def test_two_new_tables_in_different_orders_are_refused(stage):
    fit = second(survey(), first_of(stage)).fit()
    shuffled = survey().assign(const=1.0).sample(frac=1, random_state=1, ignore_index=True)
    for exog in (None, survey()[["educ", "age"]]):
        with pytest.raises(gl.DataError, match="differs between"):
            fit.predict(exog, "conditional", selection_data=shuffled)


@pytest.mark.parametrize("how", ["missing", "subset"])
def test_rows_that_statsmodels_left_out_are_left_out(how):
    kept = survey()["age"] > 25
    if how == "missing":
        table = survey().assign(kids=survey()["kids"].where(kept))
        first = STAGES["columns"](table)
    else:
        table, first = survey(), smf.probit(PUBLIC, survey(), subset=kept).fit(disp=False)
    expected = second(survey()[kept], STAGES["formula"](survey()[kept]))
    for rows in (table, table[::-1]):
        assert_same(second(rows, first).fit(), expected.fit())
    for groups in ("region", table["region"].to_numpy(), table["region"][kept].to_numpy()):
        fit = second(table, first).fit("cluster", {"groups": groups})
        assert_same(fit, expected.fit("cluster", {"groups": "region"}))
    assert f"left out here too: {(~kept).sum()}." in " ".join(str(fit.summary()).split())


def test_one_cluster_label_for_each_case():
    model = outcomes(fitted("MNLogit"), alternative="c")
    by_case = long_table().groupby("case")["group"].first()
    for groups in (by_case.to_numpy(), by_case.tolist(), by_case[::-1]):
        assert_same(
            model.fit("cluster", {"groups": groups}), model.fit("cluster", {"groups": "group"})
        )


@every_stage
def test_two_spellings_of_a_cluster_are_refused(stage):
    town = "town " + survey()["region"].astype(str)
    typed = town.mask(survey()["kids"] == 0, town.str.title())
    model = second(survey().assign(town=typed), first_of(stage))
    with pytest.raises(gl.DataError, match="values of the cluster"):
        model.fit("cluster", {"groups": "town"})
    cleaned = model.fit("cluster", {"groups": typed.str.lower()})
    assert_same(cleaned, model.fit("cluster", {"groups": "region"}))


@every_stage
@pytest.mark.parametrize("method", ["two-step", "ml"])
def test_a_first_stage_passes_its_clusters_on(stage, method):
    first = STAGES[stage](survey(), cov_type="cluster", cov_kwds={"groups": survey()["region"]})
    model, plain = (
        second(survey().drop(columns="region"), own) for own in (first, first_of(stage))
    )
    groups = {"groups": survey()["region"]}
    fit = model.fit(method=method)
    for own in (fit, pickle.loads(pickle.dumps(model)).fit(method=method)):
        assert_same(own, plain.fit("cluster", groups, method=method))
    resampled = model.fit("bootstrap", replications=3, method=method)
    assert resampled.cov_kwds["n_groups"] == fit.cov_kwds["n_groups"] == 60
    test = fit.f_test("educ = 0")
    assert test.pvalue == pytest.approx(stats.f.sf(fit.tvalues["educ"] ** 2, 1, 59))
    assert_same(model.fit("two-step"), plain.fit())


def test_clusters_that_cannot_be_passed_on_are_asked_for():
    groups = survey()[["region", "age"]].to_numpy()
    first = STAGES["formula"](survey(), cov_type="cluster", cov_kwds={"groups": groups})
    with pytest.raises(gl.DataError, match=r"cov_kwds=.*cov_type='two-step'"):
        second(survey(), first).fit()


@pytest.mark.parametrize("method", ["two-step", "ml"])
def test_a_panel_is_clustered_by_chooser(method):
    table = long_table().assign(task=lambda t: t["case"] % 2)
    options = {"alternative": "c", "correction": "lee"}
    expected = outcomes(fitted("MNLogit"), **options).fit(
        "cluster", {"groups": "person"}, method=method
    )
    panel = build("MNLogit", table, panel="person")
    joint_id = build("MNLogit", table, case=["person", "task"])
    for first in (panel.fit(), panel.fit(cov_type="nonrobust"), joint_id.fit()):
        fit = outcomes(first, table, **options).fit(method=method)
        assert_same(fit, expected)
    assert fit.selection_test().statistic == pytest.approx(fit.tvalues.iloc[-1] ** 2)
    with pytest.raises(ValueError, match=r"method='wald'|needs a likelihood"):
        fit.selection_test(method="lr")


def test_a_panels_frequencies_repeat_whole_choosers():
    table = long_table().assign(f=lambda t: 1 + t["person"] % 2)
    twice = table.query("f == 2").assign(
        case=lambda t: t["case"] + 500, person=lambda t: -t["person"]
    )
    both = pd.concat([table, twice], ignore_index=True)
    weighted, expanded = (
        outcomes(build("MNLogit", own, panel="person", **weights).fit(), own, alternative="c").fit()
        for own, weights in ((table, {"freq_weights": "f"}), (both, {}))
    )
    assert_same(weighted, expanded)
    np.testing.assert_allclose(weighted.rho_conf_int(), expanded.rho_conf_int(), atol=1e-4)


@every_stage
@pytest.mark.parametrize("method", ["two-step", "ml"])
def test_a_pickle_holds_only_the_columns_that_are_used(stage, method):
    def pickled(table):
        model = second(table, STAGES[stage](table))
        fit = model.fit("cluster", {"groups": "region"}, method=method)
        return pickle.dumps(model), pickle.dumps(fit)

    whole, narrow = pickled(survey()), pickled(survey().drop(columns="ssn"))
    assert list(map(len, whole)) == list(map(len, narrow))
    fit = pickle.loads(whole[1])
    assert_same(fit.model.fit("cluster", {"groups": "region"}), fit)

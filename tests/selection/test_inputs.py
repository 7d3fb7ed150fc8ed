"""Tables as people have them: the same answer, a warning, or a refusal that names the cause."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from tests.selection.support import (
    CHOICE,
    WAGE,
    assert_same,
    binary,
    fitted,
    logit,
    long_table,
    outcomes,
    people,
    wages,
)
from tests.support import LABELS, build, recorded

PUBLIC = {"alternative": "public"}


@cache
def clean():
    return wages(**PUBLIC).fit()


def both_stages(table, **options):
    return wages(table, first=gl.MNLogit.from_formula(CHOICE, table, **options).fit(), **PUBLIC)


def with_value(table, column, value, sector="public"):
    """The table with one value changed, and that case's id."""
    case = people().index[people()["sector"] == sector][2]
    changed = table.astype({column: object if isinstance(value, str) else float})
    changed.loc[case, column] = value
    return changed, case


SAME = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0),
    "only the selected": lambda t: t[t["sector"] == "public"],
    "zeros for the unselected": lambda t: t.assign(wage=t["wage"].where(t["public"] == 1, 0)),
    "text for the unselected": lambda t: t.assign(
        wage=t["wage"].astype(object).where(t["public"] == 1, "n/a")
    ),
    "unselected lack regressors": lambda t: t.assign(age=np.where(t["public"], t["age"], np.inf)),
    "an unused column of NaN": lambda t: t.assign(other=np.nan),
    "nullable": lambda t: t.convert_dtypes(),
    "objects": lambda t: t.astype(object),
    "numbers as text": lambda t: t.astype({"educ": str}),
    "float32": lambda t: t.astype({"educ": "float32"}),
    "categories": lambda t: t.astype({"sector": pd.CategoricalDtype(["x", *t["sector"].unique()])}),
    "a dict": lambda t: t.to_dict("list"),
    "arrow dtypes": lambda t: (
        pytest.importorskip("pyarrow") and t.convert_dtypes(dtype_backend="pyarrow")
    ),
    "arrow": lambda t: pytest.importorskip("pyarrow").table(t),
    "polars": lambda t: pytest.importorskip("polars").DataFrame(t.to_dict("list")),
}


@pytest.mark.parametrize("change", SAME)
def test_the_same_answer(change):
    assert_same(wages(SAME[change](people()), **PUBLIC).fit(), clean(), 1e-9)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(900) // 3),
        pd.MultiIndex.from_product([range(300), list("xyz")]),
        pd.Index([f"p{k}" for k in range(900)]),
        pd.date_range("2001-01-01", periods=900),
        pd.Index(np.arange(900)[::-1] * 7),
    ],
    ids=["repeats", "two levels", "text", "dates", "gaps"],
)
def test_any_index_serves_as_ids(index):
    table, expected = people().set_axis(index), clean()
    first = gl.MNLogit.from_formula(CHOICE, table).fit()
    fit = wages(table, first=first, **PUBLIC).fit()
    assert_same(fit, expected)
    assert fit.predict(which="conditional").index.equals(index)
    probit = smf.probit(binary("probit").model.formula, table).fit(disp=False)
    options = {"alternative": 1}
    assert_same(
        wages(table, first=probit, **options).fit(), wages(first=binary("probit"), **options).fit()
    )
    if index.is_unique:
        assert_same(wages(table[::-1], first=first, **PUBLIC).fit(), expected)
    else:
        with pytest.raises(gl.DataError, match="repeats in its index"):
            wages(table[::-1], first=first)


def test_ids_in_a_column():
    table = people().assign(id=[f"p{k}" for k in range(900)])
    first = gl.MNLogit.from_formula(CHOICE, table, case="id").fit()
    shuffled, expected = table.sample(frac=1, random_state=1, ignore_index=True), wages().fit()
    assert_same(wages(shuffled, first=first).fit(), expected)
    assert_same(wages(shuffled.set_index("id"), first=first).fit(), expected)
    assert_same(
        wages(shuffled.rename(columns={"id": "key"}), first=first, case="key").fit(), expected
    )
    assert_same(wages(people()[::-1].reset_index(), case="index").fit(), expected)
    with pytest.raises(gl.DataError, match="by 'id', which the table lacks"):
        wages(people(), first=first)
    with pytest.raises(gl.DataError, match="gives no case for rows 0"):
        wages(table.assign(id=table["id"].where(table.index > 0)), first=first)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_row_order_changes_nothing_not_even_the_bootstrap(seed):
    model = both_stages(people().sample(frac=1, random_state=seed))
    assert_same(
        model.fit("bootstrap", replications=3), wages(**PUBLIC).fit("bootstrap", replications=3)
    )


@pytest.mark.parametrize(("factor", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
@pytest.mark.parametrize("probit", [False, True])
def test_units_and_levels_do_not_matter(factor, shift, probit):
    table = people().assign(educ=people()["educ"] * factor + shift)
    if probit:
        fit = wages(table, first=binary("probit"), alternative=1).fit("heckman")
        expected = wages(first=binary("probit"), alternative=1).fit("heckman")
    else:
        fit, expected = both_stages(table).fit(), clean()
    np.testing.assert_allclose(fit.tvalues[1:], expected.tvalues[1:], atol=1e-4)
    joint = "educ = 0, age = 0"
    assert fit.wald_test(joint).statistic == pytest.approx(
        expected.wald_test(joint).statistic, 1e-4
    )


@pytest.mark.parametrize("labels", [[0, -1, 2.0, 7, 3], ["é", "b c", "[c]", "d(", "0"]])
def test_labels_do_not_matter(labels):
    table = long_table().assign(alt=long_table()["alt"].map(dict(zip(LABELS, labels, strict=True))))
    first = build("OGEV", table, labels=labels).fit()
    for k in (0, 2):
        fit = outcomes(first, table, alternative=labels[k], correction="own").fit()
        assert_same(fit, outcomes(fitted("OGEV"), alternative=LABELS[k], correction="own").fit())


def test_long_tables_in_every_form(kind):
    first, table = fitted(kind), long_table()
    options = {"alternative": "c", "correction": "own"}
    expected, chosen = outcomes(first, **options).fit(), table.query("choice == 1")
    on_first_row = table.groupby("case")["y"].transform("max").where(table["alt"] == "a")
    for form in (
        table.sample(frac=1, random_state=0).set_index(["case", "alt"]),
        table.fillna({"y": 0.0}),
        table.assign(y=on_first_row, z=table["z"].where(table["alt"] == "e")),
        table.drop(columns="alt"),
        chosen[["case", "y", "z"]][::-1],
    ):
        assert_same(outcomes(first, form, **options).fit(), expected, 1e-9)


def test_an_attribute_is_read_on_the_regimes_row():
    table, options = long_table(), {"selection": fitted("MNLogit"), "correction": "own"}
    fit = gl.SelectionModel.from_formula("y ~ price", table, **options).fit()
    chosen = gl.SelectionModel.from_formula("y ~ price", table.query("choice == 1"), **options)
    assert_same(fit, chosen.fit())
    price = table.query("alt == 'd'")["price"]
    np.testing.assert_allclose(
        fit.predict()["d"], fit.params["Intercept[d]"] + fit.params["price[d]"] * price
    )
    with pytest.raises(gl.DataError, match="'price' varies within cases 0, 1"):
        gl.SelectionModel.from_formula("y ~ price", table.drop(columns="alt"), **options)
    with pytest.raises(gl.DataError, match="repeated in case 0"):
        gl.SelectionModel.from_formula("y ~ price", pd.concat([table, table[:1]]), **options)


def test_omitted_rows_are_as_rows_not_on_offer():
    table = long_table().assign(
        open=lambda t: (t["choice"] == 1) | (t["w"] > -1) | (t["alt"] == "a")
    )
    table.loc[~table["open"], "x"] = np.nan
    short = table[table["open"]]
    fits = [
        outcomes(build("OGEV", own, **options).fit(), own, alternative="c").fit()
        for own, options in ((table, {"available": "open"}), (short, {}))
    ]
    assert_same(*fits)
    lacks = ~table.query("alt == 'c'")["open"].to_numpy()
    assert (fits[1].predict(which="conditional").isna() == lacks).all()
    np.testing.assert_allclose(
        fits[1].predict(which="counterfactual")[lacks], fits[1].predict()[lacks]
    )


def test_the_callers_table_is_neither_changed_nor_followed():
    table, expected = people().copy(), clean()
    tenure = table["age"].to_numpy().copy()  # noqa: F841 (the formula uses it)
    model = gl.SelectionModel.from_formula(
        "np.log(wage) ~ educ + tenure", table, selection=logit(), **PUBLIC
    )
    assert table.equals(people())
    table.loc[:, "educ"] = 0
    np.testing.assert_allclose(model.fit().predict(), expected.predict())


@pytest.mark.parametrize("column", ["wage", "age"])
def test_missing_among_the_selected_is_dropped_and_counted(column):
    table, case = with_value(people(), column, np.nan)
    with pytest.warns(ValueWarning, match=rf"1 of the .* '{column}'.*See case {case}"):
        fit = wages(table, **PUBLIC).fit()
    assert fit.nobs == people()["public"].sum() - 1
    assert "dropped from the outcome equation" in " ".join(fit.summary().as_text().split())
    with pytest.raises(gl.DataError, match="missing='drop'"):
        wages(table, missing="raise")


@pytest.mark.parametrize("term", ["tenure.fillna(0)", "np.where(age > 30, tenure, 0)"])
def test_a_term_that_fills_its_blanks_loses_no_case(term):
    table = people().assign(tenure=lambda t: (t["age"] - 30).where(t["age"] > 30))
    fit = wages(table, f"{WAGE} + {term}", **PUBLIC).fit()
    expected = wages(table.fillna({"tenure": 0}), f"{WAGE} + tenure", **PUBLIC).fit()
    assert_same(fit, expected)
    for data in (None, table):
        np.testing.assert_allclose(fit.predict(data), expected.predict())


@pytest.mark.parametrize("probit", [False, True])
def test_cases_that_the_first_stage_dropped_are_left_out(probit):
    table, case = with_value(people(), "kids", np.nan)

    def fit(data):
        if probit:
            first = smf.probit("public ~ educ + kids", data).fit(disp=False)
            return wages(data[::-1], first=first, alternative=1).fit()
        with recorded():
            first = gl.MNLogit.from_formula(CHOICE, data).fit()
        return wages(data[::-1], first=first, **PUBLIC).fit()

    got = fit(table)
    assert_same(got, fit(table.drop(case)))
    assert "first stage dropped" in " ".join(got.summary().as_text().split())


def test_look_alike_levels_are_named():
    table = people().assign(town=np.resize(["Leeds", "leeds ", "York"], 900))
    with pytest.raises(gl.DataError, match="differ only in spaces"):
        wages(table, f"{WAGE} + town")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("wage", 0.0, r"np.log\(wage\) is infinite or undefined in case {}"),
        ("wage", -1.0, r"np.log\(wage\) is infinite or undefined in case {}"),
        ("age", np.inf, "age is infinite or undefined in case {}"),
        ("age", "1,5", "'age' holds text, such as '1,5'"),
        ("wage", "$3", r"'wage' holds text, such as '\$3'"),
    ],
)
def test_bad_values_among_the_selected(column, value, message):
    table, case = with_value(people(), column, value)
    with pytest.raises(gl.DataError, match=message.format(case)):
        wages(table)


def test_unmatched_cases_are_refused_by_name():
    table, case = people(), with_value(people(), "wage", 1.0)[1]
    with pytest.raises(gl.DataError, match="holds case 5000, which the first stage never saw"):
        wages(table.rename(index={case: 5000}))
    with pytest.raises(gl.DataError, match=f"no row for case {case}, who chose 'public'"):
        wages(table.drop(case))
    with pytest.raises(gl.DataError, match=f"several rows for case {case}"):
        wages(pd.concat([table, table.loc[[case]]]))
    with pytest.raises(gl.DataError, match="never saw"):
        wages(table.set_axis(table.index.astype(str)))
    for first in (logit(), binary("probit")):
        with pytest.raises(gl.DataError, match="Was the index reset"):
            wages(table.sort_values("age", ignore_index=True), first=first)


def test_arrays_have_no_ids():
    shuffled = people().sample(frac=1, random_state=0)
    endog, exog = shuffled["public"].to_numpy(), sm.add_constant(shuffled[["educ", "kids"]].values)
    for first in (sm.Probit(endog, exog).fit(disp=False), gl.MNLogit(endog, exog).fit()):
        with pytest.raises(gl.DataError, match="fitted to arrays"):
            wages(shuffled, first=first)
    first = gl.MNLogit.from_formula(CHOICE, shuffled).fit()
    with pytest.raises(gl.DataError, match="plain arrays lack"):
        gl.SelectionModel(shuffled["wage"].to_numpy(), exog, selection=first)


def test_collinear_terms_are_named():
    table = people().assign(minus=-people()["educ"], flat=1e9 + 0.1)
    for method in ("two-step", "ml"):
        with pytest.raises(gl.IdentificationError, match="'educ', 'minus' are collinear"):
            wages(table, f"{WAGE} + minus").fit(method=method)
    with pytest.raises(gl.IdentificationError, match="'flat' does not vary"):
        wages(table, f"{WAGE} + flat").fit()
    first = gl.MNLogit.from_formula("sector ~ parent", table).fit()
    with pytest.raises(gl.IdentificationError, match="correction with fewer terms"):
        wages(first=first).fit()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "np.log(wage) ~ edcu"}, gl.DataError, "Did you mean 'educ'"),
        ({"formula": "np.log(wage) ~ educ | age"}, gl.DataError, r"no '\|'"),
        ({"formula": "parent ~ educ"}, gl.DataError, "holds text"),
        ({"formula": "wage ~ C(unearned):C(region)"}, gl.DataError, "too large"),
        ({"formula": "wage ~ C(region):C(age)", **PUBLIC}, gl.DataError, "Use fewer terms"),
        ({"alternative": "pubic"}, gl.DataError, "Did you mean 'public'"),
        ({"alternative": "home"}, gl.DataError, "for all who chose 'home'"),
        ({"alternative": ["self", "self"]}, ValueError, "each regime once"),
        ({"corection": "lee"}, TypeError, "Did you mean 'correction'"),
        ({"correction": "dahl", "degree": 0}, ValueError, "from 1 to 10"),
        ({"data": people()[:0]}, gl.DataError, "empty"),
        ({"data": people().assign(wage=np.nan)}, gl.DataError, "every alternative"),
        ({"first": "probit"}, TypeError, "not a str"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        wages(**options).fit()


def test_other_first_stages_are_refused():
    with pytest.raises(TypeError, match=r"model.fit\(\)"):
        wages(first=logit().model)
    with pytest.raises(TypeError, match="a fit of OLS"):
        wages(first=smf.ols("public ~ educ", people()).fit())
    emptied = logit().model.fit()
    model = wages(first=emptied)
    emptied.remove_data()
    assert_same(model.fit(), wages().fit())
    with pytest.raises(gl.DataError, match="remove_data=True"):
        wages(first=emptied)


def test_clusters_in_every_form():
    region = people()["region"]
    expected = wages(**PUBLIC).fit("cluster", {"groups": "region"})
    for table in (people(), people().query("public == 1")):
        for groups in ("region", region.to_numpy(), region[::-1], region.astype(str)):
            fit = wages(table, **PUBLIC).fit("cluster", {"groups": groups})
            assert_same(fit, expected, 1e-9)
    with pytest.warns(ValueWarning, match="fall in 3 clusters"):
        wages(**PUBLIC).fit("cluster", {"groups": "parent"})
    with pytest.raises(gl.DataError, match="varies within cases 0, 1"):
        outcomes(fitted("MNLogit")).fit("cluster", {"groups": "alt"})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cov_type": "clustr"}, ValueError, "Did you mean 'cluster'"),
        ({"cov_type": "cluster"}, ValueError, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "region"}}, ValueError, "goes with"),
        ({"cov_type": "heckman"}, ValueError, "needs a Probit"),
        ({"replications": 50}, ValueError, "goes with cov_type='bootstrap'"),
        ({"cov_type": "bootstrap", "replications": 1}, ValueError, "at least 2"),
        ({"sead": 1}, TypeError, "Did you mean 'seed'"),
        *(
            ({"cov_type": "cluster", "cov_kwds": {"groups": groups}}, gl.DataError, message)
            for groups, message in [
                ("regoin", "Did you mean 'region'"),
                ("wage", "missing for cases"),
                ([1, 2], "cannot be matched"),
                (np.ones(900), "one cluster"),
            ]
        ),
    ],
)
def test_refusals_of_fit(options, error, message):
    with pytest.raises(error, match=message):
        wages(**PUBLIC).fit(**options)


@pytest.mark.parametrize("which", ["unconditional", "conditional", "counterfactual"])
def test_new_data(which):
    fit = wages(
        formula="np.log(wage) ~ center(educ) + cr(age, df=3, constraints='center') + parent"
    ).fit()
    expected, new = fit.predict(which=which), people().drop(columns=["sector", "wage"])
    for part in (new[::-1], new.iloc[[5]], new.query("parent == 'self'")):
        pd.testing.assert_frame_equal(fit.predict(part, which), expected.loc[part.index])
    apart = fit.predict(new[["educ", "age", "parent"]][::-1], which, selection_data=new)
    pd.testing.assert_frame_equal(apart.sort_index(), expected)
    with pytest.raises(gl.DataError, match="has the level 'army'"):
        fit.predict(new.assign(parent="army"), which)
    with recorded() as caught:
        gaps = fit.predict(with_value(new, "age", np.nan)[0], which)
    assert len(gaps.dropna()) == 899
    assert caught


def test_new_long_data_with_an_alternative_withdrawn_or_added():
    first = build("NestedLogit", long_table(), "choice ~ x + price | 0").fit()
    fit, new = outcomes(first, alternative="c").fit(), long_table().query("alt != 'd'")
    terms = first.selection_terms(new, correction="dmf1", alternative="c")
    shift = fit.predict(new[::-1], "conditional") - fit.predict(new)
    np.testing.assert_allclose(shift, terms @ fit.params[terms.columns], atol=1e-9)
    wider = outcomes(first.add_alternative("f", like="d"), alternative="c").fit()
    assert_same(wider, fit)
    with pytest.raises(gl.DataError, match="no coefficient for the shock of 'f'"):
        wider.predict(long_table().replace({"alt": {"d": "f"}}), "conditional")
    np.testing.assert_allclose(wider.predict(new, "conditional"), fit.predict(new, "conditional"))


def test_the_unselected_may_lie_outside_the_formula():
    table = people().assign(grade=lambda t: t["parent"].where(t["public"] == 1, "none"))
    fit = wages(table, f"{WAGE} + grade", **PUBLIC).fit()
    with pytest.warns(ValueWarning, match="The prediction is NaN"):
        assert (fit.predict().notna() == (table["public"] == 1)).all()


def test_counts_are_frequencies_where_a_case_has_one_choice():
    table = long_table().assign(f=lambda t: 1 + t["case"] % 3)
    counted = table.assign(choice=table["choice"] * table["f"])
    got, expected = (
        build("MNLogit", counted, counts=True),
        build("MNLogit", table, freq_weights="f"),
    )
    assert_same(outcomes(got.fit(), counted).fit(), outcomes(expected.fit(), table).fit())
    several = build("MNLogit", table.assign(choice=table["choice"] + 1), counts=True).fit()
    with pytest.raises(gl.DataError, match="one choice a case"):
        outcomes(several)


def test_a_case_with_one_alternative_has_no_correction():
    table = long_table().query("choice == 1 or case > 30")
    with recorded():
        first = build("NestedLogit", table).fit()
    for name in ("own", "lee"):
        fit = outcomes(first, table, alternative="c", correction=name).fit()
        alone = table.query("case <= 30 and alt == 'c'")["case"]
        np.testing.assert_allclose(fit.fittedvalues[alone], fit.predict()[alone])
        assert fit.predict(which="counterfactual")[alone].isna().all()
        assert np.isfinite(fit.bse).all()


def test_dask_tables_give_terms_but_no_second_stage():
    lazy = pytest.importorskip("dask.dataframe").from_pandas(people(), npartitions=2)
    got = logit().selection_terms(lazy, correction="dmf").compute(scheduler="synchronous")
    np.testing.assert_allclose(got, logit().selection_terms(correction="dmf"))
    with pytest.raises(gl.DataError, match="in memory"):
        wages(lazy)

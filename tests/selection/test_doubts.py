"""Outcomes, tables and first stages that could mislead, and the remedies that are offered."""

import copy
import io

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import gevlogit as gl
from tests.selection.support import (
    CHOICE,
    WAGE,
    assert_same,
    binary,
    logit,
    long_table,
    outcomes,
    people,
    stacked_binary,
    wages,
)
from tests.support import LONG, build, recorded

PUBLIC = "public ~ educ + kids + parent"
SMALL = "choice ~ x + price | 0"


def printed(fit):
    return " ".join(fit.summary().as_text().split())


def reloaded(fit, **options):
    file = io.BytesIO()
    fit.save(file, **options)
    return gl.load(io.BytesIO(file.getvalue()))


def with_shuffled_ids(table):
    return table.assign(id=np.random.default_rng(0).permutation(len(table)))


@pytest.mark.parametrize(
    "coding",
    [
        lambda high: high,
        lambda high: high.astype(int),
        lambda high: high.astype("boolean"),
        lambda high: (high + 1).astype("category"),
        lambda high: 100.0 * high,
    ],
)
def test_two_values_are_refused_unless_their_model_is_named(coding):
    table = people().assign(high=coding(people()["wage"] > 20))
    options = {"first": binary("probit"), "alternative": 1}
    with pytest.raises(gl.DataError, match=r"outcome='binary'.*outcome='linear'"):
        wages(table, "high ~ age", **options)
    fit = wages(table, "high ~ age", outcome="linear", **options).fit()
    index = binary("probit").fittedvalues
    rows = table.assign(high=table["high"].astype(float), m=stats.norm.pdf(index))
    rows["m"] /= stats.norm.cdf(index)
    plain = smf.ols("high ~ age + m", rows.query("public == 1")).fit()
    np.testing.assert_allclose(fit.params, plain.params)


def test_two_values_from_arrays_are_refused():
    with pytest.raises(gl.DataError, match="only two values"):
        gl.SelectionModel(people()["wage"] > 20, people()[["age"]], selection=logit())


def test_a_sum_or_categories_as_the_outcome():
    with pytest.raises(gl.DataError, match=r"write I\(wage \+ kids\)"):
        wages(formula="wage + kids ~ age")
    table = people().assign(total=people().eval("wage + kids"))
    assert_same(wages(formula="I(wage + kids) ~ age").fit(), wages(table, "total ~ age").fit())
    with pytest.raises(gl.DataError, match=r"remove C\(\)"):
        wages(formula="C(kids) ~ age")


def test_an_outcome_may_be_standardised():
    logs = np.log(people()["wage"])
    table = people().assign(y=(logs - logs.mean()) / logs.std(ddof=0))
    fit = wages(formula="standardize(np.log(wage)) ~ educ").fit()
    for own in (fit, reloaded(fit).model.fit()):
        assert_same(own, wages(table, "y ~ educ").fit())


def test_r_squared_pools_the_regimes_by_their_weights():
    table = people().assign(w=lambda t: 1 + 9 * t["public"])
    fit = wages(table, first=gl.MNLogit.from_formula(CHOICE, table, sample_weights="w").fit()).fit()
    rows = table.loc[fit.resid.index]
    within = smf.wls("np.log(wage) ~ sector", rows, weights=rows["w"]).fit().ssr
    assert fit.rsquared == pytest.approx(1 - rows["w"] @ fit.resid**2 / within)


def test_the_effect_on_the_treated_matches_by_id():
    plain, chose = wages().fit(), people()["public"] == 1
    private = plain.predict(which="counterfactual", given="public")["private"]
    # The residuals of the treated sum to zero, so their mean wage can stand for its prediction.
    expected = (np.log(people()["wage"]) - private)[chose].mean()
    table = with_shuffled_ids(people()).sample(frac=1, random_state=1, ignore_index=True)
    first = gl.MNLogit.from_formula(CHOICE, table, case="id").fit()
    effects = wages(table, first=first).fit().treatment_effects("public", "private")
    assert effects.estimate["ATT"] == pytest.approx(expected)


def test_row_numbers_that_pass_for_ids():
    table = with_shuffled_ids(people()).assign(const=1.0, y=lambda t: t["wage"].fillna(t["educ"]))
    first = gl.MNLogit.from_formula(CHOICE, table, case="id").fit()

    def model(own, convert=lambda values: values):
        return gl.SelectionModel(convert(own["y"]), convert(own[["const", "age"]]), selection=first)

    with pytest.raises(gl.DataError, match="'age' differs between"):
        model(table)
    with pytest.raises(gl.DataError, match="plain arrays lack"):
        model(table, np.asarray)
    assert_same(model(table.set_index("id")).fit(), wages(table, "y ~ age").fit(), 1e-6)


@pytest.mark.parametrize("given", ["name", "array"])
def test_rows_not_on_offer_are_not_read(given):
    table = long_table().assign(open=lambda t: t.eval("choice == 1 or w > -1 or alt == 'a'"))
    short, closed = table[table["open"]], ~table["open"]
    filled = table.assign(
        **{name: table[name].mask(closed, -9) for name in ("z", "price", "group")}
    )
    available = "open" if given == "name" else table["open"].to_numpy()
    first = build("MNLogit", filled, available=available).fit()
    fits = [
        gl.SelectionModel.from_formula("y ~ z + price", own, selection=stage, correction="own").fit(
            "cluster", {"groups": "group"}
        )
        for own, stage in (
            (short, build("MNLogit", short).fit()),
            (filled.drop(columns="open")[::-1], first),
        )
    ]
    assert_same(*fits)
    with recorded():
        np.testing.assert_allclose(reloaded(fits[1]).predict(), fits[0].predict())


@pytest.mark.parametrize("spelling", ["offset", "attribute"])
def test_no_exclusion_is_seen_in_any_spelling(spelling):
    table = long_table().assign(v=lambda t: t["z"] * (t["alt"] == "c"))
    formula, options = (
        ("choice ~ 1", {"offset": "v"}) if spelling == "offset" else ("choice ~ v", {})
    )
    first = gl.MNLogit.from_formula(formula, table, **LONG, **options).fit()
    with recorded():
        fit = outcomes(first, table, alternative="c", correction="own").fit()
    assert "functional form alone" in printed(fit)


@pytest.mark.parametrize("name", ["probit", "logit"])
def test_dahls_polynomial_may_have_more_terms_than_there_are_alternatives(name):
    with recorded():
        fit = wages(first=binary(name), alternative=1, correction="dahl").fit()
    assert np.isnan([fit.sigma, fit.rho]).all()
    assert "lambda[P^3]" in printed(reloaded(fit))


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
@pytest.mark.parametrize("first", [logit, lambda: binary("probit")])
def test_a_copy_keeps_the_first_stages_column_of_clusters(clone, first):
    table = people().assign(wage=people()["wage"].where(people()["public"] == 1))
    model = wages(table.drop(columns="region"), first=first(), correction="lee")
    expected = model.fit("cluster", {"groups": "region"})
    for twin in (clone(model), clone(expected).model):
        assert_same(twin.fit("cluster", {"groups": "region"}), expected, 1e-9)


def separated():
    return people().assign(s=lambda t: t["public"] * (t["age"] > 55))


def probit(formula=PUBLIC, table=None, **options):
    return smf.probit(formula, people() if table is None else table, **options)


MAXIMUM = "not at a clear maximum"
DOUBTFUL = {
    "stopped": (lambda: gl.MNLogit.from_formula(PUBLIC, people()).fit(maxiter=1), MAXIMUM),
    "separated": (lambda: gl.MNLogit.from_formula(f"{PUBLIC} + s", separated()).fit(), MAXIMUM),
    "bounded": (
        lambda: gl.MNLogit.from_formula(PUBLIC, people()).fit(bounds={"educ[1]": (None, 0.01)}),
        "ended on a bound",
    ),
    "probit stopped": (lambda: probit().fit(maxiter=1, disp=False), MAXIMUM),
    "probit nearly there": (lambda: probit().fit(maxiter=3, disp=False), MAXIMUM),
    "probit separated": (lambda: probit(f"{PUBLIC} + s", separated()).fit(disp=False), MAXIMUM),
}


def test_a_statsmodels_fit_that_is_not_what_it_seems_is_refused():
    with recorded():
        weighted = probit(freq_weights=people()["age"]).fit(disp=False)
        shrunk = probit().fit_regularized(alpha=0.01, disp=False)
        constrained = smf.logit(PUBLIC, people()).fit_constrained("kids = 0.1")
    with pytest.raises(gl.DataError, match="ignores the weights"):
        wages(first=weighted)
    for first in (shrunk, constrained):
        with pytest.raises(gl.DataError, match=r"regularised or constrained.*offset="):
            wages(first=first)
    known = smf.logit("public ~ educ + parent", people(), offset=0.1 * people()["kids"])
    fit = wages(first=known.fit(disp=False), alternative=1, correction="lee").fit()
    expected = constrained.params.drop("kids")
    np.testing.assert_allclose(fit.selection_params[expected.index], expected, rtol=1e-4)


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_first_stage_is_warned_of_and_noted(name):
    make, message = DOUBTFUL[name]
    with recorded():
        first = make()
    model = wages(first=first, alternative=1, correction="lee")
    with recorded():
        saved = reloaded(model.fit()).model
    for own in (model, saved):
        with recorded() as caught:
            fit = own.fit()
        assert sum(message in str(warning.message) for warning in caught) == 1
        assert message in printed(reloaded(fit, remove_data=True))


def test_answers_from_a_fit_that_did_not_converge_warn():
    with recorded():
        first = logit().model.fit(maxiter=1)
        fit = wages(first=first).fit()
    for answer in (fit.predict, fit.selection_test):
        with pytest.warns(ConvergenceWarning, match=MAXIMUM):
            answer()
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        first.selection_terms(correction="lee")


def test_the_remedies_for_a_scale_above_its_parents():
    options = {"nests": {"odd": ["a", "e"], "rest": ["b", "c", "d"]}}
    with recorded():
        model = build("NestedLogit", long_table(), SMALL, **options)
        above, held = model.fit(), model.fit(rum=True)
    for correction in ("lee", "dahl"):
        with recorded() as caught:
            fit = outcomes(above, alternative="c", correction=correction).fit()
            above.selection_terms(correction=correction)
        assert [warning.category for warning in caught].count(gl.RUMWarning) == 2
        assert "rests on its probabilities alone" in printed(fit)
    with pytest.warns(EstimationWarning, match="set it with fixed="):
        bounded = outcomes(held, alternative="c").fit()
    ones = dict.fromkeys(held.params.index[held.bse.isna()], 1.0)
    known = build("NestedLogit", long_table(), SMALL, **options, fixed=ones).fit()
    assert_same(outcomes(known, alternative="c").fit(), bounded, 1e-4)


def test_the_default_correction_is_the_one_that_suits_the_method():
    with recorded():
        above = build("NestedLogit", long_table(), SMALL, fixed={"sigma[low]": 1.4}).fit()
        default, named = (
            outcomes(above, alternative="a", correction=name).fit(method="ml")
            for name in (None, "lee")
        )
    assert_same(default, named)
    assert wages().fit().model.correction == "dmf1"
    with pytest.raises(ValueError, match="Leave correction out"):
        wages(correction="dmf1").fit(method="ml")


def test_fixing_an_estimate_on_its_bound_ends_the_warning():
    with recorded():
        first = build("NestedLogit", long_table(), SMALL).fit(bounds={"sigma[low]": (0.9, 1)})
    with pytest.warns(EstimationWarning, match="set it with fixed="):
        held = outcomes(first, alternative="b").fit()
    first = build("NestedLogit", long_table(), SMALL, fixed={"sigma[low]": 0.9}).fit()
    assert_same(outcomes(first, alternative="b").fit(), held, 1e-4)


def test_a_statsmodels_offset_is_a_known_coefficient():
    table = people()
    offset = -0.1 * table["kids"].to_numpy()
    first = probit("public ~ educ + parent", offset=offset).fit(disp=False)
    x = np.column_stack([np.ones(len(table)), table[["educ", "age"]]])

    def mills(index):
        return stats.norm.pdf(index + offset) / stats.norm.cdf(index + offset)

    params, influence = stacked_binary(first, x, np.log(table["wage"].to_numpy()), mills)
    fit = wages(table, WAGE, first=first, alternative=1).fit()
    np.testing.assert_allclose(fit.params, params)
    np.testing.assert_allclose(fit.bse, np.linalg.norm(influence, axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("keyword", "message"),
    [("case", "from_formula"), ("groups", "cov_kwds")],
)
def test_keywords_that_belong_elsewhere(keyword, message):
    with pytest.raises(TypeError, match=message):
        gl.SelectionModel(people()["wage"], people()[["age"]], selection=logit(), **{keyword: "x"})

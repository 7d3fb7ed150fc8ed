"""Repeated choices get clustered errors by default, and every test then respects them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import gevlogit as gl
from tests.support import LONG, ONE_TASTE, build, choose, clean_table, grid, recorded

BY_PERSON = {"cov_type": "cluster", "cov_kwds": {"groups": "person"}}
LABELS = list("abc")


def text(result):
    return " ".join(str(result.summary()).split())


def people(n=50):
    table = clean_table()
    return table.assign(person=table["case"] % n, task=table["case"] // n)


@pytest.mark.parametrize("kind", ONE_TASTE)
def test_a_panel_clusters_the_errors(kind):
    fit, plain = build(kind, people(), panel="person").fit(), build(kind, people())
    assert fit.cov_type == "cluster"
    assert_allclose(fit.cov_params(), plain.fit(**BY_PERSON).cov_params(), rtol=1e-6)
    assert "allow for 50 clusters of person" in text(fit)
    trusting = fit.model.fit(cov_type="nonrobust")
    assert_allclose(trusting.bse, plain.fit().bse)
    assert "taken as independent" in text(trusting)


def test_a_panel_against_statsmodels():
    anes = gl.datasets.load_anes96()
    theirs = smf.logit("vote ~ selfLR + income", anes).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": anes["educ"]}
    )
    exog = anes[["selfLR", "income"]].assign(const=1)[["const", "selfLR", "income"]]
    for model in (
        gl.MNLogit.from_formula("vote ~ selfLR + income", anes, panel="educ"),
        gl.MNLogit(anes["vote"], exog, panel=anes["educ"]),
    ):
        ours = model.fit()
        assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
        test = ours.f_test("income[1] = 0")
        assert (round(float(test.pvalue), 4), test.df_denom) == (0.008, 6)
        assert_allclose(test.pvalue, theirs.f_test("income = 0").pvalue, rtol=1e-6)
        with_t = [fit.t_test(np.eye(3), use_t=True) for fit in (ours, theirs)]
        assert_allclose(with_t[0].conf_int(), with_t[1].conf_int(), rtol=1e-6)


def test_only_a_likelihood_that_ties_cases_together_is_trusted():
    assert build("MixedLogit", people(), panel="person").fit().cov_type == "nonrobust"
    one_class = gl.LatentClassLogit.from_formula(
        "choice ~ x + price | z", people(), **LONG, classes=1, panel="person"
    )
    expected = build("MNLogit", people()).fit(**BY_PERSON).bse
    assert_allclose(one_class.fit().bse, expected, rtol=1e-6)


@pytest.mark.parametrize(("n", "clustered"), [(29, False), (30, True), (400, False)])
def test_the_first_part_of_a_joint_id_clusters(n, clustered, hold):
    fit = build("MNLogit", hold(people(n)), case=["person", "task"]).fit()
    expected = build("MNLogit", people(n)).fit(**(BY_PERSON if clustered else {}))
    assert fit.cov_type == expected.cov_type
    assert_allclose(fit.bse, expected.bse, rtol=1e-6)


def test_the_stages_of_a_ranking_are_not_repeats():
    table = people(400)
    table["rank"] = table.groupby("case")["w"].rank()
    model = build("MNLogit", table, "rank ~ x", case=["person", "task"], ranks=True)
    assert model.fit().cov_type == "nonrobust"


def test_a_frequency_repeats_the_whole_chooser(hold):
    table = people().assign(times=lambda t: t["person"] % 3)
    copies = [
        table[table["times"] > k].assign(case=table["case"] + 400 * k, copy=k).dropna()
        for k in range(2)
    ]
    expanded = build("MNLogit", pd.concat(copies), panel=["person", "copy"]).fit()
    fit = build("MNLogit", hold(table), panel="person", freq_weights="times").fit()
    assert_allclose(fit.bse, expanded.bse, rtol=1e-6)
    assert fit.df_resid_inference == expanded.df_resid_inference == 48
    assert_allclose(fit.iia_test("b").statistic, expanded.iia_test("b").statistic, rtol=1e-6)


def test_weights_that_vary_within_a_chooser():
    table = people().assign(times=lambda t: 1 + t["task"] % 2)
    model = build("MNLogit", table, panel="person", freq_weights="times")
    with pytest.raises(gl.DataError, match=r"'times' varies within.*'groups': 'person'"):
        model.fit()
    again = table[table["times"] == 2].assign(case=lambda t: t["case"] + 400)
    expanded = build("MNLogit", pd.concat([table, again]), panel="person").fit()
    assert_allclose(model.fit(**BY_PERSON).bse, expanded.bse, rtol=1e-6)
    sampled = build("MNLogit", table, panel="person", sample_weights="times").fit()
    assert_allclose(sampled.bse, expanded.bse, rtol=5e-3)


def test_counts_take_a_panel():
    counted = build("MNLogit", people().eval("choice = 3 * choice"), counts=True, panel="person")
    uncorrected = {"cov_type": "cluster", "cov_kwds": {"use_correction": False}}
    expected = build("MNLogit", people(), panel="person").fit(**uncorrected)
    assert_allclose(counted.fit(**uncorrected).bse, expected.bse, rtol=1e-6)


def test_a_test_that_few_clusters_cannot_make():
    with pytest.warns(Warning, match="4 clusters for 10 parameters"):
        fit = build("MNLogit", people(4), panel="person").fit()
    assert "4 clusters for 10 parameters" in text(fit.shares())
    assert fit.wald_test(np.eye(10)[:3]).df_denom == 3
    with pytest.raises(ValueError, match="no more clusters than restrictions"):
        fit.wald_test(np.eye(10)[:4])


def test_repeated_and_contradictory_restrictions():
    fit = build("MNLogit", people()).fit()
    twice, once = fit.wald_test("x = 1, 2 * x = 2"), fit.wald_test("x = 1")
    assert_allclose([twice.statistic, twice.df_denom], [once.statistic, 1])
    with pytest.raises(ValueError, match="contradict each other"):
        fit.wald_test("x = 1, x = 2")


@cache
def copied(kind, times, **options):
    """A fit to a table in which each chooser repeats one choice, and so adds no information."""
    table = clean_table()
    copies = [
        table.assign(person=table["case"], case=table["case"] + 400 * k) for k in range(times)
    ]
    uncorrected = {"cov_type": "cluster", "cov_kwds": {"use_correction": False}}
    return build(kind, pd.concat(copies), panel="person", **options).fit(**uncorrected)


@pytest.mark.parametrize("kind", ["NestedLogit", "OGEV"])
def test_copies_of_a_choice_change_no_test(kind):
    def tests(times):
        fit, logit = copied(kind, times), copied("MNLogit", times)
        short = copied("MNLogit", times, formula="choice ~ x + price")
        pvalues = [fit.llr_pvalue, fit.lr_test(logit).pvalue, logit.lr_test(short).pvalue]
        return [*np.log(pvalues), *fit.profile("x", points=0).conf_int()]

    assert_allclose(tests(3), tests(1), rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_sample_weights_are_copies_within_a_cluster(unit):
    def tests(table, options, **covariance):
        fit, logit = (build(k, table, **options).fit(**covariance) for k in ("OGEV", "MNLogit"))
        pvalues = np.log([fit.llr_pvalue, fit.lr_test(logit).pvalue])
        return [*pvalues, *fit.profile("x", points=0).conf_int()]

    table = clean_table().assign(times=lambda t: 1 + t["case"] % 3, person=lambda t: t["case"])
    copies = pd.concat(
        table[table["times"] > k].assign(case=lambda t, k=k: t["case"] + 400 * k) for k in range(3)
    )
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "person", "use_correction": False}}
    weighted = tests(table.assign(s=unit * table["times"]), {"sample_weights": "s"})
    assert_allclose(weighted, tests(copies, {}, **clustered), rtol=1e-5)


def test_a_series_by_row_gives_the_clusters_under_a_joint_id():
    table = people().assign(task=lambda t: t["case"], group=lambda t: t["person"] // 2)
    model = build("MNLogit", table, case=["person", "task"])
    by_name, by_row = (
        model.fit(cov_type="cluster", cov_kwds={"groups": g}) for g in ("group", table["group"])
    )
    assert_allclose(by_row.bse, by_name.bse)


def test_design_effects_against_their_formula():
    fit, short = copied("MNLogit", 2), copied("MNLogit", 2, formula="choice ~ x + price")
    tested = fit.params.index.str.startswith("z")
    trusting = np.linalg.inv(-fit.model.hessian(fit.params))[np.ix_(tested, tested)]
    effects = np.linalg.eigvals(np.linalg.solve(trusting, fit.cov_params().loc[tested, tested]))
    ratio, test = 2 * (fit.llf - short.llf), fit.lr_test(short)
    assert_allclose(test.statistic, ratio / effects.real.mean())
    draws = np.random.default_rng(0).chisquare(1, (10**6, 4)) @ effects.real
    assert_allclose(test.pvalue, np.mean(draws > ratio), atol=1e-4)
    assert "Adjusted likelihood-ratio" in repr(test)
    assert "Adj. LLR p-value" in text(fit)


def test_the_adjustment_does_not_depend_on_the_unit():
    def pvalues(larger, smaller):
        fit = copied("NestedLogit", 2, **larger)
        return np.log([fit.llr_pvalue, fit.lr_test(copied("MNLogit", 2, **smaller)).pvalue])

    money = {"numeraire": "price"}
    for options in ((money, money), (money, {}), ({}, money), ({"scale": 1e6}, {})):
        assert_allclose(pvalues(*options), pvalues({}, {}), rtol=1e-5)


def test_one_nest_of_two_and_a_common_scale():
    def test(**options):
        return fit.lr_test(build("NestedLogit", people(), panel="person", **options).fit())

    fit = build("NestedLogit", people(), panel="person").fit()
    for short, restricted in (
        ({"nests": {"other name": ["a", "b"]}}, {"fixed": {"sigma[high]": 1}}),
        ({"sigma": "common"}, {"constraints": "sigma[low] = sigma[high]"}),
    ):
        assert_allclose(test(**short).pvalue, test(**restricted).pvalue, rtol=1e-6)


def test_restrictions_that_the_names_do_not_show():
    def fit(formula, **options):
        return build("MNLogit", people(), formula, panel="person", **options).fit()

    both = fit("choice ~ w + price")
    with pytest.raises(ValueError, match="constraints=, or give the restrictions to wald_test"):
        both.lr_test(fit("choice ~ I(w + price)"))
    adjusted = both.lr_test(fit("choice ~ w + price", constraints="w = price"))
    assert_allclose(adjusted.statistic, both.wald_test("w = price").statistic, rtol=0.15)


def test_merged_levels_are_no_zeros():
    def fit(table, **options):
        return build("MNLogit", table, "choice ~ x + tier", panel="person", **options).fit()

    table = people().assign(tier=lambda t: np.array(list("pqr"))[np.digitize(t["w"], [-0.5, 0.5])])
    apart, equal = fit(table), "tier[T.q] = tier[T.r]"
    with pytest.raises(
        ValueError, match="on the same table and base=, with fixed= or constraints="
    ):
        apart.lr_test(fit(table.replace({"tier": {"r": "q"}})))
    adjusted = apart.lr_test(fit(table, constraints=equal))
    assert_allclose(adjusted.statistic, apart.wald_test(equal).statistic, rtol=0.15)


def test_a_panels_likelihood_needs_no_adjustment():
    mixed = build("MixedLogit", people(), panel="person").fit()
    test = mixed.lr_test(build("MNLogit", people(), panel="person").fit())
    assert test.pvalue == mixed.lr_test(build("MNLogit", people()).fit()).pvalue


def test_the_iia_test_follows_the_clusters():
    fit = build("MNLogit", people(), panel="person").fit()
    with pytest.raises(ValueError, match="only the robust test is valid"):
        fit.iia_test("b", robust=False)
    by_value = {"cov_type": "cluster", "cov_kwds": {"groups": people()["person"].to_numpy()}}
    same = build("MNLogit", people()).fit(**by_value)
    assert_allclose(same.iia_test("b").statistic, fit.iia_test("b").statistic)


def true_nulls(seed):
    """P-values where w and z have no effect, but people have lasting likings and a lasting w."""
    rng, table = np.random.default_rng(seed), grid(800, LABELS, seed)
    table["person"] = table["case"] // 10
    lasting = rng.normal(size=(3, 80, 3))[:, table["person"], np.tile([0, 1, 2], 800)]
    table["w"], table["x"] = lasting[0], lasting[1] + table["x"]
    table = choose(table, 1.5 * lasting[2], seed=seed)

    def fit(formula):
        return gl.MNLogit.from_formula(formula, table, **LONG, panel="person").fit()

    large = fit("choice ~ w + x + price")
    profile = large.profile("w", points=0)
    trusting = stats.chi2.sf(large.llr, 3)
    pvalues = np.array([large.llr_pvalue, large.lr_test(fit("choice ~ x")).pvalue, trusting])
    return [not profile.lower < 0 < profile.upper, *(pvalues < 0.05)]


@pytest.mark.parametrize(
    ("samples", "most"), [(60, 0.12), pytest.param(2000, 0.07, marks=pytest.mark.slow)]
)
def test_true_nulls_are_rejected_at_the_stated_rate(samples, most):
    with recorded():
        *adjusted, trusting = np.mean([true_nulls(seed) for seed in range(samples)], axis=0)
    print(f"Rejected by profile, llr_pvalue and lr_test: {adjusted}; unadjusted: {trusting}")
    assert trusting > 0.25
    assert 0.1 - most <= min(adjusted) <= max(adjusted) <= most

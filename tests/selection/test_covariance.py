"""Standard errors, against the stacked estimating equations, the bootstrap and invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning, ValueWarning

import gevlogit as gl
from tests.selection.support import (
    CHOICE,
    assert_same,
    binary,
    fitted,
    long_table,
    outcomes,
    people,
    stacked,
    stacked_binary,
    wages,
)
from tests.support import LONG, build, choose, grid, recorded

SMALL = "choice ~ x + price | 0"


def assert_stacked(fit, b, influence):
    np.testing.assert_allclose(fit.params, b, rtol=1e-6)
    scale = np.outer(fit.bse, fit.bse)
    np.testing.assert_allclose(fit.cov_params() / scale, influence.T @ influence / scale, atol=2e-5)


@pytest.mark.parametrize(
    ("kind", "formula", "correction"),
    [
        *(("MNLogit", SMALL, name) for name in ("own", "lee", "dmf", "dmf2", "dahl")),
        ("MNLogit", "choice ~ x + price | z", "dmf1"),
        ("NestedLogit", "choice ~ x + price", "dmf1"),
        ("OGEV", SMALL, "dmf"),
        ("CrossNestedLogit", SMALL, "dmf1"),
        ("MixedLogit", SMALL, "dmf1"),
        ("MixedLogit", SMALL, "lee"),
    ],
)
def test_two_step_errors_are_the_stacked_sandwich(kind, formula, correction):
    """With constants the terms are differenced slot by slot, and without by parameter."""
    first = build(kind, long_table(), formula).fit()
    fit = outcomes(first, alternative="c", correction=correction).fit()
    assert_stacked(fit, *stacked(first, long_table(), "c", correction))


def test_regimes_have_one_joint_covariance_and_clusters_add_up():
    first, table = build("MNLogit", long_table(), SMALL).fit(), long_table()
    pairs = [stacked(first, table, regime, "own") for regime in "bd"]
    b, influence = np.concatenate([b for b, _ in pairs]), np.hstack([rows for _, rows in pairs])
    model = outcomes(first, alternative=["b", "d"], correction="own")
    assert_stacked(model.fit(), b, influence)
    sums = influence.reshape(125, 4, -1).sum(axis=1)
    assert_stacked(model.fit("cluster", {"groups": "group"}), b, sums * np.sqrt(125 / 124))
    assert_stacked(model.fit("cluster", {"groups": "group", "use_correction": False}), b, sums)


def test_a_panels_scores_are_by_chooser():
    table = long_table()
    first = build("MixedLogit", table, SMALL, panel="person").fit()
    model = outcomes(first, alternative="c", correction="own")
    assert_stacked(model.fit(), *stacked(first, table, "c", "own", chooser=np.arange(500) // 2))
    with pytest.raises(gl.DataError, match="varies within the panel's choosers"):
        model.fit("cluster", {"groups": "case"})
    clustered = model.fit("bootstrap", {"groups": "person"}, replications=3)
    assert_same(model.fit("bootstrap", replications=3), clustered)


def test_sample_weights_varying_choice_sets_and_fixed_parameters():
    weights = np.random.default_rng(0).uniform(0.2, 3, 500)
    table = long_table().assign(v=weights.repeat(5)).query("choice == 1 or w > -0.8")
    table = table[table.groupby("case")["x"].transform("size") > 1]
    weights = table.groupby("case")["v"].first().to_numpy()
    options = {"sample_weights": "v", "fixed": {"sigma[low]": 0.5}}
    first = build("NestedLogit", table, SMALL, **options).fit()
    fit = outcomes(first, table, alternative="c").fit()
    assert_stacked(fit, *stacked(first, table, "c", "dmf1", weights))
    scaled = table.assign(v=1e7 * table["v"])
    first = build("NestedLogit", scaled, SMALL, **options).fit()
    assert_same(outcomes(first, scaled, alternative="c").fit(), fit)


def test_an_estimate_on_a_bound_is_held():
    with recorded():
        first = build("NestedLogit", long_table(), SMALL).fit(bounds={"sigma[low]": (0.9, 1)})
    with pytest.warns(EstimationWarning, match="ended on a bound"):
        fit = outcomes(first, alternative="b", correction="dmf").fit()
    assert_stacked(fit, *stacked(first, long_table(), "b", "dmf", held=["sigma[low]"]))
    assert "ended on a bound" in " ".join(fit.summary().as_text().split())


@pytest.mark.parametrize(("low", "high"), [("abcd", "cde"), ("abc", "bcde")])
def test_an_allocation_of_zero_is_as_if_it_were_not_there(low, high):
    with recorded():
        model = build("CrossNestedLogit", long_table(), SMALL, nests={"l": [*low], "h": [*high]})
        first = model.fit(restarts=0)
    assert (first.all_params == 0).any()
    plain = build("CrossNestedLogit", long_table(), SMALL).fit()
    with pytest.warns(EstimationWarning, match="ended on a bound"):
        fit = outcomes(first, alternative="d").fit()
    assert_same(fit, outcomes(plain, alternative="d").fit(), 1e-4)


def test_a_first_stage_with_nothing_estimated_gives_robust_least_squares():
    first = build("MNLogit", long_table(), SMALL, fixed={"x": 1.0, "price": -1.0}).fit()
    rows = long_table().query("choice == 1 and alt == 'a'")
    rows = rows.assign(m=-np.log(first.predict()["a"][rows["case"]].to_numpy()))
    model = outcomes(first, alternative="a", correction="own")
    assert_same(model.fit(), smf.ols("y ~ z + m", rows).fit(cov_type="HC0"))
    np.testing.assert_allclose(
        model.fit("bootstrap", replications=150).bse, model.fit().bse, rtol=0.2
    )


@pytest.mark.parametrize("kind", ["MNLogit", "OGEV"])
def test_the_normalisation_does_not_matter(kind):
    first = build(kind, long_table(), numeraire="price").fit()
    got, expected = (outcomes(fit, alternative="c") for fit in (first, fitted(kind)))
    assert_same(got.fit(), expected.fit())
    assert_same(got.fit("bootstrap", replications=3), expected.fit("bootstrap", replications=3))


def test_packed_slots():
    labels, rng = list(range(24)), np.random.default_rng(0)
    table = grid(900, labels).assign(y=rng.normal(size=900 * 24))
    offered = rng.random((900, 24)).argsort(axis=1) < 4
    table = choose(table, np.where(offered.ravel(), table["x"], -np.inf))[offered.ravel()]
    first = gl.MNLogit.from_formula(SMALL, table, **LONG).fit()
    assert first.model._model.data.whole.sample.packed
    fit = outcomes(first, table, alternative=7, correction="lee").fit()
    assert_stacked(fit, *stacked(first, table, 7, "lee"))


def test_nests_that_differ_between_cases():
    table = long_table().assign(nest=lambda t: np.where(t["w"] > 0, "up", "down"))
    table = table.query("choice == 1 or price < 2.9")
    first = build("NestedLogit", table, SMALL, nests="nest", fixed={"sigma[up]": 0.6}).fit(
        bounds={"sigma[down]": (None, 1.5)}, rum=True
    )
    fit = outcomes(first, table, alternative="c").fit()
    assert_stacked(fit, *stacked(first, table, "c", "dmf1"))
    assert np.isnan(fit.sigma)
    assert "nest differs between cases" in " ".join(fit.summary().as_text().split())


def test_frequency_weights_repeat_cases():
    table = people().assign(f=np.random.default_rng(1).integers(0, 4, 900))
    copies = table.loc[table.index.repeat(table["f"])].reset_index(drop=True)
    weighted = wages(table, first=gl.MNLogit.from_formula(CHOICE, table, freq_weights="f").fit())
    repeated = wages(copies, first=gl.MNLogit.from_formula(CHOICE, copies).fit())
    for options in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "region"}}):
        assert_same(weighted.fit(**options), repeated.fit(**options))
    options = {"cov_type": "bootstrap", "cov_kwds": {"groups": "region"}, "replications": 4}
    assert_same(weighted.fit(**options), repeated.fit(**options))
    got, expected = weighted.fit(), repeated.fit()
    assert got.nobs == expected.nobs
    np.testing.assert_allclose(got.sigma, expected.sigma, rtol=1e-6)
    ratio = weighted.fit("bootstrap", replications=60).bse / got.bse
    assert ratio.mean() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("name", ["probit", "logit"])
def test_statsmodels_first_stages(name):
    def regressors(index):
        if name == "probit":
            return stats.norm.pdf(index) / stats.norm.cdf(index)
        return -special.log_expit(index)

    table = people()
    x, y = np.column_stack([np.ones(900), table[["educ", "age"]]]), np.log(table["wage"].to_numpy())
    model = wages(first=binary(name), alternative=1, correction="own")
    assert_stacked(model.fit(), *stacked_binary(binary(name), x, y, regressors))
    np.testing.assert_allclose(
        model.fit("bootstrap", replications=300).bse, model.fit().bse, rtol=0.15
    )


def test_statsmodels_logit_is_our_own():
    table = people().assign(
        shift=lambda t: -0.3 * t["unearned"], wage=lambda t: t["wage"].fillna(9)
    )
    theirs = smf.logit("public ~ educ + kids", table, offset=table["shift"]).fit(disp=False)
    ours = gl.MNLogit.from_formula("public ~ educ + kids", table, offset={1: "shift"}).fit()
    got, expected = wages(table, first=theirs), wages(table, first=ours)
    assert_same(got.fit(), expected.fit())
    assert_same(got.fit("bootstrap", replications=5), expected.fit("bootstrap", replications=5))


def test_a_bootstrap_draw_is_a_refit_of_both_stages():
    fit = wages(correction="dmf").fit("bootstrap", replications=2, seed=7)
    counts = np.random.default_rng(7).multinomial(900, np.full(900, 1 / 900))
    sample = people().loc[people().index.repeat(counts)].reset_index(drop=True)
    again = wages(sample, first=gl.MNLogit.from_formula(CHOICE, sample).fit(), correction="dmf")
    np.testing.assert_allclose(fit.bootstrap_params.iloc[0], again.fit().params, atol=1e-6)
    pd.testing.assert_frame_equal(fit.cov_params(), fit.bootstrap_params.cov())


def test_the_bootstrap_is_seeded_and_shows_progress(capsys):
    model = outcomes(fitted("NestedLogit"), alternative="c", correction="own")
    fit = model.fit("bootstrap", replications=3, seed=1, progress=True)
    assert "3/3" in capsys.readouterr().err
    assert fit.bse.equals(model.fit("bootstrap", replications=3, seed=1).bse)
    assert not fit.bse.equals(model.fit("bootstrap", replications=3, seed=2).bse)


def test_failed_bootstrap_samples_are_counted():
    rare = people().index[people()["sector"] == "public"][:2]
    table = people().assign(rare=people().index.isin(rare))
    model = wages(table, "np.log(wage) ~ rare", alternative="public", correction="own")
    with pytest.warns(ValueWarning, match="of 30 bootstrap samples could not be fitted"):
        fit = model.fit("bootstrap", replications=30)
    assert len(fit.bootstrap_params) == fit.cov_kwds["replications"] < 30


def test_heckmans_errors_agree_with_the_sandwich_under_normality():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(40_000, 5)), columns=["x", "z", "v", "e0", "e1"])
    table["d"] = (table["x"] + table["z"] + table["v"] > 0.3).astype(int)
    table["y"] = table["x"] + np.where(
        table["d"], table["v"] + table["e1"] / 2, table["e0"] - table["v"]
    )
    probit = smf.probit("d ~ x + z", table).fit(disp=False)
    model = gl.SelectionModel.from_formula("y ~ x", table, selection=probit)
    classic, robust = model.fit("heckman"), model.fit()
    scale = np.outer(robust.bse, robust.bse)
    np.testing.assert_allclose(classic.cov_params() / scale, robust.cov_params() / scale, atol=0.04)
    np.testing.assert_allclose(classic.sigma, np.sqrt([2, 1.25]), atol=0.03)
    np.testing.assert_allclose(classic.rho, 1 / np.sqrt([2, 1.25]), atol=0.03)


def test_doubtful_first_stages_are_reported():
    with recorded():
        stopped = gl.MNLogit.from_formula(CHOICE, people()).fit(maxiter=1)
        above = build("NestedLogit", long_table(), SMALL, fixed={"sigma[low]": 1.4}).fit()
    with pytest.warns(ConvergenceWarning, match="not at a clear maximum"):
        assert not wages(first=stopped, alternative="public").fit().converged
    with pytest.raises(ValueError, match=r"fit\(rum=True\)"):
        outcomes(above).fit()
    with pytest.warns(gl.RUMWarning, match="not a random utility model"):
        fit = outcomes(above, alternative="a", correction="lee").fit()
    with recorded():
        assert_stacked(fit, *stacked(above, long_table(), "a", "lee"))


@pytest.mark.parametrize("method", ["two-step", "ml"])
def test_as_many_restrictions_as_clusters_cannot_be_tested(method):
    """The clusters' scores sum to zero, as nearly as the first stage was solved."""
    first = smf.probit("public ~ educ + kids", people()).fit(method="bfgs", disp=False)
    with recorded():
        fit = wages(first=first, alternative=1).fit("cluster", {"groups": "parent"}, method=method)
    assert fit.cov_kwds["n_groups"] == 3
    restrictions = np.eye(len(fit.params))
    assert fit.wald_test(restrictions[:2]).df_denom == 2
    with pytest.raises(ValueError, match="no more clusters than restrictions"):
        fit.wald_test(restrictions[:3])


def counted_panel(counts, frequency):
    """Choosers with two cases each, whose choices are counts and who have a frequency weight."""
    table = long_table()
    return table.assign(choice=table["choice"] * counts(table["case"]), f=frequency)


@pytest.mark.parametrize("counts", [lambda case: 3, lambda case: 1 + case % 3])
def test_counts_repeat_a_case_and_only_a_frequency_repeats_its_chooser(counts):
    options = {"counts": True, "panel": "person"}
    table = counted_panel(counts, 2)
    first = build("MNLogit", table, SMALL, freq_weights="f", **options).fit()
    fit = outcomes(first, table, alternative="c").fit()
    assert fit.cov_kwds["n_groups"] == first.cov_kwds["n_groups"] == 500

    twins = table.assign(case=table["case"] + 500, person=table["person"] + 250)
    doubled = pd.concat([table, twins], ignore_index=True)
    first = build("MNLogit", doubled, SMALL, **options).fit()
    assert_same(fit, outcomes(first, doubled, alternative="c").fit())


def test_a_mixed_panel_has_no_counts():
    """So a chooser's cases share one frequency, which is the number of that chooser's copies."""
    table = counted_panel(lambda case: 1 + case % 3, 1)
    with pytest.raises(gl.DataError, match="cannot go with counts=True"):
        build("MixedLogit", table, SMALL, counts=True, panel="person")


def test_both_stages_keep_a_fraction_of_a_cluster():
    table = long_table().assign(f=0.125)
    first = build("MNLogit", table, SMALL, freq_weights="f", panel="person").fit()
    with recorded():
        model = outcomes(first, table, alternative="c", correction="own")
        fit, plain = model.fit(), model.fit("cluster", {"use_correction": False})
    assert fit.cov_kwds["n_groups"] == first.cov_kwds["n_groups"] == 31.25
    np.testing.assert_allclose(fit.bse, plain.bse * np.sqrt(31.25 / 30.25))


@pytest.mark.parametrize(
    ("kind", "correction"), [("MNLogit", "dmf2"), ("NestedLogit", "dmf1"), ("MixedLogit", "dmf")]
)
def test_differences_by_slot_and_by_parameter_agree(kind, correction, switch):
    model, covariances = outcomes(fitted(kind), correction=correction), []
    for by_slot in (True, False):
        switch(is_cheaper_by_slot=lambda *_, by_slot=by_slot: by_slot)
        with recorded():
            covariances.append(model.fit().cov_params().to_numpy())
    scale = np.sqrt(np.outer(np.diag(covariances[0]), np.diag(covariances[0])))
    assert not np.array_equal(*covariances)
    np.testing.assert_allclose(covariances[0] / scale, covariances[1] / scale, atol=1e-5)

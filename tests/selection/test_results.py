"""What the results report, against the truth behind simulated data."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.tools.sm_exceptions import CollinearityWarning

import gevlogit as gl
from gevlogit.selection._corrections import Correction
from gevlogit.selection._sigma_rho import LogitVariance, RegimeShocks, SimulatedVariance
from tests.selection.support import CHOICE, WAGE, assert_same, binary, logit, people, slow, wages
from tests.support import LABELS, build, grid, recorded

PAID = ["private", "public", "self"]


@cache
def large():
    table = gl.datasets.simulate_occupations(30_000, seed=1, potential=True)
    return table, gl.MNLogit.from_formula(CHOICE, table).fit()


def test_the_generators_truth_is_recovered_where_least_squares_fails():
    table, first = large()
    fit = wages(table, first=first).fit()
    for sector, truth in zip(PAID, [0.10, 0.07, 0.08], strict=True):
        assert abs(fit.params[f"educ[{sector}]"] - truth) < 3 * fit.bse[f"educ[{sector}]"]
    ols = smf.ols(WAGE, table.query("sector == 'public'")).fit()
    assert abs(ols.params["educ"] - 0.07) > 8 * ols.bse["educ"]
    assert fit.selection_test().pvalue < 1e-100
    assert gl.datasets.simulate_occupations(9, seed=4).equals(
        gl.datasets.simulate_occupations(9, seed=4)
    )


@pytest.mark.parametrize(
    ("which", "given"),
    [
        ("unconditional", None),
        ("conditional", None),
        ("counterfactual", None),
        ("counterfactual", "private"),
    ],
)
def test_predictions_match_the_potential_outcomes(which, given):
    table, first = large()
    chose = table["sector"] == (given or "public")
    rows = {"conditional": chose, "counterfactual": chose if given else ~chose}
    some = (table[rows[which]] if which in rows else table)[:4000]
    model = wages(table, first=first, alternative="public")
    fit = model.fit()

    def mean(params):
        return model.predict(params, some, which, given=given).mean()

    slopes = np.array([mean(unit) for unit in np.eye(len(fit.params))])
    truth = np.log(some["wage_public"])
    error = np.sqrt(slopes @ fit.cov_params() @ slopes + truth.var() / len(truth))
    assert abs(fit.predict(some, which, given=given).mean() - truth.mean()) < 3 * error < 0.3


@pytest.mark.parametrize("correction", ["own", "lee", "dmf", "dmf1", "dmf2"])
def test_predictions_obey_total_expectation(correction):
    fit, shares = wages(alternative="self", correction=correction).fit(), logit().predict()
    mean, own = fit.predict(), fit.predict(which="conditional")
    others = fit.predict(which="counterfactual")
    np.testing.assert_allclose(shares["self"] * own + (1 - shares["self"]) * others, mean)
    np.testing.assert_allclose(own[fit.resid.index], fit.fittedvalues)
    if correction != "lee":
        parts = sum(shares[k] * fit.predict(which="counterfactual", given=k) for k in shares)
        np.testing.assert_allclose(parts, mean, atol=1e-8)


def test_the_counterfactual_keeps_its_digits_when_the_choice_is_nearly_sure():
    fit = wages(alternative="public", correction="own").fit()
    case = people().iloc[[0]].assign(educ=170)
    rest = logit().predict(case).drop(columns="public").sum(axis=1).iloc[0]
    assert rest < 1e-14
    # P ln P / (1 − P) tends to −1.
    shift = fit.predict(case, which="counterfactual") - fit.predict(case)
    assert shift.iloc[0] == pytest.approx(-fit.params["lambda"], rel=1e-9)


@pytest.mark.parametrize(
    ("kind", "correction"),
    [
        ("MNLogit", "own"),
        ("MNLogit", "dmf"),
        ("MNLogit", "dmf2"),
        ("OGEV", "dmf1"),
        ("MixedLogit", "own"),
    ],
)
def test_sigma_and_rho_are_those_before_selection(kind, correction):
    n, rng = 20_000, np.random.default_rng(4)
    table = grid(n)
    shocks = gl.shocks.OrderedGEV(5, [0.5, 0.5], 0.4) if kind == "OGEV" else gl.shocks.Gumbel()
    eps = shocks.rvs(n, seed=rng, n_alternatives=5)
    taste = rng.normal(1.5, 2.0 * (kind == "MixedLogit"), (n, 1))
    chosen = (taste * table["x"].to_numpy().reshape(n, 5) + eps).argmax(axis=1)
    scores = special.ndtri_exp(-np.exp(-eps)) if correction == "dmf2" else eps
    loadings = [0, 0, 0.6, 0, 0] if correction == "own" else [0.4, -0.5, 0.6, -0.5, 0]
    error = scores @ loadings + 0.3 * rng.normal(size=n)
    table = table.assign(choice=(chosen[:, None] == np.arange(5)).ravel())
    fixed = {"x": 1.5, **{"OGEV": {"sigma": 0.4}, "MixedLogit": {"sd[x]": 2.0}}.get(kind, {})}
    first = build(kind, table, "choice ~ x | 0", fixed=fixed).fit()
    options = {"alternative": "c", "correction": correction}
    # Take the sampling error out of the coefficients, which would swamp what is tested here.
    terms, seen = first.selection_terms(**options).to_numpy()[chosen == 2], error[chosen == 2]
    truth = {"own": [0.6], "dmf": np.delete(loadings, 2)}.get(correction, loadings)
    seen = terms @ truth + sm.OLS(seen, sm.add_constant(terms)).fit().resid
    outcome = {"case": np.flatnonzero(chosen == 2), "y": seen}
    fit = gl.SelectionModel.from_formula("y ~ 1", outcome, selection=first, **options).fit()
    rho = pd.Series([np.corrcoef(error, own)[0, 1] for own in scores.T], index=LABELS)
    assert fit.sigma == pytest.approx(error.std(), rel=0.03)
    np.testing.assert_allclose(fit.rho, rho["c"] if correction == "own" else rho, atol=0.03)


@pytest.mark.parametrize("correction", ["dmf1", "dmf2"])
def test_the_two_ways_to_the_variance_given_the_choice_agree(correction):
    sets = wages()._model.choice_sets
    r, cases, normal = np.array([0.5, -1.0, 0.7, 0.2]), np.arange(900), correction == "dmf2"
    weights = np.random.default_rng(0).uniform(0, 2, 900)
    means = sets.terms(Correction.named(correction), cases, 2)
    selected = RegimeShocks(sets, 2, cases, weights, r, normal)
    exact = LogitVariance(selected)
    drawn = SimulatedVariance(selected, means, np.ones(900), np.empty((900, 0)))
    assert r @ exact.matrix @ r == pytest.approx(np.average(exact.by_case, weights=weights))
    assert r @ drawn.matrix @ r == pytest.approx(r @ exact.matrix @ r, rel=0.015)


@pytest.mark.parametrize("simulated", [False, slow(True)])
def test_the_slope_of_that_variance_in_the_first_stage(simulated, switch):
    switch(selection_slope_draws=2**21)
    sets, params, cases = wages()._model.choice_sets, logit().params, np.arange(900)
    r, way = np.array([0.5, -1.0, 0.7, 0.2]), (params.index == "Intercept[public]") * 1.0
    selected = RegimeShocks(sets, 2, cases, np.ones(900), r, False)
    up, down = (
        LogitVariance(replace(selected, sets=sets.at(params.to_numpy() + h * way))).by_case.mean()
        for h in (1e-3, -1e-3)
    )
    within = LogitVariance(selected)
    if simulated:
        means = sets.terms(Correction.named("dmf1"), cases, 2)
        within = SimulatedVariance(selected, means, np.ones(900), np.empty((900, 0)))
    slope = within.change(sets.nudged(way, 1e-5))[0] / 1e-5
    assert slope == pytest.approx((up - down) / 2e-3, abs=0.02 if simulated else 1e-4)


def test_a_regime_alone_is_its_part_of_the_joint_fit():
    joint, alone = wages().fit(), wages(alternative="public").fit()
    names = [f"{name}[public]" for name in alone.params.index]
    np.testing.assert_allclose(joint.params[names], alone.params)
    np.testing.assert_allclose(joint.bse[names], alone.bse)
    np.testing.assert_allclose(joint.rho["public"], alone.rho)
    assert joint.selection_test("public").pvalue == pytest.approx(alone.selection_test().pvalue)
    assert list(joint.model.alternatives) == PAID
    assert joint.nobs == people()["wage"].count()


def test_the_second_stage_is_least_squares_on_the_selection_terms():
    fit = wages(alternative="public", correction="dahl", degree=2).fit()
    terms = logit().selection_terms(correction="dahl", degree=2).set_axis(["p1", "p2"], axis=1)
    ols = smf.ols(f"{WAGE} + p1 + p2", people().join(terms).query("sector == 'public'")).fit()
    np.testing.assert_allclose(fit.params, ols.params)
    np.testing.assert_allclose(fit.resid, ols.resid, atol=1e-10)
    assert fit.rsquared_adj == pytest.approx(ols.rsquared_adj)
    assert (fit.rsquared, fit.df_model, fit.df_resid) == pytest.approx(
        (ols.rsquared, ols.df_model, ols.df_resid)
    )
    assert np.isnan(fit.sigma)
    assert "not identified" in " ".join(fit.summary().as_text().split())
    with pytest.raises(ValueError, match="does not identify the intercept"):
        fit.predict()


def test_wald_tests():
    fit = wages(formula="np.log(wage) ~ educ + C(age > 40)").fit()
    added = [name for name in fit.params.index if name.startswith("lambda")]
    b, cov = fit.params[added], fit.cov_params().loc[added, added]
    test = fit.selection_test()
    assert test.statistic == pytest.approx(b @ np.linalg.solve(cov, b))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 12))
    gap = fit.t_test("lambda[home][public] = lambda[home][self]").effect[0]
    assert gap == pytest.approx(b["lambda[home][public]"] - b["lambda[home][self]"])
    row = fit.wald_test_terms().table.loc["lambda[self]"]
    assert row["statistic"] == pytest.approx(fit.selection_test("self").statistic)
    with pytest.raises(gl.DataError, match="not one of the fitted regimes"):
        fit.selection_test("home")


def test_summaries_and_table_makers():
    fits = [wages(alternative="public", correction=name).fit() for name in ("own", "dmf1")]
    number = f"{fits[1].params['educ']:.4f}"
    assert number in fits[1].summary().as_text()
    assert number in summary_col(fits, stars=True).as_text()
    assert "schooling" in fits[0].summary(xname=["one", "schooling", "age", "m"]).as_csv()
    assert fits[1].summary2().tables[1]["Std.Err."].equals(fits[1].bse)
    assert "'dmf1' after MNLogit" in repr(fits[1])
    stargazer = pytest.importorskip("stargazer.stargazer")
    assert f"{fits[1].params['educ']:.3f}" in stargazer.Stargazer(fits).render_html()


def test_labels_are_only_text():
    table = people().replace({"sector": {"public": "<b>R&D_%</b>"}})
    summary = wages(table, first=gl.MNLogit.from_formula(CHOICE, table).fit()).fit().summary()
    assert "<b>" not in summary.as_html()
    assert r"R\&D\_\%" in summary.as_latex()


def test_no_excluded_variable_is_warned_of():
    table = people().assign(years=people()["educ"])
    for first in (
        gl.MNLogit.from_formula("public ~ educ + I(age**2)", table).fit(),
        smf.probit("public ~ years + age", table).fit(disp=False),
    ):
        with recorded() as caught:
            fit = wages(table, first=first, alternative=1, correction="lee").fit()
        assert any(
            w.category is CollinearityWarning and "is excluded" in str(w.message) for w in caught
        )
        assert "functional form" in " ".join(fit.summary().as_text().split())


def test_a_useless_excluded_variable_is_warned_of():
    table = people().assign(old=lambda t: (t["age"] + 30 * np.sin(t.index) > 40).astype(int))
    first = smf.probit("old ~ age + region", table.assign(wage=1.0)).fit(disp=False)
    with pytest.warns(CollinearityWarning, match="nearly collinear"):
        wages(table.assign(wage=table["wage"].fillna(5)), first=first, alternative=1).fit()


def test_after_a_probit_the_linear_corrections_are_heckmans():
    expected = wages(first=binary("probit"), alternative=1, correction="lee").fit()
    for name in ("own", "dmf", "dmf1"):
        assert_same(
            wages(first=binary("probit"), alternative=True, correction=name).fit(), expected
        )
    with pytest.raises(ValueError, match="needs a logit"):
        wages(first=binary("probit"), correction="dmf2")

"""The likelihood-ratio and Hausman–McFadden tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import gevlogit as gl
from gevlogit.inference._hypothesis import orthant_weights
from tests.effects.support import ragged
from tests.support import (
    FORMULA,
    GROUND,
    LABELS,
    TRAVEL,
    build,
    choose,
    clean_fit,
    clean_table,
    grid,
    recorded,
)

HALF = "0.5 chi2(0) + 0.5 chi2(1)"


def test_lr_matches_statsmodels():
    anes = gl.datasets.load_anes96()
    full, small = (gl.MNLogit.from_formula(f, anes).fit() for f in ("PID ~ age", "PID ~ 1"))
    theirs = smf.mnlogit("PID ~ age", anes).fit(disp=0)
    assert_allclose(tuple(full.lr_test(small)), (theirs.llr, theirs.llr_pvalue, 6), rtol=1e-5)


def test_the_boundary_counts_only_under_rum(travel):
    formula = "choice ~ gcost + wait | income"
    logit = gl.MNLogit.from_formula(formula, travel, **TRAVEL).fit()
    nested = gl.NestedLogit.from_formula(formula, travel, nests=GROUND, **TRAVEL)
    statistic = 2 * (189.525153 - 187.682457)  # R's mlogit
    tail = stats.chi2.sf(statistic, 1)
    assert_allclose(tuple(nested.fit().lr_test(logit)), (statistic, tail, 1), rtol=1e-5)
    assert_allclose(nested.fit(rum=True).lr_test(logit).pvalue, tail / 2, rtol=1e-5)
    capped = nested.fit(bounds={"sigma[ground]": (None, 1)})
    assert capped.lr_test(logit).distribution == HALF


def test_which_restrictions_are_on_a_boundary():
    table, logit = clean_table(), clean_fit("MNLogit")
    nested = build("NestedLogit", table).fit(rum=True)

    def against(full, kind, formula=FORMULA, **options):
        with recorded():
            return full.lr_test(build(kind, table, formula, **options).fit()).distribution

    assert against(nested, "NestedLogit", sigma="common") == "chi2(1)"
    assert against(nested, "NestedLogit", "choice ~ x + price") == "chi2(4)"
    assert against(nested, "NestedLogit", nests={"renamed": ["a", "b"]}) == HALF
    assert against(nested, "NestedLogit", fixed={"sigma[low]": 1}) == HALF
    assert against(nested, "NestedLogit", fixed={"sigma[low]": 0.5}) == "chi2(1)"
    assert against(build("OGEV", table).fit(rum=True), "MNLogit") == HALF
    assert against(clean_fit("MixedLogit"), "MNLogit") == HALF
    assert (
        against(clean_fit("MixedLogit"), "MNLogit", "choice ~ x + price")
        == "0.5 chi2(4) + 0.5 chi2(5)"
    )
    assert against(clean_fit("CrossNestedLogit"), "NestedLogit", sigma="common") == HALF

    scales = ["sigma[low]", "sigma[high]"]
    covariance = nested.cov_params().loc[scales, scales].to_numpy()
    both = stats.multivariate_normal(cov=covariance).cdf([0, 0])
    test = nested.lr_test(logit)
    tails = stats.chi2.sf(test.statistic, [1, 2])
    assert_allclose(test.pvalue, tails @ [0.5, both], rtol=1e-3)
    with pytest.warns(ValueWarning, match="no effect under the null"):
        clean_fit("CrossNestedLogit").lr_test(logit)


def test_mixture_weights():
    assert_allclose(orthant_weights(np.eye(3)), stats.binom.pmf(range(4), 3, 0.5))
    # The differences of four independent means: Stirling's numbers (Bartholomew 1959).
    ordered = np.diff(np.eye(4), axis=0)
    assert_allclose(orthant_weights(ordered), np.array([6, 11, 6, 1]) / 24)
    ordered = np.diff(np.eye(5), axis=0)
    assert_allclose(orthant_weights(ordered), np.array([24, 50, 35, 10, 1]) / 120, atol=0.005)


def test_lr_refusals():
    table, logit, nested = clean_table(), clean_fit("MNLogit"), clean_fit("NestedLogit")
    with pytest.raises(ValueError, match="on the larger model"):
        logit.lr_test(nested)
    with pytest.raises(gl.DataError, match="not to the same choices"):
        nested.lr_test(build("MNLogit", table.query("case > 0")).fit())
    with pytest.raises(ValueError, match="fits better"):
        build("MNLogit", table, "choice ~ 1 | z | w").fit().lr_test(logit)
    with pytest.raises(ValueError, match="give both the same panel= and cov_type"):
        nested.lr_test(build("MNLogit", table.assign(s=1), sample_weights="s").fit())
    with pytest.raises(TypeError, match="a fit of this package"):
        nested.lr_test(logit.model)
    with pytest.raises(ValueError, match="give both the same panel= and cov_type"):
        nested.lr_test(logit.model.fit(cov_type="HC0"))


def test_iia_reproduces_mlogit(travel):
    # The example of R mlogit's hmftest, after Greene: chisq = 33.337, df = 4, p = 1.019e-06.
    travel["avinc"] = travel["income"] * (travel["mode"] == "air")
    for options in ({}, {"base": "air"}, {"numeraire": "gcost"}):
        model = gl.MNLogit.from_formula(
            "choice ~ wait + gcost + avinc", travel, **{**TRAVEL, **options}
        )
        statistic, pvalue, df = model.fit().iia_test(drop=["air"])
        assert (round(statistic, 3), round(pvalue, 9), df) == (33.337, 1.019e-06, 4)


def without(table, labels):
    leavers = table.loc[table["alt"].isin(labels) & (table["choice"] > 0), "case"]
    return table[~table["alt"].isin(labels) & ~table["case"].isin(leavers)]


def test_iia_equals_two_fits_by_hand():
    table = ragged()
    full = build("MNLogit", table, freq_weights="weight").fit()
    with recorded():
        small = build("MNLogit", without(table, ["d", "e"]), freq_weights="weight").fit()
        test = full.iia_test(["d", "e"])
    names = small.params.index
    gap, covariance = (
        small.params - full.params[names],
        small.cov_params() - full.cov_params().loc[names, names],
    )
    assert_allclose(test.statistic, gap @ np.linalg.solve(covariance, gap), rtol=1e-5)
    assert test.df == len(names)


@pytest.mark.parametrize("clustered", [False, True])
def test_robust_iia_equals_stacked_statsmodels_fits(clustered):
    anes = gl.datasets.load_anes96().assign(y=lambda t: np.digitize(t["PID"], [2, 5]))
    exog, kept = sm.add_constant(anes[["selfLR", "age"]]).to_numpy(), (anes["y"] < 2).to_numpy()
    full = sm.MNLogit(anes["y"].to_numpy(), exog).fit(disp=0)
    small = sm.Logit(anes["y"].to_numpy()[kept], exog[kept]).fit(disp=0)
    influence = -(
        full.model.score_obs(full.params.ravel("F"))
        @ linalg.inv(-full.model.hessian(full.params.ravel("F")))
    )[:, :3]
    influence[kept] += small.model.score_obs(small.params) @ small.cov_params()
    options = {"cov_type": "HC0"}
    if clustered:
        anes["block"] = np.arange(len(anes)) // 8
        influence = influence.reshape(-1, 8, 3).sum(axis=1) * np.sqrt(118 / 117)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "block"}}
    gap = small.params - full.params[:, 0]
    test = gl.MNLogit.from_formula("y ~ selfLR + age", anes).fit(**options).iia_test(2)
    assert_allclose(test.statistic, gap @ np.linalg.solve(influence.T @ influence, gap), rtol=1e-5)


def test_iia_with_counts(hold):
    table = clean_table().query("case < 200")
    other = choose(table, table["x"] - table["price"], seed=9)
    apart = build("MNLogit", pd.concat([table, other.assign(case=other["case"] + 200)])).fit()
    both = table.assign(choice=table["choice"] + other["choice"])
    test = build("MNLogit", hold(both), counts=True).fit(progress=False).iia_test("a", robust=True)
    assert_allclose(tuple(test), tuple(apart.iia_test("a", robust=True)), rtol=1e-6)


def test_iia_refusals():
    logit = clean_fit("MNLogit")
    for kind in ("NestedLogit", "MixedLogit"):
        with pytest.raises(ValueError, match="does not assume IIA"):
            clean_fit(kind).iia_test(["a"])
    for drop in ([], LABELS[1:]):
        with pytest.raises(ValueError, match="leave two"):
            logit.iia_test(drop)
    with pytest.raises(gl.DataError, match="drop names 'q'"):
        logit.iia_test("q")
    with pytest.raises(ValueError, match="nothing to test"):
        build("MNLogit", clean_table(), "choice ~ 1").fit().iia_test("a")


@pytest.mark.slow
def test_sizes_under_the_null():
    table, pvalues = grid(1000), []
    for seed in range(500):
        data = choose(table, table["x"] - table["price"], seed=seed)
        with recorded():
            logit, nested = (
                build(k, data, "choice ~ x + price").fit(rum=True)
                for k in ("MNLogit", "NestedLogit")
            )
            ordered = build("OGEV", data, "choice ~ x + price").fit(rum=True)
            tests = [
                ordered.lr_test(logit),
                nested.lr_test(logit),
                logit.iia_test("a"),
                logit.iia_test("a", robust=True),
            ]
        pvalues.append([test.pvalue for test in tests])
    sizes = np.mean(np.array(pvalues) < 0.05, axis=0)
    margin = 3 * np.sqrt(0.05 * 0.95 / 500)
    assert_allclose(sizes[[0, 1, 3]], 0.05, atol=margin, rtol=0)
    # The classical Hausman statistic rejects too often, as the manual warns.
    assert sizes[2] > 0.05 + margin


@pytest.mark.parametrize(
    ("formula", "options", "bound", "on_boundary"),
    [
        # The smaller model lacks the coefficient, whatever its base.
        ("choice ~ gcost", {}, {"wait": (None, 0)}, True),
        ("choice ~ gcost", {"base": "air"}, {"wait": (None, 0)}, True),
        # It fixes the coefficient on the bound, fixes it inside, or estimates it.
        ("choice ~ wait + gcost", {"fixed": {"wait": -0.001}}, {"wait": (None, -0.001)}, True),
        ("choice ~ wait + gcost", {"fixed": {"wait": -0.001}}, {"wait": (None, 0)}, False),
        ("choice ~ wait + gcost", {}, {"wait": (None, 0)}, False),
        # It has one coefficient in place of one for each alternative.
        ("choice ~ wait + gcost", {}, {"gcost[bus]": (None, 0)}, False),
    ],
)
def test_a_bound_is_a_boundary_only_where_the_null_lies_on_it(formula, options, bound, on_boundary):
    data = gl.datasets.load_travel_mode()
    large = gl.MNLogit.from_formula("choice ~ wait | 1 | gcost", data, **TRAVEL).fit(bounds=bound)
    small = gl.MNLogit.from_formula(formula, data, **TRAVEL | options).fit()
    assert ("+" in large.lr_test(small).distribution) == on_boundary

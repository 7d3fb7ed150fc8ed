"""Shares as the response. Two shares against statsmodels' fractional logit are in test_counts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import assert_same_fit, build, grid


@pytest.fixture
def markets():
    table = grid(80)
    size = np.exp(table["x"] - table["price"] + np.random.default_rng(1).normal(size=400) / 2)
    return table.assign(share=size / size.groupby(table["case"]).transform("sum"))


def fitted(table, terms="x + price", **options):
    return build("MNLogit", table, f"share ~ {terms}", shares=True, **options).fit()


def test_several_shares_are_a_poisson_regression_with_an_effect_for_each_case(markets):
    clusters = {"groups": markets["case"], "use_correction": False}
    expected = smf.glm("share ~ x + price + C(case)", markets, family=sm.families.Poisson())
    expected = expected.fit(cov_type="cluster", cov_kwds=clusters, tol=1e-12)
    fit = fitted(markets, "x + price | 0")
    assert_allclose(fit.params, expected.params[["x", "price"]], rtol=1e-7)
    assert_allclose(fit.bse, expected.bse[["x", "price"]], rtol=1e-6)
    assert fit.nobs == 80
    assert_allclose(fit.shares(markets.drop(columns="share")).estimate, fit.predict().mean())


def test_frequencies_repeat_a_case(markets):
    copies = pd.concat([markets, markets[:100].eval("case = case + 1000")])
    fit = fitted(markets.assign(times=1 + (markets["case"] < 20)), freq_weights="times")
    assert_same_fit(fit, fitted(copies))


def test_the_outside_alternative_has_the_rest(markets):
    fit = fitted(markets.query("alt != 'e'"), outside="e")
    assert_same_fit(
        fit,
        fitted(
            markets.assign(
                x=markets["x"] * (markets["alt"] != "e"),
                price=markets["price"] * (markets["alt"] != "e"),
            )
        ),
    )


def test_rounded_shares_are_scaled_with_a_note(markets):
    rounded = markets.round({"share": 2})
    fit = fitted(rounded)
    assert "rounded, and were scaled" in " ".join(str(fit.summary()).split())
    scaled = rounded["share"] / rounded.groupby("case")["share"].transform("sum")
    assert_same_fit(fit, fitted(rounded.assign(share=scaled)))
    assert "rounded" not in str(fitted(markets.astype({"share": "float32"})).summary())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s * 100, "do not add up to 1.*percentages, divide them by 100"),
        (lambda s: s * 0.99, r"case 0 has 0.99\).*outside='none'"),
        (lambda s: s.round(2).mask(s.index == 7, 1.0), "do not add up to 1 in case 1 "),
        (lambda s: s.mask(s.index == 7, -0.1), "between 0 and 1, but do not in case 1"),
        (lambda s: s * (s.index >= 5), r"case 0 has 0\)"),
    ],
)
def test_faulty_shares(spoil, message, markets):
    with pytest.raises(gl.DataError, match=message):
        fitted(markets.assign(share=spoil(markets["share"])))


def test_nothing_trusts_the_likelihood(markets):
    fit = fitted(markets)
    assert "With shares this is a pseudo-likelihood" in " ".join(str(fit.summary()).split())
    # The adjusted ratio follows the robust errors, which the likelihood's own are far from.
    ends = fit.profile("x", points=0).conf_int()
    assert_allclose(ends, fit.conf_int().loc["x"], atol=0.1 * fit.bse["x"])
    assert "Adjusted" in repr(fit.lr_test(fitted(markets, "x")))
    with pytest.raises(ValueError, match="With shares"):
        fit.iia_test("a", robust=False)
    with pytest.raises(ValueError, match="not valid with shares"):
        fit.model.fit(cov_type="nonrobust")
    with pytest.raises(gl.DataError, match="cluster the errors by the chooser"):
        build("MixedLogit", markets, "share ~ x", shares=True, panel="z")


def test_the_robust_iia_test_takes_a_case_as_one_observation(markets):
    fit = fitted(markets)
    clustered = fit.model.fit(cov_type="cluster", cov_kwds={"groups": "case"})
    assert_allclose(fit.iia_test("a").statistic, clustered.iia_test("a").statistic * 80 / 79)

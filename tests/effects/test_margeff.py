"""Marginal effects against statsmodels, and against predict where it has no answer."""

from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.support import LABELS, build

from .support import ragged, slope, tangled_estimates, weights_of


@cache
def anes():
    table = gl.datasets.load_anes96()
    return table.assign(band=np.digitize(table["educ"], [4, 6]), old=(table["age"] > 50) * 1.0)


@cache
def pair(formula):
    return gl.MNLogit.from_formula(formula, anes()).fit(), smf.mnlogit(formula, anes()).fit(
        disp=0, tol=1e-12
    )


@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_matches_statsmodels_on_anes96(at, method):
    ours, theirs = (fit.get_margeff(at, method) for fit in pair("PID ~ C(band) + selfLR + age"))
    assert list(ours.estimate.index) == ["band[T.1]", "band[T.2]", "selfLR", "age"]
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-6, atol=1e-10)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-5, atol=1e-10)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.parametrize("method", ["eyex", "dyex"])
def test_elasticities_match_statsmodels_logit(at, method):
    # statsmodels' MNLogit raises an error for these two methods.
    formula = "vote ~ C(band) + selfLR + age"
    ours = pair(formula)[0].get_margeff(at, method)
    theirs = smf.logit(formula, anes()).fit(disp=0).get_margeff(at, method)
    assert_allclose(ours.margeff[:, 1], theirs.margeff, rtol=1e-6, atol=1e-10)
    assert_allclose(ours.margeff_se[:, 1], theirs.margeff_se, rtol=1e-5, atol=1e-10)


def test_every_case_matches_statsmodels():
    ours, theirs = (fit.get_margeff("all") for fit in pair("PID ~ selfLR + age"))
    assert_allclose(ours.margeff, theirs.margeff, atol=1e-9)


@pytest.mark.parametrize("at", ["overall", "mean"])
@pytest.mark.parametrize("method", ["dydx", "eydx"])
@pytest.mark.parametrize(
    "options", [{"dummy": True}, {"count": True}, {"atexog": {1: 3.0}}], ids=str
)
def test_steps_and_given_values_match_statsmodels_logit(at, method, options):
    exog = sm.add_constant(anes()[["selfLR", "old"]].astype(float))
    theirs = sm.Logit(anes()["vote"], exog).fit(disp=0).get_margeff(at, method, **options)
    ours = gl.MNLogit(anes()["vote"], exog).fit().get_margeff(at, method, **options)
    assert_allclose(ours.margeff[:, 1], theirs.margeff, rtol=1e-6)
    if "count" not in options or at == "overall":
        assert_allclose(ours.margeff_se[:, 1], theirs.margeff_se, rtol=1e-5)


def test_a_factor_steps_from_its_own_base_through_interactions():
    fit = gl.MNLogit.from_formula(
        "vote ~ C(band, Treatment(1)) * age + I(selfLR > 4)", anes()
    ).fit()
    found = fit.get_margeff(dummy=True).estimate
    assert list(found.index) == ["band[T.0]", "band[T.2]", "age", "I(selfLR > 4)[T.True]"]

    def shares(**values):
        return fit.predict(anes().assign(**values)).mean()

    assert_allclose(found.loc["band[T.2]"], shares(band=2) - shares(band=1))
    assert_allclose(found.loc["I(selfLR > 4)[T.True]"], shares(selfLR=7) - shares(selfLR=1))


def test_long_tables(kind):
    fit, table = tangled_estimates(kind), ragged().query("case < 40")
    weights, offered = weights_of(table), fit.predict(table).to_numpy() > 0

    def shares(table):
        return weights @ fit.predict(table)

    def mean_log(table):
        return weights @ np.log(fit.predict(table).where(offered, 1.0)) / (weights @ offered)

    def kind_of_c(level):
        return table.assign(kind=table["kind"].where(table["alt"] != "c", level))

    for method, function in (("dydx", shares), ("eydx", mean_log)):
        found = fit.get_margeff(
            method=method, dummy=True, data=table, columns=["z", "price", "kind"]
        ).estimate
        assert list(found.columns) == LABELS
        assert_allclose(found.loc["price[b]"], slope(function, table, "price", "b"), atol=1e-8)
        assert_allclose(found.loc["z"], slope(function, table, "z"), atol=1e-8)
        step = function(kind_of_c("used")) - function(kind_of_c("new"))
        assert_allclose(found.loc["kind[T.used][c]"], step, atol=1e-12)


def test_booleans_and_labels_inside_terms():
    table = ragged().assign(sale=lambda t: t["sale"] == 1)
    fit = build("MNLogit", table, "choice ~ x + sale + I(member * (alt == 'a'))").fit()
    found = fit.get_margeff(dummy=True).estimate

    def shares(**values):
        return fit.predict(table.assign(**values)).mean()

    on, off = (table["sale"].where(table["alt"] != "d", flag) for flag in (True, False))
    assert_allclose(found.loc["sale[T.True][d]"], shares(sale=on) - shares(sale=off))
    assert_allclose(found.loc["member"], shares(member=1) - shares(member=0))


def test_a_count_is_no_dummy_in_a_table_that_holds_only_its_ones(travel):
    formula, ids = "choice ~ gcost | np.log(size)", {"case": "individual", "alt": "mode"}
    fit, alone = gl.MNLogit.from_formula(formula, travel, **ids).fit(), travel[travel["size"] == 1]
    stepped, plain = (fit.get_margeff(data=alone, dummy=dummy) for dummy in (True, False))
    assert_allclose(stepped.estimate, plain.estimate)

"""Normalisations, constraints, optimisers and hard likelihoods."""

import _thread
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import gevlogit as gl
from gevlogit.estimation import _maximise
from gevlogit.estimation._likelihood import Evaluation, Sums
from gevlogit.shocks import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV
from tests.support import (
    GROUND,
    LABELS,
    TRAVEL,
    assert_same_fit,
    build,
    choose,
    clean_fit,
    grid,
    recorded,
)

FORMULA = "choice ~ gcost + wait | income"


@pytest.mark.parametrize(
    ("kind", "options", "shocks", "truth"),
    [
        ("MNLogit", {}, Gumbel(0.7, loc=np.zeros(5)), {"sigma": 0.7}),
        (
            "NestedLogit",
            {"nests": {"low": ["a", "b"], "high": ["c", {"top": ["d", "e"]}]}},
            NestedGEV([[0, 1], [2, [3, 4]]], [0.5, 0.9, 0.4], 1.4),
            {"delta": 1.4, "sigma[low]": 0.5, "sigma[high]": 0.9, "sigma[top]": 0.4},
        ),
        (
            "OGEV",
            {"window": 2, "window_weights": "free"},
            OrderedGEV(5, [0.6, 0.3, 0.1], 0.4, 1.2),
            {"delta": 1.2, "sigma": 0.4, "W[1]": 0.3, "W[2]": 0.1},
        ),
        (
            "OGEV",
            {"window_weights": [0.3, 0.7], "sigma": "free"},
            OrderedGEV(5, [0.3, 0.7], [0.3, 0.3, 0.7, 0.5, 0.2, 0.2], 1.0),
            {"delta": 1.0, "sigma[1]": 0.3, "sigma[2]": 0.7, "sigma[3]": 0.5, "sigma[4]": 0.2},
        ),
        (
            "CrossNestedLogit",
            {"sigma": "free"},
            CrossNestedGEV([[1, 1, 0.3, 0, 0], [0, 0, 0.7, 1, 1]], [0.3, 0.5], 1.1),
            {"delta": 1.1, "sigma[low]": 0.3, "sigma[high]": 0.5, "alpha[high,c]": 0.7},
        ),
    ],
)
def test_simulated_data_give_back_the_distribution(kind, options, shocks, truth):
    table = grid(30_000, seed=5)
    table = choose(table, 0.8 * table["x"] - table["price"], shocks, seed=5)
    fit = build(kind, table, "choice ~ x + price | 0", numeraire="price", **options).fit()
    truth = pd.Series({"x": 0.8, **truth})
    assert list(fit.params.index) == list(truth.index)
    assert fit.wald_test((np.eye(len(truth)), truth.to_numpy())).pvalue > 0.01
    assert (fit.bse < 0.08).all()
    assert np.abs(fit.model.score(fit.params) * fit.bse).max() < 1e-6
    u = fit.predict(table[:50], which="utility")
    assert_allclose(fit.shocks.probabilities(u), fit.predict(table[:50]))


def test_a_numeraire_only_changes_the_unit(kind, table):
    plain, money = clean_fit(kind), build(kind, table, numeraire="price").fit()
    name, price = "delta" if "delta" in plain.all_params else "sigma", plain.params["price"]
    has_unit = ~plain.all_params.index.str.startswith(("W[", "alpha["))
    assert_allclose(money.llf, plain.llf, rtol=1e-12)
    assert_allclose(money.params[name], -1 / price, rtol=1e-7)
    assert_allclose(money.bse[name], plain.bse["price"] / price**2, rtol=1e-6)
    assert_allclose(money.all_params, plain.all_params / np.where(has_unit, -price, 1), rtol=1e-6)
    assert_allclose(money.surplus(), plain.surplus() / -price, atol=1e-6)
    assert_allclose(
        money.cov_params(), np.linalg.inv(-money.model.hessian(money.params)), rtol=1e-5, atol=1e-10
    )
    assert "numeraire price" in str(money.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"scale": 1e5},
        {"scale": "free", "fixed": {"wait": -2e-6}},
        {"scale": "free", "fixed": {"sigma[ground]": 3}},
        {"fixed": {"delta": 0.01}},
    ],
)
def test_other_normalisations(options, travel):
    plain = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests=GROUND).fit()
    fit = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests=GROUND, **options).fit()
    assert_allclose(fit.all_params / fit.all_params["delta"], plain.all_params, rtol=1e-6)


def test_an_offset_is_a_coefficient_fixed_at_one(kind, table):
    table["cost"] = -table["price"]
    for scale in (1.0, "free"):
        fit = build(kind, table, "choice ~ x | z", offset="cost", scale=scale).fit()
        fixed = build(kind, table, fixed={"price": -1}, scale=scale).fit()
        assert_same_fit(fit, fixed)
        assert_allclose(fit.predict(table), fixed.predict(), atol=1e-8)


@pytest.mark.parametrize("name", ["Intercept[c]", "z[c]", "price"])
def test_fixing_a_parameter_at_its_estimate_changes_nothing_else(kind, name, table):
    clean = clean_fit(kind)
    fit = build(kind, table, fixed={name: clean.params[name]}).fit()
    assert name not in fit.params
    assert_allclose(fit.all_params, clean.all_params, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "pair"),
    [("sigma[ground]", (0.8, None)), ("Intercept[air]", (None, 2)), ("wait", (-0.05, 0))],
)
@pytest.mark.parametrize("unit", [{}, {"scale": "free", "fixed": {"gcost": -0.012}}])
def test_a_binding_bound_equals_fixing(name, pair, unit, travel):
    value, options = pair[0] or pair[1], {**TRAVEL, "nests": GROUND, **unit}
    with pytest.warns(EstimationWarning, match="on its bound"):
        fit = gl.NestedLogit.from_formula(FORMULA, travel, **options).fit(bounds={name: pair})
    options["fixed"] = {**unit.get("fixed", {}), name: value}
    fixed = gl.NestedLogit.from_formula(FORMULA, travel, **options).fit()
    assert fit.converged
    assert np.isnan(fit.bse[name])
    assert_allclose(fit.all_params, fixed.all_params, rtol=1e-6)
    assert_allclose(fit.bse.drop(name), fixed.bse, rtol=1e-6)
    assert "on its bound" in str(fit.summary())


def test_a_slack_bound_changes_nothing(kind):
    clean = clean_fit(kind)
    assert_same_fit(clean.model.fit(bounds={"price": (None, -0.1), "x": (0.1, 9)}, rum=True), clean)


@pytest.mark.parametrize("unit", [{}, {"numeraire": "wait"}])
def test_a_scale_above_its_parent(unit, travel):
    nests = {"apart": ["air", "car"], "public": ["train", "bus"]}
    model = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests=nests, **unit)
    with pytest.warns(gl.RUMWarning, match=r"sigma\[apart\].*rum=True"):
        loose = model.fit()
    assert_allclose(loose.predict().sum(axis=1), 1)
    for call in (
        loose.surplus,
        loose.selection_terms,
        loose.conditional_means,
        lambda: loose.shocks,
    ):
        with pytest.raises(ValueError, match=r"sigma\[apart\].*rum=True"):
            call()
    with pytest.warns(EstimationWarning, match=r"sigma\[apart\] = delta"):
        held = model.fit(rum=True)
    without = gl.NestedLogit.from_formula(
        FORMULA, travel, **TRAVEL, nests={"public": nests["public"]}, **unit
    ).fit()
    assert held.params["sigma[apart]"] == held.all_params["delta"]
    assert_allclose(held.bse.drop("sigma[apart]"), without.bse, rtol=1e-6)
    assert_allclose(held.surplus(), without.surplus(), atol=1e-5)


def test_a_scale_that_runs_to_zero():
    with recorded() as caught:
        fit = gl.OGEV.from_formula("PID ~ selfLR + educ + income", gl.datasets.load_anes96()).fit(
            restarts=0
        )
    assert ["sigma runs to 0" in str(w.message) for w in caught] == [True]
    assert "sigma runs to 0" in str(fit.summary())
    assert list(fit.params.index[fit.bse.isna()]) == ["sigma"]
    assert np.isfinite(fit.wald_test_terms().table["statistic"]).all()


def test_a_weight_on_the_edge_is_exactly_zero():
    table = grid(1500, seed=1)
    table = choose(table, table["x"], OrderedGEV(5, [0.5, 0.5], 0.2), seed=1)
    options = {"formula": "choice ~ x | 0", "window": 2, "window_weights": "free"}
    with recorded() as caught:
        fit = build("OGEV", table, **options).fit()
    weights = fit.all_params.filter(like="W[")
    (edge,) = weights.index[weights == 0]
    assert any(f"{edge} is on its bound of 0" in str(w.message) for w in caught)
    assert fit.converged
    assert fit.mle_settings["restarts"] == 8
    assert_allclose(
        fit.llf, build("OGEV", table, "choice ~ x | 0", window_weights="free").fit().llf
    )


def test_restarts_report_distinct_maxima_and_follow_the_seed(travel):
    model = gl.OGEV.from_formula(
        "PID ~ selfLR + educ", gl.datasets.load_anes96(), window_weights="free"
    )
    with recorded() as caught:
        fit, again = model.fit(restarts=6, seed=1), model.fit(restarts=6, seed=1)
    maxima = fit.maxima
    assert maxima.equals(again.maxima)
    assert len(maxima) > 1
    assert any("several local maxima" in str(w.message) for w in caught)
    assert maxima["llf"].iloc[0] == fit.llf == maxima["llf"].max()
    for _, row in maxima.iterrows():
        assert_allclose(model.loglike(row[fit.params.index]), row["llf"])


def test_stopping_early_is_reported(kind):
    with recorded() as caught:
        fit = clean_fit(kind).model.fit(maxiter=1)
    assert ConvergenceWarning in [w.category for w in caught]
    assert not fit.mle_retvals["converged"]
    assert "did not converge" in str(fit.summary())
    assert_allclose(fit.llf, fit.model.loglike(fit.params))


@pytest.mark.parametrize(
    "method", ["bfgs", "lbfgs", "nm", "cg", "ncg", "powell", "basinhopping", "minimize"]
)
def test_statsmodels_optimisers(method, travel, monkeypatch):
    climb, gaps = _maximise.climb, []

    def watched(problem, x, *rest):
        run = climb(problem, x, *rest)
        gaps.append(run.sums.value - problem.objective(x, 0).value)
        return run

    monkeypatch.setattr(_maximise, "climb", watched)
    travel["gcost"] *= 1e6
    model = gl.NestedLogit.from_formula("choice ~ gcost + wait", travel, **TRAVEL, nests=GROUND)
    fit = model.fit(method=method)
    assert_same_fit(fit, model.fit())
    assert gaps[0] < 0.01 < gaps[1]


@pytest.mark.parametrize("size", [0.0, 5.0, 300.0])
def test_wild_starting_values(kind, size):
    clean = clean_fit(kind)
    start = dict(zip(clean.params.index[:10], size * np.cos(np.arange(10)), strict=True))
    assert_same_fit(clean.model.fit(start_params=start), clean)


@pytest.mark.parametrize("kind", ["MNLogit", "NestedLogit", "OGEV"])
def test_a_large_sample_gives_one_answer_for_any_threads_with_or_without_a_pilot(kind, monkeypatch):
    monkeypatch.setattr("gevlogit.data._block.BLOCK_CELLS", 4000)
    monkeypatch.setattr("gevlogit.data._source.PILOT_CASES", 800)
    table = grid(5000)
    table["rare"] = table["w"] * table["case"].isin(range(20))
    table = choose(table, table["x"] - table["price"], NestedGEV([[0, 1], [2, 3, 4]], 0.5))
    for formula in ("choice ~ x + price | z", "choice ~ x + rare"):
        model = build(kind, table, formula)
        one, many = model.fit(threads=1, cov_type="HC0"), model.fit(threads=3, cov_type="HC0")
        assert one.llf == many.llf
        assert one.cov_params().equals(many.cov_params())
        assert_same_fit(one, model.fit(start_params={"x": 0.0}, cov_type="HC0"))


def test_cross_nesting_contains_nesting_and_ogev(table):
    nested = build(
        "CrossNestedLogit", table, nests={"low": ["a", "b"], "high": list("cde")}, sigma="free"
    )
    assert_same_fit(nested.fit(), clean_fit("NestedLogit"))
    windows = {r: dict.fromkeys(LABELS[max(r - 1, 0) : r + 1], 0.5) for r in range(6)}
    assert_same_fit(build("CrossNestedLogit", table, nests=windows).fit(), clean_fit("OGEV"))


def test_nests_and_positions_from_a_column(table):
    table["nest"] = np.where(table["alt"] <= "b", "low", "high")
    fit = build("NestedLogit", table, nests="nest").fit()
    assert_allclose(
        fit.params[clean_fit("NestedLogit").params.index],
        clean_fit("NestedLogit").params,
        atol=1e-8,
    )
    assert_allclose(fit.shocks.probabilities(fit.predict(which="utility")), fit.predict())
    table["place"] = pd.Categorical(table["alt"], LABELS, ordered=True)
    assert_same_fit(build("OGEV", table, order="place").fit(), clean_fit("OGEV"))
    assert_same_fit(
        build("OGEV", table.assign(alt=table["place"]), order=None).fit(), clean_fit("OGEV")
    )


@pytest.mark.parametrize("name", ["sigma[ground]", "delta", "wait"])
def test_profile_interval_is_where_the_likelihood_ratio_rejects(name, travel):
    model = gl.NestedLogit.from_formula(
        "choice ~ gcost + wait", travel, **TRAVEL, nests=GROUND, numeraire="gcost"
    )
    fit = model.fit()
    profile = fit.profile(name, alpha=0.1)
    assert profile.lower < fit.params[name] < profile.upper
    for end in profile.conf_int():
        others = fit.params.drop(name) * end / fit.params[name]

        def loss(z, end=end, others=others):
            return -model.loglike({name: end, **(others * z)})

        best = optimize.minimize(
            loss,
            np.ones(len(others)),
            method="Nelder-Mead",
            options={"fatol": 1e-7, "maxfev": 4000},
        )
        assert_allclose(2 * (fit.llf + best.fun), stats.chi2.ppf(0.9, 1), atol=1e-4)
    assert profile.plot().axes[0].get_xlabel() == name


def test_profile_of_a_weight_keeps_to_the_simplex(table):
    fit = build("OGEV", table, window_weights="free").fit()
    implied, free = fit.profile("W[0]", points=0), fit.profile("W[1]", points=0)
    assert 0 < free.lower < free.upper < 1
    assert_allclose([1 - implied.upper, 1 - implied.lower], free.conf_int(), atol=1e-5)


def test_profile_on_a_bound_ends_at_the_bound(travel):
    model = gl.NestedLogit.from_formula(FORMULA, travel, **TRAVEL, nests={"apart": ["air", "car"]})
    with recorded():
        fit = model.fit(rum=True)
    profile = fit.profile("sigma[apart]", points=0)
    assert 0.5 < profile.lower < profile.upper == 1


def test_progress_and_disp(capsys):
    clean_fit("MNLogit").model.fit(progress=True, disp=True)
    out, err = capsys.readouterr()
    assert "Converged after" in out
    assert "Fitting MNLogit" in err


def test_a_profile_does_not_cross_to_a_negative_scale(travel):
    options = {**TRAVEL, "numeraire": "gcost"}
    formula = "choice ~ gcost + wait + travel"
    fit = gl.MNLogit.from_formula(formula, travel, **options).fit()
    profile = fit.profile("wait", points=0)
    held = gl.MNLogit.from_formula(formula, travel, **options, fixed={"wait": profile.upper}).fit()
    assert profile.lower == -np.inf
    assert_allclose(2 * (fit.llf - held.llf), stats.chi2.ppf(0.95, 1), atol=1e-4)


def test_no_iterations_with_a_numeraire(table):
    with pytest.warns(ConvergenceWarning):
        assert build("MNLogit", table, numeraire="price").fit(maxiter=0).params["sigma"] > 0


@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_abandons_the_pass(threads, monkeypatch):
    monkeypatch.setattr("gevlogit.data._block.BLOCK_CELLS", 1)
    table = grid(6400)
    model, calls = build("MNLogit", choose(table, table["x"])), []

    def interrupted(self, order, block):
        calls.append(block)
        if len(calls) == 3:
            _thread.interrupt_main()
        time.sleep(0.01)
        return Sums(0.0)

    monkeypatch.setattr(Evaluation, "sums", interrupted)
    with pytest.raises(KeyboardInterrupt):
        model.fit(start_params=np.zeros(10), threads=threads)
    assert len(calls) < len(model._model.problem.source.blocks) == 200

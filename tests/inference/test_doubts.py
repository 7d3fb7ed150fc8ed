"""A doubtful fit says so in its answers, and a sound one is not doubted."""

import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

import gevlogit as gl
from tests.support import LONG, TRAVEL, build, choose, clean_fit, clean_table, grid, recorded

Z = special.ndtri(0.975)


def text(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.wtp("price"),
        lambda fit: fit.shares(),
        lambda fit: fit.elasticities("x"),
        lambda fit: fit.get_margeff(columns=["z"]),
        lambda fit: fit.welfare(clean_table().assign(price=2.0), cost="price"),
        lambda fit: fit.surplus(),
        lambda fit: fit.selection_terms(),
        lambda fit: fit.conditional_means(),
        lambda fit: fit.t_test("x = 0"),
        lambda fit: fit.wald_test("x = 0"),
    ],
)
def test_answers_after_no_convergence_warn(ask):
    with recorded():
        fit = build("MNLogit", clean_table()).fit(maxiter=1)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        found = ask(fit)
    if isinstance(found, gl.Effect | gl.WelfareResults):
        assert "did not converge" in text(found)


def test_a_scale_above_its_parent(table):
    with recorded():
        fit = build("NestedLogit", table, fixed={"sigma[low]": 3.0}).fit()
    with pytest.warns(gl.RUMWarning, match="need not lie between 0 and 1"):
        ratios = fit.diversion_ratios("price")
    assert ratios.estimate.loc["a", "b"] < 0
    assert "not a random utility model" in text(ratios)
    assert "not a random utility model" in text(fit.elasticities("price"))


def test_what_correlated_leaves_out(table):
    options = {"random": {"x": "normal", "price": "normal", "z[b]": "uniform"}}
    with pytest.raises(ValueError, match=r"cannot include 'z\[b\]'.*correlated=\['x', 'price'\]"):
        build("MixedLogit", table, correlated=True, **options)
    names = build("MixedLogit", table, correlated=["x", "price"], **options).exog_names
    assert names[-4:] == ["chol[x,x]", "chol[price,x]", "chol[price,price]", "sd[z[b]]"]


def test_a_panel_of_single_cases(table):
    fit = build("MixedLogit", table.assign(person=table["case"]), panel="person").fit()
    assert "panel= changes nothing" in text(fit)
    assert_allclose(fit.llf, clean_fit("MixedLogit").llf)


def long_panel():
    table, rng = grid(1200, list("abc"), seed=1), np.random.default_rng(2)
    table["person"] = table["case"] // 30
    tastes = 1 + 2 * rng.normal(size=(40, 2))[table["person"]]
    return choose(table, tastes[:, 0] * table["x"] + tastes[:, 1] * table["w"])


def test_too_few_draws_warn_and_the_error_is_that_between_seeds():
    def fit(**options):
        random = {"x": "normal", "w": "normal"}
        return gl.MixedLogit.from_formula(
            "choice ~ x + w | 0", long_panel(), **LONG, random=random, panel="person", **options
        ).fit()

    with pytest.warns(EstimationWarning, match="Raise draws="):
        few = fit(draws=4)
    assert "Raise draws=" in text(few.shares())
    enough = fit(draws=64)
    stated = float(re.search(r"([\d.e-]+) in the log-likelihood", text(enough))[1])
    assert 0.5 < stated / enough.simulation_error(replications=12)["llf"] < 2


def test_bounded_intervals(table):
    fit = build("OGEV", table, window_weights="free").fit()
    (sigma, weight), (s, w) = fit.params[["sigma", "W[1]"]], fit.bse[["sigma", "W[1]"]]
    found, sides = fit.conf_int(method="bounded"), np.array([-Z, Z])
    assert_allclose(found.loc["sigma"], np.exp(np.log(sigma) + sides * s / sigma))
    assert_allclose(
        special.logit(found.loc["W[1]"]), special.logit(weight) + sides * w / weight / (1 - weight)
    )
    assert found[:-2].equals(fit.conf_int()[:-2])
    printed = fit.summary2().tables[-1][["[0.025", "0.975]"]]
    assert_allclose(printed.loc[["sigma", "W[1]"]], found[-2:])
    assert_allclose(printed.loc["W[0]"], 1 - found.loc["W[1]"][::-1])
    assert "Intervals are bounded" in text(fit)


def test_a_correlation_keeps_within_its_range():
    random = {"x": "normal", "w": "normal"}
    with recorded():
        fit = gl.MixedLogit.from_formula(
            "choice ~ x + w | 0",
            long_panel()[:900],
            **LONG,
            random=random,
            correlated=True,
            draws=32,
        ).fit()
    row = fit.summary2().tables[2].loc["corr[x,w]"]
    half = Z * row["Std.Err."] / (1 - row["Coef."] ** 2)
    assert_allclose(row[-2:], np.tanh(np.arctanh(row["Coef."]) + np.array([-half, half])))


def test_an_order_is_printed_and_drawn(table):
    order = list("baced")
    with recorded():
        fit = build("OGEV", table, order=order).fit(rum=True)
    assert "The order is b < a < c < e < d." in text(fit)

    def ticks(axis):
        return [label.get_text() for label in axis.get_ticklabels()]

    effect = fit.elasticities("price")
    ax = effect.plot().axes[0]
    assert ticks(ax.xaxis) == ticks(ax.yaxis) == order
    assert_allclose(ax.images[0].get_array(), effect.estimate.loc[order, order])
    assert ticks(fit.shares().plot().axes[0].yaxis) == order
    assert ticks(fit.get_margeff(columns="x").plot().axes[0].yaxis) == [f"x[{a}]" for a in order]
    legend = fit.share_curve("z", [0, 1]).plot().axes[0].get_legend()
    assert [label.get_text() for label in legend.get_texts()] == order
    assert ticks(fit.welfare(table.assign(price=2.0), cost="price").plot(0).axes[1].xaxis) == order
    assert list(effect.estimate.index) == list("abcde")
    plt.close("all")


def test_the_classical_iia_test_prints_the_robust_one(travel):
    fit = gl.MNLogit.from_formula("choice ~ gcost + wait", travel, **TRAVEL).fit()
    with recorded():
        classical = fit.iia_test(["air"])
    assert f"{fit.iia_test(['air'], robust=True).statistic:.4f}" in text(classical)


@pytest.mark.parametrize(
    ("kind", "larger", "smaller", "reason"),
    [
        ("OGEV", {"window": 2}, {}, "both have"),
        ("OGEV", {"window": 2, "formula": "choice ~ x + price + w | z"}, {}, "windows"),
        ("OGEV", {"order": list("bacde"), "window_weights": "free"}, {}, "orders"),
        ("NestedLogit", {}, {"nests": {"middle": ["b", "c"]}}, "nests differ"),
    ],
)
def test_models_that_are_not_nested(kind, larger, smaller, reason, table):
    with recorded():
        first, second = (build(kind, table, **o).fit(restarts=0) for o in (larger, smaller))
    for a, b in ((first, second), (second, first)):
        with pytest.raises(ValueError, match=f"Neither model.*{reason}.*aic"):
            a.lr_test(b)


def test_free_weights_hold_both_windows(table):
    with recorded():
        both = build("OGEV", table, window=2, window_weights="free").fit()
        tests = [both.lr_test(build("OGEV", table, window=w).fit()) for w in (1, 2)]
    assert [test.df for test in tests] == [2, 2]


def two_samples():
    table = grid(600, list("abc"), seed=4)
    table["source"] = np.where(table["case"] < 300, "revealed", "stated")
    return choose(table, (table["x"] - table["price"]) / np.where(table["case"] < 300, 1, 2))


@pytest.mark.parametrize("by_label", [False, True])
def test_nests_that_never_meet_are_two_logits(by_label):
    table, nests = two_samples(), "source"
    if by_label:
        table["alt"] = table["source"].str[0] + table["alt"]
        nests = {name: [name[0] + a for a in "abc"] for name in ("revealed", "stated")}
    model = gl.NestedLogit.from_formula(
        "choice ~ x + price | 0", table, **LONG, nests=nests, fixed={"sigma[revealed]": 1}
    )
    fit = model.fit()
    assert fit.params["sigma[stated]"] > 1.5
    assert_allclose(model.fit(rum=True).params, fit.params)

    scale = np.repeat([1, fit.params["sigma[stated]"]], 300)
    u = (table[["x", "price"]] @ fit.params[:2]).to_numpy().reshape(-1, 3) / scale[:, None]
    assert_allclose(fit.surplus(), scale * (special.logsumexp(u, axis=1) + np.euler_gamma))
    terms = np.sort(fit.selection_terms().to_numpy())[:, :3]
    assert_allclose(
        terms, scale[:, None] * np.sort(np.euler_gamma - special.log_softmax(u, axis=1))
    )
    assert_allclose(fit.welfare(table.assign(price=table["price"] + 1), cost="price").mean(), -1)

    together = pd.concat([table[:2], table[-1:].assign(case=0)])
    with pytest.raises(gl.DataError, match="never estimated"):
        fit.predict(together)


def test_nests_that_never_meet_under_a_numeraire():
    def model(**options):
        return gl.NestedLogit.from_formula(
            "choice ~ x + price | 0", two_samples(), **LONG, nests="source", **options
        )

    with pytest.raises(gl.IdentificationError, match=r"Pass fixed=\{'delta': 1\}"):
        model(numeraire="price")
    money, plain = (
        model(numeraire="price", fixed={"delta": 1}).fit(),
        model(fixed={"sigma[revealed]": 1}).fit(),
    )
    for ask in (
        lambda f: [f.llf, f.llnull, f.df_model],
        lambda f: f.wtp("price").conf_int(method="fieller"),
    ):
        assert_allclose(ask(money), ask(plain), rtol=1e-5)


@pytest.mark.parametrize(
    ("smaller", "reason"),
    [
        ({"random": {"price": "normal"}}, "price has another distribution"),
        ({"random": {"x": "lognormal"}}, "x has another distribution"),
        ({"panel": None}, "panels differ"),
    ],
)
def test_mixtures_that_are_not_nested(smaller, reason, table):
    table["person"] = table["case"] // 4
    with recorded():
        large = build("MixedLogit", table, panel="person").fit()
        small = build(
            "MixedLogit", table, "choice ~ x + price", **{"panel": "person", **smaller}
        ).fit()
    with pytest.raises(ValueError, match=reason):
        large.lr_test(small)


def test_a_moment_of_a_diverging_parameter_has_no_error(travel):
    random = {"wait": "lognormal"}
    model = gl.MixedLogit.from_formula(
        "choice ~ gcost + wait", travel, random=random, draws=32, **TRAVEL
    )
    with recorded():
        fit = model.fit()
    table = fit.summary2().tables[-1]
    assert np.isnan(fit.bse["meanlog[wait]"])
    assert table.loc[["median[wait]", "mean[wait]"]].drop(columns="Coef.").isna().all(axis=None)


@pytest.mark.parametrize(
    ("gain", "regular", "note"),
    [(-1, True, "several local maxima"), (1, False, "no regular maximum"), (-1, False, None)],
)
def test_answers_name_only_the_other_ends_that_the_summary_does(gain, regular, note):
    fit = clean_fit("MNLogit")
    record = fit._fit
    maxima = [(record.llf, 1, record.full, True), (record.llf + gain, 1, record.full, regular)]
    notes = text(fit._with(replace(record, maxima=maxima)).shares())
    assert note in notes if note else "maxim" not in notes

"""The regressors, against closed forms, integrals and brute-force simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import gevlogit as gl
from gevlogit.selection._corrections import Correction
from tests.selection.support import fitted, long_table
from tests.support import LABELS, LONG, build, choose, grid


def test_closed_forms_of_the_logit():
    fit = fitted("MNLogit")
    p, own = fit.predict().to_numpy(), np.array(LABELS) == "b"
    means = np.where(own, -np.log(p), p * np.log(p) / (1 - p))
    expected = {
        "own": means[:, own],
        "dmf1": means,
        "dmf": means[:, ~own] - means[:, own],
        "lee": stats.norm.pdf(stats.norm.ppf(p[:, own])) / p[:, own],
        "dahl": p[:, own] ** [1, 2, 3],
    }
    for name, values in expected.items():
        got = fit.selection_terms(correction=name, alternative="b")
        np.testing.assert_allclose(got, values, atol=1e-12)
    assert list(fit.selection_terms(correction="dmf", alternative="b")) == [
        f"lambda[{label}]" for label in "acde"
    ]


def test_the_integral_agrees_with_the_logits_closed_forms():
    flat = build("OGEV", long_table(), fixed={"sigma": 1.0}).fit()
    p = flat.predict().to_numpy()
    for k, label in enumerate(LABELS):
        closed = np.where(np.arange(5) == k, -np.log(p), p * np.log(p) / (1 - p))
        got = flat.selection_terms(correction="dmf1", alternative=label)
        np.testing.assert_allclose(got, closed, atol=1e-8, rtol=0)


@pytest.mark.parametrize("p", [1e-200, 1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
def test_dmf2_is_the_integral(p):
    def g(share):
        def integrand(t):
            return special.ndtri_exp(-share * t) * np.exp(-t)

        return sum(integrate.quad(integrand, *ends, epsabs=1e-12)[0] for ends in [(0, 1), (1, 60)])

    u = np.array([[[np.log(p), np.log1p(-p), -np.inf]]])
    terms = Correction.named("dmf2").terms
    winner, loser = (
        terms((gl.shocks.Gumbel(), 1.0), u, np.zeros((1, 1)), np.array([s]))[0] for s in (0, 1)
    )
    assert winner[0] == pytest.approx(1 / np.sqrt(np.pi) if p == 0.5 else g(p), abs=1e-8)
    assert loser[0] * (p - 1) == pytest.approx(g(p) * p, abs=1e-9)
    assert winner[2] == 0


@given(st.integers(0, 10**6), st.sampled_from(["dmf1", "dmf2"]), st.integers(1, 3))
def test_means_given_each_choice_average_to_zero(seed, name, draws):
    u = 3 * np.random.default_rng(seed).normal(size=(1, draws, 4))
    shocks = gl.shocks.Gumbel(0.7) if name == "dmf2" else gl.shocks.OrderedGEV(4, [0.3, 0.7], 0.4)
    weights = np.random.default_rng(seed).dirichlet(np.ones(draws))
    means = Correction.named(name).terms(
        (shocks, 1.0), u.repeat(4, axis=0), np.log([weights]), np.arange(4)
    )
    np.testing.assert_allclose(weights @ shocks.probabilities(u[0]) @ means, 0, atol=1e-8)


def brute_force(u, eps, regime, values):
    won = (u + eps).argmax(axis=1) == regime
    return values[won].mean(axis=0), 4.5 * values[won].std(axis=0) / np.sqrt(won.sum())


@pytest.mark.parametrize("kind", ["NestedLogit", "OGEV", "CrossNestedLogit"])
def test_nested_terms_agree_with_simulation_when_an_alternative_is_withdrawn(kind):
    fit, case = fitted(kind), long_table().query("case == 3 and alt != 'd'")
    u, eps = fit.predict(case, which="utility").to_numpy(), fit.shocks.rvs(200_000, seed=1)
    mean, margin = brute_force(u, eps, 2, eps - eps.mean(axis=0))
    got = fit.selection_terms(case.drop(columns="choice"), correction="dmf1", alternative="c")
    assert (np.abs(got.iloc[0] - mean) < margin).all()
    assert fit.selection_terms(case, correction="own", alternative="c").iloc[0, 0] == pytest.approx(
        got.iloc[0, 2]
    )
    assert fit.selection_terms(case, correction="dmf1", alternative="d").isna().all(axis=None)


@pytest.mark.parametrize("nests", [None, {"low": ["a", "b"]}])
def test_mixed_terms_agree_with_simulation(nests):
    fixed = {"x": 1.0, "sd[x]": 2.0, **({"sigma[low]": 0.4} if nests else {})}
    options = {"random": {"x": "normal"}, "draws": 2048, "nests": nests, "fixed": fixed}
    table = long_table().query("case < 40")
    fit = gl.MixedLogit.from_formula("choice ~ x + price | 0", table, **LONG, **options).fit()
    case = table.query("case == 0").assign(x=[0.5, 1.5, -1.0, 0.0, -0.5])
    rng, n = np.random.default_rng(2), 300_000
    u = np.outer(rng.normal(1.0, 2.0, n), case["x"]) + fit.params["price"] * case["price"].values
    eps = fit.shocks.rvs(n, seed=rng, n_alternatives=5)

    def terms(name):
        return fit.selection_terms(case, correction=name, alternative="b").iloc[0].to_numpy()

    mean, margin = brute_force(u, eps, 1, eps - np.euler_gamma)
    assert (np.abs(terms("dmf1") - mean) < margin).all()
    assert abs(terms("own")[0] - mean[1]) < margin[1]
    assert abs(fit.selection_terms(case).iloc[0, 1] - np.euler_gamma - mean[1]) < margin[1]
    # The surplus less the mean utility is far off, so the weighting matters here.
    naive = fit.surplus(case).iloc[0] - fit.predict(case, which="utility").iloc[0, 1]
    assert abs(naive - np.euler_gamma - mean[1]) > 10 * margin[1]
    share = ((u + eps).argmax(axis=1) == 1).mean()
    assert terms("dahl")[0] == pytest.approx(share, abs=0.004)
    assert terms("lee")[0] == pytest.approx(
        stats.norm.pdf(stats.norm.ppf(share)) / share, abs=0.007
    )
    if nests is None:
        mean, margin = brute_force(u, eps, 1, special.ndtri_exp(-np.exp(-eps)))
        assert (np.abs(terms("dmf2") - mean) < margin).all()


def test_by_default_terms_are_at_the_observed_choice(kind):
    fit, table = fitted(kind), long_table()
    chose = table.query("choice == 1 and alt == 'c'")["case"]
    own = fit.selection_terms(correction="dmf").loc[chose]
    assert (own.pop("lambda[c]") == 0).all()
    as_if = fit.selection_terms(correction="dmf", alternative="c").loc[chose]
    pd.testing.assert_frame_equal(own, as_if, atol=1e-9)


@pytest.mark.parametrize("by_column", [False, True])
def test_packed_slots_keep_a_term_for_alternatives_not_on_offer(by_column):
    labels, rng = list(range(24)), np.random.default_rng(0)
    table = grid(300, labels).assign(nest=lambda t: t["alt"] % 2)
    offered = np.tile(rng.random((300, 12)).argsort(axis=1) < 2, 1).repeat(2, axis=1).ravel()
    shocks = gl.shocks.NestedGEV([labels[::2], labels[1::2]], 0.5)
    table = choose(table, np.where(offered, table["x"], -np.inf), shocks)[offered]
    nests = "nest" if by_column else {0: labels[::2], 1: labels[1::2]}
    fit = gl.NestedLogit.from_formula("choice ~ x | 0", table, **LONG, nests=nests).fit(rum=True)
    assert fit.model._model.data.whole.sample.packed
    u, chosen = fit.predict(which="utility").to_numpy(), table.query("choice == 1")["alt"]
    expected = fit.shocks.conditional_means(u, chosen.to_numpy()) - np.euler_gamma
    np.testing.assert_allclose(fit.selection_terms(correction="dmf1"), expected, atol=1e-9)
    own = fit.selection_terms(correction="own")["lambda"]
    np.testing.assert_allclose(own, expected[np.arange(300), chosen], atol=1e-9)


def test_extreme_utilities_give_finite_terms():
    u = np.array([[[0.0, 1e6, -1e6]]]).repeat(3, axis=0)
    for name in ("own", "lee", "dmf1", "dmf2", "dahl"):
        terms = Correction.named(name).terms(
            (gl.shocks.Gumbel(), 1.0), u, np.zeros((1, 1)), np.arange(3)
        )
        assert np.isfinite(terms).all()
        np.testing.assert_allclose(terms[1], float(name == "dahl"), atol=1e-12)


@pytest.mark.parametrize("gap", [1e12, 1e17, 1e30])
def test_lees_term_far_in_the_tail(gap):
    # There ln P = −gap, and φ(z)/Φ(z) tends to −z = √(2 gap).
    u, loser = np.array([[[0.0, gap]]]), np.array([0])
    term = Correction.named("lee").terms((gl.shocks.Gumbel(), 1.0), u, np.zeros((1, 1)), loser)
    np.testing.assert_allclose(term, np.sqrt(2 * gap), rtol=1e-9)


def test_bad_options_are_refused():
    fit = fitted("NestedLogit")
    with pytest.raises(ValueError, match="NestedLogit has nests"):
        fit.selection_terms(correction="dmf2")
    with pytest.raises(ValueError, match="Did you mean 'dahl'"):
        fit.selection_terms(correction="dhal")
    with pytest.raises(ValueError, match="only with correction='dahl'"):
        fit.selection_terms(correction="lee", degree=2)
    with pytest.raises(ValueError, match="go with correction="):
        fit.selection_terms(alternative="a")
    with pytest.raises(gl.DataError, match="alternative names 'q'"):
        fit.selection_terms(correction="own", alternative="q")

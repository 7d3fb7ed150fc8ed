"""The likelihood of latent classes, against ordinary models and finite differences."""

import numpy as np
import pytest
from scipy import special

import gevlogit as gl
from tests.classes.support import (
    NESTS,
    VARIANTS,
    at,
    fitted,
    joint_logs,
    model_of,
    ordinary_model,
    simulate,
    table,
)
from tests.support import LONG, differences


@pytest.mark.parametrize("variant", VARIANTS)
def test_it_is_the_mixture_of_ordinary_models(variant):
    fit, data = fitted(variant), table()
    logs = joint_logs(fit.all_params, data, ordinary_model(data, VARIANTS[variant]))
    weights = data.groupby("person")["weight"].first() if variant == "curved" else 1.0
    terms = special.logsumexp(logs, axis=1) * weights
    np.testing.assert_allclose(fit.model.loglikeobs(fit.params), terms, rtol=1e-11)
    assert fit.llf == pytest.approx(terms.sum(), rel=1e-12)
    np.testing.assert_allclose(fit.posterior_classes(), special.softmax(logs, axis=1), atol=1e-12)


def ranked(data):
    noise = np.random.default_rng(1).normal(size=len(data))
    return data.assign(choice=(-9 * data["choice"] - noise).groupby(data["case"]).rank())


HARD = {
    "three classes, ragged": ({"classes": 3}, lambda d: d[(d["w"] < 1) | (d["choice"] == 1)]),
    "nests in money": ({"numeraire": "price", "nests": NESTS, "shared": ["x"]}, None),
    "ranks": ({"ranks": True, "freq_weights": "weight"}, ranked),
    "counts": (
        {"counts": True, "panel": None},
        lambda d: d.assign(choice=d["choice"] + (d["w"] > 1)),
    ),
    "correlated": (
        {"random": {"x": "normal", "price": "-lognormal"}, "correlated": True, "draws": 4},
        None,
    ),
    "random scale in nests": (
        {"random": {"price": "lognormal"}, "numeraire": "price", "nests": NESTS, "draws": 4},
        None,
    ),
    "curved": (
        {"formula": "choice ~ x + boxcox(price, k)", "nonlinear": {"k": 1}, "scale_by": "z"},
        None,
    ),
    "tied": ({"constraints": ["x[1] = 2 * x[2] + 1", "class[2]:age = price[1]"]}, None),
}


@pytest.mark.parametrize("name", HARD)
def test_the_score_and_the_hessian_are_exact(name):
    options, form = HARD[name]
    data = simulate(12, 3)
    model = model_of(form(data) if form else data, **options)
    params = np.random.default_rng(2).uniform(0.3, 0.9, len(model.data.xnames))
    score = model.score(params)
    np.testing.assert_allclose(score, differences(model.loglike, params), rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(model.score_obs(params).sum(axis=0), score, atol=1e-10)
    np.testing.assert_allclose(model.hessian(params), differences(model.score, params), atol=1e-7)


@pytest.mark.parametrize("variant", ["plain", "money", "random"])
def test_errors_are_the_inverse_hessian_and_the_sandwich_by_chooser(variant):
    fit = fitted(variant)
    inverse = np.linalg.inv(-differences(fit.model.score, fit.params, 1e-4))
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(inverse)), rtol=1e-6)
    scores = differences(fit.model.loglikeobs, fit.params)
    expected = {
        "HC0": inverse @ scores.T @ scores @ inverse,
        "opg": np.linalg.inv(scores.T @ scores),
    }
    for cov_type, matrix in expected.items():
        other = at(fit, fit.params, cov_type=cov_type)
        np.testing.assert_allclose(other.bse, np.sqrt(np.diag(matrix)), rtol=1e-5)


def test_money_is_another_unit_for_the_same_likelihood():
    money = fitted("money")
    plain = model_of(table(), nests=NESTS).fit(rum=True, restarts=7)
    assert money.llf == pytest.approx(plain.llf, abs=1e-8)
    for c in (1, 2):
        wtp = plain.for_class(c).wtp("price")
        assert money.params[f"x[{c}]"] == pytest.approx(wtp.estimate["x"], rel=1e-6)
        assert money.bse[f"x[{c}]"] == pytest.approx(wtp.bse["x"], rel=1e-5)
        assert money.params[f"delta[{c}]"] == pytest.approx(-1 / plain.params[f"price[{c}]"])
    assert money.llnull == pytest.approx(
        gl.MNLogit.from_formula("choice ~ 0 | 1", table(), **LONG).fit().llf
    )


def test_a_panel_of_a_thousand_choices_and_a_huge_coefficient_stay_finite():
    data = simulate(4, 1000)
    model = model_of(data, membership=None, fixed={"price[2]": -1e4})
    params = np.full(len(model.data.xnames), 0.3)
    single = gl.MNLogit.from_formula("choice ~ x + price | 1", data, **LONG)
    alone = single.loglike(np.full(5, 0.3)) + 4 * special.log_expit(-0.3)
    assert model.loglike(params) == pytest.approx(alone, rel=1e-12)
    assert np.isfinite(model.hessian(params)).all()


def test_given_parameters_keep_their_classes():
    fit = fitted("plain")
    names = fit.params.index
    swapped = fit.params.rename(
        lambda n: n if "class" in n else n[:-2] + {"1": "2]", "2": "1]"}[n[-2]]
    )
    swapped[names[names.str.startswith("class")]] *= -1
    assert at(fit, swapped).params.equals(swapped[names])
    np.testing.assert_allclose(fit.model.fit(swapped).params, fit.params, atol=1e-7)

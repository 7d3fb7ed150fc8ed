"""Default answers with random coefficients, against Gauss–Hermite's rule and fine grids."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import gevlogit as gl
from tests.support import LONG, choose, differences, grid, recorded

LABELS = list("abc")


def choices(people, each):
    table, rng = grid(people * each, LABELS, seed=4), np.random.default_rng(5)
    table = table.assign(person=table["case"] // each, v=rng.normal(size=len(table)))
    tastes = (0.5 + rng.normal(size=(people, 2)))[table["person"]]
    return choose(table, tastes[:, 0] * table["x"] + tastes[:, 1] * table["w"] - table["price"])


def held_at(values, terms, table, model=gl.MixedLogit, **options):
    """A fit whose parameters are these."""
    with recorded():
        return model.from_formula(
            f"choice ~ {terms} | 0", table, **LONG, panel="person", fixed=values, **options
        ).fit()


def product(nodes, masses, dimensions):
    z = np.array(np.meshgrid(*[nodes] * dimensions)).reshape(dimensions, -1)
    weights = np.prod(np.meshgrid(*[masses] * dimensions), axis=0).ravel()
    return z, weights / weights.sum()


def utilities(table, **coefficients):
    """As (case, alternative, point)."""
    u = sum(np.outer(table[name], values) for name, values in coefficients.items())
    return u.reshape(-1, len(LABELS), u.shape[1])


def improved(table):
    return table.assign(x=table["x"] + (table["alt"] == "a"))


def mean_gain(table, weights, **coefficients):
    after, before = (
        special.logsumexp(utilities(own, **coefficients), axis=1)
        for own in (improved(table), table)
    )
    return ((after - before) / -coefficients["price"] * weights).sum(axis=1)


def hermite(dimensions):
    """Many nodes for the first variable, which is the cost's."""
    (first, masses), (rest, others) = special.roots_hermitenorm(90), special.roots_hermitenorm(9)
    z = np.array(np.meshgrid(first, *[rest] * (dimensions - 1))).reshape(dimensions, -1)
    weights = np.prod(np.meshgrid(masses, *[others] * (dimensions - 1)), axis=0).ravel()
    return z, weights / weights.sum()


@pytest.mark.parametrize("spread", [0.5, 2, 3])
@pytest.mark.parametrize("others", ["", "x", "xw", "xwv"])
def test_means_under_a_lognormal_cost(spread, others):
    table, (z, weights) = choices(6, 2), hermite(1 + len(others))
    values = {"price": 0.2, "sd[price]": spread, "x": 1.0, "w": -0.5, "v": 0.3}
    values |= {f"sd[{name}]": 0.7 for name in others}
    random = {"price": "-lognormal", **dict.fromkeys(others, "normal")}
    fit = held_at(values, "price + x + w + v", table, random=random)
    drawn = {name: values[name] + 0 * weights for name in "xwv"}
    drawn |= {name: values[name] + 0.7 * own for name, own in zip(others, z[1:], strict=True)}
    drawn["price"] = -np.exp(0.2 + spread * z[0])
    u, tolerance = utilities(table, **drawn), 2e-3 if len(others) < 2 else 1e-2
    gain = fit.welfare(improved(table), cost="price").mean()
    assert_allclose(gain, mean_gain(table, weights, **drawn), rtol=tolerance)
    size = tolerance * np.exp(spread**2 / 2)
    assert_allclose(fit.predict(which="utility"), u @ weights, rtol=tolerance, atol=size)
    surplus = special.logsumexp(u, axis=1) @ weights + np.euler_gamma
    assert_allclose(fit.surplus(), surplus, rtol=tolerance, atol=size)
    assert_allclose(fit.predict(), special.softmax(u, axis=1) @ weights, atol=2e-3)


def test_mean_welfare_with_a_correlated_cost():
    table, (z, weights) = choices(6, 2), product(*special.roots_hermitenorm(60), 2)
    values = {"x": 1.0, "price": 0.2, "chol[x,x]": 0.6, "chol[price,x]": -2, "chol[price,price]": 2}
    random = {"x": "normal", "price": "-lognormal"}
    fit = held_at(values, "x + price", table, random=random, correlated=True)
    expected = mean_gain(table, weights, x=1 + 0.6 * z[0], price=-np.exp(0.2 - 2 * z[0] + 2 * z[1]))
    assert_allclose(fit.welfare(improved(table), cost="price").mean(), expected, rtol=3e-3)


def test_mean_welfare_of_a_withdrawal_under_a_random_scale():
    table, (z, weights) = choices(6, 2), hermite(2)
    values = {"x": 1.0, "sd[x]": 0.7, "sd[price]": 3.0, "sigma": 1.0}
    random = {"price": "lognormal", "x": "normal"}
    fit = held_at(values, "price + x", table, random=random, numeraire="price")
    scale = np.exp(3 * z[0])
    u = utilities(table, price=-scale, x=scale * (1 + 0.7 * z[1]))
    expected = (special.logsumexp(u[:, 1:], axis=1) - special.logsumexp(u, axis=1)) / scale
    loss = fit.welfare(table[table["alt"] != "a"], cost="price").mean()
    assert_allclose(loss, expected @ weights, rtol=3e-3)


def two_classes(table, spreads):
    values = {"price[1]": 0.2, "price[2]": -0.3, "x[1]": 1.0, "x[2]": 0.2, "class[2]": -0.4}
    values |= {f"sd[price][{c}]": spread for c, spread in enumerate(spreads, 1)}
    options = {"classes": 2, "random": {"price": "-lognormal"}}
    return held_at(values, "price + x", table, gl.LatentClassLogit, **options)


def class_grid(spreads):
    """The coefficients of `two_classes`, and their probabilities."""
    z = np.linspace(-9, 9, 3001)
    price = -np.exp(np.concatenate([0.2 + spreads[0] * z, -0.3 + spreads[1] * z]))
    weights = np.outer(special.softmax([0, -0.4]), special.softmax(-(z**2) / 2)).ravel()
    return {"price": price, "x": np.repeat([1.0, 0.2], len(z))}, weights


def test_each_class_reaches_its_own_tail():
    table, (drawn, weights) = choices(6, 2), class_grid((0.5, 3))
    gain = two_classes(table, (0.5, 3)).welfare(improved(table), cost="price").mean()
    assert_allclose(gain, mean_gain(table, weights, **drawn), rtol=1e-3)


def posteriors(table, weights, **coefficients):
    """As (chooser, point), and the log of each chooser's likelihood."""
    log_p = special.log_softmax(utilities(table, **coefficients), axis=1)
    chosen = log_p.reshape(len(table), -1)[table["choice"] == 1]
    logs = chosen.reshape(table["person"].nunique(), -1, len(weights)).sum(axis=1) + np.log(weights)
    return special.softmax(logs, axis=1), special.logsumexp(logs, axis=1)


@pytest.mark.parametrize("each", [1, 12, 1000])
def test_known_choosers_in_classes_with_a_lognormal_cost(each):
    table, (drawn, weights) = choices(3, each), class_grid((1, 2))
    posterior, _ = posteriors(table, weights, **drawn)
    known = two_classes(choices(6, 2), (1, 2)).given_choices(table)
    asked = table[table["case"] % each == 0]
    chances = special.softmax(utilities(asked, **drawn), axis=1)
    assert_allclose(known.predict(asked), np.einsum("cjp,cp->cj", chances, posterior), atol=2e-4)
    value = known.wtp("price", asked, by="person").estimate.loc["x"]
    assert_allclose(value, posterior @ (drawn["x"] / -drawn["price"]), rtol=3e-3)
    gain = known.welfare(improved(asked), data=asked, cost="price").mean()
    assert_allclose(gain, mean_gain(asked, posterior, **drawn), rtol=3e-3)


@pytest.fixture(scope="module")
def two_normals():
    return gl.MixedLogit.from_formula(
        "choice ~ price + x + w | 0",
        choices(40, 12),
        **LONG,
        panel="person",
        random={"x": "normal", "w": "normal"},
    ).fit()


@pytest.mark.parametrize("each", [12, 1000])
def test_known_choosers_and_their_standard_errors(two_normals, each):
    fit, table = two_normals, choices(1, each)
    asked, known = table[:3], fit.given_choices(table)
    centre = known.posterior_means().iloc[0].to_numpy()
    steps = np.linspace(-1, 1, 41) * (5 if each == 12 else 0.5)
    x, w = product(steps, np.ones(len(steps)), 2)[0] + centre[:, None]

    def exact(params):
        p = pd.Series(params, fit.params.index)
        prior = np.exp(-(((x - p["x"]) / p["sd[x]"]) ** 2 + ((w - p["w"]) / p["sd[w]"]) ** 2) / 2)
        drawn = {"price": p["price"] + 0 * x, "x": x, "w": w}
        posterior = posteriors(table, prior, **drawn)[0][0]
        shares = special.softmax(utilities(asked, **drawn)[0], axis=0) @ posterior
        gain = mean_gain(asked, posterior, **drawn)
        return np.r_[shares, np.array([x, w]) @ posterior / -p["price"], gain]

    slopes = np.reshape(differences(exact, fit.params.to_numpy()), (-1, 5))
    errors = np.sqrt(np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T))
    shares, value = known.shares(asked), known.wtp("price", asked)
    gain = known.welfare(improved(asked), data=asked, cost="price").population()
    expected = exact(fit.params.to_numpy())
    estimates = np.r_[shares.estimate, value.estimate, gain["mean"]]
    assert (np.abs(estimates - expected) < 0.02 * errors).all()
    assert_allclose(np.r_[shares.bse, value.bse, gain["mean_se"]], errors, rtol=0.02)
    assert_allclose(centre / -fit.params["price"], value.estimate, rtol=1e-10)


def test_many_further_choices_after_a_few():
    table, z = choices(3, 400), np.linspace(-8, 8, 2001)
    values = {"price": -1.0, "x": 0.5, "sd[x]": 1.0}
    fit = held_at(values, "price + x", choices(6, 2), random={"x": "normal"})
    few = (table["case"] % 400 < 3) & (table["person"] < 2)
    whole, part = (
        posteriors(own, special.softmax(-(z**2) / 2), price=0 * z - 1, x=0.5 + z)[1].sum()
        for own in (table, table[few])
    )
    llf = fit.given_choices(table[few]).evaluate(table[~few])["llf"]
    assert llf == pytest.approx(whole - part, abs=2e-3)


def test_a_quantile_over_many_known_choosers():
    table, z = choices(700, 3), np.linspace(-6, 6, 1201)
    values = {"price": -1.0, "x": 0.5, "sd[x]": 1.0}
    known = held_at(values, "price + x", choices(6, 2), random={"x": "normal"}).given_choices(table)
    mixture = posteriors(table, np.exp(-(z**2) / 2), price=0 * z - 1, x=0.5 + z)[0].mean(axis=0)
    expected = np.interp(0.8, mixture.cumsum() - mixture / 2, 0.5 + z)
    found = known.wtp("price", table, quantile=0.8).estimate["x"]
    assert found == pytest.approx(expected, abs=5e-3)

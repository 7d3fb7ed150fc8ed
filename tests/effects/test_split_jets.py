"""Jets that keep the coefficients' derivatives in pieces, against ordinary ones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.classes.support import NESTS, fitted, table
from tests.support import LONG, choose, grid, recorded
from tests.switches import switched

FORMULA = "choice ~ x + price + old:x | age"
THREE_LEVELS = {"n": ["a", {"m": ["b", "c"]}]}
MIXED = {
    "correlated": {"random": {"x": "normal", "price": "-lognormal"}, "correlated": True},
    "money": {"random": {"x": "normal", "price": "lognormal"}, "numeraire": "price"},
    "scaled": {"random": {"x": "uniform"}, "scale": 1.7, "sample_weights": "weight"},
    "nests and scale_by": {"random": {"age[c]": "normal"}, "nests": NESTS, "scale_by": "age"},
}


def uneven():
    data = table().query("person < 12")
    return data[data["choice"].astype(bool) | (np.arange(len(data)) % 7 > 0)]


def answers(fit, data):
    effects = [
        fit.shares(data),
        fit.elasticities("price", data),
        fit.elasticities("price", data, own=True),
        fit.elasticities("price", data, at="each"),
        fit.get_margeff(data=data, columns=["x", "age"]),
        fit.get_margeff(data=data, columns=["x", "age"], method="eydx"),
    ]
    return np.concatenate([np.ravel(x) for e in effects for x in (e.estimate, e.bse)])


def check(fit, data):
    with recorded():
        quick = answers(fit, data)
        with switched(splitting_pays=lambda *_: False):
            expected = answers(fit, data)
    # Two calculations round differently, so this shows that each was made.
    assert not np.array_equal(quick, expected, equal_nan=True)
    assert np.isfinite(expected).mean() > 0.5
    assert_allclose(quick, expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("variant", MIXED)
def test_random_coefficients(variant):
    options = {"panel": "person", "draws": 16, **MIXED[variant]}
    with recorded():
        fit = gl.MixedLogit.from_formula(FORMULA, table(), **LONG, **options).fit(restarts=0)
    for size in (1, 300):
        check(fit, uneven().assign(x=lambda t, size=size: size * t["x"]))


@pytest.mark.parametrize("variant", ["plain", "random money"])
@pytest.mark.parametrize("known", [False, True])
def test_latent_classes(variant, known):
    with recorded():
        fit = fitted(variant).given_choices() if known else fitted(variant)
    check(fit, uneven())


def test_fixed_coefficients():
    formula = "choice ~ x + boxcox(price, lam) | age"
    options = {"nests": THREE_LEVELS, "nonlinear": {"lam": 1}, "scale_by": "age"}
    with recorded():
        fit = gl.NestedLogit.from_formula(formula, table(), **LONG, **options).fit(restarts=0)
    check(fit, uneven())


@pytest.mark.parametrize("n_alternatives", [3, 13])
def test_effects_of_random_coefficients_are_changes_in_shares(n_alternatives):
    """Few slots and many take different sums, and a step has a closed form."""
    data = grid(60, list("abcdefghijklm")[:n_alternatives], 0)
    data = choose(data.assign(sale=1 * (data["x"] > 0.5)), data["x"] - data["price"], None, 0)
    options = {"random": {"price": "normal", "sale": "normal"}, "draws": 8, "scale": 1.3}
    model = gl.MixedLogit.from_formula("choice ~ price + sale | 1", data, **LONG, **options)
    is_b = data["alt"] == "b"
    with recorded():
        fit = model.fit([*model.fit(maxiter=0).params[:-2], 0.7, 0.9], maxiter=0)
        effects = fit.get_margeff(dummy=True)
        for column, low, high, width in [
            ("price", data["price"] - 1e-5, data["price"] + 1e-5, 2e-5),
            ("sale", 0, 1, 1.0),
        ]:
            ends = [data.assign(**{column: data[column].mask(is_b, x)}) for x in (low, high)]
            change = fit.shares(ends[1], baseline=ends[0])
            assert np.isfinite(change.bse).all()
            assert_allclose(effects.estimate.loc[f"{column}[b]"], change.estimate / width, 1e-6)
            assert_allclose(effects.bse.loc[f"{column}[b]"], change.bse / width, 1e-6)

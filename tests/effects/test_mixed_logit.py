"""A mixed logit's sums over the draws against the jets that serve every model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.classes.support import fitted, table
from tests.support import LONG, recorded
from tests.switches import switched

MIXED = {
    "correlated": {"random": {"x": "normal", "price": "-lognormal"}, "correlated": True},
    "money": {"random": {"x": "normal", "price": "lognormal"}, "numeraire": "price"},
    "scaled": {"random": {"x": "uniform"}, "scale": 1.7, "sample_weights": "weight"},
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
        with switched(is_mixed_logit=lambda _: False):
            expected = answers(fit, data)
    # Two calculations round differently, so this shows that each was made.
    assert not np.array_equal(quick, expected, equal_nan=True)
    assert np.isfinite(expected).mean() > 0.5
    assert_allclose(quick, expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("variant", MIXED)
@pytest.mark.parametrize("size", [1, 300])
def test_random_coefficients(variant, size):
    with recorded():
        fit = gl.MixedLogit.from_formula(
            "choice ~ x + price | age", table(), **LONG, panel="person", draws=16, **MIXED[variant]
        ).fit(restarts=0)
    check(fit, uneven().assign(x=lambda t: size * t["x"]))


@pytest.mark.parametrize("variant", ["plain", "random money"])
@pytest.mark.parametrize("known", [False, True])
def test_latent_classes(variant, known):
    with recorded():
        fit = fitted(variant).given_choices() if known else fitted(variant)
    check(fit, uneven())

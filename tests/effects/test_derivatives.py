"""Standard errors come from exact derivatives. Differences in the parameters are the reference."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.effects.support import at_parameters, ragged
from tests.support import build, recorded

FORMULA = "choice ~ x + np.log(price) + C(kind) + sale | z | w"
MODELS = {
    "logit in money": ("MNLogit", {"numeraire": "np.log(price)"}),
    "three levels": ("NestedLogit", {"nests": {"n": ["b", {"m": ["c", "e"]}, "d"]}}),
    "nests by case": ("NestedLogit", {"nests": "kind", "sigma": "common"}),
    "free windows": ("OGEV", {"window_weights": "free", "numeraire": "np.log(price)"}),
    "free allocations": ("CrossNestedLogit", {}),
    "correlated": (
        "MixedLogit",
        {"random": {"x": "lognormal", "z[c]": "normal"}, "correlated": True, "draws": 6},
    ),
    "random scale in nests": (
        "MixedLogit",
        {
            "random": {"np.log(price)": "lognormal", "x": "uniform"},
            "numeraire": "np.log(price)",
            "nests": {"high": ["c", "d", "e"]},
            "draws": 6,
        },
    ),
}


@cache
def fitted(name):
    kind, options = MODELS[name]
    with recorded():
        return build(kind, ragged(), FORMULA, freq_weights="weight", **options).fit(restarts=0)


def answers(fit, at_typical):
    data = ragged().query("case < 12")
    twin = pd.concat([data, data[data["alt"] == "b"].assign(alt="f")])
    found = [
        fit.shares(data[data["alt"] != "a"], baseline=data),
        fit.add_alternative("f", like="b", shift=0.3).shares(twin),
        fit.share_curve("price", [1.0], data, alternative="c"),
        fit.elasticities("price", data),
        fit.elasticities("x", data, at="each"),
        fit.elasticities("w", data, own=True),
        fit.diversion_ratios("x", data),
        fit.get_margeff(data=data, columns=["x", "z", "sale", "kind"]),
        fit.get_margeff(method="eydx", dummy=True, data=data, columns=["x", "z", "sale"]),
    ]
    return found + [fit.get_margeff("mean", "eyex", data=data) for _ in range(at_typical)]


@pytest.mark.parametrize("name", MODELS)
def test_errors_are_those_of_central_differences(name):
    fit, typical = fitted(name), name != "nests by case"
    values, vectors = np.linalg.eigh(fit.cov_params().fillna(0))
    assert fit.bse.notna().sum() >= len(fit.params) - 1

    def estimates(params):
        return np.concatenate(
            [e.margeff.ravel() for e in answers(at_parameters(fit, params), typical)]
        )

    # A few directions in general position stand for the covariance's columns, to save time.
    mixing = np.random.default_rng(0).normal(size=(len(values), 2))
    factor = vectors * np.sqrt(np.maximum(values, 0)) @ mixing / 5
    with recorded():
        changes = [estimates(fit.params + h) - estimates(fit.params - h) for h in 1e-4 * factor.T]
        few = at_parameters(fit, fit.params, factor)
        errors = np.concatenate([e.margeff_se.ravel() for e in answers(few, typical)])
    assert_allclose(errors, np.linalg.norm(changes, axis=0) / 2e-4, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("at", ["overall", "mean", "each"])
@pytest.mark.parametrize("name", ["three levels", "free windows", "correlated"])
def test_own_elasticities_are_the_diagonal(name, at):
    with recorded():
        whole, own = (fitted(name).elasticities("price", at=at, own=own) for own in (False, True))
    for matrix, diagonal in ((whole.margeff, own.margeff), (whole.margeff_se, own.margeff_se)):
        assert_allclose(diagonal, np.diagonal(matrix, axis1=-2, axis2=-1), rtol=1e-10)
    assert "Own elasticities" in str(own.summary())


def test_a_chooser_variable_has_no_own_elasticity():
    with pytest.raises(gl.DataError, match="Leave own out"):
        fitted("logit in money").elasticities("z", own=True)

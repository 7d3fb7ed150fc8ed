"""Nests that never meet in a case, so that δ plays no part."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import gevlogit as gl
from tests.support import recorded

N = 600


@cache
def two_samples():
    rng, noisy = np.random.default_rng(0), np.arange(N)[:, None] % 2 == 1
    x, shocks = rng.normal(size=(N, 3)), rng.gumbel(size=(N, 3))
    u = x + np.where(noisy, 2.0, 1.0) * shocks
    columns = {
        "alt": np.where(noisy, list("def"), list("abc")),
        "x": x,
        "choice": 1 * (u == u.max(axis=1, keepdims=True)),
        "y": (0.5 * shocks[:, 0] + rng.normal(size=N)).repeat(3),
        "case": np.arange(N).repeat(3),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@cache
def first_stage(delta):
    options = {"nests": {"one": list("abc"), "two": list("def")}, "case": "case", "alt": "alt"}
    fixed = {"sigma[one]": 1.0, "delta": delta}
    return gl.NestedLogit.from_formula(
        "choice ~ x | 0", two_samples(), fixed=fixed, **options
    ).fit()


@pytest.mark.parametrize("delta", [0.5, 10.0])
def test_the_terms_are_a_logits_in_units_of_the_largest_scale(delta):
    fit = first_stage(delta)
    p = fit.predict()["a"].to_numpy()[::2]
    terms = fit.selection_terms(correction="dmf1", alternative="a")[::2]
    own = fit.selection_terms(correction="own", alternative="a")[::2]
    np.testing.assert_allclose(own["lambda"], -np.log(p) / fit.params["sigma[two]"])
    np.testing.assert_allclose(terms["lambda[a]"], own["lambda"])
    np.testing.assert_allclose(terms["lambda[e]"], 0, atol=1e-9)


@pytest.mark.parametrize("correction", ["own", "lee"])
def test_no_answer_depends_on_delta(correction):
    def answers(delta):
        options = {"selection": first_stage(delta), "correction": correction}
        with recorded():
            fit = gl.SelectionModel.from_formula("y ~ 1", two_samples(), **options).fit()
        predicted = fit.predict(which="counterfactual").to_numpy().ravel()
        return np.concatenate([fit.params, fit.bse, fit.sigma, fit.rho, predicted])

    np.testing.assert_allclose(answers(10.0), answers(0.5), rtol=1e-5)

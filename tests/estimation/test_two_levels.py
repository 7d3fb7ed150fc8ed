"""The Hessian of overlapping nests against the engine's, and against differences of the score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from gevlogit.estimation import _likelihood
from tests.estimation.test_derivatives import random_params, random_table
from tests.estimation.test_shallow import both_ways
from tests.support import LONG, differences


@pytest.mark.parametrize("window", [1, 2])
@pytest.mark.parametrize(
    "options", [{}, {"scale": 1.7}, {"numeraire": "price"}, {"scale_by": "z"}], ids=str
)
@pytest.mark.parametrize("weights", [{}, {"window_weights": "free"}], ids=str)
def test_it_is_the_slope_of_the_score(window, options, weights, monkeypatch):
    rng = np.random.default_rng(window)
    table = random_table(rng, counts=False)
    options = {**LONG, **options, **weights, "window": window, "sample_weights": "weight"}
    model = gl.OGEV.from_formula("choice ~ x + price | z", table, order=list("abcde"), **options)
    params = random_params(rng, model)
    both_ways(model, params)
    monkeypatch.delattr(_likelihood, "Sweep")
    hessian = np.asarray(model.hessian(params))
    assert_allclose(hessian, differences(model.score, params), atol=1e-6 * np.abs(hessian).max())


@pytest.mark.parametrize("sigma", [0.03, 0.5, 1.0, 3.0])
@pytest.mark.parametrize("weight", [0.0, 1e-4, 1 - 1e-4])
def test_it_is_the_engines_near_the_limits(sigma, weight):
    # Nearer still, terms in 1 / weight cancel, and the rounding of both exceeds the tolerance.
    table = random_table(np.random.default_rng(0), counts=False)
    options = {**LONG, "order": list("abcde"), "window_weights": "free"}
    assert both_ways(gl.OGEV.from_formula("choice ~ x | 0", table, **options), [0.7, sigma, weight])

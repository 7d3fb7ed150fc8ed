"""Willingness to pay for each chooser: its exact errors, and the batches in which it is taken."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gevlogit as gl
from tests.classes.support import fitted, table
from tests.effects.support import at_parameters
from tests.support import LONG, recorded
from tests.switches import switched


@cache
def fit_of(name):
    if name != "correlated":
        return fitted(name)
    random = {"x": "normal", "boxcox(price, lam)": "-lognormal"}
    options = {"random": random, "correlated": True, "nonlinear": {"lam": 1}, "draws": 8}
    formula = "choice ~ x + x:age + boxcox(price, lam) | 1"
    with recorded():
        model = gl.MixedLogit.from_formula(formula, table(), **LONG, panel="person", **options)
        return model.fit(restarts=0)


def by_person(fit, known, quantile):
    """Three of the five persons are known, if any is."""
    with recorded():
        fit = fit.given_choices(table().query("person < 3")) if known else fit
        data = table().query("person < 5")
        return fit.wtp("price", data, columns=["x"], by="person", quantile=quantile)


@pytest.mark.parametrize("quantile", [None, 0.4])
@pytest.mark.parametrize("name", ["plain", "random", "correlated"])
def test_errors_are_those_of_central_differences(name, quantile):
    fit = fit_of(name)
    direction = np.random.default_rng(0).normal(size=len(fit.params)) * fit.bse.to_numpy()
    # The nodes of a known chooser move with the parameters, which differences would take in.
    known = name == "plain"
    with recorded():
        ends = [at_parameters(fit, fit.params + h * direction) for h in (-1e-6, 1e-6)]
        along = at_parameters(fit, fit.params, direction[:, None])
    low, high = (by_person(end, known, quantile).margeff for end in ends)
    errors = by_person(along, known, quantile).margeff_se
    assert_allclose(errors, np.abs(high - low) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("quantile", [None, 0.4])
@pytest.mark.parametrize("name", ["plain", "random", "correlated"])
def test_batches_change_nothing(name, quantile):
    whole = by_person(fit_of(name), True, quantile)
    with switched(wtp_batch_cells=1, wtp_jet_cells=1):
        in_batches = by_person(fit_of(name), True, quantile)
    assert np.isfinite(whole.margeff_se).all()
    assert_allclose(in_batches.margeff, whole.margeff, rtol=1e-10)
    assert_allclose(in_batches.margeff_se, whole.margeff_se, rtol=1e-8)

"""The mixing distributions: each agrees with itself, and a new shape needs only its class."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from gevlogit.specification._mixing import DISTRIBUTIONS, MixingDistribution
from tests.support import build, clean_table, differences, recorded


class FlatTopped(MixingDistribution):
    """One that the package does not have: a normal plus the uniform that rises with it."""

    width = (4 / 3 + 2 / np.sqrt(np.pi)) ** -0.5

    def quantile(self, probabilities):
        return self.width * (special.ndtri(probabilities) + 2 * probabilities - 1)

    def from_normal(self, z):
        slope = 2 * stats.norm.pdf(z)
        return tuple(self.width * np.array([z + 2 * special.ndtr(z) - 1, 1 + slope, -z * slope]))


EVERY = {**DISTRIBUTIONS, "flat": FlatTopped("flat")}
each_distribution = pytest.mark.parametrize("distribution", EVERY.values(), ids=list(EVERY))


@each_distribution
def test_the_variable_is_standardised(distribution):
    nodes, weights = distribution.quadrature(96)
    assert_allclose([weights @ nodes**power for power in range(4)], [1, 0, 1, 0], atol=1e-9)
    assert_allclose(distribution.quantile(np.array([0.0, 1.0])), distribution.support)


@each_distribution
def test_the_map_from_a_normal_has_the_quantiles_and_its_derivatives(distribution):
    z, step = np.array([-3.0, -1.2, -0.1, 0.4, 2.5]), 1e-5
    here, above, below = (np.array(distribution.from_normal(z + h)) for h in (0, step, -step))
    assert_allclose(here[0], distribution.quantile(special.ndtr(z)))
    assert_allclose(here[1:], (above - below)[:2] / (2 * step), atol=1e-8)


@each_distribution
def test_the_transform_has_its_mean_and_its_derivatives(distribution):
    nodes, weights = distribution.quadrature(96)
    values = distribution.transform(0.3 + 0.7 * nodes)
    assert_allclose(weights @ values, distribution.mean(0.3, 0.49))
    step = 1e-4
    below, here, above = distribution.transform(0.3 + np.array([-step, 0, step]))
    expected = (above - below) / (2 * step), (above - 2 * here + below) / step**2
    assert_allclose(distribution.transform_derivatives(here) or (1, 0), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["uniform", "triangular"])
def test_the_order_of_a_bounded_tail(name):
    distribution = DISTRIBUTIONS[name]
    near, nearer = distribution.quantile(np.array([1e-4, 1e-6])) - distribution.support[0]
    assert_allclose((near / nearer) ** distribution.tail_order, 100, rtol=1e-6)


def test_a_new_distribution_serves_the_fit_and_the_answers(monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS, "flat", EVERY["flat"])
    table = clean_table()
    model = build("MixedLogit", table, "choice ~ x + price", random={"x": "flat"}, draws=64)
    fit = model.fit()
    assert fit.converged
    assert "x is flat" in str(fit.summary())
    away = fit.params.to_numpy() + 0.1
    assert_allclose(model.score(away), differences(model.loglike, away), rtol=1e-6, atol=1e-6)
    assert_allclose(model.hessian(away), differences(model.score, away), rtol=1e-5, atol=1e-5)

    mean, sd, price = fit.params[["x", "sd[x]", "price"]]
    upper = (mean + sd * FlatTopped.width * (stats.norm.ppf(0.95) + 0.9)) / -price
    assert_allclose(fit.wtp("price").estimate["x"], mean / -price)
    assert_allclose(fit.wtp("price", quantile=0.95).estimate["x"], upper, rtol=2e-3)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())
    with pytest.raises(ValueError, match="the effect of 'x' is flat"), recorded():
        fit.wtp("x")

    saved = pickle.dumps(fit)
    monkeypatch.delitem(DISTRIBUTIONS, "flat")
    with pytest.raises(ValueError, match="the distribution 'flat', which this release lacks"):
        pickle.loads(saved)

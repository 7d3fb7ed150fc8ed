"""A user's generating function against the families' closed forms, and one outside them."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import IntegrationWarning
from scipy.special import ndtr

from gevlogit.shocks import CrossNestedGEV, CustomGEV, Gumbel, NestedGEV
from gevlogit.shocks._base import formulas_of

from .families import GEV, gradient, nested_generator, random_utilities, seeds


def assert_same(ours, theirs, u):
    calls = [
        (lambda s: s.probabilities(u), 1e-14),
        (lambda s: s.log_probabilities(u), 1e-11),
        (lambda s: s.jacobian(u), 1e-11),
        (lambda s: s.surplus(u), 1e-13),
        (lambda s: s.surplus_derivatives(u, np.arange(u.shape[-1]), 1.0), 1e-10),
        (lambda s: s.selection(u), 1e-13),
        (lambda s: s.conditional_means(u, 0), 1e-8),
        (lambda s: s.max_utility(u).ppf(0.3), 1e-13),
        (lambda s: s.winning_shock(u).cdf(0.3), 1e-13),
        (lambda s: s.invert(theirs.probabilities(u)), 1e-9),
        (lambda s: s.cdf(1 - u), 1e-13),
        (lambda s: formulas_of(s, u.shape[-1]).cdf_gradient(1 - u), 1e-13),
        (lambda s: s.mean(), 1e-13),
    ]
    for call, tolerance in calls:
        found, expected = call(ours), call(theirs)
        assert np.shape(found) == np.shape(expected)
        assert_allclose(found, expected, rtol=1e-13, atol=tolerance)


@settings(max_examples=5)
@given(seeds)
def test_the_nested_logit(seed):
    rng = np.random.default_rng(seed)
    delta = rng.uniform(0.05, 5)
    sigma = delta * 0.1 ** rng.random(2)
    ours = CustomGEV(nested_generator(sigma, delta), 4)
    assert_allclose(ours.delta, delta, rtol=1e-13)
    u = delta * random_utilities(ours, rng)
    assert_same(ours, NestedGEV([[0, 2], [1, 3]], sigma, delta), u)


def test_the_cross_nested_logit_with_more_alternatives_than_are_crossed_at_once():
    rng = np.random.default_rng(0)
    parts, sigma = rng.dirichlet(np.ones(3), 10).T, np.array([0.3, 0.6, 1.0])

    def generator(y):
        terms = (parts * y[..., None, :]) ** (1 / sigma[:, None])
        return (terms.sum(axis=-1) ** sigma).sum(axis=-1)

    ours = CustomGEV(generator, 10)
    assert_same(ours, CrossNestedGEV(parts, sigma), random_utilities(ours, rng, n=2))


def sharply_crossed(parts, sigma):
    """A cross-nested G that takes out each nest's largest term, so that no power underflows."""

    def generator(y):
        terms = parts * y[..., None, :]
        top = terms.real.max(axis=-1)
        sums = ((terms / top[..., None]) ** (1 / sigma[:, None])).sum(axis=-1)
        return (top * sums**sigma).sum(axis=-1)

    return CustomGEV(generator, parts.shape[1])


@pytest.mark.parametrize("scale", [0.05, 0.002])
def test_the_jacobian_at_a_sharp_bend_that_a_smooth_nest_hides(scale):
    parts, sigma = np.array([[0.9, 0.001, 0.0], [0.1, 0.999, 1.0]]), np.array([scale, 0.9])
    u = -np.log([0.9, 0.001, 0.01]) + np.c_[[0, 1, -3, 10, 100]] * [scale, 0, 0]
    expected = CrossNestedGEV(parts, sigma).jacobian(u)
    assert_allclose(sharply_crossed(parts, sigma).jacobian(u), expected, rtol=0, atol=1e-10)


def test_a_bend_too_sharp_to_difference_is_reported():
    parts = np.array([[0.5, 1e-9], [0.5, 1 - 1e-9]])
    with pytest.warns(IntegrationWarning, match="nearly kinked"):
        sharply_crossed(parts, np.array([1e-6, 1.0])).jacobian(-np.log(parts[0]) * [1, 1 + 1e-8])


@pytest.mark.parametrize("loc", [[0.3], [0.0, 30.0, -4.0]])
@pytest.mark.parametrize("leading", [(), (2, 0), (2, 3)])
def test_weights_are_locations(loc, leading):
    u = np.random.default_rng(0).normal(size=(*leading, len(loc))) - loc
    assert_same(CustomGEV(lambda y: y @ np.exp(loc), len(loc)), Gumbel(loc=loc), u)


def test_gaps_beyond_the_range_of_the_generators_powers():
    ours = CustomGEV(nested_generator((0.1, 0.9), 1.0), 4)
    theirs = NestedGEV([[0, 2], [1, 3]], [0.1, 0.9])
    u = np.array([[0, 500, 0.1, -np.inf], [1e6, 1e6 - 2, 0, 1e6], [0, -1e300, -90, 1]])
    assert_allclose(ours.probabilities(u), theirs.probabilities(u), rtol=1e-9)
    assert_allclose(ours.jacobian(u), theirs.jacobian(u), atol=1e-12)
    assert_allclose(ours.log_probabilities(u[0]), theirs.log_probabilities(u[0]), atol=1e-10)
    stairs = [0.0, -30.0, -90.0, -60.0]
    assert_allclose(ours.probabilities(stairs), theirs.probabilities(stairs), atol=1e-25)
    with pytest.raises(ValueError, match="cannot give log_probabilities"):
        ours.log_probabilities(stairs)
    with pytest.raises(ValueError, match="cannot give conditional_means"):
        ours.conditional_means(stairs, 3)


def test_nothing_on_offer_and_a_pickled_copy():
    ours = pickle.loads(pickle.dumps(CustomGEV(nested_generator(), 4)))
    u = np.array([[-np.inf] * 4, [0.0, 0.1, 0.2, 0.3]])
    assert_allclose(ours.surplus(u), GEV["nested"].surplus(u), rtol=1e-14)
    assert_array_equal(formulas_of(ours, 4).probabilities(u)[0], 0)
    assert_array_equal(formulas_of(ours, 4).jacobian(u)[0], 0)
    assert_array_equal(ours.cdf([[np.inf] * 4, [0, 0, -np.inf, 0]]), [1, 0])
    assert repr(ours) == "CustomGEV(partial, n_alternatives=4)"


def husler_reiss(y, a=0.8):
    ratio = np.log(y[..., 0] / y[..., 1]) / a
    return y[..., 0] * ndtr(a / 2 + ratio) + y[..., 1] * ndtr(a / 2 - ratio) + y[..., 2]


def test_a_generator_that_is_no_network_of_nests():
    shocks, u = CustomGEV(husler_reiss, 3), np.array([0.4, -0.3, 0.1])
    y = np.exp(u)
    terms = y * np.r_[ndtr(0.4 + np.array([0.7, -0.7]) / 0.8), 1]
    assert_allclose(shocks.probabilities(u), terms / terms.sum(), rtol=1e-13)
    assert_allclose(shocks.jacobian(u), gradient(shocks.probabilities, u), atol=1e-9)
    means = shocks.probabilities(u) @ shocks.conditional_means(u, [0, 1, 2])
    assert_allclose(means, np.euler_gamma, atol=1e-9)
    assert_allclose(shocks.probabilities([0, -np.inf, 0]), [0.5, 0, 0.5], atol=1e-15)


def test_a_generator_that_subtracts_refuses_logs_that_rounding_has_spoilt():
    shocks = CustomGEV(lambda y: y.sum(axis=-1) - y.prod(axis=-1) / y.sum(axis=-1), 2)
    y = np.exp(-2.0)
    assert_allclose(shocks.probabilities([0, -2])[1], y**2 * (2 + y) / (1 + y) / (1 + y + y**2))
    assert_allclose(shocks.probabilities([0, -33]), [1, 0], atol=1e-15)
    with pytest.raises(ValueError, match="cannot give log_probabilities"):
        shocks.log_probabilities([0, -33])


def test_draws_are_refused_by_name():
    with pytest.raises(NotImplementedError, match="CustomGEV cannot give rvs"):
        CustomGEV(nested_generator(), 4).rvs(3)


def total(y):
    return y.sum(axis=-1)


def too_dependent(y):
    """Every pair is a distribution, but the mixed derivative in all three is negative."""
    pairs = sum((y[..., j] ** 2 + y[..., j - 1] ** 2) ** 0.5 for j in range(3))
    return pairs - 0.3 * total(y**2) ** 0.5


REFUSED = {
    "must be a function of y": 2.0,
    "Write y[..., 0]": lambda y: y[0] + y[1] + y[2],
    "it gave ()": np.sum,
    "must be positive and finite": lambda y: y[..., 0] - y[..., 1],
    "double precision, not float32": lambda y: total(y).astype(np.float32),
    "must be homogeneous": lambda y: y[..., 0] + total(y[..., 1:] ** 2),
    "its degree runs from": lambda y: total(y) + 1e-6,
    "its degree runs from -1": lambda y: total(1 / y),
    "only y[..., 2] is positive": lambda y: total(y[..., :2]),
    "must work on complex y": lambda y: np.linalg.norm(y, axis=-1),
    "without abs": lambda y: y[..., 0] + np.hypot(y[..., 1], y[..., 2]),
    "an array of real dtype": lambda y: total(y.astype(float)),
    "[1, 2] is somewhere positive": lambda y: y[..., 0] + total(y[..., 1:] ** (1 / 1.01)) ** 1.01,
    "[0, 1, 2] is somewhere negative": too_dependent,
    "has a kink": lambda y: y[..., 0] + np.maximum(y[..., 1], 2 * y[..., 2]),
    "below 0.05 delta, use NestedGEV": lambda y: total(y**100) ** 0.01,
    "If delta is large, divide": lambda y: total(y ** (1 / 50)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        CustomGEV(REFUSED[message], 3)

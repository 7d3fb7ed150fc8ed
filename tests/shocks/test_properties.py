"""Identities that every distribution must satisfy."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

from gevlogit.shocks import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV
from gevlogit.shocks._base import formulas_of

from .families import ALL, KINDS, NUMERICAL, gradient, random_gev, random_utilities, seeds

every_family = pytest.mark.parametrize("kind", [*KINDS, *NUMERICAL])
few = settings(max_examples=4)


def example(kind, seed):
    rng = np.random.default_rng(seed)
    if kind in NUMERICAL:
        return NUMERICAL[kind], random_utilities(NUMERICAL[kind], rng, n=2, spread=0.5), rng
    shocks = random_gev(kind, rng)
    return shocks, random_utilities(shocks, rng), rng


@every_family
@few
@given(seeds)
def test_probabilities_are_the_gradient_of_the_surplus(kind, seed):
    shocks, u, _ = example(kind, seed)
    assert_allclose(shocks.probabilities(u), gradient(shocks.surplus, u), atol=1e-8)
    assert_allclose(shocks.probabilities(u).sum(axis=-1), 1, atol=1e-13)
    assert_allclose(np.exp(shocks.log_probabilities(u)), shocks.probabilities(u), rtol=1e-11)


@every_family
@few
@given(seeds)
def test_jacobian_is_the_derivative_and_its_columns_sum_to_zero(kind, seed):
    shocks, u, rng = example(kind, seed)
    jacobian = shocks.jacobian(u)
    assert_allclose(jacobian, gradient(shocks.probabilities, u), atol=1e-7)
    assert_allclose(jacobian.sum(axis=-2), 0, atol=1e-11)
    du = rng.normal(size=u.shape)
    along = formulas_of(shocks, u.shape[-1]).probability_derivative(
        u, np.where(u > -np.inf, du, np.nan)
    )
    assert_allclose(along, np.einsum("nab,nb->na", jacobian, du), atol=1e-11)


@every_family
@few
@given(seeds)
def test_inversion_round_trips(kind, seed):
    shocks, u, _ = example(kind, seed)
    assert_allclose(shocks.invert(shocks.probabilities(u)), u - u[:, :1], atol=1e-8)


@every_family
@few
@given(seeds)
def test_conditional_means_average_to_the_mean(kind, seed):
    shocks, u, _ = example(kind, seed)
    shares, total = shocks.probabilities(u), np.zeros(u.shape)
    for s in range(u.shape[1]):
        cases = shares[:, s] > 0
        means = shocks.conditional_means(u[cases], s)
        assert_allclose(means[:, s], shocks.selection(u[cases])[:, s], atol=1e-10)
        total[cases] += shares[cases, s, None] * means
    assert_allclose(total, np.broadcast_to(shocks.mean(), u.shape), atol=1e-9)


@every_family
@few
@given(seeds)
def test_surplus_derivatives_along_a_state(kind, seed):
    shocks, u, rng = example(kind, seed)
    du, d2u = rng.normal(size=(2, *u.shape))
    h = 2e-4
    low, mid, high = (shocks.surplus(u + x * du + x**2 / 2 * d2u) for x in (-h, 0, h))
    first, second = shocks.surplus_derivatives(u, np.where(u > -np.inf, du, np.nan), d2u)
    assert_allclose(first, (high - low) / (2 * h), atol=1e-5)
    assert_allclose(second, (high - 2 * mid + low) / h**2, atol=1e-4, rtol=1e-4)


@every_family
@few
@given(seeds)
def test_cdf_gradient(kind, seed):
    shocks, u, _ = example(kind, seed)
    eps = 1 - u
    assert_allclose(
        formulas_of(shocks, eps.shape[-1]).cdf_gradient(eps),
        gradient(shocks.cdf, eps, 1e-6),
        atol=1e-7,
    )
    free = np.full(u.shape[1], np.inf)
    assert shocks.cdf(free) == 1
    assert not formulas_of(shocks, eps.shape[-1]).cdf_gradient(free).any()
    eps[:, 0] = -np.inf
    assert not shocks.cdf(eps).any()
    assert not formulas_of(shocks, eps.shape[-1]).cdf_gradient(eps).any()


@few
@given(seeds)
def test_nests_collapse_to_the_multinomial_logit(seed):
    rng = np.random.default_rng(seed)
    delta = rng.uniform(0.2, 3)
    logit = Gumbel(delta)
    u = random_utilities(logit, rng)
    for shocks in (
        NestedGEV([[0, [3, 1]], [2]], delta, delta),
        OrderedGEV(4, rng.dirichlet(np.ones(3)), delta, delta),
        CrossNestedGEV(rng.dirichlet(np.ones(3), 4).T, delta, delta),
    ):
        for method in ("probabilities", "log_probabilities", "surplus", "selection", "jacobian"):
            assert_allclose(getattr(shocks, method)(u), getattr(logit, method)(u), atol=1e-12)
        assert_allclose(shocks.conditional_means(u, 0), logit.conditional_means(u, 0), atol=1e-9)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("leading", [(), (2, 0), (2, 3)])
def test_any_leading_shape(name, leading):
    shocks = ALL[name]
    u = np.random.default_rng(0).uniform(-0.5, 0.5, size=(*leading, 4))
    u.flags.writeable = False
    calls = [
        (shocks.probabilities, (4,)),
        (shocks.log_probabilities, (4,)),
        (shocks.jacobian, (4, 4)),
        (shocks.surplus, ()),
        (shocks.selection, (4,)),
        (shocks.cdf, ()),
        (lambda u: shocks.conditional_means(u, 1), (4,)),
        (lambda u: shocks.surplus_derivatives(u, u)[1], ()),
        (lambda u: shocks.invert(shocks.probabilities(u)), (4,)),
        (lambda u: shocks.max_utility(u).ppf(0.3), ()),
        (lambda u: shocks.winning_shock(u).cdf(0.3), (4,)),
    ]
    for call, trailing in calls:
        result = call(u)
        assert result.shape == leading + trailing
        if leading == (2, 3):
            assert_allclose(result[1, 2], call(u[1, 2]), atol=1e-9)
    assert shocks.rvs(leading, seed=0, n_alternatives=4).shape == (*leading, 4)


def test_blocks_join_up():
    shocks = ALL["ordered"]
    rng = np.random.default_rng(1)
    u, chosen = rng.normal(size=(9000, 4)), rng.integers(4, size=9000)
    assert_allclose(shocks.probabilities(u)[::499], shocks.probabilities(u[::499]), rtol=1e-13)
    assert_allclose(
        shocks.conditional_means(u, chosen)[::499],
        shocks.conditional_means(u[::499], chosen[::499]),
        atol=1e-9,
    )


@pytest.mark.parametrize("name", ALL)
def test_nothing_on_offer(name):
    u = np.array([[-np.inf] * 4, [0.0, 0.1, 0.2, 0.3]])
    assert ALL[name].surplus(u)[0] == -np.inf
    assert not formulas_of(ALL[name], 4).probabilities(u)[0].any()
    assert not formulas_of(ALL[name], 4).probability_derivative(u, np.arange(4.0))[0].any()
    with pytest.raises(ValueError, match=r"u\[0\] is -inf for every alternative"):
        ALL[name].probabilities(u)


@pytest.mark.parametrize("name", ALL)
def test_pickled_copy_draws_the_same(name):
    copy = pickle.loads(pickle.dumps(ALL[name]))
    assert_array_equal(copy.rvs(5, seed=3), ALL[name].rvs(5, seed=np.random.default_rng(3)))

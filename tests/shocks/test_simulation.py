"""Each formula against averages of exact draws, to within 4.5 standard errors."""

import numpy as np
import pytest
from scipy import stats

from gevlogit.shocks import Gumbel, Independent, NestedGEV

from .families import ALL

N = 100_000
U = np.array([0.2, 0.0, -np.inf, 0.4])


def assert_mean(draws, expected):
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= 4.5 * error + 1e-12)


@pytest.fixture(scope="module", params=ALL)
def sample(request):
    shocks = ALL[request.param]
    return shocks, shocks.rvs(N, seed=7, n_alternatives=4)


def test_probabilities_surplus_and_means(sample):
    shocks, eps = sample
    assert_mean(eps, shocks.mean())
    for u in (U, np.array([0.0, 0.3, -0.2, 0.1])):
        assert_mean((u + eps).argmax(axis=1)[:, None] == np.arange(4), shocks.probabilities(u))
        assert_mean((u + eps).max(axis=1), shocks.surplus(u))


def test_shocks_given_the_choice(sample):
    shocks, eps = sample
    choice = (U + eps).argmax(axis=1)
    law = shocks.winning_shock(U)
    quantiles = law.ppf(0.7)
    for s in (0, 1, 3):
        assert_mean(eps[choice == s], shocks.conditional_means(U, s))
        assert_mean(eps[choice == s, s], shocks.selection(U)[s])
        assert_mean(eps[choice == s, s], law.mean()[s])
        assert_mean(eps[choice == s, s] <= quantiles[s], 0.7)
    assert np.isnan([shocks.selection(U)[2], quantiles[2], law.cdf(1)[2], law.pdf(1)[2]]).all()


def test_law_of_the_maximum(sample):
    shocks, eps = sample
    best, law = (U + eps).max(axis=1), shocks.max_utility(U)
    orders = np.array([0.01, 0.5, 0.95])
    assert_mean(best[:, None] <= law.ppf(orders), orders)
    assert_mean(best, law.mean())


def test_laws_are_coherent(sample):
    shocks, _ = sample
    for law in (shocks.max_utility(U), shocks.winning_shock(np.nan_to_num(U, neginf=0.1))):
        x = law.ppf(0.4)
        np.testing.assert_allclose(law.cdf(x), 0.4, atol=1e-9)
        slope = (law.cdf(x + 1e-5) - law.cdf(x - 1e-5)) / 2e-5
        np.testing.assert_allclose(law.pdf(x), slope, atol=1e-7)
        np.testing.assert_allclose(law.cdf(-np.inf), 0, atol=1e-12)
        np.testing.assert_allclose(law.cdf(np.inf), 1, atol=1e-12)
        np.testing.assert_allclose([law.pdf(-np.inf), law.pdf(np.inf)], 0, atol=1e-12)


def test_joint_cdf(sample):
    shocks, eps = sample
    for limits in ([0.5, 1.0, 0.2, 1.5], [np.inf, 0.3, 0.6, np.inf]):
        assert_mean((eps <= limits).all(axis=1), shocks.cdf(limits))


@pytest.mark.parametrize("sigma", [1e-6, 0.6, 1.999, 2.0])
def test_correlation_within_a_nest(sigma):
    eps = NestedGEV([[0, 1], 2], sigma, delta=2).rvs(N, seed=1)
    z = (eps - 2 * np.euler_gamma) / (2 * np.pi / np.sqrt(6))
    assert_mean(z[:, :1] * z, [1, 1 - (sigma / 2) ** 2, 0])


def test_size_is_the_whole_shape_when_the_number_of_alternatives_is_open():
    assert Gumbel().rvs((5, 3), seed=0).shape == (5, 3)
    assert Independent(stats.norm()).rvs(5, seed=0).shape == (5,)
    assert_mean(Gumbel(2, loc=-2 * np.euler_gamma).rvs(N, seed=0), 0)

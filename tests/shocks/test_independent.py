"""Independent shocks against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import integrate, stats

from gevlogit.shocks import Gumbel, Independent

from .families import random_utilities, seeds

NORMAL = Independent(stats.norm())


@settings(max_examples=4)
@given(seeds)
def test_gumbel_by_quadrature(seed):
    rng = np.random.default_rng(seed)
    sigma, loc = 10 ** rng.uniform(-1, 1), rng.normal(size=4)
    closed, numerical = Gumbel(sigma, loc), Independent(stats.gumbel_r(loc, sigma))
    u = random_utilities(closed, rng, spread=sigma * rng.choice([1, 20]))
    for call in (
        lambda shocks: shocks.probabilities(u),
        lambda shocks: shocks.log_probabilities(u),
        lambda shocks: shocks.jacobian(u),
        lambda shocks: shocks.surplus(u),
        lambda shocks: shocks.selection(u),
        lambda shocks: shocks.conditional_means(u, 0),
        lambda shocks: shocks.invert(closed.probabilities(u)),
        lambda shocks: shocks.cdf(-u),
        lambda shocks: shocks.mean(),
        lambda shocks: shocks.max_utility(u).ppf([[0], [0.3], [1]]),
        lambda shocks: shocks.max_utility(u).pdf(1.0),
        lambda shocks: shocks.winning_shock(u).cdf(1.0),
        lambda shocks: shocks.winning_shock(u).pdf(1.0),
        lambda shocks: shocks.winning_shock(u[0]).ppf(0.3),
    ):
        assert_allclose(call(numerical), call(closed), rtol=0, atol=1e-8)


@pytest.mark.parametrize("gap", [0.0, 0.7, 10, 60, 1e3])
def test_binary_probit(gap):
    z = gap / np.sqrt(2)
    log_shares = stats.norm.logcdf([-z, z])
    assert_allclose(NORMAL.log_probabilities([0, gap]), log_shares, rtol=1e-10)
    surplus = gap * stats.norm.cdf(z) + np.sqrt(2) * stats.norm.pdf(z)
    assert_allclose(NORMAL.surplus([0, gap]), surplus, rtol=1e-11)
    mills = np.exp(stats.norm.logpdf(z) - log_shares[0]) / np.sqrt(2)
    assert_allclose(NORMAL.conditional_means([0, gap], 0), [mills, -mills], rtol=1e-9)


def test_extreme_utilities_and_scales():
    assert_allclose(NORMAL.probabilities([1e6, 1e6 + 1]), NORMAL.probabilities([0, 1]), rtol=1e-13)
    assert_allclose(NORMAL.selection([-1e6, 1e6]), [1e6, 0], rtol=1e-9, atol=1e-9)
    narrow = Independent(stats.norm(scale=1e-6))
    assert_allclose(
        narrow.probabilities([0, 1e-6, -1]), [*stats.norm.cdf([-(0.5**0.5), 0.5**0.5]), 0]
    )
    assert_allclose(narrow.surplus([-1e6, 1e6]), 1e6, rtol=1e-15)
    unequal = Independent(stats.norm(scale=[1e-6, 1e3]))
    assert_allclose(unequal.probabilities([500, 0])[0], stats.norm.cdf(0.5), rtol=1e-9)


def test_surplus_less_utility_is_not_the_selection_term_of_normal_shocks():
    u = np.array([1.0, 0.0, -1.0])
    x = np.linspace(-10, 10, 401)[:, None]
    cdf = stats.norm.cdf(x - u)
    wins = stats.norm.pdf(x - u) * cdf.prod(axis=1, keepdims=True) / cdf
    assert_allclose(NORMAL.surplus(u), (x * wins).sum() / wins.sum())
    assert_allclose(u + NORMAL.selection(u), (x * wins).sum(axis=0) / wins.sum(axis=0))
    assert np.abs(NORMAL.surplus(u) - u - NORMAL.selection(u)).min() > 0.1


@pytest.mark.parametrize("width", [1, 2, 40])
def test_expected_maximum_of_identical_alternatives(width):
    u = np.zeros(width)
    assert_allclose(Independent(stats.uniform()).surplus(u), width / (width + 1), rtol=1e-10)
    harmonic = np.sum(1 / np.arange(1, width + 1))
    assert_allclose(Independent(stats.expon()).surplus(u), harmonic, rtol=1e-10)
    # The maximum of Fréchet variables is Fréchet, here with a mean but no variance.
    frechet = stats.invweibull(1.2)
    assert_allclose(Independent(frechet).surplus(u), width ** (1 / 1.2) * frechet.mean(), rtol=1e-9)


def test_bounded_support_rules_alternatives_out():
    shocks, u = Independent(stats.uniform()), [0.0, 0.4, -0.7]
    assert_allclose(shocks.probabilities(u), [0.18, 0.82, 0], atol=1e-12)
    assert_allclose(shocks.jacobian(u)[0], [0.6, -0.6, 0], atol=1e-10)
    assert_allclose(shocks.conditional_means(u, 0), [0.8, 0.2, 0.5], atol=1e-10)
    assert np.isnan(shocks.selection(u)[2])
    assert_allclose(shocks.max_utility(u).ppf([0, 1]), [0.4, 1.4])
    assert_allclose(shocks.winning_shock(u).ppf([[0], [1]]), [[0.4, 0, np.nan], [1, 1, np.nan]])
    assert_allclose(shocks.invert([1 - 5e-9, 5e-9]), [0, -0.9999], atol=1e-10)
    with pytest.raises(ValueError, match="probability is zero"):
        shocks.conditional_means(u, 2)


@pytest.mark.parametrize(
    "dist", [stats.beta(0.3, 0.2), stats.gamma(0.1), stats.dweibull(0.6), stats.triang(0.3)]
)
def test_poles_and_kinks(dist):
    def beats(p):
        return dist.cdf(dist.ppf(p) - 0.2)

    breaks = dist.cdf(0.2 + np.array([0, 0.3]))
    expected = integrate.quad(beats, 0, 1, points=breaks, epsabs=1e-11, epsrel=0, limit=200)[0]
    assert_allclose(Independent(dist).probabilities([0, 0.2])[0], expected, atol=1e-9)


def test_conditional_means_beside_a_pole():
    shocks, u = Independent(stats.gamma(0.4)), [0.0, 0.2]
    assert_allclose(shocks.probabilities(u) @ shocks.conditional_means(u, [0, 1]), 0.4, atol=1e-9)


def test_cauchy_has_probabilities_but_no_surplus():
    shocks = Independent(stats.cauchy())
    for gap in (1.0, 1e6):
        assert_allclose(shocks.probabilities([0, gap])[0], np.arctan(2 / gap) / np.pi, rtol=1e-8)
    with pytest.raises(ValueError, match=r"cauchy\(\), which has no finite mean"):
        shocks.surplus([0, 1])


def test_a_tail_too_heavy_to_integrate_is_reported():
    with pytest.warns(integrate.IntegrationWarning, match="may be off"):
        Independent(stats.pareto(1.01)).surplus([0, 1])


def test_poles_that_meet_are_reported():
    with pytest.warns(integrate.IntegrationWarning, match="may be off"):
        Independent([stats.gamma(0.05), stats.gamma(0.2)]).probabilities([0, 0])


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_scipy_random_variables():
    shocks = Independent(stats.Normal(mu=1, sigma=2))
    assert_allclose(shocks.surplus([0, 0]), 1 + 2 / np.sqrt(np.pi))
    assert shocks.rvs(3, seed=0, n_alternatives=2).shape == (3, 2)

"""Jointly normal shocks against closed forms, SciPy, and integrals over one common factor."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.integrate import IntegrationWarning

from gevlogit.shocks import Independent, Normal
from gevlogit.shocks._base import formulas_of
from gevlogit.shocks._normal_cdf import log_normal_cdf
from tests.welfare.brute_force import assert_share

from .families import COV, random_utilities, seeds


def one_factor(limits, loadings):
    """The log c.d.f. of standard normals that are independent given one more, by trapezoids."""
    z = np.linspace(-60, 60, 12_001)
    given = (limits[..., None] - loadings[:, None] * z) / np.sqrt(1 - loadings[:, None] ** 2)
    return special.logsumexp(
        special.log_ndtr(given).sum(axis=-2) + stats.norm.logpdf(z), -1
    ) - np.log(100)


@pytest.mark.parametrize(
    ("n", "digits"), [(2, 1e-7), (3, 1e-7), (4, 1e-6), (5, 1e-4), (6, 1e-3), (7, 1e-3)]
)
@settings(max_examples=2)
@given(seeds)
def test_the_cdf_with_one_factor(n, digits, seed):
    rng = np.random.default_rng(seed)
    loadings = 0.99 * np.sin(rng.uniform(-2, 2, n))
    corr = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    limits = rng.normal(size=(4, n)) * np.c_[[1, 1, 2, 4]] + np.c_[[1, 0, -1, -5]]
    expected = one_factor(limits, loadings)
    assert_allclose(Normal(corr).cdf(limits), np.exp(expected), rtol=0, atol=1e-13)
    assert_allclose(log_normal_cdf(limits.T, corr), expected, rtol=0, atol=digits)


def test_the_cdf_against_scipy():
    limits = [0.3, -0.2, 1.0, 0.5]
    expected = stats.multivariate_normal(cov=COV, seed=0).cdf(limits)
    assert_allclose(Normal(COV).cdf(limits), expected, atol=3e-5)


def test_one_less_the_cdf_keeps_its_digits():
    cov = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 4]])
    both = np.exp(one_factor(np.array([-9, -9.2]), np.sqrt([0.9, 0.9])))
    expected = stats.norm.sf([9, 9.2, 9.1]).sum() - both
    found = formulas_of(Normal(cov), 3).log_cdf(np.array([9, 9.2, 18.2]))
    assert_allclose(-found, expected, rtol=1e-9)


@pytest.mark.parametrize("rho", [-0.99999, -0.3, 0.0, 0.99999])
def test_closed_forms(rho):
    shocks = Normal([[1, 0, 0], [0, 1, rho], [0, rho, 1]])
    first = 0.25 + np.arcsin((1 + rho) / 2) / (2 * np.pi)
    assert_allclose(shocks.probabilities(np.zeros(3)), [first, *[(1 - first) / 2] * 2], atol=1e-14)

    # With two on offer, the maximum has a mean in closed form.
    sd = np.sqrt(2 - 2 * rho)
    u, z = [-np.inf, 0.7 * sd, 0.0], 0.7
    assert_allclose(shocks.probabilities(u), [0, *stats.norm.cdf([z, -z])], atol=1e-11)
    assert_allclose(shocks.surplus(u), sd * (z * stats.norm.cdf(z) + stats.norm.pdf(z)), rtol=1e-10)


@pytest.mark.parametrize(("width", "spread"), [(1, 1), (2, 100), (4, 1), (4, 30), (5, 1)])
def test_a_common_shock_changes_no_choice(width, spread):
    rng = np.random.default_rng(width)
    sd = rng.uniform(0.5, 2, width)
    ours, apart = Normal(np.diag(sd**2) + 3), Independent(stats.norm(scale=sd))
    u = random_utilities(ours, rng, n=3, spread=spread)
    for method in ("probabilities", "log_probabilities", "jacobian", "surplus", "selection"):
        assert_allclose(getattr(ours, method)(u), getattr(apart, method)(u), rtol=1e-9, atol=1e-9)
    assert_allclose(ours.conditional_means(u, 0), apart.conditional_means(u, 0), atol=1e-8)


@pytest.mark.parametrize(
    "width", [4, 5, *(pytest.param(n, marks=pytest.mark.slow) for n in (6, 7))]
)
def test_a_nearly_singular_matrix(width):
    rng = np.random.default_rng(width)
    axes = np.linalg.qr(rng.normal(size=(width, width)))[0]
    shocks = Normal(axes * np.geomspace(1, 1.1e-6, width) @ axes.T)
    u = 0.2 * rng.normal(size=width)
    shares = np.exp(formulas_of(shocks, width).log_probabilities(u))
    assert_allclose(shares.sum(), 1, rtol=1e-12)
    assert_share(shares, np.eye(width)[(u + shocks.rvs(50_000, seed=0)).argmax(axis=1)])


def test_rare_choices_invert():
    u = np.array([0.0, -25.0, -np.inf, 9.0])
    assert_allclose(Normal(COV).invert(Normal(COV).probabilities(u)), u, atol=1e-8)


def test_a_huge_utility_that_stands_for_infinity():
    shocks, u = Normal(COV), np.array([0.0, 1.0, -1e12, 0.5])
    absent = np.where(u < -1, -np.inf, u)
    assert_allclose(shocks.probabilities(u), shocks.probabilities(absent), atol=1e-15)
    assert_allclose(shocks.conditional_means(u, 1), shocks.conditional_means(absent, 1), atol=1e-14)
    with pytest.warns(IntegrationWarning, match="lost to rounding"):
        means, terms = shocks.conditional_means(u, 2), shocks.selection(u)
    assert np.isnan(means).all()
    assert_allclose(terms, shocks.selection(absent), atol=1e-14)


def test_cov_is_its_own():
    cov = np.array(COV)
    shocks = Normal(cov)
    cov[0, 0] = shocks.cov[0, 0] = 9
    assert_array_equal(shocks.cov, COV)
    assert repr(Normal(np.eye(2))) == "Normal(cov=[[1, 0], [0, 1]])"


REFUSED = {
    "np.diag(variances)": [1.0, 2.0],
    "not of shape (2, 3)": np.ones((2, 3)),
    "cov[0, 1] must be finite": [[1, np.nan], [0, 1]],
    "cov[0, 1] is 0 and cov[1, 0] is 0.5": [[1, 0], [0.5, 1]],
    "they run from -1 to 3": [[1, 2], [2, 1]],
    "must be positive definite": [[-1, 0], [0, 1]],
    "pass cov + cov.max()": [[0, 0], [0, 1]],
    "within a factor of 1e+06": np.diag([1, 1e-8]),
    "up to 7 alternatives, and cov has 8": np.eye(8),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        Normal(REFUSED[message])


def two_factors(width, seed, wedge=False):
    """Shocks that are all but two factors, under which the first seldom wins.

    With its log probability and the means given that choice, by trapezoids over the factors.
    """
    rng = np.random.default_rng(seed)
    angles, own = rng.uniform(0.8, 1.5, width - 1), rng.uniform(0.01, 0.02, (width - 1, 1))
    angles *= np.r_[0, np.resize([1, -1], width - 2)]
    slack = np.r_[0, rng.uniform(0, 0.8, width - 2)]
    if wedge:
        angles[:2], slack[:2] = (1.5, -1.5), 0.0
    loadings = np.column_stack([np.cos(angles), np.sin(angles)])
    u = 10 * loadings[:, 0] - slack
    f = np.array(np.meshgrid(np.arange(-12, -8.5, 0.01), np.arange(-3, 3, 0.01))).reshape(2, -1)
    room = (-u[:, None] - loadings @ f) / own
    log_below = special.log_ndtr(room)
    log_joint = log_below.sum(axis=0) + stats.norm.logpdf(f).sum(axis=0)
    given = loadings @ f - own * np.exp(stats.norm.logpdf(room) - log_below)
    # The first has only the shock that all share, which changes no choice and no mean given one.
    cov = np.pad(loadings @ loadings.T + np.diag(own[:, 0] ** 2), (1, 0)) + 0.1
    log_share = special.logsumexp(log_joint) + np.log(0.01**2)
    return Normal(cov), np.r_[0, u], log_share, np.r_[0, given @ special.softmax(log_joint)]


@pytest.mark.parametrize(
    ("width", "seed"),
    [(4, 0), (5, 1), (6, 2), *(pytest.param(7, k, marks=pytest.mark.slow) for k in range(4))],
)
def test_a_rare_choice_under_a_nearly_singular_matrix(width, seed):
    shocks, u, log_share, means = two_factors(width, seed)
    assert log_share < -45
    assert_allclose(shocks.log_probabilities(u)[0], log_share, rtol=0, atol=1e-3)
    assert_allclose(shocks.conditional_means(u, 0), means, rtol=0, atol=1e-3 * abs(means).max())


def test_means_whose_terms_cancel():
    """In a thin wedge the slopes of ln P are large and opposed, and magnify their own errors."""
    shocks, u, _, means = two_factors(6, 2, wedge=True)
    assert_allclose(shocks.conditional_means(u, 0), means, rtol=0, atol=5e-4)


def test_a_saddle_point_that_whole_newton_steps_circle():
    corr = np.zeros((4, 4))
    corr[np.triu_indices(4, 1)] = [
        -0.6437051,
        -0.409131,
        -0.671539,
        -0.4134963,
        0.9990797,
        -0.3850202,
    ]
    corr += corr.T + np.eye(4)
    limits, flip = np.c_[[6.41497, -10.37991, 5.84166, -10.86686]], np.array([1, 1, -1, 1])
    halves = (
        log_normal_cdf(limits, corr),
        log_normal_cdf(limits * flip[:, None], corr * np.outer(flip, flip)),
    )
    whole = log_normal_cdf(np.where(flip[:, None] > 0, limits, np.inf), corr)
    assert_allclose(np.logaddexp(*halves), whole, rtol=0, atol=1e-3)


def test_a_warning_where_the_points_do_not_suffice(switch):
    switch(sobol_powers=(2,))
    shocks, u, _, _ = two_factors(5, 1)
    with pytest.warns(IntegrationWarning, match="nearly singular .* may be off by"):
        shocks.log_probabilities(u)

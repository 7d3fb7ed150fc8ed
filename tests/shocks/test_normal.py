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
from gevlogit.shocks._orthant import log_orthant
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
    assert_allclose(log_orthant(limits.T, corr), expected, rtol=0, atol=digits)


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

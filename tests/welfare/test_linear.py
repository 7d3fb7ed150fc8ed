"""With utility linear in income the mean is the change in surplus, whatever the shocks."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.tools.sm_exceptions import EstimationWarning

from gevlogit import DataError
from gevlogit.shocks import Gumbel, Independent, NestedGEV
from gevlogit.welfare import compensating_variation, equivalent_variation
from tests.welfare.cases import (
    FAMILIES,
    INCOME,
    NEW_PRICES,
    PRICES,
    QUALITY,
    linear_utility,
    without,
)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("old", "new"),
    [(QUALITY, QUALITY), (without(1), QUALITY), (QUALITY, without(2)), (without(0), without(3))],
    ids=["prices", "added", "withdrawn", "both"],
)
def test_mean_is_the_logsum(family, old, new):
    shocks = FAMILIES[family]
    before, after = linear_utility(PRICES, old), linear_utility(NEW_PRICES, new)
    expected = (shocks.surplus(after(INCOME)) - shocks.surplus(before(INCOME))) / 0.07
    cv = compensating_variation(shocks, before(INCOME), after, INCOME)
    ev = equivalent_variation(shocks, before, after(INCOME), INCOME)
    assert_allclose([cv.mean(), ev.mean(), cv.logsum(), ev.logsum()], expected, rtol=0, atol=1e-9)


@given(
    seed=st.integers(0, 10**6),
    sigma=st.sampled_from([1.0, 0.3, 0.01, 1e-4]),
    unit=st.sampled_from([1e-6, 1.0, 1e7]),
    size=st.sampled_from([0.01, 1.0, 30.0]),
)
def test_tolerance_holds_at_any_sharpness_and_unit(seed, sigma, unit, size):
    rng = np.random.default_rng(seed)
    shocks = NestedGEV([0, [1, 2, 3], [4, 5]], [sigma, 0.5])
    old = rng.normal(0, 2, (8, 6))
    new = old + size * rng.normal(size=(8, 6)) * (rng.random((8, 6)) < 0.7)
    old[:, 1:][rng.random((8, 5)) < 0.15] = -np.inf
    new[:, 1:][rng.random((8, 5)) < 0.15] = -np.inf
    cv = compensating_variation(
        shocks, old + 5, lambda y: new + y[..., None] / unit, [5 * unit] * 8
    )
    expected = unit * (shocks.surplus(new) - shocks.surplus(old))
    limit = 1e-9 * np.hypot(cv.mean(), cv.std()) + 1e-13 * unit
    np.testing.assert_array_less(np.abs(cv.mean() - expected), limit)
    transitions = cv.transitions()
    assert_allclose(transitions.sum(axis=2), shocks.probabilities(old), atol=1e-9)
    assert_allclose(transitions.sum(axis=1), shocks.probabilities(new), atol=1e-9)


def test_withdrawal_leaves_a_logistic_tail_with_a_dilogarithm_for_variance():
    cv = compensating_variation(Gumbel(), [0, 0], lambda y: y[..., None] + [0, -np.inf], 0)
    assert_allclose(cv.std() ** 2, np.pi**2 / 6 - np.log(2) ** 2, rtol=1e-10)
    q = np.array([1e-9, 0.01, 0.3])
    assert_allclose(cv.quantile(q), np.log(q / (1 - q)), rtol=1e-12)
    assert_array_equal(cv.quantile([0, 0.6, 1]), [-np.inf, 0, 0])
    assert_array_equal(cv.cdf([-np.inf, 0, np.inf]), [0, 1, 1])


def test_draws_of_the_wrong_sign_leave_a_change_of_prices_its_mean():
    slopes, shocks = np.array([[0.1], [0.05], [-0.02]]), Gumbel()
    before, after = linear_utility(slope=slopes), linear_utility(NEW_PRICES, slope=slopes)
    with pytest.warns(EstimationWarning, match="wrong sign in 33% of the draws"):
        cv = compensating_variation(shocks, before(INCOME), after, INCOME, draws=True)
    change = shocks.surplus(after(INCOME)) - shocks.surplus(before(INCOME))
    assert_allclose([cv.mean(), cv.logsum()], (change / slopes[:, 0]).mean(), rtol=1e-9)


def test_draws_of_the_wrong_sign_leave_a_withdrawal_only_its_distribution():
    slopes, shocks = np.array([[0.1], [0.05], [-0.02]]), Gumbel()
    before, after = linear_utility(slope=slopes), linear_utility(NEW_PRICES, without(3), slopes)
    with pytest.warns(UserWarning, match="wrong sign|does not exist"):
        cv = compensating_variation(shocks, before(INCOME), after, INCOME, draws=True)
    with pytest.raises(DataError, match="both signs among the draws"):
        cv.mean()

    eps, own = shocks.rvs((30_000, 4), seed=0), np.arange(30_000) % 3
    values = (after(INCOME)[own] + eps).max(axis=1) - (before(INCOME)[own] + eps).max(axis=1)
    values /= slopes[own, 0]
    x = np.array([-30, -5, 1, 20])
    assert_allclose(cv.cdf(x), (values[:, None] <= x).mean(axis=0), atol=0.01)
    assert_allclose(cv.joint_cdf(1).sum(), cv.cdf(1), atol=1e-9)
    assert_allclose(cv.cdf(cv.quantile([0.02, 0.97])), [0.02, 0.97], rtol=1e-9)


@pytest.mark.parametrize(
    "distribution",
    [stats.laplace(), stats.uniform(), pytest.param(stats.t(1.5), marks=pytest.mark.slow)],
    ids=["kinked", "bounded", "heavy-tailed"],
)
def test_awkward_independent_shocks(distribution):
    shocks, old, new = Independent(distribution), [0, -np.inf, 0.5], np.array([0, 0, -np.inf])
    cv = compensating_variation(shocks, old, lambda y: y[..., None] + new, 0)
    assert_allclose(cv.mean(), shocks.surplus(new) - shocks.surplus(old), rtol=1e-9)


def test_many_alternatives():
    old, new = np.random.default_rng(0).normal(size=(2, 40, 30))
    cv = compensating_variation(Gumbel(), old, lambda y: new + y[:, None], 0)
    assert_allclose(cv.mean(), Gumbel().surplus(new) - Gumbel().surplus(old), atol=1e-9)
    assert_allclose(cv.transitions().sum(axis=1), Gumbel().probabilities(new), atol=1e-9)

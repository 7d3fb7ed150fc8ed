"""Heavy tails, divergence, and utility that stops rising."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import IntegrationWarning, quad
from scipy.special import hyp2f1
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError
from gevlogit.shocks import Gumbel, Independent, NestedGEV
from gevlogit.welfare import compensating_variation, equivalent_variation
from tests.support import recorded

GONE = np.array([0.0, -np.inf])


def closure(b):
    """Two equal alternatives at income 1, and one closes: Pr(Y > y) = 1 / (1 + y^b) from y = 1."""
    return compensating_variation(Gumbel(), [0, 0], lambda y: b * np.log(y[..., None]) + GONE, 1)


def power_integral(b, k):
    """∫ y^(k − 1) / (1 + y^b) from 1 to ∞."""
    return hyp2f1(1, 1 - k / b, 2 - k / b, -1) / (b - k)


@pytest.mark.parametrize("b", [1.001, 1.5, 2.0, 2.01, 55])
def test_power_tails(b):
    cv, loss = closure(b), power_integral(b, 1)
    assert_allclose(cv.mean(), -loss, rtol=1e-9)
    assert_allclose(cv.mean(given="before"), [0, -2 * loss], rtol=1e-8)
    assert_allclose(cv.mean(given="after"), [-loss, np.nan], rtol=1e-8)
    if b > 2:
        assert_allclose(cv.std() ** 2, 2 * (power_integral(b, 2) - loss) - loss**2, rtol=1e-8)
    else:
        with pytest.warns(ValueWarning, match=r"variance .* diverges in case 0"):
            assert cv.std() == np.inf
        assert "variance of compensating variation diverges" in cv.summary().extra_txt


@pytest.mark.parametrize("b", [0.05, 0.999, 1.0])
def test_a_divergent_mean_is_infinite_and_the_rest_still_works(b):
    with pytest.warns(ValueWarning, match="mean of compensating variation diverges"):
        cv = closure(b)
    assert cv.mean() == -np.inf
    assert list(cv.mean(given="before")) == [0, -np.inf]
    assert_allclose(cv.quantile([0.1, 0.25]), 1 - np.array([9, 3]) ** (1 / b), rtol=1e-10)
    assert_allclose(cv.transitions(), [[0.5, 0], [0.5, 0]], atol=1e-9)
    assert cv.population().loc["all", "mean"] == -np.inf


def test_only_the_cases_and_choices_that_diverge_are_infinite():
    b = np.array([3.0, 0.7])[:, None]
    gone = np.array([0, -np.inf, -np.inf])
    with pytest.warns(ValueWarning, match="in case 1,"):
        cv = compensating_variation(
            NestedGEV([[0, 1], 2], 0.4),
            np.zeros((2, 3)),
            lambda y: b * np.log(y[:, None]) + gone,
            1,
        )
    assert list(np.isfinite(cv.mean())) == [True, False]
    # The nest-mate is a close substitute, so its tail falls with the power 0.7 / 0.4.
    assert list(np.isfinite(cv.mean(given="before")[1])) == [True, True, False]


@pytest.mark.parametrize("k", [2.0, 200.0])
def test_bounded_utility_leaves_some_beyond_compensation(k):
    with pytest.warns(ValueWarning, match="diverges"):
        cv = compensating_variation(Gumbel(), [-k, -k], lambda y: GONE - k / y[..., None], 1)
    assert cv.mean() == -np.inf
    assert_allclose(cv.cdf(-1e30), 1 / (1 + np.exp(k)), rtol=1e-9)
    assert cv.quantile(0.5 / (1 + np.exp(k))) == -np.inf
    assert_allclose(cv.transitions().sum(axis=1), 0.5, atol=1e-9)


def test_a_gain_can_diverge_too():
    def utility(y):
        return 0.8 * np.arcsinh(y[..., None]) + np.zeros(2)

    with pytest.warns(ValueWarning, match="diverges"):
        cv = compensating_variation(Gumbel(), GONE, utility, 0)
    assert cv.mean() == cv.mean(given="before")[0] == np.inf
    assert_allclose(cv.quantile(0.9), np.sinh(np.log(9) / 0.8))
    with pytest.warns(ValueWarning, match="mean of equivalent variation diverges"):
        assert equivalent_variation(Gumbel(), utility, GONE, 0).mean() == -np.inf


def translog(prices):
    """Utility turns down where less than e² is left to spend."""
    return lambda y: (np.log(y[..., None] - prices) - 2) ** 2 + np.zeros(2)


def test_falling_utility_is_refused_by_case():
    income = np.array([100.0, 15.0, 400.0, 12.0])
    with pytest.raises(DataError, match=r"does not rise .* cases 1, 3,"):
        compensating_variation(Gumbel(), translog([1, 10]), translog([1, 11]), income)


def test_a_turn_is_refused_only_where_it_is_needed():
    # The threshold is 41 below income, and the turn 44 below.
    cv = compensating_variation(Gumbel(), translog([1, 42]), translog([1, 1]), 52.4)
    old = translog([1, 42])(np.array(52.4))
    gain = quad(lambda y: 1 / (1 + np.exp(old[0] - (np.log(y - 1) - 2) ** 2)), 11.4, 52.4)[0]
    assert_allclose(cv.mean(), gain, rtol=1e-9)
    with pytest.raises(DataError, match="does not rise"):
        compensating_variation(Gumbel(), [old[0], -np.inf], translog([1, 1]), 52.4)


def test_satiation_is_refused_only_if_anyone_gets_there():
    def quadratic(peak):
        return lambda y: GONE + (y - y**2 / (2 * peak))[..., None]

    with pytest.raises(DataError, match="does not rise"):
        compensating_variation(Gumbel(), [0, 0], quadratic(10), 0)
    loss = quad(lambda y: 1 / (1 + np.exp(y - y**2 / 200)), 0, 100)[0]
    assert_allclose(compensating_variation(Gumbel(), [0, 0], quadratic(100), 0).mean(), -loss)


def test_a_dip_between_the_thresholds_is_refused():
    def utility(y):
        return (y - 2 * np.exp(-((y - 3.5) ** 2) * 8))[..., None] - [0, 6]

    with pytest.raises(DataError, match="does not rise"):
        compensating_variation(Gumbel(), [0, 0], utility, 0)


def test_utility_that_ignores_income_is_refused():
    with pytest.raises(DataError, match="does not rise"):
        compensating_variation(Gumbel(), [0, 0], lambda y: y[..., None] * [0, 1] - 1, 0)


def test_a_missed_tolerance_is_reported():
    def stairs(y):
        return (y + np.floor(1e4 * y) / 1e4)[..., None] - [0, 3]

    with pytest.warns(IntegrationWarning, match="missed tol=1e-09 in case 0"):
        cv = compensating_variation(Gumbel(), [0, 0], stairs, 0)
    with pytest.warns(IntegrationWarning, match="missed tol"):
        assert cv.summary().extra_txt.count("missed tol=1e-09") == 1


def test_the_summary_repeats_what_the_shocks_report():
    shocks = Independent([stats.gamma(0.05), stats.gamma(0.2)])
    with recorded():
        cv = compensating_variation(shocks, [0, 0], lambda y: y[..., None] + np.zeros(2), 0)
        assert cv.summary().extra_txt.count("integrals over these shocks may be off") == 1

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gamma
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit.shocks import Gumbel
from gevlogit.welfare import Expenditure
from tests.welfare.brute_force import assert_mean, assert_share, simulate
from tests.welfare.cases import FAMILIES, GEV, PRICES, QUALITY, linear_utility, log_utility


@pytest.mark.parametrize("family", FAMILIES)
def test_linear_utility_gives_the_surplus_and_the_ordinary_probabilities(family):
    shocks, utility, level = FAMILIES[family], linear_utility(), np.array([-40.0, 1.0, 300.0])
    spend = Expenditure(shocks, utility, level)
    assert_allclose(spend.mean(), (level - shocks.surplus(utility(0.0))) / 0.07, rtol=1e-9)
    expected = np.tile(shocks.probabilities(utility(0.0)), (3, 1))
    assert_allclose(spend.choice_probabilities(), expected, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_shephards_lemma(family):
    shocks, step = FAMILIES[family], 1e-3 * np.eye(4)
    up, down = (Expenditure(shocks, log_utility(PRICES + s), 22.0).mean() for s in (step, -step))
    hicksian = Expenditure(shocks, log_utility(), 22.0).choice_probabilities()
    assert_allclose((up - down) / 2e-3, hicksian, atol=1e-7)


@pytest.mark.parametrize("b", [1.5, 4.0])
def test_log_utility_gives_a_weibull_law(b):
    spend = Expenditure(Gumbel(), lambda y: b * np.log(y[..., None]) + np.log([1, 3]), 7.0)
    scale = (np.exp(7) / 4) ** (1 / b)
    assert_allclose(spend.mean(), scale * gamma(1 + 1 / b), rtol=1e-9)
    assert_allclose(spend.std() ** 2, scale**2 * gamma(1 + 2 / b) - spend.mean() ** 2, rtol=1e-9)
    assert_allclose(spend.cdf([-1, scale]), [0, 1 - np.exp(-1)], rtol=1e-12)
    assert_allclose(spend.quantile(0.5), scale * np.log(2) ** (1 / b), rtol=1e-12)
    assert repr(spend) == "<Expenditure for cases of shape () and 2 alternatives>"


def test_an_atom_at_the_bottom_of_the_support():
    shocks = GEV["nested"]

    def utility(y):
        return QUALITY + [1.0, 0.8, 0.5, 0.3] * np.sqrt(y[..., None] - [0, 0, 0, 1])

    spend = Expenditure(shocks, utility, 3.0)
    people = simulate(
        np.c_[np.zeros(20_000), shocks.rvs(20_000, seed=0)],
        np.r_[3.0, [-np.inf] * 4],
        lambda y: np.c_[np.full(len(y), -np.inf), utility(y)],
        -1,
        1e3,
    )
    assert_mean(spend.mean(), people.income)
    assert_share(spend.cdf(0), people.income <= 1e-9)
    assert_share(spend.choice_probabilities(), np.eye(4)[people.second - 1])
    assert_allclose(spend.choice_probabilities().sum(), 1, atol=1e-9)


def test_a_heavy_lower_tail_diverges():
    with pytest.warns(ValueWarning, match="mean of expenditure diverges"):
        spend = Expenditure(Gumbel(), lambda y: 0.9 * np.arcsinh(y[..., None]) + np.zeros(2), 0)
    assert spend.mean() == -np.inf


def test_draws_mix_the_laws():
    slopes = np.array([[5.0], [6.0], [7.0]])
    apart = Expenditure(Gumbel(), log_utility(slope=slopes), 22.0)
    mixed = Expenditure(Gumbel(), log_utility(slope=slopes), 22.0, draws=True)
    assert_allclose(mixed.mean(), apart.mean().mean(), rtol=1e-9)
    assert_allclose(mixed.cdf(45), apart.cdf(45).mean(), rtol=1e-12)
    assert_allclose(mixed.choice_probabilities(), apart.choice_probabilities().mean(0), atol=1e-9)

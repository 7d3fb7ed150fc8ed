"""Welfare under jointly normal shocks, and under a user's generating function."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit.shocks import CustomGEV, NestedGEV, Normal
from gevlogit.welfare import Expenditure, compensating_variation, equivalent_variation
from tests.shocks.families import COV, GEV, nested_generator
from tests.welfare.brute_force import assert_mean, assert_share, pairs, simulate
from tests.welfare.cases import INCOME, NEW_PRICES, linear_utility, log_utility, without
from tests.welfare.test_density import slope
from tests.welfare.test_simulation import POLICIES, check

#: Every policy. The default suite takes the one that changes the choice set.
every_policy = pytest.mark.parametrize(
    "policy",
    [
        name if name == "added and withdrawn" else pytest.param(name, marks=pytest.mark.slow)
        for name in POLICIES
    ],
)


def normal_draws(n, cov=COV):
    return np.random.default_rng(1).multivariate_normal(np.zeros(len(cov)), cov, n)


@every_policy
def test_normal_shocks_against_simulation(policy):
    before, after = POLICIES[policy]
    people = simulate(normal_draws(10_000), before(np.array(INCOME)), after, -1e3, 1e4, 60)
    cv = compensating_variation(Normal(COV), before, after, INCOME)
    check(cv, INCOME - people.income, people.first, people.second)
    assert_allclose(cv.pdf(-4.1), slope(cv.cdf, -4.1), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("width", [4, 7])
def test_equivalent_variation_against_a_million_normal_choosers(width):
    rng = np.random.default_rng(width)
    root = rng.normal(size=(width, width + 2)) / np.sqrt(width)
    cov, (old, new) = root @ root.T, rng.uniform(0, 25, (2, width))
    before, after = log_utility(old, 0.0), log_utility(new, 0.0)
    eps = normal_draws(1_000_000, cov)
    best = (after(INCOME) + eps).max(axis=1, keepdims=True)
    needed = old + np.exp((best - eps) / 6)
    values = needed.min(axis=1) - INCOME

    ev = equivalent_variation(Normal(cov), before, after, INCOME)
    assert_mean(ev.mean(), values)
    assert_mean(ev.std() ** 2, (values - ev.mean()) ** 2)
    choices = needed.argmin(axis=1), (after(INCOME) + eps).argmax(axis=1)
    assert_share(ev.transitions(), pairs(*choices, width))


def test_linear_utility_gives_the_change_in_the_normal_surplus():
    shocks, before, after = Normal(COV), linear_utility(), linear_utility(NEW_PRICES, without(0))
    cv = compensating_variation(shocks, before, after, INCOME)
    expected = (shocks.surplus(after(INCOME)) - shocks.surplus(before(INCOME))) / 0.07
    assert_allclose([cv.mean(), cv.logsum(), cv.population()["mean"].item()], expected, rtol=1e-9)


def test_a_lognormal_tail():
    """With one alternative swapped for another, ln Y is normal; its variance lies far out."""
    shocks, b = Normal([[1, 0.28], [0.28, 1]]), 0.3
    cv = compensating_variation(shocks, [0, -np.inf], log_utility(0, [-np.inf, 0], b), 1.0)
    variance = 1.44 / b**2
    assert_allclose(1 - cv.mean(), np.exp(variance / 2), rtol=1e-9)
    assert_allclose(cv.std() ** 2, np.expm1(variance) * np.exp(variance), rtol=1e-9)


def test_expenditure_under_normal_shocks():
    prices = np.array([5.0, 12.0, np.inf, 16.0])
    needed = prices + np.exp((22 - normal_draws(50_000)) / 6)
    spend = Expenditure(Normal(COV), log_utility(prices, 0.0), 22.0)
    least, choices = needed.min(axis=1), np.eye(4)[needed.argmin(axis=1)]
    assert_mean(spend.mean(), least)
    assert_share(spend.choice_probabilities(), choices)
    assert_share(spend.joint_cdf(42), choices * (least <= 42)[:, None])
    assert_allclose(spend.pdf(42), slope(spend.cdf, 42), atol=1e-10)


@every_policy
@pytest.mark.parametrize(
    "variation",
    [compensating_variation, pytest.param(equivalent_variation, marks=pytest.mark.slow)],
)
@pytest.mark.filterwarnings("ignore:The (mean|variance) of equivalent variation diverges")
def test_the_nested_logits_generator(variation, policy):
    ours, theirs = (
        variation(shocks, *POLICIES[policy], INCOME)
        for shocks in (CustomGEV(nested_generator(), 4), GEV["nested"])
    )
    for ask in (
        lambda w: [w.mean(), w.std(), w.logsum(), w.cdf(-1), w.pdf(-1), w.quantile(0.3)],
        lambda w: [*w.atoms(), w.compensated_shares(), w.mean(given="before")],
        lambda w: [w.transitions(), w.transitions(compensated=False), w.joint_pdf(-1)],
    ):
        assert_allclose(ask(ours), ask(theirs), rtol=1e-9, atol=1e-11)


def test_expenditure_with_draws_under_the_nested_logits_generator():
    ours, theirs = (
        Expenditure(shocks, log_utility(slope=np.c_[[5.5, 6.0]]), 22.0, draws=True)
        for shocks in (CustomGEV(nested_generator(), 4), GEV["nested"])
    )
    assert_allclose(ours.mean(), theirs.mean(), rtol=1e-10)
    assert_allclose(ours.joint_cdf(40), theirs.joint_cdf(40), atol=1e-10)


def test_a_heavy_tail_runs_beyond_the_range_of_the_generators_powers():
    def loss(shocks, b):
        after = log_utility(quality=without(0), slope=b)
        return compensating_variation(shocks, log_utility(slope=b), after, INCOME).mean()

    ours = CustomGEV(nested_generator((0.1, 0.1), 1.0), 4)
    theirs = NestedGEV([[0, 2], [1, 3]], 0.1)
    assert_allclose(loss(ours, 0.12), loss(theirs, 0.12), rtol=1e-9)
    with pytest.warns(ValueWarning, match="diverges"):
        assert loss(ours, 0.09) == -np.inf

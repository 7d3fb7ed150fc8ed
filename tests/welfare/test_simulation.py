"""The whole joint distribution against choosers drawn from the shocks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gevlogit.welfare import compensating_variation, equivalent_variation
from tests.crossing import slow
from tests.welfare.brute_force import assert_mean, assert_share, pairs, simulate
from tests.welfare.cases import (
    FAMILIES,
    GEV,
    INCOME,
    NEW_PRICES,
    PRICES,
    QUALITY,
    log_utility,
    without,
)

N = 10_000


def root_utility(prices, quality=QUALITY):
    return lambda y: quality + np.array([0.3, 0.35, 0.25, 0.3]) * np.sqrt(y[..., None] - prices)


def taxed(y):
    return QUALITY + 0.08 * np.minimum(y, 60 + 0.4 * y + 1)[..., None] - 0.08 * NEW_PRICES


POLICIES = {
    "prices": (log_utility(), log_utility(NEW_PRICES)),
    "added and withdrawn": (log_utility(PRICES, without(1)), log_utility(NEW_PRICES, without(2))),
    "worth having as soon as affordable": (
        root_utility(PRICES, without(3)),
        root_utility(np.array([5.0, 40.0, 90.0, 90.0]), QUALITY + np.array([0, 0, 2.5, 2.5])),
    ),
    "a pole": (
        log_utility(PRICES, without(0), 0.3),
        log_utility(np.array([30.0, 8.0, 32.0, 29.0]), QUALITY + np.array([2, 0, 0, 0]), 0.3),
    ),
    "a tax bracket": (lambda y: QUALITY + 0.08 * (y[..., None] - PRICES), taxed),
}


def check(welfare, values, before, after):
    assert_mean(welfare.mean(), values)
    assert_mean(welfare.std() ** 2, (values - welfare.mean()) ** 2)
    joint = pairs(before, after, 4)
    assert_share(welfare.transitions(), joint)

    for x in np.quantile(values, [0.1, 0.35, 0.6, 0.9]) + 1e-4:
        assert_share(welfare.cdf(x), values <= x)
    assert_share(welfare.joint_cdf(x), joint * (values <= x)[:, None, None])
    assert_allclose(welfare.joint_cdf(x).sum(), welfare.cdf(x), atol=1e-8)

    compensated = after if welfare.measure == "cv" else before
    assert_share(welfare.compensated_shares(), np.eye(4)[compensated])
    points, masses = welfare.atoms()
    assert_share(masses, (np.abs(values[:, None] - points) < 1e-11) * np.eye(4)[compensated])

    groups = {"before": np.eye(4)[before], "after": np.eye(4)[after], "both": joint}
    for given, members in groups.items():
        means = welfare.mean(given=given)
        for cell in np.argwhere(members.sum(axis=0) > 200):
            assert_mean(means[tuple(cell)], values[members[(slice(None), *cell)] == 1])
    assert_allclose(np.nansum(means * welfare.transitions()), welfare.mean(), rtol=1e-8)


@pytest.mark.parametrize(
    ("family", "policy"),
    [(family, "prices") for family in FAMILIES]
    + [(family, "added and withdrawn") for family in FAMILIES if family != "normal"]
    + [slow("normal", "added and withdrawn")]
    + [("nested", policy) for policy in list(POLICIES)[2:]],
)
def test_compensating_variation(family, policy):
    shocks, (before, after) = FAMILIES[family], POLICIES[policy]
    eps = shocks.rvs(N, seed=1, n_alternatives=4)
    income = np.array(INCOME)
    people = simulate(eps, before(income), after, -1e3, 1e4, 60)
    cv = compensating_variation(shocks, before(income), after, INCOME)
    check(cv, INCOME - people.income, people.first, people.second)

    assert_allclose(cv.transitions().sum(axis=1), shocks.probabilities(before(income)), atol=1e-9)
    ordinary = cv.transitions(compensated=False)
    assert_share(ordinary, pairs(people.first, (after(income) + eps).argmax(axis=1), 4))
    assert_allclose(ordinary.sum(axis=0), shocks.probabilities(after(income)), atol=1e-9)
    change = (after(income) + eps).max(axis=1) - (before(income) + eps).max(axis=1)
    assert_share(
        cv.population().loc["all", ["gain", "lose"]], np.c_[change > 1e-12, change < -1e-12]
    )


@pytest.mark.parametrize("policy", list(POLICIES)[:2])
def test_equivalent_variation(policy):
    shocks, (before, after) = GEV["ordered"], POLICIES[policy]
    people = simulate(shocks.rvs(N, seed=2), after(INCOME), before, 0, 1e4)
    ev = equivalent_variation(shocks, before, after(INCOME), INCOME)
    check(ev, people.income - INCOME, people.second, people.first)
    ordinary = ev.transitions(compensated=False)
    assert_allclose(ordinary.sum(axis=1), shocks.probabilities(before(INCOME)), atol=1e-9)


def test_random_coefficients():
    shocks, rng = GEV["nested"], np.random.default_rng(3)
    slopes = np.exp(rng.normal(2, 0.2, (30, 1)))
    quality, chances = QUALITY * rng.normal(1, 1, (30, 1)), rng.dirichlet(np.ones(30))
    closed = quality + without(2, np.zeros(4))
    cv = compensating_variation(
        shocks,
        log_utility(PRICES, quality, slopes)(INCOME),
        log_utility(NEW_PRICES, closed, slopes),
        INCOME,
        draws=chances,
    )
    own = rng.choice(30, N, p=chances)
    people = simulate(
        shocks.rvs(N, seed=4),
        log_utility(PRICES, quality[own], slopes[own])(INCOME),
        log_utility(NEW_PRICES, closed[own], slopes[own]),
        0,
        1e4,
    )
    values = INCOME - people.income
    check(cv, values, people.first, people.second)
    assert_share(0.05, values <= cv.quantile(0.05))

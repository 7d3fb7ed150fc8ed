"""The densities against the paper's formulas, and against the c.d.f.s that they integrate to."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import IntegrationWarning

import gevlogit as gl
from gevlogit.shocks import Gumbel, NestedGEV
from gevlogit.welfare import Expenditure, compensating_variation, equivalent_variation
from tests.shocks.families import KINDS as GEV_KINDS
from tests.shocks.families import random_gev, seeds
from tests.support import KINDS, build
from tests.welfare.brute_force import assert_share, simulate
from tests.welfare.cases import FAMILIES, GEV, INCOME, NEW_PRICES, PRICES, QUALITY, log_utility
from tests.welfare.test_results import CURVED, STRAIGHT, policy
from tests.welfare.test_simulation import POLICIES, taxed


def gauss(cuts, n=16):
    points, weights = np.polynomial.legendre.leggauss(n)
    halves = np.diff(cuts)[:, None] / 2
    return (np.c_[cuts[:-1]] + halves * (points + 1)).ravel(), (halves * weights).ravel()


def slope(function, x, step=1e-3):
    near, far = (function(x + h) - function(x - h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def test_corollary_3_in_the_nested_logit():
    theta, x = 0.45, -1.5
    before, after = log_utility()(INCOME), log_utility(NEW_PRICES)
    cv = compensating_variation(NestedGEV([0, [1, 2, 3]], theta), before, after, INCOME)
    now = after(INCOME - x)
    y = np.exp(np.maximum(before, now))
    powers = np.r_[0, y[1:] ** (1 / theta)]
    nest = powers.sum()
    g = y[0] + nest**theta
    first = np.r_[y[0], nest ** (theta - 1) * powers[1:]]
    second = (theta - 1) / theta * nest ** (theta - 2) * np.outer(powers, powers)
    expected = (np.outer(first, first) - g * second) / g**2 * 6 / (INCOME - x - NEW_PRICES)
    expected *= np.outer(now < before, now >= before)
    assert np.count_nonzero(expected) == 4
    assert_allclose(cv.joint_pdf(x), expected, rtol=1e-9)
    assert_allclose(cv.pdf(x), expected.sum(), rtol=1e-9)


@pytest.mark.parametrize("variation", [compensating_variation, equivalent_variation])
@pytest.mark.parametrize(
    ("family", "name"),
    [("ordered", "prices"), ("cross-nested", "added and withdrawn")],
)
def test_densities_and_atoms_integrate_to_the_cdfs(variation, family, name):
    found = variation(FAMILIES[family], *POLICIES[name], INCOME)
    values, masses = found.atoms()
    low, high = -15.0, 4.5
    inside = (values > low) & (values <= high)
    x, weights = gauss(np.unique([low, high, *values[inside]]), 10)
    joint = np.tensordot(weights, [found.joint_pdf(at) for at in x], 1) + np.diag(masses * inside)
    assert_allclose(joint, found.joint_cdf(high) - found.joint_cdf(low), atol=1e-9)
    total = weights @ found.pdf(x) + masses @ inside
    assert_allclose(total, found.cdf(high) - found.cdf(low), atol=1e-9)


@pytest.mark.parametrize("kind", GEV_KINDS)
@settings(max_examples=3)
@given(seeds)
def test_the_density_is_the_slope_of_the_cdf(kind, seed):
    rng = np.random.default_rng(seed)
    shocks = random_gev(kind, rng, smallest=0.3)
    quality, old, new = rng.uniform(0, [[[1]], [[20]], [[20]]], (3, 2, shocks.n_alternatives))
    cv = compensating_variation(shocks, log_utility(old, quality), log_utility(new, quality), 90.0)
    edges = np.sort(old - new, axis=1)
    x = (edges[:, 0] + edges[:, 1]) / 2
    assert_allclose(cv.pdf(x), slope(cv.cdf, x, 1e-4), atol=1e-9)


@pytest.mark.parametrize("variation", [compensating_variation, equivalent_variation])
def test_at_a_jump_the_density_is_the_limit_from_the_right(variation):
    found = variation(GEV["nested"], *POLICIES["prices"], INCOME)
    values = np.sort(found.atoms()[0])
    assert_allclose(found.pdf(values), found.pdf(values + 1e-9), rtol=1e-7)
    assert found.pdf(values[0]) > 0
    assert_array_equal(found.pdf([-np.inf, -1e300, values[0] - 1e-9, values[-1], np.inf]), 0)


@pytest.mark.parametrize("name", list(POLICIES)[2:])
def test_where_alternatives_become_affordable(name):
    cv = compensating_variation(GEV["nested"], *POLICIES[name], INCOME)
    x = np.arange(-40.37, 95, 15)
    assert np.count_nonzero(cv.pdf(x)) > 1
    assert_allclose(cv.pdf(x), slope(cv.cdf, x), atol=1e-10)


def test_beside_a_kink():
    cv = compensating_variation(Gumbel(), taxed(np.array(INCOME)) + np.eye(4)[1], taxed, INCOME)
    x = INCOME - 61 / 0.6 + np.array([1e-3, -1e-3])
    assert_allclose(cv.pdf(x), slope(cv.cdf, x, 4e-4), rtol=1e-7)
    assert_allclose(cv.pdf(x[1]) / cv.pdf(x[0]), 0.4, rtol=1e-3)


def test_beside_a_pole_and_far_into_a_tail():
    """With one alternative swapped for another, ln Y is logistic."""
    with pytest.warns(UserWarning, match="diverges"):
        cv = compensating_variation(
            Gumbel(), [0, -np.inf], lambda y: 0.5 * np.log(y[..., None] - [np.inf, 3]), 4.0
        )
    left = 2.0 ** np.array([-30, -10, 0, 20, 50])
    expected = 0.5 / np.sqrt(left) / (1 + np.sqrt(left)) ** 2
    assert_allclose(cv.pdf(1 - left), expected, rtol=1e-8)
    assert cv.pdf(1.5) == 0


def test_an_infinite_marginal_utility_is_reported():
    spend = Expenditure(Gumbel(), lambda y: np.sqrt(y[..., None] - [1, 2]), 3.0)
    with pytest.warns(IntegrationWarning, match="density in case 0 .* infinite, zero or not"):
        spend.pdf(2.0)


def test_draws_mix_the_densities_whatever_their_sign():
    slopes, chances = np.array([[0.05], [-0.08], [0.3]]), np.array([0.5, 0.2, 0.3])
    change, x = np.array([0.0, 0.4, -0.9, 0.1]), np.array([-4.0, -0.7, 0.9, 6.0])
    with pytest.warns(UserWarning, match="wrong sign|does not exist"):
        cv = compensating_variation(
            Gumbel(),
            np.tile(QUALITY, (3, 1)),
            lambda y: QUALITY + change + slopes * y[..., None],
            0.0,
            draws=chances,
        )
    assert_allclose(cv.pdf(x), slope(cv.cdf, x), atol=1e-11)
    assert_allclose(cv.joint_pdf(x[1]), slope(cv.joint_cdf, x[1], 1e-2), atol=1e-9)


def test_shapes_and_bad_points():
    cv = compensating_variation(Gumbel(), *POLICIES["prices"], np.full((2, 3), INCOME))
    assert cv.pdf(np.zeros((5, 1, 1))).shape == (5, 2, 3)
    assert cv.pdf(np.zeros((0, 1, 1))).shape == (0, 2, 3)
    assert cv.joint_pdf(np.zeros((2, 3))).shape == (2, 3, 4, 4)
    for method in (cv.pdf, cv.joint_pdf):
        with pytest.raises(ValueError, match="x must be a number"):
            method(np.nan)


QUICK = [("NestedLogit", "cv", "cost"), ("MNLogit", "ev", "income"), ("MixedLogit", "cv", "income")]


@pytest.mark.parametrize(
    ("kind", "measure", "money"),
    [
        case if case in QUICK else pytest.param(*case, marks=pytest.mark.slow)
        for case in product(KINDS, ["cv", "ev"], ["income", "cost"])
    ],
)
def test_after_a_fit(table, kind, measure, money):
    old = table[table["case"] < 3]
    options = {"draws": 64} if kind == "MixedLogit" else {}
    formula, column = (CURVED, "income") if money == "income" else (STRAIGHT, "price")
    fit = build(kind, table, formula, **options).fit(rum=True)
    before = old[old["alt"] != "b"]
    found = fit.welfare(policy(old), data=before, measure=measure, **{money: column})
    x = pd.Series([-1.7, -0.4, -0.9], index=found.mean().index)[::-1]
    assert (found.pdf(x) > 1e-4).all()
    assert_allclose(found.pdf(x), slope(found.cdf, x), atol=1e-8)
    joint = found.joint_pdf(x)
    pd.testing.assert_frame_equal(joint, slope(found.joint_cdf, x), atol=1e-8, rtol=0)
    assert_allclose(joint.sum(axis=1).groupby("case").sum(), found.pdf(x), rtol=1e-10)
    assert_array_equal(pickle.loads(pickle.dumps(found)).pdf([-0.4, 1])[-0.4], found.pdf(-0.4))


def test_a_result_saved_without_data_refuses(table, tmp_path):
    fit = build("MNLogit", table, CURVED).fit()
    old = table[table["case"] < 3]
    fit.welfare(policy(old), income="income", data=old).save(tmp_path / "w", remove_data=True)
    with pytest.raises(gl.DataError, match="remove_data=True"):
        gl.load(tmp_path / "w").pdf(0)


# Expenditure.


def test_equation_14_in_the_logit():
    y, level = np.array([[20.5], [35.0], [70.0]]), np.array([22.0, 23.0])
    spend = Expenditure(Gumbel(), log_utility(), level)
    left = np.maximum(y[..., None] - PRICES, 0)
    terms = np.exp(QUALITY - level[:, None]) * left**6
    rates = 6 * np.exp(QUALITY - level[:, None]) * left**5
    expected = np.exp(-terms.sum(axis=-1, keepdims=True)) * rates
    assert_allclose(spend.joint_pdf(y), expected, rtol=1e-9)
    assert_allclose(spend.pdf(y), expected.sum(axis=-1), rtol=1e-9)
    assert spend.joint_cdf(np.empty((0, 1))).shape == (0, 2, 4)


@pytest.mark.parametrize("family", ["nested", pytest.param("normal", marks=pytest.mark.slow)])
def test_the_joint_density_of_expenditure_integrates_to_its_cdf(family):
    slopes = np.array([[5.8], [6.0]])
    spend = Expenditure(FAMILIES[family], log_utility(slope=slopes), 22.0, draws=True)
    y, weights = gauss(np.array([30.0, 36, 45]))
    low, high, everyone, nobody = spend.joint_cdf([30, 45, np.inf, -np.inf])
    assert_allclose(weights @ spend.joint_pdf(y), high - low, atol=1e-9)
    assert_allclose(high.sum(), spend.cdf(45), atol=1e-9)
    assert_allclose(everyone, spend.choice_probabilities(), atol=1e-9)
    assert not nobody.any()


def test_the_joint_law_of_expenditure_with_atoms_against_simulation():
    shocks, n = GEV["nested"], 10_000

    def utility(y):
        return QUALITY + [1.0, 0.8, 0.5, 0.3] * np.sqrt(y[..., None] - [0, 0, 0, 1])

    people = simulate(
        np.c_[np.zeros(n), shocks.rvs(n, seed=0)],
        np.r_[3.0, [-np.inf] * 4],
        lambda y: np.c_[np.full(len(y), -np.inf), utility(y)],
        -1,
        1e3,
    )
    spend = Expenditure(shocks, utility, 3.0)
    y = np.array([0.0, 1.0])
    joint = spend.joint_cdf(y)
    within = people.income[:, None, None] <= y[:, None] + 1e-9
    assert_share(joint, np.eye(4)[people.second - 1, None] * within)
    assert_allclose(joint.sum(axis=1), spend.cdf(y), atol=1e-9)

"""The GEV families against their textbook formulas, and at the extremes."""

from decimal import Decimal, localcontext
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import integrate, special

from gevlogit.shocks import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV
from gevlogit.shocks._gev import GraphGEV
from gevlogit.shocks._nest_graph import NestGraph, NestMembers

from .families import GEV, KINDS, gradient, random_gev, random_utilities, seeds

U = np.array([0.3, -0.4, 1.1, 0.0])


def textbook(u, weights, sigma, delta):
    """S, q(a|r), Q(r) and inclusive values, straight from the generating function."""
    sigma = np.asarray(sigma)
    terms = weights * np.exp(u / sigma[:, None])
    inner = terms.sum(axis=1)
    outer = inner ** (sigma / delta)
    surplus = delta * (np.log(outer.sum()) + np.euler_gamma)
    return surplus, terms / inner[:, None], outer / outer.sum(), sigma * np.log(inner)


def windows(weights, width):
    return sum(w * np.eye(width + len(weights) - 1, width, -m) for m, w in enumerate(weights))


@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("nested", np.array([[1, 0, 1, 0], [0, 1, 0, 1]])),
        ("ordered", windows([0.2, 0.5, 0.3], 4)),
        ("crossed", GEV["crossed"].allocations ** (1.5 / np.array([[0.2], [0.9]]))),
    ],
)
def test_generating_function(name, weights):
    shocks = GEV[name]
    surplus, within, shares, inclusive = textbook(U, weights, shocks.sigma, shocks.delta)
    assert_allclose(shocks.surplus(U), surplus, rtol=1e-13)
    assert_allclose(shocks.within_nest_shares(U), within, rtol=1e-13)
    assert_allclose(shocks.nest_shares(U), shares, rtol=1e-13)
    assert_allclose(np.exp(shocks.inclusive_values(U)), np.exp(inclusive), rtol=1e-13)
    assert_allclose(shocks.probabilities(U), shares @ within, rtol=1e-13)
    assert_allclose(shocks.selection(U), surplus - U, rtol=1e-13)


def test_gumbel_matches_scipy():
    shocks = GEV["gumbel"]
    z = (U + shocks.loc) / 0.7
    assert_allclose(shocks.probabilities(U), special.softmax(z))
    assert_allclose(shocks.surplus(U), 0.7 * (special.logsumexp(z) + np.euler_gamma))
    assert_allclose(
        shocks.selection(U), shocks.loc + 0.7 * (np.euler_gamma - special.log_softmax(z))
    )


def test_scales_and_shares_of_a_tree_follow_the_opening_brackets():
    shocks = NestedGEV([[0, [1, 2]], [3]], [0.8, 0.3, 0.5])
    inner = 0.3 * special.logsumexp(U[1:3] / 0.3)
    outer = 0.8 * np.logaddexp(U[0] / 0.8, inner / 0.8)
    assert_allclose(shocks.inclusive_values(U), [outer, inner, U[3]], atol=1e-14)
    shares = shocks.probabilities(U)
    members = np.array([[1, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    assert_allclose(shocks.nest_shares(U), members @ shares)
    assert_allclose(shocks.within_nest_shares(U), members * shares / (members @ shares)[:, None])


def test_gaps_in_the_order_are_alternatives_never_on_offer():
    sigma = np.linspace(0.3, 1, 7)
    gappy = OrderedGEV(3, [0.3, 0.7], sigma, positions=[5, 0, 1])
    full = OrderedGEV(6, [0.3, 0.7], sigma)
    u = np.array([U[1], U[2], -np.inf, -np.inf, -np.inf, U[0]])
    assert_allclose(gappy.probabilities(U[:3]), full.probabilities(u)[[5, 0, 1]])
    assert_allclose(gappy.nest_shares(U[:3]), full.nest_shares(u))
    assert_allclose(gappy.inclusive_values(U[:3]), full.inclusive_values(u))
    assert_allclose(gappy.within_nest_shares(U[:3]), full.within_nest_shares(u)[:, [5, 0, 1]])


def test_ordered_shocks_do_not_have_the_mean_of_a_gumbel():
    expected = 0.8 * (np.euler_gamma + np.log(np.sum(np.array([0.2, 0.5, 0.3]) ** (0.5 / 0.8))))
    assert_allclose(GEV["ordered"].mean(), np.full(4, expected))


def test_a_scale_above_its_parents_keeps_the_formulas():
    graph = NestGraph(
        4,
        [
            NestMembers(np.arange(3)),
            NestMembers(np.array([2, 3])),
            NestMembers(np.arange(0), (0, 1)),
        ],
    )
    weights, sigma = np.array([[1, 0, 0.4, 0], [0, 0, 0.6, 1]]), [2.5, 0.5]
    shifts = [0, -np.inf, 2.5 * np.log(0.4), 0.5 * np.log(0.6), 0, 0, 0]
    formulas = GraphGEV(graph, [*sigma, 1], shifts)
    surplus, within, shares, _ = textbook(U, weights, sigma, 1)
    assert_allclose(formulas.surplus(U), surplus)
    assert_allclose(formulas.probabilities(U), shares @ within)
    assert_allclose(formulas.jacobian(U), gradient(formulas.probabilities, U), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(seeds)
def test_extreme_utilities_and_scales(kind, seed):
    rng = np.random.default_rng(seed)
    shocks = random_gev(kind, rng, smallest=1e-6)
    u = random_utilities(shocks, rng, spread=rng.choice([1e-6, 1, 1e6]))
    u += rng.choice([-1e6, 0, 1e6])
    offered, near = u > -np.inf, u - u.max(axis=1, keepdims=True)
    shares = shocks.probabilities(u)
    assert_allclose(shares.sum(axis=1), 1, atol=1e-13)
    assert_allclose(shares, shocks.probabilities(near), atol=1e-13)
    assert_allclose(shocks.surplus(u) - u.max(axis=1), shocks.surplus(near), atol=1e-8)
    assert np.isfinite(shocks.log_probabilities(u)[offered]).all()
    assert np.isfinite(shocks.selection(u)[offered]).all()
    assert np.isfinite(shocks.jacobian(u)).all()
    assert np.isfinite(shocks.conditional_means(u, 0)).all()


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(seeds)
def test_inversion_with_tiny_scales_and_probabilities(kind, seed):
    rng = np.random.default_rng(seed)
    shocks = random_gev(kind, rng, smallest=1e-6)
    shares = np.exp(random_utilities(shocks, rng, spread=rng.choice([1, 40])))
    shares /= shares.sum(axis=1, keepdims=True)
    assert_allclose(shocks.probabilities(shocks.invert(shares)), shares, rtol=1e-6)


def test_the_remainder_keeps_its_digits():
    rest = np.exp(-100.0)
    for shocks in (Gumbel(0.5), NestedGEV([[0, 1]], 0.5)):
        assert_allclose(shocks.log_probabilities([0, -50]), [-rest, -100], rtol=1e-13)
        assert_allclose(shocks.jacobian([0, -50]), 2 * rest * np.array([[1, -1], [-1, 1]]))


def loser_by_quad(shocks, u, s, j):
    """The defining integral, cut finely around every level at which j overtakes another."""
    base = shocks.log_probabilities(u)[s]

    def ratio(x):
        moved = np.tile(u, (len(x), 1))
        moved[:, j] = x
        return np.exp(shocks.log_probabilities(moved)[:, s] - base)

    steps = np.geomspace(1e-7, 100, 40)
    levels = np.r_[u, shocks.inclusive_values(np.where(np.arange(4) == j, -np.inf, u))]
    if isinstance(shocks, CrossNestedGEV):
        levels = np.r_[levels, levels[4:] - shocks.delta * np.log(shocks.allocations[:, j] + 1e-99)]
    cuts = np.unique(np.maximum(levels[:, None] + np.r_[-steps, 0, steps], u[j]))
    area = sum(integrate.fixed_quad(ratio, a, b, n=12)[0] for a, b in pairwise(cuts))
    return shocks.surplus(u) - u[j] - area


@pytest.mark.parametrize(
    "shocks",
    [
        NestedGEV([[0, 1], [2, 3]], [1e-3, 0.999]),
        NestedGEV([3, [0, [2, 1]]], [0.05, 1e-4], delta=2),
        OrderedGEV(4, [0.3, 0.7], 0.02),
        CrossNestedGEV([[1, 0.5, 0.001, 0.2], [0, 0.5, 0.999, 0.8]], [0.01, 0.6]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("u", [U, np.array([-40.0, 3.0, -25.0, 2.9])], ids=["close", "far"])
def test_conditional_means_match_the_defining_integral(shocks, u):
    for s, j in [(0, 1), (1, 2), (2, 3)]:
        assert abs(shocks.conditional_means(u, s)[j] - loser_by_quad(shocks, u, s, j)) < 1e-9


def test_conditional_means_with_perfectly_correlated_shocks():
    # As σ → 0 two alternatives of a nest share one shock, whichever of them is better.
    shocks = NestedGEV([[0, 1], 2], 1e-9)
    for s, merged in [(0, 0), (2, 1)]:
        expected = Gumbel().conditional_means([0.3, 1.0], merged)[[0, 0, 1]]
        for other in (-0.5, -1e6, -np.inf):
            assert_allclose(shocks.conditional_means([0.3, other, 1.0], s), expected, atol=1e-8)


@pytest.mark.parametrize("gap", [1e-3, 20, 36, 45, 800])
def test_gumbel_loser_that_was_nearly_certain(gap):
    with localcontext() as context:
        context.prec = 400
        share = 1 / (1 + Decimal(-gap).exp())
        expected = np.euler_gamma + float(share * share.ln() / (1 - share))
    assert_allclose(Gumbel().conditional_means([0, gap], 0)[1], expected, atol=1e-14)

"""Bad parameters and arguments are refused by name."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from gevlogit import shocks
from gevlogit.shocks import CrossNestedGEV, Gumbel, Independent, NestedGEV, OrderedGEV

from .families import GEV

TREE = NestedGEV([0, [1, 2]], 0.5)
U = [0.0, 1.0, -np.inf]

REFUSED = {
    "sigma must be positive": lambda: Gumbel(0),
    "sigma must be finite": lambda: Gumbel(np.nan),
    "sigma must be one number": lambda: Gumbel([1, 2]),
    "loc[1] must be finite": lambda: Gumbel(loc=[0, np.inf]),
    "loc must be a number or one per": lambda: Gumbel(loc=np.zeros((2, 2))),
    "delta must be positive": lambda: NestedGEV([[0, 1]], 0.5, -1),
    "sigma[0] is 1.5, which exceeds delta = 1": lambda: NestedGEV([[0, 1], 2], 1.5),
    "sigma[1] is 0.6, which exceeds sigma[0]": lambda: NestedGEV([[0, [1, 2]], 3], [0.5, 0.6]),
    "sigma[1] must be positive": lambda: NestedGEV([[0, 1], [2, 3]], [0.5, 0]),
    "one for each list in nests (1 here)": lambda: NestedGEV([0, [1, 2]], [1, 0.5]),
    "position 1 more than once": lambda: NestedGEV([[0, 1], [1, 2]], 0.5),
    "lacks position 0": lambda: NestedGEV([[1, 2], [3]], 0.5),
    "position in nests must be a whole number of at least 0": lambda: NestedGEV([[0, -1]], 0.5),
    "empty list": lambda: NestedGEV([[0, 1], []], 0.5),
    "n_alternatives must be a whole number of at least 1, not 0": lambda: OrderedGEV(0, [1], 0.5),
    "n_alternatives must be a whole number of at least 1, not 3.0": lambda: OrderedGEV(3.0, [1], 1),
    "which sum to 1": lambda: OrderedGEV(3, [1, 1], 0.5),
    "weights[0] must not be negative": lambda: OrderedGEV(3, [-0.5, 1.5], 0.5),
    "one for each window (4 here)": lambda: OrderedGEV(3, [0.5, 0.5], [0.5] * 3),
    "sigma[2] is 2, which exceeds delta": lambda: OrderedGEV(2, [0.5, 0.5], [1, 1, 2]),
    "positions must be 2 integers": lambda: OrderedGEV(2, [1], 1, positions=[0, 0.5]),
    "np.transpose(allocations)": lambda: CrossNestedGEV([[1, 0], [0.5, 0.5], [0, 1]], 0.5),
    "column 1 sums to 0.9": lambda: CrossNestedGEV([[1, 0.4], [0, 0.5]], 0.5),
    "not the shape (2,)": lambda: CrossNestedGEV([0.5, 0.5], 0.5),
    "parameters are invalid": lambda: Independent(stats.norm(scale=-1)),
    "distribution is an empty list": lambda: Independent([]),
    "distribution[0] has an array": lambda: Independent([stats.norm(scale=[1, 2])]),
    "u must have shape (..., 3)": lambda: TREE.probabilities(np.zeros((3, 5))),
    "u must have shape (..., J)": lambda: Gumbel().surplus(1.0),
    "u[1, 0] is nan": lambda: TREE.surplus([U, [np.nan, 0, 0]]),
    "u[2] is inf": lambda: TREE.probabilities([0, 0, np.inf]),
    "u has masked entries": lambda: TREE.surplus(np.ma.masked_invalid(U)),
    "chosen is not on offer": lambda: TREE.conditional_means(U, 2),
    "chosen[1] is -1": lambda: TREE.conditional_means([U, U], [0, -1]),
    "chosen is 0.5": lambda: TREE.conditional_means(U, 0.5),
    "chosen has shape (3,)": lambda: TREE.conditional_means([U, U], [0, 1, 0]),
    "du[0] is nan": lambda: TREE.surplus_derivatives(U, [np.nan, 0, 0]),
    "d2u has shape (2,)": lambda: TREE.surplus_derivatives(U, 1, [0, 0]),
    "probabilities must sum to 1": lambda: TREE.invert([0.2, 0.2, 0.2]),
    "probabilities[2] must not be negative": lambda: TREE.invert([0.6, 0.6, -0.2]),
    "eps[0] is NaN": lambda: TREE.cdf([np.nan, 0, 0]),
    "q must lie between 0 and 1": lambda: TREE.max_utility(U).ppf(95),
    "x has shape (2,)": lambda: TREE.winning_shock(U).cdf([0, 1]),
    "n_alternatives is 2": lambda: TREE.rvs(1, n_alternatives=2),
    "size must be a whole number of at least 0": lambda: TREE.rvs(-1),
}
WRONG_TYPE = {
    "sigma must be a real number": lambda: Gumbel("1"),
    "but it has 'bus'": lambda: NestedGEV([["bus", "car"]], 0.5),
    "nests must be a list": lambda: NestedGEV({"a": [0, 1]}, 0.5),
    "must be a continuous univariate": lambda: Independent(stats.poisson(1)),
    "distribution[1] must be a continuous": lambda: Independent([stats.norm(), "norm"]),
    "needs its parameters (df)": lambda: Independent(stats.t),
    "u must be a real number": lambda: TREE.surplus([1j, 0, 0]),
    "not labels or a mask": lambda: TREE.conditional_means(U, [True, False, False]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_values(message):
    with pytest.raises(ValueError, match=re.escape(message)):
        REFUSED[message]()


@pytest.mark.parametrize("message", WRONG_TYPE)
def test_bad_types(message):
    with pytest.raises(TypeError, match=re.escape(message)):
        WRONG_TYPE[message]()


def test_later_changes_to_an_argument_have_no_effect():
    loc, u = np.zeros(2), np.zeros(2)
    logit, law = Gumbel(loc=loc), Independent(stats.norm()).max_utility(u)
    loc[0] = u[0] = 5
    assert_array_equal(logit.probabilities([0, 0]), 0.5)
    assert law.cdf(0) == pytest.approx(0.25)


def test_integers_and_single_precision_are_computed_in_double():
    expected = TREE.probabilities([0.0, 1.0, 2.0])
    for dtype in (np.uint8, np.float32, object):
        assert_array_equal(TREE.probabilities(np.arange(3).astype(dtype)), expected)


@pytest.mark.parametrize("name", GEV)
def test_repr_rebuilds_the_distribution(name):
    rebuilt = eval(repr(GEV[name]), vars(shocks).copy())
    assert rebuilt.surplus([0, 1, 2, 3]) == pytest.approx(GEV[name].surplus([0, 1, 2, 3]))

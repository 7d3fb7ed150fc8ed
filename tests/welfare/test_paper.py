"""The four examples of Dagsvik and Karlström (2005, section 8), integrated by QUADPACK."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import logsumexp

from gevlogit.shocks import Gumbel, NestedGEV
from gevlogit.welfare import compensating_variation

THETA, INCOME, SLOPE = 0.45, 60.0, 4.0
QUALITY = np.array([0.0, 0.3, 0.8, 1.0, 0.9])
OLD = np.array([2.0, 6.0, 11.0, 15.0, np.inf])


def exp_utility(y, prices):
    return np.exp(QUALITY) * np.maximum(y - prices, 0) ** SLOPE


def survival(y, prices):
    """Equations (22), (25) and (27), which differ only in which utilities are −∞."""
    old, new = exp_utility(INCOME, OLD), exp_utility(y, prices)
    h, short = np.maximum(old, new), new < old
    nest = (h[2:] ** (1 / THETA)).sum()
    top = old[:2] @ short[:2] + nest ** (THETA - 1) * (old[2:] ** (1 / THETA) @ short[2:])
    return top / (h[:2].sum() + nest**THETA)


@pytest.mark.parametrize(
    "prices",
    [[2, 3, 19, 17, np.inf], [2, 3, 19, 17, 9], [2, 3, 19, np.inf, np.inf]],
    ids=["1: new prices", "2: an alternative added", "3: an alternative withdrawn"],
)
def test_nested_logit_examples(prices):
    prices = np.array(prices, dtype=float)
    cv = compensating_variation(
        NestedGEV([0, 1, [2, 3, 4]], THETA),
        lambda y: QUALITY + SLOPE * np.log(y[..., None] - OLD),
        lambda y: QUALITY + SLOPE * np.log(y[..., None] - prices),
        INCOME,
    )
    incomes = np.array([20.0, 50.0, 58.0, 61.0, 65.0, 90.0])
    assert_allclose(cv.cdf(INCOME - incomes), [survival(y, prices) for y in incomes], atol=1e-13)

    cuts = sorted({0.0, 9.0, *(INCOME + prices[:4] - OLD[:4])})

    def moment(k):
        return sum(
            quad(lambda y: k * y ** (k - 1) * survival(y, prices), a, b, epsrel=1e-12)[0]
            for a, b in pairwise(cuts)
        )

    assert_allclose(cv.mean(), INCOME - moment(1), rtol=1e-9)
    assert_allclose(cv.std(), np.sqrt(moment(2) - moment(1) ** 2), rtol=1e-8)


def test_linear_logit_example():
    gamma, old, new = 0.2, np.array([0.3, -0.1, 0.6]), np.array([0.1, 0.5, -0.9])
    cv = compensating_variation(
        Gumbel(), gamma * INCOME + old, lambda y: gamma * y[..., None] + new, INCOME
    )
    assert_allclose(cv.mean(), (logsumexp(new) - logsumexp(old)) / gamma, rtol=1e-12)  # (29)

    y1, y2, y3 = INCOME + (old - new) / gamma
    a, b = np.exp(gamma * INCOME + old), np.exp(new)
    expected = {
        y3 + 0.1: 0.0,  # (31)
        y2 - 0.1: 1.0,
        y1 + 1: a[2] / (a[2] + np.exp(gamma * (y1 + 1)) * (b[0] + b[1])),  # (32)
        y1 - 1: (a[0] + a[2]) / (a[0] + a[2] + np.exp(gamma * (y1 - 1)) * b[1]),  # (33)
    }
    assert_allclose(cv.cdf(INCOME - np.array(list(expected))), list(expected.values()), rtol=1e-12)

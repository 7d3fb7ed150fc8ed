"""Derivatives carried through NumPy's functions, against finite differences."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from gevlogit.data._formula._taylor import _UNARY, Taylor, boxcox
from tests.support import differences

X = np.array([0.0, 0.3, 1.0, 1.02, 40.0])
OF_TWO = {
    "arithmetic": lambda a, b: (a - 2 * b) * (X + a) / (1 + b * b) - 3 / a,
    "powers": lambda a, b: X**a + (a + X) ** b + (a * X) ** (1 + b) + (b - X) ** 2 + 2**a,
    "box-cox": lambda a, b: boxcox(X, a) + boxcox(X + a, b - 0.5) + boxcox(X + 1, a - b),
    "branches": lambda a, b: (
        np.where(X > 0.5, a * b, np.maximum(X - 1, -a * a)) + np.clip(a * X, -1, 9)
    ),
    "others": lambda a, b: np.logaddexp(a * X, b) + np.hypot(a, b + X) + np.minimum(a * b, X + 2),
}


def check(function, point):
    def jet(x):
        with np.errstate(all="ignore"):
            return function(*(Taylor.variable(k, value, 2) for k, value in enumerate(x)))

    def gradient(x):
        return np.stack([jet(x).first.get(k, 0) + 0 * jet(x).value for k in (0, 1)], axis=-1)

    assert_allclose(jet(point).value, function(*point), rtol=1e-12)
    assert_allclose(gradient(point), differences(lambda x: function(*x), point), 1e-7, 1e-8)
    hessian = differences(gradient, point)
    for i, j in ((0, 0), (0, 1), (1, 1)):
        assert_allclose(jet(point).second.get((i, j), 0), hessian[..., i, j], 1e-7, 1e-8)


@pytest.mark.parametrize("function", _UNARY, ids=lambda function: function.__name__)
def test_functions_of_one_argument(function):
    check(lambda a, b: function(a * b + (function is np.arccosh)), [0.7, 0.6])


@pytest.mark.parametrize("name", OF_TWO)
@given(st.floats(0.3, 0.8), st.floats(0.3, 0.8))
def test_functions_of_several(name, a, b):
    check(OF_TWO[name], [a, b])


@pytest.mark.parametrize("lam", [0, 1e-12, -1e-7, 0.0271, 0.0272, -2])
def test_box_cox_is_smooth_through_zero(lam):
    with np.errstate(all="ignore"):
        found = boxcox(X[1:], Taylor.variable(0, lam, 2))
    # The k-th derivative is the integral of tᵏ exp(λt) from 0 to ln x.
    nodes, weights = np.polynomial.legendre.leggauss(40)
    t = np.log(X[1:, None]) * (nodes + 1) / 2
    for k, got in enumerate([found.value, found.first[0], found.second[0, 0]]):
        assert_allclose(got, t**k * np.exp(lam * t) @ weights * np.log(X[1:]) / 2, rtol=1e-11)
    assert_allclose(found.value, special.boxcox(X[1:], lam), rtol=1e-13)

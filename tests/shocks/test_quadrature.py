"""The quadrature rule that welfare and independent shocks share."""

import numpy as np
from numpy.testing import assert_allclose

from gevlogit.shocks._quadrature import LobattoRule


def test_five_points_are_lobattos_and_real():
    # On [-1, 1] the inner points are the roots of the slope of (35x^4 - 30x^2 + 3) / 8.
    rule, inner = LobattoRule(5), np.sqrt(3 / 7)
    assert rule.points.dtype == rule.weights.dtype == rule.derivative.dtype == np.float64
    assert_allclose(2 * rule.points - 1, [-1, -inner, 0, inner, 1], atol=1e-14)
    assert_allclose(2 * rule.weights, [1 / 10, 49 / 90, 32 / 45, 49 / 90, 1 / 10])

"""Distributions over four alternatives, and utilities, that several test files use."""

import numpy as np
from scipy import stats

from gevlogit import shocks

GEV = {
    "logit": shocks.Gumbel(0.8),
    "nested": shocks.NestedGEV([[0, 1], [2, 3]], [0.7, 0.3], 1.2),
    "ordered": shocks.OrderedGEV(4, [0.5, 0.3, 0.2], 0.4),
    "cross-nested": shocks.CrossNestedGEV([[1, 0.4, 0.5, 0], [0, 0.6, 0.5, 1]], [0.3, 0.6]),
}
FAMILIES = {**GEV, "normal": shocks.Independent(stats.norm())}

QUALITY = np.array([0.0, 0.5, 0.9, 1.4])
PRICES = np.array([5.0, 12.0, 20.0, 26.0])
NEW_PRICES = np.array([5.0, 8.0, 32.0, 29.0])
INCOME = 100.0


def log_utility(prices=PRICES, quality=QUALITY, slope=6.0):
    return lambda y: quality + slope * np.log(np.asarray(y)[..., None] - prices)


def linear_utility(prices=PRICES, quality=QUALITY, slope=0.07):
    return lambda y: quality + slope * (np.asarray(y)[..., None] - prices)


def without(k, quality=QUALITY):
    return np.where(np.arange(len(quality)) == k, -np.inf, quality)

"""Distributions for the tests: fixed examples over four alternatives, and random ones."""

from functools import partial

import numpy as np
from hypothesis import strategies as st
from scipy import stats

from gevlogit.shocks import CrossNestedGEV, Gumbel, Independent, NestedGEV, Normal, OrderedGEV

GEV = {
    "gumbel": Gumbel(0.7, loc=[0.0, 0.5, -0.3, 0.1]),
    "nested": NestedGEV([[0, 2], [1, 3]], [0.4, 0.9], delta=1.3),
    "tree": NestedGEV([3, [0, [2, 1]]], [0.7, 0.3]),
    "ordered": OrderedGEV(4, [0.2, 0.5, 0.3], 0.5, delta=0.8),
    "tied": OrderedGEV(4, [0.6, 0.0, 0.4], np.linspace(0.3, 1, 9), positions=[2, 0, 6, 2]),
    "crossed": CrossNestedGEV([[1, 0.5, 0, 0.2], [0, 0.5, 1, 0.8]], [0.2, 0.9], delta=1.5),
}
INDEPENDENT = {
    "normal": Independent(stats.norm(scale=[1.0, 0.5, 2.0, 1.0])),
    "uniform": Independent(stats.uniform(-1, 3)),
    "mixed": Independent([stats.expon(), stats.logistic(0.2), stats.t(5), stats.gamma(2)]),
}
COV = [[1, 0.6, -0.3, 0.2], [0.6, 2, 0.4, -0.7], [-0.3, 0.4, 0.8, 0.1], [0.2, -0.7, 0.1, 1.5]]
NUMERICAL = INDEPENDENT | {"probit": Normal(COV)}
ALL = GEV | NUMERICAL

seeds = st.integers(0, 2**32 - 1)
KINDS = ["gumbel", "nested", "ordered", "crossed"]


def random_gev(kind, rng, smallest=0.1):
    """A member of one family with 2 to 6 alternatives, and scale ratios down to ``smallest``."""
    width, delta = int(rng.integers(2, 7)), rng.uniform(0.5, 2)

    def ratios(size=None):
        return smallest ** rng.random(size)

    if kind == "gumbel":
        return Gumbel(delta * ratios(), rng.normal(size=width))
    if kind == "ordered":
        weights = rng.dirichlet(np.ones(rng.integers(1, 4)))
        return OrderedGEV(width, weights, delta * ratios(width + len(weights) - 1), delta)
    if kind == "crossed":
        parts = rng.random((3, width)) * (rng.random((3, width)) < 0.6)
        parts[rng.integers(3, size=width), np.arange(width)] += 0.1
        return CrossNestedGEV(parts / parts.sum(axis=0), delta * ratios(3), delta)
    sigma = []

    def split(members, scale):
        nest = []
        for part in np.split(members, [rng.integers(1, len(members))]):
            if len(part) == 1 or rng.random() < 0.3:
                nest.extend(part)
            else:
                sigma.append(max(scale * ratios(), delta * smallest))
                nest.append(split(part, sigma[-1]))
        return nest

    return NestedGEV(split(rng.permutation(width), delta), sigma, delta)


def random_utilities(shocks, rng, n=6, spread=1.5):
    """Cases in which the first alternative, and most of the others, are on offer."""
    u = spread * rng.normal(size=(n, shocks.n_alternatives or 4))
    u[:, 1:][rng.random(u[:, 1:].shape) < 0.2] = -np.inf
    return u


def gradient(function, u, step=1e-5):
    """Central differences in each entry of the last axis, which becomes a new last axis."""
    moves = step * np.eye(u.shape[-1])
    return np.stack([(function(u + h) - function(u - h)) / (2 * step) for h in moves], axis=-1)


def nested_generator(sigma=(0.4, 0.9), delta=1.3):
    """The generating function of ``NestedGEV([[0, 2], [1, 3]], sigma, delta)``."""
    return partial(_two_nests, sigma=sigma, delta=delta)


def _two_nests(y, sigma, delta):
    return sum((y[..., k::2] ** (1 / s)).sum(axis=-1) ** (s / delta) for k, s in enumerate(sigma))

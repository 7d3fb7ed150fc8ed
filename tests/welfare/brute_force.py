"""Welfare by simulation: draw the shocks, and solve each chooser's own equation by bisection."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Choosers:
    """The income that restores each chooser's utility, and the choices without and with it."""

    income: np.ndarray
    first: np.ndarray
    second: np.ndarray


def simulate(eps, reference, utility, low, high, steps=50):
    def values(y):
        with np.errstate(all="ignore"):
            return np.fmax(utility(y), -np.inf) + eps

    target = (reference + eps).max(axis=-1)
    low, high = np.full(target.shape, float(low)), np.full(target.shape, float(high))
    assert (values(low).max(axis=-1) < target).all()
    assert (values(high).max(axis=-1) >= target).all()
    for _ in range(steps):
        middle = (low + high) / 2
        enough = values(middle).max(axis=-1) >= target
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return Choosers(high, (reference + eps).argmax(axis=-1), values(high).argmax(axis=-1))


def pairs(first, second, width):
    """One row per chooser, with a 1 at the pair of choices."""
    return np.eye(width)[first][:, :, None] * np.eye(width)[second][:, None]


def assert_share(exact, events):
    """A probability lies within 4.5 binomial standard errors of the events' frequency."""
    n, exact = len(events), np.clip(exact, 0, 1)
    limit = 4.5 * np.sqrt(exact * (1 - exact) / n) + 2 / n
    np.testing.assert_array_less(np.abs(events.mean(axis=0) - exact), limit)


def assert_mean(exact, sample):
    assert abs(sample.mean() - exact) < 4.5 * sample.std() / np.sqrt(len(sample)) + 1e-7

"""Tail probabilities and quantiles of the sum reported, which is T times a sign for each row."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.welfare._moments import tails
from gevlogit.welfare._roots import first_crossing
from gevlogit.welfare._thresholds import RATIO, RUNGS, Thresholds
from gevlogit.welfare._utility import EPS


def sum_tails(
    thresholds: Thresholds, rows: Ints, signs: Floats, x: Floats, inclusive: bool = True
) -> tuple[Floats, Floats]:
    """Pr(sum ≤ x) and Pr(sum > x); if not ``inclusive``, an atom at ``x`` counts as above."""
    up = signs > 0
    below, above = tails(thresholds, rows, signs * x, up == inclusive)
    return np.where(up, below, above), np.where(up, above, below)


def quantiles(thresholds: Thresholds, signs: Floats, q: Floats) -> Floats:
    """By case, the least x with Pr(sum ≤ x) ≥ q: first among the atoms, then between two."""
    utility, m = thresholds.utility, len(q)
    each = len(signs) // m

    def excess(which: Ints, x: Floats, inclusive: bool = True) -> Floats:
        rows = (which[:, None] * each + np.arange(each)).ravel()
        level = np.repeat(q[which], each)
        low, high = sum_tails(thresholds, rows, signs[rows], np.repeat(x, each), inclusive)
        return utility.by_case(np.where(level > 0.5, 1 - level - high, low - level), which)

    step = utility.step.reshape(m, -1).min(axis=1)
    rungs = step[:, None] * np.append(RATIO ** np.arange(RUNGS + 1), np.inf)
    points = np.hstack([(signs * thresholds.values).T.reshape(m, -1), rungs, -rungs])
    points.sort(axis=1)
    which = np.arange(m)
    lower, upper = np.zeros(m, dtype=np.intp), np.full(m, points.shape[1] - 1)
    while (upper - lower > 1).any():
        middle = (lower + upper + 1) // 2
        enough = excess(which, points[which, middle]) >= 0
        lower, upper = np.where(enough, lower, middle), np.where(enough, middle, upper)
    left, right = points[which, lower], points[which, upper]

    x = np.where(left == -np.inf, left, right)
    top = excess(which, right, inclusive=False)
    k = np.flatnonzero(np.isfinite(left + right) & (top > 0) & (q > 0) & (q < 1))
    if len(k):
        size = np.abs(left) + np.abs(right) + utility.income[::each]
        x[k], _ = first_crossing(
            lambda some, at: excess(k[some], at),
            (left[k], right[k]),
            (excess(k, left[k]), top[k]),
            4 * EPS * size[k],
            (8 * EPS * np.minimum(q, 1 - q))[k],
        )
    bounds = (signs[:, None] * np.column_stack(thresholds.bounds())).reshape(m, -1)
    return np.select([q == 0, q == 1], [bounds.min(axis=1), bounds.max(axis=1)], x)

"""The density of the lump sum T with the choices, apart from its atoms (theorem 4, corollary 3)."""

from __future__ import annotations

import numpy as np

from gevlogit._types import Bools, Floats
from gevlogit.welfare._thresholds import Thresholds
from gevlogit.welfare._transitions import switching_rates
from gevlogit.welfare._utility import EPS, IndirectUtility

#: Difference quotients are extrapolated over this many halvings of the step, until they settle.
_ORDER, _MOST_HALVINGS, _SETTLED = 5, 60, 1e-11


def density(thresholds: Thresholds, view: str, t: Floats, side: Floats) -> tuple[Floats, Floats]:
    """By row, the density at ``t`` as a limit from one ``side``, and its relative error."""
    utility, values = thresholds.utility, thresholds.values
    inside = np.isfinite(t)
    inside &= (t >= thresholds.low) | thresholds.endless[-1]
    inside &= (t <= thresholds.high) | thresholds.endless[1]
    t = np.where(inside, t, 0.0)
    active = np.where(side > 0, values <= t, values < t)
    waiting = ~active & inside
    utilities = utility.at(utility.rows, t)
    h = utility.envelope(utility.rows, utilities, active)

    needed = active[..., None] & (utilities > -np.inf)
    slopes: Floats = utility.slopes * needed
    errors: Floats = np.zeros(needed.shape)
    if not utility.is_linear:
        # No slope is sought where it would be multiplied by nothing.
        shares = utility.probabilities(h)
        needed &= (shares > 0) & (shares * waiting[..., None] > 0).any(axis=0)
        slopes, errors = _marginal_utilities(utility, t, side, utilities, needed)

    found = np.maximum(switching_rates(utility, view, utility.rows, h, slopes, waiting), 0.0)
    return found if view == "both" else found.reshape(values.shape), errors.max(axis=(0, 2))


def _marginal_utilities(
    utility: IndirectUtility, t: Floats, side: Floats, at_t: Floats, needed: Bools
) -> tuple[Floats, Floats]:
    """One-sided derivatives by Richardson's extrapolation, and their relative errors.

    The step shrinks until it is short of any kink or pole, or until rounding takes over. It is a
    power of two, which an income takes on without rounding.
    """
    slopes, errors = np.zeros(at_t.shape), 1.0 * needed
    rows = np.flatnonzero(needed.any(axis=(0, 2)))
    step = side * 2.0 ** np.floor(np.log2((utility.step + np.abs(t)) / 16))
    finest = 4 * EPS * (utility.income + np.abs(t))
    coarser: list[Floats] = []
    for _ in range(_MOST_HALVINGS):
        if not len(rows):
            break
        start, width = at_t[:, rows], step[rows, None]
        quotients = [(utility.at(rows, t[rows] + step[rows]) - start) / width]
        for order, previous in enumerate(coarser[:_ORDER], 1):
            quotients.append(quotients[-1] + (quotients[-1] - previous) / (2**order - 1))
        estimate = quotients[-1]
        rounding = 4 * EPS * (np.abs(start) + utility.spread) / np.abs(width * quotients[0])
        if len(coarser) > _ORDER:
            error = np.maximum(np.abs(coarser[-1] / estimate - 1), rounding)
            better = needed[:, rows] & (error < errors[:, rows])
            slopes[:, rows] = np.where(better, estimate, slopes[:, rows])
            errors[:, rows] = np.where(better, error, errors[:, rows])
        settled = (errors[:, rows] <= _SETTLED) | (errors[:, rows] <= rounding)
        going = ~settled.all(axis=(0, 2)) & (np.abs(step) > finest)[rows]
        rows, step = rows[going], step / 2
        coarser = [quotient[:, going] for quotient in quotients]
    return slopes, errors

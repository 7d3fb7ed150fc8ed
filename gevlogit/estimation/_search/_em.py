"""The EM algorithm for many starts at once, in a latent-class logit with linear utility.

A step divides the gradient by the complete information less some part of the missing, which
`_class_logit` defines. Counting none of it is the EM algorithm in its gradient form, which is
steady far from a maximum. Counting all of it is Newton's method. The part that is left out is a
start's *caution*, which falls from 1 towards 0 as its steps succeed.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats
from gevlogit.estimation._search._class_logit import Derivatives, LinearClassLogit
from gevlogit.estimation._search._trust_region import Report

#: Starts climb so many at a time that this many numbers hold a square matrix for each.
_MATRIX_CELLS = 2**21
#: The first steps are purely EM's.
_EM_STEPS = 4
#: A start that has not ended after so many steps is on its way to infinity.
MOST_STEPS = 150
#: The first step's greatest length, in utility's typical change.
_FIRST_RADIUS = 2.0
#: The gain, for observations of weight 1, below which a start has ended.
_TOLERANCE = 1e-6
#: A start that is this far below the best of its batch is only to be listed, and ends sooner.
_BEHIND = 1.0
_TOLERANCE_BEHIND = 1e-4
#: A caution that has to rise is at least this.
_SOME_CAUTION = 0.01
#: A step with this caution is as good as Newton's at telling what is left to gain.
_SLIGHT_CAUTION = 1e-3


def climb_by_em(
    logit: LinearClassLogit, x: Floats, maxiter: int, report: Report
) -> tuple[Floats, Floats, Bools]:
    """Return where each row of x ends, the log-likelihood there, and whether it converged."""
    size = max(_MATRIX_CELLS // logit.origin.size**2, 1)
    batches = [
        _climb_together(logit, x[first : first + size], min(maxiter, MOST_STEPS), report)
        for first in range(0, len(x), size)
    ]
    ends, values, converged = map(np.concatenate, zip(*batches, strict=True))
    return ends, values, converged


def _climb_together(
    logit: LinearClassLogit, x: Floats, maxiter: int, report: Report
) -> tuple[Floats, Floats, Bools]:
    """Do as `climb_by_em`, for one batch. Each start has its own radius and its own caution."""
    x, current = x.copy(), logit.derivatives(x)
    steps, caution, radius = np.zeros(x.shape), np.ones(len(x)), np.full(len(x), _FIRST_RADIUS)
    converged, live = np.zeros(len(x), dtype=bool), np.arange(len(x))
    for iteration in range(maxiter):
        # Drop the starts that have nothing left to gain. Caution shortens a step at most so much.
        for start in live.tolist():
            steps[start], caution[start] = _step(current, start, caution[start], logit.mean_weight)
        gain = (steps * current.gradient).sum(axis=1) * np.maximum(caution / _SLIGHT_CAUTION, 1.0)
        is_behind = current.value < current.value.max() - _BEHIND * logit.mean_weight
        tolerance = np.where(is_behind, _TOLERANCE_BEHIND, _TOLERANCE) * logit.mean_weight
        converged, live = gain < tolerance, np.flatnonzero(gain >= tolerance)
        if not len(live):
            break

        # Take the steps that prove to gain.
        whole_length = np.linalg.norm(steps[live], axis=1)
        length = np.minimum(whole_length, radius[live])
        trial_x = x[live] + steps[live] * (length / whole_length)[:, None]
        trial = logit.derivatives(trial_x)
        gains = trial.value > current.value[live]
        x[live[gains]] = trial_x[gains]
        for old, new in zip(current, trial, strict=True):
            old[live[gains]] = new[gains]

        # Grow bolder after a success, and more cautious after a failure.
        bolder = caution[live] / (3.0 if iteration >= _EM_STEPS else 1.0)
        caution[live] = np.where(gains, bolder, np.clip(10 * caution[live], _SOME_CAUTION, 1.0))
        radius[live] = np.where(gains, np.maximum(radius[live], 2 * length), length / 3)
        report(float(current.value.max()))
    return x, current.value, converged


def _step(
    current: Derivatives, start: int, caution: float, mean_weight: float
) -> tuple[Floats, float]:
    """Return one start's step and its caution, which rises until the divisor is positive definite.

    A ridge makes up for rounding. The step is NaN if the information is not finite.
    """
    gradient, complete = current.gradient[start], current.complete[start]
    if not len(gradient):
        return gradient, caution
    ridge = 1e-9 * mean_weight + 1e-13 * abs(float(complete.trace()))
    while np.isfinite(ridge):
        divisor = complete - (1 - caution) * current.missing[start]
        divisor.flat[:: len(divisor) + 1] += ridge
        _, step, has_failed = linalg.lapack.dposv(divisor.T, gradient, lower=True, overwrite_a=True)
        if not has_failed:
            return step, caution
        if caution == 1:
            ridge *= 100
        caution = min(max(2 * caution, _SOME_CAUTION), 1.0)
    return np.full(len(gradient), np.nan), caution

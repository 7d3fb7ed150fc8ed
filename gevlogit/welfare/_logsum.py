"""The log-sum, and the other figures that need only the utilities at actual incomes."""

from __future__ import annotations

from typing import cast

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._formulas import Formulas
from gevlogit.welfare._utility import IndirectUtility, slots_last


def logsum(utility: IndirectUtility) -> Floats:
    """By case, the reference's surplus less the current, over the mean marginal utility."""
    slopes = utility.slopes * utility.direction
    if utility.is_linear:
        marginal = utility.slopes.max(axis=0) * utility.direction
    else:
        step = 1e-4 * utility.step
        rise = utility.at_money(utility.rows, step) - utility.at_money(utility.rows, -step)
        slopes = np.where(np.isfinite(rise), rise / (2 * step[:, None]), slopes)
        shares = utility.probabilities(utility.current)
        marginal = np.where(shares > 0, shares * slopes, 0.0).sum(axis=0)
    surplus = cast(Formulas, utility.shocks).surplus
    change = surplus(slots_last(utility.reference)) - surplus(slots_last(utility.current))
    change[(utility.reference == utility.current).all(axis=0)] = 0.0
    return utility.mix(change / marginal)


def actual_shares(utility: IndirectUtility) -> list[Floats]:
    """The choice probabilities in the reference state and in the current one."""
    return [utility.mix(utility.probabilities(u)) for u in (utility.reference, utility.current)]


def better_and_worse(utility: IndirectUtility) -> list[Floats]:
    """The probabilities that the current state is better than the reference, and worse."""
    current, reference = utility.current, utility.reference
    shares = utility.probabilities(np.maximum(reference, current))
    sides = (current > reference, current < reference)
    return [utility.mix((shares * side).sum(axis=0)) for side in sides]

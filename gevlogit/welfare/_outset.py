"""Figures that need only the utilities at actual incomes."""

from __future__ import annotations

from typing import cast

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks._formulas import Formulas
from gevlogit.welfare._law import Law
from gevlogit.welfare._path import Path


def gains_and_losses(law: Law) -> list[Floats]:
    """By case, the probabilities that the policy raises utility and that it lowers it."""

    def block(path: Path, cases: Ints) -> list[Floats]:
        shares = path.kernel.probabilities(np.maximum(path.reference, path.current))
        sides = (path.current > path.reference, path.current < path.reference)
        return [law.average(cases, np.einsum("ij,ij->i", shares, side)) for side in sides]

    return law.recall("gains", lambda: law.at_outset("Gains", block)[:: -law.problem.sign])


def actual_shares(law: Law) -> list[Floats]:
    """By case, the choice probabilities before and after the policy."""

    def block(path: Path, cases: Ints) -> list[Floats]:
        states = (path.reference, path.current)
        return [law.average(cases, path.kernel.probabilities(u)) for u in states]

    return law.recall("shares", lambda: law.at_outset("Shares", block)[:: -law.problem.sign])


def logsum(law: Law) -> Floats:
    """By case, the change in surplus over the mean marginal utility of income."""

    def block(path: Path, cases: Ints) -> list[Floats]:
        shocks, slopes = cast(Formulas, path.kernel), path.slopes
        if not path.straight:
            step = 1e-4 * path.step
            rise = path.utilities(path.rows, step) - path.utilities(path.rows, -step)
            slopes = np.where(np.isfinite(rise), rise / (2 * step[:, None]), slopes)
        shares = shocks.probabilities(path.current)
        marginal = np.where(shares > 0, shares * slopes, 0.0).sum(axis=1) * path.direction
        change = shocks.surplus(path.reference) - shocks.surplus(path.current)
        change[(path.reference == path.current).all(axis=1)] = 0.0
        return [law.average(cases, law.problem.sign * change / marginal) + 0.0]

    return law.recall("logsum", lambda: law.at_outset("Log-sum", block)[0])


def reversed_share(law: Law) -> Floats:
    """By case, the share of the draws in which utility falls with income."""
    return law.at_outset(
        "Checking", lambda path, cases: [law.average(cases, 1.0 * (path.direction < 0))]
    )[0]

"""From slopes in the utilities to derivatives in the parameters.

A figure's slopes are first summed over a case's draws and nodes, and only then meet the design and
the directions. So the work on the draws does not grow with the number of parameters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.specification._design import Design
from gevlogit.specification._tastes import Points, Slope
from gevlogit.specification._utility import utility_at
from gevlogit.specification._utility_gradient import FactoredGradient

#: Takes weights (slot, sum, term) to the derivatives of each Σ weight · utility, as (direction,
#: sum). A sum's terms run over one or more consecutive cases, and within each over its draws.
Gradient = Callable[[Floats], Floats]


def gradient_of(design: Design, points: Points, directions: Floats) -> Gradient:
    """Prepare to differentiate weighted sums of a design's utilities in the parameters.

    Each row of ``directions`` is a change in the full vector. A weight must be zero where utility
    is undefined.
    """
    design, n_cases = _with_zeros_if_undefined(design), design.generic.shape[2]
    wanted = np.abs(directions).sum(axis=0) > 0
    # A plain coefficient that the design lacks would get a column of zeros.
    moves = [*design.entries, *(slope.parameter for slope in points.slopes(wanted)), *design.slopes]
    wanted[: len(points.shared)] &= np.isin(np.arange(len(points.shared)), moves)
    # The gradient of a utility that is not linear needs the points written out for each case.
    is_linear = not design.slopes and design.case_factors is None
    is_shared = points.values.shape[1] == 1
    chooser = np.zeros(n_cases, dtype=np.intp) if is_shared and not is_linear else None
    utility = utility_at(design, points, chooser)
    gradient, entries = utility.gradient(wanted)

    def along(weights: Floats) -> Floats:
        if isinstance(gradient, FactoredGradient):
            by_case = weights.reshape(len(weights), n_cases, -1)
            by_factor = _sum_over_draws(by_case, gradient.factors)[gradient.factor_of]
            sums = np.einsum("tjn,tjn->tn", gradient.columns, by_factor)
        else:
            sums = np.zeros((gradient.size, weights[0].size))
            gradient.sum_over_slots(slice(None), weights.reshape(len(weights), -1), sums)
        by_sum = sums.reshape(len(sums), weights.shape[1], sums.shape[1] // weights.shape[1])
        return directions[:, entries] @ np.einsum("tsk->ts", by_sum)

    return along


def _sum_over_draws(weights: Floats, factors: Floats) -> Floats:
    """Multiply (slot, case, draw) by (factor, case or 1, draw), to give (factor, slot, case)."""
    if factors.shape[1] == 1:
        sums = factors[:, 0] @ weights.reshape(-1, weights.shape[2]).T
        return sums.reshape(len(factors), *weights.shape[:2])
    return (weights.swapaxes(0, 1) @ factors.transpose(1, 2, 0)).T


def points_for(points: Points, entries: Ints) -> Points:
    """Keep what a design needs of some points, if it has only the coefficients ``entries``."""
    kept = np.flatnonzero(np.isin(points.columns, entries))
    columns = [points.columns[k] for k in kept]
    return _FewerPoints(points.shared, columns, points.values[kept], points.scale, whole=points)


@dataclass
class _FewerPoints(Points):
    """Points with only some of the coefficients that vary in the ``whole``."""

    whole: Points = field(kw_only=True)

    def slopes(self, wanted: Bools) -> list[Slope]:
        kept = {None, *self.columns}
        return [slope for slope in self.whole.slopes(wanted) if slope.column in kept]


def _with_zeros_if_undefined(design: Design) -> Design:
    """Put zeros where a column of the design, or its derivative, is not finite."""
    slopes = {k: _with_zeros_if_undefined(slope) for k, slope in design.slopes.items()}
    design = replace(design, slopes=slopes)
    if np.isfinite(design.generic.sum() + design.labelled.sum()):
        return design
    generic, labelled = finite_or_zero(design.generic), finite_or_zero(design.labelled)
    return replace(design, generic=generic, labelled=labelled)

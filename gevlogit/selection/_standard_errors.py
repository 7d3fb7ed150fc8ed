"""Standard errors of what is worked out from both stages' estimates and from the sample itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gevlogit._types import Floats
from gevlogit.selection._covariance import two_step_influences
from gevlogit.selection._curvature import curvature_at
from gevlogit.selection._joint import JointLikelihood
from gevlogit.selection._model import OutcomeModel
from gevlogit.selection._spread import Spread, Statistic


@dataclass(frozen=True, eq=False)
class StandardErrors:
    model: OutcomeModel
    coefficients: Floats
    spread: Spread

    @cached_property
    def _influences(self) -> Floats:
        """How each independent group of cases moves the estimates, along the root's columns."""
        model, spread = self.model, self.spread
        if model.method == "ml":
            likelihood = JointLikelihood(model)
            first = likelihood.first.coordinates(spread.first_params)
            x = likelihood.coordinates(first, self.coefficients)
            hessian = likelihood.sums(x).hessian
            assert hessian is not None
            curvature = curvature_at(likelihood, x, hessian)
            directions, by_case = curvature.directions, curvature.influences(likelihood, x)
        else:
            directions, by_case = two_step_influences(model, model.first.influence())
        return spread.along_root(directions, spread.groups(model.first.observed).sums(by_case))

    def deviations(self, statistic: Statistic, own: Floats | None = None) -> Floats:
        """By the delta method, a matrix D such that the statistic's covariance is D'D.

        ``own`` is what each case adds to a statistic that is a mean over the sample, with the
        estimates held still. It is (case, number), and sums to zero.
        """
        spread = self.spread
        slopes = spread.slopes(statistic, self.coefficients)
        if own is None:
            return slopes
        # The part of ``own`` that goes with the estimates takes their covariance, of whatever
        # type. For a sandwich, this is the sandwich of the statistic's whole influence.
        sums = spread.groups(self.model.first.observed).sums(own)
        shared = np.linalg.lstsq(self._influences, sums, rcond=1e-9)[0]
        rest = spread.factor * (sums - self._influences @ shared)
        return np.vstack([slopes + shared, rest])

"""Under ``scale_by=``, groups of cases whose scale runs to 0 or to infinity beside the others'.

A case's utility is multiplied by ``exp(c − z'γ)``, where c is the log of a factor on all the
coefficients. Where the group is the one with z = 0, c and γ diverge together, along a path that is
curved in the search's coordinates and straight in (c, γ). So the test is made in (c, γ).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from gevlogit._types import Bools, Floats
from gevlogit.data._block import Block
from gevlogit.estimation._coordinates import moved
from gevlogit.estimation._newton import Run, whitener
from gevlogit.estimation._problem import Problem


def _products(block: Block) -> Floats:
    """The weighted sums of squares and products of (1, −z)."""
    assert block.scale is not None
    rows = np.vstack([np.ones(len(block.cases)), -block.scale])[:, block.choices.case]
    return rows * block.weights @ rows.T


class ScalePaths:
    """Paths from the end of a search. A step holds c, and then the coordinates that move γ."""

    def __init__(self, problem: Problem, run: Run) -> None:
        curvature, coordinates = problem.likelihood.curvature, problem.coordinates
        assert curvature is not None
        assert run.sums.gradient is not None
        assert run.sums.hessian is not None
        self.problem, self.x, parameters = problem, run.x, problem.parameters
        of_scale = coordinates.basis[curvature.entries[len(curvature.names) :]]
        self._gamma = moved(of_scale.T)
        scales = moved(coordinates.basis[parameters.are("scale")].T)
        self._logs = np.isin(parameters.free, parameters.log_means)
        self._powers = 1.0 * (parameters.has_unit[parameters.free] & ~scales)
        if parameters.overall not in parameters.fixed and not coordinates.divided:
            self._powers, self._logs = -1.0 * scales, np.zeros_like(scales)
        common = self._powers * run.x + self._logs
        #: The change in x for a small step.
        self.tangents = np.column_stack([common, np.eye(len(run.x))[:, self._gamma]])
        self.information = -self.tangents.T @ run.sums.hessian @ self.tangents
        self.information[0, 0] -= run.sums.gradient @ (self._powers**2 * run.x)
        lift = linalg.block_diag(1.0, of_scale[:, self._gamma])
        #: The mean square of the change in a case's log scale.
        self.metric = lift.T @ problem.source.total(_products) @ lift / problem.tally.weight
        moving = moved(self.tangents.T)
        if coordinates.origin[parameters.are("coefficient")].any():
            # Beside an offset, a factor on coefficients that are next to nothing changes no scale.
            moving[0] &= self.information[0, 0] > 1e-3 * problem.tally.weight
        self.frame = whitener(self.metric, moving)

    def after(self, step: Floats) -> Floats:
        with np.errstate(all="ignore"):
            x = self.x * np.exp(step[0] * self._powers) + step[0] * self._logs
        x[self._gamma] += step[1:]
        return x

    def steps_along(self, ways: Floats) -> Iterator[Floats]:
        """Three times as far again as the search has come along some ways, if that moves γ.

        c has no origin, so it is measured from the cases that are still in doubt, and then from 0.
        """
        gamma, (own, *cross) = self.x[self._gamma], self.information[0]
        for c in [-(gamma @ cross) / own, 0.0] if own > 0 else [0.0]:
            step = 3 * ways @ (ways.T @ self.metric @ np.append(c, gamma))
            square = step @ self.metric @ step
            if square - (self.metric[0] @ step) ** 2 > 1e-4 * square > 1e-10:
                yield step

    def changed_by(self, ways: Floats) -> Bools:
        """The estimates that move, with those in the unit of utility judged by their own size."""
        coordinates, parameters = self.problem.coordinates, self.problem.parameters
        changes = coordinates.jacobian(self.x) @ self.tangents @ ways
        sizes = np.abs(coordinates.to_full(self.x)[parameters.free])
        sizes[~parameters.has_unit[parameters.free]] = 1.0
        sizes[self._gamma] = np.diag(self.metric)[1:] ** -0.5
        return np.linalg.norm(changes, axis=1) > 1e-2 * sizes

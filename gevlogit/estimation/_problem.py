"""A likelihood, its data and its parameters, as the optimiser and the diagnostics see them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gevlogit._types import Bools, Floats
from gevlogit.data._source import Source
from gevlogit.data._tally import Tally, tally
from gevlogit.estimation._coordinates import Centring, Coordinates, Objective, objective_of
from gevlogit.estimation._likelihood import Likelihood
from gevlogit.estimation._newton import Region, Search
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes

_TOLERANCE = 1e-13
_LARGE_SAMPLE = 1e4
#: Beyond this many cases times nodes, the last step of a search may be a hundredth of a standard
#: error, which is this gain in observations. What it leaves is far within the simulation error.
_COSTLY, _SIMULATED_TOLERANCE = 2e5, 5e-5
#: See `Search.noise`. It is in observations.
_NOISE = 0.25


def design_covariance(
    likelihood: Likelihood, source: Source, size: int, inside_terms: dict[int, float] | None = None
) -> Floats:
    """The design's mean covariance within a case: the logit's information at equal shares.

    Parameters inside terms are at their starts, or at the values that ``inside_terms`` gives them.
    """
    inner = np.zeros(size)
    inner[size - len(likelihood.nesting.names)] = 1.0
    if likelihood.curvature is not None:
        inner[likelihood.curvature.entries] = likelihood.curvature.starts
    for entry, value in (inside_terms or {}).items():
        inner[entry] = value
    point = likelihood.plain().at(inner, np.zeros(size, dtype=bool))
    hessian = source.total(partial(point.sums, 2)).hessian
    assert hessian is not None
    return -hessian / max(source.total(partial(tally, likelihood.n_labels)).weight, 1e-300)


@dataclass
class Problem:
    likelihood: Likelihood
    source: Source
    parameters: Parameters
    centring: Centring
    #: `design_covariance`, from enough of the data to have full rank.
    covariance: Floats
    #: The source's.
    tally: Tally
    #: `sizes` of the nonlinear parameters.
    curved_sizes: Floats | float = 1.0
    #: The mean products of a constant and the variables of class membership.
    membership: Floats = field(default_factory=lambda: np.ones((1, 1)))
    #: Whether some observation holds several choices, so that its nodes are placed.
    has_repeats: bool = False

    @property
    def tastes(self) -> Tastes:
        return self.likelihood.tastes

    @property
    def mean_weight(self) -> float:
        return self.tally.weight / self.tally.n_weighted

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.parameters, self.centring)

    @property
    def is_linear(self) -> bool:
        """Whether only coefficients are estimated, and they are the same for every chooser."""
        return bool(self.coordinates.linear.all()) and not self.tastes.is_random

    @property
    def is_concave(self) -> bool:
        """Whether the log-likelihood is sure to be concave, so that one search is enough.

        Known scales do not make it so where nests overlap: a probability is then a sum over nests.
        """
        coordinates, parameters = self.coordinates, self.parameters
        return (
            self.is_linear
            and not self.likelihood.nesting.overlaps
            and not coordinates.wanted[parameters.are("scale")].any()
            and not parameters.above_parent(coordinates.origin)
        )

    @cached_property
    def region(self) -> Region:
        kinds = np.array([limit.kind for limit in self.coordinates.limits], dtype=str)
        rows, levels = self.coordinates.rows.copy(), self.coordinates.levels.copy()
        # Floors and edges are judged by their distance, so give them all one unit.
        for k, limit in enumerate(self.coordinates.limits):
            if limit.kind in ("floor", "edge"):
                size = self.sizes[limit.parameter]
                rows[k], levels[k] = rows[k] / size, levels[k] / size
        return Region(rows, levels, kinds == "floor", kinds == "edge")

    @cached_property
    def utility_unit(self) -> float:
        """The overall scale as the likelihood reads it, or a stand-in where that is estimated."""
        parameters, k = self.parameters, len(self.covariance)
        if self.coordinates.divided or parameters.overall in parameters.fixed:
            return float(self.coordinates.origin[parameters.overall])
        given = self.coordinates.origin[:k]
        return float(np.sqrt(given @ self.covariance @ given)) or 1.0

    @cached_property
    def sizes(self) -> Floats:
        """For each entry of the full vector, about the change that moves utility by one scale."""
        sizes = np.full(len(self.parameters.kinds), self.utility_unit)
        spread = np.sqrt(np.abs(np.diag(self.covariance)))
        sizes[: len(spread)] /= np.where(spread > 0, spread, 1.0)
        sizes[len(spread) :][: len(self.tastes.owners)] = sizes[self.tastes.owners]
        sizes[~self.parameters.has_unit] = 1.0
        sizes[list(self.parameters.starts)] = self.curved_sizes
        return sizes

    @cached_property
    def _linear_metric(self) -> Floats:
        k = len(self.covariance)
        spread = np.sqrt(np.abs(np.diag(self.covariance)))
        units, basis = self.sizes[:k] * np.where(spread > 0, spread, 1.0), self.coordinates.basis
        parts = [
            (basis[own] / units[:, None], self.covariance)
            for own in self.tastes.class_entries[:, :k]
        ]
        parts += [(basis[own], self.membership) for own in self.tastes.membership_entries]
        return np.sum([rows.T @ products @ rows for rows, products in parts], axis=0)

    def metric(self, x: Floats) -> Floats:
        """Lengths: utility's typical change, a scale's relative change, Fisher's on a simplex."""
        parameters = self.parameters
        rest = ~parameters.are("coefficient", "membership")
        inner, basis = self.coordinates.inner(x)[rest], self.coordinates.basis[rest]
        sizes = self.sizes[rest]
        scales, weights = parameters.are("scale")[rest], parameters.are("weight")[rest]
        sizes[scales] = np.where(inner[scales] > 0, inner[scales], self.utility_unit) / 2
        sizes[weights] = np.sqrt(np.where(inner[weights] > 1e-13, inner[weights], 1.0)) / 2
        scaled = basis / sizes[:, None]
        return self._linear_metric + scaled.T @ scaled

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.likelihood, self.source, self.coordinates)

    @property
    def tolerance(self) -> float:
        """A gain in log-likelihood too small to chase; it scales with the weights."""
        total, count = self.tally.weight, self.tally.n_weighted
        return _TOLERANCE * total * min(1.0, _LARGE_SAMPLE / max(count, 1.0))

    @property
    def noise(self) -> float:
        """A difference in the log-likelihood that may be due to where the nodes were placed."""
        return (
            _NOISE * self.mean_weight if self.likelihood.moves_nodes and self.has_repeats else 0.0
        )

    def search(self, moving: Bools, report: Callable[[float], None], rough: bool = False) -> Search:
        """The search in the ``moving`` coordinates. A ``rough`` one stops near the maximum."""
        total, work = self.tally.weight, self.tally.n_weighted * self.tastes.n_nodes
        # On a small sample one more pass costs little; on a large one the errors are small anyway.
        tolerance, precision = self.tolerance, 1e-9 if work <= _LARGE_SAMPLE else 1e-7
        if rough:
            tolerance, precision = 1e-5 * total, 1e-2
        elif self.tastes.is_simulated and work > _COSTLY:
            tolerance, precision = _SIMULATED_TOLERANCE * self.mean_weight, 1e-2
        region = self.region.among(moving)
        return Search(
            self.objective,
            self.metric,
            region,
            moving,
            total,
            tolerance,
            precision,
            report,
            self.noise,
        )

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> Problem:
        """The same problem on so many nodes, under another seed if one is given."""
        return replace(self, likelihood=self.likelihood.with_nodes(n_nodes, seed))

    def on(self, source: Source) -> Problem:
        return replace(
            self, source=source, tally=source.total(partial(tally, self.likelihood.n_labels))
        )

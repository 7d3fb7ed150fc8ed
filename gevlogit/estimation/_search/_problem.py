"""A likelihood with its data and its parameters, as the search and the diagnosis see them.

A cheaper or a restricted problem is a copy with another source, likelihood or set of parameters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._counts import SampleCounts, count_block
from gevlogit.data._partitioned import Source
from gevlogit.estimation._likelihood import Likelihood, Sums
from gevlogit.estimation._search._coordinates import (
    Centring,
    Coordinates,
    nonzero_rows,
    objective_of,
)
from gevlogit.estimation._search._linear_limits import LinearLimits
from gevlogit.estimation._search._metric import ROUNDED, DesignMoments, Metric
from gevlogit.estimation._search._mirrors import Mirrors
from gevlogit.estimation._search._trust_region import (
    Objective,
    Report,
    Run,
    TrustRegion,
    orthonormal_basis,
    report_nothing,
)
from gevlogit.specification._latent_classes import interchangeable
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes

#: The default of ``maxiter``.
MAXITER = 200
#: The gain for each observation below which a search stops.
_TOLERANCE = 1e-13
#: Beyond so many observations the total of that gain stays the same, and a pass is worth saving.
_LARGE_SAMPLE = 1e4
#: Beyond so many observations times nodes, a simulated likelihood's search stops sooner.
_COSTLY = 2e5
#: Its last step may then be a hundredth of a standard error, which gains this much. What that
#: leaves is far within the simulation error.
_SIMULATED_TOLERANCE = 5e-5
#: `Problem.noise`, for observations of weight 1.
_NOISE = 0.25
#: A simulated likelihood is not concave where its search starts, so a longer step would fail.
_SIMULATED_RADIUS = 1.0
#: A damped step that would gain less than this is at a saddle, which only its curvature leaves.
_LEAST_DAMPED_GAIN = 0.01
#: A spread that passes 0 by fewer standard errors than this has done so only by simulation error.
_JUST_PAST_ZERO = 0.07
#: A search stops once a term is `ROUNDED`, and never steps to where it is rounded this much.
_MERE_NOISE = 1e-13
#: The multiples of this, less their whole parts, fall evenly and follow no cycle of the data.
_GOLDEN = (5**0.5 - 1) / 2


def subsample_mask(numbers: Ints, share: float) -> Bools:
    """Mark a ``share`` of some choosers, given their places among the sorted ids."""
    multiples = numbers * _GOLDEN
    return multiples - np.floor(multiples) < share


def _part_in_subsample(share: float, block: Block) -> list[Block]:
    """Return the block's part of a subsample, in a list that is empty if it has none."""
    kept = subsample_mask(block.cases if block.panel is None else block.panel, share)
    return [block.part(kept)] if kept.any() else []


@dataclass
class Problem:
    """A log-likelihood to maximise over x, whose meaning `coordinates` gives."""

    likelihood: Likelihood
    source: Source
    #: The source's counts.
    counts: SampleCounts
    parameters: Parameters
    centring: Centring
    #: Whether some observation holds several choices, so that its nodes are placed.
    has_repeats: bool
    moments: DesignMoments

    @property
    def tastes(self) -> Tastes:
        return self.likelihood.tastes

    @property
    def mean_weight(self) -> float:
        """The mean weight of the observations that have any."""
        return self.counts.weight / self.counts.n_weighted

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.parameters, self.centring)

    @cached_property
    def objective(self) -> Objective:
        return objective_of(self.likelihood, self.source, self.coordinates)

    @cached_property
    def metric(self) -> Metric:
        return Metric(self.coordinates, self.tastes, self.moments)

    @cached_property
    def limits(self) -> LinearLimits:
        """The limits on x. The slack of a floor or an edge is in its parameter's typical size."""
        limits = self.coordinates.limits
        floors = np.array([limit.kind == "floor" for limit in limits], dtype=bool)
        edges = np.array([limit.kind == "edge" for limit in limits], dtype=bool)
        sizes = np.where(floors | edges, self.metric.sizes[[k.parameter for k in limits]], 1.0)
        rows, levels = self.coordinates.rows / sizes[:, None], self.coordinates.levels / sizes
        return LinearLimits(rows, levels, floors, edges)

    @cached_property
    def mirrors(self) -> Mirrors:
        """The columns of a Cholesky factor that no restriction keeps from changing sign."""
        coordinates, limits = self.coordinates, self.limits
        places = {k: place for place, k in enumerate(self.parameters.free)}
        # Latent classes may share a whole column, but one that they share in part has no mirror.
        columns = sorted({(k, *below) for k, below in self.tastes.sign_ambiguities()})
        uses = np.bincount([k for entries in columns for k in entries], minlength=1)
        diagonals, members = [], []
        for entries in columns:
            in_column = np.isin(np.arange(self.parameters.size), entries)
            moves_it = np.isin(self.parameters.free, entries)
            is_apart = (
                entries[0] in places
                and (uses[list(entries)] == 1).all()
                and not coordinates.origin[in_column].any()
                and not coordinates.basis[in_column][:, ~moves_it].any()
                and not coordinates.basis[~in_column][:, moves_it].any()
            )
            if is_apart and limits.edges[nonzero_rows(limits.rows[:, moves_it])].tolist() == [True]:
                diagonals.append(places[entries[0]])
                members.append(moves_it)
        return Mirrors(
            np.array(diagonals, dtype=np.intp),
            np.array(members, dtype=bool).reshape(len(members), len(places)),
            reach=_JUST_PAST_ZERO * np.sqrt(self.mean_weight),
        )

    def _limits_besides(self, mirrors: Mirrors) -> LinearLimits:
        """Return the limits other than the edges of some mirrors."""
        return self.limits.take(~nonzero_rows(self.limits.rows[:, mirrors.diagonals]))

    def is_on_limit(self, x: Floats) -> bool:
        """Say whether x is on a limit that a search cannot pass through."""
        return bool((self._limits_besides(self.mirrors).slack(x) <= 0).any())

    @cached_property
    def interchangeable_classes(self) -> list[Ints]:
        """The sets of latent classes that can trade numbers without breaking a restriction."""
        return interchangeable(self.parameters, self.tastes)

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

    def nearest_feasible(self, x: Floats) -> Floats:
        """Return the nearest point that keeps the limits, moving coefficients only if need be."""
        broken = self.limits.rows[self.limits.slack(x) < 0]
        if not len(broken):
            return x
        for moving in (~self.coordinates.linear, np.ones(len(x), dtype=bool)):
            if broken[:, moving].any(axis=1).all():
                basis = orthonormal_basis(self.metric(x), moving)
                nearest = self.limits.affected_by(moving).nearest_point(x, basis)
                if nearest is not None:
                    return nearest
        held = "fixed=, constraints=" if self.parameters.constraints else "fixed="
        raise ValueError(
            f"No parameter values satisfy bounds=, {held} and rum= together (scales are positive, "
            "and weights add up to 1). Relax one of them."
        )

    def is_peak(self, run: Run, least: float) -> bool:
        """Say whether the information at a run's end is above ``least`` along every unit step."""
        basis = orthonormal_basis(self.metric(run.x))
        information = np.linalg.eigvalsh(-basis.T @ run.sums.derivatives[1] @ basis)
        return bool((information > least).all())

    def is_rounded(self, x: Floats, share: float = ROUNDED) -> bool:
        """Say whether the parameters inside some term leave little of it but rounding error."""
        term_sizes = self.moments.term_sizes
        if term_sizes is None:
            return False
        return bool(term_sizes.are_rounded(self.coordinates.likelihood_vector(x), share).any())

    @property
    def tolerance(self) -> float:
        """A gain in the log-likelihood that is too small to chase."""
        total, count = self.counts.weight, self.counts.n_weighted
        return _TOLERANCE * total * min(1.0, _LARGE_SAMPLE / max(count, 1.0))

    @property
    def noise(self) -> float:
        """A difference in the log-likelihood that may be due to where the nodes were placed."""
        if self.likelihood.moves_nodes and self.has_repeats:
            return _NOISE * self.mean_weight
        return 0.0

    def search(
        self, moving: Bools | None = None, report: Report = report_nothing, rough: bool = False
    ) -> TrustRegion:
        """Set up a search in the ``moving`` coordinates. A ``rough`` one stops near the maximum."""
        work = self.counts.n_weighted * self.tastes.n_nodes
        if rough:
            tolerance, precision = 1e-5 * self.counts.weight, 1e-2
        elif self.tastes.is_simulated and work > _COSTLY:
            tolerance, precision = _SIMULATED_TOLERANCE * self.mean_weight, 1e-2
        else:
            # On a small sample one more pass costs little. On a large one the errors are small.
            tolerance, precision = self.tolerance, 1e-9 if work <= _LARGE_SAMPLE else 1e-7
        objective = objective_of(self.likelihood, self.source, self.coordinates, moving)
        in_terms = self.coordinates.basis[self.parameters.blocks.nonlinear]
        terms_move = (in_terms if moving is None else in_terms[:, moving]).any()
        mirrors = self.mirrors if moving is None else self.mirrors.within(moving)
        search = TrustRegion(
            partial(self._unless_noise, objective) if in_terms.any() else objective,
            self.metric,
            self.counts.weight,
            tolerance,
            limits=self._limits_besides(mirrors),
            moving=moving,
            precision=precision,
            noise=self.noise,
            report=report,
            growth=self.metric.growth if terms_move else None,
            mirrors=mirrors if len(mirrors.diagonals) else None,
        )
        if self.tastes.is_simulated:
            search.first_radius = _SIMULATED_RADIUS
            search.least_damped_gain = max(_LEAST_DAMPED_GAIN * self.mean_weight, tolerance)
        return search

    def _unless_noise(self, objective: Objective, x: Floats, order: int) -> Sums:
        """Take the objective as undefined where a term is mere noise, which may fit by chance."""
        return Sums(-np.inf) if self.is_rounded(x, _MERE_NOISE) else objective(x, order)

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> Problem:
        """Return the same problem on so many nodes, under another seed if one is given."""
        return replace(self, likelihood=self.likelihood.with_nodes(n_nodes, seed))

    def on(self, source: Source) -> Problem:
        """Return the same problem on other data."""
        counts = source.total(partial(count_block, self.likelihood.utility.n_labels))
        return replace(self, source=source, counts=counts)

    def subsample(self, share: float) -> Problem:
        """Return the problem on a ``share`` of the choosers, or itself if they have no weight.

        They are held in memory, since a subsample is for many passes, and each of Dask's would read
        the table again. Which they are depends neither on the order of the rows nor on any seed.
        """
        parts = self.source.total(partial(_part_in_subsample, share))
        if not parts:
            return self
        part = self.on(Source.of(Block.joined(parts, int(1 / share))))
        return part if part.counts.n_weighted else self

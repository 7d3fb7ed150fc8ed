"""The sizes of a fit's latent classes, their order, and how well the choices tell them apart.

The sums are taken once, at the estimates, and kept with the fit, so that they outlive its data.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
from scipy import optimize, special

from gevlogit._types import Floats, Ints, State
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._latent_classes import LatentEvaluation
from gevlogit.estimation._search._problem import Problem


@dataclass
class Priors:
    """Weighted sums of each class's prior probability, and of its derivatives."""

    sizes: Floats
    #: In the coefficients of membership, as (class, class after the first, variable).
    slopes: Floats

    @classmethod
    def of(cls, prior: Floats, variables: Floats, weights: Floats) -> Priors:
        """Sum the probabilities (class, chooser) of a logit in ``variables`` (variable, chooser).

        The slope of π_c in class d's coefficients is π_c (1[c = d] − π_d) z.
        """
        weighted = prior * weights
        slopes = -np.einsum("cn,dn,mn->cdm", weighted, prior, variables, optimize=True)
        slopes[np.diag_indices(len(prior))] += weighted @ variables.T
        return cls(weighted.sum(axis=1), slopes[:, 1:])

    def __add__(self, other: Priors) -> Priors:
        return Priors(self.sizes + other.sizes, self.slopes + other.slopes)

    def shares_along(self, changes: Floats) -> Floats:
        """Return the shares, and then their slopes along each change, as (1 + change, class).

        ``changes`` are in the coefficients of membership: (change, later class, variable).
        """
        slopes = np.einsum("cem,dem->dc", self.slopes, changes)
        return np.vstack([self.sizes, slopes]) / self.sizes.sum()


@dataclass
class ClassTotals:
    """Weighted sums over the choosers. In ``by_case`` each counts once for each of their cases."""

    by_chooser: Priors
    by_case: Priors
    #: Of the posterior probabilities, as (likeliest class, class).
    table: Floats
    #: Of the entropy of those probabilities.
    entropy: float

    def __add__(self, other: ClassTotals) -> ClassTotals:
        return ClassTotals(
            self.by_chooser + other.by_chooser,
            self.by_case + other.by_case,
            self.table + other.table,
            self.entropy + other.entropy,
        )

    @property
    def separation(self) -> float:
        """1 if the choices reveal every chooser's class, and 0 if all stay equally likely."""
        return 1 - self.entropy / (self.table.sum() * np.log(len(self.table)))

    def to_state(self) -> State:
        return asdict(self)

    @classmethod
    def from_state(cls, state: State) -> ClassTotals:
        by_chooser, by_case = Priors(**state["by_chooser"]), Priors(**state["by_case"])
        return cls(by_chooser, by_case, state["table"], state["entropy"])


def _block_totals(point: LatentEvaluation, block: Block) -> ClassTotals:
    """Sum a block's choosers' prior and posterior probabilities of each class."""
    choosers = point.memberships(block)
    panel, posterior = choosers.panel, choosers.posterior
    weights, z = panel.weights, panel.membership
    is_new_case = np.diff(block.cases[block.choices.case], prepend=-1) != 0
    n_cases = np.maximum(np.add.reduceat(1 * is_new_case, panel.starts), 1)
    is_likeliest = np.arange(len(posterior))[:, None] == posterior.argmax(axis=0)
    return ClassTotals(
        Priors.of(choosers.prior, z, weights),
        Priors.of(choosers.prior, z, weights * n_cases),
        (is_likeliest * weights) @ posterior.T,
        float(special.entr(posterior).sum(axis=0) @ weights),
    )


def class_totals(problem: Problem, full: Floats) -> ClassTotals:
    """Take the sums at a full vector, in one pass."""
    point = problem.likelihood.at(problem.centring.apply(full), np.zeros(len(full), dtype=bool))
    assert isinstance(point, LatentEvaluation)
    return problem.source.total(partial(_block_totals, point))


def class_order(problem: Problem, full: Floats, sizes: Floats) -> Ints:
    """Return the classes' present numbers, in the order in which they are reported.

    Among those that can trade numbers the largest comes first, and the coefficients break ties.
    """
    tastes, order = problem.tastes, np.arange(len(sizes))
    shares = np.round(sizes / sizes.sum(), 7)
    for group in problem.interchangeable_classes:
        vectors = [tastes.class_vector(full, c) / full[tastes.scale_entries[c]] for c in group]
        # np.lexsort sorts by its last key first.
        order[group] = group[np.lexsort([*np.round(vectors, 5).T[::-1], -shares[group]])]
    return order


def numbered_like(problem: Problem, x: Floats, other: Floats) -> Floats:
    """Return the point x, with any latent classes numbered as the nearest of ``other`` are."""
    tastes, coordinates = problem.tastes, problem.coordinates
    if tastes.n_classes == 1:
        return x

    def in_typical_sizes(point: Floats) -> Floats:
        """Return the classes' vectors, as (class, place)."""
        vector = coordinates.likelihood_vector(point) / problem.metric.sizes
        return vector[tastes.class_entries]

    distances = ((in_typical_sizes(other)[:, None] - in_typical_sizes(x)) ** 2).sum(axis=2)
    order = np.arange(tastes.n_classes)
    for group in problem.interchangeable_classes:
        order[group] = group[optimize.linear_sum_assignment(distances[np.ix_(group, group)])[1]]
    if (np.diff(order) == 1).all():
        return x
    return coordinates.from_full(tastes.renumbered(coordinates.to_full(x), order))

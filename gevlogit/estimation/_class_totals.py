"""The sizes of a fit's classes, and how well the choices tell them apart."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._latent import LatentEvaluation
from gevlogit.estimation._problem import Problem


@dataclass
class Priors:
    """Weighted sums of each class's prior probability, and of its derivative.

    That is in the coefficients of membership, as (class, class after the first, variable).
    """

    sizes: Floats
    slopes: Floats

    @classmethod
    def of(cls, prior: Floats, variables: Floats, weights: Floats) -> Priors:
        """From probabilities (class, chooser)."""
        weighted = prior * weights
        slopes = -np.einsum("cn,dn,mn->cdm", weighted, prior, variables, optimize=True)
        slopes[np.diag_indices(len(prior))] += weighted @ variables.T
        return cls(weighted.sum(axis=1), slopes[:, 1:])

    def __add__(self, other: Priors) -> Priors:
        return Priors(self.sizes + other.sizes, self.slopes + other.slopes)

    def shares_along(self, changes: Floats) -> Floats:
        """The jet of the shares, along changes (direction, class after the first, variable)."""
        moved = np.einsum("cem,dem->dc", self.slopes, changes)
        return np.vstack([self.sizes, moved]) / self.sizes.sum()


@dataclass
class ClassTotals:
    """Weighted sums over the choosers. In ``by_case`` each counts once for each of their cases."""

    by_chooser: Priors
    by_case: Priors
    #: Of the posterior probabilities, as (likeliest class, class), and of their entropy.
    table: Floats
    entropy: float

    def __add__(self, other: ClassTotals) -> ClassTotals:
        return ClassTotals(**{name: x + vars(other)[name] for name, x in vars(self).items()})

    @property
    def separation(self) -> float:
        """1 if the choices reveal every chooser's class, and 0 if all stay equally likely."""
        return 1 - self.entropy / (self.table.sum() * np.log(len(self.table)))

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> ClassTotals:
        return cls(**{**state, **{k: Priors(**state[k]) for k in ("by_chooser", "by_case")}})


def _block_totals(point: LatentEvaluation, block: Block) -> ClassTotals:
    found = point.memberships(block)
    weights, posterior = found.weights, found.posterior
    new_case = np.diff(block.cases[block.choices.case], prepend=-1) != 0
    n_cases = np.maximum(np.add.reduceat(1 * new_case, found.panel.starts), 1)
    likeliest = np.arange(len(posterior))[:, None] == posterior.argmax(axis=0)
    return ClassTotals(
        Priors.of(found.prior, found.variables, weights),
        Priors.of(found.prior, found.variables, weights * n_cases),
        (likeliest * weights) @ posterior.T,
        float(special.entr(posterior).sum(axis=0) @ weights),
    )


def class_totals(problem: Problem, full: Floats) -> ClassTotals:
    point = problem.likelihood.at(full, np.zeros(len(full), dtype=bool))
    assert isinstance(point, LatentEvaluation)
    return problem.source.total(partial(_block_totals, point))

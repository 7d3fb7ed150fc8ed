"""The sizes of a fit's classes, and how well the choices tell them apart."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._latent import LatentEvaluation
from gevlogit.estimation._problem import Problem


@dataclass
class ClassTotals:
    """Weighted sums over the choosers."""

    #: Of each class's prior probability, and of its derivative in the coefficients of membership,
    #: as (class, class after the first, variable).
    sizes: Floats
    slopes: Floats
    #: Of the posterior probabilities, as (likeliest class, class), and of their entropy.
    table: Floats
    entropy: float

    def __add__(self, other: ClassTotals) -> ClassTotals:
        return ClassTotals(**{name: x + vars(other)[name] for name, x in vars(self).items()})

    @property
    def shares(self) -> Floats:
        return self.sizes / self.sizes.sum()

    @property
    def separation(self) -> float:
        """1 if the choices reveal every chooser's class, and 0 if all classes are equally likely."""
        n = len(self.sizes)
        return 1 - self.entropy / (self.sizes.sum() * np.log(n)) if n > 1 else np.nan

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))


def prior_totals(prior: Floats, variables: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """`ClassTotals.sizes` and `ClassTotals.slopes`, from probabilities (class, chooser)."""
    weighted = prior * weights
    slopes = -np.einsum("cn,dn,mn->cdm", weighted, prior, variables, optimize=True)
    slopes[np.diag_indices(len(prior))] += weighted @ variables.T
    return weighted.sum(axis=1), slopes[:, 1:]


def block_totals(point: LatentEvaluation, block: Block) -> ClassTotals:
    found = point.memberships(block)
    weights, posterior = found.weights, found.posterior
    likeliest = np.arange(len(posterior))[:, None] == posterior.argmax(axis=0)
    entropy = float(special.entr(posterior).sum(axis=0) @ weights)
    table = (likeliest * weights) @ posterior.T
    return ClassTotals(*prior_totals(found.prior, found.variables, weights), table, entropy)


def class_totals(problem: Problem, full: Floats) -> ClassTotals:
    point = problem.likelihood.at(full, np.zeros(len(full), dtype=bool))
    assert isinstance(point, LatentEvaluation)
    return problem.source.total(partial(block_totals, point))

"""The likelihood of latent classes: a mixture whose nodes are ordinary models.

Class c has the likelihood L_c, and the index z′γ_c in the logit of membership, with γ = 0 in the
first class. So a chooser's log-likelihood is the difference of two mixtures over the classes,

    ln Σ_c exp(z′γ_c) L_c − ln Σ_c exp(z′γ_c).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._evaluation import Evaluation, Likelihood
from gevlogit.estimation._likelihood._mixture import (
    MixtureEvaluation,
    MixtureTerms,
    Panel,
    mixture,
    posterior_weights,
)
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._utility import UtilityFunction
from gevlogit.specification._utility_gradient import weighted_square


class LatentLikelihood(Likelihood):
    """``within`` is the likelihood of any one class, as a function of that class's own vector."""

    def __init__(
        self, tastes: Tastes, nesting: Nesting, utility: UtilityFunction, within: Likelihood
    ) -> None:
        super().__init__(tastes, nesting, utility)
        self.within = within

    def at(self, full: Floats, wanted: Bools) -> LatentEvaluation:
        return LatentEvaluation(self, full, wanted)

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> LatentLikelihood:
        tastes = self.tastes.with_nodes(n_nodes, seed)
        within = self.within.with_nodes(n_nodes, seed)
        return LatentLikelihood(tastes, self.nesting, self.utility, within)

    def on_population(self, n_nodes: int) -> LatentLikelihood:
        """Make the same likelihood on so many nodes, which are never placed on a posterior."""
        likelihood = self.with_nodes(n_nodes)
        likelihood.moves_nodes = likelihood.within.moves_nodes = False
        return likelihood


@dataclass
class Memberships:
    """The classes of a block's observations."""

    panel: Panel
    #: (class, observation): the probabilities before and after seeing the choices.
    prior: Floats
    posterior: Floats


class _ClassTerms(NamedTuple):
    """One class's derivatives, in only the few rows that concern it."""

    rows: Ints
    #: (row, observation): s_c.
    scores: Floats
    #: Gives the sum of the H_c under the observations' weights; None if they are zero.
    hessian: Callable[[Floats], Floats] | None = None


@dataclass
class _ClassTile:
    """A `Tile` of all of a block's observations, with a node for each class."""

    log_p: Floats
    posterior: Floats
    n_rows: int
    classes: list[_ClassTerms]
    places: Ints | slice = field(default_factory=lambda: slice(None))

    def mean_scores(self) -> Floats:
        total = np.zeros((self.n_rows, len(self.log_p)))
        for terms, posterior in zip(self.classes, self.posterior.T, strict=True):
            total[terms.rows] += terms.scores * posterior
        return total

    def second_moment(self, weights: Floats) -> Floats:
        total = np.zeros((self.n_rows, self.n_rows))
        for (rows, scores, hessian), in_class in zip(self.classes, weights.T, strict=True):
            squares = weighted_square(scores, in_class)
            total[rows[:, None], rows] += squares + hessian(in_class) if hessian else squares
        return total


class LatentEvaluation(MixtureEvaluation):
    """The likelihood of latent classes at one full vector, with an evaluation for each class."""

    def __init__(self, likelihood: LatentLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        self._tastes = tastes = likelihood.tastes
        self.rows = np.flatnonzero(wanted)
        self._classes: list[tuple[Evaluation, Floats]] = []
        for c in range(tastes.n_classes):
            jacobian = tastes.class_jacobian(full, c)[:, self.rows]
            moved = np.count_nonzero(jacobian, axis=1) > 0
            within = likelihood.within.at(tastes.class_vector(full, c), moved)
            self._classes.append((within, jacobian[within.rows]))
        #: (class, variable, row): the derivative of γ_c.
        later = tastes.membership_entries[:, :, None] == self.rows
        self._d_gammas = np.concatenate([np.zeros((1, *later.shape[1:])), later])
        #: For each class, the rows that move its vector or its γ.
        self._class_rows = [
            np.flatnonzero(jacobian.any(axis=0) | d_gamma.any(axis=0))
            for (_, jacobian), d_gamma in zip(self._classes, self._d_gammas, strict=True)
        ]

    def classes(self) -> list[tuple[Evaluation, Floats]]:
        return self._classes

    def _indices(self, z: Floats) -> Floats:
        """Compute z′γ as (class, observation), from z as (variable, observation)."""
        return self._tastes.class_indices(self.full[None], z)[0].T.copy()

    def _in_each_class(self, block: Block, panel: Panel, order: int) -> tuple[Floats, list[Floats]]:
        """Compute ln L_c as (class, observation), and each class's scores in its own rows."""

        def by_observation(values: Floats) -> Floats:
            # With random coefficients, a class's terms are observations already.
            if values.shape[-1] == len(panel):
                return values
            return np.add.reduceat(values, panel.starts, axis=-1)

        terms = [within.contributions(block, min(order, 1)) for within, _ in self._classes]
        log_p = np.array([by_observation(one.log_p) for one in terms])
        return log_p, [by_observation(one.scores) for one in terms]

    def memberships(self, block: Block) -> Memberships:
        """Compute the probability of each class for a block's observations."""
        panel = Panel(block)
        indices = self._indices(panel.membership)
        with np.errstate(all="ignore"):
            posterior = posterior_weights(indices + self._in_each_class(block, panel, 0)[0], 0)[1]
            prior = posterior_weights(indices, 0)[1]
        return Memberships(panel, prior, posterior)

    def _terms(self, block: Block, panel: Panel, weights: Floats, order: int) -> MixtureTerms:
        """Subtract the module's two mixtures. In each, the score of z′γ_c in γ_c is z."""
        z = panel.membership
        indices = self._indices(z)
        class_log_p, class_scores = self._in_each_class(block, panel, order)

        # The classes of the mixture with the weights exp(z′γ_c) L_c, and with exp(z′γ_c) alone.
        numerator, denominator = [], []
        for c, rows in enumerate(self._class_rows if order else []):
            jacobian = self._classes[c][1][:, rows]
            of_index = self._d_gammas[c][:, rows].T @ z
            hessian = partial(self._class_hessian, c, block, panel) if jacobian.any() else None
            numerator.append(_ClassTerms(rows, jacobian.T @ class_scores[c] + of_index, hessian))
            denominator.append(_ClassTerms(rows, of_index))

        def mixed(log_joint: Floats, classes: list[_ClassTerms]) -> MixtureTerms:
            log_p, posterior = posterior_weights(log_joint, 0)
            tile = _ClassTile(log_p, posterior.T, len(self.rows), classes)
            return mixture([tile], weights, len(self.rows), order)

        above, below = mixed(indices + class_log_p, numerator), mixed(indices, denominator)
        return MixtureTerms(*(a - b for a, b in zip(above, below, strict=True)))

    def _class_hessian(self, c: int, block: Block, panel: Panel, weights: Floats) -> Floats:
        """Sum the Hessians of ln L_c under the observations' weights, in that class's rows."""
        (within, jacobian), rows = self._classes[c], self._class_rows[c]
        gradient, hessian = within.sums(2, block, weights[panel.of_choice]).derivatives
        slopes = np.zeros(len(within.full))
        slopes[within.rows] = gradient
        curvature = self._tastes.class_curvature(self.full, c, slopes, self.rows[rows])
        return jacobian[:, rows].T @ hessian @ jacobian[:, rows] + curvature

"""The likelihood of latent classes: a mixture whose nodes are ordinary models.

Class c has the likelihood L_c, and the index z′γ_c in the logit of membership, with γ = 0 in the
first class. So a chooser's log-likelihood is the difference of two mixtures over the classes,

    ln Σ_c exp(z′γ_c) L_c − ln Σ_c exp(z′γ_c).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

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


@dataclass
class Memberships:
    """The classes of a block's observations."""

    panel: Panel
    #: (class, observation): the probabilities before and after seeing the choices.
    prior: Floats
    posterior: Floats


@dataclass
class _ClassTile:
    """All of a block's observations in one class. Its score is ``jacobian.T @ scores``.

    It keeps the few rows that concern this class, since all the rows of all the classes would grow
    with the square of their number.
    """

    log_p: Floats
    posterior: Floats
    #: (class's row, observation) and (class's row, row).
    scores: Floats
    jacobian: Floats
    #: Gives the sum of the H_c under the observations' weights; None if they are zero.
    hessian: Callable[[Floats], Floats] | None = None
    places: Ints | slice = field(default_factory=lambda: slice(None))

    def mean_scores(self) -> Floats:
        return self.jacobian.T @ (self.scores * self.posterior[:, 0])

    def second_moment(self, weights: Floats) -> Floats:
        squares = self.jacobian.T @ weighted_square(self.scores, weights[:, 0]) @ self.jacobian
        return squares if self.hessian is None else squares + self.hessian(weights[:, 0])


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

        def numerator() -> Iterator[_ClassTile]:
            log_p, posterior = posterior_weights(indices + class_log_p, 0)
            for c, (_, jacobian) in enumerate(self._classes):
                yield _ClassTile(
                    log_p,
                    posterior[c, :, None],
                    np.vstack([class_scores[c], z]),
                    np.vstack([jacobian, self._d_gammas[c]]),
                    partial(self._class_hessian, c, block, panel) if jacobian.any() else None,
                )

        def denominator() -> Iterator[_ClassTile]:
            log_total, prior = posterior_weights(indices.copy(), 0)
            for c, d_gamma in enumerate(self._d_gammas):
                yield _ClassTile(log_total, prior[c, :, None], z, d_gamma)

        above = mixture(numerator(), weights, len(self.rows), order)
        below = mixture(denominator(), weights, len(self.rows), order)
        return MixtureTerms(*(a - b for a, b in zip(above, below, strict=True)))

    def _class_hessian(self, c: int, block: Block, panel: Panel, weights: Floats) -> Floats:
        """Sum the Hessians of ln L_c under the observations' weights, by the chain rule."""
        within, jacobian = self._classes[c]
        gradient, hessian = within.sums(2, block, weights[panel.of_choice]).derivatives
        slopes = np.zeros(len(within.full))
        slopes[within.rows] = gradient
        curvature = self._tastes.class_curvature(self.full, c, slopes)
        return jacobian.T @ hessian @ jacobian + curvature[np.ix_(self.rows, self.rows)]

"""The likelihood of latent classes, made of the likelihoods of ordinary models.

With h_c the posterior probability of class c, and s_c and H_c the derivatives of the logarithm of
its prior probability times its likelihood, a chooser's score is s = Σ h_c s_c and the Hessian is
Σ h_c (H_c + s_c s_c') − s s'.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.estimation._coordinates import moved
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums, Units
from gevlogit.estimation._panels import Panel
from gevlogit.estimation._simulated import likelihood_of
from gevlogit.specification._curvature import Curvature
from gevlogit.specification._latent_classes import LatentClasses
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._products import weighted_square


class LatentLikelihood(Likelihood):
    tastes: LatentClasses

    def __init__(
        self,
        tastes: LatentClasses,
        nesting: Nesting,
        n_labels: int,
        centres: Floats,
        curvature: Curvature | None,
    ) -> None:
        super().__init__(tastes, nesting, n_labels, centres, curvature)
        own = None if curvature is None else curvature.within(tastes.class_entries[0])
        #: That of any one class, on its own vector.
        self.within = likelihood_of(tastes.within, nesting, n_labels, centres, own)
        self.moves_nodes = self.within.moves_nodes

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> LatentLikelihood:
        tastes = self.tastes.with_nodes(n_nodes, seed)
        return LatentLikelihood(tastes, self.nesting, self.n_labels, self.centres, self.curvature)

    def cheaper(self) -> Likelihood | None:
        cheaper = self.within.cheaper()
        return None if cheaper is None else self.with_nodes(cheaper.tastes.n_nodes)

    def at(self, full: Floats, wanted: Bools) -> LatentEvaluation:
        return LatentEvaluation(self, full, wanted)


def membership_variables(block: Block, cases: Ints) -> Floats:
    """A constant and then the variables, as (variable, case)."""
    ones = np.ones((1, len(cases)))
    return ones if block.membership is None else np.vstack([ones, block.membership[:, cases]])


def log_total(logs: Floats, axis: int) -> Floats:
    """``ln Σ exp``, with the axis kept."""
    top = logs.max(axis=axis, keepdims=True)
    return top + np.log(np.exp(logs - top).sum(axis=axis, keepdims=True))


@dataclass
class Memberships:
    """For a block's observations. The probabilities are (class, observation)."""

    panel: Panel
    weights: Floats
    variables: Floats
    prior: Floats
    posterior: Floats
    log_p: Floats
    #: Each class's scores, in the rows of its own evaluation.
    scores: list[Floats]


class LatentEvaluation(Evaluation):
    likelihood: LatentLikelihood

    def __init__(self, likelihood: LatentLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        tastes, self.rows = likelihood.tastes, np.flatnonzero(wanted)
        self.classes: list[Evaluation] = []
        #: For each class, the derivative of its evaluation's rows in this one's.
        self.jacobians: list[Floats] = []
        for c in range(tastes.n_classes):
            jacobian = tastes.class_jacobian(full, c)[:, self.rows]
            point = likelihood.within.at(tastes.class_vector(full, c), moved(jacobian))
            self.classes.append(point)
            self.jacobians.append(jacobian[point.rows])
        #: (class after the first, variable, row): where each coefficient of membership stands.
        self._gammas = 1.0 * (tastes.membership_entries[:, :, None] == self.rows)

    def memberships(self, block: Block) -> Memberships:
        tastes, panel = self.likelihood.tastes, Panel(block)
        variables = membership_variables(block, block.choices.case[panel.starts])
        units = [point.units(block) for point in self.classes]

        def by_observation(values: Floats) -> Floats:
            whole = values.shape[-1] == len(panel.starts)
            return values if whole else np.add.reduceat(values, panel.starts, axis=-1)

        with np.errstate(all="ignore"):
            log_prior = tastes.class_indices(self.full[None], variables)[0].T.copy()
            log_prior -= log_total(log_prior, 0)
            joint = log_prior + [by_observation(own.log_p) for own in units]
            log_p = log_total(joint, 0)[0]
            prior, posterior = np.exp(log_prior), np.exp(joint - log_p)
        scores = [by_observation(own.scores) for own in units]
        weights = block.weights[panel.starts]
        return Memberships(panel, weights, variables, prior, posterior, log_p, scores)

    def _class_scores(self, found: Memberships) -> Iterator[Floats]:
        """Each class's s_c plus `_common_scores`, as (parameter, observation).

        They come one at a time, since all of them would grow with the square of the classes.
        """
        for c, (jacobian, own) in enumerate(zip(self.jacobians, found.scores, strict=True)):
            scores = jacobian.T @ own
            if c > 0:
                scores += self._gammas[c - 1].T @ found.variables
            yield scores

    def _common_scores(self, found: Memberships) -> Floats:
        """The slopes of the denominator of the logit of membership, which every class shares."""
        by_class = found.prior[1:, None] * found.variables
        return np.tensordot(self._gammas, by_class, axes=([0, 1], [0, 1]))

    def _mean_scores(self, found: Memberships) -> Floats:
        """The posterior mean of `_class_scores`."""
        mean = np.zeros((len(self.rows), len(found.weights)))
        for scores, posterior in zip(self._class_scores(found), found.posterior, strict=True):
            mean += scores * posterior
        return mean

    def units(self, block: Block) -> Units:
        found = self.memberships(block)
        scores = self._mean_scores(found) - self._common_scores(found)
        first = found.panel.starts
        case, repeats = block.choices.case[first], block.repeats[first]
        return Units(case, found.log_p, scores, found.weights, repeats)

    def sums(self, order: int, block: Block) -> Sums:
        found = self.memberships(block)
        value = float(found.weights @ found.log_p)
        if not order or not len(self.rows):
            return Sums(value, *[np.zeros(0), np.zeros((0, 0))][:order])
        with np.errstate(all="ignore"):
            mean, common = self._mean_scores(found), self._common_scores(found)
            gradient = (mean - common) @ found.weights
            if order == 1:
                return Sums(value, gradient)
            hessian = weighted_square(common, found.weights)
            for gammas, prior in zip(self._gammas, found.prior[1:], strict=True):
                square = weighted_square(found.variables, found.weights * prior)
                hessian -= gammas.T @ square @ gammas
            for c, score in enumerate(self._class_scores(found)):
                posterior = found.posterior[c]
                hessian += weighted_square(score - mean, found.weights * posterior)
                hessian += self._class_hessian(
                    c, _reweighted(block, posterior[found.panel.of_entry])
                )
        return Sums(value, gradient, hessian)

    def _class_hessian(self, c: int, block: Block) -> Floats | float:
        point, jacobian = self.classes[c], self.jacobians[c]
        if not jacobian.any():
            return 0.0
        own, slopes = point.sums(2, block), np.zeros(len(point.full))
        assert own.hessian is not None
        slopes[point.rows] = own.gradient
        bend = self.likelihood.tastes.class_curvature(self.full, c, slopes)
        return jacobian.T @ own.hessian @ jacobian + bend[np.ix_(self.rows, self.rows)]


def _reweighted(block: Block, factors: Floats) -> Block:
    """With each choice's weight multiplied."""
    if (count := block.choices.count) is not None:
        return replace(block, choices=replace(block.choices, count=count * factors))
    return replace(
        block, importance=factors * (1 if block.importance is None else block.importance)
    )

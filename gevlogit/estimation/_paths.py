"""The paths along which a chooser's nodes move when the parameters do.

A derivative of the integral can be taken with the nodes held still in z, or in η. The first is
noisy where a chooser's choices pin η down, and the second where they say little. So the nodes
follow the chooser's posterior: a parameter that would move an index by d at fixed z also moves the
nodes by −K d in z. A parameter that is not of the tastes counts as an index of its own, with d = 1.

The *pull* K may be anything, since moving the nodes is only a change of variable in the integral.
It is chosen by least squares, to leave the nodes' scores as nearly equal as it can. That makes it 0
where the choices say nothing, and holds η still where they say everything.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.estimation._nodes import Nodes, by_observation, each_times, times
from gevlogit.specification._products import inner


def best_pull(nodes: Nodes, gradient: Floats, posterior: Floats) -> Floats:
    """K, as (observation, z, index or other).

    It is the regression of ``gradient`` on the gradient of the log posterior in z, whose mean is 0.
    """
    regressors = nodes.in_z(gradient[: len(nodes.z)])
    regressors -= nodes.z
    weighted = by_observation(_scratch.product(regressors, posterior))
    squares = weighted @ regressors.transpose(1, 2, 0)
    # With fewer nodes than variables the squares are singular.
    squares += 1e-10 * np.eye(len(nodes.z)) * (1 + squares)
    if not np.isfinite(squares).all():
        return np.zeros((len(squares), len(nodes.z), len(gradient)))
    return np.linalg.solve(squares, weighted @ gradient.transpose(1, 2, 0))


class Paths:
    """Derivatives along the paths. They list the tastes' parameters, and then the others.

    ``gradient`` is that of the log-likelihood given each node, in the indices and then the others,
    as (index or other, observation, node). ``pull`` is None for nodes that are held still in z.
    """

    def __init__(self, nodes: Nodes, gradient: Floats, pull: Floats | None) -> None:
        self.nodes, self.gradient, self.pull = nodes, gradient, pull
        self.n_indices, parameters = len(nodes.z), nodes.parameters
        self.n_own = len(parameters.entries)
        #: For each parameter, the index that it moves and the factor by which it does.
        self.index = np.append(parameters.index, np.arange(self.n_indices, len(gradient)))
        self.factor = np.append(parameters.factor, np.zeros(len(self.index) - self.n_own, np.intp))

    def pulled(self, by_index: Floats, observations: Ints | slice = slice(None)) -> Floats:
        """What the pull takes from derivatives in the indices, which run along the first axis.

        The result has a row for each index and each other. ``observations`` gives the observation
        of each place on the last axis but one.
        """
        assert self.pull is not None
        in_z = self.nodes.in_z(by_index, observations)
        return each_times(self.pull[observations].swapaxes(1, 2), in_z)

    @cached_property
    def shifts(self) -> Floats:
        """How far each of the tastes' parameters moves its index at fixed z, at each node."""
        return _scratch.taken(self.nodes.factors, self.factor[: self.n_own], 0)

    @cached_property
    def _factor_slopes(self) -> Floats:
        """The slope of each factor in its own z. That of the factor 1 is 0."""
        slopes = np.zeros(self.nodes.factors.shape)
        slopes[1:] = 1.0 if self.nodes.slopes is None else self.nodes.slopes
        return slopes

    def _pull_on(self, factor: Ints, index: Ints) -> Floats:
        """The pull of some indices on the z's of some factors, for each observation."""
        assert self.pull is not None
        padded = np.concatenate([np.zeros_like(self.pull[:, :1]), self.pull], axis=1)
        return padded[:, factor, index]

    def _slopes(self) -> Floats:
        """That of the log of the likelihood times the density, for a shift of each index."""
        if self.pull is None:
            return self.gradient
        in_z = self.nodes.in_z(self.gradient[: self.n_indices])
        in_z -= self.nodes.z
        pulled = each_times(self.pull.swapaxes(1, 2), in_z)
        return np.subtract(self.gradient, pulled, out=pulled)

    def scores(self) -> Floats:
        """Each node's score, as (parameter, observation, node)."""
        scores = _scratch.taken(self._slopes(), self.index, 0)
        scores[: self.n_own] *= self.shifts
        if self.pull is not None:
            # A spread also stretches the nodes, and so changes the volume that each stands for.
            stretch = self._pull_on(self.factor, self.index).T[:, :, None]
            is_straight = self.nodes.slopes is None
            scores -= stretch if is_straight else stretch * self._factor_slopes[self.factor]
        return scores

    def mean_scores(self, posterior: Floats) -> Floats:
        """The sum of `scores` times ``posterior`` over the nodes, where there is a pull."""
        scores = self.nodes.moments(self._slopes(), posterior)[:, self.index, self.factor]
        if self.nodes.slopes is None:
            means = posterior.sum(axis=1, keepdims=True)
        else:
            means = np.einsum("for,or->of", self._factor_slopes, posterior)[:, self.factor]
        return (scores - self._pull_on(self.factor, self.index) * means).T

    def quadratic(self, second: Floats, weights: Floats) -> Floats:
        """Second derivatives at each node, taken along the paths and summed under the weights.

        ``second`` is (index, index or other, observation, node), and may be overwritten. Those in
        two of the others are left to the caller.
        """
        size, n_own = self.n_indices, self.n_own
        total = np.zeros((len(self.index), len(self.index)))
        if self.pull is not None:
            change = self.pulled(second[:, :size]).swapaxes(0, 1)
            if len(self.gradient) > size:
                halfway = self.nodes.in_z(second[:, size:] - change[:, size:] / 2)
                summed = np.einsum("jaor,or->oja", halfway, weights)
                half = np.tensordot(self.pull[:, :, size:], summed, axes=((0, 1), (0, 1)))
                total[n_own:, n_own:] = -half - half.T
            second -= change
            second -= each_times(self.pull[:, :, :size].swapaxes(1, 2), self.nodes.in_z(second))
        runs = self.nodes.parameters.runs
        weighted = _scratch.product(self.shifts, weights).reshape(n_own, weights.size)
        products = _scratch.empty(len(self.index), *weights.shape)
        for a, rows in runs.items():
            for b, columns in runs.items():
                if b >= a:
                    np.multiply(self.shifts[columns], second[a, b], out=products[columns])
            products[n_own:] = second[a, size:]
            later = slice(rows.start, None)
            total[rows, later] = inner(weighted[rows], products[later].reshape(-1, weights.size))
            total[later, rows] = total[rows, later].T
        return total

    def curvature(self, weights: Floats) -> Floats | float:
        """What the normal density, a bounded law's shape and the bend of the paths add.

        A spread multiplies a z that the other parameters pull, which is what bends them.
        """
        if self.pull is None:
            return 0.0
        nodes, gradient = self.nodes, self.gradient[: self.n_indices]
        factor, index = self.factor, self.index
        pairs = np.s_[:, factor[:, None], factor]
        pulls = self.pull[:, :, index]
        moments = self.nodes.moments(self.nodes.factors, weights)[pairs]
        total = -np.einsum("opq,opq->pq", pulls.swapaxes(1, 2) @ pulls, moments)
        if nodes.bends is not None:
            bends = nodes.bends * times(nodes.parameters.spreads.T, gradient)
            for j, bend in enumerate(bends):
                moments = self.nodes.moments(self.nodes.factors, weights * bend)[pairs]
                total += np.einsum("op,oq,opq->pq", pulls[:, j], pulls[:, j], moments)

        own = slice(self.n_own)
        on_factors = self._pull_on(factor[:, None], index)
        rows = gradient[index[own]]
        if nodes.slopes is None:
            stretches = weights.sum(axis=1)[:, None, None]
        else:
            rows *= self._factor_slopes[factor[own]]
            slopes = self._factor_slopes
            stretches = (by_observation(slopes * weights) @ slopes.transpose(1, 2, 0))[pairs]
        half = np.zeros(total.shape)
        half[own] = (on_factors[:, own] * self.nodes.moments(rows, weights)[:, :, factor]).sum(
            axis=0
        )
        return (
            total - half - half.T - (on_factors * on_factors.swapaxes(1, 2) * stretches).sum(axis=0)
        )

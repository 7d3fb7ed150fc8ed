"""Finding each chooser's posterior, on which the nodes of the integral are then placed.

A chooser with many choices has a narrow posterior, and nearly all draws from the population would
miss it. It is approximated by the normal distribution that maximises the variational lower bound
(Opper and Archambeau 2009). With many coefficients, or one that is not normal, it is then moved
on to the posterior's own mean and covariance. The result depends on the parameters and the
chooser's own choices alone, and not on any earlier step of the search.

Everything here is in the standard normal variables z, in which the population is N(0, I).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.estimation._likelihood._conditional import Observations, runs_of
from gevlogit.estimation._likelihood._mixture import posterior_weights
from gevlogit.estimation._likelihood._nodes import Indices, Nodes, by_observation, each_times
from gevlogit.specification._integration_rules import is_spherical, normal_rule
from gevlogit.specification._random_tastes import RandomTastes

#: The most steps towards one chooser's approximation.
_MOST_STEPS = 25
#: A step that changes the approximation by less than this Kullback–Leibler divergence is the last.
_SETTLED = 0.03
#: The same, where the moments are matched afterwards.
_ROUGHLY_SETTLED = 0.2
#: The bound is taken from few points, so a step may lower it by this much and still be right.
_ROUGHNESS = 0.05
#: A step that raises the bound by this much is far from the end, so the next may be twice as long.
_LARGE_GAIN = 0.5
#: A whole step moves the mean by at most this many of the population's standard deviations.
_FURTHEST = 3.0
#: One step at most doubles a standard deviation, and one match of the moments at most halves it.
_LEAST_EIGENVALUE = 0.25
#: A precision is scaled down to this size, beyond which rounding could make it indefinite.
_LARGEST_PRECISION = 1e10
#: From this many on, a loop over their rows inverts triangular matrices faster than LAPACK's.
_MANY_MATRICES = 16
#: The moments are matched on so many nodes for each random coefficient.
_MATCHING_NODES = 32
#: Under normal coefficients, that pays only before at least so many nodes.
_WORTH_MATCHING = 256


@dataclass
class Placement:
    """A normal distribution for each observation. It takes a rule's nodes e to z = mean + C e."""

    #: (observation, index).
    mean: Floats
    #: (observation, index, index): C, an upper triangle for which CC′ is the covariance.
    cov_factor: Floats

    @classmethod
    def of_population(cls, n_observations: int, size: int) -> Placement:
        """Make the placement that leaves every node where it is."""
        return cls(np.zeros((n_observations, size)), np.tile(np.eye(size), (n_observations, 1, 1)))

    @property
    def log_volume(self) -> Floats:
        """ln det C, by observation."""
        return np.log(np.diagonal(self.cov_factor, axis1=1, axis2=2)).sum(axis=1)

    @property
    def covariance(self) -> Floats:
        """CC′, by observation."""
        return self.cov_factor @ self.cov_factor.swapaxes(1, 2)

    def take(self, some: Ints) -> Placement:
        """Copy the distributions of some observations."""
        return Placement(self.mean[some], self.cov_factor[some])

    def put(self, some: Ints, placement: Placement) -> None:
        """Overwrite the distributions of some observations."""
        self.mean[some], self.cov_factor[some] = placement.mean, placement.cov_factor

    def move(self, e: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
        """Move a rule's nodes e, as (index, observation or 1, node). Return z, and its log weights.

        A weight is multiplied by φ(z) det C / φ(e), so that the rule still integrates over the
        population. That is importance sampling (Train, section 9.2).
        """
        z = each_times(self.cov_factor, np.broadcast_to(e, (*self.mean.T.shape, e.shape[2])))
        z += self.mean.T[:, :, None]
        change = np.einsum("qor,qor->or", e, e) - np.einsum("qor,qor->or", z, z)
        return z, log_weights + change / 2 + self.log_volume[:, None]

    def combined(self, other: Placement) -> Placement:
        """Approximate the posterior given two sets of choices, from that given each."""
        first, second = np.linalg.inv(self.covariance), np.linalg.inv(other.covariance)
        # Precisions add up, but each holds the population's, which must count once.
        precision = _floored(first + second - np.eye(self.mean.shape[1]))
        weighted = first @ self.mean[:, :, None] + second @ other.mean[:, :, None]
        cov_factor = np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)
        return Placement(np.linalg.solve(precision, weighted)[:, :, 0], cov_factor)

    def with_moments(self, mean: Floats, squares: Floats) -> Placement:
        """Make the placement under which this one's e has the given E[e] and E[ee′]."""
        covariance = squares - mean[:, :, None] * mean[:, None]
        # With the order reversed, Cholesky's factor is upper triangular.
        factor = np.linalg.cholesky(_floored(covariance[:, ::-1, ::-1]))[:, ::-1, ::-1]
        shift = (self.cov_factor @ mean[:, :, None])[:, :, 0]
        return Placement(self.mean + shift, self.cov_factor @ factor)


def place(observations: Observations, indices: Indices) -> Placement | None:
    """Approximate each observation's posterior. Return None if all keep the population's.

    Those with a single choice do keep it, since their posterior is nearly as wide.
    """
    n_observations, several = len(observations.lengths), np.flatnonzero(observations.lengths > 1)
    if not len(several):
        return None
    is_skewed, n_nodes = _is_skewed(indices.tastes), n_matching_nodes(indices.tastes)
    placement = Placement.of_population(n_observations, indices.size)
    for run in runs_of(observations.cells[several] * 2 * indices.size):
        some = observations if len(run) == n_observations else observations.take(several[run])
        normals = _variational(some, indices, _ROUGHLY_SETTLED if is_skewed else _SETTLED)
        for few in runs_of(some.cells * n_nodes) if n_nodes else []:
            part, first = some if len(few) == len(run) else some.take(few), normals.take(few)
            if is_skewed:
                first = _over_all_modes(part, indices, first)
            normals.put(few, _matched(part, indices, first))
        placement.put(several[run], normals)
    return placement


def _floored(matrices: Floats) -> Floats:
    """Raise the eigenvalues of symmetric matrices to the least allowed."""
    try:
        np.linalg.cholesky(matrices - _LEAST_EIGENVALUE * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None] @ vectors.swapaxes(1, 2)
    return matrices


# The variational approximation.


def _linearised(
    observations: Observations, indices: Indices, placement: Placement
) -> tuple[Floats, Floats, Floats]:
    """Fit a linear function to the gradient of the log posterior, at the `_sigma_points`.

    Returns each observation's lower bound E[ln L − z′z/2] + ln det C, and the function's level
    and minus its slope. Those are the mean gradient and the precision, in the placement's e.
    """
    size, cov_factor = indices.size, placement.cov_factor
    e = _sigma_points(size)
    z = each_times(cov_factor, np.broadcast_to(e[:, None], (size, len(cov_factor), 2 * size)))
    z += placement.mean.T[:, :, None]
    with _scratch.reused():
        nodes = Nodes(indices, z)
        conditional = observations.at(nodes)
        bound = conditional.log_p.mean(axis=1) - np.einsum("qor,qor->o", z, z) / (4 * size)
        in_z = nodes.posterior_slopes(conditional.gradient)
        # The means of the gradient and of its product with e, whose covariance is I.
        regressors = np.vstack([np.ones(2 * size), e]).T / (2 * size)
        moments = (in_z.reshape(-1, 2 * size) @ regressors).reshape(size, -1, 1 + size)
    moments = cov_factor.swapaxes(1, 2) @ by_observation(moments)
    slope = moments[:, :, 1:]
    return bound + placement.log_volume, moments[:, :, 0], (slope + slope.swapaxes(1, 2)) / -2


@lru_cache(maxsize=8)
def _sigma_points(size: int) -> Floats:
    """Make the points ±√q on each of q orthogonal axes, as (index, point).

    The axes are those of a cosine transform, which mix the variables evenly. On a variable's own
    axis the points would lie far in its tails, and make a skewed posterior look too narrow.
    """
    middles = np.arange(size) + 0.5
    axes = np.sqrt(2) * np.cos(np.pi / size * np.outer(middles, middles))
    return np.hstack([axes, -axes])


def _inverse_of_lower(lower: Floats) -> Floats:
    """Invert lower triangular matrices, by forward substitution in all at once if they are many."""
    n, size, _ = lower.shape
    if n < _MANY_MATRICES:
        return np.linalg.inv(lower)
    inverse, reciprocals = np.zeros_like(lower), 1 / np.einsum("okk->ok", lower)
    np.einsum("okk->ok", inverse)[:] = reciprocals
    scaled = lower * -reciprocals[:, :, None]
    for k in range(1, size):
        np.matmul(scaled[:, k : k + 1, :k], inverse[:, :k, :k], out=inverse[:, k : k + 1, :k])
    return inverse


def _variational(observations: Observations, indices: Indices, settled: float) -> Placement:
    """Start from the population, and step each time to the normal that `_linearised` describes.

    The last step is one that changes it by a Kullback–Leibler divergence below ``settled``.
    """
    n, size = len(observations.lengths), indices.size
    trial = Placement.of_population(n, size)
    # The best so far, and what `_linearised` found there.
    best = Placement.of_population(n, size)
    bounds, gradients, precisions = np.full(n, -np.inf), np.zeros((n, size)), best.cov_factor.copy()
    step_lengths, live = np.ones(n), np.arange(n)
    for _ in range(_MOST_STEPS):
        # Keep a trial unless it lowers the bound. If it gains little it may have overshot, as where
        # a chooser's choices set no upper limit on a coefficient, so halve the steps.
        some = observations if len(live) == n else observations.take(live)
        bound, gradient, precision = _linearised(some, indices, trial.take(live))
        largest = np.abs(precision).max(axis=(1, 2))
        gain = np.where(np.isfinite(largest), bound - bounds[live], -np.inf)
        factor = np.where(gain > _LARGE_GAIN, 2.0, np.where(gain > settled, 1.0, 0.5))
        step_lengths[live] = np.minimum(factor * step_lengths[live], 1.0)
        better = gain > -_ROUGHNESS
        kept, excess = live[better], np.maximum(largest[better, None] / _LARGEST_PRECISION, 1.0)
        best.put(kept, trial.take(kept))
        bounds[kept], gradients[kept] = bound[better], gradient[better] / excess
        precisions[kept] = _floored(precision[better] / excess[:, :, None])

        # A step of length t gives e the precision A = I + t (precision − I), and the mean t A⁻¹ g.
        length = step_lengths[live, None, None]
        change = length * (precisions[live] - np.eye(size))
        shrink = _inverse_of_lower(np.linalg.cholesky(np.eye(size) + change))
        step = shrink @ (length * gradients[live, :, None])
        cov_factor = best.cov_factor[live] @ shrink.swapaxes(1, 2)
        move = (cov_factor @ step)[:, :, 0]

        # A choice that all the points rule out adds slope and no curvature, so limit the move. The
        # limit grows with the distance already gone, so that a far posterior is still reached.
        furthest = np.maximum(_FURTHEST, np.linalg.norm(best.mean[live], axis=1, keepdims=True))
        distance = np.linalg.norm(move, axis=1, keepdims=True)
        move /= np.maximum(distance / (furthest * length[:, 0]), 1.0)
        trial.put(live, Placement(best.mean[live] + move, cov_factor))

        divergence = (step**2).sum(axis=(1, 2)) / 2 + (change**2).sum(axis=(1, 2)) / 4
        live = live[divergence > settled]
        if not len(live):
            break
    return trial


# Matching the moments of a skewed posterior.


def _is_skewed(tastes: RandomTastes) -> bool:
    """Say whether some coefficient is not itself normal, so that a posterior may have two modes."""
    return any(
        not one.is_normal or one.transform_derivatives(np.zeros(0)) is not None
        for one in tastes.distributions
    )


def n_matching_nodes(tastes: RandomTastes) -> int:
    """Count the nodes that match a posterior's moments, which are few if those to be placed are.

    Normal coefficients need them only under a spherical rule, which is no wider in one direction
    than in another. A chooser who never takes the outside option has a long tail in just one.
    """
    size, n_nodes = tastes.n_random, tastes.n_nodes
    if not (
        _is_skewed(tastes) or (n_nodes >= _WORTH_MATCHING and is_spherical(size, _WORTH_MATCHING))
    ):
        return 0
    return min(_MATCHING_NODES * size, 2 * max(n_nodes, _MATCHING_NODES))


@lru_cache(maxsize=8)
def _matching_rule(size: int, n_nodes: int) -> tuple[Floats, Floats]:
    """Make one rule for all choosers: its nodes, as (index, node), and their log weights."""
    rule = normal_rule(size, n_nodes, 0, np.zeros(1, dtype=np.intp))[:, 0]
    return rule[:-1], rule[-1]


def _over_all_modes(
    observations: Observations, indices: Indices, placement: Placement
) -> Placement:
    """Match the posterior's moments, from nodes on ``placement`` and also on the population.

    A chooser may be explained as well by a narrow range of tastes as by a high scale of shocks.
    The placement then sits on one of two modes, and its own nodes would never find the other. Each
    node is shared between the two sets by their densities there (Veach and Guibas 1995).
    """
    rule, log_weights = _matching_rule(indices.size, n_matching_nodes(indices.tastes))
    (n, size), n_nodes = placement.mean.shape, len(log_weights)
    mean, cov_factor = placement.mean[:, :, None], placement.cov_factor
    inverse = _inverse_of_lower(cov_factor.swapaxes(1, 2)).swapaxes(1, 2)
    with _scratch.reused():
        # Both sets of nodes, as (index, observation, node), in z and in the placement's e.
        z, e = _scratch.empty(size, n, 2 * n_nodes), _scratch.empty(size, n, 2 * n_nodes)
        e[:, :, :n_nodes] = z[:, :, n_nodes:] = rule[:, None]
        by_observation(z)[:, :, :n_nodes] = cov_factor @ rule + mean
        by_observation(e)[:, :, n_nodes:] = inverse @ rule - inverse @ mean

        # A node's weight takes the population's density over the sum of the two densities.
        log_odds = (np.einsum("qor,qor->or", z, z) - np.einsum("qor,qor->or", e, e)) / 2
        log_odds -= placement.log_volume[:, None]
        log_joint = observations.at(Nodes(indices, z)).log_p + np.tile(log_weights, 2)
        log_joint -= np.maximum(log_odds, 0.0) + np.log1p(np.exp(-np.abs(log_odds)))
        posterior = posterior_weights(log_joint, 1)[1]
        posterior[np.isnan(posterior)] = 0.0
        weighted = by_observation(_scratch.product(e, posterior))
        return placement.with_moments(weighted.sum(axis=2), weighted @ e.transpose(1, 2, 0))


def _matched(observations: Observations, indices: Indices, placement: Placement) -> Placement:
    """Match the posterior's moments, from nodes on ``placement`` alone."""
    e, log_weights = _matching_rule(indices.size, n_matching_nodes(indices.tastes))
    with _scratch.reused():
        z, log_moved = placement.move(e[:, None], log_weights)
        posterior = posterior_weights(observations.at(Nodes(indices, z)).log_p + log_moved, 1)[1]
    # The rule's own error is taken out, so that a placement which is right already stays as it is.
    excess = posterior - np.exp(log_weights)
    excess[np.isnan(excess)] = 0.0
    squares = np.tensordot(excess, e[:, None] * e, axes=(1, 2))
    return placement.with_moments(excess @ e.T, squares + np.eye(indices.size))

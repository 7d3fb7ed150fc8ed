"""Finding each chooser's posterior, on which the nodes of the integral are then placed.

A chooser with many choices has a narrow posterior, and nearly all draws from the population's law
would miss it. It is approximated by the normal law that maximises the variational lower bound
(Opper and Archambeau 2009). A lognormal or bounded coefficient can skew the posterior, and the law
is then moved on to the posterior's own mean and covariance. The result depends on the parameters
and the chooser's own choices alone, and not on any earlier step of the search.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

from gevlogit import _scratch
from gevlogit._types import Floats
from gevlogit.estimation._conditional import Observations, runs_of
from gevlogit.estimation._nodes import Nodes, Placement, TasteParameters, by_observation
from gevlogit.specification._lattice import normal_rule

_MOST_STEPS = 25
#: A step that changes the law by less than this Kullback–Leibler divergence is the last.
_SETTLED = 0.03
#: The bound is taken from few points, so a step may lower it by this much and still be right.
_ROUGHNESS = 0.05
#: One step at most doubles a standard deviation, and one match of the moments at most halves it.
_LEAST_EIGENVALUE = 0.25
#: The moments are matched on so many nodes for each random coefficient.
_MATCHING_NODES = 32


def _floored(matrices: Floats) -> Floats:
    """Symmetric matrices, with their eigenvalues raised to the least allowed."""
    try:
        np.linalg.cholesky(matrices - _LEAST_EIGENVALUE * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None] @ vectors.swapaxes(1, 2)
    return matrices


def _linearised(
    observations: Observations, parameters: TasteParameters, law: Placement
) -> tuple[Floats, Floats, Floats]:
    """Fit a linear function to the gradient of the log posterior, at 2q points around ``law``.

    Returns each observation's lower bound, mean gradient and precision, in units of that law.
    """
    size = law.centre.shape[1]
    points = np.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)])
    z = np.ascontiguousarray(by_observation(law.root @ points + law.centre[:, :, None]))
    with _scratch.reused():
        nodes = Nodes(parameters, z)
        given = observations.given(nodes)
        bound = given.log_p.mean(axis=1) - np.einsum("qor,qor->o", z, z) / (4 * size)
        gradient = law.root.swapaxes(1, 2) @ by_observation(nodes.in_z(given.gradient) - z)
    slope = (gradient[:, :, :size] - gradient[:, :, size:]) / (2 * np.sqrt(size))
    return bound + law.log_volume, gradient.mean(axis=2), -(slope + slope.swapaxes(1, 2)) / 2


def _variational(observations: Observations, parameters: TasteParameters) -> Placement:
    """From the population's law, step to the normal law whose gradient `_linearised` found."""
    n, size = len(observations.lengths), len(parameters.means)
    identity, live = np.eye(size), np.arange(n)
    # The next law to try, and the best so far, with what was found there.
    trial, best = Placement.of_population(n, size), Placement.of_population(n, size)
    bounds, gradients, precisions = np.full(n, -np.inf), np.zeros((n, size)), best.root.copy()
    #: The share of a whole step that is taken.
    shares = np.ones(n)
    for _ in range(_MOST_STEPS):
        some = observations if len(live) == n else observations.take(live)
        bound, gradient, precision = _linearised(some, parameters, trial.take(live))
        better = (bound > bounds[live] - _ROUGHNESS) & np.isfinite(precision).all(axis=(1, 2))
        kept = live[better]
        best.put(kept, trial.take(kept))
        bounds[kept], gradients[kept] = bound[better], gradient[better]
        precisions[kept] = _floored(precision[better])
        shares[live[~better]] /= 2

        share = shares[live, None, None]
        change = share * (precisions[live] - identity)
        shrink = np.linalg.inv(np.linalg.cholesky(identity + change))
        step = shrink @ (share * gradients[live, :, None])
        root = best.root[live] @ shrink.swapaxes(1, 2)
        trial.put(live, Placement(best.centre[live] + (root @ step)[:, :, 0], root))
        divergence = (step**2).sum(axis=(1, 2)) / 2 + (change**2).sum(axis=(1, 2)) / 4
        live = live[divergence > _SETTLED]
        if not len(live):
            break
    return trial


@lru_cache(maxsize=8)
def _matching_rule(size: int) -> Floats:
    """One rule for all choosers, as (dimension + 1, node)."""
    return normal_rule(size, _MATCHING_NODES * size, 0, np.zeros(1, dtype=np.intp))[:, 0]


def _log_weights(observations: Observations, parameters: TasteParameters, law: Placement) -> Floats:
    """The posterior weights of the matching rule's nodes on ``law``, up to a factor, in logs."""
    rule = _matching_rule(law.centre.shape[1])
    u = np.broadcast_to(rule[:-1, None], (*law.centre.shape[::-1], rule.shape[1]))
    with _scratch.reused():
        z = law.z(u)
        return observations.given(Nodes(parameters, z)).log_p + rule[-1] + law.log_weights(u, z)


def _with_moments(law: Placement, mean: Floats, squares: Floats) -> Placement:
    """The normal law under which the u of ``law`` has this mean, and these mean products."""
    covariance = squares - mean[:, :, None] * mean[:, None]
    # Reversed, the factor is upper triangular, as the roots are.
    factor = np.linalg.cholesky(_floored(covariance[:, ::-1, ::-1]))[:, ::-1, ::-1]
    return Placement(law.centre + (law.root @ mean[:, :, None])[:, :, 0], law.root @ factor)


def _over_all_modes(
    observations: Observations, parameters: TasteParameters, law: Placement
) -> Placement:
    """The normal law with the posterior's moments, from nodes on ``law`` and on the population's.

    A chooser may be explained as well by a narrow range of tastes as by a high scale of shocks.
    ``law`` then sits on one of two modes, and its own nodes would never find the other. Each
    node is shared between the two laws by their densities there (Veach and Guibas 1995).
    """
    n, size = law.centre.shape
    population, rule = Placement.of_population(n, size), _matching_rule(size)[:-1]
    # Both sets of nodes, as (observation, index, node).
    own = np.broadcast_to(rule, (n, *rule.shape))
    z = np.concatenate([law.root @ rule + law.centre[:, :, None], own], axis=2)
    u = np.concatenate([own, np.linalg.solve(law.root, own - law.centre[:, :, None])], axis=2)
    # The log of the density of ``law`` over that of the population's.
    ratio = ((z**2).sum(axis=1) - (u**2).sum(axis=1)) / 2 - law.log_volume[:, None]
    ratio[:, rule.shape[1] :] *= -1
    logs = np.hstack([_log_weights(observations, parameters, one) for one in (law, population)])
    posterior = special.softmax(logs + special.log_expit(ratio), axis=1)
    weighted = u * np.nan_to_num(posterior)[:, None]
    return _with_moments(law, weighted.sum(axis=2), weighted @ u.swapaxes(1, 2))


def _matched(observations: Observations, parameters: TasteParameters, law: Placement) -> Placement:
    """The normal law with the posterior's mean and covariance, as nodes placed on ``law`` find."""
    rule = _matching_rule(law.centre.shape[1])
    posterior = special.softmax(_log_weights(observations, parameters, law), axis=1)
    # The rule's own error is taken out, so that a law which is right already stays as it is.
    excess = np.nan_to_num(posterior - np.exp(rule[-1]))[:, None] * rule[:-1]
    return _with_moments(law, excess.sum(axis=2), excess @ rule[:-1].T + np.eye(len(rule) - 1))


def combined(first: Placement, second: Placement) -> Placement:
    """The posterior given two sets of choices, from that given each."""
    inverses = [np.linalg.inv(law.root @ law.root.swapaxes(1, 2)) for law in (first, second)]
    # Each holds the population's law, which must count once.
    precision = _floored(inverses[0] + inverses[1] - np.eye(first.centre.shape[1]))
    pull = inverses[0] @ first.centre[:, :, None] + inverses[1] @ second.centre[:, :, None]
    root = np.linalg.inv(np.linalg.cholesky(precision)).swapaxes(1, 2)
    return Placement(np.linalg.solve(precision, pull)[:, :, 0], root)


def place(observations: Observations, parameters: TasteParameters) -> Placement | None:
    """Each observation's approximate posterior; None if all keep the population's law.

    Those with a single choice do keep it, since their posterior is nearly as wide.
    """
    several, size = np.flatnonzero(observations.lengths > 1), len(parameters.means)
    if not len(several):
        return None
    placement = Placement.of_population(len(observations.lengths), size)
    is_skewed = set(parameters.tastes.laws) != {"normal"}
    n_nodes = size * (_MATCHING_NODES // 4 if is_skewed else 2)
    for run in runs_of(observations.cells(1)[several] * n_nodes):
        is_whole = len(run) == len(observations.lengths)
        some = observations if is_whole else observations.take(several[run])
        law = _variational(some, parameters)
        if is_skewed:
            law = _matched(some, parameters, _over_all_modes(some, parameters, law))
        placement.put(several[run], law)
    return placement

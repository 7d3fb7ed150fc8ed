"""The likelihood of a logit without nests given the nodes, several times faster than the engine's.

With x the columns of a rival less those of the chosen row, and v = x′b at a node's coefficients b,

    P = exp(v) / t,    t = 1 + Σ exp(v) over a choice's rivals,    L = Π 1/t over the choices.

In b, the gradient of ln L is −Σ P x, and its Hessian is −Σ P x x′ + Σ x̄ x̄′, where x̄ is a choice's
Σ P x. These are matrix products for each observation, in which the chosen row costs nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._nodes import Nodes, TasteParameters, by_observation
from gevlogit.estimation._panels import Stack
from gevlogit.estimation._paths import Paths
from gevlogit.specification._products import weighted_square

#: The utility of a rival that is mere padding. Its exponential vanishes beside 1.
_PADDING = -50.0


@dataclass
class LogitObservations:
    """Some of a stack's observations. The arrays are (observation, rival, choice, ...)."""

    places: Ints
    choosers: Ints
    lengths: Ints
    #: A column for each index, and then the part of utility that all nodes share. Under a random
    #: scale, that part is the scale's own column instead.
    columns: Floats
    #: Those of the other wanted coefficients.
    other_columns: Floats
    #: Where v is to be overwritten as padding, if the shared part cannot say so.
    padding: Bools | None

    @classmethod
    def of(
        cls, stack: Stack, parameters: TasteParameters, others: Ints, overall_scale: float
    ) -> LogitObservations:
        """``others`` are the entries of the wanted coefficients that are not random."""
        differences, scale = stack.differences, parameters.scale
        loadings = np.eye(differences.shape[3])[:, parameters.tastes.columns]
        if scale is None:
            loadings = np.column_stack([loadings, parameters.shared])
        else:
            loadings[:, scale] = parameters.shared
        flat = differences.reshape(-1, len(loadings)) @ (loadings / overall_scale)
        columns = flat.reshape(*differences.shape[:3], -1)
        padding = stack.padding if stack.padding.any() else None
        if padding is not None and scale is None:
            columns[padding, -1], padding = _PADDING, None
        other_columns = differences[..., others] / overall_scale
        return cls(stack.places, stack.choosers, stack.lengths, columns, other_columns, padding)

    def cells(self, order: int) -> Ints:
        _, width, _, size = self.columns.shape
        if order < 2:
            return self.lengths * width + 2 * size
        both = size + self.other_columns.shape[3]
        return (self.lengths * (width + both) + 3 * size * both) // 4

    def take(self, some: Ints) -> LogitObservations:
        cut = some, slice(None), slice(self.lengths[some].max())
        return replace(
            self,
            places=self.places[some],
            choosers=self.choosers[some],
            lengths=self.lengths[some],
            columns=self.columns[cut],
            other_columns=self.other_columns[cut],
            padding=None if self.padding is None else self.padding[cut],
        )

    def given(self, nodes: Nodes) -> _LogitConditional:
        return _LogitConditional(self, nodes)


def _by_row(columns: Floats) -> Floats:
    """(observation, rival, choice, column) as (observation, column, rival × choice)."""
    n, width, length, size = columns.shape
    return columns.reshape(n, width * length, size).swapaxes(1, 2)


def _summed(columns: Floats, weights: Floats) -> Floats:
    """Σ weights · columns over the rivals and choices, as (column, observation, node).

    ``weights`` is (rival, choice, observation, node).
    """
    total = _scratch.empty(columns.shape[3], *weights.shape[2:])
    rows = weights.reshape(-1, *weights.shape[2:])
    np.matmul(_by_row(columns), by_observation(rows), out=by_observation(total))
    return total


class _LogitConditional:
    def __init__(self, observations: LogitObservations, nodes: Nodes) -> None:
        self.observations, self.nodes, scale = observations, nodes, nodes.parameters.scale
        size = len(nodes.z)
        self._columns = observations.columns[..., :size]
        self._scale = None if scale is None else nodes.values[scale]
        columns, parameters = _by_row(observations.columns).swapaxes(1, 2), nodes.parameters
        #: Utility is the loads times the levels. Without an exponential, those can be the factors.
        self._loads, self._levels = columns, nodes.factors
        if not any(parameters.tastes.signs):
            self._loads = columns @ np.vstack([parameters.loadings, np.eye(1, size + 1)])
        elif scale is None:
            self._levels = np.concatenate([nodes.values, nodes.factors[:1]])
        else:
            self._levels = _scratch.product(nodes.values, nodes.values[scale])
            self._levels[scale] = nodes.values[scale]
        self._odds = _scratch.empty(*observations.columns.shape[1:3], *nodes.z.shape[1:])
        self._totals, self.log_p = self._directly() or self._from_the_best()

    def _utilities(self) -> Floats:
        """v, as (rival, choice, observation, node), in the place of the odds."""
        rows = self._odds.reshape(-1, *self._odds.shape[2:])
        np.matmul(self._loads, by_observation(self._levels), out=by_observation(rows))
        if self.observations.padding is not None:
            self._odds[self.observations.padding.transpose(1, 2, 0)] = _PADDING
        return self._odds

    def _directly(self) -> tuple[Floats, Floats] | None:
        """The totals t and ln L, with one logarithm a node if it can; None if t overflows."""
        odds = np.exp(self._utilities(), out=self._odds)
        totals = np.add(odds[0], 1.0, out=_scratch.empty(*odds.shape[1:]))
        for rival in odds[1:]:
            totals += rival
        product = totals.prod(axis=0)
        if product.max() < np.inf:
            return totals, np.negative(np.log(product, out=product), out=product)
        return (totals, -np.log(totals).sum(axis=0)) if totals.max() < np.inf else None

    def _from_the_best(self) -> tuple[Floats, Floats]:
        """The same for any utilities, with the odds taken against the best alternative."""
        odds = self._utilities()
        best = odds.max(axis=0, initial=0.0)
        odds -= best
        totals = np.exp(odds, out=odds).sum(axis=0) + np.exp(-best)
        return totals, -(best + np.log(totals)).sum(axis=0)

    @cached_property
    def _probabilities(self) -> Floats:
        """The rivals', in the place of the odds."""
        self._odds *= np.reciprocal(self._totals, out=self._totals)
        return self._odds

    def _in_indices(self, by_level: Floats) -> Floats:
        """Turn derivatives in the levels, along the first axis, into those in the indices."""
        scale, signs = self.nodes.parameters.scale, self.nodes.parameters.tastes.signs
        if scale is not None:
            by_level[scale] = np.einsum("q...or,qor->...or", by_level, self._levels)
        for q, sign in enumerate(signs):
            if q != scale and sign:
                by_level[q] *= self._levels[q]
            elif q != scale and self._scale is not None:
                by_level[q] *= self._scale
        return by_level

    @cached_property
    def _all_columns(self) -> Floats:
        return np.concatenate([self._columns, self.observations.other_columns], axis=3)

    @cached_property
    def gradient(self) -> Floats:
        gradient, size = _summed(-self._all_columns, self._probabilities), self._columns.shape[3]
        self._in_indices(gradient[:size])
        if self._scale is not None:
            gradient[size:] *= self._scale
        return gradient

    def moments(self, posterior: Floats) -> Floats:
        if any(self.nodes.parameters.tastes.signs):
            return self.nodes.moments(self.gradient, posterior)
        # The sum over the nodes comes first, so that the columns need not be taken to each node.
        weighted = _scratch.product(self._probabilities, posterior).reshape(-1, *posterior.shape)
        by_rival = by_observation(weighted) @ self.nodes.factors.transpose(1, 2, 0)
        return -_by_row(self._all_columns) @ by_rival

    def hessian(self, paths: Paths, weights: Floats) -> Floats:
        p, columns, size = self._probabilities, self._all_columns, self._columns.shape[3]
        # x̄, as (column, choice, observation, node).
        means = _scratch.empty(columns.shape[3], *p.shape[1:])
        np.matmul(columns.transpose(2, 0, 3, 1), np.moveaxis(p, 0, 2), out=np.moveaxis(means, 0, 2))

        # The Hessian at each node, in the rows of the indices.
        pairs = self._columns[..., None] * -columns[..., None, :]
        second = _summed(pairs.reshape(*columns.shape[:3], -1), p).reshape(size, -1, *weights.shape)
        for q in range(size):
            second[q, q:] += np.einsum("tor,ator->aor", means[q], means[q:])
            second[q + 1 :, q] = second[q, q + 1 : size]
        self._in_indices(second)
        self._in_indices(second[:, :size].swapaxes(0, 1))
        if self._scale is not None:
            second[:, size:] *= self._scale
        total = paths.quadratic(second, weights)

        # In two of the others, only its sum is needed.
        if n_others := columns.shape[3] - size:
            scaled = weights if self._scale is None else weights * self._scale**2
            by_choice = np.broadcast_to(scaled, means.shape[1:]).ravel()
            by_rival = by_observation(p.reshape(-1, *weights.shape)) @ scaled[:, :, None]
            others = self.observations.other_columns.reshape(-1, n_others).T
            corner = total[-n_others:, -n_others:]
            corner += weighted_square(means[size:].reshape(n_others, -1), by_choice)
            corner -= weighted_square(others, by_rival.ravel())
        return total

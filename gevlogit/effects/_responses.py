"""How probabilities respond to changes in utility, for a block of cases with coefficient draws.

Utilities and their changes are (cases, draws, slots). Answers are (groups, responding slot) when
all the utilities move together, and (groups, responding slot, moving slot) when one moves at a
time. A group is a case, or the whole block if it is pooled, and its cases are weighted.
"""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._gev import GEV


def _over_draws(log_shares: Floats, axis: int) -> tuple[Floats, Floats]:
    """The log of the summed probability, and each draw's part of it; zeros if it is zero."""
    total = finite_or_zero(np.logaddexp.reduce(log_shares, axis=axis, keepdims=True))
    return total.squeeze(axis), np.exp(log_shares - total)


class Slopes:
    """Derivatives of P, or of ln P. The Jacobian is held as factors, never formed by draw."""

    def __init__(self, shocks: GEV, u: Floats, weights: Floats, pooled: bool, log: bool) -> None:
        n, n_draws, width = u.shape
        self._shape = (width, 1, n * n_draws) if pooled else (width, n, n_draws)
        flow = shocks._flow(u.reshape(-1, width).T)
        own, left, right = flow.factors(flow.routes() if log else flow.paths())
        scale: Floats
        if log:
            parts = _over_draws(flow.log_probabilities().reshape(width, n, n_draws), axis=2)[1]
            scale = (parts * weights[:, None]).reshape(width, -1)
        else:
            scale = np.repeat(weights / n_draws, n_draws)
        self._own = (own * scale).reshape(self._shape)
        self._left = (left * scale).reshape(-1, *self._shape)
        self._right = right.reshape(-1, *self._shape)

    def _arranged(self, du: Floats) -> Floats:
        return np.moveaxis(du, -1, 0).reshape(self._shape)

    def together(self, du: Floats) -> Floats:
        du = self._arranged(du)
        rises = np.einsum("nbgk,bgk->ngk", self._right, du)
        return (self._own * du).sum(axis=-1).T - np.einsum("nagk,ngk->ga", self._left, rises)

    def separately(self, du: Floats) -> Floats:
        du = self._arranged(du)
        width, groups, _ = self._shape
        left = self._left.transpose(2, 1, 0, 3).reshape(groups, width, -1)
        right = (self._right * du).transpose(2, 1, 0, 3).reshape(groups, width, -1)
        matrix = -(left @ right.transpose(0, 2, 1))
        matrix[:, np.arange(width), np.arange(width)] += (self._own * du).sum(axis=-1).T
        return matrix


def level(shocks: GEV, u: Floats, du: Floats, separately: bool, log: bool) -> Floats:
    """Each case's P at ``u + du``, or its ln P up to a constant and 0 where not on offer."""
    if separately:
        u, du = u[:, :, None], du[:, :, None] * np.eye(u.shape[-1])
    if log:
        values = _over_draws(shocks._log_probabilities(u + du), axis=1)[0]
    else:
        values = shocks._probabilities(u + du).mean(axis=1)
    return values.transpose(0, 2, 1) if separately else values

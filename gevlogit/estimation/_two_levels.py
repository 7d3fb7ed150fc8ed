"""The Hessian of a graph of two levels whose nests overlap, where a slot's nests have one scale.

Write t = (u + shift) / σ for an edge, l_r = ln Σ exp t for a nest, g_r = Σ q ∇t for its gradient,
and ρ = σ / δ. The log-likelihood is ln Σ_r exp(t_chosen + (ρ − 1) l) − ln Σ_r exp(ρ l), whose terms
have the shares π and Q. With α = (π − Q) ρ − π for its slope in l, its Hessian is

    Σ_edges (slope in t) ∇²t + Σ_r α (Σ q ∇t ∇t' − g g') + Σ_r (π − Q) (g ∇ρ' + ∇ρ g' + l ∇²ρ)
    + Cov_π(∇t_chosen + (ρ − 1) g + l ∇ρ) − Cov_Q(ρ g + l ∇ρ).

It holds the gradient of one nest at a time, which makes it quicker than the engine.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.specification._nesting import Shape
from gevlogit.specification._products import Products, inner, weighted_square

#: A case with less weight adds nothing, and the weight's reciprocal could overflow.
_NO_WEIGHT = 1e-300


@dataclass
class TwoLevels:
    """What the gradient found. Cases come last, and the shares and slopes are weighted."""

    shape: Shape
    design: Products
    slot: Ints
    weights: Floats
    #: The graph's node for each nest, and for a nest of each slot.
    nodes: Ints
    homes: Ints
    #: exp(shift / σ) as (nest, slot), and the gradient of its log as (parameter, nest, slot).
    w: Floats
    d_log_w: Floats
    #: By slot: u / σ, its exponential, and the slope in u.
    y: Floats
    e: Floats
    slopes: Floats
    #: By nest: exp l, l, π and Q.
    s: Floats
    log_s: Floats
    given: Floats
    before: Floats

    def hessian(self, by_log_w: Floats) -> Floats:
        """But for the shifts' own curvature. ``by_log_w`` is the slope in each ln w."""
        shape, design, k = self.shape, self.design, self.design.size
        w, e, y, d_log_w = self.w, self.e, self.y, self.d_log_w
        rho = shape.scales[self.nodes, None] / shape.scales[-1]
        alpha = (self.given - self.before) * rho - self.given
        ey, by_s = _scratch.product(e, y), alpha / self.s
        matrix, on_cross = self._between_nests(rho, alpha, ey)

        # What remains is a sum over edges, in ∇t ∇t' and ∇²t.
        sigma = shape.scales[self.homes, None]
        d_log_sigma = (shape.d_scales[self.homes] / sigma).T
        on_slots = self._spread(alpha)
        on_scale = _scratch.product(on_slots, y)
        on_scale += self.slopes
        on_slots /= sigma
        matrix[:k, :k] += design.gram(on_slots) + design.curvature(self.slopes)
        for row, d_w in enumerate(d_log_w * w):
            with _scratch.reused():
                columns = self._spread(on_cross[row])
                if d_log_sigma[row].any():
                    columns -= _scratch.product(on_scale, d_log_sigma[row, :, None])
                if d_w.any():
                    columns += _scratch.product(e, (d_w.T / sigma) @ by_s)
                matrix[k + row, :k] += design.total(columns)
        matrix[:k, k:] = matrix[k:, :k].T
        on_scale += self.slopes
        on_squares = np.einsum("mn,mn->m", on_scale, y) * sigma[:, 0]
        matrix[k:, k:] += (d_log_sigma * on_squares) @ d_log_sigma.T
        if d_log_w.any():
            half = (d_log_w * (by_log_w + w * inner(by_s, ey))).sum(axis=1) @ d_log_sigma.T
            matrix[k:, k:] += _summed(d_log_w * w * inner(by_s, e), d_log_w) - half - half.T
        return matrix

    def _between_nests(self, rho: Floats, alpha: Floats, ey: Floats) -> tuple[Floats, Floats]:
        """The terms in g and ∇ρ, and the weights on the design's part of g that are left to add.

        Those are (parameter of the shape, nest, case).
        """
        shape, k, log_s = self.shape, self.design.size, self.log_s
        given, before, gaps = self.given, self.before, self.given - self.before
        d_log_delta = shape.d_scales[-1] / shape.scales[-1]
        d_log_sigma = shape.d_scales[self.nodes] / shape.scales[self.nodes, None]
        d_rho = (rho * (d_log_sigma - d_log_delta)).T[..., None]
        over_weights = 1 / np.where(np.abs(self.weights) > _NO_WEIGHT, self.weights, np.inf)
        weighted = np.flatnonzero(self.d_log_w.any(axis=(1, 2)))
        # The shape's part of g.
        h = _scratch.empty(shape.size, *gaps.shape)
        np.multiply(-d_log_sigma.T[..., None], self.w @ ey, out=h)
        for row in weighted:
            h[row] += (self.d_log_w[row] * self.w) @ self.e
        h /= self.s

        # The weights on g g', and on g times a change in the shape's parameters.
        on_square, on_cross = -alpha, np.multiply(d_rho, gaps, out=_scratch.empty(*h.shape))
        rest = np.multiply(d_rho, log_s, out=_scratch.empty(*h.shape))
        matrix = np.zeros((k + shape.size, k + shape.size))

        def add_covariance(sign: float, shares: Floats, rate: Floats) -> None:
            """Of rate · g + rest."""
            with _scratch.reused():
                on_g, on_rest = sign * rate * shares, _scratch.product(rest, sign * shares)
                mean = _scratch.zeros(len(matrix), len(self.weights))
                self.design.project(slice(None), self._spread(on_g), mean[:k])
                mean[k:] = np.einsum("prn,rn->pn", h, on_g) + on_rest.sum(axis=1)
                matrix[:] -= sign * weighted_square(mean, over_weights)
                matrix[k:, k:] += _summed(on_rest, rest)
                on_square[:] += on_g * rate
                on_cross[:] += np.multiply(on_rest, rate, out=on_rest)

        add_covariance(-1.0, before, rho)
        # The part of ∇t in the chosen utility is the same on every path, and so is left out.
        for row in weighted:
            rest[row] += self.d_log_w[row].take(self.slot, axis=1)
        add_covariance(1.0, given, rho - 1)

        by_rho = d_rho[..., 0] @ np.einsum("rn,rn->r", gaps, log_s)
        half = _summed(h, on_cross) - np.outer(by_rho, d_log_delta)
        on_h = _scratch.product(h, on_square)
        matrix[k:, k:] += _summed(on_h, h) + half + half.T
        matrix[:k, :k] += self._nest_squares(on_square)
        return matrix, np.add(on_cross, on_h, out=on_cross)

    def _spread(self, by_nest: Floats) -> Floats:
        """The weights on the slots' columns that give the design's part of Σ_r by_nest g."""
        back = self.w.T / self.shape.scales[self.homes, None]
        found = np.matmul(back, by_nest / self.s, out=_scratch.empty(*self.e.shape))
        return np.multiply(found, self.e, out=found)

    def _nest_squares(self, weights: Floats) -> Floats:
        """The design's part of Σ_r weights g g'."""
        total = np.zeros((self.design.size, self.design.size))
        for r, node in enumerate(self.nodes):
            leaves = self.shape.structure.leaves[node]
            with _scratch.reused():
                shares = _scratch.product(self.e[leaves], 1 / self.s[r])
                shares *= self.w[r, leaves, None] / self.shape.scales[node]
                g = _scratch.zeros(self.design.size, len(self.weights))
                self.design.project(leaves, shares, g)
                total += weighted_square(g, weights[r])
        return total


def _summed(left: Floats, right: Floats) -> Floats:
    """The products of every pair of rows, summed over the other two axes."""
    shape = len(left), left.shape[1] * left.shape[2]
    return inner(left.reshape(shape), right.reshape(shape))

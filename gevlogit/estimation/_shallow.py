"""Quicker sums for a graph of one or two levels, with one choice a case.

They work on exponentials and not on logarithms, so each gives None where a number would leave the
range of floating point. The engine then takes over.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._two_levels import TwoLevels
from gevlogit.specification._nesting import Shape, Structure
from gevlogit.specification._products import Products, inner, weighted_square

#: The largest size of an exponent. A product of a few exponentials must still be in range.
_REACH = 150.0
#: With more cells than this, the table of weights by nest costs more than the engine's loop.
_MOST_CELLS = 2_000

Found = tuple[float, Floats | None, Floats | None]


@dataclass
class Chosen:
    """A block's utilities, as (slot, case), and each case's choice and weight."""

    design: Products
    utility: Floats
    absent: Bools | None
    slot: Ints
    weights: Floats

    def exponentials(self, leaves: slice | Ints, scales: Floats) -> tuple[Floats, Floats] | None:
        """Some slots' utilities over their scales, with 0 where absent, and the exponentials."""
        y = self.utility[leaves]
        if (scales != 1).any():
            y = _scratch.product(y, 1 / scales[:, None])
        if self.absent is not None:
            y = np.where(self.absent[leaves], 0.0, y)
        if not -_REACH < y.min() <= y.max() < _REACH:
            return None
        e = np.exp(y, out=_scratch.empty(*y.shape))
        if self.absent is not None:
            e *= ~self.absent[leaves]
        return y, e


def shallow_sums(shape: Shape, chosen: Chosen, order: int) -> Found | None:
    """The weighted log-likelihood and its first ``order`` derivatives, as the engine lists them."""
    nodes = shape.structure.graph.nodes
    if len(nodes) == 1:
        plain = not shape.size and not len(shape.structure.weighted)
        return _logit(shape.scales, chosen, order) if plain else None
    if any(node.children for node in nodes[:-1]):
        return None
    return _nests(shape, chosen, order)


def _logit(scale: Floats, chosen: Chosen, order: int) -> Found | None:
    found = chosen.exponentials(slice(None), scale)
    if found is None:
        return None
    p, design, weights = found[1], chosen.design, chosen.weights
    cells, total = chosen.slot * len(weights) + np.arange(len(weights)), p.sum(axis=0)
    log_p = np.log(p.take(cells) / total)
    if not order:
        return float(weights @ log_p), None, None
    # A certain choice adds nothing, but with a large variable its terms would swamp the rest.
    live = np.where(log_p == 0, 0.0, weights) / scale
    slopes, hessian = _scratch.product(p, -live / total), None
    if order > 1:
        means = _scratch.zeros(design.size, len(weights))
        p *= 1 / total
        design.project(slice(None), p, means)
        hessian = (weighted_square(means, live) + design.gram(slopes)) / scale
    slopes.ravel()[cells] += live
    if hessian is not None:
        hessian += design.curvature(slopes)
    return float(weights @ log_p), design.total(slopes), hessian


@lru_cache(maxsize=16)
def _members(structure: Structure) -> tuple[Ints, ...]:
    """A *member* is a slot under one scale, so nests that share a scale share exponentials.

    This gives the edges to slots, the nodes that have any, each edge's place among those nodes and
    among the members, and each member's slot and a node of it.
    """
    graph, n_scales = structure.graph, structure.node_scale.max() + 1
    edges = np.flatnonzero(graph.edge_leaf >= 0)
    nodes, nest = np.unique(graph.edge_node[edges], return_inverse=True)
    keys = graph.edge_leaf[edges] * n_scales + structure.node_scale[nodes[nest]]
    _, first, member = np.unique(keys, return_index=True, return_inverse=True)
    return edges, nodes, nest, member, graph.edge_leaf[edges[first]], nodes[nest[first]]


def _nests(shape: Shape, chosen: Chosen, order: int) -> Found | None:
    """With E = exp(u/σ), S_r = Σ W_ra E_a and ρ = σ/δ, P_a = Σ_r W_ra E_a S_r^(ρ−1) / Σ_r S_r^ρ.

    The root's own slots count as one more nest, with ρ = 1.
    """
    structure, graph, weights = shape.structure, shape.structure.graph, chosen.weights
    edges, nodes, nest, member, slots, homes = _members(structure)
    sigma, delta = shape.scales[nodes], shape.scales[-1]
    log_w, rho = shape.shifts[edges] / sigma[nest], (sigma / delta)[:, None]
    present = log_w > -np.inf
    if len(nodes) * len(slots) > _MOST_CELLS or np.abs(log_w[present]).max() > _REACH:
        return None
    one_each = len(slots) == graph.n_leaves
    # Where each slot has one path, the engine's Hessian is as quick.
    if order > 1 and not (one_each and len(edges) > len(slots)):
        return None
    found = chosen.exponentials(slice(None) if one_each else slots, shape.scales[homes])
    if found is None:
        return None
    y, e = found
    w = np.zeros((len(nodes), len(slots)))
    w[nest, member] = np.exp(log_w)
    own = _scratch.product(e, slots[:, None] == chosen.slot)
    s = np.matmul(w, e, out=_scratch.empty(len(w), len(weights)))
    empty = s == 0 if chosen.absent is not None or shape.has_gaps else None
    if empty is not None:
        s[empty] = 1.0
    log_s = np.log(s, out=_scratch.empty(*s.shape))
    sizes = _scratch.product(log_s, rho)
    if not -2 * _REACH < sizes.min() <= sizes.max() < 2 * _REACH:
        return None
    np.exp(sizes, out=sizes)
    if empty is not None:
        sizes[empty] = 0.0
    rates = np.divide(sizes, s, out=_scratch.empty(*s.shape))
    paths = np.matmul(w, own, out=_scratch.empty(*s.shape))
    paths *= rates
    top, total = paths.sum(axis=0), sizes.sum(axis=0)
    if not top.min() > 1e-290:
        return None
    value = float(weights @ np.log(top / total))
    if not order:
        return value, None, None

    # Weighted, the chance of each nest given the choice, and that less its chance beforehand.
    weights = np.where(top == total, 0.0, weights)
    paths *= weights / top
    rates *= weights / top
    sizes *= weights / total
    gaps = np.subtract(paths, sizes, out=_scratch.empty(*s.shape))
    by_rho = np.einsum("rn,rn->r", gaps, log_s) / delta
    # The slopes in each S, in each member's exponent, and in the logarithm of each W.
    by_s = np.multiply(gaps, rho, out=gaps)
    by_s -= paths
    by_s /= s
    by_y = np.matmul(w.T, by_s, out=_scratch.empty(*e.shape))
    by_y *= e
    direct = np.matmul(w.T, rates, out=_scratch.empty(*e.shape))
    by_y += np.multiply(direct, own, out=direct)
    by_y *= 1 / shape.scales[homes, None]
    in_shape = by_rho @ (shape.d_scales[nodes] - rho * shape.d_scales[-1])
    in_shape -= np.einsum("mn,mn->m", by_y, y) @ shape.d_scales[homes]
    by_log_w, d_log_w = np.zeros_like(w), np.zeros((shape.size, *w.shape))
    if len(structure.weighted):
        by_log_w = w * (inner(by_s, e) + inner(rates, own))
        moves = np.where(present, log_w, 0.0)[:, None] * shape.d_scales[nodes[nest]]
        d_log_w[:, nest, member] = (shape.d_shifts[edges] - moves).T / sigma[nest]
        in_shape += (d_log_w * by_log_w).sum(axis=(1, 2))
    slopes = by_y if one_each else (np.arange(graph.n_leaves)[:, None] == slots) @ by_y
    design = chosen.design
    gradient = np.append(design.total(slopes), in_shape)
    if order == 1:
        return value, gradient, None
    by_slot, by_nest = (y, e, slopes), (s, log_s, paths, sizes)
    parts = TwoLevels(
        shape, design, chosen.slot, weights, nodes, homes, w, d_log_w, *by_slot, *by_nest
    )
    hessian, by_shift = parts.hessian(by_log_w), np.zeros(graph.n_edges)
    by_shift[edges] = by_log_w[nest, member] / sigma[nest]
    hessian[design.size :, design.size :] += shape.curvature(by_shift)
    return value, gradient, hessian

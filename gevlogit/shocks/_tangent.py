"""How the flow through a network moves with its utilities, scales and weights.

With ℓ_e the log share of an edge, b_e the value at its far end plus its shift, and q_e = exp ℓ_e,

    dV = Σ_e q_e (db_e − ℓ_e dσ),    dℓ_e = (db_e − ℓ_e dσ − dV) / σ.

Directions come first in every array here, and cases last.
"""

from __future__ import annotations

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._flow import Flow, by_alternative


class Tangent:
    """``du`` is (direction, alternative, case), ``d_scales`` (direction, node), and ``d_shifts``
    (direction, edge). The derivative along an edge that carries nothing is finite and arbitrary."""

    def __init__(self, flow: Flow, du: Floats, d_scales: Floats, d_shifts: Floats) -> None:
        self.flow, self.d_scales = flow, d_scales
        net, graph = flow.net, flow.net.graph
        slopes = np.empty((len(du), graph.n_edges, flow.u.shape[1]))
        for k, (node, edges) in enumerate(zip(graph.nodes, graph.edges, strict=True)):
            own = slopes[:, edges]
            own[:, : len(node.leaves)] = du[:, node.leaves]
            if d_shifts[:, edges].any():
                own += d_shifts[:, edges, None]
            if d_scales[:, k].any():
                own -= d_scales[:, k, None, None] * finite_or_zero(flow.log_shares[edges])
            value = np.einsum("den,en->dn", own, flow.shares[edges])
            own -= value[:, None]
            if net.scales[k] != 1.0:
                own /= net.scales[k]
            if graph.node_edge[k] >= 0:
                slopes[:, graph.node_edge[k]] = value
        for k in reversed(range(len(graph.nodes) - 1)):
            slopes[:, graph.edges[k]] += slopes[:, graph.node_edge[k], None]
        #: Of the log-sum ``δ ln U``, as (direction, case).
        self.log_sum = value
        #: Of the log probability of passing along each edge, as (direction, edge, case).
        self.log_paths = slopes

    def probabilities(self) -> Floats:
        """Of the probabilities, as (direction, alternative, case)."""
        return by_alternative(self.flow.net, self.log_paths * self.flow.paths())


def utility_slopes(flow: Flow, du: Floats, weights: Floats) -> Floats:
    """Sum, over the paths to each alternative, a weight times the slope of the log path.

    ``du`` is (direction, alternative, case or 1), and the result (direction, alternative, case).
    With ``paths`` as the weights it is the derivative of P, and with ``routes`` that of ln P.
    """
    still = np.zeros((1, flow.net.width))
    slopes = Tangent(flow, du, still, still).log_paths
    slopes *= weights
    return by_alternative(flow.net, slopes)

"""The log-likelihood of any nest graph, with its exact score and Hessian.

For a node with scale σ, write ℓ_e = ln q_e for the log share of edge e, and g for the gradient
of a node's value or an alternative's utility. With s_e the edge's shift and

    a_e = g_child + ∇s_e − ℓ_e ∇σ,    g_node = Σ q_e a_e,    ∇ℓ_e = (a_e − g_node) / σ,

the node's own curvature is (Σ q_e a_e a_e' − g_node g_node') / σ. The log-likelihood is Σ f_e ℓ_e,
where the flow f_e is the weight of the choices whose path takes e, so its Hessian is a weighted
sum of those curvatures, of terms in ∇σ and ∇²s, and, where an alternative has several paths, of
the covariance of the paths' scores. All of it reduces to a few products with the design.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.shocks._graph import soft_maximum
from gevlogit.specification._nesting import Shape
from gevlogit.specification._products import Products, weighted_square

#: Stands for the log of a zero share, so that its product with that share is zero.
_LOG_ZERO = -1e100


class Sweep:
    """One pass up the graph for a block, and the derivatives that follow from it.

    ``utility`` is (slots, cases). The choices are the entries (``slot``, ``case``). Gradients list
    the design's coefficients and then the shape's wanted parameters.
    """

    def __init__(
        self, shape: Shape, design: Products, utility: Floats, slot: Ints, case: Ints, gaps: bool
    ) -> None:
        self.shape, self.design, self.slot, self.case = shape, design, slot, case
        self.graph = graph = shape.structure.graph
        self.k, self.n = design.size, utility.shape[1]
        self.log_q = _scratch.empty(graph.n_edges + 2, self.n)
        self.log_q[-2], self.log_q[-1] = 0.0, _LOG_ZERO
        self.q = _scratch.empty(graph.n_edges, self.n)
        for number, node in enumerate(graph.nodes):
            edges, m = graph.edges[number], len(node.leaves)
            values = self.log_q[edges]
            values[:m] = utility[shape.structure.leaves[number]]
            if shape.shifts[edges].any():
                values += shape.shifts[edges, None]
            value = soft_maximum(values, shape.scales[number], self.q[edges])
            if graph.node_edge[number] >= 0:
                self.log_q[graph.node_edge[number]] = value
        if gaps or shape.has_gaps:
            np.maximum(self.log_q, _LOG_ZERO, out=self.log_q)

        #: (path, step, entry): the edges from each choice up to the root, and their cells.
        self.path_edges = _scratch.taken(shape.structure.paths, slot, 2)
        self.path_cells = _scratch.integers(*self.path_edges.shape)
        np.multiply(self.path_edges, self.n, out=self.path_cells)
        self.path_cells += case
        self.path_log_q = _scratch.taken(self.log_q.ravel(), self.path_cells, 0)
        by_path = _scratch.total(self.path_log_q, 1)
        self.path_shares: Floats | None = None
        if len(by_path) == 1:
            self.log_p = by_path[0]
        else:
            self.path_shares = np.empty_like(by_path)
            self.log_p = soft_maximum(by_path, 1.0, self.path_shares)

    @cached_property
    def node_gradients(self) -> Floats:
        """g for every node, as (parameter, node, case)."""
        shape, graph, k = self.shape, self.graph, self.k
        g = _scratch.zeros(k + shape.size, len(graph.nodes), self.n)
        for number, node in enumerate(graph.nodes):
            edges, m, own = graph.edges[number], len(node.leaves), g[:, number]
            q = self.q[edges]
            if m:
                self.design.project(shape.structure.leaves[number], q[:m], own[:k])
            if node.children:
                first, last = node.children[0], node.children[-1]
                adjacent = last - first + 1 == len(node.children)
                below = g[:, first : last + 1] if adjacent else g[:, node.children]
                own += np.einsum("pcn,cn->pn", below, q[m:])
            if shape.d_shifts[edges].any():
                own[k:] += shape.d_shifts[edges].T @ q
            for row in np.flatnonzero(shape.d_scales[number]):
                own[k + row] -= np.einsum("en,en->n", q, self.log_q[edges])
        return g

    @cached_property
    def _path_scores(self) -> Floats:
        """The gradient of each path's log probability, as (path, parameter, entry)."""
        shape, graph, k = self.shape, self.graph, self.k
        g = self.node_gradients.reshape(k + shape.size, len(graph.nodes) * self.n)
        edge_node = np.append(graph.edge_node, [len(graph.nodes) - 1] * 2)
        edge_rate = np.append(1.0 / shape.scales[graph.edge_node], [0.0, 0.0])
        d_shifts = np.vstack([shape.d_shifts, np.zeros((2, shape.size))]).T * edge_rate
        d_scales = shape.d_scales[edge_node].T * edge_rate
        x = self.design.rows(self.slot, self.case)
        scores = _scratch.empty(len(self.path_edges), len(g), len(self.case))
        term = _scratch.empty(len(g), len(self.case))
        for score, edges, log_q in zip(scores, self.path_edges, self.path_log_q, strict=True):
            rates = np.append(edge_rate[edges], np.zeros((1, len(self.case))), axis=0)
            np.multiply(x, rates[0], out=score[:k])
            score[k:] = 0.0
            for step, edge in enumerate(edges):
                g.take(edge_node[edge] * self.n + self.case, axis=1, out=term, mode="wrap")
                term *= rates[step + 1] - rates[step]
                score += term
                if d_shifts.any() and not step:
                    score[k:] += d_shifts.take(edge, axis=1)
                for row in np.flatnonzero(shape.d_scales.any(axis=0)):
                    score[k + row] -= d_scales[row, edge] * log_q[step]
        return scores

    @cached_property
    def scores(self) -> Floats:
        """The gradient of each choice's log probability, as (parameter, entry)."""
        if len(self.graph.nodes) == 1 and len(self.case) == self.n and not self.shape.size:
            # The plain logit with one choice a case: the inner loop of a mixed logit.
            scores = self.design.rows(self.slot, self.case)
            scores -= self.node_gradients[:, 0]
            return scores if self.shape.scales[0] == 1.0 else scores / self.shape.scales[0]
        if self.path_shares is None:
            return self._path_scores[0]
        return np.einsum("mpe,me->pe", self._path_scores, self.path_shares)

    def hessian(self, weights: Floats) -> Floats:
        """The Hessian of Σ weights · log_p."""
        matrix = self._descend(weights, hessian=True)[2]
        assert matrix is not None
        return matrix

    def derivatives(self, weights: Floats, hessian: bool) -> tuple[Floats, Floats | None]:
        """The gradient and, if asked, the Hessian of Σ weights · log_p."""
        slopes, own, matrix = self._descend(weights, hessian)
        return np.append(self.design.total(slopes), own), matrix

    def _descend(self, weights: Floats, hessian: bool) -> tuple[Floats, Floats, Floats | None]:
        """The slopes in each utility and in the shape's parameters, and the Hessian."""
        shape, graph, k = self.shape, self.graph, self.k
        # A certain choice adds nothing, but with a large variable its terms would swamp the rest.
        if not self.log_p.all():
            weights = np.where(self.log_p == 0, 0.0, weights)
        by_path = weights[None] if self.path_shares is None else weights * self.path_shares
        spread = np.broadcast_to(by_path[:, None], self.path_cells.shape)
        flows = _scratch.zeros(*self.log_q.shape)
        np.add.at(flows.ravel(), self.path_cells.ravel(), spread.ravel())

        gradient = np.zeros(shape.size)
        parts = _Curvature(self) if hessian else None
        slopes = _scratch.zeros(graph.n_leaves, self.n)
        edge_slopes = np.zeros(graph.n_edges)
        inherited: dict[int, Floats] = {}
        for number, node in reversed(list(enumerate(graph.nodes))):
            edges, m, scale = graph.edges[number], len(node.leaves), shape.scales[number]
            flow = flows[edges] if scale == 1.0 else flows[edges] / scale
            outflow = _scratch.total(flow, 0)
            # The log-likelihood's slope in the node's value, and in the value along each edge.
            pull = np.subtract(inherited.pop(number, 0.0), outflow, out=_scratch.empty(self.n))
            pulled = _scratch.product(self.q[edges], pull)
            slope = np.add(pulled, flow, out=_scratch.empty(*flow.shape))
            slopes[shape.structure.leaves[number]] += slope[:m]
            inherited.update(zip(node.children, slope[m:], strict=True))
            if shape.d_shifts[edges].any():
                edge_slopes[edges] = slope.sum(axis=1)
            if shape.d_scales[number].any():
                gradient -= np.einsum("en,en->", slope, self.log_q[edges]) * shape.d_scales[number]
            if parts is not None:
                parts.add_node(number, pull, pulled, flow, outflow)
        gradient += edge_slopes @ shape.d_shifts
        if parts is None:
            return slopes, gradient, None
        matrix = parts.finish()
        matrix[k:, k:] += shape.curvature(edge_slopes)
        matrix[:k, :k] += self.design.curvature(slopes)
        if self.path_shares is not None and len(by_path) == 2:
            first, second = self._path_scores
            gap = np.subtract(first, second, out=_scratch.empty(*first.shape))
            matrix += weighted_square(gap, by_path[0] * self.path_shares[1])
        elif self.path_shares is not None:
            for score, weight in zip(self._path_scores, by_path, strict=True):
                matrix += weighted_square(score - self.scores, weight)
        return slopes, gradient, matrix


class _Curvature:
    """Gathers the nodes' terms of the Hessian, so that the large products are made only once."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.g = sweep, sweep.node_gradients
        size = sweep.shape.size
        #: By case, the weights on x x' for each slot and on g g' for each node.
        self.on_slots = _scratch.zeros(sweep.graph.n_leaves, sweep.n)
        self.on_nodes = _scratch.zeros(*self.g.shape[1:])
        #: The rest is a matrix plus its transpose, with a column for each parameter of the shape:
        #: ``half``, plus the total of x under that parameter's ``cross`` weights.
        self.half = np.zeros((len(self.g), size))
        self.cross = _scratch.zeros(size, *self.on_slots.shape)

    def add_node(
        self, number: int, pull: Floats, pulled: Floats, flow: Floats, outflow: Floats
    ) -> None:
        """The flows arrive divided by the node's scale."""
        sweep, g, k = self.sweep, self.g, self.sweep.k
        shape, node, edges = sweep.shape, sweep.graph.nodes[number], sweep.graph.edges[number]
        leaves, m, scale = shape.structure.leaves[number], len(node.leaves), shape.scales[number]
        on_edges = pulled if scale == 1.0 else pulled / scale
        self.on_slots[leaves] += on_edges[:m]
        for child, weight in zip(node.children, on_edges[m:], strict=True):
            self.on_nodes[child] += weight
        self.on_nodes[number] -= pull / scale

        d_shifts = shape.d_shifts[edges]
        if d_shifts.any():
            for edge, row in zip(*np.nonzero(d_shifts), strict=True):
                self.cross[row, node.leaves[edge]] += d_shifts[edge, row] * on_edges[edge]
            self.half[k:] += 0.5 * (d_shifts.T * on_edges.sum(axis=1)) @ d_shifts
        for row in np.flatnonzero(shape.d_scales[number]):
            log_q, column = sweep.log_q[edges], self.half[:, row]
            cross = flow / -scale - on_edges * log_q
            self.cross[row, leaves] += cross[:m]
            column += g[:, number] @ outflow / scale
            for child, weight in zip(node.children, cross[m:], strict=True):
                column += g[:, child] @ weight
            column[k:] += cross.sum(axis=1) @ d_shifts
            column[k + row] += 0.5 * np.einsum("en,en->", flow / scale - cross, log_q)

    def finish(self) -> Floats:
        design, k = self.sweep.design, self.sweep.k
        g = self.g.reshape(len(self.g), self.on_nodes.size)
        matrix = weighted_square(g, self.on_nodes.ravel())
        matrix[:k, :k] += design.gram(self.on_slots)
        for row, weights in enumerate(self.cross):
            self.half[:k, row] += design.total(weights)
        matrix[:, k:] += self.half
        matrix[k:, :] += self.half.T
        return matrix

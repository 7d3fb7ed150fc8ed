"""The pass over a small graph for one case, in Python's own floats.

A dynamic program calls with a few utilities at a time. Each of NumPy's steps then costs more than
the arithmetic of a whole nest, so plain loops are several times faster than a `NestPass`.
"""

from __future__ import annotations

from math import exp, inf, log

from gevlogit.shocks._nest_graph import NestParameters


class OneCase:
    """The log-sum and the probabilities at a list of utilities, one for each alternative.

    The alternatives and then the nests are numbered together, as *nodes*.
    """

    def __init__(self, parameters: NestParameters) -> None:
        graph = parameters.graph
        ends = graph.edge_leaf.copy()
        ends[graph.nest_edge[:-1]] = range(graph.n_leaves, graph.n_leaves + len(graph.nests) - 1)
        edges = list(zip(ends.tolist(), parameters.shifts.tolist(), strict=True))
        #: For each nest: its scale, and the node and the shift of each of its edges.
        self._nests: list[tuple[float, list[tuple[int, float]]]] = [
            (scale, edges[run])
            for scale, run in zip(parameters.scales.tolist(), graph.edges, strict=True)
        ]

    def _values(self, u: list[float], best: float) -> tuple[list[float], list[tuple[float, float]]]:
        """Go up the graph, with V = top + σ ln Σ exp((b − top) / σ) for a nest's greatest b.

        Returns each node's value less the ``best`` utility, and each nest's top and sum.
        """
        values, sums = [utility - best for utility in u], []
        for scale, edges in self._nests:
            top, total = -inf, 0.0
            for node, shift in edges:
                value = values[node] + shift
                if value > top:
                    total, top = total * exp((top - value) / scale) + 1.0, value
                elif value != -inf:
                    total += exp((value - top) / scale)
            values.append(top + scale * log(total) if total else -inf)
            sums.append((top, total))
        return values, sums

    def log_sum(self, u: list[float]) -> float:
        """Return the root's inclusive value."""
        best = max(u)
        return best + self._values(u, best)[0][-1] if best != -inf else -inf

    def probabilities(self, u: list[float]) -> list[float]:
        """Go down the graph, sharing each nest's probability among its members."""
        best = max(u)
        if best == -inf:
            return [0.0] * len(u)
        values, sums = self._values(u, best)
        reached = [0.0] * (len(values) - 1) + [1.0]
        for scale, edges in reversed(self._nests):
            (top, total), probability = sums.pop(), reached.pop()
            if probability:
                probability /= total
                for node, shift in edges:
                    reached[node] += probability * exp((values[node] + shift - top) / scale)
        return reached

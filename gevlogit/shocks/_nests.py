"""What the families with nests share: shares by nest, and checks on scales."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._types import Floats, Ints
from gevlogit.shocks._arguments import as_finite, as_utilities, locate
from gevlogit.shocks._arrays import by_block
from gevlogit.shocks._flow import Flow
from gevlogit.shocks._gev import GraphGEV
from gevlogit.shocks._graph import Graph, Node

#: A scale may exceed its parent's by this factor, which is rounding, and then equals it.
_ROUNDING = 1 + 1e-12


class WithNests(GraphGEV):
    """A family with R nests, in the order of ``sigma``."""

    _sigma: Floats
    #: The node of each nest, or −1 for a nest with no members.
    _nodes: Ints

    @property
    def sigma(self) -> Floats:
        """The scale σ_r of each nest."""
        return self._sigma

    @property
    def delta(self) -> float:
        """The overall scale δ."""
        return self._net.delta

    def inclusive_values(self, u: ArrayLike) -> Floats:
        """``V_r = σ_r ln Σ_a W_ra exp(u_a/σ_r)`` in units of utility, of shape ``(..., R)``.

        It is −∞ for a nest with nothing on offer.

        Examples
        --------
        >>> from gevlogit.shocks import NestedGEV
        >>> NestedGEV([[0], [1, 2]], 0.5).inclusive_values([1.0, 0.0, 0.0]).round(4)
        array([1.    , 0.3466])
        """

        def block(u: Floats) -> Floats:
            flow = Flow(self._net, u)
            values = flow.origin + flow.values[self._nodes]
            return np.where(self._nodes[:, None] < 0, -np.inf, values)

        return by_block(block, self._net.width, as_utilities(u, self.n_alternatives, True))

    def nest_shares(self, u: ArrayLike) -> Floats:
        """The probability ``Q(r)`` that the choice is made through nest r, of shape ``(..., R)``.

        The shares of the outermost nests, with the probabilities of the alternatives that stand
        alone, sum to one.

        Examples
        --------
        >>> from gevlogit.shocks import NestedGEV
        >>> NestedGEV([[0], [1, 2]], 0.5).nest_shares([1.0, 0.0, 0.0]).round(4)
        array([0.6578, 0.3422])
        """
        edges, used = self._net.graph.node_edge[self._nodes], self._nodes[:, None] >= 0
        return by_block(
            lambda u: Flow(self._net, u).paths()[edges] * used,
            self._net.width,
            as_utilities(u, self.n_alternatives),
        )

    def within_nest_shares(self, u: ArrayLike) -> Floats:
        """The probability ``q(a|r)`` of each alternative given each nest, at ``[..., r, a]``.

        A nest with nothing on offer has a row of zeros.

        Examples
        --------
        >>> from gevlogit.shocks import NestedGEV
        >>> NestedGEV([[0], [1, 2]], 0.5).within_nest_shares([1.0, 0.0, 0.0])
        array([[1. , 0. , 0. ],
               [0. , 0.5, 0.5]])
        """
        net, graph = self._net, self._net.graph

        def block(u: Floats) -> Floats:
            shares, within = Flow(net, u).shares, np.zeros((len(graph.nodes), *u.shape))
            for k, node in enumerate(graph.nodes):
                within[k, node.leaves] = shares[net.leaf_edges[k]]
                for child in node.children:
                    within[k] += shares[graph.node_edge[child]] * within[child]
            return within[self._nodes] * (self._nodes >= 0)[:, None, None]

        return by_block(
            block, len(graph.nodes) * graph.n_leaves, as_utilities(u, self.n_alternatives)
        )

    def _overlap(
        self, members: Sequence[Ints], shifts: list[Floats], width: int, delta: float
    ) -> None:
        """Lay out nests that all hang from the root."""
        used = np.array([len(leaves) > 0 for leaves in members])
        nodes = [Node(leaves) for leaves in members if len(leaves)]
        root = Node(np.arange(0), tuple(range(len(nodes))))
        self._nodes = np.where(used, used.cumsum() - 1, -1)
        super().__init__(
            Graph(width, [*nodes, root]),
            [*self._sigma[used], delta],
            np.concatenate([*shifts, np.zeros(len(nodes))]),
        )


def at_most(name: str, scale: float, above: str, limit: float) -> float:
    if scale > limit * _ROUNDING:
        raise ValueError(
            f"{name} is {scale:.10g}, which exceeds {above} = {limit:.10g}. No distribution has a "
            "nest whose scale is above its parent's. If this is a nest parameter of 1 or more "
            "in the other convention, pass its reciprocal."
        )
    return min(scale, limit)


def nest_scales(sigma: ArrayLike, count: int, each: str, delta: float = np.inf) -> Floats:
    """One positive scale for each nest, none of them above ``delta``."""
    given = as_finite("sigma", sigma)
    if given.shape not in ((), (count,)):
        raise ValueError(
            f"sigma must be one number, or one for each {each} ({count} here), not of shape "
            f"{given.shape}."
        )
    bad = given <= 0
    if bad.any():
        raise ValueError(f"{locate('sigma', bad)} must be positive, not {given[bad][0]:g}.")
    if given.size:
        at_most(locate("sigma", given == given.max()), given.max(), "delta", delta)
    return np.broadcast_to(np.minimum(given, delta), (count,))

"""The families with nests. Each checks its parameters and lays out its graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._errors import check_whole_number, first_few
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arguments import SUM_TOLERANCE, as_not_negative, as_positive, brief
from gevlogit.shocks._arrays import log
from gevlogit.shocks._graph import Graph, Node
from gevlogit.shocks._nests import WithNests, at_most, nest_scales


class NestedGEV(WithNests):
    """The shocks of the nested logit, with nests to any depth.

    A nest's value is ``V_r = σ_r ln Σ_m exp(V_m/σ_r)`` over its members, which are alternatives
    (``V = u``) or nests. The outermost list is the root, with scale δ, and ``S = V_root + δγ``.

    Parameters
    ----------
    nests : list
        Lists of positions along the last axis of ``u``, which may hold further lists. A bare
        position stands alone. Each of 0 to J − 1 appears once.
    sigma : float or array_like
        One scale for all nests, or one for each inner list in the order of its opening bracket.
        None may exceed the scale of the list that holds it.
    delta : float
        The overall scale δ.

    Examples
    --------
    A car, and a red and a blue bus that are close substitutes:

    >>> from gevlogit.shocks import NestedGEV
    >>> NestedGEV([0, [1, 2]], sigma=0.01).probabilities([0.0, 0.0, 0.0]).round(3)
    array([0.498, 0.251, 0.251])
    """

    def __init__(self, nests: Sequence[Any], sigma: ArrayLike, delta: float = 1.0) -> None:
        delta = as_positive("delta", delta)
        nodes: list[Node] = []
        opened: list[int] = []
        self._nests = _read_nest(nests, nodes, opened)
        graph = Graph(_count_positions(nodes), nodes)
        self._nodes = np.array(opened[1:], dtype=np.intp)
        given = nest_scales(sigma, len(self._nodes), "list in nests")
        scales = np.full(len(nodes), delta)
        for r, k in enumerate(self._nodes):
            parent = graph.edge_node[graph.node_edge[k]]
            if len(nodes[k].leaves) == 1 and not nodes[k].children:
                scales[k] = scales[parent]  # A lone alternative's scale has no effect.
                continue
            above = "delta" if parent == opened[0] else f"sigma[{opened.index(parent) - 1}]"
            scales[k] = at_most(f"sigma[{r}]", given[r], above, scales[parent])
        self._sigma = given
        super().__init__(graph, scales, np.zeros(graph.n_edges))

    def __repr__(self) -> str:
        return f"NestedGEV({self._nests}, sigma={brief(self._sigma)}, delta={self.delta:g})"


class OrderedGEV(WithNests):
    """The shocks of Small's (1987) ordered GEV model, in which neighbours are correlated.

    ``U = Σ_r (Σ_a W[r − a] exp(u_a/σ_r))^(σ_r/δ)``, where window r holds the alternatives with
    ``0 ≤ r − a ≤ M``. There are J + M windows, the short ones at the ends included.

    Parameters
    ----------
    n_alternatives : int
    weights : array_like of shape (M + 1,)
        ``W[0], …, W[M]``, which are not negative and sum to one.
    sigma : float or array_like
        One scale for all windows, or one for each. None may exceed ``delta``.
    delta : float
        The overall scale δ.
    positions : array_like of int, optional
        Each alternative's place in the order, from 0 to P − 1, if not its place in ``u``. Ties and
        gaps are allowed. There are then P + M windows.

    Examples
    --------
    >>> from gevlogit.shocks import OrderedGEV
    >>> OrderedGEV(3, [0.5, 0.5], sigma=0.5).probabilities([0.0, 0.0, 0.0]).round(4)
    array([0.3536, 0.2929, 0.3536])
    """

    def __init__(
        self,
        n_alternatives: int,
        weights: ArrayLike,
        sigma: ArrayLike,
        delta: float = 1.0,
        *,
        positions: ArrayLike | None = None,
    ) -> None:
        width, delta = (
            check_whole_number("n_alternatives", n_alternatives, 1),
            as_positive("delta", delta),
        )
        self._weights = weights = as_not_negative("weights", weights)
        if weights.ndim != 1 or abs(weights.sum() - 1) > SUM_TOLERANCE:
            raise ValueError(
                "weights must be the M + 1 weights of a window, which sum to 1, as in [0.5, 0.5], "
                f"not {brief(weights)}."
            )
        self._positions = places = _read_positions(positions, width)
        self._sigma = nest_scales(sigma, places.max() + len(weights), "window", delta)
        members, shifts = [], []
        for r, scale in enumerate(self._sigma):
            leaves = np.flatnonzero(np.isin(r - places, np.flatnonzero(weights)))
            members.append(leaves)
            shifts.append(scale * np.log(weights[r - places[leaves]]))
        self._overlap(members, shifts, width, delta)

    @property
    def weights(self) -> Floats:
        """The weights ``W[0], …, W[M]`` of a window."""
        return self._weights

    def __repr__(self) -> str:
        in_order = np.array_equal(self._positions, np.arange(self.n_alternatives))
        positions = "" if in_order else f", positions={brief(self._positions)}"
        return (
            f"OrderedGEV({self.n_alternatives}, weights={brief(self._weights)}, "
            f"sigma={brief(self._sigma)}, delta={self.delta:g}{positions})"
        )


class CrossNestedGEV(WithNests):
    """The shocks of the cross-nested logit, in which an alternative may be in several nests.

    ``U = Σ_r (Σ_a α_ra^(δ/σ_r) exp(u_a/σ_r))^(σ_r/δ)``.

    Parameters
    ----------
    allocations : array_like of shape (R, J)
        The part ``α_ra`` of alternative a that is in nest r: a row for each nest and, as in ``u``,
        the alternatives on the last axis. Each column sums to one.
    sigma : float or array_like
        One scale for all nests, or one for each. None may exceed ``delta``.
    delta : float
        The overall scale δ.

    Examples
    --------
    >>> from gevlogit.shocks import CrossNestedGEV
    >>> shocks = CrossNestedGEV([[1, 0.5, 0], [0, 0.5, 1]], sigma=0.5)
    >>> shocks.probabilities([0.0, 0.0, 0.0]).round(4)
    array([0.4, 0.2, 0.4])
    """

    def __init__(self, allocations: ArrayLike, sigma: ArrayLike, delta: float = 1.0) -> None:
        delta = as_positive("delta", delta)
        self._allocations = parts = as_not_negative("allocations", allocations)
        layout = "allocations must have a row for each nest and a column for each alternative"
        if parts.ndim != 2 or not parts.size:
            raise ValueError(f"{layout}, not the shape {parts.shape}.")
        totals = parts.sum(axis=0)
        bad = np.flatnonzero(np.abs(totals - 1) > SUM_TOLERANCE)
        if bad.size:
            transposed = np.abs(parts.sum(axis=1) - 1).max() <= SUM_TOLERANCE
            raise ValueError(
                f"{layout}, and each column must sum to 1, but column {bad[0]} sums to "
                f"{totals[bad[0]]:.8g}."
                + (" The rows do: pass np.transpose(allocations)." if transposed else "")
            )
        self._sigma = nest_scales(sigma, len(parts), "row of allocations", delta)
        members = [np.flatnonzero(row) for row in parts]
        self._overlap(members, [delta * log(row[row > 0]) for row in parts], len(totals), delta)

    @property
    def allocations(self) -> Floats:
        """The allocations, nests by alternatives."""
        return self._allocations

    def __repr__(self) -> str:
        return (
            f"CrossNestedGEV({brief(self._allocations)}, sigma={brief(self._sigma)}, "
            f"delta={self.delta:g})"
        )


def _read_nest(nest: Any, nodes: list[Node], opened: list[int]) -> list[Any]:
    """Append a list's node after those of its members, and note nodes in the order they open."""
    if not isinstance(nest, list | tuple | range | np.ndarray):
        raise TypeError(
            f"nests must be a list of positions and of such lists, as in [0, [1, 2]], but it "
            f"has {nest!r}."
        )
    if not len(nest):
        raise ValueError("nests has an empty list. Remove it, and its sigma.")
    place = len(opened)
    opened.append(-1)
    leaves, children = [], []
    plain: list[Any] = []
    for member in nest:
        if isinstance(member, int | np.integer):
            leaves.append(check_whole_number("A position in nests", member, 0))
            plain.append(leaves[-1])
        else:
            plain.append(_read_nest(member, nodes, opened))
            children.append(len(nodes) - 1)
    opened[place] = len(nodes)
    nodes.append(Node(np.array(leaves, dtype=np.intp), tuple(children)))
    return plain


def _count_positions(nodes: list[Node]) -> int:
    positions, counts = np.unique(np.concatenate([n.leaves for n in nodes]), return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"nests has position {first_few(positions[counts > 1])} more than once. Use "
            "CrossNestedGEV for nests that overlap."
        )
    missing = np.setdiff1d(np.arange(len(positions)), positions)
    if missing.size:
        raise ValueError(
            f"nests lacks position {first_few(missing)}. Positions count from 0, and an "
            "alternative that stands alone is listed bare, as in [0, [1, 2]]."
        )
    return len(positions)


def _read_positions(positions: ArrayLike | None, width: int) -> Ints:
    if positions is None:
        return np.arange(width)
    places = as_not_negative("positions", positions)
    if places.shape != (width,) or (places % 1).any():
        raise ValueError(
            f"positions must be {width} integers, one for each alternative, not {brief(places)}."
        )
    return places.astype(np.intp)

"""The public members of the GEV family.

They share all their formulas. Each only checks its arguments, and lays out its graph of nests.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from gevlogit._errors import check_whole_number, first_few
from gevlogit._types import Floats, Ints
from gevlogit.shocks._arguments import (
    SUM_TOLERANCE,
    as_finite,
    as_not_negative,
    as_positive,
    brief,
    locate,
)
from gevlogit.shocks._arrays import log
from gevlogit.shocks._base import Shocks
from gevlogit.shocks._gev import GEVFormulas, WithNests
from gevlogit.shocks._nest_graph import NestGraph, NestMembers, NestParameters

#: A scale may exceed its parent's by this factor, which is rounding, and then equals it.
_ROUNDING = 1 + 1e-12


class Gumbel(Shocks):
    """Independent Gumbel (type I extreme value) shocks: the multinomial logit.

    ``P_a ∝ exp((u_a + μ_a)/σ)`` and ``S = σ (ln Σ_a exp((u_a + μ_a)/σ) + γ)``.

    Parameters
    ----------
    sigma : float
        The scale σ.
    loc : float or array_like of shape (J,)
        The location μ of every shock, or of each. ``loc=-sigma * np.euler_gamma`` gives shocks of
        mean zero. With one number the distribution serves any number of alternatives.

    Examples
    --------
    >>> from gevlogit.shocks import Gumbel
    >>> Gumbel(sigma=0.5).probabilities([[0.0, 1.0], [2.0, 2.0]]).round(4)
    array([[0.1192, 0.8808],
           [0.5   , 0.5   ]])
    """

    def __init__(self, sigma: float = 1.0, loc: ArrayLike = 0.0) -> None:
        self._sigma, self._loc = as_positive("sigma", sigma), as_finite("loc", loc)
        if self._loc.ndim > 1 or not self._loc.size:
            raise ValueError(
                f"loc must be a number or one per alternative, not of shape {self._loc.shape}. "
                "Add locations that vary by case to u."
            )
        self.n_alternatives = len(self._loc) if self._loc.ndim else None

    @property
    def sigma(self) -> float:
        """The scale σ."""
        return self._sigma

    @property
    def loc(self) -> Floats:
        """The location of every shock, or of each."""
        return self._loc[()]

    def mean(self) -> Floats:
        return self._loc + self._sigma * np.euler_gamma

    def _formulas(self, width: int) -> GEVFormulas:
        return _logit_formulas(width, self._sigma, self._loc.tobytes())

    def __repr__(self) -> str:
        return f"Gumbel(sigma={self._sigma:g}, loc={brief(self._loc)})"


@lru_cache(maxsize=16)
def _logit_formulas(width: int, sigma: float, loc: bytes) -> GEVFormulas:
    """Make the formulas of a graph with one nest.

    They are cached, since a dynamic program may call with a few utilities at a time.
    """
    graph = NestGraph(width, [NestMembers(np.arange(width))])
    shifts = np.frombuffer(loc) + np.zeros(width)
    return GEVFormulas(NestParameters(graph, np.array([sigma]), shifts))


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

    def __init__(self, nests: Sequence[object], sigma: ArrayLike, delta: float = 1.0) -> None:
        delta = as_positive("delta", delta)
        members: list[NestMembers] = []
        opened: list[int] = []
        self._nests = _read_nest(nests, members, opened)
        graph = NestGraph(_count_positions(members), members)

        # The root opened first. Parents open before their children, so their scales are known.
        self._numbers = np.array(opened[1:], dtype=np.intp)
        given = _nest_scales(sigma, len(self._numbers), "list in nests")
        scales = np.full(len(members), delta)
        for r, k in enumerate(self._numbers):
            parent = graph.parents[k]
            if len(members[k].leaves) == 1 and not members[k].children:
                scales[k] = scales[parent]  # A lone alternative's scale has no effect.
                continue
            above = "delta" if parent == opened[0] else f"sigma[{opened.index(parent) - 1}]"
            scales[k] = _at_most(f"sigma[{r}]", given[r], above, scales[parent])
        self._sigma = given
        super().__init__(graph, scales, np.zeros(graph.n_edges))

    def __repr__(self) -> str:
        return f"NestedGEV({self._nests}, sigma={brief(self._sigma)}, delta={self.delta:g})"


class _OverlappingNests(WithNests):
    """A family whose nests all hang from the root, and may share alternatives.

    ``members`` and ``shifts`` hold each nest's alternatives, and their ``σ ln W`` in it.
    """

    def __init__(
        self, width: int, members: Sequence[Ints], shifts: list[Floats], sigma: Floats, delta: float
    ) -> None:
        # A nest with no members is left out of the graph.
        used = np.array([len(leaves) > 0 for leaves in members])
        nests = [NestMembers(leaves) for leaves in members if len(leaves)]
        root = NestMembers(np.arange(0), tuple(range(len(nests))))
        self._sigma, self._numbers = sigma, np.where(used, used.cumsum() - 1, -1)
        super().__init__(
            NestGraph(width, [*nests, root]),
            [*sigma[used], delta],
            np.concatenate([*shifts, np.zeros(len(nests))]),
        )


class OrderedGEV(_OverlappingNests):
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
        scales = _nest_scales(sigma, places.max() + len(weights), "window", delta)
        members, shifts = [], []
        for r, scale in enumerate(scales):
            leaves = np.flatnonzero(np.isin(r - places, np.flatnonzero(weights)))
            members.append(leaves)
            shifts.append(scale * np.log(weights[r - places[leaves]]))
        super().__init__(width, members, shifts, scales, delta)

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


class CrossNestedGEV(_OverlappingNests):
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
        scales = _nest_scales(sigma, len(parts), "row of allocations", delta)
        members = [np.flatnonzero(row) for row in parts]
        shifts = [delta * log(row[row > 0]) for row in parts]
        super().__init__(len(totals), members, shifts, scales, delta)

    @property
    def allocations(self) -> Floats:
        """The allocations, nests by alternatives."""
        return self._allocations

    def __repr__(self) -> str:
        return (
            f"CrossNestedGEV({brief(self._allocations)}, sigma={brief(self._sigma)}, "
            f"delta={self.delta:g})"
        )


def _read_nest(nest: object, members: list[NestMembers], opened: list[int]) -> list[object]:
    """Read one list of ``nests``, and those within it. Returns it as plain lists of ints.

    Its members are appended to ``members`` after those of its inner lists, as the graph wants them.
    ``opened`` gains each list's place in ``members``, in the order of the opening brackets.
    """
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
    plain: list[object] = []
    for member in nest:
        if isinstance(member, int | np.integer):
            leaves.append(check_whole_number("A position in nests", member, 0))
            plain.append(leaves[-1])
        else:
            plain.append(_read_nest(member, members, opened))
            children.append(len(members) - 1)
    opened[place] = len(members)
    members.append(NestMembers(np.array(leaves, dtype=np.intp), tuple(children)))
    return plain


def _count_positions(members: list[NestMembers]) -> int:
    """Return J, and refuse a tree in which some of 0 to J − 1 is missing or repeated."""
    positions, counts = np.unique(np.concatenate([n.leaves for n in members]), return_counts=True)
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
    """Return each alternative's place in the order, which by default is its place in ``u``."""
    if positions is None:
        return np.arange(width)
    places = as_not_negative("positions", positions)
    if places.shape != (width,) or (places % 1).any():
        raise ValueError(
            f"positions must be {width} integers, one for each alternative, not {brief(places)}."
        )
    return places.astype(np.intp)


def _at_most(name: str, scale: float, above: str, limit: float) -> float:
    """Return the scale ``name``, which may exceed its parent's ``limit`` only by rounding."""
    if scale > limit * _ROUNDING:
        raise ValueError(
            f"{name} is {scale:.10g}, which exceeds {above} = {limit:.10g}. No distribution has a "
            "nest whose scale is above its parent's. If this is a nest parameter of 1 or more "
            "in the other convention, pass its reciprocal."
        )
    return min(scale, limit)


def _nest_scales(sigma: ArrayLike, count: int, each: str, delta: float = np.inf) -> Floats:
    """Return ``count`` positive scales from the argument ``sigma``, none of them above ``delta``.

    ``each`` is the family's word for a nest, for messages.
    """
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
        _at_most(locate("sigma", given == given.max()), given.max(), "delta", delta)
    return np.broadcast_to(np.minimum(given, delta), (count,))

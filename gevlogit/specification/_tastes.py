"""Tastes: a chooser's coefficients, as points with weights.

The base class is the simplest kind, one point that every chooser shares. Other kinds override it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gevlogit._types import Bools, Floats, Ints

#: The blocks of a simulated likelihood are sized for this many nodes. It takes them in tiles.
BLOCK_NODES = 8


@dataclass
class Slope:
    """The derivative of utility in one entry of the full vector: ``factor`` times a column."""

    parameter: int
    #: A coefficient, whose column of the design is meant; None for the whole of utility.
    column: int | None
    #: (chooser, point).
    factor: Floats


@dataclass
class Points:
    """Utility at a point is ``scale · (x' shared + Σ_q x[columns[q]] · values[q])``."""

    #: All the coefficients, with zeros for those that vary.
    shared: Floats
    columns: list[int] = field(default_factory=list)
    #: (varying coefficient, chooser, point). One chooser stands for all.
    values: Floats = field(default_factory=lambda: np.zeros((0, 1, 1)))
    #: (chooser, point); None where it is 1.
    scale: Floats | None = None
    #: Given utility's `slopes`, as (parameter, slot, case, point), it returns other such slopes
    #: that are wanted in their place, and those slopes' entries of the full vector.
    combine: Callable[[Floats], tuple[Floats, Ints]] | None = None

    @property
    def vary(self) -> bool:
        return bool(self.columns) or self.scale is not None

    def slopes(self, wanted: Bools) -> list[Slope]:
        """For the wanted parameters that do not simply add to a coefficient, before scaling."""
        return []


class Tastes:
    """In the full vector, the tastes' own parameters follow the ``n_coefficients`` coefficients."""

    #: Whether coefficients differ between choosers.
    is_random = False
    #: Whether they differ between latent classes, and whether the points are simulated.
    has_classes = is_simulated = False
    n_points, seed = 1, 0
    #: The nodes on which each chooser's likelihood is integrated, within any class.
    n_nodes = 1
    #: Whether the fit chooses that number.
    is_automatic = False

    def __init__(self, n_coefficients: int) -> None:
        self.n_coefficients = n_coefficients
        #: The tastes within a latent class.
        self.within: Tastes = self
        #: The coefficients that vary, their names, and the names of their laws.
        self.columns: list[int] = []
        self.names: list[str] = []
        self.laws: list[str] = []
        #: Each own parameter's name and kind, and the coefficient whose size it shares.
        self.parameter_names: list[str] = []
        self.kinds: list[str] = []
        self.owners: list[int] = []
        #: The entries that hold the logarithm of a coefficient's size, each with its sign.
        self.log_means: dict[int, float] = {}
        #: The entries that are spreads of a logarithm, and so have no unit.
        self.log_spreads: list[int] = []
        #: (class, place): the entries of each class's parameters, the coefficients first.
        self.class_entries: Ints = np.arange(n_coefficients)[None]
        #: (class after the first, constant or variable): those of the logit of membership.
        self.membership_entries: Ints = np.zeros((0, 1), dtype=np.intp)

    @property
    def block_points(self) -> int | None:
        """The points of each chooser that a block is sized for; None if all choosers are alike."""
        if not self.is_random:
            return None
        return len(self.class_entries) * (BLOCK_NODES if self.is_simulated else 1)

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> Tastes:
        """The same tastes with so many nodes, under another seed if one is given."""
        return self

    def copies(self, entry: int) -> list[int]:
        """The entries that hold, in any class, what this one holds in the first."""
        return [entry]

    def labelled(self, names: list[str | None]) -> list[str | None]:
        """The full vector's names, with those that belong to the first class marked."""
        return names

    def ordered(self, order: list[int]) -> list[int]:
        """The order in which users see the entries."""
        return order

    def classes(self, full: Floats) -> list[tuple[Tastes, Floats]]:
        """The tastes within each class, and the full vector of a model of that class alone."""
        return [(self, full)]

    def class_indices(self, vectors: Floats, variables: Floats) -> Floats:
        """The logit's index of each class, as (full vector, case, class).

        ``variables`` is (constant and then variable, case).
        """
        return np.zeros((len(vectors), variables.shape[1], 1))

    def class_of(self, draws: Floats) -> Ints:
        """As (chooser, point)."""
        return np.zeros(draws.shape[1:], dtype=np.intp)

    def units(self, full: Floats) -> Floats:
        """What takes utility at each common point back to the unit of its own class."""
        return np.ones(self.n_points)

    def common_rule(self, full: Floats) -> tuple[Floats, Floats]:
        """The draws that answers average over, as (dimension, 1, point), and their log weights.

        The weights add up to 1 within each class.
        """
        return np.zeros((0, 1, 1)), np.zeros(1)

    def for_distributions(self) -> Tastes:
        """The same tastes, with enough points for a quantile, which moves from one to the next."""
        return self

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Draws from uniform numbers of their shape, which may be overwritten."""
        return uniforms

    def points(self, full: Floats, draws: Floats) -> Points:
        return Points(full[: self.n_coefficients])

    def start(self, full: Floats, centred: Floats, typical: Floats) -> Floats:
        """A logit's solution as a start. ``typical`` is a modest size for each coefficient."""
        return full

    def mirrors(self) -> list[tuple[int, list[int]]]:
        """Pairs of a spread, and the entries whose common sign is arbitrary where it is zero."""
        return []

    def boundaries(self) -> list[tuple[int, str, bool]]:
        """For each spread: its entry, its name, and whether it meets zero regardless of others."""
        return []

    def implied(self, full: Floats) -> dict[str, float]:
        """Quantities that are not in the full vector but follow from it."""
        return {}

    def notes(self) -> list[str]:
        return []

    def to_state(self) -> dict[str, Any] | None:
        return None

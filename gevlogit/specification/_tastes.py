"""Tastes: the distribution of the coefficients across choosers, as points with weights.

Every model is a mixture of latent classes, within each of which some coefficients may be random.
`Tastes` itself is the simplest case: one class and no random coefficient, so one point that all
choosers share. It answers every question that its subclasses do, so callers need not ask which
they have. `RandomTastes` overrides what concerns one class, and `LatentClasses` what concerns
several.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gevlogit._types import Bools, Floats, Ints, State
from gevlogit.specification._mixing import MixingDistribution
from gevlogit.specification._parameter_blocks import Parameter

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
    """The coefficients at some points of the tastes, such as draws or classes.

    Utility at a point is ``scale · (x' shared + Σ_q x[columns[q]] · values[q])``.
    """

    #: All the coefficients, with zeros for those that vary.
    shared: Floats
    columns: list[int] = field(default_factory=list)
    #: (varying coefficient, chooser, point). A single chooser stands for all.
    values: Floats = field(default_factory=lambda: np.zeros((0, 1, 1)))
    #: (chooser, point); None where it is 1.
    scale: Floats | None = None

    @property
    def vary(self) -> bool:
        """Whether utility differs from point to point."""
        return bool(self.columns) or self.scale is not None

    def slopes(self, wanted: Bools) -> list[Slope]:
        """Differentiate utility, before ``scale``, in the ``wanted`` entries of the full vector.

        An entry that simply adds to a coefficient is left out, since its slope is its column.
        """
        return []


class ZeroSpread(NamedTuple):
    """A spread, as a test that it is zero needs to know it."""

    entry: int
    #: The label of the standard deviation that it belongs to.
    label: str
    #: Whether its coefficient is correlated with no other, so that zero is a simple boundary.
    is_independent: bool


class Tastes:
    """Coefficients that are the same for every chooser, and the interface of all tastes.

    Arrays of *draws* are (dimension, chooser, point), and a single chooser stands for all.
    """

    #: Whether coefficients differ between choosers, by class or at random.
    is_random = False
    #: Whether the model is a latent-class logit, even one with a single class.
    has_classes = False
    #: Whether some coefficients are continuous, so that the likelihood is an integral.
    is_simulated = False
    n_classes = 1
    #: The points that answers average over, in all the classes together.
    n_points = 1
    #: The nodes on which each chooser's likelihood is integrated, within any class.
    n_nodes = 1
    #: Whether the fit chooses that number.
    is_automatic = False
    #: Whether the nodes are placed on each chooser's posterior. A fit saved in format 1 or 2 was
    #: made on plain draws, and keeps that likelihood.
    places_nodes = False
    seed = 0

    def __init__(self, n_coefficients: int) -> None:
        self.n_coefficients = n_coefficients
        #: The blocks that the tastes add to the full vector, by name, in order.
        self.blocks: dict[str, list[Parameter]] = {}
        #: The coefficients that vary across choosers.
        self.columns: list[int] = []
        #: The name and the distribution of each random coefficient.
        self.names: list[str] = []
        self.distributions: list[MixingDistribution] = []
        #: The entries that hold the mean of a coefficient's logarithm, with the coefficient's sign.
        self.log_means: dict[int, float] = {}
        #: The entries that are spreads of a logarithm, and so have no unit.
        self.log_spreads: list[int] = []
        #: The tastes within a latent class.
        self.within: Tastes = self
        #: (class, place): the entries that hold each class's coefficients. Under latent classes
        #: the rest of `class_vector` follows them.
        self.class_entries: Ints = np.arange(n_coefficients)[None]
        #: (class after the first, constant or variable): the entries of the logit of membership.
        self.membership_entries: Ints = np.zeros((0, 1), dtype=np.intp)
        #: The names of the variables in that logit.
        self.membership: list[str] = []
        #: The places in a `class_vector` at which each latent class has a parameter of its own.
        self.specific_places: list[int] = []
        #: The entry of each latent class's overall scale, and its name if the classes' differ.
        self.scale_entries: Ints = np.zeros(0, dtype=np.intp)
        self.scale_name: str | None = None

    def to_state(self) -> State | None:
        return None

    # The tastes' own parameters.

    @property
    def parameters(self) -> list[Parameter]:
        """Those of all its `blocks`. They follow the coefficients in the full vector."""
        return [parameter for block in self.blocks.values() for parameter in block]

    def start(self, full: Floats, centred: Floats, typical: Floats) -> Floats:
        """Turn a plain logit's solution into a start, with modest spreads.

        ``centred`` is the same vector with the constants at the variables' means, and ``typical``
        a modest size for each coefficient.
        """
        return full

    def sign_ambiguities(self) -> list[tuple[int, list[int]]]:
        """Pair each diagonal entry of a Cholesky factor with the entries below it.

        Such a whole column can change sign without changing the model.
        """
        return []

    def zero_spreads(self) -> list[ZeroSpread]:
        """List the spreads, each of which has a boundary at zero."""
        return []

    def implied(self, full: Floats) -> dict[str, float]:
        """Compute, by label, the moments that follow from the full vector but are not in it."""
        return {}

    def notes(self) -> list[str]:
        """Describe the tastes for the summary."""
        return []

    # Latent classes, which are numbered from 0.

    def copies(self, entry: int) -> list[int]:
        """List the entries that hold, in any class, what this one holds in the first."""
        return [entry]

    def with_class_numbers(self, names: list[str | None]) -> list[str | None]:
        """Mark those of the full vector's names that belong to the first class alone."""
        return names

    def plain_names(self, names: list[str | None]) -> list[str | None]:
        """Name the places of a `class_vector`, with no class's number, from the entries' names."""
        return names

    def ordered(self, order: list[int]) -> list[int]:
        """Rearrange the entries that users see, so that each class's stand together."""
        return order

    def class_vector(self, full: Floats, c: int) -> Floats:
        """Make the full vector of an ordinary model of class ``c`` alone."""
        return full.copy()

    def class_jacobian(self, full: Floats, c: int) -> Floats:
        """Differentiate `class_vector`. Returns (place in it, entry of the full vector)."""
        return np.eye(len(full))

    def class_curvature(self, full: Floats, c: int, slopes: Floats, entries: Ints) -> Floats:
        """Compute the Hessian of ``slopes @ class_vector`` in some entries of the full vector."""
        return np.zeros((len(entries), len(entries)))

    def classes(self, full: Floats) -> list[tuple[Tastes, Floats]]:
        """List, for each class, the tastes within it and its `class_vector`."""
        return [(self.within, self.class_vector(full, c)) for c in range(self.n_classes)]

    def class_units(self, full: Floats) -> Floats:
        """Compute each class's overall scale over the first's.

        `points` divides a class's utility by this, so that one distribution of shocks serves all.
        """
        return np.ones(1)

    def units(self, full: Floats) -> Floats:
        """Repeat `class_units` for each point of the `common_rule`."""
        return self.class_units(full).repeat(self.within.n_points)

    def class_indices(self, vectors: Floats, variables: Floats) -> Floats:
        """Compute the indices of the logit of membership, as (vector, case, class).

        ``vectors`` are full vectors in rows. ``variables`` is (constant and then variable, case).
        """
        return np.zeros((len(vectors), variables.shape[1], 1))

    def class_of(self, draws: Floats) -> Ints:
        """Read the class of each draw, as (chooser, point)."""
        return np.zeros(draws.shape[1:], dtype=np.intp)

    def renumbered(self, full: Floats, order: Ints) -> Floats:
        """Make the vector with the same likelihood in which class ``order[c]`` is numbered c."""
        return full

    # Random coefficients. Under latent classes, ask `within`, with a `class_vector`.

    @property
    def n_random(self) -> int:
        """The number of random coefficients, counting a random scale."""
        return len(self.distributions)

    def cholesky(self, full: Floats) -> Floats:
        """Arrange the spreads as a lower triangle L, so that LL′ is the indices' covariance."""
        return np.zeros((0, 0))

    def from_normals(self, z: Floats) -> tuple[Floats, Floats | None, Floats | None]:
        """Map standard normal values (dimension, ...) to draws, with two derivatives in ``z``.

        The derivatives are None if every draw is its z.
        """
        return z, None, None

    def coefficients(self, full: Floats, draws: Floats) -> Floats:
        """Compute each random coefficient, or the random scale, in the shape of the draws."""
        return draws

    def rule(self, choosers: Ints) -> Floats:
        """Make some choosers' nodes for the likelihood, in standard normal variables.

        Returns (dimension + 1, chooser, node), in which the last row holds the log weights.
        """
        return np.zeros((1, len(choosers), 1))

    def common_nodes(self, full: Floats) -> tuple[Floats, Floats]:
        """Make the `common_rule` in standard normal variables, before `from_normals`."""
        return np.zeros((0, 1, 1)), np.zeros(1)

    # Points.

    @property
    def block_points(self) -> int | None:
        """The points of each chooser that a block is sized for; None if all choosers are alike."""
        if not self.is_random:
            return None
        return self.n_classes * (BLOCK_NODES if self.is_simulated else 1)

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> Tastes:
        """Copy the tastes with so many nodes, and with another seed if one is given."""
        return self

    def for_distributions(self) -> Tastes:
        """Copy the tastes with enough points for a quantile, which jumps from one to the next."""
        return self

    def common_rule(self, full: Floats) -> tuple[Floats, Floats]:
        """Make the draws that answers average over, as (dimension, 1, point), and log weights.

        The weights add up to 1 within each class.
        """
        z, log_weights = self.common_nodes(full)
        return self.from_normals(z)[0], log_weights

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Turn uniform numbers into draws of the same shape. The array may be overwritten."""
        return uniforms

    def points(self, full: Floats, draws: Floats) -> Points:
        """Compute the coefficients at some draws."""
        return Points(full[: self.n_coefficients])

"""The likelihood of one block at a full parameter vector. A pass is a sum of these."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._response import Choices
from gevlogit.estimation._engine import Sweep
from gevlogit.estimation._shallow import Chosen, shallow_sums
from gevlogit.specification._curvature import Curvature
from gevlogit.specification._design import Design
from gevlogit.specification._nesting import Nesting, Shape, Structure
from gevlogit.specification._products import Products
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._utility import utility_at


@dataclass
class Sums:
    value: float
    gradient: Floats | None = None
    hessian: Floats | None = None

    def __add__(self, other: Sums) -> Sums:
        return Sums(
            self.value + other.value,
            None if self.gradient is None else self.gradient + other.gradient,  # type: ignore[operator]
            None if self.hessian is None else self.hessian + other.hessian,  # type: ignore[operator]
        )


@dataclass
class Units:
    """A block's terms of the likelihood, unweighted: choices, or the choosers of a panel."""

    #: A case of each, as a position in the block.
    case: Ints
    log_p: Floats
    scores: Floats
    weights: Floats
    repeats: Floats

    @property
    def robust_weights(self) -> Floats:
        """On a squared score: a frequency repeats an observation, and a sample weight scales it."""
        return self.weights**2 / np.where(self.weights > 0, self.repeats, 1.0)

    def pooled(self, block: Block) -> Units:
        """With those of one case as one, where the response says that they are not independent."""
        if not block.pooled:
            return self
        first, parts = block.starts(self.case), block.choices.count
        log_p, scores = (
            np.add.reduceat(values if parts is None else values * parts, first, axis=-1)
            for values in (self.log_p, self.scores)
        )
        whole = replace(block, choices=Choices(self.case[first], first))
        return Units(self.case[first], log_p, scores, whole.weights, whole.repeats)


class Likelihood:
    """The full vector lists the coefficients, and the tastes', curvature's and nesting's own.

    Variables with a coefficient per label enter less their ``centres``, which the constants absorb.
    """

    #: Whether a chooser with several choices has nodes placed on their own posterior.
    moves_nodes = False

    def __init__(
        self,
        tastes: Tastes,
        nesting: Nesting,
        n_labels: int,
        centres: Floats,
        curvature: Curvature | None = None,
    ) -> None:
        self.tastes, self.nesting, self.n_labels, self.centres = tastes, nesting, n_labels, centres
        self.curvature = curvature
        self._structures: dict[bytes, Structure] = {}

    @property
    def threads(self) -> int | None:
        """How many a pass takes by default; None for one a core.

        Only the engine's steps under draws are long enough for threads not to wait for each other.
        """
        general = self.curvature is not None or len(self.nesting.nests) > 1
        return None if self.tastes.is_simulated and general else 1

    def unmixed(self) -> Likelihood:
        """The same nests on the same vector, with every chooser's coefficients alike."""
        return self._alike(self.nesting)

    def _alike(self, nesting: Nesting) -> Likelihood:
        tastes = Tastes(self.tastes.n_coefficients)
        return Likelihood(tastes, nesting, self.n_labels, self.centres, self.curvature)

    def plain(self) -> Likelihood:
        """The multinomial logit on the same vector, of which it reads only the overall scale."""
        return self._alike(Nesting(self.nesting.names, Nesting.rooted("", []).nests))

    def design(self, block: Block, full: Floats, wanted: Bools, order: int) -> Design:
        """With its first ``order`` derivatives in the wanted parameters inside it."""
        design = Design.of(block, self.centres, self.n_labels)
        if self.curvature is None:
            return design
        return self.curvature.apply(design, block, self.centres, full, wanted, order)

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> Likelihood:
        """The same likelihood on so many nodes, under another seed if one is given."""
        return self

    def cheaper(self) -> Likelihood | None:
        """An approximation that is worth maximising first, if there is one."""
        return None

    def structure(self, slot_groups: Ints) -> Structure:
        key = slot_groups.astype(np.int32).tobytes()
        if key not in self._structures:
            self._structures[key] = Structure(self.nesting, slot_groups)
        return self._structures[key]

    def at(self, full: Floats, wanted: Bools) -> Evaluation:
        return Evaluation(self, full, wanted)


class Evaluation:
    """The likelihood at one vector, with derivatives in ``rows``, which cover ``wanted``."""

    def __init__(self, likelihood: Likelihood, full: Floats, wanted: Bools) -> None:
        self.likelihood, self.full, self.wanted = likelihood, full, wanted
        first = len(full) - len(likelihood.nesting.names)
        self._shape_part = full[first:], wanted[first:]
        self.shape_rows = first + np.flatnonzero(wanted[first:])
        curved = (
            np.zeros(0, np.intp) if likelihood.curvature is None else likelihood.curvature.entries
        )
        self.curved_rows = curved[wanted[curved]]
        coefficients = np.arange(likelihood.tastes.n_coefficients)
        self.rows = np.concatenate([coefficients, self.curved_rows, self.shape_rows])
        self._shapes: dict[Structure, Shape] = {}

    def shape(self, block: Block) -> Shape:
        structure = self.likelihood.structure(block.slot_groups)
        if structure not in self._shapes:
            self._shapes[structure] = Shape(structure, *self._shape_part)
        return self._shapes[structure]

    def design(self, block: Block, order: int) -> Design:
        return self.likelihood.design(block, self.full, self.wanted, order)

    def _utility(self, block: Block, order: int = 1) -> tuple[Products, Floats]:
        tastes = self.likelihood.tastes
        points = tastes.points(self.full, tastes.common_rule(self.full)[0])
        utility = utility_at(self.design(block, order), points)
        return utility.products(self.wanted)[0], utility.values

    def _sweep(self, block: Block, utility: tuple[Products, Floats] | None = None) -> Sweep:
        products, values = utility or self._utility(block)
        choices, gaps = block.choices, block.absent is not None
        return Sweep(self.shape(block), products, values, choices.slot, choices.case, gaps)

    def sums(self, order: int, block: Block) -> Sums:
        """The weighted log-likelihood and its first ``order`` derivatives."""
        with np.errstate(all="ignore"), _scratch.reused():
            utility, weights = self._utility(block, order), block.weights
            if block.choices.count is None and len(weights) == len(block.cases):
                chosen = Chosen(*utility, block.absent, block.choices.slot, weights)
                if (found := shallow_sums(self.shape(block), chosen, order)) is not None:
                    return Sums(*found)
            sweep = self._sweep(block, utility)
            value = float((weights * sweep.log_p).sum())
            return Sums(value, *sweep.derivatives(weights, order > 1)) if order else Sums(value)

    def units(self, block: Block) -> Units:
        with np.errstate(all="ignore"), _scratch.reused():
            sweep = self._sweep(block)
            log_p, scores = sweep.log_p.copy(), sweep.scores.copy()
            return Units(sweep.case, log_p, scores, block.weights, block.repeats)

    def expected_hessian(self, block: Block) -> Floats:
        """The Hessian averaged over the choices that the model itself would make."""
        offered = np.ones(block.generic.shape[1:], bool) if block.absent is None else ~block.absent
        case, slot = np.nonzero(offered.T)
        totals = np.bincount(block.choices.case, block.weights, len(block.cases))
        with np.errstate(all="ignore"), _scratch.reused():
            sweep = self._sweep(replace(block, choices=Choices(case, slot)))
            return sweep.hessian(totals[case] * np.exp(sweep.log_p))

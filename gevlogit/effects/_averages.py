"""Shares, and changes in probabilities, added up over one partition's cases.

The cases are taken in blocks. A block's responses come by slot, and are added into a table by
alternative. Where a slot is the same alternative in every case, the cases are *pooled*: they are
added up slot by slot first, which takes one product of matrices.

Every sum is a jet (see `gevlogit._jets`), and is weighted as a part of the whole table's mean.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from gevlogit import _scratch
from gevlogit._jets import exp, jet_of, times
from gevlogit._types import Floats, Ints
from gevlogit.effects._changes import Change
from gevlogit.effects._jacobian import Jacobian, JetBlock, Probabilities
from gevlogit.effects._mixed_logit import (
    MixedJacobian,
    MixedProbabilities,
    is_mixed_logit,
    mixed_logit_cost,
)
from gevlogit.effects._sample import MovedCases, by_label
from gevlogit.prediction._mixture import index_change, mixture_varies, normalised
from gevlogit.prediction._scenario import DesignColumns, Scenario, of_cases

#: The fewest cases in a block, so that many alternatives do not make its inner loops short.
_FEWEST_CASES = 48
#: A mixed logit's own sums run over pairs of slots, so with more slots than this they are slower.
_MOST_PAIRED_SLOTS = 30


def share_sums(scenario: Scenario, weights: Floats, directions: Floats) -> Floats:
    """Add up each alternative's probability with a weight for each case, as (jet, alternative)."""
    mixed = is_mixed_logit(scenario)
    cost = mixed_logit_cost(scenario, 1) if mixed else 2 + len(directions)
    total = np.zeros((1 + len(directions), len(scenario.alternatives)))
    for block in JetBlock.all_of(scenario, directions, cost, _FEWEST_CASES):
        with _scratch.reused():
            probabilities = (MixedProbabilities if mixed else Probabilities)(block, log=False)
            total += _block_shares(probabilities, weights[block.cases])
    return total


def _block_shares(probabilities: Probabilities | MixedProbabilities, weights: Floats) -> Floats:
    """Add up a block's weighted probabilities by alternative, as (jet, alternative)."""
    block, levels = probabilities.block, probabilities.levels()
    if not block.scenario.sample.packed:
        return weights @ levels
    return np.array([by_label(block.scenario, p * weights[:, None], block.cases) for p in levels])


@dataclass(frozen=True)
class EffectTable:
    """What a table of effects holds, and its shape: (case or 1, what moves, what responds)."""

    #: For each change, whether it moves the alternatives separately.
    separately: list[bool]
    n_labels: int
    #: The number of cases, if each has effects of its own.
    n_cases: int | None
    #: Whether it holds changes in ln P, and not in P.
    log: bool
    #: Whether each alternative responds only to its own attribute, which then takes one row.
    own: bool = False
    #: Whether the shares are wanted too.
    with_shares: bool = False

    @cached_property
    def has_matrix(self) -> list[bool]:
        """For each change, whether it has a row for each alternative that moves, and not one."""
        return [separately and not self.own for separately in self.separately]

    @cached_property
    def first_rows(self) -> Ints:
        """The first row of each change, and then the number of rows."""
        return np.cumsum([0, *(self.n_labels if matrix else 1 for matrix in self.has_matrix)])

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.n_cases or 1, int(self.first_rows[-1]), self.n_labels


@dataclass
class EffectSums:
    """The jets of a table of effects, and of the shares (jet, alternative), summed over cases."""

    effects: Floats
    shares: Floats

    def __add__(self, other: EffectSums) -> EffectSums:
        return EffectSums(self.effects + other.effects, self.shares + other.shares)


def effect_sums(table: EffectTable, directions: Floats, moved: MovedCases) -> EffectSums:
    """Add up the weighted effects of some cases. By case, a pair that is not on offer is NaN."""
    scenario, changes = moved.scenario, moved.changes
    n_jet, by_case = 1 + len(directions), table.n_cases is not None
    sums = EffectSums(np.zeros((n_jet, *table.shape)), np.zeros((n_jet, table.n_labels)))
    if by_case:
        sums.effects[0] = np.nan

    pooled = not (by_case or scenario.sample.packed)
    mixed, cost, least = _plan(table, moved, pooled, n_jet)
    pools: list[Floats | float] = [0.0] * len(changes)
    shares = np.zeros((n_jet, len(scenario.alternatives)))
    for block in JetBlock.all_of(scenario, directions, cost, least):
        with _scratch.reused():
            probabilities = (MixedProbabilities if mixed else Probabilities)(block, table.log)
            effects = _BlockEffects(probabilities, moved, pooled, table.own)
            if table.with_shares:
                shares += _block_shares(probabilities, effects.weights)
            for number in range(len(changes)):
                effect = effects.of(number)
                if pooled:
                    pools[number] += effect
                else:
                    _add_by_label(sums.effects, table, number, effect, moved, block.cases)
    if pooled:
        for number, pool in enumerate(pools):
            _add_by_label(sums.effects, table, number, np.asarray(pool), moved, None)
    present = moved.places >= 0
    sums.shares[:, moved.places[present]] = shares[:, present]
    return sums


def _plan(table: EffectTable, moved: MovedCases, pooled: bool, n_jet: int) -> tuple[bool, int, int]:
    """Say whether `_mixed_logit` serves, and give `Scenario.blocks` its ``cost`` and ``least``."""
    scenario, n_slots = moved.scenario, moved.scenario.n_slots
    needs_pairs = not table.own or moved.has_copies
    only_slopes = not any(change.is_step for change in moved.changes)
    # Its sums over pairs of slots repay their cost only over many draws, not over a few classes.
    pairs_pay = scenario.tastes.is_simulated and n_slots <= _MOST_PAIRED_SLOTS
    if is_mixed_logit(scenario) and only_slopes and (pairs_pay or not needs_pairs):
        return True, mixed_logit_cost(scenario, n_slots if needs_pairs else 1), 1

    forms_matrix = needs_pairs and any(table.separately)
    # Each utility has two jets, and one more if the points' probabilities have derivatives.
    jets = 3 if mixture_varies(scenario) else 2
    if not pooled:
        return False, n_jet * (jets + n_slots if forms_matrix else jets), 1
    # A pooled matrix is worth forming only over about as many cases as it has rows.
    return False, n_jet * jets, max(_FEWEST_CASES, n_slots // 2 if forms_matrix else 0)


def _add_by_label(
    sums: Floats,
    table: EffectTable,
    number: int,
    values: Floats,
    moved: MovedCases,
    cases: Ints | None,
) -> None:
    """Add one change's ``values``, as `_BlockEffects.of` gives them, into the jet of the table.

    ``cases`` is None if they are pooled.
    """
    scenario = moved.scenario
    places = moved.places[scenario.labels[:1] if cases is None else scenario.labels[cases]]
    present = places >= 0
    if cases is not None:
        present &= scenario.offered[cases]
    row = table.first_rows[number]
    if table.has_matrix[number]:
        group, a, b = np.nonzero(present[:, :, None] & present[:, None])
        row, values = row + places[group, b], values[:, group, a, b]
    else:
        group, a = np.nonzero(present)
        values = values[:, group, a]

    case = 0 if cases is None or table.n_cases is None else cases[group]
    cells = np.ravel_multi_index((case, row, places[group, a]), table.shape)
    if table.n_cases is not None:
        sums[0].ravel()[cells] = 0.0
    # The copies of a repeated alternative fall in one cell.
    for total, part in zip(sums, values, strict=True):
        np.add.at(total.ravel(), cells, part)


class _BlockEffects:
    """The weighted effects of each change on one block of cases.

    ``pooled`` adds the cases up slot by slot, and ``own`` is as in `EffectTable`.
    """

    def __init__(
        self,
        probabilities: Probabilities | MixedProbabilities,
        moved: MovedCases,
        pooled: bool,
        own: bool,
    ) -> None:
        self.probabilities, self.block, self.moved = probabilities, probabilities.block, moved
        self.pooled, self.own = pooled, own
        self.weights = moved.weights[self.block.cases]
        self.copies = _Copies(moved.scenario, self.block.cases) if moved.has_copies else None

    def of(self, number: int) -> Floats:
        """Compute a change's effect as (jet, group, slot a), with a last axis for any slot b.

        Slot a responds, and slot b moves. A group is a case, or all the cases if they are pooled.
        """
        change = self.moved.changes[number]
        if change.is_step:
            return self._of_step(change)
        slope = self.moved.common_slopes[number] if self.pooled else None
        if slope is None:
            slope = of_cases(change.slope, self.block.cases)
        effect = self._of_slope(slope, change.separately)
        if self.copies is None or not self.probabilities.log:
            return effect
        # d ln Σ P = Σ (P / Σ P) d ln P, over an alternative's copies.
        parts = self.copies.parts(self.probabilities.levels())
        return times(effect, parts if effect.ndim == 3 else parts[..., None])

    @cached_property
    def _jacobian(self) -> Jacobian | MixedJacobian:
        return self.probabilities.jacobian(self.weights, self.pooled)

    def _of_slope(self, slope: DesignColumns, separately: bool) -> Floats:
        """Compute the effect of a slope of the block's design, in the form that `of` gives."""
        if not separately:
            return self._jacobian.together(slope) + self._through_membership(slope)
        if not self.own:
            return self._jacobian.separately(slope)
        if self.copies is None:
            return self._jacobian.own(slope)
        # An alternative on several rows responds to each of them.
        return (self._jacobian.separately(slope) * self.copies.same).sum(axis=-1)

    def _through_membership(self, slope: DesignColumns) -> Floats | float:
        """Compute the effect of a chooser's variable through the probabilities of the classes.

        They are a logit in some indices v, so ``d ln π_c = dv_c − Σ_k π_k dv_k``.
        """
        block = self.block
        indices = index_change(block.scenario, block.cases, slope, block.directions)
        if indices is None or block.log_points is None:
            return 0.0
        mean = times(exp(block.log_points), indices).sum(axis=2, keepdims=True)
        return self._jacobian.reweighted(indices - mean)

    def _of_step(self, change: Change) -> Floats:
        """Compute the difference between a step's two ends, for each unit that it spans."""
        low, high = (self._at_end(end, change.separately) for end in change.designs)
        effect = np.einsum("dg...,g->dg...", high - low, self.weights / change.units)
        return effect.sum(axis=1, keepdims=True) if self.pooled else effect

    def _at_end(self, end: DesignColumns, separately: bool) -> Floats:
        """Compute P or ln P with the design at one end of a step, in the form that `of` gives."""
        here, block, copies = self.probabilities, self.block, self.copies
        assert isinstance(here, Probabilities)
        end = of_cases(end, block.cases)
        du = here.utility_step(end)
        indices = index_change(block.scenario, block.cases, end, block.directions)
        if indices is not None and block.log_points is not None:
            block = replace(block, log_points=normalised(block.log_points + indices))

        def levels(change: Floats) -> Floats:
            with _scratch.reused():
                there = Probabilities(block, here.log, here.utility + change).levels()
            # An alternative's slots will be added up, so each takes an equal part of its ln P.
            return copies.log_totals(there) / copies.count if copies and here.log else there

        if not separately:
            return levels(du)
        if copies is None:
            return np.stack([levels(du * slot[:, None]) for slot in np.eye(du.shape[1])], axis=-1)
        # The copies of an alternative move together, and each takes an equal part of the result.
        moving = copies.same.T.repeat(here.n_points, axis=2)
        return np.stack([levels(du * slots) for slots in moving], axis=-1) / copies.count[:, None]


class _Copies:
    """The slots of a block that hold one alternative, whose probability is the sum of theirs."""

    def __init__(self, scenario: Scenario, cases: Ints) -> None:
        self.offered, labels = scenario.offered[cases], scenario.labels[cases]
        both_offered = self.offered[:, :, None] & self.offered[:, None]
        #: Whether two slots hold the same alternative, as (case, slot, slot).
        self.same = (labels[:, :, None] == labels[:, None]) & both_offered
        self.same |= np.eye(scenario.n_slots, dtype=bool)
        #: How many slots hold each slot's alternative, as (case, slot).
        self.count = self.same.sum(axis=2)

    def log_totals(self, log_p: Floats) -> Floats:
        """Turn the jet of each slot's ln P, (jet, case, slot), into that of its alternative's."""
        log_p = np.where(self.offered, log_p, 0.0)
        terms = np.where(self.same, log_p[0][:, None], -np.inf)
        slopes = np.einsum("gab,dgb->dga", special.softmax(terms, axis=2), log_p[1:])
        return jet_of(special.logsumexp(terms, axis=2), slopes)

    def parts(self, log_p: Floats) -> Floats:
        """Turn the same jet into that of each slot's part of its alternative's probability."""
        return exp(np.where(self.offered, log_p, 0.0) - self.log_totals(log_p))

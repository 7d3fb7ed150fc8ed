"""Shares, and changes in probabilities, added up over one partition's cases.

The cases are taken in blocks. A block's responses come by slot, and are added into a table by
alternative. Where a slot is the same alternative in every case, the cases are *pooled*: they are
added up slot by slot first, which takes one product of matrices.

Every sum is a jet (see `gevlogit._jets`), and is weighted as a part of the whole table's mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from gevlogit import _scratch
from gevlogit._jets import exp, jet_of, times
from gevlogit._types import Floats, Ints
from gevlogit.effects._changes import Change
from gevlogit.effects._directions import Directions, JetBlock, splitting_pays
from gevlogit.effects._jacobian import MOST_PAIRED_SLOTS, Jacobian, Probabilities, logit_step
from gevlogit.effects._sample import MovedCases, by_label
from gevlogit.prediction._design_columns import DesignColumns, of_cases
from gevlogit.prediction._mixture import index_change, mixture_varies, normalised
from gevlogit.prediction._scenario import Scenario

#: The numbers that a block's jets hold for each utility and each dense direction.
_DENSE_CELLS = 2
#: Those that its other arrays hold, such as the probabilities.
_WORKING_CELLS = 6
#: Split jets take many small steps for each block, so their blocks are this many times as large.
_LARGER_IF_SPLIT = 6
#: The fewest cases in a block, so that many alternatives do not make its inner loops short,
_FEWEST_CASES = 48
#: but with more dense directions than this it has fewer, in proportion.
_MOST_DIRECTIONS = 32


def _blocks(
    directions: Directions, weights: Floats, pooled: bool, by_pair: bool
) -> Iterator[JetBlock]:
    """Cut a scenario into blocks of a modest size, for sums by slot or else ``by_pair``."""
    scenario, size = directions.scenario, directions.size
    n_slots, n_dense = scenario.n_slots, 1 + len(directions.dense)
    # Count the numbers for each utility: in the dense jets, and in the sums by case.
    cost = n_dense * _DENSE_CELLS
    if not pooled or scenario.n_draws > 1:
        cost += size * (n_slots if by_pair else 1) // scenario.n_draws
    if mixture_varies(scenario):
        cost += len(directions.mixture_places) // n_slots
    if directions.split:
        # Add the design, the nests' inclusive values, and the products of pairs.
        is_paired = by_pair and scenario.tastes.is_simulated
        cost += scenario.schema.n_generic // scenario.n_draws + _WORKING_CELLS
        cost += size * len(scenario.model.nesting.nests) // n_slots
        cost = (cost + (min(n_slots, MOST_PAIRED_SLOTS) if is_paired else 0)) // _LARGER_IF_SPLIT

    least = 1
    if pooled:
        # A pooled matrix is worth forming only over about as many cases as it has rows.
        least = _FEWEST_CASES * _MOST_DIRECTIONS // max(n_dense, _MOST_DIRECTIONS)
        least = max(least, n_slots // 2 if by_pair else 1)
    for cases in scenario.blocks(cost, least):
        yield JetBlock(directions, cases, weights[cases])


def share_sums(scenario: Scenario, weights: Floats, given: Floats) -> Floats:
    """Add up each alternative's weighted probability along ``given`` directions: (jet, label)."""
    pooled = not scenario.sample.packed
    directions = Directions(scenario, given, splitting_pays(scenario, given, pooled, False))
    total = np.zeros((directions.size, len(scenario.alternatives)))
    for block in _blocks(directions, weights, pooled, by_pair=False):
        with _scratch.reused():
            total += _block_shares(Probabilities(block, log=False, pooled=pooled))
    return directions.finished(total)


def _block_shares(probabilities: Probabilities) -> Floats:
    """Add up a block's weighted probabilities by alternative, as (jet, alternative)."""
    block, levels = probabilities.block, probabilities.levels()
    if probabilities.summation.pooled:
        return levels[:, 0]
    return np.array([by_label(block.scenario, p, block.cases) for p in levels])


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


def effect_sums(table: EffectTable, given: Floats, moved: MovedCases) -> EffectSums:
    """Add up the weighted effects of some cases, as jets along the ``given`` directions.

    Effects by case are not added up, so only the length of each one's derivatives is kept, as if
    that were its slope along a single direction. A pair that is not on offer is then NaN.
    """
    scenario, by_case = moved.scenario, table.n_cases is not None
    pooled = not (by_case or scenario.sample.packed)
    by_pair = any(table.separately) and (not table.own or moved.has_copies)
    directions = Directions(scenario, given, splitting_pays(scenario, given, pooled, by_pair))
    effects = np.zeros((2 if by_case else directions.size, *table.shape))
    if by_case:
        effects[0] = np.nan

    pools: list[Floats | float] = [0.0] * len(moved.changes)
    shares = np.zeros((directions.size, len(scenario.alternatives)))
    for block in _blocks(directions, moved.weights, pooled, by_pair):
        with _scratch.reused():
            probabilities = Probabilities(block, table.log, pooled)
            of_block = _BlockEffects(probabilities, moved, table.own)
            if table.with_shares:
                shares += _block_shares(probabilities)
            for number in range(len(moved.changes)):
                effect = of_block.of(number)
                if pooled:
                    pools[number] += effect
                    continue
                if by_case:
                    effect = of_block.with_length_of_slopes(effect)
                _add_by_label(effects, table, number, effect, moved, block.cases)
    if pooled:
        for number, pool in enumerate(pools):
            _add_by_label(effects, table, number, np.asarray(pool), moved, None)

    present, shares_by_label = moved.places >= 0, np.zeros((1 + len(given), table.n_labels))
    shares_by_label[:, moved.places[present]] = directions.finished(shares)[:, present]
    return EffectSums(effects if by_case else directions.finished(effects), shares_by_label)


def _add_by_label(
    sums: Floats,
    table: EffectTable,
    number: int,
    values: Floats,
    moved: MovedCases,
    cases: Ints | None,
) -> None:
    """Put one change's ``values``, as `_BlockEffects.of` gives them, into the jet of the table.

    ``cases`` is None if they are pooled.
    """
    scenario, row = moved.scenario, table.first_rows[number]
    places = moved.places[scenario.labels[:1] if cases is None else scenario.labels[cases]]
    present = places >= 0
    if cases is not None:
        present &= scenario.offered[cases]
    n_rows, n_labels = table.shape[1:]
    cells = row * n_labels + places
    if cases is not None and table.n_cases is not None:
        cells += cases[:, None] * n_rows * n_labels
    if table.has_matrix[number]:
        cells = cells[:, :, None] + places[:, None] * n_labels
        present = present[:, :, None] & present[:, None]

    kept = slice(None) if present.all() else present.ravel()
    for total, part in zip(sums, values, strict=True):
        if cases is None or table.n_cases is not None:
            total.ravel()[cells.ravel()[kept]] = part.ravel()[kept]
        else:
            np.add.at(total.ravel(), cells.ravel()[kept], part.ravel()[kept])


class _BlockEffects:
    """The weighted effects of each change on one block of cases. ``own`` is as in `EffectTable`."""

    def __init__(self, probabilities: Probabilities, moved: MovedCases, own: bool) -> None:
        self.probabilities, self.block, self.moved = probabilities, probabilities.block, moved
        self.pooled, self.own = probabilities.summation.pooled, own
        self.copies = _Copies(moved.scenario, self.block.cases) if moved.has_copies else None

    def of(self, number: int) -> Floats:
        """Compute a change's effect as (jet, group, slot a), with a last axis for any slot b.

        Slot a responds, and slot b moves. A group is a case, or all the cases if they are pooled.
        """
        change = self.moved.changes[number]
        if change.is_step:
            return self._of_step(change)
        effect = self._of_slope(number)
        if self.copies is None or not self.probabilities.log:
            return effect
        # d ln Σ P = Σ (P / Σ P) d ln P, over an alternative's copies.
        parts = self.copies.parts(self.probabilities.log_levels_by_case)
        return times(effect, parts if effect.ndim == 3 else parts[..., None])

    def with_length_of_slopes(self, effect: Floats) -> Floats:
        """Stack an effect by case on its standard errors. Copies each get their alternative's."""
        jet = self.block.directions.finished(effect)
        if self.copies is not None:
            same = self.copies.same.astype(float)
            jet = same @ jet @ same if jet.ndim == 4 else (same @ jet[..., None])[..., 0]
        return np.stack([jet[0], np.sqrt(np.einsum("d...,d...->...", jet[1:], jet[1:]))])

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self.probabilities)

    def _of_slope(self, number: int) -> Floats:
        """Compute the effect of a change that is a slope, in the form that `of` gives."""
        change, jacobian = self.moved.changes[number], self._jacobian
        slope, is_own = of_cases(change.slope, self.block.cases), self.own and self.copies is None
        matrix = self._from_levels(number, slope)
        with _scratch.reused():
            if not change.separately:
                effect = jacobian.together(slope) if matrix is None else matrix.sum(axis=-1)
                return effect + self._through_membership(slope)
            if is_own:
                return jacobian.own(slope) if matrix is None else matrix.diagonal(0, -2, -1)
            matrix = jacobian.separately(slope) if matrix is None else matrix
        # An alternative on several rows responds to each of them.
        return (matrix * self.copies.same).sum(axis=-1) if self.own and self.copies else matrix

    def _from_levels(self, number: int, slope: DesignColumns) -> Floats | None:
        """Compute a change's matrix from `Jacobian.by_level`, or return None if that is slower."""
        scenario = self.block.scenario
        if slope.keys() & set(scenario.schema.scale_columns):
            return None
        needs_matrix = self.moved.changes[number].separately and not self.own
        if scenario.tastes.is_simulated:
            if not needs_matrix and scenario.n_slots > MOST_PAIRED_SLOTS:
                return None
        elif scenario.points.vary or not needs_matrix:
            return None
        elif self.pooled:
            # Pooled cases can share a matrix only if the slope is the same in them all.
            if (common := self.moved.common_slopes[number]) is None:
                return None
            slope = common
        parts = [
            times(self._by_level[level], column.swapaxes(1, 2)[:, :, None])
            for level, column in self.block.by_level(slope)
        ]
        if not parts:
            return None
        matrix = sum(parts[1:], parts[0])
        return matrix.sum(axis=1, keepdims=True) if self.pooled else matrix

    @cached_property
    def _by_level(self) -> dict[int, Floats]:
        slopes = [change.slope for change in self.moved.changes if not change.is_step]
        levels = self.block.levels_in({key for slope in slopes for key in slope})
        return self._jacobian.by_level(levels, self.pooled and not self.block.points.vary)

    def _through_membership(self, slope: DesignColumns) -> Floats | float:
        """Compute the effect of a chooser's variable through the probabilities of the classes.

        They are a logit in some indices v, so ``d ln π_c = dv_c − Σ_k π_k dv_k``.
        """
        block = self.block
        indices = index_change(block.scenario, block.cases, slope, block.mixture_directions)
        if indices is None or block.log_points is None:
            return 0.0
        mean = times(exp(block.log_points), indices).sum(axis=2, keepdims=True)
        return self._jacobian.reweighted(indices - mean)

    def _of_step(self, change: Change) -> Floats:
        """Compute the difference between a step's two ends, for each unit that it spans."""
        block = self.block
        offered = block.scenario.offered[block.cases].T
        ends: list[DesignColumns] = [
            {
                k: values - block.columns[k] * offered
                for k, values in of_cases(end, block.cases).items()
            }
            for end in change.designs
        ]
        if change.separately and self.copies is None:
            matrix = logit_step(self.probabilities, ends)
            if matrix is not None:
                return matrix / change.units
        low, high = (self._at_end(end, change.separately) for end in ends)
        return (high - low) / change.units

    def _at_end(self, end: DesignColumns, separately: bool) -> Floats:
        """Compute P or ln P after the change to one ``end`` of a step, in the form of `of`."""
        block, copies, log = self.block, self.copies, self.probabilities.log
        log_points = block.log_points
        indices = index_change(block.scenario, block.cases, end, block.mixture_directions)
        if indices is not None and log_points is not None:
            log_points = normalised(log_points + indices)

        def levels(moving: Floats | float) -> Floats:
            """Take the step in the slots that are marked, as (slot, case or 1)."""
            design = block.design_with({k: block.columns[k] + moving * end[k] for k in end})
            with _scratch.reused():
                there = Probabilities(block, log, self.pooled, design, log_points)
                if copies is None or not log:
                    return there.levels()
                # An alternative's slots will be added up, so each takes an equal part of its ln P.
                totals = copies.log_totals(there.log_levels_by_case)
            return totals * (block.weights[:, None] / copies.count)

        if not separately:
            return levels(1.0)
        if copies is None:
            return np.stack([levels(slot[:, None]) for slot in np.eye(block.scenario.n_slots)], -1)
        # The copies of an alternative move together, and each takes an equal part of the result.
        return np.stack([levels(slots) for slots in copies.same.T], axis=-1) / copies.count[:, None]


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

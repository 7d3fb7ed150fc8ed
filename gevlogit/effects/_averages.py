"""Shares and changes in probabilities, added up over cases, as jets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from gevlogit import _scratch
from gevlogit._jets import from_log_slopes, over, times
from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.effects._changes import Change
from gevlogit.effects._copies import Copies
from gevlogit.effects._mixed_logit import MixedJacobian, MixedProbabilities, is_mixed_logit
from gevlogit.effects._sample import TYPICAL, EffectSample, by_label
from gevlogit.effects._substitution import Jacobian, Probabilities, utility_jet
from gevlogit.prediction._masses import index_change, log_masses, masses_vary, normalised
from gevlogit.prediction._scenario import DesignColumns, Scenario, of_cases
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.specification._utility import utility_at

#: Cases in a block, at the least, so that many alternatives do not make its loops short.
_RUN = 48
#: A mixed logit's own sums run over pairs of slots, so with more than these, jets are quicker.
_MOST_PAIRED = 30


def _log_masses(scenario: Scenario, cases: Ints, directions: Floats) -> Floats | None:
    return log_masses(scenario, cases, directions) if masses_vary(scenario) else None


def _probabilities(
    scenario: Scenario, cases: Ints, logs: Floats | None, directions: Floats, log: bool, mixed: bool
) -> Probabilities | MixedProbabilities:
    utility = scenario.utility(cases)
    if mixed:
        return MixedProbabilities(scenario, utility, logs, directions, log)
    return Probabilities(scenario, utility_jet(utility, directions), logs, directions, log)


def _mixed_cost(scenario: Scenario, rows: int) -> int:
    """The numbers that a mixed logit holds for each utility, in ``rows`` sums for each slot."""
    size = len(scenario.full)
    return rows * (1 + size // scenario.n_draws) + size // scenario.n_slots


def share_jet(scenario: Scenario, weights: Floats, directions: Floats) -> Floats:
    """The weighted sum of each alternative's probability, as (jet, alternative)."""
    total = np.zeros((1 + len(directions), len(scenario.alternatives)))
    mixed = is_mixed_logit(scenario)
    for cases in scenario.blocks(_mixed_cost(scenario, 1) if mixed else 2 + len(directions), _RUN):
        logs = _log_masses(scenario, cases, directions)
        with _scratch.reused():
            probabilities = _probabilities(scenario, cases, logs, directions, False, mixed)
            total += _shares(scenario, probabilities, weights, cases)
    return total


def _shares(
    scenario: Scenario,
    probabilities: Probabilities | MixedProbabilities,
    weights: Floats,
    cases: Ints,
) -> Floats:
    if not scenario.sample.packed:
        return probabilities.total(weights[cases])
    levels = probabilities.levels() * weights[cases]
    return np.array([by_label(scenario, level.T, cases) for level in levels])


class AverageEffects:
    """Changes in P or ln P, as (jet, cases or 1, what moves, the alternative that responds).

    A change in ln P is averaged over the cases that offer the alternative. With ``own``, each
    alternative responds to its own attribute only, which then takes one row. With ``relative``,
    a change in P is divided by the share.
    """

    def __init__(
        self,
        sample: EffectSample,
        changes: list[Change],
        log: bool,
        own: bool = False,
        relative: bool = False,
    ) -> None:
        self.relative = relative
        self.sample, self.scenario, self.changes, self.log, self.own = (
            sample,
            sample.scenario,
            changes,
            log,
            own,
        )
        scenario, size = sample.scenario, len(sample.present)
        self._wide = [change.separately and not own for change in changes]
        self._starts = np.cumsum([0, *(size if wide else 1 for wide in self._wide)])
        self._shape = (scenario.n_cases if sample.each else 1, int(self._starts[-1]), size)
        check_cells(
            "These effects", (4, *self._shape), "Use at='overall', fewer columns or fewer cases."
        )
        self.size = math.prod(self._shape)
        #: Whether a slot is the same alternative in every case, so that cases add up slot by slot.
        self._pooled = not (sample.each or scenario.sample.packed)
        self._places = np.full(len(scenario.alternatives), -1)
        self._places[sample.present] = np.arange(size)
        self._alike = [self._if_alike(change.slope) for change in changes]
        self._paired = not (own and all(change.separately for change in changes))
        self._mixed = (
            is_mixed_logit(scenario)
            and all(change.step is None for change in changes)
            and not (self._paired and scenario.n_slots > _MOST_PAIRED)
        )

    def _if_alike(self, slope: DesignColumns) -> DesignColumns | None:
        """A slope for one case, if it is the same in all, as that of a linear term is."""
        if not self._pooled or self.scenario.tastes.is_random or self.scenario.schema.scale.columns:
            return None
        offered = self.scenario.offered.T
        some_case = offered.argmax(axis=1)[:, None]
        one = {k: np.take_along_axis(values, some_case, axis=1) for k, values in slope.items()}
        return one if all(((slope[k] == one[k]) | ~offered).all() for k in slope) else None

    def __call__(self, directions: Floats) -> Floats:
        scenario, sample = self.scenario, self.sample
        found = np.zeros((1 + len(directions), *self._shape))
        if sample.each:
            found[0] = np.nan
        by_pair = any(self._wide) and not self._pooled
        cost = (1 + len(directions)) * (2 + by_pair * scenario.n_slots)
        # A pooled matrix is worth forming only over about as many cases as it has rows.
        least = max(_RUN, scenario.n_slots // 2 * any(self._wide)) if self._pooled else 1
        if self._mixed:
            cost, least = _mixed_cost(scenario, scenario.n_slots if self._paired else 1), 1
        totals: list[Any] = [0.0] * len(self.changes)
        shares = np.zeros((len(found), len(scenario.alternatives)))
        for cases in scenario.blocks(cost, least):
            logs = _log_masses(scenario, cases, directions)
            with _scratch.reused():
                response = _probabilities(scenario, cases, logs, directions, self.log, self._mixed)
                if self.relative:
                    shares += _shares(scenario, response, sample.weights, cases)
                for number, values in enumerate(self._of_block(cases, logs, response, directions)):
                    if self._pooled:
                        totals[number] += values
                    else:
                        self._add(found, number, values, cases)
        for number, values in enumerate(totals if self._pooled else []):
            self._add(found, number, values, np.zeros(1, dtype=np.intp))
        if self.log and sample.at == "overall":
            found /= sample.reach[sample.present]
        return over(found, shares[:, None, None, sample.present]) if self.relative else found

    def _of_block(
        self,
        cases: Ints,
        logs: Floats | None,
        probabilities: Probabilities | MixedProbabilities,
        directions: Floats,
    ) -> Iterator[Floats]:
        """For each change, (jet, group, responding slot) and, if it is wide, the moving slot."""
        scenario, weights = self.scenario, self.sample.weights[cases]
        points = scenario.points_of(cases)

        def jet(columns: DesignColumns, some: Ints = cases, step: bool = False) -> Floats:
            """What a slope or a step of the design does to utility over its scale."""
            du = utility_jet(utility_at(scenario.change(some, columns), points), directions)
            if (log := scenario.log_scale(some, columns, directions)) is None:
                return du
            assert isinstance(probabilities, Probabilities)
            level = finite_or_zero(probabilities.u)
            if not step:
                return du - times(level, log)
            return times(level + du, from_log_slopes(np.exp(-log[0]), -log[1:])) - level

        def at_end(step: DesignColumns, separately: bool) -> Floats:
            index = index_change(scenario, cases, step, directions)
            moved = logs if logs is None or index is None else normalised(logs + index)
            assert isinstance(probabilities, Probabilities)
            du = jet(step, step=True)
            return self._levels(probabilities.u, du, moved, separately, directions, copies)

        jacobian: Any = None
        repeated = scenario.sample.rows.copies is not None and self.sample.at not in TYPICAL
        copies = Copies(scenario, cases) if repeated else None
        for change, alike in zip(self.changes, self._alike, strict=True):
            if change.step is not None:
                low, high = (at_end(of_cases(end, cases), change.separately) for end in change.step)
                values = np.einsum("dg...,g->dg...", high - low, weights / change.size)
                yield values.sum(axis=1, keepdims=True) if self._pooled else values
                continue
            slope = of_cases(change.slope, cases)
            if isinstance(probabilities, MixedProbabilities):
                jacobian = jacobian or MixedJacobian(probabilities, weights, self._pooled)
                du: Any = probabilities.terms_of(utility_at(scenario.change(cases, slope), points))
            else:
                jacobian = jacobian or Jacobian(probabilities, weights, self._pooled)
                du = jet(slope) if alike is None else jet(alike, cases[:1])
            if not change.separately:
                values = jacobian.together(du)
                index = index_change(scenario, cases, slope, directions)
                if logs is not None and index is not None:
                    mean = times(from_log_slopes(np.exp(logs[0]), logs[1:]), index).sum(axis=2)
                    values += jacobian.reweighted(index - mean[:, :, None])
            else:
                values = jacobian.own(du) if self.own else jacobian.separately(du)
            if copies and self.log:
                parts = copies.parts(probabilities.levels().swapaxes(1, 2))
                values = times(values, parts if values.ndim == 3 else parts[..., None])
            yield values

    def _levels(
        self,
        u: Floats,
        du: Floats,
        logs: Floats | None,
        separately: bool,
        directions: Floats,
        copies: Copies | None,
    ) -> Floats:
        """P or ln P at ``u + du``, as (jet, case, slot) and, one at a time, the slot that moves.

        Copies move together, and split what belongs to their alternative, since slots are added up.
        """

        def at(moved: Floats) -> Floats:
            found = (
                Probabilities(self.scenario, moved, logs, directions, self.log)
                .levels()
                .swapaxes(1, 2)
            )
            return copies.log_totals(found) / copies.count if copies and self.log else found

        if not separately:
            return at(u + du)
        if copies is None:
            return np.stack([at(u + du * one[:, None]) for one in np.eye(u.shape[1])], axis=-1)
        together = copies.same.T.repeat(self.scenario.n_draws, axis=2)
        return np.stack([at(u + du * some) for some in together], axis=-1) / copies.count[:, None]

    def _add(self, found: Floats, number: int, values: Floats, cases: Ints) -> None:
        """Add a change's values, which are by slot, to the table, which is by alternative."""
        places = self._places[self.scenario.labels[cases]]
        live = (places >= 0) & (self._pooled | self.scenario.offered[cases])
        if self._wide[number]:
            g, a, b = np.nonzero(live[:, :, None] & live[:, None])
            row, values = self._starts[number] + places[g, b], values[:, g, a, b]
        else:
            g, a = np.nonzero(live)
            row, values = np.full(len(g), self._starts[number]), values[:, g, a]
        cell = np.ravel_multi_index((cases[g] * self.sample.each, row, places[g, a]), self._shape)
        if self.sample.each:
            found[0].ravel()[cell] = 0.0
        for table, part in zip(found, values, strict=True):
            np.add.at(table.ravel(), cell, part)

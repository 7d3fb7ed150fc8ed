"""The choice set of each case under a first stage, and a correction's terms by alternative."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._errors import DataError, name_cases, show
from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._sample import label_groups
from gevlogit.data._values import locate
from gevlogit.prediction._masses import log_masses
from gevlogit.prediction._scenario import Scenario
from gevlogit.selection._corrections import Correction, ScaledShocks, log_mean
from gevlogit.specification._nesting import Structure

_BLOCK_CELLS = 200_000
#: A step for utilities that are not linear, as a share of a change in the parameters.
_UTILITY_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """Alternatives are given by their position in ``alternatives``, which starts with the fit's.

    The functions take the first stage's parameters, or None for its estimates.
    """

    ids: pd.Index
    alternatives: list[Any]
    offered: Bools
    #: The points of the tastes.
    n_points: int
    #: For some cases, as (case, point, slot).
    utilities: Callable[[Ints, Any], Floats]
    shocks: Callable[[Any], ScaledShocks]
    #: Which cases hold some alternative on several rows.
    repeated: Bools
    #: Each slot's alternative, as (case, slot); None where slots are alternatives.
    labels: Ints | None = None
    #: Each case's chosen slot, where it is known and an alternative is repeated.
    chosen: Ints | None = None
    #: Whether utility has nonlinear parameters.
    curved: bool = False
    #: The points' log probabilities, as (case, point); None where they are equal.
    masses: Callable[[Ints, Any], Floats] | None = None

    def log_masses(self, cases: Ints, params: Any = None) -> Floats:
        if self.masses is None:
            return np.full((len(cases), self.n_points), -np.log(self.n_points))
        return self.masses(cases, params)

    def blocks(self, n_cases: int, cost: int = 1) -> Iterator[slice]:
        size = max(_BLOCK_CELLS // (self.offered.shape[1] * max(self.n_points, cost)), 1)
        return (slice(start, start + size) for start in range(0, n_cases, size))

    def at(self, params: Floats) -> ChoiceSets:
        """With these in place of the first stage's estimates."""
        return replace(
            self,
            utilities=lambda cases, given: self.utilities(
                cases, params if given is None else given
            ),
            shocks=lambda given: self.shocks(params if given is None else given),
            masses=lambda cases, given: self.log_masses(cases, params if given is None else given),
        )

    def utility_slope(self, cases: Ints, u: Floats, params: Floats, way: Floats) -> Floats:
        """The derivative of ``u``, the utilities at ``params``, along a change in those."""
        # Long steps, because a variable with a large level leaves utility few digits.
        with np.errstate(invalid="ignore"):
            if self.n_points == 1 and not self.curved:
                slope = self.utilities(cases, params + way) - u
            else:
                up, down = (
                    self.utilities(cases, params + s * _UTILITY_STEP * way) for s in (1, -1)
                )
                slope = (up - down) / (2 * _UTILITY_STEP)
        return np.where(u > -np.inf, slope, 0.0)

    def nudged(self, params: Floats, way: Floats, step: float) -> ChoiceSets:
        """A short step from ``params``, the estimates, with every digit of the change kept."""
        shocks = self.shocks(params + step * way)

        def utilities(cases: Ints, _: Any) -> Floats:
            u = self.utilities(cases, None)
            level = u - u.max(axis=2, keepdims=True)
            return level + step * self.utility_slope(cases, u, params, way)

        return replace(self.at(params + step * way), utilities=utilities, shocks=lambda _: shocks)

    def without_idle_points(self, cases: Ints) -> ChoiceSets:
        """With one point if all are alike in these cases, as where no coefficient has a spread."""
        each = (self.utilities(cases[block], None) for block in self.blocks(len(cases)))
        if self.n_points == 1 or not all((u == u[:, :1]).all() for u in each):
            return self
        return replace(
            self, n_points=1, masses=None, utilities=lambda *at: self.utilities(*at)[:, :1]
        )

    def holding(self, cases: Ints, codes: Any) -> Bools:
        """As (case, slot), the slots that offer an alternative."""
        labels = np.arange(self.offered.shape[1]) if self.labels is None else self.labels[cases]
        return (labels == np.reshape(codes, (-1, 1))) & self.offered[cases]

    def slots(self, cases: Ints, codes: Any) -> Ints:
        """Where an alternative stands, or −1. Of several rows, the chosen one stands for it."""
        if self.labels is None:
            return np.where(self.offered[cases, codes], codes, -1)
        holding = self.holding(cases, codes)
        if self.chosen is not None:
            chosen = np.arange(holding.shape[1]) == self.chosen[cases, None]
            holding = np.where((holding & chosen).any(axis=1, keepdims=True), chosen, holding)
        several = holding.sum(axis=1) > 1
        if several.any():
            self._require_alike(cases[several], holding[several], self.alternatives[codes])
        return np.where(holding.any(axis=1), holding.argmax(axis=1), -1)

    def _require_alike(self, cases: Ints, holding: Bools, label: Any) -> None:
        shocks, differ = self.shocks(None)[0], np.zeros(len(cases), dtype=bool)
        for block in self.blocks(len(cases)):
            u, rows = self.utilities(cases[block], None), holding[block, None]
            for values in (u, shocks.log_probabilities(u)):
                first = np.take_along_axis(values, rows.argmax(axis=2, keepdims=True), axis=2)
                differ[block] |= (rows & ~np.isclose(values, first, 1e-12, 1e-10)).any(axis=(1, 2))
        if differ.any():
            raise DataError(
                f"{show(label)} stands on several rows that differ in "
                f"{name_cases(self.ids[cases[differ]])}, and no observed choice says which is "
                "meant. Give each row a label of its own, or pass a table without those cases."
            )

    def log_shares(self, cases: Ints, code: int) -> Floats:
        """``ln P`` of one alternative."""
        shocks, slots = self.shocks(None)[0], self.slots(cases, code)
        found, live = np.full(len(cases), -np.inf), np.flatnonzero(slots >= 0)
        for block in self.blocks(len(live)):
            rows = live[block]
            log_p = shocks.log_probabilities(self.utilities(cases[rows], None))
            own = log_p[np.arange(len(rows)), :, slots[rows]]
            found[rows] = log_mean(own, self.log_masses(cases[rows]))
        return found

    def log_rest(self, cases: Ints, code: int) -> Floats:
        """``ln(1 − P)``, from the other alternatives, so that it keeps its digits near P = 1."""
        shocks, log_rest = self.shocks(None)[0], np.empty(len(cases))
        for block in self.blocks(len(cases)):
            log_p = shocks.log_probabilities(self.utilities(cases[block], None))
            others = np.where(self.holding(cases[block], code)[:, None], -np.inf, log_p)
            with np.errstate(divide="ignore"):
                by_point = special.logsumexp(others, axis=2)
                log_rest[block] = log_mean(by_point, self.log_masses(cases[block]))
        return log_rest

    def terms(self, correction: Correction, cases: Ints, codes: Any, params: Any = None) -> Floats:
        """The terms given that ``codes`` is chosen; NaN where it is not on offer."""
        if correction.every_shock:
            offers = self.holding(cases, codes).any(axis=1)
            _refuse_repeats(self.ids, self.repeated, cases[offers])
        shocks, slots = self.shocks(params), self.slots(cases, codes)
        found = np.full((len(cases), len(correction.names(self.alternatives, None))), np.nan)
        live = np.flatnonzero(slots >= 0)
        for block in self.blocks(len(live)):
            rows = live[block]
            u, masses = self.utilities(cases[rows], params), self.log_masses(cases[rows], params)
            found[rows] = self.terms_at(correction, shocks, u, masses, cases[rows], slots[rows])
        return found

    def terms_at(
        self,
        correction: Correction,
        shocks: ScaledShocks,
        u: Floats,
        log_masses: Floats,
        cases: Ints,
        slots: Ints,
    ) -> Floats:
        terms = correction.terms(shocks, u, log_masses, slots)
        if self.labels is None or not correction.every_shock:
            return terms
        # An alternative without a slot has no nest in that case, so the choice says nothing of it.
        offered, wide = self.offered[cases], np.zeros((len(cases), len(self.alternatives)))
        wide[np.nonzero(offered)[0], self.labels[cases][offered]] = terms[offered]
        return wide


def _refuse_repeats(ids: pd.Index, repeated: Bools, cases: Ints) -> None:
    if repeated[cases].any():
        raise DataError(
            "This needs one shock for each alternative, but an alternative stands on several rows "
            f"of {name_cases(ids[cases[repeated[cases]]])}, each with a shock of its own. Give "
            "each row its own label, or use correction='own', 'lee' or 'dahl' without given=."
        )


def _groups(scenario: Scenario, alternatives: list[Any], labels: Ints) -> Ints | None:
    """Each alternative's nest or position; None if that differs between cases."""
    schema, offered = scenario.schema, scenario.offered
    if schema.group_levels is None:
        return label_groups(schema, alternatives)
    groups = np.full(len(alternatives), -1)
    groups[: len(schema.labels)] = -1 if schema.steady_groups is None else schema.steady_groups
    seen = np.broadcast_to(scenario.sample.slot_groups, offered.shape)[offered]
    groups[labels[offered]] = seen
    return groups if groups.min() >= 0 and (groups[labels[offered]] == seen).all() else None


def choice_sets(scenario: Scenario, every_shock: bool, response: bool) -> ChoiceSets:
    """With ``every_shock``, packed slots are spread out, one for each alternative.

    An alternative that is not on offer still has a shock, correlated with those of its nest.
    ``response`` says whether the scenario holds the choices.
    """
    sample, offered = scenario.sample, scenario.offered
    nesting, parameters = scenario.model.nesting, scenario.model.parameters
    alternatives = list(dict.fromkeys([*scenario.schema.labels, *sample.alternatives]))
    aligned = not sample.packed and alternatives == sample.alternatives
    labels = None if aligned else locate(sample.alternatives, alternatives)[scenario.labels]
    shape = (scenario.n_cases, len(alternatives))
    if every_shock:
        check_cells("A term for each alternative", shape, "Use correction='own' or 'lee'.")
    groups = _groups(scenario, alternatives, labels) if labels is not None and every_shock else None
    structure = Structure(nesting, sample.slot_groups if groups is None else groups)
    nests_meet = nesting.apart and nesting.meetings(sample.slot_groups, offered.T).any()

    def full(params: Any) -> Floats:
        return scenario.full if params is None else parameters.full(params)

    def shocks(params: Any) -> ScaledShocks:
        # A weight of zero must stay exactly so: its small powers are far from zero.
        values = parameters.onto(full(params), [])
        # A scale that is held at its parent's must stay exactly there, too.
        for child, parent in sorted(parameters.scale_pairs):
            if abs(values[child] - values[parent]) <= 1e-13 * values[parent]:
                values[child] = values[parent]
        values = values[parameters.overall :]
        if not nesting.apart:
            return structure.shocks(values), float(values[0])
        # δ was never estimated, so the largest nest's scale takes its place wherever it can.
        scale = float(values[1:].max())
        top = max(values[0], scale) if nests_meet else scale
        return structure.shocks(np.append(top, values[1:])), scale

    def utilities(cases: Ints, params: Any) -> Floats:
        return scenario.at(full(params)).utilities(cases)

    def varying(cases: Ints, params: Any) -> Floats:
        return log_masses(scenario.at(full(params)), cases)[0]

    ids, n_points, chosen = scenario.cases, scenario.n_draws, None
    masses = varying if n_points > 1 else None
    repeated, curved = np.zeros(scenario.n_cases, dtype=bool), scenario.schema.is_curved
    if sample.rows.copies is not None:
        repeated[sample.rows.case[sample.rows.copies > 0]] = True
        if response and len(sample.choices.case) == scenario.n_cases:
            chosen = scenario.chosen
    sets = ChoiceSets(
        ids,
        alternatives,
        offered,
        n_points,
        utilities,
        shocks,
        repeated,
        labels,
        chosen,
        curved,
        masses,
    )
    if labels is None or groups is None:
        return sets

    def spread_utilities(cases: Ints, params: Any) -> Floats:
        _refuse_repeats(ids, repeated, cases)
        case, slot = np.nonzero(offered[cases])
        u = np.full((len(cases), n_points, len(alternatives)), -np.inf)
        u[case, :, labels[cases[case], slot]] = utilities(cases, params)[case, :, slot]
        return u

    spread = np.zeros(shape, dtype=bool)
    spread[np.nonzero(offered)[0], labels[offered]] = True
    return replace(sets, offered=spread, utilities=spread_utilities, labels=None, chosen=None)

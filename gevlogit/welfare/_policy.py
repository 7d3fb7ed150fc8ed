"""A policy: a fit and two tables, turned into the utilities that a sum of money must even out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._findings import Finding, Note
from gevlogit._storage import Trimmed
from gevlogit._types import Floats, Ints
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._masses import masses
from gevlogit.prediction._scenario import Scenario, matched_scenarios
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._gev import GEVFormulas
from gevlogit.welfare._distribution import Cases
from gevlogit.welfare._identified import changed_chooser_variables, changes, check_money_left
from gevlogit.welfare._state import State
from gevlogit.welfare._utility import IndirectUtility, spread_of
from gevlogit.welfare._welfare import SIGNS

_BLOCK_CASES, _BLOCK_ROWS = 2**14, 2**16


def _cut(n_cases: int, n_draws: int, n_slots: int) -> list[Ints]:
    """Blocks of cases whose rows, with a matrix over pairs of slots each, take modest memory."""
    size = np.clip(min(_BLOCK_ROWS, 2**22 // n_slots**2) // n_draws, 1, _BLOCK_CASES)
    return np.split(np.arange(n_cases), range(size, n_cases, size))


def labelled_cases(
    utility: Callable[[Ints], IndirectUtility],
    labels: pd.Index,
    n_draws: int,
    n_slots: int,
    measure: str,
    linear: bool,
) -> Cases:
    blocks = _cut(len(labels), n_draws, n_slots)
    return Cases(blocks, utility, n_slots, n_draws, SIGNS[measure], labels.take, linear)


@dataclass
class Policy:
    """``column`` is an income, or a cost if ``linear``. ``tables`` are before and after."""

    fit: Fit
    tables: tuple[Any, Any]
    column: Any
    linear: bool
    measure: str

    @cached_property
    def scenarios(self) -> list[Scenario]:
        scenarios = matched_scenarios(self.fit.model, self.fit.full, *self.tables)
        for scenario in scenarios:
            scenario.sample.income = None if self.linear else self.column
        return scenarios

    @cached_property
    def states(self) -> list[State]:
        """The state whose utility is to be matched, and the one in which money is paid."""
        return [State(s, self.column) for s in self.scenarios][:: -SIGNS[self.measure]]

    @cached_property
    def blocks(self) -> list[Ints]:
        before = self.scenarios[0]
        return _cut(before.n_cases, before.n_draws, before.n_slots)

    @cached_property
    def shocks(self) -> GEVFormulas:
        return GEVFormulas(self.states[1].scenario.network())

    @cached_property
    def stride(self) -> float:
        """A change of cost that carries every cost past all the others."""
        return 2 * max(float(state.size.max()) for state in self.states) or 1.0

    def more_money(self, cases: Ints, part: float) -> Floats:
        """By case, a change in the column that leaves more money: ``part`` of an income."""
        if self.linear:
            return np.full(len(cases), -self.stride)
        return part * np.maximum(self.states[1].size[cases], 1.0)

    def utility(self, cases: Ints) -> IndirectUtility:
        fixed, paid = self.states
        reference = np.fmax(fixed.utilities(cases), -np.inf)
        self._check_reference(reference, cases)
        slopes = None
        if self.linear:
            slopes = np.fmax.reduce(paid.rise(cases, -self.stride, fixed), axis=0) / self.stride

        def curve(which: Ints, money: Floats, draws: Ints | None) -> Floats:
            return paid.utilities(cases[which], None if self.linear else money, draws)

        n_slots, _, n_draws = reference.shape
        return IndirectUtility(
            self.shocks,
            spread_of(self.shocks, n_slots),
            reference,
            curve,
            paid.size[cases],
            masses(self.scenarios[0], cases),
            slopes=slopes,
            reversible=n_draws > 1,
        )

    def check(self) -> None:
        """Refuse a column that cannot stand for money, or a change that choices cannot value."""
        schema = self.states[1].scenario.schema
        self._check_scales()
        by_row = [*schema.generic.data_columns(), *schema.specific.data_columns()]
        if self.column not in [*by_row, *schema.roles.offsets().values()]:
            raise DataError(
                f"{show(self.column)} enters only as a chooser variable, so the fit tells how it "
                "moves one alternative against another, and not whether utility does rise with "
                "income. Pass cost= with a price, or fit a term such as np.log(income - price)."
            )
        if self.column in schema.chooser.data_columns():
            raise DataError(
                f"{show(self.column)} is also a chooser variable, after the bar, so the worth of "
                "money would depend on base=. If it only shifts tastes there, put a copy of the "
                "column, under another name, after the bar."
            )
        self._check_choosers()
        if self.linear:
            self._check_linear()
        elif any(state.free.any() for state in self.states):
            outside = schema.roles.outside
            raise DataError(
                f"The utility of {show(outside)} has no term in {show(self.column)}, so the fit "
                "does not say what income is worth to one who buys nothing. Pass cost= with a "
                f"price. Or list the rows of {show(outside)} with a price of 0, and fit without "
                "outside=."
            )
        else:
            check_money_left(self.scenarios[0], self.column)
        self._check_classes()

    def _check_choosers(self) -> None:
        """A chooser must stay the same."""
        before, after = self.scenarios
        if changed := changed_chooser_variables(before, after):
            name = changed[0]
            raise DataError(
                f"The policy changes {first_few(changed)}. Choices tell how such a chooser "
                "variable moves one alternative against another, and not what it is worth, so the "
                "answer would depend on base= or on an attribute's origin. To value the rest of "
                "the policy, give it the same values in both tables, passing the baseline as "
                "data=. If it affects only some alternatives, say so in the first part of a long "
                f"table's formula, as in only({name}, 'air'). If it is part of an attribute, write "
                f"that as one term, as in I({name} * distance)."
            )
        if before.model.history is not None and (other := before.known != after.known).any():
            raise DataError(
                f"The chooser differs between the two tables in {name_cases(before.cases[other])}. "
                "Give each case the same chooser in both."
            )

    def _check_classes(self) -> None:
        """Money must be worth something in every latent class."""
        before = self.scenarios[0]
        if not before.tastes.has_classes:
            return
        (fixed, paid), classes = self.states, before.tastes.class_of(before.draws)[0]
        for cases in self.blocks:
            with np.errstate(all="ignore"):
                rise = finite_or_zero(paid.rise(cases, self.more_money(cases, 1e-3), fixed))
            rises = np.asarray((rise > 0).any(axis=0))
            for number in np.unique(classes):
                # Where it rises in no class, the fault is not this one's.
                bad = rises.any(axis=1) & ~rises[:, classes == number].any(axis=1)
                if bad.any():
                    way = "fall" if self.linear else "rise"
                    raise DataError(
                        f"Utility does not {way} with {show(self.column)} in class {number + 1}, "
                        f"in {name_cases(before.cases[cases[bad]])}, so no sum of money "
                        "compensates its members. Ask about the other classes with for_class(), "
                        "or list the term in shared=."
                    )

    def notes(self) -> list[Note]:
        """What the reader should know of chooser variables that are the money, or that change."""
        before, after = self.scenarios
        schema = before.schema

        def moving(names: list[Any]) -> str:
            return first_few(n for n in names if n == self.column or changes(before, after, n))

        notes: list[Note] = []
        # `check` refuses this, but a result that an older release saved may hold it.
        if names := moving(schema.chooser.data_columns()):
            text = (
                f"These figures depend on the base alternative: they assume that {names}, as a "
                "chooser variable, adds nothing to the utility of "
                f"{show(schema.labels[schema.base])}. Choices cannot tell. Pick a base for which "
                "that holds, or let the variable enter only through the first part of the formula."
            )
            notes.append(Finding("undefined", text))
        if names := moving(schema.membership.data_columns()):
            notes.append(
                f"Choosers keep the class that the table before the policy gives them, although "
                f"{names} is in membership: tastes, like shocks, stay as they were."
            )
        return notes

    def _check_scales(self) -> None:
        """The theory keeps each chooser's shocks as they were, and so their scale."""
        before, after = self.scenarios
        if self.column in before.schema.scale.data_columns():
            raise DataError(
                f"{show(self.column)} is in scale_by, so paying money would change the shocks, "
                "which welfare keeps as they were. Put a copy of the column, under another name, "
                "in scale_by."
            )
        moved = ~np.isclose(before.scales, after.scales, rtol=1e-12, atol=0)
        if moved.any():
            raise DataError(
                f"The variables of scale_by differ between the two tables in "
                f"{name_cases(before.cases[moved])}, but welfare keeps each chooser's shocks as "
                "they were. Give them the same values in both, passing the baseline as data=."
            )

    def unaffordable(self) -> int:
        """How many rows of the two tables have no utility at the actual income."""
        count = 0
        for state in self.states * (not self.linear):
            for cases in self.blocks:
                undefined = ~(state.utilities(cases)[..., 0] > -np.inf)
                count += int((state.scenario.offered[cases].T & undefined).sum())
        return count

    def used_tables(self) -> list[Trimmed]:
        """The rows and columns of the two tables that were read."""
        tables = []
        for scenario in self.scenarios:
            rows = scenario.sample.rows
            kept = np.unique(np.concatenate([rows.row_numbers(), rows.closed]))
            tables.append(Trimmed(rows.table.iloc[kept], scenario.schema.used_columns()))
        return tables

    def _check_reference(self, reference: Floats, cases: Ints) -> None:
        bad = ~np.isfinite(reference.max(axis=0)).all(axis=1)
        if bad.any():
            state = "before" if self.measure == "cv" else "after"
            raise DataError(
                f"No alternative has a finite utility {state} the policy in "
                f"{name_cases(self.scenarios[0].cases[cases[bad]])}, so there is no level to match."
                f" Check that {show(self.column)} covers some price, or leave those cases out."
            )

    def _slopes_by_case(self, cases: Ints) -> tuple[Any, Any]:
        """By case, whether utility's slope in the cost is uneven, and whether it never falls."""
        ends, undefined = [], np.zeros(len(cases), dtype=bool)
        for state, other in (self.states, self.states[::-1]):
            offered = state.scenario.offered[cases].T[..., None]
            for side in (1, -1):
                rise = side * state.rise(cases, -side * self.stride, other)
                undefined |= (offered & ~np.isfinite(rise)).any(axis=(0, 2))
                ends += [np.fmin.reduce(rise, axis=0), np.fmax.reduce(rise, axis=0)]
        least, most = np.fmin.reduce(ends), np.fmax.reduce(ends)
        excess = most - least - 1e-9 * np.abs(most)
        if (excess > 0).any():
            sizes = (np.abs(finite_or_zero(s.utilities(cases))).max(axis=0) for s in self.states)
            excess -= 1e-13 * np.maximum(*sizes)
        return undefined | (excess > 0).any(axis=1), (most <= 0).all(axis=1)

    def _check_linear(self) -> None:
        """The log-sum needs one marginal utility of money for each case and draw."""
        with np.errstate(all="ignore"):
            uneven, rising = np.hstack([self._slopes_by_case(cases) for cases in self.blocks])
        names = self.scenarios[0].cases
        if uneven.any():
            raise DataError(
                f"cost= needs utility to be linear in {show(self.column)}, with one slope for "
                "every alternative, before the policy and after it. That fails in "
                f"{name_cases(names[uneven])}. Write the formula in income less price, and pass "
                "income=."
            )
        if rising.any():
            raise DataError(
                f"Utility does not fall with {show(self.column)} in {name_cases(names[rising])}, "
                "so it does not rise with income. Check that the column is a cost, and the sign of "
                "its coefficient."
            )

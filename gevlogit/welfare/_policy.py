"""Two tables and a fit, turned into the paths along which money is paid."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, name_cases, show, warn
from gevlogit._storage import Trimmed
from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._curve import UtilityCurve
from gevlogit.prediction._scenario import Scenario, matched_scenarios
from gevlogit.specification._random_tastes import HALF_WIDTHS, RandomTastes
from gevlogit.welfare._arrays import spread_of
from gevlogit.welfare._law import Problem
from gevlogit.welfare._path import Path
from gevlogit.welfare._welfare import SIGNS

_BLOCK_ROWS = 2**14
#: A step for a derivative, in standard errors.
_STEP = 1e-4


def _cut(n_cases: int, n_draws: int, n_slots: int) -> list[Ints]:
    """Blocks of cases whose rows, with a matrix over pairs of slots each, take modest memory."""
    size = max(min(_BLOCK_ROWS, 2**22 // n_slots**2) // n_draws, 1)
    return np.split(np.arange(n_cases), range(size, n_cases, size))


def make_problem(
    path: Callable[[Ints], Path], cases: pd.Index, n_draws: int, n_slots: int, measure: str
) -> Problem:
    weights = np.broadcast_to(1 / n_draws, (len(cases), n_draws))
    blocks = _cut(len(cases), n_draws, n_slots)
    return Problem(blocks, path, n_slots, weights, SIGNS[measure], cases.take)


class _State:
    """One table, with its column of money."""

    def __init__(self, scenario: Scenario, column: Any) -> None:
        self.scenario, self.curve = scenario, UtilityCurve(scenario, column)
        values = scenario.column(column)
        if np.isinf(values).any():
            raise DataError(
                f"Column {show(column)} is infinite in "
                f"{name_cases(scenario.cases[np.isinf(values).any(axis=1)])}. To withdraw an "
                "alternative, leave its rows out of the table."
            )
        top = np.nanmax(values, axis=1, keepdims=True)
        same = (np.nanmin(values, axis=1, keepdims=True) == top).all()
        self.values = top if same else np.where(scenario.offered, values, top)
        self.size = np.abs(self.values).max(axis=1)

    def at(self, cases: Ints, shift: Any = 0.0, curve: UtilityCurve | None = None) -> Floats:
        """Utilities (cases, draws, slots) with ``shift`` added to the column; NaN if undefined."""
        return (curve or self.curve)(cases, self.values[cases] + shift)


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
    def _states(self) -> list[_State]:
        """The state whose utility is to be matched, and the one in which money is paid."""
        return [_State(s, self.column) for s in self.scenarios][:: -SIGNS[self.measure]]

    @cached_property
    def _blocks(self) -> list[Ints]:
        before = self.scenarios[0]
        return _cut(before.n_cases, before.n_draws, before.n_slots)

    @cached_property
    def _stride(self) -> float:
        """A change of cost that carries every cost past all the others."""
        return 2 * max(float(state.size.max()) for state in self._states) or 1.0

    def check(self) -> None:
        """Refuse a column that cannot stand for money."""
        fixed, paid = self._states
        schema = paid.scenario.schema
        by_row = [*schema.generic.data_columns(), *schema.specific.data_columns()]
        if self.column not in [*by_row, *schema.roles.offsets().values()]:
            raise DataError(
                f"{show(self.column)} enters only as a chooser variable, so the fit tells how it "
                "moves one alternative against another, and not whether utility does rise with "
                "income. Pass cost= with a price, or fit a term such as np.log(income - price)."
            )
        if self.linear:
            self._check_linear(fixed, paid)
        for note in self.base_notes():
            warn(note, ValueWarning)

    def base_notes(self) -> list[str]:
        """A caution if a chooser variable moves: only differences in its effect are estimated."""
        before, after = (scenario.sample.rows for scenario in self.scenarios)
        schema = self.scenarios[0].schema

        def moves(name: Any) -> bool:
            old, new = (
                np.asarray(rows.case_column(name), dtype=object) for rows in (before, after)
            )
            return name == self.column or bool((old != new).any())

        moving = [name for name in schema.chooser.data_columns() if moves(name)]
        return [
            f"These figures depend on the base alternative: they assume that {first_few(moving)}, "
            "as a chooser variable, adds nothing to the utility of "
            f"{show(schema.labels[schema.base])}. Choices cannot tell. Pick a base for which that "
            "holds, or let the variable enter only through the first part of the formula."
        ] * bool(moving)

    def problem(self, full: Floats | None = None) -> Problem:
        fixed, paid = self._states
        scenario = paid.scenario
        n_draws, n_slots, shocks = scenario.n_draws, scenario.n_slots, scenario.at(full).shocks()
        spread = spread_of(shocks, n_slots)
        target, moving = (
            UtilityCurve(state.scenario.at(full), self.column) for state in self._states
        )

        def path(cases: Ints) -> Path:
            reference = np.fmax(fixed.at(cases, 0.0, target), -np.inf).reshape(-1, n_slots)
            self._check_reference(reference, cases)
            slopes, case = None, np.repeat(cases, n_draws)
            if self.linear:
                now = paid.at(cases, 0.0, moving).reshape(-1, n_slots)
                rise = paid.at(cases, -self._stride, moving).reshape(-1, n_slots) - now
                slopes = np.nanmax(rise, axis=1) / self._stride

            def curve(rows: Ints, t: Floats) -> Floats:
                if self.linear:
                    return now[rows]
                which = case[rows]
                return moving(which, paid.values[which] + t[:, None], rows % n_draws)

            size = paid.size[case]
            return Path(
                shocks, spread, reference, curve, size, slopes=slopes, reversible=n_draws > 1
            )

        return make_problem(path, scenario.cases, n_draws, n_slots, self.measure)

    def changes(self, full: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """By block: the cases, and their utilities before and after at these parameters."""
        states = [scenario.at(full) for scenario in self.scenarios]
        for cases in self._blocks:
            with np.errstate(invalid="ignore"):
                before, after = (np.fmax(state.utilities(cases), -np.inf) for state in states)
                size = np.abs(before) + full[self.fit.parameters.overall]
                same = np.isfinite(before) & (np.abs(after - before) <= 1e-13 * size)
            yield cases, before, np.where(same, before, after)

    def gains_and_losses(self, full: Floats) -> Floats:
        """By case, the shares who gain and who lose at these parameters."""
        shocks, found = self.scenarios[0].at(full).shocks(), []
        for _, before, after in self.changes(full):
            shares = shocks._probabilities(np.maximum(before, after))
            sides = after > before, after < before
            found.append(np.column_stack([(shares * s).sum(axis=2).mean(axis=1) for s in sides]))
        return np.concatenate(found)

    def sign_is_in_doubt(self) -> bool:
        """Whether some alternative's change in utility is within four standard errors of zero."""
        full, parameters = self.fit.full, self.fit.parameters
        steps = _STEP * (parameters.affine[1] @ self.fit.root).T
        vectors = [full, *(full + step for step in steps)]
        weights = self.scenarios[0].weights
        for blocks in zip(*map(self.changes, vectors), strict=True):
            with np.errstate(invalid="ignore"):
                now, *moved = (
                    (after - before) / vector[parameters.overall]
                    for vector, (_, before, after) in zip(vectors, blocks, strict=True)
                )
                error = np.sqrt(sum((other - now) ** 2 for other in moved)) / _STEP
                if ((now != 0) & (np.abs(now) < 4 * error))[weights[blocks[0][0]] > 0].any():
                    return True
        return False

    def simulation_error(self) -> float:
        """How far the mean is from that over many more draws, judged by the log-sum.

        It is relative to the mean absolute value. The finer draws reach further into the tails,
        where a lognormal marginal utility of money is least and sums of money are greatest.
        """
        scenario = self.scenarios[0]
        mixing, weights = scenario.tastes, scenario.weights
        assert isinstance(mixing, RandomTastes)
        picks = np.searchsorted(weights.cumsum(), weights.sum() * (np.arange(16) + 0.5) / 16)
        own = self._logsums(picks, mixing.draws()).mean(axis=1)
        z, masses = mixing.finer_draws()
        finer = self._logsums(picks, z) @ masses
        return float(abs(own.mean() - finer.mean()) / (np.abs(finer).mean() or 1.0))

    def _logsums(self, cases: Ints, z: Floats) -> Floats:
        """The log-sum approximation for each case and draw."""
        fixed, paid = (_State(s.scenario.at(draws=z), self.column) for s in self._states)
        shocks, found = paid.scenario.shocks(), []
        for case in cases[:, None]:
            step = -self._stride if self.linear else 1e-6 * max(paid.size[case].item(), 1.0)
            target, now = (np.fmax(state.at(case), -np.inf) for state in (fixed, paid))
            with np.errstate(all="ignore"):
                rise = np.nan_to_num((paid.at(case, step) - now) / abs(step), posinf=0, neginf=0)
                marginal = (shocks._probabilities(now) * rise).sum(axis=2)
                found.append((shocks._surplus(target) - shocks._surplus(now)) / marginal)
        return np.nan_to_num(np.concatenate(found), posinf=0, neginf=0)

    def unaffordable(self) -> int:
        """How many rows of the two tables have no utility at the actual income."""
        count = 0
        for state in self._states * (not self.linear):
            for cases in self._blocks:
                u = state.curve(cases, state.values[cases], np.zeros(len(cases), dtype=np.intp))
                count += int((state.scenario.offered[cases] & ~(u > -np.inf)).sum())
        return count

    def can_reach_zero(self) -> bool:
        """Whether random coefficients can bring the marginal utility of money down to zero."""
        paid = self._states[1]
        mixing = paid.scenario.tastes
        assert isinstance(mixing, RandomTastes)
        beta = mixing.coefficients(self.fit.full, mixing.draws())[:, 0]
        laws = np.array(mixing.laws)
        scale = beta[laws == "scale"].prod(axis=0)
        random = np.flatnonzero((laws != "scale") & (np.ptp(beta, axis=1) > 0))
        low, high = self._supports()[random].T
        # Marginal utility is linear in the coefficients, so the draws reveal its weight on each.
        sizes = np.abs(beta[random]).max(axis=1, initial=0.0)
        solve = np.linalg.pinv(np.vstack([np.ones(len(scale)), beta[random] / sizes[:, None]]).T)
        for cases in self._blocks:
            step = -self._stride if self.linear else 1e-3 * np.maximum(paid.size[cases, None], 1.0)
            with np.errstate(invalid="ignore"):
                rise = (paid.at(cases, step) - paid.at(cases)) / scale[:, None]
                terms = (solve @ rise).transpose(0, 2, 1)
                noise = 1e-6 * np.abs(rise).mean(axis=1)
                weights = np.where(np.abs(terms[..., 1:]) > noise[..., None], terms[..., 1:], 0.0)
                least = np.where(weights > 0, weights * low, weights * high) / sizes
                least = terms[..., 0] + np.where(weights == 0, 0.0, least).sum(axis=2)
            if (least < -noise).any():
                return True
        return False

    def used_tables(self) -> list[Trimmed]:
        """The rows and columns of the two tables that were read."""
        tables = []
        for scenario in self.scenarios:
            rows = scenario.sample.rows
            kept = np.sort(np.concatenate([rows.row_numbers(), rows.closed]))
            tables.append(Trimmed(rows.table.iloc[kept], scenario.schema.used_columns()))
        return tables

    def _supports(self) -> Floats:
        """The least and the greatest value of each random coefficient."""
        scenario = self.scenarios[0]
        laws = scenario.tastes.laws  # type: ignore[attr-defined]
        reach = np.array([HALF_WIDTHS.get(law, 0.0) for law in laws])[:, None, None] * [-1.0, 1.0]
        ends = np.sort(scenario.tastes.coefficients(self.fit.full, reach)[:, 0], axis=1)  # type: ignore[attr-defined]
        for q, law in enumerate(laws):
            if law not in HALF_WIDTHS:
                ends[q] = -np.inf if law != "lognormal" else 0, np.inf if law != "-lognormal" else 0
        return ends

    def _check_reference(self, reference: Floats, cases: Ints) -> None:
        top = reference.max(axis=1).reshape(len(cases), -1)
        bad = ~np.isfinite(top).all(axis=1)
        if bad.any():
            state = "before" if self.measure == "cv" else "after"
            raise DataError(
                f"No alternative has a finite utility {state} the policy in "
                f"{name_cases(self.scenarios[0].cases[cases[bad]])}, so there is no level to match."
                f" Check that {show(self.column)} covers some price, or leave those cases out."
            )

    def _check_linear(self, *states: _State) -> None:
        """The log-sum needs one marginal utility of money for each case and draw."""
        n_cases = self.scenarios[0].n_cases
        uneven, rising = np.zeros(n_cases, dtype=bool), np.zeros(n_cases, dtype=bool)
        for cases in self._blocks:
            changes, size = [], np.zeros((len(cases), 1))
            with np.errstate(invalid="ignore"):
                for state in states:
                    offered: Bools = state.scenario.offered[cases, None]
                    low, now, high = (state.at(cases, k * self._stride) for k in (-1, 0, 1))
                    uneven[cases] |= (offered & ~np.isfinite(low + high)).any(axis=(1, 2))
                    changes += [low - now, now - high]
                    size = np.fmax(
                        size, np.fmax.reduce(np.abs(np.where(offered, now, 0.0)), axis=2)
                    )
                every = np.concatenate(changes, axis=2)
                least, most = np.fmin.reduce(every, axis=2), np.fmax.reduce(every, axis=2)
                uneven[cases] |= (most - least > 1e-9 * np.abs(most) + 1e-13 * size).any(axis=1)
            rising[cases] = (most <= 0).all(axis=1)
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

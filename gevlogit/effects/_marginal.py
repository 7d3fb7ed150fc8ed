"""Elasticities, marginal effects and diversion ratios.

All three are the change in the probabilities when a variable moves, averaged over some cases. Each
is made in the same three steps:

1. `_Moves.of` works out the change in the design, and lays it out on the cases.
2. A *statistic* adds up the response of the probabilities, and puts it in the answer's form. It
   works on jets, so it gives the answer together with its derivatives in the parameters.
3. `delta_method` calls the statistic, and turns those derivatives into standard errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option, first_few, show
from gevlogit._findings import Finding, Note
from gevlogit._jets import over
from gevlogit._limits import check_cells
from gevlogit._types import Bools, ColumnName, Floats, Table
from gevlogit.data._ids import append_level
from gevlogit.data._partitioned import InMemory, Partitioned
from gevlogit.effects._averages import EffectSums, EffectTable, effect_sums
from gevlogit.effects._changes import Change, changes_in, derivative_in
from gevlogit.effects._effect import Effect, display_order
from gevlogit.effects._sample import ChangeOutline, EffectSample, MovedCases, Weighting
from gevlogit.effects._typical import TYPICAL, at_typical_values, typical_case
from gevlogit.effects._variables import (
    OfferedRows,
    describe_variables,
    pick_columns,
)
from gevlogit.estimation._fit import Fit
from gevlogit.inference._caveats import scales_above_parent
from gevlogit.inference._delta import delta_method, error_notes
from gevlogit.prediction._column_response import check_used
from gevlogit.prediction._population import population_of

#: The part of the overall scale below which a nest's scale makes derivatives erratic.
_VANISHING_SCALE = 1e-3
#: statsmodels' methods, with the name that each gives to the estimates.
_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
#: The values of ``at``, as a title words them.
_WHERE = {
    "overall": "over all cases",
    "each": "by case",
    "mean": "at the mean",
    "median": "at the median",
    "zero": "at zero",
}


def elasticities(
    fit: Fit, column: ColumnName, data: Table, at: str, own: bool, progress: bool | None
) -> Effect:
    """Compute ``∂ ln P_a / ∂ ln x_b``, where overall P_a is the predicted share."""
    check_option("at", at, ("overall", "mean", "each"))
    check_option("own", own, (False, True))
    moves = _Moves.of_derivative(fit, data, at, column, log_x=True)
    separately = moves.changes[0].separately
    if own and not separately:
        raise DataError(
            f"{show(column)} is a chooser variable, so no alternative has one of its own. Leave "
            "own out."
        )
    of_share = at == "overall"
    table = moves.table(log=not of_share, own=own, with_shares=of_share)

    def statistic(directions: Floats) -> Floats:
        sums = moves.sums(table, directions)
        # A share's elasticity is Σ w x ∂P/∂x over Σ w P. One case's is x ∂ln P/∂x as it stands.
        return over(sums.effects, sums.shares[:, None, None]) if of_share else sums.effects

    notes = moves.notes(fit)
    values, errors = delta_method(fit, statistic, math.prod(table.shape), progress)

    # Label them, with a row for each alternative that responds.
    labels = moves.labels.rename("probability of")
    if own:
        values, errors = _blanked(moves.undefined, values[:, 0], errors[:, 0])
        if at == "each":
            estimate, form = pd.DataFrame(values, moves.cases, labels), "case rows"
        else:
            estimate, form = pd.Series(values[0], labels, name="elasticity"), "intervals"
    else:
        values, errors = _blanked(moves.undefined[:, None], values.mT, errors.mT)
        if separately:
            moving, form = labels.rename(f"{column} of"), "matrix"
        else:
            moving, form = pd.Index([column], name="variable"), "intervals"
        estimate, form = moves.labelled(values, labels, moving), "cases" if at == "each" else form
    return Effect(
        estimate,
        errors.reshape(estimate.shape),
        title=f"{'Own elasticities' if own else 'Elasticities'} in {column}, {_WHERE[at]}",
        quantity="elasticity",
        form=form,
        notes=notes,
        order=display_order(fit),
    )


def diversion_ratios(fit: Fit, column: ColumnName, data: Table, progress: bool | None) -> Effect:
    """Compute ``−(∂s_a/∂x_b) / (∂s_b/∂x_b)`` for the shares s, as (to a, from b)."""
    moves = _Moves.of_derivative(fit, data, "overall", column, log_x=False)
    if not moves.changes[0].separately:
        raise DataError(
            f"{show(column)} is a chooser variable, which no one alternative can change. Name an "
            "attribute, such as the price, or use get_margeff()."
        )
    table, diagonal = moves.table(log=False), np.eye(len(moves.labels), dtype=bool)

    def statistic(directions: Floats) -> Floats:
        # What b loses is what the others gain. Their sum keeps more digits if b's share is near 1.
        gains = np.where(diagonal, 0.0, moves.sums(table, directions).effects[:, 0].mT)
        return np.where(diagonal, np.nan, over(gains, gains.sum(axis=1, keepdims=True)))

    notes = moves.notes(fit)
    values, errors = delta_method(fit, statistic, diagonal.size, progress)
    values, errors = _blanked(moves.undefined, values, errors)
    if scales_above_parent(fit):
        text = (
            "A nest's scale exceeds the scale above it, so these ratios need not lie between 0 "
            "and 1, and are not shares of those who leave. Fit again with fit(rum=True)."
        )
        notes.append(Finding("not random utility", text).warn())
    return Effect(
        pd.DataFrame(values, index=moves.labels.rename("to"), columns=moves.labels.rename("from")),
        errors,
        title=f"Diversion ratios for a change in {column}",
        quantity="ratio",
        form="matrix",
        notes=notes,
        order=display_order(fit),
    )


def marginal_effects(
    fit: Fit,
    at: str,
    method: str,
    atexog: Mapping[ColumnName, object] | None,
    dummy: bool,
    count: bool,
    data: Table,
    columns: Iterable[ColumnName] | None,
    progress: bool | None,
) -> Effect:
    """Compute ``∂P_a/∂x`` for each variable x, with the options of statsmodels' `get_margeff`."""
    at, method = str(at).lower(), str(method).lower()
    check_option("at", at, ("overall", *TYPICAL, "all", "each"))
    check_option("method", method, _METHODS)
    at = "each" if at == "all" else at
    log_y, log_x = method.startswith("ey"), method.endswith("ex")
    if (dummy or count) and log_x:
        raise ValueError(f"method={method!r} needs a derivative. Use 'dydx' or 'eydx' for steps.")
    held, columns = _held_at(fit, atexog), pick_columns(fit.model.schema, columns)

    def find(rows: OfferedRows) -> list[Change]:
        return [change for name in columns for change in changes_in(rows, name, dummy, count)]

    moves = _Moves.of(fit, data, at, columns, find, log_x, held, steps=dummy or count)
    table = moves.table(log=log_y)

    def statistic(directions: Floats) -> Floats:
        effects = moves.sums(table, directions).effects
        # ln P exists only in the cases that offer the alternative, so its mean is over those.
        return effects / moves.offered if log_y and at == "overall" else effects

    notes = moves.notes(fit)
    values, errors = delta_method(fit, statistic, math.prod(table.shape), progress)
    values, errors = _blanked(moves.undefined[:, :, None], values, errors)

    rows, labels = [], moves.labels.rename("probability of")
    for change in moves.changes:
        rows += [f"{change.name}[{a}]" for a in labels] if change.separately else [change.name]
    estimate = moves.labelled(values, pd.Index(rows, name="variable"), labels)
    if steps := [change.name for change in moves.changes if change.is_step]:
        notes.append(f"These are discrete changes: {', '.join(steps)}.")
    if (group := fit.model.schema.roles.group) in columns:
        notes.append(f"{group} moves in utility only: each alternative keeps its nest or position.")
    if atexog:
        notes.append("Held at: " + ", ".join(f"{k} = {v}" for k, v in atexog.items()) + ".")
    return Effect(
        estimate,
        errors.reshape(estimate.shape),
        title=f"Marginal effects, {_WHERE[at]}",
        quantity=_METHODS[method],
        form="cases" if at == "each" else "intervals",
        notes=notes,
        order=display_order(fit, *(change.name for change in moves.changes)),
    )


def _held_at(fit: Fit, atexog: Mapping[ColumnName, object] | None) -> dict[ColumnName, object]:
    """Check ``atexog``, and key it by name. A model from arrays also takes positions."""
    if atexog is None:
        return {}
    if not isinstance(atexog, Mapping) or not all(map(_is_one_value, atexog.values())):
        raise TypeError(
            "atexog must be a dict of one value for each column, as in {'age': 40}. For whole "
            "rows, pass a table as data=."
        )
    names: dict[ColumnName, ColumnName] = dict(enumerate(fit.model.schema.array_names or []))
    held = {names.get(key, key): value for key, value in atexog.items()}
    for name in held:
        check_used(fit.model.schema, name)
    return held


def _is_one_value(value: object) -> bool:
    return not np.asarray(value).ndim and not pd.isna(value)


def _blanked(undefined: Bools, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    return np.where(undefined, np.nan, values), np.where(undefined, np.nan, errors)


@dataclass
class _Moves:
    """Some changes in the variables, laid out on the cases that their effects average over."""

    #: The table's partitions, or else one typical case.
    moved: Partitioned[MovedCases]
    #: The changes, without their arrays.
    changes: list[Change]
    #: The alternatives that are on offer, and the share of the weight that is offered each.
    labels: pd.Index
    offered: Floats
    #: The cases, if the effects are by case.
    cases: pd.Index | None
    #: The effects that have no value, as (case or 1, what moves), and the reasons.
    undefined: Bools
    reasons: list[Finding]
    #: What reading the table has warned of, such as cases dropped.
    findings: list[Finding]

    @classmethod
    def of_derivative(
        cls, fit: Fit, data: Table, at: str, column: ColumnName, log_x: bool
    ) -> _Moves:
        """Lay out the derivative in one column, or with ``log_x`` in its logarithm."""
        check_used(fit.model.schema, column)

        def find(rows: OfferedRows) -> list[Change]:
            return [derivative_in(rows, column)]

        return cls.of(fit, data, at, [column], find, log_x, held={})

    @classmethod
    def of(
        cls,
        fit: Fit,
        data: Table,
        at: str,
        columns: list[ColumnName],
        find: Callable[[OfferedRows], list[Change]],
        log_x: bool,
        held: Mapping[ColumnName, object],
        steps: bool = False,
    ) -> _Moves:
        """Lay out the changes in some ``columns``, which ``find`` gives for a partition's rows.

        ``held`` has the values to which other columns are set. ``steps`` says that a change may be
        a step between whole numbers.
        """
        schema, by_case, typical = fit.model.schema, at == "each", at in TYPICAL
        population = population_of(fit.model, fit.full, data)
        if by_case and not population.scenarios.in_memory:
            raise DataError(
                "Effects by case need a table in memory. Use at='overall', or pass some whole "
                "cases of the Dask DataFrame as a pandas table."
            )
        if typical and fit.model.history is not None:
            raise ValueError(
                f"at={at!r} describes one typical case, which is no known chooser. Use "
                "at='overall', or the fit from before given_choices()."
            )

        # Settle what only the whole table can tell: its weights, and the kinds of its columns.
        weighting = Weighting.of(population, by_case)
        samples = population.scenarios.then(partial(EffectSample.of, weighting))
        rows = samples.then(lambda sample: sample.rows)
        variables = describe_variables(schema, rows, columns, steps, every_column=typical)

        # Set the columns to the values at which the effects are taken, and find the changes there.
        samples = samples.then(lambda sample: sample.held_at(variables, held))
        if typical:
            samples = at_typical_values(samples, held, at)
        samples = samples.then(lambda sample: replace(sample, changes=find(sample.rows)))
        outline = samples.total(partial(ChangeOutline.of, held, log_x, by_case))
        if not outline.changes:
            raise DataError("There is no variable to move: constants have no marginal effect.")

        # Lay them out on the cases.
        labels = weighting.offered.index
        moved: Partitioned[MovedCases]
        if typical:
            some_rows = population.some_rows()
            moved = InMemory(
                typical_case(fit, samples, outline.changes, labels, some_rows, at, log_x)
            )
        else:
            moved = samples.then(lambda sample: sample.on_slots(held, log_x))
        cases = population.scenarios.whole.cases if by_case else None
        undefined, reasons = outline.undefined_effects(typical)
        offered = weighting.offered.to_numpy()
        return cls(
            moved, outline.changes, labels, offered, cases, undefined, reasons, population.findings
        )

    def table(self, log: bool, own: bool = False, with_shares: bool = False) -> EffectTable:
        """Describe a table of these changes' effects, and refuse one that is too large."""
        separately = [change.separately for change in self.changes]
        n_cases = None if self.cases is None else len(self.cases)
        table = EffectTable(separately, len(self.labels), n_cases, log, own, with_shares)
        remedy = "Use at='overall', fewer columns or fewer cases."
        check_cells("These effects", (4, *table.shape), remedy)
        return table

    def sums(self, table: EffectTable, directions: Floats) -> EffectSums:
        """Add up the jet of a table of effects over all the cases, in one pass."""
        return self.moved.total(partial(effect_sums, table, directions))

    def labelled(self, values: Floats, rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
        """Label values (case or 1, row, column). By case, the rows repeat under each case."""
        if self.cases is not None:
            each_row = np.tile(np.arange(len(rows)), len(self.cases))
            rows = append_level(self.cases.repeat(len(rows)), rows[each_row])
        return pd.DataFrame(values.reshape(len(rows), -1), index=rows, columns=columns)

    def notes(self, fit: Fit) -> list[Note]:
        """Write the notes of an answer, and warn of those that are new."""
        notes: list[Note] = [*error_notes(fit), *self.findings]
        parameters, full = fit.parameters, fit.full
        vanishing = parameters.are("scale") & (full < _VANISHING_SCALE * full[parameters.overall])
        if vanishing.any():
            text = (
                f"{first_few(parameters.labels(np.flatnonzero(vanishing)))} is next to zero, so "
                "probabilities move by steps, and their derivatives and standard errors are "
                "erratic. Compare shares() on changed data, or keep the scale from zero with "
                "bounds=."
            )
            notes.append(Finding("approximate inference", text).warn())
        return notes + [reason.warn() for reason in self.reasons]

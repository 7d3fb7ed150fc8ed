"""Elasticities, marginal effects and diversion ratios."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option, first_few, show
from gevlogit._findings import Finding, Note
from gevlogit._jets import over
from gevlogit._types import Bools, Floats
from gevlogit.data._ids import append_level
from gevlogit.effects._changes import Change, changes_in, derivative_in, pick_columns
from gevlogit.effects._covariates import Covariates
from gevlogit.effects._effect import Effect, display_order
from gevlogit.effects._moves import Moves, moves_of
from gevlogit.effects._sample import TYPICAL
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import error_notes, propagate
from gevlogit.inference._doubts import scales_above_parent
from gevlogit.prediction._column_response import check_used

#: The part of the overall scale below which a nest's scale makes derivatives erratic.
_KINKED = 1e-3
_METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_WHERE = {
    "overall": "over all cases",
    "each": "by case",
    "mean": "at the mean",
    "median": "at the median",
    "zero": "at zero",
}


def _table(moves: Moves, values: Floats, rows: pd.Index, columns: pd.Index) -> pd.DataFrame:
    """Label values of shape (cases or 1, rows, columns)."""
    if (cases := moves.cases) is not None:
        rows = append_level(
            cases.repeat(len(rows)), rows[np.tile(np.arange(len(rows)), len(cases))]
        )
    return pd.DataFrame(values.reshape(len(rows), -1), index=rows, columns=columns)


def _blanked(undefined: Bools, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    return np.where(undefined, np.nan, values), np.where(undefined, np.nan, errors)


def _notes(fit: Fit, moves: Moves) -> list[Note]:
    notes: list[Note] = [*error_notes(fit), *moves.findings]
    parameters, full = fit.parameters, fit.full
    tiny = np.flatnonzero(parameters.are("scale") & (full < _KINKED * full[parameters.overall]))
    if tiny.size:
        text = (
            f"{first_few(parameters.labels(tiny))} is next to zero, so probabilities move by "
            "steps, and their derivatives and standard errors are erratic. Compare shares() "
            "on changed data, or keep the scale from zero with bounds=."
        )
        notes.append(Finding("approximate inference", text).warn())
    return notes


def _derivative(fit: Fit, column: Any, data: Any, at: str, log_x: bool) -> tuple[Moves, Change]:
    check_used(fit.model.schema, column)
    moves = moves_of(fit, data, at, {}, lambda _: [column], lambda *c: [derivative_in(*c)], log_x)
    return moves, moves.changes[0]


def elasticities(
    fit: Fit, column: Any, data: Any, at: str, own: bool, progress: bool | None
) -> Effect:
    check_option("at", at, ("overall", "mean", "each"))
    check_option("own", own, (False, True))
    moves, change = _derivative(fit, column, data, at, log_x=True)
    if own and not change.separately:
        raise DataError(
            f"{show(column)} is a chooser variable, so no alternative has one of its own. Leave "
            "own out."
        )
    effects, size = moves.effects(at != "overall", own, relative=at == "overall")

    def statistic(directions: Floats) -> Floats:
        found = effects(directions)
        return found[:, :, 0] if own else found.swapaxes(2, 3)

    notes = _notes(fit, moves)
    values, errors = propagate(fit, statistic, size, progress)
    undefined, findings = moves.undefined((), log_x=True)
    notes += findings
    values, errors = _blanked(undefined if own else undefined[:, None], values, errors)
    labels = moves.labels.rename("probability of")
    if own and at == "each":
        table, form = pd.DataFrame(values, moves.cases, labels), "case rows"
    elif own:
        table, form = pd.Series(values[0], labels, name="elasticity"), "intervals"
    else:
        moved = (
            labels.rename(f"{column} of")
            if change.separately
            else pd.Index([column], name="variable")
        )
        table = _table(moves, values, labels, moved)
        form = "cases" if at == "each" else "matrix" if change.separately else "intervals"
    return Effect(
        table,
        errors.reshape(table.shape),
        title=f"{'Own elasticities' if own else 'Elasticities'} in {column}, {_WHERE[at]}",
        quantity="elasticity",
        form=form,
        notes=notes,
        order=display_order(fit),
    )


def diversion_ratios(fit: Fit, column: Any, data: Any, progress: bool | None) -> Effect:
    moves, change = _derivative(fit, column, data, "overall", log_x=False)
    if not change.separately:
        raise DataError(
            f"{show(column)} is a chooser variable, which no one alternative can change. Name an "
            "attribute, such as the price, or use get_margeff()."
        )
    (effects, size), own = moves.effects(log=False), np.eye(len(moves.labels), dtype=bool)

    def statistic(directions: Floats) -> Floats:
        gains = np.where(own, 0.0, effects(directions)[:, 0].swapaxes(1, 2))
        return np.where(own, np.nan, over(gains, gains.sum(axis=1, keepdims=True)))

    notes = _notes(fit, moves)
    values, errors = propagate(fit, statistic, size, progress)
    undefined, findings = moves.undefined((), log_x=False)
    notes += findings
    values, errors = _blanked(undefined, values, errors)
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
    atexog: Any,
    dummy: bool,
    count: bool,
    data: Any,
    columns: Any,
    progress: bool | None,
) -> Effect:
    at, method = str(at).lower(), str(method).lower()
    check_option("at", at, ("overall", *TYPICAL, "all", "each"))
    check_option("method", method, _METHODS)
    at, log_x = "each" if at == "all" else at, method.endswith("ex")
    if (dummy or count) and log_x:
        raise ValueError(f"method={method!r} needs a derivative. Use 'dydx' or 'eydx' for steps.")

    def pick(covariates: Covariates) -> list[Any]:
        return pick_columns(covariates, columns)

    def change_in(covariates: Covariates, name: Any) -> list[Change]:
        return list(changes_in(covariates, name, dummy, count))

    held = _held_at(fit, atexog)
    moves = moves_of(fit, data, at, held, pick, change_in, log_x)
    names, changes, labels = moves.columns, moves.changes, moves.labels
    if not changes:
        raise DataError("There is no variable to move: constants have no marginal effect.")

    notes, (effects, size) = _notes(fit, moves), moves.effects(log=method.startswith("ey"))
    values, errors = propagate(fit, effects, size, progress)
    undefined, findings = moves.undefined(held, log_x)
    notes += findings
    values, errors = _blanked(undefined[:, :, None], values, errors)
    rows = []
    for change in changes:
        rows += [f"{change.name}[{a}]" for a in labels] if change.separately else [change.name]
    table = _table(moves, values, pd.Index(rows, name="variable"), labels.rename("probability of"))

    if steps := [change.name for change in changes if change.step]:
        notes.append(f"These are discrete changes: {', '.join(steps)}.")
    if (group := fit.model.schema.roles.group) in names:
        notes.append(f"{group} moves in utility only: each alternative keeps its nest or position.")
    if atexog:
        notes.append("Held at: " + ", ".join(f"{k} = {v}" for k, v in atexog.items()) + ".")
    return Effect(
        table,
        errors.reshape(table.shape),
        title=f"Marginal effects, {_WHERE[at]}",
        quantity=_METHODS[method],
        form="cases" if at == "each" else "intervals",
        notes=notes,
        order=display_order(fit, *(change.name for change in changes)),
    )


def _held_at(fit: Fit, atexog: Any) -> dict[Any, Any]:
    """``atexog`` by name. A model built from arrays also takes statsmodels' positions."""
    if atexog is None:
        return {}
    if not isinstance(atexog, Mapping) or any(np.ndim(v) or pd.isna(v) for v in atexog.values()):
        raise TypeError(
            "atexog must be a dict of one value for each column, as in {'age': 40}. For whole "
            "rows, pass a table as data=."
        )
    names = dict(enumerate(fit.model.schema.array_names or []))
    return {names.get(key, key): value for key, value in atexog.items()}

"""One-part formulas, read by the data layer so that they can be saved and given new data."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._findings import Note
from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import Columns, Factor, Part, is_rowwise, undefined_term
from gevlogit.data._formula._parse import Resolver, parse, split_outside
from gevlogit.data._learn import learn
from gevlogit.data._learn._factors import learn_transforms
from gevlogit.data._roles import Roles
from gevlogit.data._schema import Schema
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import missing_rows

_REGIME, _REPEATS = "<regime>", "<freq_weights>"


def parse_outcome(formula: str, resolver: Resolver) -> tuple[Factor, Part]:
    """The outcome, as a number, and the regressors."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, as in 'y ~ x + z', not {type(formula).__name__}.")
    sides = split_outside(formula, "~")
    if len(sides) != 2 or not sides[0].strip() or len(split_outside(sides[1], "|")) > 1:
        raise DataError(
            "The outcome's formula has a response, one '~' and no '|', as in 'np.log(wage) ~ educ'."
        )
    response, _, part, _ = parse(formula, resolver, long=False)
    return resolver.factor(response.name), part


def _as_choosers(part: Part, table: pd.DataFrame, repeats: Floats | None) -> tuple[Schema, Dataset]:
    """Complete rows as the data layer reads choosers, so that transforms count the repeats."""
    added: dict[str, Any] = {_REGIME: 0}
    roles = Roles()
    if repeats is not None and (repeats != 1).any():
        roles.freq_weights, added[_REPEATS] = _REPEATS, repeats
    response = Factor(_REGIME, "_c0", [(_REGIME, True)], categorical=True)
    schema = Schema(roles, "", response, Part(), part, Part())
    return schema, Dataset(schema, table.assign(**added))


def learn_part(
    part: Part, table: pd.DataFrame, resolver: Resolver, repeats: Floats | None = None
) -> list[Note]:
    """Settle a part's transforms and levels on complete rows, and return any notes."""
    return learn(*_as_choosers(part, table, repeats), resolver.coding).notes


def learn_outcome(outcome: Factor, table: pd.DataFrame, repeats: Floats) -> None:
    """Settle the outcome's own transforms, such as ``standardize(score)``."""
    if outcome.transforms:
        learn_transforms(*_as_choosers(Part([outcome]), table, repeats))


def build(part: Part, get: Columns, n_rows: int) -> Floats:
    shape = (n_rows, len(part.columns))
    check_cells("The design", shape, "Look for an id used as a factor.")
    design = np.empty(shape, order="F")
    for k, values in enumerate(part.build(get, n_rows) if n_rows else ()):
        design[:, k] = values
    return design


def check_finite(name: str, values: Floats, cases: pd.Index) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        raise undefined_term(name, cases[bad], "make them missing to leave those cases out")


def design_of(part: Part, get: Columns, cases: pd.Index) -> Floats:
    """The design, which must be finite."""
    design = build(part, get, len(cases))
    for column, values in zip(part.columns, design.T, strict=True):
        check_finite(column.name, values, cases)
    return design


def relearn(
    formula: str,
    frame: pd.DataFrame,
    rows: Ints,
    names: Mapping[str, Any],
    columns: list[str],
    exog: Floats,
) -> Part | None:
    """The part behind a statsmodels design, or None if it does not give that design back."""
    try:
        resolver = Resolver(column_names(frame), names, None)
        part = parse_outcome(formula, resolver)[1]
        table = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        for name in part.data_columns():
            # patsy learns a term from all its values, even on rows that are then dropped.
            column, source = get_column(frame, name), np.arange(len(frame))
            gaps = missing_rows(column)
            table[name] = column.array[source if gaps is None else np.where(gaps, rows[0], source)]
        learn_part(part, table, resolver)
        by_name = {column.name: column for column in part.columns}
        part.columns = [by_name[name] for name in columns]
        design = build(part, partial(get_column, table), len(table))[rows]
    except (DataError, KeyError, TypeError):
        return None
    same = np.abs(design - exog) <= 1e-6 * exog.std(axis=0) + 1e-12 * np.abs(exog)
    return part if same.all() else None


def relearn_response(
    code: str, frame: pd.DataFrame, rows: Ints, names: Mapping[str, Any], endog: Ints
) -> Factor | None:
    """The expression behind a statsmodels response, or None if it does not give that back."""
    get = partial(get_column, frame)
    try:
        factor = Resolver(column_names(frame), names, None).factor(code)
        if factor.transforms:
            return None
        values = factor.evaluate(get, len(frame))
        factor.rowwise = is_rowwise(factor, get, values)
        same = np.array_equal(np.asarray(values)[rows].astype(float), endog)
    except (DataError, KeyError, TypeError, ValueError):
        return None
    return factor if same else None

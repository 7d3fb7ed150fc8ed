"""What data is about to supply."""  # MOVED

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._findings import Note
from gevlogit._limits import check_cells
from gevlogit._types import Floats
from gevlogit.data._dataset import Dataset
from gevlogit.data._factors import learn_transforms
from gevlogit.data._formula import Factor, Part, undefined_term
from gevlogit.data._formula._code import ColumnReader
from gevlogit.data._formula._parse import Resolver, parse, split_outside
from gevlogit.data._learn import learn
from gevlogit.data._roles import Roles
from gevlogit.data._schema import Schema
from gevlogit.data._table import get_column
from gevlogit.data._values import missing_rows

_REGIME, _REPEATS = "<regime>", "<freq_weights>"


def parse_regression(formula: str, resolver: Resolver) -> tuple[Factor, Part]:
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
    part: Part, table: pd.DataFrame, coding: Any, repeats: Floats | None = None
) -> list[Note]:
    """Settle a part's transforms and levels on complete rows, and return any notes."""
    return learn(*_as_choosers(part, table, repeats), coding).notes


def learn_left_side(outcome: Factor, table: pd.DataFrame, repeats: Floats) -> None:
    """Settle the outcome's own transforms, such as ``standardize(score)``."""
    if outcome.transforms:
        learn_transforms(*_as_choosers(Part([outcome]), table, repeats))


def build(part: Part, get: ColumnReader, n_rows: int) -> Floats:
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


def design_of(part: Part, get: ColumnReader, cases: pd.Index) -> Floats:
    """The design, which must be finite."""
    design = build(part, get, len(cases))
    for column, values in zip(part.columns, design.T, strict=True):
        check_finite(column.name, values, cases)
    return design


from gevlogit._errors import first_few, show
from gevlogit.data._ids import code_cases
from gevlogit.data._missing import term_gaps


def design_matrix(part, get, cases, finite=True):
    return design_of(part, get, cases) if finite else build(part, get, len(cases))


def columns_of(factors):
    return list(dict.fromkeys(name for f in factors for name in f.data_columns()))


def complete_rows(factors, table, by_term=True):
    lost, lacking = np.zeros(len(table), bool), []
    for f in factors:
        blanks = {n: b for n in f.data_columns() if (b := missing_rows(table[n])) is not None}
        if blanks:
            gaps = np.any(list(blanks.values()), axis=0)
            gaps = term_gaps(f, partial(get_column, table), len(table)) if by_term else gaps
            lost |= gaps
            lacking += [n for n, b in blanks.items() if (b & gaps).any()]
    return np.flatnonzero(~lost), list(dict.fromkeys(lacking))


def read_case_ids(table, case, used):
    column = get_column(table, case)
    if (blank := missing_rows(column)) is None:
        return code_cases(column)
    if (stray := blank & table[list(used)].notna().any(axis=1).to_numpy()).any():
        raise DataError(f"{show(case)} gives no case for rows {first_few(table.index[stray])}")
    codes = np.full(len(table), -1)
    codes[~blank], ids = code_cases(column[~blank])
    return codes, ids


def case_sources(column, rows, case, n_cases):
    if (blank := missing_rows(column)) is not None:
        rows, case = rows[~blank[rows]], case[~blank[rows]]
    source, codes = np.full(n_cases, -1), pd.factorize(column)[0]
    source[case] = rows
    return source, np.unique(case[codes[rows] != codes[source[case]]])

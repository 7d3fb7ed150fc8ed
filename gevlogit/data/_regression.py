"""A regression's formula, such as an outcome equation's, on a table with a row an observation.

Such a table is read as one with a row per chooser, whose terms are all chooser variables. So its
blanks, levels and transforms follow the rules of a choice model, and it can be saved likewise.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._findings import Note
from gevlogit._limits import check_cells, check_coefficients
from gevlogit._types import ColumnName, Floats, Ints
from gevlogit.data._counts import RowCounts
from gevlogit.data._dataset import Dataset
from gevlogit.data._factors import FactorSummary, describe_factors, learn_transforms, settle_factors
from gevlogit.data._formula._code import ColumnReader
from gevlogit.data._formula._factor import Factor, columns_of, factors_by_column
from gevlogit.data._formula._names import Coding
from gevlogit.data._formula._parse import Resolver, parse, split_outside
from gevlogit.data._formula._part import Part, undefined_term
from gevlogit.data._roles import Needs, Roles
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema

_FREQUENCIES = "<freq_weights>"


def parse_regression(formula: str, resolver: Resolver) -> tuple[Factor, Part]:
    """Parse ``y ~ x + z`` into its left side, which is read as a number, and its regressors."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, as in 'y ~ x + z', not {type(formula).__name__}.")
    sides = split_outside(formula, "~")
    if len(sides) != 2 or not sides[0].strip() or len(split_outside(sides[1], "|")) > 1:
        raise DataError(
            "The outcome's formula has a response, one '~' and no '|', as in 'np.log(wage) ~ educ'."
        )
    left_side, _, regressors, _ = parse(formula, resolver, long=False)
    return resolver.factor(left_side.name), regressors


def complete_rows(
    factors: list[Factor], table: pd.DataFrame, blanks_by_term: bool = True
) -> tuple[Ints, list[ColumnName]]:
    """Return the rows on which no factor is missing, and the columns whose blanks lost others.

    Without ``blanks_by_term``, a blank loses its row even if the term fills it in.
    """
    readers = factors_by_column(factors) if blanks_by_term else {}
    rows = Rows(table, Needs(by_row=columns_of(factors), readers=readers))
    return rows.row_numbers(), rows.losses.columns


def _as_choosers(part: Part, table: pd.DataFrame, frequencies: Floats | None) -> Dataset:
    """Wrap complete rows as a table of choosers, whose variables are those of ``part``."""
    roles = Roles()
    if frequencies is not None and (frequencies != 1).any():
        roles.freq_weights, table = _FREQUENCIES, table.assign(**{_FREQUENCIES: frequencies})
    schema = Schema(roles, "", Factor(""), generic=Part(), chooser=part, specific=Part())
    return Dataset(schema, table, None, Needs())


def learn_part(
    part: Part, table: pd.DataFrame, coding: dict[str, Coding], frequencies: Floats | None = None
) -> list[Note]:
    """Learn the regressors' transforms, levels and design columns, and return any notes on them.

    The table's rows must be complete. ``coding`` is that of the `Resolver` which parsed the part.
    """
    dataset = _as_choosers(part, table, frequencies)
    schema, rows = dataset.schema, dataset.whole.rows
    learn_transforms(dataset)
    described = zip(part.factors, describe_factors(schema, rows), strict=True)
    summaries = [FactorSummary.merged(factor, [summary]) for factor, summary in described]
    notes = settle_factors(schema, summaries, RowCounts.of(rows), coding)
    check_coefficients(len(part.columns), "Look for an id used as a factor.")
    return notes


def learn_left_side(factor: Factor, table: pd.DataFrame, frequencies: Floats | None = None) -> None:
    """Learn the transforms of a left side such as ``standardize(score)`` from complete rows."""
    if factor.transforms:
        learn_transforms(_as_choosers(Part([factor]), table, frequencies))


def design_matrix(part: Part, get: ColumnReader, cases: pd.Index, finite: bool = True) -> Floats:
    """Build the design, as (cases, columns). With ``finite``, refuse a value that is not."""
    shape = (len(cases), len(part.columns))
    check_cells("The design", shape, "Look for an id used as a factor.")
    design = np.empty(shape, order="F")
    for k, values in enumerate(part.build(get, len(cases)) if len(cases) else ()):
        design[:, k] = values
        if finite:
            check_finite(part.columns[k].name, values, cases)
    return design


def check_finite(name: str, values: Floats, cases: pd.Index) -> None:
    """Refuse a term that is infinite or undefined for some cases."""
    bad = ~np.isfinite(values)
    if bad.any():
        raise undefined_term(name, cases[bad], "make them missing to leave those cases out")

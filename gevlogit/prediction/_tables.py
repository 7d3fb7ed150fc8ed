"""New tables, read as the fit's own was."""

from __future__ import annotations

from typing import Any

import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit.data._arrays import new_exog
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import Factor, Part, refuse_pooled_terms
from gevlogit.data._rows import Rows, check_some_left
from gevlogit.data._sample import Sample, read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._table import as_table, column_names, is_dask
from gevlogit.estimation._model import Model


def read_rows(schema: Schema, data: Any, response: bool) -> Rows:
    names = schema.array_names
    table = as_table(data) if names is None else new_exog(data, names)
    rows = Rows(table, schema.needs(response, present=column_names(table)))
    rows.losses.report()
    return rows


def lay_out(model: Model, *tables: Rows) -> list[Sample]:
    """Put tables, which must have the same cases, on one set of slots."""
    for rows in tables:
        check_some_left(len(rows), [rows.losses])
        if not rows.cases.equals(tables[0].cases):
            _match_cases(rows, tables[0].cases)
        for part in model.schema.parts:
            changed = [
                f for f in part.factors if not (f.rowwise or _as_fitted(model, part, f, rows))
            ]
            refuse_pooled_terms(Part(changed), case=model.schema.roles.case)
    return read_samples(model.schema, *tables)


def _as_fitted(model: Model, part: Part, factor: Factor, rows: Rows) -> bool:
    """Whether a factor's columns hold what they did in the fit, as under a policy on another."""
    if not isinstance(model.data, Dataset):
        return False
    here, fitted = (
        factor.own_rows(model.schema.reader(part, table)[0])[0] for table in (rows, model.data.rows)
    )
    return all(here(name).equals(fitted(name)) for name in factor.data_columns())


def _match_cases(rows: Rows, cases: pd.Index) -> None:
    odd = rows.cases.symmetric_difference(cases, sort=False)
    if len(odd) or not (cases.is_unique and rows.cases.is_unique):
        which = f"only one of them has {name_cases(odd)}" if len(odd) else "their index has repeats"
        if len(odd) and set(rows.cases.map(str)) == set(cases.map(str)):
            which = "one has their ids as text, and the other does not"
        raise DataError(
            f"The two tables must hold the same cases, but {which}. Match them, and mind cases "
            "dropped for missing values."
        )
    rows.reorder(rows.cases.get_indexer(cases))


def own_dataset(model: Model, data: Any) -> Dataset | None:
    """The fit's own data if ``data`` is None. Either must be in memory."""
    own = model.data_at_hand if data is None else None
    if is_dask(data) or not isinstance(own, Dataset | None):
        raise DataError(
            "This call needs a table in memory. Pass the part of the Dask DataFrame that you want, "
            "or a sample of whole cases, as a pandas table."
        )
    return own

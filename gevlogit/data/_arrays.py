"""statsmodels' ``(endog, exog)`` as a formula and a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit.data._dataset import Dataset
from gevlogit.data._schema import Schema
from gevlogit.data._table import as_table, to_pandas
from gevlogit.data._values import plain


def from_arrays(endog: Any, exog: Any) -> tuple[str, pd.DataFrame, list[str]]:
    """A formula, a table and the names of the variables, for statsmodels' ``(endog, exog)``."""
    if isinstance(endog, str):
        raise TypeError("To give a formula and a table, call from_formula on the class.")
    labelled = [x for x in (endog, exog) if isinstance(x, pd.Series | pd.DataFrame)]
    endog, exog = to_pandas(endog), to_pandas(exog)
    if exog is None or np.ndim(exog) not in (1, 2) or len(exog) != len(endog):
        raise DataError(
            f"exog must have a row for each of endog's {len(endog):,} choosers, but its shape is "
            f"{np.shape(exog)}."
        )
    if len(labelled) == 2 and not endog.index.equals(exog.index):
        raise DataError("endog and exog have different indexes. Align them before fitting.")
    table = pd.DataFrame(exog, copy=not labelled)
    if isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None:
        names = [str(name) for name in table.columns]
    else:
        ones = (table == 1).all().to_numpy()
        numbers = np.cumsum(~ones)
        names = ["const" if one else f"x{k}" for one, k in zip(ones, numbers, strict=True)]
    table = table.set_axis(names, axis=1)
    if labelled:
        table.index = labelled[0].index
    terms = " + ".join(f"Q({name!r})" for name in dict.fromkeys(names))
    if np.ndim(endog) == 2:
        marks = pd.DataFrame(endog)
        if marks.shape[1] > 1 and not (
            marks.isin([0, 1]).all(axis=None) and (marks.sum(axis=1) == 1).all()
        ):
            return f"{_add_counts(table, marks)} ~ 0 + {terms}", table, names
        picked = pd.Categorical.from_codes(marks.to_numpy().argmax(axis=1), marks.columns)
        endog = marks.iloc[:, 0] if marks.shape[1] == 1 else picked
    response = getattr(endog, "name", None)
    response = response if isinstance(response, str) and response not in names else "y"
    while response in names:
        response += "_"
    table[response] = endog.array if isinstance(endog, pd.Series) else endog
    return f"Q({response!r}) ~ 0 + {terms}", table, names


def _add_counts(table: pd.DataFrame, counts: pd.DataFrame) -> str:
    """Put a column of counts for each alternative in the table, and return their sum as code."""
    labels = [plain(label) for label in counts.columns]
    labels = [label if isinstance(label, str | int) else str(label) for label in labels]
    if len({*labels} - {*table.columns}) < len(labels):
        raise DataError(
            f"endog's columns, {first_few(labels)}, name the alternatives, so they must differ "
            "from each other and from exog's. Rename them."
        )
    for label, (_, values) in zip(labels, counts.items(), strict=True):
        table[label] = values.array
    return " + ".join(f"Q({label!r})" for label in labels)


def name_array_columns(schema: Schema, dataset: Dataset, names: list[str]) -> None:
    """Give back the plain names, and find the constant among the variables."""
    schema.array_names = names
    schema.left_side.name = " + ".join(map(str, schema.left_side.data_columns()))
    schema.chooser.unquote_names()
    for number, column in enumerate(schema.chooser.columns):
        factor = schema.chooser.factors[column.pieces[0][0]]
        if (
            schema.constant is None
            and factor.levels is None
            and (dataset.rows.case_column(column.term) == 1).all()
        ):
            schema.constant = number
    for factor in schema.chooser.factors:
        factor.name = factor.columns[0][0]


def new_exog(data: Any, names: list[str]) -> pd.DataFrame:
    """New data, as a table, for a model that was built from arrays with these columns."""
    data = to_pandas(data)
    if isinstance(data, pd.Series) and len(names) == 1 and names[0] not in data.index:
        data = data.to_frame(names[0]).reset_index(drop=True)
    if isinstance(data, pd.Series) and {*names} <= {*map(str, data.index)}:
        data = data.to_frame().T
    if not isinstance(data, Mapping) and not hasattr(data, "columns"):
        values = np.asarray(data)
        values = values[:, None] if len(names) == 1 and values.ndim == 1 else np.atleast_2d(values)
        if values.shape[1:] != (len(names),):
            raise DataError(
                f"exog must have the columns {first_few(names, 8)}, but its shape is "
                f"{values.shape}."
            )
        data = pd.DataFrame(values, columns=names)
    return as_table(data).rename(columns=str)

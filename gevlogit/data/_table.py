"""A user's table, whatever library made it, as a pandas DataFrame with columns found by name.

The rest of the package sees only pandas. Polars and Arrow tables, dicts of columns and
statsmodels' ``(endog, exog)`` are converted here. The caller's object is never changed.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, import_extra, show, suggest
from gevlogit._types import ColumnName, Table
from gevlogit.data._ids import joint_id
from gevlogit.data._labels import plain

#: A user's column or matrix: a list, or an array or Series of NumPy, pandas, Polars or Arrow.
UserArray: TypeAlias = Any

#: Polars' types that are read as text. A Categorical's order is an accident of how it was filled,
#: since only an Enum declares its levels. Arrow has no integers of 128 bits.
_POLARS_AS_TEXT = ("Categorical", "Int128", "UInt128")


def _library_of(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def is_dask(data: object) -> bool:
    return _library_of(data) == "dask"


def as_table(data: Table) -> pd.DataFrame:
    """Return a DataFrame for a pandas, Polars or Arrow table, a dict of columns or records."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    table = _from_dict(data) if isinstance(data, Mapping) else to_pandas(data)
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"data must be a table (pandas, Polars, Arrow or a dict of columns), not "
            f"{type(data).__name__}. Load a file or a lazy table first; for one row, pass "
            "table.iloc[[i]]."
        )
    if len(table) == 0:
        raise DataError("The table is empty: it has 0 rows. Check the file or the filter.")
    return table


def to_pandas(data: UserArray) -> UserArray:
    """Convert a Polars or Arrow table or column to a DataFrame or a Series; leave anything else."""
    library = _library_of(data)
    if library == "polars" and hasattr(data, "get_columns"):
        texts = [
            name for name, kind in data.schema.items() if str(kind).startswith(_POLARS_AS_TEXT)
        ]
        return _from_arrow(data.cast(dict.fromkeys(texts, str)))
    if library == "polars" and hasattr(data, "to_frame"):
        return to_pandas(data.to_frame()).iloc[:, 0].rename(data.name or None)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return _from_arrow(data)
    if library == "pyarrow" and hasattr(data, "null_count"):
        return _from_arrow(import_extra("pyarrow", "polars").table({"": data}))[""].rename(None)
    return data


def _from_arrow(table: Table) -> pd.DataFrame:
    """Convert a table by Arrow's ``to_pandas``, to which Polars' method passes its arguments."""
    types = import_extra("pyarrow", "polars").types

    def pandas_dtype(arrow_type: Any) -> object:
        """Choose the dtype for an Arrow type, or return None to leave that to Arrow."""
        if types.is_integer(arrow_type):
            # Integers beside a null would become floats, in which large ids run together.
            sign = "U" if types.is_unsigned_integer(arrow_type) else ""
            return pd.api.types.pandas_dtype(f"{sign}Int{arrow_type.bit_width}")
        return pd.ArrowDtype(arrow_type) if types.is_nested(arrow_type) else None

    frame = table.to_pandas(types_mapper=pandas_dtype)
    # Integers with no null go back to NumPy's dtypes, which are read faster.
    for k, (_, values) in enumerate(frame.items()):
        if isinstance(values.array, pd.arrays.IntegerArray) and not values.hasnans:
            frame.isetitem(k, values.to_numpy(values.dtype.numpy_dtype))
    return frame


def matrix_column(name: ColumnName, number: int) -> str:
    """Name one column of a matrix, as a table holds it."""
    return f"{name}[{number}]"


def _from_dict(data: Mapping[ColumnName, UserArray]) -> pd.DataFrame:
    """Make a table of a dict's entries. A matrix ``X`` gives the columns ``X[0]``, ``X[1]``, ..."""
    columns: dict[ColumnName, UserArray] = {}
    for name, given in data.items():
        values = to_pandas(given)
        pieces = {name: values}
        if isinstance(values, np.ndarray | pd.DataFrame) and values.ndim == 2:
            matrix = pd.DataFrame(values)
            pieces = {matrix_column(name, k): matrix.iloc[:, k] for k in range(matrix.shape[1])}
        # Only what the user gave as a pandas object has an index to be aligned on.
        has_index = isinstance(given, pd.Series | pd.DataFrame)
        for key, piece in pieces.items():
            columns[key] = piece.array if isinstance(piece, pd.Series) and not has_index else piece
    try:
        return pd.DataFrame(columns)
    except (TypeError, ValueError) as error:
        raise DataError(f"data must hold columns of one length ({error}).") from error


def snapshot(table: pd.DataFrame, used: Iterable[ColumnName]) -> pd.DataFrame:
    """Return a table whose ``used`` columns no later edit by the caller can reach."""
    copy = table.copy(deep=False)
    # From pandas 3, or under copy-on-write, a shallow copy is enough.
    if int(pd.__version__.partition(".")[0]) < 3 and pd.options.mode.copy_on_write is not True:
        for name in set(used) & set(table.columns):
            copy[name] = get_column(table, name).array.copy()
    return copy


# Columns by name


def column_names(table: Table) -> list[ColumnName]:
    """List the columns of a pandas or Dask table, and then its named index levels."""
    index = table.index
    levels = index.names if isinstance(index, pd.Index) else [index.name]
    names = list(table.columns)
    return names + [name for name in levels if name is not None and name not in names]


def get_column(table: pd.DataFrame, name: ColumnName | list[ColumnName]) -> pd.Series:
    """Return a column or an index level, or the joint id of several, indexed by row number."""
    if isinstance(name, list) or (isinstance(name, tuple) and name not in list(table.columns)):
        return joint_id([get_column(table, part) for part in name])
    if name in table.columns:
        values = table[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"The table has several columns named {show(name)}. Keep only one.")
    elif name is not None and name in table.index.names:
        values = table.index.get_level_values(name)
    else:
        raise no_such_column(name, column_names(table))
    array = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    # Only objects need their dtype named. For integers pandas would edit the warning filters.
    dtype = object if values.dtype == object else None
    return pd.Series(array, dtype=dtype, name=name, copy=False)


def no_such_column(name: ColumnName, names: list[ColumnName]) -> DataError:
    """Make the error for a column that is not among a table's ``names``, with its remedy."""
    hint, misread = suggest(name, names), misread_file(names)
    if isinstance(name, str) and name.startswith("<"):
        hint = (
            f"The fit was given {name[1:-1]} as an array: for new data, fit with a column's name."
        )
    elif misread:
        hint = misread if len(names) <= 2 else f"{hint} {misread}"
    elif matrix := re.fullmatch(r"(\w+)\[\d+\]", str(name)):
        hint = (
            f"It is a column of the matrix {matrix[1]}: add each one under such a name, or pass "
            f"a dict of columns that holds {matrix[1]}."
        )
    else:
        hint += " Otherwise add the column. A saved model has only those that it uses."
    return DataError(f"The table has no column {show(name)}. {hint}")


def misread_file(names: Iterable[ColumnName]) -> str:
    """Say how to read a file again whose header was not split or not found; otherwise return "".

    This only words an error that is raised anyway, for a column that the table lacks.
    """
    headers = [str(name) for name in names]
    if headers and headers[0].startswith("sep="):
        return "Its first line only names the separator: pass read_csv(skiprows=1) and that sep=."
    separators = "[;\t|,]" if len(headers) == 1 else "[;\t|]"
    unsplit = [header for header in headers if re.search(separators, header)]
    if unsplit and len(headers) <= 2:
        return f"Its header is {unsplit[0][:60]!r}: pass the file's separator to read_csv(sep=)."
    if len(headers) == 1 or sum(header.startswith("Unnamed: ") for header in headers) > 1:
        return "If the file has lines above its header, pass skiprows= to read_csv or read_excel."
    return ""


def as_column(table: pd.DataFrame, name: str, values: UserArray) -> UserArray:
    """Copy the values of the argument ``name`` into an array that lines up with a table's rows.

    A Series is matched by its index, and anything else by position.
    """
    converted = to_pandas(values)
    if converted is not values and isinstance(converted, pd.Series):
        values = converted.array
    if np.ndim(values) != 1 or len(values) != len(table):
        raise DataError(
            f"{name} must name a column or hold one value for each of the table's "
            f"{len(table):,} rows, but its shape is {np.shape(values)}."
        )
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values).array.copy()
    if not isinstance(values, pd.Series):
        return np.array(values)
    if values.index.equals(table.index):
        return values.array.copy()
    if values.index.is_unique and table.index.is_unique and table.index.isin(values.index).all():
        return values.reindex(table.index).array
    raise DataError(f"The index of {name} is not the table's. Add it to the table as a column.")


# statsmodels' (endog, exog)


def from_arrays(endog: UserArray, exog: UserArray) -> tuple[str, pd.DataFrame, list[str]]:
    """Return a formula, a table and the regressors' names for statsmodels' ``(endog, exog)``."""
    if isinstance(endog, str):
        raise TypeError("To give a formula and a table, call from_formula on the class.")
    indexes = [x.index for x in (endog, exog) if isinstance(x, pd.Series | pd.DataFrame)]
    endog, exog = to_pandas(endog), to_pandas(exog)
    if exog is None or np.ndim(exog) not in (1, 2) or len(exog) != len(endog):
        raise DataError(
            f"exog must have a row for each of endog's {len(endog):,} choosers, but its shape is "
            f"{np.shape(exog)}."
        )
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        raise DataError("endog and exog have different indexes. Align them before fitting.")

    table = pd.DataFrame(exog, copy=not indexes)
    if isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None:
        names = [str(name) for name in table.columns]
    else:
        # As in statsmodels, a column of ones is "const", and the others are x1, x2, ...
        are_ones = (table == 1).all().to_numpy()
        numbers = np.cumsum(~are_ones)
        names = ["const" if ones else f"x{k}" for ones, k in zip(are_ones, numbers, strict=True)]
    table = table.set_axis(names, axis=1)
    if indexes:
        table.index = indexes[0]

    response = _add_response(table, endog)
    terms = " + ".join(f"Q({name!r})" for name in dict.fromkeys(names))
    return f"{response} ~ 0 + {terms}", table, names


def _add_response(table: pd.DataFrame, endog: UserArray) -> str:
    """Add ``endog`` to a table, and return the left side of a formula that reads it.

    A matrix has a column for each alternative, and either marks one in each row or holds counts.
    """
    if np.ndim(endog) == 2:
        matrix = pd.DataFrame(endog)
        if matrix.shape[1] == 1:
            endog = matrix.iloc[:, 0]
        elif matrix.isin([0, 1]).all(axis=None) and (matrix.sum(axis=1) == 1).all():
            endog = pd.Categorical.from_codes(matrix.to_numpy().argmax(axis=1), matrix.columns)
        else:
            return _add_counts(table, matrix)
    name = getattr(endog, "name", None)
    if not isinstance(name, str) or name in table.columns:
        name = "y"
    while name in table.columns:
        name += "_"
    table[name] = endog.array if isinstance(endog, pd.Series) else endog
    return f"Q({name!r})"


def _add_counts(table: pd.DataFrame, counts: pd.DataFrame) -> str:
    """Add a column of counts for each alternative to a table, and return their sum as code."""
    labels = [plain(label) for label in counts.columns]
    labels = [label if isinstance(label, str | int) else str(label) for label in labels]
    if len(set(labels) - set(table.columns)) < len(labels):
        raise DataError(
            f"endog's columns, {first_few(labels)}, name the alternatives, so they must differ "
            "from each other and from exog's. Rename them."
        )
    for label, (_, values) in zip(labels, counts.items(), strict=True):
        table[label] = values.array
    return " + ".join(f"Q({label!r})" for label in labels)


def new_exog(data: UserArray, names: list[str]) -> pd.DataFrame:
    """Return new data as a table, for a model that was built from arrays with these columns."""
    data = to_pandas(data)
    if isinstance(data, pd.Series) and len(names) == 1 and names[0] not in data.index:
        # The only regressor, for several choosers.
        data = data.to_frame(names[0]).reset_index(drop=True)
    elif isinstance(data, pd.Series) and set(names) <= set(map(str, data.index)):
        # Every regressor, for one chooser.
        data = data.to_frame().T
    elif not isinstance(data, Mapping) and not hasattr(data, "columns"):
        values = np.asarray(data)
        values = values[:, None] if len(names) == 1 and values.ndim == 1 else np.atleast_2d(values)
        if values.shape[1:] != (len(names),):
            raise DataError(
                f"exog must have the columns {first_few(names, 8)}, but its shape is "
                f"{values.shape}."
            )
        data = pd.DataFrame(values, columns=names)
    return as_table(data).rename(columns=str)

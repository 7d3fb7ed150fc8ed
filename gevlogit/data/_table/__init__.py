"""A user's table, whatever library made it, and its columns by name."""

from gevlogit.data._table._columns import (
    as_column,
    as_table,
    column_names,
    get_column,
    is_dask,
    no_such_column,
    snapshot,
)
from gevlogit.data._table._headers import misread_file
from gevlogit.data._table._libraries import matrix_column, to_pandas

__all__ = [
    "as_column",
    "as_table",
    "column_names",
    "get_column",
    "is_dask",
    "matrix_column",
    "misread_file",
    "no_such_column",
    "snapshot",
    "to_pandas",
]

"""A table as delayed pieces of whole cases, judged as a whole and paired with other tables."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Ints
from gevlogit.data._arrays import new_exog
from gevlogit.data._census import Census, check_table
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import refuse_pooled_terms
from gevlogit.data._ids import id_columns
from gevlogit.data._outside import LISTED, is_listed
from gevlogit.data._partitions import Partitions, each, exchange, later, refuse_pooled, some
from gevlogit.data._rows import Needs, Rows
from gevlogit.data._sample import read_samples
from gevlogit.data._schema import Schema
from gevlogit.data._table import as_table, column_names, get_column, is_dask
from gevlogit.data._values import sort_labels
from gevlogit.estimation._model import Model
from gevlogit.prediction._keys import Keys, keys_of
from gevlogit.prediction._weights import SIZES


def is_partitioned(model: Model, data: Any) -> bool:
    """Whether a table, which is the fit's own if None, is a Dask DataFrame."""
    return isinstance(model.data, Partitions) if data is None else is_dask(data)


@dataclass
class Pieces:
    schema: Schema
    needs: Needs
    tables: list[Any]
    #: Whether it is the fit's own, whose losses and oddities the fit has reported.
    is_own: bool

    def rows(self, table: pd.DataFrame) -> Rows | None:
        """Those of one of the tables; None if it has no complete case."""
        rows = Rows(table, self.needs) if len(table) else None
        return rows if rows is not None and len(rows) else None

    def reader(self) -> Pieces:
        """Without the tables, to send to a worker."""
        return replace(self, tables=[])


def new_partitions(
    schema: Schema, frame: Any, response: bool, columns: Sequence[Any] = ()
) -> tuple[Partitions, Needs]:
    """New data, with ``columns`` beside those that the model reads."""
    if schema.array_names is not None:
        frame = frame.rename(columns={name: str(name) for name in frame.columns})
    present = column_names(frame)
    needs = _needs(schema, response, present)
    used = [name for name in [*schema.used_columns(), SIZES] if name in present]
    required = [needs.case, needs.available, *needs.by_row, *needs.by_case, *needs.some_row]
    source = Partitions(schema, frame, [*used, *required, *columns])
    source.check_rowwise()
    return source, needs


def _needs(schema: Schema, response: bool, present: list[Any]) -> Needs:
    # Oddities are judged on the whole table, and not by each partition.
    return replace(schema.needs(response, present), new_data=False)


def pieces_of(model: Model, data: Any, columns: Sequence[Any] = ()) -> Pieces:
    """Any table, which is the fit's own if None."""
    schema, names = model.schema, model.schema.array_names
    if is_dask(data):
        source, needs = new_partitions(schema, data, False, columns)
        return Pieces(schema, needs, source.tables, is_own=False)
    if data is not None:
        table = as_table(data) if names is None else new_exog(data, names)
        needs = _needs(schema, False, column_names(table))
        return Pieces(schema, needs, _one_piece(schema, table), is_own=False)
    own = model.data_at_hand
    if isinstance(own, Dataset):
        tables = _one_piece(schema, own.table)
    else:
        tables = own.with_columns(columns).tables
    return Pieces(own.schema, own.schema.needs(True), tables, is_own=True)


def _one_piece(schema: Schema, table: pd.DataFrame) -> list[Any]:
    roles = schema.roles
    if roles.outside is not None and is_listed(roles.alt, roles.outside, table):
        table = table.assign(**{LISTED: True})
    return [later(pd.DataFrame, table)]


# What the whole table holds.


@dataclass
class Look:
    """What a table, or a piece of one, holds."""

    census: Census
    alternatives: list[Any] = field(default_factory=list)


def _look(schema: Schema, needs: Needs, table: pd.DataFrame) -> Look | None:
    if not len(table):
        return None
    rows = Rows(table, needs)
    if not len(rows):
        return Look(Census.of(rows))
    (sample,) = read_samples(schema, rows)
    return Look(Census.of(rows), sample.alternatives)


def all_alternatives(schema: Schema, lists: Sequence[Sequence[Any]]) -> list[Any]:
    """Those of several pieces, in the order that the whole table would give them."""
    seen = {label for own in lists for label in own}
    known = [label for label in [*schema.labels, *schema.added] if label in seen]
    return known + sort_labels(seen.difference(known))


def inspect(schema: Schema, needs: Needs, tables: list[Any]) -> Look:
    """Refuse, or warn of, what one would in the whole of a new table. Returns what it holds."""
    found = each(partial(_look, schema, needs), tables)
    looks = some([look for look in found if look is not None])
    alternatives = all_alternatives(schema, [look.alternatives for look in looks])
    census = Census.merged([look.census for look in looks])
    check_table(schema, census)
    census.losses.report()
    refuse_pooled_terms(*schema.parts, case=schema.roles.case)
    return Look(census, alternatives)


# The same cases in several tables.


def _row_keys(case: Any, table: pd.DataFrame) -> Keys:
    if case is None:
        return keys_of(table.index)
    columns = [get_column(table, name) for name in id_columns([case], list(table.columns))]
    return keys_of(pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else columns[0])


def _digest(case: Any, table: pd.DataFrame) -> bytes:
    """Of a piece's cases. Without ids their order counts too, since an index may repeat."""
    if not len(table):
        return b""
    keys = _row_keys(case, table)
    return hashlib.sha256((keys if case is None else np.unique(keys)).tobytes()).digest()


def _by_key(case: Any, n_pieces: int, table: pd.DataFrame) -> Ints:
    return (_row_keys(case, table) % np.uint64(n_pieces)).astype(np.intp)


def _numbered(number: int, *tables: pd.DataFrame) -> tuple[int, tuple[pd.DataFrame, ...]]:
    return number, tables


def side_by_side(sources: Sequence[Pieces]) -> list[Any]:
    """Delayed pairs of a number and a piece of each table, in which a case has the same number.

    Tables that are cut alike, as one made from the other often is, stay where they are.
    """
    case, lists = sources[0].needs.case, [source.tables for source in sources]
    n = max(map(len, lists))

    def cut_alike() -> bool:
        if any(len(tables) < n for tables in lists):
            return False
        digests = each(partial(_digest, case), [table for tables in lists for table in tables])
        return digests == digests[:n] * len(lists)

    if len(lists) > 1 and n > 1 and not cut_alike():
        refuse_pooled([f.name for f in sources[0].schema.factors if not f.rowwise])
        padded = [tables + [later(pd.DataFrame)] * (n - len(tables)) for tables in lists]
        address = partial(_by_key, case, n)
        lists = [exchange(tables, address, pd.DataFrame(), keep=True) for tables in padded]
    return [later(partial(_numbered, k), *own) for k, own in enumerate(zip(*lists, strict=True))]

"""Finding each first-stage case in the table of outcomes, by id."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_integer_dtype

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit._types import Bools, Ints
from gevlogit.data._ids import code_cases, id_columns
from gevlogit.data._positions import POSITION
from gevlogit.data._rows import read_availability
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import encode, locate, missing_rows


@dataclass(frozen=True)
class CaseIds:
    """How a first stage knows its cases."""

    used: pd.Index
    #: The ids in the first stage's table, those of the cases that it dropped included.
    known: pd.Index
    #: Where ``known`` is that table's index, the row of each case.
    rows: Ints | None = None
    case: Any = None
    alt: Any = None
    #: In a long table, the column that marks the rows on offer.
    available: Any = None
    #: Whether cases may have been left out of that table, so that other ids are no mistake.
    subset: bool = False
    #: Where ``known`` is an index, the id of each row in the column that outcomes are matched by.
    keys: pd.Index | None = None


def lacking_columns(table: pd.DataFrame, name: Any) -> list[Any]:
    """Those that a table lacks, of an id of one column or several."""
    names = column_names(table)
    return [] if name in names else [one for one in id_columns([name]) if one not in names]


def ids_in(table: pd.DataFrame, case: Any) -> tuple[Ints, pd.Index]:
    """Each row's position among the sorted ids of a column, or −1 if it has none, and those ids."""
    column = get_column(table, case)
    blank, codes = missing_rows(column), np.full(len(table), -1)
    given = slice(None) if blank is None else ~blank
    if not len(column[given]):
        raise DataError(f"Column {show(case)} holds no ids. Fill it in.")
    codes[given], ids = code_cases(column[given])
    return codes, ids


def case_ids(table: pd.DataFrame, case: Any, alt: Any, available: Any) -> CaseIds:
    """The cases of a table that no first stage has read."""
    if case is None or lacking_columns(table, case):
        return CaseIds(table.index, table.index, np.arange(len(table)))
    ids = ids_in(table, case)[1]
    return CaseIds(ids, ids, None, case, alt, available)


def is_numbered(index: pd.Index) -> bool:
    """Whether an index holds whole numbers and has no name, as after ``reset_index``."""
    return index.name is None and is_integer_dtype(index.dtype)


def keyed(ids: CaseIds, table: pd.DataFrame | None, case: Any) -> CaseIds:
    """Cases known by a table's index, to be matched by its column ``case`` if it has that."""
    if ids.rows is None or table is None or case is None or lacking_columns(table, case):
        return ids
    codes, keys = ids_in(table, case)
    if len(keys) < len(codes):
        raise DataError(
            f"Column {show(case)} has blanks or repeats in the first stage's table, so it does not "
            "identify the cases. Name a column that does, or several that do together."
        )
    return replace(ids, keys=keys[codes])


def in_order_of(ids: pd.Index, others: pd.Index) -> pd.Index:
    """Ids of several columns, with those in the order that the others have them."""
    alike = len(set(ids.names)) == ids.nlevels > 1 and set(ids.names) == set(others.names)
    return ids.reorder_levels(others.names) if alike else ids


class UnknownCasesError(DataError):
    """A table of outcomes holds cases that the first stage's table lacks."""


class OutcomeTable:
    """``case`` names the table's column of ids; None stands for its index."""

    def __init__(self, table: pd.DataFrame, ids: CaseIds, case: Any, used: list[Any]) -> None:
        self.table, self.ids, self.n_cases = table, ids, len(ids.used)
        self._shared = cache(self._shared_source)
        #: For some columns, another table of the same cases in which they are read.
        self._lenders: dict[Any, OutcomeTable] = {}
        #: Each row's case, or −1 if the first stage dropped it.
        self.case = self._by_index() if case is None else self._by_column(case, used)
        #: Whether the ids may be no more than the rows' numbers.
        self.by_row_number = case is None and is_numbered(table.index)
        #: The rows that are read.
        self.rows = np.flatnonzero(self.case >= 0)
        self._sizes = np.bincount(self.case[self.rows], minlength=self.n_cases)
        self.present: Bools = self._sizes > 0
        self.long = bool(self._sizes.max(initial=0) > 1)
        if self.long and ids.alt is None:
            raise DataError(
                f"The table has several rows for {name_cases(ids.used[self._sizes > 1])}, and "
                "the first stage has one. Keep one row a case."
            )
        #: The rows that are not on offer, whose cells are never read.
        self.closed: Ints = self.rows[:0]
        if self.long and ids.available in column_names(table):
            shut = read_availability(get_column(table, ids.available).take(self.rows)) == 0
            self.closed, self.rows = self.rows[shut], self.rows[~shut]

    def _by_index(self) -> Ints:
        ids, index = self.ids, self.table.index
        if ids.rows is not None and index.equals(ids.known):
            case = np.full(len(index), -1)
            case[ids.rows] = np.arange(self.n_cases)
            return case
        return self._find(index, "The table's index", ids.used, ids.known)

    def _by_column(self, name: Any, used: list[Any]) -> Ints:
        for lacking in lacking_columns(self.table, name):
            raise DataError(
                f"Outcomes are matched to the first stage by {show(lacking)}, which the table "
                f"lacks. {suggest(lacking, column_names(self.table))} Name its column of ids with "
                "case=; if they are in the index, give that a name with rename_axis()."
            )
        codes, ids = ids_in(self.table, name)
        stray = np.flatnonzero(codes < 0)
        for column in used if len(stray) else ():
            blank = missing_rows(get_column(self.table, column).take(stray))
            if blank is None or not blank.all():
                rows = self.table.index[stray if blank is None else stray[~blank]]
                raise DataError(
                    f"Column {show(name)} gives no case for rows {first_few(rows)}. Remove those "
                    "rows, or fill the ids in."
                )
        used_ids, known = self.ids.used, self.ids.known
        if self.ids.keys is not None:
            used_ids, known = self.ids.keys[self.ids.rows], self.ids.keys
        return np.append(self._find(ids, f"Column {show(name)}", used_ids, known), -1)[codes]

    def _find(self, given: pd.Index, where: str, used: pd.Index, known: pd.Index) -> Ints:
        """The position of each id among those ``used``, or −1 if it is only among the ``known``."""
        if not used.is_unique:
            raise DataError(
                "The first stage's table has repeats in its index, so outcomes cannot be matched "
                "to its cases. Pass that very table, or give both an id of their own for each case."
            )
        comparable = given.nlevels == used.nlevels
        given = in_order_of(given, used)
        case = used.get_indexer(given) if comparable else np.full(len(given), -1)
        lost = given[case < 0]
        unknown = lost[~lost.isin(known)] if comparable and len(lost) else lost
        if len(unknown) and not (self.ids.subset and (case >= 0).any()):
            raise UnknownCasesError(
                f"{where} holds {name_cases(unknown.unique())}, which the first stage never saw: "
                f"its ids are like {first_few(used[:3])}. Outcomes are matched by id. "
                "Remove those rows, make the ids alike, or name their column with case=."
            )
        return case

    @cached_property
    def alternatives(self) -> tuple[Ints, list[Any]]:
        codes, labels = encode(get_column(self.table, self.ids.alt))
        own = self.rows[codes[self.rows] >= 0]
        repeated = pd.Index(self.case[own] * len(labels) + codes[own]).duplicated()
        if repeated.any():
            cases = self.ids.used[np.unique(self.case[own[repeated]])]
            raise DataError(
                f"An alternative is repeated in {name_cases(cases)}. Remove the duplicate rows, or "
                "pass a table of outcomes with one row a case."
            )
        return codes, labels

    def same_rows(self, other: OutcomeTable, rows: Ints) -> Bools:
        """Which rows here have the case and the alternative of one of these rows of another."""
        theirs, labels = other.alternatives
        codes, own = encode(get_column(self.table, self.ids.alt))
        codes, width = np.append(locate(own, labels), -1)[codes], len(labels) + 1
        return np.isin(self.case * width + codes, other.case[rows] * width + theirs[rows])

    def filled(self, column: pd.Series, rows: Ints) -> Ints:
        gaps = missing_rows(column)
        return rows if gaps is None else rows[~gaps[rows]]

    def shared(self, column: pd.Series) -> tuple[Ints, Ints]:
        """For each case a row that holds a value (−1 if none does), and the cases with several."""
        rows, source = self.filled(column, self.rows), np.full(self.n_cases, -1)
        source[self.case[rows]] = rows
        if not self.long:
            return source, rows[:0]
        codes = pd.factorize(column)[0]
        return source, np.unique(self.case[rows][codes[rows] != codes[source[self.case[rows]]]])

    def _shared_source(self, name: Any) -> tuple[Ints, Ints]:
        return self.shared(get_column(self.table, name))

    def varies(self, name: Any) -> bool:
        """Whether a column has several values in some case."""
        return bool(len(self._shared(name)[1]))

    def case_columns(self, names: list[Any]) -> dict[Any, pd.Series]:
        """Those of the columns that the table has with one value a case, each with a row a case."""
        present = column_names(self.table)
        return {
            name: get_column(self.table, name).reindex(self._shared(name)[0]).reset_index(drop=True)
            for name in names
            if name in present and not self.varies(name)
        }

    def given_once(self, name: Any) -> bool:
        """Whether no case has a value of a column on more than one row."""
        rows = self.filled(get_column(self.table, name), self.rows)
        return bool(np.bincount(self.case[rows]).max(initial=0) <= 1)

    def borrowing(self, lenders: dict[Any, OutcomeTable]) -> OutcomeTable:
        """This table, with `source` and `take` reading some columns in others."""
        other = copy.copy(self)
        other._lenders = lenders  # noqa: SLF001 (a copy of this one)
        return other

    def source(self, name: Any, label: Any) -> Ints:
        """The row that holds each case's value of a column under an alternative; −1 if none does.

        A column with one value a case may have it on any row. Any other is read on the
        alternative's own row.
        """
        if name in self._lenders:
            return self._lenders[name].source(name, label)
        source, varies = self._shared(name)
        if not len(varies):
            return source
        if self.ids.alt not in column_names(self.table):
            remedy = f"add the column {show(self.ids.alt)}"
            if self.ids.alt == POSITION:
                remedy = (
                    "number each case's rows in a column, and give that to the first stage as alt="
                )
            raise DataError(
                f"Column {show(name)} varies within {name_cases(self.ids.used[varies])}. Keep "
                f"one row a case, or {remedy}."
            )
        codes, labels = self.alternatives
        (code,) = locate([label], labels)
        own = self.rows[(codes[self.rows] == code) & (code >= 0)]
        rows, source = self.filled(get_column(self.table, name), own), np.full(self.n_cases, -1)
        source[self.case[rows]] = rows
        return source

    def take(self, names: list[Any], pieces: list[tuple[Any, Ints]]) -> pd.DataFrame:
        """Columns for runs of (alternative, cases), blank where a case has no value."""
        columns = {}
        for name in names:
            rows = np.concatenate([self.source(name, label)[cases] for label, cases in pieces])
            table = self._lenders.get(name, self).table
            columns[name] = get_column(table, name).reindex(rows).reset_index(drop=True)
        return pd.DataFrame(columns, index=pd.RangeIndex(sum(len(cases) for _, cases in pieces)))

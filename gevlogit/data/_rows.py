"""Which rows of a table count, and which case each belongs to."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from math import isclose
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._missing import Cause, Losses, blank_alternatives, lost_label, unranked
from gevlogit.data._repeats import Repeats, number_copies
from gevlogit.data._table import get_column
from gevlogit.data._values import (
    as_flags,
    as_numbers,
    differs_within,
    encode,
    holds_labels,
    look_alikes,
    missing_rows,
    sort_labels,
)


@dataclass
class Needs:
    """The columns that a reading uses, by what is asked of them."""

    case: Any
    #: None where the table has one row per chooser.
    alt: Any
    available: Any
    #: Needed on every row on offer.
    by_row: list[Any]
    #: One value a case, which may be written on only one of its rows; with what each is for.
    by_case: dict[Any, str]
    #: Among ``by_row``, those that are chooser variables if they never vary within a case.
    maybe_by_case: list[Any]
    missing: str
    #: The response's column and that of the nests or positions, to explain blanks in them.
    response: Any = None
    group: Any = None
    #: False for the fit's own table, whose oddities were reported when the model was built.
    new_data: bool = False


def code_cases(ids: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's rank among the sorted ids, and those ids."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iuf":
        values = ids.to_numpy()
        if (values[1:] >= values[:-1]).all():
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            sizes = np.diff(starts, append=len(values))
            codes = np.repeat(np.arange(len(starts), dtype=np.int32), sizes)
            return codes, pd.Index(values[starts], name=ids.name)
    codes, found = pd.factorize(ids)
    uniques = pd.Index(np.asarray(found) if ids.dtype == "category" else found, name=ids.name)
    try:
        order = uniques.argsort()
    except TypeError:
        order = uniques.get_indexer(sort_labels(uniques))
    rank = np.empty(len(order), dtype=np.int32)
    rank[order] = np.arange(len(order))
    return rank[codes], uniques[order]


def _take(values: pd.Series, position: Ints | None) -> pd.Series:
    return values if position is None else values.take(position).reset_index(drop=True)


class Rows:
    """The rows on offer in the complete cases of a table, in the table's order.

    ``position`` holds their row numbers (None if all are used), ``case`` their codes into
    ``cases``, and ``closed`` and ``closed_case`` the same for the rows not on offer.
    """

    case: Ints
    cases: pd.Index

    def __init__(self, table: pd.DataFrame, needs: Needs) -> None:
        self.table, self.needs, self.losses = table, needs, Losses()
        self._columns: dict[Any, pd.Series] = {}
        self._codes: dict[Any, tuple[Ints, list[Any]]] = {}
        self.position: Ints | None = None
        self._identify()
        self.closed, self.closed_case = np.empty(0, np.intp), np.empty(0, np.int32)
        self._sources: dict[Any, Ints] = {}
        lost = np.zeros(len(self.cases), dtype=bool)
        if needs.available is not None:
            self._close_rows(lost)
        for name in dict.fromkeys([*needs.by_case, *needs.by_row]):
            self._mark(lost, name, self._incomplete_cases(name))
        if lost.any():
            self._drop(lost)

    def __len__(self) -> int:
        return len(self.case)

    def _raw(self, name: Any, position: Ints | None) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = get_column(self.table, name)
        return _take(self._columns[name], position)

    def row_numbers(self) -> Ints:
        return np.arange(len(self.table)) if self.position is None else self.position

    def column(self, name: Any) -> pd.Series:
        """A column on the rows in use."""
        if name in self._sources:
            return self._raw(name, self._sources[name][self.case])
        return self._raw(name, self.position)

    def encoded(self, name: Any) -> tuple[Ints, list[Any]]:
        """`encode` of a column on the rows in use."""
        if name not in self._codes:
            self._codes[name] = encode(self.column(name))
        return self._codes[name]

    @cached_property
    def copies(self) -> Ints | None:
        """For each row, how many earlier ones hold the same alternative of its case, if any do."""
        if self.needs.alt is None:
            return None
        codes, labels = self.encoded(self.needs.alt)
        return number_copies(self.case, codes, len(self.cases), len(labels))

    def repeats(self) -> Repeats:
        if self.copies is None:
            return Repeats()
        (codes, labels), again = self.encoded(self.needs.alt), self.copies > 0
        cases = np.unique(self.case[again])
        label = labels[codes[again & (self.case == cases[0])][0]]
        return Repeats(len(cases), int(again.sum()), list(self.cases[cases[:5]]), label)

    def case_column(self, name: Any) -> pd.Series:
        """A column that the reading knows to hold one value a case."""
        if self.needs.alt is None:
            return self._raw(name, self.position)
        return self._raw(name, self._sources.get(name, self._one_row))

    def weight(self, name: Any) -> Floats:
        weights = as_numbers(self.case_column(name))
        bad = (weights < 0) | np.isinf(weights)
        if bad.any():
            raise DataError(
                f"The weights in {show(name)} are negative or infinite for "
                f"{name_cases(self.cases[bad])}. Weights must be finite and at least zero."
            )
        return weights

    def reorder(self, order: Ints) -> None:
        """Put the cases of a table with one row per chooser in another order."""
        self.position, self.cases = self.row_numbers()[order], self.cases[order]

    def closed_column(self, name: Any) -> pd.Series:
        return self._raw(name, self.closed)

    def by_case(self, name: Any, purpose: str, values: pd.Series | None = None) -> pd.Series:
        """Any column that should hold one value a case, checked; ``values`` stands in for it."""
        values = self._raw(name, None) if values is None else values
        source, varies = self._case_sources(values)
        self._check_constant(name, purpose, varies, values)
        if (source < 0).any():
            raise DataError(
                f"Column {show(name)} ({purpose}) is missing for "
                f"{name_cases(self.cases[source < 0])}. Fill it in, or leave those cases out."
            )
        return _take(values, source)

    def is_steady(self, name: Any) -> bool:
        """Whether a column never varies within a case."""
        return not len(self._case_sources(self._raw(name, None))[1])

    @cached_property
    def _one_row(self) -> Ints:
        rows = np.full(len(self.cases), -1, dtype=np.intp)
        rows[self.case] = self.row_numbers()
        return rows

    def _identify(self) -> None:
        needs = self.needs
        if needs.case is None:
            self.case, self.cases = np.arange(len(self.table), dtype=np.int32), self.table.index
            return
        absent = missing_rows(self._raw(needs.case, None))
        if absent is not None:
            stray = np.flatnonzero(absent)
            for name in [*needs.by_row, *needs.by_case]:
                blank = missing_rows(self._raw(name, stray))
                if blank is None or not blank.all():
                    rows = self.table.index[stray if blank is None else stray[~blank]]
                    raise DataError(
                        f"Column {show(needs.case)} gives no case for rows {first_few(rows)}. "
                        "Remove those rows, or fill the ids down with ffill()."
                    )
            self.losses.n_blank, self.position = len(stray), np.flatnonzero(~absent)
        self.case, self.cases = code_cases(self._raw(needs.case, self.position))
        if needs.alt is None:
            if len(self.cases) < len(self.case):
                raise DataError(
                    "There are several rows for "
                    f"{name_cases(self.cases[np.bincount(self.case) > 1])}. For a long table pass "
                    "alt= as well; otherwise leave case= out."
                )
            self.position = self.row_numbers()[np.argsort(self.case)]
            self.case = np.arange(len(self.cases), dtype=np.int32)

    def _close_rows(self, lost: Bools) -> None:
        name = self.needs.available
        flags = read_availability(self._raw(name, self.position))
        self._mark(lost, name, self.case[np.isnan(flags)])
        shut = flags == 0
        if shut.any():
            rows = self.row_numbers()
            self.closed, self.closed_case = rows[shut], self.case[shut]
            self.position, self.case = rows[~shut], self.case[~shut]
            check_some_on_offer(self.cases, np.bincount(self.case, minlength=len(self.cases)))

    def _mark(self, lost: Bools, name: Any, cases: Ints) -> None:
        if len(cases):
            lost[cases] = True
            self.losses.columns.append(name)

    def _incomplete_cases(self, name: Any) -> Ints:
        needs = self.needs
        gaps = missing_rows(self._raw(name, self.position))
        certain = name in needs.by_case
        if needs.alt is not None and (
            certain or (gaps is not None and name in needs.maybe_by_case)
        ):
            source, varies = self._case_sources(self._raw(name, None))
            if certain:
                self._check_constant(name, needs.by_case[name], varies, self._raw(name, None))
            # Without the formula's word for it, only one value a case marks a chooser variable.
            if gaps is not None and (certain or np.bincount(self.case[~gaps]).max(initial=0) <= 1):
                self._sources[name] = source
                self.losses.filled.append(name)
                return np.flatnonzero(source < 0)
        return self.case[:0] if gaps is None else self.case[gaps]

    def _case_sources(self, column: pd.Series) -> tuple[Ints, Ints]:
        """For each case a row that holds its value (−1 if none does), and the cases that vary."""
        source = np.full(len(self.cases), -1, dtype=np.intp)
        # Rows on offer come last, so their values win.
        for rows, case in ((self.closed, self.closed_case), (self.row_numbers(), self.case)):
            values = _take(column, self.position if case is self.case else rows)
            gaps = missing_rows(values)
            if gaps is not None:
                rows, case, values = rows[~gaps], case[~gaps], values[~gaps]
            source[case] = rows
        numeric = isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf"
        codes = values.to_numpy() if numeric else pd.factorize(values)[0]
        return source, np.unique(case[differs_within(case, codes)])

    def _check_constant(self, name: Any, purpose: str, varies: Ints, column: pd.Series) -> None:
        if not len(varies):
            return
        values = _take(column, self.row_numbers()[self.case == varies[0]])
        gaps = missing_rows(values)
        one, other = pd.unique(values if gaps is None else values[~gaps])[:2]
        if look_alikes([one, other]):
            remedy = (
                "They differ only by case, spaces or type: clean the column with "
                ".astype('string').str.strip().str.lower()."
            )
        elif (
            isinstance(one, float)
            and isinstance(other, float)
            and isclose(one, other, rel_tol=1e-6)
        ):
            remedy = "They differ only by rounding: give each case one value."
        elif purpose != "a chooser variable" or 10 * len(varies) < len(self.cases):
            remedy = "Give each case one value."
        else:
            remedy = (
                "Give each case one value; an attribute of the alternatives belongs in the first "
                "or third part of the formula."
            )
        raise DataError(
            f"Column {show(name)} is {purpose} but varies within {name_cases(self.cases[varies])} "
            f"(case {show(self.cases[varies[0]])} has {show(one)} and {show(other)}). {remedy}"
        )

    def _causes(self, name: Any) -> list[Cause]:
        needs, values = self.needs, self._raw(name, self.position)
        gaps = missing_rows(values)
        if gaps is None or name == needs.available:
            return []
        causes = []
        if needs.alt is not None and name != needs.alt and name not in needs.by_case:
            if name == needs.response:
                causes = unranked(values, self.case)
            causes = causes or blank_alternatives(
                values,
                gaps,
                self._raw(needs.alt, self.position),
                len(self.cases),
                name == needs.group,
            )
        names_choices = name == (needs.response if needs.alt is None else needs.alt)
        if names_choices or holds_labels(values):
            causes += lost_label(values)
        return causes

    def _drop(self, lost: Bools) -> None:
        losses = self.losses
        losses.n_dropped, losses.examples = int(lost.sum()), list(self.cases[lost][:5])
        losses.causes = [cause for name in losses.columns for cause in self._causes(name)]
        if self.needs.missing == "raise":
            raise DataError(
                f"{losses.n_dropped:,} cases have {losses.where()}. "
                f"{losses.remedy('Fill them in.')} To leave those cases out, pass missing='drop'."
            )
        recode = (np.cumsum(~lost) - 1).astype(np.int32)
        kept, shut = ~lost[self.case], ~lost[self.closed_case]
        self.position, self.case = self.row_numbers()[kept], recode[self.case[kept]]
        self.closed, self.closed_case = self.closed[shut], recode[self.closed_case[shut]]
        self._sources = {name: source[~lost] for name, source in self._sources.items()}
        self.cases = self.cases[~lost]


def read_availability(values: pd.Series) -> np.ndarray:
    flags = as_flags(values)
    if (flags < 0).any():
        raise DataError(
            f"Column {show(values.name)} says what is on offer, so it must hold 1/0, True/False "
            f"or yes/no, not {show(values[flags < 0].iloc[0])}."
        )
    return flags


def check_some_on_offer(cases: pd.Index, sizes: Ints) -> None:
    if not sizes.all():
        raise DataError(
            f"No alternative is on offer in {name_cases(cases[sizes == 0])}. Correct the "
            "availability, or leave those cases out."
        )


def check_some_left(n_cases: int, losses: Iterable[Losses]) -> None:
    if not n_cases:
        total = sum(losses, Losses())
        usual = (
            "Fill the values in (0 for an attribute that does not apply, or a row not chosen), or "
            "mark rows not on offer with available=."
        )
        raise DataError(f"No case is left: all have {total.where()}. {total.remedy(usual)}")

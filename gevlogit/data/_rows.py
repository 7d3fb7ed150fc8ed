"""Which rows of a table count, and which case each belongs to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Among, Factor
from gevlogit.data._ids import code_cases
from gevlogit.data._missing import REMEDIES, Losses, term_gaps
from gevlogit.data._outside import OWN_NEST, is_listed, with_label
from gevlogit.data._positions import POSITION, with_positions
from gevlogit.data._repeats import number_copies
from gevlogit.data._table import get_column
from gevlogit.data._values import (
    as_flags,
    as_numbers,
    count_labels,
    differs_within,
    encode,
    is_text,
    missing_rows,
    refuse_look_alikes,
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
    #: The response's columns, that of the nests or positions, and the chooser's id.
    response: list[Any] = field(default_factory=list)
    group: Any = None
    panel: Any = None
    #: False for the fit's own table, which was checked when the model was built.
    new_data: bool = False
    #: The label of choosing nothing, whose rows are implied if the table has none.
    outside: Any = None
    #: False if some of the fit's cases lacked those rows, so that a table must list them.
    imply_outside: bool = True
    #: Among ``by_row``, those that are needed for only some alternatives.
    read_among: dict[Any, Among] = field(default_factory=dict)
    #: The columns that the fit found to be chooser variables.
    steady: list[Any] = field(default_factory=list)
    #: Needed on at least one row of a case.
    some_row: list[Any] = field(default_factory=list)
    #: For a column that only the formula reads, its factors. They may fill its blanks in.
    readers: dict[Any, list[Factor]] = field(default_factory=dict)
    #: For an older fit, the columns that are filled down if no case has them on two rows.
    fill_if_once: list[Any] = field(default_factory=list)
    #: Whether each alternative has coefficients of its own.
    labelled: bool = False


def _take(values: pd.Series, position: Ints | None) -> pd.Series:
    return values if position is None else values.take(position).reset_index(drop=True)


class Rows:
    """The rows on offer in the complete cases of a table, in the table's order.

    ``position`` holds their row numbers (None if all are used), ``case`` their codes into
    ``cases``, and ``closed`` and ``closed_case`` the same for the rows not on offer. Rows that
    are ``implied`` for the outside alternative come last, and borrow another row's number.
    """

    case: Ints
    cases: pd.Index

    def __init__(self, table: pd.DataFrame, needs: Needs) -> None:
        table = with_positions(needs.case, needs.alt, table)
        self.table, self.needs, self.losses = table, needs, Losses()
        self._columns: dict[Any, pd.Series] = {}
        self._codes: dict[Any, tuple[Ints, list[Any]]] = {}
        self.position: Ints | None = None
        self.implied: Bools | None = None
        self._identify()
        self.closed, self.closed_case = np.empty(0, np.intp), np.empty(0, np.int32)
        self._sources: dict[Any, Ints] = {}
        lost = np.zeros(len(self.cases), dtype=bool)
        if needs.available is not None:
            self._close_rows(lost)
        may_imply = needs.outside is not None and needs.imply_outside
        if may_imply and not is_listed(needs.alt, needs.outside, table):
            self._imply_outside()
        if len(self.closed):
            check_some_on_offer(self.cases, np.bincount(self.case, minlength=len(self.cases)))
        if needs.alt is not None:
            self._fill_down()
        for name in dict.fromkeys([*needs.by_case, *needs.by_row]):
            if (gaps := self._gaps(name)) is not None:
                self._mark(lost, name, self.case[gaps])
        for name in needs.some_row:
            if (gaps := self._gaps(name)) is not None:
                self._mark(lost, name, np.flatnonzero(np.bincount(self.case, ~gaps) == 0))
        if lost.any():
            self._drop(lost)

    def __len__(self) -> int:
        return len(self.case)

    @property
    def n_listed(self) -> int:
        """How many of the rows in use are the table's own."""
        return len(self) - len(self.cases) * (self.implied is not None)

    def _raw(self, name: Any, position: Ints | None) -> pd.Series:
        if name not in self._columns:
            self._columns[name] = get_column(self.table, name)
        return _take(self._columns[name], position)

    def row_numbers(self) -> Ints:
        return np.arange(len(self.table)) if self.position is None else self.position

    def cells(self, name: Any) -> pd.Series:
        """A column on the rows in use, as the table has it."""
        return self._raw(name, self.position)

    def column(self, name: Any) -> pd.Series:
        """A column on the rows in use. A cell that is not read holds the value of one that is."""
        needs = self.needs
        if name in self._sources:
            return self._raw(name, self._sources[name][self.case])
        if name in needs.read_among:
            return self._raw(name, self._stand_ins(name))
        values = self.cells(name)
        if name == needs.alt and self.implied is not None:
            return with_label(values, self.implied, needs.outside)
        if name == needs.group and needs.outside is not None:
            gaps = self.implied if self.implied is not None else missing_rows(values)
            if gaps is not None and (homeless := gaps & ~self.inside()).any():
                return with_label(values, homeless, OWN_NEST)
        return values

    def _among(self, among: Among) -> Bools:
        codes, labels = self.encoded(self.needs.alt)
        return np.asarray(np.append(among.holds(labels), among.others)[codes])

    def inside(self) -> Bools:
        """Which rows in use are not the outside alternative's."""
        outside = self.needs.outside
        return self._among(Among(self.needs.alt, () if outside is None else (outside,)))

    def _stand_ins(self, name: Any) -> Ints:
        """For each row, the table's row to read: its own, else its case's, else any that is read.

        So whatever the other cells hold, a column has only such values as utility sees.
        """
        rows, read = self.row_numbers(), self._among(self.needs.read_among[name])
        if name in self.needs.steady:
            gaps = missing_rows(self.cells(name))
            read = read | (self.inside() if gaps is None else self.inside() & ~gaps)
        if not read.any():
            return rows
        own = np.full(len(self.cases), rows[read.argmax()])
        own[self.case[read]] = rows[read]
        return np.where(read, rows, own[self.case])

    def _gaps(self, name: Any) -> Bools | None:
        """The rows on which a column is needed and blank; None if there is none."""
        needs = self.needs
        stands_in = name == needs.group or name in self._sources
        gaps = missing_rows(self.column(name) if stands_in else self.cells(name))
        if gaps is None:
            return None
        if name in needs.readers:
            if is_text(whole := self._raw(name, None)):
                # So that fillna also reaches a cell of spaces.
                self._columns[name] = whole.mask(missing_rows(whole))
            gaps = gaps & np.any(
                [self._term_gaps(factor) for factor in needs.readers[name]], axis=0
            )
        elif name in needs.read_among and name not in self._sources:
            gaps = gaps & self._among(needs.read_among[name])
        return gaps if gaps.any() else None

    def _term_gaps(self, factor: Factor) -> Bools:
        gaps = term_gaps(factor, self.column, len(self))
        return gaps if factor.among is None else gaps & self._among(factor.among)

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

    def case_column(self, name: Any) -> pd.Series:
        """A column that the reading knows to hold one value a case."""
        if self.needs.alt is None:
            return self.cells(name)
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

    def table_of(self, cases: Bools) -> pd.DataFrame:
        """The table's rows for the cases that a mask picks, whether on offer or not."""
        numbers = np.append(
            self.row_numbers()[cases[self.case]], self.closed[cases[self.closed_case]]
        )
        return self.table.iloc[np.unique(numbers)]

    def first_case(self) -> Rows:
        """The first case alone, read in the same way."""
        return Rows(self.table_of(np.arange(len(self.cases)) == 0), self.needs)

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
        """Whether a column never varies within a case.

        One that ``only()`` reads must also be filled in for the other alternatives.
        """
        if name in self._sources:
            return True
        if name not in self.needs.read_among:
            values = self.cells(name)
            if missing_rows(values) is None:
                return not len(self._case_sources(self._raw(name, None))[1])
            return not differs_within(self.case, pd.factorize(values)[0]).any()
        inside = self.inside()
        values = self._raw(name, self.row_numbers()[inside])
        if missing_rows(values) is not None:
            return False
        return not differs_within(self.case[inside], pd.factorize(values)[0]).any()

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
            for name in (n for n in [*needs.by_row, *needs.by_case] if n != POSITION):
                blank = missing_rows(self._raw(name, stray))
                if blank is None or not blank.all():
                    rows = self.table.index[stray if blank is None else stray[~blank]]
                    raise DataError(
                        f"Column {show(needs.case)} gives no case for rows {first_few(rows)}. "
                        "Remove those rows, or fill the ids down with ffill()."
                    )
            self.losses.n_empty, self.position = len(stray), np.flatnonzero(~absent)
        self.case, self.cases = code_cases(self._raw(needs.case, self.position))
        if needs.alt is None:
            if len(self.cases) < len(self.case):
                raise DataError(
                    "There are several rows for "
                    f"{name_cases(self.cases[np.bincount(self.case) > 1])}. For a long table pass "
                    "alt= as well, or end the formula with '| 0' if the alternatives have no "
                    "labels. Otherwise leave case= out."
                )
            self.position = self.row_numbers()[np.argsort(self.case)]
            self.case = np.arange(len(self.cases), dtype=np.int32)

    def _close_rows(self, lost: Bools) -> None:
        name = self.needs.available
        flags = read_availability(self.cells(name))
        self._mark(lost, name, self.case[np.isnan(flags)])
        shut = flags == 0
        if shut.any():
            rows = self.row_numbers()
            self.closed, self.closed_case = rows[shut], self.case[shut]
            self.position, self.case = rows[~shut], self.case[~shut]

    def _imply_outside(self) -> None:
        n_cases, rows = len(self.cases), self.row_numbers()
        borrowed = np.empty(n_cases, dtype=np.intp)
        borrowed[self.closed_case], borrowed[self.case] = self.closed, rows
        self.implied = np.arange(len(rows) + n_cases) >= len(rows)
        self.position = np.append(rows, borrowed)
        self.case = np.append(self.case, np.arange(n_cases, dtype=np.int32))

    def _mark(self, lost: Bools, name: Any, cases: Ints) -> None:
        if len(cases):
            lost[cases] = True
            self.losses.columns.append(name)

    def _fill_down(self) -> None:
        """Check the columns of one value a case, and find a row that holds each case's."""
        needs = self.needs
        for name in dict.fromkeys([*needs.by_case, *needs.fill_if_once]):
            values = self._raw(name, None)
            source, varies = self._case_sources(values)
            if name in needs.by_case:
                self._check_constant(name, needs.by_case[name], varies, values)
                is_filled = missing_rows(self.cells(name)) is not None
            else:
                gaps, among = self._gaps(name), needs.read_among.get(name)
                everywhere = among is None or among.others
                is_filled = everywhere and gaps is not None and self._is_once_a_case(name, gaps)
            if is_filled:
                # A case that has no value keeps a blank.
                any_row = np.empty(len(self.cases), dtype=np.intp)
                any_row[self.case] = self.row_numbers()
                self._sources[name] = np.where(source < 0, any_row, source)
                if (source >= 0)[self.case[missing_rows(self.cells(name))]].any():
                    self.losses.filled.append(name)

    def _is_once_a_case(self, name: Any, gaps: Bools) -> bool:
        filled = ~gaps if name not in self.needs.read_among else ~gaps & self.inside()
        return bool(np.bincount(self.case[filled]).max(initial=0) <= 1)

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
        remedy = "Give each case one value."
        if is_text(values):
            refuse_look_alikes([one, other], f"the values of {show(name)}")
        if purpose == "the panel":
            remedy += (
                " If the cases are numbered afresh for each chooser, pass both columns as "
                "case=[chooser, task]."
            )
        elif purpose == "a chooser variable":
            remedy += (
                " An attribute of the alternatives belongs in the formula's first or third part."
            )
        raise DataError(
            f"Column {show(name)} is {purpose} but varies within {name_cases(self.cases[varies])} "
            f"(case {show(self.cases[varies[0]])} has {show(one)} and {show(other)}). {remedy}"
        )

    def _count_blanks(self, name: Any, gaps: Bools) -> Counter[Any]:
        """Count the ``gaps`` in a column, for each alternative that needs it."""
        codes, labels = self.encoded(self.needs.alt)
        counts = np.bincount(codes[gaps] + 1, minlength=len(labels) + 1)[1:]
        needed = self.needs.read_among.get(name, Among(self.needs.alt)).holds(labels)
        return Counter({labels[k]: int(counts[k]) for k in np.flatnonzero(needed)})

    def _drop(self, lost: Bools) -> None:
        needs, losses = self.needs, self.losses
        losses.n_dropped, losses.examples = int(lost.sum()), list(self.cases[lost][:5])
        if needs.alt is not None:
            losses.rows, losses.labelled = count_labels(*self.encoded(needs.alt)), needs.labelled
            exempt = [needs.alt, needs.available, *needs.by_case, *needs.response]
            for name in losses.columns:
                if name not in exempt and (gaps := self._gaps(name)) is not None:
                    losses.blanks[name] = self._count_blanks(name, gaps)
        if needs.missing == "raise":
            raise DataError(
                f"{losses.n_dropped:,} cases have {losses.where()}. {REMEDIES} To leave "
                "those cases out, pass missing='drop'."
            )
        recode = (np.cumsum(~lost) - 1).astype(np.int32)
        kept, shut = ~lost[self.case], ~lost[self.closed_case]
        self.position, self.case = self.row_numbers()[kept], recode[self.case[kept]]
        self.closed, self.closed_case = self.closed[shut], recode[self.closed_case[shut]]
        self._sources = {name: source[~lost] for name, source in self._sources.items()}
        self.implied = None if self.implied is None else self.implied[kept]
        self.cases, self._codes = self.cases[~lost], {}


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
    """Refuse a whole table whose missing values cost it an alternative, or every case."""
    total = sum(losses, Losses())
    total.refuse_blank_alternatives()
    if not n_cases:
        raise DataError(
            f"No case is left: all have {total.where()}. {REMEDIES} If the response is "
            "ranks, pass ranks=True."
        )

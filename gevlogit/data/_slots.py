"""Place a table's rows in a grid of slots by cases, on which utilities are computed.

Normally each alternative has a slot. But labels may be many and choice sets small, or a label's
nest may change from row to row. The slots are then *packed*: a slot is the k-th member of a nest,
and its label varies by case. So memory grows with the rows, and not with cases × labels.

Tables that are compared, such as those before and after a policy, share one set of slots. Rows in
the same slot share a shock.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._findings import Finding
from gevlogit._limits import check_cells
from gevlogit._types import Floats, Ints, Label
from gevlogit.data._ids import count_up, runs
from gevlogit.data._roles import POSITION
from gevlogit.data._rows import Rows

#: With up to this many labels, each has a slot however few rows it is on.
_FEW_LABELS = 16
#: Packed slots need a look-up of each label's coefficients, so they must save this factor.
_WORTH_PACKING = 3


@dataclass(eq=False)
class Layout:
    """A table's rows in their slots."""

    rows: Rows
    alternatives: list[Label]
    #: (slots, cases): the position of each slot's row among the rows in use, or −1 if it is empty.
    grid: Ints
    #: Each slot's position in ``alternatives``: (slots, cases) if ``packed``, else (slots, 1).
    label_grid: Ints
    #: (slots,): each slot's nest, or its position in an order.
    slot_groups: Ints
    packed: bool
    #: (rows,). It is empty with one row per chooser, where the row fills every slot of its case.
    slot_of_row: Ints

    def __post_init__(self) -> None:
        self.cases, self.n_cases = self.rows.cases, len(self.rows.cases)

    @property
    def n_slots(self) -> int:
        return len(self.grid)


def assign_slots(
    case: Ints, label: Ints, group: Ints, label_group: Ints | None, n_cases: int
) -> tuple[Ints, Ints, bool]:
    """Return each row's slot, each slot's group, and whether the slots are packed.

    ``case``, ``label`` and ``group`` are codes by row. ``label_group`` gives each label's group.
    It is None if a label cannot have one slot, because its group varies or it is repeated.
    """
    if label_group is not None:
        is_dense = len(label_group) * n_cases <= _WORTH_PACKING * len(case)
        if is_dense or len(label_group) <= _FEW_LABELS:
            return label, label_group, False

    # A group needs as many slots as it ever has members in one case.
    n_groups = int(group.max()) + 1
    order = np.lexsort((label, group, case))
    starts, sizes = runs(case[order].astype(np.int64) * n_groups + group[order])
    widths = np.zeros(n_groups, dtype=np.intp)
    np.maximum.at(widths, group[order[starts]], sizes)
    if label_group is not None and _WORTH_PACKING * widths.sum() > len(label_group):
        return label, label_group, False

    slot = (np.cumsum(widths) - widths).astype(np.int32)[group]
    slot[order] += count_up(sizes)
    return slot, np.repeat(np.arange(n_groups), widths), True


def place(values: Ints, case: Ints, slot: Ints, shape: tuple[int, int]) -> Ints:
    """Put values by row in a grid of (slots, cases), with −1 where there is no row."""
    check_cells("The grid of alternatives by cases", shape, "Check the case= and alt= columns.")
    grid = np.full(shape, -1, dtype=np.int32)
    grid.ravel()[slot.astype(np.intp) * shape[1] + case] = values
    return grid


def place_rows(rows: Rows, slot: Ints, shape: tuple[int, int]) -> Ints:
    """Make the grid that holds each row's position in its ``slot``, and −1 elsewhere."""
    width = shape[0]
    fills_grid = rows.balanced_labels is not None and len(rows.balanced_labels) == width
    if fills_grid and (slot[width:] == slot[:-width]).all():
        first_rows = np.arange(0, len(rows), width, dtype=np.int32)
        return first_rows + np.argsort(slot[:width]).astype(np.int32)[:, None]
    return place(np.arange(len(rows), dtype=np.int32), rows.case, slot, shape)


# Rows that a label does not identify: copies under repeated=True, and rows without labels


def match_copies(tables: Sequence[Rows], labels: list[Ints], n_labels: int) -> Ints | None:
    """Say which copy of its alternative each row is, for the rows of the tables end to end.

    ``labels`` has each table's codes. A row that is in several tables is the same copy in each.
    Returns None if no table repeats an alternative.
    """
    if all(rows.copies is None for rows in tables):
        return None
    copies = [
        np.zeros(len(rows), np.intp) if rows.copies is None else rows.copies.copy()
        for rows in tables
    ]

    def listed(k: int) -> pd.DataFrame:
        rows = tables[k]
        columns = {"key": rows.case.astype(np.int64) * n_labels + labels[k], "copy": copies[k]}
        return pd.DataFrame(columns, rows.table.index[rows.row_numbers()])[: rows.n_listed]

    for k in range(1, len(tables)):
        copies[k][: tables[k].n_listed] = _pair_rows(listed(0), listed(k))
    return np.concatenate(copies)


def numbered_like(baseline: Rows, changed: Rows) -> Rows:
    """Renumber rows without labels, so that each keeps the baseline's number when others leave."""

    def listed(rows: Rows) -> tuple[Ints, pd.DataFrame]:
        """Return the numbers of the table's rows, on offer or not, and their keys."""
        numbers = np.append(rows.row_numbers()[: rows.n_listed], rows.closed)
        case = np.append(rows.case[: rows.n_listed], rows.closed_case)
        copy = rows.table[POSITION].to_numpy()[numbers]
        return numbers, pd.DataFrame({"key": case, "copy": copy}, rows.table.index[numbers])

    numbers, keys = listed(changed)
    positions = changed.table[POSITION].to_numpy(copy=True)
    positions[numbers] = _pair_rows(listed(baseline)[1], keys)
    if (positions == changed.table[POSITION]).all():
        return changed
    return Rows(changed.table.assign(**{POSITION: positions}), changed.needs)


def _pair_rows(first: pd.DataFrame, second: pd.DataFrame) -> Ints:
    """Renumber the second table's copies, so that a row of both tables is the same copy in each.

    Each table has the user's index and two columns: a ``key``, which copies share, and the number
    of the ``copy``. Rows are matched by the index, or failing that by their order if a key has as
    many in both tables.
    """
    key, copy = second["key"].to_numpy(), second["copy"].to_numpy()
    first_copies = first.groupby("key")["copy"]
    n_first = first_copies.size().reindex(key, fill_value=0).to_numpy()
    n_second = second.groupby("key")["copy"].transform("size").to_numpy()
    is_ambiguous = (n_first > 0) & (n_first + n_second > 2)

    if first.index.is_unique and second.index.is_unique:
        partner = first.index.get_indexer(second.index)
        is_matched = partner >= 0
        keys_agree = (first["key"].to_numpy()[partner[is_matched]] == key[is_matched]).all()
        # A row with a new index is a new copy only if all the old ones are accounted for.
        n_matched = pd.Series(is_matched).groupby(key).transform("sum").to_numpy()
        if keys_agree and (is_matched | (n_matched == n_first))[is_ambiguous].all():
            last_copy = first_copies.max().reindex(key, fill_value=-1).to_numpy()
            new_copy = last_copy + pd.Series(~is_matched).groupby(key).cumsum().to_numpy()
            paired = np.where(is_matched, first["copy"].to_numpy()[partner], new_copy)
            return np.where(is_ambiguous, paired, copy)

    if (n_first != n_second)[is_ambiguous].any():
        raise DataError(
            "The alternatives are repeated or have no labels, and the two tables' index does not "
            "tell which rows are the same in both. Give the baseline a unique index and keep it in "
            "the other table, or mark withdrawn rows with available=."
        )
    return copy


def by_alternative(
    values: Floats,
    cells: tuple[Ints, Ints],
    shape: tuple[int, int],
    fill: float,
    cases: pd.Index,
    has_copies: bool,
) -> Floats:
    """Put values in the ``cells`` of a table of cases by alternatives, and ``fill`` elsewhere.

    ``cells`` holds each value's case and alternative. A fill of 0 marks probabilities, which add up
    over an alternative's copies. Any other value that differs between copies gives NaN, with a
    warning.
    """
    wide = np.full(shape, fill)
    if has_copies and fill == 0:
        np.add.at(wide, cells, values)
        return wide
    wide[cells] = values
    if not has_copies:
        return wide
    unlike = ~np.isclose(wide[cells], values, rtol=1e-10, atol=1e-12, equal_nan=True)
    case, label = cells[0][unlike], cells[1][unlike]
    wide[case, label] = np.nan
    if len(case):
        Finding(
            "undefined",
            "An alternative that is on several rows with different values has an entry of NaN.",
        ).warn(
            f"See {name_cases(cases[np.unique(case)])}. To see each row's, give the rows labels "
            "of their own; predict also takes layout='long'."
        )
    return wide

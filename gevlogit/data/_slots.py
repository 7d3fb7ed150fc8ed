"""Placing rows in a grid of slots by cases.

A slot is normally an alternative. Where labels are many and choice sets small, or a label's nest
or position changes from row to row, a slot is (group, k-th member), so that memory follows the
rows and not cases × labels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gevlogit._limits import check_cells
from gevlogit._types import Ints
from gevlogit.data._rows import Rows

_FEW_LABELS = 16
_WORTH_PACKING = 3


@dataclass(eq=False)
class Layout:
    """A table's rows in their slots. Grids have the shape (slots, cases)."""

    rows: Rows
    alternatives: list[Any]
    #: The number of each slot's row among the rows in use, or −1 if the slot is empty.
    grid: Ints
    #: Each slot's position in ``alternatives``. It has one column unless ``packed``.
    label_grid: Ints
    slot_groups: Ints
    packed: bool
    #: Empty where the table has one row per chooser, which then fills every slot of its case.
    slot_of_row: Ints

    def __post_init__(self) -> None:
        self.cases, self.n_cases = self.rows.cases, len(self.rows.cases)

    @property
    def n_slots(self) -> int:
        return len(self.grid)


@dataclass
class Slots:
    #: Each slot's group.
    groups: Ints
    #: Each row's slot.
    of_row: Ints
    packed: bool


def assign_slots(
    case: Ints, label: Ints, group: Ints, label_group: Ints | None, n_cases: int
) -> Slots:
    """``label_group`` gives each label's group, or is None if rows of one label differ."""
    if label_group is not None:
        dense = len(label_group) * n_cases <= _WORTH_PACKING * len(case)
        if dense or len(label_group) <= _FEW_LABELS:
            return Slots(label_group, label, packed=False)
    order = np.lexsort((label, group, case))
    key = case[order].astype(np.int64) * (int(group.max()) + 1) + group[order]
    starts = np.flatnonzero(np.append(True, key[1:] != key[:-1]))
    sizes = np.diff(starts, append=len(key))
    widths = np.zeros(int(group.max()) + 1, dtype=np.intp)
    np.maximum.at(widths, group[order[starts]], sizes)
    if label_group is not None and _WORTH_PACKING * widths.sum() > len(label_group):
        return Slots(label_group, label, packed=False)
    slot = np.empty(len(case), dtype=np.int32)
    slot[order] = np.arange(len(case)) - np.repeat(starts, sizes)
    slot += (np.cumsum(widths) - widths)[group].astype(np.int32)
    return Slots(np.repeat(np.arange(len(widths)), widths), slot, packed=True)


def place(values: Ints, case: Ints, slot: Ints, shape: tuple[int, int]) -> Ints:
    """A (slots, cases) grid of ``values``, with −1 where there is no row."""
    check_cells("The grid of alternatives by cases", shape, "Check the case= and alt= columns.")
    grid = np.full(shape, -1, dtype=np.int32)
    grid.ravel()[slot.astype(np.intp) * shape[1] + case] = values
    return grid

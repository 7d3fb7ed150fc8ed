"""A block's choices by observation, and their differences from the chosen row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.specification._design import Design

#: The most by which the lengths of panels, or the sizes of choice sets, differ within a stack.
_SIMILAR = 1.6
#: Stacks expand the constants and chooser variables. They are kept up to this many times the size.
_MOST_GROWTH = 4


class Panel:
    """How a block's choices group into independent observations."""

    def __init__(self, block: Block) -> None:
        assert block.panel is not None
        self.choosers, self.of_case = np.unique(block.panel, return_inverse=True)
        chooser = self.of_case[block.choices.case]
        # With counts, each row stands for choosers of its own, who share the case's draws.
        new = np.append(True, (chooser[1:] != chooser[:-1]) | (block.choices.count is not None))
        self.starts, self.of_entry = np.flatnonzero(new), np.cumsum(new) - 1
        self.chooser = chooser[self.starts]

    def sum(self, values: Floats) -> Floats:
        """Sum (..., entry, draw) within observations."""
        if len(self.starts) == len(self.of_entry):
            return values
        if len(self.starts) > 32:
            return np.add.reduceat(values, self.starts, axis=-2)
        return (self.of_entry == np.arange(len(self.starts))[:, None]).astype(float) @ values


@dataclass
class Stack:
    """Observations of about one shape, padded to the largest, with the longest first."""

    #: Their places among the block's observations.
    places: Ints
    choosers: Ints
    #: How many choices each made.
    lengths: Ints
    #: (observation, rival, choice, coefficient): a rival's columns less the chosen row's.
    differences: Floats
    #: (observation, rival, choice): where there is no such rival, whose differences are 0.
    padding: Bools


def stacks_of(block: Block, centres: Floats, n_labels: int) -> list[Stack]:
    """They depend on neither weights nor parameters, so a block keeps them if they are small."""

    def make() -> list[Stack]:
        return _stacks(block, Design.of(block, centres, n_labels))

    k, n_slots, _ = block.generic.shape
    cells = len(block.choices.case) * n_slots * (k + len(centres) * n_labels)
    if cells > _MOST_GROWTH * (block.generic.size + block.chooser.size + block.specific.size):
        return make()
    return block.derived(("stacks", centres.tobytes()), make)


def _stacks(block: Block, design: Design) -> list[Stack]:
    panel, case, slot = Panel(block), block.choices.case, block.choices.slot
    columns = design.plain(design).expanded(design.entries).transpose(2, 1, 0)
    is_rival = np.arange(columns.shape[1]) != slot[:, None]
    if block.absent is not None:
        is_rival &= ~block.absent.T[case]
    rivals, n_rivals = np.argsort(~is_rival, axis=1, kind="stable"), is_rival.sum(axis=1)
    lengths = np.diff(panel.starts, append=len(case))
    widths = np.maximum(np.maximum.reduceat(n_rivals, panel.starts), 1)
    grades = (np.log([lengths.max() / lengths, widths.max() / widths]) / np.log(_SIMILAR)).astype(
        int
    )
    shapes = grades[0] * (grades[1].max() + 1) + grades[1]
    stacks = []
    for shape in np.unique(shapes):
        places = np.flatnonzero(shapes == shape)
        places = places[np.argsort(-lengths[places], kind="stable")]
        turn, width = np.arange(lengths[places[0]]), widths[places].max()
        made = turn < lengths[places, None]
        entry = panel.starts[places, None] + turn * made
        real = np.arange(width)[:, None] < (n_rivals[entry] * made)[:, None]
        cases, chosen = case[entry][:, None], slot[entry][:, None]
        others = np.where(real, rivals[entry, :width].transpose(0, 2, 1), chosen)
        differences = np.ascontiguousarray(columns[cases, others] - columns[cases, chosen])
        choosers = panel.choosers[panel.chooser[places]]
        stacks.append(Stack(places, choosers, lengths[places], differences, ~real))
    return stacks

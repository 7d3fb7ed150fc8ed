"""The design of some cases: the columns that the coefficients multiply."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block


@dataclass
class Design:
    """All the columns, or some, or a change in them. Cases come last."""

    #: (column, slot, case): the attributes, with one coefficient each.
    generic: Floats
    #: (variable, slot or 1, case): those with a coefficient for each of ``n_labels`` labels.
    labelled: Floats
    n_labels: int
    #: The coefficients' places in the full vector, in ascending order.
    entries: Ints
    #: (slot, case or 1): the label whose coefficients a slot takes; None where slots are labels.
    labels: Ints | None = None
    #: (slot, case): the slots that hold nothing on offer.
    absent: Bools | None = None
    #: (slot, case): a known part of utility, which has no coefficient.
    shifts: Floats | None = None
    #: By case, what multiplies the whole of utility: one over its scale, or −1 to find the worst.
    rates: Floats | None = None
    #: The variable, by case, of each entry of the full vector that belongs to the scale.
    scale: dict[int, Floats] = field(default_factory=dict)
    #: Its first and second derivatives in the entries that are parameters inside its columns.
    slopes: dict[int, Design] = field(default_factory=dict)
    bends: dict[tuple[int, int], Design] = field(default_factory=dict)

    @classmethod
    def of(cls, block: Block, centres: Floats, n_labels: int) -> Design:
        """A block of the fit's data, with the labelled variables less their ``centres``."""
        labelled = block.chooser[:, None, :]
        if len(block.specific):
            shape = (len(labelled), *block.specific.shape[1:])
            labelled = np.concatenate([np.broadcast_to(labelled, shape), block.specific])
        if centres.any():
            labelled = labelled - centres[:, None, None]
        entries = np.arange(len(block.generic) + len(labelled) * n_labels)
        return cls(
            block.generic,
            labelled,
            n_labels,
            entries,
            block.labels,
            block.absent,
            block.shifts,
            rates=block.signs,
        )

    @classmethod
    def of_columns(
        cls, columns: Mapping[int, Any], n_generic: int, n_labels: int, shape: tuple[int, ...]
    ) -> Design:
        """Some columns by their number, on (slot, case). The others are zero."""
        generic = sorted(k for k in columns if k < n_generic)
        labelled = sorted(k for k in columns if k >= n_generic)
        firsts = [n_generic + (k - n_generic) * n_labels for k in labelled]
        entries = generic + [first + label for first in firsts for label in range(n_labels)]
        height = max((len(np.atleast_2d(columns[k])) for k in labelled), default=1)
        return cls(
            _stacked([columns[k] for k in generic], *shape),
            _stacked([columns[k] for k in labelled], height, shape[1]),
            n_labels,
            np.array(entries, dtype=np.intp),
        )

    def with_scale(self, entries: Ints, variables: Floats, full: Floats) -> Design:
        """With each case's utility divided by exp(z'γ)."""
        rates = np.exp(-full[entries] @ variables) * (1.0 if self.rates is None else self.rates)
        return replace(self, rates=rates, scale=dict(zip(entries.tolist(), variables, strict=True)))

    def plain(self, part: Design) -> Design:
        """This design, or one of its derivatives, as mere columns, times the rates."""
        found = Design(part.generic, part.labelled, self.n_labels, part.entries, self.labels)
        found.absent, found.shifts = part.absent, part.shifts
        if self.rates is not None:
            found.generic, found.labelled = found.generic * self.rates, found.labelled * self.rates
            found.shifts = None if found.shifts is None else found.shifts * self.rates
        return found

    def times(self, vectors: Floats) -> Floats:
        """The columns times their entries of full vectors, added up, as (vector, slot, case)."""
        (k, n_slots, n), own = self.generic.shape, vectors[:, self.entries]
        total = (own[:, :k] @ self.generic.reshape(k, n_slots * n)).reshape(len(own), n_slots, n)
        tables = own[:, k:].reshape(len(own), len(self.labelled), self.n_labels)
        if self.labels is None and self.labelled.shape[1] == 1 < len(self.labelled):
            total += tables.transpose(0, 2, 1) @ self.labelled[:, 0]
            return total
        for number, variable in enumerate(self.labelled):
            table = tables[:, number]
            total += (
                table[:, :, None] if self.labels is None else table[:, self.labels]
            ) * variable
        return total

    def expanded(self, coefficients: Ints | list[int]) -> Floats:
        """The columns of some coefficients in full, as (column, slot, case); 0 for any not here."""
        k, n_slots, n = self.generic.shape
        labels = np.arange(n_slots)[:, None] if self.labels is None else self.labels
        found = np.zeros((len(coefficients), n_slots, n))
        for row, place in enumerate(np.searchsorted(self.entries, coefficients)):
            if place == len(self.entries) or self.entries[place] != coefficients[row]:
                continue
            if place < k:
                found[row] = self.generic[place]
            else:
                variable, label = divmod(place - k, self.n_labels)
                np.multiply(self.labelled[variable], labels == label, out=found[row])
        return found


def _stacked(columns: list[Any], height: int, n_cases: int) -> Floats:
    stack = np.empty((len(columns), height, n_cases))
    for row, values in zip(stack, columns, strict=True):
        row[:] = values
    return stack

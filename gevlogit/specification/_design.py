"""The design of some cases: the columns that the coefficients multiply."""

from __future__ import annotations

from dataclasses import dataclass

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

    @classmethod
    def of(cls, block: Block, centres: Floats, n_labels: int) -> Design:
        """A block of the fit's data, with the labelled variables less their ``centres``.

        Where the worst is chosen, utility is negated.
        """
        labelled = block.chooser[:, None, :]
        if len(block.specific):
            shape = (len(labelled), *block.specific.shape[1:])
            labelled = np.concatenate([np.broadcast_to(labelled, shape), block.specific])
        if centres.any():
            labelled = labelled - centres[:, None, None]
        generic = block.generic
        if block.signs is not None:
            generic, labelled = generic * block.signs, labelled * block.signs
        entries = np.arange(len(generic) + len(labelled) * n_labels)
        return cls(generic, labelled, n_labels, entries, block.labels, block.absent)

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

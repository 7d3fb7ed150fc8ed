"""The design of some cases: the columns that the coefficients multiply.

A constant or a chooser's variable has a coefficient for each alternative. Written out, each such
coefficient would have a column that is zero in all slots but one. A `Design` keeps the variable
once instead, which saves a factor of the number of alternatives in memory and in time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block


@dataclass
class Design:
    """All the columns, or some of them, or a change in them. Cases come last."""

    #: (column, slot, case): the attributes, with one coefficient each.
    generic: Floats
    #: (variable, slot or 1, case): those with a coefficient for each of ``n_labels`` labels.
    labelled: Floats
    n_labels: int
    #: The coefficients' entries of the full vector, in ascending order.
    entries: Ints
    #: (slot, case or 1): the label whose coefficients a slot takes; None where slots are labels.
    labels: Ints | None = None
    #: (slot, case): the slots that hold nothing on offer.
    absent: Bools | None = None
    #: (slot, case): a known part of utility, which has no coefficient.
    shifts: Floats | None = None
    #: By case, what multiplies the whole of utility: one over its scale, or −1 to find the worst.
    case_factors: Floats | None = None
    #: By its entry of the full vector, the variable z of each γ in the case's scale exp(z′γ).
    scale_variables: dict[int, Floats] = field(default_factory=dict)
    #: The design's derivatives in the parameters inside its columns, by their entries.
    slopes: dict[int, Design] = field(default_factory=dict)
    second_slopes: dict[tuple[int, int], Design] = field(default_factory=dict)

    @classmethod
    def of(cls, block: Block, centres: Floats, n_labels: int) -> Design:
        """Make the design of a block, with the labelled variables less their ``centres``."""
        labelled = block.chooser[:, None, :]
        if len(block.specific):
            shape = (len(labelled), *block.specific.shape[1:])
            labelled = np.concatenate([np.broadcast_to(labelled, shape), block.specific])
        if centres.any():
            labelled = labelled - centres[:, None, None]
        return cls(
            block.generic,
            labelled,
            n_labels,
            entries=np.arange(len(block.generic) + len(labelled) * n_labels),
            labels=block.labels,
            absent=block.absent,
            shifts=block.shifts,
            case_factors=block.signs,
        )

    @classmethod
    def of_columns(
        cls, columns: Mapping[int, ArrayLike], n_generic: int, n_labels: int, shape: tuple[int, ...]
    ) -> Design:
        """Make a design that is zero but for some ``columns``, which broadcast to (slot, case).

        They are given by their numbers, in which the labelled variables follow the generic ones.
        """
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

    def with_scale(self, entries: range | Ints, variables: Floats, full: Floats) -> Design:
        """Divide each case's utility by exp(z′γ), for z as (variable, case) and γ's ``entries``."""
        factors = np.exp(-full.take(entries) @ variables)
        if self.case_factors is not None:
            factors = factors * self.case_factors
        by_entry = dict(zip(map(int, entries), variables, strict=True))
        return replace(self, case_factors=factors, scale_variables=by_entry)

    def with_columns(self, part: Design) -> Design:
        """Put the columns of a ``part`` in place of this design's own, and take its derivatives."""
        n_generic, n_replaced = len(self.generic), len(part.generic)
        generic, labelled = self.generic, self.labelled
        if n_replaced:
            generic = _scratch.empty(*generic.shape)
            generic[:] = self.generic
            generic[part.entries[:n_replaced]] = part.generic
        if len(part.labelled):
            variables = (part.entries[n_replaced :: self.n_labels] - n_generic) // self.n_labels
            labelled = labelled.copy()
            labelled[variables] = part.labelled[:, : labelled.shape[1]]
        return replace(
            self,
            generic=generic,
            labelled=labelled,
            slopes=part.slopes,
            second_slopes=part.second_slopes,
        )

    def rescaled(self, derivative: Design | None = None) -> Design:
        """Multiply the case factors into the columns, or into those of one of the derivatives.

        The result is linear: it has neither factors nor derivatives of its own.
        """
        part = self if derivative is None else derivative
        generic, labelled, shifts = part.generic, part.labelled, part.shifts
        if self.case_factors is not None:
            generic, labelled = generic * self.case_factors, labelled * self.case_factors
            shifts = None if shifts is None else shifts * self.case_factors
        return Design(
            generic, labelled, self.n_labels, part.entries, self.labels, part.absent, shifts
        )

    def times(self, vectors: Floats) -> Floats:
        """Compute x′β for each row of ``vectors``, a full vector, as (vector, slot, case)."""
        n_generic, n_slots, n_cases = self.generic.shape
        coefficients = vectors[:, self.entries]
        # With a single column, `np.dot` is several times as fast as the operator.
        flat = self.generic.reshape(n_generic, n_slots * n_cases)
        total = np.dot(coefficients[:, :n_generic], flat)
        total = total.reshape(len(vectors), n_slots, n_cases)

        # The labelled variables' coefficients, as (vector, variable, label).
        tables = coefficients[:, n_generic:].reshape(
            len(vectors), len(self.labelled), self.n_labels
        )
        if self.labels is None and self.labelled.shape[1] == 1 and len(self.labelled) > 1:
            total += tables.transpose(0, 2, 1) @ self.labelled[:, 0]
            return total
        for table, variable in zip(tables.swapaxes(0, 1), self.labelled, strict=True):
            by_slot = table[:, :, None] if self.labels is None else table[:, self.labels]
            if (variable == 1).all():
                total += by_slot
            else:
                total += by_slot * variable
        return total

    def expanded(self, entries: Ints | list[int]) -> Floats:
        """Write out the columns of some coefficients, as (column, slot, case).

        The column of a coefficient that this design lacks is zero.
        """
        n_generic, n_slots, n_cases = self.generic.shape
        labels = np.arange(n_slots)[:, None] if self.labels is None else self.labels
        columns = np.zeros((len(entries), n_slots, n_cases))
        for row, place in enumerate(np.searchsorted(self.entries, entries)):
            if place == len(self.entries) or self.entries[place] != entries[row]:
                continue
            if place < n_generic:
                columns[row] = self.generic[place]
            else:
                variable, label = divmod(place - n_generic, self.n_labels)
                np.multiply(self.labelled[variable], labels == label, out=columns[row])
        return columns


def _stacked(columns: list[ArrayLike], height: int, n_cases: int) -> Floats:
    """Broadcast columns to one shape, as (column, height, case)."""
    stack = np.empty((len(columns), height, n_cases))
    for row, values in zip(stack, columns, strict=True):
        row[:] = values
    return stack

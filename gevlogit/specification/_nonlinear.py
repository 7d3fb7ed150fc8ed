"""The parameters that utility is not linear in: those inside terms, and those of a case's scale."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._curved import CurvedColumns
from gevlogit.data._formula import Taylor, value_of
from gevlogit.data._schema import Schema
from gevlogit.specification._design import Design
from gevlogit.specification._parameters import Parameters

#: A variable of the scale whose spread is a smaller part of its size ties γ to every coefficient.
_LEAST_SPREAD = 0.01


class NonlinearTerms:
    """In the full vector they end just before the overall scale, with those of the scale last."""

    def __init__(self, schema: Schema, parameters: Parameters) -> None:
        self.names, self.columns = list(schema.nonlinear), CurvedColumns(schema)
        self.n_generic, self.n_labels = schema.n_generic, len(schema.labels)
        self.entries = np.array(list(parameters.starts), dtype=np.intp)
        #: Where the search starts, and the values at which the blocks' own columns were computed.
        self.starts = np.array(list(parameters.nonlinear_start.values()))
        self._built_at = np.array(list(schema.nonlinear.values()))

    @classmethod
    def of(cls, schema: Schema, parameters: Parameters) -> NonlinearTerms | None:
        return cls(schema, parameters) if schema.is_curved else None

    def within(self, entries: Ints) -> NonlinearTerms:
        """The same for a vector that holds only these entries."""
        other = copy.copy(self)
        other.entries = np.flatnonzero(np.isin(entries, self.entries))
        return other

    def _columns(self, block: Block, full: Floats, wanted: Bools, order: int) -> dict[int, Any]:
        assert block.inputs is not None
        values = {
            name: Taylor.variable(int(k), full[k], order) if order and wanted[k] else full[k]
            for name, k in zip(self.names, self.entries, strict=False)
        }
        return self.columns(block.inputs, values)

    def apply(
        self, design: Design, block: Block, centres: Floats, full: Floats, wanted: Bools, order: int
    ) -> Design:
        """A block's design, which is at the starting values, at others and with its derivatives."""
        inside, of_scale = np.split(self.entries, [len(self.names)])
        if block.scale is not None:
            design = design.with_scale(of_scale, block.scale, full)
        if not (wanted[inside].any() or (full[inside] != self._built_at).any()):
            return design
        columns = self._columns(block, full, wanted, order)
        design = replace(design, generic=design.generic.copy(), labelled=design.labelled.copy())
        slopes: dict[Any, dict[int, Any]] = {int(k): {} for k in inside if order and wanted[k]}
        bends: dict[Any, dict[int, Any]] = {}
        for k, column in columns.items():
            values = np.broadcast_to(value_of(column), design.generic.shape[1:])
            if k < self.n_generic:
                np.subtract(values, values[:1], out=design.generic[k])
            else:
                own = design.labelled[k - self.n_generic]
                np.subtract(values[: len(own)], centres[k - self.n_generic], out=own)
            if isinstance(column, Taylor):
                for found, derivatives in ((slopes, column.first), (bends, column.second or {})):
                    for key, derivative in derivatives.items():
                        found.setdefault(key, {})[k] = derivative

        def designs(found: dict[Any, dict[int, Any]]) -> dict[Any, Design]:
            shape = design.generic.shape[1:]
            return {
                key: Design.of_columns(own, self.n_generic, self.n_labels, shape)
                for key, own in found.items()
            }

        return replace(design, slopes=designs(slopes), bends=designs(bends))

    def moments(self, block: Block) -> Floats:
        """For each parameter, sums from which `sizes` tells how far it must move to matter."""
        sums, full = np.zeros((3, len(self.entries))), np.zeros(self.entries[-1] + 1)
        full[self.entries] = self.starts
        if self.names:
            for k, column in self._columns(block, full, np.ones(len(full), bool), 1).items():
                for entry, slope in column.first.items() if isinstance(column, Taylor) else ():
                    for row, values in zip(sums, (column.value, slope), strict=False):
                        values = np.broadcast_to(values, block.generic.shape[1:])
                        spread = values.var(axis=0 if k < self.n_generic else None).mean()
                        row[entry - self.entries[0]] += len(block.cases) * spread
        sums[2] = len(block.cases)
        if block.scale is not None:
            sums[:2, len(self.names) :] = block.scale.sum(axis=1), (block.scale**2).sum(axis=1)
        return sums

    def sizes(self, moments: Floats) -> Floats:
        """The change that moves a column by its own spread, or the scale by a factor of e.

        It is infinite for a variable of the scale that is constant.
        """
        (values, slopes), (means, squares) = np.split(
            moments[:2] / moments[2], [len(self.names)], 1
        )
        variances = np.where(
            squares - means**2 > _LEAST_SPREAD**2 * squares, squares - means**2, 0.0
        )
        with np.errstate(all="ignore"):
            inside = np.sqrt(np.where(values > 0, values, 1.0) / slopes)
            return np.append(np.where(np.isfinite(inside), inside, 1.0), variances**-0.5)

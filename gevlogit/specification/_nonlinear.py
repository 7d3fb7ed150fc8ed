"""The parameters in which utility is not linear: those inside terms, and those of a case's scale.

A block's design is computed once, at their starting values. At other values, the columns that
depend on them are computed again from the block's inputs. The term's own code runs on `Taylor`
numbers, which carry the exact derivatives along.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._formula import Taylor, value_of
from gevlogit.data._nonlinear import NonlinearColumns
from gevlogit.data._schema import Schema
from gevlogit.specification._design import Design
from gevlogit.specification._parameters import Parameters

Key = TypeVar("Key")


class NonlinearTerms:
    """Restates a block's design at any values of the blocks ``nonlinear`` and ``case_scale``."""

    def __init__(self, schema: Schema, parameters: Parameters) -> None:
        self.names, self._columns = list(schema.nonlinear), NonlinearColumns(schema)
        self.n_generic, self.n_labels = schema.n_generic, len(schema.labels)
        blocks = parameters.blocks
        #: The entries of the parameters inside terms, and then those of the case's scale.
        self.entries = np.array([*blocks.nonlinear, *blocks.case_scale], dtype=np.intp)
        #: The values of the former at which the blocks' own columns were computed.
        self._built_at = np.array(list(schema.nonlinear.values()))

    @classmethod
    def of(cls, schema: Schema, parameters: Parameters) -> NonlinearTerms | None:
        """Make one for a model, or return None if its utility is linear."""
        return cls(schema, parameters) if schema.is_nonlinear else None

    def within(self, entries: Ints) -> NonlinearTerms:
        """Copy this for a vector that holds only these entries, such as a latent class's."""
        terms = copy.copy(self)
        terms.entries = np.flatnonzero(np.isin(entries, self.entries))
        return terms

    def columns_at(
        self, block: Block, full: Floats, wanted: Bools, order: int
    ) -> dict[int, Taylor | Floats]:
        """Compute the design's nonlinear columns, by their number, each (slot or 1, case).

        They carry their first ``order`` derivatives in the ``wanted`` entries.
        """
        assert block.inputs is not None
        values = {
            name: Taylor.variable(int(k), full[k], order) if order and wanted[k] else full[k]
            for name, k in zip(self.names, self.entries, strict=False)
        }
        return self._columns(block.inputs, values)

    def _differenced(self, k: int, values: Floats, shape: tuple[int, ...]) -> Floats:
        """Take the first slot from column ``k``, or its derivative, if it is a generic column.

        Only differences between slots matter then, and a large common level would cost digits.
        """
        if k >= self.n_generic:
            return values
        values = np.broadcast_to(values, shape)
        return values - values[:1]

    def apply(
        self, design: Design, block: Block, centres: Floats, full: Floats, wanted: Bools, order: int
    ) -> Design:
        """Move a block's design to ``full``, and add its derivatives in the ``wanted`` entries.

        ``centres`` are subtracted from the columns that have a coefficient for each alternative.
        """
        inside, of_scale = np.split(self.entries, [len(self.names)])
        if block.scale is not None:
            design = design.with_scale(of_scale, block.scale, full)
        if not (wanted[inside].any() or (full[inside] != self._built_at).any()):
            return design

        design = replace(design, generic=design.generic.copy(), labelled=design.labelled.copy())
        shape = design.generic.shape[1:]
        # Each column's derivative, by the entry, or the pair of entries, in which it is taken.
        first: dict[int, dict[int, Floats]] = {int(k): {} for k in inside if order and wanted[k]}
        second: dict[tuple[int, int], dict[int, Floats]] = {}
        for k, column in self.columns_at(block, full, wanted, order).items():
            values = np.broadcast_to(value_of(column), shape)
            if k < self.n_generic:
                design.generic[k] = self._differenced(k, values, shape)
            else:
                target = design.labelled[k - self.n_generic]
                np.subtract(values[: len(target)], centres[k - self.n_generic], out=target)
            if isinstance(column, Taylor):
                for entry, derivative in column.first.items():
                    first.setdefault(entry, {})[k] = self._differenced(k, derivative, shape)
                for pair, derivative in (column.second or {}).items():
                    second.setdefault(pair, {})[k] = self._differenced(k, derivative, shape)

        def as_designs(derivatives: dict[Key, dict[int, Floats]]) -> dict[Key, Design]:
            return {
                key: Design.of_columns(columns, self.n_generic, self.n_labels, shape)
                for key, columns in derivatives.items()
            }

        return replace(design, slopes=as_designs(first), second_slopes=as_designs(second))

"""Find the cells of a column that utility reads, from the products in the formula.

A 0 in an attribute switches off whatever it multiplies, as ``buy`` does ``size`` in ``size:buy``,
``I(size * buy)`` and ``np.where(buy == 1, size, 0)``. A cell that is switched off in every term
may hold any placeholder. A chooser variable switches nothing off: under ``time:female``, men's
times are real, and are worth nothing.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from gevlogit._types import Bools, ColumnName
from gevlogit.data._formula._code import ColumnReader, called_name
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import names_in, operands, parse_code
from gevlogit.data._formula._part import Part

#: A function that tells whether any of some columns is an attribute, and not a chooser variable.
AttributeTest: TypeAlias = Callable[[list[ColumnName]], bool]
#: A mark for each row, or one for all of them.
Marks: TypeAlias = Bools | bool


def rows_read(
    parts: Sequence[Part],
    column: ColumnName,
    get: ColumnReader,
    n_rows: int,
    any_attribute: AttributeTest,
) -> Bools:
    """Mark the rows on which some term of ``parts`` depends on a column's cell."""
    table = _Table(get, n_rows, any_attribute)
    return table.rows_reading(parts, lambda factor: factor.symbols_for(column))


def rows_to_learn_from(
    parts: Sequence[Part],
    factor: Factor,
    number: int,
    get: ColumnReader,
    n_rows: int,
    any_attribute: AttributeTest,
) -> Bools:
    """Mark the rows that a factor's transform ``number`` learns from.

    They are those on which utility reads its value, or in any term reads one of its columns.
    """
    table = _Table(get, n_rows, any_attribute)
    rows = table.rows_reading(parts, lambda other: [f"_t{number}"] if other is factor else [])
    arguments = names_in(factor.transform_call(number))
    for symbol, column in factor.column_symbols.items():
        if symbol in arguments and not rows.all():
            rows |= rows_read(parts, column, get, n_rows, any_attribute)
    return rows


@dataclass
class _Table:
    """A table, on whose rows the terms are followed."""

    get: ColumnReader
    n_rows: int
    any_attribute: AttributeTest

    def rows_reading(
        self, parts: Sequence[Part], symbols_in: Callable[[Factor], Collection[str]]
    ) -> Bools:
        """Mark the rows on which some term depends on the symbols named for its factors."""
        is_read = np.zeros(self.n_rows, dtype=bool)
        for factors in ([part.factors[f] for f in term] for part in parts for term in part.terms):
            for factor in filter(symbols_in, factors):
                if is_read.all():
                    return is_read
                tree = parse_code(factor.settled_source)
                rows = self._depends(factor, tree, set(symbols_in(factor)))
                if factor.applies_to is not None:
                    rows = rows & factor.applies_to.rows(self.get(factor.applies_to.alt))
                for other in factors:
                    if not symbols_in(other):
                        rows = rows & self._factor_is_on(other)
                is_read |= rows
        return is_read

    def _depends(self, factor: Factor, node: ast.AST, symbols: set[str]) -> Marks:
        """Mark the rows on which one node of a factor's code depends on these symbols."""
        if not names_in(node) & symbols:
            return False
        if isinstance(node, ast.Name) or not factor.rowwise:
            return True
        if isinstance(node, ast.Call) and called_name(node) == "where" and len(node.args) == 3:
            condition, *branches = node.args
            if not names_in(condition) & symbols:
                if_true, if_false = (self._depends(factor, branch, symbols) for branch in branches)
                holds = self._node_is_on(factor, condition)
                return if_true | if_false if holds is None else np.where(holds, if_true, if_false)

        rows: Marks = False
        for child in ast.iter_child_nodes(node):
            rows = rows | self._depends(factor, child, symbols)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            for multiplier in operands(node, ast.Mult):
                if not names_in(multiplier) & symbols:
                    is_on = self._node_is_on(factor, multiplier)
                    rows = rows if is_on is None else rows & is_on
        return rows

    def _node_is_on(self, factor: Factor, node: ast.AST) -> Bools | None:
        """Mark the rows on which a node is not 0. Return None if it switches nothing off."""
        names = names_in(node)
        columns = [name for symbol, name in factor.column_symbols.items() if symbol in names]
        if not columns or any(name.startswith(("_t", "_p")) for name in names):
            return None
        value = factor.run(ast.unparse(node), self.get)
        if np.shape(value) != (self.n_rows,) or not self.any_attribute(columns):
            return None
        return np.asarray(value) != 0

    def _factor_is_on(self, factor: Factor) -> Marks:
        """Mark the rows on which a factor is not 0. One with levels is so on every row."""
        if factor.categorical or factor.transforms or factor.parameters or not factor.columns:
            return True
        get, rows = factor.applicable_rows(self.get)
        is_on = np.zeros(self.n_rows, dtype=bool)
        if n_rows := len(is_on[rows]):
            value = factor.evaluate(get, n_rows)
            is_number = isinstance(value, pd.Series) and value.dtype.kind == "f"
            is_on[rows] = np.asarray(value) != 0 if is_number else True
        if is_on[rows].all() or not self.any_attribute(factor.data_columns()):
            return True
        return is_on

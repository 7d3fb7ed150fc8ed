"""The cells of a column that utility reads, told from the formula's products.

A 0 in an attribute switches off whatever it multiplies, as ``buy`` does ``size`` in ``size:buy``,
``I(size * buy)`` and ``np.where(buy == 1, size, 0)``. A cell that is switched off in every term
may hold any placeholder. A chooser variable switches nothing off: under ``time:female``, men's
times are real, and are worth nothing.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Bools
from gevlogit.data._formula._code import Columns, called_name, names_in
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._part import Part

#: Given the columns of a multiplier, whether its zeros switch anything off.
Switches = Callable[[list[Any]], bool]


def _multiplicands(node: ast.AST) -> list[ast.AST]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return _multiplicands(node.left) + _multiplicands(node.right)
    return [node]


@dataclass
class _Reading:
    """Finds the rows on which a table's terms depend on some of the names in their code."""

    parts: Sequence[Part]
    get: Columns
    n_rows: int
    switches: Switches

    def rows(self, names_of: Callable[[Factor], Collection[str]]) -> Bools:
        read = np.zeros(self.n_rows, dtype=bool)
        for part in self.parts:
            for term in part.terms:
                factors = [part.factors[f] for f in term]
                for factor in filter(names_of, factors):
                    if read.all():
                        return read
                    tree = ast.parse(factor.settled_source, mode="eval").body
                    rows = self._depends(factor, tree, {*names_of(factor)})
                    if factor.among is not None:
                        rows = rows & factor.among.rows(self.get(factor.among.alt))
                    for other in factors:
                        if not names_of(other):
                            rows = rows & self._factor_is_on(other)
                    read |= rows
        return read

    def _depends(self, factor: Factor, node: ast.AST, names: set[str]) -> Any:
        """The rows on which a node's value depends on these names; or one truth for all rows."""
        if isinstance(node, ast.Name) or not names_in(node) & names or not factor.rowwise:
            return bool(names_in(node) & names)
        if isinstance(node, ast.Call) and called_name(node) == "where" and len(node.args) == 3:
            condition, *branches = node.args
            if not names_in(condition) & names:
                first, second = (self._depends(factor, branch, names) for branch in branches)
                holds = self._switch(factor, condition)
                return first | second if holds is None else np.where(holds, first, second)
        rows: Any = False
        multiplicands = _multiplicands(node)
        is_product = len(multiplicands) > 1
        for inner in multiplicands if is_product else ast.iter_child_nodes(node):
            rows = rows | self._depends(factor, inner, names)
        for inner in multiplicands if is_product else []:
            if not names_in(inner) & names and (is_on := self._switch(factor, inner)) is not None:
                rows = rows & is_on
        return rows

    def _switch(self, factor: Factor, node: ast.AST) -> Bools | None:
        """The rows on which a node is not 0; None if it is no switch."""
        names = names_in(node)
        columns = [name for k, name in enumerate(factor.data_columns()) if f"_c{k}" in names]
        if not columns or any(name.startswith(("_t", "_p")) for name in names):
            return None
        value = factor.run(ast.unparse(node), self.get)
        if np.shape(value) != (self.n_rows,) or not self.switches(columns):
            return None
        return np.asarray(value) != 0

    def _factor_is_on(self, factor: Factor) -> Any:
        """The rows on which a factor is not 0. One of levels has a dummy for each, so always is."""
        if factor.categorical or factor.transforms or factor.parameters or not factor.columns:
            return True
        get, rows = factor.own_rows(self.get)
        is_on = np.zeros(self.n_rows, dtype=bool)
        if n_rows := len(is_on[rows]):
            value = factor.evaluate(get, n_rows)
            is_number = isinstance(value, pd.Series) and value.dtype.kind == "f"
            is_on[rows] = np.asarray(value) != 0 if is_number else True
        return is_on if not is_on[rows].all() and self.switches(factor.data_columns()) else True


def rows_read(
    parts: Sequence[Part], column: Any, get: Columns, n_rows: int, switches: Switches
) -> Bools:
    """The rows on which some term of ``parts`` depends on a column's cell."""
    return _Reading(parts, get, n_rows, switches).rows(lambda factor: factor.symbols_for(column))


def rows_taught(
    parts: Sequence[Part],
    factor: Factor,
    number: int,
    get: Columns,
    n_rows: int,
    switches: Switches,
) -> Bools:
    """The rows that a factor's transform ``number`` learns from.

    They are those on which utility reads its value, or anywhere reads one of its columns.
    """
    reading = _Reading(parts, get, n_rows, switches)
    rows = reading.rows(lambda other: [f"_t{number}"] if other is factor else [])
    inside = names_in(factor.transform_call(number))
    for k, column in enumerate(factor.data_columns()):
        if f"_c{k}" in inside and not rows.all():
            rows |= rows_read(parts, column, get, n_rows, switches)
    return rows

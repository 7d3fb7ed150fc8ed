"""A factor's code, with its columns and stateful transforms found and numbered."""

from __future__ import annotations

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import STANDARD, Scope, bound_names, capture
from gevlogit.data._formula._transforms import Transform
from gevlogit.data._table import matrix_column, no_such_column, to_pandas

_LABEL_METHODS = {"str", "cat", "dt", "isin", "map", "replace", "eq", "ne"}
_LABEL_TYPES = {"str", "'str'", "'string'", "'category'"}
_PER_ROW = (pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray, list)


def _is_text(value: Any) -> bool:
    if isinstance(value, list | tuple | set):
        return any(isinstance(item, str) for item in value)
    return isinstance(value, str)


class Rewriter(ast.NodeTransformer):
    """Writes an expression as a `Factor`'s ``source``, and notes in the factor what it uses."""

    def __init__(self, scope: Scope, factor: Factor, tree: ast.expr) -> None:
        self.scope, self.factor, self.bound = scope, factor, bound_names(tree)
        self._only_labels = False

    def _is_q(self, node: ast.AST) -> bool:
        return (
            isinstance(node, ast.Call)
            and not self._bound_root(node.func)
            and ast.unparse(node.func) != "_options"
            and self.scope.function(node.func) is STANDARD["Q"]
        )

    def _bound_root(self, node: ast.expr) -> bool:
        while isinstance(node, ast.Attribute):
            node = node.value
        return isinstance(node, ast.Name) and node.id in self.bound

    def uses_table(self, node: ast.AST) -> bool:
        """Whether the value depends on a column, a parameter or the variable of a loop."""
        if isinstance(node, ast.Name):
            return node.id in {*self.bound, *self.scope.nonlinear} or self.scope.in_table(node.id)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return self._is_q(node) or any(map(self.uses_table, [*node.args, *node.keywords]))
        return self._is_q(node) or any(map(self.uses_table, ast.iter_child_nodes(node)))

    def _quoted(self, node: ast.Call) -> Any:
        given = [*node.args, *(keyword.value for keyword in node.keywords)]
        name = self.scope.value(given[0]) if len(given) == 1 else None
        if name is None or not pd.api.types.is_hashable(name):
            raise DataError(
                f"The formula's {ast.unparse(node)} must be given one column's name, as in "
                'Q("my column").'
            )
        return name

    def _data(self, node: ast.expr, as_labels: bool) -> ast.expr | None:
        """Code for the column or matrix that this node names, or None."""
        scope = self.scope
        if isinstance(node, ast.Call) and self._is_q(node):
            name = self._quoted(node)
            found = self._by_name(name, as_labels)
            if found is None:
                raise no_such_column(name, scope.columns)
            return found
        if isinstance(node, ast.Name) and node.id in scope.nonlinear.keys() - self.bound:
            self.factor.parameters[node.id] = scope.nonlinear[node.id]
            return ast.Name(f"_p{list(self.factor.parameters).index(node.id)}")
        if isinstance(node, ast.Name):
            return None if node.id in self.bound else self._by_name(node.id, as_labels)
        if not isinstance(node, ast.Attribute | ast.Subscript) or not self._is_path(node):
            return None
        owner, key = node.value, getattr(node, "attr", None)
        if isinstance(scope.value(owner), pd.DataFrame):
            key = scope.value(node.slice) if isinstance(node, ast.Subscript) else key
            if isinstance(key, str) and key in scope.columns:
                raise _refers_to_table(ast.unparse(owner))
        return self._borrow(ast.unparse(node), scope.value(node), as_labels)

    def _is_path(self, node: ast.expr) -> bool:
        """Whether this picks a part of one of the caller's objects, as ``X[:, 0]`` does."""
        root = node
        while isinstance(root, ast.Attribute | ast.Subscript):
            root = root.value
        if not isinstance(root, ast.Name) or self.uses_table(node):
            return False
        # Part of a vector with a value for each row is computed from that vector, as a column.
        whole = to_pandas(self.scope.lookup(root.id))
        return not (self._per_row(whole) and np.ndim(whole) == 1)

    def _by_name(self, name: Any, as_labels: bool) -> ast.expr | None:
        scope = self.scope
        if name in scope.columns:
            return self._refer(name, as_labels)
        if scope.in_table(name):
            width = 1
            while matrix_column(name, width) in scope.columns:
                width += 1
            return self._matrix(name, width, None)
        return self._borrow(name, scope.lookup(name), as_labels)

    def _per_row(self, value: Any) -> bool:
        if not isinstance(value, _PER_ROW) or getattr(value, "ndim", 1) not in (1, 2):
            return False
        nested = isinstance(value, list) and any(isinstance(v, list | tuple) for v in value[:1])
        return len(value) == self.scope.n_rows and not nested

    def _borrow(self, name: str, given: Any, as_labels: bool) -> ast.expr | None:
        """Add the caller's values to the table, if there is one for each row."""
        value = to_pandas(given)
        is_frame = isinstance(value, pd.DataFrame)
        numeric = is_frame and all(map(pd.api.types.is_numeric_dtype, value.dtypes))
        if is_frame and not (numeric and self._per_row(value)):
            raise _refers_to_table(name)
        if not self._per_row(value):
            return None
        if np.ndim(value) == 1:
            self.scope.borrowed[name] = given
            return self._refer(name, as_labels)
        for k, (_, column) in enumerate(pd.DataFrame(value).items()):
            indexed = isinstance(given, pd.DataFrame)
            self.scope.borrowed[matrix_column(name, k)] = column if indexed else column.array
        return self._matrix(name, value.shape[1], list(map(str, value)) if is_frame else None)

    def _matrix(self, name: str, width: int, labels: list[str] | None) -> ast.expr:
        columns = [self._refer(matrix_column(name, k), False).id for k in range(width)]
        return ast.parse(f"_matrix([{', '.join(columns)}], {labels!r})", mode="eval").body

    def _refer(self, column: Any, as_labels: bool) -> ast.Name:
        columns, as_labels = self.factor.columns, as_labels or self._only_labels
        if (column, as_labels) not in columns:
            columns.append((column, as_labels))
        return ast.Name(f"_c{columns.index((column, as_labels))}")

    def labels(self, node: ast.expr) -> ast.expr:
        return self._data(node, True) or self.visit(node)

    def options(self, call: Any) -> ast.expr:
        """The options of ``C``, in which every column holds labels."""
        self._only_labels = True
        call.args = [self.visit(argument) for argument in call.args]
        call.keywords = [self.visit(keyword) for keyword in call.keywords]
        self._only_labels = False
        return call

    def _keep(self, node: ast.Name) -> ast.expr:
        if node.id not in self.bound:
            self.factor.names[node.id] = capture(self.scope.lookup(node.id))
        return node

    def _has_text(self, nodes: list[ast.expr]) -> bool:
        """Whether any of these is text, so that a column set against it holds labels."""
        simple = (ast.Constant, ast.Name, ast.List, ast.Tuple, ast.Set, ast.Subscript)
        return any(
            isinstance(node, simple)
            and not self.uses_table(node)
            and _is_text(self.scope.value(node))
            for node in nodes
        )

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._data(node, False) or self._keep(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        if found := self._data(node, False):
            return found
        node.value = (self.labels if node.attr in _LABEL_METHODS else self.visit)(node.value)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        if found := self._data(node, False):
            return found
        owner = node.value
        if isinstance(owner, ast.Name) and not self.uses_table(owner) and self.uses_table(node):
            # A look-up table, even if it happens to be as long as the data.
            node.value = self._keep(owner)
        else:
            node.value = self.visit(owner)
        node.slice = self.visit(node.slice)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        read = self.labels if self._has_text(sides) else self.visit
        node.left, *node.comparators = map(read, sides)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if found := self._data(node, False):
            return found
        callee = node.func
        function = None if self._bound_root(callee) else self.scope.function(callee)
        if function is STANDARD["only"]:
            function()
        to_labels = any(ast.unparse(argument) in _LABEL_TYPES for argument in node.args)
        read = self.labels if function is np.isin and self._has_text(node.args) else self.visit
        node.args = [read(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        transform = Transform.of(function)
        if transform is not None:
            if re.search(r"\b_p\d+\b", ast.unparse(node)):
                raise DataError(
                    f"In the formula's {self.factor.name}, {ast.unparse(callee)}() would learn "
                    "from values that change with a parameter. Apply it to the data alone, or "
                    "write its numbers out."
                )
            node.func = ast.Name(f"_t{len(self.factor.transforms)}")
            self.factor.transforms.append(transform)
        elif isinstance(callee, ast.Name) and function is not None:
            self.factor.names[callee.id] = function
        elif isinstance(callee, ast.Attribute) and callee.attr == "astype" and to_labels:
            callee.value = self.labels(callee.value)
        else:
            node.func = self.visit(callee)
        return node


def _refers_to_table(name: str) -> DataError:
    return DataError(
        f"The formula refers to the table {name!r}, so it would not follow new data. Name the "
        "columns alone."
    )

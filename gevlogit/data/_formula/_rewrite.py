"""Rewrite a factor's expression so that it names nothing but what the factor itself keeps.

``center(np.log(cost * rate))`` becomes ``_t0(np.log(_c0 * rate))``, with the column, the transform
and the values of ``np`` and ``rate`` recorded in the factor. So the factor can be saved, and run on
another table, without the scope in which it was written.

The rewriter also notes whether the code treats a column as labels, as in ``zone == "01"``. Such a
column is never read as numbers.
"""

from __future__ import annotations

import ast
import re

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._types import ColumnName
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import (
    STANDARD,
    Scope,
    UserValue,
    bound_names,
    capture,
    parse_code,
)
from gevlogit.data._formula._transforms import Transform
from gevlogit.data._table import matrix_column, no_such_column, to_pandas

#: A column's methods that treat it as labels.
_LABEL_METHODS = {"str", "cat", "dt", "isin", "map", "replace", "eq", "ne"}
#: The arguments of ``astype`` that do.
_LABEL_TYPES = {"str", "'str'", "'string'", "'category'"}
_ARRAYS = (pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray, list)


class Rewriter(ast.NodeTransformer):
    """Writes an expression as a `Factor`'s ``source``, and notes in the factor what it uses."""

    def __init__(self, scope: Scope, factor: Factor, tree: ast.expr) -> None:
        self.scope, self.factor, self.bound = scope, factor, bound_names(tree)
        self._all_labels = False

    def labels(self, node: ast.expr) -> ast.expr:
        """Rewrite a node as `visit` does, but if it is a column, as one of labels."""
        return self._as_data(node, as_labels=True) or self.visit(node)

    def options(self, call: ast.Call) -> ast.expr:
        """Rewrite the options of ``C``, in which every column holds labels."""
        self._all_labels = True
        call.args = [self.visit(argument) for argument in call.args]
        call.keywords = [self.visit(keyword) for keyword in call.keywords]
        self._all_labels = False
        return call

    def uses_table(self, node: ast.AST) -> bool:
        """Tell whether a node depends on a column, a parameter or the variable of a loop."""
        if isinstance(node, ast.Name):
            return node.id in {*self.bound, *self.scope.nonlinear} or self.scope.in_table(node.id)
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            # A function may share its name with a column.
            return self._is_q(node) or any(map(self.uses_table, [*node.args, *node.keywords]))
        return self._is_q(node) or any(map(self.uses_table, ast.iter_child_nodes(node)))

    # The kinds of node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._as_data(node) or self._keep_value(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        """Rewrite ``Z.u`` as a column, and the ``x`` of ``x.str`` as a column of labels."""
        if data := self._as_data(node):
            return data
        rewrite = self.labels if node.attr in _LABEL_METHODS else self.visit
        node.value = rewrite(node.value)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        """Rewrite ``X[:, 0]`` as a column, but keep the ``years`` of ``years[educ]`` as a value."""
        if data := self._as_data(node):
            return data
        owner = node.value
        if isinstance(owner, ast.Name) and not self.uses_table(owner) and self.uses_table(node):
            # It is a look-up table, even if it happens to be as long as the data.
            node.value = self._keep_value(owner)
        else:
            node.value = self.visit(owner)
        node.slice = self.visit(node.slice)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        rewrite = self.labels if any(map(self._is_text, sides)) else self.visit
        node.left, *node.comparators = map(rewrite, sides)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Rewrite a call's arguments, and then its function, which may be a stateful transform."""
        if data := self._as_data(node):
            return data
        callee, function = node.func, self._function(node.func)
        if function is STANDARD["only"]:
            function()  # The parser has taken off any that is allowed, so this raises the error.
        makes_labels = any(ast.unparse(argument) in _LABEL_TYPES for argument in node.args)
        tests_labels = function is np.isin and any(map(self._is_text, node.args))
        node.args = list(map(self.labels if tests_labels else self.visit, node.args))
        node.keywords = [self.visit(keyword) for keyword in node.keywords]

        if transform := Transform.of(function):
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
        elif isinstance(callee, ast.Attribute) and callee.attr == "astype" and makes_labels:
            callee.value = self.labels(callee.value)
        else:
            node.func = self.visit(callee)
        return node

    # The caller's values

    def _keep_value(self, node: ast.Name) -> ast.expr:
        if node.id not in self.bound:
            self.factor.names[node.id] = capture(self.scope.lookup(node.id))
        return node

    def _function(self, callee: ast.expr) -> UserValue:
        """Return the function that is called, or None if it depends on a column or a loop."""
        first = callee
        while isinstance(first, ast.Attribute):
            first = first.value
        if isinstance(first, ast.Name) and first.id in {*self.bound, "_options"}:
            return None
        return self.scope.function(callee)

    def _is_q(self, node: ast.AST) -> bool:
        """Tell whether a node quotes a column's name, as ``Q("my column")`` does."""
        return isinstance(node, ast.Call) and self._function(node.func) is STANDARD["Q"]

    def _is_text(self, node: ast.expr) -> bool:
        """Tell whether a node is text or a collection with text, without calling anything."""
        simple = (ast.Constant, ast.Name, ast.List, ast.Tuple, ast.Set, ast.Subscript)
        if not isinstance(node, simple) or self.uses_table(node):
            return False
        value = self.scope.value(node)
        items = value if isinstance(value, list | tuple | set) else [value]
        return any(isinstance(item, str) for item in items)

    # Columns, matrices and parameters

    def _as_data(self, node: ast.expr, as_labels: bool = False) -> ast.expr | None:
        """Return code for the column, matrix or parameter that a node names, or else None."""
        scope = self.scope
        if isinstance(node, ast.Call) and self._is_q(node):
            name = self._quoted_name(node)
            if data := self._named(name, as_labels):
                return data
            raise no_such_column(name, scope.columns)
        if isinstance(node, ast.Name) and node.id not in self.bound:
            if node.id not in scope.nonlinear:
                return self._named(node.id, as_labels)
            self.factor.parameters[node.id] = scope.nonlinear[node.id]
            return ast.Name(f"_p{list(self.factor.parameters).index(node.id)}")
        if isinstance(node, ast.Attribute | ast.Subscript) and self._is_callers_part(node):
            if isinstance(scope.value(node.value), pd.DataFrame):
                key = scope.value(node.slice) if isinstance(node, ast.Subscript) else node.attr
                if isinstance(key, str) and key in scope.columns:
                    raise _refers_to_table(ast.unparse(node.value))
            return self._borrow(ast.unparse(node), scope.value(node), as_labels)
        return None

    def _quoted_name(self, call: ast.Call) -> UserValue:
        """Return the name in a call of ``Q``."""
        given = [*call.args, *(keyword.value for keyword in call.keywords)]
        name = self.scope.value(given[0]) if len(given) == 1 else None
        if name is None or not pd.api.types.is_hashable(name):
            raise DataError(
                f"The formula's {ast.unparse(call)} must be given one column's name, as in "
                'Q("my column").'
            )
        return name

    def _is_callers_part(self, node: ast.expr) -> bool:
        """Tell whether a node picks a part of one of the caller's objects, as ``X[:, 0]`` does."""
        first = node
        while isinstance(first, ast.Attribute | ast.Subscript):
            first = first.value
        if not isinstance(first, ast.Name) or self.uses_table(node):
            return False
        # Part of a vector with a value for each row is computed from that vector, as a column.
        whole = to_pandas(self.scope.lookup(first.id))
        return not (self._has_value_per_row(whole) and np.ndim(whole) == 1)

    def _named(self, name: str, as_labels: bool) -> ast.expr | None:
        """Return code for the table's column or matrix of this name, or for the caller's."""
        scope = self.scope
        if name in scope.columns:
            return self._column(name, as_labels)
        if scope.in_table(name):
            width = 1
            while matrix_column(name, width) in scope.columns:
                width += 1
            return self._matrix(name, width, None)
        return self._borrow(name, scope.lookup(name), as_labels)

    def _has_value_per_row(self, value: UserValue) -> bool:
        if not isinstance(value, _ARRAYS) or getattr(value, "ndim", 1) not in (1, 2):
            return False
        is_nested = isinstance(value, list) and any(isinstance(v, list | tuple) for v in value[:1])
        return len(value) == self.scope.n_rows and not is_nested

    def _borrow(self, name: str, given: UserValue, as_labels: bool) -> ast.expr | None:
        """Treat the caller's values as the table's, if there is one for each row."""
        value = to_pandas(given)
        is_frame = isinstance(value, pd.DataFrame)
        is_numeric_frame = is_frame and all(map(pd.api.types.is_numeric_dtype, value.dtypes))
        if is_frame and not (is_numeric_frame and self._has_value_per_row(value)):
            raise _refers_to_table(name)
        if not self._has_value_per_row(value):
            return None
        if np.ndim(value) == 1:
            self.scope.borrowed[name] = given
            return self._column(name, as_labels)
        has_index = isinstance(given, pd.DataFrame)
        for k, (_, column) in enumerate(pd.DataFrame(value).items()):
            self.scope.borrowed[matrix_column(name, k)] = column if has_index else column.array
        return self._matrix(name, value.shape[1], list(map(str, value)) if is_frame else None)

    def _matrix(self, name: str, width: int, headers: list[str] | None) -> ast.expr:
        """Return code that puts a matrix together from its columns."""
        columns = [self._column(matrix_column(name, k), False).id for k in range(width)]
        return parse_code(f"_matrix([{', '.join(columns)}], {headers!r})")

    def _column(self, name: ColumnName, as_labels: bool) -> ast.Name:
        """Record that the factor uses a column, and return the symbol that stands for it."""
        use = (name, as_labels or self._all_labels)
        if use not in self.factor.columns:
            self.factor.columns.append(use)
        return ast.Name(f"_c{self.factor.columns.index(use)}")


def _refers_to_table(name: str) -> DataError:
    return DataError(
        f"The formula refers to the table {name!r}, so it would not follow new data. Name the "
        "columns alone."
    )

"""One factor of a formula: an expression in the table's columns and the caller's names."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show, suggest, warn
from gevlogit._types import Floats
from gevlogit.data import _namespace
from gevlogit.data._table import no_such_column
from gevlogit.data._transforms import Arguments, Transform
from gevlogit.data._values import as_kind, as_variable, encode, kind_of, locate

Columns = Callable[[Any], pd.Series]

_LABEL_METHODS = {"str", "cat", "dt", "isin", "map", "replace", "eq", "ne"}


@lru_cache(maxsize=1024)
def _compiled(source: str) -> Any:
    return compile(source, "<formula>", "eval")


@dataclass
class Factor:
    """``source`` is the code with columns written ``_c0, _c1, ...`` and transforms ``_t0, ...``.

    ``columns`` pairs each column with whether the code treats it as labels, never as numbers.
    After learning, a numeric factor has a ``width`` and a categorical one has ``levels``.
    """

    name: str
    source: str = ""
    columns: list[tuple[Any, bool]] = field(default_factory=list)
    names: dict[str, Any] = field(default_factory=dict)
    transforms: list[Transform] = field(default_factory=list)
    categorical: bool = False
    levels: list[Any] | None = None
    width: int = 1
    #: False if a row's value depends on other rows, as in ``x - x.mean()``.
    rowwise: bool = True
    #: What each column held in the fit, to which other tables' columns are converted.
    kinds: list[Any] | None = None

    @property
    def is_column(self) -> bool:
        return self.source == "_c0"

    def uses(self, column: Any) -> bool:
        return any(name == column for name, _ in self.columns)

    def kinds_in(self, get: Columns) -> list[Any]:
        seen = [get(name) if labels else as_variable(get(name)) for name, labels in self.columns]
        kinds = [kind_of(column) for column in seen]
        # A bare factor's labels are matched to its levels, in whatever form they come.
        return ["any"] if self.is_column and (self.categorical or kinds != ["number"]) else kinds

    def _run(self, source: str, get: Columns, extra: Mapping[str, Any]) -> Any:
        scope = {**self.names, **{f"_t{k}": t for k, t in enumerate(self.transforms)}, **extra}
        for name, value in self.names.items():
            if isinstance(value, _namespace.Lost):
                raise DataError(
                    f"The formula uses {name!r}, which was not saved with the result. Load it "
                    f"with gl.load(..., namespace={{{name!r}: ...}})."
                )
        for k, (name, as_labels) in enumerate(self.columns):
            if self.kinds is not None:
                scope[f"_c{k}"] = as_kind(get(name), self.kinds[k], as_labels)
            else:
                scope[f"_c{k}"] = get(name) if as_labels else as_variable(get(name))
        try:
            with np.errstate(all="ignore"):
                return eval(_compiled(source), scope)
        except DataError:
            raise
        except Exception as error:
            kinds = ", ".join(f"{show(name)} is {get(name).dtype}" for name, _ in self.columns)
            raise DataError(
                f"The formula's {self.name} cannot be computed: {type(error).__name__}: {error}. "
                "Check the expression and its columns "
                f"({kinds}).{' A power is **.' * ('^' in source)}"
            ) from error

    def observe(self, number: int, get: Columns) -> Arguments:
        """What transform ``number`` needs from these rows. Inner ones have lower numbers."""
        call = next(
            node
            for node in ast.walk(ast.parse(self.source, mode="eval"))
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == f"_t{number}"
        )
        return self._run(ast.unparse(call), get, {f"_t{number}": self.transforms[number].observe})

    def evaluate(self, get: Columns, n_rows: int) -> pd.Series | Floats:
        """A Series, or a two-dimensional array for a basis such as a spline."""
        value = self._run(self.source, get, {})
        if np.ndim(value) not in (1, 2) or len(value) != n_rows:
            raise DataError(
                f"The formula's {self.name} must give one value for each of {n_rows:,} rows, but "
                f"its shape is {np.shape(value)}. Make it a column of the table."
            )
        if np.ndim(value) == 2:
            return np.asarray(value, dtype=float)
        if self.is_column:
            return value
        series = pd.Series(value.array if isinstance(value, pd.Series) else value, name=self.name)
        return series if self.categorical else as_variable(series)

    def coded(self, get: Columns, n_rows: int) -> Any:
        """Numbers of shape (rows, width), or each row's level (−1 where it has none)."""
        value = self.evaluate(get, n_rows)
        if self.levels is None:
            if value.dtype.kind not in "bf":
                raise DataError(
                    f"{self.name} held numbers in the fit, but here holds values such as "
                    f"{show(value[0])}. Make it numeric."
                )
            return np.asarray(value, dtype=float).reshape(n_rows, self.width)
        codes, labels = encode(pd.Series(value))
        where = locate(labels, self.levels)
        if (where < 0).any():
            unseen = [label for label, k in zip(labels, where, strict=True) if k < 0]
            raise DataError(
                f"{self.name} has the level {first_few(unseen)}, which the model has no "
                f"coefficient for. {suggest(unseen[0], self.levels)} Recode it as a known level, "
                "or fit to data that include it."
            )
        return np.append(where, -1)[codes]

    def to_state(self) -> dict[str, Any]:
        if any(t.custom is not None for t in self.transforms):
            warn(
                f"{self.name} uses a stateful transform of your own, which cannot be saved. The "
                "estimates are saved, but the loaded result will not predict.",
                UserWarning,
            )
        return {
            **vars(self),
            "names": {name: _namespace.to_record(name, v) for name, v in self.names.items()},
            "transforms": [(t.kind, t.state) for t in self.transforms],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        factor = cls(**state)
        factor.names = {k: _namespace.from_record(k, r) for k, r in state["names"].items()}
        factor.transforms = [Transform(*pair) for pair in state["transforms"]]
        return factor


class Resolver:
    """Turns code into factors. A name is a column first, then the caller's, then patsy's."""

    def __init__(self, columns: list[Any], names: Mapping[str, Any], n_rows: int | None) -> None:
        self.columns, self._names, self.n_rows = list(columns), names, n_rows
        #: The caller's variables that hold one value per row, to be added to the table.
        self.borrowed: dict[str, Any] = {}
        #: The contrast and levels given to ``C``, by factor name.
        self.coding: dict[str, tuple[Any, Any]] = {}

    def lookup(self, name: str, called: bool = False) -> Any:
        for scope in (self._names, _namespace.STANDARD):
            if name in scope and (not called or callable(scope[name])):
                return scope[name]
        if called:
            remedy = f"Write np.{name}()." if hasattr(np, name) else "Import or define it."
            raise DataError(f"The formula calls {name}(), which is not defined. {remedy}")
        raise no_such_column(name, self.columns)

    def function(self, node: ast.expr) -> Any:
        """The object that a dotted name refers to, if it is not a column's method."""
        if isinstance(node, ast.Name):
            return self.lookup(node.id, called=True)
        if not isinstance(node, ast.Attribute):
            return None
        if isinstance(node.value, ast.Name):
            owner = node.value.id
            return None if owner in self.columns else getattr(self.lookup(owner), node.attr, None)
        return getattr(self.function(node.value), node.attr, None)

    def factor(self, code: str, as_labels: bool = False) -> Factor:
        try:
            tree = ast.parse(code.strip(), mode="eval").body
        except SyntaxError as error:
            raise DataError(
                f"The formula's {code!r} is not a Python expression. Write a column whose name "
                'has spaces or signs as Q("my column").'
            ) from error
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and (dotted := ast.unparse(node)) in self.columns:
                raise DataError(f"In a formula, write a name with a dot as Q({dotted!r}).")
        factor = Factor(code, categorical=as_labels)
        if isinstance(tree, ast.Call) and self.function(tree.func) is _namespace.STANDARD["C"]:
            factor.categorical = True
            tree = self._take_coding(code, tree)
        rewriter = _Rewriter(self, factor, tree)
        factor.source = ast.unparse(
            rewriter.labels(tree) if factor.categorical else rewriter.visit(tree)
        )
        if not factor.columns:
            if isinstance(tree, ast.Name):
                raise no_such_column(tree.id, self.columns)
            raise DataError(f"The formula's {code} uses no column of the table. Remove it.")
        return factor

    def _take_coding(self, code: str, call: ast.Call) -> ast.expr:
        def options(contrast: Any = None, levels: Any = None) -> tuple[Any, Any]:
            return contrast, levels

        if not call.args:
            raise DataError(f"The formula's {code} needs a column as its first argument.")
        rest = ast.unparse(ast.Call(ast.Name("_options"), call.args[1:], call.keywords))
        used = {n.id for n in ast.walk(ast.parse(rest)) if isinstance(n, ast.Name)} - {"_options"}
        scope = {name: self.lookup(name) for name in used}
        self.coding[code] = eval(rest, {**scope, "_options": options})
        return call.args[0]


class _Rewriter(ast.NodeTransformer):
    def __init__(self, resolver: Resolver, factor: Factor, tree: ast.expr) -> None:
        self.resolver, self.factor = resolver, factor
        self.bound = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
            node.id
            for node in ast.walk(tree)
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }

    def _column_of(self, node: ast.expr) -> Any:
        """The column that this node names, or None."""
        resolver = self.resolver
        if isinstance(node, ast.Call) and resolver.function(node.func) is _namespace.STANDARD["Q"]:
            name = ast.literal_eval(node.args[0])
            if name not in resolver.columns:
                raise no_such_column(name, resolver.columns)
            return name
        if not isinstance(node, ast.Name) or node.id in self.bound:
            return None
        if node.id in resolver.columns:
            return node.id
        value = resolver.lookup(node.id)
        if isinstance(value, pd.DataFrame):
            raise DataError(
                f"The formula refers to the table {node.id!r}, so it would not follow new data. "
                "Name the columns alone."
            )
        per_row = isinstance(value, pd.Series | np.ndarray | list) and len(value) == resolver.n_rows
        if per_row and np.ndim(value) == 1:
            resolver.borrowed[node.id] = value
            return node.id
        return None

    def _refer(self, column: Any, as_labels: bool) -> ast.Name:
        columns = self.factor.columns
        if (column, as_labels) not in columns:
            columns.append((column, as_labels))
        return ast.Name(f"_c{columns.index((column, as_labels))}")

    def labels(self, node: ast.expr) -> ast.expr:
        column = self._column_of(node)
        return self.visit(node) if column is None else self._refer(column, True)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        column = self._column_of(node)
        if column is not None:
            return self._refer(column, False)
        if node.id not in self.bound:
            self.factor.names[node.id] = _namespace.capture(self.resolver.lookup(node.id))
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        node.value = (self.labels if node.attr in _LABEL_METHODS else self.visit)(node.value)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [node.left, *node.comparators]
        textual = any(isinstance(s, ast.Constant) and isinstance(s.value, str) for s in sides)
        node.left, *node.comparators = map(self.labels if textual else self.visit, sides)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        column = self._column_of(node)
        if column is not None:
            return self._refer(column, False)
        function = self.resolver.function(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        transform = Transform.of(function)
        if transform is not None:
            node.func = ast.Name(f"_t{len(self.factor.transforms)}")
            self.factor.transforms.append(transform)
        elif isinstance(node.func, ast.Name):
            self.factor.names[node.func.id] = function
        else:
            node.func = self.visit(node.func)
        return node

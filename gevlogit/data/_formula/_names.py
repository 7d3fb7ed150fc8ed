"""The caller's names that a formula uses: finding them, saving them and finding them again."""

from __future__ import annotations

import ast
import builtins
import copy
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from gevlogit._errors import DataError
from gevlogit._storage import Carried, address_of, find, is_importable, is_plain, supplied_names
from gevlogit.data._formula._taylor import boxcox
from gevlogit.data._table import matrix_column, no_such_column


def only(*arguments: Any) -> Any:
    """Stands for ``only(x, label, ...)``, which the parser takes apart and never calls."""
    raise DataError(
        "only() must be the outermost call of its factor, as in only(np.log(x), 'bus') or "
        "only(x / 100, 'bus'). Multiply factors with ':', and to give two terms one coefficient "
        "use constraints=."
    )


STANDARD: Mapping[str, Any] = ChainMap(
    {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    {"np": np, "pd": pd, "only": only, "boxcox": boxcox},
    vars(builtins),
)
_STANDARD_IDS = frozenset(map(id, STANDARD.values()))


def caller_names(eval_env: Any) -> Mapping[str, Any]:
    """The names seen by the caller of the function that calls this, or ``eval_env`` frames up."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int):
        raise TypeError("eval_env must be a dict, a patsy EvalEnvironment or a number of frames.")
    if eval_env < 0:
        return {}
    frame = sys._getframe(2 + eval_env)  # noqa: SLF001 (Python documents it)
    return ChainMap(frame.f_locals, frame.f_globals)


def bound_names(tree: ast.AST) -> set[str]:
    """The names that lambdas and comprehensions make their own."""
    return {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)} | {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


def c_options(contrast: Any = None, levels: Any = None) -> tuple[Any, Any]:
    """The arguments of ``C`` after the first. A factor's code calls this as ``_options``."""
    return contrast, levels


class Scope:
    """What a name in a formula means: a column first, then the caller's, then patsy's."""

    def __init__(self, columns: list[Any], names: Mapping[str, Any], n_rows: int | None) -> None:
        self.columns, self._names, self.n_rows = list(columns), names, n_rows
        #: The caller's variables that hold one value per row, to be added to the table.
        self.borrowed: dict[str, Any] = {}
        #: The names that stand for parameters, with their starting values.
        self.nonlinear: dict[str, float] = {}

    def in_table(self, name: Any) -> bool:
        """Whether the table has this column, or the columns of a matrix of this name."""
        return name in self.columns or matrix_column(name, 0) in self.columns

    def value(self, node: ast.expr) -> Any:
        """The value of code that uses only the caller's names."""
        used = {n.id for n in ast.walk(node) if isinstance(n, ast.Name)} - bound_names(node)
        scope = {name: c_options if name == "_options" else self.lookup(name) for name in used}
        try:
            return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)
        except Exception as error:
            code = ast.unparse(node).replace("_options(", "C(..., ")
            raise DataError(
                f"The formula's {code} cannot be computed: {type(error).__name__}: {error}. Check "
                "the expression."
            ) from error

    def lookup(self, name: str, called: bool = False) -> Any:
        for scope in (self._names, STANDARD):
            if name in scope and (not called or callable(scope[name])):
                return scope[name]
        if called:
            remedy = f"Write np.{name}()." if hasattr(np, name) else "Import or define it."
            raise DataError(f"The formula calls {name}(), which is not defined. {remedy}")
        missing = no_such_column(name, self.columns)
        raise DataError(f"{missing} A parameter must be declared with nonlinear=.")

    def function(self, node: ast.expr) -> Any:
        """The object that a dotted name refers to, if it is not a column's method."""
        if isinstance(node, ast.Name):
            return self.lookup(node.id, called=True)
        if not isinstance(node, ast.Attribute):
            return None
        if isinstance(node.value, ast.Name):
            owner = node.value.id
            return None if self.in_table(owner) else getattr(self.lookup(owner), node.attr, None)
        return getattr(self.function(node.value), node.attr, None)


def capture(value: Any) -> Any:
    """Copy data, so that the caller's later edits do not change the model."""
    if is_plain(value):
        return copy.deepcopy(value)
    if isinstance(value, dict | list | np.ndarray) or is_dataclass(value):
        # Its items may be objects that equal only themselves.
        return copy.copy(value)
    return value


def may_change(value: Any) -> bool:
    """Whether this is a function or an object of the caller's, which `capture` cannot freeze."""
    return not (id(value) in _STANDARD_IDS or is_plain(value))


@dataclass(frozen=True)
class Lost:
    """Stands for a name that a saved formula uses and this process cannot find."""

    record: dict[str, Any]


def to_record(name: str, value: Any) -> dict[str, Any]:
    if isinstance(value, Lost):
        return value.record
    if name in STANDARD and STANDARD[name] is value:
        return {"standard": True}
    if is_plain(value):
        return {"value": value}
    address = address_of(value)
    if is_importable(address):
        return {"import": address}
    what = "which" if callable(value) else f"of type {type(value).__name__}, which"
    warning = (
        f"The formula uses {name!r}, {what} another process cannot import. The estimates are "
        f"saved, but to use data after loading pass gl.load(..., namespace={{{name!r}: ...}})."
    )
    return {"import": address, "carried": Carried(value, warning)}


def from_record(name: str, record: dict[str, Any]) -> Any:
    if "value" in record:
        return record["value"]
    if "standard" in record:
        return STANDARD[name]
    if name in supplied_names():
        return supplied_names()[name]
    if record.get("carried") is not None:
        return record["carried"]
    found = find(*record["import"]) if record["import"] else None
    return Lost(record) if found is None else found

"""Integers in a formula act as integers, and yet never overflow.

A step on integers is also taken on floats. If the two differ, Python's unbounded integers decide:
they tell an overflow, where the floats are right, from the last digits of a large id.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Pow: "pow",
    ast.MatMult: "matmul",
}


def _has_integers(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_has_integers, value))
    if isinstance(value, pd.DataFrame):
        return any(dtype.kind in "iu" for dtype in value.dtypes)
    return getattr(getattr(value, "dtype", None), "kind", None) in ("i", "u")


def _cast(value: Any, dtype: type = float) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_cast(item, dtype) for item in value)
    return value.astype(dtype) if _has_integers(value) else value


def _same(one: Any, other: Any) -> bool:
    one, other = np.asarray(one, dtype=float), np.asarray(other, dtype=float)
    return np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)


def _guarded(step: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The step's value on integers, or on floats where integers would spoil it."""

    def on(dtype: type) -> Any:
        return step(*_cast(args, dtype), **{k: _cast(v, dtype) for k, v in kwargs.items()})

    if not _has_integers([*args, *kwargs.values()]):
        return step(*args, **kwargs)
    try:
        whole = step(*args, **kwargs)
    except Exception:  # Such as a negative power.
        return on(float)
    try:
        if _same(whole, real := on(float)):
            # NumPy's functions do not take Python's unbounded integers.
            unbounded = getattr(whole, "dtype", None) == np.dtype(object)
            return real if unbounded and pd.api.types.infer_dtype(whole) == "integer" else whole
    except Exception:  # Such as an index, or a step that makes text.
        return whole
    with suppress(Exception):
        if _same(whole, on(object)):
            return whole
    return real


def _method(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(owner, name)(*args, **kwargs)


#: The names that guarded code needs.
GUARD_NAMES = {"_guarded": _guarded, "_method": _method, "_operator": operator, "_floats": _cast}


def _code(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


class Guard(ast.NodeTransformer):
    """Sends each operator and call of an expression through `_guarded`."""

    def __init__(self, transforms: set[str]) -> None:
        self.transforms = transforms

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        step = _code(f"_operator.{_OPERATORS[type(node.op)]}")
        return ast.Call(_code("_guarded"), [step, node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        step: list[ast.expr] = [node.func]
        if isinstance(node.func, ast.Name) and node.func.id in self.transforms:
            # A stateful transform may be shown its data only once, so it gets floats.
            floats = ast.Call(_code("_floats"), [ast.List(node.args, ast.Load())], [])
            return ast.Call(node.func, [ast.Starred(floats, ast.Load())], node.keywords)
        if isinstance(node.func, ast.Attribute):
            step = [_code("_method"), ast.Constant(node.func.attr), node.func.value]
        return ast.Call(_code("_guarded"), [*step, *node.args], node.keywords)

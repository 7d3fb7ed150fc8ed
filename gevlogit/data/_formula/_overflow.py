"""Integers in a formula: they act as integers, and yet never overflow.

Each operator and call is tried on the integers and on the same numbers as floats. Where the two
differ, Python's own unbounded integers tell an overflow or a truncation, for which the floats are
right, from a step that needs integers, such as ``astype(str)`` or the remainder of a large id.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from functools import partial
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
_LARGEST = 2.0**63


def _is_integer(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_is_integer, value))
    if type(value) is dict:
        return any(map(_is_integer, value.values()))
    if isinstance(value, pd.DataFrame):
        return any(dtype.kind in "iu" for dtype in value.dtypes)
    return isinstance(value, pd.Series | np.ndarray | np.generic) and value.dtype.kind in "iu"


def _cast(value: Any, dtype: type) -> Any:
    if not _is_integer(value):
        return value
    if isinstance(value, dict):
        return {key: _cast(item, dtype) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_cast(item, dtype) for item in value)
    return value.astype(dtype)


def _numbers(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
        if array.dtype == object and pd.api.types.infer_dtype(array.ravel()) != "string":
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array.astype(float, copy=False) if array.dtype.kind in "biuf" else None


def _agree(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None or a.shape != b.shape:
        return False
    return np.array_equal(a, b) or np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The function's answer on integers, or on floats where integers would spoil it."""
    if not any(map(_is_integer, (*args, *kwargs.values()))):
        return function(*args, **kwargs)

    def on(dtype: type) -> Any:
        return function(
            *(_cast(a, dtype) for a in args), **{k: _cast(v, dtype) for k, v in kwargs.items()}
        )

    try:
        whole = function(*args, **kwargs)
    except Exception:
        return on(float)
    one_step = isinstance(function, np.ufunc) or function in _ARITHMETIC
    if one_step and getattr(whole, "dtype", None) == np.float64:
        return whole
    found = _numbers(whole)
    if found is None:
        return whole
    try:
        real = on(float)
    except Exception:
        return whole
    expected = _numbers(real)
    if expected is None:
        return whole
    if _agree(found, expected):
        return real if getattr(whole, "dtype", None) == np.dtype(object) else whole
    if (np.abs(expected) >= _LARGEST).any():
        return real
    try:
        return whole if _agree(found, _numbers(on(object))) else real
    except Exception:
        return real


def _method(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    return getattr(owner, name)(*args, **kwargs)


def _call_method(name: str, owner: Any, /, *args: Any, **kwargs: Any) -> Any:
    if _is_integer(owner):
        return call(partial(_method, name), owner, *args, **kwargs)
    return call(getattr(owner, name), *args, **kwargs)


def _negative(value: Any) -> Any:
    return call(operator.neg, value)


_ARITHMETIC = [getattr(operator, name) for name in _OPERATORS.values()]

#: The names that guarded code needs.
GUARD_NAMES = {
    "_call": call,
    "_call_method": _call_method,
    "_negative": _negative,
    "_operator": operator,
    "_floats": partial(_cast, dtype=float),
}


def _named(name: str, *args: ast.expr, keywords: Any = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


class Guard(ast.NodeTransformer):
    """Sends each step of an expression that could overflow through `call`."""

    def __init__(self, transforms: set[str]) -> None:
        self.transforms = transforms

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        step = ast.Attribute(
            ast.Name("_operator", ast.Load()), _OPERATORS[type(node.op)], ast.Load()
        )
        return _named("_call", step, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _named("_negative", node.operand) if isinstance(node.op, ast.USub) else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        function = node.func
        if isinstance(function, ast.Name) and function.id in self.transforms:
            # A stateful transform may be shown its data only once.
            node.args = [
                a if isinstance(a, ast.Starred) else _named("_floats", a) for a in node.args
            ]
            for keyword in node.keywords:
                keyword.value = _named("_floats", keyword.value)
            return node
        if isinstance(function, ast.Attribute):
            owner = (ast.Constant(function.attr), function.value)
            return _named("_call_method", *owner, *node.args, keywords=node.keywords)
        return _named("_call", function, *node.args, keywords=node.keywords)

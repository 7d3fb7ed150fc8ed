"""The types in which a factor's code sees its columns, so that it always means the same.

A column's *kind* is what it held in the fit, and other tables' columns are converted to it. Numbers
may come in any dtype, and times in any unit and zone. Text must come as text, because a number no
longer tells whether it was "1" or "01".

Integers stay integers, so that ``years[educ]`` works, and yet never overflow.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from gevlogit._errors import DataError, show
from gevlogit._types import Floats, Label
from gevlogit.data._formula._names import UserValue, parse_code
from gevlogit.data._labels import (
    encode,
    label_index,
    locate,
    not_found,
    plain,
    refuse_respelt,
)
from gevlogit.data._values import as_flags, as_numbers, as_variable, is_categorical

#: A kind's name; a categorical's (categories, ordered); or a Timestamp or Timedelta that has the
#: right unit and zone. Files of formats 1 and 2 also have "text", "code", "float32" and "float16".
ColumnKind: TypeAlias = Any

#: The kinds of floats with less than double precision, by their size in bytes.
_SHORT_KINDS = {2: "decimal16", 4: "decimal32"}
NUMERIC_KINDS = ("number", "integer", "float64", "float32", "float16", *_SHORT_KINDS.values())
#: The end of an ISO time that has a zone, such as ":30+01:00".
_ZONE_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d*)$"


def kind_of(values: pd.Series) -> ColumnKind:
    """Tell a column's kind. It is "any" if no conversion is known."""
    if is_categorical(values):
        return [plain(label) for label in values.dtype.categories], bool(values.dtype.ordered)
    inferred = types.infer_dtype(values)
    if inferred == "boolean":
        return "flag"
    if types.is_numeric_dtype(values.dtype):
        return _float_kind(values) or "number"
    if inferred == "string":
        return "string"
    first = next(iter(values.dropna()), None) if values.dtype.kind in "mM" else None
    if isinstance(first, pd.Timestamp):
        return pd.Timestamp(0, tz=first.tz).as_unit(first.unit)
    if isinstance(first, pd.Timedelta):
        return pd.Timedelta(0).as_unit(first.unit)
    return "date" if inferred == "date" else "any"


def as_kind(values: pd.Series, kind: ColumnKind, as_labels: bool) -> pd.Series:
    """Convert a column to the ``kind`` that it had in the fit, or refuse if that is in doubt.

    ``as_labels`` says that the code treats it as labels, and never as numbers.
    """
    if isinstance(kind, pd.Timestamp | pd.Timedelta):
        return _as_time(values, kind)
    if not isinstance(kind, str):
        return _as_categorical(values, *kind)
    if kind == "date":
        return _as_time(values, pd.Timestamp(0).as_unit("s")).dt.date
    if kind == "flag":
        return _as_flag(values)
    if kind in ("string", "text", "code"):
        return _as_text(values, kind)
    if kind == "integer":
        return as_integers(values)
    if kind in ("float32", "float16"):
        return pd.Series(as_numbers(values).astype(kind if as_labels else float), name=values.name)
    if kind == "number":
        if not types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype):
            return pd.Series(as_numbers(values), name=values.name)
        return values if as_labels else as_variable(values)
    if kind in NUMERIC_KINDS:
        return pd.Series(as_decimals(values, kind), name=values.name, copy=False)
    is_boolean = types.is_bool_dtype(values.dtype) or types.infer_dtype(values) == "boolean"
    return values.astype(bool) if is_boolean and not as_labels else values


def _mismatch(values: pd.Series, held: str, remedy: str) -> DataError:
    return DataError(
        f"Column {show(values.name)} held {held} in the fit, but here holds values such as "
        f"{show(next(iter(values.dropna()), None))}. {remedy}"
    )


# Flags and labels


def _not_text(values: pd.Series) -> DataError:
    """Make the error for numbers in a column that held text."""
    remedy = (
        'The number 1 may have been "1" or "01". Give the same text: read_csv takes '
        f"dtype={{{values.name!r}: str}}."
    )
    return _mismatch(values, "text", remedy)


def _as_flag(values: pd.Series) -> pd.Series:
    """Convert a column that held True and False. Other numbers stay, for effects to move it."""
    flags = as_flags(values)
    if (flags >= 0).all():
        return pd.Series(flags == 1, name=values.name)
    if (flags < 0).any() and not types.is_numeric_dtype(values.dtype):
        raise _mismatch(values[flags < 0], "True and False", "Recode it as those.")
    return as_variable(values)


def _as_text(values: pd.Series, kind: str) -> pd.Series:
    """Convert a column that held text."""
    if types.infer_dtype(values) == "string":
        return values
    codes, labels = encode(values)
    # A saved kind "text" says that no label of the fit had a spelling that reading it would lose.
    if kind != "text" and not all(isinstance(label, str) for label in labels):
        raise _not_text(values)
    texts = [str(label).removesuffix(" 00:00:00") for label in labels]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], name=values.name)


def _as_categorical(values: pd.Series, categories: list[Label], ordered: bool) -> pd.Series:
    """Convert a column to the fit's categories. New ones go last, unless those were ordered."""
    codes, labels = encode(values)
    where = locate(labels, categories)
    if unseen := not_found(labels, where):
        were_text = all(isinstance(label, str) for label in categories)
        if were_text and not all(isinstance(label, str) for label in unseen):
            raise _not_text(values)
        refuse_respelt(unseen, categories, f"the labels of {show(values.name)} here and in the fit")
        if ordered:
            raise DataError(
                f"Column {show(values.name)} holds {show(unseen[0])}, which has no place in the "
                "order of its categories in the fit. Recode it as one of them."
            )
    where[where < 0] = len(categories) + np.arange(len(unseen))
    known = label_index([*categories, *unseen])
    return pd.Series(
        pd.Categorical.from_codes(np.append(where, -1)[codes], known, ordered), name=values.name
    )


# Times


def as_times(values: UserValue) -> UserValue:
    """Give dates that are held as Python objects, as Arrow's are, a dtype that has ``.dt``."""
    if isinstance(values, pd.Series) and values.dtype == object:
        if types.infer_dtype(values) in ("date", "datetime"):
            return pd.to_datetime(values)
        if types.infer_dtype(values) == "timedelta":
            return pd.to_timedelta(values)
    return values


def _parse_times(values: pd.Series, are_durations: bool) -> pd.Series:
    """Read times or durations from objects or text. Raises ValueError for text that is neither."""
    if not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):
        values = values.astype(object)
    if types.infer_dtype(values) != "string":
        return as_times(values)
    if are_durations:
        return pd.to_timedelta(values)
    # Only ISO dates tell the day from the month. Offsets may change with the season.
    has_zone = values.dropna().str.contains(_ZONE_OFFSET).all()
    return pd.to_datetime(values, format="ISO8601", utc=bool(has_zone))


def _as_time(values: pd.Series, like: pd.Timestamp | pd.Timedelta) -> pd.Series:
    """Convert a column to times or durations in the unit and the zone of ``like``."""
    times, are_durations = values, isinstance(like, pd.Timedelta)
    with suppress(ValueError):
        times = _parse_times(values, are_durations)
    if are_durations:
        if times.dtype.kind != "m":
            raise _mismatch(values, "durations", "Convert it with pd.to_timedelta.")
        return times.dt.as_unit(like.unit)
    if times.dtype.kind != "M":
        raise _mismatch(values, "times", "Convert it with pd.to_datetime.")
    if (times.dt.tz is None) != (like.tz is None):
        held = "times with no zone" if like.tz is None else f"times in the zone {like.tz}"
        raise _mismatch(values, held, "Set the zone with .dt.tz_localize(zone); None removes one.")
    times = times.dt.as_unit(like.unit)
    return times if like.tz is None else times.dt.tz_convert(like.tz)


# Floats


def _float_kind(values: pd.Series) -> str | None:
    if values.dtype.kind != "f":
        return None
    return _SHORT_KINDS.get(getattr(values.dtype, "itemsize", 8), "float64")


def as_decimals(values: pd.Series, kind: ColumnKind = None) -> Floats:
    """Return numbers in double precision, with a float32's 0.1 as 0.1 and not as 0.10000000149.

    ``kind`` is the column's in the fit, whose values may since have been widened.
    """
    numbers = as_numbers(values)
    if _float_kind(values) in _SHORT_KINDS.values():
        kind = _float_kind(values)
    if kind not in _SHORT_KINDS.values():
        return numbers
    # Round to the digits that the short type is sure to hold, and keep that where it maps back.
    short = np.finfo(kind.replace("decimal", "float"))
    with np.errstate(all="ignore"):
        shift = 10.0 ** np.maximum(short.precision - 1 - np.floor(np.log10(np.abs(numbers))), 0)
        decimals = np.round(numbers * shift) / shift
        return np.where(decimals.astype(short.dtype) == numbers, decimals, numbers)


# Integers


def holds_integers(values: pd.Series) -> bool:
    if values.dtype == object:
        return types.infer_dtype(values) == "integer"
    return values.dtype.kind in "iu"


def as_integers(values: pd.Series) -> pd.Series:
    """Convert whole numbers to 64-bit integers. With a fraction or a blank, return floats."""
    if values.dtype == np.int64:
        return values
    if holds_integers(values) and not values.hasnans:
        fits = not len(values) or -(2**63) <= int(values.min()) <= int(values.max()) < 2**63
        return values.astype(np.int64 if fits else object)
    floats = as_numbers(values)
    are_whole = (floats == np.trunc(floats)).all() and np.abs(floats).max(initial=0) <= 2**53
    return pd.Series(floats.astype(np.int64) if are_whole else floats, name=values.name)


def _has_integers(value: UserValue) -> bool:
    """Tell whether a value is an array or a table of integers, or a list that holds one."""
    if type(value) in (list, tuple):
        return any(map(_has_integers, value))
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [getattr(value, "dtype", None)]
    return any(getattr(dtype, "kind", None) in ("i", "u") for dtype in dtypes)


def cast_integers(value: UserValue, dtype: type = float) -> UserValue:
    """Convert the arrays of integers in a value, and leave the rest."""
    if type(value) in (list, tuple):
        return type(value)(cast_integers(item, dtype) for item in value)
    return value.astype(dtype) if _has_integers(value) else value


def without_overflow(step: Callable[..., UserValue], /, *args: object, **kwargs: object) -> Any:
    """Return a step's value on integers, or on floats where integers would spoil it.

    The step is taken on both. If they differ, Python's unbounded integers decide: they tell an
    overflow, where the floats are right, from the last digits of a large id, where they are not.
    """

    def taken_on(dtype: type) -> UserValue:
        keywords = {name: cast_integers(value, dtype) for name, value in kwargs.items()}
        return step(*cast_integers(args, dtype), **keywords)

    def agree(one: UserValue, other: UserValue) -> bool:
        one, other = np.asarray(one, dtype=float), np.asarray(other, dtype=float)
        return np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)

    if not _has_integers([*args, *kwargs.values()]):
        return step(*args, **kwargs)
    try:
        on_integers = step(*args, **kwargs)
    except Exception:  # Such as a negative power.
        return taken_on(float)
    try:
        on_floats = taken_on(float)
        if agree(on_integers, on_floats):
            # NumPy's functions could not go on with Python's unbounded integers.
            are_objects = getattr(on_integers, "dtype", None) == np.dtype(object)
            return on_floats if are_objects and holds_integers(on_integers) else on_integers
    except Exception:  # Such as an index, or a step that makes text.
        return on_integers
    with suppress(Exception):
        if agree(on_integers, taken_on(object)):
            return on_integers
    return on_floats


class OverflowGuard(ast.NodeTransformer):
    """Sends each call in some code, and each operator that can overflow, through a guard.

    The code then needs `without_overflow` as ``_guarded``, and `cast_integers` as ``_floats``.
    """

    def __init__(self, transforms: Collection[str]) -> None:
        self.transforms = transforms

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Write ``x * y`` as ``_guarded(lambda a, b: a * b, x, y)``."""
        self.generic_visit(node)
        if not isinstance(node.op, ast.Add | ast.Sub | ast.Mult | ast.Pow | ast.MatMult):
            return node
        operation = ast.unparse(ast.BinOp(ast.Name("a"), node.op, ast.Name("b")))
        step = parse_code(f"lambda a, b: {operation}")
        return ast.Call(parse_code("_guarded"), [step, node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Write ``f(x)`` as ``_guarded(f, x)``. A method's owner becomes one more argument."""
        self.generic_visit(node)
        callee, args = node.func, node.args
        if isinstance(callee, ast.Name) and callee.id in self.transforms:
            # A stateful transform may be shown its data only once, so it gets floats.
            floats = ast.Call(parse_code("_floats"), [ast.List(args, ast.Load())], [])
            return ast.Call(callee, [ast.Starred(floats, ast.Load())], node.keywords)
        if isinstance(callee, ast.Attribute):
            method = f"lambda owner, /, *args, **kwargs: owner.{callee.attr}(*args, **kwargs)"
            args = [callee.value, *args]
            callee = parse_code(method)
        return ast.Call(parse_code("_guarded"), [callee, *args], node.keywords)

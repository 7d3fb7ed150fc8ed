"""The kind of values that a column held in the fit, which other tables' columns must hold too.

Numbers may come in any dtype, and times in any unit and zone. Text must come as text, because a
number no longer tells whether it was "1" or "01".
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from gevlogit._errors import DataError, show
from gevlogit._types import Floats
from gevlogit.data._values import (
    as_flags,
    as_numbers,
    as_variable,
    encode,
    fold,
    label_index,
    locate,
    not_found,
    plain,
    refuse_look_alikes,
)

_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d*)$"
#: The kinds of floats that have less than double precision, by their size in bytes.
_SHORT_KINDS = {2: "decimal16", 4: "decimal32"}
NUMERIC_KINDS = ("number", "integer", "float64", "float32", "float16", *_SHORT_KINDS.values())


def as_decimals(values: pd.Series, kind: Any = None) -> Floats:
    """Numbers in double precision, with a float32's 0.1 as 0.1 and not as 0.10000000149.

    ``kind`` is the column's in the fit, whose values may since have been widened.
    """
    numbers = as_numbers(values)
    own_kind = _float_kind(values)
    kind = own_kind if own_kind in _SHORT_KINDS.values() else kind
    if kind not in _SHORT_KINDS.values():
        return numbers
    short = np.finfo(kind.replace("decimal", "float"))
    with np.errstate(all="ignore"):
        shift = 10.0 ** np.maximum(short.precision - 1 - np.floor(np.log10(np.abs(numbers))), 0)
        decimals = np.round(numbers * shift) / shift
        return np.where(decimals.astype(short.dtype) == numbers, decimals, numbers)


def _float_kind(values: pd.Series) -> str | None:
    if values.dtype.kind != "f":
        return None
    return _SHORT_KINDS.get(getattr(values.dtype, "itemsize", 8), "float64")


def holds_integers(values: pd.Series) -> bool:
    return values.dtype.kind in "iu" or (
        values.dtype == object and types.infer_dtype(values) == "integer"
    )


def as_integers(values: pd.Series) -> pd.Series:
    """Whole numbers as 64-bit integers. With a fraction or a gap among them, they are floats."""
    if values.dtype == np.int64:
        return values
    if holds_integers(values) and not values.hasnans:
        fits = not len(values) or -(2**63) <= int(values.min()) <= int(values.max()) < 2**63
        return values.astype(np.int64) if fits else values.astype(object)
    floats = as_numbers(values)
    whole = (floats == np.trunc(floats)).all() and np.abs(floats).max(initial=0) <= 2**53
    return pd.Series(floats.astype(np.int64) if whole else floats, name=values.name)


def as_times(values: Any) -> Any:
    """Dates held as Python objects, as Arrow hands them over, in a dtype that has ``.dt``."""
    if isinstance(values, pd.Series) and values.dtype == object:
        if types.infer_dtype(values) in ("date", "datetime"):
            return pd.to_datetime(values)
        if types.infer_dtype(values) == "timedelta":
            return pd.to_timedelta(values)
    return values


def kind_of(values: pd.Series) -> Any:
    """A kind's name, a categorical's (categories, ordered), or a time in the right unit and zone.

    Saved files may also hold the kinds "text", "code", "float32" and "float16".
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [plain(label) for label in values.dtype.categories], bool(values.dtype.ordered)
    held = types.infer_dtype(values)
    if held == "boolean":
        return "flag"
    if types.is_numeric_dtype(values.dtype):
        return _float_kind(values) or "number"
    if held == "string":
        return "string"
    first = next(iter(values.dropna()), None) if values.dtype.kind in "mM" else None
    if isinstance(first, pd.Timestamp):
        return pd.Timestamp(0, tz=first.tz).as_unit(first.unit)
    if isinstance(first, pd.Timedelta):
        return pd.Timedelta(0).as_unit(first.unit)
    return "date" if held == "date" else "any"


def _mismatch(values: pd.Series, held: str, remedy: str) -> DataError:
    return DataError(
        f"Column {show(values.name)} held {held} in the fit, but here holds values such as "
        f"{show(next(iter(values.dropna()), None))}. {remedy}"
    )


def _not_text(values: pd.Series) -> DataError:
    remedy = (
        'The number 1 may have been "1" or "01". Give the same text: read_csv takes '
        f"dtype={{{values.name!r}: str}}."
    )
    return _mismatch(values, "text", remedy)


def _read_times(values: pd.Series, span: bool) -> pd.Series:
    if not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):
        values = values.astype(object)
    if types.infer_dtype(values) != "string":
        return as_times(values)
    if span:
        return pd.to_timedelta(values)
    # Only ISO dates tell the day from the month. Offsets may change with the season.
    zoned = values.dropna().str.contains(_OFFSET).all()
    return pd.to_datetime(values, format="ISO8601", utc=bool(zoned))


def _as_time(values: pd.Series, like: pd.Timestamp | pd.Timedelta) -> pd.Series:
    """Times or durations in the unit and the zone of ``like``."""
    times, span = values, isinstance(like, pd.Timedelta)
    with suppress(ValueError):
        times = _read_times(values, span)
    if times.dtype.kind != ("m" if span else "M"):
        held, convert = ("durations", "to_timedelta") if span else ("times", "to_datetime")
        raise _mismatch(values, held, f"Convert it with pd.{convert}.")
    if isinstance(like, pd.Timedelta):
        return times.dt.as_unit(like.unit)
    if (times.dt.tz is None) != (like.tz is None):
        held = "times with no zone" if like.tz is None else f"times in the zone {like.tz}"
        raise _mismatch(values, held, "Set the zone with .dt.tz_localize(zone); None removes one.")
    times = times.dt.as_unit(like.unit)
    return times if like.tz is None else times.dt.tz_convert(like.tz)


def _as_flag(values: pd.Series) -> pd.Series:
    flags = as_flags(values)
    if (flags >= 0).all():
        return pd.Series(flags == 1, name=values.name)
    if (flags < 0).any() and not types.is_numeric_dtype(values.dtype):
        raise _mismatch(values[flags < 0], "True and False", "Recode it as those.")
    return as_variable(values)


def _as_text(values: pd.Series, kind: str) -> pd.Series:
    if types.infer_dtype(values) == "string":
        return values
    codes, labels = encode(values)
    # A saved kind "text" says that no label of the fit had a spelling that reading it would lose.
    if kind != "text" and not all(isinstance(label, str) for label in labels):
        raise _not_text(values)
    texts = [str(label).removesuffix(" 00:00:00") for label in labels]
    return pd.Series(np.array([*texts, None], dtype=object)[codes], name=values.name)


def _as_categorical(values: pd.Series, categories: list[Any], ordered: bool) -> pd.Series:
    codes, labels = encode(values)
    where = locate(labels, categories)
    unseen = not_found(labels, where)
    spellings = {fold(label): label for label in categories} if unseen else {}
    for label in unseen:
        if not isinstance(label, str) and all(isinstance(known, str) for known in categories):
            raise _not_text(values)
        if fold(label) in spellings:
            what = f"the labels of {show(values.name)} here and in the fit"
            refuse_look_alikes([label, spellings[fold(label)]], what)
    if unseen and ordered:
        raise DataError(
            f"Column {show(values.name)} holds {show(unseen[0])}, which has no place in the order "
            "of its categories in the fit. Recode it as one of them."
        )
    where[where < 0] = len(categories) + np.arange(len(unseen))
    known = label_index([*categories, *unseen])
    return pd.Series(
        pd.Categorical.from_codes(np.append(where, -1)[codes], known, ordered), name=values.name
    )


def as_kind(values: pd.Series, kind: Any, as_labels: bool) -> pd.Series:
    """The column in the form that it had in the fit, so that an expression means the same."""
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
    flags = types.is_bool_dtype(values.dtype) or types.infer_dtype(values) == "boolean"
    return values.astype(bool) if flags and not as_labels else values

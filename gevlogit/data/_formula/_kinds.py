"""The kind of values that a column held in the fit, to which other tables' columns are brought."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, show, warn
from gevlogit.data._values import (
    as_flags,
    as_numbers,
    as_variable,
    encode,
    label_index,
    locate,
    not_found,
    plain,
)

#: Text that a file's reader would turn into a number, a flag or a date that is spelt otherwise.
_CODE = re.compile(
    r"\s*([-+]?0\d.*|\+[\d.]+|-?\d*\.(\d*0)?|-?\.\d+|-?[\d.]+[eE][-+]?\d+|true|false|TRUE|FALSE"
    r"|(?!\d{4}-\d\d-\d\d$)\d+[-/.]\d+[-/.]\d.*)\s*"
)
_OFFSET = r":\d\d(?:\.\d+)? ?(?:Z|[-+]\d\d:?\d*)$"
NARROW = ("float16", "float32")


def float_kind(values: pd.Series) -> str | None:
    bits = 8 * getattr(values.dtype, "itemsize", 8)
    return f"float{min(bits, 64)}" if values.dtype.kind == "f" else None


def _has_codes(labels: Any) -> bool:
    return any(isinstance(label, str) and _CODE.fullmatch(label) for label in labels)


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

    Older files know only "number", "text", "any" and categoricals.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [plain(label) for label in values.dtype.categories], bool(values.dtype.ordered)
    held = types.infer_dtype(values)
    if held == "boolean":
        return "flag"
    if types.is_numeric_dtype(values.dtype):
        return float_kind(values) or "number"
    if held == "string":
        return "code" if _has_codes(values.unique()) else "text"
    first = values.iloc[0] if values.dtype.kind in "mM" and len(values) else None
    if isinstance(first, pd.Timestamp):
        return pd.Timestamp(0, tz=first.tz).as_unit(first.unit)
    if isinstance(first, pd.Timedelta):
        return pd.Timedelta(0).as_unit(first.unit)
    return "date" if held == "date" else "any"


def _mismatch(values: pd.Series, held: str, remedy: str) -> str:
    return (
        f"Column {show(values.name)} held {held} in the fit, but here holds values such as "
        f"{show(values.iloc[0])}. {remedy}"
    )


def _lost_spelling(values: pd.Series) -> str:
    remedy = (
        'The number 1 does not match the text "01". Give it as the same text: read_csv takes '
        f"dtype={{{values.name!r}: str}}."
    )
    return _mismatch(values, "text whose spelling matters", remedy)


def _read_times(values: pd.Series, span: bool) -> pd.Series:
    if not isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype):
        values = values.astype(object)
    if types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float", "boolean"):
        raise TypeError("a number has no unit of time")
    if span:
        return pd.to_timedelta(values)
    if values.dtype.kind == "M":
        return values
    # Only ISO dates tell the day from the month. Offsets may change with the season.
    zoned = values.astype(str).str.contains(_OFFSET).all()
    return pd.to_datetime(values, format="ISO8601", utc=bool(zoned))


def _as_time(values: pd.Series, like: Any) -> pd.Series:
    """Times or durations in the unit and the zone of ``like``."""
    span, zone = isinstance(like, pd.Timedelta), getattr(like, "tz", None)
    held = "durations" if span else f"times in the zone {zone}" if zone else "times with no zone"
    try:
        times = _read_times(values, span)
        converted = times.dt.as_unit(like.unit)
    except (ValueError, TypeError, AttributeError) as error:
        remedy = f"Convert it with pd.to_{'timedelta' if span else 'datetime'}."
        raise DataError(_mismatch(values, held, remedy)) from error
    if ((converted != times) & times.notna()).any():
        remedy = f"They are cut to the fit's unit, as .dt.floor({like.unit!r}) does."
        warn(_mismatch(values, held, remedy), ValueWarning)
    if not span and (times.dt.tz is None) != (zone is None):
        remedy = (
            "They are taken as their clocks show them. Set the zone with .dt.tz_localize(zone), "
            "where None removes one."
        )
        warn(_mismatch(values, held, remedy), ValueWarning)
        return converted.dt.tz_localize(None)
    return converted.dt.tz_convert(zone) if zone else converted


def _as_text(label: Any) -> str:
    return label if isinstance(label, str) else str(label).removesuffix(" 00:00:00")


def as_kind(values: pd.Series, kind: Any, as_labels: bool) -> pd.Series:
    """The column in the form that it had in the fit, so that an expression means the same."""
    if isinstance(kind, pd.Timestamp | pd.Timedelta):
        return _as_time(values, kind)
    if kind == "date":
        dates = types.infer_dtype(values) == "date"
        return values if dates else _as_time(values, pd.Timestamp(0).as_unit("s")).dt.date
    if kind == "flag":
        read = as_flags(values)
        if (read >= 0).all():
            return pd.Series(read == 1, name=values.name)
        if (read < 0).any() and not types.is_numeric_dtype(values.dtype):
            raise DataError(_mismatch(values[read < 0], "True and False", "Recode it as those."))
        return as_variable(values)
    if kind in (*NARROW, "float64"):
        dtype = kind if as_labels else float
        return pd.Series(as_numbers(values).astype(dtype, copy=False), name=values.name, copy=False)
    if kind == "any":
        flags = types.is_bool_dtype(values.dtype) or types.infer_dtype(values) == "boolean"
        return values.astype(bool) if flags and not as_labels else values
    if kind == "integer":
        return as_integers(values)
    if kind == "number":
        if not types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype):
            return pd.Series(as_numbers(values), name=values.name)
        return values if as_labels else as_variable(values)
    if kind in ("text", "code") and types.infer_dtype(values) == "string":
        return values
    codes, labels = encode(values)
    if kind in ("text", "code"):
        if kind == "code" and not all(isinstance(label, str) for label in labels):
            warn(_lost_spelling(values), ValueWarning)
        texts = np.array([*map(_as_text, labels), None], dtype=object)
        return pd.Series(texts[codes], name=values.name)
    categories, ordered = kind
    where = locate(labels, categories)
    unseen = not_found(labels, where)
    dated = any(isinstance(label, pd.Timestamp) for label in unseen)
    if not all(isinstance(label, str) for label in unseen) and (
        _has_codes(categories) or (dated and isinstance(categories[0], str))
    ):
        raise DataError(_lost_spelling(values))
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

"""Single values that JSON lacks, each as a tag and plain content."""

from __future__ import annotations

import datetime
import decimal
import fractions
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
    "fraction": (fractions.Fraction, fractions.Fraction),
    "complex": (complex, complex),
}
_NUMPY = (np.bool_, np.number, np.datetime64)


def tagged(value: Any) -> tuple[str, Any] | None:
    """None if the value is of no type known here."""
    kind = type(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    if isinstance(value, _NUMPY):
        return "numpy", [value.dtype.str, value.tobytes().hex()]
    if kind in (pd.Timestamp, datetime.datetime):
        stamp = pd.Timestamp(value)
        return "moment", [stamp.to_datetime64(), stamp.tz, kind is pd.Timestamp]
    if kind is pd.Timedelta:
        return "duration", value.to_timedelta64()
    if kind is datetime.timedelta:
        return "days", [value.days, value.seconds, value.microseconds]
    if kind is pd.Interval:
        return "interval", [value.left, value.right, value.closed]
    if kind is pd.Period:
        return "period", [str(value), value.freqstr]
    if kind in (bytes, np.bytes_):
        return "bytes", value.hex()
    if isinstance(value, datetime.tzinfo):
        return _zone(value)
    return next(((tag, str(value)) for tag, (own, _) in _TEXT.items() if kind is own), None)


def _zone(zone: datetime.tzinfo) -> tuple[str, Any] | None:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return "zone", name
    file = getattr(zone, "_filename", None)
    if file:
        return "zone", "dateutil/" + file.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return None if offset is None else ("offset", offset)


def _moment(utc: np.datetime64, zone: datetime.tzinfo | None, is_pandas: bool) -> Any:
    stamp = pd.Timestamp(utc)
    if zone is not None:
        stamp = stamp.tz_localize("UTC").tz_convert(zone)
    return stamp if is_pandas else stamp.to_pydatetime()


READERS: dict[str, Callable[[Any], Any]] = {
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "numpy": lambda c: np.frombuffer(bytes.fromhex(c[1]), c[0])[0],
    "moment": lambda c: _moment(*c),
    "duration": pd.Timedelta,
    "days": lambda c: datetime.timedelta(*c),
    "interval": lambda c: pd.Interval(*c),
    "period": lambda c: pd.Period(*c),
    "bytes": bytes.fromhex,
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "offset": datetime.timezone,
    **{tag: reader for tag, (_, reader) in _TEXT.items()},
    # Only format 1 wrote these.
    "timestamp": lambda c: pd.Timestamp(c[0]).tz_convert(c[1]) if c[1] else pd.Timestamp(c[0]),
    "timedelta": pd.Timedelta,
}

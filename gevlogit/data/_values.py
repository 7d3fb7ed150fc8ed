"""What a column holds: numbers, flags or labels, whatever its dtype."""

from __future__ import annotations

import decimal
import enum
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, Floats, Ints

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE | re.ASCII)
_DRESSED = re.compile(
    r"['=\"(+−–-]*\s*([$€£¥₹]|[A-Z]{3}\s)?\s*[+−–-]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?"
    r"\s*([%$€£¥₹)\"-]|\s[A-Z]{3})?"
)
_CODE = re.compile(r"0\d+")
_MANY_LEVELS = 15
_FLAGS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "false", "f", "no", "n"], 0.0),
}


def plain(value: Any) -> Any:
    """A label as a Python value, with 1.0 written 1 so that names do not depend on dtypes."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | decimal.Decimal) and abs(float(value)) < 2**53 and value % 1 == 0:
        return int(value)
    return value


def sort_labels(labels: Iterable[Any]) -> list[Any]:
    items = list(labels)
    try:
        return sorted(items)
    except TypeError:
        return sorted(items, key=lambda item: (type(item).__name__, str(item)))


def label_index(labels: Sequence[Any], name: Any = None) -> pd.Index:
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def _unknown_type(values: pd.Series, kind: Any) -> DataError:
    return DataError(
        f"Column {show(values.name)} holds values of type {kind}, which are neither numbers nor "
        "labels. Make a column of numbers or text from it, and use that."
    )


def _check_dtype(values: pd.Series) -> None:
    dtype = values.dtype
    nested = getattr(getattr(dtype, "pyarrow_dtype", None), "num_fields", 0)
    if nested or dtype.kind in "cV":
        raise _unknown_type(values, dtype)


def _factorize(values: pd.Series) -> tuple[Ints, Any]:
    _check_dtype(values)
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        odd = (type(value).__name__ for value in values if not types.is_hashable(value))
        raise _unknown_type(values, next(odd, values.dtype)) from error
    for kind in set(map(type, uniques.tolist())) if values.dtype == object else ():
        # No other table could match an object that equals only itself.
        is_unmatched = kind.__eq__ is object.__eq__ and not issubclass(kind, enum.Enum)
        if is_unmatched or issubclass(kind, complex):
            raise _unknown_type(values, kind.__name__)
    return codes, uniques


def encode(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Each row's code (−1 if missing) and the labels in use, in sorted or category order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, labels = values.array.codes, [plain(v) for v in values.array.categories]
        order = np.flatnonzero(np.bincount(codes + np.int32(1), minlength=len(labels) + 1)[1:])
    else:
        codes, uniques = _factorize(values)
        labels = [plain(v) for v in uniques.tolist()]
        position = {label: k for k, label in enumerate(labels)}
        order = np.array([position[label] for label in sort_labels(labels)], dtype=np.intp)
    recode = np.full(len(labels) + 1, -1, dtype=np.int32)
    recode[order] = np.arange(len(order))
    return recode[codes], [labels[k] for k in order]


def count_labels(codes: Ints, labels: list[Any]) -> Counter[Any]:
    """The rows that hold each label, given what `encode` returns."""
    counts = np.bincount(codes + 1)[1:]
    return Counter(dict(zip(labels, counts.tolist(), strict=True)))


@dataclass
class Levels:
    """The values that a column takes; ``declared`` is a categorical's own order."""

    values: list[Any] = field(default_factory=list)
    declared: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series, values: list[Any] | None = None) -> Levels:
        found = cls(encode(column)[1] if values is None else values)
        if isinstance(column.dtype, pd.CategoricalDtype):
            found.declared = [plain(value) for value in column.dtype.categories]
            found.ordered = bool(column.dtype.ordered)
        return found

    @classmethod
    def merged(cls, parts: Sequence[Levels]) -> Levels:
        first = parts[0]
        if len(parts) == 1:
            return first
        seen = {value for part in parts for value in part.values}
        if first.declared is not None and all(part.declared == first.declared for part in parts):
            return cls([v for v in first.declared if v in seen], first.declared, first.ordered)
        return cls(sort_labels(seen))

    @property
    def has_order(self) -> bool:
        return self.ordered or not any(isinstance(value, str) for value in self.values)


def locate(labels: Sequence[Any], known: Sequence[Any]) -> Ints:
    """Where each label stands among the known ones, or −1.

    The number 2 matches the text "2", unless it may as well have been read from a known "02".
    """
    exact = {label: k for k, label in enumerate(known)}
    places = [exact.get(label, -1) for label in labels]
    if -1 in places:
        readings = Counter(map(_number, known))
        spelt = {
            _spelling(label): k
            for k, label in enumerate(known)
            if not isinstance(label, str)
            or (number := _number(label)) is None
            or readings[number] < 2
        }
        places = [
            k if k >= 0 else spelt.get(_spelling(label), -1)
            for k, label in zip(places, labels, strict=True)
        ]
    return np.array(places, dtype=np.int32)


def not_found(labels: Sequence[Any], where: Ints) -> list[Any]:
    """The labels to which `locate` gave no place."""
    return [label for label, k in zip(labels, where, strict=True) if k < 0]


def _spelling(label: Any) -> str:
    text = str(label)
    return text[:-2] if text.endswith(".0") else text


def fold(label: Any) -> str:
    """A label's text without its case, spaces, invisible characters or choice of Unicode form."""
    text = str(label)
    if not text.isascii():
        normal = unicodedata.normalize("NFKC", text)
        text = "".join(char for char in normal if unicodedata.category(char) != "Cf")
    return "".join(text.casefold().split())


def look_alikes(labels: Iterable[Any]) -> list[list[Any]]:
    """Groups of labels that differ only in spaces, case, Unicode form or type."""
    groups: dict[str, list[Any]] = {}
    for label in labels:
        groups.setdefault(fold(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def refuse_look_alikes(labels: Iterable[Any], what: str) -> None:
    """Refuse distinct labels that may be one. ``what`` names them, as in "the levels of brand".

    Callers leave out a categorical's labels, which the user has declared to be distinct.
    """
    for twins in look_alikes(labels):
        # Escapes show a difference that the eye would miss, such as a no-break space.
        spellings = " and ".join(ascii(plain(label)) for label in twins[:4])
        raise DataError(
            f"Among {what}, {spellings} differ only in spaces, case, Unicode form or type. If they "
            "are one, spell them alike, as "
            ".astype('string').str.normalize('NFKC').str.strip().str.lower() mostly does. If they "
            "are distinct, declare that with .astype('category')."
        )


def is_text(values: pd.Series) -> bool:
    return values.dtype == object or (
        types.is_string_dtype(values.dtype) and not isinstance(values.dtype, pd.CategoricalDtype)
    )


def holds_labels(values: pd.Series) -> bool:
    return is_text(values) or isinstance(values.dtype, pd.CategoricalDtype)


def differs_within(group: Ints, values: np.ndarray) -> Bools:
    """Which values differ from the last of their group, such as a case or a chooser."""
    last = np.empty((group.max(initial=0) + 1, *values.shape[1:]), dtype=values.dtype)
    last[group] = values
    return values != last[group]


def missing_rows(values: pd.Series) -> Bools | None:
    """Which rows are missing or blank; None if none is."""
    _check_dtype(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        if values.dtype.kind != "f" or not np.isnan(values.to_numpy().min(initial=0.0)):
            return None
        return np.isnan(values.to_numpy())
    if holds_labels(values):
        codes, uniques = _factorize(values)
        blank = [isinstance(v, str) and not v.strip() for v in uniques.tolist()]
        missing = np.array([*blank, True])[codes]
    elif types.is_float_dtype(values.dtype):
        # Nullable and Arrow floats can hold NaN beside their own missing value.
        missing = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    else:
        missing = values.isna().to_numpy()
    return missing if missing.any() else None


def _number(value: Any) -> float | None:
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    if isinstance(value, str) and not value.strip():
        return np.nan
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        return float(value)
    return None


def _not_numbers(name: Any, value: Any, remedy: str = "") -> DataError:
    return DataError(
        f"Column {show(name)} holds text, such as {show(value)}, where numbers are needed. Make "
        "it numeric: read_csv takes decimal=',', thousands= and na_values=, and currency signs "
        f"and units must be stripped.{remedy}"
    )


def _check_not_numbers(name: Any, uniques: list[Any]) -> None:
    """Refuse text that is mostly numbers, which would otherwise give one dummy per value."""
    odd = [v for v in uniques if _number(v) is None]
    dressed = [v for v in odd if isinstance(v, str) and _DRESSED.fullmatch(v.strip())]
    if len(uniques) > _MANY_LEVELS:
        dressed = dressed or [v for v in odd if isinstance(v, str) and v.strip()[:1].isdigit()]
    if odd and 2 * (len(uniques) - len(odd) + len(dressed)) > len(uniques):
        remedy = f" If its values are categories, write C({name})."
        raise _not_numbers(name, (dressed or odd)[0], remedy)


def _check_not_bytes(values: pd.Series, uniques: list[Any]) -> None:
    """Refuse numbers held as bytes, which would likewise give one dummy each."""
    if all(
        isinstance(v, bytes) and _NUMBER.fullmatch(v.decode("latin-1").strip()) for v in uniques
    ):
        raise _unknown_type(values, "bytes")


def check_not_value_labels(values: pd.Series) -> None:
    """Refuse a categorical that mixes numbers and text, for it may be a number or a factor."""
    categories = getattr(values.dtype, "categories", [])
    texts = [label for label in categories if isinstance(label, str)]
    if texts and any(isinstance(label, numbers.Real) for label in categories):
        raise DataError(
            f"Column {show(values.name)} mixes numbers with labels such as {show(texts[0])}. To "
            "use it as a number, pass convert_categoricals=False to read_stata or read_spss, and "
            "make any code for a missing value NaN. If its values are categories, write "
            f"C({values.name})."
        )


def as_variable(values: pd.Series) -> pd.Series:
    """The column as a formula should see it: float64, bool, or labels left as they are.

    Integers become floats because they overflow in silence under powers and products.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        if types.is_string_dtype(values.dtype.categories):
            _check_not_numbers(values.name, values.dropna().unique().tolist())
        return values
    _check_dtype(values)
    if types.is_bool_dtype(values.dtype) and not values.hasnans:
        return values.astype(bool)
    if types.is_numeric_dtype(values.dtype):
        if values.dtype == np.float64:
            return values
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), name=values.name)
    if not is_text(values):
        return values
    codes, found = _factorize(values)
    uniques = found.tolist()
    if all(isinstance(v, bool | np.bool_) for v in uniques) and codes.min(initial=0) >= 0:
        return values.astype(bool)
    parsed = [_number(v) for v in uniques]
    if None in parsed:
        _check_not_numbers(values.name, uniques)
        _check_not_bytes(values, uniques)
        return values
    if any(isinstance(v, str) and _CODE.fullmatch(v.strip()) for v in uniques):
        return values
    return pd.Series(np.array([*parsed, np.nan], dtype=float)[codes], name=values.name)


def as_numbers(values: pd.Series) -> Floats:
    """A column that can only be numeric, such as a weight."""
    _check_dtype(values)
    if types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, found = _factorize(values)
    parsed = [_number(v) for v in found.tolist()]
    if None in parsed:
        raise _not_numbers(values.name, found[parsed.index(None)])
    return np.array([*parsed, np.nan], dtype=float)[codes]


def as_flags(values: pd.Series) -> Floats:
    """1 for yes, 0 for no, NaN if missing and −1 for anything else."""
    _check_dtype(values)
    if types.is_numeric_dtype(values.dtype):
        flags = as_numbers(values)
        odd = (flags != 0) & (flags != 1) & ~np.isnan(flags)
        return np.where(odd, -1.0, flags) if odd.any() else flags
    codes, found = _factorize(values)
    words = [_spelling(v).strip().casefold() for v in found.tolist()]
    return np.array([*(_FLAGS.get(w, -1.0) if w else np.nan for w in words), np.nan])[codes]

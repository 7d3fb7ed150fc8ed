"""What a column holds: numbers, flags or labels, whatever its dtype."""

from __future__ import annotations

import decimal
import numbers
import re
from collections.abc import Iterable, Sequence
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


def encode(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Each row's code (−1 if missing) and the labels in use, in sorted or category order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, labels = values.array.codes, [plain(v) for v in values.array.categories]
        order = np.flatnonzero(np.bincount(codes + np.int32(1), minlength=len(labels) + 1)[1:])
    else:
        codes, uniques = pd.factorize(values)
        labels = [plain(v) for v in uniques.tolist()]
        position = {label: k for k, label in enumerate(labels)}
        order = np.array([position[label] for label in sort_labels(labels)], dtype=np.intp)
    recode = np.full(len(labels) + 1, -1, dtype=np.int32)
    recode[order] = np.arange(len(order))
    return recode[codes], [labels[k] for k in order]


def locate(labels: Sequence[Any], known: Sequence[Any]) -> Ints:
    """Where each label stands among the known ones, or −1. The text "2" matches the number 2."""
    exact = {label: k for k, label in enumerate(known)}
    found = [exact.get(label, -1) for label in labels]
    if -1 in found:
        spelt = {_spelling(label): k for k, label in enumerate(known)}
        found = [
            k if k >= 0 else spelt.get(_spelling(label), -1)
            for k, label in zip(found, labels, strict=True)
        ]
    return np.array(found, dtype=np.int32)


def _spelling(label: Any) -> str:
    text = str(label)
    return text[:-2] if text.endswith(".0") else text


def look_alikes(labels: Iterable[Any]) -> list[list[Any]]:
    """Groups of labels that differ only by case, spaces or type."""
    groups: dict[str, list[Any]] = {}
    for label in labels:
        groups.setdefault("".join(str(label).casefold().split()), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def is_text(values: pd.Series) -> bool:
    return values.dtype == object or (
        types.is_string_dtype(values.dtype) and not isinstance(values.dtype, pd.CategoricalDtype)
    )


def missing_rows(values: pd.Series) -> Bools | None:
    """Which rows are missing or blank; None if none is."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        if values.dtype.kind != "f" or not np.isnan(values.to_numpy().min(initial=0.0)):
            return None
        return np.isnan(values.to_numpy())
    if is_text(values) or isinstance(values.dtype, pd.CategoricalDtype):
        codes, uniques = pd.factorize(values)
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


def as_variable(values: pd.Series) -> pd.Series:
    """The column as a formula should see it: float64, bool, or labels left as they are.

    Integers become floats because they overflow in silence under powers and products.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        _check_not_numbers(values.name, values.dropna().unique().tolist())
        return values
    if types.is_bool_dtype(values.dtype) and not values.hasnans:
        return values.astype(bool)
    if types.is_numeric_dtype(values.dtype):
        if values.dtype == np.float64:
            return values
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), name=values.name)
    if not is_text(values):
        return values
    codes, found = pd.factorize(values)
    uniques = found.tolist()
    if all(isinstance(v, bool | np.bool_) for v in uniques) and codes.min(initial=0) >= 0:
        return values.astype(bool)
    parsed = [_number(v) for v in uniques]
    if None in parsed:
        _check_not_numbers(values.name, uniques)
        return values
    if any(isinstance(v, str) and _CODE.fullmatch(v.strip()) for v in uniques):
        return values
    return pd.Series(np.array([*parsed, np.nan], dtype=float)[codes], name=values.name)


def kind_of(values: pd.Series) -> Any:
    """ "number", "text", a categorical's (categories, ordered), or "any" for the rest."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return [plain(label) for label in values.dtype.categories], bool(values.dtype.ordered)
    if types.is_numeric_dtype(values.dtype) and not types.is_bool_dtype(values.dtype):
        return "number"
    return "text" if is_text(values) and types.infer_dtype(values) == "string" else "any"


def as_kind(values: pd.Series, kind: Any, as_labels: bool) -> pd.Series:
    """The column in the form that it had in the fit, so that an expression means the same."""
    if kind == "any":
        flags = types.is_bool_dtype(values.dtype) or types.infer_dtype(values) == "boolean"
        return values.astype(bool) if flags and not as_labels else values
    if kind == "number":
        if not types.is_numeric_dtype(values.dtype) or types.is_bool_dtype(values.dtype):
            return pd.Series(as_numbers(values), name=values.name)
        return values if as_labels else as_variable(values)
    if kind == "text" and is_text(values):
        return values
    codes, labels = encode(values)
    if kind == "text":
        texts = np.array([*map(str, labels), None], dtype=object)
        return pd.Series(texts[codes], name=values.name)
    categories, ordered = kind
    where = locate(labels, categories)
    unseen = [label for label, k in zip(labels, where, strict=True) if k < 0]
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


def as_numbers(values: pd.Series) -> Floats:
    """A column that can only be numeric, such as a weight."""
    if types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, found = pd.factorize(values)
    parsed = [_number(v) for v in found.tolist()]
    if None in parsed:
        raise _not_numbers(values.name, found[parsed.index(None)])
    return np.array([*parsed, np.nan], dtype=float)[codes]


def as_flags(values: pd.Series) -> Floats:
    """1 for yes, 0 for no, NaN if missing and −1 for anything else."""
    if types.is_numeric_dtype(values.dtype):
        flags = as_numbers(values)
        odd = (flags != 0) & (flags != 1) & ~np.isnan(flags)
        return np.where(odd, -1.0, flags) if odd.any() else flags
    codes, found = pd.factorize(values)
    words = [_spelling(v).strip().casefold() for v in found.tolist()]
    return np.array([*(_FLAGS.get(w, -1.0) if w else np.nan for w in words), np.nan])[codes]

"""The kind of values that a column held in the fit, to which other tables' columns are brought."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from gevlogit._errors import DataError, show
from gevlogit.data._values import (
    as_numbers,
    as_variable,
    encode,
    is_text,
    label_index,
    locate,
    not_found,
    plain,
)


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
    if kind == "integer":
        return as_integers(values)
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
    unseen = not_found(labels, where)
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

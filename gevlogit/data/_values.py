"""What a column holds, whatever its dtype: blanks, numbers, or yes and no.

The same data may come as NumPy, nullable or Arrow numbers, as objects or as text, and each must
give the same fit. Text is parsed once for each distinct value, and not for each row.
"""

from __future__ import annotations

import decimal
import enum
import numbers
import re

import numpy as np
import pandas as pd
from pandas.api import types

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, ColumnName, Floats, Ints

#: A number as Python writes it.
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf)", re.IGNORECASE | re.ASCII)
#: A number as a spreadsheet formats it, such as "1,5", "$3", "12%", "(1 200)" or "40 EUR".
_FORMATTED_NUMBER = re.compile(
    r"""
    ['="(+−–-]* \s* ([$€£¥₹] | [A-Z]{3}\s)? \s*         # a quote, a sign or a currency
    [+−–-]? [.,]? \d [\d.,'’\s]* ([eE][-+]?\d+)? \s*    # digits, with any separators
    ([%$€£¥₹)"-] | \s[A-Z]{3})?                         # a unit, or a closing mark
    """,
    re.VERBOSE,
)
#: Digits with a leading zero, as in a postcode. Reading them as a number would lose the zero.
_ZERO_PADDED = re.compile(r"0\d+")
#: Up to this many values such as "2 rooms" are a factor's levels. More are numbers with a unit.
_MOST_LEVELS_WITH_UNITS = 15
_FLAGS = {
    **dict.fromkeys(["1", "true", "t", "yes", "y"], 1.0),
    **dict.fromkeys(["0", "false", "f", "no", "n"], 0.0),
}


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_text(values: pd.Series) -> bool:
    """Tell whether a column has a dtype that may hold text, and is not a categorical."""
    if values.dtype == object:
        return True
    return types.is_string_dtype(values.dtype) and not is_categorical(values)


def holds_labels(values: pd.Series) -> bool:
    return is_text(values) or is_categorical(values)


def _unusable_type(values: pd.Series, kind: object) -> DataError:
    return DataError(
        f"Column {show(values.name)} holds values of type {kind}, which are neither numbers nor "
        "labels. Make a column of numbers or text from it, and use that."
    )


def _check_dtype(values: pd.Series) -> None:
    """Refuse a dtype of complex numbers, of records, or of Arrow's lists."""
    dtype = values.dtype
    is_nested = getattr(getattr(dtype, "pyarrow_dtype", None), "num_fields", 0)
    if is_nested or dtype.kind in "cV":
        raise _unusable_type(values, dtype)


def factorize(values: pd.Series) -> tuple[Ints, list[object]]:
    """Return each row's code, which is −1 if it is missing, and the distinct values as first met.

    Refuses values that are neither numbers nor labels.
    """
    _check_dtype(values)
    try:
        codes, uniques = pd.factorize(values)
    except (TypeError, NotImplementedError) as error:
        unhashable = (type(value).__name__ for value in values if not types.is_hashable(value))
        raise _unusable_type(values, next(unhashable, values.dtype)) from error
    distinct = uniques.tolist()
    if values.dtype == object:
        for kind in set(map(type, distinct)):
            # No other table could match an object that equals only itself.
            equals_only_itself = kind.__eq__ is object.__eq__ and not issubclass(kind, enum.Enum)
            if equals_only_itself or issubclass(kind, complex):
                raise _unusable_type(values, kind.__name__)
    return codes, distinct


def missing_rows(values: pd.Series) -> Bools | None:
    """Mark the rows that are missing or hold only spaces. Return None if there is none."""
    _check_dtype(values)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        # The minimum is NaN if any value is, and finding it allocates nothing.
        if values.dtype.kind != "f" or not np.isnan(values.to_numpy().min(initial=0.0)):
            return None
        return np.isnan(values.to_numpy())
    if holds_labels(values):
        codes, distinct = factorize(values)
        is_blank = [isinstance(value, str) and not value.strip() for value in distinct]
        missing = np.array([*is_blank, True])[codes]
    elif types.is_float_dtype(values.dtype):
        # Nullable and Arrow floats can hold NaN beside their own missing value.
        missing = np.isnan(values.to_numpy(dtype=float, na_value=np.nan))
    else:
        missing = values.isna().to_numpy()
    return missing if missing.any() else None


# Numbers


def parse_number(value: object) -> float | None:
    """Read one value as a number. Return NaN for blank text, and None if it is no number."""
    if isinstance(value, numbers.Real | decimal.Decimal):
        return float(value)
    if isinstance(value, str) and not value.strip():
        return np.nan
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        return float(value)
    return None


def as_numbers(values: pd.Series) -> Floats:
    """Read a column that can only be numeric, such as a weight, with NaN for its blanks."""
    _check_dtype(values)
    if types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = factorize(values)
    parsed = [parse_number(value) for value in distinct]
    if None in parsed:
        raise _not_numbers(values.name, distinct[parsed.index(None)])
    return np.array([*parsed, np.nan], dtype=float)[codes]


def as_variable(values: pd.Series) -> pd.Series:
    """Return a column as a formula should see it: float64, bool, or labels left as they are.

    Text is read as numbers if every value is one, and none has a leading zero.
    """
    if is_categorical(values):
        if types.is_string_dtype(values.dtype.categories):
            _refuse_mostly_numbers(values.name, values.dropna().unique().tolist())
        return values
    _check_dtype(values)
    if values.dtype == np.float64:
        return values
    if types.is_bool_dtype(values.dtype) and not values.hasnans:
        return values.astype(bool)
    if types.is_numeric_dtype(values.dtype):
        return pd.Series(as_numbers(values), name=values.name)
    if not is_text(values):
        return values

    codes, distinct = factorize(values)
    if all(isinstance(value, bool | np.bool_) for value in distinct) and codes.min(initial=0) >= 0:
        return values.astype(bool)
    parsed = [parse_number(value) for value in distinct]
    if None in parsed:
        _refuse_mostly_numbers(values.name, distinct)
        if all(map(_is_number_in_bytes, distinct)):
            raise _unusable_type(values, "bytes")
        return values
    if any(isinstance(value, str) and _ZERO_PADDED.fullmatch(value.strip()) for value in distinct):
        return values
    return pd.Series(np.array([*parsed, np.nan], dtype=float)[codes], name=values.name)


def _is_number_in_bytes(value: object) -> bool:
    return isinstance(value, bytes) and bool(_NUMBER.fullmatch(value.decode("latin-1").strip()))


def _not_numbers(name: ColumnName, value: object, remedy: str = "") -> DataError:
    """Make the error for a column that holds the text ``value`` where numbers are needed."""
    return DataError(
        f"Column {show(name)} holds text, such as {show(value)}, where numbers are needed. Make "
        "it numeric: read_csv takes decimal=',', thousands= and na_values=, and currency signs "
        f"and units must be stripped.{remedy}"
    )


def _refuse_mostly_numbers(name: ColumnName, distinct: list[object]) -> None:
    """Refuse text of which most values are numbers, since it would give a dummy for each."""
    unparsed = [value for value in distinct if parse_number(value) is None]
    texts = [value for value in unparsed if isinstance(value, str)]
    formatted = [text for text in texts if _FORMATTED_NUMBER.fullmatch(text.strip())]
    if not formatted and len(distinct) > _MOST_LEVELS_WITH_UNITS:
        formatted = [text for text in texts if text.strip()[:1].isdigit()]
    n_numbers = len(distinct) - len(unparsed) + len(formatted)
    if unparsed and n_numbers > len(distinct) / 2:
        example = formatted[0] if formatted else unparsed[0]
        raise _not_numbers(name, example, f" If its values are categories, write C({name}).")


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


# Yes and no


def spelling(value: object) -> str:
    """Write a value as text, with 2.0 and 2 alike."""
    return str(value).removesuffix(".0")


def as_flags(values: pd.Series) -> Floats:
    """Read a column as 1 for yes, 0 for no, NaN for a blank, and −1 for anything else."""
    _check_dtype(values)
    if types.is_numeric_dtype(values.dtype):
        flags = as_numbers(values)
        is_other = (flags != 0) & (flags != 1) & ~np.isnan(flags)
        return np.where(is_other, -1.0, flags) if is_other.any() else flags
    codes, distinct = factorize(values)
    words = [spelling(value).strip().casefold() for value in distinct]
    by_value = [_FLAGS.get(word, -1.0) if word else np.nan for word in words]
    return np.array([*by_value, np.nan])[codes]


def read_availability(values: pd.Series) -> Floats:
    """Read a column of ``available=`` as 1 for on offer, 0 for not, and NaN for a blank."""
    flags = as_flags(values)
    if (flags < 0).any():
        raise DataError(
            f"Column {show(values.name)} says what is on offer, so it must hold 1/0, True/False "
            f"or yes/no, not {show(values[flags < 0].iloc[0])}."
        )
    return flags

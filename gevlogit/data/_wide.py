"""Reshape a wide table, with a column for each attribute of each alternative, into a long one.

The alternatives' labels come from the headers, so a misspelt header would lose an attribute in
silence. Headers that are nearly an attribute's are therefore refused.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit._types import ColumnName, Label, Table
from gevlogit.data._ids import code_cases, id_columns, id_name, refuse_rows_without_id
from gevlogit.data._labels import check_spellings, encode, fold, locate
from gevlogit.data._table import as_table, column_names, get_column, misread_file
from gevlogit.data._values import missing_rows

#: For each attribute, the wide table's column for each alternative that has it.
Headers: TypeAlias = dict[str, dict[Label, ColumnName]]


def wide_to_long(
    data: Table,
    choice: Hashable | None = None,
    attributes: Sequence[str] | Mapping[str, Mapping[Any, Hashable]] = (),
    sep: str = ".",
    *,
    case: Hashable | list[Hashable] | None = None,
) -> pd.DataFrame:
    """Reshape a table with one row per case into one with a row per case and alternative.

    Parameters
    ----------
    data : DataFrame
        The wide table; it is not changed.
    choice : str, optional
        The column that holds the chosen label. In the long table it keeps its name and is 1 on
        the chosen row and 0 on the others. Leave it out for new data that have no response.
    attributes : list or dict
        Stems, so that ``"price"`` gathers ``price.bus`` and ``price.car``; or the columns spelt
        out, as ``{"price": {"bus": "pbus", "car": "pcar"}}``.
    sep : str
        What stands between a stem and a label. It may be empty.
    case : str or list of str, optional
        A column of case ids, or several that together make one; those are kept, and ``case``
        numbers their combinations in sorted order. By default the ids come from a column named
        ``case``, or else from the index if it has one level and no repeats, or else from the row
        numbers.

    Returns
    -------
    DataFrame
        The columns ``case`` and ``alt``, the response, the attributes, and every other column
        repeated. An attribute that an alternative lacks is missing there: see ``only``.
        Another column named ``case``, ``alt`` or as an attribute is kept, with ``_wide`` added.

    Examples
    --------
    >>> import pandas as pd
    >>> import gevlogit as gl
    >>> wide = pd.DataFrame({"mode": ["car"], "price.bus": [2], "price.car": [5], "age": [40]})
    >>> gl.wide_to_long(wide, choice="mode", attributes=["price"])
       case  alt  mode  price  age
    0     0  bus     0      2   40
    1     0  car     1      5   40
    """
    table = as_table(data)
    case_name = id_name(case, column_names(table), None)
    headers = _find_headers(table, attributes, sep, choice, case_name)
    labels = _labels_in(headers)
    new_names = ["case", "alt", *headers]
    if choice in new_names:
        raise DataError(f"The long table needs the name {show(choice)}. Rename the response.")

    # Identify the cases.
    if case_name is None and "case" in table.columns:
        case_name = "case"
    if case_name is not None:
        table = _without_empty_rows(table, case_name)
    ids = _case_ids(table, case_name)
    is_joint = isinstance(ids, pd.MultiIndex)
    numbers = code_cases(get_column(table, case_name))[0].astype(np.int64) if is_joint else ids

    # Give each case a row for each alternative, and mark the chosen one.
    row, alternative = np.divmod(np.arange(len(table) * len(labels)), len(labels))
    long: dict[ColumnName, object] = {"case": numbers[row], "alt": pd.Index(labels)[alternative]}
    if choice is not None:
        long[choice], alternatives = _mark_choices(get_column(table, choice), labels, ids)
        long["alt"] = alternatives[alternative]

    # Stack each attribute's columns. An alternative that lacks it takes the missing row −1.
    for stem, columns in headers.items():
        stacked = pd.concat([get_column(table, c) for c in columns.values()], ignore_index=True)
        first_rows = {label: k * len(table) for k, label in enumerate(columns)}
        first_row = np.array([first_rows.get(label, -1) for label in labels])[alternative]
        long[stem] = stacked.reindex(np.where(first_row < 0, -1, first_row + row)).array

    # Repeat the other columns, and then those of the id unless it is "case".
    used = {choice, case_name, *_columns_in(headers)}
    others = [name for name in table.columns if name not in used]
    if is_joint:
        others += [name for name in ids.names if name not in others]
    elif case_name != "case" and case_name in table.columns:
        others.append(case_name)
    for name in others:
        long[f"{name}_wide" if name in new_names else name] = get_column(table, name).array[row]
    return pd.DataFrame(long)


def _labels_in(headers: Headers) -> list[Label]:
    return list(dict.fromkeys(label for columns in headers.values() for label in columns))


def _columns_in(headers: Headers) -> list[ColumnName]:
    return [name for columns in headers.values() for name in columns.values()]


def _find_headers(
    table: pd.DataFrame,
    attributes: Sequence[str] | Mapping[str, Mapping[Label, ColumnName]],
    sep: str,
    choice: ColumnName,
    case: ColumnName,
) -> Headers:
    """Find each attribute's columns, from their stems or as the user spelt them out."""
    if isinstance(attributes, str) or not len(attributes):
        raise DataError(
            "attributes must be a list of stems, such as ['price', 'time'], or a dict of columns. "
            "A table with chooser variables only needs no reshaping: leave alt= out of the model."
        )
    if isinstance(attributes, Mapping):
        return {stem: dict(columns) for stem, columns in attributes.items()}
    if len(table.columns) == 1:
        raise DataError(f"The table has only one column. {misread_file(table.columns)}")

    candidates = [name for name in table.columns if name not in (choice, *id_columns([case]))]
    headers: Headers = {stem: {} for stem in attributes}
    for name in candidates:
        stems = [s for s in headers if str(name).startswith(s + sep) and name != s + sep]
        if stems:
            # The longest stem wins, so that "time" does not take "time_wait_bus" from "time_wait".
            stem = max(stems, key=len)
            headers[stem][name[len(stem + sep) :]] = name
    for stem, columns in headers.items():
        if not columns:
            hint = misread_file(table.columns) or suggest(stem + sep, candidates)
            raise DataError(
                f"No column starts with {show(stem + sep)}. {hint} Pass as sep= what stands "
                "between a stem and a label, or spell the columns out in a dict of attributes."
            )

    check_spellings(pd.Series(_labels_in(headers), dtype=object), "the labels in the header")
    used = set(_columns_in(headers))
    _refuse_repeated_headers(used)
    chosen = None if choice is None else encode(get_column(table, choice))[1]
    _refuse_near_misses([name for name in candidates if name not in used], headers, sep, chosen)
    return headers


def _refuse_repeated_headers(used: set[ColumnName]) -> None:
    """Refuse ``price.bus.1`` beside ``price.bus``, which is how pandas reads a repeated header."""
    for name in used:
        original = re.sub(r"\.\d+$", "", str(name))
        if original != name and original in used:
            raise DataError(
                f"Column {show(name)} is what pandas calls a second {show(original)}. Rename or "
                "drop it. If it is an alternative's own, spell the columns out in a dict of "
                "attributes."
            )


def _refuse_near_misses(
    unused: list[ColumnName], headers: Headers, sep: str, chosen: list[Label] | None
) -> None:
    """Refuse a header that differs from an attribute's only in capitals, spaces or punctuation.

    ``chosen`` lists the labels in the response, if there is one.
    """
    labels = _labels_in(headers) + (chosen or [])
    lacking = {
        _letters(f"{stem}{label}"): f"{stem}{sep}{label}"
        for stem, columns in headers.items()
        for label in labels
        if locate([label], list(columns))[0] < 0
    }
    for name in unused:
        meant = lacking.get(_letters(name))
        if meant is None and chosen is None and fold(sep):
            # Without a response, nothing else names an alternative whose every header is misspelt.
            starts = (stem + sep for stem in headers if fold(name).startswith(fold(stem + sep)))
            meant = next((f"{start}..." for start in starts), None)
        if meant is not None:
            raise DataError(
                f"Column {name!r} differs from {meant!r} only in capitals, spaces or punctuation, "
                "so it would be left out of that attribute. Rename it, or spell the columns out "
                "in a dict of attributes."
            )


def _letters(name: ColumnName) -> str:
    return "".join(filter(str.isalnum, fold(name)))


def _without_empty_rows(table: pd.DataFrame, case: ColumnName) -> pd.DataFrame:
    """Drop the rows that are blank throughout, and refuse any other that has no id."""
    lacks_id = missing_rows(get_column(table, case))
    if lacks_id is None:
        return table
    refuse_rows_without_id(case, table.index[lacks_id & table.notna().any(axis=1).to_numpy()])
    return table[~lacks_id]


def _case_ids(table: pd.DataFrame, case: ColumnName) -> pd.Index:
    """Return each row's id: from ``case``, or else a plain and unique index, or else its number."""
    if case is None:
        is_usable = table.index.nlevels == 1 and table.index.is_unique
        return table.index if is_usable else pd.RangeIndex(len(table))
    ids = pd.Index(get_column(table, case))
    if isinstance(case, tuple) and case not in list(table.columns):
        ids = pd.MultiIndex.from_tuples(list(ids), names=case)
    if not ids.is_unique:
        raise DataError(
            f"Column {show(case)} repeats {name_cases(ids[ids.duplicated()].unique())}, but each "
            "row of a wide table is a case. Rename it, or pass case= the column or the list of "
            "columns that tells the rows apart."
        )
    return ids


def _mark_choices(
    chosen: pd.Series, labels: list[Label], ids: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """Return the long table's response, which is NaN for a blank choice, and the alternatives.

    Where the response holds numbers, the labels that were cut from the headers become numbers too.
    """
    blank = missing_rows(chosen)
    codes, named = encode(chosen if blank is None else chosen.mask(blank))
    where = locate(named, labels)
    if (where < 0).any():
        stray = int(np.argmin(where))
        raise DataError(
            f"{show(named[stray])} is chosen in {name_cases(ids[codes == stray])}, but the "
            f"columns' names give the alternatives {first_few(labels, 8)}. Recode the response to "
            "match them; for an alternative with no attributes, add a column of zeros."
        )
    marks = (np.append(where, -1)[codes][:, None] == np.arange(len(labels))).astype(int)
    if blank is not None:
        marks = np.where(blank[:, None], np.nan, marks)
    if named and not any(isinstance(label, str) for label in named):
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce")
        labels = labels if numbers.hasnans else numbers.tolist()
    return marks.ravel(), pd.Index(labels)

"""Wide tables to long ones."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, name_cases, show, suggest
from gevlogit.data._ids import check_spellings, code_cases, id_columns, id_name
from gevlogit.data._table import as_table, column_names, get_column, misread_file
from gevlogit.data._values import encode, fold, locate, missing_rows


def wide_to_long(
    data: Any,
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
    case = id_name(case, column_names(table), None)
    spread = _spread(table, attributes, sep, exclude=[choice, *id_columns([case])])
    labels = list(dict.fromkeys(label for columns in spread.values() for label in columns))
    if not isinstance(attributes, Mapping):
        _check_headers(table, spread, sep, choice, case)
    case = "case" if case is None and "case" in table.columns else case
    if case is not None:
        table = _without_empty_rows(table, case)
    ids = _case_ids(table, case)
    joint = isinstance(ids, pd.MultiIndex)
    used = {choice, case, *(name for columns in spread.values() for name in columns.values())}
    others = [name for name in table.columns if name not in used]
    if joint:
        others += [name for name in ids.names if name not in others]
    elif case not in (None, "case") and case in table.columns:
        others.append(case)
    if choice in ("case", "alt", *spread):
        raise DataError(f"The long table needs the name {show(choice)}. Rename the response.")
    kept = {name: f"{name}_wide" if name in ("case", "alt", *spread) else name for name in others}
    response = {}
    if choice is not None:
        chosen = get_column(table, choice)
        blank = missing_rows(chosen)
        codes, named = encode(chosen if blank is None else chosen.mask(blank))
        where = locate(named, labels)
        if (where < 0).any():
            stray = named[int(np.argmin(where))]
            raise DataError(
                f"{show(stray)} is chosen in {name_cases(ids[codes == named.index(stray)])}, but "
                f"the columns' names give the alternatives {first_few(labels, 8)}. Recode the "
                "response to match them; for an alternative with no attributes, add a column of "
                "zeros."
            )
        # Where the response holds numbers, so do the labels cut from the columns' names.
        if named and not any(isinstance(name, str) for name in named):
            figures = pd.to_numeric(pd.Series(labels), errors="coerce")
            labels = labels if figures.hasnans else figures.tolist()
        marks = (np.append(where, -1)[codes][:, None] == np.arange(len(labels))).astype(int)
        response[choice] = (
            marks if blank is None else np.where(blank[:, None], np.nan, marks)
        ).ravel()

    n, keys = len(table), list(dict.fromkeys(k for columns in spread.values() for k in columns))
    row, slot = np.divmod(np.arange(n * len(labels)), len(labels))
    numbers = code_cases(get_column(table, case))[0].astype(np.int64) if joint else ids
    long: dict[Any, Any] = {"case": numbers[row], "alt": pd.Index(labels)[slot], **response}
    for stem, columns in spread.items():
        have = [key for key in keys if key in columns]
        stacked = pd.concat([get_column(table, columns[key]) for key in have], ignore_index=True)
        place = np.array([have.index(key) if key in columns else -1 for key in keys])[slot]
        long[stem] = stacked.reindex(np.where(place < 0, -1, place * n + row)).array
    long.update({new: get_column(table, name).take(row).array for name, new in kept.items()})
    return pd.DataFrame(long)


def _spread(
    table: pd.DataFrame, attributes: Any, sep: str, exclude: list[Any]
) -> dict[str, dict[Any, Hashable]]:
    if isinstance(attributes, str) or not len(attributes):
        raise DataError(
            "attributes must be a list of stems, such as ['price', 'time'], or a dict of columns. "
            "A table with chooser variables only needs no reshaping: leave alt= out of the model."
        )
    if isinstance(attributes, Mapping):
        return {stem: dict(columns) for stem, columns in attributes.items()}
    if len(table.columns) == 1:
        raise DataError(f"The table has only one column. {misread_file(table.columns)}")
    spread: dict[str, dict[Any, Hashable]] = {stem: {} for stem in attributes}
    for name in table.columns:
        # The longest stem wins, so that "time" does not take "time_wait_bus" from "time_wait".
        stems = [s for s in spread if str(name).startswith(s + sep) and name != s + sep]
        if stems and name not in exclude:
            stem = max(stems, key=len)
            spread[stem][name[len(stem + sep) :]] = name
    for stem, columns in spread.items():
        if not columns:
            others = [name for name in table.columns if name not in exclude]
            hint = misread_file(table.columns) or suggest(stem + sep, others)
            raise DataError(
                f"No column starts with {show(stem + sep)}. {hint} Pass as sep= what stands "
                "between a stem and a label, or spell the columns out in a dict of attributes."
            )
    return spread


def _check_headers(
    table: pd.DataFrame, spread: dict[str, dict[Any, Hashable]], sep: str, choice: Any, case: Any
) -> None:
    """Refuse a header that is nearly an attribute's, and labels that are nearly the same."""
    labels = list(dict.fromkeys(label for columns in spread.values() for label in columns))
    check_spellings(pd.Series(labels, dtype=object), "the labels in the header")
    if choice is not None:
        labels += encode(get_column(table, choice))[1]
    used = {name for columns in spread.values() for name in columns.values()}
    for name in used:
        # pandas adds a number to a header that it has already seen.
        first = re.sub(r"\.\d+$", "", str(name))
        if first != name and first in used:
            raise DataError(
                f"Column {show(name)} is what pandas calls a second {show(first)}. Rename or drop "
                "it. If it is an alternative's own, spell the columns out in a dict of attributes."
            )
    wanted = {
        _letters(f"{stem}{label}"): f"{stem}{sep}{label}"
        for stem, columns in spread.items()
        for label in labels
        if locate([label], list(columns))[0] < 0
    }
    # Without a response, nothing else names an alternative whose every header is misspelt.
    starts = {fold(stem + sep): stem + sep for stem in spread if fold(sep) and choice is None}
    for name in table.columns:
        if name in used or name in (choice, *id_columns([case])):
            continue
        like = [f"{start}..." for folded, start in starts.items() if fold(name).startswith(folded)]
        if meant := wanted.get(_letters(name)) or next(iter(like), None):
            raise DataError(
                f"Column {name!r} differs from {meant!r} only in capitals, spaces or punctuation, "
                "so it would be left out of that attribute. Rename it, or spell the columns out "
                "in a dict of attributes."
            )


def _letters(name: Any) -> str:
    return "".join(filter(str.isalnum, fold(name)))


def _without_empty_rows(table: pd.DataFrame, case: Hashable) -> pd.DataFrame:
    blank = missing_rows(get_column(table, case))
    if blank is None:
        return table
    empty = blank & table.isna().all(axis=1).to_numpy()
    if (blank & ~empty).any():
        raise DataError(
            f"Column {show(case)} gives no case for rows {first_few(table.index[blank & ~empty])}. "
            "Remove those rows, or give each an id."
        )
    return table[~empty]


def _case_ids(table: pd.DataFrame, case: Hashable | None) -> pd.Index:
    if case is None:
        usable = table.index.nlevels == 1 and table.index.is_unique
        return table.index if usable else pd.RangeIndex(len(table))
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

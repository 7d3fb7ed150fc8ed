"""Ids of cases, choosers and clusters. An id of several columns is named by a tuple of them."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Ints
from gevlogit.data._values import (
    fold,
    is_text,
    label_index,
    look_alikes,
    missing_rows,
    plain,
    refuse_look_alikes,
    sort_labels,
)


def id_name(given: Any, columns: list[Any], n_rows: int | None) -> Any:
    """A list of columns as the name of their joint id. Anything else stays as it is."""
    if not isinstance(given, list | tuple) or (isinstance(given, tuple) and given in columns):
        return given
    # A list may also hold an id for each row.
    if 0 < len(given) <= len(columns):
        text = all(isinstance(name, str) for name in given)
        known = all(name in columns for name in given)
        if (text and known) or ((text or known) and len(given) != n_rows and len(given) <= 5):
            names = tuple(dict.fromkeys(given))
            return names if len(names) > 1 else names[0]
    return list(given)


def is_name(given: Any) -> bool:
    """Whether what `id_name` returned names columns, and does not hold values."""
    return isinstance(given, tuple) or np.ndim(given) == 0


def id_columns(names: Iterable[Any], columns: Collection[Any] = ()) -> list[Any]:
    """The names that are not None, once each, with a joint id replaced by its columns.

    A tuple that is among ``columns`` is one column's own name.
    """
    given = (name for name in names if name is not None)
    parts = (name if isinstance(name, tuple) and name not in columns else [name] for name in given)
    return list(dict.fromkeys(name for part in parts for name in part))


def joint_id(columns: list[pd.Series]) -> pd.Series:
    """Several columns as one categorical of tuples, which is missing where any of them is."""
    present = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        if (gaps := missing_rows(column)) is not None:
            present &= ~gaps
    coded = [code_cases(column[present]) for column in columns]
    key = first = np.zeros(int(present.sum()), dtype=np.int64)
    for codes, ids in coded:
        _, first, key = np.unique(key * len(ids) + codes, return_index=True, return_inverse=True)
    parts = [label_index([plain(value) for value in ids])[codes[first]] for codes, ids in coded]
    every = np.full(len(present), -1)
    every[present] = key
    tuples = label_index(list(zip(*(part.tolist() for part in parts), strict=True)))
    name = tuple(column.name for column in columns)
    return pd.Series(pd.Categorical.from_codes(every, tuples), name=name)


def code_cases(ids: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's rank among the sorted ids, and those ids: a MultiIndex for a joint id."""
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iuf" and len(ids):
        values = ids.to_numpy()
        if (values[1:] >= values[:-1]).all():
            starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
            sizes = np.diff(starts, append=len(values))
            codes = np.repeat(np.arange(len(starts), dtype=np.int32), sizes)
            return codes, pd.Index(values[starts], name=ids.name)
    if _is_joint(ids):
        used, ranks = np.unique(ids.array.codes, return_inverse=True)
        tuples = ids.array.categories[used].tolist()
        return ranks.astype(np.int32), pd.MultiIndex.from_tuples(tuples, names=ids.name)
    codes, found = pd.factorize(ids)
    uniques = pd.Index(np.asarray(found) if ids.dtype == "category" else found, name=ids.name)
    try:
        order = uniques.argsort()
    except TypeError:
        order = uniques.get_indexer(sort_labels(uniques))
    rank = np.empty(len(order), dtype=np.int32)
    rank[order] = np.arange(len(order))
    return rank[codes], uniques[order]


def _is_joint(ids: pd.Series) -> bool:
    if not (isinstance(ids.name, tuple) and ids.dtype == "category"):
        return False
    return all(isinstance(value, tuple) for value in ids.array.categories[:1])


def append_level(outer: pd.Index, inner: pd.Index) -> pd.MultiIndex:
    """An index with the levels of one, such as the cases', and then another."""
    levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, inner])


def check_spellings(values: pd.Series, what: str, known: Collection[Any] = ()) -> None:
    """Refuse labels or ids that differ only in capitals, spaces or Unicode form.

    A categorical has declared its levels, and those that a fit has ``known`` were settled there.
    """
    if not is_text(values):
        return
    labels = pd.Series([*known, *values.dropna().tolist()], dtype=object)
    # Ids may be millions, so only those whose folded forms hash alike are compared.
    hashes = pd.Index(np.fromiter(map(hash, map(fold, labels.tolist())), np.int64, len(labels)))
    alike = dict.fromkeys(labels[hashes.duplicated(keep=False)])
    for twins in look_alikes(label for label in alike if fold(label)):
        if not all(twin in known for twin in twins):
            refuse_look_alikes(twins, what)

"""Labels: the names of alternatives, nests and levels, and how two tables' labels are matched.

A label means the same in any dtype, so 1, 1.0 and "1" name one alternative. Labels that differ
only in capitals, spaces or Unicode form may be one or two, so they are refused.

A column of labels is worked on as `encode` returns it: a code for each row, and a list of the
labels. A blank has the code −1, so ``np.append(by_label, blank)[codes]`` gives a value by row.
"""

from __future__ import annotations

import decimal
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._types import Bools, ColumnName, Ints, Label
from gevlogit.data._values import factorize, is_categorical, is_text, parse_number, spelling

#: With so many rows for each possible integer, listing the integers is quicker than hashing.
_ROWS_PER_CODE = 16


def plain(value: object) -> Any:
    """Return a label as a Python value, with 1.0 as 1, so that names do not depend on dtypes."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | decimal.Decimal) and abs(float(value)) < 2**53 and value % 1 == 0:
        return int(value)
    return value


def sort_labels(labels: Iterable[Any]) -> list[Label]:
    """Sort labels. Those that cannot be compared go by the name of their type, and then as text."""
    items = list(labels)
    try:
        return sorted(items)
    except TypeError:
        return sorted(items, key=lambda item: (type(item).__name__, str(item)))


def label_index(labels: Iterable[Label], name: ColumnName = None) -> pd.Index:
    """Make an index of labels, which has one level even if they are tuples."""
    return pd.Index(list(labels), name=name, tupleize_cols=False)


def encode(values: pd.Series) -> tuple[Ints, list[Label]]:
    """Return each row's code (−1 if missing) and the labels in use, in sorted or category order."""
    if is_categorical(values):
        codes, labels = values.array.codes, [plain(label) for label in values.array.categories]
        order = np.flatnonzero(np.bincount(codes + np.int32(1), minlength=len(labels) + 1)[1:])
    elif (integers := _as_small_codes(values)) is not None:
        # Such numbers are their own codes, so they need no hashing.
        codes, in_use = integers, np.zeros(integers.max() + 1, dtype=bool)
        in_use[codes] = True
        labels, order = list(range(len(in_use))), np.flatnonzero(in_use)
    else:
        codes, distinct = factorize(values)
        labels = [plain(label) for label in distinct]
        position = {label: k for k, label in enumerate(labels)}
        order = np.array([position[label] for label in sort_labels(labels)], dtype=np.intp)
    recode = np.full(len(labels) + 1, -1, dtype=np.int32)
    recode[order] = np.arange(len(order))
    return recode.take(codes), [labels[k] for k in order]


def _as_small_codes(values: pd.Series) -> Ints | None:
    """Return a column of NumPy's integers if they lie from 0 to a small part of its length."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind == "i" and len(values)):
        return None
    integers = values.to_numpy().astype(np.intp, copy=False)
    is_small = integers.min() >= 0 and integers.max() < len(integers) // _ROWS_PER_CODE
    return integers if is_small else None


def count_labels(codes: Ints, labels: list[Label]) -> Counter[Label]:
    """Count the rows that hold each label, given what `encode` returns."""
    counts = np.bincount(codes + 1)[1:]
    return Counter(dict(zip(labels, counts.tolist(), strict=True)))


def locate(labels: Sequence[Label], known: Sequence[Label]) -> Ints:
    """Return the position of each label among the ``known`` ones, or −1 if it is not there.

    The number 2 matches the text "2", unless it may as well have been read from a known "02".
    """
    position = {label: k for k, label in enumerate(known)}
    places = [position.get(label, -1) for label in labels]
    if -1 in places:
        n_reading_as = Counter(map(parse_number, known))
        by_spelling = {}
        for k, label in enumerate(known):
            number = parse_number(label) if isinstance(label, str) else None
            if number is None or n_reading_as[number] < 2:
                by_spelling[spelling(label)] = k
        places = [
            k if k >= 0 else by_spelling.get(spelling(label), -1)
            for k, label in zip(places, labels, strict=True)
        ]
    return np.array(places, dtype=np.int32)


def not_found(labels: Sequence[Label], where: Ints) -> list[Label]:
    """List the labels to which `locate` gave no position."""
    return [label for label, k in zip(labels, where, strict=True) if k < 0]


def with_label(values: pd.Series, rows: Bools, label: Label) -> pd.Series:
    """Return a copy of a column with ``label`` on some rows, in a dtype that can hold it."""
    if is_categorical(values):
        categories = list(values.dtype.categories)
        (position,) = locate([label], categories)
        if position < 0:
            changed = values.cat.add_categories([label])
        else:
            changed, label = values.copy(), categories[position]
    elif values.dtype == "int64" and type(label) is int:
        changed = values.copy()
    else:
        changed = values.astype(object)
    changed[rows] = label
    return changed


@dataclass
class Levels:
    """The labels that a column takes. Those of a table's partitions can be merged."""

    values: list[Label] = field(default_factory=list)
    #: For a categorical, all its categories, in use or not, and whether they are ordered.
    declared: list[Label] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series, values: list[Label] | None = None) -> Levels:
        """Find a column's levels. Pass its labels as ``values`` if `encode` has given them."""
        if values is None:
            values = encode(column)[1]
        if not is_categorical(column):
            return cls(values)
        declared = [plain(label) for label in column.dtype.categories]
        return cls(values, declared, bool(column.dtype.ordered))

    @classmethod
    def merged(cls, parts: Sequence[Levels]) -> Levels:
        """Pool partitions' levels, in the declared order if all declare the same, else sorted."""
        first = parts[0]
        if len(parts) == 1:
            return first
        seen = {label for part in parts for label in part.values}
        if first.declared is not None and all(part.declared == first.declared for part in parts):
            return replace(first, values=[label for label in first.declared if label in seen])
        return cls(sort_labels(seen))

    @property
    def has_order(self) -> bool:
        """Whether their order means something, as that of numbers or ordered categories does."""
        return self.ordered or not any(isinstance(label, str) for label in self.values)


@dataclass(frozen=True)
class AlternativeSet:
    """The alternatives to which a term applies, under ``only()`` and ``outside=``.

    They are the ``labels`` of the column ``alt``, or with ``complement`` every label but those.
    New data may bring labels that the fit never saw, so a complement cannot be listed. By default
    the set has every alternative. Sets combine by ``&``, ``|`` and ``~``.
    """

    alt: ColumnName
    labels: tuple[Label, ...] = ()
    complement: bool = True

    @property
    def is_all(self) -> bool:
        return self.complement and not self.labels

    def holds(self, labels: Sequence[Label]) -> Bools:
        """Mark the labels that are in the set."""
        return np.asarray((locate(labels, self.labels) >= 0) != self.complement)

    def rows(self, alt: pd.Series) -> Bools:
        """Mark the rows of a column of labels that are in the set."""
        return self.coded_rows(*encode(alt))

    def coded_rows(self, codes: Ints, labels: list[Label]) -> Bools:
        """Mark the rows that are in the set, given what `encode` returns for their column."""
        return np.append(self.holds(labels), self.complement)[codes]

    def __invert__(self) -> AlternativeSet:
        return replace(self, complement=not self.complement)

    def __and__(self, other: AlternativeSet) -> AlternativeSet:
        """Intersect two sets. The result is a complement only if both are."""
        if self.complement and other.complement:
            return replace(self, labels=tuple(dict.fromkeys(self.labels + other.labels)))
        listed, second = (other, self) if self.complement else (self, other)
        in_both = zip(listed.labels, second.holds(listed.labels), strict=True)
        return replace(listed, labels=tuple(label for label, holds in in_both if holds))

    def __or__(self, other: AlternativeSet) -> AlternativeSet:
        return ~(~self & ~other)

    def with_alternative(self, label: Label, like: Label) -> AlternativeSet:
        """Return a set that has a new ``label`` exactly if this one has ``like``."""
        is_listed = locate([like], self.labels)[0] >= 0
        return replace(self, labels=(*self.labels, label)) if is_listed else self

    def to_state(self) -> list[Any]:
        return [self.alt, list(self.labels), self.complement]

    @classmethod
    def from_state(cls, state: list[Any] | None) -> AlternativeSet | None:
        return None if state is None else cls(state[0], tuple(state[1]), state[2])


# Labels that are spelt nearly alike


def fold(label: Label) -> str:
    """Return a label's text without its case, spaces, invisible characters or Unicode form."""
    text = str(label)
    if not text.isascii():
        normal = unicodedata.normalize("NFKC", text)
        text = "".join(char for char in normal if unicodedata.category(char) != "Cf")
    return "".join(text.casefold().split())


def look_alikes(labels: Iterable[Label]) -> list[list[Label]]:
    """Group the labels that differ only in spaces, case, Unicode form or type."""
    groups: dict[str, list[Label]] = {}
    for label in labels:
        groups.setdefault(fold(label), []).append(label)
    return [group for group in groups.values() if len(group) > 1]


def refuse_look_alikes(labels: Iterable[Label], what: str) -> None:
    """Refuse distinct labels that may be one. ``what`` names them, as in "the levels of brand".

    Callers leave out a categorical's labels, which the user has declared to be distinct.
    """
    if groups := look_alikes(labels):
        # Escapes show a difference that the eye would miss, such as a no-break space.
        spellings = " and ".join(ascii(plain(label)) for label in groups[0][:4])
        raise DataError(
            f"Among {what}, {spellings} differ only in spaces, case, Unicode form or type. If they "
            "are one, spell them alike, as "
            ".astype('string').str.normalize('NFKC').str.strip().str.lower() mostly does. If they "
            "are distinct, declare that with .astype('category')."
        )


def refuse_respelt(labels: Iterable[Label], known: Collection[Label], what: str) -> None:
    """Refuse a label that is not among the ``known`` ones, but looks like one of them."""
    spellings = {fold(label): label for label in known}
    for label in labels:
        if fold(label) in spellings and label not in known:
            refuse_look_alikes([label, spellings[fold(label)]], what)


def check_spellings(values: pd.Series, what: str, known: Collection[Label] = ()) -> None:
    """Refuse a column of text whose labels look like one another, or like some ``known`` ones.

    The known labels are a fit's, which were settled there, and so may look like one another.
    """
    if not is_text(values):
        return
    labels = pd.Series([*known, *values.dropna().tolist()], dtype=object)
    # Ids may be millions, so only those whose folded forms hash alike are compared.
    hashes = pd.Index(np.fromiter(map(hash, map(fold, labels.tolist())), np.int64, len(labels)))
    candidates = dict.fromkeys(labels[hashes.duplicated(keep=False)])
    for group in look_alikes(label for label in candidates if fold(label)):
        if not all(label in known for label in group):
            refuse_look_alikes(group, what)

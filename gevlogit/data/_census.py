"""What reading a table found, in a form that adds up over a Dask DataFrame's partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases, show, suggest
from gevlogit.data._ids import check_spellings, id_columns
from gevlogit.data._missing import Losses
from gevlogit.data._rows import Rows, check_some_left
from gevlogit.data._schema import Schema
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import count_labels, is_text, locate, look_alikes


@dataclass
class Census:
    """The complete cases and their rows on offer, and what was lost or is repeated."""

    losses: Losses
    n_cases: int = 0
    n_rows: int = 0
    #: In a long table, the rows that each alternative is on.
    offered: Counter[Any] = field(default_factory=Counter)
    #: The cases that have an alternative on several rows, the first few, and such an alternative.
    n_repeated: int = 0
    repeated_cases: list[Any] = field(default_factory=list)
    repeated_label: Any = None
    #: For each column of text that holds labels or ids, its distinct values in each chunk.
    spellings: dict[Any, list[pd.Series]] = field(default_factory=dict)
    #: Whether the rows of the outside alternative are implied.
    implied: bool = False

    @classmethod
    def of(cls, rows: Rows) -> Census:
        needs = rows.needs
        census = cls(rows.losses, len(rows.cases), len(rows), implied=rows.implied is not None)
        if len(rows) and needs.alt is not None:
            codes, labels = rows.encoded(needs.alt)
            census.offered = count_labels(codes, labels)
            if rows.copies is not None:
                cases, first = np.unique(rows.case[rows.copies > 0], return_index=True)
                census.n_repeated, census.repeated_cases = len(cases), list(rows.cases[cases[:5]])
                census.repeated_label = labels[codes[rows.copies > 0][first[0]]]
            if not rows.losses.n_dropped:
                census.losses = replace(rows.losses, rows=census.offered)
        names = [needs.alt, needs.group, needs.case, needs.panel]
        for name in id_columns(names, column_names(rows.table)):
            if not is_text(get_column(rows.table, name)):
                continue
            if name == needs.alt:
                distinct = pd.Series(list(census.offered), dtype=object)
            elif name == needs.case:
                distinct = pd.Series(rows.cases)
            else:
                distinct = rows.cells(name).drop_duplicates()
            census.spellings[name] = [distinct]
        return census

    @classmethod
    def merged(cls, chunks: Sequence[Census]) -> Census:
        total = cls(Losses())
        for chunk in chunks:
            total.losses += chunk.losses
            total.n_cases += chunk.n_cases
            total.n_rows += chunk.n_rows
            total.offered.update(chunk.offered)
            if not total.n_repeated:
                total.repeated_label = chunk.repeated_label
            total.n_repeated += chunk.n_repeated
            total.repeated_cases = (total.repeated_cases + chunk.repeated_cases)[:5]
            total.implied |= chunk.implied
            for name, values in chunk.spellings.items():
                total.spellings.setdefault(name, []).extend(values)
        return total


def check_table(schema: Schema, census: Census) -> None:
    """Refuse what is wrong with a whole table, be it the fit's or a new one."""
    roles = schema.roles
    check_some_left(census.n_cases, [census.losses])
    if census.implied:
        _check_outside_label(schema, list(census.offered))
    for name, chunks in census.spellings.items():
        known = [*schema.labels, *schema.added] if name == roles.alt else []
        known = known or (schema.group_levels if name == roles.group else None) or []
        check_spellings(pd.concat(chunks), f"the values of {show(name)}", known)
    if census.n_repeated and not roles.repeated:
        more = census.n_repeated - len(census.repeated_cases)
        raise DataError(
            f"An alternative in {show(roles.alt)}, such as {show(census.repeated_label)}, is "
            f"repeated in {name_cases(census.repeated_cases)}"
            f"{f' and {more:,} more' if more else ''}. Remove the duplicate rows, and check that "
            "case= tells a chooser's choices apart (it may list several columns) and alt= a case's "
            "rows. If each row is meant as an alternative of its own, as in choice sets sampled "
            "with replacement, fit with repeated=True."
        )


def _check_outside_label(schema: Schema, labels: list[Any]) -> None:
    """Refuse to imply the outside alternative beside a label that is spelt nearly as it is."""
    outside = schema.roles.outside
    others = [label for label in labels if locate([label], [outside])[0] < 0]
    for twins in look_alikes([outside, *others]):
        if twins[0] == outside:
            raise DataError(
                f"outside= names {show(outside)}, which is not a label in "
                f"{show(schema.roles.alt)}. {suggest(outside, twins[1:])} Spell them alike."
            )

"""The independent groups of cases: the first stage's own observations, or the user's clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._types import Floats, Ints
from gevlogit.data._ids import code_cases, id_name, is_name
from gevlogit.data._table import as_column, column_names, get_column, no_such_column
from gevlogit.estimation._covariance import sum_by
from gevlogit.selection._first_stage import ObservedChoices
from gevlogit.selection._outcome_table import OutcomeTable, in_order_of, lacking_columns


@dataclass(frozen=True)
class Clusters:
    """Each case's independent group (−1 if it has no weight), and each group's copies."""

    codes: Ints
    copies: Floats

    def sums(self, values: Floats) -> Floats:
        """Rows whose outer products add up to the variance of the total."""
        own = self.codes >= 0
        return (
            sum_by(self.codes[own], values[own], len(self.copies)) / np.sqrt(self.copies)[:, None]
        )

    def resample(self, rng: np.random.Generator) -> Floats:
        """The multiple of its weight that each case gets in a bootstrap sample."""
        total = self.copies.sum()
        counts = rng.multinomial(max(round(total), 1), self.copies / total)
        return np.append(counts / self.copies, 0.0)[self.codes]


def observations(cases: ObservedChoices) -> Clusters:
    """Cases, or the choosers of a panel, each as many times as its frequency weight."""
    weighted, codes = cases.weights > 0, np.full(len(cases.units), -1)
    units, codes[weighted] = np.unique(cases.units[weighted], return_inverse=True)
    copies = np.empty(len(units))
    copies[codes[weighted]] = cases.repeats[weighted]
    return Clusters(codes, copies)


def _candidates(
    cases: ObservedChoices, outcomes: OutcomeTable, given: Any
) -> list[tuple[OutcomeTable, pd.Series]]:
    """The tables that could hold the clusters, each with its column of them."""
    tables = [outcomes]
    if cases.table is not None:
        tables.append(OutcomeTable(cases.table, cases.ids, cases.ids.case, []))
    if is_name(given):
        found = [
            (m, get_column(m.table, given)) for m in tables if not lacking_columns(m.table, given)
        ]
        if not found:
            lacking = lacking_columns(outcomes.table, given)[0]
            raise no_such_column(lacking, column_names(outcomes.table))
        return found
    if np.ndim(given) != 1:
        raise DataError(
            "Give the cluster as one column, or list the names of the columns that together make "
            "its id; two-way clustering is not offered."
        )
    ids, labelled = cases.ids.used, isinstance(given, pd.Series)
    sized = [m for m in tables if len(m.table) == len(given)]
    aligned = [m for m in sized if not labelled or given.index.equals(m.table.index)]
    by_id = labelled and cases.ids.case is not None and set(given.index.names) == set(ids.names)
    if by_id:
        given = given.set_axis(in_order_of(given.index, ids))
    if (
        (by_id or not aligned)
        and labelled
        and given.index.is_unique
        and given.index.nlevels == ids.nlevels
        and ids.isin(given.index).all()
    ):
        table = given.reindex(ids).to_frame("groups")
        return [(OutcomeTable(table, cases.ids, None, []), get_column(table, "groups"))]
    if not sized:
        raise DataError(
            f"The {len(given):,} clusters cannot be matched to the {len(ids):,} cases. Name a "
            "column, or pass a value for each row of the table or a Series indexed by case id."
        )
    own = (aligned or sized)[0]
    return [(own, pd.Series(as_column(own.table, "groups", given)))]


def cluster_id(cases: ObservedChoices, outcomes: OutcomeTable, given: Any) -> Any:
    """A list of columns of either stage's table as the name of their joint id."""
    tables = [outcomes.table] if cases.table is None else [outcomes.table, cases.table]
    names = dict.fromkeys(name for table in tables for name in column_names(table))
    return id_name(given, list(names), len(outcomes.table))


def read_clusters(cases: ObservedChoices, outcomes: OutcomeTable, given: Any) -> Clusters:
    ids, weighted = cases.ids.used, cases.weights > 0
    for own, column in _candidates(cases, outcomes, given):
        source, varies = own.shared(column)
        if len(varies):
            raise DataError(
                f"The cluster varies within {name_cases(ids[varies])}. Give each case one value."
            )
        if (source[weighted] >= 0).all():
            break
    else:
        raise DataError(
            f"The cluster is missing for {name_cases(ids[weighted & (source < 0)])}. Every case of "
            "the first stage needs one, selected or not: put the column in its table."
        )
    codes = np.full(len(ids), -1)
    codes[weighted] = code_cases(column.take(source[weighted]))[0]
    home = np.empty(cases.units.max() + 1, dtype=codes.dtype)
    home[cases.units] = codes
    if (home[cases.units] != codes).any():
        raise DataError(
            f"The cluster varies within the panel's choosers, as in "
            f"{name_cases(ids[home[cases.units] != codes])}. A chooser's cases are one "
            "observation: give them one value."
        )
    if codes.max() < 1:
        raise DataError("The cases all fall in one cluster. Clustered errors need at least two.")
    return Clusters(codes, np.ones(codes.max() + 1))

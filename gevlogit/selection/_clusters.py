"""The independent groups of cases: the first stage's own observations, or the user's clusters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._types import Floats, Ints
from gevlogit.data._ids import check_spellings, code_cases, id_name, is_name
from gevlogit.data._table import as_column, column_names, get_column, no_such_column
from gevlogit.estimation._clusters import sum_by
from gevlogit.selection._first_stage import FirstStage, ObservedChoices
from gevlogit.selection._outcome_table import OutcomeTable, in_order_of, lacking_columns


@dataclass(frozen=True)
class CaseClusters:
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


def observations(cases: ObservedChoices) -> CaseClusters:
    """Cases, or the choosers of a panel, each as many times as its frequency weight."""
    weighted, codes = cases.weights > 0, np.full(len(cases.units), -1)
    units, codes[weighted] = np.unique(cases.units[weighted], return_inverse=True)
    copies = np.empty(len(units))
    copies[codes[weighted]] = cases.repeats[weighted]
    return CaseClusters(codes, copies)


def clusters_of(cases: ObservedChoices, codes: Ints, repeats_choosers: bool) -> CaseClusters:
    """With ``repeats_choosers``, a cluster whose cases have the frequency f is f clusters."""
    copies, weighted = np.ones(codes.max() + 1), codes >= 0
    if repeats_choosers:
        copies[codes[weighted]] = cases.repeats[weighted]
        if (varies := weighted & (copies[codes] != cases.repeats)).any():
            raise DataError(
                f"The frequency varies within the panel's choosers, as in "
                f"{name_cases(cases.ids.used[varies])}. If it counts one chooser's repeats of a "
                "case, name the panel's column in cov_kwds={'groups': ...}."
            )
    return CaseClusters(codes, copies)


def cluster_id(cases: ObservedChoices, outcomes: OutcomeTable, given: Any) -> Any:
    """A list of columns of either stage's table as the name of their joint id."""
    tables = [outcomes.table] if cases.table is None else [outcomes.table, cases.table]
    names = dict.fromkeys(name for table in tables for name in column_names(table))
    return id_name(given, list(names), len(outcomes.table))


def _by_case(table: OutcomeTable, column: pd.Series) -> pd.Series:
    source, varies = table.shared(column)
    if len(varies):
        raise DataError(
            f"The cluster varies within {name_cases(table.ids.used[varies])}. Give each case one "
            "value."
        )
    return column.reindex(source)


def _named_labels(first: FirstStage, outcomes: OutcomeTable, name: Any) -> pd.Series:
    """From the outcome's table if that gives every case a cluster, or else the first stage's."""
    cases, labels = first.observed, None
    if not lacking_columns(outcomes.table, name):
        labels = _by_case(outcomes, get_column(outcomes.table, name))
        if labels[cases.weights > 0].notna().all():
            return labels
    table = first.own_table()
    if not lacking_columns(table.table, name):
        return _by_case(table, get_column(table.table, name))
    if labels is None:
        raise no_such_column(lacking_columns(outcomes.table, name)[0], column_names(outcomes.table))
    return labels


def cluster_labels(first: FirstStage, outcomes: OutcomeTable, given: Any) -> pd.Series:
    """Each case's cluster, from a name or from values.

    Values for the rows of the outcome's table are read there, and any others by the first stage.
    """
    if is_name(given):
        return _named_labels(first, outcomes, given)
    if np.ndim(given) != 1:
        raise DataError(
            "Give the cluster as one column, or list the names of the columns that together make "
            "its id; two-way clustering is not offered."
        )
    table, ids = outcomes.table, first.observed.ids.used
    by_row = len(given) == len(table)
    if isinstance(given, pd.Series) and not given.index.equals(table.index):
        given = given.set_axis(in_order_of(given.index, ids))
        by_id = first.case is not None and given.index.names == ids.names
        by_row = by_row and not by_id and bool(table.index.isin(given.index).all())
    if by_row:
        return _by_case(outcomes, pd.Series(as_column(table, "groups", given)))
    return first.cluster_labels(given)


def cluster_codes(cases: ObservedChoices, labels: pd.Series) -> Ints:
    """Number the cases' clusters in the order of their labels, with −1 where there is no weight."""
    ids, weighted = cases.ids.used, cases.weights > 0
    if (lacking := weighted & labels.isna().to_numpy()).any():
        raise DataError(
            f"The cluster is missing for {name_cases(ids[lacking])}. Every case of the first stage "
            "needs one, selected or not: put the column in its table."
        )
    check_spellings(labels, "the values of the cluster")
    codes = np.full(len(ids), -1)
    codes[weighted] = code_cases(labels[weighted])[0]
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
    return codes

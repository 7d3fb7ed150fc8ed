"""How many choosers each case of a table stands for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, warn
from gevlogit._types import Floats
from gevlogit.data._dataset import Dataset
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample
from gevlogit.data._schema import Schema
from gevlogit.data._table import column_names
from gevlogit.data._values import as_numbers, plain
from gevlogit.estimation._model import Model


def chooser_counts(model: Model, sample: Sample, baseline: Sample | None) -> Floats:
    roles, response = sample.schema.roles, sample.schema.response
    weights = np.ones(sample.n_cases)
    present = column_names(sample.rows.table)
    lacking = [name for name in roles.weights() if name not in present]
    for name in roles.weights():
        if name in present:
            weights = weights * sample.weight(name)
    if response.grouped and _has_counts(sample):
        weights = weights * _market_sizes(model, sample, baseline)
    elif response.grouped:
        lacking += [name for name, _ in sample.schema.left_side.columns if name not in present]
    if lacking:
        warn(
            f"The fit was weighted by {first_few(lacking)}, which this table lacks, so its "
            "cases count equally. To weight them, add a column of exactly that name.",
            ValueWarning,
        )
    return weights


def total_weight(weights: Floats) -> float:
    if not weights.any():
        raise DataError("Every case of this table has a weight of zero, so there is no average.")
    return float(weights.sum())


def has_market_sizes(schema: Schema) -> bool:
    """Whether a case's weight may have to be read from another table than its own."""
    return schema.response.grouped and schema.roles.long


def _has_counts(sample: Sample) -> bool:
    present = column_names(sample.rows.table)
    return all(name in present for name, _ in sample.schema.left_side.columns)


def _market_sizes(model: Model, sample: Sample, baseline: Sample | None) -> Floats:
    """A market keeps its size when rows leave or join it, if the rest keep their counts.

    Its size is known from the baseline, or else from the fit's own table.
    """
    schema, data = sample.schema, model.data
    sizes = schema.response.choosers(sample.rows)
    if not schema.roles.long or (isinstance(data, Dataset) and sample.rows is data.rows):
        return sizes
    counts, origins = _counts_by_row(schema, sample.rows, sizes), []
    if data is not None:
        origins.append(
            pd.concat(data.map_rows(partial(_of_markets, data.schema, {*counts["case"]})))
        )
    if baseline is not None and _has_counts(baseline):
        origins.append(_counts_by_row(schema, baseline.rows, _market_sizes(model, baseline, None)))
    for origin in origins:
        shared = counts.merge(origin, on=["case", "label"])
        # A row of a repeated alternative may be any of the origin's copies.
        kept = (shared["count_x"] == shared["count_y"]).groupby(shared["row_x"]).transform("any")
        same = kept.groupby(shared["case"]).all()
        pairs = shared.drop_duplicates("case").set_index("case").loc[same.index[same]]
        sizes[pairs["number_x"]] = pairs["size_y"]
    if not origins and sample.rows.needs.new_data and (lengths := Lengths.of(sample, model)):
        lengths.check(model)
    return sizes


@dataclass
class Lengths:
    """How many cases there are, how many lack a row for some label, and how many have more."""

    n_cases: int
    n_short: int
    n_long: int

    @classmethod
    def of(cls, sample: Sample, model: Model) -> Lengths | None:
        """None for a table without counts."""
        if not _has_counts(sample):
            return None
        lengths = np.bincount(np.append(sample.rows.case, sample.rows.closed_case))
        n_labels = len(model.schema.labels)
        return cls(len(lengths), int((lengths < n_labels).sum()), int((lengths > n_labels).sum()))

    def __add__(self, other: Lengths) -> Lengths:
        return Lengths(
            self.n_cases + other.n_cases, self.n_short + other.n_short, self.n_long + other.n_long
        )

    def check(self, model: Model) -> None:
        """Warn if more of the cases lack some label than did in the fit, or any has an extra."""
        if self.n_long or self.n_short / self.n_cases > model.tally.n_partial / model.tally.n_cases:
            warn(
                "Each case's size is the sum of its counts in this table, since the fit's own data "
                "are not at hand. If rows were left out or added, the sizes moved with them. Keep "
                "a withdrawn row and mark it with available=, give a new row a count of 0, or pass "
                "the whole table as the baseline.",
                ValueWarning,
            )


def _of_markets(schema: Schema, cases: set[str], rows: Rows) -> pd.DataFrame:
    found = _counts_by_row(schema, rows, schema.response.choosers(rows))
    return found[found["case"].isin(cases)]


def _counts_by_row(schema: Schema, rows: Rows, sizes: Floats) -> pd.DataFrame:
    counts = as_numbers(schema.response.values(rows))
    codes, labels = rows.encoded(schema.roles.alt)
    return pd.DataFrame(
        {
            # As text, since a new table may spell the ids and the labels so.
            "case": np.array([str(plain(case)) for case in rows.cases], dtype=object)[rows.case],
            "number": rows.case,
            "row": np.arange(len(rows)),
            "label": np.array([str(label) for label in labels], dtype=object)[codes],
            "count": counts,
            "size": sizes[rows.case],
        }
    )[: rows.n_listed]

"""How many choosers each case of a table stands for.

An average over a table takes that table's own weights, and is refused without them.

After a fit to counts, a case is a market, and also weighs as much as its size. That is normally the
sum of its counts. But a policy that removes a row does not remove those who chose it. So a market
whose rows differ from an *origin*, the fit's table or a baseline, keeps the size that it has there.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._types import Bools, Floats
from gevlogit.data._labels import plain
from gevlogit.data._read import SIZES, refuse_lacking_weights
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample
from gevlogit.data._schema import Schema
from gevlogit.data._table import column_names
from gevlogit.data._values import as_numbers
from gevlogit.estimation._model import Model

_GIVE_SIZES = f"Give each case's size in a column named {SIZES!r}"


def chooser_counts(model: Model, sample: Sample, baseline: Sample | None, whole: bool) -> Floats:
    """Multiply each case's weights, and its size if it holds counts. Returns (case,).

    ``sample`` may have been made from ``baseline``. It is the ``whole`` table, or a partition.
    """
    schema, present = sample.schema, column_names(sample.rows.table)
    # The average over a single case is the same under any weight.
    required = not (whole and sample.n_cases == 1)
    if required:
        refuse_lacking_weights(schema.roles.weights(), present)
    weights = np.ones(sample.n_cases)
    for name in schema.roles.weights():
        if name in present:
            weights = weights * sample.weight(name)
    if schema.response.grouped:
        weights = weights * _market_sizes(model, sample, baseline, required)
    return weights


def total_weight(weights: Floats) -> float:
    """Add up the weights of a whole table, which must not all be zero."""
    if not weights.any():
        raise DataError("Every case of this table has a weight of zero, so there is no average.")
    return float(weights.sum())


# The sizes of markets.


def has_market_sizes(schema: Schema) -> bool:
    """Tell whether a case's weight may have to be read from another table than its own."""
    return schema.response.grouped and schema.roles.long


def _market_sizes(model: Model, sample: Sample, baseline: Sample | None, required: bool) -> Floats:
    """Find each case's number of choosers: the column `SIZES`, or else from its counts.

    If the sizes are ``required``, a case whose size cannot be told is refused.
    """
    schema, rows, fitted = sample.schema, sample.rows, model.data
    if fitted is not None and fitted.in_memory and rows is fitted.whole.rows:
        return schema.response.choosers(rows)
    if SIZES in column_names(rows.table):
        return _stated_sizes(rows)
    if not _has_counts(sample):
        if not required:
            return np.ones(sample.n_cases)
        raise DataError(
            f"The fit weights each case by its counts, {schema.response.name}, which this table "
            f"lacks. {_GIVE_SIZES}. To count the cases equally, fill that column with 1."
        )
    sums = schema.response.choosers(rows)
    if not schema.roles.long:
        return sums

    # Collect the origins. The baseline comes last, so that it overrules the fit's table.
    counts, origins = _counts_by_row(schema, rows, sums), []
    if fitted is not None:
        same_markets = partial(_counts_of_markets, fitted.schema, set(counts["case"]))
        origins.append(pd.concat(fitted.map_rows(same_markets)))
    if baseline is not None and _has_counts(baseline):
        baseline_sizes = _market_sizes(model, baseline, None, required)
        origins.append(_counts_by_row(schema, baseline.rows, baseline_sizes))

    # A case with other rows keeps its origin's size, if the rows that it kept have their counts.
    sizes, unclear = sums.copy(), _lacks_or_adds_rows(model, rows, counts)
    for origin in origins:
        cases = _compare_with_origin(counts, origin)
        keeps_size = ~cases["same_rows"] & cases["same_counts"]
        sizes[cases.index] = np.where(keeps_size, cases["size"], sums[cases.index])
        unclear[cases.index] = ~cases["same_rows"] & (sizes[cases.index] != cases["size"])
    if required and unclear.any():
        raise DataError(
            f"The size of {name_cases(rows.cases[unclear])} is unclear: it has other rows than in "
            "the fit or the baseline, and its counts do not match a case there, so their sum may "
            f"not be all its choosers. {_GIVE_SIZES}."
        )
    return sizes


def _has_counts(sample: Sample) -> bool:
    present = column_names(sample.rows.table)
    return all(name in present for name in sample.schema.response.data_columns())


def _stated_sizes(rows: Rows) -> Floats:
    """Read each case's number of choosers from the column `SIZES`."""
    sizes = as_numbers(rows.by_case(SIZES, "the case's size"))
    if (impossible := (sizes < 0) | np.isinf(sizes)).any():
        cases = name_cases(rows.cases[impossible])
        raise DataError(f"{SIZES!r} is negative or infinite for {cases}. Correct it.")
    return sizes


def _counts_by_row(schema: Schema, rows: Rows, sizes: Floats) -> pd.DataFrame:
    """List the table's own rows on offer, each with its count, and its case's size and length."""
    listed = slice(rows.n_listed)
    case = rows.case[listed]
    codes, labels = rows.encoded(schema.roles.alt)
    return pd.DataFrame(
        {
            # As text, since a new table may spell the ids and the labels so.
            "case": np.array([str(plain(name)) for name in rows.cases], dtype=object)[case],
            "label": np.array([str(label) for label in labels], dtype=object)[codes[listed]],
            "case_number": case,
            "row": np.arange(len(case)),
            "count": as_numbers(schema.response.values(rows))[listed],
            "size": sizes[case],
            "n_rows": np.bincount(case)[case],
        }
    )


def _counts_of_markets(schema: Schema, markets: set[str], rows: Rows) -> pd.DataFrame:
    """Keep the `_counts_by_row` of some markets, in one partition of the fit's table."""
    counts = _counts_by_row(schema, rows, schema.response.choosers(rows))
    return counts[counts["case"].isin(markets)]


def _lacks_or_adds_rows(model: Model, rows: Rows, counts: pd.DataFrame) -> Bools:
    """Find the cases without exactly a row for each alternative, if all the fit's cases had that.

    A new alternative's row with a count of 0 leaves the sum whole, and so is passed over.
    """
    if model.counts.n_partial or model.schema.roles.repeated:
        return np.zeros(len(rows.cases), dtype=bool)
    labels = [str(label) for label in model.schema.labels]
    counted = counts["case_number"][counts["label"].isin(labels) | (counts["count"] > 0)]
    n_rows = np.bincount(np.append(counted, rows.closed_case), minlength=len(rows.cases))
    return n_rows != len(labels)


def _compare_with_origin(counts: pd.DataFrame, origin: pd.DataFrame) -> pd.DataFrame:
    """Compare two tables of `_counts_by_row`, for each case that has an alternative in both.

    Indexed by the case's number in ``counts``, the result says whether it has the ``same_rows``,
    whether the rows in both have the ``same_counts``, and its ``size`` in ``origin``.
    """
    pairs = counts.merge(origin, on=["case", "label"], suffixes=("", "_origin"))
    # A row of a repeated alternative may be any of the origin's copies.
    pairs["same"] = (pairs["count"] == pairs["count_origin"]).groupby(pairs["row"]).transform("any")
    by_case = pairs.drop_duplicates("row").groupby("case_number")
    first, n_shared = by_case.first(), by_case.size()
    return pd.DataFrame(
        {
            "same_rows": (n_shared == first["n_rows"]) & (n_shared == first["n_rows_origin"]),
            "same_counts": by_case["same"].all(),
            "size": first["size_origin"],
        }
    )

"""Checks on the labels of the alternatives."""

from __future__ import annotations

from collections import Counter
from typing import Any

from gevlogit._errors import DataError, IdentificationError, first_few, show, suggest
from gevlogit.data._schema import Schema
from gevlogit.data._values import locate

_MANY_LABELS, _MANY_COEFFICIENTS = 20, 1_000


def is_id(schema: Schema, rows: Counter[Any], n_coefficients: int) -> bool:
    """Whether labels with coefficients of their own are on too few rows to be alternatives."""
    n_rows, n_lone = rows.total(), sum(count == 1 for count in rows.values())
    large = n_coefficients > _MANY_COEFFICIENTS and len(rows) > 10 * _MANY_LABELS
    if schema.response.grouped or schema.roles.freq_weights is not None:
        # One row may stand for many choosers.
        return large and n_lone > 0.9 * n_rows
    return (large and n_rows < 8 * len(rows)) or (len(rows) > _MANY_LABELS and 2 * n_lone > n_rows)


def _are_shares(labels: list[Any]) -> bool:
    return all(isinstance(label, int | float) and 0 <= label <= 1 for label in labels)


def check_labels(schema: Schema, rows: Counter[Any], declared: bool) -> None:
    """Refuse an id, a share or a measurement in the place of the alternatives.

    ``rows`` counts each label's rows, and ``declared`` says that they are a categorical's.
    """
    labels, is_binary = schema.labels, len(schema.labels) <= 2
    if not (schema.roles.long or declared or is_binary) and _are_shares(labels):
        raise DataError(
            f"The response {schema.response.name} holds {len(labels):,} different values from 0 to "
            "1. If it is a share, pass shares=True. If they are labels, make it a categorical."
        )
    if not schema.n_labelled or not is_id(schema, rows, schema.n_coefficients):
        return
    found = f"has {len(rows):,} different values on {rows.total():,} rows, so it looks like an id"
    if schema.roles.long:
        raise DataError(
            f"Column {show(schema.roles.alt)}, given as alt=, {found}, and its labels cannot have "
            "coefficients of their own. Name the column of the alternatives. If each case does "
            "have its own alternatives, keep only the formula's first part and end it with '| 0'."
        )
    raise DataError(
        f"The response {schema.response.name} {found} or a measurement, not a choice. Name the "
        "column of the chosen alternative, or group the values with pd.cut."
    )


def check_only(schema: Schema, known: list[Any]) -> None:
    """Refuse a label in ``only()`` that the table does not have."""
    for label, term in (pair for part in schema.parts for pair in part.named_labels):
        if locate([label], known)[0] < 0:
            raise DataError(
                f"The formula's {term} names {show(label)}, which is not an alternative in "
                f"{show(schema.roles.alt)}. {suggest(label, known)}"
            )


def check_enough_rows(schema: Schema, rows: Counter[Any]) -> None:
    """Refuse a label that is on fewer rows than it has coefficients, where others are not."""
    rare = [label for label in schema.labels if rows[label] < schema.n_labelled]
    common = [label for label in schema.labels if rows[label] >= schema.n_labelled]
    if rare and common:
        count, hint = rows[rare[0]], suggest(rare[0], common)
        others = f" So are {first_few(rare[1:])}." if rare[1:] else ""
        raise IdentificationError(
            f"In column {show(schema.roles.alt)}, {show(rare[0])} is on only {count} "
            f"row{'s' * (count > 1)}, too few for the {schema.n_labelled} coefficients of an "
            f"alternative, which are then collinear.{others} Correct the label, or leave out the "
            f"cases that offer it. {hint}"
        )

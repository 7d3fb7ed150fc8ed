"""Checks on the labels of the alternatives."""

from __future__ import annotations

from collections import Counter
from typing import Any

from gevlogit._errors import DataError, IdentificationError, first_few, show, suggest
from gevlogit._limits import FEW_VALUES
from gevlogit.data._schema import Schema
from gevlogit.data._values import locate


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
    # With counts or frequencies, one row may stand for many choosers.
    is_grouped = schema.response.grouped or schema.roles.freq_weights is not None
    n_coefficients = schema.n_labelled * len(labels)
    if len(labels) > FEW_VALUES and n_coefficients >= rows.total() and not is_grouped:
        raise DataError(
            f"{show(schema.roles.alt or schema.response.name)} has {len(labels):,} different "
            f"values on {rows.total():,} rows, too many to have coefficients of their own. Name "
            "the column of the alternatives, or group a measurement with pd.cut. If each case has "
            "its own alternatives, keep only the formula's first part and end it with '| 0'."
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

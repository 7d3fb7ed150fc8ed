"""Signs that the labels of the alternatives are not what their author meant."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import Any

from gevlogit._errors import DataError, IdentificationError, first_few, show, suggest
from gevlogit.data._schema import Schema
from gevlogit.data._values import locate

_COMMON = 20
_MANY_LABELS, _MANY_COEFFICIENTS = 20, 1_000
_FRACTIONAL = "If it is a share, pass shares=True."
_FIGURE = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")
_CLOCK = re.compile(r"(\d+)(?:[:.](\d\d))?\s*([ap])\.?m\b\.?")


def strays(column: Any, rows: Counter[Any]) -> list[str]:
    """A label on a single row, where the others are common."""
    lone = [label for label, count in rows.items() if count == 1]
    common = [label for label, count in rows.items() if count >= _COMMON]
    if not lone or len(lone) + len(common) < len(rows) or len(lone) > len(common):
        return []
    return [
        f"In column {show(column)}, {first_few(lone)} is on only one row, yet counts as an "
        f"alternative of its own. {suggest(lone[0], common)}"
    ]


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


def check_labels(schema: Schema, rows: Counter[Any]) -> None:
    """Refuse an id, or a measurement, in the place of the alternatives."""
    if not schema.n_labelled or not is_id(schema, rows, schema.n_coefficients):
        return
    found = f"has {len(rows):,} different values on {rows.total():,} rows, so it looks like an id"
    if schema.roles.long:
        raise DataError(
            f"Column {show(schema.roles.alt)}, given as alt=, {found}, and its labels cannot have "
            "coefficients of their own. Name the column of the alternatives. If each case does "
            "have its own alternatives, keep only the formula's first part and end it with '| 0'."
        )
    remedy = "Name the column of the chosen alternative, or group the values with pd.cut."
    raise DataError(
        f"The response {schema.response.name} {found} or a measurement, not a choice. "
        + (_FRACTIONAL if _are_shares(schema.labels) else remedy)
    )


def measurement(schema: Schema, rows: Counter[Any]) -> list[str]:
    """A response of one row per chooser whose values are amounts more likely than labels."""
    labels = schema.labels
    if not all(isinstance(label, int | float) for label in labels):
        return []
    found = (
        f"Each of the {len(labels):,} values of the response {schema.response.name} counts as an "
        "alternative."
    )
    if len(labels) > 5 and _are_shares(labels):
        return [f"{found} {_FRACTIONAL} If they are labels, make them a categorical."]
    fractions = any(isinstance(label, float) for label in labels)
    thin = schema.roles.freq_weights is None and rows.total() < _COMMON * len(labels)
    if (fractions and len(labels) > _MANY_LABELS) or (thin and len(labels) > 2 * _MANY_LABELS):
        return [
            f"{found} If it is a measurement, group it with pd.cut, or use a regression. If they "
            "are labels, make them a categorical."
        ]
    return []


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
            f"cases that offer it. {hint if hint.startswith('Did') else ''}".strip()
        )


def _by_figures(label: str) -> list[Any]:
    def hours(time: re.Match[str]) -> str:
        return f"{int(time[1]) % 12 + 12 * (time[3] == 'p')}:{time[2] or 0}"

    pieces = _FIGURE.split(_CLOCK.sub(hours, re.sub(r"(?<=\d),(?=\d{3})", "", label.lower())))
    return [float(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def alphabetical(labels: list[Any]) -> list[str]:
    """An order that is the alphabet's, and not that of the numbers or times in the labels."""
    if not all(isinstance(label, str) for label in labels) or labels != sorted(labels):
        return []
    for before, after in itertools.pairwise(labels):
        one, other = _by_figures(before), _by_figures(after)
        if len(one) > 1 and one[0] == other[0] and one[1::2] > other[1::2] and len(other) > 1:
            return [
                f"The alternatives are in alphabetical order, with {show(before)} before "
                f"{show(after)}. Pass order= with the labels in their true order, or put the "
                "categories in that order."
            ]
    return []

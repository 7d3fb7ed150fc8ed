"""Tables that leave in doubt which cases offer the outside alternative."""

from __future__ import annotations

from gevlogit._errors import DataError, show, suggest
from gevlogit._types import Floats
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema


def refuse_if_outside_left(schema: Schema, *tables: Rows) -> None:
    """Refuse to compare two tables of which only one has rows for the outside alternative.

    If the fit's own table had none, a table without them plainly offers it everywhere.
    """
    if not schema.outside_implied and len({rows.implied is None for rows in tables}) > 1:
        raise DataError(
            f"Only one of the two tables has rows for {show(schema.roles.outside)}. If it is on "
            "offer in both, list its rows in both or in neither. To withdraw it, fit with "
            "available= naming a column, and set that to 0 on its rows."
        )


def implied_notes(schema: Schema, shares: Floats) -> list[str]:
    """An outside alternative that has no rows, and that nobody chose, is a mistyped label.

    ``shares`` are those of the labels in the fit's data.
    """
    if not schema.outside_implied:
        return []
    outside, roles = schema.roles.outside, schema.roles
    share = shares[schema.find_label(outside, "outside")]
    if not share:
        listed = [label for label in schema.labels if label != outside]
        raise DataError(
            f"outside= names {show(outside)}, which has no rows in {show(roles.alt)}, and nobody "
            f"chose nothing. Correct the label, or leave outside out. {suggest(outside, listed)}"
            + " If subset= leaves its rows out, keep them in the mask."
            * bool(roles.subset)
        )
    how = "has the rest of each case" if roles.shares else "is chosen where no row is"
    return [f"The table has no rows for {show(outside)}, which {how}: {share:.1%} in all."]

"""Signs that a table does not hold the outside alternative as its author means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, show, suggest, warn
from gevlogit._types import Bools, Floats
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._values import locate, look_alikes, missing_rows


def _is_filled(values: pd.Series) -> Bools:
    gaps, zeros = missing_rows(values), np.asarray(values.isin([0, "0"]))
    return ~zeros if gaps is None else ~(zeros | gaps)


def outside_signs(rows: Rows) -> set[str]:
    """What suggests that the outside alternative is not on the rows that its label says.

    "filled": one of its rows has every attribute, and none 0. "empty": it is implied, and
    another label has no attribute but 0. "implied": it has no rows.
    """
    needs = rows.needs
    names = [n for n, among in needs.read_among.items() if among.others and n not in needs.steady]
    if needs.outside is None or not names:
        return {"implied"} if rows.implied is not None else set()
    filled = np.array([_is_filled(rows.cells(name)) for name in names])
    inside, (codes, _) = rows.inside(), rows.encoded(needs.alt)
    if rows.implied is None:
        return {"filled"} if filled[:, ~inside].all(axis=0).any() else set()
    some = np.bincount(codes, filled.any(axis=0))[codes] > 0
    return {"implied"} if some[inside].all() else {"implied", "empty"}


def report_outside(schema: Schema, signs: set[str], labels: list[Any]) -> None:
    """Refuse, or warn of, new data whose outside alternative may not be what is meant."""
    outside, unusual = show(schema.roles.outside), signs - set(schema.outside_signs)
    if "implied" in signs:
        check_outside_label(schema, labels)
    if "filled" in unusual:
        warn(
            f"The rows of {outside} hold attributes here, as a product's do. It is the outside "
            "alternative, so they are not read. If it is a product, give it another label.",
            ValueWarning,
        )
    if "empty" in unusual:
        warn(
            f"This table has no rows for {outside}, so they are implied, and has a label "
            f"whose attributes are all 0. If that is choosing nothing, label it {outside}.",
            ValueWarning,
        )
    if "implied" in signs and not schema.outside_always:
        warn(
            f"This table has no rows for {show(schema.roles.outside)}, so every case is taken to "
            "offer it, although some of the fit's did not. To withhold it, list its rows and "
            "mark them with available=, or add one case that has it.",
            ValueWarning,
        )


def check_outside_label(schema: Schema, labels: list[Any]) -> None:
    """Refuse to imply the outside alternative beside a label that is spelt nearly as it is."""
    outside = schema.roles.outside
    others = [label for label in labels if locate([label], [outside])[0] < 0]
    for twins in look_alikes([outside, *others]):
        if twins[0] == outside:
            raise DataError(
                f"outside= names {show(outside)}, which is not a label in "
                f"{show(schema.roles.alt)}. {suggest(outside, twins[1:])} Spell them alike."
            )


def warn_if_outside_left(*tables: Rows) -> None:
    """Of tables to compare, one without the outside alternative's rows does not withdraw it."""
    if len({rows.implied is None for rows in tables}) > 1:
        warn(
            f"Only one of the two tables has rows for {show(tables[0].needs.outside)}. They are "
            "implied in the other, so it is on offer in both. To withdraw it, fit with available= "
            "naming a column, and set that to 0 on its rows.",
            ValueWarning,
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

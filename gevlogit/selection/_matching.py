"""The rule for an index without a name, which may hold ids or only the numbers of the rows.

Sorting a table and resetting its index gives its rows the numbers of other cases. So such an index
serves as an id only if the two stages' tables have a variable in common, and agree on all of those.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from gevlogit._errors import DataError, name_cases, show
from gevlogit._types import Bools
from gevlogit.data._table import column_names, get_column
from gevlogit.data._values import encode, locate
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._outcome_table import OutcomeTable

_NAME_AN_ID = (
    "Name a column of ids that both tables have, with case= when you build the model. If the index "
    "does hold the ids, say so by naming it, as with table.rename_axis('id')."
)


def is_made_up(name: Any) -> bool:
    """Whether a name is one that the columns of a plain array are given, which identifies none."""
    return re.fullmatch(r"const|x\d+", str(name)) is not None


def check_choices(first: FirstStage, outcomes: OutcomeTable) -> bool:
    """Refuse choices that differ from the first stage's, and say whether they confirm the ids."""
    table, name, observed = outcomes.table, first.response, first.observed
    if name is None or name not in column_names(table):
        return False
    codes, labels = encode(get_column(table, name))
    positions = locate(labels, first.labels)
    if (positions < 0).any():
        # The column holds something else, such as the hours from which the choice was worked out.
        return False
    rows = np.flatnonzero((outcomes.case >= 0) & (codes >= 0))
    cases = outcomes.case[rows]
    wrong = cases[positions[codes[rows]] != observed.chosen[cases]]
    if len(wrong):
        raise DataError(
            f"Column {show(name)} differs from the first stage's choices in "
            f"{name_cases(observed.ids.used[wrong])}, so the ids do not name the same cases. Was "
            "the index reset after sorting or filtering? Keep it, or name a column of ids that "
            "both tables have with case=."
        )
    return len(labels) > 1


def _comparable(one: pd.Series, other: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Where both columns have a value: the numbers, or for labels their order of appearance."""
    if is_numeric_dtype(one) or is_numeric_dtype(other):
        x, y = (
            pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            for column in (one, other)
        )
        both = np.isfinite(x) & np.isfinite(y)
        return x[both], y[both]
    both = (one.notna() & other.notna()).to_numpy()
    return pd.factorize(one[both])[0], pd.factorize(other[both])[0]


def _in_the_same_order(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether no two cases change places, which allows for other units, a logarithm or rounding."""
    if (x == y).all():
        return True
    by_x = y[np.lexsort((y, x))]
    return bool((by_x[1:] >= by_x[:-1]).all())


def check_row_numbers(
    outcomes: OutcomeTable, first_columns: Mapping[Any, pd.Series], cases: Bools, confirmed: bool
) -> None:
    """Refuse a match by an index without a name, unless the first stage's columns bear it out.

    ``first_columns`` have a row a case, and are compared on ``cases``. ``confirmed`` says that no
    further variable in common is needed.
    """
    for name, column in outcomes.case_columns(list(first_columns)).items():
        x, y = _comparable(first_columns[name][cases], column[cases])
        if not _in_the_same_order(x, y):
            raise DataError(
                f"Column {show(name)} differs between the two stages' tables, which are matched by "
                f"an index without a name, so their rows may be in different orders. {_NAME_AN_ID}"
            )
        confirmed = confirmed or bool(len(x) and np.ptp(x) and np.ptp(y))
    if not confirmed and cases.sum() > 1:
        raise DataError(
            "The two stages' tables are matched by an index without a name, and have no variable "
            f"in common to show that their rows are in the same order. {_NAME_AN_ID}"
        )

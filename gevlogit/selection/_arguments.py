"""The arguments that build a selection model: its first stage, its keywords, its arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from statsmodels.base.model import Model
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_keywords, show, warn
from gevlogit.data._table import get_column
from gevlogit.estimation._fit import fit_of
from gevlogit.selection._binary import BinaryStage
from gevlogit.selection._choice import ChoiceStage
from gevlogit.selection._first import FirstStage

_KEYWORDS = ("selection", "alternative", "correction", "degree", "missing")
_FORMULA_KEYWORDS = ("case", "eval_env")
_ELSEWHERE = {
    "case": "Index endog and exog by case id, or use from_formula, which takes case=.",
    "alt": "The first stage's column of alternatives is used. To name a regime, pass alternative=.",
    "groups": "Clusters go to fit(cov_type='cluster', cov_kwds={'groups': ...}).",
}


def check_unknown(unknown: Mapping[str, Any], formula: bool) -> None:
    function = "SelectionModel.from_formula" if formula else "SelectionModel"
    for name in unknown:
        if name in _ELSEWHERE:
            raise TypeError(
                f"{function}() got an unexpected keyword argument {name!r}. {_ELSEWHERE[name]}"
            )
    check_keywords(function, unknown, _KEYWORDS + _FORMULA_KEYWORDS * formula)


def first_stage(selection: Any, names: Mapping[str, Any]) -> FirstStage:
    from statsmodels.discrete.discrete_model import Logit, Probit

    result = getattr(selection, "_results", selection)
    if (fit := fit_of(selection)) is not None:
        return ChoiceStage(fit)
    model = getattr(result, "model", None)
    if isinstance(model, Probit | Logit):
        return BinaryStage.of(result, "Probit" if isinstance(model, Probit) else "Logit", names)
    if isinstance(selection, Model):
        hint = "a model that is not fitted: pass model.fit()"
    elif model is not None:
        hint = f"a fit of {type(model).__name__}: fit gl.MNLogit, sm.Probit or sm.Logit instead"
    else:
        hint = f"a {type(selection).__name__}"
    raise TypeError(
        "selection must be a fitted choice model of gevlogit, or a fitted Probit or Logit of "
        f"statsmodels, not {hint}."
    )


def check_array_ids(first: FirstStage, index: pd.Index, labelled: bool) -> list[str]:
    """The index of ``endog`` is read as case ids. Refuse or warn where it may be row numbers."""
    own = first.cases
    if not labelled and not own.keys.known.equals(index):
        raise DataError(
            "Outcomes are matched to the first stage by id, which plain arrays lack. Pass a "
            "Series and a DataFrame indexed by case id."
        )
    if first.case is None or own.table is None or index.name is not None:
        return []
    counts_rows = index.is_monotonic_increasing and index.isin(range(len(own.table))).all()
    if not counts_rows and not index.equals(own.table.index):
        return []
    ids = pd.Index(get_column(own.table, first.case).dropna().unique())
    if not index.isin(ids).all() or ids[ids.isin(index)].equals(index):
        return []
    note = (
        f"The rows of endog and exog are numbered, and the numbers were read as values of "
        f"{show(first.case)}, which in the first stage's table are in another order. If they are "
        "only row numbers, outcomes are matched to the wrong people. Take endog and exog from "
        f"table.set_index({show(first.case)}), or use from_formula."
    )
    warn(note, ValueWarning)
    return [note]

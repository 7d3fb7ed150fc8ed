"""Reading a statsmodels ``Probit``, ``Logit`` or binomial ``GLM`` as a first stage."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from gevlogit._errors import DataError
from gevlogit._types import Floats, Ints
from gevlogit.selection._binary_stage import BinaryData, BinaryStage
from gevlogit.selection._formula import relearn, relearn_response

_WEIGHTS = ("weights", "freq_weights", "var_weights", "sample_weights")


def link_of(model: Any) -> str | None:
    """ "Probit" or "Logit", or None for any other kind of model."""
    if isinstance(model, Probit | Logit):
        return "Probit" if isinstance(model, Probit) else "Logit"
    if type(model) is not GLM:
        return None
    # By name, because the other links are subclasses of the logit's.
    family, link = model.family, type(model.family.link).__name__.capitalize()
    if not isinstance(family, families.Binomial) or link not in ("Probit", "Logit"):
        raise TypeError(
            "A GLM as the first stage must be Binomial with a probit or logit link, not "
            f"{type(family).__name__} with the link {type(family.link).__name__}."
        )
    return link


def _check_plain(result: Any, name: str) -> None:
    """Refuse a result that is not the plain maximum-likelihood fit that it would be taken for."""
    model = result.model
    is_glm = isinstance(model, GLM)
    ignored = ("weights", "sample_weights") if is_glm else _WEIGHTS
    if any(_was_given(model, key) for key in ignored):
        raise DataError(
            f"statsmodels' {'GLM' if is_glm else name} ignores the weights that it was given. To "
            "weight both stages, fit a binomial GLM with freq_weights= or var_weights=, or "
            "gl.MNLogit with freq_weights= or sample_weights=. Otherwise leave the weights out."
        )
    constrained = any(hasattr(result, key) for key in ("nnz_params", "constraints"))
    if constrained or not hasattr(result, "cov_type"):
        raise DataError(
            "The first stage is regularised or constrained, which the standard errors cannot allow "
            "for. Use fit() on the variables that you keep, with offset= for any whose coefficient "
            "is known."
        )


def _clusters(result: Any) -> Ints | None:
    """Each case's cluster, if the result's errors are clustered in one way."""
    if not _is_clustered(result) or np.size(result.cov_kwds["groups"]) != len(result.model.endog):
        return None
    return pd.factorize(np.ravel(result.cov_kwds["groups"]))[0]


def _is_clustered(result: Any) -> bool:
    return bool(result.cov_type.lower() == "cluster")


def _was_given(model: Any, key: str) -> bool:
    # A GLM's own search leaves an attribute of the name "weights".
    own = isinstance(model, GLM) and key not in model._get_init_kwds()  # noqa: SLF001 (no other record)
    return not own and getattr(model, key, None) is not None


def _weights(model: Any, key: str) -> Floats | None:
    """A GLM's weights of one kind; None if all are 1."""
    if not isinstance(model, GLM) or (np.asarray(getattr(model, key)) == 1).all():
        return None
    weights = np.array(getattr(model, key), dtype=float)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise DataError(f"The first stage's {key} must be finite and not negative. Correct them.")
    return weights


def _check_response(model: Any) -> None:
    if model.exog is None:
        raise DataError("The first stage's data were removed. Fit it again, and keep them.")
    if np.shape(model.data.endog)[1:] > (1,):
        raise DataError(
            "The first stage's response has two columns, as counts have, and as a GLM makes of "
            "text or True and False, with the first level for 1. Selection needs one column of 0 "
            "or 1: use astype(int), with freq_weights= for counts."
        )
    if not np.isin(model.endog, (0, 1)).all():
        raise DataError("The first stage's response holds shares. Selection needs 0 or 1 for each.")


def _check_estimates(result: Any) -> None:
    if not np.isfinite(np.asarray(result.params, dtype=float)).all():
        raise DataError(
            "The first stage's estimates are not finite. Check its data, and fit it again."
        )


def binary_stage(result: Any, name: str, names: Mapping[str, Any]) -> BinaryStage:
    model, data = result.model, result.model.data
    _check_response(model)
    _check_plain(result, name)
    _check_estimates(result)
    n, dropped = len(model.endog), list(getattr(data, "missing_row_idx", None) or [])
    rows = np.delete(np.arange(n + len(dropped)), dropped)
    frame = getattr(data, "frame", None)
    frame = frame if isinstance(frame, pd.DataFrame) else None
    unlabelled = data.row_labels is None
    ids = pd.Index(rows) if unlabelled else pd.Index(data.row_labels)
    known = pd.RangeIndex(n + len(dropped)) if unlabelled else None
    if frame is not None and len(frame) == n + len(dropped) and frame.index[rows].equals(ids):
        known = frame.index
    elif known is None:
        frame, known, rows = None, ids, np.arange(n)
    exog, columns = np.array(model.exog, dtype=float), list(model.exog_names)
    part = None if frame is None else relearn(model.formula, frame, rows, names, columns, exog)
    offset = getattr(model, "offset", None)
    offset = np.zeros(n) if offset is None else np.array(offset, dtype=float)
    frequency, importance = _weights(model, "freq_weights"), _weights(model, "var_weights")
    retvals = getattr(result, "mle_retvals", None) or {}
    endog = np.array(model.endog, np.intp)
    # statsmodels calls a response without a name "y", which in a table is likelier the outcome.
    named = isinstance(data.orig_endog, pd.DataFrame) or getattr(data.orig_endog, "name", None)
    response, expression = model.endog_names if named else None, None
    if frame is not None and response is not None and response not in frame.columns:
        expression = relearn_response(response, frame, rows, names, endog)
    return BinaryStage(
        name=name,
        params=np.array(result.params, dtype=float),
        columns=columns,
        constant=np.flatnonzero((exog == 1).all(axis=0)).tolist(),
        response=response,
        expression=expression,
        part=part,
        has_offset=bool(offset.any()),
        clustered=_is_clustered(result),
        converged=bool(retvals.get("converged", getattr(result, "converged", True))),
        weighted=frequency is not None or importance is not None,
        data=BinaryData(
            endog, exog, offset, known, rows, unlabelled, frequency, importance, _clusters(result)
        ),
        table=frame,
    )

"""The arguments of an outcome's ``fit``, checked against the method that they are for."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gevlogit._errors import check_keywords, check_option
from gevlogit.estimation._covariance import refuse_model_based
from gevlogit.selection._model import OutcomeModel

#: For each method. The first is the default.
COV_TYPES = {
    "two-step": ("two-step", "cluster", "bootstrap", "heckman"),
    "ml": ("nonrobust", "HC0", "cluster", "opg", "bootstrap"),
}


@dataclass(frozen=True)
class OutcomeOptions:
    cov_type: str | None
    cov_kwds: Mapping[str, Any]
    replications: int | None
    seed: Any
    progress: bool | None
    method: str | None = None
    start_params: Any = None
    maxiter: int | None = None
    restarts: int | None = None

    def _named_cov_type(self, model: OutcomeModel) -> str:
        kinds, by_likelihood = COV_TYPES[model.method], model.method == "ml"
        if self.cov_type is None and model.first.clustered:
            return "cluster"
        if self.cov_type is None:
            return "HC0" if by_likelihood and model.first.observed.sample_weighted else kinds[0]
        given = str(self.cov_type).lower()
        if by_likelihood and given in ("robust", "sandwich"):
            raise ValueError(f"For {given} standard errors, pass cov_type='HC0'.")
        kind = {name.lower(): name for name in kinds}.get(given, self.cov_type)
        check_option("cov_type", kind, kinds)
        return kind

    def checked_cov_type(self, model: OutcomeModel) -> str:
        kind = self._named_cov_type(model)
        if not isinstance(self.cov_kwds, Mapping):
            raise TypeError("cov_kwds must be a dict, as in {'groups': 'person'}.")
        grouped = self.cov_kwds.get("groups") is not None
        if kind == "cluster" and not (grouped or model.first.clustered):
            raise ValueError("cov_type='cluster' needs cov_kwds={'groups': column or array}.")
        if self.cov_kwds and kind not in ("cluster", "bootstrap"):
            raise ValueError("cov_kwds goes with cov_type='cluster' or 'bootstrap'.")
        check_keywords(
            "cov_kwds", self.cov_kwds, ["groups", *["use_correction"] * (kind == "cluster")]
        )
        if self.replications is not None and kind != "bootstrap":
            raise ValueError("replications= goes with cov_type='bootstrap'.")
        for name in ("start_params", "maxiter", "restarts"):
            if getattr(self, name) is not None and model.method != "ml":
                raise ValueError(f"{name}= goes with method='ml'. Two steps need no search.")
        for name, least in (("replications", 2), ("maxiter", 0), ("restarts", 0)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, numbers.Integral) and int(value) >= least
            ):
                raise ValueError(
                    f"{name} must be a whole number of at least {least}, not {value!r}."
                )
        if model.first.observed.sample_weighted:
            refuse_model_based(kind, "sample weights")
        if kind == "heckman":
            _check_heckman(model)
        return kind


def _check_heckman(model: OutcomeModel) -> None:
    if model.first.name != "Probit":
        raise ValueError(
            f"cov_type='heckman' needs a Probit, not a {model.first.name}. Use 'two-step'."
        )
    if model.correction.name != "lee":
        raise ValueError("cov_type='heckman' does not go with correction='dahl'. Use 'two-step'.")
    if model.first.observed.sample_weighted:
        raise ValueError("cov_type='heckman' is not valid with sample weights. Use 'two-step'.")

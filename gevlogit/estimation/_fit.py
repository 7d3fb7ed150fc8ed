"""The record of a fit. Every answer is a function of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gevlogit._findings import Note
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._class_totals import ClassTotals
from gevlogit.estimation._covariance import SANDWICHES
from gevlogit.estimation._model import Model
from gevlogit.estimation._multistart import LocalMaximum
from gevlogit.estimation._null import null_loglike, null_parameters
from gevlogit.estimation._problem import Problem
from gevlogit.specification._log_names import parameter_index
from gevlogit.specification._parameters import Parameters

#: What a saved fit holds beside its model.
_SAVED = (
    "full", "root", "undefined", "held", "llf", "converged", "iterations", "score", "cov_type",
    "cov_details", "settings", "bounds", "rum", "maxima", "notes", "cautions", "calibration",
    "class_number", "information_root",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Fit:
    """Parameters are numbered as in the full vector, unless a field says otherwise."""

    _kind: ClassVar[str] = "choice"

    model: Model
    full: Floats
    #: L, with a row for each estimated parameter, such that the covariance is L L'.
    root: Floats
    #: The estimated parameters that have no ordinary standard error.
    undefined: Bools
    #: The parameters that ended on a limit.
    held: list[int]
    llf: float
    converged: bool
    iterations: int
    score: Floats
    cov_type: str
    cov_details: dict[str, Any]
    settings: dict[str, Any]
    bounds: dict[int, tuple[float, float]]
    rum: bool
    maxima: list[LocalMaximum]
    notes: list[Note]
    #: Those of the notes that the answers built on the fit repeat.
    cautions: list[Note] = field(default_factory=list)
    #: The null model's log-likelihood, where it was worked out before the data were let go.
    known_llnull: float | None = None
    #: If the constants were moved to meet targets, the notes that say so. ``llf`` is then NaN.
    calibration: list[Note] = field(default_factory=list)
    classes: ClassTotals | None = None
    #: If the record is of one latent class alone, which, from 1. ``llf`` is then NaN.
    class_number: int | None = None
    #: Under a sandwich, the like of ``root`` for the inverse of the information. Formats 1 and 2
    #: did not keep it.
    information_root: Floats | None = None
    #: Each case's cluster, where they were given as values. They go when the data do.
    cluster_codes: Ints | None = None

    def __post_init__(self) -> None:
        for array in (self.full, self.root, self.undefined, self.score):
            array.setflags(write=False)

    @cached_property
    def parameters(self) -> Parameters:
        """The model's, under this fit's bounds."""
        return replace(self.model.parameters, bounds=self.bounds, rum=self.rum)

    @property
    def is_sandwich(self) -> bool:
        """Whether the covariance is robust or clustered, and so does not trust the likelihood."""
        return self.cov_type in SANDWICHES

    @property
    def clusters(self) -> Any:
        """The clusters as ``by_cluster`` takes them: a column's name, or a Series by case.

        None if there are none, or if they were values and the fit no longer has them.
        """
        if self.cluster_codes is None or not isinstance(self.model.data, Dataset):
            return self.cov_details.get("groups")
        return pd.Series(self.cluster_codes, self.model.data.rows.cases)

    def require_estimates(self, what: str) -> None:
        if self.calibration:
            raise ValueError(
                f"{what} needs maximum likelihood estimates, but the constants were calibrated. "
                "Use the results from before calibrate(), or judge these with evaluate()."
            )
        if self.class_number:
            raise ValueError(
                f"{what} needs the whole model, but these results are for class "
                f"{self.class_number} alone. Use the results from before for_class()."
            )

    @property
    def problem(self) -> Problem:
        """For the answers that go back to the likelihood, and take ``full`` as its maximum."""
        self.require_estimates("This call")
        problem = replace(self.model.problem, parameters=self.parameters)
        # The estimates may have needed fewer nodes than the log-likelihood's own value.
        return problem.with_nodes(self.settings["nodes"]) if "nodes" in self.settings else problem

    @property
    def params(self) -> pd.Series:
        free = self.parameters.free
        return pd.Series(self.full[free], index=parameter_index(self.parameters.labels(free)))

    @property
    def all_params(self) -> pd.Series:
        order = self.parameters.order
        named = dict(zip(self.parameters.labels(order), self.full[order], strict=True))
        named |= self.model.tastes.implied(self.full)
        return pd.Series(named.values(), parameter_index(list(named)), dtype=float)

    @property
    def bse(self) -> pd.Series:
        errors = np.where(self.undefined, np.nan, np.linalg.norm(self.root, axis=1))
        return pd.Series(errors, index=self.params.index)

    @property
    def full_root(self) -> Floats:
        """``root`` with a row for each entry of the full vector."""
        return self.parameters.affine[1] @ self.root

    @property
    def nobs(self) -> float:
        nobs = self.model.tally.nobs
        return int(nobs) if nobs == int(nobs) else nobs

    @cached_property
    def null(self) -> Parameters:
        return null_parameters(self.model.pooled)

    @cached_property
    def llnull(self) -> float:
        return (
            null_loglike(self.model.pooled, self.null)
            if self.known_llnull is None
            else self.known_llnull
        )

    def without_data(self) -> Fit:
        self.model.check_removable()
        model = self.model.without_data()
        return replace(self, model=model, known_llnull=self.llnull, cluster_codes=None)

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        """Inside other results a fit is saved as choice results are, and opens as those."""
        return self.to_state(remove_data)

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        clusters = [self.cov_details["groups"]] if "groups" in self.cov_details else []
        estimates = {**{name: getattr(self, name) for name in _SAVED}, "llnull": self.llnull}
        estimates["cluster_codes"] = None if remove_data else self.cluster_codes
        estimates["classes"] = None if self.classes is None else self.classes.to_state()
        return {"model": self.model.to_state(remove_data, clusters), "estimates": estimates}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Fit:
        estimates = dict(state["estimates"])
        llnull = estimates.pop("llnull")
        if estimates.get("classes") is not None:
            estimates["classes"] = ClassTotals.from_state(estimates["classes"])
        return cls(Model.from_state(state["model"]), **estimates, known_llnull=llnull)


def fit_of(results: Any) -> Fit | None:
    """The record behind the results that a user passes, or that a saved file gives; else None."""
    found = getattr(results, "_fit", None)
    return found if isinstance(found, Fit) else None

"""What the outcome's model needs of any first stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._findings import Finding
from gevlogit._text_table import estimates_frame
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._formula import Factor
from gevlogit.estimation._newton import Region
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._corrections import Correction
from gevlogit.selection._outcome_table import CaseIds, OutcomeTable

NOT_A_MAXIMUM = Finding(
    "not converged",
    "The first stage is not at a clear maximum of its likelihood, which the correction and its "
    "standard errors assume. Mend that fit first.",
)
ON_A_BOUND = (
    "Analytic standard errors take it as known, and the bootstrap, which refits it, is only a "
    "rough guide there."
)


@dataclass(frozen=True)
class ObservedChoices:
    """The first stage's own cases."""

    ids: CaseIds
    #: Each case's choice, as a position in the labels.
    chosen: Ints
    #: The weight in the likelihood, and how many independent choosers a case stands for.
    weights: Floats
    repeats: Floats
    #: The independent observation that a case is part of, numbered in the order of the ids.
    units: Ints
    #: The first stage's table, if it had one.
    table: pd.DataFrame | None
    #: Whether the ids are mere row numbers of arrays.
    unlabelled: bool
    sample_weighted: bool = False

    @property
    def mean_sample_weight(self) -> float:
        return float(self.weights.sum() / self.repeats[self.weights > 0].sum())


@dataclass(frozen=True)
class Population:
    """Some cases to average over."""

    ids: CaseIds
    sets: ChoiceSets
    weights: Floats
    #: Each case's choice, as a position in the sets' alternatives; None if the table has none.
    chosen: Ints | None


@dataclass(frozen=True)
class InfluenceFunction:
    """How each case moves the first stage's estimates, along directions of a like size."""

    params: Floats
    #: Columns of changes in ``params``. Only the first ``n_shape`` change the shocks.
    directions: Floats
    n_shape: int
    #: As (case, direction), with the case's weight included.
    by_case: Floats
    #: A factor of the inverse of the information, along the directions.
    root: Floats
    #: Whether the estimates are a clear maximum.
    regular: bool

    @classmethod
    def of(
        cls,
        params: Floats,
        shape: Bools,
        frame: Floats,
        metric: Floats,
        scores: Floats,
        regular: bool,
    ) -> InfluenceFunction:
        """From ``scores`` along ``frame``, columns of changes in which the information is I.

        The directions have unit length in the metric. ``shape`` marks the shocks' parameters.
        """
        if not metric.size:
            return cls(params, frame, 0, scores, metric, regular)
        values, vectors = np.linalg.eigh(metric)
        lengths = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
        columns, n_shape = frame @ (vectors / lengths), min(int(shape.sum()), len(values))
        turn = np.linalg.qr(columns[shape].T, "complete")[0] if n_shape else np.eye(len(values))
        root = turn.T @ (vectors * lengths).T
        return cls(params, columns @ turn, n_shape, scores @ root.T, root, regular)


class FirstLikelihood(ABC):
    """The first stage's part in a joint likelihood, in coordinates x of its own."""

    #: At the first stage's own estimates.
    start: Floats
    region: Region

    @abstractmethod
    def params(self, x: Floats) -> Floats: ...

    @abstractmethod
    def coordinates(self, params: Floats) -> Floats: ...

    @abstractmethod
    def jacobian(self, x: Floats) -> Floats:
        """The derivative of `params`."""

    @abstractmethod
    def metric(self, x: Floats) -> Floats:
        """Lengths, such that a step of one changes utilities by about one."""

    @abstractmethod
    def by_case(self, x: Floats) -> tuple[Floats, Floats] | None:
        """ln P of each case's choice and its gradient, as (coordinate, case); None if invalid."""

    @abstractmethod
    def hessian(self, x: Floats, multipliers: Floats) -> Floats:
        """Of the log-likelihood, with each case's weight multiplied by a number of either sign."""

    @abstractmethod
    def on(self, kept: Bools) -> FirstLikelihood:
        """That of the cases that are marked, numbered afresh, in the same coordinates."""

    @abstractmethod
    def held(self, tight: Bools) -> Bools:
        """The parameters that some limits of the region hold."""

    @abstractmethod
    def findings(self, x: Floats) -> list[Finding]:
        """What speaks against relying on these estimates."""


class FirstStage(ABC):
    name: str
    labels: list[Any]
    param_names: list[str]
    #: The estimates that have no ordinary standard error.
    undefined: Bools
    notes: list[str]
    #: Whether its errors are clustered, or it has a panel whose cases its likelihood keeps apart.
    clustered: bool
    #: Whether it was built from ``endog`` and ``exog``, and so has no table of other columns.
    from_arrays: bool
    #: The column that holds each chooser's choice, in a table with one row per chooser.
    response: Any = None
    #: What computes the choices from a table's columns, if anything can.
    left_side: Factor | None = None
    #: The outside alternative, if a long table may leave its rows out.
    implied: Any = None
    case: Any = None
    alt: Any = None
    available: Any = None

    @property
    @abstractmethod
    def observed(self) -> ObservedChoices: ...

    @abstractmethod
    def correction(self, asked: Correction) -> Correction:
        """The correction that serves for the one asked, or a refusal."""

    @abstractmethod
    def findings(self) -> list[Finding]:
        """What the fit's own record says against relying on it."""

    @abstractmethod
    def read(self, data: Any, every_shock: bool) -> tuple[CaseIds, ChoiceSets]:
        """New data, or for None the fit's own."""

    @abstractmethod
    def population(self, data: Any, every_shock: bool, weights: Any) -> Population:
        """New data, with any choices. ``weights`` names a column of weights, or is None."""

    @abstractmethod
    def chooser_variables(self) -> list[Any]:
        """The columns that it reads once a case."""

    def own_table(self) -> OutcomeTable:
        """Its table, read as one of outcomes is. It has no columns if the stage kept none."""
        table, ids = self.observed.table, self.observed.ids
        table = pd.DataFrame(index=ids.known) if table is None else table
        return OutcomeTable(table, ids, self.case, [])

    def case_columns(self, names: list[Any]) -> dict[Any, pd.Series]:
        """Those of the columns that it has with one value a case, each with a row a case."""
        return self.own_table().case_columns(names)

    @abstractmethod
    def cluster_labels(self, given: Any) -> pd.Series:
        """Each case's cluster, from values for the rows of its table or for its cases."""

    @abstractmethod
    def own_clusters(self) -> tuple[pd.Series, dict[str, Any]] | None:
        """If it is `clustered`, each case's cluster and the ``cov_details``; None if not kept."""

    @abstractmethod
    def likelihood(self) -> FirstLikelihood: ...

    @abstractmethod
    def variables(self) -> list[Any] | None:
        """The columns that move the choice; None if more than chooser variables does."""

    @abstractmethod
    def influence(self) -> InfluenceFunction: ...

    @abstractmethod
    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        """The estimates with every case's weight multiplied; None if they cannot be found."""

    def summarise(
        self, params: pd.Series, errors: pd.Series, root: Floats, pinned: bool, alpha: float
    ) -> tuple[pd.DataFrame, list[str]]:
        """A table of other estimates of its parameters, whose covariance is L L', and notes.

        If the likelihood is ``pinned``, or nowhere flat, an estimate with no error is on a bound.
        """
        return estimates_frame(params, errors, alpha), []

    @abstractmethod
    def to_state(self, remove_data: bool) -> dict[str, Any]: ...

    @abstractmethod
    def without_data(self) -> FirstStage: ...

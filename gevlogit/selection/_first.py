"""What the second stage needs of any first stage."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Floats, Ints
from gevlogit.corrections._first_stage import Doubt
from gevlogit.corrections._situations import Directions, Situations
from gevlogit.corrections._terms import Correction
from gevlogit.selection._match import Keys


@dataclass
class Cases:
    """The first stage's own cases."""

    keys: Keys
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


@dataclass
class Linearised:
    ways: Directions
    #: What each case adds to the estimates along the directions, its weight included.
    influence: Floats
    #: The same estimates' covariance as the inverse of the information, as a factor.
    root: Floats
    regular: bool


class FirstStage(ABC):
    name: str
    labels: list[Any]
    #: The column that holds each chooser's choice, in a table with one row per chooser.
    response: Any = None
    case: Any = None
    alt: Any = None
    available: Any = None
    clustered = False
    notes: list[str]

    @cached_property
    def cases(self) -> Cases:
        return self._cases()

    @abstractmethod
    def _cases(self) -> Cases: ...

    @abstractmethod
    def correction(self, asked: Correction) -> Correction:
        """The correction that serves for the one asked, or a refusal."""

    @abstractmethod
    def doubts(self) -> list[Doubt]:
        """What the fit's own record says against relying on it."""

    @abstractmethod
    def read(self, data: Any, every_shock: bool) -> tuple[Keys, Situations]:
        """New data, or for None the fit's own."""

    @abstractmethod
    def variables(self) -> list[Any] | None:
        """The columns that move the choice; None if more than chooser variables does."""

    @abstractmethod
    def linearised(self) -> Linearised: ...

    @abstractmethod
    def refit(self, multipliers: Floats, correction: Correction) -> Floats | None:
        """The estimates with every case's weight multiplied; None if they cannot be found."""

    @abstractmethod
    def to_state(self, remove_data: bool) -> dict[str, Any]: ...

    @abstractmethod
    def without_data(self) -> FirstStage: ...


def linearise(
    metric: Floats, jacobian: Floats, shape: Any, params: Floats, scale: float
) -> tuple[Directions, Floats]:
    """Directions of unit length in the metric, from a basis in which the information is I.

    ``jacobian`` takes that basis to ``params``, of which ``shape`` marks the shocks' own. Also
    returned is the matrix that takes coordinates in the basis to those along the directions.
    """
    if not metric.size:
        return Directions(params, jacobian, 0, scale), metric
    values, vectors = np.linalg.eigh(metric)
    lengths = np.sqrt(np.maximum(values, 1e-16 * values[-1]))
    columns, n_shape = jacobian @ (vectors / lengths), min(int(np.sum(shape)), len(values))
    turn = np.linalg.qr(columns[shape].T, mode="complete")[0] if n_shape else np.eye(len(values))
    return Directions(params, columns @ turn, n_shape, scale), turn.T @ (vectors * lengths).T

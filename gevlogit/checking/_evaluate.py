"""How well a fit predicts the choices of a table."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.data._counts import count_block
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._likelihood import Units
from gevlogit.estimation._model import Data, Model
from gevlogit.inference._caveats import warn_if_unsound
from gevlogit.prediction._by_case import probabilities
from gevlogit.prediction._population import read_choices
from gevlogit.prediction._scenario import Scenario

#: Probabilities that are this close, relative to their size, tie for the likeliest.
_TIE = 1e-9


@dataclass
class Totals:
    """Weighted sums, which add up over partitions and over folds."""

    llf: float
    nobs: float
    #: The choices' total weight, and their log-likelihood under equal shares.
    weight: float
    equal_shares: float
    #: The weight of the choices that were the likeliest.
    hits: float
    #: By alternative, the weight that chose it and the weight predicted to.
    observed: pd.Series
    predicted: pd.Series

    def __add__(self, other: Totals) -> Totals:
        return Totals(
            self.llf + other.llf,
            self.nobs + other.nobs,
            self.weight + other.weight,
            self.equal_shares + other.equal_shares,
            self.hits + other.hits,
            *(
                pd.concat(pair).groupby(level=0, sort=False).sum()
                for pair in ((self.observed, other.observed), (self.predicted, other.predicted))
            ),
        )

    def figures(self) -> pd.Series:
        if not self.weight:
            raise DataError("Every case of this table has a weight of zero. Check the weights.")
        total = self.observed.sum()
        return pd.Series(
            {
                "llf": self.llf,
                "nobs": self.nobs,
                "llf_per_choice": self.llf / self.weight,
                "rho_squared": 1 - self.llf / self.equal_shares if self.equal_shares else np.nan,
                "hit_rate": self.hits / total,
                "max_share_error": (self.predicted - self.observed).abs().max() / total,
            }
        )


def choice_weights(scenario: Scenario) -> Floats:
    """The weight of the choosers who took each slot, as (case, slot)."""
    weights = scenario.counts
    for name in scenario.sample.schema.roles.weights():
        weights = weights * scenario.sample.weight(name)[:, None]
    return weights


def _loglike(scenario: Scenario, dataset: Dataset) -> float:
    model, full = scenario.model, scenario.full
    likelihood = model.likelihood(np.zeros(model.schema.n_labelled))
    point = likelihood.at(full, np.zeros(len(full), dtype=bool))
    if model.history is not None:
        blocks = dataset.source().blocks
        return sum(_loglike_given_history(scenario, one, point.units(one)) for one in blocks)
    return dataset.source().total(lambda block: point.sums(0, block).value)


def _loglike_given_history(scenario: Scenario, block: Block, units: Units) -> float:
    """A known chooser's likelihood is averaged over their posterior."""
    assert scenario.history is not None
    log_p, choosers = units.log_p.copy(), scenario.known[block.cases[units.case]]
    if len(known := np.flatnonzero(choosers >= 0)):
        log_p[known] = scenario.history.log_predictive(choosers[known], block, known)
    return float(units.weights @ log_p)


def _hits(scenario: Scenario, p: Floats, chosen: Floats) -> float:
    """Alternatives that tie share the hit. One on several rows has the sum of their chances."""
    case, label = np.nonzero(scenario.offered)[0], scenario.labels[scenario.offered]
    p, chosen = p[scenario.offered], chosen[scenario.offered]
    if scenario.sample.rows.copies is not None:
        key = case * len(scenario.alternatives) + label
        _, first, same = np.unique(key, return_index=True, return_inverse=True)
        case = case[first]
        p, chosen = (np.bincount(same, values).astype(float) for values in (p, chosen))
    highest = np.maximum.reduceat(p, np.flatnonzero(np.diff(case, prepend=-1)))
    likeliest = p >= highest[case] * (1 - _TIE)
    return float((np.bincount(case, chosen * likeliest) / np.bincount(case, likeliest)).sum())


def _of_dataset(model: Model, full: Floats, dataset: Dataset) -> Totals:
    scenario = Scenario(model, dataset.sample, full)
    scenario.check_new_choices()
    labels, offered = scenario.alternatives, scenario.offered
    counts = dataset.source().total(partial(count_block, len(labels)))
    p, chosen = probabilities(scenario), choice_weights(scenario)
    observed, predicted = (
        pd.Series(np.bincount(scenario.labels[offered], weights[offered], len(labels)), labels)
        for weights in (chosen, p * chosen.sum(axis=1, keepdims=True))
    )
    llf, hits = _loglike(scenario, dataset), _hits(scenario, p, chosen)
    return Totals(llf, counts.nobs, counts.weight, counts.equal_shares, hits, observed, predicted)


def totals_of(fit: Fit, data: Data) -> Totals:
    return data.observations.total(partial(_of_dataset, fit.model.without_data(), fit.full))


def evaluate(fit: Fit, data: Any) -> pd.Series:
    warn_if_unsound(fit)
    return totals_of(fit, read_choices(fit.model, data)).figures()

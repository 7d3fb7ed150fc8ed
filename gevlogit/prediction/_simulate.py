"""Choices drawn from a fit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Floats
from gevlogit.data._partitions import Partitions
from gevlogit.data._rows import code_cases
from gevlogit.data._table import is_dask
from gevlogit.data._values import encode
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._by_case import by_case
from gevlogit.prediction._lazy import Question
from gevlogit.prediction._scenario import Scenario


def _uniforms_by_id(seed: int, ids: pd.Series, count: int) -> Floats:
    """Uniforms that depend only on the seed and the id, and so agree between partitions."""
    codes, labels = encode(ids)
    keys = pd.util.hash_array(np.array([str(label) for label in labels], dtype=object))
    salts = np.random.default_rng(seed).integers(2**64, size=(count, 1), dtype=np.uint64)
    bits = pd.util.hash_array((keys ^ salts).ravel()).reshape(count, -1)
    return ((bits >> np.uint64(12)) + 0.5)[:, codes] / 2**52


def _draws(seed: Any, rng: np.random.Generator, scenario: Scenario) -> Floats:
    """A draw of the tastes for each case, which a chooser's cases share."""
    tastes, panel, count = scenario.tastes, scenario.schema.roles.panel, len(scenario.draws)
    if panel is None:
        return tastes.from_uniforms(rng.random((count, scenario.n_cases, 1)))
    ids = scenario.sample.rows.by_case(panel, "the panel")
    if scenario.partition is not None:
        return tastes.from_uniforms(_uniforms_by_id(seed, ids, count)[:, :, None])
    chooser = code_cases(ids)[0]
    return tastes.from_uniforms(rng.random((count, chooser.max() + 1, 1)))[:, chooser]


def _simulated(seed: Any, scenario: Scenario) -> pd.Series:
    rng = np.random.default_rng(seed if scenario.partition is None else [seed, scenario.partition])
    shocks, draws = scenario.shocks(), _draws(seed, rng, scenario)
    picks, level = [], 1.0 - rng.random(scenario.n_cases)
    for cases in scenario.blocks():
        u = scenario.utility(cases, scenario.tastes.points(scenario.full, draws[:, cases])).values.T
        total = shocks.probabilities(u).cumsum(axis=1)
        picks.append(
            scenario.labels[cases, (total < level[cases, None] * total[:, -1:]).sum(axis=1)]
        )
    chosen = scenario.alternatives[np.concatenate(picks)]
    return pd.Series(chosen, index=scenario.cases, name=scenario.schema.response.name)


def simulate(fit: Fit, data: Any, seed: Any) -> Any:
    if is_dask(data) or (data is None and isinstance(fit.model.data, Partitions)):
        seed = int(np.random.default_rng(seed).integers(2**62))
    return by_case(fit.model, fit.full, data, Question(partial(_simulated, seed)))

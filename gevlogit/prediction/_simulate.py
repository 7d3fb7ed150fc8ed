"""Choices drawn from a fit."""

from __future__ import annotations

import numbers
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option
from gevlogit._types import Floats, Ints
from gevlogit.data._ids import code_cases
from gevlogit.data._partitions import Partitions
from gevlogit.data._table import is_dask
from gevlogit.estimation._fit import Fit
from gevlogit.inference._doubts import require_distribution
from gevlogit.prediction._by_case import by_case
from gevlogit.prediction._common_shocks import best_slots
from gevlogit.prediction._keys import keys_of, uniforms
from gevlogit.prediction._lazy import Question
from gevlogit.prediction._masses import drawn_tastes
from gevlogit.prediction._scenario import Scenario


def _uniforms_by_id(seed: int, ids: pd.Series, count: int) -> Floats:
    """Uniforms that depend only on the seed and the id, and so agree between partitions."""
    salts = np.random.default_rng(seed).integers(2**64, size=(count, 1), dtype=np.uint64)
    return uniforms(keys_of(ids) ^ salts)


def _taste_uniforms(seed: Any, rng: np.random.Generator, scenario: Scenario) -> Floats:
    """What places the tastes of each case, which a chooser's cases share."""
    panel, count = scenario.schema.roles.panel, len(scenario.draws)
    if panel is None:
        return rng.random((count, scenario.n_cases, 1))
    ids = scenario.sample.rows.by_case(panel, "the panel")
    if scenario.partition is not None:
        return _uniforms_by_id(seed, ids, count)[:, :, None]
    chooser = code_cases(ids)[0]
    return rng.random((count, chooser.max() + 1, 1))[:, chooser]


def _drawn_slots(seed: Any, scenario: Scenario) -> Ints:
    rng = np.random.default_rng(seed if scenario.partition is None else [seed, scenario.partition])
    shocks, draws = scenario.shocks(), drawn_tastes(scenario, _taste_uniforms(seed, rng, scenario))
    picks, level = [], 1.0 - rng.random(scenario.n_cases)
    for cases in scenario.blocks():
        u = scenario.utility(cases, scenario.tastes.points(scenario.full, draws[:, cases])).values.T
        total = shocks.probabilities(u).cumsum(axis=1)
        picks.append((total < level[cases, None] * total[:, -1:]).sum(axis=1))
    return np.concatenate(picks)


def _simulated(seed: Any, common: bool, scenario: Scenario) -> pd.Series:
    slots = (best_slots if common else _drawn_slots)(seed, scenario)
    chosen = scenario.alternatives[scenario.labels[np.arange(scenario.n_cases), slots]]
    return pd.Series(chosen, index=scenario.cases, name=scenario.schema.response.name)


def _check_common(fit: Fit, frame: Any, seed: Any) -> None:
    require_distribution(fit, "simulating with common shocks")
    if not isinstance(seed, numbers.Integral | None):
        raise TypeError(
            "With common=True the seed must be a whole number, so that it gives the same shocks "
            f"in every call, not a {type(seed).__name__}."
        )
    if is_dask(frame) and fit.model.schema.roles.case is None and not frame.known_divisions:
        raise DataError(
            "common=True ties the shocks to each case's id, but this Dask DataFrame's index may "
            "repeat from one partition to the next. Call set_index() on a column of ids."
        )


def simulate(fit: Fit, data: Any, seed: Any, common: bool) -> Any:
    check_option("common", common, (False, True))
    own = fit.model.data
    frame = own.frame if data is None and isinstance(own, Partitions) else data
    if common:
        _check_common(fit, frame, seed)
        seed = int(seed or 0)
    elif is_dask(frame):
        seed = int(np.random.default_rng(seed).integers(2**62))
    return by_case(fit.model, fit.full, data, Question(partial(_simulated, seed, common)))

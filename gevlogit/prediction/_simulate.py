"""Choices drawn from a fit.

Every random number is a hash of the seed and of what it belongs to, so that a chooser has the same
tastes in every partition of a table.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option, name_cases
from gevlogit._types import Floats, Ints
from gevlogit.data._ids import code_cases
from gevlogit.data._partitions import Partitions
from gevlogit.data._table import is_dask
from gevlogit.estimation._fit import Fit
from gevlogit.inference._doubts import require_distribution
from gevlogit.prediction._by_case import by_case
from gevlogit.prediction._common_shocks import TASTE, Utilities, best_slots
from gevlogit.prediction._keys import Keys, joined, keys_of, uniforms
from gevlogit.prediction._lazy import Question
from gevlogit.prediction._masses import drawn_tastes
from gevlogit.prediction._scenario import Scenario


def _case_keys(seed: Keys, common: bool, scenario: Scenario) -> Keys:
    """Common shocks follow a case's id. Others follow its place, since an index may repeat."""
    cases = scenario.cases
    if not common:
        return joined(seed, scenario.partition or 0, np.arange(len(cases)))
    if not cases.is_unique:
        raise DataError(
            "common=True ties the shocks to each case's id, but the table's index repeats "
            f"{name_cases(cases[cases.duplicated()].unique())}. Give each chooser a label of their "
            "own, as reset_index(drop=True) does."
        )
    return joined(seed, keys_of(cases))


def _tastes(seed: Keys, common: bool, scenario: Scenario, keys: Keys) -> Floats:
    """Each case's one draw, which is its chooser's. ``keys`` are the cases'."""
    panel, dimensions = scenario.schema.roles.panel, np.arange(len(scenario.draws))
    if not len(dimensions):
        return np.empty((0, len(keys), 1))
    if panel is not None:
        chooser, ids = code_cases(scenario.sample.rows.by_case(panel, "the panel"))
        # Within one whole table a chooser's number serves as well as the id, and is quicker.
        by_id = common or scenario.partition is not None
        keys = joined(seed, keys_of(ids)[chooser] if by_id else chooser)
    return drawn_tastes(scenario, uniforms(joined(keys, TASTE, dimensions[:, None]))[:, :, None])


def _drawn_slots(scenario: Scenario, keys: Keys, blocks: Utilities) -> Iterator[Ints]:
    """As `best_slots`, but from the probabilities, which need no distribution of the shocks."""
    shocks, level = scenario.shocks(), uniforms(keys)
    for cases, u in blocks:
        total = shocks.probabilities(u.T).cumsum(axis=1)
        yield (total < level[cases, None] * total[:, -1:]).sum(axis=1)


def _simulated(seed: Keys, common: bool, scenario: Scenario) -> pd.Series:
    keys = _case_keys(seed, common, scenario)
    draws, points = _tastes(seed, common, scenario, keys), scenario.tastes.points
    blocks = (
        (cases, scenario.utility(cases, points(scenario.full, draws[:, cases])).values)
        for cases in scenario.blocks()
    )
    slots = np.concatenate(list((best_slots if common else _drawn_slots)(scenario, keys, blocks)))
    chosen = scenario.alternatives[scenario.labels[np.arange(scenario.n_cases), slots]]
    return pd.Series(chosen, index=scenario.cases, name=scenario.schema.response.name)


def _check_common(fit: Fit, data: Any, seed: Any) -> None:
    require_distribution(fit, "simulating with common shocks")
    if not isinstance(seed, numbers.Integral | None):
        raise TypeError(
            "With common=True the seed must be a whole number, so that it gives the same shocks "
            f"in every call, not a {type(seed).__name__}."
        )
    own = fit.model.data
    frame = own.frame if data is None and isinstance(own, Partitions) else data
    if is_dask(frame) and fit.model.schema.roles.case is None and not frame.known_divisions:
        raise DataError(
            "common=True ties the shocks to each case's id, but this Dask DataFrame's index may "
            "repeat from one partition to the next. Call set_index() on a column of ids."
        )


def simulate(fit: Fit, data: Any, seed: Any, common: bool) -> Any:
    check_option("common", common, (False, True))
    if common:
        _check_common(fit, data, seed)
    number = int(seed or 0) if common else np.random.default_rng(seed).integers(2**62)
    question = Question(partial(_simulated, keys_of(pd.Index([str(number)])), common))
    return by_case(fit.model, fit.full, data, question)

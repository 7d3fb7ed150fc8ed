"""Choices drawn from a fit.

There is no stream of random numbers. Each is a hash of the seed and of what it belongs to: a case,
a chooser, a nest, or an alternative within a nest. So a chooser has the same tastes in every
partition of a table, and under ``common=True`` a case has the same shocks in every table.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, check_option, name_cases
from gevlogit._types import Floats, Ints, Table
from gevlogit.data._ids import Keys, joined, keys_of, uniforms
from gevlogit.estimation._fit import Fit
from gevlogit.inference._caveats import require_distribution
from gevlogit.prediction._by_case import by_case
from gevlogit.prediction._mixture import drawn_tastes, picked
from gevlogit.prediction._population import table_of
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._gev import shocks_from_noise

# What a random number is for, as a part of its key.
_TASTE = 1
_NEST = 2
_ALTERNATIVE = 3

#: From some cases and their utilities, as (slot, case), gives the slot that each case chooses.
_Chooser = Callable[[Ints, Floats], Ints]


def simulate(fit: Fit, data: Table, seed: int | np.random.Generator | None, common: bool) -> Table:
    """Draw a chosen label for each case of a table, which is the fit's own if None."""
    check_option("common", common, (False, True))
    if common:
        require_distribution(fit, "simulating with common shocks")
        if not isinstance(seed, numbers.Integral | None):
            raise TypeError(
                "With common=True the seed must be a whole number, so that it gives the same "
                f"shocks in every call, not a {type(seed).__name__}."
            )
        number = int(seed or 0)
    else:
        number = int(np.random.default_rng(seed).integers(2**62))
    table = table_of(fit.model, data)
    if common and fit.model.schema.roles.case is None and table.partitions_may_share_index:
        raise DataError(
            "common=True ties the shocks to each case's id, but this Dask DataFrame's index may "
            "repeat from one partition to the next. Call set_index() on a column of ids."
        )
    seed_key = keys_of(pd.Index([str(number)]))
    return by_case(fit.model, fit.full, table, partial(_simulated, seed_key, common))


def _simulated(seed: Keys, common: bool, scenario: Scenario) -> pd.Series:
    """Draw each case's tastes, and then its choice."""
    keys = _case_keys(seed, common, scenario)
    draws = _taste_draws(seed, scenario, keys)
    choose = _by_largest_utility(scenario, keys) if common else _by_probability(scenario, keys)
    by_block = []
    for cases in scenario.blocks():
        points = scenario.tastes.points(scenario.full, draws[:, cases])
        by_block.append(choose(cases, scenario.utility(cases, points).values))
    slots = np.concatenate(by_block)
    chosen = scenario.alternatives[scenario.labels[np.arange(scenario.n_cases), slots]]
    return pd.Series(chosen, index=scenario.cases, name=scenario.schema.response.name)


def _case_keys(seed: Keys, common: bool, scenario: Scenario) -> Keys:
    """Key each case: by its id for common shocks, and else by its place, as an index may repeat."""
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


def _taste_draws(seed: Keys, scenario: Scenario, keys: Keys) -> Floats:
    """Draw the tastes of each case's chooser, as (dimension, case, 1). ``keys`` are the cases'."""
    dimensions = np.arange(len(scenario.draws))
    if not len(dimensions):
        return np.empty((0, len(keys), 1))
    if scenario.schema.roles.panel is not None:
        chooser, ids = scenario.choosers()
        keys = joined(seed, keys_of(ids))[chooser]
    return drawn_tastes(scenario, uniforms(joined(keys, _TASTE, dimensions[:, None]))[:, :, None])


def _by_probability(scenario: Scenario, keys: Keys) -> _Chooser:
    """Choose from the probabilities, which a fit has even if its shocks have no distribution."""
    shocks, levels = scenario.shocks(), uniforms(keys)
    return lambda cases, u: picked(shocks.probabilities(u.T), levels[cases, None])


# Common shocks.


def _by_largest_utility(scenario: Scenario, keys: Keys) -> _Chooser:
    """Choose the largest u + ε, with shocks that follow the cases' ``keys`` and the labels."""
    network, label_keys = scenario.nest_parameters(), keys_of(scenario.alternatives)
    # A nest's shock follows its number in the model, which stays when another nest is emptied.
    nest_numbers = scenario.model.nesting.nests_in_use(scenario.sample.slot_groups)

    def choose(cases: Ints, u: Floats) -> Ints:
        """Add the shocks to the utilities, as (slot, case), and return the best slots."""
        labels, case_keys = scenario.labels[cases].T, keys[cases]
        copies = 0 if scenario.sample.rows.copies is None else _copy_numbers(labels, u)
        slot_keys = joined(label_keys[labels], copies)

        def of_members(nest: int) -> Floats:
            members = slot_keys[network.graph.nests[nest].leaves]
            return _gumbel(joined(case_keys, _ALTERNATIVE, nest_numbers[nest], members))

        def of_nest(nest: int) -> tuple[Floats, Floats]:
            nest_keys = joined(case_keys, _NEST, nest_numbers[nest])
            return uniforms(joined(nest_keys, 1)), _gumbel(joined(nest_keys, 2))

        return (u + shocks_from_noise(network, len(cases), of_members, of_nest)).argmax(axis=0)

    return choose


def _gumbel(keys: Keys) -> Floats:
    return -np.log(-np.log(uniforms(keys)))


def _copy_numbers(labels: Ints, u: Floats) -> Ints:
    """Number the rows of a repeated alternative from the best down, so that order plays no part.

    The arguments and the result are (slot, case).
    """
    order = np.lexsort((-u, labels), axis=0)
    sorted_labels, place = np.take_along_axis(labels, order, 0), np.arange(len(u))[:, None]
    is_new_label = np.diff(sorted_labels, axis=0, prepend=-2) != 0
    first_copy = np.maximum.accumulate(np.where(is_new_label, place, 0), axis=0)
    copies = np.empty_like(order)
    np.put_along_axis(copies, order, place - first_copy, 0)
    return copies

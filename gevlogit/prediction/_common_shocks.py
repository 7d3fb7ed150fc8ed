"""Choices that maximise utility under shocks which stay the same from one table to the next.

Every random number is a hash of the seed and of what it belongs to: a chooser's taste, a case's
nest, or a case's alternative within a nest.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._types import Floats, Ints
from gevlogit.data._ids import code_cases
from gevlogit.prediction._keys import Keys, joined, keys_of, uniforms
from gevlogit.prediction._masses import drawn_tastes
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._flow import Network

_TASTE, _NEST, _ALTERNATIVE = 1, 2, 3


def _gumbel(keys: Keys) -> Floats:
    return -np.log(-np.log(uniforms(keys)))


def _nest_shock(keys: Keys, scale: float, above: float) -> Floats:
    """What a nest's members share: ``σ ln Z`` for a positive stable Z, by Kanter's formula."""
    index = scale / above
    if index >= 1:
        return np.zeros(keys.shape)
    angle = np.pi * uniforms(joined(keys, 1))
    rest = np.log(np.sin((1 - index) * angle)) + _gumbel(joined(keys, 2))
    return (
        scale * np.log(np.sin(index * angle))
        + (above - scale) * rest
        - above * np.log(np.sin(angle))
    )


def _nests_in_use(scenario: Scenario) -> list[int]:
    """The model's number for each node of the network, which leaves out the empty nests."""
    nests, groups = scenario.model.nesting.nests, set(scenario.sample.slot_groups.tolist())
    used: list[int] = []
    for number, nest in reversed(list(enumerate(nests))):
        parent = any(nests[child].parent == number for child in used)
        if parent or not number or groups & dict(nest.members).keys():
            used.append(number)
    return used


def _shocks(network: Network, nests: list[int], cases: Keys, alternatives: Keys) -> Floats:
    """As (slot, case), like ``alternatives``. A shock is the best over the nests that hold it."""
    shocks, scales = np.full(alternatives.shape, -np.inf), network.scales
    shared = {len(nests) - 1: np.zeros(len(cases))}
    for k, node in reversed(list(enumerate(network.graph.nodes))):
        own = _gumbel(joined(cases, _ALTERNATIVE, nests[k], alternatives[node.leaves]))
        own = scales[k] * own + shared[k] + network.shifts[network.leaf_edges[k], None]
        shocks[node.leaves] = np.maximum(shocks[node.leaves], own)
        for child in node.children:
            keys = joined(cases, _NEST, nests[child])
            shared[child] = shared[k] + _nest_shock(keys, scales[child], scales[k])
    return shocks


def _copy_numbers(labels: Ints, u: Floats) -> Ints:
    """Number the rows of a repeated alternative from the best down, so that order plays no part."""
    order = np.lexsort((-u, labels), axis=0)
    ranked, place = np.take_along_axis(labels, order, 0), np.arange(len(u))[:, None]
    first = np.maximum.accumulate(place * (np.diff(ranked, axis=0, prepend=-2) != 0), axis=0)
    numbers = np.empty_like(order)
    np.put_along_axis(numbers, order, place - first, 0)
    return numbers


def _check(scenario: Scenario) -> None:
    cases = scenario.cases
    if not cases.is_unique:
        raise DataError(
            "common=True ties the shocks to each case's id, but the table's index repeats "
            f"{name_cases(cases[cases.duplicated()].unique())}. Give each chooser a label of their "
            "own, as reset_index(drop=True) does."
        )


def _tastes(seed: Keys, scenario: Scenario, cases: Keys) -> Floats:
    """Each case's one draw, which is its chooser's."""
    panel, dimensions = scenario.schema.roles.panel, np.arange(len(scenario.draws))
    if panel is not None:
        chooser, ids = code_cases(scenario.sample.rows.by_case(panel, "the panel"))
        cases = joined(seed, keys_of(ids))[chooser]
    keys = joined(cases, _TASTE, dimensions[:, None])
    return drawn_tastes(scenario, uniforms(keys)[:, :, None])


def best_slots(seed: int, scenario: Scenario) -> Ints:
    """The slot that each case chooses."""
    network, nests = scenario.network(), _nests_in_use(scenario)
    _check(scenario)
    start = keys_of(pd.Index([str(seed)]))
    case_keys, label_keys = joined(start, keys_of(scenario.cases)), keys_of(scenario.alternatives)
    draws, best = _tastes(start, scenario, case_keys), []
    for cases in scenario.blocks():
        u = scenario.utility(cases, scenario.tastes.points(scenario.full, draws[:, cases])).values
        labels = scenario.labels[cases].T
        copies = 0 if scenario.sample.rows.copies is None else _copy_numbers(labels, u)
        shocks = _shocks(network, nests, case_keys[cases], joined(label_keys[labels], copies))
        best.append((u + shocks).argmax(axis=0))
    return np.concatenate(best)

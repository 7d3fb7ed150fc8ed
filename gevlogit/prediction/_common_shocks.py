"""Choices that maximise utility under shocks which stay the same from one table to the next.

Every random number is a hash of a case's key and of what it belongs to: a nest, or an alternative
within a nest.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.prediction._keys import Keys, joined, keys_of, uniforms
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._flow import Network
from gevlogit.shocks._gev import network_shocks

#: What a random number is for, as a part of its key.
TASTE, _NEST, _ALTERNATIVE = 1, 2, 3
#: For each block, its cases and their utilities, as (slot, case).
Utilities = Iterable[tuple[Ints, Floats]]


def _gumbel(keys: Keys) -> Floats:
    return -np.log(-np.log(uniforms(keys)))


def _nests_in_use(scenario: Scenario) -> list[int]:
    """The model's number for each node of the network, which leaves out the empty nests."""
    nests, groups = scenario.model.nesting.nests, set(scenario.sample.slot_groups.tolist())
    used: list[int] = []
    for number, nest in reversed(list(enumerate(nests))):
        parent = any(nests[child].parent == number for child in used)
        if parent or not number or groups & dict(nest.members).keys():
            used.append(number)
    return used


def _copy_numbers(labels: Ints, u: Floats) -> Ints:
    """Number the rows of a repeated alternative from the best down, so that order plays no part."""
    order = np.lexsort((-u, labels), axis=0)
    ranked, place = np.take_along_axis(labels, order, 0), np.arange(len(u))[:, None]
    first = np.maximum.accumulate(place * (np.diff(ranked, axis=0, prepend=-2) != 0), axis=0)
    numbers = np.empty_like(order)
    np.put_along_axis(numbers, order, place - first, 0)
    return numbers


def _shocks(network: Network, nests: list[int], cases: Keys, alternatives: Keys) -> Floats:
    """The shocks that belong to these keys, as (slot, case), like ``alternatives``."""

    def of_members(k: int) -> Floats:
        members = alternatives[network.graph.nodes[k].leaves]
        return _gumbel(joined(cases, _ALTERNATIVE, nests[k], members))

    def of_nest(k: int) -> tuple[Floats, Floats]:
        nest = joined(cases, _NEST, nests[k])
        return uniforms(joined(nest, 1)), _gumbel(joined(nest, 2))

    return network_shocks(network, len(cases), of_members, of_nest)


def best_slots(scenario: Scenario, keys: Keys, blocks: Utilities) -> Iterator[Ints]:
    """Block by block, the slot that each case chooses. ``keys`` are the cases'."""
    network, nests = scenario.network(), _nests_in_use(scenario)
    label_keys = keys_of(scenario.alternatives)
    for cases, u in blocks:
        labels = scenario.labels[cases].T
        copies = 0 if scenario.sample.rows.copies is None else _copy_numbers(labels, u)
        shocks = _shocks(network, nests, keys[cases], joined(label_keys[labels], copies))
        yield (u + shocks).argmax(axis=0)

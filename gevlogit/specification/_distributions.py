"""A nesting at given values, as one of the public distributions of the shocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.shocks import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV, Shocks
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._order import is_ordered


def distribution(nesting: Nesting, values: Floats, groups: Ints) -> Shocks:
    """For alternatives in these groups."""
    if nesting.allocations:
        return _cross_nested(nesting, values, groups)
    if is_ordered(nesting):
        weights = values[nesting.simplexes[0]]
        scales = [values[nest.scale] for nest in nesting.nests[1:]][: groups.max() + len(weights)]
        return OrderedGEV(len(groups), weights, scales, values[0], positions=groups)
    if nesting.names == ["sigma"]:
        return Gumbel(values[0], loc=np.zeros(len(groups)))
    return _tree(nesting, nesting.with_idle_top(values) if nesting.apart else values, groups)


def _cross_nested(nesting: Nesting, values: Floats, groups: Ints) -> CrossNestedGEV:
    root, *nests = nesting.nests
    alone = np.flatnonzero(np.isin(groups, [group for group, _ in root.members]))
    allocations = np.vstack([np.zeros((len(nests), len(groups))), np.eye(len(groups))[alone]])
    for row, nest in zip(allocations, nests, strict=False):
        for group, weight in nest.members:
            row[groups == group] = 1.0 if weight is None else values[weight]
    scales = [values[nest.scale] for nest in nests] + [values[0]] * len(alone)
    return CrossNestedGEV(allocations, scales, values[0])


def _tree(nesting: Nesting, values: Floats, groups: Ints) -> NestedGEV:
    scales: list[float] = []

    def members(number: int) -> list[Any]:
        own = [group for group, _ in nesting.nests[number].members]
        found: list[Any] = np.flatnonzero(np.isin(groups, own)).tolist()
        for k, nest in enumerate(nesting.nests):
            if nest.parent == number:
                scales.append(values[nest.scale])
                found.append(members(k))
        return found

    return NestedGEV(members(0), scales, values[0])

"""The order of an ordered model's alternatives, for summaries and figures."""

from __future__ import annotations

from typing import Any

from gevlogit.data._schema import Schema
from gevlogit.specification._nesting import Nesting


def is_ordered(nesting: Nesting) -> bool:
    return bool(nesting.simplexes) and not nesting.allocations


def ordered_labels(schema: Schema, nesting: Nesting) -> list[Any] | None:
    """None if the model has no order, or a label's position differs from case to case."""
    positions = schema.label_groups
    if schema.steady_groups is not None:
        positions = dict(zip(schema.labels, schema.steady_groups, strict=True))
    if positions is None or not is_ordered(nesting):
        return None
    added = {label: positions[like] for label, (like, _) in schema.added.items()}
    positions = {**positions, **added}
    return sorted(positions, key=positions.__getitem__)


def order_note(schema: Schema) -> str:
    levels = schema.group_levels or list(schema.label_groups or {})
    shown = levels if len(levels) <= 30 else [*levels[:20], "...", *levels[-5:]]
    of = "" if schema.group_levels is None else f" of {schema.roles.group}"
    return f"The order{of} is {' < '.join(map(str, shown))}."

"""The order of an ordered model's alternatives, for summaries and figures."""

from __future__ import annotations

from typing import Any

from gevlogit.data._spec import Spec
from gevlogit.estimation._nesting import Nesting


def is_ordered(nesting: Nesting) -> bool:
    return bool(nesting.simplexes) and not nesting.allocations


def ordered_labels(spec: Spec, nesting: Nesting) -> list[Any] | None:
    """None if the model has no order, or a label's position differs from case to case."""
    positions = spec.label_groups
    if spec.steady_groups is not None:
        positions = dict(zip(spec.labels, spec.steady_groups, strict=True))
    if positions is None or not is_ordered(nesting):
        return None
    added = {label: positions[like] for label, (like, _) in spec.added.items()}
    positions = {**positions, **added}
    return sorted(positions, key=positions.__getitem__)


def order_note(spec: Spec) -> str:
    levels = spec.group_levels or list(spec.label_groups or {})
    shown = levels if len(levels) <= 30 else [*levels[:20], "...", *levels[-5:]]
    of = "" if spec.group_levels is None else f" of {spec.roles.group}"
    return f"The order{of} is {' < '.join(map(str, shown))}."

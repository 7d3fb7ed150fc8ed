"""How the state in an older file becomes today's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

State = dict[str, Any]

#: By an object's kind and a format, the step that takes its state to the next format. A new field
#: with a default needs no step.
MIGRATIONS: dict[tuple[str, int], Callable[[State], State]] = {}


def migrate(kind: str, state: State, written: int, current: int) -> State:
    """Objects nested in ``state`` are already rebuilt."""
    for number in range(written, current):
        if (kind, number) in MIGRATIONS:
            state = MIGRATIONS[kind, number](state)
    return state

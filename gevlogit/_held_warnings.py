"""Warnings that a worker hands back with its answer, since its own would not reach the caller."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Held = list[tuple[str, type[Warning]]]

_HELD: ContextVar[Held | None] = ContextVar("held", default=None)


@contextmanager
def holding() -> Iterator[Held]:
    """Collect the package's warnings in this thread, and leave Python's filters alone."""
    held: Held = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def hold(message: str, category: type[Warning]) -> bool:
    """Keep a warning back, if they are being collected."""
    if (held := _HELD.get()) is not None:
        held.append((message, category))
    return held is not None

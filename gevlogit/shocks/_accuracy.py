"""How a formula says that it missed its accuracy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gevlogit._findings import Finding

#: Where this thread's findings go; None if they are not wanted.
_KEPT: ContextVar[list[Finding] | None] = ContextVar("kept")


def report_inaccuracy(text: str, details: str = "") -> None:
    """Warn of a numerical error. Its size goes in ``details``, so that a summary has one note."""
    if (kept := _KEPT.get([])) is not None:
        kept.append(Finding("numerical error", text).warn(details))


@contextmanager
def _keeping(findings: list[Finding] | None) -> Iterator[None]:
    token = _KEPT.set(findings)
    try:
        yield
    finally:
        _KEPT.reset(token)


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Give the list of the inaccuracies that are reported within this."""
    findings: list[Finding] = []
    with _keeping(findings):
        yield findings


@contextmanager
def roughly() -> Iterator[None]:
    """Within this, an inaccuracy is not reported."""
    with _keeping(None):
        yield

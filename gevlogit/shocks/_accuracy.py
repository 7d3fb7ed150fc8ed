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
def collecting(wanted: bool = True) -> Iterator[list[Finding]]:
    """Give the list of the inaccuracies reported within this. Unless ``wanted``, none is."""
    findings: list[Finding] = []
    token = _KEPT.set(findings if wanted else None)
    try:
        yield findings
    finally:
        _KEPT.reset(token)

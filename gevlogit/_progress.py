"""A one-line progress display that appears only once work has proved long."""

from __future__ import annotations

import contextlib
import sys
import time

_PATIENCE = 2.0
_REFRESH, _REFRESH_LOG = 0.2, 10.0
_WIDTH = 24


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, which overwrite a line."""
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):
        return False


def _write(text: str) -> None:
    # The work goes on though standard error is absent, closed or broken.
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()


class Progress:
    """Context manager that reports on standard error.

    ``show=None`` reports after two seconds, to a terminal or a notebook only. ``True`` reports at
    once and anywhere, and ``False`` never. Without a ``total`` a count replaces the bar.
    """

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self._label, self._total = label, total
        self._start, self._watched = time.monotonic(), _is_watched()
        patience = _PATIENCE if show is None and self._watched else float("inf")
        self._due = self._start + (0.0 if show else patience)
        self._done = 0
        self._detail = ""
        self._drawn = 0

    def advance(self, steps: int = 1, detail: str | None = None) -> None:
        self._done += steps
        if detail is not None:
            self._detail = detail
        if time.monotonic() >= self._due:
            self._draw()

    def _draw(self) -> None:
        now = time.monotonic()
        self._due = now + (_REFRESH if self._watched else _REFRESH_LOG)
        if self._total:
            filled = _WIDTH * min(self._done, self._total) // self._total
            state = f"[{'#' * filled:.<{_WIDTH}}] {self._done:,}/{self._total:,}"
        else:
            state = f"step {self._done:,}"
        line = f"{self._label} {state} {now - self._start:.0f}s {self._detail}".rstrip()
        _write("\r" + line.ljust(self._drawn))
        self._drawn = len(line)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._drawn:
            self._draw()
            _write("\n")

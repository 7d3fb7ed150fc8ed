"""A one-line progress display that appears only once work has proved long."""

from __future__ import annotations

import sys
import time

_PATIENCE = 2.0
_REFRESH, _REFRESH_LOG = 0.2, 10.0
_WIDTH = 24


class Progress:
    """Context manager that reports on standard error.

    ``show=None`` reports after two seconds, ``True`` at once and ``False`` never. Without a
    ``total`` there is a count in place of the bar.
    """

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        self._label, self._total = label, total
        self._start = time.monotonic()
        self._due = self._start + (_PATIENCE if show is None else 0.0 if show else float("inf"))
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
        # A log file keeps every line, where a terminal or a notebook overwrites it.
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._due = now + (_REFRESH if live else _REFRESH_LOG)
        if self._total:
            filled = _WIDTH * min(self._done, self._total) // self._total
            state = f"[{'#' * filled:.<{_WIDTH}}] {self._done:,}/{self._total:,}"
        else:
            state = f"step {self._done:,}"
        line = f"{self._label} {state} {now - self._start:.0f}s {self._detail}".rstrip()
        print("\r" + line.ljust(self._drawn), end="", file=sys.stderr, flush=True)
        self._drawn = len(line)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._drawn:
            self._draw()
            print(file=sys.stderr, flush=True)

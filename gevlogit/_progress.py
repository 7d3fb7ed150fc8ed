"""A one-line progress display that appears only once work has proved long."""

from __future__ import annotations

import contextlib
import sys
from types import SimpleNamespace

from tqdm import tqdm

#: Seconds of work before the line appears unasked.
_PATIENCE = 2.0
#: Seconds between updates where each overwrites the last.
_REFRESH = 0.2
#: Seconds between updates in a log, which keeps them all.
_REFRESH_LOG = 10.0
_BAR = "{desc} [{bar:24}] {n:,}/{total:,} {elapsed_s:.0f}s{postfix}"
_COUNT = "{desc} step {n:,} {elapsed_s:.0f}s{postfix}"


def _is_watched() -> bool:
    """Tell whether standard error is a terminal or a notebook, which overwrite a line."""
    try:
        return type(sys.stderr).__module__.startswith("ipykernel") or bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):
        return False


def _write(text: str) -> None:
    # The work goes on though standard error is absent, closed or broken.
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        sys.stderr.write(text)
        sys.stderr.flush()


class Progress(tqdm):
    """Context manager that reports on standard error.

    ``show=None`` reports after two seconds, to a terminal or a notebook only. ``True`` reports at
    once and anywhere, and ``False`` never. Without a ``total`` a count replaces the bar.
    """

    # Otherwise tqdm starts a thread of its own, even for a line that is never shown.
    monitor_interval = 0

    def __init__(self, label: str, total: int | None = None, show: bool | None = None) -> None:
        watched = _is_watched()
        super().__init__(
            desc=label,
            total=total,
            file=SimpleNamespace(write=_write),
            disable=not (watched if show is None else show),
            delay=0 if show else _PATIENCE,
            mininterval=_REFRESH if watched else _REFRESH_LOG,
            miniters=0,
            position=0,
            bar_format=_BAR if total else _COUNT,
            ascii=".#",
        )

    def advance(self, steps: int = 1, detail: str | None = None) -> None:
        """Count some steps as done. ``detail`` ends the line from then on."""
        if detail is not None:
            self.set_postfix_str(detail, refresh=False)
        self.update(steps)

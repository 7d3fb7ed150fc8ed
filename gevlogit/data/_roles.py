"""The role that each of the user's columns plays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gevlogit._storage import SavedFields

_SAVED = SavedFields(
    "case",
    "alt",
    "available",
    "offset",
    "freq_weights",
    "sample_weights",
    "group",
    "panel",
    "counts",
    "missing",
)


@dataclass
class Roles:
    """The user's columns. With one row per chooser, ``available`` and ``offset`` are dicts."""

    case: Any = None
    alt: Any = None
    available: Any = None
    offset: Any = None
    freq_weights: Any = None
    sample_weights: Any = None
    #: Each row's nest or position.
    group: Any = None
    panel: Any = None
    counts: bool = False
    missing: str = "drop"

    @property
    def long(self) -> bool:
        return self.alt is not None

    def weights(self) -> list[Any]:
        return [name for name in (self.freq_weights, self.sample_weights) if name is not None]

    def offsets(self) -> dict[Any, Any]:
        """Offset columns by alternative; the key None stands for all of them."""
        if isinstance(self.offset, dict):
            return self.offset
        return {} if self.offset is None else {None: self.offset}

    def availabilities(self) -> dict[Any, Any]:
        """With one row per chooser, the column that says whether each alternative is on offer."""
        return self.available if isinstance(self.available, dict) else {}

    def to_state(self) -> dict[str, Any]:
        return _SAVED.write(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Roles:
        return cls(**_SAVED.read(state))

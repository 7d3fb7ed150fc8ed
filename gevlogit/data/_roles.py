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
    "cluster",
    "counts",
    "missing",
    "ranks",
    "worst",
    "shares",
    "outside",
    "subset",
    "repeated",
)


@dataclass
class Roles:
    """The user's columns. With one row per chooser, ``available`` and ``offset`` are dicts.

    An id of several columns is a tuple of them.
    """

    case: Any = None
    alt: Any = None
    available: Any = None
    offset: Any = None
    freq_weights: Any = None
    sample_weights: Any = None
    #: Each row's nest or position.
    group: Any = None
    #: The chooser's id, where the likelihood ties a chooser's cases together.
    panel: Any = None
    #: The chooser's id, where the likelihood takes those cases as independent.
    cluster: Any = None
    counts: bool = False
    missing: str = "drop"
    ranks: bool = False
    worst: Any = None
    shares: bool = False
    #: The label of choosing nothing.
    outside: Any = None
    #: Whether ``subset=`` was given, so that the user's table may hold cases that ours lacks.
    subset: bool = False
    #: Whether an alternative may be on several rows of a case.
    repeated: bool = False

    @property
    def long(self) -> bool:
        return self.alt is not None

    @property
    def response_options(self) -> list[str]:
        """The options that say how to read the response, as the user writes them."""
        given = {
            "counts=True": self.counts,
            "ranks=True": self.ranks,
            "worst=": self.worst is not None,
            "shares=True": self.shares,
        }
        return [option for option, is_given in given.items() if is_given]

    @property
    def response_option(self) -> str | None:
        """None where the response is one choice a case."""
        return next(iter(self.response_options), None)

    @property
    def in_stages(self) -> bool:
        """Whether a case makes several choices in turn."""
        return self.ranks or self.worst is not None

    @property
    def pseudo(self) -> str | None:
        """What makes the likelihood a pseudo-likelihood, with only robust inference; else None."""
        if self.sample_weights is not None:
            return "sample weights"
        return "shares" if self.shares else None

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

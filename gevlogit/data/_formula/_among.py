"""The alternatives that a term or a column applies to, under ``only()`` and ``outside=``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._types import Bools
from gevlogit.data._values import encode, locate


@dataclass(frozen=True)
class Among:
    """The ``labels`` of the column ``alt``, or with ``others`` every label but those."""

    alt: Any
    labels: tuple[Any, ...] = ()
    others: bool = True

    @classmethod
    def from_state(cls, state: list[Any] | None) -> Among | None:
        return None if state is None else cls(state[0], tuple(state[1]), state[2])

    def to_state(self) -> list[Any]:
        return [self.alt, list(self.labels), self.others]

    @property
    def is_all(self) -> bool:
        return self.others and not self.labels

    def holds(self, labels: list[Any]) -> Bools:
        return np.asarray((locate(labels, self.labels) >= 0) != self.others)

    def rows(self, alt: pd.Series) -> Bools:
        codes, labels = encode(alt)
        return np.append(self.holds(labels), self.others)[codes]

    def __invert__(self) -> Among:
        return replace(self, others=not self.others)

    def __and__(self, other: Among) -> Among:
        if self.others and other.others:
            return replace(self, labels=tuple(dict.fromkeys(self.labels + other.labels)))
        listed, test = (other, self) if self.others else (self, other)
        kept = zip(listed.labels, test.holds(list(listed.labels)), strict=True)
        return replace(listed, labels=tuple(label for label, holds in kept if holds))

    def __or__(self, other: Among) -> Among:
        return ~(~self & ~other)

    def with_twin(self, label: Any, like: Any) -> Among:
        """With a new label on the same side as an old one."""
        listed = locate([like], self.labels)[0] >= 0
        return replace(self, labels=(*self.labels, label)) if listed else self

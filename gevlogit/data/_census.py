"""What reading a table found, in a form that adds up over a Dask DataFrame's partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from gevlogit.data._missing import Losses
from gevlogit.data._repeats import Repeats
from gevlogit.data._rows import Rows
from gevlogit.data._values import count_labels


@dataclass
class Census:
    """The complete cases and their rows on offer, and what was lost or is repeated."""

    losses: Losses
    n_cases: int = 0
    n_rows: int = 0
    #: In a long table, the rows that each alternative is on.
    offered: Counter[Any] = field(default_factory=Counter)
    repeats: Repeats = field(default_factory=Repeats)

    @classmethod
    def of(cls, rows: Rows) -> Census:
        census = cls(rows.losses, len(rows.cases), len(rows))
        if len(rows) and rows.needs.alt is not None:
            census.offered, census.repeats = (
                count_labels(*rows.encoded(rows.needs.alt)),
                rows.repeats(),
            )
        return census

    @classmethod
    def merged(cls, chunks: Sequence[Census]) -> Census:
        total = cls(Losses())
        for chunk in chunks:
            total.losses += chunk.losses
            total.n_cases += chunk.n_cases
            total.n_rows += chunk.n_rows
            total.offered.update(chunk.offered)
            total.repeats += chunk.repeats
        # A column can be blank for all of an alternative in one chunk and not in the next.
        total.losses.causes = [c for c in total.losses.causes if c.label not in total.offered]
        return total

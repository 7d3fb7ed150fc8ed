"""The cases that an answer is averaged over: one scenario, or one for each partition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, name_cases
from gevlogit._findings import Finding
from gevlogit._types import Floats
from gevlogit.data._dataset import Dataset
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample, read_samples
from gevlogit.data._values import label_index
from gevlogit.estimation._model import Model
from gevlogit.prediction._keys import keys_of
from gevlogit.prediction._parts import ManyParts, OnePart, Parts
from gevlogit.prediction._pieces import (
    Pieces,
    all_alternatives,
    inspect,
    is_partitioned,
    pieces_of,
    side_by_side,
)
from gevlogit.prediction._scenario import Scenario, on_shared_slots, scenario_of
from gevlogit.prediction._weights import has_market_sizes, total_weight

Piece = tuple[int, tuple[pd.DataFrame, ...]]


@dataclass
class _Outline:
    """What one part holds."""

    alternatives: pd.Index
    weight: float
    #: The sum of the cases' keys, which does not depend on how they are cut.
    key: int


def _outline(partitioned: bool, scenario: Scenario) -> _Outline:
    return _Outline(
        scenario.alternatives,
        float(scenario.weights.sum()),
        int(np.unique(keys_of(scenario.cases)).sum()) if partitioned else 0,
    )


class Population:
    """``findings`` are those of reading a new table, for the notes of an answer."""

    def __init__(self, model: Model, scenarios: Parts[Scenario], findings: list[Finding]) -> None:
        self.model, self.scenarios, self.findings = model, scenarios, findings
        #: The one scenario of a table in memory.
        self.whole: Scenario | None = scenarios.value if isinstance(scenarios, OnePart) else None

    @cached_property
    def _outlines(self) -> list[_Outline]:
        return self.scenarios.map(partial(_outline, self.whole is None))

    @cached_property
    def alternatives(self) -> pd.Index:
        if self.whole is not None:
            return self.whole.alternatives
        found = [outline.alternatives for outline in self._outlines]
        return label_index(all_alternatives(self.model.schema, found), found[0].name)

    @property
    def weight(self) -> float:
        """Of all the cases."""
        return total_weight(np.array([outline.weight for outline in self._outlines]))

    def some_rows(self) -> Rows:
        """Those of a table in memory, or else of one case. They are read as all the others are."""
        if self.whole is not None:
            return self.whole.sample.rows
        return self.scenarios.first(lambda scenario: scenario.sample.rows.first_case())

    def on_offer(self) -> pd.Index:
        """The alternatives that some case offers."""
        found = self.scenarios.map(lambda s: s.alternatives[np.unique(s.labels[s.offered])])
        return self.alternatives[self.alternatives.isin([a for own in found for a in own])]

    def has_the_cases_of(self, other: Population) -> bool:
        if self.whole is not None and other.whole is not None:
            return set(self.whole.cases) == set(other.whole.cases)
        return self.key() == other.key()

    def key(self) -> int:
        """A hash of the set of cases."""
        outlines = self._outlines if self.whole is None else [_outline(True, self.whole)]
        return sum(outline.key for outline in outlines) % 2**64


def population_of(
    model: Model, full: Floats, data: Any, baseline: Any = None, before: Population | None = None
) -> Population:
    """The fit's own table if ``data`` is None.

    It may have been made from a ``baseline`` table, whose population is ``before``.
    """
    needs_baseline = before is not None and data is not None and has_market_sizes(model.schema)
    if not (is_partitioned(model, data) or (needs_baseline and is_partitioned(model, baseline))):
        sample = None if before is None or before.whole is None else before.whole.sample
        scenario = scenario_of(model, full, data, baseline=sample)
        return Population(model, OnePart(scenario), scenario.findings)
    sources = [pieces_of(model, data)]
    if needs_baseline:
        sources.append(pieces_of(model, baseline))
    findings = check_new_tables(model, full, sources[:1])
    pieces, reader = paired(model, full, sources)
    return Population(model, pieces.then(reader.scenario), findings)


def check_new_tables(model: Model, full: Floats, sources: Sequence[Pieces]) -> list[Finding]:
    """Check each table that is not the fit's own, and return what was found in them."""
    looks = [inspect(model.schema, new.needs, new.tables) for new in sources if not new.is_own]
    return [finding for look in looks for finding in look.census.losses.findings()]


def paired(model: Model, full: Floats, sources: list[Pieces]) -> tuple[ManyParts[Piece], Reader]:
    """The tables side by side, and the fit's own beside them if it gives the first its weights."""
    n_tables = len(sources)
    if has_market_sizes(model.schema) and not sources[0].is_own and model.data is not None:
        sources = [*sources, pieces_of(model, None)]
    readers = [source.reader() for source in sources]
    return ManyParts(side_by_side(sources)), Reader(model.without_data(), full, readers, n_tables)


@dataclass
class Reader:
    """Makes scenarios of tables that lie side by side. Any past ``n_tables`` is the fit's own."""

    model: Model
    full: Floats
    sources: list[Pieces]
    n_tables: int

    def _model(self, tables: tuple[pd.DataFrame, ...]) -> Model:
        if len(tables) == self.n_tables or not len(tables[-1]):
            return self.model
        own = Dataset(self.sources[-1].schema, tables[-1])
        return replace(self.model, data=own) if len(own.rows) else self.model

    def _sample(self, k: int, table: pd.DataFrame) -> Sample | None:
        rows = self.sources[k].rows(table)
        return None if rows is None else read_samples(self.sources[k].schema, rows)[0]

    def scenario(self, piece: Piece) -> Scenario | None:
        """That of the first table. A second is its baseline."""
        number, tables = piece
        if (sample := self._sample(0, tables[0])) is None:
            return None
        baseline = self._sample(1, tables[1]) if self.n_tables > 1 else None
        return Scenario(self._model(tables), sample, self.full, baseline, number)

    def matched(self, piece: Piece) -> list[Scenario] | None:
        """Those of tables that must hold the same cases, on the same slots."""
        number, tables = piece
        read = [self.sources[k].rows(tables[k]) for k in range(self.n_tables)]
        found = [rows for rows in read if rows is not None]
        if not found:
            return None
        if len(found) < len(read):
            raise DataError(
                "The two tables must hold the same cases, but only one of them has "
                f"{name_cases(found[0].cases)}. Match them, and mind cases dropped for missing "
                "values."
            )
        return on_shared_slots(self._model(tables), self.full, found, number)

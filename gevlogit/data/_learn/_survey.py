"""One pass over the fit's data, and the schema completed from what it finds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._findings import Note
from gevlogit._limits import check_coefficients
from gevlogit.data._counts import RowCounts, check_table
from gevlogit.data._ids import check_spellings
from gevlogit.data._learn._alternatives import (
    check_enough_rows,
    check_labels,
    check_only,
)
from gevlogit.data._learn._factors import (
    Chunks,
    FactorFindings,
    describe_factors,
    learn_transforms,
    settle_factors,
)
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._values import Levels, encode


@dataclass
class Survey:
    """What some complete cases show. A model lays out its nests from that of the whole table."""

    #: In one chunk, None for a factor that has no rows there.
    factors: list[Any]
    labels: Levels
    #: The rows that each label is on.
    rows: Counter[Any]
    #: As `Response.patterns` counts them.
    patterns: Counter[Any]
    #: The labels on rows that are not on offer.
    closed: list[Any] = field(default_factory=list)
    #: Of the columns that may be chooser variables, those that never vary within a case.
    steady: list[Any] = field(default_factory=list)
    groups: Levels = field(default_factory=Levels)
    #: The pairs of a group and a label that share a row.
    pairs: set[tuple[Any, Any]] = field(default_factory=set)
    #: For the whole table, the notes on it, and what the labels were read from.
    notes: list[Note] = field(default_factory=list)
    source: str = ""

    @cached_property
    def known(self) -> list[Any]:
        """The labels, and then the alternatives that are never on offer."""
        return list(dict.fromkeys(self.labels.values + self.closed + (self.labels.declared or [])))

    @cached_property
    def group_sizes(self) -> Counter[Any]:
        """How many labels each value of the group column has."""
        return Counter(group for group, _ in self.pairs)

    @property
    def homes(self) -> dict[Any, Any] | None:
        """Each label's value of the group column; None if some label has several."""
        one_home_each = len(self.pairs) == len(self.labels.values)
        return {label: group for group, label in self.pairs} if one_home_each else None

    @classmethod
    def merged(cls, schema: Schema, chunks: Sequence[Survey]) -> Survey:
        rows: Counter[Any] = Counter()
        for chunk in chunks:
            rows.update(chunk.rows)
        closed = [label for chunk in chunks for label in chunk.closed]
        check_only(schema, list(dict.fromkeys([*rows, *closed])))
        return cls(
            factors=[
                FactorFindings.merged(factor, [chunk.factors[k] for chunk in chunks])
                for k, factor in enumerate(schema.factors)
            ],
            labels=Levels.merged([chunk.labels for chunk in chunks]),
            rows=rows,
            patterns=sum((chunk.patterns for chunk in chunks), Counter()),
            closed=closed,
            steady=[name for name in chunks[0].steady if all(name in c.steady for c in chunks)],
            groups=Levels.merged([chunk.groups for chunk in chunks]),
            pairs=set().union(*(chunk.pairs for chunk in chunks)),
        )


def _inspect(schema: Schema, rows: Rows) -> tuple[RowCounts, Survey | None]:
    roles, response, census = schema.roles, schema.response, RowCounts.of(rows)
    if not census.n_cases:
        return census, None
    factors = describe_factors(schema, rows)
    patterns = response.patterns(rows)
    if not roles.long:
        return census, Survey(factors, *response.alternatives(rows), patterns)
    (codes, labels), closed = rows.encoded(roles.alt), rows.closed_column(roles.alt)
    levels = Levels.of(rows.column(roles.alt), labels)
    survey = Survey(factors, levels, census.offered, patterns)
    survey.closed = encode(closed)[1]
    survey.steady = [name for name in rows.needs.maybe_by_case if rows.is_steady(name)]
    if roles.group is not None:
        group_codes, groups = rows.encoded(roles.group)
        survey.groups = Levels.of(rows.column(roles.group), groups)
        pairs = pd.unique(group_codes.astype(np.int64) * len(labels) + codes)
        survey.pairs = {(groups[k // len(labels)], labels[k % len(labels)]) for k in pairs}
    return census, survey


def _inspect_all(schema: Schema, chunks: Chunks) -> tuple[RowCounts, Survey]:
    learn_transforms(schema, chunks)
    answers = chunks.map_rows(partial(_inspect, schema))
    census = RowCounts.merged([census for census, _ in answers])
    check_table(schema, census)
    survey = Survey.merged(schema, [survey for _, survey in answers if survey is not None])
    schema.steady_columns = survey.steady
    return census, survey


def _set_base(schema: Schema, base: Any) -> None:
    if len(schema.labels) < 2:
        raise DataError(f"The only alternative is {first_few(schema.labels)}: a choice needs two.")
    if base is not None:
        schema.base = schema.find_label(base, "base")
    elif schema.inside is not None:
        schema.base = int(schema.inside.holds(schema.labels).argmax())
    else:
        schema.base = schema.response.default_base()


def _settle_outside(schema: Schema, survey: Survey, census: RowCounts) -> None:
    outside = schema.roles.outside
    label = schema.labels[schema.find_label(outside, "outside")]
    schema.outside_implied = census.implied
    schema.outside_always = survey.rows[label] >= census.n_cases


def _check_alternatives(schema: Schema, survey: Survey, options: Mapping[str, Any]) -> None:
    rows, declared = survey.rows, survey.labels.declared is not None
    if not (schema.roles.long or schema.summands or declared):
        check_spellings(
            pd.Series(schema.labels, dtype=object), f"the values of {schema.response.name}"
        )
    check_labels(schema, rows, declared)
    _set_base(schema, options.get("base"))
    fixed: Any = options.get("fixed")
    held = hasattr(fixed, "items") and any("[" in str(name) for name, _ in fixed.items())
    if schema.roles.long and not held and options.get("constraints") is None:
        check_enough_rows(schema, rows)


def learn(
    schema: Schema,
    chunks: Chunks,
    coding: dict[str, tuple[Any, Any]],
    options: Mapping[str, Any] | None = None,
) -> Survey:
    """Complete ``schema`` in place, and warn of what was dropped.

    ``options`` are a choice model's. Without them the labels are not checked as alternatives.
    """
    census, survey = _inspect_all(schema, chunks)
    notes = settle_factors(schema, survey.factors, census, coding)
    schema.labels = survey.labels.values
    schema.constant = 0 if schema.chooser.intercept else None
    if schema.roles.outside is not None:
        _settle_outside(schema, survey, census)
    if options is not None:
        _check_alternatives(schema, survey, options)
    check_coefficients(
        schema.n_coefficients,
        f"Each of {schema.n_labelled:,} columns has one for each of {len(schema.labels):,} "
        "alternatives. Drop the constants with '| 0', or look for an id used as a factor or a "
        "response that is not a choice.",
    )

    as_given = options is not None and options.get("counts") == "as_given"
    notes += schema.response.check_patterns(survey.patterns, as_given)
    if census.n_repeated:
        notes.append(
            "Cases with a repeated alternative, each of whose rows counts as an alternative of "
            f"its own: {census.n_repeated:,}."
        )
    survey.notes = census.losses.report() + notes
    survey.source = show(schema.roles.alt or schema.response.name)
    return survey

"""One pass over the fit's data, and the schema completed from what it finds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit.data._census import Census
from gevlogit.data._learn._alternatives import (
    check_enough_rows,
    check_labels,
    check_only,
    measurement,
    strays,
)
from gevlogit.data._learn._factors import (
    Chunks,
    FactorFindings,
    describe_factors,
    learn_transforms,
    settle_factors,
)
from gevlogit.data._limits import check_coefficients
from gevlogit.data._missing import Losses
from gevlogit.data._outside_checks import check_outside_label, outside_signs
from gevlogit.data._rows import Rows, check_some_left
from gevlogit.data._schema import Schema
from gevlogit.data._values import Levels, encode, locate, look_alikes


@dataclass
class Survey:
    """What a model needs to lay out its nests."""

    labels: Levels
    #: The labels, and then the alternatives that are never on offer.
    known: list[Any]
    groups: Levels
    #: For each value of the group column, two of its labels at most.
    members: dict[Any, set[Any]]
    #: Each label's value of the group column; None if some label has several.
    homes: dict[Any, Any] | None
    notes: list[str]
    #: The rows that each label is on, and what the labels were read from.
    rows: Counter[Any]
    source: str
    #: Why some alternatives were lost with all their cases; empty if none was.
    lost: str


@dataclass
class _Findings:
    """What some complete cases show."""

    #: In one chunk, None for a factor that has no rows there.
    factors: list[Any]
    labels: Levels
    #: The rows that each label is on.
    rows: Counter[Any]
    #: The cases whose response looks like each coding, or like none.
    codings: Counter[str | None]
    #: The labels on rows that are not on offer.
    closed: list[Any] = field(default_factory=list)
    #: Of the columns that may be chooser variables, those that never vary within a case.
    steady: list[Any] = field(default_factory=list)
    groups: Levels = field(default_factory=Levels)
    #: The pairs of a group and a label that share a row.
    pairs: set[tuple[Any, Any]] = field(default_factory=set)

    outside_signs: set[str] = field(default_factory=set)

    @classmethod
    def merged(cls, schema: Schema, chunks: Sequence[_Findings]) -> _Findings:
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
            codings=sum((chunk.codings for chunk in chunks), Counter()),
            closed=closed,
            outside_signs=set().union(*(chunk.outside_signs for chunk in chunks)),
            steady=[name for name in chunks[0].steady if all(name in c.steady for c in chunks)],
            groups=Levels.merged([chunk.groups for chunk in chunks]),
            pairs=set().union(*(chunk.pairs for chunk in chunks)),
        )


def _inspect(schema: Schema, rows: Rows) -> tuple[Census, _Findings | None]:
    roles, response, census = schema.roles, schema.response, Census.of(rows)
    if not census.n_cases:
        return census, None
    factors = describe_factors(schema, rows)
    codings = Counter({response.looks_like(rows): census.n_cases})
    if not roles.long:
        return census, _Findings(factors, *response.alternatives(rows), codings)
    (codes, labels), closed = rows.encoded(roles.alt), rows.closed_column(roles.alt)
    levels = Levels.of(rows.column(roles.alt), labels)
    found = _Findings(factors, levels, census.offered, codings)
    found.closed, found.outside_signs = encode(closed)[1], outside_signs(rows)
    found.steady = [name for name in rows.needs.maybe_by_case if rows.is_steady(name)]
    if roles.group is not None:
        group_codes, groups = rows.encoded(roles.group)
        found.groups = Levels.of(rows.column(roles.group), groups)
        pairs = pd.unique(group_codes.astype(np.int64) * len(labels) + codes)
        found.pairs = {(groups[k // len(labels)], labels[k % len(labels)]) for k in pairs}
    return census, found


def _inspect_all(schema: Schema, chunks: Chunks) -> tuple[Census, _Findings]:
    learn_transforms(schema, chunks)
    answers = chunks.map_rows(partial(_inspect, schema))
    census = Census.merged([census for census, _ in answers])
    check_some_left(census.n_cases, [census.losses])
    found = _Findings.merged(schema, [found for _, found in answers if found is not None])
    schema.steady_columns = found.steady
    if set(census.losses.filled) - {*found.steady, *schema.needs(response=True).by_case}:
        # In one chunk an attribute's blanks passed for a chooser variable's. Now that is known.
        return _inspect_all(schema, chunks)
    return census, found


def _settle_repeats(schema: Schema, census: Census) -> list[str]:
    repeats, n_cases = census.repeats, census.n_cases
    if census.n_rows - repeats.n_rows == n_cases and 2 * repeats.n_cases > n_cases > 1:
        raise DataError(
            f"Column {show(schema.roles.alt)}, given as alt=, is repeated on all the rows of each "
            "case, as an id or a chooser variable is. Name the column that tells a case's "
            "alternatives apart."
        )
    notes = schema.report_repeats(census, len(schema.labels))
    schema.has_repeats = repeats.n_cases > 0
    return notes


def _set_base(schema: Schema, base: Any, losses: Losses) -> None:
    lost = len(schema.labels) < 2 or (base is not None and locate([base], schema.labels)[0] < 0)
    if lost and losses.causes:
        what = "only one alternative" if base is None else f"no choice with {show(base)} in it"
        raise DataError(
            f"Dropping the cases with {losses.where()} leaves {what}. {losses.remedy()}"
        )
    if len(schema.labels) < 2:
        raise DataError(f"The only alternative is {first_few(schema.labels)}: a choice needs two.")
    if base is not None:
        schema.base = schema.find_label(base, "base")
    elif schema.inside is not None:
        schema.base = int(schema.inside.holds(schema.labels).argmax())
    else:
        schema.base = schema.response.default_base()


def _settle_outside(schema: Schema, found: _Findings, census: Census) -> None:
    outside = schema.roles.outside
    label = schema.labels[schema.find_label(outside, "outside")]
    schema.outside_signs = sorted(found.outside_signs)
    schema.outside_always = found.rows[label] >= census.n_cases
    if schema.outside_implied:
        check_outside_label(schema, schema.labels)


def _check_alternatives(
    schema: Schema, rows: Counter[Any], losses: Losses, options: Mapping[str, Any]
) -> None:
    check_labels(schema, rows)
    _set_base(schema, options.get("base"), losses)
    fixed: Any = options.get("fixed")
    held = hasattr(fixed, "items") and any("[" in str(name) for name, _ in fixed.items())
    if schema.roles.long and not held and options.get("constraints") is None:
        check_enough_rows(schema, rows)


def _look_alike_notes(schema: Schema, source: str, groups: Levels) -> list[str]:
    owners = {
        f"the alternatives in {source}": schema.labels,
        "the nests or positions": groups.values,
        **{factor.name: factor.levels or [] for factor in schema.factors},
    }
    return [
        f"Among {owner}, {first_few(twins)} differ only by case or spaces but count as "
        "distinct. If they are one, clean them with .str.strip().str.lower()."
        for owner, values in owners.items()
        for twins in look_alikes(values)[:5]
    ]


def _survey(found: _Findings, notes: list[str], source: str, losses: Losses) -> Survey:
    labels = found.labels
    members: dict[Any, set[Any]] = {group: set() for group in found.groups.values}
    for group, label in found.pairs:
        if len(members[group]) < 2:
            members[group].add(label)
    one_home_each = len(found.pairs) == len(labels.values)
    return Survey(
        labels=labels,
        known=list(dict.fromkeys(labels.values + found.closed + (labels.declared or []))),
        groups=found.groups,
        members=members,
        homes={label: group for group, label in found.pairs} if one_home_each else None,
        notes=notes,
        rows=found.rows,
        source=source,
        lost=losses.remedy(),
    )


def learn(
    schema: Schema,
    chunks: Chunks,
    coding: dict[str, tuple[Any, Any]],
    options: Mapping[str, Any] | None = None,
) -> Survey:
    """Complete ``schema`` in place, and warn of what was dropped or looks mistyped.

    ``options`` are a choice model's. Without them the labels are not checked as alternatives.
    """
    census, found = _inspect_all(schema, chunks)
    cautions, remarks = settle_factors(schema, found.factors, census, coding)
    schema.labels = found.labels.values
    schema.constant = 0 if schema.chooser.intercept else None
    remarks += _settle_repeats(schema, census)
    if schema.roles.outside is not None:
        _settle_outside(schema, found, census)
    if options is not None:
        _check_alternatives(schema, found.rows, census.losses, options)
    check_coefficients(
        schema.n_coefficients,
        f"Each of {schema.n_labelled:,} columns has one for each of {len(schema.labels):,} "
        "alternatives. Drop the constants with '| 0', or look for an id used as a factor or a "
        "response that is not a choice.",
    )

    doubts, asides = schema.response.doubts(found.codings)
    if schema.roles.long:
        doubts += strays(schema.roles.alt, found.rows)
    elif options is not None and found.labels.declared is None:
        doubts += measurement(schema, found.rows)
    source = show(schema.roles.alt or schema.response.name)
    notes = doubts + cautions + _look_alike_notes(schema, source, found.groups)
    for note in notes:
        warn(note, ValueWarning)
    notes += census.losses.report() + remarks + asides
    return _survey(found, notes, source, census.losses)

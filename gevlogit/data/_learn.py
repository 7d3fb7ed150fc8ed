"""What the fit's data teach: the alternatives, their groups, and the formula's factors.

Every step maps a function over chunks of whole cases and merges the answers, so one table in
memory and many Dask partitions take the same path.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit.data import _codes, _slips
from gevlogit.data._levels import Chunks, Levels, describe_factors, learn_transforms, settle_factors
from gevlogit.data._limits import check_coefficients
from gevlogit.data._repeats import Repeats, may_be_sampled
from gevlogit.data._response import read_counts
from gevlogit.data._rows import Losses, Rows, check_some_left
from gevlogit.data._schema import Schema
from gevlogit.data._values import encode, locate, look_alikes


@dataclass
class Survey:
    """The merged findings. ``known`` adds the alternatives that are never on offer."""

    labels: Levels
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


def _survey(schema: Schema, rows: Rows) -> tuple[Losses, dict[str, Any] | None]:
    if not len(rows):
        return rows.losses, None
    roles = schema.roles
    found: dict[str, Any] = {
        "rows": {},
        "closed": [],
        "steady": [],
        "groups": Levels(),
        "members": set(),
        "repeats": Repeats(),
        "n_cases": len(rows.cases),
    }
    found["factors"] = describe_factors(schema, rows)
    if roles.counts:
        found["codes"] = _codes.recognise(*read_counts(schema, rows))
    if schema.summands:
        found["labels"] = Levels(schema.summand_labels, schema.summand_labels, ordered=True)
        return rows.losses, found
    if not roles.long:
        response = pd.Series(schema.response.evaluate(rows.column, len(rows)))
        codes, labels = encode(response)
        found["labels"] = Levels.of(response, labels)
        found["rows"] = dict(zip(labels, np.bincount(codes[codes >= 0]).tolist(), strict=True))
        return rows.losses, found
    found["repeats"] = rows.repeats()
    found["steady"] = [name for name in rows.needs.maybe_by_case if rows.is_steady(name)]
    codes, labels = rows.encoded(roles.alt)
    found["labels"] = Levels.of(rows.closed_column(roles.alt), labels)
    found["rows"] = dict(zip(labels, np.bincount(codes).tolist(), strict=True))
    found["closed"] = encode(rows.closed_column(roles.alt))[1]
    if roles.group is not None:
        group_codes, groups = rows.encoded(roles.group)
        found["groups"] = Levels.of(rows.closed_column(roles.group), groups)
        pairs = pd.unique(group_codes.astype(np.int64) * len(labels) + codes)
        found["members"] = {(groups[k // len(labels)], labels[k % len(labels)]) for k in pairs}
    return rows.losses, found


def _doubt_counts(schema: Schema, found: list[dict[str, Any]]) -> tuple[list[str], list[str]]:
    """Notes on counts that look like something else: those that call for a warning, and others."""
    if not schema.roles.counts:
        return [], []
    votes: Counter[str | None] = Counter()
    for chunk in found:
        votes[chunk["codes"]] += chunk["n_cases"]
    ((kind, n_cases),) = votes.most_common(1)
    name, roles = schema.response.name, schema.roles
    if kind == "fractions":
        return [], [
            f"The counts in {name} are not whole. Unless clustered by the case, standard errors "
            "take them as numbers of independent choosers."
        ]
    chance = n_cases < _codes.FEWEST_CASES and kind not in ("shares", "some shares")
    # Negative codes are refused when the choices are read.
    text = _codes.advice(kind, name, roles.case, True, roles.long)
    return ([] if text is None or chance or kind == "best-worst" else [text]), []


def _report_repeats(schema: Schema, found: list[dict[str, Any]], n_rows: int) -> list[str]:
    repeats, n_cases = (
        sum((f["repeats"] for f in found), Repeats()),
        sum(f["n_cases"] for f in found),
    )
    if not repeats.n_cases:
        return []
    if n_rows - repeats.n_rows == n_cases and 2 * repeats.n_cases > n_cases > 1:
        raise DataError(
            f"Column {show(schema.roles.alt)}, given as alt=, is repeated on all the rows of each "
            "case, as an id or a chooser variable is. Name the column that tells a case's "
            "alternatives apart."
        )
    schema.has_repeats = True
    return [repeats.report(schema.roles.alt, may_be_sampled(len(schema.labels), n_cases, n_rows))]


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
    elif len(schema.summands) == 2:
        # As in statsmodels' binomial GLM, the first count is the successes.
        schema.base = 1


def _check_alternatives(
    schema: Schema, rows: Counter[Any], losses: Losses, options: Mapping[str, Any]
) -> None:
    _slips.check_labels(schema, rows)
    _set_base(schema, options.get("base"), losses)
    fixed: Any = options.get("fixed")
    held = hasattr(fixed, "items") and any("[" in str(name) for name, _ in fixed.items())
    if schema.roles.long and not held:
        _slips.check_enough_rows(schema, rows)


def learn(
    schema: Schema,
    chunks: Chunks,
    coding: dict[str, tuple[Any, Any]],
    options: Mapping[str, Any] | None = None,
) -> Survey:
    """Complete ``schema`` in place, and warn of what was dropped or looks mistyped.

    ``options`` are a choice model's. Without them the labels are not checked as alternatives.
    """
    factors = [factor for part in schema.parts for factor in part.factors]
    learn_transforms(schema, chunks)
    answers = chunks.map_rows(partial(_survey, schema))
    found = [answer for _, answer in answers if answer is not None]
    losses = sum((lost for lost, _ in answers), Losses())
    check_some_left(len(found), [losses])
    schema.steady_columns = [n for n in found[0]["steady"] if all(n in f["steady"] for f in found)]
    if set(losses.filled) - {*schema.steady_columns, *schema.needs(response=True).by_case}:
        # In one chunk an attribute's blanks passed for a chooser variable's. Now that is known.
        return learn(schema, chunks, coding, options)
    cautions, remarks = settle_factors(schema, [f["factors"] for f in found], coding)
    labels = Levels.merged([f["labels"] for f in found])
    schema.labels = labels.values
    schema.constant = 0 if schema.chooser.intercept else None
    rows: Counter[Any] = Counter()
    for chunk in found:
        rows.update(chunk["rows"])
    # A column can be blank for all of an alternative in one chunk and not in the next.
    losses.causes = [cause for cause in losses.causes if cause.label not in rows]
    remarks += _report_repeats(schema, found, rows.total())
    if options is not None:
        _check_alternatives(schema, rows, losses, options)
    check_coefficients(
        schema.n_coefficients,
        f"Each of {schema.n_labelled:,} columns has one for each of {len(schema.labels):,} "
        "alternatives. Drop the constants with '| 0', or look for an id used as a factor or a "
        "response that is not a choice.",
    )

    groups = Levels.merged([f["groups"] for f in found])
    members: dict[Any, set[Any]] = {group: set() for group in groups.values}
    pairs = set().union(*(f["members"] for f in found))
    homes = {label: group for group, label in pairs} if len(pairs) == len(schema.labels) else None
    for group, label in pairs:
        if len(members[group]) < 2:
            members[group].add(label)
    closed = [label for f in found for label in f["closed"]] + (labels.declared or [])
    doubts, asides = _doubt_counts(schema, found)
    if schema.roles.long:
        doubts += _slips.strays(schema.roles.alt, rows)
    elif options is not None and labels.declared is None:
        doubts += _slips.measurement(schema, rows)
    notes = doubts + cautions
    source = show(schema.roles.alt or schema.response.name)
    owners = {
        f"the alternatives in {source}": labels.values,
        "the nests or positions": groups.values,
    }
    for owner, values in {**owners, **{f.name: f.levels or [] for f in factors}}.items():
        notes += [
            f"Among {owner}, {first_few(twins)} differ only by case or spaces but count as "
            "distinct. If they are one, clean them with .str.strip().str.lower()."
            for twins in look_alikes(values)[:5]
        ]
    for note in notes:
        warn(note, ValueWarning)
    notes += losses.report() + remarks + asides
    known = list(dict.fromkeys(labels.values + closed))
    return Survey(labels, known, groups, members, homes, notes, rows, source, losses.remedy())

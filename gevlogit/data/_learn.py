"""What the fit's data teach: the alternatives, their groups, and the formula's factors.

Every step maps a function over chunks of whole cases and merges the answers, so one table in
memory and many Dask partitions take the same path.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, show, warn
from gevlogit.data._levels import Chunks, Levels, describe_factors, learn_transforms, settle_factors
from gevlogit.data._limits import check_coefficients
from gevlogit.data._rows import Losses, Rows, check_some_left
from gevlogit.data._slips import strays
from gevlogit.data._spec import Spec
from gevlogit.data._values import encode, look_alikes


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


def _survey(spec: Spec, rows: Rows) -> tuple[Losses, dict[str, Any] | None]:
    if not len(rows):
        return rows.losses, None
    roles = spec.roles
    found: dict[str, Any] = {
        "rows": {},
        "closed": [],
        "steady": [],
        "groups": Levels(),
        "members": set(),
    }
    found["factors"] = describe_factors(spec, rows)
    if not roles.long:
        found["labels"] = Levels.of(pd.Series(spec.response.evaluate(rows.column, len(rows))))
        return rows.losses, found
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


def learn(spec: Spec, chunks: Chunks, coding: dict[str, tuple[Any, Any]]) -> Survey:
    """Complete ``spec`` in place, and warn of what was dropped or looks mistyped."""
    factors = [factor for part in spec.parts for factor in part.factors]
    learn_transforms(spec, chunks)
    answers = chunks.map_rows(partial(_survey, spec))
    found = [answer for _, answer in answers if answer is not None]
    check_some_left(len(found), (losses for losses, _ in answers))
    cautions, remarks = settle_factors(spec, [f["factors"] for f in found], coding)
    labels = Levels.merged([f["labels"] for f in found])
    spec.labels = labels.values
    spec.steady_columns = [n for n in found[0]["steady"] if all(n in f["steady"] for f in found)]
    spec.constant = 0 if spec.chooser.intercept else None
    check_coefficients(
        spec.n_coefficients,
        f"Each of {spec.n_labelled:,} columns has one for each of {len(spec.labels):,} "
        "alternatives. Drop the constants with '| 0', or look for an id used as a factor or a "
        "response that is not a choice.",
    )

    groups = Levels.merged([f["groups"] for f in found])
    members: dict[Any, set[Any]] = {group: set() for group in groups.values}
    pairs = set().union(*(f["members"] for f in found))
    homes = {label: group for group, label in pairs} if len(pairs) == len(spec.labels) else None
    for group, label in pairs:
        if len(members[group]) < 2:
            members[group].add(label)
    closed = [label for f in found for label in f["closed"]] + (labels.declared or [])
    notes = strays(spec.roles.alt, sum((Counter(f["rows"]) for f in found), Counter()))
    notes += cautions
    owners = {
        f"the alternatives in {show(spec.roles.alt or spec.response.name)}": labels.values,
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
    notes += sum((losses for losses, _ in answers), Losses()).report()
    notes += remarks
    return Survey(
        labels, list(dict.fromkeys(labels.values + closed)), groups, members, homes, notes
    )

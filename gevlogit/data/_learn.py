"""What the fit's data teach: the state of transforms, factors' levels and the alternatives.

Every step maps a function over chunks of whole cases and merges the answers, so one table in
memory and many Dask partitions take the same path.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit.data._factor import Columns, Factor
from gevlogit.data._limits import MAX_COEFFICIENTS, check_coefficients
from gevlogit.data._rows import Losses, Rows, check_some_left
from gevlogit.data._slips import is_rowwise, outlier, strays
from gevlogit.data._spec import Spec
from gevlogit.data._values import encode, is_text, look_alikes, plain, sort_labels

T = TypeVar("T")


class Chunks(Protocol):
    def map_rows(self, function: Callable[[Rows], T]) -> list[T]: ...


@dataclass
class Levels:
    """The values that a column takes; ``declared`` is a categorical's own order."""

    values: list[Any] = field(default_factory=list)
    declared: list[Any] | None = None
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series, values: list[Any] | None = None) -> Levels:
        found = cls(encode(column)[1] if values is None else values)
        if isinstance(column.dtype, pd.CategoricalDtype):
            found.declared = [plain(value) for value in column.dtype.categories]
            found.ordered = bool(column.dtype.ordered)
        return found

    @classmethod
    def merged(cls, parts: Sequence[Levels]) -> Levels:
        first = parts[0]
        if len(parts) == 1:
            return first
        seen = {value for part in parts for value in part.values}
        if first.declared is not None and all(part.declared == first.declared for part in parts):
            return cls([v for v in first.declared if v in seen], first.declared, first.ordered)
        return cls(sort_labels(seen))

    @property
    def has_order(self) -> bool:
        return self.ordered or not any(isinstance(value, str) for value in self.values)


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


def _readers(spec: Spec, rows: Rows) -> list[tuple[Factor, Columns, int]]:
    """Chooser variables are read once a case, so their knots and means do not depend on layout."""
    return [
        (factor, rows.case_column, len(rows.cases))
        if part is spec.chooser
        else (factor, rows.column, len(rows))
        for part in spec.parts
        for factor in part.factors
    ]


def _observe(spec: Spec, number: int, rows: Rows) -> list[Any] | None:
    if not len(rows):
        return None
    return [
        f.observe(number, get) for f, get, _ in _readers(spec, rows) if number < len(f.transforms)
    ]


@dataclass
class _Finding:
    """What one chunk shows of a factor."""

    #: Its levels, or its width.
    shape: Levels | int
    rowwise: bool
    kinds: list[Any]
    outlier: str | None


def _describe(factor: Factor, get: Columns, n_rows: int) -> _Finding:
    value = factor.evaluate(get, n_rows)
    rowwise = factor.is_column or is_rowwise(factor, get, value)
    found = _Finding(1, rowwise, factor.kinds_in(get), None)
    if isinstance(value, np.ndarray):
        found.shape = value.shape[1]
    elif value.dtype == bool:
        found.shape = Levels([False, True])
    elif factor.categorical or is_text(value) or isinstance(value.dtype, pd.CategoricalDtype):
        if n_rows > MAX_COEFFICIENTS:
            cause = f"They come from {factor.name}: is an id being used as a factor?"
            check_coefficients(value.nunique(), cause)
        found.shape = Levels.of(value)
    elif value.dtype.kind == "f":
        found.outlier = outlier(factor.name, value.to_numpy())
    else:
        raise DataError(
            f"{factor.name} holds values of type {value.dtype}. Turn it into a number (for a "
            f"date, days or {factor.name}.dt.year), or write C({factor.name}) for categories."
        )
    return found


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
    found["factors"] = [_describe(*reader) for reader in _readers(spec, rows)]
    described = list(zip(_readers(spec, rows), found["factors"], strict=True))
    found["outliers"] = {f.name: own.outlier for (f, _, _), own in described if own.outlier}
    found["text"] = [
        name
        for (factor, get, _), own in described
        for name, _ in factor.columns
        if own.shape == 1 and factor.is_column and is_text(get(name))
    ]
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


def _settle(factor: Factor, findings: list[_Finding], given: Any) -> None:
    kinds = [found.shape for found in findings]
    factor.rowwise, factor.kinds = all(found.rowwise for found in findings), findings[0].kinds
    levels = [kind for kind in kinds if isinstance(kind, Levels)]
    if len(findings) > 1 and not factor.rowwise:
        raise DataError(
            f"{factor.name} depends on other rows than its own, so it would differ between "
            "partitions. Compute it as a column first, or use center() or standardize()."
        )
    if not levels:
        factor.width = int(kinds[0])  # type: ignore[arg-type]
    elif len(levels) < len(kinds):
        raise DataError(f"{factor.name} holds numbers in some rows and text in others. Clean it.")
    else:
        factor.levels = Levels.merged(levels).values if given is None else [plain(v) for v in given]
        if len(factor.levels) < 2:
            raise DataError(
                f"{factor.name} takes only the value {first_few(factor.levels)} in these data, so "
                "it has no effect to estimate. Remove it from the formula."
            )


def learn(spec: Spec, chunks: Chunks, coding: dict[str, tuple[Any, Any]]) -> Survey:
    """Complete ``spec`` in place, and warn of what was dropped or looks mistyped."""
    factors = [factor for part in spec.parts for factor in part.factors]
    for number in range(max((len(f.transforms) for f in factors), default=0)):
        seen = [x for x in chunks.map_rows(partial(_observe, spec, number)) if x is not None]
        learners = [f for f in factors if number < len(f.transforms)]
        for factor, observations in zip(learners, zip(*seen, strict=True), strict=False):
            try:
                factor.transforms[number].learn(list(observations))
            except (ValueError, TypeError) as error:
                raise DataError(f"The formula's {factor.name} cannot be set up: {error}") from error

    answers = chunks.map_rows(partial(_survey, spec))
    found = [answer for _, answer in answers if answer is not None]
    check_some_left(len(found), (losses for losses, _ in answers))
    for k, factor in enumerate(factors):
        _settle(factor, [f["factors"][k] for f in found], coding.get(factor.name, (None, None))[1])
    labels = Levels.merged([f["labels"] for f in found])
    spec.labels = labels.values
    spec.steady_columns = [n for n in found[0]["steady"] if all(n in f["steady"] for f in found)]
    contrasts = {name: contrast for name, (contrast, _) in coding.items()}
    for part in spec.parts:
        part.choose_coding(contrasts, chooser=part is spec.chooser)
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
    notes += list({name: note for f in found for name, note in f["outliers"].items()}.values())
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
    text = list(dict.fromkeys(name for f in found for name in f["text"]))
    if text:
        notes.append(f"Text in {first_few(text)} was read as numbers; C() would give categories.")
    return Survey(
        labels, list(dict.fromkeys(labels.values + closed)), groups, members, homes, notes
    )

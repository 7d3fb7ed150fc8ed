"""What the fit's data teach of the formula's factors: transforms, levels and widths."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._types import Floats, Ints
from gevlogit.data._factor import Columns, Factor
from gevlogit.data._formula import Part
from gevlogit.data._limits import FEW_VALUES, MAX_COEFFICIENTS, check_coefficients, check_not_id
from gevlogit.data._response import read_counts
from gevlogit.data._rows import Rows
from gevlogit.data._sample import Sample
from gevlogit.data._schema import Schema
from gevlogit.data._slips import is_rowwise, outlier
from gevlogit.data._values import (
    check_comparable,
    encode,
    is_text,
    labelled_number,
    plain,
    sort_labels,
)

#: In a choice set this large, a case can tell something of a slope of its own.
_LARGE_SET = 30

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


def _reader(schema: Schema, part: Part, rows: Rows) -> tuple[Columns, Ints]:
    """How to read a part's columns, and the case of each value.

    Chooser variables are read once a case, so their knots and means do not depend on layout.
    """
    if part is schema.chooser:
        return rows.case_column, np.arange(len(rows.cases))
    return rows.column, rows.case


def _choosers(schema: Schema, rows: Rows) -> Floats | None:
    """How many choosers each case stands for; None where each is one."""
    roles, sample = schema.roles, Sample(schema, rows)
    weights = None if roles.freq_weights is None else sample.weight(roles.freq_weights)
    if roles.counts:
        case, counts = read_counts(schema, rows)
        totals = np.bincount(case, counts, sample.n_cases).astype(float)
        # Impossible counts are refused, by case, when the choices are read.
        totals = np.where(np.isfinite(totals) & (totals > 0), totals, 1.0)
        weights = totals if weights is None else weights * totals
    return weights


def _observe(schema: Schema, number: int, rows: Rows) -> tuple[bool, list[Any]] | None:
    if not len(rows):
        return None
    weights, seen = _choosers(schema, rows), []
    for part in schema.parts:
        get, case = _reader(schema, part, rows)
        own = None if weights is None else weights[case]
        seen += [f.observe(number, get, own) for f in part.factors if number < len(f.transforms)]
    return weights is None or bool(weights.any()), seen


def learn_transforms(schema: Schema, chunks: Chunks) -> None:
    factors = [factor for part in schema.parts for factor in part.factors]
    for number in range(max((len(f.transforms) for f in factors), default=0)):
        found = [x for x in chunks.map_rows(partial(_observe, schema, number)) if x is not None]
        if found and not any(counted for counted, _ in found):
            raise DataError(
                f"The weights in {first_few([schema.roles.freq_weights])} are all zero, so no case "
                "counts. Correct them."
            )
        learners = [f for f in factors if number < len(f.transforms)]
        by_factor = zip(*(seen for _, seen in found), strict=True)
        for factor, observations in zip(learners, by_factor, strict=False):
            try:
                factor.transforms[number].learn(list(observations))
            except (ValueError, TypeError) as error:
                raise DataError(f"The formula's {factor.name} cannot be set up: {error}") from error


@dataclass
class _Finding:
    """What one chunk shows of a factor."""

    #: Its levels, or its width.
    shape: Levels | int
    rowwise: bool
    kinds: list[Any]
    n_rows: int
    n_cases: int
    caution: str | None = None
    #: Whether it is a column of text that was read as numbers.
    text: bool = False
    #: Whether it never varies within a case. This is looked into only where it matters.
    steady: bool = False
    #: The levels held by cases of some weight, if other cases have none.
    counted: list[Any] | None = None
    coding: tuple[Any, Any] | None = None


def _describe(factor: Factor, get: Columns, case: Ints, rows: Rows) -> tuple[_Finding, Any]:
    value = factor.evaluate(get, len(case))
    found = _Finding(1, True, [], len(rows), len(rows.cases))
    if isinstance(value, np.ndarray):
        found.shape = value.shape[1]
    elif value.dtype == bool:
        found.shape = Levels([False, True])
    elif factor.categorical or is_text(value) or isinstance(value.dtype, pd.CategoricalDtype):
        if len(case) > MAX_COEFFICIENTS:
            cause = f"They come from {factor.name}: is an id being used as a factor?"
            check_coefficients(value.nunique(), cause)
        found.shape = Levels.of(value)
        if not factor.categorical:
            check_comparable(value, found.shape.values)
            if factor.is_column:
                found.caution = labelled_number(value)
    elif value.dtype.kind == "f":
        found.caution = outlier(factor.name, value.to_numpy())
        found.text = factor.is_column and is_text(get(factor.columns[0][0]))
    else:
        raise DataError(
            f"{factor.name} holds values of type {value.dtype}. Turn it into a number (for a "
            f"date, days or {factor.name}.dt.year), or write C({factor.name}) for categories."
        )
    found.kinds, found.coding = factor.kinds_in(get), factor.coding_in(get)
    if isinstance(value, np.ndarray):
        factor = replace(factor, kinds=found.kinds, width=value.shape[1])
    found.rowwise = factor.is_column or is_rowwise(factor, get, value)
    return found, value


def _is_steady(value: Any, case: Ints, counted: Any) -> bool:
    numeric = isinstance(value, np.ndarray) or value.dtype.kind in "bf"
    values = np.asarray(value, dtype=float) if numeric else pd.factorize(value)[0]
    reference = np.empty((case.max() + 1, *values.shape[1:]), dtype=values.dtype)
    reference[case] = values
    return bool((reference[case] == values)[counted].all())


def _describe_part(
    schema: Schema, part: Part, rows: Rows, weights: Floats | None
) -> list[_Finding]:
    get, case = _reader(schema, part, rows)
    counted = slice(None) if weights is None or weights.all() else weights[case] > 0
    findings = []
    for number, factor in enumerate(part.factors):
        found, value = _describe(factor, get, case, rows)
        levels = found.shape.values if isinstance(found.shape, Levels) else []
        crossed = any(number in term and len(term) > 1 for term in part.terms)
        if part is schema.chooser:
            found.steady = True
        elif crossed or len(levels) >= min(FEW_VALUES, 0.9 * len(rows.cases)):
            found.steady = _is_steady(value, case, counted)
        if levels and value.dtype != bool and not isinstance(counted, slice):
            found.counted = encode(value[counted])[1]
        findings.append(found)
    return findings


def describe_factors(schema: Schema, rows: Rows) -> list[_Finding]:
    name = schema.roles.freq_weights
    weights = None if name is None else Sample(schema, rows).weight(name)
    findings = [x for part in schema.parts for x in _describe_part(schema, part, rows, weights)]
    factors = [factor for part in schema.parts for factor in part.factors]
    for factor, found in zip(factors, findings, strict=True):
        if not found.rowwise and not factor.uses(schema.roles.case):
            choosers = _choosers(schema, rows)
            if choosers is not None and not np.allclose(choosers, choosers[0], atol=0):
                found.caution = (
                    f"{factor.name} depends on other rows than its own, and counts each case once "
                    "however many choosers it stands for. center() and standardize() count them."
                )
    return findings


def _settle(factor: Factor, findings: list[_Finding], given: Any) -> None:
    kinds = [found.shape for found in findings]
    factor.rowwise, factor.kinds = all(found.rowwise for found in findings), findings[0].kinds
    levels = [kind for kind in kinds if isinstance(kind, Levels)]
    if len(findings) > 1 and (factor.coding or not factor.rowwise):
        remedy = (
            "Write its levels and reference out."
            if factor.rowwise
            else "Compute it as a column first, or use center() or standardize()."
        )
        raise DataError(
            f"{factor.name} depends on other rows than its own, so it would differ between "
            f"partitions. {remedy}"
        )
    if not levels:
        factor.width = int(kinds[0])  # type: ignore[arg-type]
    elif len(levels) < len(kinds):
        raise DataError(
            f"{factor.name} holds numbers in some rows and text in others. Clean it, or if its "
            f"values are categories write C({factor.name})."
        )
    else:
        factor.levels = Levels.merged(levels).values if given is None else [plain(v) for v in given]
        # Text that the code makes, such as "3", must not be read back as a number.
        factor.categorical |= factor.integers and all(isinstance(v, str) for v in factor.levels)


def _drop_idle_levels(factor: Factor, findings: list[_Finding], weights: Any) -> list[str]:
    """Leave out the levels that only cases of zero weight hold, and return a caution on them."""
    counted: set[Any] = set()
    for found in findings:
        if isinstance(found.shape, Levels):
            counted.update(found.shape.values if found.counted is None else found.counted)
    idle = [level for level in factor.levels or [] if level not in counted]
    if not idle or not counted:
        return []
    factor.levels = [level for level in factor.levels or [] if level in counted]
    factor.idle_under = weights
    return [
        f"Only cases of zero weight have the level {first_few(idle)} of {factor.name}, so it has "
        f"no coefficient. Those cases' own predictions take it as {first_few(factor.levels[:1])}."
    ]


def _check_levels(schema: Schema, part: Part, factor: Factor, findings: list[_Finding]) -> None:
    if factor.levels is None:
        return
    if len(factor.levels) < 2:
        raise DataError(
            f"{factor.name} takes only the value {first_few(factor.levels)} in these data, so "
            "it has no effect to estimate. Remove it from the formula."
        )
    count = len(factor.levels)
    n_rows, n_cases = sum(f.n_rows for f in findings), sum(f.n_cases for f in findings)
    cause = f"They come from {factor.name}: is an id being used as a factor?"
    check_coefficients(count, cause)
    remedy = "Remove it from the formula."
    # With counts, a case or a row holds many choices, enough for a coefficient of its own.
    if not schema.roles.counts:
        check_not_id(factor.name, count, n_rows, "rows", remedy)
    alone = part is schema.generic and [part.factors.index(factor)] in part.terms
    few = not schema.roles.counts and (part is not schema.generic or n_rows < _LARGE_SET * n_cases)
    if (few or alone) and all(found.steady for found in findings):
        check_not_id(factor.name, count, n_cases, "cases", remedy)


def _check_by_alternative(part: Part, sizes: list[_Finding]) -> None:
    """Name the term that is too large, even if the labels are as few as a choice set."""
    term, width = Counter(column.term for column in part.columns).most_common(1)[0]
    n_labels = sum(found.n_rows for found in sizes) // sum(found.n_cases for found in sizes)
    if width > FEW_VALUES:
        check_coefficients(
            width * n_labels, f"They come from {term}: is an id being used as a factor?"
        )


def settle_factors(
    schema: Schema, chunks: list[list[_Finding]], coding: dict[str, tuple[Any, Any]]
) -> tuple[list[str], list[str]]:
    """Give each part its columns. Returns the notes that call for a warning, and the others."""
    by_factor = (list(findings) for findings in zip(*chunks, strict=True))
    cautions, text, contrasts = [], [], {}
    for part in schema.parts:
        steady = []
        for number, factor in enumerate(part.factors):
            findings = next(by_factor)
            given = findings[0].coding or coding.get(factor.name, (None, None))
            contrasts[factor.name], levels = given
            _settle(factor, findings, levels)
            if levels is None:
                cautions += _drop_idle_levels(factor, findings, schema.roles.freq_weights)
            _check_levels(schema, part, factor, findings)
            cautions += [found.caution for found in findings if found.caution][-1:]
            if any(found.text for found in findings):
                text.append(factor.columns[0][0])
            if all(found.steady for found in findings):
                steady.append(number)
        part.choose_coding(contrasts, part is schema.chooser, steady)
        if part is not schema.generic and part.terms:
            _check_by_alternative(part, [chunk[0] for chunk in chunks])
    names = first_few(dict.fromkeys(text))
    remarks = [f"Text in {names} was read as numbers; C() would give categories."] if text else []
    return list(dict.fromkeys(cautions)), remarks

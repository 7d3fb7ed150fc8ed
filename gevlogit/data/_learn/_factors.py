"""What the fit's data teach of the formula's factors: transforms, levels and widths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Floats, Ints
from gevlogit.data._census import Census
from gevlogit.data._formula import Columns, Factor, Part, is_rowwise, rows_taught
from gevlogit.data._limits import FEW_VALUES, MAX_COEFFICIENTS, check_term_size
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._values import (
    Levels,
    check_not_value_labels,
    differs_within,
    encode,
    holds_labels,
    is_text,
    plain,
    refuse_look_alikes,
)

T = TypeVar("T")


class Chunks(Protocol):
    def map_rows(self, function: Callable[[Rows], T]) -> list[T]: ...


def _choosers(schema: Schema, rows: Rows) -> Floats | None:
    """How many choosers each case stands for; None where each is one."""
    name = schema.roles.freq_weights
    weights = None if name is None else rows.weight(name)
    if not schema.response.grouped:
        return weights
    totals = schema.response.choosers(rows)
    # Impossible counts are refused, by case, when the choices are read.
    totals = np.where(np.isfinite(totals) & (totals > 0), totals, 1.0)
    return totals if weights is None else weights * totals


def _any_varies(rows: Rows, columns: list[Any]) -> bool:
    """Whether any of these columns is an attribute, which differs within some case."""
    return any(differs_within(rows.case, rows.encoded(name)[0]).any() for name in columns)


def _observe(schema: Schema, number: int, rows: Rows) -> tuple[bool, list[Any]] | None:
    """Whether any of these cases counts, and what each factor's transform ``number`` sees."""
    if not len(rows):
        return None
    weights, seen = _choosers(schema, rows), []
    attributes, switches = (schema.generic, schema.specific), partial(_any_varies, rows)
    for part in schema.parts:
        every, case = schema.reader(part, rows)
        for factor in (f for f in part.factors if number < len(f.transforms)):
            get, own = factor.own_rows(every)
            counts = None if weights is None else weights[case[own]]
            if not part.by_case:
                taught = rows_taught(attributes, factor, number, every, len(case), switches)[own]
                if not taught.all():
                    counts = taught * (1.0 if counts is None else counts)
            seen.append(factor.observe(number, get, counts) if len(case[own]) else None)
    return weights is None or bool(weights.any()), seen


def learn_transforms(schema: Schema, chunks: Chunks) -> None:
    factors = schema.factors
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
                if chunks_seen := [seen for seen in observations if seen is not None]:
                    factor.transforms[number].learn(chunks_seen)
            except (ValueError, TypeError) as error:
                raise DataError(f"The formula's {factor.name} cannot be set up: {error}") from error


@dataclass
class FactorFindings:
    """What some cases show of a factor."""

    #: None for a factor of numbers, which has a width.
    levels: Levels | None = None
    width: int = 1
    #: The levels held by cases of some weight.
    counted: set[Any] = field(default_factory=set)
    rowwise: bool = True
    kinds: list[Any] = field(default_factory=list)
    coding: tuple[Any, Any] | None = None
    summaries: dict[str, Any] = field(default_factory=dict)
    #: Whether it is a column of text that was read as numbers.
    text: bool = False
    #: Whether it never varies within a case. This is looked into only where it matters.
    steady: bool = False

    @classmethod
    def merged(cls, factor: Factor, found: Sequence[FactorFindings | None]) -> FactorFindings:
        """Refuses a factor that does not mean the same in every chunk that has its rows."""
        chunks = [chunk for chunk in found if chunk is not None]
        if not chunks:
            raise DataError(
                f"{factor.name} applies to no alternative that is on offer in these data. Remove "
                "it from the formula."
            )
        rowwise = all(chunk.rowwise and not chunk.summaries for chunk in chunks)
        if len(chunks) > 1 and (factor.coding or not rowwise):
            raise DataError(
                f"{factor.name} depends on other rows than its own, so it would differ between "
                "partitions. Compute it as a column, use center() or standardize(), or write its "
                "levels out."
            )
        levels = [chunk.levels for chunk in chunks if chunk.levels is not None]
        if 0 < len(levels) < len(chunks):
            raise DataError(
                f"{factor.name} holds numbers in some rows and text in others. Clean it, or if its "
                f"values are categories write C({factor.name})."
            )
        return replace(
            chunks[0],
            levels=Levels.merged(levels) if levels else None,
            counted=set().union(*(chunk.counted for chunk in chunks)),
            text=any(chunk.text for chunk in chunks),
            steady=all(chunk.steady for chunk in chunks),
        )


def _describe(factor: Factor, get: Columns, value: Any) -> FactorFindings:
    found = FactorFindings()
    if isinstance(value, np.ndarray):
        found.width = value.shape[1]
    elif value.dtype == bool:
        found.levels = Levels([False, True])
    elif factor.categorical or holds_labels(value):
        if len(value) > MAX_COEFFICIENTS:
            check_term_size(factor.name, value.nunique())
        found.levels = Levels.of(value)
        if not factor.categorical:
            check_not_value_labels(value)
    elif value.dtype.kind == "f":
        found.text = factor.is_column and is_text(get(factor.columns[0][0]))
    else:
        raise DataError(
            f"{factor.name} holds values of type {value.dtype}. Turn it into a number (for a "
            f"date, days or {factor.name}.dt.year), or write C({factor.name}) for categories."
        )
    found.kinds, found.coding = factor.kinds_in(get), factor.coding_in(get)
    if not factor.is_column:
        found.summaries = factor.summaries_in(get)
        settled = replace(factor)
        _settle(settled, found, None)
        found.rowwise = is_rowwise(settled, get, value)
    return found


def _is_steady(value: Any, case: Ints, counted: Any) -> bool:
    numeric = isinstance(value, np.ndarray) or value.dtype.kind in "bf"
    values = np.asarray(value, dtype=float) if numeric else pd.factorize(value)[0]
    return not differs_within(case, values)[counted].any()


def _describe_part(
    schema: Schema, part: Part, rows: Rows, weights: Floats | None
) -> list[FactorFindings | None]:
    every, cases = schema.reader(part, rows)
    findings: list[FactorFindings | None] = []
    for number, factor in enumerate(part.factors):
        get, own = factor.own_rows(every)
        if not len(case := cases[own]):
            findings.append(None)
            continue
        counted = slice(None) if weights is None or weights.all() else weights[case] > 0
        value: Any = factor.evaluate(get, len(case))
        if factor.parameters:
            factor.check_followed(get, len(case))
        found = _describe(factor, get, value)
        levels = [] if found.levels is None else found.levels.values
        crossed = any(number in term and len(term) > 1 for term in part.terms)
        if part.by_case:
            found.steady = True
        elif crossed or len(levels) >= min(FEW_VALUES, len(rows.cases)):
            found.steady = _is_steady(value, case, counted)
        if levels and value.dtype != bool and not isinstance(counted, slice):
            levels = encode(value[counted])[1]
        found.counted = set(levels)
        findings.append(found)
    return findings


def describe_factors(schema: Schema, rows: Rows) -> list[FactorFindings | None]:
    name = schema.roles.freq_weights
    weights = None if name is None else rows.weight(name)
    return [x for part in schema.parts for x in _describe_part(schema, part, rows, weights)]


def _settle(factor: Factor, found: FactorFindings, given_levels: Any) -> None:
    factor.rowwise, factor.kinds, factor.width = found.rowwise, found.kinds, found.width
    factor.summaries = found.summaries
    if found.levels is not None:
        factor.levels = found.levels.values if given_levels is None else [*map(plain, given_levels)]
        # Text that the code makes, such as "3", must not be read back as a number.
        factor.categorical |= factor.integers and all(isinstance(v, str) for v in factor.levels)


def _drop_idle_levels(factor: Factor, counted: set[Any], weights: Any) -> list[Finding]:
    """Leave out the levels that only cases of zero weight hold, and return a finding on them."""
    idle = [level for level in factor.levels or [] if level not in counted]
    if not idle or not counted:
        return []
    factor.levels = [level for level in factor.levels or [] if level in counted]
    factor.idle_under = weights
    text = (
        f"Only cases of zero weight have the level {first_few(idle)} of {factor.name}, so it has "
        f"no coefficient. Those cases' own predictions take it as {first_few(factor.levels[:1])}."
    )
    return [Finding("no information", text)]


def _check_levels(schema: Schema, part: Part, factor: Factor, steady: bool, census: Census) -> None:
    if factor.levels is None:
        return
    count = len(factor.levels)
    if count < 2:
        raise DataError(
            f"{factor.name} takes only the value {first_few(factor.levels)} in these data, so "
            "it has no effect to estimate. Remove it from the formula."
        )
    check_term_size(factor.name, count)
    by_case = part.by_case or (steady and [part.factors.index(factor)] in part.terms)
    n_units, units = (census.n_cases, "cases") if by_case else (census.n_rows, "rows")
    # In grouped data, a case or a row holds many choices, enough for a coefficient of its own.
    if count > FEW_VALUES and count >= n_units and not schema.response.grouped:
        raise DataError(
            f"{factor.name} takes {count:,} values in {n_units:,} {units}, as an id does, and a "
            "design with a coefficient for each is too large for these data. Remove it."
        )


def settle_factors(
    schema: Schema,
    findings: list[FactorFindings],
    census: Census,
    coding: dict[str, tuple[Any, Any]],
) -> list[Note]:
    """Give each part its columns. Returns notes on them, whose findings have warned."""
    by_factor = iter(findings)
    idle, text, contrasts = [], [], {}
    for part in schema.parts:
        in_utility = part is not schema.scale and part is not schema.membership
        steady = []
        for number, factor in enumerate(part.factors):
            found = next(by_factor)
            contrasts[factor.name], levels = found.coding or coding.get(factor.name, (None, None))
            _settle(factor, found, levels)
            if levels is None:
                if found.levels is not None and found.levels.declared is None:
                    refuse_look_alikes(found.levels.values, f"the levels of {factor.name}")
                idle += _drop_idle_levels(factor, found.counted, schema.roles.freq_weights)
            _check_levels(schema, part, factor, found.steady, census)
            if found.text:
                text.append(factor.columns[0][0])
            # Beside alternatives that lack it, only the second part makes a full set collinear.
            paired = any(factor.columns == own.columns for own in schema.chooser.factors)
            if found.steady and in_utility and (factor.among is None or paired):
                steady.append(number)
        part.choose_coding(contrasts, part is schema.chooser, steady)
    notes: list[Note] = [finding.warn() for finding in dict.fromkeys(idle)]
    if text:
        names = first_few(dict.fromkeys(text))
        notes.append(f"Text in {names} was read as numbers; C() would give categories.")
    return notes

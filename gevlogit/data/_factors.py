"""Learn from the fit's table what the formula's factors need: means, knots, levels and contrasts.

The table may come in partitions, so each step summarises some cases, merges the summaries, and
only then changes the schema. The transforms are learned first, since a factor has no value
without them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._limits import FEW_VALUES, MAX_COEFFICIENTS, check_term_size
from gevlogit._types import ColumnName, Floats, Ints, Label
from gevlogit.data._counts import RowCounts
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula._cells import rows_to_learn_from
from gevlogit.data._formula._code import ColumnReader, is_rowwise
from gevlogit.data._formula._dtypes import ColumnKind
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import Coding
from gevlogit.data._formula._transforms import TransformInput
from gevlogit.data._ids import differs_within
from gevlogit.data._labels import Levels, encode, plain, refuse_look_alikes
from gevlogit.data._rows import Rows
from gevlogit.data._schema import Schema
from gevlogit.data._values import check_not_value_labels, holds_labels, is_text


def _frequencies(schema: Schema, rows: Rows) -> Floats | None:
    name = schema.roles.freq_weights
    return None if name is None else rows.weight(name)


# Transforms


def learn_transforms(dataset: Dataset) -> None:
    """Teach each factor's transforms their means or knots, inner ones in an earlier pass."""
    schema = dataset.schema
    for number in range(max((len(factor.transforms) for factor in schema.factors), default=0)):
        by_partition = dataset.map_rows(partial(_transform_inputs, schema, number))
        if by_partition and not any(has_weight for has_weight, _ in by_partition):
            raise DataError(
                f"The weights in {first_few([schema.roles.freq_weights])} are all zero, so no case "
                "counts. Correct them."
            )
        for k, factor in enumerate(schema.factors):
            inputs = [by_factor[k] for _, by_factor in by_partition if k in by_factor]
            try:
                if inputs:
                    factor.transforms[number].learn(inputs)
            except (ValueError, TypeError) as error:
                raise DataError(f"The formula's {factor.name} cannot be set up: {error}") from error


def _transform_inputs(
    schema: Schema, number: int, rows: Rows
) -> tuple[bool, dict[int, TransformInput]] | None:
    """Collect what each factor's transform ``number`` needs of some cases, if there are any.

    Returns whether any case has weight, and the inputs by the factor's position in the schema.
    """
    if not len(rows):
        return None
    choosers = _choosers_by_case(schema, rows)
    attributes, are_attributes = (schema.generic, schema.specific), partial(_any_varies, rows)
    inputs = {}
    for k, (part, factor) in enumerate((p, f) for p in schema.parts for f in p.factors):
        if number >= len(factor.transforms):
            continue
        get_all, case = schema.reader(part, rows)
        get, applicable = factor.applicable_rows(get_all)
        if not len(case[applicable]):
            continue
        weights = None if choosers is None else choosers[case[applicable]]
        if not part.by_case:
            # Cells that utility ignores may hold placeholders, so they get no weight.
            is_read = rows_to_learn_from(
                attributes, factor, number, get_all, len(case), are_attributes
            )[applicable]
            if not is_read.all():
                weights = is_read * (1.0 if weights is None else weights)
        inputs[k] = factor.transform_input(number, get, weights)
    return choosers is None or bool(choosers.any()), inputs


def _choosers_by_case(schema: Schema, rows: Rows) -> Floats | None:
    """Count the choosers that each case stands for. Return None where each is one."""
    frequencies = _frequencies(schema, rows)
    if not schema.response.grouped:
        return frequencies
    totals = schema.response.choosers(rows)
    # Impossible counts are refused, by case, when the choices are read.
    totals = np.where(np.isfinite(totals) & (totals > 0), totals, 1.0)
    return totals if frequencies is None else frequencies * totals


def _any_varies(rows: Rows, columns: list[ColumnName]) -> bool:
    """Tell whether any of these columns is an attribute, which differs within some case."""
    return any(differs_within(rows.case, rows.encoded(name)[0]).any() for name in columns)


# Levels and widths


@dataclass
class FactorSummary:
    """What some cases show of a factor."""

    #: None for a factor of numbers, which has a width.
    levels: Levels | None = None
    width: int = 1
    #: The levels held by cases of some weight.
    weighted_levels: set[Label] = field(default_factory=set)
    #: The contrast and levels given to ``C``, if they are computed from the table.
    coding: Coding | None = None
    #: Whether it is a column of text that was read as numbers.
    from_text: bool = False
    #: Whether it never varies within a case. This is looked into only where it matters.
    case_invariant: bool = False
    # As in `Code`.
    rowwise: bool = True
    kinds: list[ColumnKind] = field(default_factory=list)
    summaries: dict[str, object] = field(default_factory=dict)

    @classmethod
    def merged(cls, factor: Factor, by_partition: Sequence[FactorSummary | None]) -> FactorSummary:
        """Merge the partitions' summaries, and refuse a factor that means otherwise in some.

        None stands for a partition in which the factor applies to no row.
        """
        summaries = [summary for summary in by_partition if summary is not None]
        if not summaries:
            raise DataError(
                f"{factor.name} applies to no alternative that is on offer in these data. Remove "
                "it from the formula."
            )
        rowwise = all(summary.rowwise and not summary.summaries for summary in summaries)
        if len(summaries) > 1 and (factor.coding or not rowwise):
            raise DataError(
                f"{factor.name} depends on other rows than its own, so it would differ between "
                "partitions. Compute it as a column, use center() or standardize(), or write its "
                "levels out."
            )
        levels = [summary.levels for summary in summaries if summary.levels is not None]
        if 0 < len(levels) < len(summaries):
            raise DataError(
                f"{factor.name} holds numbers in some rows and text in others. Clean it, or if its "
                f"values are categories write C({factor.name})."
            )
        return replace(
            summaries[0],
            levels=Levels.merged(levels) if levels else None,
            weighted_levels=set().union(*(summary.weighted_levels for summary in summaries)),
            from_text=any(summary.from_text for summary in summaries),
            case_invariant=all(summary.case_invariant for summary in summaries),
        )

    def apply_to(self, factor: Factor, given_levels: Sequence[Label] | None = None) -> None:
        """Record the summary in its factor. ``given_levels`` are those passed to ``C``."""
        factor.rowwise, factor.kinds, factor.width = self.rowwise, self.kinds, self.width
        factor.summaries = self.summaries
        if self.levels is not None:
            levels = self.levels.values if given_levels is None else list(map(plain, given_levels))
            factor.levels = levels
            # Text that the code makes, such as "3", must not be read back as a number.
            if factor.integers and all(isinstance(level, str) for level in levels):
                factor.categorical = True


def describe_factors(schema: Schema, rows: Rows) -> list[FactorSummary | None]:
    """Summarise each of the schema's factors on some cases, or give None if it applies to none."""
    frequencies = _frequencies(schema, rows)
    has_weight = None if frequencies is None or frequencies.all() else frequencies > 0
    summaries: list[FactorSummary | None] = []
    for part in schema.parts:
        get_all, all_cases = schema.reader(part, rows)
        for f, factor in enumerate(part.factors):
            get, applicable = factor.applicable_rows(get_all)
            case = all_cases[applicable]
            if not len(case):
                summaries.append(None)
                continue
            value = factor.evaluate(get, len(case))
            if factor.parameters:
                factor.check_differentiable(get, len(case))
            summary = _describe(factor, get, value)
            summaries.append(summary)

            levels = [] if summary.levels is None else summary.levels.values
            counted = slice(None) if has_weight is None else has_weight[case]
            # Being a chooser variable matters in coding an interaction, and in refusing an id.
            is_interacted = any(f in term and len(term) > 1 for term in part.terms)
            if part.by_case:
                summary.case_invariant = True
            elif is_interacted or len(levels) >= min(FEW_VALUES, len(rows.cases)):
                summary.case_invariant = not _differs_within_case(value, case)[counted].any()
            if levels and has_weight is not None and value.dtype != bool:
                levels = encode(value[counted])[1]
            summary.weighted_levels = set(levels)
    return summaries


def _describe(factor: Factor, get: ColumnReader, value: pd.Series | Floats) -> FactorSummary:
    """Summarise a factor from its ``value`` on some rows: is it numbers or labels, and which?"""
    summary = FactorSummary()
    if isinstance(value, np.ndarray):
        summary.width = value.shape[1]
    elif value.dtype == bool:
        summary.levels = Levels([False, True])
    elif factor.categorical or holds_labels(value):
        if len(value) > MAX_COEFFICIENTS:
            check_term_size(factor.name, value.nunique())
        summary.levels = Levels.of(value)
        if not factor.categorical:
            check_not_value_labels(value)
    elif value.dtype.kind == "f":
        summary.from_text = factor.is_column and is_text(get(factor.data_columns()[0]))
    else:
        raise DataError(
            f"{factor.name} holds values of type {value.dtype}. Turn it into a number (for a "
            f"date, days or {factor.name}.dt.year), or write C({factor.name}) for categories."
        )
    summary.kinds = factor.kinds_in(get)
    if factor.coding is not None:
        summary.coding = factor.run(factor.coding, get)
    if not factor.is_column:
        summary.summaries = factor.summaries_in(get)
        learned = replace(factor)
        summary.apply_to(learned)
        summary.rowwise = is_rowwise(learned, get, value)
    return summary


def _differs_within_case(value: pd.Series | Floats, case: Ints) -> np.ndarray:
    """Mark the values of a factor, numbers or labels, that differ from the last of their case."""
    is_numeric = isinstance(value, np.ndarray) or value.dtype.kind in "bf"
    values = np.asarray(value, dtype=float) if is_numeric else pd.factorize(value)[0]
    return differs_within(case, values)


def settle_factors(
    schema: Schema, summaries: list[FactorSummary], counts: RowCounts, coding: dict[str, Coding]
) -> list[Note]:
    """Give each factor its levels or width, and each part its design columns.

    ``summaries`` are the whole table's, and ``coding`` holds the options of ``C`` by factor.
    Returns notes on the factors, and warns of those that are findings.
    """
    remaining = iter(summaries)
    findings, from_text = [], []
    for part in schema.parts:
        is_utility = part is not schema.scale and part is not schema.membership
        contrasts, case_invariant = {}, []
        for f, factor in enumerate(part.factors):
            summary = next(remaining)
            contrasts[factor.name], levels = summary.coding or coding.get(factor.name, (None, None))
            summary.apply_to(factor, levels)
            if summary.levels is not None:
                if levels is None:
                    if summary.levels.declared is None:
                        refuse_look_alikes(summary.levels.values, f"the levels of {factor.name}")
                    findings += _drop_weightless_levels(schema, factor, summary.weighted_levels)
                by_case = part.by_case or (summary.case_invariant and [f] in part.terms)
                _check_levels(schema, factor, by_case, counts)
            if summary.from_text:
                from_text += factor.data_columns()[:1]
            # Beside alternatives that lack it, only the second part makes a full set collinear.
            in_second_part = any(
                factor.columns == other.columns for other in schema.chooser.factors
            )
            if summary.case_invariant and is_utility and (not factor.applies_to or in_second_part):
                case_invariant.append(f)
        part.choose_coding(contrasts, part is schema.chooser, case_invariant)

    notes: list[Note] = [finding.warn() for finding in dict.fromkeys(findings)]
    if from_text:
        names = first_few(dict.fromkeys(from_text))
        notes.append(f"Text in {names} was read as numbers; C() would give categories.")
    return notes


def _drop_weightless_levels(schema: Schema, factor: Factor, weighted: set[Label]) -> list[Finding]:
    """Leave out the levels that only cases of zero weight hold, and return a finding on them."""
    assert factor.levels is not None
    weightless = [level for level in factor.levels if level not in weighted]
    if not weightless or not weighted:
        return []
    factor.levels = [level for level in factor.levels if level in weighted]
    factor.weight_column = schema.roles.freq_weights
    text = (
        f"Only cases of zero weight have the level {first_few(weightless)} of {factor.name}, so it "
        f"has no coefficient. Those cases' own predictions take it as "
        f"{first_few(factor.levels[:1])}."
    )
    return [Finding("no information", text)]


def _check_levels(schema: Schema, factor: Factor, by_case: bool, counts: RowCounts) -> None:
    """Refuse a factor with one level, or with many levels and one for each row or case."""
    assert factor.levels is not None
    n_levels = len(factor.levels)
    if n_levels < 2:
        raise DataError(
            f"{factor.name} takes only the value {first_few(factor.levels)} in these data, so "
            "it has no effect to estimate. Remove it from the formula."
        )
    check_term_size(factor.name, n_levels)
    n_units, units = (counts.n_cases, "cases") if by_case else (counts.n_rows, "rows")
    # In grouped data, a case or a row holds many choices, enough for a coefficient of its own.
    if n_levels > FEW_VALUES and n_levels >= n_units and not schema.response.grouped:
        raise DataError(
            f"{factor.name} takes {n_levels:,} values in {n_units:,} {units}, as an id does, and a "
            "design with a coefficient for each is too large for these data. Remove it."
        )

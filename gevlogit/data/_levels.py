"""What the fit's data teach of the formula's factors: transforms, levels and widths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit.data._factor import Columns, Factor
from gevlogit.data._limits import MAX_COEFFICIENTS, check_coefficients
from gevlogit.data._rows import Rows
from gevlogit.data._slips import is_rowwise, outlier
from gevlogit.data._spec import Spec
from gevlogit.data._values import encode, is_text, plain, sort_labels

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
    #: Whether it is a column of text that was read as numbers.
    text: bool = False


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
        found.text = factor.is_column and is_text(get(factor.columns[0][0]))
    else:
        raise DataError(
            f"{factor.name} holds values of type {value.dtype}. Turn it into a number (for a "
            f"date, days or {factor.name}.dt.year), or write C({factor.name}) for categories."
        )
    return found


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


def learn_transforms(spec: Spec, chunks: Chunks) -> None:
    factors = [factor for part in spec.parts for factor in part.factors]
    for number in range(max((len(f.transforms) for f in factors), default=0)):
        seen = [x for x in chunks.map_rows(partial(_observe, spec, number)) if x is not None]
        learners = [f for f in factors if number < len(f.transforms)]
        for factor, observations in zip(learners, zip(*seen, strict=True), strict=False):
            try:
                factor.transforms[number].learn(list(observations))
            except (ValueError, TypeError) as error:
                raise DataError(f"The formula's {factor.name} cannot be set up: {error}") from error


def describe_factors(spec: Spec, rows: Rows) -> list[_Finding]:
    return [_describe(*reader) for reader in _readers(spec, rows)]


def settle_factors(
    spec: Spec, chunks: list[list[_Finding]], coding: dict[str, tuple[Any, Any]]
) -> tuple[list[str], list[str]]:
    """Give each part its columns. Returns the notes that call for a warning, and the others."""
    factors = [factor for part in spec.parts for factor in part.factors]
    outliers, text = [], []
    for factor, findings in zip(factors, zip(*chunks, strict=True), strict=True):
        _settle(factor, list(findings), coding.get(factor.name, (None, None))[1])
        outliers += [found.outlier for found in findings if found.outlier][-1:]
        if any(found.text for found in findings):
            text.append(factor.columns[0][0])
    contrasts = {name: contrast for name, (contrast, _) in coding.items()}
    for part in spec.parts:
        part.choose_coding(contrasts, chooser=part is spec.chooser)
    names = first_few(dict.fromkeys(text))
    remarks = [f"Text in {names} was read as numbers; C() would give categories."] if text else []
    return list(dict.fromkeys(outliers)), remarks

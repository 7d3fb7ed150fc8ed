"""The code of a factor, and the values that it gives on a table's columns."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._types import Floats
from gevlogit.data._formula._kinds import (
    NARROW,
    as_integers,
    as_kind,
    as_times,
    float_kind,
    holds_integers,
    kind_of,
)
from gevlogit.data._formula._names import Lost, c_options, may_change
from gevlogit.data._formula._overflow import GUARD_NAMES, Guard
from gevlogit.data._formula._transforms import Seen, Transform
from gevlogit.data._values import (
    as_numbers,
    as_variable,
    is_text,
    labelled_number,
)

Columns = Callable[[Any], pd.Series]


def some_rows(get: Columns, rows: Any) -> Columns:
    return lambda name: get(name).iloc[rows].reset_index(drop=True)


def agree(one: Any, other: Any, tolerance: float = 1e-9) -> bool:
    """Whether two values of a factor are the same, to within a share of their typical size."""
    a, b = np.asarray(one), np.asarray(other)
    if "O" in (a.dtype.kind, b.dtype.kind):
        a, b = a.astype(str), b.astype(str)
    if a.shape != b.shape or not a.dtype.kind == b.dtype.kind == "f":
        return np.array_equal(a, b)
    size = np.abs(a[np.isfinite(a)]).sum() / a.size
    return np.allclose(a, b, rtol=tolerance, atol=tolerance * size, equal_nan=True)


def _matrix(columns: list[pd.Series], labels: list[str] | None) -> Any:
    values = np.column_stack(columns)
    return values if labels is None else pd.DataFrame(values, columns=labels)


_HELPERS = {**GUARD_NAMES, "_matrix": _matrix, "_options": c_options, "_times": as_times}
_COMPARISONS = {"lt", "le", "gt", "ge", "between"}


@lru_cache(maxsize=1024)
def _compiled(source: str, integers: bool, n_transforms: int, narrow: tuple[str, ...]) -> Any:
    tree = ast.parse(source, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) or getattr(node, "attr", None) in _COMPARISONS:
            # In double precision, the 0.1 of a float32 column is above 0.1.
            for inner in ast.walk(node):
                if isinstance(inner, ast.Name) and inner.id in narrow:
                    inner.id += "_narrow"
    if integers:
        tree = Guard({f"_t{k}" for k in range(n_transforms)}).visit(tree)
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Attribute) and node.attr == "dt":
            node.value = ast.Call(ast.Name("_times", ast.Load()), [node.value], [])
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


@dataclass
class Code:
    """``source`` is the code with columns written ``_c0, _c1, ...`` and transforms ``_t0, ...``.

    ``columns`` pairs each column with whether the code treats it as labels, never as numbers.
    """

    name: str
    source: str = ""
    columns: list[tuple[Any, bool]] = field(default_factory=list)
    names: dict[str, Any] = field(default_factory=dict)
    transforms: list[Transform] = field(default_factory=list)
    categorical: bool = False
    width: int = 1
    #: False if a row's value depends on other rows, as in ``x - x.mean()``.
    rowwise: bool = True
    #: What each column held in the fit, to which other tables' columns are converted.
    kinds: list[Any] | None = None
    #: Whether the code sees a column of integers as such. In older files it saw floats.
    integers: bool = False
    #: The parameters inside it, written ``_p0, _p1, ...``, with their starting values.
    parameters: dict[str, float] = field(default_factory=dict)

    @property
    def is_column(self) -> bool:
        return self.source == "_c0"

    @property
    def calls_others(self) -> bool:
        """Whether it uses the caller's functions, which may edit their arguments or change."""
        return any(map(may_change, [*self.names.values(), *(t.custom for t in self.transforms)]))

    def data_columns(self) -> list[Any]:
        return [name for name, _ in self.columns]

    def uses(self, column: Any) -> bool:
        return column in self.data_columns()

    def _read(self, column: pd.Series, as_labels: bool) -> pd.Series:
        if self.integers and holds_integers(column):
            return as_integers(column)
        return column if as_labels else as_variable(column)

    def kinds_in(self, get: Columns) -> list[Any]:
        kinds = [
            "integer"
            if self.integers and holds_integers(get(name))
            else float_kind(get(name)) or kind_of(self._read(get(name), as_labels))
            for name, as_labels in self.columns
        ]
        if not self.is_column:
            return kinds
        # A bare factor's labels are matched to its levels, in whatever form they come.
        numeric = kinds[0] in ("number", "float64", *NARROW) and not self.categorical
        return ["number" if numeric else "any"]

    def _narrow(self, get: Columns) -> dict[str, pd.Series]:
        """The columns that have less than double precision, here or in the fit, in that type."""
        found = {}
        for k, (name, _) in enumerate(self.columns if self.integers else []):
            own = float_kind(get(name))
            kind = self.kinds[k] if self.kinds and self.kinds[k] != "float64" else own
            if kind in NARROW:
                with np.errstate(over="ignore"):
                    found[f"_c{k}"] = pd.Series(as_numbers(get(name)).astype(kind), name=name)
        return found

    def rounding_caution(self, get: Columns, value: Any) -> str | None:
        """A caution if a step that is no plain comparison turns on a float32's last digits."""
        if not (narrow := self._narrow(get)):
            return None
        try:
            own = np.asarray(self._run(self.source, get, narrow))
        except DataError:
            return None
        if np.asarray(value).dtype.kind == "f":
            own = np.where(np.isfinite(own.astype(float)), own.astype(float), value)
        if agree(value, own, 1e-2):
            return None
        names = first_few(self.columns[int(key[2:])][0] for key in narrow)
        return (
            f"{self.name} is computed in double precision, and differs from what pandas gives on "
            f"the single precision of {names}, whose 0.1 is 0.10000000149. Compute the term as a "
            "column, or convert with .astype(str).astype(float)."
        )

    def _scope(self) -> dict[str, Any]:
        """All that the code uses, but for its columns and parameters."""
        for name, value in self.names.items():
            if isinstance(value, Lost):
                raise DataError(
                    f"The formula uses {name!r}, which was not saved with the result. Load it "
                    f"with gl.load(..., namespace={{{name!r}: ...}})."
                )
        return {**_HELPERS, **self.names, **{f"_t{k}": t for k, t in enumerate(self.transforms)}}

    def _run(self, source: str, get: Columns, extra: Mapping[str, Any]) -> Any:
        scope = self._scope()
        scope |= {f"_p{k}": np.float64(start) for k, start in enumerate(self.parameters.values())}
        for k, (name, as_labels) in enumerate(self.columns):
            if self.kinds is not None:
                scope[f"_c{k}"] = as_kind(get(name), self.kinds[k], as_labels)
            else:
                scope[f"_c{k}"] = self._read(get(name), as_labels)
            if self.calls_others:
                scope[f"_c{k}"] = scope[f"_c{k}"].copy()
        narrow = self._narrow(get)
        for key, column in narrow.items():
            scope[f"{key}_narrow"] = column
            if self.columns[int(key[2:])][1]:
                scope[key] = column
        try:
            with np.errstate(all="ignore"):
                code = _compiled(source, self.integers, len(self.transforms), tuple(narrow))
                return eval(code, {**scope, **extra})
        except DataError:
            raise
        except Exception as error:
            raise self._failure(error, source, get, scope) from error

    def _failure(self, error: Exception, source: str, get: Columns, scope: Any) -> DataError:
        start = f"The formula's {self.name} cannot be computed"
        for k, (name, _) in enumerate(self.columns):
            if caution := labelled_number(get(name)):
                return DataError(f"{start}: {error}. {caution}")
            if self.kinds and self.kinds[k] == "integer" and scope[f"_c{k}"].dtype.kind == "f":
                return DataError(
                    f"{start} where {show(name)} is not a whole number, and so has no slope in it "
                    f"({error}). Compare predictions at whole values, or make the term a column "
                    "of the table."
                )
        kinds = ", ".join(f"{show(name)} is {get(name).dtype}" for name, _ in self.columns)
        return DataError(
            f"{start}: {type(error).__name__}: {error}. Check the expression and its columns "
            f"({kinds}).{' A power is **.' * ('^' in source)}"
        )

    def observe(self, number: int, get: Columns, weights: Floats | None) -> Seen:
        """What transform ``number`` needs from these rows. Inner ones have lower numbers."""
        call = next(
            node
            for node in ast.walk(ast.parse(self.source, mode="eval"))
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == f"_t{number}"
        )
        observe = partial(self.transforms[number].observe, weights)
        return self._run(ast.unparse(call), get, {f"_t{number}": observe})

    def evaluate(self, get: Columns, n_rows: int) -> pd.Series | Floats:
        """A Series, or a two-dimensional array for a basis such as a spline."""
        if (whole := self._whole_rows(get)) is not None:
            # A fraction in one row must not make floats of the other rows' integers.
            rows = np.flatnonzero(whole), np.flatnonzero(~whole)
            pieces: Any = [self.evaluate(some_rows(get, own), len(own)) for own in rows]
            order = np.argsort(np.concatenate(rows))
            if isinstance(pieces[0], np.ndarray):
                return np.concatenate(pieces)[order]
            return pd.concat(pieces).iloc[order].reset_index(drop=True)
        value = self._run(self.source, get, {})
        if not self.columns:
            value = np.full(n_rows, float(value))
        if np.ndim(value) not in (1, 2) or len(value) != n_rows:
            raise DataError(
                f"The formula's {self.name} must give one value for each of {n_rows:,} rows, but "
                f"its shape is {np.shape(value)}. Make it a column of the table."
            )
        if np.ndim(value) == 2:
            width, known = np.shape(value)[1], self.kinds is not None
            if not width or (known and width != self.width):
                raise DataError(
                    f"The formula's {self.name} gives {width} columns here, so their number "
                    "depends on the rows. For dummies write C(), or make them columns of the table."
                )
            if np.asarray(value).dtype.kind in "biuf":
                return np.asarray(value, dtype=float)
            frame = pd.DataFrame(value)
            return np.column_stack([as_numbers(v.rename(self.name)) for _, v in frame.items()])
        if self.is_column:
            return value
        series = pd.Series(value.array if isinstance(value, pd.Series) else value, name=self.name)
        return series if self.categorical or self._makes_text(series, get) else as_variable(series)

    def _whole_rows(self, get: Columns) -> Any:
        """Where a column of the fit's integers is whole, if that is in only some rows."""
        for (name, _), kind in zip(self.columns, self.kinds or [], strict=False):
            if kind == "integer" and self.rowwise and not holds_integers(get(name)):
                numbers = as_numbers(get(name))
                whole = numbers == np.trunc(numbers)
                if whole.any() and not whole.all():
                    return whole
        return None

    def _makes_text(self, value: pd.Series, get: Columns) -> bool:
        """Whether the code turns numbers into text, which then stands for categories."""
        if not (self.integers and self.kinds is None and kind_of(value) in ("text", "code")):
            return False
        columns = map(get, self.data_columns())
        return not any(is_text(c.cat.categories if c.dtype == "category" else c) for c in columns)


def is_rowwise(factor: Code, get: Columns, value: Any) -> bool:
    """Whether rows keep their values when alone: the ends, the middle and the extremes."""
    whole = np.asarray(value)
    rows = {0, len(whole) // 2, len(whole) - 1}
    for column in map(get, factor.data_columns()):
        if pd.api.types.is_numeric_dtype(column):
            numbers = as_numbers(column)
            rows |= {int(numbers.argmin()), int(numbers.argmax())}
    for row in rows:
        try:
            alone = np.asarray(factor.evaluate(some_rows(get, [row]), 1))
        except DataError:
            return False
        if whole.dtype.kind == alone.dtype.kind == "f":
            if not np.allclose(alone[0], whole[row], rtol=1e-9, atol=1e-300, equal_nan=True):
                return False
        elif np.any(alone[0] != whole[row]):
            return False
    return True

"""The code of a factor, and the values that it gives on a table's columns."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Floats
from gevlogit.data._formula._kinds import (
    NUMERIC_KINDS,
    as_decimals,
    as_integers,
    as_kind,
    as_times,
    holds_integers,
    kind_of,
)
from gevlogit.data._formula._names import Lost, bound_names, c_options, may_change
from gevlogit.data._formula._overflow import GUARD_NAMES, Guard
from gevlogit.data._formula._transforms import Seen, Transform
from gevlogit.data._values import as_numbers, as_variable, encode, is_text, locate

Columns = Callable[[Any], pd.Series]


def some_rows(get: Columns, rows: Any) -> Columns:
    return lambda name: get(name).iloc[rows].reset_index(drop=True)


def names_in(node: ast.AST) -> set[str]:
    return {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}


def called_name(node: ast.AST) -> str | None:
    """The last name of the function or method that a node calls; None if it is no call."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def whole_nodes(source: str) -> list[ast.AST]:
    """The nodes of some code that can be computed alone, as those inside a lambda cannot."""
    tree = ast.parse(source, mode="eval").body
    bound = bound_names(tree)
    return [node for node in ast.walk(tree) if names_in(node) & bound <= bound_names(node)]


def _matrix(columns: list[pd.Series], labels: list[str] | None) -> Any:
    values = np.column_stack(columns)
    return values if labels is None else pd.DataFrame(values, columns=labels)


_HELPERS = {**GUARD_NAMES, "_matrix": _matrix, "_options": c_options, "_times": as_times}
#: The functions and methods whose value on the fit's table is kept.
_SUMMARY = re.compile(r"(nan)?(mean|average|median|std|var|min|max|ptp|sum|quantile|percentile)")


@lru_cache(maxsize=1024)
def _with_summaries(source: str, summaries: tuple[str, ...]) -> str:
    """The code with each of these calls written ``_s0, _s1, ...``."""

    class Replacer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if (code := ast.unparse(node)) in summaries:
                return ast.Name(f"_s{summaries.index(code)}")
            return self.generic_visit(node)

    return ast.unparse(Replacer().visit(ast.parse(source, mode="eval"))) if summaries else source


@lru_cache(maxsize=1024)
def _compiled(source: str, integers: bool, n_transforms: int) -> Any:
    tree = ast.parse(source, mode="eval")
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
    #: False if a row's value depends on other rows, as in ``x.rank()``.
    rowwise: bool = True
    #: What each column held in the fit, to which other tables' columns are converted.
    kinds: list[Any] | None = None
    #: Whether the code sees a column of integers as such. In older files it saw floats.
    integers: bool = False
    #: The parameters inside it, written ``_p0, _p1, ...``, with their starting values.
    parameters: dict[str, float] = field(default_factory=dict)
    #: The value on the fit's table of each call such as ``_c0.mean()``, which it then keeps.
    summaries: dict[str, Any] = field(default_factory=dict)
    #: For each added alternative: the column of labels, its label, and the one that it is read as.
    twins: list[tuple[Any, Any, Any]] = field(default_factory=list)

    @property
    def is_column(self) -> bool:
        return self.source == "_c0"

    @property
    def calls_others(self) -> bool:
        """Whether it uses the caller's functions, which may edit their arguments."""
        return any(map(may_change, [*self.names.values(), *(t.custom for t in self.transforms)]))

    def data_columns(self) -> list[Any]:
        return [name for name, _ in self.columns]

    def uses(self, column: Any) -> bool:
        return column in self.data_columns()

    def symbols_for(self, column: Any) -> list[str]:
        """The names that stand for a column in the code."""
        return [f"_c{k}" for k, name in enumerate(self.data_columns()) if name == column]

    def reads_numbers(self, column: Any) -> bool:
        """Whether the code takes this column's values as numbers, even if they come as text."""
        kinds = zip(self.data_columns(), self.kinds or [], strict=False)
        return any(name == column and kind in NUMERIC_KINDS for name, kind in kinds)

    @property
    def settled_source(self) -> str:
        """``source``, with a name in place of each of the ``summaries``."""
        return _with_summaries(self.source, tuple(self.summaries))

    def _read(self, column: pd.Series, as_labels: bool) -> pd.Series:
        """A column of the fit's table, before its kind is known."""
        if self.integers and holds_integers(column):
            return as_integers(column)
        if self.integers and column.dtype.kind == "f":
            return pd.Series(as_decimals(column), name=column.name, copy=False)
        return column if as_labels else as_variable(column)

    def _column(self, number: int, get: Columns) -> pd.Series:
        """What the code sees as ``_c<number>``."""
        name, as_labels = self.columns[number]
        column = get(name)
        if twins := [(label, like) for alt, label, like in self.twins if alt == name]:
            codes, labels = encode(column)
            added = locate(labels, [label for label, _ in twins])
            labels = [a if k < 0 else twins[k][1] for a, k in zip(labels, added, strict=True)]
            column = pd.Series(labels, name=name).take(codes).reset_index(drop=True)
        if self.kinds is None:
            return self._read(column, as_labels)
        return as_kind(column, self.kinds[number], as_labels)

    def kinds_in(self, get: Columns) -> list[Any]:
        """The kind of each of its columns in the fit's table."""
        kinds = []
        for name, as_labels in self.columns:
            column = get(name)
            if self.integers and holds_integers(column):
                kinds.append("integer")
            else:
                is_float = column.dtype.kind == "f"
                kinds.append(kind_of(column if is_float else self._read(column, as_labels)))
        if not self.is_column:
            return kinds
        # A bare factor's labels are matched to its levels, in whatever form they come.
        return ["number" if kinds[0] in NUMERIC_KINDS and not self.categorical else "any"]

    def summaries_in(self, get: Columns) -> dict[str, Any]:
        """The calls such as ``x.mean()`` that give one number for a table, with that number."""
        summaries = {}
        for node in whole_nodes(self.source):
            prefixes = {name[:2] for name in names_in(node)}
            is_summary = _SUMMARY.fullmatch(called_name(node) or "")
            if is_summary and "_c" in prefixes and not prefixes & {"_p", "_t"}:
                value = self.run(code := ast.unparse(node), get)
                if pd.api.types.is_scalar(value):
                    summaries[code] = value.item() if isinstance(value, np.number) else value
        return summaries

    def _scope(self) -> dict[str, Any]:
        """All that the code uses, but for its columns and parameters."""
        for name, value in self.names.items():
            if isinstance(value, Lost):
                raise DataError(
                    f"The formula uses {name!r}, which was not saved with the result. Load it "
                    f"with gl.load(..., namespace={{{name!r}: ...}})."
                )
        transforms = {f"_t{k}": transform for k, transform in enumerate(self.transforms)}
        summaries = {f"_s{k}": value for k, value in enumerate(self.summaries.values())}
        return {**_HELPERS, **self.names, **transforms, **summaries}

    def run(self, source: str, get: Columns, extra: Mapping[str, Any] | None = None) -> Any:
        """The value of ``source``, which is all or part of the code. ``extra`` overrides names."""
        scope = self._scope()
        scope |= {f"_p{k}": np.float64(start) for k, start in enumerate(self.parameters.values())}
        for k in range(len(self.columns)):
            column = self._column(k, get)
            scope[f"_c{k}"] = column.copy() if self.calls_others else column
        source = _with_summaries(source, tuple(self.summaries))
        try:
            with np.errstate(all="ignore"):
                code = _compiled(source, self.integers, len(self.transforms))
                return eval(code, {**scope, **(extra or {})})
        except DataError:
            raise
        except Exception as error:
            raise self._failure(error, source, get, scope) from error

    def _failure(self, error: Exception, source: str, get: Columns, scope: Any) -> DataError:
        start = f"The formula's {self.name} cannot be computed"
        for k, (name, _) in enumerate(self.columns):
            if self.kinds and self.kinds[k] == "integer" and scope[f"_c{k}"].dtype.kind == "f":
                return DataError(
                    f"{start} where {show(name)} is not a whole number, and so has no slope in it "
                    f"({error}). Compare predictions at whole values, or make the term a column "
                    "of the table."
                )
        kinds = ", ".join(f"{show(name)} is {get(name).dtype}" for name, _ in self.columns)
        hints = " A power is **." if "^" in source else ""
        if any(get(name).dtype == "category" for name in self.data_columns()):
            hints += " read_stata and read_spss keep numbers under convert_categoricals=False."
        return DataError(
            f"{start}: {type(error).__name__}: {error}. Check the expression and its columns "
            f"({kinds}).{hints}"
        )

    def transform_call(self, number: int) -> ast.AST:
        tree = ast.parse(self.source, mode="eval")
        return next(node for node in ast.walk(tree) if called_name(node) == f"_t{number}")

    def observe(self, number: int, get: Columns, weights: Floats | None) -> Seen:
        """What transform ``number`` needs from these rows. Inner ones have lower numbers."""
        observe = partial(self.transforms[number].observe, weights)
        return self.run(ast.unparse(self.transform_call(number)), get, {f"_t{number}": observe})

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
        value = self.run(self.source, get)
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
        if not (self.integers and self.kinds is None and kind_of(value) == "string"):
            return False
        columns = map(get, self.data_columns())
        return not any(is_text(c.cat.categories if c.dtype == "category" else c) for c in columns)


def is_rowwise(factor: Code, get: Columns, value: Any) -> bool:
    """Whether rows keep their values when alone: the ends, the middle, extremes and blanks."""
    whole = np.asarray(value)
    rows = {0, len(whole) // 2, len(whole) - 1}
    for column in map(get, factor.data_columns()):
        if pd.api.types.is_numeric_dtype(column):
            numbers = as_numbers(column)
            filled = np.nan_to_num(numbers)
            rows |= {int(filled.argmin()), int(filled.argmax()), int(np.isnan(numbers).argmax())}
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

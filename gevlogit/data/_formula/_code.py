"""A factor's code, and the values that it gives on a table's columns.

The code is a Python expression in these symbols, which `_rewrite` puts in:

========  ==========================================================================
``_c0``   a column of the table
``_t0``   a stateful transform, such as ``center``
``_p0``   a parameter inside the term
``_s0``   a summary, such as ``x.mean()``, which keeps its value from the fit's table
========  ==========================================================================
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from types import CodeType
from typing import TypeAlias

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._types import Bools, ColumnName, Floats, Ints, Label
from gevlogit.data._formula._dtypes import (
    NUMERIC_KINDS,
    ColumnKind,
    OverflowGuard,
    as_decimals,
    as_integers,
    as_kind,
    as_times,
    cast_integers,
    holds_integers,
    kind_of,
    without_overflow,
)
from gevlogit.data._formula._names import (
    Lost,
    UserValue,
    bound_names,
    c_options,
    may_change,
    names_in,
    parse_code,
)
from gevlogit.data._formula._transforms import Transform, TransformInput
from gevlogit.data._labels import encode, locate
from gevlogit.data._values import as_numbers, as_variable, is_categorical, is_text

#: A function that returns a column by its name. All its columns are indexed 0, 1, 2, ...
ColumnReader: TypeAlias = Callable[[ColumnName], pd.Series]

#: The functions and methods whose value on the fit's table is kept.
_SUMMARY = re.compile(r"(nan)?(mean|average|median|std|var|min|max|ptp|sum|quantile|percentile)")


def some_rows(get: ColumnReader, rows: Ints | list[int] | slice) -> ColumnReader:
    """Return a reader of some of another's rows."""
    return lambda name: get(name).iloc[rows].reset_index(drop=True)


def called_name(node: ast.AST) -> str | None:
    """Return the last name of the function or method that a node calls; None if it is no call."""
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "attr", None) or getattr(node.func, "id", None)


def whole_nodes(source: str) -> list[ast.AST]:
    """List the nodes of some code that can be computed alone, as those inside a lambda cannot."""
    tree = parse_code(source)
    bound = bound_names(tree)
    return [node for node in ast.walk(tree) if names_in(node) & bound <= bound_names(node)]


def _matrix(columns: list[pd.Series], headers: list[str] | None) -> Floats | pd.DataFrame:
    values = np.column_stack(columns)
    return values if headers is None else pd.DataFrame(values, columns=headers)


#: The functions that rewritten and compiled code calls.
_HELPERS = {
    "_matrix": _matrix,
    "_options": c_options,
    "_times": as_times,
    "_guarded": without_overflow,
    "_floats": cast_integers,
}


@lru_cache(maxsize=1024)
def _with_summaries(source: str, summaries: tuple[str, ...]) -> str:
    """Write each of these calls in the code as its symbol, ``_s0, _s1, ...``."""

    class Replacer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            if (code := ast.unparse(node)) in summaries:
                return ast.Name(f"_s{summaries.index(code)}")
            return self.generic_visit(node)

    return ast.unparse(Replacer().visit(parse_code(source))) if summaries else source


@lru_cache(maxsize=1024)
def compile_code(source: str, integers: bool = False, transforms: tuple[str, ...] = ()) -> CodeType:
    """Compile code so that its ``integers`` cannot overflow, and ``.dt`` works on any dates."""
    tree = ast.parse(source, mode="eval")
    if integers:
        tree = OverflowGuard(transforms).visit(tree)
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Attribute) and node.attr == "dt":
            node.value = ast.Call(ast.Name("_times", ast.Load()), [node.value], [])
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


@dataclass
class Code:
    """An expression of a formula, with all that it needs to be run on any table."""

    #: The expression as the user wrote it, and in the symbols that the module lists.
    name: str
    source: str = ""
    #: Each column, with whether the code treats it as labels, and never as numbers.
    columns: list[tuple[ColumnName, bool]] = field(default_factory=list)
    #: The values of the other names in the code.
    names: dict[str, UserValue] = field(default_factory=dict)
    #: Inner calls come first.
    transforms: list[Transform] = field(default_factory=list)
    #: The parameters inside it, with their starting values.
    parameters: dict[str, float] = field(default_factory=dict)
    #: Whether its values are labels even if they are numbers, as inside ``C``.
    categorical: bool = False
    #: Whether the code sees a column of integers as such. In older files it saw floats.
    integers: bool = False

    # These are learned from the fit's table.
    #: The number of columns that it gives.
    width: int = 1
    #: False if a row's value depends on other rows, as in ``x.rank()``.
    rowwise: bool = True
    #: What each column held, to which other tables' columns are converted. None until learned.
    kinds: list[ColumnKind] | None = None
    #: The value of each call such as ``_c0.mean()``.
    summaries: dict[str, object] = field(default_factory=dict)

    #: For each added alternative: the column of labels, its label, and the one that it is read as.
    aliases: list[tuple[ColumnName, Label, Label]] = field(default_factory=list)

    @property
    def is_column(self) -> bool:
        """Whether it is a bare column."""
        return self.source == "_c0"

    @property
    def calls_others(self) -> bool:
        """Whether it uses the caller's functions, which may edit their arguments."""
        return any(map(may_change, [*self.names.values(), *(t.custom for t in self.transforms)]))

    @property
    def column_symbols(self) -> dict[str, ColumnName]:
        return {f"_c{k}": name for k, (name, _) in enumerate(self.columns)}

    @property
    def transform_symbols(self) -> dict[str, Transform]:
        return {f"_t{k}": transform for k, transform in enumerate(self.transforms)}

    @property
    def settled_source(self) -> str:
        """``source``, with a symbol in place of each of the ``summaries``."""
        return _with_summaries(self.source, tuple(self.summaries))

    def data_columns(self) -> list[ColumnName]:
        return [name for name, _ in self.columns]

    def uses(self, column: ColumnName) -> bool:
        return column in self.data_columns()

    def symbols_for(self, column: ColumnName) -> list[str]:
        """List the symbols for a column: two, if the code reads it as numbers and as labels."""
        return [symbol for symbol, name in self.column_symbols.items() if name == column]

    def columns_of_kind(self, *kinds: str) -> dict[str, ColumnName]:
        """Return, by their symbols, the columns that held one of these kinds in the fit."""
        learned = zip(self.column_symbols.items(), self.kinds or [], strict=False)
        return {symbol: name for (symbol, name), kind in learned if kind in kinds}

    def reads_numbers(self, column: ColumnName) -> bool:
        """Tell whether the code takes a column's values as numbers, even if they come as text."""
        return column in self.columns_of_kind(*NUMERIC_KINDS).values()

    # Running the code

    def evaluate(self, get: ColumnReader, n_rows: int) -> pd.Series | Floats:
        """Compute the factor: a Series, or an array of (rows, width) for a basis or a matrix."""
        if (is_whole := self._partly_whole_rows(get)) is not None:
            # A fraction in one row must not make floats of the other rows' integers.
            halves = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)
            values = [self.evaluate(some_rows(get, rows), len(rows)) for rows in halves]
            order = np.argsort(np.concatenate(halves))
            if isinstance(values[0], np.ndarray):
                return np.concatenate(values)[order]
            return pd.concat(values).iloc[order].reset_index(drop=True)

        value = self.run(self.source, get)
        if not self.columns:
            value = np.full(n_rows, float(value))
        if np.ndim(value) not in (1, 2) or len(value) != n_rows:
            raise DataError(
                f"The formula's {self.name} must give one value for each of {n_rows:,} rows, but "
                f"its shape is {np.shape(value)}. Make it a column of the table."
            )
        if np.ndim(value) == 2:
            return self._as_matrix(value)
        if self.is_column:
            return value
        series = pd.Series(value.array if isinstance(value, pd.Series) else value, name=self.name)
        return series if self.categorical or self._makes_text(series, get) else as_variable(series)

    def run(
        self, source: str, get: ColumnReader, overrides: Mapping[str, object] | None = None
    ) -> UserValue:
        """Return the value of ``source``, which is all or part of the code, as Python gives it.

        ``overrides`` gives some of its symbols other values.
        """
        scope, copies_columns = self.scope(), self.calls_others
        scope |= {f"_p{k}": np.float64(start) for k, start in enumerate(self.parameters.values())}
        for k, symbol in enumerate(self.column_symbols):
            column = self._column(k, get)
            scope[symbol] = column.copy() if copies_columns else column
        source = _with_summaries(source, tuple(self.summaries))
        try:
            with np.errstate(all="ignore"):
                code = compile_code(source, self.integers, tuple(self.transform_symbols))
                return eval(code, {**scope, **(overrides or {})})
        except DataError:
            raise
        except Exception as error:
            raise self._explain(error, source, get, scope) from error

    def scope(self) -> dict[str, UserValue]:
        """Return the values of all the code's names, but for its columns and parameters."""
        for name, value in self.names.items():
            if isinstance(value, Lost):
                raise DataError(
                    f"The formula uses {name!r}, which was not saved with the result. Load it "
                    f"with gl.load(..., namespace={{{name!r}: ...}})."
                )
        summaries = {f"_s{k}": value for k, value in enumerate(self.summaries.values())}
        return {**_HELPERS, **self.names, **self.transform_symbols, **summaries}

    def _column(self, number: int, get: ColumnReader) -> pd.Series:
        """Return what the code sees as ``_c<number>``."""
        name, as_labels = self.columns[number]
        column = get(name)
        if aliases := {label: like for alt, label, like in self.aliases if alt == name}:
            codes, labels = encode(column)
            likes, where = list(aliases.values()), locate(labels, list(aliases))
            labels = [label if k < 0 else likes[k] for label, k in zip(labels, where, strict=True)]
            column = pd.Series(labels, name=name).take(codes).reset_index(drop=True)
        if self.kinds is None:
            return self._read_unlearned(column, as_labels)
        return as_kind(column, self.kinds[number], as_labels)

    def _read_unlearned(self, column: pd.Series, as_labels: bool) -> pd.Series:
        """Read a column of the fit's table, before its kind is known."""
        if self.integers and holds_integers(column):
            return as_integers(column)
        if self.integers and column.dtype.kind == "f":
            return pd.Series(as_decimals(column), name=column.name, copy=False)
        return column if as_labels else as_variable(column)

    def _partly_whole_rows(self, get: ColumnReader) -> Bools | None:
        """Mark where a column of the fit's integers is whole, if that is in only some rows."""
        for name in self.columns_of_kind("integer").values():
            if self.rowwise and not holds_integers(get(name)):
                numbers = as_numbers(get(name))
                is_whole = numbers == np.trunc(numbers)
                if is_whole.any() and not is_whole.all():
                    return is_whole
        return None

    def _as_matrix(self, value: UserValue) -> Floats:
        """Convert a value of several columns to floats, and refuse a width other than the fit's."""
        width = np.shape(value)[1]
        if not width or (self.kinds is not None and width != self.width):
            raise DataError(
                f"The formula's {self.name} gives {width} columns here, so their number "
                "depends on the rows. For dummies write C(), or make them columns of the table."
            )
        if np.asarray(value).dtype.kind in "biuf":
            return np.asarray(value, dtype=float)
        columns = [column.rename(self.name) for _, column in pd.DataFrame(value).items()]
        return np.column_stack([as_numbers(column) for column in columns])

    def _makes_text(self, value: pd.Series, get: ColumnReader) -> bool:
        """Tell whether the code turns numbers into text, which then stands for categories."""
        if not (self.integers and self.kinds is None and kind_of(value) == "string"):
            return False
        columns = map(get, self.data_columns())
        return not any(is_text(c.cat.categories if is_categorical(c) else c) for c in columns)

    def _explain(
        self, error: Exception, source: str, get: ColumnReader, scope: Mapping[str, UserValue]
    ) -> DataError:
        """Make the error for code that raised one, with the types of its columns."""
        start = f"The formula's {self.name} cannot be computed"
        for symbol, name in self.columns_of_kind("integer").items():
            if scope[symbol].dtype.kind == "f":
                return DataError(
                    f"{start} where {show(name)} is not a whole number, and so has no slope in it "
                    f"({error}). Compare predictions at whole values, or make the term a column "
                    "of the table."
                )
        dtypes = ", ".join(f"{show(name)} is {get(name).dtype}" for name in self.data_columns())
        hints = " A power is **." if "^" in source else ""
        if any(is_categorical(get(name)) for name in self.data_columns()):
            hints += " read_stata and read_spss keep numbers under convert_categoricals=False."
        return DataError(
            f"{start}: {type(error).__name__}: {error}. Check the expression and its columns "
            f"({dtypes}).{hints}"
        )

    # Learning from the fit's table

    def kinds_in(self, get: ColumnReader) -> list[ColumnKind]:
        """Find the kind of each of its columns."""
        kinds = []
        for name, as_labels in self.columns:
            column = get(name)
            if self.integers and holds_integers(column):
                kinds.append("integer")
            elif column.dtype.kind == "f":
                kinds.append(kind_of(column))
            else:
                kinds.append(kind_of(self._read_unlearned(column, as_labels)))
        if self.is_column:
            # A bare column's labels are matched to its levels, in whatever form they come.
            return ["number" if kinds[0] in NUMERIC_KINDS and not self.categorical else "any"]
        return kinds

    def summaries_in(self, get: ColumnReader) -> dict[str, object]:
        """Compute the calls such as ``x.mean()`` that give one number, keyed by their code."""
        summaries = {}
        for node in whole_nodes(self.source):
            prefixes = {name[:2] for name in names_in(node)}
            is_summary = _SUMMARY.fullmatch(called_name(node) or "")
            if is_summary and "_c" in prefixes and not prefixes & {"_p", "_t"}:
                value = self.run(code := ast.unparse(node), get)
                if pd.api.types.is_scalar(value):
                    summaries[code] = value.item() if isinstance(value, np.number) else value
        return summaries

    def transform_call(self, number: int) -> ast.AST:
        """Find the node of the code that calls the transform ``number``."""
        tree = parse_code(self.source)
        return next(node for node in ast.walk(tree) if called_name(node) == f"_t{number}")

    def transform_input(
        self, number: int, get: ColumnReader, weights: Floats | None
    ) -> TransformInput:
        """Collect what a transform needs of some rows. Those inside it must have been learned."""
        collect = partial(self.transforms[number].collect, weights)
        return self.run(ast.unparse(self.transform_call(number)), get, {f"_t{number}": collect})


def is_rowwise(factor: Code, get: ColumnReader, value: pd.Series | Floats) -> bool:
    """Tell whether rows keep their ``value`` when the factor is computed for each alone.

    The rows tried are the first, the middle and the last, and each column's extremes and blanks.
    """
    together = np.asarray(value)
    rows = {0, len(together) // 2, len(together) - 1}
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
        if together.dtype.kind == alone.dtype.kind == "f":
            if not np.allclose(alone[0], together[row], rtol=1e-9, atol=1e-300, equal_nan=True):
                return False
        elif np.any(alone[0] != together[row]):
            return False
    return True

"""Where utility jumps in a column, so that its derivative would leave the jump out.

A term can jump only where some operation of its code does: a comparison, a rounding, a remainder,
a look-up or a function of the user's. Each such operation is followed to the thresholds at which
its value changes, and the design is compared on the two sides. If the design is continuous there,
the threshold is only a kink, which does no harm.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError
from gevlogit._types import Bools, ColumnName, Floats, Ints
from gevlogit.data._formula._code import ColumnReader, called_name, some_rows, whole_nodes
from gevlogit.data._formula._dtypes import as_decimals
from gevlogit.data._formula._factor import Factor
from gevlogit.data._formula._names import names_in
from gevlogit.data._formula._taylor import CONTINUOUS
from gevlogit.prediction._column_response import Covariates

#: Evaluates one operation of a factor's code on a table, giving one or several values a row.
_Operation = Callable[[ColumnReader], ArrayLike | None]

_CONTINUOUS = {"I", "abs", "clip", *CONTINUOUS}
_REMAINDERS = {"mod", "remainder", "fmod"}
_ROUNDINGS = (np.floor, np.ceil, np.trunc, np.rint, np.sign, np.floor_divide)
#: A threshold is placed to within this part of the column's range.
_NARROW = 1e-12
#: It is sought at distances that grow by this factor.
_GROWTH = 16.0
#: So many distances reach a billion times the range.
_N_DISTANCES = 19
#: The move across a threshold is compared with that across a gap this many times as wide.
_WIDER = 1e8
#: A continuous term's move across the threshold is a smaller part of that than this.
_LEAST_JUMP = 1e-3


def jumps_in(rows: Covariates, column: ColumnName, proportional: bool) -> dict[str, Bools]:
    """Find the factors that jump in a numeric column, by name, with the rows on which they do.

    ``proportional`` says that the column moves in proportion to its value, and so never crosses 0.
    """
    rows = rows.unchanged()
    jumps: dict[str, Bools] = {}
    for factor in rows.factors(column):
        for operation in _suspect_operations(factor, column):
            try:
                jumping = _jumps_at(rows, factor, column, operation, proportional)
            except DataError:
                # The term has no value between the column's own, as with a look-up by an index.
                jumping = rows.of_alternatives(factor.applies_to)
            if jumping.any():
                jumps[factor.name] = jumps.get(factor.name, False) | jumping
    return jumps


# The operations that may jump.


def _suspect_operations(factor: Factor, column: ColumnName) -> Iterator[_Operation]:
    """Yield the operations of a factor's code that take a column and may not be continuous."""
    moving = set(factor.symbols_for(column))
    splines = {
        f"_t{k}"
        for k, transform in enumerate(factor.transforms)
        if transform.kind != "custom" and transform.state.get("degree") != 0
    }
    for node in whole_nodes(factor.settled_source):
        if names_in(node) & moving:
            branch = _branch_of(node, moving, _CONTINUOUS | splines)
            if branch is not None:
                yield partial(factor.run, ast.unparse(branch))
    if factor.calls_others:
        yield partial(_operations_inside, factor, column)


def _branch_of(node: ast.AST, moving: set[str], continuous: set[str]) -> ast.expr | None:
    """Write an expression whose value changes wherever a node may jump; None if it cannot."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod | ast.FloorDiv):
        return ast.BinOp(node.left, ast.FloorDiv(), node.right)
    if isinstance(node, ast.Call) and called_name(node) in _REMAINDERS and node.args:
        # The dividend is the owner of a method, or else the first argument.
        *_, dividend, divisor = getattr(node.func, "value", node.func), *node.args
        return ast.BinOp(dividend, ast.FloorDiv(), divisor)
    if isinstance(node, ast.Call) and called_name(node) == "where" and len(node.args) == 3:
        # It changes branch with its condition. A comparison is a suspect in its own right.
        condition = node.args[0]
        if isinstance(condition, ast.Compare) or not names_in(condition) & moving:
            return None
        return ast.Compare(condition, [ast.NotEq()], [ast.Constant(0)])
    if isinstance(node, ast.Compare | ast.Subscript | ast.Call):
        return None if called_name(node) in continuous else node
    return None


class _Watched(np.ndarray):
    """A column that logs the comparisons and roundings which a user's function makes of it."""

    log: list[np.ndarray]

    def __array_finalize__(self, source: object) -> None:
        self.log = getattr(source, "log", [])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        """Apply a ufunc, log it if it may jump, and go on watching its result."""
        options.pop("out", None)  # An operator such as += is content with a new array.
        arrays = [np.asarray(x) if isinstance(x, _Watched) else x for x in inputs]
        value = getattr(ufunc, method)(*arrays, **options)
        if not isinstance(value, np.ndarray) or value.shape != self.shape:
            return value
        if ufunc in (np.remainder, np.fmod):
            self.log.append(np.floor_divide(*arrays))
        elif value.dtype == bool or ufunc in _ROUNDINGS:
            self.log.append(value)
        watched = value.view(_Watched)
        watched.log = self.log
        return watched


def _operations_inside(factor: Factor, column: ColumnName, get: ColumnReader) -> np.ndarray | None:
    """Evaluate the comparisons and roundings inside the user's functions, as (row, operation).

    They are seen only as far as those functions work on arrays.
    """
    watched = as_decimals(get(column)).copy().view(_Watched)
    with suppress(DataError):
        factor.run(factor.source, get, dict.fromkeys(factor.symbols_for(column), watched))
    return np.column_stack(watched.log) if watched.log else None


# Whether they do.


def _jumps_at(
    rows: Covariates, factor: Factor, column: ColumnName, operation: _Operation, proportional: bool
) -> Bools:
    """Mark the rows whose design jumps at an operation's next threshold, down or up."""
    jumps, value = np.zeros(len(rows), dtype=bool), operation(rows.get)
    if value is None or np.shape(value)[:1] != jumps.shape:
        return jumps
    x = as_decimals(rows.get(column))
    finite = x[np.isfinite(x)]
    extent = (np.ptp(finite) or np.abs(finite).max() or 1.0) if len(finite) else 1.0

    # Rows that agree in the operation's value and the other columns have the same thresholds.
    others = [rows.get(name) for name in factor.data_columns() if name != column]
    group = _groups(np.isnan(x), *others, *(v for _, v in pd.DataFrame(value).items()))
    one_each = np.unique(group, return_index=True)[1]

    # Search from one row of each group, downwards and then upwards.
    searchers, sign = np.tile(one_each, 2), np.repeat([-1.0, 1.0], len(one_each))
    narrow = np.maximum(_NARROW * extent, 2 * np.spacing(np.abs(x[searchers])))
    table = {name: some_rows(rows.get, searchers)(name) for name in factor.data_columns()}
    nears, fars = _thresholds(operation, table.__getitem__, column, x[searchers], sign, narrow)

    for searcher in (group, group + len(one_each)):
        near, far = nears[searcher], fars[searcher]
        crossed = ~np.isnan(far)
        if proportional:
            crossed &= near * far > 0
        if crossed.any():
            near, far = np.where(crossed, near, x), np.where(crossed, far, x)
            jumps |= _is_discontinuous(rows, factor, column, near, far)
    return jumps


def _groups(*keys: np.ndarray | pd.Series) -> Ints:
    """Number the distinct combinations of some keys, in which a blank counts as a value."""
    group = np.zeros(len(keys[0]), dtype=np.intp)
    for key in keys:
        codes, distinct = pd.factorize(key)
        group = pd.factorize(group * (len(distinct) + 1) + codes + 1)[0]
    return group


def _thresholds(
    operation: _Operation,
    get: ColumnReader,
    column: ColumnName,
    x: Floats,
    sign: Floats,
    narrow: Floats,
) -> tuple[Floats, Floats]:
    """Bracket, for each row, the first value of a column at which an operation's value changes.

    The search starts at ``x`` and goes the way of ``sign``. It returns the last value before the
    change and the first after it, about ``narrow`` apart. The latter is NaN where there is none.
    """

    def value_at(values: Floats) -> np.ndarray:
        moved = pd.Series(values, name=column)
        value = operation(lambda name: moved if name == column else get(name))
        return np.asarray(value).reshape(len(x), -1)

    start = value_at(x)

    def narrowed(trial: Floats) -> tuple[Floats, Floats]:
        """Move ``far`` to a trial at which the value has changed, and ``near`` to any other."""
        value = value_at(trial)
        passed = ((value != start) & ~(pd.isna(value) & pd.isna(start))).any(axis=1)
        return np.where(passed, near, trial), np.where(passed, trial, far)

    # Stride out until the value changes.
    near, far = x, np.full(len(x), np.nan)
    for power in range(_N_DISTANCES):
        searching = np.isnan(far)
        if not searching.any():
            break
        near, far = narrowed(np.where(searching, x + sign * narrow * _GROWTH**power, near))
    # Then bisect.
    while (wide := np.abs(far - near) > 2 * np.maximum(narrow, np.spacing(np.abs(far)))).any():
        near, far = narrowed(np.where(wide, (near + far) / 2, near))
    return near, far


def _is_discontinuous(
    rows: Covariates, factor: Factor, column: ColumnName, near: Floats, far: Floats
) -> Bools:
    """Mark the rows whose design jumps between two neighbouring values of a column."""
    wide = _WIDER * (far - near)
    at_near, *elsewhere = (
        rows.with_column(column, values).design_with(factor)
        for values in (near, far, near - wide, near + wide)
    )
    jumps = np.zeros(len(rows), dtype=bool)
    for k, values in rows.design_with(factor).items():
        with np.errstate(invalid="ignore"):
            across, behind, ahead = (np.abs(design[k] - at_near[k]) for design in elsewhere)
            rounding = _NARROW * np.abs(values[np.isfinite(values)]).max(initial=0)
            jumps |= across > np.fmax(_LEAST_JUMP * np.fmax(behind, ahead), rounding)
    return jumps

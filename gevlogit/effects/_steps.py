"""Where utility jumps in a column, so that its derivative would leave the jump out.

A term can jump only where a step of its code does: a comparison, a rounding, a remainder, a look-up
or a function of the user's. Each such step is followed to the thresholds at which its value
changes, and the design is compared on the two sides. If it is continuous there, that is a kink.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError
from gevlogit._types import Bools, Floats
from gevlogit.data._formula import Columns, Factor, some_rows
from gevlogit.data._formula._code import called_name, names_in, whole_nodes
from gevlogit.data._formula._kinds import as_decimals
from gevlogit.data._formula._taylor import CONTINUOUS
from gevlogit.effects._covariates import Covariates

#: A step's value on a table, with one or several columns.
Step = Callable[[Columns], Any]

_CONTINUOUS = {"I", "abs", "clip", *CONTINUOUS}
_REMAINDERS = {"mod", "remainder", "fmod"}
_ROUNDINGS = (np.floor, np.ceil, np.trunc, np.rint, np.sign, np.floor_divide)
#: A threshold is placed to within this part of the column's range.
_NARROW = 1e-12
#: It is sought at distances that grow by this factor, up to a billion times the range.
_GROWTH, _N_DISTANCES = 16.0, 19
#: A continuous term moves over a narrow gap by under `_SHARE` of its move over one `_WIDER`.
_WIDER, _SHARE = 1e8, 1e-3


class _Watched(np.ndarray):
    """A column that logs the comparisons and roundings which a user's function makes of it."""

    log: list[np.ndarray]

    def __array_finalize__(self, source: Any) -> None:
        self.log = getattr(source, "log", [])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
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


def _steps_inside(factor: Factor, column: Any, get: Columns) -> Any:
    """The steps that the user's functions take on a column, as far as they work on arrays."""
    watched = as_decimals(get(column)).copy().view(_Watched)
    with suppress(DataError):
        factor.run(factor.source, get, dict.fromkeys(factor.symbols_for(column), watched))
    return np.column_stack(watched.log) if watched.log else None


def _steps(factor: Factor, column: Any) -> Iterator[Step]:
    """The steps of a factor's code that take a column and may not be continuous in it."""
    moving = set(factor.symbols_for(column))
    splines = {
        f"_t{k}"
        for k, transform in enumerate(factor.transforms)
        if transform.kind != "custom" and transform.state.get("degree") != 0
    }
    continuous = _CONTINUOUS | splines
    for node in whole_nodes(factor.settled_source):
        if not names_in(node) & moving:
            continue
        step: ast.expr | None = None
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod | ast.FloorDiv):
            step = ast.BinOp(node.left, ast.FloorDiv(), node.right)
        elif isinstance(node, ast.Call) and called_name(node) in _REMAINDERS and node.args:
            *_, dividend, divisor = getattr(node.func, "value", node.func), *node.args
            step = ast.BinOp(dividend, ast.FloorDiv(), divisor)
        elif isinstance(node, ast.Call) and called_name(node) == "where" and len(node.args) == 3:
            # It changes branch with its condition, and a comparison is a step already.
            if not isinstance(node.args[0], ast.Compare) and names_in(node.args[0]) & moving:
                step = ast.Compare(node.args[0], [ast.NotEq()], [ast.Constant(0)])
        elif isinstance(node, ast.Compare | ast.Subscript | ast.Call):
            step = None if called_name(node) in continuous else node
        if step is not None:
            yield partial(factor.run, ast.unparse(step))
    if factor.calls_others:
        yield partial(_steps_inside, factor, column)


def _thresholds(
    step: Step, get: Columns, column: Any, x: Floats, sign: Floats, narrow: Floats
) -> tuple[Floats, Floats]:
    """The last value of the column at which a step is as at ``x``, and the first at which not.

    Each row searches in the direction of its ``sign``. The second is NaN where there is none.
    """

    def value_at(values: Floats) -> np.ndarray:
        moved = pd.Series(values, name=column)
        value = step(lambda name: moved if name == column else get(name))
        return np.asarray(value).reshape(len(x), -1)

    start = value_at(x)

    def differs(values: Floats) -> Bools:
        value = value_at(values)
        return np.asarray(((value != start) & ~(pd.isna(value) & pd.isna(start))).any(axis=1))

    near, far = x, np.full(len(x), np.nan)
    for power in range(_N_DISTANCES):
        searching = np.isnan(far)
        if not searching.any():
            break
        trial = np.where(searching, x + sign * narrow * _GROWTH**power, near)
        passed = differs(trial)
        near, far = np.where(passed, near, trial), np.where(passed, trial, far)
    while (apart := np.abs(far - near) > 2 * np.maximum(narrow, np.spacing(np.abs(far)))).any():
        trial = np.where(apart, (near + far) / 2, near)
        passed = differs(trial)
        near, far = np.where(passed, near, trial), np.where(passed, trial, far)
    return near, far


def _breaks(
    covariates: Covariates, factor: Factor, column: Any, near: Floats, far: Floats
) -> Bools:
    """The entries whose design is not continuous between two neighbouring values of a column."""
    wide = _WIDER * (far - near)
    ends = near, far, near - wide, near + wide
    designs = [covariates.with_column(column, end).design_with(factor) for end in ends]
    breaks = np.zeros(len(covariates), dtype=bool)
    for k, values in covariates.design_with(factor).items():
        with np.errstate(invalid="ignore"):
            across, *beyond = (np.abs(design[k] - designs[0][k]) for design in designs[1:])
            rounding = _NARROW * np.abs(values[np.isfinite(values)]).max(initial=0)
            breaks |= across > np.fmax(_SHARE * np.fmax(*beyond), rounding)
    return breaks


def _jumps_at(
    covariates: Covariates, factor: Factor, column: Any, step: Step, proportional: bool
) -> Bools:
    """The entries whose design jumps at a step's next threshold, up or down."""
    jumps, value = np.zeros(len(covariates), dtype=bool), step(covariates.get)
    if np.shape(value)[:1] != jumps.shape:
        return jumps
    x = as_decimals(covariates.get(column))
    finite = x[np.isfinite(x)]
    spread = (np.ptp(finite) or np.abs(finite).max() or 1.0) if len(finite) else 1.0

    # Entries that agree in the step's value and the other columns have the same thresholds.
    keys = [covariates.get(name) for name in factor.data_columns() if name != column]
    keys += [values for _, values in pd.DataFrame(value).items()]
    group = pd.factorize(np.isnan(x))[0]
    for key in keys:
        codes, distinct = pd.factorize(key)
        group = pd.factorize(group * (len(distinct) + 1) + codes + 1)[0]
    one_each = np.unique(group, return_index=True)[1]

    rows, sign = np.tile(one_each, 2), np.repeat([-1.0, 1.0], len(one_each))
    narrow = np.maximum(_NARROW * spread, 2 * np.spacing(np.abs(x[rows])))
    table = {name: some_rows(covariates.get, rows)(name) for name in factor.data_columns()}
    nears, fars = _thresholds(step, table.__getitem__, column, x[rows], sign, narrow)
    for side in (group, group + len(one_each)):
        near, far = nears[side], fars[side]
        # A change in proportion never takes a value across 0.
        crossed = ~np.isnan(far) & ~(proportional & (near * far <= 0))
        if crossed.any():
            ends = (np.where(crossed, end, x) for end in (near, far))
            jumps |= _breaks(covariates, factor, column, *ends)
    return jumps


def jumps_in(covariates: Covariates, column: Any, proportional: bool) -> dict[str, Bools]:
    """The factors that jump in a numeric column, by name, with the entries for which they do.

    ``proportional`` says that the column moves in proportion to its value, as for an elasticity.
    """
    table = covariates.unchanged()
    jumps: dict[str, Bools] = {}
    for factor in table.factors(column):
        for step in _steps(factor, column):
            try:
                entries = _jumps_at(table, factor, column, step, proportional)
            except DataError:
                # The term has no value between the column's own, as with a look-up by an index.
                entries = table.among(factor.among)
            if entries.any():
                jumps[factor.name] = jumps.get(factor.name, False) | entries
    return jumps

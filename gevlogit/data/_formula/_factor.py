"""One factor of a formula: an expression in the table's columns and the caller's names."""

from __future__ import annotations

import ast
import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, suggest, warn
from gevlogit._storage import Carried, SavedFields, is_plain
from gevlogit._types import Floats
from gevlogit.data._formula._among import Among
from gevlogit.data._formula._kinds import (
    NARROW,
    as_integers,
    as_kind,
    as_times,
    float_kind,
    holds_integers,
    kind_of,
)
from gevlogit.data._formula._names import Lost, c_options, from_record, may_change, to_record
from gevlogit.data._formula._nonlinear import Expression, not_followed
from gevlogit.data._formula._overflow import GUARD_NAMES, Guard
from gevlogit.data._formula._taylor import NotFollowed
from gevlogit.data._formula._transforms import Seen, Transform
from gevlogit.data._values import (
    as_numbers,
    as_variable,
    encode,
    is_text,
    labelled_number,
    locate,
    not_found,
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
_SAVED = SavedFields(
    "name",
    "source",
    "columns",
    "categorical",
    "levels",
    "width",
    "rowwise",
    "kinds",
    "integers",
    "coding",
    "idle_under",
    "probe",
    "parameters",
)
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
class Factor:
    """``source`` is the code with columns written ``_c0, _c1, ...`` and transforms ``_t0, ...``.

    ``columns`` pairs each column with whether the code treats it as labels, never as numbers.
    After learning, a numeric factor has a ``width`` and a categorical one has ``levels``.
    """

    name: str
    source: str = ""
    columns: list[tuple[Any, bool]] = field(default_factory=list)
    names: dict[str, Any] = field(default_factory=dict)
    transforms: list[Transform] = field(default_factory=list)
    categorical: bool = False
    levels: list[Any] | None = None
    width: int = 1
    #: False if a row's value depends on other rows, as in ``x - x.mean()``.
    rowwise: bool = True
    #: What each column held in the fit, to which other tables' columns are converted.
    kinds: list[Any] | None = None
    #: Whether the code sees a column of integers as such. In older files it saw floats.
    integers: bool = False
    #: Code for the contrast and levels given to ``C``, if they depend on a column.
    coding: str | None = None
    #: The column of frequencies, if some level was seen only where they are zero.
    idle_under: Any = None
    #: If the code calls on the caller's objects: some values of each column, and what it gave.
    probe: tuple[list[pd.Series], Any] | None = None
    #: The alternatives on whose rows it is computed; None for all.
    among: Among | None = None
    #: The parameters inside it, written ``_p0, _p1, ...``, with their starting values.
    parameters: dict[str, float] = field(default_factory=dict)
    #: The values at which `coded` takes them, if not those. `evaluate` keeps to the start.
    current: dict[str, float] = field(default_factory=dict)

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

    def own_rows(self, get: Columns) -> tuple[Columns, Any]:
        """How to read the rows on which it is computed, and which those are."""
        if self.among is None:
            return get, slice(None)
        rows = np.flatnonzero(self.among.rows(get(self.among.alt)))
        return some_rows(get, rows), rows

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

    def coding_in(self, get: Columns) -> tuple[Any, Any] | None:
        return None if self.coding is None else self._run(self.coding, get, {})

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

    def _on(self, columns: list[pd.Series]) -> Any:
        get = dict(zip(self.data_columns(), columns, strict=True)).__getitem__
        value = np.asarray(self.evaluate(get, len(columns[0])))
        return value if value.dtype.kind == "f" else value.astype(str).tolist()

    def remember(self, columns: list[pd.Series]) -> None:
        """Note what the code gives on these values, if it gives the same twice."""
        with suppress(DataError):
            value = self._on(columns)
            if agree(value, self._on(columns)) and is_plain(columns):
                self.probe = columns, value

    def _check_unchanged(self) -> None:
        if self.probe is not None and not agree(self.probe[1], self._on(self.probe[0])):
            raise DataError(
                f"The formula's {self.name} no longer gives what it gave in the fit: a function "
                "in it, or a variable that the function reads, has changed. Restore it, or pass "
                "the variable as an argument in the formula and fit again."
            )

    def _makes_text(self, value: pd.Series, get: Columns) -> bool:
        """Whether the code turns numbers into text, which then stands for categories."""
        if not (self.integers and self.kinds is None and kind_of(value) in ("text", "code")):
            return False
        columns = map(get, self.data_columns())
        return not any(is_text(c.cat.categories if c.dtype == "category" else c) for c in columns)

    def coded(self, get: Columns, n_rows: int) -> Any:
        """Numbers of shape (rows, width), or each row's level (−1 where it has none).

        A factor with parameters gives its value, and then its derivative in each of them.
        """
        return self._on_own_rows(self._coded, get, n_rows, self.width + len(self.parameters))

    def _on_own_rows(self, function: Any, get: Columns, n_rows: int, width: int) -> Any:
        """Rows on which the factor is not computed get zeros."""
        if self.among is None:
            return function(get, n_rows)
        own, rows = self.own_rows(get)
        found = np.zeros((n_rows, width)) if self.levels is None else np.zeros(n_rows, int)
        if len(rows):
            found[rows] = function(own, len(rows))
        return found

    def expression(self, column: Any = None) -> Expression:
        """The code that the parameters pass through, and with them a column, if one is named."""
        own = tuple(f"_c{k}" for k, name in enumerate(self.data_columns()) if name == column)
        return Expression(self.source, len(self.parameters), own, self._scope(), self.calls_others)

    def inputs(self, get: Columns, n_rows: int) -> Floats:
        """Those of `expression`, as (row, input)."""
        code = self.expression()

        def on_rows(own: Columns, size: int) -> Floats:
            return code.checked(self._run(code.inputs_code, own, {}), size).T

        return self._on_own_rows(on_rows, get, n_rows, code.n_inputs)

    def _traced(self, get: Columns, n_rows: int, column: Any = None, check: bool = False) -> Floats:
        """As `Expression.trace`. ``check`` compares it with what plain numbers give."""
        code, values = self.expression(column), list((self.parameters | self.current).values())
        inputs = code.checked(self._run(code.inputs_code, get, {}), n_rows)
        value, found = code.trace(
            inputs, values, None if column is None else as_numbers(get(column))
        )
        if (
            check
            and not self.current
            and not agree(np.ravel(self.evaluate(get, n_rows)), value, 1e-7)
        ):
            raise NotFollowed("a function that treats it otherwise than a plain number")
        return found

    def check_followed(self, get: Columns, n_rows: int) -> None:
        """Refuse a factor whose derivatives in its parameters cannot be carried through it."""
        try:
            if self.categorical:
                raise NotFollowed("C()")
            self._traced(get, n_rows, check=True)
        except NotFollowed as error:
            raise not_followed(self.name, list(self.parameters), error) from error

    def slope(self, get: Columns, n_rows: int, column: Any) -> Floats | None:
        """The exact derivative of `coded` in a numeric column; None if it cannot be followed."""
        if self.width > 1 or (column, True) in self.columns:
            return None
        on_rows = partial(self._traced, column=column, check=True)
        try:
            slopes = self._on_own_rows(on_rows, get, n_rows, 1 + len(self.parameters))
        except (NotFollowed, DataError):
            return None
        return slopes if np.isfinite(slopes).all() else None

    def _coded(self, get: Columns, n_rows: int) -> Any:
        self._check_unchanged()
        if self.parameters:
            return self._traced(get, n_rows)
        value = self.evaluate(get, n_rows)
        kinds = zip(self.data_columns(), self.kinds or [], strict=False)
        narrowed = any(k == "float64" and float_kind(get(name)) in NARROW for name, k in kinds)
        if narrowed and (caution := self.rounding_caution(get, value)):
            warn(caution, ValueWarning)
        if self.levels is None:
            if value.dtype.kind not in "bf":
                raise DataError(
                    f"{self.name} held numbers in the fit, but here holds values such as "
                    f"{show(value[0])}. Make it numeric."
                )
            return np.asarray(value, dtype=float).reshape(n_rows, self.width)
        codes, labels = encode(pd.Series(value))
        where = locate(labels, self.levels)
        if (where < 0).any() and self._weightless(get, np.append(where, 0)[codes] < 0):
            where[where < 0] = 0
        if (where < 0).any():
            unseen = not_found(labels, where)
            raise DataError(
                f"{self.name} has the level {first_few(unseen)}, which the model has no "
                f"coefficient for. {suggest(unseen[0], self.levels)} Recode it as a known level, "
                "or fit to data that include it."
            )
        return np.append(where, -1)[codes]

    def _weightless(self, get: Columns, rows: Any) -> bool:
        try:
            return self.idle_under is not None and not as_numbers(get(self.idle_under))[rows].any()
        except DataError:
            return False

    def __deepcopy__(self, memo: dict[int, Any]) -> Factor:
        # The caller's modules and objects may refuse to be copied, and a factor never edits them.
        shared = [*self.names.values(), *(t.custom for t in self.transforms)]
        memo.update({id(value): value for value in shared})
        return Factor(**copy.deepcopy(vars(self), memo))

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        warning = (
            f"{self.name} uses a stateful transform of your own, which cannot be saved. The "
            "estimates are saved, but the loaded result will not predict."
        )
        return {
            **_SAVED.write(self),
            "among": self.among and self.among.to_state(),
            "probe": None if remove_data else self.probe,
            "names": {name: to_record(name, v) for name, v in self.names.items()},
            "transforms": [
                (t.kind, t.state, None if t.custom is None else Carried(t.custom, warning))
                for t in self.transforms
            ],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        return cls(
            **_SAVED.read(state),
            among=Among.from_state(state.get("among")),
            names={name: from_record(name, record) for name, record in state["names"].items()},
            transforms=[Transform(*saved) for saved in state["transforms"]],
        )


def is_rowwise(factor: Factor, get: Columns, value: Any) -> bool:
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

"""One factor of a formula: its values as a design takes them, their derivatives, and its record."""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show, suggest
from gevlogit._storage import Carried, SavedFields
from gevlogit._types import Floats
from gevlogit.data._formula._among import Among
from gevlogit.data._formula._code import Code, Columns, called_name, some_rows
from gevlogit.data._formula._names import from_record, to_record
from gevlogit.data._formula._nonlinear import Expression, not_followed
from gevlogit.data._formula._taylor import NotFollowed
from gevlogit.data._formula._transforms import Transform
from gevlogit.data._values import (
    as_numbers,
    encode,
    fold,
    is_text,
    locate,
    not_found,
    refuse_look_alikes,
)

__all__ = ["Columns", "Factor"]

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
    "parameters",
    "summaries",
    "twins",
)
_COMPARISON = re.compile(r"[<>]|[=!]=|\.(between|[gl][te])\(")


@dataclass
class Factor(Code):
    """After learning, a numeric factor has a ``width`` and a categorical one has ``levels``."""

    levels: list[Any] | None = None
    #: Code for the contrast and levels given to ``C``, if they depend on a column.
    coding: str | None = None
    #: The column of frequencies, if some level was seen only where they are zero.
    idle_under: Any = None
    #: The alternatives on whose rows it is computed; None for all.
    among: Among | None = None
    #: The values at which `coded` takes them, if not those. `evaluate` keeps to the start.
    current: dict[str, float] = field(default_factory=dict)

    def own_rows(self, get: Columns) -> tuple[Columns, Any]:
        """How to read the rows on which it is computed, and which those are."""
        if self.among is None:
            return get, slice(None)
        rows = np.flatnonzero(self.among.rows(get(self.among.alt)))
        return some_rows(get, rows), rows

    def coding_in(self, get: Columns) -> tuple[Any, Any] | None:
        return None if self.coding is None else self.run(self.coding, get)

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
        moving = tuple(self.symbols_for(column))
        return Expression(
            self.settled_source, len(self.parameters), moving, self._scope(), self.calls_others
        )

    def inputs(self, get: Columns, n_rows: int) -> Floats:
        """Those of `expression`, as (row, input)."""
        code = self.expression()

        def on_rows(own: Columns, size: int) -> Floats:
            return code.checked(self.run(code.inputs_code, own), size).T

        return self._on_own_rows(on_rows, get, n_rows, code.n_inputs)

    def _traced(self, get: Columns, n_rows: int, column: Any = None, check: bool = False) -> Floats:
        """As `Expression.trace`. ``check`` compares it with what plain numbers give."""
        code, values = self.expression(column), list((self.parameters | self.current).values())
        inputs = code.checked(self.run(code.inputs_code, get), n_rows)
        value, found = code.trace(
            inputs, values, None if column is None else as_numbers(get(column))
        )
        if check and not self.current:
            plain = np.ravel(np.asarray(self.evaluate(get, n_rows)))
            size = np.abs(value[np.isfinite(value)]).sum() / n_rows
            if plain.dtype.kind != "f" or not np.allclose(plain, value, 1e-7, 1e-7 * size, True):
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

    def _check_spellings(self, get: Columns) -> None:
        """Refuse a column that is compared with some text, and holds it in another spelling."""
        for k, (name, kind) in enumerate(zip(self.data_columns(), self.kinds or [], strict=False)):
            if kind == "string" and is_text(get(name)):
                named = set(self._texts_against(f"_c{k}"))
                spellings = {fold(text): text for text in named}
                for label in set(get(name).dropna().unique()) - named if named else []:
                    if fold(label) in spellings:
                        what = f"the labels of {show(name)} and those in {self.name}"
                        refuse_look_alikes([label, spellings[fold(label)]], what)

    def _texts_against(self, column: str) -> Iterator[str]:
        """The texts that the code compares a column with, by ``==``, ``!=`` or ``isin``."""
        for node in ast.walk(ast.parse(self.source)):
            if isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
            elif isinstance(node, ast.Call) and called_name(node) in ("isin", "eq", "ne"):
                sides = [getattr(node.func, "value", node.func), *node.args]
            else:
                continue
            if column not in map(ast.unparse, sides):
                continue
            for inner in ast.walk(node):
                if isinstance(inner, ast.Name | ast.Constant):
                    value = self.names.get(inner.id) if isinstance(inner, ast.Name) else inner.value
                    values = value if isinstance(value, list | tuple | set) else [value]
                    yield from (text for text in values if isinstance(text, str))

    def _coded(self, get: Columns, n_rows: int) -> Any:
        self._check_spellings(get)
        if self.parameters:
            return self._traced(get, n_rows)
        value = self.evaluate(get, n_rows)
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
            "names": {name: to_record(name, v) for name, v in self.names.items()},
            "transforms": [
                (t.kind, t.state, None if t.custom is None else Carried(t.custom, warning))
                for t in self.transforms
            ],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Factor:
        fields = _SAVED.read(state)
        if fields.get("kinds") and _COMPARISON.search(fields["source"]):
            # These saved kinds were compared in their own precision, as their decimals would be.
            short = {"float32": "decimal32", "float16": "decimal16"}
            fields["kinds"] = [
                short.get(k, k) if isinstance(k, str) else k for k in fields["kinds"]
            ]
        return cls(
            **fields,
            among=Among.from_state(state.get("among")),
            names={name: from_record(name, record) for name, record in state["names"].items()},
            transforms=[Transform(*saved) for saved in state["transforms"]],
        )

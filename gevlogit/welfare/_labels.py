"""How arguments and answers are matched to the cases: by position on arrays, by label after a fit.

The calculations see flat arrays, with the cases first and then slots. These two classes have the
same methods, and are the only code that knows what a user passes and gets back.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError, show, suggest
from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats, Ints, Label
from gevlogit.data._ids import append_level, number_copies
from gevlogit.data._slots import by_alternative
from gevlogit.shocks._arguments import as_real, locate
from gevlogit.shocks._arrays import COPIES, batches

#: The arrays of the values' size that are held to pool copies: their cells, and the values.
_COPIES_TO_POOL = 8

#: An answer by case: a NumPy array on arrays, and after a fit a pandas object or a lazy Dask one.
ByCase: TypeAlias = Any
#: Takes points (case, point) to values (case, point, ...).
AtPoints = Callable[[Floats], Floats]


def as_points(name: str, values: ArrayLike) -> Floats:
    """Check the argument ``name``: probabilities if it is "q", and otherwise sums of money."""
    array = as_real(name, values)
    if name == "q":
        bad, expected = ~((array >= 0) & (array <= 1)), "lie between 0 and 1"
    else:
        bad, expected = np.isnan(array), "be a number"
    if bad.any():
        raise ValueError(f"{locate(name, bad)} must {expected}, but is {array[bad].flat[0]:g}.")
    return array


@dataclass
class ArrayLabels:
    """Cases that form an array of some ``shape``, and whose slots are the alternatives."""

    shape: tuple[int, ...]
    n_slots: int
    #: The alternatives have no order but their own.
    order = None

    @property
    def n_cases(self) -> int:
        return math.prod(self.shape)

    @property
    def alternatives(self) -> pd.Index:
        return pd.RangeIndex(self.n_slots)

    @property
    def codes(self) -> Ints:
        """As (case, slot), the position in `alternatives` of each slot's alternative."""
        return np.broadcast_to(np.arange(self.n_slots), (self.n_cases, self.n_slots))

    def names(self, positions: Ints) -> Sequence[Label]:
        """Give the indices of the cases at some flat positions."""
        if len(self.shape) < 2:
            return positions.tolist()
        by_axis = np.unravel_index(positions, self.shape)
        return list(zip(*(indices.tolist() for indices in by_axis), strict=True))

    def position(self, case: Label) -> Ints:
        """Find the flat positions that an index picks."""
        index: Any = case  # whatever NumPy takes as an index
        return np.arange(self.n_cases).reshape(self.shape)[index]

    def per_case(self, name: str, values: ArrayLike) -> pd.Series:
        """Flatten the argument ``name``, which has one entry for each case."""
        return _flattened(name, values, self.shape)

    def label(self, values: Floats, name: Label = None, fill: float = 0.0) -> ByCase:
        """Give a copy of values (case, ...) the shape of the cases."""
        return values.reshape(self.shape + values.shape[1:]).copy()[()]

    def label_means(self, probability: Floats, means: Floats, name: Label) -> ByCase:
        """Shape the means that are conditional on choices."""
        return self.label(means)

    def at_points(self, function: AtPoints, name: str, values: ArrayLike) -> ByCase:
        """Evaluate a function at points that broadcast with the cases. Its own axes come last."""
        points, n_cases = as_points(name, values), self.n_cases
        try:
            cases, points = np.broadcast_arrays(np.arange(n_cases).reshape(self.shape), points)
        except ValueError:
            raise ValueError(
                f"{name} has shape {points.shape}, which does not broadcast with the cases' "
                f"{self.shape}. For several values in every case, give {name} the shape "
                f"{(-1, *[1] * len(self.shape))}."
            ) from None
        check_cells(
            "The result, with its working copies,", (COPIES, *points.shape), f"Pass fewer {name}."
        )
        by_case = np.argsort(cases, axis=None, kind="stable")
        answers = function(points.ravel()[by_case].reshape(n_cases, points.size // n_cases))
        result = np.empty((points.size, *answers.shape[2:]))
        result[by_case] = answers.reshape(result.shape)
        return result.reshape(points.shape + answers.shape[2:])[()]


@dataclass
class TableLabels:
    """The cases of a table, and the alternative in each of their slots."""

    cases: pd.Index
    alternatives: pd.Index
    #: As (case, slot), the position in `alternatives` of each slot's alternative.
    codes: Ints
    #: As (case, slot), the slots that are on offer before the policy or after it.
    used: Bools
    #: The labels in the order in which a figure shows them, where the model has one.
    order: list[Label] | None = None

    @cached_property
    def has_copies(self) -> bool:
        """Whether some alternative is in several slots of a case, whose probabilities add up."""
        case, shape = np.nonzero(self.used)[0], (len(self.cases), len(self.alternatives))
        return number_copies(case, self.codes[self.used], *shape) is not None

    def names(self, positions: Ints) -> Sequence[Label]:
        """Give the ids of the cases at some positions."""
        return self.cases.take(positions)

    def position(self, case: Label) -> Ints:
        """Find the position of a case from its id."""
        if case not in self.cases:
            raise DataError(f"There is no case {show(case)}. {suggest(case, self.cases[:1000])}")
        return self.cases.get_loc(case)

    def per_case(self, name: str, values: ArrayLike) -> pd.Series:
        """Put the argument ``name`` in the order of the cases. A Series is matched by its index."""
        cases = self.cases
        if isinstance(values, list) and len(values) != len(cases) and {*map(type, values)} == {str}:
            raise DataError(f"{name}= takes one column. Combine several into one column first.")
        if not isinstance(values, pd.Series):
            return _flattened(name, values, (len(cases),))
        if values.index.equals(cases):
            return values
        if len(values) != len(cases) or not (cases.is_unique and cases.isin(values.index).all()):
            raise DataError(
                f"{name} must be indexed by the {len(cases):,} cases, as the answers are. For a "
                "column of the table, pass its name."
            )
        return values.reindex(cases)

    def label(self, values: Floats, name: Label = None, fill: float = 0.0) -> ByCase:
        """Label values that are by case, (case, slot) or (case, slot before, slot after).

        The first gives a Series called ``name``, and the others a column for each alternative.
        ``fill`` stands where one is not on offer. A fill of 0 marks probabilities, which add up
        over the copies of an alternative.
        """
        if values.ndim == 1:
            return pd.Series(values, index=self.cases, name=name, copy=True)
        # Each row of the values, as an index into their leading axes, and its row of the table.
        index, columns = self.cases, self.alternatives
        row = np.arange(len(index))
        source: tuple[Ints, ...] = (row,)
        if values.ndim == 3:
            # Each case has a row for each alternative that it could choose before.
            source = np.nonzero(self.used)
            keys = source[0] * len(columns) + self.codes[source].astype(np.int64)
            row, pairs = pd.factorize(keys)
            case_of_row, label_of_row = np.divmod(pairs, len(columns))
            index = append_level(index[case_of_row], columns[label_of_row].rename("before"))
            columns = columns.rename("after")

        shape, remedy = (len(index), len(columns)), "Pass fewer cases."
        check_cells("A table by case and alternative", shape, remedy)
        if self.has_copies:
            held = (_COPIES_TO_POOL, len(row), values.shape[-1])
            check_cells("The work of pooling an alternative's copies", held, remedy)
            used, codes = self.used[source[0]], self.codes[source[0]]
            cells = row[np.nonzero(used)[0]], codes[used]
            wide = by_alternative(values[source][used], cells, shape, fill, self.cases, True)
        else:
            wide = self._spread_out(values, source, fill)
        return pd.DataFrame(wide, index=index, columns=columns, copy=False)

    def _spread_out(self, values: Floats, source: tuple[Ints, ...], fill: float) -> Floats:
        """Move the rows ``values[source]`` from slots to alternatives, some rows at a time."""
        n_slots = values.shape[-1]
        wide = np.full((len(source[0]), len(self.alternatives)), fill)
        slots_are_alternatives = ((self.codes == np.arange(n_slots)) | ~self.used).all()
        for k in batches(len(wide), n_slots):
            cases, rows = source[0][k], values[tuple(index[k] for index in source)]
            used = self.used[cases]
            if slots_are_alternatives and n_slots == wide.shape[1]:
                np.copyto(wide[k], rows, where=used)
            else:
                wide[k][np.nonzero(used)[0], self.codes[cases][used]] = rows[used]
        return wide

    def label_means(self, probability: Floats, means: Floats, name: Label) -> ByCase:
        """Label the means that are conditional on choices, pooling an alternative's copies."""
        if not self.has_copies:
            return self.label(means, name, np.nan)
        moments = probability * np.where(probability > 0, means, 0.0)
        return self.label(moments) / self.label(probability)

    def at_points(self, function: AtPoints, name: str, values: ArrayLike) -> ByCase:
        """Evaluate a function at a number, at each entry of a list, or at a Series by case."""
        if isinstance(values, pd.Series):
            points = as_points(name, self.per_case(name, values))
            return self.label(function(points[:, None])[:, 0], name)
        points = as_points(name, values)
        if points.ndim > 1:
            raise ValueError(f"{name} must be a number, a list, or a Series indexed by case.")
        shape = (len(self.cases), points.size)
        check_cells(f"A table of cases by {name}", shape, "Ask for fewer.")
        answers = function(np.broadcast_to(points, shape))
        if points.ndim == 0:
            return self.label(answers[:, 0], float(points))
        return pd.DataFrame(answers, index=self.cases, columns=pd.Index(points, name=name))


def _flattened(name: str, values: ArrayLike, shape: tuple[int, ...]) -> pd.Series:
    """Check that an argument has the shape of the cases, and return it as one column."""
    if np.shape(values) != shape:
        raise ValueError(
            f"{name} must have one entry per case, of shape {shape}, not {np.shape(values)}."
        )
    return pd.Series(values if len(shape) == 1 else np.ravel(values))

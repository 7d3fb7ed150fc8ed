"""Sparse linear equations among the entries of the full vector, solved by elimination."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

#: A row and a level: Σ row[k] · full[k] = level.
Equation = tuple[dict[int, float], float]

#: A sum this small beside its terms is zero. Sizes alone say nothing, since units differ.
_CANCELLED = 1e-12


def _plus(a: float, b: float) -> float:
    return 0.0 if abs(a + b) <= _CANCELLED * abs(a) else a + b


def combined(first: Equation, second: Equation, factor: float) -> Equation:
    """The first equation plus a multiple of the second."""
    row = dict(first[0])
    for k, weight in second[0].items():
        row[k] = _plus(row.get(k, 0.0), factor * weight)
    return {k: weight for k, weight in row.items() if weight}, _plus(first[1], factor * second[1])


class Elimination:
    """Each equation is solved for its entry of the least ``rank``, given the ``fixed`` values."""

    def __init__(self, rank: Callable[[int], Any], fixed: Mapping[int, float]) -> None:
        self._rank, self._fixed = rank, fixed
        #: By the entry solved for: an equation in which its weight is 1, and where that came from.
        self._pivots: dict[int, tuple[Equation, set[Any]]] = {}

    def add(self, equation: Equation, source: Any = None) -> tuple[float, set[Any]] | None:
        """None if the equation is new. Otherwise the c in 0 = c, and the sources that led to it."""
        sources = {source}
        for k in [k for k in equation[0] if k in self._fixed]:
            equation = combined(equation, ({k: 1.0}, self._fixed[k]), -equation[0][k])
        while equation[0]:
            row, level = equation
            first = min(row, key=self._rank)
            if first not in self._pivots:
                scaled = {k: weight / row[first] for k, weight in row.items()}
                self._pivots[first] = (scaled, level / row[first]), sources
                return None
            other, behind = self._pivots[first]
            equation, sources = combined(equation, other, -row[first]), sources | behind
        return equation[1], sources

    def solved(self) -> dict[int, Equation]:
        """For each entry solved for, an equation in which its weight is 1 and the others' is 0."""
        found: dict[int, Equation] = {}
        for entry in sorted(self._pivots, key=self._rank, reverse=True):
            equation = self._pivots[entry][0]
            for k in [k for k in equation[0] if k in found]:
                equation = combined(equation, found[k], -equation[0][k])
            found[entry] = equation
        return found

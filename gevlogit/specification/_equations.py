"""Sparse linear equations among the entries of the full vector, solved by Gaussian elimination.

The pivot is chosen by the parameter's meaning and not by its size, so that users can foresee which
parameter a constraint removes. Each equation remembers its sources, so that a contradiction can be
traced to the constraints behind it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

#: A row and a level: Σ row[k] · full[k] = level.
Equation = tuple[dict[int, float], float]

#: A sum this small beside its terms is zero. Sizes alone say nothing, since units differ.
_CANCELLED = 1e-12


def _add_or_cancel(a: float, b: float) -> float:
    return 0.0 if abs(a + b) <= _CANCELLED * abs(a) else a + b


def combined(first: Equation, second: Equation, factor: float) -> Equation:
    """Add ``factor`` times the second equation to the first, and drop the terms that cancel."""
    row = dict(first[0])
    for k, weight in second[0].items():
        row[k] = _add_or_cancel(row.get(k, 0.0), factor * weight)
    level = _add_or_cancel(first[1], factor * second[1])
    return {k: weight for k, weight in row.items() if weight}, level


class Dependence(NamedTuple):
    """What is left of an equation that the earlier ones already settle: 0 = ``excess``."""

    #: 0 if the equation follows from the earlier ones. Otherwise it contradicts them.
    excess: float
    #: The sources of the equations involved, its own among them.
    sources: set[int | None]


class Elimination:
    """Equations in echelon form, given the ``fixed`` values.

    Each is solved for that one of its entries whose ``rank`` is least.
    """

    def __init__(self, rank: Callable[[int], tuple[int, ...]], fixed: Mapping[int, float]) -> None:
        self._rank, self._fixed = rank, fixed
        #: By the entry solved for: an equation in which its weight is 1, and that one's sources.
        self._pivots: dict[int, tuple[Equation, set[int | None]]] = {}

    def add(self, equation: Equation, source: int | None = None) -> Dependence | None:
        """Take in an equation, with a number to know it by. Returns None if it is new."""
        sources = {source}
        for k in [k for k in equation[0] if k in self._fixed]:
            equation = combined(equation, ({k: 1.0}, self._fixed[k]), -equation[0][k])
        while equation[0]:
            row, level = equation
            pivot = min(row, key=self._rank)
            if pivot not in self._pivots:
                scaled = {k: weight / row[pivot] for k, weight in row.items()}
                self._pivots[pivot] = (scaled, level / row[pivot]), sources
                return None
            earlier, earlier_sources = self._pivots[pivot]
            equation = combined(equation, earlier, -row[pivot])
            sources = sources | earlier_sources
        return Dependence(equation[1], sources)

    def solved(self) -> dict[int, Equation]:
        """Substitute back. Returns each pivot's equation, in which no other pivot appears."""
        solved: dict[int, Equation] = {}
        for pivot in sorted(self._pivots, key=self._rank, reverse=True):
            equation = self._pivots[pivot][0]
            for k in [k for k in equation[0] if k in solved]:
                equation = combined(equation, solved[k], -equation[0][k])
            solved[pivot] = equation
        return solved

"""Utility under random coefficients, and its slopes, as columns times a few factors of the draws.

A factor is a product of some z's, perhaps of one lognormal coefficient, and of the random scale if
there is one. Only the factors are computed for each draw: everything else is a sum over them.
"""

from __future__ import annotations

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Floats, Ints
from gevlogit.specification._random_tastes import RandomTastes

#: The lognormal coefficient in a factor, if any, and its z's.
Factor = tuple[int | None, tuple[int, ...]]
_ONE: Factor = (None, ())


class Factors:
    """For a row x of the design, utility over its scale is ``x @ loadings @ factors``.

    Its slope in parameter ``rows[p]`` is the sum over terms t of
    ``adder[p, t] · (x @ columns[:, t]) · factors[of_term[t]]``.
    """

    def __init__(self, tastes: RandomTastes, full: Floats, overall: int, rows: Ints) -> None:
        self._tastes, self._spreads = tastes, tastes.factor(full)
        self._means = full[tastes.columns]
        self._scale = tastes.laws.index("scale") if "scale" in tastes.laws else None
        unit = np.eye(tastes.n_coefficients) / full[overall]
        parts = self._parts(full, unit)
        terms = [
            (position, factor, column)
            for position, parameter in enumerate(rows.tolist())
            for factor, column in self._slope(parameter, full, overall, unit, parts).items()
        ]
        self._factors = list(dict.fromkeys([*parts, *(factor for _, factor, _ in terms)]))
        self.size = len(self._factors)
        #: (coefficient, factor), for the leading factors, which are all that utility itself needs.
        self.loadings = np.column_stack(list(parts.values()))
        ways = list(dict.fromkeys(x.tobytes() for _, factor, x in terms if factor != _ONE))
        way = {column: number for number, column in enumerate(ways)}
        terms.sort(key=lambda term: way.get(term[2].tobytes(), len(ways)))
        self.of_term = np.array([self._factors.index(factor) for _, factor, _ in terms], np.intp)
        self.columns = np.array([column for _, _, column in terms]).reshape(-1, len(unit)).T
        self.adder = 1.0 * (np.arange(len(rows))[:, None] == [term[0] for term in terms])
        #: The terms are in runs that share a column, and these are the runs' bounds. Any after the
        #: last run are plain: their columns have no factor but the first.
        self.runs = np.searchsorted(
            [way.get(x.tobytes(), len(ways)) for _, _, x in terms], np.arange(len(ways) + 1)
        )

    def _parts(self, full: Floats, unit: Floats) -> dict[Factor, Floats]:
        """The coefficients that each factor of utility carries."""
        tastes = self._tastes
        shared = full[: len(unit)].copy()
        shared[list(tastes.log_means)] = 0.0
        parts: dict[Factor, Floats] = {_ONE: shared @ unit}
        # In this order, coefficients that are linear in the z's have the draws as their factors.
        for q, j in sorted(tastes.entries, key=lambda entry: entry[1]):
            if not tastes.signs[q]:
                part = self._spreads[q, j] * unit[tastes.columns[q]]
                parts[None, (j,)] = parts.get((None, (j,)), 0.0) + part
        for column, sign in tastes.log_means.items():
            parts[tastes.columns.index(column), ()] = sign * unit[column]
        return parts

    def _slope(
        self, parameter: int, full: Floats, overall: int, unit: Floats, parts: dict[Factor, Floats]
    ) -> dict[Factor, Floats]:
        tastes = self._tastes
        if parameter >= overall:
            rate = -1 / full[overall] * (parameter == overall)
            return {factor: rate * part for factor, part in parts.items()}
        if parameter in tastes.log_means:
            factor = (tastes.columns.index(parameter), ())
            return {factor: parts[factor]}
        if parameter < len(unit):
            return {_ONE: unit[parameter]}
        q, j = tastes.entries[parameter - len(unit)]
        if q == self._scale:
            return {(own, (*zs, j)): part for (own, zs), part in parts.items()}
        if tastes.signs[q]:
            return {(q, (j,)): parts[q, ()]}
        return {(None, (j,)): unit[tastes.columns[q]]}

    @property
    def are_scaled(self) -> bool:
        """Whether a random scale multiplies them all, so that the first is not 1."""
        return self._scale is not None

    def at(self, draws: Floats) -> Floats:
        """As (factor, chooser, draw), from the z's laid out so beneath a row of ones."""
        if not any(self._tastes.signs):
            return draws
        z = draws[1:].reshape(len(draws) - 1, -1)
        found = _scratch.empty(self.size, z.shape[1])
        scale = 0.0 if self._scale is None else self._spreads[self._scale] @ z
        for row, (q, zs) in zip(found, self._factors, strict=True):
            if zs:
                np.multiply(found[self._factors.index((q, zs[:-1]))], z[zs[-1]], out=row)
            elif q is None:
                row[:] = np.exp(scale)
            else:
                np.exp(self._spreads[q] @ z + (self._means[q] + scale), out=row)
        return found.reshape(self.size, *draws.shape[1:])

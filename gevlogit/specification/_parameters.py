"""The one owner of which parameters are free, fixed or implied, and of their limits.

The full vector is an affine function of the estimated one, and every limit is linear in it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from gevlogit._errors import first_few, suggest
from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._equations import Elimination, Equation
from gevlogit.specification._log_names import full_name, mean_of_log, spread_of_log

#: A nest's scale is kept within these multiples of the overall scale.
SMALLEST_SCALE, LARGEST_SCALE = 1e-4, 1e3
#: An equation is solved for a parameter of the earliest of these kinds.
_IMPLIED_FIRST = ("weight", "scale", "spread", "loading", "nonlinear", "membership", "coefficient")


@dataclass
class Limit:
    """Σ row[k] · full[k] ≥ level. ``kind`` is floor, ceiling, edge, rum or bound."""

    kind: str
    parameter: int
    row: dict[int, float]
    level: float = 0.0


@dataclass
class Parameters:
    """``names`` is None for entries that users never see: the base's zeros and the offset's one.

    ``kinds`` holds coefficient, spread (a standard deviation), loading (any other entry of a
    Cholesky factor), nonlinear (inside a term, or in a case's scale), membership (of a class),
    scale or weight. An entry is *free*, *fixed* at a number, or *implied*: a linear function of
    free ones. The overall scale is never implied.
    """

    names: list[str | None]
    kinds: list[str]
    #: The entries that users see, in the order that they see them.
    order: list[int]
    overall: int
    fixed: dict[int, float]
    simplexes: list[list[int]]
    scale_pairs: list[tuple[int, int]]
    #: The means of lognormal coefficients' logarithms, and the spreads of any logarithm.
    log_means: list[int] = field(default_factory=list)
    log_spreads: list[int] = field(default_factory=list)
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    rum: bool = False
    #: The constraints as they were written, and what they say beyond fixing single entries.
    constraints: list[str] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    #: The starting value of each nonlinear entry.
    starts: dict[int, float] = field(default_factory=dict)

    def are(self, *kinds: str) -> Bools:
        return np.isin(self.kinds, kinds)

    @property
    def has_unit(self) -> Bools:
        """The entries that are in the units of utility."""
        logs = np.isin(np.arange(len(self.kinds)), self.log_means + self.log_spreads)
        return ~(logs | self.are("weight", "nonlinear", "membership"))

    @property
    def nonlinear_start(self) -> dict[int, float]:
        """The nonlinear entries at their starts, or where fixed values and equations put them."""
        if not self.starts:
            return {}
        full = self.full([self.starts.get(k, 0.0) for k in self.free])
        return {k: float(full[k]) for k in self.starts}

    def labels(self, entries: Any) -> list[str]:
        """The names that users see for some entries."""
        return [self.shown_as(k, str(self.names[k])) for k in entries]

    def shown_as(self, entry: int, name: str) -> str:
        """An entry's name, which says so if it belongs to the logarithm of a coefficient."""
        if entry in self.log_means:
            return mean_of_log(name)
        return spread_of_log(name) if entry in self.log_spreads else name

    def find(self, name: str, where: str) -> int:
        """The entry with a label or a short name, which the user gave in the argument ``where``."""
        entries = dict(zip(self.labels(self.order), self.order, strict=True))
        if (label := full_name(name, entries)) not in entries:
            raise ValueError(
                f"{where} names {name!r}, which is not a parameter of this model. "
                + suggest(name, entries)
            )
        return entries[label]

    def _rank(self, k: int) -> tuple[bool, int, bool, int]:
        """The first weight is implied, or else the last of a kind.

        So an implied coefficient follows only from coefficients and the overall scale.
        """
        kind = self.kinds[k]
        place = k if kind == "weight" else -k
        return k == self.overall, _IMPLIED_FIRST.index(kind), k not in self.log_means, place

    def elimination(self) -> Elimination:
        """One that knows the fixed values and the simplexes, and none of the equations."""
        found = Elimination(self._rank, self.fixed)
        for simplex in self.simplexes:
            found.add((dict.fromkeys(simplex, 1.0), 1.0))
        return found

    @cached_property
    def implied(self) -> dict[int, Equation]:
        """Each implied entry is its level plus its row times the free entries."""
        elimination = self.elimination()
        for equation in self.equations:
            elimination.add(equation)
        return {
            entry: ({k: -weight for k, weight in row.items() if k != entry}, level + 0.0)
            for entry, (row, level) in elimination.solved().items()
        }

    def relation(self, entry: int) -> Equation:
        """The equation that gives an implied entry."""
        row, level = self.implied[entry]
        return {entry: 1.0, **{k: -weight for k, weight in row.items()}}, level

    @property
    def tied(self) -> list[int]:
        """The entries, free or implied, that the equations hold together."""
        return sorted({k for row, _ in self.equations for k in row} - self.fixed.keys())

    @property
    def varying(self) -> list[int]:
        """The free entries, and then the implied ones that move with them."""
        implied = [k for k in self.order if k in self.implied and self.implied[k][0]]
        return [*self.free.tolist(), *implied]

    @cached_property
    def free(self) -> Ints:
        taken = {*self.fixed, *self.implied}
        return np.array([k for k in self.order if k not in taken], dtype=np.intp)

    @cached_property
    def affine(self) -> tuple[Floats, Floats]:
        """The origin and the basis in full = origin + basis @ estimated."""
        origin, basis = np.zeros(len(self.names)), np.zeros((len(self.names), len(self.free)))
        origin[list(self.fixed)] = list(self.fixed.values())
        basis[self.free, np.arange(len(self.free))] = 1.0
        for entry, (row, level) in self.implied.items():
            origin[entry], basis[entry] = level, sum(w * basis[k] for k, w in row.items())
        return origin, basis

    def full(self, params: Any) -> Floats:
        """The full vector from the estimated one. A Series or a dict is matched by name."""
        names = self.labels(self.free)
        if hasattr(params, "keys") and any(isinstance(key, str) for key in params.keys()):  # noqa: SIM118
            known = set(names)
            params = {full_name(name, known): value for name, value in params.items()}
            lacking = [name for name in names if name not in params]
            if lacking:
                raise ValueError(f"params has no value for {first_few(lacking)}.")
            params = [params[name] for name in names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(
                f"params must hold the {len(names)} estimated parameters ({first_few(names, 8)}), "
                f"but its shape is {values.shape}."
            )
        full = self.affine[0].copy()
        full[self.free] = values
        for entry, (row, level) in self.implied.items():
            full[entry] = level + sum(weight * full[k] for k, weight in row.items())
        return full

    @cached_property
    def interior(self) -> Floats | None:
        """A full vector whose tied scales, weights and spreads are positive, if there is one."""
        origin, basis = self.affine
        limited = self.are("scale", "weight", "spread") & basis.any(axis=1)
        size = np.abs(np.column_stack([origin, basis])[limited]).max(axis=1)
        # Maximise the least of them, each in its own unit.
        rows = np.column_stack([-basis[limited] / size[:, None], np.ones(len(size))])
        reach = np.abs(rows).max(axis=0, initial=0.0)
        reach[reach == 0] = 1.0
        ranges = [(None, None)] * len(self.free) + [(None, 1.0)]
        cost = np.append(np.zeros(len(self.free)), -1.0)
        found = optimize.linprog(cost, rows / reach, origin[limited] / size, bounds=ranges)
        return self.full((found.x / reach)[:-1]) if found.x[-1] > 1e-12 else None

    def settled_by(self, entries: list[int]) -> list[int]:
        """These entries, and any that the equations then leave with only one value."""
        if not (self.equations and entries):
            return entries
        elimination = self.elimination()
        for equation in [*self.equations, *(({k: 1.0}, 0.0) for k in entries)]:
            elimination.add(equation)
        settled = [k for k, (row, _) in elimination.solved().items() if len(row) == 1]
        return [*entries, *sorted(set(settled) - set(entries))]

    def even_weights(self) -> dict[int, float]:
        """The weights that are not fixed, with equal parts of what the fixed ones leave."""
        found: dict[int, float] = {}
        for simplex in self.simplexes:
            loose = [k for k in simplex if k not in self.fixed]
            left = 1.0 - sum(self.fixed.get(k, 0.0) for k in simplex)
            found.update({k: left / len(loose) for k in loose})
        return found

    def is_valid(self, full: Floats) -> bool:
        return bool(
            np.isfinite(full).all()
            and (full[self.are("scale")] > 0).all()
            and (full[self.are("weight")] > -1e-12).all()
        )

    def above_parent(self, full: Floats) -> list[tuple[int, int]]:
        """The scales that exceed their parent's, beyond rounding."""
        return [
            (k, parent) for k, parent in self.scale_pairs if full[k] > full[parent] * (1 + 1e-9)
        ]

    def onto(self, full: Floats, tight: list[Limit]) -> Floats:
        """Clear the rounding from zero weights and spreads, and scales equal to their parent's."""
        full = full.copy()
        for limit in tight:
            is_spread = self.kinds[limit.parameter] == "spread"
            if limit.kind == "edge" and (is_spread or full[limit.parameter] < 1e-13):
                full[limit.parameter] = 0.0
        equalities = [limit for limit in tight if limit.kind == "rum"]
        for limit in sorted(equalities, key=lambda limit: limit.parameter):
            child, parent = limit.row
            source, target = (child, parent) if child in self.fixed else (parent, child)
            full[target] = full[source]
        return full

    def with_fixed(self, values: Mapping[int, float]) -> Parameters:
        fixed = {**self.fixed, **values}
        for k, value in values.items():
            kind = self.kinds[k]
            if not np.isfinite(value) or (kind == "scale" and value <= 0):
                need = "a positive" if kind == "scale" else "a finite"
                raise ValueError(f"{self.names[k]} must be fixed at {need} number, not {value}.")
            if kind in ("weight", "spread") and value < 0:
                raise ValueError(
                    f"{self.names[k]} cannot be fixed at {value}: it is never negative."
                )
        for simplex in self.simplexes:
            loose = [k for k in simplex if k not in fixed]
            total = sum(fixed.get(k, 0.0) for k in simplex)
            if total > 1 + 1e-9 or (not loose and total < 1 - 1e-9):
                raise ValueError(
                    f"{first_few(self.labels(simplex))} must add up to 1, but the values given "
                    f"add up to {total:.10g}."
                )
            if len(loose) > 1 and total > 1 - 1e-12:
                fixed.update(dict.fromkeys(loose, 0.0))
        found = replace(self, fixed=fixed)
        if not self.equations:
            return found
        # What the equations leave with one value is fixed too.
        constant = {k: level for k, (row, level) in found.implied.items() if not row}
        if constant:
            return found.with_fixed(constant)
        if broken := found.broken():
            entries = sorted({k for row, _ in broken for k in row})
            raise ValueError(f"No values of {first_few(self.labels(entries))} meet them all.")
        return replace(found, equations=[e for e in self.equations if e[0].keys() - fixed.keys()])

    def broken(self) -> list[Equation]:
        """The equations that the fixed values and those before them rule out."""
        elimination = self.elimination()
        return [e for e in self.equations if (left := elimination.add(e)) and left[0]]

    def with_limits(self, bounds: Mapping[str, Any] | None, rum: bool) -> Parameters:
        if bounds is not None and not isinstance(bounds, Mapping):
            raise TypeError("bounds must be a dict, as in {'sigma[ground]': (0.2, None)}.")
        checked = {}
        for name, pair in (bounds or {}).items():
            if np.ndim(pair) != 1 or len(pair) != 2:
                raise ValueError(
                    f"The bounds on {name} must be (lower, upper), with None for none."
                )
            low = -np.inf if pair[0] is None else float(pair[0])
            high = np.inf if pair[1] is None else float(pair[1])
            if not low < high:
                raise ValueError(
                    f"The lower bound on {name} must be below the upper, not {tuple(pair)}. To "
                    "hold a parameter at a value, use fixed=."
                )
            checked[self.find(name, "bounds")] = (low, high)
        return replace(self, bounds=checked, rum=bool(rum))

    def limits(self) -> list[Limit]:
        found = []
        for k, kind in enumerate(self.kinds):
            if kind == "scale" and k != self.overall:
                if k not in self.fixed or self.overall not in self.fixed:
                    found.append(Limit("floor", k, {k: 1.0, self.overall: -SMALLEST_SCALE}))
                    found.append(Limit("ceiling", k, {k: -1.0, self.overall: LARGEST_SCALE}))
            elif kind in ("weight", "spread") and k not in self.fixed:
                found.append(Limit("edge", k, {k: 1.0}))
        if self.rum:
            found += [Limit("rum", k, {k: -1.0, parent: 1.0}) for k, parent in self.scale_pairs]
        for k, (low, high) in self.bounds.items():
            redundant = low <= 0 and self.kinds[k] in ("scale", "weight", "spread")
            if low > -np.inf and not redundant:
                found.append(Limit("bound", k, {k: 1.0}, low))
            if high < np.inf and not (high >= 1 and self.kinds[k] == "weight"):
                found.append(Limit("bound", k, {k: -1.0}, -high))
        return found

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

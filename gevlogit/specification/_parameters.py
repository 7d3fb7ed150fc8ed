"""Which parameters are free, fixed or implied, and what limits they must keep.

``fixed=``, ``constraints=``, the normalisation and the weights' adding up to 1 are all linear. So
the full vector is an affine function of the estimated one, and every limit is linear in it too.
The search, the covariance and the tests need no more than that, whatever the model.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from gevlogit._errors import first_few, suggest
from gevlogit._storage._saveable import SavedFields
from gevlogit._types import Bools, Floats, Ints, State
from gevlogit.specification._equations import Elimination, Equation
from gevlogit.specification._naming import by_name, full_name, mean_of_log, spread_of_log
from gevlogit.specification._parameter_blocks import KINDS, ParameterBlocks

#: A nest's scale stays above this multiple of the overall scale, where the nest is as good as one
#: alternative.
SMALLEST_SCALE = 1e-4
#: It stays below this multiple, where choices within the nest are as good as random.
LARGEST_SCALE = 1e3

#: An equation is solved for a parameter of the earliest of these kinds.
_IMPLIED_FIRST = tuple(KINDS)
_SAVED = SavedFields(
    *("names", "kinds", "order", "overall", "fixed", "simplexes", "scale_pairs", "log_means"),
    *("log_spreads", "bounds", "rum", "constraints", "equations", "starts"),
)


@dataclass
class Limit:
    """An inequality, Σ row[k] · full[k] ≥ level, that restrains the entry ``parameter``."""

    #: A nest scale's floor or ceiling; the edge at which a weight or a spread is 0; a scale's
    #: parent, under ``rum=True``; or one of the user's ``bounds``.
    kind: Literal["floor", "ceiling", "edge", "rum", "bound"]
    parameter: int
    row: dict[int, float]
    level: float = 0.0


@dataclass
class Parameters:
    """The full vector's entries, and all that restricts them.

    An entry is *free*, *fixed* at a number, or *implied*: a linear function of free ones. The
    overall scale is never implied. A change makes a new record, since much is cached.
    """

    blocks: ParameterBlocks
    #: Each entry's `Parameter.name`, `Parameter.kind` and `Parameter.sized_like`.
    names: list[str | None]
    kinds: list[str]
    sized_like: list[int]
    #: The entries that users see, in the order in which they see them.
    order: list[int]
    #: The entry of the overall scale δ, which opens the block of the shocks.
    overall: int
    fixed: dict[int, float]
    #: The sets of weights that add up to 1.
    simplexes: list[list[int]]
    #: Each nest's scale with its parent's, which it does not exceed in a true distribution.
    scale_pairs: list[tuple[int, int]]
    #: The means of lognormal coefficients' logarithms, and the spreads of any logarithm.
    log_means: list[int] = field(default_factory=list)
    log_spreads: list[int] = field(default_factory=list)
    #: The options of ``fit`` with these names.
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    rum: bool = False
    #: The constraints as they were written, and what they say beyond fixing single entries.
    constraints: list[str] = field(default_factory=list)
    equations: list[Equation] = field(default_factory=list)
    #: The `Parameter.start` of the entries that have one, which are the nonlinear ones.
    starts: dict[int, float] = field(default_factory=dict)
    #: For a label without a latent class's number, the entries that it stands for in all classes.
    in_every_class: dict[str, list[int]] = field(default_factory=dict)
    #: The entries whose names end in a latent class's number.
    numbered: list[int] = field(default_factory=list)

    def to_state(self) -> State:
        return _SAVED.write(self)

    def with_state(self, state: State) -> Parameters:
        """Restore what `to_state` saved. The other fields follow from the model's parts."""
        return replace(self, **_SAVED.read(state))

    # Kinds. Each mask has the length of the full vector.

    @property
    def size(self) -> int:
        """The length of the full vector."""
        return len(self.kinds)

    def are(self, *kinds: str) -> Bools:
        """Mark the entries of any of these kinds."""
        return np.array([kind in kinds for kind in self.kinds], dtype=bool)

    @property
    def has_unit(self) -> Bools:
        """The entries that are in the unit of utility. Those of a logarithm are not."""
        has_unit = np.array([KINDS[kind].has_unit for kind in self.kinds])
        has_unit[self.log_means + self.log_spreads] = False
        return has_unit

    @property
    def is_linear(self) -> Bools:
        """The coefficients of utility and of class membership."""
        return np.array([KINDS[kind].is_linear for kind in self.kinds])

    @property
    def is_limited(self) -> Bools:
        """The entries that are never negative: scales, weights and spreads."""
        return np.array([KINDS[kind].values != "real" for kind in self.kinds])

    # Names.

    def labels(self, entries: Iterable[int]) -> list[str]:
        """List the names that users see for some entries."""
        return [self.shown_as(k, str(self.names[k]), k in self.numbered) for k in entries]

    def shown_as(self, entry: int, name: str, ends_in_class: bool = False) -> str:
        """Turn an entry's name into its label, which says so if it belongs to a logarithm."""
        if entry in self.log_means:
            return mean_of_log(name, ends_in_class)
        return spread_of_log(name) if entry in self.log_spreads else name

    def find(self, name: str, where: str) -> int:
        """Find the entry with a label or a short name, which the argument ``where`` gave."""
        entries = dict(zip(self.labels(self.order), self.order, strict=True))
        if (label := full_name(name, entries)) not in entries:
            raise ValueError(
                f"{where} names {name!r}, which is not a parameter of this model. "
                + suggest(name, entries)
            )
        return entries[label]

    def find_all(self, name: str, where: str) -> list[int]:
        """Do as `find`, but let a name without a latent class's number stand for every class."""
        copies = self.in_every_class.get(full_name(name, self.in_every_class))
        return copies or [self.find(name, where)]

    # Free, fixed and implied entries.

    def _rank(self, entry: int) -> tuple[int, ...]:
        """Rank an entry for `Elimination`, in which the least is the one that is implied.

        Coefficients come last of the kinds, so an implied one follows only from coefficients and
        the overall scale. Within a kind the last entry is implied, but of weights the first.
        """
        kind = self.kinds[entry]
        place = entry if kind == "weight" else -entry
        return entry == self.overall, _IMPLIED_FIRST.index(kind), entry not in self.log_means, place

    def elimination(self) -> Elimination:
        """Begin an elimination with the fixed values and the simplexes, but no other equation."""
        elimination = Elimination(self._rank, self.fixed)
        for simplex in self.simplexes:
            elimination.add((dict.fromkeys(simplex, 1.0), 1.0))
        return elimination

    @cached_property
    def implied(self) -> dict[int, Equation]:
        """For each implied entry, the row and the level in entry = level + Σ row[k] · full[k]."""
        elimination = self.elimination()
        for equation in self.equations:
            elimination.add(equation)
        # Adding 0.0 turns −0.0, which would be printed with its sign, into 0.0.
        return {
            entry: ({k: -weight for k, weight in row.items() if k != entry}, level + 0.0)
            for entry, (row, level) in elimination.solved().items()
        }

    def relation(self, entry: int) -> Equation:
        """Write the formula of an implied entry as an equation."""
        row, level = self.implied[entry]
        return {entry: 1.0, **{k: -weight for k, weight in row.items()}}, level

    @cached_property
    def free(self) -> Ints:
        """The entries that are estimated, in the order of ``params``."""
        taken = {*self.fixed, *self.implied}
        return np.array([k for k in self.order if k not in taken], dtype=np.intp)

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
    def affine(self) -> tuple[Floats, Floats]:
        """The origin (entry,) and the basis (entry, free) in full = origin + basis @ params."""
        origin, basis = np.zeros(self.size), np.zeros((self.size, len(self.free)))
        origin[list(self.fixed)] = list(self.fixed.values())
        basis[self.free, np.arange(len(self.free))] = 1.0
        for entry, (row, level) in self.implied.items():
            origin[entry] = level
            basis[entry] = sum(weight * basis[k] for k, weight in row.items())
        return origin, basis

    def full(self, params: ArrayLike | Mapping[str, float]) -> Floats:
        """Make the full vector from the estimated one. A Series or a dict is matched by name."""
        if (named := by_name(params)) is not None:
            params = self._in_order(named)
        values = np.asarray(params, dtype=float)
        if values.shape != self.free.shape:
            raise ValueError(
                f"params must hold the {len(self.free)} estimated parameters "
                f"({first_few(self.labels(self.free), 8)}), but its shape is {values.shape}."
            )
        full = self.affine[0].copy()
        full[self.free] = values
        for entry, (row, level) in self.implied.items():
            full[entry] = level + sum(weight * full[k] for k, weight in row.items())
        return full

    def _in_order(self, params: Mapping[str, float]) -> list[float]:
        """Pick the free entries' values out of a dict by label or short name."""
        labels = self.labels(self.free)
        known = set(labels)
        by_label = {full_name(name, known): value for name, value in params.items()}
        if lacking := [label for label in labels if label not in by_label]:
            raise ValueError(f"params has no value for {first_few(lacking)}.")
        return [by_label[label] for label in labels]

    def settled_by(self, entries: list[int]) -> list[int]:
        """List these entries, and any that the equations leave one value once these are held."""
        if not (self.equations and entries):
            return entries
        elimination = self.elimination()
        for equation in [*self.equations, *(({k: 1.0}, 0.0) for k in entries)]:
            elimination.add(equation)
        settled = [k for k, (row, _) in elimination.solved().items() if len(row) == 1]
        return [*entries, *sorted(set(settled) - set(entries))]

    def broken(self) -> list[Equation]:
        """List the equations that the fixed values and the equations before them rule out."""
        elimination, broken = self.elimination(), []
        for equation in self.equations:
            dependence = elimination.add(equation)
            if dependence is not None and dependence.excess:
                broken.append(equation)
        return broken

    def with_fixed(self, values: Mapping[int, float]) -> Parameters:
        """Fix more entries, and with them any that are then left only one value."""
        for entry, value in values.items():
            self._check_fixed_value(entry, value)
        fixed = {**self.fixed, **values}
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
        held = replace(self, fixed=fixed)
        if not self.equations:
            return held

        settled = {k: level for k, (row, level) in held.implied.items() if not row}
        if settled:
            return held.with_fixed(settled)
        if broken := held.broken():
            entries = sorted({k for row, _ in broken for k in row})
            raise ValueError(f"No values of {first_few(self.labels(entries))} meet them all.")
        open_equations = [(row, level) for row, level in self.equations if row.keys() - fixed]
        return replace(held, equations=open_equations)

    def reduced_to(
        self, kept: Iterable[int], fixed: Mapping[int, float], equations: Iterable[Equation] = ()
    ) -> Parameters:
        """Make the special case that uses only the ``kept`` entries, on the same full vector.

        The others are held at 0, or at their start if they are nonlinear. ``fixed`` overrides that,
        and with ``equations`` it replaces the model's own restrictions. Nothing is checked.
        """
        dropped = set(range(self.size)).difference(kept)
        # An unused scale, weight or spread counts as a loading, the kind that has no limits.
        limited = dropped.intersection(np.flatnonzero(self.is_limited).tolist())
        return replace(
            self,
            kinds=["loading" if k in limited else kind for k, kind in enumerate(self.kinds)],
            fixed={**dict.fromkeys(sorted(dropped), 0.0), **self.nonlinear_start, **fixed},
            equations=list(equations),
            simplexes=[simplex for simplex in self.simplexes if dropped.isdisjoint(simplex)],
            scale_pairs=[pair for pair in self.scale_pairs if dropped.isdisjoint(pair)],
            bounds={k: ends for k, ends in self.bounds.items() if k not in dropped},
        )

    def _check_fixed_value(self, entry: int, value: float) -> None:
        """Refuse a value that an entry of its kind cannot take."""
        name, allowed = self.names[entry], KINDS[self.kinds[entry]].values
        if not np.isfinite(value) or (allowed == "positive" and value <= 0):
            need = "a positive" if allowed == "positive" else "a finite"
            raise ValueError(f"{name} must be fixed at {need} number, not {value}.")
        if allowed != "real" and value < 0:
            raise ValueError(f"{name} cannot be fixed at {value}: it is never negative.")

    # Starting values.

    @property
    def nonlinear_start(self) -> dict[int, float]:
        """The nonlinear entries at their starts, or where fixed values and equations put them."""
        if not self.starts:
            return {}
        full = self.full([self.starts.get(k, 0.0) for k in self.free])
        return {k: float(full[k]) for k in self.starts}

    def even_weights(self) -> dict[int, float]:
        """Give the weights that are not fixed equal parts of what the fixed ones leave."""
        weights: dict[int, float] = {}
        for simplex in self.simplexes:
            loose = [k for k in simplex if k not in self.fixed]
            left = 1.0 - sum(self.fixed.get(k, 0.0) for k in simplex)
            weights.update({k: left / len(loose) for k in loose})
        return weights

    def without_nesting(self, full: Floats) -> Floats:
        """Copy a full vector, with every scale at δ, even weights and the nonlinear starts."""
        plain = full.copy()
        plain[self.are("scale")] = full[self.overall]
        for entry, value in (self.even_weights() | self.nonlinear_start).items():
            plain[entry] = value
        return plain

    @cached_property
    def interior(self) -> Floats | None:
        """A full vector whose tied scales, weights and spreads are positive, if there is one."""
        # A linear programme in (params, t): maximise t ≤ 1 such that each of those entries is at
        # least t. Rows and columns are scaled to a size of 1, since their units differ.
        origin, basis = self.affine
        limited = self.is_limited & basis.any(axis=1)
        row_sizes = np.abs(np.column_stack([origin, basis])[limited]).max(axis=1)
        rows = np.column_stack([-basis[limited] / row_sizes[:, None], np.ones(len(row_sizes))])
        column_sizes = np.abs(rows).max(axis=0, initial=0.0)
        column_sizes[column_sizes == 0] = 1.0
        solution = optimize.linprog(
            np.append(np.zeros(len(self.free)), -1.0),
            A_ub=rows / column_sizes,
            b_ub=origin[limited] / row_sizes,
            bounds=[(None, None)] * len(self.free) + [(None, 1.0)],
        ).x
        return self.full((solution / column_sizes)[:-1]) if solution[-1] > 1e-12 else None

    # Limits.

    def is_valid(self, full: Floats) -> bool:
        """Tell whether probabilities exist: all finite, scales positive, weights not negative."""
        return bool(
            np.isfinite(full).all()
            and (full[self.are("scale")] > 0).all()
            and (full[self.are("weight")] > -1e-12).all()
        )

    def above_parent(self, full: Floats) -> list[tuple[int, int]]:
        """List those of the `scale_pairs` in which the child is larger, beyond rounding."""
        return [
            (k, parent) for k, parent in self.scale_pairs if full[k] > full[parent] * (1 + 1e-9)
        ]

    def with_limits(
        self, bounds: Mapping[str, tuple[float | None, float | None]] | None, rum: bool
    ) -> Parameters:
        """Check and add the options ``bounds`` and ``rum`` of a fit."""
        if bounds is not None and not isinstance(bounds, Mapping):
            raise TypeError("bounds must be a dict, as in {'sigma[ground]': (0.2, None)}.")
        by_entry = {}
        for name, pair in (bounds or {}).items():
            if np.asarray(pair).shape != (2,):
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
            by_entry.update(dict.fromkeys(self.find_all(name, "bounds"), (low, high)))
        return replace(self, bounds=by_entry, rum=bool(rum))

    def limits(self) -> list[Limit]:
        """List the inequalities that the search must keep: by kind, by ``rum`` and by bounds."""
        limits = []
        for k, kind in enumerate(self.kinds):
            if kind == "scale":
                if k != self.overall and not (k in self.fixed and self.overall in self.fixed):
                    limits.append(Limit("floor", k, {k: 1.0, self.overall: -SMALLEST_SCALE}))
                    limits.append(Limit("ceiling", k, {k: -1.0, self.overall: LARGEST_SCALE}))
            elif KINDS[kind].values != "real" and k not in self.fixed:
                limits.append(Limit("edge", k, {k: 1.0}))
        if self.rum:
            limits += [Limit("rum", k, {k: -1.0, parent: 1.0}) for k, parent in self.scale_pairs]
        for k, (low, high) in self.bounds.items():
            # A bound that the parameter's kind already implies is left out.
            allowed = KINDS[self.kinds[k]].values
            if low > (-np.inf if allowed == "real" else 0.0):
                limits.append(Limit("bound", k, {k: 1.0}, low))
            if high < (1.0 if allowed == "share" else np.inf):
                limits.append(Limit("bound", k, {k: -1.0}, -high))
        return limits

    def onto(self, full: Floats, tight: list[Limit]) -> Floats:
        """Copy a full vector, with the rounding cleared from the limits that it has reached."""
        full = full.copy()
        for limit in tight:
            is_spread = self.kinds[limit.parameter] == "spread"
            if limit.kind == "edge" and (is_spread or full[limit.parameter] < 1e-13):
                full[limit.parameter] = 0.0
        # Parents come first in the vector, so a value passes down a chain of equal scales.
        equalities = [limit for limit in tight if limit.kind == "rum"]
        for limit in sorted(equalities, key=lambda limit: limit.parameter):
            child, parent = limit.row
            source, target = (child, parent) if child in self.fixed else (parent, child)
            full[target] = full[source]
        return full

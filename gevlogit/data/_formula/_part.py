"""A part of the formula, and its columns.

patsy chooses the contrasts. What it decides is kept as plain values, and the
columns are built here one at a time, so that no second copy of the design is ever held.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, reduce
from typing import Any

import numpy as np
import patsy

from gevlogit._errors import DataError, name_cases
from gevlogit._storage import SavedFields
from gevlogit._types import Floats
from gevlogit.data._formula._among import Among
from gevlogit.data._formula._code import Columns
from gevlogit.data._formula._factor import Factor
from gevlogit.data._ids import id_columns
from gevlogit.data._limits import check_term_size

_SAVED_COLUMN = SavedFields("name", "term", "pieces")
_SAVED_PART = SavedFields("terms", "intercept")


@dataclass
class Column:
    """A product of pieces (factor, pick): a numeric factor's column, or a value for each level."""

    name: str
    term: str
    pieces: list[tuple[int, Any]]
    #: The alternatives for which it is not 0; None for all.
    among: Among | None = None

    def to_state(self) -> dict[str, Any]:
        return {**_SAVED_COLUMN.write(self), "among": self.among and self.among.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Column:
        return cls(**_SAVED_COLUMN.read(state), among=Among.from_state(state.get("among")))


@dataclass
class Part:
    factors: list[Factor] = field(default_factory=list)
    terms: list[list[int]] = field(default_factory=list)
    intercept: bool = False
    columns: list[Column] = field(default_factory=list)
    #: Whether its variables describe the chooser, and so are read once a case.
    by_case: bool = False
    # These three matter only until the coding is chosen.
    #: The coefficients that ``fixed=`` names.
    held: list[str] = field(default_factory=list)
    #: The alternatives of each term that is not for all of them.
    among: dict[int, Among] = field(default_factory=dict)
    #: Each label that ``only()`` names, with its factor's name.
    named_labels: list[tuple[Any, str]] = field(default_factory=list)

    def restrict(self, default: Among | None) -> None:
        """Settle each term's alternatives: those that its factors name, or else the default.

        A factor is then computed for the alternatives of the terms that it is in.
        """
        self.named_labels = [(a, f.name) for f in self.factors if f.among for a in f.among.labels]
        for k, term in enumerate(self.terms):
            named = [among for f in term if (among := self.factors[f].among)]
            if own := reduce(operator.and_, named) if named else default:
                self.among[k] = own
        for f, factor in enumerate(self.factors):
            terms = [self.among.get(k) for k, term in enumerate(self.terms) if f in term]
            factor.among = None if None in terms else reduce(operator.or_, filter(None, terms))

    def with_twin(self, label: Any, like: Any, alt: Any) -> Part:
        """With a new label in the column ``alt``, which every term takes for an old one."""

        def widened(item: Any) -> Any:
            return replace(item, among=item.among.with_twin(label, like)) if item.among else item

        factors, columns = (list(map(widened, own)) for own in (self.factors, self.columns))
        factors = [
            replace(f, twins=[*f.twins, (alt, label, like)]) if f.uses(alt) else f for f in factors
        ]
        return replace(self, factors=factors, columns=columns)

    def data_columns(self) -> list[Any]:
        return list(dict.fromkeys(name for f in self.factors for name in f.data_columns()))

    def using(self, name: Any) -> list[int]:
        """The design columns that depend on a data column."""
        return [
            k
            for k, column in enumerate(self.columns)
            if any(self.factors[f].uses(name) for f, _ in column.pieces)
        ]

    def unquote_names(self) -> None:
        """Name the columns of a part made from arrays by their variables, and not by ``Q(...)``."""
        for column in self.columns:
            factor = self.factors[column.pieces[0][0]]
            column.term = factor.columns[0][0]
            column.name = column.term + column.name[len(factor.name) :]

    def choose_coding(
        self, contrasts: dict[str, Any], chooser: bool, steady: Collection[int] = ()
    ) -> None:
        """Fill ``columns``, once every factor has its levels or width.

        A full set of dummies adds the same amount to every alternative, which no choice model
        identifies, and so does its product with the ``steady`` factors, those that never vary
        within a case. So attributes are coded as if beside an intercept and those factors.
        """
        names = [":".join(self.factors[f].name for f in term) for term in self.terms]
        for name, term in zip(names, self.terms, strict=True):
            check_term_size(name, self._size(term))
        if all(f.levels is None and f.width == 1 for f in self.factors):
            self.columns = [Column("Intercept", "Intercept", [])] * (chooser and self.intercept)
            self.columns += [
                Column(name, name, [(f, 0) for f in term], self.among.get(k))
                for k, (name, term) in enumerate(zip(names, self.terms, strict=True))
            ]
            return
        margins = {k: self._margin(term, steady) for k, term in enumerate(self.terms)}
        if self.held and any(margins.values()):
            # Fixing one of a full set identifies the rest.
            for column in self._coded(contrasts, chooser, {}):
                if any(
                    name == column.name or name.startswith(f"{column.name}[") for name in self.held
                ):
                    own = self._margin([f for f, _ in column.pieces], steady)
                    own = own or [f for f, _ in column.pieces]
                    margins = {k: m for k, m in margins.items() if {*m} != {*own}}
        self.columns = self._coded(contrasts, chooser, margins)

    def _size(self, term: list[int]) -> int:
        """The most columns that a term can give."""
        factors = [self.factors[f] for f in term]
        return math.prod(f.width if f.levels is None else len(f.levels) for f in factors)

    def _margin(self, term: list[int], steady: Collection[int]) -> list[int]:
        """The steady factors of a term, if its dummies add up to their product."""
        varying = [self.factors[f] for f in term if f not in steady]
        dummies = varying and all(factor.levels is not None for factor in varying)
        return [f for f in term if f in steady] if dummies else []

    def _coded(
        self, contrasts: dict[str, Any], chooser: bool, margins: dict[int, list[int]]
    ) -> list[Column]:
        stand_ins = [patsy.LookupFactor(f.name) for f in self.factors]
        wanted = [patsy.Term([stand_ins[f] for f in term]) for term in self.terms]
        terms = [patsy.INTERCEPT] if self.intercept or not chooser else []
        for k, term in enumerate(wanted):
            margin = patsy.Term([stand_ins[f] for f in margins.get(k, [])])
            terms += [margin] * bool(margin.factors and margin not in terms + wanted) + [term]
        sample = {
            f.name: np.zeros((1, f.width))
            if f.levels is None
            else patsy.builtins.C(f.levels[:1], contrasts.get(f.name), f.levels)
            for f in self.factors
        }
        try:
            (info,) = patsy.design_matrix_builders([terms], lambda: iter([sample]), eval_env=0)
        except patsy.PatsyError as error:
            raise DataError(f"The formula's factors cannot be coded: {error.message}") from error
        names = iter(info.column_names)  # type: ignore[assignment]
        columns = []
        for patsy_term, subterms in info.term_codings.items():
            for subterm in subterms:
                choices = []
                for stand_in in subterm.factors:
                    f = stand_ins.index(stand_in)
                    contrast = subterm.contrast_matrices.get(stand_in)
                    picks = range(self.factors[f].width) if contrast is None else contrast.matrix.T
                    choices.append([(f, pick) for pick in picks])
                # patsy runs through the first factor fastest.
                for pieces in itertools.product(*choices[::-1]):
                    column = Column(next(names), patsy_term.name(), list(pieces[::-1]))  # type: ignore[call-overload]
                    if patsy_term in wanted:
                        columns.append(
                            replace(column, among=self.among.get(wanted.index(patsy_term)))
                        )
                    elif chooser:
                        columns.append(column)
        return columns

    def build(
        self, get: Columns, n_rows: int, which: Sequence[int] | None = None
    ) -> Iterator[Floats]:
        """Yield design columns, all or ``which``."""
        return (values for _, _, values in self.design(get, n_rows, which, slopes=False))

    def design(
        self, get: Columns, n_rows: int, which: Sequence[int] | None = None, slopes: bool = True
    ) -> Iterator[tuple[int, str | None, Floats]]:
        """Yield (number, None, column), and then (number, parameter, its derivative) for each.

        Only the current term's factors are held.
        """
        rows_among = cache(lambda among: among.rows(get(among.alt)))
        held: dict[int, Any] = {}
        for k in range(len(self.columns)) if which is None else which:
            column = self.columns[k]
            held = {
                f: held[f] if f in held else self.factors[f].coded(get, n_rows)
                for f, _ in column.pieces
            }
            pieces = [
                held[f][:, pick]
                if self.factors[f].levels is None
                else np.append(pick, np.nan)[held[f]]
                for f, pick in column.pieces
            ]
            with np.errstate(all="ignore"):
                found: dict[Any, Any] = {
                    None: reduce(operator.mul, pieces) if pieces else np.ones(n_rows)
                }
                for place, (f, _) in enumerate(column.pieces if slopes else []):
                    for j, name in enumerate(self.factors[f].parameters, 1):
                        others = pieces[:place] + pieces[place + 1 :]
                        found[name] = found.get(name, 0.0) + reduce(
                            operator.mul, others, held[f][:, j]
                        )
            for name, values in found.items():
                applies = column.among is None or rows_among(column.among)
                yield k, name, values if applies is True else np.where(applies, values, 0.0)

    def at(self, values: dict[str, float]) -> Part:
        """With other values of the parameters inside its factors."""
        factors = [
            replace(f, current={name: values[name] for name in f.parameters}) if f.parameters else f
            for f in self.factors
        ]
        return replace(self, factors=factors)

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        return {
            **_SAVED_PART.write(self),
            "factors": [factor.to_state(remove_data) for factor in self.factors],
            "columns": [column.to_state() for column in self.columns],
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Part:
        return cls(
            **_SAVED_PART.read(state),
            factors=[Factor.from_state(factor) for factor in state["factors"]],
            columns=[Column.from_state(column) for column in state["columns"]],
        )


def undefined_term(name: str, cases: Any, remedy: str) -> DataError:
    spline = " A B-spline ends at its bounds: widen lower_bound= and upper_bound=."
    return DataError(
        f"{name} is infinite or undefined in {name_cases(cases)}. Correct the values (a "
        f"logarithm needs positive ones), or {remedy}.{spline * ('bs(' in name)}"
    )


def refuse_pooled_terms(*parts: Part, case: Any = None) -> None:
    """Refuse new data if a term, such as ``x.rank()``, would take its meaning from their rows.

    One that is grouped by the column ``case`` means the same in any table of whole cases.
    """
    ids = id_columns([case])
    for factor in (factor for part in parts for factor in part.factors if not factor.rowwise):
        if not (ids and all(map(factor.uses, ids))):
            raise DataError(
                f"{factor.name} depends on other rows than its own, so it would not mean in this "
                "table what it meant in the fit. Fit again with center() or standardize(), which "
                "keep the fit's mean and spread, or with the term as a column of the table."
            )

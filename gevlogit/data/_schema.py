"""All that reading a table takes: the columns' roles, and what the fit's data taught."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gevlogit._errors import DataError, show, suggest
from gevlogit._storage import SavedFields
from gevlogit._types import Ints
from gevlogit.data._formula import Among, Columns, Factor, Part
from gevlogit.data._ids import id_columns
from gevlogit.data._response import (
    BestWorst,
    CountColumns,
    Counts,
    OneChoice,
    OneShare,
    Ranking,
    Response,
    ShareColumns,
    Shares,
)
from gevlogit.data._roles import Roles
from gevlogit.data._rows import Needs, Rows
from gevlogit.data._values import locate

_SAVED = SavedFields(
    "formula",
    "labels",
    "base",
    "constant",
    "group_levels",
    "label_groups",
    "steady_groups",
    "steady_columns",
    "added",
    "array_names",
    "outside_always",
    "outside_implied",
    "blanks_by_term",
    "nonlinear",
    "kept_columns",
)


@dataclass
class Schema:
    """The coefficient vector runs: attributes, the offset, chooser variables, attributes by
    alternative. Each of the last two kinds has one entry per label, the base's included."""

    roles: Roles
    formula: str
    #: What stands before the formula's "~". `response` says how it is read.
    left_side: Factor
    generic: Part
    chooser: Part
    specific: Part
    #: The alternatives on offer somewhere in the fit's data, and the position of the base.
    labels: list[Any] = field(default_factory=list)
    base: int = 0
    #: The chooser column that is always 1, if any.
    constant: int | None = None
    #: The values of the ``group`` column, or else each label's group; neither for a plain logit.
    group_levels: list[Any] | None = None
    label_groups: dict[Any, int] | None = None
    #: With a ``group`` column, each label's group, if no label is ever in two.
    steady_groups: list[int] | None = None
    #: The columns, among those used only beside others, that never vary within a case.
    steady_columns: list[Any] | None = None
    #: New alternatives, each with the label it is like and a shift in utility.
    added: dict[Any, tuple[Any, float]] = field(default_factory=dict)
    #: The names of ``exog``'s columns, for a model built from arrays.
    array_names: list[str] | None = None
    #: For a response such as ``yes + no``, the count of each label.
    summands: list[Factor] = field(default_factory=list)
    #: Whether the fit's table had no rows for the outside alternative, and whether all its cases
    #: offered it.
    outside_implied: bool = False
    outside_always: bool = True
    #: The parameters inside terms, with their starting values.
    nonlinear: dict[str, float] = field(default_factory=dict)
    #: The variables z of a case's scale, exp(z'γ).
    scale: Part = field(default_factory=Part)
    #: The variables on which a chooser's latent class depends.
    membership: Part = field(default_factory=Part)
    #: Columns that no term uses, but whose missing values dropped cases from the fit's own table.
    kept_columns: list[Any] = field(default_factory=list)
    #: False for a fit saved before format 3, whose table is read as it was then: a blank loses its
    #: case even if the term fills it in, and a column with one value a case is filled down.
    blanks_by_term: bool = True

    def __post_init__(self) -> None:
        self.chooser.by_case = self.scale.by_case = self.membership.by_case = True

    @property
    def response(self) -> Response:
        left, roles = self.left_side, self.roles
        if self.summands:
            return (ShareColumns if roles.shares else CountColumns)(left, roles, self.summands)
        if roles.shares:
            return Shares(left, roles) if roles.long else OneShare(left, roles, [])
        if roles.counts:
            return Counts(left, roles)
        if roles.ranks:
            return Ranking(left, roles)
        attributes = self._attribute_columns()
        if roles.worst is None:
            return OneChoice(left, roles, attributes)
        worst = Factor(str(roles.worst).strip("<>"), "_c0", [(roles.worst, True)], categorical=True)
        return BestWorst(left, roles, attributes, OneChoice(worst, roles, attributes))

    @property
    def inside(self) -> Among | None:
        """The alternatives but the outside one and any added like it; None if there is none."""
        outside = self.roles.outside
        if outside is None:
            return None
        twins = [new for new, (old, _) in self.added.items() if locate([old], [outside])[0] >= 0]
        return Among(self.roles.alt, (outside, *twins))

    @property
    def own_constants(self) -> list[int]:
        """The coefficients of constants in the first part, such as ``only(1, "car")``."""
        factors, columns = self.generic.factors, self.generic.columns
        return [
            k
            for k, c in enumerate(columns)
            if not any(factors[f].columns or factors[f].parameters for f, _ in c.pieces)
        ]

    def with_alternative(self, label: Any, like: Any, shift: float) -> Schema:
        return replace(
            self,
            added={**self.added, label: (like, shift)},
            generic=self.generic.with_twin(label, like, self.roles.alt),
            specific=self.specific.with_twin(label, like, self.roles.alt),
        )

    def without_membership(self) -> Schema:
        return replace(self, membership=Part(), kept_columns=self.membership.data_columns())

    def unweighted(self) -> Schema:
        return replace(self, roles=replace(self.roles, freq_weights=None, sample_weights=None))

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.generic, self.chooser, self.specific, self.scale, self.membership

    def numbered_parts(self) -> list[tuple[int, Part]]:
        """Each part, with the number of its first design column."""
        sizes = [0, self.n_generic, *(len(part.columns) for part in self.parts[1:-1])]
        return list(zip(itertools.accumulate(sizes), self.parts, strict=True))

    @property
    def scale_columns(self) -> range:
        first = self.n_generic + self.n_labelled
        return range(first, first + len(self.scale.columns))

    @property
    def membership_columns(self) -> range:
        first = self.scale_columns.stop
        return range(first, first + len(self.membership.columns))

    @property
    def n_columns(self) -> int:
        return self.membership_columns.stop

    def column_key(self, number: int, parameter: str | None) -> int:
        """Derivatives of the design are numbered on after it, one parameter after another."""
        turn = 0 if parameter is None else 1 + list(self.nonlinear).index(parameter)
        return number + turn * self.n_columns

    @property
    def is_curved(self) -> bool:
        """Whether utility, over its scale, is not linear in the parameters."""
        return bool(self.nonlinear or self.scale.terms)

    def at(self, values: Any) -> Schema:
        """With the parameters inside terms at other values than their starting ones."""
        named = dict(zip(self.nonlinear, map(float, values), strict=True))
        parts = {name: getattr(self, name).at(named) for name in ("generic", "chooser", "specific")}
        return replace(self, **parts) if named else self

    def chooser_columns(self) -> list[Any]:
        """The columns that the formula declares to describe the chooser."""
        names = [name for part in self.parts if part.by_case for name in part.data_columns()]
        return list(dict.fromkeys(names))

    @property
    def factors(self) -> list[Factor]:
        return [factor for part in self.parts for factor in part.factors]

    @property
    def n_generic(self) -> int:
        return len(self.generic.columns) + bool(self.roles.offsets())

    @property
    def n_labelled(self) -> int:
        """Design columns that have a coefficient per alternative."""
        return len(self.chooser.columns) + len(self.specific.columns)

    @property
    def n_coefficients(self) -> int:
        return self.n_generic + self.n_labelled * len(self.labels)

    def coefficients_of(self, labelled_column: int) -> Ints:
        return self.n_generic + labelled_column * len(self.labels) + np.arange(len(self.labels))

    def use_group_column(self, levels: list[Any], homes: dict[Any, Any] | None) -> None:
        self.group_levels = levels
        if homes is not None:
            self.steady_groups = locate([homes[label] for label in self.labels], levels).tolist()

    def find_label(self, label: Any, where: str) -> int:
        (position,) = locate([label], self.labels)
        if position < 0:
            raise DataError(
                f"{where} names {show(label)}, which is not an alternative on offer in the data. "
                + suggest(label, self.labels)
            )
        return int(position)

    def stand_ins(self, alternatives: list[Any]) -> list[Any]:
        """The alternatives, with each added one replaced by the fitted one that it is like."""
        return [self.added[label][0] if label in self.added else label for label in alternatives]

    def reader(self, part: Part, rows: Rows) -> tuple[Columns, Ints]:
        """How to read a part's columns, and the case of each value.

        Chooser variables are read once a case, so their knots and means do not depend on layout.
        """
        if part.by_case:
            return rows.case_column, np.arange(len(rows.cases))
        return rows.column, rows.case

    def _attribute_columns(self) -> list[Any]:
        return self.generic.data_columns() + self.specific.data_columns()

    def _maybe_by_case(self) -> list[Any]:
        """A column alone in a term is an attribute; beside others or in only() it may not be."""
        combined: list[Any] = []
        alone: list[Any] = []
        for part in (self.generic, self.specific):
            for term in part.terms:
                names = {name for f in term for name in part.factors[f].data_columns()}
                named = any(
                    among and not among.others for among in (part.factors[f].among for f in term)
                )
                (combined if len(names) > 1 or named else alone).extend(names)
        steady = combined if self.steady_columns is None else self.steady_columns
        return [name for name in dict.fromkeys(combined) if name not in alone and name in steady]

    def read_among(self) -> dict[Any, Among]:
        """The columns that utility reads for only some alternatives, with those alternatives."""
        roles, every = self.roles, Among(self.roles.alt)
        uses = [(name, f.among or every) for f in self.factors for name in f.data_columns()]
        uses += [(name, self.inside or every) for name in roles.offsets().values()]
        uses += [(name, every) for name in (roles.alt, roles.group, *self.response.data_columns())]
        found: dict[Any, Among] = {}
        for name, among in uses:
            found[name] = found.get(name, among) | among
        return {name: among for name, among in found.items() if not among.is_all}

    def _read_outside(self) -> list[Any]:
        """The columns that ``only()`` reads for the outside alternative: chooser variables."""
        outside = self.roles.outside
        factors = [] if outside is None else self.generic.factors + self.specific.factors
        named = [f for f in factors if f.among is None or f.among.holds([outside])[0]]
        return [name for f in named for name in f.data_columns() if name != self.roles.alt]

    def _readers(self, response: bool) -> dict[Any, list[Factor]]:
        """The columns that only the formula reads, each with the factors that read it."""
        roles, factors = self.roles, self.factors
        if response and not roles.ranks:
            factors += self.summands or [self.left_side]
        readers: dict[Any, list[Factor]] = {}
        for factor in factors:
            for name in factor.data_columns():
                readers.setdefault(name, []).append(factor)
        others = [roles.alt, roles.group, roles.panel, roles.cluster, roles.worst, *roles.weights()]
        others += [*roles.offsets().values(), *roles.availabilities().values(), *self.kept_columns]
        return {name: factors for name, factors in readers.items() if name not in others}

    def needs(self, response: bool, present: list[Any] | None = None) -> Needs:
        """What to read. For new data, ``present`` lists its columns: weights are then optional."""
        roles = self.roles
        by_case = dict.fromkeys(self._read_outside(), "read for the outside alternative")
        by_case |= dict.fromkeys(self.scale.data_columns(), "in scale_by")
        by_case |= dict.fromkeys(self.membership.data_columns(), "in membership")
        by_case |= dict.fromkeys(self.chooser.data_columns(), "a chooser variable")
        by_case.update({w: "a weight" for w in roles.weights() if present is None or w in present})
        if present is None:
            by_case = dict.fromkeys(self.kept_columns, "in membership") | by_case
        chooser_id = roles.cluster if roles.panel is None else roles.panel
        if chooser_id is not None and present is None:
            # It is checked first, since cases that span choosers make the others vary too.
            by_case = {chooser_id: ""} | by_case | {chooser_id: "the panel"}
        by_row = [roles.alt, roles.group]
        # An offset may be missing where its alternative is not on offer.
        optional = roles.availabilities()
        by_row += [name for label, name in roles.offsets().items() if label not in optional]
        by_row += self._attribute_columns()
        if response:
            by_row += self.response.complete_columns()
        by_row += optional.values()
        return Needs(
            case=roles.case,
            alt=roles.alt,
            available=roles.available if roles.long else None,
            by_row=list(dict.fromkeys(name for name in by_row if name is not None)),
            by_case=by_case,
            maybe_by_case=self._maybe_by_case(),
            missing=roles.missing,
            response=self.response.data_columns() if response else [],
            group=roles.group,
            new_data=present is not None,
            outside=roles.outside,
            read_among={n: among for n, among in self.read_among().items() if n not in by_case},
            steady=self.steady_columns or [],
            some_row=self.response.partial_columns() if response else [],
            panel=chooser_id if present is None else None,
            readers=self._readers(response) if self.blanks_by_term else {},
            fill_if_once=[] if self.blanks_by_term else self._maybe_by_case(),
            labelled=bool(self.chooser.intercept or self.chooser.terms or self.specific.terms),
            imply_outside=self.outside_always,
        )

    def used_columns(self) -> list[Any]:
        """A joint id is listed by its own name, and by its columns'."""
        needs = self.needs(response=True)
        names = [
            needs.case,
            needs.available,
            *needs.by_row,
            *needs.by_case,
            *self.roles.offsets().values(),
            *self.response.data_columns(),
        ]
        names += id_columns([self.roles.case, self.roles.panel, self.roles.cluster])
        return [name for name in dict.fromkeys(names) if name is not None]

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        return {
            **_SAVED.write(self),
            "roles": self.roles.to_state(),
            "response": self.left_side.to_state(remove_data),
            "summands": [factor.to_state(remove_data) for factor in self.summands],
            "generic": self.generic.to_state(remove_data),
            "chooser": self.chooser.to_state(remove_data),
            "specific": self.specific.to_state(remove_data),
            "scale": self.scale.to_state(remove_data),
            "membership": self.membership.to_state(remove_data),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Schema:
        if "blanks_by_term" not in state:
            state = {
                **state,
                "blanks_by_term": False,
                "outside_implied": "implied" in state.get("outside_signs", []),
                "roles": {**state["roles"], "repeated": state.get("has_repeats", False)},
            }
        return cls(
            **_SAVED.read(state),
            roles=Roles.from_state(state["roles"]),
            left_side=Factor.from_state(state["response"]),
            summands=[Factor.from_state(factor) for factor in state.get("summands", [])],
            generic=Part.from_state(state["generic"]),
            chooser=Part.from_state(state["chooser"]),
            specific=Part.from_state(state["specific"]),
            scale=Part.from_state(state["scale"]) if "scale" in state else Part(),
            membership=Part.from_state(state["membership"]) if "membership" in state else Part(),
        )

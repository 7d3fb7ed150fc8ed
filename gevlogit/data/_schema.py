"""All that reading a table takes: the columns' roles, and what the fit's data taught."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gevlogit._errors import DataError, show, suggest
from gevlogit._types import Ints
from gevlogit.data._factor import Factor
from gevlogit.data._formula import Part
from gevlogit.data._rows import Needs
from gevlogit.data._values import locate


@dataclass
class Roles:
    """The user's columns. With one row per chooser, ``available`` and ``offset`` are dicts."""

    case: Any = None
    alt: Any = None
    available: Any = None
    offset: Any = None
    freq_weights: Any = None
    sample_weights: Any = None
    #: Each row's nest or position.
    group: Any = None
    panel: Any = None
    counts: bool = False
    missing: str = "drop"

    @property
    def long(self) -> bool:
        return self.alt is not None

    def weights(self) -> list[Any]:
        return [name for name in (self.freq_weights, self.sample_weights) if name is not None]

    def offsets(self) -> dict[Any, Any]:
        """Offset columns by alternative; the key None stands for all of them."""
        if isinstance(self.offset, dict):
            return self.offset
        return {} if self.offset is None else {None: self.offset}


@dataclass
class Schema:
    """The coefficient vector runs: attributes, the offset, chooser variables, attributes by
    alternative. Each of the last two kinds has one entry per label, the base's included."""

    roles: Roles
    formula: str
    response: Factor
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
    #: Whether some of the fit's cases hold an alternative on several rows.
    has_repeats: bool = False

    @property
    def parts(self) -> tuple[Part, Part, Part]:
        return self.generic, self.chooser, self.specific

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

    @property
    def summand_labels(self) -> list[Any]:
        return [f.columns[0][0] if f.is_column else f.name for f in self.summands]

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

    def needs(self, response: bool, present: list[Any] | None = None) -> Needs:
        """What to read. For new data, ``present`` lists its columns: weights are then optional."""
        roles = self.roles
        by_case = dict.fromkeys(self.chooser.data_columns(), "a chooser variable")
        by_case.update({w: "a weight" for w in roles.weights() if present is None or w in present})
        if roles.panel is not None and present is None:
            by_case[roles.panel] = "the panel"
        by_row = [roles.alt, roles.group]
        # An offset or a count may be missing where its alternative is not on offer.
        optional = roles.available if isinstance(roles.available, dict) else {}
        by_row += [name for label, name in roles.offsets().items() if label not in optional]
        by_row += self.generic.data_columns() + self.specific.data_columns()
        if response:
            counts = zip(self.summand_labels, self.summands, strict=True)
            needed = [f for label, f in counts if label not in optional]
            for factor in needed if self.summands else [self.response]:
                by_row += [name for name, _ in factor.columns]
        if isinstance(roles.available, dict):
            by_row += roles.available.values()
        # A column that stands alone in a term is an attribute; beside others it may not be.
        combined: list[Any] = []
        alone: list[Any] = []
        for part in (self.generic, self.specific):
            for term in part.terms:
                names = {name for f in term for name, _ in part.factors[f].columns}
                (combined if len(names) > 1 else alone).extend(names)
        steady = combined if self.steady_columns is None else self.steady_columns
        return Needs(
            roles.case,
            roles.alt,
            roles.available if roles.long else None,
            list(dict.fromkeys(name for name in by_row if name is not None)),
            by_case,
            [name for name in dict.fromkeys(combined) if name not in alone and name in steady],
            roles.missing,
            self.response.columns[0][0] if response and not self.summands else None,
            roles.group,
            new_data=present is not None,
        )

    def used_columns(self) -> list[Any]:
        needs = self.needs(response=True)
        names = [
            needs.case,
            needs.available,
            *needs.by_row,
            *needs.by_case,
            *self.roles.offsets().values(),
            *(name for name, _ in self.response.columns),
        ]
        return [name for name in dict.fromkeys(names) if name is not None]

    def to_state(self) -> dict[str, Any]:
        nested = ("response", "generic", "chooser", "specific")
        state = {**vars(self), "roles": vars(self.roles)}
        state["summands"] = [factor.to_state() for factor in self.summands]
        return {**state, **{name: getattr(self, name).to_state() for name in nested}}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Schema:
        parts = {name: Part.from_state(state[name]) for name in ("generic", "chooser", "specific")}
        roles, response = Roles(**state["roles"]), Factor.from_state(state["response"])
        summands = [Factor.from_state(factor) for factor in state.get("summands", [])]
        return cls(**{**state, **parts, "roles": roles, "response": response, "summands": summands})

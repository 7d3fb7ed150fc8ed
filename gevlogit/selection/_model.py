"""The model of an outcome: its first stage, its correction, its formula and its data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, IdentificationError, check_option, first_few, show
from gevlogit._findings import Note
from gevlogit._storage import SavedFields, Trimmed, find
from gevlogit._types import Floats, Ints
from gevlogit.data._formula import Part
from gevlogit.data._formula._factor import Factor
from gevlogit.data._ids import id_columns
from gevlogit.data._values import label_index
from gevlogit.estimation._fit import fit_of
from gevlogit.selection._attributes import Attributes, find_attributes
from gevlogit.selection._binary_stage import BinaryStage
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._choice_stage import ChoiceStage
from gevlogit.selection._corrections import Correction
from gevlogit.selection._first_stage import FirstStage
from gevlogit.selection._least_squares import CollinearError, LeastSquares
from gevlogit.selection._outcome_table import OutcomeTable
from gevlogit.selection._sample import Regime, read_regimes, used_columns

_SAVED = SavedFields(
    "formula",
    "case",
    "array_names",
    "codes",
    "notes",
    "binary",
    "method",
    "correction_asked",
    "first_params",
    "legacy",
)
_SAVED_CORRECTION = SavedFields("name", "degree")


def refuse_correction(correction: Correction, what: str) -> ValueError:
    return ValueError(
        f"{what} uses Lee's likelihood, which does not go with correction={correction.name!r}. "
        "Leave correction out, or pass 'lee'."
    )


def check_names(part: Part, taken: list[str], whose: str) -> None:
    if clash := {column.name for column in part.columns} & set(taken):
        raise DataError(f"{first_few(clash)} is {whose} name. Rename that column.")


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    first: FirstStage
    correction: Correction
    formula: str
    outcome: Factor
    #: The outcome's own regressors.
    part: Part
    #: The regimes, as positions in the first stage's labels.
    codes: list[int]
    table: pd.DataFrame | None
    #: The table's column of case ids; None stands for its index.
    case: Any
    array_names: list[str] | None
    notes: list[Note]
    #: Whether the outcome is a probit's.
    binary: bool = False
    #: What the parameters are for: "two-step" or "ml".
    method: str = "two-step"
    #: False where the correction is only the default, which maximum likelihood may replace.
    correction_asked: bool = True
    #: The first stage's parameters, where they were estimated with the outcome's.
    first_params: Floats | None = None
    #: None in a file of release 0.1.0, which did not record them.
    known_attributes: Attributes | None = None
    #: The first stage's column ``case``, if it has one but knows its cases by its index.
    first_keys: pd.Index | None = None
    #: True in a file of release 0.2.0 or before, which must read its own table as its fit did.
    legacy: bool = True

    def _changed(self, *cached: str, **changes: Any) -> OutcomeModel:
        """Matching a large table is slow, so the new model keeps that, and any ``cached``."""
        model = replace(self, **changes)
        kept = {"outcomes", "regimes", "constant", *cached} & set(vars(self))
        vars(model).update({name: vars(self)[name] for name in kept})
        return model

    def for_method(self, method: str | None) -> OutcomeModel:
        """The model as that method fits it; None stands for its own."""
        method = self.method if method is None else method
        check_option("method", method, ("two-step", "ml"))
        if self.binary and method != "ml":
            raise ValueError(
                "outcome='binary' is fitted by maximum likelihood only. Leave method out, or pass "
                "outcome='linear' for a linear probability model by two steps."
            )
        if method == "ml":
            check_names(self.part, ["sigma", "rho"][self.binary :], "a parameter's")
        if method == "ml" and self.correction.name != "lee":
            if self.correction_asked:
                raise refuse_correction(self.correction, "method='ml'")
            return self._changed(correction=Correction.named("lee"), method=method)
        if method == "two-step":
            # The default correction was not checked before the method was known.
            self.first.correction(self.correction)
        if self.first_params is not None:
            return self._changed(method=method, first_params=None)
        if method == self.method:
            return self
        return self._changed("choice_sets", "regressions", method=method)

    def with_first_params(self, params: Floats) -> OutcomeModel:
        return self._changed(first_params=params)

    def check_values(self, coefficients: Floats, name: str) -> None:
        """Refuse a σ or a ρ that the likelihood cannot have."""
        if self.method != "ml":
            return
        added = coefficients[self.positions[:, len(self.part.columns) :]]
        sigma, rho = added[:, :-1], added[:, -1]
        if not (np.isfinite(coefficients).all() and (sigma > 0).all() and (abs(rho) < 1).all()):
            raise ValueError(f"{name} must be finite, with sigma above 0 and rho within (-1, 1).")

    @property
    def alternatives(self) -> pd.Index:
        return label_index([self.first.labels[code] for code in self.codes])

    def regressor_names(self, code: int) -> list[str]:
        own = [column.name for column in self.part.columns]
        return own + self.correction.names(self.first.labels, code)

    def names_in(self, code: int) -> list[str]:
        """A regime's parameters."""
        names = self.regressor_names(code)
        return [*names[:-1], *["sigma", "rho"][self.binary :]] if self.method == "ml" else names

    @property
    def rho_names(self) -> list[str]:
        """A regime's correlations."""
        if self.correction.every_shock:
            return [f"rho[{label}]" for label in self.first.labels]
        return ["rho"]

    def suffix(self, code: int) -> str:
        """What ends the names of a regime's parameters."""
        return f"[{self.first.labels[code]}]" if len(self.codes) > 1 else ""

    @property
    def param_names(self) -> list[str]:
        return [name + self.suffix(k) for k in self.codes for name in self.names_in(k)]

    @property
    def positions(self) -> Ints:
        """As (regime, regressor), where each coefficient stands among the parameters."""
        return np.arange(len(self.param_names)).reshape(len(self.codes), -1)

    @property
    def terms(self) -> dict[str, list[int]]:
        """For each term of the formula and for the correction, its positions in each regime."""
        own: list[Any] = [column.term for column in self.part.columns]
        n_added = self.positions.shape[1] - len(own)
        # That σ is zero is no hypothesis.
        own += [None, "rho"][self.binary :] if self.method == "ml" else ["lambda"] * n_added
        found: dict[str, list[int]] = {}
        for code, positions in zip(self.codes, self.positions.tolist(), strict=True):
            for k, position in enumerate(positions):
                if own[k] is not None:
                    found.setdefault(own[k] + self.suffix(code), []).append(position)
        return found

    @cached_property
    def outcomes(self) -> OutcomeTable:
        if self.table is None:
            raise DataError(
                "This result holds no data: it was saved with remove_data=True. Pass a table where "
                "the call takes one, or fit the model again."
            )
        used = used_columns(self.outcome, self.part)
        ids = replace(self.first.observed.ids, keys=self.first_keys)
        return OutcomeTable(self.table, ids, self.case, used)

    @cached_property
    def attributes(self) -> Attributes:
        if self.known_attributes is not None or self.table is None:
            return self.known_attributes or Attributes()
        return find_attributes(self.first, self.outcomes, self.part.data_columns())

    @cached_property
    def regimes(self) -> list[Regime]:
        return read_regimes(
            self.first, self.outcomes, self.outcome, self.part, self.codes, not self.legacy
        )

    @cached_property
    def choice_sets(self) -> ChoiceSets:
        return self.at_estimates(self.first.read(None, self.correction.every_shock)[1])

    def at_estimates(self, sets: ChoiceSets) -> ChoiceSets:
        return sets if self.first_params is None else sets.at(self.first_params)

    @cached_property
    def constant(self) -> int | None:
        """The position of a regressor that is 1 in every regime."""
        ones = np.all([(regime.x == 1).all(axis=0) for regime in self.regimes], axis=0)
        return int(ones.argmax()) if ones.any() else None

    def regress(self, regime: Regime, weights: Floats, params: Any = None) -> LeastSquares:
        """On the cases that have weight, with the correction at the first stage's ``params``."""
        own = weights[regime.cases] > 0
        terms = self.choice_sets.terms(self.correction, regime.cases[own], regime.code, params)
        design = np.column_stack([regime.x[own], self.correction.regressors(terms, regime.code)])
        if len(design) <= design.shape[1]:
            raise CollinearError(np.arange(design.shape[1]))
        return LeastSquares(design, regime.y[own], weights[regime.cases[own]], self.constant)

    @cached_property
    def regressions(self) -> list[tuple[Regime, LeastSquares]]:
        """The second step in each regime. An unidentified model is refused here."""
        return [(regime, self._checked_regression(regime)) for regime in self.regimes]

    def _checked_regression(self, regime: Regime) -> LeastSquares:
        names, n = self.regressor_names(regime.code), len(regime.cases)
        if n <= len(names):
            raise DataError(
                f"Only {n:,} of those who chose {show(regime.label)} have an outcome, for "
                f"{len(names):,} coefficients. Use fewer terms, or correction='own' or 'lee', or "
                "leave that regime out with alternative=."
            )
        try:
            return self.regress(regime, self.first.observed.weights)
        except CollinearError as error:
            involved = [names[k] for k in error.columns]
            fault = "are collinear" if len(involved) > 1 else "does not vary"
            remedy = (
                "The first stage needs a variable with more values that the outcome equation "
                "lacks; or use a correction with fewer terms, such as 'own' or 'lee'."
                if error.columns[-1] >= regime.x.shape[1]
                else "Remove a term, merge rare levels, or fit that regime alone with alternative=."
            )
            raise IdentificationError(
                f"Among those who chose {show(regime.label)}, {first_few(involved, 8)} {fault}. "
                + remedy
            ) from None

    def without_data(self) -> OutcomeModel:
        names = Attributes(self.attributes.names)
        return replace(
            self,
            first=self.first.without_data(),
            table=None,
            known_attributes=names,
            first_keys=None,
        )

    def to_state(self, remove_data: bool, clusters: Any = None) -> dict[str, Any]:
        """``clusters`` names a column, or several, to keep beside those that the model uses."""
        bare = remove_data or self.table is None
        used = [
            *used_columns(self.outcome, self.part),
            *id_columns([self.case, clusters]),
            self.first.alt,
            self.first.available,
        ]
        return {
            **_SAVED.write(self),
            "first": self.first.to_state(remove_data),
            "correction": _SAVED_CORRECTION.write(self.correction),
            "outcome": self.outcome.to_state(bare),
            "part": self.part.to_state(bare),
            "table": None if bare else Trimmed(self.table, used),
            "attributes": self.attributes.names,
            "attribute_table": None if bare else self.attributes.table,
            "first_keys": None if bare else self.first_keys,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> OutcomeModel:
        choice = fit_of(state["first"].get("choice"))
        names = state.get("attributes")
        return cls(
            first=BinaryStage.from_state(state["first"]) if choice is None else ChoiceStage(choice),
            correction=Correction(**_SAVED_CORRECTION.read(state["correction"])),
            outcome=Factor.from_state(state["outcome"]),
            part=Part.from_state(state["part"]),
            table=state["table"],
            known_attributes=None if names is None else Attributes(names, state["attribute_table"]),
            first_keys=state.get("first_keys"),
            **_SAVED.read(state),
        )


def __getattr__(name: str) -> Any:
    """A `SelectionModel` pickled by release 0.1.0 looks for its class in this module."""
    if name != "SelectionModel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return find("gevlogit", name)

"""Welfare by labelled case and alternative, with standard errors, and how it is saved."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError, check_option, show, suggest
from gevlogit._figures import positions_in_order
from gevlogit._findings import Note
from gevlogit._limits import check_cells
from gevlogit._storage import Saveable
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._ids import append_level
from gevlogit.data._repeats import blank_unlike_copies, number_copies
from gevlogit.estimation._fit import Fit, fit_of
from gevlogit.inference._doubts import doubts
from gevlogit.specification._order import ordered_labels
from gevlogit.welfare._arrays import points
from gevlogit.welfare._distribution import Cases, Distribution
from gevlogit.welfare._policy import Policy, labelled_cases
from gevlogit.welfare._standard_errors import deviations
from gevlogit.welfare._tails import finite_moments
from gevlogit.welfare._welfare import Welfare


@dataclass
class _SlotLabels:
    """What the slots stand for. ``used`` marks those on offer before or after the policy."""

    cases: pd.Index
    alternatives: pd.Index
    codes: Ints
    used: Bools
    n_draws: int
    linear: bool
    #: The labels in the order in which a figure shows them, where the model has one.
    order: list[Any] | None = None

    @property
    def has_copies(self) -> bool:
        """Whether some alternative is in several slots of a case, whose probabilities add up."""
        case, size = np.nonzero(self.used)[0], (len(self.cases), len(self.alternatives))
        return number_copies(case, self.codes[self.used], *size) is not None

    def of(self, policy: Policy | None, measure: str) -> Cases:
        """The cases. Their tables are read on demand, so saved answers need no working formula."""
        return labelled_cases(
            lambda cases: (policy or _no_data()).utility(cases),
            self.cases,
            self.n_draws,
            self.used.shape[1],
            measure,
            self.linear,
        )


class WelfareResults(Saveable, Welfare, kind="welfare"):
    """What `ChoiceResults.welfare` returns: a `gevlogit.welfare.Welfare` with labelled answers.

    An answer by case is a Series, and one by alternative a DataFrame of cases × alternatives. One
    by pair has the rows (case, choice before) and a column for each choice after. Population
    figures are weighted as the table before the policy is.

    Saved with ``remove_data=True``, it keeps the case labels, `mean`, `std`, `logsum`, `population`
    and `summary`, and the transitions and atoms if they had been asked for.

    Examples
    --------
    >>> import gevlogit as gl
    >>> trips = gl.datasets.load_travel_mode()
    >>> fit = gl.MNLogit.from_formula(
    ...     "choice ~ gcost + wait", trips, case="individual", alt="mode"
    ... ).fit()
    >>> toll = trips.assign(gcost=trips["gcost"] + 10 * (trips["mode"] == "car"))
    >>> fit.welfare(toll, cost="gcost").quantile([0.05, 0.95]).loc[1].round(6).tolist()
    [-10.0, 0.0]
    """

    def __init__(
        self, distribution: Distribution, measure: str, layout: _SlotLabels, policy: Policy | None
    ) -> None:
        super().__init__(distribution, measure, (len(layout.cases),))
        self._layout, self._stored_policy = layout, policy

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value no greater than ``x``, by case.

        A number, or a Series indexed by case, gives a Series. A list gives a column for each entry.
        """
        return self._at(self._distribution.cdf, "x", x)

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the part that is not atoms, by case. ``x`` is read as `cdf` reads it.

        It integrates to one less the probabilities of `atoms`. Where it jumps, as at an atom, the
        value is its limit from the right.
        """
        return self._at(self._distribution.pdf, "x", x)

    def quantile(self, q: ArrayLike) -> Any:
        """The least x with ``cdf(x) ≥ q``, by case. ``q`` is read as `cdf` reads ``x``."""
        return self._at(self._distribution.quantile, "q", q)

    def transitions(self, *, compensated: bool = True, by_case: bool = False) -> pd.DataFrame:
        """The share of the population that makes each choice before (rows) and after (columns).

        Parameters
        ----------
        compensated : bool
            If False, the ordinary transitions, in which no money changes hands.
        by_case : bool
            Give each case's probabilities instead.
        """
        check_option("by_case", by_case, (True, False))
        check_option("compensated", compensated, (True, False))
        if by_case:
            return self._label(self._transitions(compensated), "probability")
        return self._distribution.recall(
            f"transitions {compensated}",
            lambda: self._pooled_transitions(compensated, self._weights),
        ).copy()

    def compensated_shares(self, *, by_case: bool = False) -> Any:
        """The share of the population that makes each compensated choice; or by case."""
        check_option("by_case", by_case, (True, False))
        shares = self._distribution.compensated_shares
        return self._label(shares, "share") if by_case else self._pool(shares).rename("share")

    def _at(self, function: Callable[[Floats], Floats], name: str, values: ArrayLike) -> Any:
        cases = self._layout.cases
        if isinstance(values, pd.Series):
            return self._label(
                function(points(name, self._per_case(name, values))[:, None])[:, 0], name
            )
        array = points(name, values)
        if array.ndim > 1:
            raise ValueError(f"{name} must be a number, a list, or a Series indexed by case.")
        check_cells(f"A table of cases by {name}", (len(cases), array.size), "Ask for fewer.")
        found = function(np.broadcast_to(array, (len(cases), array.size)))
        if array.ndim:
            return pd.DataFrame(found, index=cases, columns=pd.Index(array, name=name))
        return self._label(found[:, 0], float(array))

    @property
    def _policy(self) -> Policy:
        return self._stored_policy or _no_data()

    @property
    def _weights(self) -> Floats:
        return self._distribution.recall("weights", lambda: self._policy.scenarios[0].weights)

    @property
    def _alternatives(self) -> pd.Index:
        return self._layout.alternatives

    @property
    def _codes(self) -> Ints:
        return self._layout.codes

    def _in_order(self, labels: pd.Index) -> Ints:
        return positions_in_order(labels, self._layout.order)

    def _notes(self) -> list[Note]:
        def write() -> list[Note]:
            policy = self._policy
            found = policy_notes(policy.fit, policy.unaffordable(), policy.linear, policy.notes())
            # A result that an older release saved may hold a note on its draws.
            return found + self._distribution.answers.get("simulation", [])

        return self._distribution.recall("notes", write)

    def _label(self, values: Floats, name: Hashable, fill: float = 0.0) -> Any:
        layout = self._layout
        if values.ndim == 1:
            return pd.Series(values, index=layout.cases, name=name, copy=True)
        index, columns = layout.cases, layout.alternatives
        used, codes = layout.used, layout.codes
        row = np.arange(len(index))
        if values.ndim == 3:
            case, slot = np.nonzero(used)
            row, pairs = pd.factorize(case * len(columns) + codes[case, slot].astype(np.int64))
            case_of, label_of = np.divmod(pairs, len(columns))
            index = append_level(index[case_of], columns[label_of].rename("before"))
            values, used, codes = values[case, slot], used[case], codes[case]
            columns = columns.rename("after")
        shape = (len(index), len(columns))
        check_cells("A table by case and alternative", shape, "Pass fewer cases.")
        wide, cells = np.full(shape, fill), (row[np.nonzero(used)[0]], codes[used])
        if not layout.has_copies:
            wide[cells] = values[used]
        elif fill == 0:
            np.add.at(wide, cells, values[used])
        else:
            wide[cells] = values[used]
            blank_unlike_copies(wide, cells, values[used], layout.cases)
        return pd.DataFrame(wide, index=index, columns=columns)

    def _label_means(self, mass: Floats, means: Floats) -> Any:
        if not self._layout.has_copies:
            return super()._label_means(mass, means)
        sums = mass * np.where(mass > 0, means, 0.0)
        return self._label(sums, self.measure) / self._label(mass, self.measure)

    def _per_case(self, name: str, values: Any) -> pd.Series:
        cases = self._layout.cases
        if np.ndim(values) == 0:
            rows = self._policy.scenarios[0].sample.rows
            return pd.Series(rows.by_case(values, f"given as {name}="), name=values)
        if isinstance(values, list) and len(values) != len(cases) and {*map(type, values)} == {str}:
            raise DataError(f"{name}= takes one column. Combine several into one column first.")
        if not isinstance(values, pd.Series):
            return super()._per_case(name, values)
        if values.index.equals(cases):
            return values
        if len(values) != len(cases) or not (cases.is_unique and cases.isin(values.index).all()):
            raise DataError(
                f"{name} must be indexed by the {len(cases):,} cases, as the answers are. For a "
                "column of the table, pass its name."
            )
        return values.reindex(cases)

    def _position(self, case: Any) -> Any:
        cases = self._layout.cases
        if case not in cases:
            raise DataError(f"There is no case {show(case)}. {suggest(case, cases[:1000])}")
        return cases.get_loc(case)

    def _deviations(self) -> list[Floats]:
        return self._distribution.recall(
            "deviations", lambda: deviations(self._policy, self._distribution)
        )

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        policy, stored = self._stored_policy, None
        if policy is not None and remove_data:
            self.summary()
            self._distribution.moments  # noqa: B018 (worked out while the data are still here)
        elif policy is not None:
            light = policy.fit.without_data()
            stored = {"fit": light, "tables": policy.used_tables(), "column": policy.column}
        return {
            "measure": self.measure,
            "tol": self.tol,
            "layout": vars(self._layout),
            "answers": self._distribution.answers,
            "policy": stored,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> WelfareResults:
        layout, measure, stored = _SlotLabels(**state["layout"]), state["measure"], state["policy"]
        policy = stored and Policy(
            cast(Fit, fit_of(stored["fit"])),
            tuple(stored["tables"]),
            stored["column"],
            layout.linear,
            measure,
        )
        distribution = Distribution(layout.of(policy, measure), state["tol"], None)
        distribution.answers = state["answers"]
        return cls(distribution, measure, layout, policy)


def _no_data() -> Policy:
    raise DataError(
        "This needs the data, and the result was saved with remove_data=True. Save it whole, or "
        "call welfare() on the fit again."
    )


def parts_of_results(
    policy: Policy, tol: float, progress: bool | None
) -> tuple[Distribution, str, _SlotLabels, Policy]:
    """The arguments of `WelfareResults`."""
    before, after = policy.scenarios
    used = before.offered | after.offered
    codes = np.where(used, before.labels, 0)
    order = ordered_labels(before.schema, before.model.nesting)
    layout = _SlotLabels(
        before.cases, before.alternatives, codes, used, before.n_draws, policy.linear, order
    )
    distribution = Distribution(layout.of(policy, policy.measure), tol, progress)
    if before.tastes.is_simulated:
        distribution.answers["finite_moments"] = finite_moments(policy)
    return distribution, policy.measure, layout, policy


def policy_notes(fit: Fit, unaffordable: int, linear: bool, of_choosers: list[Note]) -> list[Note]:
    """The notes of a summary on the fit and the policy. ``of_choosers`` are `Policy.notes`."""
    notes: list[Note] = ["Standard errors are for the parameters; the cases are taken as given."]
    if unaffordable:
        notes.append(
            f"Rows not on offer because utility is undefined at that income: {unaffordable:,}."
        )
    if linear:
        notes.append("Utility is linear in money, so the log-sum is exact.")
    return [*notes, *of_choosers, *doubts(fit)]

"""Welfare by labelled case and alternative, with standard errors, and how it is saved."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_option, show, suggest, warn
from gevlogit._figures import positions_in_order
from gevlogit._progress import Progress
from gevlogit._storage import Saveable
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._limits import check_cells
from gevlogit.data._table import snapshot
from gevlogit.estimation._fit import Fit, fit_of
from gevlogit.inference._doubts import doubts, require_distribution, warn_if_unsound
from gevlogit.inference._parameter_draws import draw_parameters
from gevlogit.specification._order import ordered_labels
from gevlogit.welfare import _outset
from gevlogit.welfare._arrays import points
from gevlogit.welfare._law import Law
from gevlogit.welfare._policy import Policy, make_problem
from gevlogit.welfare._welfare import Welfare

_LARGE_SIMULATION_ERROR = 0.02


@dataclass
class _Layout:
    """What the slots stand for. ``used`` marks those on offer before or after the policy."""

    cases: pd.Index
    alternatives: pd.Index
    codes: Ints
    used: Bools
    n_draws: int
    linear: bool
    #: The labels in the order in which a figure shows them, where the model has one.
    order: list[Any] | None = None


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

    def __init__(self, law: Law, measure: str, layout: _Layout, policy: Policy | None) -> None:
        super().__init__(law, measure, (len(layout.cases),))
        self._layout, self._stored_policy = layout, policy

    @classmethod
    def _analyse(cls, policy: Policy, tol: float, progress: bool | None) -> WelfareResults:
        before, after = policy.scenarios
        law = Law(policy.problem(), tol, progress)
        policy.check()
        used = before.offered | after.offered
        codes = np.where(used, before.labels, 0)
        order = ordered_labels(before.schema, before.model.nesting)
        layout = _Layout(
            before.cases, before.alternatives, codes, used, law.n_draws, policy.linear, order
        )
        results = cls(law, policy.measure, layout, policy)
        results._examine()
        warn_if_unsound(policy.fit)
        if law.n_draws > 1 and not results._doubt:
            law.answers["simulation"] = [_simulation_note(policy.simulation_error())]
        return results

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value no greater than ``x``, by case.

        A number, or a Series indexed by case, gives a Series. A list gives a column for each entry.
        """
        return self._at(self._law.cdf, "x", x)

    def quantile(self, q: ArrayLike) -> Any:
        """The least x with ``cdf(x) ≥ q``, by case. ``q`` is read as `cdf` reads ``x``."""
        return self._at(self._law.quantile, "q", q)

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
        pairs = self._transitions(compensated)
        return self._label(pairs, "probability") if by_case else self._pool(pairs)

    def compensated_shares(self, *, by_case: bool = False) -> Any:
        """The share of the population that makes each compensated choice; or by case."""
        check_option("by_case", by_case, (True, False))
        shares = self._compensated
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
    def _mean(self) -> Floats:
        return self._mean_of(self._law)

    def _mean_of(self, law: Law) -> Floats:
        return _outset.logsum(law) if self._layout.linear else law.moments[0]

    @property
    def _compensated(self) -> Floats:
        if self._layout.linear:
            # Money then moves every utility alike, and changes no choice.
            return _outset.actual_shares(self._law)[self.measure == "cv"]
        return super()._compensated

    @property
    def _weights(self) -> Floats:
        return self._law.recall("weights", lambda: self._policy.scenarios[0].weights)

    @property
    def _alternatives(self) -> pd.Index:
        return self._layout.alternatives

    @property
    def _codes(self) -> Ints:
        return self._layout.codes

    def _in_order(self, labels: pd.Index) -> Ints:
        return positions_in_order(labels, self._layout.order)

    def _can_reach_zero(self) -> bool:
        return self._policy.can_reach_zero()

    def _notes(self) -> list[str]:
        def write() -> list[str]:
            count = self._policy.unaffordable()
            notes = {
                "Standard errors are for the parameters; the cases are taken as given.": True,
                f"Rows not on offer because utility is undefined at that income: {count:,}.": count,
                "Utility is linear in money, so the log-sum is exact.": self._policy.linear,
            }
            found = [note for note, applies in notes.items() if applies]
            found += self._policy.base_notes() + doubts(self._policy.fit)
            return found + self._law.answers.get("simulation", [])

        return self._law.recall("notes", write)

    def _label(self, values: Floats, name: Hashable, fill: float = 0.0) -> Any:
        layout = self._layout
        if values.ndim == 1:
            return pd.Series(values, index=layout.cases, name=name, copy=True)
        index, columns = layout.cases, layout.alternatives
        used, codes = layout.used, layout.codes
        if values.ndim == 3:
            case, slot = np.nonzero(used)
            levels = [index[case], columns[codes[case, slot]]]
            index = pd.MultiIndex.from_arrays(levels, names=[index.name, "before"])
            values, used, codes = values[case, slot], used[case], codes[case]
            columns = columns.rename("after")
        shape = (len(index), len(columns))
        check_cells("A table by case and alternative", shape, "Pass fewer cases.")
        wide = np.full(shape, fill)
        wide[np.nonzero(used)[0], codes[used]] = values[used]
        return pd.DataFrame(wide, index=index, columns=columns)

    def _per_case(self, name: str, values: Any) -> pd.Series:
        cases = self._layout.cases
        if np.ndim(values) == 0:
            return pd.Series(
                self._policy.scenarios[0].sample.rows.by_case(values, name), name=values
            )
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
        return self._law.recall("deviations", self._differentiate)

    def _differentiate(self) -> list[Floats]:
        """Move the parameters along each column of the covariance's square root."""
        policy, law = self._policy, self._law
        fit = policy.fit
        parameters = fit.parameters
        if (fit.undefined & ~np.isin(parameters.free, fit.held)).any():
            return [np.full((law.n_cases, 1), np.nan)] * 3

        means = np.empty((law.n_cases, fit.root.shape[1]))
        step = max(1e-4, law.tol**0.5)
        with Progress("Standard errors", means.shape[1], law.progress) as bar:
            for k, column in enumerate(fit.full_root.T):
                moved = Law(policy.problem(fit.full + step * column), law.tol, False)
                with np.errstate(invalid="ignore"):
                    means[:, k] = (self._mean_of(moved) - self._mean) / step
                bar.advance()
        return [means, *self._share_deviations().swapaxes(0, 1)]

    def _share_deviations(self) -> Floats:
        """Those of the shares who gain and lose, as (cases, 2, errors).

        The shares jump where an alternative turns from better to worse, which a derivative does
        not see. So if the estimates leave that open, the parameters are drawn.
        """
        policy, law = self._policy, self._law
        full, parameters, root = (
            policy.fit.full,
            policy.fit.parameters,
            policy.fit.root,
        )
        drawn = policy.sign_is_in_doubt()
        if drawn:
            size = law.n_cases * law.n_draws * law.problem.n_slots
            vectors = draw_parameters(parameters, full, root, 256 if size < 2**16 else 64)
        else:
            vectors = np.vstack([full, full + 1e-6 * (parameters.affine[1] @ root).T])
        shares = np.empty((law.n_cases, 2, len(vectors)))
        with Progress("Standard errors", len(vectors), law.progress) as bar:
            for k, vector in enumerate(vectors):
                shares[:, :, k] = policy.gains_and_losses(vector)
                bar.advance()
        if drawn:
            return (shares - shares.mean(axis=2, keepdims=True)) / np.sqrt(len(vectors))
        return (shares[:, :, 1:] - shares[:, :, :1]) / 1e-6

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        policy, stored = self._stored_policy, None
        if policy is not None and remove_data:
            self.summary()
            self._law.moments  # noqa: B018 (worked out while the data are still here)
        elif policy is not None:
            light = policy.fit.without_data()
            stored = {"fit": light, "tables": policy.used_tables(), "column": policy.column}
        return {
            "measure": self.measure,
            "tol": self.tol,
            "layout": vars(self._layout),
            "answers": self._law.answers,
            "policy": stored,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> WelfareResults:
        layout, measure, stored = _Layout(**state["layout"]), state["measure"], state["policy"]
        policy = stored and Policy(
            cast(Fit, fit_of(stored["fit"])),
            tuple(stored["tables"]),
            stored["column"],
            layout.linear,
            measure,
        )
        # The tables are read only on demand, so that saved answers need no working formula.
        live = cache(lambda: (policy or _no_data()).problem())
        problem = make_problem(
            lambda cases: live().path(cases),
            layout.cases,
            layout.n_draws,
            layout.used.shape[1],
            measure,
        )
        law = Law(problem, state["tol"], None)
        law.answers = state["answers"]
        return cls(law, measure, layout, policy)


def _simulation_note(error: float) -> str:
    note = f"The simulation error of the mean is about {100 * error:.2g}% of its size."
    if error > _LARGE_SIMULATION_ERROR:
        note += (
            " The standard errors leave it out. A wide lognormal coefficient needs very many "
            "draws: fit with more, report quantiles, or value an attribute with wtp(), which is "
            "exact."
        )
        warn(note, ValueWarning)
    return note


def _no_data() -> Policy:
    raise DataError(
        "This needs the data, and the result was saved with remove_data=True. Save it whole, or "
        "call welfare() on the fit again."
    )


def welfare(
    fit: Fit,
    new_data: Any,
    income: Any,
    cost: Any,
    measure: str,
    data: Any,
    tol: float,
    progress: bool | None,
) -> WelfareResults:
    check_option("measure", measure, ("cv", "ev"))
    if (income is None) == (cost is None):
        raise TypeError(
            "welfare() needs exactly one of income= (the income column) and cost= (a price "
            "column in which utility is linear)."
        )
    column = cost if income is None else income
    if not isinstance(column, Hashable):
        raise TypeError(f"income= and cost= take a column's name, not a {type(column).__name__}.")
    require_distribution(fit, "welfare")
    # Answers are worked out when asked for, by which time the caller may have edited a table.
    before, after = (
        snapshot(table, fit.model.schema.used_columns())
        if isinstance(table, pd.DataFrame)
        else table
        for table in (data, new_data)
    )
    policy = Policy(fit, (before, after), column, income is None, measure)
    return WelfareResults._analyse(policy, tol, progress)

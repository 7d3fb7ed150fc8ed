"""Welfare on a Dask DataFrame. The sums of its partitions are put together here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import methodcaller, or_
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError, check_option
from gevlogit._findings import Finding, Note
from gevlogit._progress import Progress
from gevlogit._storage._carried import Carried, Trimmed
from gevlogit.data._partitions import lazily
from gevlogit.data._partitions._pickling import UsedColumns
from gevlogit.data._table import as_table, is_dask
from gevlogit.data._values import label_index
from gevlogit.estimation._fit import Fit, fit_of
from gevlogit.inference._doubts import warn_if_unsound
from gevlogit.prediction._parts import ManyParts
from gevlogit.prediction._pieces import all_alternatives, pieces_of
from gevlogit.prediction._population import check_new_tables, paired
from gevlogit.prediction._scenario import Scenario
from gevlogit.prediction._weights import total_weight
from gevlogit.welfare._arrays import points
from gevlogit.welfare._distribution import check_tolerance
from gevlogit.welfare._one_partition import Outline, Part, Setting
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._population import GroupSums
from gevlogit.welfare._results import WelfareResults, policy_notes
from gevlogit.welfare._summary import Overview
from gevlogit.welfare._welfare import judge_tastes

T = TypeVar("T")


def _refuse(what: str) -> NoReturn:
    raise DataError(
        f"{what} needs tables in memory. On a Dask DataFrame welfare gives population(), "
        "summary(), transitions() and compensated_shares(), and lazily each case's mean(), std(), "
        "logsum(), cdf(), pdf() and quantile(). For the rest, call welfare() with some whole cases "
        "as pandas tables, passing the baseline as data=."
    )


class PartitionedWelfare(WelfareResults, kind="partitioned_welfare"):
    """`WelfareResults` for a Dask DataFrame: population figures, and lazy answers by case.

    ``by`` and ``weights`` name columns of the table before the policy. `save` keeps `summary`, and
    the other population figures that had been asked for. A pickle keeps the tables too, with
    the columns that the fit uses.
    """

    def __init__(
        self, fit: Fit | None, tables: Any, setting: Setting, answers: dict[str, Any]
    ) -> None:
        self.measure, self._setting = setting.measure, setting
        self._source = None if fit is None or tables is None else (fit, tables)
        #: What has been worked out so far, as plain values that can be saved.
        self._answers = answers
        self._scenarios: dict[tuple[Any, ...], ManyParts[list[Scenario]]] = {}

    @classmethod
    def of(cls, policy: Policy, tol: float, progress: bool | None) -> PartitionedWelfare:
        """Refuse or warn at once, as for tables in memory. It takes a few passes."""
        check_tolerance(tol)
        setting = Setting(policy.column, policy.linear, policy.measure, tol)
        found = cls(policy.fit, policy.tables, setting, {})
        with Progress("Welfare", 3, progress) as bar:
            found._examine(bar.advance)
        return found

    def _examine(self, advance: Callable[[], None]) -> None:
        fit, tables = self._data
        model, setting = fit.model, self._setting
        dropped = check_new_tables(
            model, fit.full, [pieces_of(model, table) for table in tables if table is not None]
        )
        self._keep(dropped)
        advance()
        outlines = self._policies().map(Outline.of)
        advance()
        n_cases, n_draws = sum(own.n_cases for own in outlines), model.tastes.n_points
        weights = np.array([own.weight for own in outlines])
        setting.stride = max(own.stride for own in outlines) or 1.0
        setting.in_doubt = any(own.in_doubt for own in outlines)
        setting.size = n_cases * n_draws * reduce(or_, (own.slots for own in outlines)).total()

        total_weight(weights)
        looks = self._ask(methodcaller("first_look"))
        advance()
        findings, refusals = judge_tastes(
            np.sum([look.counts for look in looks], axis=0),
            n_cases,
            self.measure,
            "cost" if setting.linear else "income",
        )
        self._keep(findings)
        warn_if_unsound(fit)
        of_choosers = list(dict.fromkeys(note for look in looks for note in look.notes))
        notes = policy_notes(
            fit, sum(look.unaffordable for look in looks), setting.linear, of_choosers
        )
        labels = all_alternatives(model.schema, [own.alternatives for own in outlines])
        diverging = [case for look in looks for case in look.diverging]
        self._answers.update(
            overview=vars(Overview.of(n_cases, n_draws, diverging)),
            refusals=refusals,
            notes=notes,
            weight=float(weights.sum()),
            total=sum(look.total for look in looks),
            alternatives=label_index(labels, outlines[0].alternatives.name),
        )

    @property
    def _data(self) -> tuple[Fit, Any]:
        if self._source is None:
            raise DataError(
                "This needs the Dask DataFrame, which a saved result does not hold. Ask before "
                "saving, or call welfare() on the fit again."
            )
        return self._source

    def _paired(self, *columns: Any) -> ManyParts[list[Scenario]]:
        """The scenarios before and after. The first's table also has ``columns``."""
        if columns not in self._scenarios:
            fit, (before, after) = self._data
            sources = [pieces_of(fit.model, before, columns), pieces_of(fit.model, after)]
            pieces, reader = paired(fit.model, fit.full, sources)
            self._scenarios[columns] = pieces.then(reader.matched)
        return self._scenarios[columns]

    def _policies(self, *columns: Any) -> ManyParts[Policy]:
        return self._paired(*columns).then(partial(self._setting.policy, _light(self._data[0])))

    def _parts(self, *columns: Any) -> ManyParts[Part]:
        return self._policies(*columns).then(partial(Part, self._setting))

    def _ask(self, question: Callable[[Part], Any], *columns: Any) -> list[Any]:
        """Each partition's answer. The findings that they meet are kept for the summary."""
        replies = self._parts(*columns).map(methodcaller("ask", question))
        self._keep([finding for _, findings in replies for finding in findings])
        return [answer for answer, _ in replies]

    def _keep(self, findings: list[Finding]) -> None:
        self._answers["findings"] = list(dict.fromkeys(self._findings + findings))

    @property
    def _findings(self) -> list[Finding]:
        return self._answers.get("findings", [])

    @property
    def _refusals(self) -> dict[str, str]:
        return self._answers.get("refusals", {})

    def _recall(self, name: str, compute: Callable[[], T]) -> T:
        asked = self._answers.setdefault("asked", [])
        if name not in dict(asked):
            asked.append([name, compute()])
        return dict(asked)[name].copy()

    # For the population.

    @property
    def tol(self) -> float:
        return self._setting.tol

    def population(self, by: Any = None, *, weights: ArrayLike | None = None) -> pd.DataFrame:
        names = [name for name in (by, weights) if name is not None]
        if any(np.ndim(name) for name in names):
            raise DataError("With a Dask DataFrame, by and weights must each name a column.")

        def table() -> pd.DataFrame:
            sums = GroupSums.merged(self._ask(methodcaller("group_sums", by, weights), *names))
            if not sums.weight.any():
                raise ValueError("weights must not all be zero.")
            return sums.table()

        return self._recall(f"population {by!r} {weights!r}", table)

    def transitions(self, *, compensated: bool = True, by_case: bool = False) -> pd.DataFrame:
        check_option("compensated", compensated, (True, False))
        check_option("by_case", by_case, (True, False))
        if by_case:
            _refuse("transitions(by_case=True)")
        labels = self._answers["alternatives"]
        shape = {"index": labels.rename("before"), "columns": labels.rename("after")}
        task = methodcaller("pairs", compensated)
        return self._recall(f"transitions {bool(compensated)}", partial(self._mean, task, shape))

    def compensated_shares(self, *, by_case: bool = False) -> Any:
        check_option("by_case", by_case, (True, False))
        if by_case:
            _refuse("compensated_shares(by_case=True)")
        return self._by_alternative()["compensated"].rename("share")

    def _by_alternative(self) -> pd.DataFrame:
        shape = {"index": self._answers["alternatives"]}
        return self._recall("shares", partial(self._mean, methodcaller("by_alternative"), shape))

    def _mean(self, sums: Callable[[Part], Any], shape: dict[str, pd.Index]) -> pd.DataFrame:
        """The population's mean of a table of which each partition gives some rows and columns."""
        found = [table.reindex(**shape, fill_value=0.0) for table in self._ask(sums)]
        return sum(found[1:], found[0]) / self._answers["weight"]

    def _overview(self) -> Overview:
        return Overview(**self._answers["overview"])

    def _notes(self) -> list[Note]:
        return list(self._answers["notes"])

    def _overall_mean(self) -> float:
        return self._answers["total"] / self._answers["weight"]

    # By case.

    def _lazy(self, method: str, *arguments: Any) -> Any:
        parts = self._parts()
        tasks = [parts.task(methodcaller(method, *arguments))] * len(parts.pieces)
        return lazily(tasks, parts.pieces, lambda answers, _: answers)

    def _lazy_at(self, method: str, name: str, values: ArrayLike) -> Any:
        if isinstance(values, pd.Series) or hasattr(values, "compute"):
            _refuse(f"{method}() with a value for each case")
        return self._lazy(method, points(name, values))

    def mean(self, given: str | None = None) -> Any:
        check_option("given", given, (None, "before", "after", "both"))
        self._require_moment(1)
        return self._lazy("mean") if given is None else _refuse(f"mean(given={given!r})")

    def std(self) -> Any:
        self._require_moment(2)
        return self._lazy("std")

    def logsum(self) -> Any:
        self._require_moment(1)
        return self._lazy("logsum")

    def cdf(self, x: ArrayLike) -> Any:
        return self._lazy_at("cdf", "x", x)

    def pdf(self, x: ArrayLike) -> Any:
        return self._lazy_at("pdf", "x", x)

    def quantile(self, q: ArrayLike) -> Any:
        return self._lazy_at("quantile", "q", q)

    def atoms(self) -> Any:
        _refuse("atoms()")

    def joint_cdf(self, x: ArrayLike) -> Any:
        _refuse("joint_cdf()")

    def joint_pdf(self, x: ArrayLike) -> Any:
        _refuse("joint_pdf()")

    def plot(self, case: Any = None, *, ax: Any = None) -> Any:
        _refuse("plot()")

    # Saving.

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        fit = tables = None
        if self._source is not None:
            self.summary()
            if not remove_data:
                fit, both = self._source
                used = fit.model.schema.used_columns()
                tables = Carried(tuple(_only_used(table, used) for table in both))
        return {
            "setting": vars(self._setting),
            "answers": self._answers,
            "fit": fit,
            "tables": tables,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> PartitionedWelfare:
        setting = Setting(**state["setting"])
        return cls(fit_of(state["fit"]), state["tables"], setting, state["answers"])


def _only_used(table: Any, used: list[Any]) -> Any:
    """A table as a pickle is to hold it. None stands for the fit's own."""
    if is_dask(table):
        return UsedColumns(table, used)
    return None if table is None else Trimmed(as_table(table), used).kept()


def _light(fit: Fit) -> Fit:
    """To send to workers. `Fit.without_data` would first work out the null model."""
    return replace(fit, model=fit.model.without_data())

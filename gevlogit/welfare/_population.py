"""Welfare for all the cases together. Each figure is written once, as map, merge and finish.

`CaseWelfare` holds one partition's answers by case, and adds them up. An `Aggregate` pairs such a
sum with the way to merge it over the partitions. `WelfarePopulation` runs the passes and remembers
their results. Arrays, and a table in memory, are one partition that is kept.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from gevlogit._errors import DataError, name_cases
from gevlogit._findings import Finding, Note
from gevlogit._limits import check_cells
from gevlogit._types import ColumnName, Floats, Ints, Label, State
from gevlogit.data._partitioned import InMemory, Partitioned
from gevlogit.prediction._weights import total_weight
from gevlogit.shocks._arguments import as_not_negative
from gevlogit.shocks._arrays import COPIES
from gevlogit.welfare._blocks import CaseBlock
from gevlogit.welfare._by_case import MOST_KEPT, CaseDistributions
from gevlogit.welfare._existence import diverges, examine_cases, judge_counts
from gevlogit.welfare._labels import ArrayLabels, TableLabels

MEASURES = {"cv": "compensating variation", "ev": "equivalent variation"}

#: Up to this many pairs of choices in all the cases, each case's transitions are kept.
_FEW_PAIRS = 2**17

#: A value for each case; after a fit, also the name of a column of the table before the policy.
PerCase = ArrayLike


@dataclass
class Overview:
    """What a summary says of the cases and their draws."""

    n_cases: int
    n_draws: int
    weight: float
    #: The weighted sum of the cases' means.
    total: float
    #: The cases in which the mean diverges, as a message names them; or empty.
    diverging: str = ""
    #: In a result that an older release saved, why its mean need not exist.
    caveat: str = ""

    @classmethod
    def merged(cls, parts: list[tuple[Overview, Sequence[Label]]]) -> Overview:
        """Merge the partitions' overviews, each with its cases in which the mean diverges."""
        overviews = [overview for overview, _ in parts]
        diverging = [case for _, cases in parts for case in cases]
        return replace(
            overviews[0],
            n_cases=sum(overview.n_cases for overview in overviews),
            weight=total_weight(np.array([overview.weight for overview in overviews])),
            total=sum(overview.total for overview in overviews),
            diverging=name_cases(diverging) if diverging else "",
        )

    @property
    def cases(self) -> str:
        """The number of cases, in words."""
        return "1 case" if self.n_cases == 1 else f"{self.n_cases:,} cases"


@dataclass
class GroupSums:
    """Weighted sums for groups of cases. The groups are on the first axis of each array."""

    groups: pd.Index
    #: As (group, 5), the sums of 1, the mean, the chances to gain and to lose, and the log-sum.
    sums: Floats
    #: The sums of the deviations of the mean, the gain and the loss; or none, on arrays.
    deviations: list[Floats]

    @classmethod
    def of(
        cls, values: Floats, deviations: list[Floats], weights: Floats, groups: pd.Series | None
    ) -> GroupSums:
        """Add up arrays that have the cases first. Without ``groups``, there is one of all."""
        if groups is None:
            codes, index = np.zeros(len(weights), dtype=np.intp), pd.Index(["all"])
        else:
            codes, levels = pd.factorize(groups, sort=True)
            if (codes < 0).any():
                raise DataError(
                    f"by is missing in {(codes < 0).sum():,} of the cases. Give them a group too."
                )
            index = pd.Index(levels, name=groups.name)
        # A case of no weight is left out, since its values may be infinite.
        counted, shape = np.flatnonzero(weights), (len(index), len(weights))
        members = sparse.csr_matrix(
            (weights[counted], (codes[counted], counted)), shape, dtype=float
        )
        return cls(index, members @ values, [members @ by_case for by_case in deviations])

    @classmethod
    def merged(cls, parts: list[GroupSums]) -> GroupSums:
        """Add up the partitions' sums, in which a group may recur."""
        if len(parts) == 1:
            return parts[0]
        groups = pd.concat([part.groups.to_series() for part in parts])
        sums = np.vstack([part.sums for part in parts])
        by_figure = zip(*(part.deviations for part in parts), strict=True)
        return cls.of(sums, [np.vstack(some) for some in by_figure], np.ones(len(groups)), groups)

    def table(self) -> pd.DataFrame:
        """Finish the table of `Welfare.population`."""
        weight, *sums, logsum = self.sums.T
        if not weight.any():
            raise ValueError("weights must not all be zero.")
        columns = {"weight": weight}
        figures = [("mean", 0, weight), ("total", 0, 1), ("gain", 1, weight), ("lose", 2, weight)]
        with np.errstate(invalid="ignore"):
            for name, k, divisor in figures:
                columns[name] = sums[k] / divisor
                if self.deviations:
                    variance = (self.deviations[k] ** 2).sum(axis=1)
                    columns[f"{name}_se"] = np.sqrt(variance) / divisor
            columns["logsum"] = logsum / weight
        return pd.DataFrame(columns, index=self.groups)


class CaseWelfare:
    """The welfare of the cases in one partition, and its weighted sums over them.

    On arrays each case has a weight of 1, and there are no standard errors.
    """

    def __init__(
        self, distributions: CaseDistributions, labels: ArrayLabels | TableLabels, measure: str
    ) -> None:
        self.distributions, self.labels, self.measure = distributions, labels, measure

    @property
    def weights(self) -> Floats:
        """How many choosers each case stands for."""
        return np.ones(self.distributions.n_cases)

    def per_case(self, name: str, values: PerCase) -> pd.Series:
        """Read the argument ``name``, which has a value for each case."""
        return self.labels.per_case(name, values)

    def deviations(self, n_vectors: int) -> list[Floats]:
        """Give the deviations of the mean, the gain and the loss, each as (case, error)."""
        return []

    def examine(self) -> Floats:
        """Refuse or warn of what is wrong in these cases. Returns the counts of `examine_cases`."""
        return examine_cases(self.distributions, MEASURES[self.measure])

    def before_first(self, pairs: Floats) -> Floats:
        """Turn figures (..., first choice, second choice) into (..., before, after)."""
        return pairs if self.measure == "cv" else pairs.swapaxes(-2, -1)

    def transitions(self, compensated: bool) -> Floats:
        """Give the probability of each pair of choices, as (case, slot before, slot after)."""
        if compensated:
            return self.before_first(self.distributions.by_choice("both")[0])
        return self.before_first(self.distributions.ordinary_transitions())

    # Weighted sums over the cases.

    def overview(self) -> tuple[Overview, Sequence[Label]]:
        """Describe these cases, and name those in which the mean diverges."""
        distributions, weights = self.distributions, self.weights
        (total,) = _pool(distributions.mean(), np.zeros(len(weights), dtype=np.intp), 1, weights)
        overview = Overview(
            distributions.n_cases,
            distributions.n_draws,
            float(weights.sum()),
            float(total),
            caveat=distributions.answers.get("doubt", ""),
        )
        return overview, self.labels.names(np.flatnonzero(diverges(distributions, 1)))

    def group_sums(self, by: PerCase | None, weights: PerCase | None, n_vectors: int) -> GroupSums:
        """Add up the figures of `Welfare.population`, for its ``by`` and ``weights``."""
        groups = None if by is None else self.per_case("by", by)
        if weights is None:
            counts = self.weights
        else:
            counts = as_not_negative("weights", np.asarray(self.per_case("weights", weights)))
        distributions, deviations = self.distributions, self.deviations(n_vectors)
        figures = [distributions.mean(), *distributions.gains_and_losses(), distributions.logsum()]
        values = np.column_stack([np.ones(len(counts)), *figures])
        return GroupSums.of(values, deviations, counts, groups)

    def compensated_sums(self) -> pd.DataFrame:
        """Add up the probability of each compensated choice."""
        return self._by_alternative({"compensated": self.distributions.compensated_shares()})

    def summary_sums(self) -> pd.DataFrame:
        """Add up the shares, and for each actual choice i both Pr(i) and E[sum of money; i]."""
        distributions = self.distributions
        before, after = distributions.actual_shares()
        figures = {"share before": before, "share after": after}
        figures["compensated"] = distributions.compensated_shares()
        probability, means = distributions.by_choice("first")
        means = np.where(distributions.lacks_moment(1)[:, None], np.nan, means)
        # The saved format has these names.
        figures["mass"] = probability
        figures["moment"] = np.where(probability > 0, probability * means, 0.0)
        return self._by_alternative(figures)

    def _by_alternative(self, figures: dict[str, Floats]) -> pd.DataFrame:
        """Add up figures (case, slot) into a column each, with a row for each alternative."""
        codes, names, weights = self.labels.codes, self.labels.alternatives, self.weights
        sums = {name: _pool(values, codes, len(names), weights) for name, values in figures.items()}
        return pd.DataFrame(sums, index=names)

    def transition_sums(self, compensated: bool, weights: Floats | None = None) -> pd.DataFrame:
        """Add up `transitions` by pair of alternatives, by default with the cases' own weights."""
        distributions, names = self.distributions, self.labels.alternatives
        weights = self.weights if weights is None else weights
        shape = (len(names), len(names))
        what = "The table of transitions, with its working copies,"
        check_cells(what, (COPIES, *shape), "Use fewer alternatives.")
        is_known = ("both" if compensated else "ordinary") in distributions.answers
        n_pairs = distributions.n_cases * distributions.n_slots**2
        sums: Floats = np.zeros(shape)
        if is_known or n_pairs <= min(_FEW_PAIRS, MOST_KEPT):
            _add_pairs(sums, self.transitions(compensated), self.labels.codes, weights)
        else:
            self._stream_transitions(sums, compensated, weights)
            sums = self.before_first(sums)
        return pd.DataFrame(sums, index=names.rename("before"), columns=names.rename("after"))

    def _stream_transitions(self, sums: Floats, compensated: bool, weights: Floats) -> None:
        """Add the pairs (first, second) into ``sums`` batch by batch, and keep no case's own."""
        distributions, codes = self.distributions, self.labels.codes

        def add_block(block: CaseBlock) -> list[Floats]:
            """Add a block's pairs into ``sums``, and return their errors by case."""
            errors = np.zeros(len(block.cases))
            if not weights[block.cases].any():
                return [errors]
            row_batches = (
                block.compensated("both", with_moment=False) if compensated else block.ordinary()
            )
            for batch in row_batches:
                cases, pairs = block.cases[batch.cases], np.moveaxis(batch.figures[0], -1, 0)
                counts = weights[cases] * batch.weights
                _add_pairs(sums, pairs, codes[cases], counts)
                np.maximum.at(errors, batch.cases, batch.error)
            return [errors]

        distributions.accurate(distributions.gather("Transitions", add_block))


def _pool(values: Floats, codes: Ints, n_codes: int, weights: Floats) -> Floats:
    """Add up weighted values (case, ...) by their codes. Cases of no weight are left out."""
    k = np.flatnonzero(weights)
    terms = (values[k].T * weights[k]).T
    return np.bincount(codes[k].ravel(), terms.ravel(), n_codes).astype(float, copy=False)


def _add_pairs(sums: Floats, values: Floats, codes: Ints, weights: Floats) -> None:
    """Add weighted values (case, slot, slot) into ``sums`` (code, code), by the slots' codes."""
    if weights.all() and (codes == codes[:1]).all():
        terms, codes = np.einsum("n,nij->ij", weights, values), codes[:1]
    else:
        k = np.flatnonzero(weights)
        terms, codes = values[k] * weights[k, None, None], codes[k]
    cells = codes[:, :, None].astype(np.intp) * len(sums) + codes[:, None]
    np.add.at(sums.reshape(-1), cells.ravel(), terms.ravel())


class Aggregate(NamedTuple):
    """How to compute one figure for a whole table. Each has its own type of value."""

    #: The name under which it is remembered, and saved; empty if it is not.
    key: str
    #: Takes a partition's `CaseWelfare` to its part.
    of_partition: Callable[[Any], object]
    #: Takes the list of the parts to the finished figure.
    merge: Callable[[list[Any]], object]


OVERVIEW = Aggregate("overview", CaseWelfare.overview, Overview.merged)


@dataclass(eq=False)
class WelfarePopulation:
    """The figures for all the cases."""

    #: The one partition; None for a Dask DataFrame.
    cases: CaseWelfare | None
    measure: str
    tol: float
    alternatives: pd.Index

    def __post_init__(self) -> None:
        #: The figures so far, by their keys.
        self.known: State = {}
        self._findings: list[Finding] = []

    def partitions(self, columns: Sequence[ColumnName] = ()) -> Partitioned[CaseWelfare]:
        """Give the partitions, whose table has ``columns`` beside those that the model reads."""
        assert self.cases is not None
        return InMemory(self.cases)

    def notes(self) -> list[Note]:
        """Write a summary's notes on the fit and the policy."""
        return []

    def n_vectors(self) -> int:
        """Decide how many vectors of parameters to draw for the errors of the gain and the loss."""
        return 0

    @property
    def findings(self) -> list[Finding]:
        """The facts that the answers have met so far, which a summary repeats."""
        by_case = [] if self.cases is None else self.cases.distributions.findings
        return list(dict.fromkeys(self._findings + by_case))

    def keep(self, findings: Sequence[Finding]) -> None:
        """Remember some findings for the summary, each once."""
        self._findings = list(dict.fromkeys([*self._findings, *findings]))

    def compute(self, *aggregates: Aggregate, columns: Sequence[ColumnName] = ()) -> list[Any]:
        """Return the aggregates' values. One pass over the partitions finds all that are new."""
        values = {a: self.known[a.key] for a in aggregates if a.key in self.known}
        if new := [a for a in aggregates if a not in values]:
            replies = self.partitions(columns).map(partial(_answer, [a.of_partition for a in new]))
            self.keep([finding for _, findings in replies for finding in findings])
            for k, aggregate in enumerate(new):
                values[aggregate] = aggregate.merge([parts[k] for parts, _ in replies])
                if aggregate.key:
                    self.known[aggregate.key] = values[aggregate]
        return [values[aggregate] for aggregate in aggregates]

    def examine(self, money: str, *also: Aggregate) -> None:
        """Refuse or warn at once, whichever question comes later, and find ``also`` on the way.

        ``money`` is as `judge_counts` takes it.
        """
        counts, *_ = self.compute(Aggregate("", methodcaller("examine"), sum), *also)
        findings, self.known["refusals"] = judge_counts(counts, MEASURES[self.measure], money)
        self.keep(findings)

    # The figures.

    def overview(self) -> Overview:
        return self.compute(OVERVIEW)[0]

    def by_group(self, by: PerCase | None, weights: PerCase | None) -> pd.DataFrame:
        """Give the table of `Welfare.population`."""
        names = _column_names(by, weights)
        if names is None and self.cases is None:
            raise DataError("With a Dask DataFrame, by and weights must each name a column.")
        return self.compute(self._group_table(by, weights), columns=names or ())[0].copy()

    def for_summary(self) -> tuple[pd.Series, pd.DataFrame]:
        """Give the row of `by_group` for all the cases, and the means of `summary_sums`."""
        overall, by_alternative = self.compute(
            self._group_table(None, None),
            self._mean_table("shares", CaseWelfare.summary_sums),
        )
        return overall.iloc[0], by_alternative.copy()

    def compensated_shares(self) -> pd.Series:
        """Give the share of the population that makes each compensated choice."""
        table = self.known.get("shares")
        if table is None:
            (table,) = self.compute(self._mean_table("compensated", CaseWelfare.compensated_sums))
        return table["compensated"].rename("share").copy()

    def transitions(self, compensated: bool) -> pd.DataFrame:
        """Give the share of the population that makes each choice before (rows) and after."""
        sums = partial(CaseWelfare.transition_sums, compensated=compensated)
        return self.compute(self._mean_table(f"transitions {compensated}", sums))[0].copy()

    def _group_table(self, by: PerCase | None, weights: PerCase | None) -> Aggregate:
        """Describe the table of `by_group`, which is remembered unless an argument is an array."""
        key = "" if _column_names(by, weights) is None else f"population {by!r} {weights!r}"
        sums = partial(CaseWelfare.group_sums, by=by, weights=weights, n_vectors=self.n_vectors())
        return Aggregate(key, sums, lambda parts: GroupSums.merged(parts).table())

    def _mean_table(self, key: str, sums: Callable[[CaseWelfare], pd.DataFrame]) -> Aggregate:
        """Describe the population's mean of a table that has a row for each alternative.

        A partition's ``sums`` may lack some alternatives: in the rows, and for transitions in the
        columns too.
        """

        def merge(parts: list[pd.DataFrame]) -> pd.DataFrame:
            rows, columns = self.alternatives, parts[0].columns
            if columns.name == "after":
                rows, columns = rows.rename("before"), rows.rename("after")
            first, *rest = (part.reindex(rows, columns=columns, fill_value=0.0) for part in parts)
            return sum(rest, first) / self.overview().weight

        return Aggregate(key, sums, merge)


def _column_names(*arguments: PerCase | None) -> list[ColumnName] | None:
    """List the columns that some arguments name; None if any holds the values themselves."""
    given = [argument for argument in arguments if argument is not None]
    return None if any(map(np.ndim, given)) else cast(list[ColumnName], given)


def _answer(
    questions: list[Callable[[CaseWelfare], object]], cases: CaseWelfare
) -> tuple[list[object], list[Finding]]:
    """Answer some questions for one partition, and hand back the findings that they met."""
    return [question(cases) for question in questions], cases.distributions.findings

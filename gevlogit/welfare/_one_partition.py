"""What a worker does for welfare: it analyses one partition as a small table, and returns sums."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from gevlogit._findings import Finding, Note
from gevlogit._types import Floats
from gevlogit.estimation._fit import Fit
from gevlogit.prediction._scenario import Scenario
from gevlogit.shocks._arrays import not_negative
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._population import GroupSums
from gevlogit.welfare._results import WelfareResults, parts_of_results
from gevlogit.welfare._standard_errors import deviations, sign_is_in_doubt
from gevlogit.welfare._welfare import examine_cases


@dataclass
class Setting:
    """The arguments of ``welfare``, and what it must decide once for all the partitions."""

    column: Any
    linear: bool
    measure: str
    tol: float
    #: `Policy.stride`.
    stride: float | None = None
    #: Whether the sign of some change in utility is in doubt, and the utilities in all.
    in_doubt: bool = False
    size: int = 0

    def policy(self, fit: Fit, scenarios: list[Scenario]) -> Policy:
        policy = Policy(fit, (None, None), self.column, self.linear, self.measure)
        for scenario in scenarios:
            scenario.sample.income = None if self.linear else self.column
        policy.scenarios = scenarios
        if self.stride is not None:
            policy.stride = self.stride
        return policy


@dataclass
class Outline:
    """What a partition shows before any welfare is worked out."""

    number: int
    n_cases: int
    weight: float
    alternatives: pd.Index
    #: The slots in each nest or position.
    slots: Counter[int]
    stride: float
    in_doubt: bool

    @classmethod
    def of(cls, policy: Policy) -> Outline:
        before = policy.scenarios[0]
        return cls(
            cast(int, before.partition),
            before.n_cases,
            float(before.weights.sum()),
            before.alternatives,
            Counter(before.sample.slot_groups.tolist()),
            policy.stride if any(state.size.any() for state in policy.states) else 0.0,
            bool(policy.fit.root.size) and sign_is_in_doubt(policy),
        )


@dataclass
class FirstLook:
    """What a partition's welfare shows at once."""

    #: The sums of `examine_cases`, and the weighted sum of the means.
    counts: Floats
    total: float
    diverging: list[Any]
    unaffordable: int
    notes: list[Note]


class Part(WelfareResults):
    """The welfare of one partition."""

    def __init__(self, setting: Setting, policy: Policy) -> None:
        super().__init__(*parts_of_results(policy, setting.tol, progress=False))
        self._setting = setting

    def _deviations(self) -> list[Floats]:
        whole = self._setting.in_doubt, self._setting.size
        return deviations(self._policy, self._distribution, whole)

    def ask(self, question: Callable[[Part], Any]) -> tuple[Any, list[Finding]]:
        """An answer, and the findings that it met."""
        return question(self), self._findings

    def first_look(self) -> FirstLook:
        policy, distribution, weights = self._policy, self._distribution, self._weights
        policy.check()
        counts, mean = examine_cases(distribution, self.measure), distribution.mean
        return FirstLook(
            counts,
            float(mean[weights > 0] @ weights[weights > 0]),
            list(self._layout.cases[distribution.diverging(1)]),
            policy.unaffordable(),
            policy.notes(),
        )

    def group_sums(self, by: Any, weights: Any) -> GroupSums:
        counts = self._weights
        if weights is not None:
            counts = not_negative("weights", np.asarray(self._per_case("weights", weights)))
        return self._group_sums(None if by is None else self._per_case("by", by), counts)

    def by_alternative(self) -> pd.DataFrame | None:
        return self._summed(self._by_alternative)

    def pairs(self, compensated: bool) -> pd.DataFrame | None:
        return self._summed(partial(self.transitions, compensated=compensated))

    def _summed(self, means: Callable[[], pd.DataFrame]) -> pd.DataFrame | None:
        weight = self._weights.sum()
        return means() * weight if weight else None

"""The welfare of a policy under a fitted model, for tables in memory or in partitions."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from gevlogit._errors import check_option
from gevlogit.data._table import snapshot
from gevlogit.estimation._fit import Fit
from gevlogit.inference._doubts import require_distribution, warn_if_unsound
from gevlogit.prediction._pieces import is_partitioned
from gevlogit.welfare._partitioned import PartitionedWelfare
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._results import WelfareResults, parts_of_results
from gevlogit.welfare._welfare import examine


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
    fit = replace(fit, model=fit.model.for_distributions())
    policy = Policy(fit, (before, after), column, income is None, measure)
    if any(is_partitioned(fit.model, table) for table in policy.tables):
        return PartitionedWelfare.of(policy, tol, progress)
    policy.check()
    distribution, _, layout, _ = parts_of_results(policy, tol, progress)
    distribution.keep(finding for scenario in policy.scenarios for finding in scenario.findings)
    examine(distribution, measure, "cost" if policy.linear else "income")
    warn_if_unsound(fit)
    return WelfareResults(distribution, measure, layout, policy)

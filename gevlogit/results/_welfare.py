"""The welfare effect of a policy on the choosers of a fitted model."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import pandas as pd

from gevlogit._errors import check_option
from gevlogit.data._table import snapshot
from gevlogit.results._base import FittedModel
from gevlogit.results._policy import Policy
from gevlogit.results._welfare_results import WelfareResults


class WelfareAnalysis(FittedModel):
    def welfare(
        self,
        new_data: Any,
        *,
        income: Hashable | None = None,
        cost: Hashable | None = None,
        measure: str = "cv",
        data: Any = None,
        tol: float = 1e-9,
        progress: bool | None = None,
    ) -> WelfareResults:
        """The exact law of the money value of a policy, by case. Positive is a gain.

        Compensating variation solves ``max_k (v¹_k(y¹ − cv) + ε_k) = max_k (v⁰_k(y⁰) + ε_k)``, and
        equivalent variation ``max_k (v⁰_k(y⁰ + ev) + ε_k) = max_k (v¹_k(y¹) + ε_k)``. Their laws
        follow Dagsvik and Karlström (2005), averaged over any random coefficients.

        Parameters
        ----------
        new_data : table
            The same cases after the policy. Any column may change, and rows may be left out or
            added; see `add_alternative`. It needs no response.
        income : str
            The income column, which may enter the formula in any way so long as every utility rises
            with it. If it differs by alternative, the same sum is added to each. An alternative
            whose utility is undefined at some income is not on offer at that income.
        cost : str
            In place of ``income``, a price in which utility is linear. The mean is the log-sum.
        measure : {"cv", "ev"}
        data : table, optional
            The cases before the policy. By default, the fit's own.
        tol : float
            The error allowed in a mean, relative to the mean absolute value, and in a probability.
        progress : bool, optional
            By default a progress bar appears once work has taken two seconds.

        Returns
        -------
        WelfareResults
            In the units of ``income`` or ``cost``, for one choice.

        Raises
        ------
        DataError
            If the tables' cases differ, or utility does not rise with income where it must.
        ValueError
            If a nest's scale exceeds its parent's, so that the fit is not a distribution.

        Examples
        --------
        >>> import gevlogit as gl
        >>> trips = gl.datasets.load_travel_mode()
        >>> fit = gl.MNLogit.from_formula(
        ...     "choice ~ gcost + wait", trips, case="individual", alt="mode"
        ... ).fit()
        >>> no_bus = fit.welfare(trips[trips["mode"] != "bus"], cost="gcost")
        >>> no_bus.population()[["mean", "mean_se", "lose"]].round(2)
              mean  mean_se  lose
        all -12.63     4.04  0.14
        """
        check_option("measure", measure, ("cv", "ev"))
        if (income is None) == (cost is None):
            raise TypeError(
                "welfare() needs exactly one of income= (the income column) and cost= (a price "
                "column in which utility is linear)."
            )
        column = cost if income is None else income
        if not isinstance(column, Hashable):
            raise TypeError(
                f"income= and cost= take a column's name, not a {type(column).__name__}."
            )
        self._require_distribution("welfare")
        # Answers are worked out when asked for, by which time the caller may have edited a table.
        before, after = (
            snapshot(table, self.model._schema.used_columns())
            if isinstance(table, pd.DataFrame)
            else table
            for table in (data, new_data)
        )
        policy = Policy(self, (before, after), column, income is None, measure)
        return WelfareResults._analyse(policy, tol, progress)

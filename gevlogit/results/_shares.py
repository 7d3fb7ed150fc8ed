"""Predicted shares, and the figure of the nests."""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, show, suggest, warn
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._dataset import Dataset
from gevlogit.data._values import as_variable, locate
from gevlogit.effects._effect import Effect
from gevlogit.effects._plot_nests import draw_nests
from gevlogit.results._cells import Cells
from gevlogit.results._scenario import Curve, Scenario
from gevlogit.results._setting import case_weights, mean_shares
from gevlogit.results._uncertain import Uncertain

_POINTS = 21
_MOST_LEAVES = 30


def _shares(scenario: Scenario, params: Floats) -> Floats:
    utilities = partial(scenario.utilities, params=params)
    return mean_shares(scenario, utilities, params, case_weights(scenario))


def _shown(labels: pd.Index, scenarios: list[Scenario]) -> Bools:
    """All the labels; but for a market with labels of its own, only those on offer."""
    schema = scenarios[0].schema
    if labels.isin([*schema.labels, *schema.added]).all():
        return np.ones(len(labels), dtype=bool)
    return labels.isin(
        [a for s in scenarios for a in s.alternatives[np.unique(s.labels[s.offered])]]
    )


def _values_seen(scenario: Scenario, column: Hashable, alternative: Any) -> Floats:
    """The distinct values of a column, for one alternative or all, in the cells that count."""
    cells = Cells.of(scenario)
    kept = scenario.weights[cells.case] > 0
    if alternative is not None:
        kept &= cells.label == locate([alternative], list(scenario.alternatives))[0]
    read = kept & ~cells.ignored(column)
    return np.unique(cells.numbers(column)[read if read.any() else kept])


class Shares(Uncertain):
    def shares(
        self, data: Any = None, *, baseline: Any = None, progress: bool | None = None
    ) -> Effect:
        """Predicted shares, ``s_a = Σ_i w_i P_ia / Σ_i w_i``, or their change from a baseline.

        Parameters
        ----------
        data : DataFrame, optional
            New data; by default the fit's own. Weights and counts are read from this table. With
            counts, a case keeps its size when rows are left out of it or added to it.
        baseline : DataFrame, optional
            A table whose shares are subtracted. The standard errors are then those of the change,
            which are much smaller than those of either share would suggest.
        progress : bool, optional

        Returns
        -------
        Effect
            By alternative.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> model = gl.MNLogit.from_formula("choice ~ gcost", data, case="individual", alt="mode")
        >>> fit = model.fit()
        >>> change = fit.shares(data[data["mode"] != "air"], baseline=data)
        >>> print(round(210 * change.estimate["air"], 3))
        -58.0
        """
        before = None if baseline is None else self._scenario(baseline)
        scenarios = [self._scenario(data, baseline=before), *([before] if before else [])]
        labels = scenarios[0].alternatives.append(scenarios[-1].alternatives).unique()
        shown = _shown(labels, scenarios)

        def statistic(params: Floats) -> Floats:
            total = np.zeros(len(labels))
            for sign, scenario in zip((1, -1), scenarios, strict=False):
                total[labels.get_indexer(scenario.alternatives)] += sign * _shares(scenario, params)
            return total[shown]

        sampling, notes = self._sampling()
        values, errors = sampling.propagate(statistic, progress)
        name = "share" if baseline is None else "change"
        return Effect(
            pd.Series(values, index=labels[shown], name=name),
            errors,
            title="Predicted shares" if baseline is None else "Changes in predicted shares",
            quantity=name,
            form="intervals",
            notes=notes,
            order=self._display_order(),
        )

    def share_curve(
        self,
        column: Hashable,
        values: ArrayLike | None = None,
        data: Any = None,
        *,
        alternative: Hashable | None = None,
        progress: bool | None = None,
    ) -> Effect:
        """Predicted shares with a column set to each of some values, and the rest as observed.

        Parameters
        ----------
        column : str
            A numeric column of the data, followed through every term that uses it.
        values : array_like, optional
            By default 21 points over its observed range, or its own values if it has no more. If
            ``data`` holds only one value, the range is that of the fit's data.
        data : DataFrame, optional
            New data; by default the fit's own.
        alternative : label, optional
            Whose attribute is set. A chooser variable takes none.
        progress : bool, optional

        Returns
        -------
        Effect
            Values × alternatives. Its ``plot`` draws the curves with pointwise bands.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> fit.share_curve("selfLR").estimate.shape
        (7, 7)
        """
        scenario = self._scenario(data)
        cells = Cells.of(scenario)
        cells.check(column)
        if as_variable(cells.read(column)).dtype.kind != "f":
            raise DataError(
                f"{show(column)} holds levels, not numbers. Call shares() on a table with each."
            )
        moved = scenario.offered
        if cells.is_chooser(column) != (alternative is None):
            raise DataError(
                f"{show(column)} is an attribute. Say whose is set, with alternative=."
                if alternative is None
                else f"{show(column)} is a chooser variable, so leave alternative= out."
            )
        if alternative is not None:
            (position,) = locate([alternative], list(scenario.alternatives))
            moved = moved & (scenario.labels == position)
            if not moved.any():
                on_offer = scenario.alternatives[np.unique(cells.label)]
                raise DataError(
                    f"{show(alternative)} is not on offer here. {suggest(alternative, on_offer)}"
                )
        observed, weights = scenario.column(column), case_weights(scenario)
        if values is None:
            values = self._points(scenario, column, alternative)
        points = np.atleast_1d(np.asarray(values, dtype=float))
        if points.ndim != 1 or not points.size or not np.isfinite(points).all():
            raise ValueError("values must be a list of finite numbers.")

        def utilities(curve: Curve, point: float, cases: Ints) -> Floats:
            chooser = np.full((len(cases), 1), point)
            u = curve(
                cases,
                chooser if alternative is None else np.where(moved[cases], point, observed[cases]),
            )
            if (np.isfinite(u) != scenario.offered[cases, None]).any():
                raise DataError(
                    f"The formula has no finite value for some cases at {column} = {point:g}. "
                    "Pass values= within its domain."
                )
            return u

        shown = _shown(scenario.alternatives, [scenario])

        def statistic(params: Floats) -> Floats:
            curve = scenario.curve(column, params)
            return np.array(
                [
                    mean_shares(scenario, partial(utilities, curve, x), params, weights)[shown]
                    for x in points
                ]
            )

        sampling, notes = self._sampling()
        shares, errors = sampling.propagate(statistic, progress)
        name = str(column) if alternative is None else f"{column} of {alternative}"
        return Effect(
            pd.DataFrame(
                shares, index=pd.Index(points, name=name), columns=scenario.alternatives[shown]
            ),
            errors,
            title=f"Predicted shares along {name}",
            quantity="share",
            form="lines",
            notes=notes,
            order=self._display_order(),
        )

    def _points(self, scenario: Scenario, column: Hashable, alternative: Any) -> Floats:
        seen = _values_seen(scenario, column, alternative)
        if len(seen) == 1 and isinstance(self.model._dataset, Dataset):
            own = self._own_scenario
            known = alternative is None or locate([alternative], self.model._schema.labels)[0] >= 0
            fitted = _values_seen(own, column, alternative if known else None)
            seen = np.union1d(seen, fitted if len(fitted) > 1 else _values_seen(own, column, None))
        if len(seen) == 1:
            warn(
                f"{show(column)} has only the value {seen[0]:g} here, so the curve is one point. "
                "Pass the points that you want as values=.",
                ValueWarning,
            )
        return np.linspace(seen[0], seen[-1], _POINTS) if len(seen) > _POINTS else seen

    def plot_nests(self, ax: Any = None) -> Any:
        """Draw the nests with their fitted scales, and any weights or allocations.

        A nest whose scale exceeds its parent's is red. This needs matplotlib.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        schema = self.model._schema
        members: dict[int, list[str]] = {}
        if schema.group_levels is not None and (
            schema.steady_groups is None or len(schema.labels) > _MOST_LEAVES
        ):
            members = {
                group: [f"{schema.roles.group}\n{level}"]
                for group, level in enumerate(schema.group_levels)
            }
        else:
            groups = schema.steady_groups or [
                (schema.label_groups or {}).get(label, 0) for label in schema.labels
            ]
            for label, group in zip(schema.labels, groups, strict=True):
                members.setdefault(group, []).append(str(label))
            if len(schema.labels) > _MOST_LEAVES:
                members = {
                    g: [f"{len(m):,} alternatives"] if len(m) > 1 else m for g, m in members.items()
                }
        values = self._estimates.full[self._parameters.overall :]
        return draw_nests(ax, self.model._nesting, values, members)

"""Willingness to pay."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit._types import Floats, Ints
from gevlogit.data._spec import Spec
from gevlogit.effects._effect import Effect
from gevlogit.effects._money import Marginal, Ratio, Tastes
from gevlogit.results._cells import Cells, Design
from gevlogit.results._moves import check_finite, moves_of, pick_columns, slope_move
from gevlogit.results._setting import case_weights
from gevlogit.results._uncertain import Uncertain

#: Below this z value of the marginal utility of money, a ratio is far from normal.
_WEAK = 4.0


def _is_linear(spec: Spec) -> bool:
    """Whether every attribute enters as it is, so that no marginal utility depends on the data."""
    parts, choosers = (spec.generic, spec.specific), spec.chooser.data_columns()
    plain = all(f.is_column and f.columns[0][0] not in choosers for p in parts for f in p.factors)
    return plain and all(len(term) == 1 for part in parts for term in part.terms)


def _ratios(
    cells: Cells, weights: Floats, fitted: Ints, cost: Any, columns: Any
) -> Iterator[tuple[str, Ratio]]:
    """``fitted`` is the label whose coefficients each entry takes."""
    spec = cells.spec
    price = slope_move(cells, cost)
    if not price.separately:
        raise DataError(
            f"{show(cost)} is a chooser variable. Willingness to pay needs the price: an attribute "
            "of the alternatives, in a long table."
        )
    check_finite(show(cost), price.slope)
    money = {k: -values for k, values in price.slope.items()}
    alt = spec.roles.alt
    by_label = {first + k for first, part in cells.parts() for k in part.using(alt)}

    def marginal(design: Design, rows: Ints, label: int) -> Marginal:
        used = [k for k in design if design[k][rows].any()]
        index = [
            k if k < spec.n_generic else spec.coefficients_of(k - spec.n_generic)[label]
            for k in used
        ]
        slopes = np.array([design[k][rows] for k in used]).reshape(len(used), len(rows)).T
        return Marginal(slopes, np.array(index, dtype=np.intp))

    def ratio(design: Design, label: int | None) -> Iterator[Ratio]:
        rows = np.flatnonzero((weights[cells.case] > 0) & (label is None or fitted == label))
        if len(rows):
            parts = [marginal(d, rows, label or 0) for d in (design, money)]
            # A case's weight is split evenly over its rows.
            case = cells.case[rows]
            shares = weights[case] / np.bincount(case)[case]
            if all((part.slopes == part.slopes[0]).all() for part in parts):
                parts, shares = [Marginal(p.slopes[:1], p.index) for p in parts], shares[:1]
            yield Ratio(parts[0], parts[1], shares / shares.sum())

    def each_label(name: str, design: Design, skip: int = -1) -> Iterator[tuple[str, Ratio]]:
        for k, label in enumerate(spec.labels):
            if k != skip:
                yield from ((f"{name}[{label}]", found) for found in ratio(design, k))

    chosen = pick_columns(cells, columns)
    for column in chosen:
        if column != cost and not cells.is_chooser(column):
            for move in moves_of(cells, column):
                check_finite(show(column), move.slope)
                if any(k >= spec.n_generic or k in by_label for k in [*move.slope, *money]):
                    yield from each_label(move.name, move.slope)
                else:
                    yield from ((move.name, found) for found in ratio(move.slope, None))
    for k, own in enumerate(spec.chooser.columns):
        if columns is None or any(k in spec.chooser.using(name) for name in chosen):
            yield from each_label(own.name, {spec.n_generic + k: np.ones(len(cells))}, spec.base)


class WillingnessToPay(Uncertain):
    def wtp(
        self,
        cost: Hashable,
        data: Any = None,
        *,
        columns: Sequence[Hashable] | str | None = None,
        quantile: float | None = None,
        progress: bool | None = None,
    ) -> Effect:
        """Willingness to pay for one more unit of each attribute, ``−(∂u/∂x) / (∂u/∂cost)``.

        It is negative for a bad, such as travel time. Where it differs across choosers, through
        the data or through random coefficients, this is its mean: the mean of the ratio, not the
        ratio of the means.

        Parameters
        ----------
        cost : str
            The column of the price. It and the attributes are followed through every term.
        data : DataFrame, optional
            New data to average over; by default the fit's own. A formula that is linear in the
            attributes needs none.
        columns : list of str, optional
            Value only these columns of the data.
        quantile : float, optional
            A quantile across choosers, from 0.01 to 0.99, in place of the mean; 0.5 is the median.
        progress : bool, optional

        Returns
        -------
        Effect
            A row for each attribute, or for each level of a factor against its base, split by
            alternative if a coefficient involved is. Then the constants and the coefficients of
            chooser variables, in money. ``conf_int(method="fieller")`` gives Fieller's intervals.

        Raises
        ------
        ValueError
            If the cost coefficient is random and can be zero, as a normal one can, and the mean is
            asked for. The ratio then has no mean; it has quantiles.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data, ids = gl.datasets.load_travel_mode(), {"case": "individual", "alt": "mode"}
        >>> fit = gl.MNLogit.from_formula("choice ~ gcost + wait", data, **ids).fit()
        >>> print(round(fit.wtp("gcost").estimate["wait"], 2))  # dollars a minute
        -6.15
        """
        if quantile is not None and not 0.01 <= quantile <= 0.99:
            raise ValueError(f"quantile must lie between 0.01 and 0.99, not {quantile!r}.")
        named = list(_ratios(*self._money_cells(data), cost, columns))
        if not named:
            raise DataError(f"There is no attribute besides {show(cost)} to put a value on.")
        names, ratios = pd.Index([name for name, _ in named]), [ratio for _, ratio in named]
        sampling, notes = self._sampling()
        random_cost = self._check_money(
            names, ratios, self._tastes(sampling.params), cost, quantile
        )

        def statistic(params: Floats) -> Floats:
            tastes = self._tastes(params)
            if quantile is None:
                values = [ratio.mean(tastes) for ratio in ratios]
            else:
                draws = tastes.draws()
                values = [ratio.quantile(tastes, draws, quantile) for ratio in ratios]
            return np.array(
                [values, [ratio.weights @ ratio.mean_money(tastes) for ratio in ratios]]
            )

        found = statistic(sampling.params)
        slopes = np.reshape(list(sampling.slopes(statistic, progress)), (-1, *found.shape))
        own, relative = slopes[:, 0], slopes[:, 1] / found[1]
        errors = np.where(
            sampling.unknown(statistic, found)[0], np.nan, np.linalg.norm(own, axis=0)
        )
        denominator = np.array([(relative**2).sum(axis=0), (own * relative).sum(axis=0)])
        plain = quantile is None and not random_cost
        if plain and denominator[0].max() > _WEAK**-2:
            notes.append(
                f"The effect of {cost} is imprecise (z = {denominator[0].max() ** -0.5:.1f}), so "
                "Fieller's intervals are more reliable than the delta method's."
            )
        return Effect(
            pd.Series(found[0], index=names, name="wtp"),
            errors,
            title=f"Willingness to pay, in {cost}"
            + ("" if quantile is None else f": quantile {quantile:g}"),
            quantity="wtp",
            form="intervals",
            notes=notes,
            denominator=denominator if plain else None,
        )

    def _money_cells(self, data: Any) -> tuple[Cells, Floats, Ints]:
        spec = self.model._spec
        if data is None and _is_linear(spec):
            labels = np.arange(len(spec.labels))
            cells = Cells(spec, lambda name: pd.Series(1.0 + labels, name=name), 0 * labels, labels)
            return cells, np.ones(1), labels
        scenario = self._scenario(data)
        cells = Cells.of(scenario)
        return cells, case_weights(scenario), scenario.sample.coefficient_labels[cells.label]

    def _tastes(self, params: Floats) -> Tastes:
        full = self._parameters.full(params)
        spreads = full[self.model._spec.n_coefficients : self._parameters.overall]
        return Tastes(full, self.model._mixing, spreads)

    def _check_money(
        self,
        names: pd.Index,
        ratios: list[Ratio],
        tastes: Tastes,
        cost: Any,
        quantile: float | None,
    ) -> bool:
        """Refuse what does not exist, and say whether the marginal utility of money is random."""
        money = [ratio.mean_money(tastes) for ratio in ratios]
        if any((values == 0).any() for values in money):
            raise DataError(
                f"{show(cost)} has no effect on utility in some rows, so nothing can be valued in "
                f"it for {first_few(names[[(values == 0).any() for values in money]])}. Pass data "
                "without those rows."
            )
        if any((values < 0).any() for values in money):
            warn(
                f"A higher {show(cost)} raises utility for some or all cases, so these ratios are "
                "not a willingness to pay. Check the column and the specification.",
                ValueWarning,
            )
        random = [tastes.random(ratio.money.index) for ratio in ratios]
        for ratio, own in zip(ratios, random, strict=True):
            if quantile is None and len(own) > 1:
                raise ValueError(
                    f"The effect of {show(cost)} has several random coefficients "
                    f"({first_few(self._parameters.labels(own))}), and the mean willingness to pay "
                    "is offered for at most one. Pass quantile=0.5 for the median."
                )
            if quantile is None and own and not ratio.has_mean(tastes):
                raise ValueError(
                    f"Willingness to pay has no mean: the effect of {show(cost)} is "
                    f"{tastes.law(own[0])} across choosers and can be zero. Pass quantile=0.5 for "
                    "the median, or fit with a '-lognormal' cost coefficient or numeraire=."
                )
        return any(random)

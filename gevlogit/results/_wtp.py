"""Willingness to pay."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, first_few, show, warn
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._schema import Schema
from gevlogit.data._values import encode, label_index, missing_rows
from gevlogit.effects._effect import Effect
from gevlogit.effects._money import Marginal, Ratio, Tastes
from gevlogit.results._cells import Cells, Design
from gevlogit.results._moves import check_finite, moves_of, pick_columns, slope_move
from gevlogit.results._setting import case_weights
from gevlogit.results._uncertain import Uncertain

#: Below this z value of the marginal utility of money, a ratio is far from normal.
_WEAK = 4.0
#: Under curvature, alternatives' values may differ by this share of their size without a warning.
_UNEVEN = 0.05
_MOST_GROUPS = 1_000


def _is_linear(schema: Schema) -> bool:
    """Whether every attribute enters as it is, so that no marginal utility depends on the data."""
    parts, choosers = (schema.generic, schema.specific), schema.chooser.data_columns()
    plain = all(f.is_column and f.columns[0][0] not in choosers for p in parts for f in p.factors)
    return plain and all(len(term) == 1 for part in parts for term in part.terms)


@dataclass
class _Entry:
    """One figure of the table."""

    name: str
    group: int
    ratio: Ratio
    #: The entries of the cells that the ratio's rows stand for.
    rows: Ints
    #: Whether another attribute enters it, so that it is meant to differ between alternatives.
    interacted: bool


def _groups(cells: Cells, by: Any, alternatives: pd.Index) -> tuple[Ints, pd.Index]:
    """Each entry's group, and the groups' names."""
    if by is None:
        return np.zeros(len(cells), dtype=np.intp), pd.Index(["all"])
    if by == cells.schema.roles.alt:
        return cells.label, alternatives
    values = cells.read(by)
    if missing_rows(values) is not None:
        raise DataError(f"Column {show(by)} has missing values. Give every row on offer a group.")
    codes, names = encode(values)
    if len(names) > _MOST_GROUPS:
        raise DataError(
            f"Column {show(by)} has {len(names):,} values, over the limit of {_MOST_GROUPS:,} "
            "groups. Band it first, with pd.cut."
        )
    return codes, label_index(names, by)


def _entries(
    cells: Cells, weights: Floats, fitted: Ints, groups: Ints, cost: Any, columns: Any
) -> Iterator[_Entry]:
    """``fitted`` is the label whose coefficients each entry takes."""
    schema = cells.schema
    price = slope_move(cells, cost)
    if not price.separately:
        raise DataError(
            f"{show(cost)} is a chooser variable. Willingness to pay needs the price: an attribute "
            "of the alternatives, in a long table."
        )
    check_finite(show(cost), price.slope)
    money = {k: -values for k, values in price.slope.items()}
    alt = schema.roles.alt
    by_label = {first + k for first, part in cells.parts() for k in part.using(alt)}

    def marginal(design: Design, rows: Ints, label: int) -> Marginal:
        used = [k for k in design if design[k][rows].any()]
        index = [
            k if k < schema.n_generic else schema.coefficients_of(k - schema.n_generic)[label]
            for k in used
        ]
        slopes = np.array([design[k][rows] for k in used]).reshape(len(used), len(rows)).T
        return Marginal(slopes, np.array(index, dtype=np.intp))

    def attributes_beside(column: Any) -> list[Any]:
        return [name for name in cells.partners(column) if not cells.is_chooser(name)]

    def ratios(
        name: str, design: Design, kept: Bools, label: int, interacted: bool
    ) -> Iterator[_Entry]:
        kept = kept & (weights[cells.case] > 0)
        for group in np.unique(groups[kept]):
            rows = np.flatnonzero(kept & (groups == group))
            parts = [marginal(d, rows, label) for d in (design, money)]
            # A case's weight is split evenly over its rows.
            case = cells.case[rows]
            shares = weights[case] / np.bincount(case)[case]
            if all((part.slopes == part.slopes[0]).all() for part in parts):
                parts = [Marginal(p.slopes[:1], p.index) for p in parts]
                shares, rows = shares[:1], rows[:1]
            ratio = Ratio(parts[0], parts[1], shares / shares.sum())
            yield _Entry(name, group, ratio, rows, interacted)

    def each_label(name: str, design: Design, kept: Bools, skip: int = -1) -> Iterator[_Entry]:
        for k, label in enumerate(schema.labels):
            if k != skip:
                yield from ratios(f"{name}[{label}]", design, kept & (fitted == k), k, False)

    chosen, every = pick_columns(cells, columns), np.ones(len(cells), dtype=bool)
    for column in chosen:
        if column == cost or cells.is_chooser(column):
            continue
        # Where utility ignores the attribute it has no value, and beside a filler no true one.
        beside = attributes_beside(column)
        kept = ~np.any(
            [cells.ignored(column), *(cells.on_fillers(column, b) for b in beside)], axis=0
        )
        interacted = bool(beside or attributes_beside(cost))
        for move in moves_of(cells, column):
            check_finite(show(column), move.slope)
            if any(k >= schema.n_generic or k in by_label for k in [*move.slope, *money]):
                yield from each_label(move.name, move.slope, every)
            else:
                yield from ratios(
                    move.name, move.slope, kept if kept.any() else every, 0, interacted
                )
    for k, own in enumerate(schema.chooser.columns):
        if columns is None or any(k in schema.chooser.using(name) for name in chosen):
            yield from each_label(own.name, {schema.n_generic + k: 1.0 * every}, every, schema.base)


def _is_blend(entry: _Entry, cells: Cells, tastes: Tastes) -> bool:
    """Whether the figure is a mean over alternatives that put different values on the attribute."""
    ratios, weights = entry.ratio.at_mean_tastes(tastes), entry.ratio.weights
    case, label = cells.case[entry.rows], cells.label[entry.rows]
    gaps = ratios - np.bincount(case, ratios)[case] / np.bincount(case)[case]
    size, within = weights @ ratios**2, weights @ gaps**2
    if entry.interacted:
        return bool(within > 1e-12 * size)
    # Curvature makes any two rows differ. Count only what goes with the labels, beyond chance.
    by_label = np.bincount(label, weights * gaps)[label] / np.bincount(label, weights)[label]
    chance = 4 * within * len(np.unique(label)) / len(label)
    return bool(weights @ by_label**2 - chance > _UNEVEN**2 * size)


def _blend_notes(entries: list[_Entry], cells: Cells, tastes: Tastes) -> list[str]:
    blends = [entry.name for entry in entries if _is_blend(entry, cells, tastes)]
    alt = cells.schema.roles.alt
    if not blends:
        return []
    note = (
        f"The value of {first_few(dict.fromkeys(blends))} differs among the alternatives of a "
        f"case, and is blended here. Pass by={alt!r} for each alternative's own, or by= another "
        "column."
    )
    warn(note, ValueWarning)
    return [note]


class WillingnessToPay(Uncertain):
    def wtp(
        self,
        cost: Hashable,
        data: Any = None,
        *,
        columns: Sequence[Hashable] | str | None = None,
        quantile: float | None = None,
        by: Hashable | None = None,
        progress: bool | None = None,
    ) -> Effect:
        """Willingness to pay for one more unit of each attribute, ``−(∂u/∂x) / (∂u/∂cost)``.

        It is negative for a bad, such as travel time. Where it differs across choosers, through
        the data or through random coefficients, this is its mean: the mean of the ratio, not the
        ratio of the means. Rows in which utility ignores an attribute, such as an opt-out's, are
        left out of its mean. A mean that blends unlike alternatives comes with a warning.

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
        by : str, optional
            A column of the data, for a figure for each of its values. The column given as ``alt``
            splits by alternative.
        progress : bool, optional

        Returns
        -------
        Effect
            A row for each attribute, or for each level of a factor against its base, split by
            alternative if a coefficient involved is. Then the constants and the coefficients of
            chooser variables, in money. ``conf_int(method="fieller")`` gives Fieller's intervals.
            With ``by`` there is a column for each group, and NaN where a row does not apply.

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
        if not isinstance(by, Hashable):
            raise TypeError(f"by takes a column's name, not a {type(by).__name__}.")
        cells, weights, fitted, alternatives = self._money_cells(data, by)
        codes, groups = _groups(cells, by, alternatives)
        entries = list(_entries(cells, weights, fitted, codes, cost, columns))
        if not entries:
            raise DataError(f"There is no attribute besides {show(cost)} to put a value on.")
        names, ratios = pd.Index([e.name for e in entries]), [e.ratio for e in entries]
        sampling, notes = self._sampling()
        tastes = self._tastes(sampling.params)
        random_cost = self._check_money(names, ratios, tastes, cost, quantile)
        notes += _blend_notes(entries, cells, tastes)

        def statistic(params: Floats) -> Floats:
            tastes = self._tastes(params)
            if quantile is None:
                values = [ratio.mean(tastes) for ratio in ratios]
            else:
                draws = tastes.draws()
                values = [ratio.quantile(tastes, draws, quantile) for ratio in ratios]
            # The data speak of money's effect only relative to the scale, which a numeraire frees.
            scale = tastes.full[self._parameters.overall]
            return np.array([values, [r.weights @ r.mean_money(tastes) / scale for r in ratios]])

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
        estimate = pd.Series(found[0], index=names, name="wtp")
        if by is not None:
            rows, columns_used = names.unique(), np.unique([e.group for e in entries])
            table = np.full((4, len(rows), len(groups)), np.nan)
            table[:, rows.get_indexer(names), [e.group for e in entries]] = [
                found[0],
                errors,
                *denominator,
            ]
            table = table[:, :, columns_used]
            estimate = pd.DataFrame(table[0], rows.rename("attribute"), groups[columns_used])
            errors, denominator = table[1], table[2:].reshape(2, -1)
        stems = dict.fromkeys(name.rpartition("[")[0] for name in names)
        return Effect(
            estimate,
            errors,
            title=f"Willingness to pay, in {cost}"
            + ("" if quantile is None else f": quantile {quantile:g}"),
            quantity="wtp",
            form="intervals",
            notes=notes,
            denominator=denominator if plain else None,
            order=self._display_order(*stems),
        )

    def _money_cells(self, data: Any, by: Any) -> tuple[Cells, Floats, Ints, pd.Index]:
        schema = self.model._schema
        if data is None and by in (None, schema.roles.alt) and _is_linear(schema):
            labels = np.arange(len(schema.labels))
            cells = Cells(
                schema, lambda name: pd.Series(1.0 + labels, name=name), 0 * labels, labels
            )
            return cells, np.ones(1), labels, label_index(schema.labels, schema.roles.alt)
        scenario = self._scenario(data)
        cells = Cells.of(scenario)
        fitted = scenario.sample.coefficient_labels[cells.label]
        return cells, case_weights(scenario), fitted, scenario.alternatives

    def _tastes(self, params: Floats) -> Tastes:
        full = self._parameters.full(params)
        spreads = full[self.model._schema.n_coefficients : self._parameters.overall]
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

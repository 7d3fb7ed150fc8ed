"""Quantiles of willingness to pay across choosers.

A group's choosers are represented by a weighted sample of the ratio: draws from each class, and the
nodes of each known chooser. The quantile is a smooth function of the sample's values and weights.
Its slopes in those, the *pulls*, are carried back to the parameters as a mean's are.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._ids import count_up
from gevlogit.effects._wtp_choosers import ChooserMixture, KnownUnits
from gevlogit.effects._wtp_ratios import AT_ONCE, N_DRAWS, ClassCoefficients, Ratio, RatioAtPoints

#: A quantile is smoothed as if from a sample of this size, to make it differentiable.
_SMOOTHING = 2**13
#: Beyond so many standard deviations of the smoothing, its c.d.f. is 0 or 1.
_REACH = 9
#: The knots of a cubic spline that gives that c.d.f. to 1e-11.
_N_KNOTS = 2049
#: The fewest of a known chooser's nodes that a sample takes.
_FEWEST_NODES = 16


class _Sample(NamedTuple):
    """Some values of a ratio, each with its weight and its group."""

    values: Floats
    weights: Floats
    groups: Ints

    @classmethod
    def of(
        cls, values: Floats, weights: Floats, groups: Ints, taken: Bools | slice = slice(None)
    ) -> _Sample:
        """Flatten arrays that broadcast to (unit, point), and keep what is ``taken``."""
        return cls(*(x[taken].ravel() for x in np.broadcast_arrays(values, weights, groups)))


def sample_sizes(choosers: ChooserMixture, ratio: Ratio) -> Ints:
    """Count about how many values the sample of each of a ratio's groups takes."""
    sizes = np.zeros(ratio.n_groups, dtype=np.intp)
    for coefficients, weights in zip(choosers.classes, choosers.class_weights(ratio), strict=True):
        if _is_random(ratio, coefficients):
            sizes += N_DRAWS * (ratio.sum_by_group(weights) > 0)
    if choosers.known is not None:
        n_units = np.bincount(KnownUnits.of(choosers.known, ratio).groups, minlength=len(sizes))
        sizes += np.minimum(n_units * choosers.known.n_draws, AT_ONCE)
    return sizes


def quantiles(choosers: ChooserMixture, ratios: list[Ratio], order: float) -> list[Floats]:
    """Compute a quantile of willingness to pay in each of each ratio's groups, as (jet, group)."""
    known = _KnownSamples(choosers, ratios)
    jets: list[Floats] = []
    class_pulls = []
    for number, ratio in enumerate(ratios):
        pairs = zip(choosers.classes, choosers.class_weights(ratio), strict=True)
        classes = [_ClassSample(ratio, coefficients, weights) for coefficients, weights in pairs]
        samples = [*(of_class.sample for of_class in classes), *known.samples[number]]
        pooled = _Sample(*map(np.concatenate, zip(*samples, strict=True)))
        jet = np.zeros((1 + len(choosers.directions), ratio.n_groups))
        jet[0], pulls = smooth_quantiles(*pooled, order)

        ends = np.cumsum([len(sample.values) for sample in samples])
        by_sample, on_class_weights = np.split(pulls, ends[:-1], axis=1), []
        for of_class, (on_values, on_weights) in zip(classes, by_sample, strict=False):
            jet[1:] += of_class.slopes(on_values)
            on_class_weights.append(of_class.pulls_by_row(on_weights))
        known.pulls[number] = by_sample[len(classes) :]
        class_pulls.append(np.array(on_class_weights))
        jets.append(jet)
    choosers.add_class_slopes(ratios, class_pulls, jets)
    known.add_slopes(jets)
    return jets


def _is_random(ratio: Ratio, coefficients: ClassCoefficients) -> bool:
    return bool(coefficients.random(np.append(ratio.value.index, ratio.money.index)))


class _ClassSample:
    """A ratio's sample in one class, as (unit, draw). ``weights`` is the class's part of each row.

    If the ratio is random, a unit is a group, and has `N_DRAWS`. Otherwise it has one value, and is
    a row, or a group if the rows are alike.
    """

    def __init__(self, ratio: Ratio, coefficients: ClassCoefficients, weights: Floats) -> None:
        self._ratio, is_random = ratio, _is_random(ratio, coefficients)
        #: Whether each draw takes a row of its own.
        self._draws_rows = is_random and ratio.varies
        is_by_row = ratio.varies and not is_random
        self._unit_of_row = np.arange(len(weights)) if is_by_row else ratio.groups
        unit_weights = np.bincount(self._unit_of_row, weights).astype(float)
        #: The units of some weight, out of so many, and their groups.
        self._units, self._n_units = np.flatnonzero(unit_weights), len(unit_weights)
        self._groups = ratio.groups[self._units] if is_by_row else self._units

        n_draws = N_DRAWS if is_random else 1
        self._shape = (len(self._units), n_draws)
        if self._draws_rows:
            self._rows = self._drawn_rows()
            draw_weights = (weights / ratio.shares)[self._rows] / n_draws
        else:
            self._rows = self._units[:, None]
            draw_weights = unit_weights[self._rows] / n_draws
        has_draws = is_random and len(self._units)
        points = coefficients.draws if has_draws else coefficients.at_means
        self._ratios = RatioAtPoints(ratio, self._rows, points)
        by_draw = np.broadcast_to(draw_weights, self._shape)
        self.sample = _Sample.of(self._ratios.values, by_draw, self._groups[:, None])

    def _drawn_rows(self) -> Ints:
        """Give each draw of each group a row, which takes draws in proportion to its share."""
        order, starts = self._ratio.by_group
        levels, drawn = (np.arange(N_DRAWS) + 0.5) / N_DRAWS, np.empty(self._shape, dtype=np.intp)
        for of_group, group in zip(drawn, self._groups, strict=True):
            rows = order[starts[group] : starts[group + 1]]
            of_group[:] = rows[np.searchsorted(self._ratio.shares[rows].cumsum(), levels)]
        return drawn

    def slopes(self, on_values: Floats) -> Floats:
        """Carry the pulls on the sample's values back to the parameters, as (direction, group)."""
        sums, loadings = self._ratios.slopes(on_values.reshape(self._shape))
        by_group = [np.bincount(self._groups, row, self._ratio.n_groups) for row in sums]
        return loadings.T @ np.array(by_group)

    def pulls_by_row(self, on_weights: Floats) -> Floats:
        """Turn the pulls on the sample's weights into those on the class's part of each row."""
        shares = self._ratio.shares
        if self._draws_rows:
            return np.bincount(self._rows.ravel(), on_weights, len(shares)) / (N_DRAWS * shares)
        by_unit = np.zeros(self._n_units)
        by_unit[self._units] = on_weights.reshape(self._shape).mean(axis=1)
        return by_unit[self._unit_of_row]


class _KnownSamples:
    """Some ratios' samples at known choosers' nodes. Lists are by ratio, and then by `KnownRun`."""

    def __init__(self, choosers: ChooserMixture, ratios: list[Ratio]) -> None:
        self._choosers = choosers
        self.samples: list[list[_Sample]] = [[] for _ in ratios]
        #: The pulls on each sample, as `smooth_quantiles` gives them, once they are known.
        self.pulls: list[list[Floats]] = [[] for _ in ratios]
        if choosers.known is None:
            return
        self._n_nodes = choosers.known.n_draws
        self._units = [KnownUnits.of(choosers.known, ratio) for ratio in ratios]
        self._strides = [self._strides_and_starts(units) for units in self._units]
        for run in choosers.known_runs(self._units, with_slopes=False):
            units, strides = self._units[run.number], self._strides[run.number][0]
            weights = run.probabilities * (strides * units.shares)[run.units, None]
            groups, taken = units.groups[run.units, None], self._taken(run.number, run.units)
            self.samples[run.number].append(_Sample.of(run.ratios.values, weights, groups, taken))

    def _strides_and_starts(self, units: KnownUnits) -> tuple[Ints, Ints]:
        """In a large group, let a unit take one node in every so many, and its neighbours others.

        Returns, by unit, how many that is, and its own number within its group.
        """
        sizes, n_nodes = np.bincount(units.groups), self._n_nodes
        strides = np.minimum(sizes * n_nodes // AT_ONCE, n_nodes // _FEWEST_NODES) | 1
        numbers = np.empty_like(units.groups)
        numbers[units.groups.argsort(kind="stable")] = count_up(sizes)
        return strides[units.groups], numbers

    def _taken(self, number: int, run: slice) -> Bools | slice:
        """Mark the nodes that a run of one ratio's units take, as (unit, node)."""
        strides, starts = (by_unit[run, None] for by_unit in self._strides[number])
        if strides.max() == 1:
            return slice(None)
        return np.asarray((starts + np.arange(self._n_nodes)) % strides == 0)

    def add_slopes(self, jets: list[Floats]) -> None:
        """Carry the `pulls` back to the parameters, and add that to each ratio's jet."""
        if self._choosers.known is None:
            return
        for run in self._choosers.known_runs(self._units, with_slopes=True):
            sample, pulls = self.samples[run.number].pop(0), self.pulls[run.number].pop(0)
            taken = self._taken(run.number, run.units)
            on_values, on_logs = np.zeros((2, *run.probabilities.shape))
            shape = on_values.shape if isinstance(taken, slice) else -1
            on_values[taken] = pulls[0].reshape(shape)
            on_logs[taken] = (pulls[1] * sample.weights).reshape(shape)
            groups = self._units[run.number].groups[run.units]
            np.add.at(jets[run.number][1:].T, groups, run.slopes(on_values, on_logs).T)


def smooth_quantiles(
    values: Floats, weights: Floats, groups: Ints, order: float
) -> tuple[Floats, Floats]:
    """Estimate each group's quantile as Harrell and Davis (1982) do, which is smooth in the sample.

    Returns the quantiles, and their slopes in each value and in each weight, as (2, value).
    """
    sizes = np.bincount(groups)
    by_group, starts = groups.argsort(kind="stable"), sizes.cumsum() - sizes
    estimates, pulls = np.empty(len(sizes)), np.empty((2, len(values)))
    # Groups of one size are sorted together, as the rows of a matrix.
    for size in np.unique(sizes):
        some = np.flatnonzero(sizes == size)
        members = by_group[starts[some, None] + np.arange(size)]
        ranks = values[members].argsort(axis=1)
        members = members.take(ranks + size * np.arange(len(some))[:, None])
        estimates[some], pulls[0, members], pulls[1, members] = _of_sorted(
            values[members], weights[members], order
        )
    return estimates, pulls


def _of_sorted(values: Floats, weights: Floats, order: float) -> tuple[Floats, Floats, Floats]:
    """Compute `smooth_quantiles` for rows of sorted values, and both slopes in the rows' shape.

    With e_i the share of the weight up to value i, and F the c.d.f. of the smoothing,

        Q = Σ_i (F(e_i) − F(e_(i−1))) x_i,      ∂Q/∂e_i = −F′(e_i) (x_(i+1) − x_i).
    """
    edges = weights.cumsum(axis=1)
    totals = edges[:, -1:].copy()
    edges /= totals
    smoothing = _smoothing(order)
    near = np.nonzero((edges > smoothing.x[0]) & (edges < smoothing.x[-1]))
    cdf = 1.0 * (edges > order)
    cdf[near] = smoothing(edges[near])
    on_values = np.diff(cdf, axis=1, prepend=0.0)

    # The last edge is 1, which is never near.
    on_edges = np.zeros(edges.shape)
    on_edges[near] = smoothing(edges[near], 1) * (values[near] - values[near[0], near[1] + 1])
    # A weight moves every edge from its own on, and through the total it moves them all back.
    on_weights = on_edges[:, ::-1].cumsum(axis=1)[:, ::-1] - np.vecdot(on_edges, edges)[:, None]
    return np.vecdot(on_values, values), on_values, on_weights / totals


@lru_cache(maxsize=16)
def _smoothing(order: float) -> interpolate.CubicHermiteSpline:
    """Tabulate the c.d.f. of a beta variable with the parameters n·order and n·(1 − order)."""
    a, b = _SMOOTHING * order, _SMOOTHING * (1 - order)
    reach = _REACH * np.sqrt(order * (1 - order) / _SMOOTHING)
    knots = np.linspace(order - reach, order + reach, _N_KNOTS)
    return interpolate.CubicHermiteSpline(
        knots, special.betainc(a, b, knots), stats.beta.pdf(knots, a, b)
    )

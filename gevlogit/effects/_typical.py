"""Typical values over partitions: what `EffectSample` finds in one go, found by passes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.effects._sample import MIDDLE, EffectSample
from gevlogit.prediction._parts import Parts

_BINS = 256


@dataclass
class _Bins:
    """The weight, the weighted sum and the range of the values in each of some bins."""

    weight: Floats
    total: Floats
    least: Floats
    most: Floats

    @classmethod
    def of(cls, bins: Ints, values: Floats, weights: Floats, size: int) -> _Bins:
        least, most = np.full(size, np.inf), np.full(size, -np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, bins, values)
            np.maximum.at(most, bins, values)
        sums = (
            np.bincount(bins, terms, size).astype(float) for terms in (weights, weights * values)
        )
        return cls(next(sums), next(sums), least, most)

    def __add__(self, other: _Bins) -> _Bins:
        with np.errstate(invalid="ignore"):
            return _Bins(
                self.weight + other.weight,
                self.total + other.total,
                np.minimum(self.least, other.least),
                np.maximum(self.most, other.most),
            )

    def take(self, bins: Ints) -> _Bins:
        return _Bins(self.weight[bins], self.total[bins], self.least[bins], self.most[bins])


@dataclass
class Entries:
    """A partition's values of one variable, in the groups that may be summarised.

    Group 0 has one value a case. Then come each alternative's counted entries, and then its others.
    """

    values: Floats
    weights: Floats
    group: Ints
    #: Whether all are counted and none varies within a case, so that group 0 may serve.
    by_case: bool

    @classmethod
    def of(cls, sample: EffectSample, values: Floats, counted: Bools) -> Entries:
        covariates = sample.covariates
        first = np.flatnonzero(np.diff(covariates.case, prepend=-1))
        entry = np.append(first, np.arange(len(covariates)))
        own = 1 + sample.places[covariates.label] + sample.n_present * ~counted
        group, weights = np.append(0 * first, own), sample.shares[covariates.case[entry]]
        kept, by_case = weights > 0, bool(counted.all() and covariates.steady(values))
        return cls(values[entry[kept]], weights[kept], group[kept], by_case)


Variables = Mapping[Hashable, Entries]


def _summaries(n_labels: int, variables: Variables) -> dict[Hashable, tuple[_Bins, bool]]:
    return {
        key: (_Bins.of(own.group, own.values, own.weights, 1 + 2 * n_labels), own.by_case)
        for key, own in variables.items()
    }


def typical_values(parts: Parts[Variables], n_labels: int, at: str) -> dict[Hashable, Floats]:
    """For each variable, the typical value for each alternative that is present."""
    summaries, found, searches = parts.map(partial(_summaries, n_labels)), {}, {}
    groups: dict[Hashable, Ints] = {}
    for key in summaries[0]:
        bins = reduce(_Bins.__add__, (summary[key][0] for summary in summaries))
        counted = 1 + np.arange(n_labels)
        group = np.where(bins.weight[counted] > 0, counted, counted + n_labels)
        groups[key] = 0 * group if all(summary[key][1] for summary in summaries) else group
        own = bins.take(groups[key])
        varies = (own.least < own.most) & np.isfinite(own.total)
        found[key] = np.where(own.least == own.most, own.least, own.total / own.weight)
        if at == "zero":
            found[key][varies] = 0.0
        for group in np.unique(groups[key][varies]) if at == "median" else []:
            for part in MIDDLE:
                goal = part * bins.weight[group]
                searches[key, group, part] = _Search(bins.least[group], bins.most[group], goal)
    ends = _quantiles(parts, searches)
    for key, group, _ in ends:
        found[key][groups[key] == group] = np.mean([ends[key, group, part] for part in MIDDLE])
    return found


@dataclass
class _Search:
    """The value sought is in a range, at which ``goal`` of the weight in that range is reached."""

    least: float
    most: float
    goal: float

    def bins(self, entries: Entries, group: int) -> _Bins:
        values = entries.values
        inside = (entries.group == group) & (values >= self.least) & (values <= self.most)
        place = (values[inside] - self.least) / (self.most - self.least) * _BINS
        bins = np.minimum(place.astype(np.intp), _BINS - 1)
        return _Bins.of(bins, values[inside], entries.weights[inside], _BINS)

    def narrowed(self, bins: _Bins) -> _Search:
        filled = bins.take(np.flatnonzero(bins.weight))
        reached = np.append(0.0, filled.weight.cumsum())
        k = int(np.clip(np.searchsorted(reached, self.goal) - 1, 0, len(filled.weight) - 1))
        return replace(
            self, least=filled.least[k], most=filled.most[k], goal=self.goal - reached[k]
        )


Searches = dict[tuple[Hashable, int, float], _Search]


def _histograms(searches: Searches, variables: Variables) -> list[_Bins]:
    return [search.bins(variables[key], group) for (key, group, _), search in searches.items()]


def _quantiles(
    parts: Parts[Variables], searches: Searches
) -> dict[tuple[Hashable, int, float], float]:
    """Exactly, with no values gathered: each pass narrows every range to one bin of a histogram."""
    while still := {key: search for key, search in searches.items() if search.least < search.most}:
        by_search = zip(*parts.map(partial(_histograms, still)), strict=True)
        for (key, search), found in zip(still.items(), by_search, strict=True):
            searches[key] = search.narrowed(reduce(_Bins.__add__, found))
    return {key: search.least for key, search in searches.items()}

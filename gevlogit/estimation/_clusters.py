"""Clusters: groups of cases that are independent of each other, however related within.

Every robust covariance adds the cases' scores up within clusters, and the bootstrap draws whole
clusters. Where the user names none, each case is a cluster, or each chooser of a panel.

A frequency weight f says that a chooser stands for f independent choosers. So a cluster that is
one chooser counts as f *copies*. Each has the score s/f, and together they add s s'/f to the
variance. A cluster that the user names holds all the copies of its cases, and counts once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few, show
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._likelihood import Evaluation


def sum_by(groups: Ints, values: Floats, n_groups: int) -> Floats:
    """Add up the rows of ``values`` (row, column) that share a group, giving (group, column)."""
    sums = [np.bincount(groups, column, n_groups) for column in values.T]
    return np.array(sums, dtype=float).reshape(values.shape[1], n_groups).T


def case_scores(point: Evaluation, directions: Floats, block: Block) -> Floats:
    """Return a block's weighted scores along ``directions``, as (case, direction).

    Where the likelihood ties a chooser's cases together, the whole score stands on one of them.
    """
    contributions = point.contributions(block)
    scores = directions.T @ contributions.scores * contributions.weights
    return sum_by(contributions.case, scores.T, len(block.cases))


def count_clusters(copies: Floats) -> float:
    """Return the number of clusters, as an int unless frequency weights make it a fraction."""
    count = round(float(copies.sum()), 6)
    return int(count) if count.is_integer() else count


def require_several_clusters(n_clusters: float, independent: str) -> None:
    """Refuse a single cluster. ``independent`` is the ``cov_type`` that needs no clusters."""
    if n_clusters < 2:
        raise DataError(
            "The cases all fall in one cluster, or are all one chooser's. Clustered errors need at "
            f"least two. To take the cases as independent, pass cov_type={independent!r}."
        )


def frequency_powers(frequency: Floats) -> Floats:
    """Return 1, f and f² for each case, as (case, 3). Their sums show whether f varies."""
    return np.vander(frequency, 3, increasing=True)


def chooser_copies(powers: Floats, ids: pd.Index, weight: str, panel: object) -> Floats:
    """Return each chooser's frequency weight, and refuse one that varies among their cases.

    ``powers`` is `frequency_powers` summed by chooser, since a chooser's cases may lie in several
    partitions. The refusal names the choosers' ``ids``, the ``weight`` and the column ``panel``.
    """
    n_cases, total, squares = powers.T
    frequency = total / n_cases
    varies = ~np.isclose(squares / n_cases, frequency**2, rtol=1e-12, atol=0)
    if varies.any():
        raise DataError(
            f"{weight} varies within the panel's choosers "
            f"{first_few(ids[varies])}, but under panel= a frequency repeats a whole chooser. If "
            "it counts one chooser's repeats of a case, pass cov_type='cluster', "
            f"cov_kwds={{'groups': {show(panel)}}} to fit."
        )
    return frequency


def _with_frequency_powers(scores: Callable[[Block], Floats], block: Block) -> Floats:
    assert block.frequency is not None
    return np.column_stack([scores(block), frequency_powers(block.frequency)])


def sum_over_clusters(
    data: Dataset, groups: object, repeats_choosers: bool, scores: Callable[[Block], Floats]
) -> tuple[Floats, float]:
    """Sum scores within clusters, in one pass over a table.

    ``groups`` names the clusters' column, or holds their labels. ``scores`` gives a block's
    weighted scores, as (case, direction). With ``repeats_choosers`` the clusters are choosers,
    who have as many copies as their frequency weight says.

    Returns S (cluster, direction), such that the total score has the variance S'S, and the number
    of clusters.
    """
    if not repeats_choosers:
        sums = data.by_cluster(groups, scores).to_numpy()
        return sums, len(sums)
    table = data.by_cluster(groups, partial(_with_frequency_powers, scores))
    sums, powers = np.split(table.to_numpy(), [-3], axis=1)
    weight = f"The weight {show(data.schema.roles.freq_weights)}"
    copies = chooser_copies(powers, table.index, weight, groups)
    return sums / np.sqrt(copies)[:, None], count_clusters(copies)


@dataclass(frozen=True)
class Clusters:
    """The clusters of cases that are held in memory."""

    #: Each case's cluster, numbered from 0; −1 for a case without weight.
    codes: Ints
    #: How many independent copies each cluster stands for.
    copies: Floats

    @classmethod
    def of(cls, codes: Ints, frequency: Floats | None = None) -> Clusters:
        """Count each cluster once, or as often as the ``frequency`` that all its cases share."""
        copies = np.ones(codes.max() + 1)
        if frequency is not None:
            copies[codes[codes >= 0]] = frequency[codes >= 0]
        return cls(codes, copies)

    def sums(self, scores: Floats, cases: Ints | slice = slice(None)) -> Floats:
        """Sum weighted ``scores`` (case, direction) into the S of `sum_over_clusters`.

        If the scores are those of some ``cases`` only, the other cases count as zero.
        """
        # Cases without weight go to an extra first row, which is dropped.
        sums = sum_by(self.codes[cases] + 1, scores, len(self.copies) + 1)[1:]
        return sums / np.sqrt(self.copies)[:, None]

    def resample(self, rng: np.random.Generator) -> Floats:
        """Draw the clusters with replacement, and return the factor on each case's weight."""
        total = self.copies.sum()
        counts = rng.multinomial(max(round(total), 1), self.copies / total)
        return np.append(counts / self.copies, 0.0)[self.codes]

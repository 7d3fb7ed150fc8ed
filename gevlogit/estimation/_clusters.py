"""Which cases are taken as independent: the default clusters, and scores summed within clusters.

A likelihood that takes a chooser's cases as independent still gives consistent estimates if they
are not, but its own standard errors are then too small. So they are clustered by default.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gevlogit._errors import DataError, first_few, show
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._ids import id_columns
from gevlogit.data._table import column_names
from gevlogit.estimation._model import Model

#: Clustered errors are biased downwards with fewer clusters, so these are not imposed unasked.
FEWEST_DEFAULT_CLUSTERS = 30


def _one_a_case(block: Block) -> Floats:
    """1 for each case of the table. The later stages of a ranking have 0."""
    ones = np.zeros((len(block.cases), 1))
    ones[block.starts(np.arange(len(block.cases)))] = 1.0
    return ones


def declared_chooser(model: Model) -> Any:
    """The column that ``panel=`` named, or None."""
    roles = model.schema.roles
    return roles.cluster if roles.panel is None else roles.panel


def chooser_id(model: Model) -> Any:
    """The column that says whose each case is, or None if each case stands alone.

    Without ``panel=``, that is the first column of a case's id of several, if it has enough values
    and repeats across cases.
    """
    if (declared := declared_chooser(model)) is not None:
        return declared
    case = model.schema.roles.case
    data = model.data_at_hand
    columns = column_names(data.table if isinstance(data, Dataset) else data.frame)
    if len(id_columns([case], columns)) < 2:
        return None
    n_cases = data.by_cluster(case[0], _one_a_case)[0]
    return case[0] if len(n_cases) >= FEWEST_DEFAULT_CLUSTERS and n_cases.max() > 1 else None


def ties_cases_together(model: Model) -> bool:
    """Whether the likelihood itself allows for dependence among a chooser's cases."""
    return model.schema.roles.panel is not None and model.tastes.n_points > 1


def _with_frequencies(function: Callable[[Block], Floats], block: Block) -> Floats:
    """The function's rows, and then three columns: 1, the case's frequency and its square."""
    assert block.frequency is not None
    return np.column_stack([function(block), np.vander(block.frequency, 3, increasing=True)])


def cluster_sums(
    model: Model, groups: Any, repeats_choosers: bool, function: Callable[[Block], Floats]
) -> tuple[Floats, float]:
    """Return S, such that S'S adds up the clusters' squared scores, and the number of clusters.

    ``function`` gives a block's weighted scores, as (case, parameter). With ``repeats_choosers``,
    a cluster whose cases have the frequency f stands for f independent clusters.
    """
    data = model.data_at_hand
    if not repeats_choosers:
        sums = data.by_cluster(groups, function).to_numpy()
        return sums, len(sums)
    table = data.by_cluster(groups, partial(_with_frequencies, function))
    sums, (size, total, squares) = table.to_numpy()[:, :-3], table.to_numpy()[:, -3:].T
    frequency = total / size
    varies = ~np.isclose(squares / size, frequency**2, rtol=1e-12, atol=0)
    if varies.any():
        raise DataError(
            f"The weight {show(model.schema.roles.freq_weights)} varies within the panel's "
            f"choosers {first_few(table.index[varies])}, but under panel= a frequency repeats a "
            "whole chooser. If it counts one chooser's repeats of a case, pass cov_type='cluster', "
            f"cov_kwds={{'groups': {show(groups)}}} to fit."
        )
    n_clusters = round(float(frequency.sum()), 6)
    whole = n_clusters.is_integer()
    return sums / np.sqrt(frequency)[:, None], int(n_clusters) if whole else n_clusters

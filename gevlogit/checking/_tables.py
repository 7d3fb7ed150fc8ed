"""The table that a fit is judged on, read with its response as the fit's own was."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from gevlogit.data._arrays import new_exog
from gevlogit.data._census import Census, check_table
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import refuse_pooled_terms
from gevlogit.data._partitions import Partitions
from gevlogit.data._table import as_table, column_names, is_dask
from gevlogit.estimation._model import Data, Model
from gevlogit.prediction._weights import refuse_lacking_weights


def _as_data(model: Model, data: Any, weighted: bool) -> Data:
    schema = model.schema if weighted else model.schema.unweighted()
    # Where the likelihood takes a chooser's cases as independent, it needs no chooser.
    roles = replace(schema.roles, cluster=None)
    schema, names = replace(schema, roles=roles, kept_columns=[]), schema.array_names
    draws = model.tastes.block_points
    if not is_dask(data):
        table = as_table(data) if names is None else new_exog(data, names)
        refuse_lacking_weights(schema.roles.weights(), column_names(table))
        return Dataset(schema, table, draws)
    frame = data if names is None else data.rename(columns={n: str(n) for n in data.columns})
    refuse_lacking_weights(schema.roles.weights(), column_names(frame))
    partitions = Partitions(schema, frame, schema.used_columns(), draws)
    partitions.check_rowwise()
    return partitions


def read_choices(model: Model, data: Any, weighted: bool = True) -> Data:
    """The fit's own data if ``data`` is None. What is lost or odd in another table is reported."""
    if data is None:
        return model.data_at_hand
    found = _as_data(model, data, weighted)
    census = Census.merged(found.map_rows(Census.of))
    check_table(found.schema, census)
    census.losses.report()
    refuse_pooled_terms(*found.schema.parts, case=found.schema.roles.case)
    return found

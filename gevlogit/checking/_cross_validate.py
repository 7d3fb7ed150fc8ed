"""Cross-validation: a model is fitted again without each fold of choosers, and judged on it."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, IdentificationError, check_keywords, first_few
from gevlogit._progress import Progress
from gevlogit._types import Bools, Ints
from gevlogit.checking._evaluate import Totals, totals_of
from gevlogit.data._counts import count_block
from gevlogit.data._dataset import Dataset
from gevlogit.data._formula import refuse_pooled_terms
from gevlogit.data._ids import code_cases
from gevlogit.data._learn._factors import learn_transforms
from gevlogit.data._outside import LISTED
from gevlogit.data._values import differs_within
from gevlogit.estimation._covariance import chooser_id, declared_chooser
from gevlogit.estimation._estimate import FitOptions, estimate
from gevlogit.estimation._model import Model


def own_table(model: Model) -> Dataset:
    if not isinstance(model.data, Dataset):
        raise DataError(
            "Cross-validation needs the model's table in memory, but this one is a Dask DataFrame "
            "or was removed. Build the model on a pandas table, or fit to one part of the data "
            "and call evaluate on another."
        )
    return model.data


def check_whole_choosers(model: Model, codes: Ints) -> None:
    """Refuse a grouping of the cases that parts those of one of the panel's choosers."""
    if (panel := declared_chooser(model)) is None:
        return
    choosers, ids = code_cases(own_table(model).case_values(panel, "the panel"))
    split = np.unique(choosers[differs_within(choosers, codes)])
    if len(split):
        raise DataError(
            f"The folds would split the panel's choosers {first_few(ids[split])}. Pass as groups= "
            "a column that has one value for each chooser."
        )


def fold_units(model: Model, groups: Any) -> Ints:
    """For each case, the rank of the id that a fold keeps whole: its group, or else its chooser."""
    dataset = own_table(model)
    if groups is None:
        groups = chooser_id(model)
    if groups is None:
        return dataset.choosers[0]
    units = code_cases(dataset.case_values(dataset.checked_id(groups), "groups"))[0]
    check_whole_choosers(model, units)
    return units


def assign_folds(dataset: Dataset, units: Ints, folds: int, seed: int) -> Ints:
    """Deal `fold_units` into folds, from 1. Cases of zero weight are in none, and have 0."""
    if not (isinstance(seed, numbers.Integral) and seed >= 0):
        raise ValueError(f"seed must be a whole number of at least 0, not {seed!r}.")
    counted = dataset.has_weight()
    ids, unit = np.unique(units[counted], return_inverse=True)
    if not (isinstance(folds, numbers.Integral) and 2 <= folds <= len(ids)):
        raise ValueError(
            f"folds must be a whole number from 2 to the number of choosers or groups, "
            f"{len(ids):,}, not {folds!r}."
        )
    fold = np.zeros(len(units), dtype=np.intp)
    fold[counted] = 1 + np.random.default_rng(seed).permutation(len(ids))[unit] % folds
    return fold


def _table_of(dataset: Dataset, cases: Bools) -> pd.DataFrame:
    rows = dataset.rows
    table = rows.table_of(cases)
    # A part that happens to have no rows for the outside alternative does not imply them.
    listed = rows.needs.outside is not None and rows.implied is None
    return table.assign(**{LISTED: True}) if listed else table


def _trained_on(model: Model, whole: Dataset, cases: Bools) -> Model:
    """The model on some cases, from which alone its means, spreads and knots are learned.

    The alternatives and the factors' levels stay, so that every fold has the same parameters.
    """
    schema = copy.deepcopy(whole.schema)
    dataset = Dataset(schema, _table_of(whole, cases), whole.draws)
    transforms = [transform for factor in schema.factors for transform in factor.transforms]
    for part in schema.parts:
        get, case = schema.reader(part, dataset.rows)
        for factor in part.factors:
            if factor.transforms:
                factor.coded(get, len(case))  # Refuses a function that is lost.
    for transform in transforms:
        transform.state = {}
    learn_transforms(schema, dataset)
    for transform in transforms:
        if transform.kind == "bs":
            # Some fold holds the extremes, beyond the others' bounds: the end pieces run on.
            transform.state["reach"] = (-np.inf, np.inf)
    counts = dataset.source().total(partial(count_block, len(schema.labels)))
    return replace(model, schema=schema, tally=counts, data=dataset)


def fit_options(given: Mapping[str, Any]) -> FitOptions:
    """The arguments of ``fit``, with its defaults. The covariance plays no part, so is left out."""
    check_keywords("cross_validate", given, FitOptions.__annotations__)
    defaults = {**dict.fromkeys(FitOptions.__annotations__), "method": "newton", "rum": False}
    options = FitOptions(**{**defaults, **given})
    options.check()
    return replace(options, cov_type=None, cov_kwds=None, progress=False)


def by_fold(model: Model, fold: Ints, options: FitOptions) -> Iterator[tuple[Totals, bool]]:
    """Each fold's totals under the fit to the others, and whether that fit converged."""
    whole = own_table(model)
    refuse_pooled_terms(*whole.schema.parts, case=whole.schema.roles.case)
    for number in range(1, fold.max() + 1):
        try:
            trained = _trained_on(model, whole, (fold != number) & (fold > 0))
            fit = estimate(trained, options, with_errors=False)
        except IdentificationError as error:
            raise IdentificationError(
                f"The model cannot be fitted without fold {number}, which may hold all the cases "
                f"of a rare level or alternative: merge those, or try more folds. {error}"
            ) from error
        held_out = Dataset(trained.schema, _table_of(whole, fold == number), whole.draws)
        yield totals_of(fit, held_out), fit.converged


def cross_validate(
    model: Model,
    folds: int,
    seed: int,
    groups: Any,
    progress: bool | None,
    given: Mapping[str, Any],
) -> pd.DataFrame:
    options = fit_options({**given, "seed": seed})
    if groups is None and given.get("cov_kwds"):
        groups = given["cov_kwds"].get("groups")
    fold, rows = assign_folds(own_table(model), fold_units(model, groups), folds, seed), []
    with Progress("Folds", folds, progress) as bar:
        for totals, converged in by_fold(model, fold, options):
            rows.append({**totals.figures(), "converged": converged})
            bar.advance()
    return pd.DataFrame(rows, index=pd.RangeIndex(1, folds + 1, name="fold"))

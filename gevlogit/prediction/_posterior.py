"""Choosers one by one: their classes, and fits that answer for a class or given their choices."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._coordinates import moved
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._latent import LatentEvaluation
from gevlogit.estimation._model import Data
from gevlogit.inference._caveats import warn_if_unsound
from gevlogit.specification._latent_classes import LatentClasses


def classes_of(fit: Fit) -> LatentClasses:
    assert isinstance(fit.model.tastes, LatentClasses)
    return fit.model.tastes


def class_index(fit: Fit) -> pd.Index:
    return pd.Index(np.arange(1, classes_of(fit).n_classes + 1), name="class")


def _posteriors(point: LatentEvaluation, block: Block) -> tuple[Ints, Floats]:
    found = point.memberships(block)
    # With counts a case holds several choosers, and gets their mean.
    count = np.ones(len(found.weights)) if block.choices.count is None else block.choices.count
    first = np.flatnonzero(np.diff(found.panel.chooser, prepend=-1))
    sums = np.add.reduceat(found.posterior * count, first, axis=1)
    return found.panel.choosers, (sums / sums.sum(axis=0)).T


def posterior_classes(fit: Fit, choices: Data) -> pd.DataFrame:
    fit.require_estimates("A posterior")
    warn_if_unsound(fit)
    likelihood = fit.model.likelihood(np.zeros(fit.model.schema.n_labelled))
    point = likelihood.at(fit.full, np.zeros(len(fit.full), dtype=bool))
    assert isinstance(point, LatentEvaluation)
    return choices.by_chooser(partial(_posteriors, point)).set_axis(class_index(fit), axis=1)


def for_class(fit: Fit, number: Any) -> Fit:
    tastes = classes_of(fit)
    if isinstance(number, bool) or np.ndim(number) or number not in class_index(fit):
        raise ValueError(f"The classes are numbered from 1 to {tastes.n_classes}, not {number!r}.")
    c = int(number) - 1
    model = fit.model.of_classes([c])
    free, places = model.parameters.free, tastes.class_entries[c].tolist()
    slopes = tastes.class_jacobian(fit.full, c)[free] @ fit.parameters.affine[1]
    notes: list[Note] = [
        f"These results are for class {c + 1} alone, as if every chooser belonged to it. Their "
        "standard errors allow for the whole model."
    ]
    if shifted := first_few(fit.model.shift_slopes):
        text = (
            f"The calibrated shift of {shifted} depends on every class, so the standard errors "
            "of one class's shares and welfare take it as known."
        )
        notes.append(Finding("approximate inference", text).warn())
    return replace(
        fit,
        model=model,
        full=tastes.class_vector(fit.full, c),
        root=slopes @ fit.root,
        undefined=moved(slopes[:, fit.undefined]),
        held=[places.index(k) for k in fit.held if k in places],
        llf=np.nan,
        score=np.full(len(free), np.nan),
        bounds={places.index(k): ends for k, ends in fit.bounds.items() if k in places},
        maxima=[],
        notes=[*notes, *fit.notes],
        cautions=[*fit.cautions, *notes],
        known_llnull=np.nan,
        classes=None,
        class_number=c + 1,
    )


def given_choices(fit: Fit, choices: Data) -> Fit:
    fit.require_estimates("A posterior")
    roles = fit.model.schema.roles
    if not isinstance(choices, Dataset):
        raise DataError(
            "given_choices needs the choices in memory. Pass the rows of the choosers whom you "
            "want as a pandas table; the tables that you then ask about may be in Dask."
        )
    if roles.counts or roles.shares:
        raise DataError(
            "With counts or shares a case holds many choosers, and none of them is known. Give "
            "each choice a case of its own, and name the chooser with panel=."
        )
    ids = choices.choosers[1]
    if not ids.is_unique:
        raise DataError(
            "Without panel= a chooser is known by the table's index, which has repeats here. "
            "Give each row an index of its own, or fit with panel=."
        )
    by = "the case" if roles.panel is None else repr(roles.panel)
    note = (
        f"Answers are given the choices of {len(ids):,} choosers, who are known by {by}. Any other "
        "chooser has the population's tastes."
    )
    # An earlier call put its note at the head of both lists.
    n_stale = 0 if fit.model.history is None else 1
    return replace(
        fit,
        model=replace(fit.model, history=choices),
        notes=[note, *fit.notes[n_stale:]],
        cautions=[note, *fit.cautions[n_stale:]],
    )

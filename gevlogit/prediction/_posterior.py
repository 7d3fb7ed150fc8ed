"""What a chooser's choices say of their tastes, and fits that answer for some choosers only.

By Bayes' rule, the posterior of a point of the tastes is its prior times the likelihood of the
chooser's choices there (Train, Discrete Choice Methods with Simulation, chapter 11). `for_class`
and `given_choices` change only the points and their probabilities. They return an ordinary `Fit`,
on which every answer works.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._likelihood._latent_classes import LatentEvaluation
from gevlogit.estimation._search._coordinates import nonzero_rows
from gevlogit.inference._caveats import warn_if_unsound


def class_index(fit: Fit) -> pd.Index:
    """Label the latent classes, from 1."""
    return pd.Index(np.arange(1, fit.model.tastes.n_classes + 1), name="class")


def _posteriors(point: LatentEvaluation, block: Block) -> tuple[Ints, Floats]:
    """Return the numbers of a block's choosers, and their posteriors as (chooser, class)."""
    memberships = point.memberships(block)
    return memberships.panel.choosers, memberships.panel.mean_by_chooser(memberships.posterior.T)


def posterior_classes(fit: Fit, choices: Dataset) -> pd.DataFrame:
    """Compute the probability of each class given a chooser's choices, as choosers × classes."""
    fit.require_estimates("A posterior")
    warn_if_unsound(fit)
    likelihood = fit.model.likelihood(np.zeros(fit.model.schema.n_labelled))
    point = likelihood.at(fit.full, np.zeros(len(fit.full), dtype=bool))
    assert isinstance(point, LatentEvaluation)
    return choices.by_chooser(partial(_posteriors, point)).set_axis(class_index(fit), axis=1)


def for_class(fit: Fit, number: int) -> Fit:
    """Make the fit of an ordinary model that has the parameters of one class, numbered from 1."""
    tastes = fit.model.tastes
    if isinstance(number, bool) or np.ndim(number) or number not in class_index(fit):
        raise ValueError(f"The classes are numbered from 1 to {tastes.n_classes}, not {number!r}.")
    c = int(number) - 1
    model = fit.model.of_classes([c])
    free, places = model.parameters.free, tastes.class_entries[c].tolist()
    # The class's estimates are a function of the whole model's, so the delta method carries the
    # covariance over. Its derivative is (the class's estimate, the model's estimate).
    jacobian = tastes.class_jacobian(fit.full, c)[free] @ fit.parameters.affine[1]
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
        cov_factor=jacobian @ fit.cov_factor,
        undefined=nonzero_rows(jacobian[:, fit.undefined]),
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


def given_choices(fit: Fit, choices: Dataset) -> Fit:
    """Make a fit whose answers, for the choosers in a table, are conditional on their choices."""
    fit.require_estimates("A posterior")
    roles = fit.model.schema.roles
    if not choices.in_memory:
        raise DataError(
            "given_choices needs the choices in memory. Pass the rows of the choosers whom you "
            "want as a pandas table; the tables that you then ask about may be in Dask."
        )
    if roles.counts or roles.shares:
        raise DataError(
            "With counts or shares a case holds many choosers, and none of them is known. Give "
            "each choice a case of its own, and name the chooser with panel=."
        )
    ids = choices.chooser_ids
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

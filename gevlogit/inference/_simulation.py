"""What other draws, and the choosers' own choices, say about a fit with random coefficients."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._progress import Progress
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._diagnosis import diagnose
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._newton import Run
from gevlogit.estimation._simulated import SimulatedLikelihood
from gevlogit.estimation._simulation_error import with_other_draws
from gevlogit.inference._doubts import warn_if_unsound


def posterior_means(fit: Fit) -> pd.DataFrame:
    warn_if_unsound(fit)
    problem, data = fit.problem, fit.model.data_at_hand
    assert isinstance(problem.likelihood, SimulatedLikelihood)
    assert isinstance(data, Dataset)
    inner = problem.centring.apply(fit.full)
    point = problem.likelihood.at(inner, np.zeros(len(inner), dtype=bool))
    means = np.empty((len(data.choosers[1]), len(fit.model.tastes.names)))
    for choosers, found in data.source().each(point.posterior_means):
        means[choosers] = found
    # A random constant was fitted with the variables centred.
    columns = fit.model.tastes.columns
    means -= (inner - fit.full)[columns]
    return pd.DataFrame(means, index=data.choosers[1], columns=fit.model.tastes.names)


def simulation_error(fit: Fit, replications: int, progress: bool | None) -> pd.Series:
    if replications < 2:
        raise ValueError(f"replications must be at least 2, not {replications!r}.")
    problem = fit.problem
    x = problem.coordinates.from_full(fit.full)
    frame = diagnose(problem, Run(x, problem.objective(x, 2), 0, True)).frame
    moves = []
    with Progress("Other draws", replications, progress) as bar:
        for k in range(1, replications + 1):
            sums = with_other_draws(problem, k).objective(x, 1)
            step = frame.T @ np.asarray(sums.gradient)
            moves.append(
                [*problem.coordinates.jacobian(x) @ frame @ step, sums.value + step @ step / 2]
            )
            bar.advance()
    errors = np.where([*fit.undefined, False], np.nan, np.std(moves, axis=0, ddof=1))
    return pd.Series(errors, index=[*fit.params.index, "llf"])

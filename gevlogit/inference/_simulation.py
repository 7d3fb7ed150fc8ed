"""What other draws, and the choosers' own choices, say about a fit with random coefficients."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._progress import Progress
from gevlogit.estimation._accuracy import with_other_nodes
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._history import Posteriors
from gevlogit.estimation._search._diagnosis import diagnose
from gevlogit.estimation._search._trust_region import Run
from gevlogit.inference._caveats import warn_if_unsound
from gevlogit.specification._naming import parameter_index


def posterior_means(fit: Fit) -> pd.DataFrame:
    fit.require_estimates("A posterior")
    warn_if_unsound(fit)
    model = fit.model
    means = (model.history or model.data_at_hand).by_chooser(Posteriors(model, fit.full).means)
    return means.set_axis(model.tastes.names, axis=1)


def simulation_error(fit: Fit, replications: int, progress: bool | None) -> pd.Series:
    if replications < 2:
        raise ValueError(f"replications must be at least 2, not {replications!r}.")
    if not fit.model.tastes.is_simulated:
        raise ValueError("This fit has no random coefficients, so nothing in it is simulated.")
    problem = fit.problem
    x = problem.coordinates.from_full(fit.full)
    frame = diagnose(problem, Run(x, problem.objective(x, 2), 0, True)).frame
    own_x, moves = fit.model.problem.coordinates.from_full(fit.full), []
    with Progress("Other draws", replications, progress) as bar:
        for k in range(1, replications + 1):
            sums = with_other_nodes(problem, k).objective(x, 1)
            step = frame.T @ np.asarray(sums.gradient)
            loglike = sums.value
            if fit.model.tastes.n_nodes != problem.tastes.n_nodes:
                loglike = with_other_nodes(fit.model.problem, k).objective(own_x, 0).value
            moves.append(
                [*problem.coordinates.jacobian(x) @ frame @ step, loglike + step @ step / 2]
            )
            bar.advance()
    errors = np.where([*fit.undefined, False], np.nan, np.std(moves, axis=0, ddof=1))
    return pd.Series(errors, index=parameter_index([*fit.params.index, "llf"]))

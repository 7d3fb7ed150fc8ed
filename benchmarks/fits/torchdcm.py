"""TorchDCM, whose only optimiser is L-BFGS and whose errors come from autograd's Hessian.

- Its ``ChoiceDataset`` is filled directly, because ``from_long`` loops over the cases in Python.
- Everything else is its default, which is float64 on all cores. Its choosers share one set of
  pseudo-random draws, so its simulated log-likelihood differs most from the others'.
"""

import numpy as np
import pandas as pd
import torch
import torchdcm
from torchdcm import Beta

from benchmarks.fits import Fit, alternatives


def dataset(table, model, labels):
    n_rows, n_cases = len(table), len(table) // len(labels)
    panel = {}
    if "panel" in model.options:
        codes, ids = pd.factorize(table[model.options["panel"]].to_numpy()[:: len(labels)])
        panel = {"obs_to_ind": torch.from_numpy(codes), "individual_ids": ids.tolist()}
    return torchdcm.ChoiceDataset(
        obs_ptr=torch.arange(0, n_rows + 1, len(labels)),
        alt_id=torch.arange(len(labels)).repeat(n_cases),
        chosen_row=torch.from_numpy(np.flatnonzero(table["choice"])),
        x_alt={x: torch.from_numpy(table[x].to_numpy(dtype=float)) for x in model.attributes},
        weights=torch.ones(n_cases, dtype=torch.float64),
        availability=torch.ones(n_rows, dtype=torch.bool),
        obs_ids=list(range(n_cases)),
        alt_names=list(map(str, labels)),
        **panel,
    )


def estimator(model, labels):
    spec, options = torchdcm.UtilitySpec(), model.options
    first, *others = (Beta(name) * name for name in model.attributes)
    for label in labels:
        constant = [Beta(f"Intercept[{label}]")] * (model.constants and label != labels[0])
        spec.utility(str(label), sum([*others, *constant], first))
    if model.kind == "MixedLogit":
        random = [
            torchdcm.RandomCoefficient(name, sigma_name=f"sd[{name}]", distribution=law)
            for name, law in options["random"].items()
        ]
        return torchdcm.MixedLogit(spec, random, n_draws=options["draws"])
    if model.kind == "NestedLogit":
        nests = {
            name: torchdcm.Nest(list(map(str, members)), name=f"sigma[{name}]")
            for name, members in options["nests"].items()
        }
        return torchdcm.NestedLogit(spec, nests)
    return torchdcm.MultinomialLogit(spec)


def fit(table, model):
    labels = alternatives(table)
    result = estimator(model, labels).fit(dataset(table, model, labels))
    if not result.convergence_status["success"]:
        raise RuntimeError(result.convergence_status["message"])
    return Fit.named(result.loglike, result.param_names, result.values, result.bse)

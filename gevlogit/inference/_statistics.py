"""A fit's statistics against its null model, and its information criteria."""

from __future__ import annotations

import numpy as np
from scipy import stats

from gevlogit._errors import first_few
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._null import held_curves, ruled_out


def df_model(fit: Fit) -> int:
    return len(fit.parameters.free) - len(fit.null.free)


def pseudo_r_squared(fit: Fit) -> float:
    return 1 - fit.llf / fit.llnull if fit.llnull else np.nan


def aic(fit: Fit) -> float:
    return _deviance(fit) + 2 * len(fit.parameters.free)


def bic(fit: Fit) -> float:
    return _deviance(fit) + float(np.log(fit.nobs)) * len(fit.parameters.free)


def _deviance(fit: Fit) -> float:
    return -2 * fit.llf / fit.model.tally.mean_sample_weight


def null_test(fit: Fit) -> tuple[float, str]:
    """The p-value of the likelihood ratio, or NaN where it is no χ², and any caution about it."""
    if len(fit.model.tastes.class_entries) > 1:
        return np.nan, "The null model has one class, so LLR is not a χ² and has no p-value."
    null, parameters = fit.null.fixed, fit.parameters
    excluding = [
        k
        for k, (low, high) in parameters.bounds.items()
        if parameters.kinds[k] in ("coefficient", "spread")
        and k in null.keys() - parameters.fixed.keys()
        and not low <= null[k] <= high
    ]
    if excluding:
        names = first_few(parameters.labels(excluding))
        return np.nan, f"The bounds on {names} exclude the null model: LLR has no p-value."
    if broken := ruled_out(fit.model):
        names = first_few(parameters.labels(broken))
        return np.nan, f"The constraints on {names} exclude the null model: LLR has no p-value."
    if idle := held_curves(fit.model):
        names = first_few(parameters.labels(idle))
        return np.nan, f"The null model leaves out {names}, which is fixed: LLR has no p-value."
    if fit.model.schema.roles.pseudo or not df_model(fit):
        return np.nan, ""
    pvalue = float(stats.chi2.sf(2 * (fit.llf - fit.llnull), df_model(fit)))
    if fit.cov_type not in ("HC0", "cluster"):
        return pvalue, ""
    return pvalue, (
        f"The LLR p-value trusts the likelihood, and ignores cov_type={fit.cov_type!r}. Use "
        "wald_test or wald_test_terms, which allow for it."
    )

"""A fit's statistics against its null model, and its information criteria.

The null model estimates only the constants. The ratio against it has a p-value only if the fit's
own restrictions leave room for that model.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from gevlogit._errors import first_few
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._null import dropped_nonlinear_terms, ruled_out
from gevlogit.inference._hypothesis import adjusted_ratio, design_effects, without_unit


def df_model(fit: Fit) -> int:
    """Count the estimated parameters beyond those of the null model."""
    return len(fit.parameters.free) - len(fit.null.free)


def pseudo_r_squared(fit: Fit) -> float:
    """Compute McFadden's 1 − llf / llnull."""
    return 1 - fit.llf / fit.llnull if fit.llnull else np.nan


def aic(fit: Fit) -> float:
    return _deviance(fit) + 2 * len(fit.parameters.free)


def bic(fit: Fit) -> float:
    return _deviance(fit) + float(np.log(fit.nobs)) * len(fit.parameters.free)


def _deviance(fit: Fit) -> float:
    """Compute −2 llf with the sample weights scaled to a mean of 1, as they have no unit."""
    return -2 * fit.llf / fit.model.counts.mean_sample_weight


def _why_no_null_test(fit: Fit) -> str | None:
    """Say, as a note, why the null model is no regular special case of the fit's; else None."""
    if fit.model.tastes.n_classes > 1:
        return "The null model has one class, so LLR is not chi-squared and has no p-value."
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
        return f"The bounds on {names} exclude the null model: LLR has no p-value."
    if broken := ruled_out(fit.model):
        names = first_few(parameters.labels(broken))
        return f"The constraints on {names} exclude the null model: LLR has no p-value."
    if idle := dropped_nonlinear_terms(fit.model):
        names = first_few(parameters.labels(idle))
        return f"The null model leaves out {names}, which is fixed: LLR has no p-value."
    return None


def null_test(fit: Fit) -> tuple[float, str]:
    """Compute the p-value of the ratio against the null model, or NaN, and any remark about it."""
    if reason := _why_no_null_test(fit):
        return np.nan, reason
    if (fit.model.schema.roles.pseudo and not fit.is_sandwich) or not df_model(fit):
        return np.nan, ""
    ratio, df = max(2 * (fit.llf - fit.llnull), 0.0), df_model(fit)
    if not fit.is_sandwich:
        return float(stats.chi2.sf(ratio, df)), ""
    if fit.information_factor is None:
        return np.nan, f"Fit the model again for an LLR p-value under cov_type={fit.cov_type!r}."
    # Any point of the null model serves, since it has the same directions at each.
    point = fit.null.full(np.ones(len(fit.null.free)))
    allowed = without_unit(fit.null, fit.model.unit, point, fit.null.affine[1])
    pvalue = adjusted_ratio(ratio, df, design_effects(fit, allowed, "llr_pvalue"))[1]
    return pvalue, (
        f"The LLR p-value is that of Rao and Scott's adjusted ratio, for cov_type={fit.cov_type!r}."
    )

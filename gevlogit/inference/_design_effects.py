"""The likelihood ratio under robust or clustered errors, after Rao and Scott (1984).

If the likelihood is not the true one, the ratio for q restrictions is no χ². It is distributed as
Σ λ_i z_i², where the *design effects* λ_i are the eigenvalues of V₀⁻¹ V. Here V is the sandwich
covariance of the restrictions, and V₀ is the covariance that the information alone would give.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from gevlogit._types import Floats
from gevlogit.estimation._fit import Fit
from gevlogit.specification._parameters import Parameters

#: With every parameter in units of its standard error, a direction shorter than this is none.
_NEGLIGIBLE = 1e-7


def information_root(fit: Fit, what: str) -> Floats:
    """The factor of V₀. ``what`` names the call that is refused if the fit lacks it."""
    if fit.information_root is None:
        raise ValueError(
            f"{what} must be adjusted for cov_type={fit.cov_type!r}, and a result saved by "
            "gevlogit 0.2.0 or before lacks what that takes. Fit the model again, or use wald_test."
        )
    return fit.information_root


def without_unit(parameters: Parameters, unit: int, full: Floats, changes: Floats) -> Floats:
    """Changes of the full vector, as (entry, direction), as those of its ratio to entry ``unit``.

    Two fits can then be compared, whichever parameter each fixes to give utility a unit.
    """
    relative = changes[unit] / full[unit]
    has_unit, ratios = parameters.has_unit, changes.copy()
    ratios[has_unit] = (changes[has_unit] - np.outer(full[has_unit], relative)) / full[unit]
    ratios[parameters.log_means] -= relative
    ratios[unit] = 0.0
    return ratios


def design_effects(fit: Fit, allowed: Floats, what: str) -> Floats:
    """The λ of a restricted model, which can move in the directions ``allowed``.

    ``allowed`` is (entry of the fit's full vector, direction), as `without_unit` gives it. A
    restriction on a parameter with no standard error has no λ.
    """
    parameters = fit.parameters
    trusting, sandwich = (
        without_unit(parameters, fit.model.unit, fit.full, parameters.affine[1] @ root)
        for root in (information_root(fit, what), fit.root)
    )
    errors = np.linalg.norm(trusting, axis=1, keepdims=True)
    varies = errors[:, 0] > 0
    trusting, sandwich, allowed = (
        m[varies] / errors[varies] for m in (trusting, sandwich, allowed)
    )
    lengths = np.linalg.norm(allowed, axis=0)
    if lengths.any():
        restrictions = linalg.null_space((allowed[:, lengths > 0] / lengths[lengths > 0]).T).T
        trusting, sandwich = restrictions @ trusting, restrictions @ sandwich
    if not trusting.size:
        return np.zeros(0)
    axes, sizes, _ = np.linalg.svd(trusting, full_matrices=False)
    kept = sizes > _NEGLIGIBLE
    whitened = axes[:, kept].T @ sandwich / sizes[kept, None]
    return np.linalg.eigvalsh(whitened @ whitened.T)


def adjusted_ratio(ratio: float, df: int, effects: Floats) -> tuple[float, float, str]:
    """Return the ratio over the mean design effect, its p-value, and the name of its distribution.

    The p-value is from the multiple of a χ² with the same mean and variance (Satterthwaite's rule).
    """
    if not effects.any():
        return ratio, float(special.chdtrc(df, ratio)), f"chi2({df})"
    statistic, spread = ratio / effects.mean(), np.mean(effects**2) / effects.mean() ** 2
    pvalue = float(special.chdtrc(df / spread, statistic / spread))
    name = f"chi2({df})" if np.isclose(spread, 1) else f"{spread:.3g} chi2({df / spread:.3g})"
    return float(statistic), pvalue, name

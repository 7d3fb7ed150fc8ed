"""statsmodels' ``MNLogit``, for chooser variables only."""

import statsmodels.api as sm

from benchmarks.fits import Fit


def fit(table, model, **settings):
    exog = table[model.chooser].assign(Intercept=1.0)
    result = sm.MNLogit(table["choice"], exog).fit(disp=0, **settings)
    if not result.mle_retvals["converged"]:
        raise RuntimeError("The fit did not converge.")
    labels = sorted(table["choice"].unique())[1:]
    names = [f"{name}[{label}]" for name in exog for label in labels]
    return Fit.named(
        result.llf, names, result.params.to_numpy().ravel(), result.bse.to_numpy().ravel()
    )

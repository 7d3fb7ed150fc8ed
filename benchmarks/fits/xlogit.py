"""xlogit, on its own BFGS, which starts from the outer product of the scores.

Its multinomial logit has no other optimiser. ``num_hess=True`` differences the gradient once for
every pair of parameters, which is most of the time; without it the errors are outer-product ones.
"""

import numpy as np
import xlogit

from benchmarks.fits import Fit, alternatives

LAWS = {"normal": "n", "lognormal": "ln"}


def fit(table, model, errors="hessian", **more):
    labels = alternatives(table)
    arguments = {
        "X": table[model.attributes].to_numpy(dtype=float),
        "y": table["choice"],
        "varnames": model.attributes,
        "alts": table["alt"],
        "ids": table["case"],
        "fit_intercept": model.constants,
        "base_alt": labels[0],
        "num_hess": errors == "hessian",
        "verbose": 0,
        **more,
    }
    if model.kind == "MixedLogit":
        fitted, options = xlogit.MixedLogit(), model.options
        fitted.fit(
            randvars={name: LAWS[law] for name, law in options["random"].items()},
            panels=table[options["panel"]],
            n_draws=options["draws"],
            **arguments,
        )
    else:
        fitted = xlogit.MultinomialLogit()
        fitted.fit(**arguments)
    if not fitted.convergence:
        raise RuntimeError(fitted.estimation_message)
    ours = {f"_intercept.{label}": f"Intercept[{label}]" for label in labels}
    ours |= {f"sd.{name}": f"sd[{name}]" for name in model.attributes}
    names = [ours.get(name, name) for name in fitted.coeff_names]
    # The sign of a standard deviation is arbitrary, and xlogit leaves it as it falls.
    params = np.where(np.char.startswith(names, "sd["), np.abs(fitted.coeff_), fitted.coeff_)
    return Fit.named(fitted.loglikelihood, names, params, fitted.stderr)

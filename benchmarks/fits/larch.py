"""Larch, on the fastest of its settings that were tried on these workloads.

- BHHH steps: 4 to 8 of them, where SLSQP, L-BFGS-B and BFGS take 23 to 41 and 2 to 5 times as long.
  ``jumpstart`` saved none.
- float64: float32 is no faster a pass, its differenced Hessian gives errors of 0, and BHHH then
  runs to its limit of steps on the nested model.
- The Numba engine: the JAX one compiles afresh for every model, so it is never warm, and had
  not finished fits of 1,000 and 20,000 cases in 45 s of CPU.
- The table is reshaped straight into a Dataset, which spares Larch any sorting or checking.
"""

import larch
import numpy as np
from larch import P, X

from benchmarks.fits import Fit, alternatives


def fit(table, model, errors="hessian", methods=("bhhh",), **options):
    labels = alternatives(table)
    codes = {label: code for code, label in enumerate(labels, 1)}
    data = larch.Dataset.construct.new_idca(table["case"].unique(), list(codes.values()))
    for name in ["choice", *model.attributes]:
        data[name] = (data.dc.CASEID, data.dc.ALTID), table[name].to_numpy().reshape(-1, len(codes))
    fitted = larch.Model(data, compute_engine="numba")
    fitted.choice_ca_var, fitted.availability_any = "choice", True
    fitted.utility_ca = sum(P(name) * X(name) for name in model.attributes)
    for label in labels[1:] if model.constants else []:
        fitted.utility_co[codes[label]] = P(f"Intercept[{label}]")

    def add_nests(nests):
        for name, members in nests.items():
            children = []
            for member in members:
                children += add_nests(member) if isinstance(member, dict) else [codes[member]]
            yield fitted.graph.new_node(parameter=f"sigma[{name}]", children=children, name=name)

    list(add_nests(model.options.get("nests", {})))
    for method in methods:
        result = fitted.maximize_loglike(method=method, options=options, quiet=True)
    if "successfully" not in result["message"]:
        raise RuntimeError(result["message"])
    if errors == "hessian":
        fitted.calculate_parameter_covariance()
        bse = fitted.pstderr
    else:
        bse = np.sqrt(np.diag(np.linalg.inv(fitted.bhhh())))
    return Fit.named(result["loglike"], fitted.pnames, fitted.pvals, bse)

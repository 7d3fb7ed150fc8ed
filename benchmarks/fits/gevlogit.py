"""gevlogit, on its defaults: exact Newton steps, and errors from the exact Hessian."""

import gevlogit as gl
from benchmarks.fits import Fit


def fit(table, model, summary=False, restarts=None, own_nodes=False):
    terms = " + ".join(["1" if model.constants else "0", *model.chooser])
    formula, layout = f"choice ~ {terms}", {}
    if model.attributes:
        formula = f"choice ~ {' + '.join(model.attributes)} | {terms}"
        layout = {"case": "case", "alt": "alt", "base": table["alt"].iloc[0]}
    options = model.options | ({"draws": None} if own_nodes else {})
    built = getattr(gl, model.kind).from_formula(formula, table, **layout, **options)
    result = built.fit(progress=False, restarts=restarts)
    if not result.converged:
        raise RuntimeError("The fit did not converge.")
    if summary:
        result.summary().as_text()
    return Fit.named(result.llf, result.params.index, result.params, result.bse)

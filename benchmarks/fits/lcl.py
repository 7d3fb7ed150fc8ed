"""lcl-choice: EM on JAX from random partitions, Newton's steps, and errors from the Hessian."""

import lcl
import polars as pl

from benchmarks.fits import Fit


def fit(table, model, starts):
    frame = pl.DataFrame({name: column.to_numpy() for name, column in table.items()})
    spec = lcl.LCLSpec(
        ids=lcl.ChoiceIds(alt="alt", case="case", panel=model.options["panel"], choice="choice"),
        utility_formula=f"choice ~ {' + '.join(model.attributes)}",
        classes=model.options["classes"],
    )
    options = lcl.Options(
        fit=lcl.FitOptions(starts=starts), inference=lcl.InferenceOptions(covariance="unadjusted")
    )
    result = lcl.fit(frame.with_columns(pl.col("choice").cast(bool)), spec, options=options)
    found = result.class_coefficients()
    ranks = (-result.em_res.shares).argsort().argsort().tolist()
    names = [f"{name}[{1 + ranks[c]}]" for name, c in found.select("variable", "class").rows()]
    return Fit.named(
        result.em_res.unconditional_loglik, names, found["coefficient"], found["std_error"]
    )

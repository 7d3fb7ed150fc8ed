"""The summary of a selection model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gevlogit._errors import first_few
from gevlogit._findings import Note
from gevlogit._text_table import TextTable, frame_table, number, pairs_table
from gevlogit._types import Floats
from gevlogit.data._ids import id_columns
from gevlogit.inference._intervals import bounded_frame
from gevlogit.selection._fit import OutcomeFit

_TERMS = {
    "own": "lambda multiplies the mean of the regime's own shock given the choice",
    "dmf1": "lambda[j] multiplies the mean of j's shock given the choice",
    "dmf": "lambda[j] multiplies the mean of j's shock less the regime's own, given the choice",
    "dmf2": "lambda[j] multiplies the mean of j's shock, made normal, given the choice",
    "lee": "lambda multiplies the inverse Mills ratio of the regime's probability",
    "dahl": "lambda multiplies powers of the regime's probability P. The intercept also holds the "
    "polynomial's constant, so the outcome's own intercept, sigma and rho are not identified",
}


#: From contrasts, their Wald statistic and its degrees of freedom.
Wald = Callable[[Floats], tuple[float, int]]


def _test(fit: OutcomeFit, wald: Wald, regime: Any = None) -> tuple[float, int, float]:
    by_ratio = fit.likelihood_ratio_holds
    statistic, df = fit.likelihood_ratio(regime) if by_ratio else wald(fit.no_selection(regime))
    return statistic, df, float(stats.chi2.sf(statistic, df))


def _header(fit: OutcomeFit, wald: Wald, yname: str | None, title: str | None) -> TextTable:
    model, (statistic, df, pvalue) = fit.model, _test(fit, wald)
    heckman = model.first.name == "Probit" and model.correction.name == "lee"
    left = [
        ("Dep. Variable:", yname or model.outcome.name),
        ("Model:", "SelectionModel"),
        ("First Stage:", model.first.name),
        ("Correction:", "Heckman" if heckman else model.correction.name),
        ("Covariance Type:", fit.cov_type),
    ]
    right = [
        ("No. Observations:", f"{fit.nobs:,.10g}"),
        ("No. in First Stage:", f"{fit.n_cases:,.10g}"),
        ("R-squared:", f"{fit.rsquared:.4f}"),
        (f"No selection, chi2({df}):", f"{statistic:.2f}"),
        ("Prob > chi2:", f"{pvalue:.4g}"),
    ]
    if fit.maximum is None:
        return pairs_table(left, right, title or "Two-Step Selection Regression Results")
    left.append(("Converged:", str(fit.maximum.converged)))
    right.insert(2, ("Log-Likelihood:", f"{fit.maximum.llf:,.3f}"))
    kind = "Probit" if model.binary else "Regression"
    return pairs_table(left, right, title or f"Maximum Likelihood Selection {kind} Results")


def _with_error(value: float, error: float) -> str:
    return number(value) if np.isnan(error) else f"{number(value)} ({number(error)})"


def _has_intervals(fit: OutcomeFit) -> bool:
    """Whether ρ has Fieller's intervals. After the likelihood it has one among the coefficients."""
    return fit.rho_moments is not None and not np.isnan(fit.rho_moments).all()


def _regimes(fit: OutcomeFit, wald: Wald, alpha: float) -> tuple[pd.DataFrame, TextTable]:
    model = fit.model
    names = ["outcomes", "sigma", *model.rho_names]
    columns = [
        (count, sigma, *rho, _test(fit, wald, label)[2])
        for label, count, (sigma, rho) in zip(
            model.alternatives, fit.counts, fit.sigma_rho, strict=True
        )
    ]
    index = [*names, "No selection, P>chi2"]
    frame = pd.DataFrame(np.array(columns, dtype=float).T, index, model.alternatives)
    counts, *rest = frame.to_numpy()
    errors = np.full((len(names) - 1, len(counts)), np.nan)
    if fit.spread is not None:
        errors = np.array([(sigma, *rho) for sigma, rho in fit.sigma_rho_errors]).T
    cells = [
        [f"{n:,.10g}" for n in counts],
        *(list(map(_with_error, *pair)) for pair in zip(rest[:-1], errors, strict=True)),
        [f"{p:.3f}" for p in rest[-1]],
    ]
    body = [[name, *row] for name, row in zip(index, cells, strict=True)]
    if _has_intervals(fit):
        by_rho = np.stack(fit.rho_intervals(alpha), axis=1)
        # From the last, so that the rows of the others stay in place.
        for k in reversed(range(len(by_rho))):
            ends = [f"[{lower:.3f}, {upper:.3f}]" for lower, upper in by_rho[k]]
            body.insert(k + 3, [f"{100 * (1 - alpha):g}% interval", *ends])
    return frame, TextTable([["Chose", *frame.columns], *body], "The outcome's error")


def _notes(fit: OutcomeFit) -> list[Note]:
    model, details = fit.model, fit.cov_details
    by = (
        f" of {' and '.join(map(str, id_columns([details['groups']])))}"
        if "groups" in details
        else ""
    )
    clusters = f"{details['n_groups']:,} clusters{by}" if "n_groups" in details else ""
    errors = {
        "two-step": "allow for the estimated first stage and for heteroskedasticity",
        "cluster": f"allow for the estimated first stage and for {clusters}",
        "bootstrap": f"are from {details.get('replications', 0):,} bootstrap fits of both stages"
        + f", resampling {clusters}" * bool(clusters),
        "heckman": "are Heckman's, for normal errors",
        "nonrobust": "are from the Hessian of both stages' likelihood",
        "opg": "are from the outer product of the scores of both stages' likelihood",
        "HC0": "are the sandwich of both stages' likelihood",
    }
    terms = f"{_TERMS[model.correction.name]}."
    if fit.maximum is not None:
        test = "the likelihood ratio" if fit.likelihood_ratio_holds else "Wald's"
        terms = (
            "rho is the correlation of the outcome's error with the normal index of the regime. "
            f"The test of no selection is {test}. Intervals for sigma and rho keep within their "
            "ranges, as conf_int(method='bounded') does."
        )
    notes = [terms, f"Standard errors {errors[fit.cov_type]}."]
    if _has_intervals(fit):
        notes.append("rho is a ratio, so its intervals are Fieller's. Judge it by those.")
    pairs = list(zip(model.alternatives, fit.sigma_rho, strict=True))
    beyond = [label for label, (_, rho) in pairs if (np.abs(rho) > 1).any()]
    if beyond:
        notes.append(
            f"An implied correlation exceeds 1 under {first_few(beyond)}. Two steps do not rule "
            "that out; it points to a weak excluded variable or the wrong correction."
        )
    if model.correction.name != "dahl" and any(np.isnan(sigma) for _, (sigma, _) in pairs):
        notes.append(
            "sigma and rho are not given where the implied variance is negative, or where an "
            "alternative's nest differs between cases, so that the shocks have no one distribution."
            + " Nor are they given where an alternative is repeated and coefficients are random."
            * (model.correction.name == "own")
        )
    return [*fit.notes, *notes, *model.first.notes, *model.notes]


def summary_parts(
    fit: OutcomeFit,
    wald: Wald,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> tuple[list[pd.DataFrame], list[TextTable], list[Note]]:
    model = fit.model
    null: Any = np.where(fit.ranges == "positive", np.nan, 0.0)
    whole = bounded_frame(fit.params, fit.errors, alpha, fit.ranges, null)
    if xname is not None:
        if len(xname) != len(whole):
            raise ValueError(f"xname must hold {len(whole)} names, one for each of params.")
        whole.index = pd.Index(xname)
    header, (regimes, last) = _header(fit, wald, yname, title), _regimes(fit, wald, alpha)
    tables = [header]
    for code, own in zip(model.codes, model.positions, strict=True):
        frame = whole.iloc[own]
        frame = frame if xname is not None else frame.set_axis(model.names_in(code))
        tables.append(frame_table(frame, f"Among those who chose {model.first.labels[code]}"))
    frames, notes = [pd.DataFrame(header.data), whole, regimes], _notes(fit)
    if fit.maximum is not None:
        root = fit.standard_errors.spread.root[: len(model.first.param_names)]
        choice, on_choice = model.first.summarise(
            *fit.first_estimates, root, fit.maximum.pinned, alpha
        )
        frames.append(choice)
        tables.append(frame_table(choice, f"The choice, by {model.first.name}"))
        notes += on_choice
    return frames, [*tables, last], notes

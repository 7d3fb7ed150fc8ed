"""The summary of a choice model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from gevlogit._errors import first_few
from gevlogit._text_table import TextTable, estimates_frame, frame_table, pairs_table
from gevlogit._types import Floats
from gevlogit.estimation._covariance import declared_chooser, ties_cases_together
from gevlogit.estimation._fit import Fit
from gevlogit.inference._delta import by_differences
from gevlogit.inference._intervals import RANGES, bounded_frame
from gevlogit.inference._nesting_tests import contrast_error, parent_scales, with_nesting_tests
from gevlogit.inference._statistics import aic, bic, df_model, null_test, pseudo_r_squared
from gevlogit.results._class_summary import CLASS_NOTE, class_frame
from gevlogit.results._inference import SummaryParts
from gevlogit.specification._naming import parameter_index
from gevlogit.specification._nesting import Nesting, Structure
from gevlogit.specification._order import is_ordered, order_note

#: A correlation beyond this is on the edge of its range, where the delta method does not hold.
_PERFECT_CORRELATION = 0.999


def _correlation(nesting: Nesting, values: Floats, scale: int) -> float:
    """The correlation of the shocks of the first two members of a nest with this scale."""
    if not nesting.simplexes:
        return 1 - (values[scale] / values[0]) ** 2
    nests = [nest for nest in nesting.nests if nest.scale == scale]
    groups = [group for group, _ in max(nests, key=lambda nest: min(len(nest.members), 2)).members]
    structure = Structure(nesting, np.array((groups * 2)[:2]))
    shocks = structure.shocks(values)
    # For extreme values it is −(6/π²) ∫ ln A(t) dt / (t (1 − t)), with A Pickands' function.
    z, step = np.linspace(-20, 20, 1601, retstep=True)
    u = values[0] * special.log_expit(np.column_stack([z, -z])) - shocks.mean()
    return float(-6 / np.pi**2 * shocks.surplus(u).sum() * step / values[0])


def _header(fit: Fit, name: str, yname: str | None, title: str | None) -> TextTable:
    model, tally, roles = fit.model, fit.model.tally, fit.model.schema.roles
    pvalue = null_test(fit)[0]
    test = "Adj. LLR p-value:" if fit.is_sandwich and not np.isnan(pvalue) else "LLR p-value:"
    left = [
        ("Dep. Variable:", yname or model.schema.response.name),
        ("Model:", name),
        ("Method:", "Simulated MLE" if model.tastes.is_simulated else "MLE"),
        ("No. Observations:", f"{fit.nobs:,.10g}"),
        *[("No. Cases:", f"{tally.n_cases:,}")] * (fit.nobs != tally.n_cases),
        *[("No. Choosers:", f"{tally.n_choosers:,}")] * (roles.panel is not None),
        *[("No. Classes:", str(len(model.tastes.class_entries)))] * model.tastes.has_classes,
        ("No. Alternatives:", f"{len(model.schema.labels):,}"),
        ("converged:", str(fit.converged)),
        ("Covariance Type:", fit.cov_type),
    ]
    right = [
        ("Df Model:", str(df_model(fit))),
        ("Log-Likelihood:", f"{fit.llf:.3f}"),
        ("LL-Null:", f"{fit.llnull:.3f}"),
        ("Pseudo R-squ.:", f"{pseudo_r_squared(fit):.4f}"),
        (test, "-" if np.isnan(pvalue) else f"{pvalue:.4g}"),
        ("AIC:", f"{aic(fit):.2f}"),
        ("BIC:", f"{bic(fit):.2f}"),
    ]
    if fit.classes is not None and len(fit.classes.table) > 1:
        right.append(("Entropy R-squ.:", f"{fit.classes.separation:.3f}"))
    if fit.class_number:
        left, right = left[:4], [("Latent class:", str(fit.class_number)), *left[4:]]
    return pairs_table(left, right, title or f"{name} Regression Results")


def _shown(fit: Fit) -> list[int]:
    """The free and the implied parameters, but for those in the table of classes."""
    parameters, tastes = fit.parameters, fit.model.tastes
    by_class = [k for own in tastes.class_entries.T if len(set(own)) > 1 for k in own]
    return [k for k in parameters.order if parameters.affine[1][k].any() and k not in by_class]


def _estimates(fit: Fit, *kinds: str) -> tuple[pd.Series, pd.Series]:
    """The free and the implied parameters of some kinds, in their order, and their errors."""
    parameters, basis = fit.parameters, fit.parameters.affine[1]
    shown = [k for k in _shown(fit) if parameters.kinds[k] in kinds]
    errors = dict(zip(parameters.free.tolist(), fit.bse, strict=True))
    errors.update({k: contrast_error(fit, basis[k], k) for k in shown if k not in errors})
    index = pd.Index(parameters.labels(shown), dtype=fit.params.index.dtype)
    return pd.Series(fit.full[shown], index), pd.Series([errors[k] for k in shown], index, float)


def _distribution_frame(fit: Fit, alpha: float) -> pd.DataFrame:
    parameters = fit.parameters
    overall, basis = parameters.overall, parameters.affine[1]
    shown = [k for k in _shown(fit) if k >= overall]
    estimate = pd.Series(fit.full[shown], index=parameters.labels(shown), dtype=float)
    errors = np.array([contrast_error(fit, basis[k], k) for k in shown])
    ranges = [RANGES[parameters.kinds[k]] for k in shown]
    frame = with_nesting_tests(fit, bounded_frame(estimate, errors, alpha, ranges, np.nan), shown)
    frame["corr"] = np.nan
    valid, nesting = not parameters.above_parent(fit.full), fit.model.nesting
    parents = parent_scales(fit)
    for name, k in zip(estimate.index, shown, strict=True):
        below = not parameters.simplexes and fit.full[k] <= fit.full[overall]
        if k in parents and (valid or below) and not nesting.apart:
            frame.loc[name, "corr"] = _correlation(nesting, fit.full[overall:], k - overall)
    return frame


def _random_frame(fit: Fit, alpha: float) -> pd.DataFrame:
    """The tastes' own parameters, and what follows from them."""
    parameters, tastes = fit.parameters, fit.model.tastes
    estimate, error = _estimates(fit, "spread", "loading")
    kinds = [parameters.kinds[parameters.find(name, "summary")] for name in estimate.index]
    ranges = [RANGES.get(kind, "real") for kind in kinds]
    implied = pd.Series(tastes.implied(fit.full), dtype=float)
    if len(implied):
        jet = by_differences(
            fit, lambda full: np.array(list(tastes.implied(full).values())), fit.full_root.T
        )
        errors = pd.Series(np.linalg.norm(jet[1:], axis=0), implied.index)
        estimate = pd.concat([estimate, implied])
        on_edge = implied.index.str.startswith("corr[") & (implied.abs() > _PERFECT_CORRELATION)
        error = pd.concat([error, errors.where((errors > 1e-8 * implied.abs()) & ~on_edge)])
        ranges += ["correlation" if n.startswith("corr[") else "positive" for n in implied.index]
    return bounded_frame(estimate, error, alpha, ranges)


def _constraint_notes(fit: Fit) -> list[str]:
    parameters = fit.parameters
    texts = parameters.constraints
    notes = [f"Constraints: {'; '.join(texts[:12])}{'; ...' * (len(texts) > 12)}."] * bool(texts)
    if parameters.equations:
        implied = parameters.labels(parameters.varying[len(parameters.free) :])
        notes.append(f"Implied, so in all_params and not in params: {first_few(implied, 12)}.")
    return notes


def _cluster_notes(fit: Fit) -> list[str]:
    """Which cases the standard errors take as independent, where that is not all of them."""
    model, details = fit.model, fit.cov_details
    if fit.cov_type == "cluster":
        by = f" of {details['groups']}" if "groups" in details else ""
        return [f"Standard errors allow for {details['n_groups']:,} clusters{by}."]
    if declared_chooser(model) is not None and not ties_cases_together(model):
        return [f"With cov_type={fit.cov_type!r}, a chooser's cases are taken as independent."]
    return []


def _model_notes(fit: Fit) -> list[str]:
    model, parameters, full = fit.model, fit.parameters, fit.full
    overall, schema = parameters.overall, model.schema
    scale = parameters.names[overall]
    if overall in parameters.fixed:
        notes = [f"Normalisation: {scale} = {full[overall]:g}."]
    elif model.numeraire is not None:
        notes = [
            f"Normalisation: the coefficient of the numeraire {model.numeraire} is -1, so "
            f"utility and {str(scale).removesuffix('[1]')} are in its units."
        ]
    else:
        held = "fixed values, the constraints" if parameters.constraints else "fixed values"
        notes = [f"Normalisation: the {held} or the offset set the unit, and {scale} is estimated."]
    if schema.chooser.columns:
        notes[0] += f" The base alternative is {schema.labels[schema.base]}."
    fixed = [k for k in parameters.order if k in parameters.fixed and k != overall]
    if model.numeraire is not None:
        money = [column.name for column in schema.generic.columns].index(model.numeraire)
        fixed = [k for k in fixed if k not in model.tastes.copies(money)]
    if fixed:
        listed = ", ".join(f"{parameters.labels([k])[0]} = {full[k]:.6g}" for k in fixed[:12])
        notes.append(f"Fixed: {listed}{', ...' * (len(fixed) > 12)}.")
    notes += _constraint_notes(fit)
    if is_ordered(model.nesting):
        notes.append(order_note(schema))
    if model.nesting.apart:
        notes.append(
            "Each case lies wholly in one nest, so delta plays no part and does not limit the "
            "nests' scales. Each is tested against the scale above it, not against zero."
        )
    elif any(k not in parameters.fixed for k, _ in parameters.scale_pairs):
        pair = "the first two neighbours" if parameters.simplexes else "two members"
        notes.append(
            "A nest's scale is tested against the scale above it (no nesting), not against "
            f"zero. corr is the correlation of the shocks of {pair}."
        )
    if parameters.are(*RANGES)[parameters.varying].any():
        notes.append(
            "Intervals are bounded: those of scales and spreads are formed on the log scale, "
            "of weights on the logit, and of correlations on atanh. See "
            "conf_int(method='bounded')."
        )
    if pseudo := schema.roles.pseudo:
        weighted = schema.roles.sample_weights is not None
        notes.append(
            f"With {pseudo} this is a pseudo-likelihood, whose ratios must be adjusted."
            + " AIC and BIC take the weights scaled to a mean of 1." * weighted
        )
    if schema.roles.in_stages:
        what = "ranking" if schema.roles.ranks else "pair of the best and the worst"
        notes.append(f"An observation is a whole {what}. Predictions are of the first choice.")
    if remark := null_test(fit)[1]:
        notes.append(remark)
    notes += _cluster_notes(fit)
    if schema.constant is None and not schema.own_constants:
        notes.append("The formula has no Intercept, so the null model has no constants either.")
    if schema.scale.columns:
        notes.append(
            "Each case's shocks are multiplied by exp(z'g), where g are the rows scale[...]. A "
            "positive one means noisier choices."
        )
    if schema.added:
        notes.append(f"Added after the fit: {first_few(schema.added)}.")
    return notes + model.tastes.notes()


def summary_parts(
    fit: Fit,
    name: str,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> SummaryParts:
    frames = {
        "": estimates_frame(*_estimates(fit, "coefficient", "nonlinear"), alpha),
        "Random coefficients": _random_frame(fit, alpha),
        "Distribution of the shocks": _distribution_frame(fit, alpha),
    }
    if len(fit.model.tastes.class_entries) > 1:
        frames = {
            "Classes": class_frame(fit),
            "Class membership": estimates_frame(*_estimates(fit, "membership"), alpha),
            "Shared by the classes": frames.pop(""),
            **frames,
        }
    if xname is not None:
        if len(xname) != len(fit.params):
            raise ValueError(f"xname must hold {len(fit.params)} names, one for each of params.")
        names = dict(zip(fit.params.index, xname, strict=True))
        frames = {heading: frame.rename(index=names) for heading, frame in frames.items()}
    frames = {
        heading: frame.set_axis(parameter_index(list(frame.index)))
        for heading, frame in frames.items()
        if len(frame)
    }
    header = _header(fit, name, yname, title)
    tables = [header, *(frame_table(frame, heading) for heading, frame in frames.items())]
    notes = [
        *fit.notes,
        *[CLASS_NOTE] * ("Classes" in frames),
        *_model_notes(fit),
        *fit.model.notes,
    ]
    return [pd.DataFrame(header.data), *frames.values()], tables, notes

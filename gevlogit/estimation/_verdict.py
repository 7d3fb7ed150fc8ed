"""What a user must be told about how a fit ended."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from gevlogit._errors import first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools, Floats
from gevlogit.estimation._class_totals import ClassTotals
from gevlogit.estimation._class_verdict import ClassFaults
from gevlogit.estimation._maximise import Solution
from gevlogit.estimation._multistart import SIGNIFICANT, LocalMaximum
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import climb_logit
from gevlogit.specification._nesting import ZERO_WEIGHT
from gevlogit.specification._parameters import LARGEST_SCALE, SMALLEST_SCALE, Limit, Parameters

#: A best maximum that fewer starts reached may well not be the best there is.
_RARE = 3
_NO_ERROR = "It has no ordinary standard error"
_INSTEAD = "Under cov_type='nonrobust', profile() gives its interval."


def _on_limit(parameters: Parameters, limit: Limit, full: Floats) -> str:
    name, overall = parameters.labels([limit.parameter, parameters.overall])
    value, is_weight = full[limit.parameter], parameters.kinds[limit.parameter] == "weight"
    if limit.kind == "floor":
        text = (
            f"{name} runs to 0, and stops at its lower bound of {SMALLEST_SCALE:g} times "
            f"{overall}: the data want the choice within the nest to be certain. Add attributes "
            "that vary within it, or hold it with fixed="
        )
    elif limit.kind == "ceiling":
        text = (
            f"{name} runs to infinity, and stops at its upper bound of {LARGEST_SCALE:g} times "
            f"{overall}. Change the nests, or pass rum=True"
        )
    elif limit.kind == "rum":
        parent = next(parameters.names[k] for k in limit.row if k != limit.parameter)
        text = f"{name} is on the bound {name} = {parent} that rum=True sets: there is no nesting"
    elif limit.kind == "edge" and is_weight and 0 < value < 2 * ZERO_WEIGHT:
        text = (
            f"{name} runs to 0, and stops on its bound of about {ZERO_WEIGHT:g}, where under so "
            "extreme a scale it still counts. Hold the weights or the scale with fixed="
        )
    elif limit.kind == "edge" and value:
        return f"{name} is {value:.2g}, next to its bound of 0. {_NO_ERROR}. {_INSTEAD}"
    else:
        text = f"{name} is on its bound of {value:g}"
    return f"{text}. {_NO_ERROR}, and the others are given its value. {_INSTEAD}"


def wrong_signs(problem: Problem) -> list[Finding]:
    """Lognormal coefficients whose law allows only the sign that the plain logit rejects."""
    if not problem.tastes.log_means:
        return []
    logit, x = climb_logit(problem, 50, lambda _: None)
    coefficients, found = logit.coordinates.inner(x), []
    for column, sign in problem.tastes.log_means.items():
        law, other = ("lognormal", "-lognormal")[:: int(sign)]
        if sign * coefficients[column] < 0:
            found.append(
                f"{problem.parameters.names[column]} is {law!r}, so it is always "
                f"{'negative' if sign < 0 else 'positive'}, but without mixing its coefficient has "
                f"the other sign. If that is the sign you expect, use {other!r}."
            )
    return [Finding("wrong sign", text) for text in found]


def not_converged(iterations: int, remedy: str) -> Finding:
    text = (
        f"The fit did not converge (iterations: {iterations}), so these are not maximum likelihood "
        f"estimates. {remedy}"
    )
    return Finding("not converged", text)


def flat_hessian(names: Iterable[str], indefinite: bool, remedy: str) -> Finding:
    state = "indefinite: this is no maximum" if indefinite else "flat"
    text = (
        f"The Hessian is {state} in the direction of {first_few(names, 20)}, which these data do "
        f"not pin down and which have no standard errors. {remedy}"
    )
    return Finding("flat likelihood", text)


def search_note(maxima: list[LocalMaximum], n_starts: int | None, significant: float) -> Note:
    """What several starts found, of which ``maxima[0]`` is reported.

    A lower maximum has been beaten, so it is only remarked on. It is a finding that the best may
    have been missed, or that a point which is no regular maximum is higher by ``significant``.
    ``n_starts`` is None if the starts were not random, so that their counts say nothing.
    """
    (llf, reached, _, regular), *others = maxima
    text, doubtful = f"{reached} of {n_starts} starts reached this maximum.", False
    if n_starts is None:
        text = "The likelihood has several maxima."
    if lower := [value for value, _, _, is_regular in others if is_regular and value <= llf]:
        text += f" The next highest is {lower[0]:.3f}."
    if others and (highest := others[0][0]) > llf:
        doubtful = highest > llf + significant
        text += (
            f" The log-likelihood rises to {highest:.3f} at a point that is no regular maximum, as "
            "where a parameter runs to its limit."
        )
        if doubtful:
            text += " That is significantly higher, so the model may not suit these data."
    if others:
        text += " results.maxima lists them all."
    if regular and n_starts and reached < min(_RARE, n_starts / 5):
        text, doubtful = f"{text} A higher one may have been missed: raise restarts=.", True
    return Finding("several maxima", text) if doubtful else text


def verdict(
    problem: Problem,
    solution: Solution,
    full: Floats,
    never_chosen: list[object],
    classes: ClassTotals | None,
) -> tuple[list[Note], Bools]:
    """The notes on how a fit ended, and the estimates that its latent classes leave arbitrary.

    ``never_chosen`` lists the labels with a constant that nobody chose.
    """
    notes: list[Note] = []
    arbitrary, n_starts = np.zeros(len(solution.run.x), dtype=bool), solution.restarts + 1
    if classes is not None:
        faults = ClassFaults(problem, solution, full, classes)
        findings, solution = faults.findings(never_chosen)
        notes, arbitrary = [*findings], faults.undefined
    notes += _of_the_end(problem.parameters, solution, full, never_chosen)
    several_classes = len(problem.tastes.class_entries) > 1
    if several_classes and n_starts == 1:
        notes.append("The search had one start, so there may be a higher maximum.")
    elif several_classes or solution.maxima[0][1] < n_starts:
        significant = SIGNIFICANT * problem.tally.mean_sample_weight
        # A higher point that is no random utility model is nothing against one that is.
        is_rum = [not problem.parameters.above_parent(point) for _, _, point, _ in solution.maxima]
        if is_rum[:2] == [True, False]:
            significant = np.inf
        notes.append(search_note(solution.maxima, n_starts, significant))
    return notes, arbitrary


def _of_the_end(
    parameters: Parameters, solution: Solution, full: Floats, never_chosen: list[object]
) -> list[Finding]:
    """What kind of point the search ended at."""
    diagnosis, names = solution.diagnosis, np.array(parameters.labels(parameters.free), dtype=str)
    found: list[Finding] = []
    vanishing = np.isin(parameters.free, parameters.log_means) & (solution.run.x < 0)
    if diagnosis.diverging.any() and vanishing[diagnosis.diverging].all():
        text = (
            f"The lognormal coefficient {first_few(names[diagnosis.diverging])} runs to 0, so its "
            "logarithm diverges and has no standard error. Change its sign or its law."
        )
        found.append(Finding("not converged", text))
    elif diagnosis.without_shocks:
        text = (
            "The random coefficients explain the choices without the logit's shocks, so all the "
            "parameters grow together without limit, and have no standard errors. Use fewer random "
            "coefficients or correlations, or hold one coefficient with fixed=."
        )
        found.append(Finding("separation", text))
    elif diagnosis.diverging.any():
        cause = (
            f"{first_few(never_chosen)} is never chosen"
            if never_chosen
            else "some choices are predicted perfectly"
        )
        if any(name.startswith("scale[") for name in names[diagnosis.diverging]):
            cause += ", or a group's are no better than chance"
        text = (
            f"Separation: {cause}, so the likelihood has no maximum and these parameters diverge: "
            f"{first_few(names[diagnosis.diverging], 20)}. Their values are arbitrary and have no "
            "standard errors. Drop or merge the alternative or the variable, or set bounds=."
        )
        found.append(Finding("separation", text))
    elif not solution.run.converged:
        remedy = "Raise maxiter, try restarts=, or simplify the model."
        found.append(not_converged(solution.run.iterations, remedy))
    if diagnosis.flat.any():
        remedy = "Hold some with fixed=, or simplify the model."
        found.append(flat_hessian(names[diagnosis.flat], diagnosis.indefinite, remedy))
    found += [Finding("on a bound", _on_limit(parameters, k, full)) for k in diagnosis.binding]
    for child, parent in parameters.above_parent(full):
        text = (
            f"{parameters.names[child]} = {full[child]:.4g} exceeds {parameters.names[parent]} = "
            f"{full[parent]:.4g}, so the fit is not a random utility model: it predicts, but has "
            "no surplus, selection terms or welfare. Pass rum=True to fit() to impose the limit."
        )
        found.append(Finding("not random utility", text))
    return found

"""What a user must be told about how a fit ended."""

from __future__ import annotations

import numpy as np

from gevlogit._errors import first_few
from gevlogit._findings import Finding, Note
from gevlogit._types import Bools, Floats
from gevlogit.estimation._class_totals import ClassTotals
from gevlogit.estimation._maximise import Solution
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._start import climb_logit
from gevlogit.specification._parameters import LARGEST_SCALE, SMALLEST_SCALE, Limit, Parameters

_NO_ERROR = "It has no ordinary standard error"


def _on_limit(parameters: Parameters, limit: Limit, full: Floats) -> str:
    name, overall = parameters.labels([limit.parameter, parameters.overall])
    value = full[limit.parameter]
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
    elif limit.kind == "edge" and value:
        return f"{name} is {value:.2g}, next to its bound of 0. {_NO_ERROR}; see profile()."
    else:
        text = f"{name} is on its bound of {value:g}"
    return f"{text}. {_NO_ERROR}, and the others are given its value; see profile()."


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


def verdict(
    problem: Problem,
    solution: Solution,
    full: Floats,
    never_chosen: list[object],
    classes: ClassTotals | None,
) -> tuple[list[Note], Bools]:
    from gevlogit.estimation._class_verdict import ClassVerdict

    if classes is None:
        notes = plain_verdict(problem.parameters, solution, full, never_chosen)
        return notes, np.zeros(len(solution.run.x), dtype=bool)
    judge = ClassVerdict(problem, solution, full, classes)
    return judge.findings(never_chosen), judge.undefined


def plain_verdict(
    parameters: Parameters, solution: Solution, full: Floats, never_chosen: list[object]
) -> list[Note]:
    """What kind of point the search ended at. ``never_chosen`` lists labels with a constant."""
    diagnosis, names = solution.diagnosis, np.array(parameters.labels(parameters.free), dtype=str)
    found: list[Note] = []
    vanishing = np.isin(parameters.free, parameters.log_means) & (solution.run.x < 0)
    if diagnosis.diverging.any() and vanishing[diagnosis.diverging].all():
        text = (
            f"The lognormal coefficient {first_few(names[diagnosis.diverging])} runs to 0, so its "
            "logarithm diverges and has no standard error. Change its sign or its law."
        )
        found.append(Finding("not converged", text))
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
        text = (
            f"The fit did not converge (iterations: {solution.run.iterations}), so these are not "
            "maximum likelihood estimates. Raise maxiter, try restarts=, or simplify the model."
        )
        found.append(Finding("not converged", text))
    if diagnosis.flat.any():
        state = "indefinite: this is no maximum" if diagnosis.indefinite else "flat"
        text = (
            f"The Hessian is {state} in the direction of {first_few(names[diagnosis.flat], 20)}, "
            "which these data do not pin down and which have no standard errors. Hold some with "
            "fixed=, or simplify the model."
        )
        found.append(Finding("flat likelihood", text))
    found += [Finding("on a bound", _on_limit(parameters, k, full)) for k in diagnosis.binding]
    for child, parent in parameters.above_parent(full):
        text = (
            f"{parameters.names[child]} = {full[child]:.4g} exceeds {parameters.names[parent]} = "
            f"{full[parent]:.4g}, so the fit is not a random utility model: it predicts, but has "
            "no surplus, selection terms or welfare. Pass rum=True to fit() to impose the limit."
        )
        found.append(Finding("not random utility", text))
    if len(solution.maxima) > 1:
        values = ", ".join(f"{value:.4f}" for value, _, _ in solution.maxima[:5])
        text = (
            f"The likelihood has several local maxima: {solution.restarts + 1} searches ended at "
            f"{values}. The highest is reported; results.maxima lists them all."
        )
        found.append(Finding("several maxima", text))
    elif solution.restarts:
        found.append(f"{solution.restarts} random restarts found no other maximum.")
    return found

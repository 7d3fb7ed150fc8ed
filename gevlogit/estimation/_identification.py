"""What a specification cannot identify, found before the fit and named."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gevlogit._errors import DataError, IdentificationError, first_few
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._source import LocalSource, Source
from gevlogit.estimation._likelihood import Likelihood
from gevlogit.estimation._newton import whitener
from gevlogit.estimation._problem import Problem, design_covariance
from gevlogit.estimation._start import COLLINEAR, logit_problem, neutral, scattered
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._unit import unit_setters


def _involved(null: Floats) -> Bools:
    return np.linalg.norm(null, axis=1) > 1e-4


def _hold(names: Iterable[str]) -> str:
    return "fixed={" + ", ".join(f"{str(name)!r}: 0" for name in names) + "}"


def _always_zero(problem: Problem, free: Ints) -> Bools:
    """Which of these coefficients multiply nothing but zeros, a fact that centring hides."""
    k, centred = len(problem.covariance), problem.likelihood
    raw = Likelihood(Tastes(k), centred.nesting, centred.n_labels, np.zeros_like(centred.centres))
    covariance = design_covariance(raw, problem.source, len(problem.parameters.kinds))
    return np.isin(free, np.flatnonzero(np.diag(covariance) == 0))


def _cancelled(logit: Problem) -> list[int]:
    """Coefficients that move together and whose variables, so combined, never vary in a case."""
    basis = logit.coordinates.basis[: len(logit.covariance)]
    net = np.einsum("ij,ij->j", basis, logit.covariance @ basis)
    gross = np.abs(np.diag(logit.covariance)) @ basis**2
    return np.flatnonzero(basis[:, net < COLLINEAR * gross].any(axis=1)).tolist()


def _design_fault(problem: Problem, n_generic: int, constants: list[int]) -> str | None:
    logit = logit_problem(problem)
    parameters, metric = logit.parameters, logit.metric(np.ones(len(logit.parameters.free)))
    free, size = parameters.free, np.sqrt(np.abs(np.diag(metric)))
    if not np.isfinite(metric).all():
        raise DataError("Some variable is too large to square (beyond 1e150). Rescale it.")
    if parameters.equations and (tied := [k for k in _cancelled(logit) if k in parameters.tied]):
        return (
            f"Under the constraints the terms of {first_few(parameters.labels(tied), 8)} cancel, "
            "or add the same to every alternative of a case, so they cannot affect the choice. "
            "Change the constraints, or remove the terms."
        )
    given = [k for k in unit_setters(parameters) if k < len(problem.covariance)]
    unit = " + ".join(parameters.names[k] or "the offset" for k in given)
    names = np.array([unit if k == parameters.overall else parameters.names[k] for k in free])
    if not size.all():
        attributes = (size == 0) & ((free < n_generic) | (free == parameters.overall))
        if attributes.any():
            return (
                f"{first_few(names[attributes])} never varies among the alternatives of a case, so "
                "it cannot affect the choice. A chooser variable belongs after '|' in the formula, "
                "as in 'choice ~ price | income', or in an interaction with an attribute."
            )
        return (
            f"The data say nothing about {first_few(names[size == 0], 8)}: the variable is "
            "constant, or always 0 where that alternative competes. Remove the term, or pass "
            f"{_hold(names[size == 0][:8])}."
        )
    values, vectors = np.linalg.eigh(metric / size / size[:, None])
    null = vectors[:, values < COLLINEAR]
    if not null.size:
        return None
    involved = _involved(null)
    slopes = involved & (free >= n_generic) & (free != parameters.overall)
    slopes &= ~np.isin(free, constants)
    zero = slopes & _always_zero(problem, free) if slopes.any() else slopes
    if zero.any():
        return (
            f"The variable of {first_few(names[zero], 8)} is always 0 for that alternative, so the "
            f"data say nothing about its coefficient. Pass {_hold(names[zero][:8])}."
        )
    if slopes.sum() == 1 and np.isin(free[involved & ~slopes], constants).all():
        return (
            f"The variable of {first_few(names[slopes])} has only one value for that alternative, "
            f"so it is collinear with the constants. Pass {_hold(names[slopes])}."
        )
    beside_constants = (
        np.isin(free[involved], constants).any() and (free[involved] < n_generic).any()
    )
    hint = (
        " An attribute that varies only by alternative repeats the constants; '| 0' drops them."
        * bool(beside_constants)
    )
    order = np.argsort(np.isin(free[involved], constants), kind="stable")
    return (
        f"These terms are collinear, so their coefficients cannot be told apart: "
        f"{first_few(names[involved][order], 12)}. Remove {null.shape[1]} of them, or use fixed=."
        + hint
    )


def _nesting_fault(problem: Problem, source: Source, seed: int) -> str | None:
    """At a point in general position, the expected information is singular only by design."""
    parameters = problem.parameters
    if problem.tastes.is_random:
        logit = logit_problem(problem).parameters
        first = parameters.overall
        shocks = [parameters.relation(j) for j in parameters.implied if j > first]
        if any(min(row) < first for row, _ in shocks):
            # The tastes may be what identifies these. The fit's own Hessian will tell.
            return None
        fixed = {j: v for j, v in logit.fixed.items() if j < first}
        fixed.update({j: v for j, v in parameters.fixed.items() if j >= first})
        if first in logit.fixed:
            fixed[first] = logit.fixed[first]
        parameters = replace(
            parameters,
            fixed=fixed,
            kinds=logit.kinds[:first] + parameters.kinds[first:],
            log_means=[],
            equations=logit.equations + shocks if parameters.equations else [],
        )
        problem = replace(problem, likelihood=problem.likelihood.unmixed(), parameters=parameters)
    coordinates = problem.coordinates
    if coordinates.linear.all():
        return None
    rng = np.random.default_rng(seed)
    full = parameters.affine[0].copy()
    full[parameters.overall] = parameters.fixed.get(parameters.overall, 1.0)
    x = coordinates.from_full(scattered(problem, neutral(problem, full), rng, reach=0))
    if coordinates.linear.any():
        frame = whitener(problem.metric(x), coordinates.linear)
        x[coordinates.linear] = (frame @ rng.normal(size=frame.shape[1]))[
            coordinates.linear
        ] / np.sqrt(frame.shape[1])
    inner = coordinates.inner(x)
    scales = parameters.are("scale") & coordinates.wanted
    inner[scales] = problem.utility_unit * rng.uniform(0.4, 0.8, scales.sum())
    for k, (row, level) in parameters.implied.items():
        # Nests that the constraints merge must stay merged.
        if scales[k] and not level and parameters.are("scale")[list(row)].all():
            inner[k] = abs(sum(weight * inner[j] for j, weight in row.items()))
    point = problem.likelihood.at(inner, coordinates.wanted)
    basis = coordinates.basis[point.rows]
    information = -basis.T @ source.total(point.expected_hessian) @ basis
    metric = problem.metric(x)
    frame = whitener(metric, np.ones(len(x), dtype=bool))
    values, vectors = np.linalg.eigh(frame.T @ information @ frame)
    null = frame @ vectors[:, values < 1e-12 * values[-1]] * np.sqrt(np.diag(metric))[:, None]
    lost = parameters.free[_involved(null) & ~coordinates.linear]
    if not len(lost):
        return None
    if curved := [k for k in lost if k in parameters.starts]:
        return (
            f"The specification cannot identify {first_few(parameters.labels(curved), 8)}: it "
            "moves nothing, or other parameters can undo what it does. That happens in a Box-Cox "
            "or a power of a column with two values, in a mere multiple of a term that has a "
            "coefficient, and where the variables of scale_by add up to a constant or each group "
            "has coefficients of its own. Remove it, hold it or the term's coefficient with "
            "fixed=, or if only its starting value is at fault, start elsewhere."
        )
    if problem.likelihood.nesting.apart and parameters.overall not in parameters.fixed:
        return (
            "The specification cannot identify 'delta': each case lies wholly in one nest, so it "
            "plays no part. Pass fixed={'delta': 1}, or a value of about the size of the nests' "
            "scales."
        )
    return (
        f"The specification cannot identify {first_few(parameters.labels(lost), 8)}: other values "
        "give the same probabilities. That happens when a nest holds every alternative, when no "
        "case offers two of its members, or when constants and dummies alone fit the shares. Add a "
        "variable that varies across cases, change the nests, or hold it with fixed=."
    )


def _spread_fault(problem: Problem) -> str | None:
    """Without a panel, a few kinds of case have only so many shares; the draws' noise hides it."""
    if not problem.tastes.is_random:
        return None
    free, kinds = problem.parameters.free, set()
    for block in problem.source.blocks:  # type: ignore[attr-defined]
        n = len(block.cases)
        if len(np.unique(np.asarray(block.panel))) < n:
            return None
        parts = [block.generic - block.generic[:, :1], block.chooser, block.specific]
        parts += [own for own in (block.inputs, block.scale) if own is not None]
        parts += [] if block.absent is None else [block.absent.astype(float)]
        parts += [] if block.labels is None or not block.chooser.size else [block.labels * 1.0]
        rows = np.vstack([part.reshape(part.size // n, n) for part in parts]).T
        kinds |= {row.tobytes() for row in rows + 0.0}
        if len(kinds) * (block.generic.shape[1] - 1) >= len(free):
            return None
    varying = np.array(problem.parameters.varying)
    spreads = varying[problem.parameters.are("spread", "loading")[varying]]
    return (
        f"The specification cannot identify {first_few(problem.parameters.labels(spreads), 8)}: "
        "the data hold fewer distinct shares than there are parameters. Add a variable that varies "
        "across cases, or give panel= if choosers choose more than once."
    )


def _measured(problem: Problem, source: Source) -> tuple[Problem, str | None]:
    """With the design's covariance and the nonlinear sizes, and a fault if a size has no bound."""
    parameters, curvature = problem.parameters, problem.likelihood.curvature
    covariance = design_covariance(problem.likelihood, source, len(parameters.kinds))
    if curvature is None:
        return replace(problem, covariance=covariance), None
    sizes = curvature.sizes(source.total(curvature.moments))
    problem = replace(problem, covariance=covariance, curved_sizes=np.nan_to_num(sizes, posinf=1))
    constant = [k for k in curvature.entries[np.isinf(sizes)] if k in parameters.free]
    fault = (
        f"The variable of {first_few(parameters.labels(constant))} is the same in every case, or "
        "nearly so beside its size, and the overall scale already covers that. Remove it from "
        "scale_by, or if it does vary, center() it."
    )
    return problem, fault if constant else None


def identified(problem: Problem, n_generic: int, constants: list[int]) -> Problem:
    """With the design's covariance, once the specification is known to be identified.

    What holds in part of the data holds in all of it, so the whole is read only on a doubt.
    """
    pilot = problem.source.pilot()
    sources = [problem.source] if pilot is None else [pilot, problem.source]
    for source in sources:
        problem, fault = _measured(problem, source)
        if fault is None:
            fault = _design_fault(replace(problem, source=source), n_generic, constants)
            if fault and problem.likelihood.curvature and problem.likelihood.curvature.names:
                fault += " Terms with nonlinear parameters are judged at their starting values."
        if fault is None:
            break
    if fault is None and (fault := _spread_fault(problem)) is None:
        if isinstance(sources[0], LocalSource) and len(sources[0].blocks) > 1:
            sources.insert(0, LocalSource(sources[0].blocks[:1]))
        # One point may be nearly singular by chance, so a refusal takes several.
        for source, seed in [*((own, 0) for own in sources), (sources[0], 1), (sources[0], 2)]:
            if (found := _nesting_fault(problem, source, seed)) is None:
                return problem
            fault = fault if seed else found
    raise IdentificationError(fault)

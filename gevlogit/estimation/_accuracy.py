"""How many nodes a fit with random coefficients needs, and how accurate it then is.

The choosers' rules are independent, so a single other seed measures the error: half the squared
change in each chooser's term estimates its variance. The estimates and the log-likelihood each get
the nodes that they need. The error in the first, in standard errors, does not grow with the sample,
but that in the second does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._findings import Finding, Note
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.data._partitioned import MappedSource
from gevlogit.estimation._clusters import sum_by
from gevlogit.estimation._likelihood import Evaluation
from gevlogit.estimation._search._diagnosis import diagnose
from gevlogit.estimation._search._maximise import Solution, climb_on, quasi_newton
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._trust_region import Report, Run

#: The most nodes that a fit gives each chooser unasked.
MOST_NODES = 2**16
#: The promised accuracy: of an estimate in standard errors, of a standard error as a share of
#: itself, and of the log-likelihood.
_IN_ESTIMATES, _IN_ERRORS, _IN_LOGLIKE = 0.1, 0.05, 0.3
#: A promise is kept if it is this many standard deviations of the simulation error.
_MARGIN = 3.3
#: With a number of nodes that the user chose, an error of so many times that allowed is a finding.
_TOLERATED = 10
#: From this many nodes on, the error shows how many more it would take.
_TELLING = 2048
#: The choosers on whom the errors are measured.
_SCORES_SAMPLE, _HESSIAN_SAMPLE = 1500, 400
_SECANT_STEPS = 8


def with_other_nodes(problem: Problem, number: int = 1) -> Problem:
    """The same problem on as many nodes, which are independent of its own."""
    return problem.with_nodes(problem.tastes.n_nodes, problem.tastes.seed + number)


def for_the_search(problem: Problem) -> Problem:
    """The problem on the nodes that the search starts with, which suffice for most estimates."""
    tastes = problem.tastes
    if not tastes.is_simulated:
        return problem
    usual = {1: 32, 2: 64, 3: 128}.get(len(tastes.laws), 256)
    return problem.with_nodes(usual if tastes.is_automatic else tastes.n_nodes)


@dataclass
class Accuracy:
    """Standard deviations over seeds. ``problem`` is on the nodes that gave the estimates."""

    problem: Problem
    #: The largest in an estimate, in standard errors, and the name of that estimate.
    in_estimates: float
    worst: str
    #: The largest in a standard error, as a share of it.
    in_errors: float
    #: The log-likelihood, the nodes that gave it, and its error in observations.
    loglike: float
    loglike_nodes: int
    in_loglike: float

    @property
    def estimates_excess(self) -> float:
        """The error in the estimates or their standard errors, as a multiple of that allowed."""
        return _MARGIN * max(self.in_estimates / _IN_ESTIMATES, self.in_errors / _IN_ERRORS)

    @property
    def loglike_excess(self) -> float:
        return _MARGIN * self.in_loglike / _IN_LOGLIKE

    @property
    def is_enough(self) -> bool:
        return max(self.estimates_excess, self.loglike_excess) <= 1

    def note(self, is_maximum: bool) -> Note:
        """For the summary. It is a finding if a fit that ``is_maximum`` misses the accuracy."""
        tastes = self.problem.tastes
        text = f"With {tastes.n_nodes:,} nodes a chooser, the simulation error is about "
        if self.worst:
            text += (
                f"{self.in_estimates:.1%} of a standard error in the estimates (at most, in "
                f"{self.worst}), {self.in_errors:.1%} in the standard errors, and "
            )
        text += (
            f"{self.in_loglike * self.problem.counts.mean_sample_weight:.2g} in the log-likelihood"
        )
        if self.loglike_nodes != tastes.n_nodes:
            text += f", which takes {self.loglike_nodes:,}"
        if self.is_enough or not is_maximum:
            return f"{text}."
        if tastes.is_automatic:
            return Finding(
                "not converged",
                f"{text}. That is not small, and {MOST_NODES:,} nodes would not make it so: the "
                "fit has not converged. Pass a larger draws=, or use fewer random coefficients.",
            )
        # The user chose the number, so only an error that could change a conclusion is a finding.
        if max(self.estimates_excess, self.loglike_excess) <= _TOLERATED:
            return f"{text}."
        return Finding(
            "simulation error",
            f"{text}. That is not small: another seed would give other results. Raise draws=, or "
            "leave it out for the fit to choose.",
        )


def _first_part(share: float, block: Block) -> Block:
    """The first ``share`` of a block's cases, in whole choosers."""
    return block.split(math.ceil(share * len(block.cases)))[0]


def _sample(problem: Problem, n_choosers: int) -> tuple[Problem, float]:
    """About so many of the choosers if there are far more, and their share of the whole."""
    share = n_choosers / problem.counts.n_choosers
    source = MappedSource(problem.source, partial(_first_part, share))
    if share < 0.5 and (part := problem.on(source)).counts.n_weighted:
        return part, part.counts.n_weighted / problem.counts.n_weighted
    return problem, 1.0


def _gaps(own: Evaluation, other: Evaluation, ways: Floats, block: Block) -> Floats:
    """The block's log-likelihood, and then the choosers' squared changes under other nodes.

    Those are of the log-likelihood, and of the scores along each of ``ways``.
    """
    first, second = own.units(block), other.units(block)
    changes = np.column_stack([first.log_p - second.log_p, (first.scores - second.scores).T @ ways])
    by_chooser = sum_by(first.case, changes * first.weights[:, None], len(block.cases))
    return np.append(first.weights @ first.log_p, (by_chooser**2).sum(axis=0))


def _measured(problem: Problem, x: Floats, ways: Floats) -> tuple[float, float, Floats]:
    """The log-likelihood, its error in observations, and the score's error along ``ways``."""
    (part, share), coordinates = _sample(problem, _SCORES_SAMPLE), problem.coordinates
    wanted = coordinates.wanted & bool(ways.size)
    own, other = (
        one.likelihood.at(coordinates.inner(x), wanted) for one in (part, with_other_nodes(part))
    )
    totals = part.source.total(partial(_gaps, own, other, coordinates.basis[own.rows] @ ways))
    errors = np.sqrt(totals[1:] / (2 * share))
    loglike = totals[0] if share == 1 else np.nan
    return float(loglike), float(errors[0]) / problem.counts.mean_sample_weight, errors[1:]


def _error_in_errors(problem: Problem, solution: Solution, ways: Floats) -> Floats:
    """The relative error in each standard error, from the change in the Hessian."""
    run = solution.run
    # Under a lognormal, one chooser may cause most of the error, and a sample would miss that one.
    part, share = (
        (problem, 1.0) if problem.tastes.log_spreads else _sample(problem, _HESSIAN_SAMPLE)
    )
    own = run.sums.hessian if share == 1 else part.objective(run.x, 2).hessian
    other = with_other_nodes(part).objective(run.x, 2).hessian
    if own is None or other is None:
        return np.full(ways.shape[1], np.inf)
    # A variance changes by w′ ΔH w, where w is its column of the inverse of the information.
    return np.abs(np.einsum("xk,xk->k", ways, (other - own) @ ways)) / (2 * np.sqrt(2 * share))


def _accuracy(problem: Problem, solution: Solution, in_errors: float | None = None) -> Accuracy:
    """The simulation errors at a solution. ``in_errors`` is given if it is known already."""
    run, diagnosis, parameters = solution.run, solution.diagnosis, problem.parameters
    root = problem.coordinates.jacobian(run.x) @ diagnosis.frame
    errors = np.linalg.norm(root, axis=1)
    on_limit = np.isin(parameters.free, [limit.parameter for limit in diagnosis.binding])
    judged = (errors > 0) & ~(on_limit | diagnosis.flat | diagnosis.diverging)
    # A change in the score along one of these moves its estimate by so many standard errors.
    ways = diagnosis.frame @ (root[judged] / errors[judged, None]).T
    loglike, in_loglike, moves = _measured(problem, run.x, ways)
    accuracy = Accuracy(problem, 0.0, "", 0.0, loglike, problem.tastes.n_nodes, in_loglike)
    if not judged.any():
        return accuracy
    if in_errors is None:
        in_errors = float(_error_in_errors(problem, solution, ways).max())
    return replace(
        accuracy,
        in_estimates=float(moves.max() / np.sqrt(problem.counts.mean_sample_weight)),
        worst=parameters.labels(parameters.free[judged])[moves.argmax()],
        in_errors=in_errors,
    )


def _more_nodes(n_nodes: int, excess: float) -> int | None:
    """The next number to try, for an error that is ``excess`` times too large; None to give up.

    The error falls about as one over the number, and much faster in few dimensions. So it is tried
    on at most eight times as many, before it is judged to be out of reach.
    """
    if excess <= 1 or n_nodes >= MOST_NODES or not np.isfinite(excess):
        return None
    if n_nodes >= _TELLING and n_nodes * excess > 4 * MOST_NODES:
        return None
    return min(n_nodes * 2 ** int(np.ceil(np.log2(min(excess, 8)))), MOST_NODES)


def _with_coarse_hessian(fine: Problem, coarse: Problem, run: Run, report: Report) -> Run | None:
    """The maximum on more nodes, with the Hessian on fewer; None unless secant steps reach it."""
    if run.sums.hessian is None or (fine.region.slack(run.x) <= 0).any():
        return None
    steps = quasi_newton(fine, run.x, -run.sums.hessian, _SECANT_STEPS, report)
    if not steps.converged or (hessian := coarse.objective(steps.x, 2).hessian) is None:
        return None
    return Run(
        steps.x, replace(steps.sums, hessian=hessian), run.iterations + steps.iterations, True
    )


def refine(
    problem: Problem, solution: Solution, maxiter: int, report: Report
) -> tuple[Solution, Accuracy]:
    """Add nodes, if the fit may choose them, until the solution is as accurate as promised."""
    accuracy, automatic = _accuracy(problem, solution), problem.tastes.is_automatic
    # More nodes cannot help a search that was cut short, or that has no maximum to find.
    worth = 0 < solution.run.iterations + 1 <= maxiter and not solution.diagnosis.diverging.any()
    # The nodes that gave the Hessian, which is the costliest part and often needs the fewest.
    coarse = problem
    while automatic and worth:
        excess = max(accuracy.estimates_excess, 1.0 if solution.run.converged else 2.0)
        if (n_nodes := _more_nodes(problem.tastes.n_nodes, excess)) is None:
            break
        problem = problem.with_nodes(n_nodes)
        run, in_errors = None, None
        if solution.run.converged and _MARGIN * accuracy.in_errors <= _IN_ERRORS:
            run = _with_coarse_hessian(problem, coarse, solution.run, report)
        if run is None:
            coarse, run = problem, climb_on(problem, solution.run, maxiter, report)
        else:
            in_errors = accuracy.in_errors
        solution = replace(solution, run=run, diagnosis=diagnose(problem, run))
        accuracy = _accuracy(problem, solution, in_errors)
        worth = run.iterations < maxiter and not solution.diagnosis.diverging.any()
    x = solution.run.x
    while automatic and (n_nodes := _more_nodes(accuracy.loglike_nodes, accuracy.loglike_excess)):
        loglike, error, _ = _measured(problem.with_nodes(n_nodes), x, np.zeros((len(x), 0)))
        accuracy = replace(accuracy, loglike=loglike, loglike_nodes=n_nodes, in_loglike=error)
    if np.isnan(accuracy.loglike):
        loglike = problem.with_nodes(accuracy.loglike_nodes).objective(x, 0).value
        accuracy = replace(accuracy, loglike=loglike)
    return solution, accuracy

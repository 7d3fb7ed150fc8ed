"""How many nodes a fit with random coefficients needs, and how accurate it then is.

The choosers' rules are independent, so a single other seed measures the simulation error: half the
squared change in each chooser's term estimates its variance. The estimates, the Hessian and the
log-likelihood each get the nodes that they need. The error in the first, in standard errors, does
not grow with the sample, but that in the last does.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gevlogit._findings import Finding, Note
from gevlogit._types import Floats
from gevlogit.data._block import Block
from gevlogit.estimation._clusters import sum_by
from gevlogit.estimation._likelihood import Evaluation, Sums
from gevlogit.estimation._search._climb import climb_on, quasi_newton
from gevlogit.estimation._search._diagnosis import diagnose
from gevlogit.estimation._search._maximise import Solution
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._singular import as_declared, holding_zero_columns
from gevlogit.estimation._search._trust_region import Report, Run
from gevlogit.specification._integration_rules import is_spherical

#: The most nodes that a fit gives each chooser unasked.
MOST_NODES = 2**16
#: The nodes that a search starts with, for one, two, three, and any more random coefficients.
_FIRST_NODES = (32, 64, 128, 256)
#: The promised accuracy of an estimate, in standard errors.
_PROMISED_IN_ESTIMATES = 0.1
#: That of a standard error, as a share of itself.
_PROMISED_IN_ERRORS = 0.05
#: That of the log-likelihood.
_PROMISED_IN_LOGLIKE = 0.3
#: A promise is kept if it is this many standard deviations of the simulation error.
_MARGIN = 3.3
#: A bias counts as this many such standard deviations, which leaves some room for both.
_BIAS_MARGIN = 2.0
#: With a number of nodes that the user chose, an error of so many times that allowed is a finding.
_TOLERATED = 10
#: From this many nodes on, the error shows how many more it would take.
_TELLING_NODES = 2048
#: A number of nodes that is not a power of 2 is a multiple of this.
_NODES_STEP = 64
#: A pass that measures its own error costs about this many that do not.
_MEASURING_COST = 1.5
#: A Hessian with at most this many times the error allowed says how many nodes it needs.
_MOST_FORESEEN = 8
#: A search that stalled counts as having this many times the error allowed.
_STALLED_EXCESS = 1.4
#: The most nodes that are spent on the standard error of an entry that hinges on a faint direction.
_WORTH_AN_ENTRY = 2048
#: The choosers on whom the errors in the log-likelihood and the estimates are measured.
_SCORES_SAMPLE = 1500
#: Those on whom the error in the Hessian is, which costs more.
_HESSIAN_SAMPLE = 400
#: The most steps by which a maximum is followed to more nodes without a new Hessian.
_QUASI_NEWTON_STEPS = 12


def for_the_search(problem: Problem) -> Problem:
    """Put a problem on the nodes that the search starts with, which suffice for most estimates."""
    tastes = problem.tastes
    if not tastes.is_simulated:
        return problem
    usual = _FIRST_NODES[min(tastes.n_random, len(_FIRST_NODES)) - 1]
    return problem.with_nodes(usual if tastes.is_automatic else tastes.n_nodes)


def with_other_nodes(problem: Problem, number: int = 1) -> Problem:
    """Put a problem on as many nodes, under its own seed plus ``number``."""
    return problem.with_nodes(problem.tastes.n_nodes, problem.tastes.seed + number)


@dataclass
class Accuracy:
    """A fit's simulation errors, which are standard deviations over seeds."""

    #: On the nodes that gave the estimates.
    problem: Problem
    #: The log-likelihood, the nodes that gave it, and its error for observations of weight 1.
    loglike: float
    loglike_nodes: int
    in_loglike: float
    #: The largest error in an estimate, in standard errors, and the name of that estimate.
    in_estimates: float = 0.0
    worst: str = ""
    #: The largest in a standard error, as a share of it.
    in_errors: float = 0.0
    #: Whether the estimates that `Declared.hinges` marks get no standard error, and are not judged.
    gives_up: bool = False

    @property
    def errors_excess(self) -> float:
        """The error in the standard errors, as a multiple of that allowed."""
        return _MARGIN * self.in_errors / _PROMISED_IN_ERRORS

    @property
    def estimates_excess(self) -> float:
        """The same for the estimates."""
        return _MARGIN * self.in_estimates / _PROMISED_IN_ESTIMATES

    @property
    def loglike_excess(self) -> float:
        """The same for the log-likelihood."""
        return _MARGIN * self.in_loglike / _PROMISED_IN_LOGLIKE

    @property
    def excess(self) -> float:
        """The largest of the three."""
        return max(self.errors_excess, self.estimates_excess, self.loglike_excess)

    @property
    def is_enough(self) -> bool:
        """Whether every promise is kept."""
        return self.excess <= 1

    def note(self, is_maximum: bool) -> Note:
        """Write the summary's note. It is a finding if a fit that ``is_maximum`` is too rough."""
        tastes = self.problem.tastes
        text = f"With {tastes.n_nodes:,} nodes a chooser, the simulation error is about "
        if self.worst:
            text += (
                f"{self.in_estimates:.1%} of a standard error in the estimates (at most, in "
                f"{self.worst}), {self.in_errors:.1%} in the standard errors, and "
            )
        in_loglike = self.in_loglike * self.problem.counts.mean_sample_weight
        text += f"{in_loglike:.2g} in the log-likelihood"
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
        if self.excess <= _TOLERATED:
            return f"{text}."
        return Finding(
            "simulation error",
            f"{text}. That is not small: another seed would give other results. Raise draws=, or "
            "leave it out for the fit to choose.",
        )


# Measuring the errors.


def _on_some_choosers(problem: Problem, n_choosers: int) -> tuple[Problem, float]:
    """Take about so many of the choosers if there are far more. Also return their share of all."""
    share = n_choosers / problem.counts.n_choosers
    if share >= 0.5:
        return problem, 1.0
    # Naming the seed again gives the same nodes, and spares keeping them for a single pass.
    part = with_other_nodes(problem.subsample(share), 0)
    return part, part.counts.n_weighted / problem.counts.n_weighted


def _squared_changes(
    first: Evaluation, second: Evaluation, directions: Floats, block: Block
) -> Floats:
    """Return a block's log-likelihood, and then sums of its choosers' squared changes.

    The changes are from the first evaluation's nodes to the second's: in the log-likelihood, and
    in the score along each column of ``directions``.
    """
    before, after = first.contributions(block), second.contributions(block)
    in_scores = (before.scores - after.scores).T @ directions
    changes = np.column_stack([before.log_p - after.log_p, in_scores])
    by_chooser = sum_by(before.case, changes * before.weights[:, None], len(block.cases))
    return np.append(before.weights @ before.log_p, (by_chooser**2).sum(axis=0))


def _errors_in_sums(problem: Problem, x: Floats, directions: Floats) -> tuple[float, float, Floats]:
    """Return the log-likelihood, its error, and the score's along each column of ``directions``.

    The log-likelihood is NaN if only some of the choosers were used.
    """
    (part, share), coordinates = _on_some_choosers(problem, _SCORES_SAMPLE), problem.coordinates
    wanted = coordinates.wanted & bool(directions.size)
    first = part.likelihood.at(coordinates.likelihood_vector(x), wanted)
    second = with_other_nodes(part).likelihood.at(coordinates.likelihood_vector(x), wanted)
    in_rows = coordinates.basis[first.rows] @ directions
    totals = part.source.total(partial(_squared_changes, first, second, in_rows))
    errors = np.sqrt(totals[1:] / (2 * share))
    loglike = totals[0] if share == 1 else np.nan
    return float(loglike), float(errors[0]) / problem.counts.mean_sample_weight, errors[1:]


def _errors_in_errors(problem: Problem, run: Run, directions: Floats) -> Floats:
    """Return the relative error in each standard error, from the change in the Hessian."""
    part, share = problem, 1.0
    # Under a lognormal, one chooser may cause most of the error, and a sample would miss that one.
    if not problem.tastes.log_spreads:
        part, share = _on_some_choosers(problem, _HESSIAN_SAMPLE)
    first = run.sums.hessian if share == 1 else part.objective(run.x, 2).hessian
    second = with_other_nodes(part).objective(run.x, 2).hessian
    if first is None or second is None:
        return np.full(directions.shape[1], np.inf)
    # A variance changes by the share w′ ΔH w, and its standard error by half of that.
    changes = np.einsum("xk,xk->k", directions, (second - first) @ directions) / 2
    return np.abs(changes) / np.sqrt(2 * share)


def _bias_in_estimates(problem: Problem, run: Run, directions: Floats) -> Floats | float:
    """Estimate the size of the score's bias along each column of ``directions``.

    Other seeds share it, and it adds up over the choosers. It falls as one over the nodes, so a
    quarter of them change the score by three times as much. A lattice leaves too little to matter.
    """
    size, n_nodes = problem.tastes.n_random, problem.tastes.n_nodes
    fewer = problem.with_nodes(n_nodes // 4)
    is_comparable = is_spherical(size, n_nodes) and is_spherical(size, n_nodes // 4)
    if not (is_comparable and fewer.noise) or run.sums.gradient is None:
        return 0.0
    if (gradient := fewer.objective(run.x, 1).gradient) is None:
        return np.inf
    return np.abs((gradient - run.sums.gradient) @ directions) / 3


def _measure(problem: Problem, solution: Solution, known: Accuracy | None = None) -> Accuracy:
    """Measure the simulation errors at a solution. ``known`` may give that in its Hessian."""
    run, declared = solution.run, as_declared(problem, solution.run, solution.diagnosis)
    diagnosis, parameters = declared.diagnosis, declared.problem.parameters
    cov_factor = declared.problem.coordinates.jacobian(declared.x) @ diagnosis.cov_factor
    errors = np.linalg.norm(cov_factor, axis=1)
    on_limit = np.isin(parameters.free, [limit.parameter for limit in diagnosis.binding])
    judged = (errors > 0) & ~(on_limit | declared.is_held | diagnosis.flat | diagnosis.diverging)

    # A change Δ in the score moves an estimate by w′Δ standard errors, where w is the covariance
    # of x with that estimate, over its standard error.
    directions = solution.diagnosis.cov_factor @ (cov_factor[judged] / errors[judged, None]).T
    loglike, in_loglike, moves = _errors_in_sums(problem, run.x, directions)
    accuracy = Accuracy(problem, loglike, problem.tastes.n_nodes, in_loglike)
    if not judged.any():
        return accuracy
    moves = np.maximum(moves, _bias_in_estimates(problem, run, directions) / _BIAS_MARGIN)

    hinges = declared.hinges[judged]
    if known is None:
        in_each = _errors_in_errors(problem, run, directions)
        excess = _MARGIN * in_each[hinges].max(initial=0.0) / _PROMISED_IN_ERRORS
        is_costly = excess > 1 and problem.tastes.n_nodes * excess**2 > _WORTH_AN_ENTRY
        gives_up = bool(is_costly and problem.tastes.is_automatic)
        in_errors = float(in_each[~(hinges & gives_up)].max(initial=0.0))
    else:
        in_errors, gives_up = known.in_errors, known.gives_up
    moves[hinges & gives_up] = 0.0
    return replace(
        accuracy,
        in_estimates=float(moves.max() / np.sqrt(problem.counts.mean_sample_weight)),
        worst=parameters.labels(parameters.free[judged])[moves.argmax()],
        in_errors=in_errors,
        gives_up=gives_up,
    )


# Adding nodes.


def refine(
    problem: Problem, solution: Solution, maxiter: int, report: Report
) -> tuple[Solution, Accuracy]:
    """Add nodes, if the fit may choose them, until the solution is as accurate as promised."""
    accuracy = _measure(problem, solution)
    if problem.tastes.is_automatic:
        solution, accuracy = _refine_estimates(solution, accuracy, maxiter, report)

    # The log-likelihood is the one that the user's model gives.
    declared = as_declared(accuracy.problem, solution.run, solution.diagnosis)
    if (declared.x != solution.run.x).any():
        accuracy = replace(accuracy, loglike=np.nan)
    if problem.tastes.is_automatic:
        accuracy = _refine_loglike(accuracy, declared.problem, declared.x)
    if np.isnan(accuracy.loglike):
        finest = declared.problem.with_nodes(accuracy.loglike_nodes)
        accuracy = replace(accuracy, loglike=finest.objective(declared.x, 0).value)
    return solution, accuracy


def _more_nodes(problem: Problem, n_nodes: int, excess: float) -> int | None:
    """Choose the next number to try, for an error ``excess`` times too large; None to stop.

    A lattice's error falls about as one over the number, and much faster in few dimensions. So it
    is tried on at most eight times as many, before it is judged to be out of reach. A spherical
    rule's falls only as the root of that.
    """
    if excess <= 1 or n_nodes >= MOST_NODES or not np.isfinite(excess):
        return None
    if n_nodes >= _TELLING_NODES and n_nodes * excess > 4 * MOST_NODES:
        return None
    # With one choice each, the integrand is so smooth that the error falls faster still.
    most = 8 if problem.has_repeats else 4
    by_lattice, by_sphere = (
        min(n_nodes * 2 ** math.ceil(math.log2(min(factor, most))), MOST_NODES)
        for factor in (excess, excess**2)
    )
    return by_sphere if is_spherical(problem.tastes.n_random, by_sphere) else by_lattice


def _sure_nodes(problem: Problem, n_nodes: int, excess: float) -> int | None:
    """Return a number that is enough with no further measurement, if that is the cheaper way.

    Any rule's error falls at least as that of independent draws does, as one over the root of the
    number. But under a lognormal, more nodes may find a part of a posterior that fewer did not.
    """
    to_try = _more_nodes(problem, n_nodes, excess)
    if to_try is None or problem.tastes.log_spreads:
        return None
    sure = _NODES_STEP * math.ceil(n_nodes * excess**2 / _NODES_STEP)
    is_cheaper = sure <= _MEASURING_COST * to_try or is_spherical(problem.tastes.n_random, sure)
    return sure if is_cheaper and sure <= MOST_NODES else None


def _refine_estimates(
    solution: Solution, accuracy: Accuracy, maxiter: int, report: Report
) -> tuple[Solution, Accuracy]:
    """Follow the maximum to more and more nodes, until it and its Hessian are accurate enough."""
    # The Hessian is the costliest part, so it has nodes of its own and is renewed only at the end.
    hessian_nodes, is_stale = accuracy.problem.tastes.n_nodes, False
    # More nodes cannot help a search that was cut short, or that has no maximum to find.
    while solution.run.iterations < maxiter and not solution.diagnosis.diverging.any():
        problem, run = accuracy.problem, solution.run
        enough = _hessian_nodes(accuracy, hessian_nodes) if run.converged else None
        # A search that stalled in the noise of its nodes gets at least twice as many.
        excess = max(accuracy.estimates_excess, 1.0 if run.converged else _STALLED_EXCESS)
        if enough is None:
            excess = max(excess, accuracy.errors_excess)

        if n_nodes := _more_nodes(problem, problem.tastes.n_nodes, excess):
            problem = problem.with_nodes(n_nodes)
            if enough is not None and (closer := _by_gradients(problem, run, report)) is not None:
                solution, is_stale = replace(solution, run=closer), True
                accuracy = _measure(problem, solution, accuracy)
            else:
                run = climb_on(problem, run, maxiter, report)
                hessian_nodes, is_stale = n_nodes, False
                solution = replace(solution, run=run, diagnosis=diagnose(problem, run))
                accuracy = _measure(problem, solution)
        elif enough is not None and (is_stale or enough > hessian_nodes):
            solution = _with_new_hessian(problem, solution, enough)
            in_errors = accuracy.in_errors * math.sqrt(hessian_nodes / enough)
            accuracy = replace(accuracy, in_errors=in_errors)
            hessian_nodes, is_stale = enough, False
        else:
            break
    if is_stale:
        solution = _with_new_hessian(accuracy.problem, solution, hessian_nodes)
    return solution, accuracy


def _hessian_nodes(accuracy: Accuracy, n_nodes: int) -> int | None:
    """Return the nodes that are sure to be enough for a Hessian which now has ``n_nodes``.

    Return None if its error is too large to tell, or to trust the maximum that it led to.
    """
    if accuracy.errors_excess <= 1:
        return n_nodes
    if accuracy.errors_excess > _MOST_FORESEEN:
        return None
    return _sure_nodes(accuracy.problem, n_nodes, accuracy.errors_excess)


def _by_gradients(problem: Problem, run: Run, report: Report) -> Run | None:
    """Find the maximum on more nodes, and keep the old Hessian; None unless BFGS reaches it."""
    if run.sums.hessian is None or problem.is_on_limit(run.x):
        return None
    steps = quasi_newton(problem, run.x, -run.sums.hessian, _QUASI_NEWTON_STEPS, report)
    if not steps.converged:
        return None
    sums = replace(steps.sums, hessian=run.sums.hessian)
    return Run(steps.x, sums, run.iterations + steps.iterations, converged=True)


def _with_new_hessian(problem: Problem, solution: Solution, n_nodes: int) -> Solution:
    """Renew a solution's Hessian on so many nodes. It has not converged if that shows a saddle."""
    run = solution.run

    def with_hessian(x: Floats, order: int) -> Sums:
        return replace(run.sums, hessian=problem.with_nodes(n_nodes).objective(x, order).hessian)

    run = replace(run, sums=holding_zero_columns(problem, with_hessian)(run.x, 2))
    if run.sums.hessian is None:
        return replace(solution, run=replace(solution.run, converged=False))
    diagnosis = diagnose(problem, run)
    if diagnosis.indefinite and not solution.diagnosis.indefinite:
        run = replace(run, converged=False)
    return replace(solution, run=run, diagnosis=diagnosis)


def _refine_loglike(accuracy: Accuracy, problem: Problem, x: Floats) -> Accuracy:
    """Give the log-likelihood at x as many nodes as it needs. It is left as NaN if not computed."""
    while n_nodes := _more_nodes(problem, accuracy.loglike_nodes, accuracy.loglike_excess):
        if sure := _sure_nodes(problem, accuracy.loglike_nodes, accuracy.loglike_excess):
            error = accuracy.in_loglike * math.sqrt(accuracy.loglike_nodes / sure)
            return replace(accuracy, loglike=np.nan, loglike_nodes=sure, in_loglike=error)
        finer = problem.with_nodes(n_nodes)
        loglike, error, _ = _errors_in_sums(finer, x, np.zeros((len(x), 0)))
        accuracy = replace(accuracy, loglike=loglike, loglike_nodes=n_nodes, in_loglike=error)
    return accuracy

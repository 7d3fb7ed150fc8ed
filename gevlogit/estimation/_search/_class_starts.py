"""The generator of starts for latent classes, whose likelihood has very many maxima.

Starts are climbed by EM, many at once, on a linear logit that stands in for the model. If that is
the model itself, their ends need only be finished. Otherwise the best few start the model's search.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from gevlogit._errors import IdentificationError, first_few
from gevlogit._types import Floats
from gevlogit.estimation._class_shares import class_order
from gevlogit.estimation._likelihood._latent_classes import LatentLikelihood
from gevlogit.estimation._search._class_logit import LinearClassLogit, LinearDesign
from gevlogit.estimation._search._diagnosis import Diagnosis
from gevlogit.estimation._search._em import MOST_STEPS, climb_by_em
from gevlogit.estimation._search._metric import nonlinear_origin
from gevlogit.estimation._search._multistart import (
    SAME_CLASSES,
    End,
    Trial,
    distinct,
    draw_until_enough,
)
from gevlogit.estimation._search._problem import Problem
from gevlogit.estimation._search._starts import constrained, log_uniform
from gevlogit.estimation._search._trust_region import report_nothing
from gevlogit.specification._utility import PreparedUtility

#: Unasked, starts are added this many at a time.
_BATCH = 40
#: There are then at most so many.
_MOST_STARTS = 200
#: Where the linear logit is not the model itself, this many starts go on in the model.
_STARTS_IN_MODEL = 8
#: The nodes on which they first climb, for one, two, three, and any more random coefficients.
_COARSE_NODES = (8, 16, 32, 64)
#: The most of Newton's steps on those nodes.
_COARSE_STEPS = 8
#: The range of the typical change in utility by which a start's classes differ from the logit.
_SCATTER = (0.2, 2.0)
#: A direction adds nothing to some others if they leave less than this share of its square.
_DEPENDENT = 1e-11
#: Coefficients that typically move utility by more than this have probably diverged.
DIVERGED = 12.0
#: The effect on utility that stands in for a numeraire's, where that has the wrong sign.
_FAINT = 0.05
#: Money that typically moves utility by less than this part of the scale has no effect.
_NO_EFFECT = 0.02


class LinearStandIn:
    """The linear logit that stands in for a latent-class model, and the way back to the model.

    It has no nests and no spreads, and the nonlinear parameters stay at their start. Its tables
    hold each class's coefficients over that class's scale. So where each class has a scale of its
    own, only the coefficients that are fixed at zero still restrict them.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tastes = problem, problem.tastes
        parameters = problem.parameters
        is_used = problem.coordinates.wanted | (parameters.affine[0] != 0)
        is_used[parameters.log_means] = True
        coefficients = self.tastes.class_entries[:, parameters.blocks.coefficients]
        self._columns = np.flatnonzero(is_used[coefficients].any(axis=0))
        #: As (class, column): the entry of the full vector for each coefficient of a table.
        self._entries = coefficients[:, self._columns]
        self._covariance = problem.moments.covariance[np.ix_(self._columns, self._columns)]
        #: The metric on a row of a table.
        self._metric = linalg.block_diag(self._covariance, problem.moments.membership)

        full, nothing = nonlinear_origin(parameters), np.zeros(parameters.size, dtype=bool)
        design = partial(PreparedUtility(problem.likelihood.utility, full, nothing).design, order=0)
        affine = self._table_map()
        origin, basis = affine[:, :, -1], self._orthonormal(affine[:, :, :-1])
        linear = LinearDesign(design, self._columns, problem.source.in_memory)
        self.logit = LinearClassLogit(problem.source, linear, origin, basis, problem.mean_weight)
        self._pooled = self._fit_pooled()

    def _table_map(self) -> Floats:
        """Return the array that takes some (x, 1) to every table allowed, as (class, entry, x)."""
        problem, tastes = self.problem, self.tastes
        affine = np.column_stack([problem.coordinates.basis, problem.coordinates.origin])
        utility = affine[self._entries] / problem.metric.utility_unit
        for k, sign in tastes.log_means.items():
            if not affine[k, :-1].any():
                utility[self._entries == k, -1] = sign * np.exp(affine[k, -1])
        # The first class's coefficients of membership are 0.
        membership = np.pad(affine[tastes.membership_entries], [(1, 0), (0, 0), (0, 0)])
        if tastes.scale_name:
            # Each coefficient that is not always 0 gets a new place in x, all to itself.
            alone = np.diag(1.0 * utility.any(axis=2).ravel()).reshape(*self._entries.shape, -1)
            membership = np.pad(membership, [(0, 0), (0, 0), (alone.shape[2], 0)])
            utility = np.concatenate([alone, np.zeros_like(utility)], axis=2)
        return np.concatenate([utility, membership], axis=1)

    def _orthonormal(self, basis: Floats) -> Floats:
        """Return a basis (class, entry, x) of the same tables that is orthonormal in the metric.

        This is Gram and Schmidt's method. The places that classes share come last, so that each of
        the others still moves only one class.
        """
        basis = basis[:, :, np.argsort(basis.any(axis=1).sum(axis=0), kind="stable")]
        metric = np.tensordot(basis, self._metric @ basis, axes=((0, 1), (0, 1)))
        moving = np.diag(metric) > 0
        size = np.sqrt(np.diag(metric)[moving])
        correlations = metric[np.ix_(moving, moving)] / size / size[:, None]
        lower = np.linalg.cholesky(correlations + _DEPENDENT / 10 * np.eye(len(size)))
        combinations = linalg.solve_triangular(lower, np.eye(len(size)), lower=True).T
        return basis[:, :, moving] / size @ combinations[:, np.diag(lower) ** 2 > _DEPENDENT]

    def _fit_pooled(self) -> Floats:
        """Fit one class to everyone, and return its row of a table."""
        origin = self.logit.origin
        is_known = ~self.logit.basis.any(axis=(0, 2)) & (origin == origin[0]).all(axis=0)
        is_known[len(self._columns) :] = True
        basis = self._orthonormal(np.eye(len(is_known))[None, :, ~is_known])
        pooled = replace(self.logit, origin=origin[:1] * is_known, basis=basis)
        x, _, _ = climb_by_em(pooled, np.zeros((1, basis.shape[2])), MOST_STEPS, report_nothing)
        return pooled.tables(x)[0, 0]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw rows of x, in which classes of equal size are scattered about the pooled logit."""
        logit, k = self.logit, len(self._columns)
        spreads = self.problem.moments.spreads[self._columns]
        correlations = self._covariance / spreads / spreads[:, None]
        whitening = np.linalg.inv(np.linalg.cholesky(correlations + 1e-6 * np.eye(k)))
        noise = rng.normal(size=(count, len(logit.origin), k)) @ whitening / spreads
        sizes = log_uniform(rng, _SCATTER, count) / np.sqrt(max(k, 1))
        changes = np.tile(self._pooled - logit.origin, (count, 1, 1))
        changes[:, :, :k] += noise * sizes[:, None, None]
        changes *= logit.basis.any(axis=2)
        # The basis is orthonormal, so this projects the changes on what the restrictions allow.
        return np.tensordot(changes @ self._metric, logit.basis, axes=2)

    def _typical_utilities(self, coefficients: Floats) -> Floats:
        """Return utility's standard deviation within a case, for each row of coefficients."""
        return np.sqrt(np.abs((coefficients @ self._covariance * coefficients).sum(axis=-1)))

    def have_diverged(self, x: Floats) -> list[bool]:
        """Say, for each row of x, whether some class's estimates seem to have run off."""
        estimated = (self.logit.tables(x) - self.logit.origin)[:, :, : len(self._columns)]
        return list(self._typical_utilities(estimated).max(axis=1) > DIVERGED)

    def inverse_scales(self, table: Floats) -> Floats:
        """Return one over each class's scale, as the terms that set the unit of utility give it."""
        parameters = self.problem.parameters
        equations = [({k: 1.0}, value) for k, value in parameters.fixed.items()]
        equations = [
            (row, level)
            for row, level in equations + parameters.equations
            if level and not row.keys() & set(parameters.log_means)
        ]
        rates = np.full(len(table), np.nan)
        for c, scale in enumerate(self.tastes.scale_entries):
            over_scale = dict(zip(self._entries[c].tolist(), table[c], strict=False))
            within_class = [
                (row, level) for row, level in equations if row.keys() <= over_scale.keys()
            ]
            if scale in parameters.fixed:
                rates[c] = 1 / parameters.fixed[scale]
            elif within_class:
                row, level = within_class[0]
                rates[c] = sum(weight * over_scale[k] for k, weight in row.items()) / level
        known = rates[~np.isnan(rates)]
        fallback = known[0] if len(known) else 1 / self.problem.metric.utility_unit
        return np.nan_to_num(rates, nan=fallback)

    def to_full(self, table: Floats) -> Floats:
        """Turn a table into a full vector of the model, with no nesting and modest spreads."""
        problem, tastes, k = self.problem, self.tastes, len(self._columns)
        parameters, rates = problem.parameters, self.inverse_scales(table)
        effects = self._typical_utilities(parameters.affine[0][self._entries])
        scales = 1 / np.where(rates > 0, rates, _FAINT / np.where(effects > 0, effects, 1.0))
        full = np.zeros(parameters.size)
        # The first class comes last, so that it decides the entries which the classes share.
        for c in reversed(range(tastes.n_classes)):
            entries = tastes.class_entries[c]
            vector = np.where(parameters.are("scale")[entries], scales[c], 0.0)
            vector[self._columns] = table[c, :k] * scales[c]
            full[entries] = tastes.within.start(vector, vector, scales[c] / problem.moments.spreads)
        full[tastes.membership_entries] = table[1:, k:] - table[0, k:]
        full += nonlinear_origin(parameters)
        return constrained(problem, problem.centring.apply(full, -1.0))


def _ends_of_em(
    stand_in: LinearStandIn, trial: Trial, count: int | None, rng: np.random.Generator
) -> list[End]:
    """Return the distinct ends of ``count`` starts, or of enough, in the stand-in's x."""

    def draw(count: int) -> list[End]:
        """Climb from so many new starts at once. An end that has diverged counts as flat."""
        x, values, converged = climb_by_em(
            stand_in.logit, stand_in.draw(count, rng), trial.maxiter, trial.report
        )
        ends = zip(values, x, converged, stand_in.have_diverged(x), strict=True)
        return [End(value, point, done, flat=far) for value, point, done, far in ends]

    if trial.whole.tastes.n_classes == 1:
        count = 1
    counts = (_BATCH, _MOST_STARTS) if count is None else (count, count)
    same = SAME_CLASSES * trial.whole.mean_weight
    return distinct(draw_until_enough(draw, [], counts, same, _BATCH), same)


def _in_the_model(stand_in: LinearStandIn, ends: list[End]) -> list[Floats]:
    """Return the full vector at each end of EM, with its classes in order."""
    problem, x = stand_in.problem, np.array([end.point for end in ends])
    vectors = map(stand_in.to_full, stand_in.logit.tables(x))
    return [
        problem.tastes.renumbered(full, class_order(problem, full, sizes))
        for full, sizes in zip(vectors, stand_in.logit.class_sizes(x), strict=True)
    ]


def _stand_in_is_exact(trial: Trial, x: Floats, value: float) -> bool:
    """Say whether the stand-in is the model itself, with no limit against its best end x."""
    problem, parameters = trial.problem, trial.problem.parameters
    is_nonlinear = parameters.are("nonlinear")[parameters.varying].any()
    if is_nonlinear or problem.tastes.is_simulated or len(parameters.blocks.shocks) > 1:
        return False
    return bool(problem.objective(problem.nearest_feasible(x), 0).value >= value - trial.same)


def _overlooked_starts(
    stand_in: LinearStandIn, best: Floats, n_wanted: int, rng: np.random.Generator
) -> list[Floats]:
    """Return full vectors in which the model may see what the stand-in's ``best`` table does not.

    If the restrictions tell the classes apart, that table's classes take each place in turn. Random
    tables make up the number wanted.
    """
    if len(best) == 1:
        return []
    tables = []
    if len(stand_in.problem.interchangeable_classes) > 1:
        tables = [np.roll(best, turn, axis=0) for turn in range(1, len(best))]
    tables += list(stand_in.logit.tables(stand_in.draw(max(n_wanted - len(tables), 0), rng)))
    return [stand_in.to_full(table) for table in tables]


def _ends_in_model(trial: Trial, points: list[Floats], is_compared: bool) -> list[End]:
    """Climb from each point on the trial likelihood.

    With random coefficients, most of the way is made on a few nodes that are not placed, where a
    pass costs a fraction. Starts that meet there go on as one. If all do, their end is left to be
    finished, unless its value ``is_compared`` with others.
    """
    problem, likelihood = trial.problem, trial.problem.likelihood
    assert isinstance(likelihood, LatentLikelihood)
    n_nodes = _COARSE_NODES[min(problem.tastes.n_random, len(_COARSE_NODES)) - 1]
    is_cheaper = problem.noise > 0 or 2 * n_nodes <= problem.tastes.n_nodes
    if not (problem.tastes.is_simulated and is_cheaper):
        return [trial.climb(x) for x in points]
    coarse = trial.on(likelihood.on_population(n_nodes))
    coarse.newton_steps = _COARSE_STEPS
    first = coarse.climb(points[0])
    if not first.converged:
        # These nodes make the likelihood so rugged that the starts would not meet.
        coarse.newton_steps = 0
    searches = Counter([first, *map(coarse.climb, points[1:])])
    if len(searches) == 1 and not is_compared:
        return [replace(first, searches=len(points))]
    highest_first = sorted(searches, key=lambda end: -end.value)
    return [replace(trial.climb(end.point), searches=searches[end]) for end in highest_first]


def class_starts(
    trial: Trial, n_starts: int | None, rng: np.random.Generator, known: list[End]
) -> list[End]:
    """Generate starts by EM, and return their ends on the trial likelihood.

    ``n_starts`` counts the ``known`` ends too. With None, there are as many as seem needed.
    """
    problem, stand_in = trial.problem, LinearStandIn(trial.problem)
    em_ends = _ends_of_em(stand_in, trial, None if n_starts is None else n_starts - len(known), rng)
    points = [problem.coordinates.from_full(full) for full in _in_the_model(stand_in, em_ends)]
    if not trial.maxiter or _stand_in_is_exact(trial, points[0], em_ends[0].value):
        pairs = zip(em_ends, points, strict=True)
        return [replace(end, point=x, is_precise=True) for end, x in pairs]

    # Climb on in the model, from the best ends and from some others.
    count = _STARTS_IN_MODEL
    if n_starts is not None:
        # A fifth of the starts that were asked for, but at least four if there are so many.
        count = max(min(n_starts, 4), (n_starts - 1) // 5)
    points, best_table = points[:count], stand_in.logit.tables(em_ends[0].point[None])[0]
    others = _overlooked_starts(stand_in, best_table, count - len(points), rng)
    points += [problem.coordinates.from_full(full) for full in others]
    points = [problem.nearest_feasible(x) for x in points]
    ends = _ends_in_model(trial, points, is_compared=bool(known or problem.tastes.scale_name))

    # The model falls short of its stand-in if that is best with a negative scale.
    cut = em_ends[0].value - SAME_CLASSES * trial.whole.mean_weight
    falls_short = max(end.value for end in ends) < cut
    if (
        problem.tastes.scale_name
        and falls_short
        and (stand_in.inverse_scales(best_table) <= 0).any()
    ):
        raise _negative_scale(problem)
    return ends


def best_class_start(trial: Trial, rng: np.random.Generator) -> Floats:
    """Return the full vector at the highest end of one batch of starts."""
    stand_in = LinearStandIn(trial.problem)
    return _in_the_model(stand_in, _ends_of_em(stand_in, trial, _BATCH, rng)[:1])[0]


def _negative_scale(problem: Problem) -> IdentificationError:
    """Return the refusal of money as the unit, where some class does not mind paying."""
    parameters = problem.parameters
    names = problem.tastes.plain_names(parameters.names)
    terms = [
        names[k] or "the offset" for k in parameters.blocks.coefficients if parameters.fixed.get(k)
    ]
    return IdentificationError(
        f"At the best maximum found, the effect of {first_few(terms)} in one "
        "class has the opposite sign, so as the numeraire or unit it would need a negative "
        "scale. Fit without numeraire= and scale='free' to see that class, list the term in "
        "shared=, or use fewer classes."
    )


def check_class_units(problem: Problem, x: Floats, diagnosis: Diagnosis) -> None:
    """Refuse a maximum at which a class's scale ran to a limit because it ignores money."""
    parameters, tastes = problem.parameters, problem.tastes
    limited = [limit.parameter for limit in diagnosis.binding if limit.kind in ("floor", "ceiling")]
    if not (tastes.scale_name and np.isin(limited, tastes.scale_entries).any()):
        return
    # A scale can also reach a limit because its class's choices are certain.
    scales = problem.coordinates.to_full(x)[tastes.scale_entries]
    entries = tastes.class_entries[scales.argmax(), parameters.blocks.coefficients]
    if problem.moments.typical_utility(parameters.affine[0][entries] / scales.max()) < _NO_EFFECT:
        raise _negative_scale(problem)

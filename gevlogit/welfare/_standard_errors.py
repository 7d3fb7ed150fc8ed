"""How each case's mean, and its chances to gain and to lose, vary with the estimates.

A figure's *deviations* are its changes under uncorrelated unit errors in the parameters. They add
up over the cases as the figure does, and the sum of the total's squared deviations is its variance.

By the delta method, they are derivatives along the columns of the covariance's factor. Each
figure's slope in the utilities is found first, and then multiplied by the design, so one pass
serves however many parameters there are.

The shares who gain and lose jump where an alternative turns from better to worse, which a
derivative does not see. If the estimates leave that open, their deviations come from draws of the
parameters instead, as Krinsky and Robb propose.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from gevlogit._differences import difference_quotient
from gevlogit._types import Bools, Floats, Ints
from gevlogit.inference._hypothesis import without_unit
from gevlogit.prediction._mixture import log_point_probabilities, mixture_varies
from gevlogit.prediction._scenario import of_cases
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._nest_pass import NestPass, Tangent, utility_slopes
from gevlogit.specification._design import Design
from gevlogit.specification._integration_rules import sobol_uniforms
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._utility import utility_at
from gevlogit.welfare._by_case import CaseBlock, CaseDistributions
from gevlogit.welfare._distribution import far_tail, far_tail_integrals, tail_signs
from gevlogit.welfare._integrals import RULE, Nodes, nodes_of, tail_power
from gevlogit.welfare._policy import Gradient, Policy, TableUtility, real_change
from gevlogit.welfare._thresholds import GRID_RATIO, jumps_past

#: A change in utility within this many standard errors of zero may have either sign.
_DOUBTFUL = 4
#: Utilities at a time under each draw of the parameters, so that their design stays in the cache.
_DRAWN_AT_ONCE = 2**15
#: The most that a draw changes the logarithm of a scale or a weight, so that neither overflows.
_WIDEST_LOG_CHANGE = 9


def n_parameter_draws(n_utilities: int) -> int:
    """Choose how many vectors to draw for a table with so many cases × draws × slots."""
    return 256 if n_utilities < 2**16 else 64


def deviations(policy: Policy, distributions: CaseDistributions, n_vectors: int) -> list[Floats]:
    """Compute the deviations of the mean, the gain and the loss, each as (case, error).

    Those of the last two come from ``n_vectors`` draws of the parameters, unless that is 0.
    """
    fit = policy.fit
    if (fit.undefined & ~np.isin(fit.parameters.free, fit.held)).any():
        return [np.full((distributions.n_cases, 1), np.nan)] * 3
    if not fit.cov_factor.size:
        return [np.zeros((distributions.n_cases, 0))] * 3
    directions = fit.full_cov_factor.T
    drawn = _ParameterDraws(policy, n_vectors) if n_vectors else None

    def of_block(block: CaseBlock) -> list[Floats]:
        """Compute one block's three deviations, each as (error, case)."""
        derivatives = _Derivatives(policy, block, directions)
        if drawn is not None:
            return [derivatives.mean(), *drawn.deviations(block.cases)]
        better, worse = derivatives.better_and_worse()
        gain, lose = (better, worse) if policy.measure == "cv" else (worse, better)
        return [derivatives.mean(), gain, lose]

    mean, gain, lose = distributions.gather("Standard errors", of_block)
    mean[~np.isfinite(distributions.mean())] = np.nan
    return [mean, gain, lose]


class _Derivatives:
    """A block's derivatives, as (direction, case or row), along changes in the full vector."""

    def __init__(self, policy: Policy, block: CaseBlock, directions: Floats) -> None:
        self.policy, self.block, self.directions = policy, block, directions
        # The shocks' parameters that move, and what each does to the nests' scales and weights.
        entries = np.array(policy.fit.parameters.blocks.shocks, dtype=np.intp)
        self._shock_entries = entries[directions[:, entries].any(axis=0)]
        unit_moves = 1.0 * (self._shock_entries[:, None] == np.arange(directions.shape[1]))
        self._shock_slopes = policy.compensated.scenario.shock_slopes(unit_moves)

    def mean(self) -> Floats:
        """Differentiate the mean of the sum reported.

        E[T] is the integral of a tail probability that drops at each threshold. By Leibniz's rule,
        its derivative is the integral of the tail's, plus each atom times its threshold's.
        """
        block = self.block
        if self.policy.linear:
            return block.sign * self._logsum()
        utility = block.by_row
        # The slopes in the reference and in v's fixed part, and then the probability at each
        # threshold and the integral of the tail by slot. Each is (row, slot, draw).
        sums = np.zeros((4, len(utility.rows), utility.n_slots, utility.n_draws))
        total = self._on_panels(sums) + self._of_far_tail(-1) + self._of_far_tail(1)
        in_reference, in_level, staying, tails = sums.swapaxes(1, 2)
        in_thresholds = self._threshold_slopes(staying)
        values = finite_or_zero(block.thresholds.values).T
        total -= self._of_money(utility.rows, values, self._weighted(in_thresholds))
        for intervals in block.moments.intervals:
            parts = np.empty((len(self.directions), len(intervals)))
            for which, nodes in nodes_of(block.thresholds, intervals, 1):
                rows, t, h = nodes.intervals.owner, nodes.t, nodes.envelope
                parts[:, which] = self._of_tails(
                    rows, t, h, nodes.reached, self._node_weights(nodes)[..., None]
                )
            total += intervals.by_owner(parts, total.shape[1])

        if (log_slopes := self._log_weight_slopes) is not None:
            draws = np.arange(utility.n_draws) if utility.draws is None else utility.draws
            by_row = log_slopes[:, utility.case[:, None], draws]
            total += utility.mean_over_draws(by_row * self._means_by_draw(tails.sum(axis=0)))

        cases, compensated = block.cases, self.policy.compensated
        of_fixed_part = self._gradient(compensated, compensated.fixed_design(cases))
        by_case = self._of_reference(self._by_case(in_reference + in_thresholds))
        by_case += of_fixed_part(self._by_case(in_level - in_thresholds))
        return by_case + utility.mean_over_rows(block.signs * total)

    def better_and_worse(self) -> list[Floats]:
        """Differentiate `IndirectUtility.better_and_worse`, given which slots are better."""
        utility = self.block.utility
        h = np.maximum(utility.current, utility.reference)
        better, worse = utility.current > utility.reference, utility.current < utility.reference

        def of_share(slots: Bools) -> Floats:
            """Differentiate the sum of P(h) over some slots, as (direction, case)."""
            if not slots.any():
                return np.zeros((len(self.directions), len(utility.rows)))
            slopes, total = self._of_probabilities(h, slots * utility.draw_weights)
            total += self._of_reference(slopes * ~better)
            if better.any():
                total += self._of_current(slopes * better)
            return total + self._of_draw_weights((utility.probabilities(h) * slots).sum(axis=0))

        return [of_share(better), of_share(worse)]

    def _logsum(self) -> Floats:
        """Differentiate ΔS / λ, which gives dΔS / λ − ΔS dλ / λ². S's slopes in utility are P."""
        policy, utility, cases = self.policy, self.block.utility, self.block.cases
        marginal = utility.slopes.max(axis=0) * utility.direction
        weights = utility.draw_weights / marginal

        surpluses, slopes = [], []
        both = [(utility.reference, self._of_reference), (utility.current, self._of_current)]
        for u, gradient in both:
            nest_pass = self._pass(u)
            shares = nest_pass.probabilities().reshape(u.shape)
            slope = gradient(shares * weights)
            if len(self._shock_entries):
                slope += self._along(self._tangent(nest_pass).log_sum * weights.ravel(), u.shape)
            surpluses.append(nest_pass.log_sum().reshape(weights.shape))
            slopes.append(slope)
        unchanged = (utility.reference == utility.current).all(axis=0)
        change = np.where(unchanged, 0, surpluses[0] - surpluses[1])

        # Every slot on offer has the same λ, so its mean under the current shares serves.
        cheaper = policy.compensated.change(cases, -policy.cost_step, policy.reference)
        of_rise = self._gradient(policy.compensated, cheaper)
        of_marginal = of_rise(shares * (weights * change / marginal / policy.cost_step))
        return slopes[0] - slopes[1] - of_marginal + self._of_draw_weights(change / marginal)

    # The parts of the mean's derivative, by row.

    def _on_panels(self, sums: Floats) -> Floats:
        """Differentiate the tail's integral over the panels, through money's terms and the shocks.

        What is left for the caller is added into the ``sums`` of `mean`.
        """
        total = np.zeros((sums.shape[1], len(self.directions)))
        d_scales, d_shifts = (
            self.directions[:, self._shock_entries] @ d for d in self._shock_slopes
        )
        for batch, slopes, staying in self.block.panels.slopes(len(self._shock_entries) > 0):
            by_slot = (slopes.in_reference, slopes.in_level, staying, slopes.by_slot)
            for whole, part in zip(sums, by_slot, strict=True):
                batch.add_by_row(whole, part)
            rows = batch.rows.repeat(batch.t.shape[1])
            in_nodes = slopes.in_nodes.reshape(*slopes.in_nodes.shape[:2], -1).swapaxes(0, 1)
            by_panel = self._of_money(rows, batch.t.ravel(), in_nodes).T
            by_panel += slopes.in_scales @ d_scales.T + slopes.in_shifts @ d_shifts.T
            batch.add_by_row(total, by_panel)
        return total.T

    def _threshold_slopes(self, staying: Floats) -> Floats:
        """Divide each atom by v′, since its threshold's derivative is (d reference − dv) / v′.

        ``staying`` holds the atoms that the panels found, as (slot, row, draw), and gets the rest.
        """
        thresholds, utility = self.block.thresholds, self.block.by_row
        high = np.where(self.block.panels.is_served, thresholds.low, thresholds.high)
        # The threshold of a slot that the policy leaves alone is zero under any parameters.
        moves = ~self.policy.leaves_alone(self.block.cases)[:, utility.case]
        for rows, t in thresholds.distinct(thresholds.low, high):
            counts = ((thresholds.values[:, rows] == t) & moves[:, rows]).any(axis=0)
            if not counts.any():
                continue
            rows, t = rows[counts], t[counts]
            values, h = thresholds.values[:, rows], utility.reference.take(rows, axis=1)
            if (values < t).any():
                h = utility.envelope(rows, utility.at(rows, t), values < t)
            staying[:, rows] += utility.probabilities(h) * (values == t)[..., None]

        t = finite_or_zero(thresholds.values).T
        at_t = utility.moving_part(utility.rows, t)
        slopes = staying * finite_or_zero(moves[..., None] / self._marginal_utility(t, at_t))
        # The point at which an alternative becomes affordable does not move.
        if thresholds.has_jump.any():
            slopes[jumps_past(utility, utility.reference, utility.fixed_part + at_t)] = 0.0
        return slopes

    def _marginal_utility(self, t: Floats, at_t: Floats) -> Floats:
        """Estimate v′ at ``t`` (row, slot) by a central difference, or where v begins, from above."""
        utility = self.block.by_row
        step = (1e-5 * utility.step + 1e-7 * np.abs(t.T))[..., None]

        def moved(move: Floats) -> Floats:
            return utility.moving_part(utility.rows, t + move[..., 0].T)

        slopes = difference_quotient(moved, step)
        if (at_edge := (slopes == np.inf) & (at_t > -np.inf)).any():
            slopes = np.where(at_edge, difference_quotient(moved, step, at_t), slopes)
        return slopes

    def _of_far_tail(self, side: int) -> Floats:
        """Differentiate the integral beyond the grid's end, which is end · tail / (p − 1).

        The power is p = ln(nearer / tail) / ln GRID_RATIO, from the tail at the last two points.
        """
        thresholds, utility = self.block.thresholds, self.block.by_row
        total = np.zeros((len(self.directions), len(utility.rows)))
        rows = np.flatnonzero(thresholds.has_far_tail[side])
        if not len(rows):
            return total
        end = thresholds.grid_end(rows, side)
        tail, nearer = (far_tail(thresholds, rows, t, side) for t in (end, end / GRID_RATIO))
        excess = tail_power(nearer, tail) - 1
        through_power = end[:, None] / (excess**2 * np.log(GRID_RATIO))
        in_tail, in_nearer = end[:, None] / excess + through_power, -through_power * tail / nearer
        for t, slope in ((end, in_tail), (end / GRID_RATIO, in_nearer)):
            reached = thresholds.reached(rows, t)
            h = utility.envelope(rows, utility.at(rows, t), reached)
            weights = (~reached if side > 0 else reached)[..., None] * finite_or_zero(slope)
            total[:, rows] += self._of_tails(rows, t[None], h[:, None], reached, weights[:, None])
        return total

    def _of_tails(
        self, rows: Ints, t: Floats, h: Floats, reached: Bools, weights: Floats
    ) -> Floats:
        """Differentiate Σ weights · P(h(t)) over the slots and some nodes of each of ``rows``.

        ``t`` is (node, row), and ``h`` and ``weights`` are (slot, node, row, draw).
        """
        weights = np.broadcast_to(weights * self.block.by_row.draw_weights[rows], h.shape)
        flat = (len(h), t.size, -1)
        slopes, total = self._of_probabilities(h.reshape(flat), weights.reshape(flat))
        slopes = slopes.reshape(h.shape)
        del weights  # Building the design below is the peak of the memory in use.
        # h is v(t) in the slots that have reached their thresholds, and the reference elsewhere.
        of_reference = self._of_utility(rows, slopes.sum(axis=1) * ~reached[..., None])
        slopes *= reached[:, None, :, None]
        total += self._of_utility(np.tile(rows, len(t)), slopes.reshape(flat), t.ravel())
        return total.reshape(-1, *t.shape).sum(axis=1) + of_reference

    def _node_weights(self, nodes: Nodes) -> Floats:
        """Give the weights (slot, node, interval) on P(h) that integrate the signed tail."""
        length = nodes.intervals.right - nodes.intervals.left
        signs = tail_signs(nodes, self.block.moments.centre)
        return (signs * length)[:, None] * RULE.weights[:, None]

    # The draws' probabilities, which depend on the parameters under classes or known choices.

    @cached_property
    def _log_weight_slopes(self) -> Floats | None:
        """The derivatives of their logarithms, as (direction, case, draw); None if they are 0."""
        before = self.policy.before
        if not mixture_varies(before):
            return None
        return log_point_probabilities(before, self.block.cases, self.directions)[1:]

    def _of_draw_weights(self, values: Floats) -> Floats | float:
        """Differentiate the mean of values (case, draw) through the draws' probabilities alone."""
        if self._log_weight_slopes is None:
            return 0.0
        return self.block.utility.mean_over_draws(self._log_weight_slopes * values)

    def _means_by_draw(self, on_panels: Floats) -> Floats:
        """Integrate for E[T], as (row, draw), given the tail's integral ``on_panels``."""
        thresholds, utility, moments = self.block.thresholds, self.block.by_row, self.block.moments
        means = np.where(self.block.panels.is_served, thresholds.low, moments.centre)
        means = means[:, None] + on_panels
        for intervals in moments.intervals:
            for _, nodes in nodes_of(thresholds, intervals, 1):
                shares = utility.probabilities(nodes.envelope)
                parts = np.einsum("jnpd,jnp->pd", shares, self._node_weights(nodes))
                np.add.at(means, nodes.intervals.owner, parts)
        for side in (-1, 1):
            if len(rows := np.flatnonzero(thresholds.has_far_tail[side])):
                integrals, _ = far_tail_integrals(thresholds, rows, side)
                means[rows] += integrals[0]
        return means

    # From slopes in the utilities, as (slot, row, draw), to derivatives in the parameters.

    @cached_property
    def _of_reference(self) -> Gradient:
        table = self.policy.reference
        return self._gradient(table, table.design(self.block.cases))

    @cached_property
    def _of_current(self) -> Gradient:
        table = self.policy.compensated
        return self._gradient(table, table.design(self.block.cases))

    def _gradient(self, table: TableUtility, design: Design) -> Gradient:
        """Prepare the gradient of a design of the block's cases, at all their draws."""
        return table.gradient(design, table.scenario.points_of(self.block.cases), self.directions)

    def _weighted(self, slopes: Floats) -> Floats:
        """Weight slopes by their draws' probabilities, and add up the draws that share money's."""
        utility = self.block.by_row
        if utility.is_separable:
            return utility.mean_over_draws(slopes)[..., None]
        return slopes * utility.draw_weights

    def _by_case(self, slopes: Floats) -> Floats:
        """Turn slopes of T given the draw into those of the sum reported, as (slot, case, draw)."""
        utility, whole = self.block.by_row, self.block.utility
        weights = utility.draw_weights * (self.block.signs * utility.row_weights.ravel())[:, None]
        if utility.draws is None:
            return np.multiply(slopes, weights, order="C")
        by_case, counts = np.zeros(whole.reference.shape), weights != 0
        cases = np.broadcast_to(utility.case[:, None], counts.shape)
        by_case[:, cases[counts], utility.draws[counts]] = slopes[:, counts] * weights[counts]
        return by_case

    def _of_money(self, rows: Ints, t: Floats, slopes: Floats) -> Floats:
        """Differentiate Σ slopes · v's moving part, at a fixed ``t`` for each of ``rows``.

        ``slopes`` are (slot, sum, term), where the terms of a sum run over some rows and draws.
        """
        utility, table = self.block.by_row, self.policy.compensated
        cases = self.block.cases[utility.case[rows]]
        design = table.moving_design(cases, (t.T * self.block.thresholds.direction[rows]).T)
        points = table.money_points(cases, None if utility.draws is None else utility.draws[rows])
        return table.gradient(design, points, self.directions)(slopes)

    def _of_utility(self, rows: Ints, slopes: Floats, t: Floats | None = None) -> Floats:
        """Differentiate Σ slopes · u by row, where u is the reference, or v at a fixed ``t``."""
        utility, table, money = self.block.by_row, self.policy.reference, None
        if t is not None:
            table, money = self.policy.compensated, t * self.block.thresholds.direction[rows]
        cases = self.block.cases[utility.case[rows]]
        draws = None if utility.draws is None else utility.draws[rows]
        points = table.scenario.points_of(cases, draws)
        return table.gradient(table.design(cases, money), points, self.directions)(slopes)

    # The nests.

    def _of_probabilities(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Differentiate Σ weights · P(u): in u, and by row through the shocks' parameters."""
        nest_pass, weights = self._pass(u), weights.reshape(len(u), -1)
        # The Jacobian is symmetric, so the slopes are P's derivative along the weights.
        slopes = utility_slopes(nest_pass, weights[None], nest_pass.paths()).reshape(u.shape)
        if not len(self._shock_entries):
            return slopes, np.zeros((len(self.directions), u.shape[1]))
        by_entry = np.einsum("sjn,jn->sn", self._tangent(nest_pass).probabilities(), weights)
        return slopes, self._along(by_entry, u.shape)

    def _pass(self, u: Floats) -> NestPass:
        return NestPass(self.policy.shocks.parameters, u.reshape(len(u), -1).copy())

    def _tangent(self, nest_pass: NestPass) -> Tangent:
        """Differentiate a pass over the nests in each of the shocks' parameters that move."""
        no_change = np.broadcast_to(0.0, (len(self._shock_entries), *nest_pass.u.shape))
        return Tangent(nest_pass, no_change, *self._shock_slopes)

    def _along(self, by_entry: Floats, shape: tuple[int, ...]) -> Floats:
        """Turn derivatives (shocks' parameter, row × draw) into sums (direction, row)."""
        by_row = by_entry.reshape(-1, *shape[1:]).sum(axis=2)
        return self.directions[:, self._shock_entries] @ by_row


# Draws of the parameters.


def sign_is_in_doubt(policy: Policy) -> bool:
    """Tell whether some alternative's change in utility is too near zero to be sure of its sign."""
    fit, before, after = policy.fit, policy.before, policy.after
    changed = [k for k, old in before.columns.items() if not np.array_equal(old, after.columns[k])]
    if not changed or not fit.cov_factor.size:
        return False
    old, new = ({k: scenario.columns[k] for k in changed} for scenario in (before, after))
    overall, cov_factor = fit.parameters.overall, fit.full_cov_factor
    beyond_coefficients = range(before.schema.n_coefficients, overall + 1)
    for cases in policy.blocks:
        with np.errstate(all="ignore"):
            first, second = of_cases(old, cases), of_cases(new, cases)
            design = before.change(cases, {k: real_change(first[k], second[k]) for k in changed})
            # Only these entries move the change, so as many directions stand for all.
            entries = np.union1d(design.entries, beyond_coefficients)
            factor = np.linalg.qr(cov_factor[entries].T, mode="r")
            directions = np.zeros((len(factor), len(cov_factor)))
            directions[:, entries] = factor

            # The change is judged in units of the overall scale σ, which may be estimated too:
            # σ d(Δu / σ) = dΔu − Δu dσ / σ.
            change = utility_at(design, before.points_of(cases))
            of_scale = directions[:, overall, None, None] / fit.full[overall]
            slopes = change.along(directions) - of_scale * change.values
            is_near = change.values**2 < _DOUBTFUL**2 * np.einsum("djn,djn->jn", slopes, slopes)
        counts = (before.offered & after.offered)[cases].T & (before.weights[cases] > 0)
        if (is_near.reshape(*counts.shape, -1) & counts[..., None]).any():
            return True
    return False


class _ParameterDraws:
    """The shares who gain and lose, under ``n_vectors`` draws of the estimates."""

    def __init__(self, policy: Policy, n_vectors: int) -> None:
        fit, self._before, self._after = policy.fit, policy.before, policy.after
        vectors = draw_parameters(fit.parameters, fit.full, fit.cov_factor, n_vectors)
        self._scales = vectors[:, fit.parameters.overall]
        self._moves = vectors - fit.full
        # A coefficient and the power inside its term trade off along a curve, which normal draws
        # would leave. Utility itself is nearer to normal, so it is then moved in a straight line.
        inside_terms = fit.parameters.starts.keys() & set(fit.parameters.varying)
        self._is_linearised = bool(inside_terms or fit.model.shift_slopes)
        nonlinear = fit.parameters.blocks.nonlinear
        vectors[:, nonlinear] = fit.full[nonlinear]
        self._drawn = [(at, at.nest_parameters()) for at in map(self._before.at, vectors)]

    def deviations(self, cases: Ints) -> Floats:
        """Scale the shares' departures from their mean, so that their squares add to the variance.

        Returns (gain or lose, vector, case).
        """
        size = max(_DRAWN_AT_ONCE // (self._before.n_draws * self._before.n_slots), 1)
        parts = np.split(cases, range(size, len(cases), size))
        shares = np.concatenate([self._shares(part) for part in parts], axis=2)
        return (shares - shares.mean(axis=1, keepdims=True)) / np.sqrt(len(self._drawn))

    def _shares(self, cases: Ints) -> Floats:
        """Compute the shares who gain and lose, as (gain or lose, vector, case)."""
        designs = [self._before.design(cases), self._after.design(cases)]
        if self._is_linearised:
            at_estimates = [utility_at(d, self._before.points_of(cases)) for d in designs]
        weights, draws = self._draw_weights(cases), self._before.draws_of(cases)

        shares = np.empty((2, len(self._drawn), len(cases)))
        for k, (at, network) in enumerate(self._drawn):
            if self._is_linearised:
                with np.errstate(invalid="ignore"):
                    values = [u.values + u.along(self._moves[k, None])[0] for u in at_estimates]
            else:
                points = at.points if draws is at.draws else at.tastes.points(at.full, draws)
                values = [utility_at(design, points).values for design in designs]
            before, after = (np.fmax(u, -np.inf) for u in values)
            change = real_change(before, after, self._scales[k])
            probabilities = NestPass(network, np.maximum(before, after)).probabilities()
            for share, slots in zip(shares, (change > 0, change < 0), strict=True):
                by_draw = (probabilities * slots).sum(axis=0).reshape(len(cases), -1)
                share[k] = (by_draw * weights[k]).sum(axis=1)
        return shares

    def _draw_weights(self, cases: Ints) -> list[Floats]:
        """Give the coefficients' probabilities under each vector. Their logs move in a line."""
        if not mixture_varies(self._before):
            return [np.exp(self._before.log_weights)] * len(self._drawn)
        logs = log_point_probabilities(self._before, cases, self._moves)
        return list(special.softmax(logs[0] + logs[1:], axis=2))


def draw_parameters(parameters: Parameters, full: Floats, cov_factor: Floats, n: int) -> Floats:
    """Draw at least n full vectors, as rows. ``cov_factor`` is that of the estimated parameters.

    The draws do not depend on how the unit of utility was set. They are made with the overall scale
    at 1, in logarithms for scales and weights, and are then put back into the fit's own unit.
    """
    overall = parameters.overall
    factor = without_unit(parameters, overall, full, parameters.affine[1] @ cov_factor)
    factor[parameters.has_unit] *= full[overall]
    factor = _triangular(factor)

    changes = _normal_points(factor.shape[1], n) @ factor.T
    draws = full + changes
    positive = parameters.are("scale", "weight") & (full > 0)
    log_changes = changes[:, positive] / full[positive]
    log_changes = np.clip(log_changes, -_WIDEST_LOG_CHANGE, _WIDEST_LOG_CHANGE)
    draws[:, positive] = full[positive] * np.exp(log_changes)
    for simplex in parameters.simplexes:
        draws[:, simplex] /= draws[:, simplex].sum(axis=1, keepdims=True)
    return draws


def _triangular(factor: Floats) -> Floats:
    """Find the Cholesky factor of ``factor @ factor.T``, less any empty columns, by Gram-Schmidt.

    A covariance has many factors, but only one of this kind, so equal fits give equal draws.
    """
    basis = np.empty((0, factor.shape[1]))
    for row in factor:
        residual = row - basis.T @ (basis @ row)
        if np.linalg.norm(residual) > 1e-6 * np.linalg.norm(row):
            basis = np.vstack([basis, residual / np.linalg.norm(residual)])
    return factor @ basis.T


def _normal_points(dimensions: int, n: int) -> Floats:
    """Make at least n standard normal points, as rows, with exactly the right mean and covariance.

    They are Sobol' points, whitened, and then their opposites.
    """
    if not dimensions:
        return np.zeros((1, 0))
    power = (max(n // 2, 2 * dimensions) - 1).bit_length()
    z = special.ndtri(sobol_uniforms(dimensions, 2**power, 0)[:, 0].T)
    values, vectors = np.linalg.eigh(z.T @ z / len(z))
    z = z @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([z, -z])

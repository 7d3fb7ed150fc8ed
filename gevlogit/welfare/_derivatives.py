"""Derivatives of welfare figures in the parameters, as (direction, case).

Each figure's slope in the utilities is found first, and then multiplied by the design: one pass,
however many parameters there are.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.prediction._masses import log_masses, masses_vary
from gevlogit.shocks._arrays import finite_or_zero
from gevlogit.shocks._flow import Flow
from gevlogit.shocks._tangent import Tangent, utility_slopes
from gevlogit.welfare._distribution import CaseBlock
from gevlogit.welfare._integrals import RULE, Nodes, nodes_of
from gevlogit.welfare._moments import beyond, split, tail_signs
from gevlogit.welfare._policy import Policy
from gevlogit.welfare._state import Gradient
from gevlogit.welfare._thresholds import RATIO
from gevlogit.welfare._transitions import is_leap

#: Utilities in one step, which calls the formula once.
_AT_ONCE = 2**18


class Derivatives:
    """For one block of cases. Each row of ``directions`` is a change in the full vector."""

    def __init__(self, policy: Policy, block: CaseBlock, directions: Floats) -> None:
        self.policy, self.block, self.directions = policy, block, directions
        self.fixed, self.paid = policy.states
        first = policy.fit.parameters.overall
        #: The shocks' parameters that move, and what each does to the scales and the shifts.
        self._shape = first + np.flatnonzero(directions[:, first:].any(axis=0))
        units = 1.0 * (self._shape[:, None] == np.arange(directions.shape[1]))
        self._shape_slopes = self.paid.scenario.shock_slopes(units)

    def mean(self) -> Floats:
        if self.policy.linear:
            return self.block.sign * self._logsum()
        block, thresholds = self.block, self.block.thresholds
        total = self._of_thresholds() + self._of_tail(-1) + self._of_tail(1)
        for panels in block.moments.panels:
            parts = np.empty((len(self.directions), len(panels)))
            for which, nodes in nodes_of(thresholds, panels, 1, _AT_ONCE):
                parts[:, which] = self._of_panels(nodes)
            total += panels.by_owner(parts, total.shape[1])
        if masses_vary(self.policy.scenarios[0]):
            rows, slopes = block.rows, self._mass_slopes
            own = (
                slopes[:, rows.case]
                if rows.draws is None
                else slopes[:, rows.case[:, None], rows.draws]
            )
            total += rows.mix(own * self._means_by_draw())
        return block.rows.by_case(block.signs * total)

    @cached_property
    def _mass_slopes(self) -> Floats:
        """Those of the points' log probabilities, as (direction, case, draw)."""
        return log_masses(self.policy.scenarios[0], self.block.cases, self.directions)[1:]

    def _of_masses(self, values: Floats) -> Floats | float:
        """What the points' probabilities do to the mean of values that are (case, draw)."""
        if not masses_vary(self.policy.scenarios[0]):
            return 0.0
        return self.block.utility.mix(self._mass_slopes * values)

    def _means_by_draw(self) -> Floats:
        """The mean lump sum, as (row, draw), on the panels that the rows' means took."""
        thresholds, utility, found = self.block.thresholds, self.block.rows, self.block.moments
        means = found.centre[:, None] + np.zeros(utility.n_draws)
        for panels in found.panels:
            for _, nodes in nodes_of(thresholds, panels, 1, _AT_ONCE):
                signs = tail_signs(nodes, found.centre) * (nodes.panels.right - nodes.panels.left)
                shares = utility.probabilities(nodes.envelope)
                parts = np.einsum("jnpd,jp,n->pd", shares, signs, RULE.weights, optimize=True)
                np.add.at(means, nodes.panels.owner, parts)
        for side in (-1, 1):
            if len(rows := np.flatnonzero(thresholds.endless[side])):
                means[rows] += beyond(thresholds, rows, side)[0][0]
        return means

    def better_and_worse(self) -> list[Floats]:
        """Of the shares for whom the current state is better, and worse, if no slot turns."""
        utility, (fixed, paid) = self.block.utility, self._at_actual_income
        h = np.maximum(utility.current, utility.reference)
        better, found = utility.current > utility.reference, []
        for side in (better, utility.current < utility.reference):
            total: Floats = np.zeros((len(self.directions), len(utility.rows)))
            if side.any():
                slopes, total = self._of_shares(h, side * utility.weights)
                total += fixed(slopes * ~better) + (paid(slopes * better) if better.any() else 0.0)
                total += self._of_masses((utility.probabilities(h) * side).sum(axis=0))
            found.append(total)
        return found

    @cached_property
    def _at_actual_income(self) -> list[Gradient]:
        states, cases = self.policy.states, self.block.cases
        return [state.gradient(state.design(cases), cases, self.directions) for state in states]

    def _logsum(self) -> Floats:
        """A log-sum's slopes in the utilities are the shares."""
        utility, stride = self.block.utility, self.policy.stride
        marginal = utility.slopes.max(axis=0) * utility.direction
        weights, terms, logsums = utility.weights / marginal, [], []
        for u, gradient in zip(
            (utility.reference, utility.current), self._at_actual_income, strict=True
        ):
            flow = self._flow(u)
            shares = flow.probabilities().reshape(u.shape)
            terms.append(gradient(shares * weights))
            if len(self._shape):
                terms[-1] += self._along(self._tangent(flow).log_sum * weights.ravel(), u.shape)
            logsums.append(flow.log_sum().reshape(marginal.shape))
        # Every slot on offer has the same marginal utility, so any average of them serves.
        cases = self.block.cases
        cheaper = self.paid.change(cases, -stride, self.fixed)
        rise = self.paid.gradient(cheaper, cases, self.directions)
        change = np.where(
            (utility.reference == utility.current).all(axis=0), 0, np.subtract(*logsums)
        )
        given = terms[0] - terms[1] - rise(shares * (weights * change / marginal / stride))
        return given + self._of_masses(change / marginal)

    def _of_panels(self, nodes: Nodes) -> Floats:
        """The integral of the derivative of the tail probability, over each panel."""
        rows, length = nodes.panels.owner, nodes.panels.right - nodes.panels.left
        signs = tail_signs(nodes, self.block.moments.centre) * length
        weights = signs[:, None] * RULE.weights[:, None]
        return self._of_points(rows, nodes.t, nodes.envelope, nodes.active, weights[..., None])

    def _of_thresholds(self) -> Floats:
        """The tail probability drops by an atom at each threshold, and the threshold moves."""
        thresholds, utility = self.block.thresholds, self.block.rows
        total = np.zeros((len(self.directions), len(utility.rows)))
        for rows, t in thresholds.distinct(thresholds.low, thresholds.high):
            values, utilities = thresholds.values[:, rows], utility.at(rows, t)
            h = utility.envelope(rows, utilities, values < t)
            # The point at which an alternative becomes affordable does not move.
            moves = (values == t)[..., None] & ~is_leap(utility, h, utilities) & (h > -np.inf)
            rates = utility.probabilities(h) / self._marginal_utility(rows, t, utilities)
            weights = np.where(moves, finite_or_zero(rates), 0.0) * utility.weights[rows]
            total[:, rows] += self._of_reference(rows, weights) - self._of_paid(rows, t, weights)
        return total

    def _marginal_utility(self, rows: Ints, t: Floats, utilities: Floats) -> Floats:
        utility = self.block.rows
        step = 1e-5 * utility.step[rows] + 1e-7 * np.abs(t)
        above, below = utility.at(rows, t + step), utility.at(rows, t - step)
        return np.where(below > -np.inf, (above - below) / 2, above - utilities) / step[:, None]

    def _of_tail(self, side: int) -> Floats:
        """Past the ladder's end the integral is ``far · mass / (power − 1)``."""
        thresholds, utility = self.block.thresholds, self.block.rows
        total = np.zeros((len(self.directions), len(utility.rows)))
        rows = np.flatnonzero(thresholds.endless[side])
        if not len(rows):
            return total
        far = thresholds.far(rows, side)
        points = [(t, thresholds.passed(rows, t)) for t in (far, far / RATIO)]
        mass, nearer = (split(utility, rows, *point)[int(side > 0)] for point in points)
        excess = np.log(nearer / mass) / np.log(RATIO) - 1
        by_power = far[:, None] / (excess**2 * np.log(RATIO))
        slopes = far[:, None] / excess + by_power, -by_power * mass / nearer
        for (t, active), slope in zip(points, slopes, strict=True):
            h = utility.envelope(rows, utility.at(rows, t), active)
            weights = (active != (side > 0))[..., None] * finite_or_zero(slope)
            total[:, rows] += self._of_points(rows, t[None], h[:, None], active, weights[:, None])
        return total

    def _of_points(
        self, rows: Ints, t: Floats, h: Floats, active: Bools, weights: Floats
    ) -> Floats:
        """Of a weighted sum of P(h) at some points of each row. h is (slot, point, row, draw)."""
        weights = np.broadcast_to(weights * self.block.rows.weights[rows], h.shape)
        flat = (len(h), t.size, -1)
        slopes, total = self._of_shares(h.reshape(flat), weights.reshape(flat))
        slopes = slopes.reshape(h.shape)
        waiting = slopes.sum(axis=1) * ~active[..., None]
        slopes *= active[:, None, :, None]
        total += self._of_paid(np.tile(rows, len(t)), t.ravel(), slopes.reshape(flat))
        return total.reshape(-1, *t.shape).sum(axis=1) + self._of_reference(rows, waiting)

    def _of_shares(self, u: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """A weighted sum of P(u): its slopes in u, and its derivative through the shocks alone."""
        flow, weights = self._flow(u), weights.reshape(len(u), -1)
        # The Jacobian is symmetric.
        slopes = utility_slopes(flow, weights[None], flow.paths()).reshape(u.shape)
        if not len(self._shape):
            return slopes, np.zeros((len(self.directions), u.shape[1]))
        moved = np.einsum("sjn,jn->sn", self._tangent(flow).probabilities(), weights)
        return slopes, self._along(moved, u.shape)

    def _of_reference(self, rows: Ints, weights: Floats) -> Floats:
        cases, draws = self._cases(rows)
        return self.fixed.gradient(self.fixed.design(cases), cases, self.directions, draws)(weights)

    def _of_paid(self, rows: Ints, t: Floats, weights: Floats) -> Floats:
        cases, draws = self._cases(rows)
        design = self.paid.design(cases, t * self.block.thresholds.direction[rows])
        return self.paid.gradient(design, cases, self.directions, draws)(weights)

    def _cases(self, rows: Ints) -> tuple[Ints, Ints | None]:
        utility = self.block.rows
        draws = None if utility.draws is None else utility.draws[rows]
        return self.block.cases[utility.case[rows]], draws

    def _flow(self, u: Floats) -> Flow:
        return Flow(self.policy.shocks.network, u.reshape(len(u), -1).copy())

    def _tangent(self, flow: Flow) -> Tangent:
        still = np.broadcast_to(0.0, (len(self._shape), *flow.u.shape))
        return Tangent(flow, still, *self._shape_slopes)

    def _along(self, moved: Floats, shape: tuple[int, ...]) -> Floats:
        """From derivatives (shocks' parameter, row × draw) to their sums along the directions."""
        return self.directions[:, self._shape] @ moved.reshape(-1, *shape[1:]).sum(axis=2)

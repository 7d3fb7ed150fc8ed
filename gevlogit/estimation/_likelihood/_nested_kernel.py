"""The `Kernel` of a tree of nests. Its rows are all the slots, with each nest's together.

The formulas are those of `_choices`, for one path to each alternative. In a nest with the scale σ,
a member e has y_e, which is its utility or value over σ. The nest has I = ln Σ exp y_e and the
value σI. The member has ℓ_e = y_e − I and the share q_e = exp ℓ_e. The entropy is S = −Σ q_e ℓ_e.
Let f_e be 1 for a member through which the choice passes, and F = Σ f_e. Then ln P = Σ f_e ℓ_e over
all nests, whose slopes are λ in a nest's value and μ_e in a member's:

    λ = μ_(the nest, as its parent's member) − F/σ,    μ_e = q_e λ + f_e/σ.

Its slope in σ is λS − Σ f_e ℓ_e/σ. Write z_e for a member's gradient, and g = Σ q_e z_e + S ∇σ for
the value's. With ω_e = q_e λ/σ and c_e = (F q_e − f_e)/σ² − ω_e ℓ_e, each nest adds to the Hessian

    Σ ω_e z_e z_e′ − (λ/σ) g g′ + h ∇σ′ + ∇σ h′,
    where h = Σ c_e z_e + ½ [(F S + Σ f_e ℓ_e)/σ² − Σ c_e ℓ_e] ∇σ.

No gradient is formed by member. Each sum over the members is turned into weights on the rows below
the nest, and meets the data once. Arrays end in (choice, observation, node).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gevlogit import _scratch
from gevlogit._types import Bools, Floats, Ints
from gevlogit.estimation._likelihood._node_products import NodeHessian, UtilitySlopes
from gevlogit.shocks._nest_graph import NestParameters
from gevlogit.specification._nesting import NestDerivatives

#: A sum of exponentials within this factor of 1 is taken as it is, with no maximum subtracted.
_SAFE_RANGE = 1e65
#: The y of a member that is mere padding. Its exponential vanishes beside any such sum, and is
#: quicker to compute than one that underflows.
_PADDING = -250.0
#: A choice whose log probability is above this is certain, but for rounding.
_CERTAIN = -1e-15


@dataclass
class Branch:
    """A nest with all that lies below it. Its members are its children, and then its own rows."""

    scale: float
    #: The scale's number among the wanted ones, if it is wanted.
    parameter: int | None
    children: list[Branch]
    #: The first row of each member, and then the end of the last.
    bounds: Ints
    #: The slot of each row below it.
    slots: Ints

    @classmethod
    def of_tree(cls, nests: NestParameters, d_nests: NestDerivatives) -> Branch:
        """Make the root of a graph in which no nests overlap, as in every mixed logit."""
        assert nests.graph.is_tree
        assert not nests.is_shifted

        def branch(number: int, first_row: int) -> Branch:
            members, children, bounds = nests.graph.nests[number], [], [first_row]
            for child in members.children:
                children.append(branch(child, bounds[-1]))
                bounds.append(int(children[-1].bounds[-1]))
            bounds += range(bounds[-1] + 1, bounds[-1] + 1 + len(members.leaves))
            slots = np.concatenate([*(child.slots for child in children), members.leaves])
            wanted = np.flatnonzero(d_nests.scales[:, number])
            parameter = int(wanted[0]) if len(wanted) else None
            return cls(float(nests.scales[number]), parameter, children, np.array(bounds), slots)

        return branch(len(nests.graph.nests) - 1, 0)

    @cached_property
    def n_nests(self) -> int:
        """The number of nests below it, and itself."""
        return 1 + sum(child.n_nests for child in self.children)

    @cached_property
    def rows(self) -> slice:
        """All the rows below it."""
        return slice(self.bounds[0], self.bounds[-1])

    @cached_property
    def own_rows(self) -> slice:
        """The rows that are its members."""
        return slice(self.bounds[len(self.children)], self.bounds[-1])

    def holding(self, slot: int) -> Branch:
        """Return the nest of which a slot is itself a member."""
        return next((child.holding(slot) for child in self.children if slot in child.slots), self)

    def row_scales(self) -> Floats:
        """Return the scale of the nest that each row below it is a member of."""
        n_own = self.own_rows.stop - self.own_rows.start
        below = [child.row_scales() for child in self.children]
        return np.concatenate([*below, np.full(n_own, self.scale)])


def standardise(terms: Floats, tree: Branch, padding: Bools) -> None:
    """Turn the terms of utility, as (observation, row, choice, level), into those of y."""
    terms /= tree.row_scales()[:, None, None]
    terms[padding] = _PADDING * np.eye(1, terms.shape[3])


def _flat(array: Floats) -> Floats:
    """View (..., choice, observation, node) as a matrix with a column for each node."""
    return array.reshape(-1, array.shape[-1])


class _Gradient(NamedTuple):
    """A gradient, as weights on the slopes of the rows below a nest, and on the wanted scales."""

    on_rows: Floats
    on_scales: dict[int, Floats]


class _Nest:
    """A branch at the nodes. Making it is the pass up the tree, on `NestedKernel`'s arguments.

    The derivatives may be asked for only after `pass_down`.
    """

    #: I.
    log_sum: Floats
    #: From `pass_down`: F at the nodes of the choices that pass through it; and λ.
    flow: Floats | float
    in_value: Floats

    def __init__(self, branch: Branch, y: Floats, chosen: Ints, padding: Bools | None) -> None:
        self.branch = branch
        self.children = [_Nest(child, y, chosen, padding) for child in branch.children]

        # The members' y. A nest with nothing on offer is padding in its parent.
        self._y = y[branch.own_rows]
        if self.children:
            self._y = _scratch.empty(len(branch.bounds) - 1, *y.shape[1:])
            self._y[len(self.children) :] = y[branch.own_rows]
            for child, row in zip(self.children, self._y, strict=False):
                np.multiply(child.log_sum, child.branch.scale / branch.scale, out=row)
        if padding is not None:
            padding = np.logical_and.reduceat(padding[: branch.bounds[-1]], branch.bounds[:-1])
            self._y[: len(self.children)][padding[: len(self.children)]] = _PADDING

        #: q. In ``_log_totals``, I is less whatever had to be taken off y.
        self.shares = _scratch.empty(*self._y.shape)
        totals, best = self._totals(padding), None
        if not (totals.min() > 1 / _SAFE_RANGE and totals.max() < _SAFE_RANGE):
            best = self._take_off_the_best(padding)
            totals = self._totals(padding)
        self._log_totals = np.log(totals, out=_scratch.empty(*totals.shape))
        self.log_sum = self._log_totals if best is None else self._log_totals + best
        self.shares *= np.reciprocal(totals, out=totals)

        #: The choices that pass through it, and the member that each takes, as rows of `_flat`.
        member = np.searchsorted(branch.bounds, chosen.ravel(), side="right") - 1
        self.choices = np.flatnonzero((member >= 0) & (member < len(self._y)))
        self._taken = member[self.choices] * chosen.size + self.choices
        #: For those choices, Σ f_e ℓ_e.
        self.log_shares = _scratch.take(_flat(self._y), self._taken, 0)
        self.log_shares -= _scratch.take(_flat(self._log_totals), self.choices, 0)

    def _totals(self, padding: Bools | None) -> Floats:
        """Write exp y in the place of the shares, and return its sum, or 1 for an empty nest."""
        np.exp(self._y, out=self.shares)
        totals = self.shares.sum(axis=0, out=_scratch.empty(*self._y.shape[1:]))
        if padding is not None:
            totals[padding.all(axis=0)] = 1.0
        return totals

    def _take_off_the_best(self, padding: Bools | None) -> Floats:
        """Measure y from the best member's, which is returned."""
        if padding is None:
            padding = np.zeros(self._y.shape[:3], dtype=bool)
        self._y[padding] = -np.inf
        best = self._y.max(axis=0)
        best[padding.all(axis=0)] = 0.0
        self._y -= best
        self._y[padding] = _PADDING
        return best

    def nests(self) -> Iterator[_Nest]:
        """Yield this nest and all below it, each after its children."""
        for child in self.children:
            yield from child.nests()
        yield self

    def _at_choices(self, values: Floats | float) -> Floats:
        """Lay out values for the choices that pass through it among zeros for the rest."""
        laid_out = _scratch.zeros(*self._y.shape[1:])
        _flat(laid_out)[self.choices] = values
        return laid_out

    def pass_down(self, from_above: Floats | None, in_rows: Floats, matters: Floats | None) -> None:
        """Find λ here and below, given this nest's μ in its parent. Write the rows' μ.

        ``matters`` is 1 where a choice matters at a node, and else 0; or None if all do.
        """
        self.flow = 1.0 if matters is None else _flat(matters)[self.choices]
        step, n_children = self.flow / self.branch.scale, len(self.children)
        self.in_value = self._at_choices(-step)
        if from_above is not None:
            self.in_value += from_above

        own_rows = in_rows[self.branch.own_rows]
        in_members = _scratch.empty(*self._y.shape) if self.children else own_rows
        np.multiply(self.shares, self.in_value, out=in_members)
        _flat(in_members)[self._taken] += step
        if self.children:
            own_rows[:] = in_members[n_children:]
        for child, in_child in zip(self.children, in_members, strict=False):
            child.pass_down(in_child, in_rows, matters)

    @cached_property
    def _entropy(self) -> Floats:
        """S."""
        mean = _scratch.empty(*self._log_totals.shape)
        np.einsum("etor,etor->tor", self.shares, self._y, out=mean)
        return np.subtract(self._log_totals, mean, out=mean)

    @cached_property
    def _on_path(self) -> Floats:
        """Σ f_e ℓ_e / σ."""
        return self._at_choices(self.log_shares * (self.flow / self.branch.scale))

    def scale_slope(self) -> Floats:
        """Return the slope of ln L in this nest's scale, as (observation, node)."""
        slope = np.einsum("tor,tor->or", self.in_value, self._entropy)
        return np.subtract(slope, self._on_path.sum(axis=0), out=slope)

    @cached_property
    def on_squares(self) -> Floats:
        """λ/σ, which is ω_e over q_e."""
        return self.in_value * (1 / self.branch.scale)

    def _sum_of_members(self, weights: Floats, on_own_scale: Floats | None) -> _Gradient:
        """Return Σ weights_e z_e + ``on_own_scale`` ∇σ."""
        on_rows, on_scales = weights, {}
        if self.branch.parameter is not None and on_own_scale is not None:
            on_scales[self.branch.parameter] = on_own_scale
        if self.children:
            starts = self.branch.bounds - self.branch.bounds[0]
            on_rows = _scratch.empty(starts[-1], *weights.shape[1:])
            on_rows[starts[len(self.children)] :] = weights[len(self.children) :]
            for e, child in enumerate(self.children):
                below = child.gradient
                np.multiply(below.on_rows, weights[e], out=on_rows[starts[e] : starts[e + 1]])
                for parameter, slope in below.on_scales.items():
                    term = _scratch.product(slope, weights[e])
                    if parameter in on_scales:
                        term += on_scales[parameter]
                    on_scales[parameter] = term
        return _Gradient(on_rows, on_scales)

    @cached_property
    def gradient(self) -> _Gradient:
        """g."""
        is_wanted = self.branch.parameter is not None
        return self._sum_of_members(self.shares, self._entropy if is_wanted else None)

    def scale_column(self) -> _Gradient:
        """Return h."""
        step = self.flow / self.branch.scale**2
        steps = self._at_choices(step)
        # c_e = q_e (F/σ² + (λ/σ) I − (λ/σ) y_e) − f_e/σ².
        level = _scratch.product(self.on_squares, self._log_totals)
        level += steps
        c = _scratch.product(self._y, self.on_squares)
        np.subtract(level, c, out=c)
        c *= self.shares
        _flat(c)[self._taken] -= step
        # The c_e add up to (λ/σ) S, so F S/σ² − Σ c_e ℓ_e is S times that level, less Σ c_e y_e.
        level *= self._entropy
        level -= np.einsum("etor,etor->tor", c, self._y, out=steps)
        level += np.multiply(self._on_path, 1 / self.branch.scale, out=steps)
        level *= 0.5
        return self._sum_of_members(c, level)


class NestedKernel:
    """``y`` is (row, choice, observation, node), from terms that `standardise` has prepared.

    ``chosen`` is (choice, observation): the chosen row, or −1 for a choice that is mere padding.
    ``padding`` is (row, choice, observation), or None if there is none.
    """

    def __init__(self, tree: Branch, y: Floats, chosen: Ints, padding: Bools | None) -> None:
        self._shape, self._chosen = y.shape, chosen
        self._nests = list(_Nest(tree, y, chosen, padding).nests())
        self._by_choice = _scratch.zeros(*y.shape[1:])
        for nest in self._nests:
            _flat(self._by_choice)[nest.choices] += nest.log_shares
        self.log_p = self._by_choice.sum(axis=0)

    @cached_property
    def in_utilities(self) -> Floats:
        """μ, from the pass down the tree, which all other derivatives follow."""
        # A certain choice adds nothing, but with a large variable its terms would swamp the rest.
        matters = self._by_choice <= _CERTAIN
        all_matter = (
            np.count_nonzero(matters) == np.count_nonzero(self._chosen >= 0) * self._shape[3]
        )
        in_rows = _scratch.empty(*self._shape)
        self._nests[-1].pass_down(None, in_rows, None if all_matter else matters.astype(float))
        return in_rows

    @cached_property
    def diagonal(self) -> Floats:
        diagonal = _scratch.empty(*self.in_utilities.shape)
        for nest in self._nests:
            own_shares = nest.shares[len(nest.children) :]
            np.multiply(own_shares, nest.on_squares, out=diagonal[nest.branch.own_rows])
        return diagonal

    def write_scale_slopes(self, out: Floats) -> None:
        out.fill(0.0)
        for nest in self._nests:
            if nest.branch.parameter is not None:
                out[nest.branch.parameter] += nest.scale_slope()

    def add_squares(self, x: UtilitySlopes, hessian: NodeHessian) -> None:
        # A nest's g is also the z of a member of its parent, so its square has two weights.
        factors = {nest: -nest.on_squares for nest in self._nests}
        for nest in self._nests:
            for child, share in zip(nest.children, nest.shares, strict=False):
                factors[child] += _scratch.product(share, nest.on_squares)

        for nest in self._nests:
            below, (on_rows, on_scales) = x.of_rows(nest.branch.rows), nest.gradient
            scales = sorted(on_scales)
            places = np.append(below.places, len(x) + np.array(scales, dtype=np.intp))
            with _scratch.reused():
                g = below.by_choice(on_rows, n_spare=len(scales))
                for row, parameter in enumerate(scales, len(below)):
                    g[row] = on_scales[parameter]
                hessian.add_square(g, places, factors[nest])
            if nest.branch.parameter is None:
                continue
            with _scratch.reused():
                on_rows, on_scales = nest.scale_column()
                h = below.summed(on_rows, n_spare=len(scales))
                for row, parameter in enumerate(scales, len(below)):
                    on_scales[parameter].sum(axis=0, out=h[row])
                hessian.add_cross(len(x) + nest.branch.parameter, h, places)

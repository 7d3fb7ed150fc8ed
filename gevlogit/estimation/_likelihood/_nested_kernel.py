"""The `Kernel` of a tree of nests. Its rows are all the slots, with each nest's together.

The formulas are those of `_choices`, for one path to each alternative. A nest has the scale σ and
the value V. Its member e has the share q_e = exp ℓ_e, and f_e is 1 if the choice passes through
it, and else 0. With F = Σ f_e, the slopes of ln P = Σ f_e ℓ_e are λ in V and μ_e in a member:

    λ = μ_(the nest, as its parent's member) − F/σ,    μ_e = q_e λ + f_e/σ,    and −Σ μ_e ℓ_e in σ.

Write z_e for a member's gradient, and g = Σ q_e (z_e − ℓ_e ∇σ) for that of V. With ω_e = q_e λ/σ,
d_e = (F q_e − f_e)/σ² and c_e = d_e − ω_e ℓ_e, each nest adds to the Hessian

    Σ ω_e z_e z_e′ − (λ/σ) g g′ + h ∇σ′ + ∇σ h′,    where h = Σ [c_e z_e − ½ (c_e + d_e) ℓ_e ∇σ].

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
from gevlogit._types import Floats, Ints
from gevlogit.estimation._likelihood._node_products import NodeHessian, UtilitySlopes
from gevlogit.shocks._nest_graph import NestParameters, soft_maximum
from gevlogit.specification._nesting import NestDerivatives

#: Stands for the log of a zero share, so that its product with that share is zero.
_LOG_ZERO = -1e100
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

    @property
    def rows(self) -> slice:
        """All the rows below it."""
        return slice(self.bounds[0], self.bounds[-1])

    @property
    def own_rows(self) -> slice:
        """The rows that are its members."""
        return slice(self.bounds[len(self.children)], self.bounds[-1])


class _Gradient(NamedTuple):
    """A gradient, as weights on the slopes of the rows below a nest, and on the wanted scales."""

    on_rows: Floats
    on_scales: dict[int, Floats]


class _Nest:
    """A branch at the nodes. Making it is the pass up the tree, which overwrites ``utilities``."""

    #: λ, and μ by member, which `pass_down` finds.
    in_value: Floats
    in_members: Floats

    def __init__(self, branch: Branch, utilities: Floats, chosen: Ints, is_ragged: bool) -> None:
        self.branch = branch
        self.children = [_Nest(child, utilities, chosen, is_ragged) for child in branch.children]
        #: The members' values, and then ℓ.
        self.log_shares = utilities[branch.own_rows]
        if self.children:
            members = [*(child.value[None] for child in self.children), self.log_shares]
            shape = len(branch.bounds) - 1, *utilities.shape[1:]
            self.log_shares = np.concatenate(members, out=_scratch.empty(*shape))
        self.shares = _scratch.empty(*self.log_shares.shape)
        self.value = soft_maximum(self.log_shares, branch.scale, self.shares)
        if is_ragged:
            np.maximum(self.log_shares, _LOG_ZERO, out=self.log_shares)
        #: (member, choice, observation, 1 or node): f.
        is_past = chosen[:, :, None] >= branch.bounds[:, None, None, None]
        self.flows = (is_past[:-1] & ~is_past[1:]).astype(float)

    def nests(self) -> Iterator[_Nest]:
        """Yield this nest and all below it, each after its children."""
        for child in self.children:
            yield from child.nests()
        yield self

    def pass_down(self, from_above: Floats | float) -> None:
        """Find λ and μ here and below, given this nest's own μ as its parent's member."""
        steps = self.flows / self.branch.scale
        self.in_value = from_above - steps.sum(axis=0)
        self.in_members = _scratch.product(self.shares, self.in_value)
        self.in_members += steps
        for child, in_child in zip(self.children, self.in_members, strict=False):
            child.pass_down(in_child)

    @cached_property
    def on_squares(self) -> Floats:
        """ω, by member."""
        return _scratch.product(self.shares, self.in_value / self.branch.scale)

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
                    term = slope * weights[e]
                    if parameter in on_scales:
                        term += on_scales[parameter]
                    on_scales[parameter] = term
        return _Gradient(on_rows, on_scales)

    @cached_property
    def gradient(self) -> _Gradient:
        """g. The slope of V in its own scale is the entropy of the shares."""
        entropy = None
        if self.branch.parameter is not None:
            entropy = -np.einsum("etor,etor->tor", self.shares, self.log_shares)
        return self._sum_of_members(self.shares, entropy)

    def scale_column(self) -> _Gradient:
        """Return h."""
        steps = self.flows / self.branch.scale**2
        d = _scratch.product(self.shares, steps.sum(axis=0))
        d -= steps
        c = _scratch.product(self.on_squares, self.log_shares)
        np.subtract(d, c, out=c)
        on_own_scale = np.einsum("etor,etor->tor", np.add(c, d, out=d), self.log_shares)
        return self._sum_of_members(c, on_own_scale * -0.5)


class NestedKernel:
    """``utilities`` is (row, choice, observation, node), and −∞ for padding if it ``is_ragged``.

    ``chosen`` is (choice, observation): the chosen row, or −1 for a choice that is mere padding.
    """

    def __init__(self, tree: Branch, utilities: Floats, chosen: Ints, is_ragged: bool) -> None:
        self._shape = utilities.shape
        self._nests = list(_Nest(tree, utilities, chosen, is_ragged).nests())
        self._by_choice = _scratch.zeros(*utilities.shape[1:])
        for nest in self._nests:
            self._by_choice += np.einsum("etor,eto->tor", nest.log_shares, nest.flows[..., 0])
        self.log_p = self._by_choice.sum(axis=0)

    def _by_row(self, by_member: list[Floats]) -> Floats:
        """Gather the rows from an array for each nest's members."""
        rows = [
            members[len(nest.children) :]
            for nest, members in zip(self._nests, by_member, strict=True)
        ]
        return np.concatenate(rows, out=_scratch.empty(*self._shape))

    @cached_property
    def _passed_down(self) -> list[_Nest]:
        """The nests, once they have their λ and μ."""
        # A certain choice adds nothing, but with a large variable its terms would swamp the rest.
        is_made = self._nests[-1].flows.any(axis=0)
        if ((self._by_choice > _CERTAIN) & is_made).any():
            for nest in self._nests:
                nest.flows = nest.flows * (self._by_choice <= _CERTAIN)
        self._nests[-1].pass_down(0.0)
        return self._nests

    @cached_property
    def in_utilities(self) -> Floats:
        return self._by_row([nest.in_members for nest in self._passed_down])

    @cached_property
    def diagonal(self) -> Floats:
        return self._by_row([nest.on_squares for nest in self._passed_down])

    def write_scale_slopes(self, out: Floats) -> None:
        out.fill(0.0)
        for nest in self._passed_down:
            if (parameter := nest.branch.parameter) is not None:
                out[parameter] -= np.einsum("etor,etor->or", nest.in_members, nest.log_shares)

    def add_squares(self, x: UtilitySlopes, hessian: NodeHessian) -> None:
        # A nest's g is also the z of a member of its parent, so its square has two weights.
        factors = {nest: nest.in_value / -nest.branch.scale for nest in self._passed_down}
        for nest in self._passed_down:
            for child, on_square in zip(nest.children, nest.on_squares, strict=False):
                factors[child] = factors[child] + on_square

        for nest in self._passed_down:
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

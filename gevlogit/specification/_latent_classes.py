"""Latent classes: each chooser has the coefficients of one of a few classes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._tastes import Points, Slope, Tastes


class LatentClasses(Tastes):
    """Each class is an ordinary model with the tastes ``within``, and has a vector of its own.

    The full vector starts as the first class's does, with the coefficients and their spreads. Of
    these, ``own`` names the ones that each further class then repeats. Next come those classes'
    overall scales if they have them, and their coefficients on the variables of ``membership``.
    The last ``n_common`` entries, which end in the ``n_shocks`` of the nesting, serve every class.

    A draw is a class's number, from 0, and then a draw of ``within``.
    """

    is_random = has_classes = True

    def __init__(
        self,
        within: Tastes,
        n_classes: int,
        own: list[tuple[int, str]],
        scale_name: str | None,
        membership: list[str],
        n_common: int,
        n_shocks: int,
    ) -> None:
        super().__init__(within.n_coefficients)
        self.within, self.n_classes, self.own = within, n_classes, dict(own)
        self.scale_name, self.membership = scale_name, membership
        self.n_common, self.n_shocks = n_common, n_shocks
        self.n_points, self.is_simulated = n_classes * within.n_points, within.is_simulated
        self.seed, self.names, self.laws = within.seed, within.names, within.laws
        self.n_nodes, self.is_automatic = within.n_nodes, within.is_automatic
        self.parameter_names = list(within.parameter_names)
        self.kinds, self.owners = list(within.kinds), list(within.owners)

        kinds = ["coefficient"] * self.n_coefficients + within.kinds
        owners = [*range(self.n_coefficients), *within.owners]
        later = range(2, n_classes + 1)
        heads = np.tile(np.arange(len(kinds)), (n_classes, 1))
        for head, c in zip(heads[1:], later, strict=True):
            for k, name in self.own.items():
                head[k] = self._add(f"{name}[{c}]", kinds[k], owners[k])
        scales = [self._add(f"{scale_name}[{c}]", "scale", -n_shocks) for c in later if scale_name]
        terms = ["", *(f":{name}" for name in membership)]
        gammas = [self._add(f"class[{c}]{term}", "membership", 0) for c in later for term in terms]
        #: (class after the first, constant or variable).
        self.membership_entries = np.array(gammas, dtype=np.intp).reshape(-1, len(terms))

        first = self.n_coefficients + len(self.kinds)
        self.overall = first + n_common - n_shocks
        tails = np.tile(first + np.arange(n_common), (n_classes, 1))
        tails[1 : 1 + len(scales), -n_shocks] = scales
        #: (class, place in its vector): the entry of the full vector that stands there.
        self.class_entries: Ints = np.hstack([heads, tails])
        varying = {k for k in self.own if k < self.n_coefficients}
        random = {k for k, law in zip(within.columns, within.laws, strict=True) if law != "scale"}
        self.columns = sorted(varying | random)
        for head in heads.tolist():
            self.log_means |= {head[k]: sign for k, sign in within.log_means.items()}
        self.log_spreads = np.unique(heads[:, within.log_spreads]).tolist()

    def _add(self, name: str, kind: str, owner: int) -> int:
        self.parameter_names.append(name)
        self.kinds.append(kind)
        self.owners.append(owner)
        return self.n_coefficients + len(self.kinds) - 1

    @property
    def scale_entries(self) -> Ints:
        """Each class's overall scale."""
        return self.class_entries[:, -self.n_shocks]

    @property
    def nest_places(self) -> Ints:
        """The places, in a class's vector, of the nests' scales."""
        return np.arange(
            self.class_entries.shape[1] - self.n_shocks + 1, self.class_entries.shape[1]
        )

    def for_distributions(self) -> LatentClasses:
        return LatentClasses(self.within.for_distributions(), **self._layout())

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> LatentClasses:
        return LatentClasses(self.within.with_nodes(n_nodes, seed), **self._layout())

    # Names.

    def copies(self, entry: int) -> list[int]:
        return np.unique(self.class_entries[:, self.class_entries[0] == entry]).tolist()

    def labelled(self, names: list[str | None]) -> list[str | None]:
        own = {*self.own, *[self.overall] * bool(self.scale_name)}
        return [f"{name}[1]" if k in own else name for k, name in enumerate(names)]

    def plain_names(self, names: list[str | None]) -> list[str | None]:
        """Those of a class's vector."""
        found = [self.own.get(place, names[k]) for place, k in enumerate(self.class_entries[0])]
        found[-self.n_shocks] = self.scale_name or found[-self.n_shocks]
        return found

    def ordered(self, order: list[int]) -> list[int]:
        """Class by class, then what they share, and then membership."""
        places = {k: place for place, k in enumerate(self.class_entries[0].tolist())}
        own = [k for k in order if k in self.own or (k == self.overall and self.scale_name)]
        by_class = self.class_entries[:, [places[k] for k in own]].ravel().tolist()
        shared = [k for k in order if k in places and k not in own]
        return by_class + shared + self.membership_entries.ravel().tolist()

    # Each class's own vector.

    def units(self, full: Floats) -> Floats:
        return (full[self.scale_entries] / full[self.overall]).repeat(self.within.n_points)

    def class_vector(self, full: Floats, c: int) -> Floats:
        """The nests' scales are the same part of the overall scale in every class."""
        vector = full[self.class_entries[c]]
        vector[self.nest_places] *= full[self.scale_entries[c]] / full[self.overall]
        return vector

    def class_jacobian(self, full: Floats, c: int) -> Floats:
        """The derivative of `class_vector`, as (place, entry of the full vector)."""
        jacobian = 1.0 * (self.class_entries[c, :, None] == np.arange(len(full)))
        for place, value, powers in self._products(full, c):
            jacobian[place] = value * np.divide(powers, full, out=0 * full, where=powers != 0)
        return jacobian

    def class_curvature(self, full: Floats, c: int, slopes: Floats) -> Floats:
        """The second derivative of ``slopes @ class_vector``."""
        found = np.zeros((len(full), len(full)))
        for place, value, powers in self._products(full, c):
            inverse = np.divide(1.0, full, out=0 * full, where=powers != 0)
            rates = powers * inverse
            found += slopes[place] * value * (np.outer(rates, rates) - np.diag(rates * inverse))
        return found

    def _products(self, full: Floats, c: int) -> list[tuple[int, float, Floats]]:
        """The places that hold a product of powers of entries, with its value and the powers."""
        if self.scale_entries[c] == self.overall:
            return []
        unit, vector = np.eye(len(full)), self.class_vector(full, c)
        ratio = unit[self.scale_entries[c]] - unit[self.overall]
        return [(k, vector[k], unit[self.class_entries[c, k]] + ratio) for k in self.nest_places]

    def classes(self, full: Floats) -> list[tuple[Tastes, Floats]]:
        return [(self.within, self.class_vector(full, c)) for c in range(self.n_classes)]

    def class_indices(self, vectors: Floats, variables: Floats) -> Floats:
        later = np.einsum("vcm,mn->vnc", vectors[:, self.membership_entries], variables)
        return np.concatenate([np.zeros((*later.shape[:2], 1)), later], axis=2)

    def renumbered(self, full: Floats, order: Ints) -> Floats:
        """The same likelihood, with the classes in another order."""
        found = full.copy()
        for new in reversed(range(self.n_classes)):
            found[self.class_entries[new]] = self.class_vector(full, order[new])
        gammas = np.vstack([np.zeros(1 + len(self.membership)), full[self.membership_entries]])
        found[self.membership_entries] = (gammas[order] - gammas[order[0]])[1:]
        return found

    # Points.

    def common_rule(self, full: Floats) -> tuple[Floats, Floats]:
        rules = [within.common_rule(vector) for within, vector in self.classes(full)]
        draws, log_weights = (np.concatenate(part, axis=-1) for part in zip(*rules, strict=True))
        numbers = np.arange(self.n_classes).repeat(self.within.n_points)
        return np.concatenate([numbers[None, None], draws]), log_weights

    def class_of(self, draws: Floats) -> Ints:
        return draws[0].astype(np.intp)

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """The class is left as a uniform number, since its probabilities are the case's own."""
        return np.concatenate([uniforms[:1], self.within.from_uniforms(uniforms[1:])])

    def points(self, full: Floats, draws: Floats) -> Points:
        number = self.class_of(draws)
        parts = [self.within.points(vector, draws[1:]) for _, vector in self.classes(full)]
        values = np.array([part.shared[self.columns] for part in parts]).T[:, number]
        rows = np.searchsorted(self.columns, parts[0].columns)
        scale = np.ones(number.shape) if self.scale_name or parts[0].scale is not None else None
        for c, part in enumerate(parts):
            if part.columns:
                values[rows] = np.where(number == c, part.values, values[rows])
            if scale is not None:
                ratio = full[self.overall] / full[self.scale_entries[c]]
                np.copyto(
                    scale, ratio * (1 if part.scale is None else part.scale), where=number == c
                )
        shared = full[: self.n_coefficients].copy()
        shared[self.columns] = 0.0
        return _ClassPoints(
            shared, self.columns, values, scale, tastes=self, full=full, number=number, parts=parts
        )

    # What the tastes within the classes have to say.

    def _by_class(self, each: list[dict[str, float]]) -> dict[str, float]:
        return {f"{name}[{c}]": x for c, own in enumerate(each, 1) for name, x in own.items()}

    def mirrors(self) -> list[tuple[int, list[int]]]:
        return [
            (head[spread], [head[k] for k in below])
            for head in self.class_entries.tolist()
            for spread, below in self.within.mirrors()
        ]

    def boundaries(self) -> list[tuple[int, str, bool]]:
        found = [
            (head[k], f"{name}[{c}]" if k in self.own else name, regular)
            for c, head in enumerate(self.class_entries.tolist(), 1)
            for k, name, regular in self.within.boundaries()
        ]
        return list(dict.fromkeys(found))

    def implied(self, full: Floats) -> dict[str, float]:
        return self._by_class([within.implied(vector) for within, vector in self.classes(full)])

    def notes(self) -> list[str]:
        return self.within.notes()

    def _layout(self) -> dict[str, Any]:
        names = ("n_classes", "scale_name", "membership", "n_common", "n_shocks")
        return {**{name: getattr(self, name) for name in names}, "own": list(self.own.items())}

    def to_state(self) -> dict[str, Any]:
        return {**self._layout(), "within": self.within.to_state()}


@dataclass(kw_only=True)
class _ClassPoints(Points):
    tastes: LatentClasses
    full: Floats
    #: (chooser, point): the class.
    number: Ints
    #: Each class's coefficients at all the draws.
    parts: list[Points]

    def slopes(self, wanted: Bools) -> list[Slope]:
        tastes, found = self.tastes, []
        plain = [k for k in tastes.columns if k in tastes.own and k not in tastes.within.log_means]
        for c, (entries, part) in enumerate(zip(tastes.class_entries, self.parts, strict=True)):
            here = 1.0 * (self.number == c)
            found += [Slope(entries[k], k, here) for k in plain]
            found += [
                replace(slope, parameter=entries[slope.parameter], factor=slope.factor * here)
                for slope in part.slopes(wanted[entries])
            ]
            if (own := tastes.scale_entries[c]) != tastes.overall:
                found.append(Slope(own, None, -here / self.full[own]))
                found.append(Slope(tastes.overall, None, here / self.full[tastes.overall]))
        return [slope for slope in found if wanted[slope.parameter]]


def tastes_from_state(n_coefficients: int, state: dict[str, Any] | None) -> Tastes:
    if state is None:
        return Tastes(n_coefficients)
    if "within" not in state:
        return RandomTastes(n_coefficients, **state)
    return LatentClasses(**{**state, "within": tastes_from_state(n_coefficients, state["within"])})

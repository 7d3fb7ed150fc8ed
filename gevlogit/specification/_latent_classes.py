"""Latent classes: each chooser has the coefficients of one of a few classes (Train, section 6.1).

Each class is an ordinary model, with the tastes ``within`` and a full vector of its own: its *class
vector*. A position in that is a *place*, and a position in the whole model's vector an *entry*.
The table ``class_entries`` maps one to the other, and a parameter that the classes share has the
same entry in each row. So the code for ordinary models serves each class as it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gevlogit._types import Bools, Floats, Ints, State
from gevlogit.specification._equations import Equation
from gevlogit.specification._parameter_blocks import Parameter
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._random_tastes import RandomTastes
from gevlogit.specification._tastes import Points, Slope, Tastes, ZeroSpread


class LatentClasses(Tastes):
    """The tastes of a latent-class logit. A draw is a class's number, and a draw of ``within``.

    The first class has the blocks of coefficients and spreads. ``specific`` names, by place, those
    of them that each later class has for itself. ``scale_name`` is the overall scale's name if
    each class has its own, and ``membership`` lists the variables that predict the class. The last
    ``n_common`` entries serve every class, and end in the ``n_shocks`` of the nesting.
    """

    is_random = True
    has_classes = True

    def __init__(
        self,
        within: Tastes,
        n_classes: int,
        specific: dict[int, str],
        scale_name: str | None,
        membership: list[str],
        n_common: int,
        n_shocks: int,
    ) -> None:
        super().__init__(within.n_coefficients)
        self.within, self.n_classes, self.specific = within, n_classes, specific
        self.scale_name, self.membership = scale_name, membership
        self.n_common, self.n_shocks = n_common, n_shocks

        self.names, self.distributions = within.names, within.distributions
        self.is_simulated, self.is_automatic = within.is_simulated, within.is_automatic
        self.n_nodes, self.places_nodes = within.n_nodes, within.places_nodes
        self.n_points, self.seed = n_classes * within.n_points, within.seed
        self._lay_out()

        random = zip(within.columns, within.distributions, strict=True)
        self.columns = sorted(
            {place for place in specific if place < self.n_coefficients}
            | {column for column, distribution in random if not distribution.is_scale}
        )
        for entries in self.class_entries.tolist():
            self.log_means |= {entries[place]: sign for place, sign in within.log_means.items()}
        self.log_spreads = np.unique(self.class_entries[:, within.log_spreads]).tolist()

    def _lay_out(self) -> None:
        """Declare the blocks of the later classes and of membership, and number their entries."""
        coefficients = [
            Parameter(None, "coefficient", sized_like=k) for k in range(self.n_coefficients)
        ]
        first_class = [*coefficients, *self.within.parameters]
        later_numbers = range(2, self.n_classes + 1)
        copies = [
            first_class[place]._replace(name=f"{name}[{number}]")
            for number in later_numbers
            for place, name in self.specific.items()
        ]
        scale_names = [f"{self.scale_name}[{n}]" for n in later_numbers] if self.scale_name else []
        terms = ["", *(f":{name}" for name in self.membership)]
        membership = [f"class[{number}]{term}" for number in later_numbers for term in terms]

        # Where each run of entries starts.
        first_scale = len(first_class) + len(copies)
        first_membership = first_scale + len(scale_names)
        first_common = first_membership + len(membership)
        #: The entry of the overall scale, which is the first class's if each has its own.
        self.overall = first_common + self.n_common - self.n_shocks

        scales = [Parameter(name, "scale") for name in scale_names]
        self.blocks = {
            **self.within.blocks,
            "later_classes": copies + scales,
            "membership": [Parameter(name, "membership") for name in membership],
        }
        self.membership_entries = np.arange(first_membership, first_common).reshape(-1, len(terms))

        # Every class starts from the first one's entries, and then takes its own.
        entries = np.append(np.arange(len(first_class)), first_common + np.arange(self.n_common))
        self.class_entries = np.tile(entries, (self.n_classes, 1))
        copy_entries = np.arange(len(first_class), first_scale)
        self.class_entries[1:, list(self.specific)] = copy_entries.reshape(
            len(later_numbers), len(self.specific)
        )
        self.specific_places = list(self.specific)
        if self.scale_name:
            self.class_entries[1:, self.scale_place] = np.arange(first_scale, first_membership)
            self.specific_places.append(self.scale_place)
        self.scale_entries = self.class_entries[:, self.scale_place]

    def to_state(self) -> State:
        """Return the saved form, in which ``specific`` has the key "own"."""
        return {
            "n_classes": self.n_classes,
            "scale_name": self.scale_name,
            "membership": self.membership,
            "n_common": self.n_common,
            "n_shocks": self.n_shocks,
            "own": list(self.specific.items()),
            "within": self.within.to_state(),
        }

    @classmethod
    def from_state(cls, within: Tastes, state: State) -> LatentClasses:
        """Rebuild the classes of a state around the tastes ``within``."""
        return cls(
            within,
            state["n_classes"],
            dict(state["own"]),
            state["scale_name"],
            state["membership"],
            state["n_common"],
            state["n_shocks"],
        )

    def for_distributions(self) -> LatentClasses:
        return self.from_state(self.within.for_distributions(), self.to_state())

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> LatentClasses:
        return self.from_state(self.within.with_nodes(n_nodes, seed), self.to_state())

    # Places and entries.

    @property
    def scale_place(self) -> int:
        """The place of the overall scale in a class vector."""
        return self.class_entries.shape[1] - self.n_shocks

    @property
    def nest_places(self) -> range:
        """The places of the nests' scales in a class vector."""
        return range(self.scale_place + 1, self.class_entries.shape[1])

    def places(self, c: int) -> dict[int, int]:
        """Map the entries that class ``c`` uses to their places in its vector."""
        return {entry: place for place, entry in enumerate(self.class_entries[c].tolist())}

    def copies(self, entry: int) -> list[int]:
        return np.unique(self.class_entries[:, self.class_entries[0] == entry]).tolist()

    def with_class_numbers(self, names: list[str | None]) -> list[str | None]:
        of_first = set(self.class_entries[0, self.specific_places].tolist())
        return [f"{name}[1]" if k in of_first else name for k, name in enumerate(names)]

    def plain_names(self, names: list[str | None]) -> list[str | None]:
        plain = [self.specific.get(place, names[k]) for k, place in self.places(0).items()]
        if self.scale_name:
            plain[self.scale_place] = self.scale_name
        return plain

    def ordered(self, order: list[int]) -> list[int]:
        """Put the entries class by class, then those that are shared, and then membership."""
        places, is_specific = self.places(0), set(self.specific_places)
        shown = [places[k] for k in order if k in places]
        by_class = self.class_entries[:, [place for place in shown if place in is_specific]]
        shared = self.class_entries[0, [place for place in shown if place not in is_specific]]
        return np.concatenate([by_class.ravel(), shared, self.membership_entries.ravel()]).tolist()

    # Each class's own vector.

    def class_units(self, full: Floats) -> Floats:
        return full[self.scale_entries] / full[self.overall]

    def class_vector(self, full: Floats, c: int) -> Floats:
        """Keep each nest's scale the same part of the overall scale in every class: σ · δ_c / δ."""
        vector = full[self.class_entries[c]]
        vector[self.scale_place + 1 :] *= full[self.scale_entries[c]] / full[self.overall]
        return vector

    def _scaled_nests(self, full: Floats, c: int) -> list[tuple[int, float, Floats]]:
        """List the places that hold σ · δ_c / δ, each with its value and each entry's power in it.

        For a product y = Π x_k ** p_k, the rate ∂ ln y / ∂x_k is p_k / x_k.
        """
        if self.scale_entries[c] == self.overall:
            return []
        vector, every = self.class_vector(full, c), np.arange(len(full))
        ratio = 1.0 * (every == self.scale_entries[c]) - (every == self.overall)
        return [
            (place, vector[place], (every == self.class_entries[c, place]) + ratio)
            for place in self.nest_places
        ]

    def class_jacobian(self, full: Floats, c: int) -> Floats:
        """Pick each place's entry, but apply the product rule to the `_scaled_nests`."""
        jacobian = 1.0 * (self.class_entries[c, :, None] == np.arange(len(full)))
        for place, value, powers in self._scaled_nests(full, c):
            rates = np.divide(powers, full, out=np.zeros(len(full)), where=powers != 0)
            jacobian[place] = value * rates
        return jacobian

    def class_curvature(self, full: Floats, c: int, slopes: Floats, entries: Ints) -> Floats:
        """Sum over the `_scaled_nests`, the only places that are not linear in the entries."""
        hessian = np.zeros((len(entries), len(entries)))
        for place, value, powers in self._scaled_nests(full, c):
            inverse = np.divide(1.0, full, out=np.zeros(len(full)), where=powers != 0)[entries]
            rates = powers[entries] * inverse
            # ∂²y/∂x_j∂x_k = y · (rate_j · rate_k − [j = k] · rate_k / x_k).
            hessian += slopes[place] * value * (np.outer(rates, rates) - np.diag(rates * inverse))
        return hessian

    def class_indices(self, vectors: Floats, variables: Floats) -> Floats:
        later = np.einsum("vcm,mn->vnc", vectors[:, self.membership_entries], variables)
        return np.concatenate([np.zeros((*later.shape[:2], 1)), later], axis=2)

    def renumbered(self, full: Floats, order: Ints) -> Floats:
        renumbered = full.copy()
        # The first class is written last, since the shared entries hold the nests' scales in it.
        for c in reversed(range(self.n_classes)):
            renumbered[self.class_entries[c]] = self.class_vector(full, order[c])
        # Membership is measured against the first class.
        gammas = np.vstack([np.zeros(1 + len(self.membership)), full[self.membership_entries]])
        renumbered[self.membership_entries] = (gammas[order] - gammas[order[0]])[1:]
        return renumbered

    # Points.

    def common_rule(self, full: Floats) -> tuple[Floats, Floats]:
        rules = [within.common_rule(vector) for within, vector in self.classes(full)]
        draws, log_weights = (np.concatenate(part, axis=-1) for part in zip(*rules, strict=True))
        numbers = np.arange(self.n_classes).repeat(self.within.n_points)
        return np.concatenate([numbers[None, None], draws]), log_weights

    def class_of(self, draws: Floats) -> Ints:
        return draws[0].astype(np.intp)

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Leave the class as a uniform number, since its probabilities are the case's own."""
        return np.concatenate([uniforms[:1], self.within.from_uniforms(uniforms[1:])])

    def points(self, full: Floats, draws: Floats) -> Points:
        """Compute the coefficients at draws whose first row is the class's number."""
        class_of = self.class_of(draws)
        by_class = [within.points(vector, draws[1:]) for within, vector in self.classes(full)]

        # Each draw takes its class's coefficients: first the fixed ones, and then the random.
        values = np.array([points.shared[self.columns] for points in by_class]).T[:, class_of]
        if by_class[0].columns:
            rows = np.searchsorted(self.columns, by_class[0].columns)
            for c, points in enumerate(by_class):
                values[rows] = np.where(class_of == c, points.values, values[rows])

        # A class's utility is restated in the unit of the first, by the factor δ / δ_c.
        scale = None
        if self.scale_name or by_class[0].scale is not None:
            scale = (full[self.overall] / full[self.scale_entries])[class_of]
            for c, points in enumerate(by_class):
                if points.scale is not None:
                    np.multiply(scale, points.scale, out=scale, where=class_of == c)

        shared = full[: self.n_coefficients].copy()
        shared[self.columns] = 0.0
        fields = shared, self.columns, values, scale
        return _ClassPoints(*fields, tastes=self, full=full, class_of=class_of, by_class=by_class)

    # What the tastes within a class say, for every class.

    def sign_ambiguities(self) -> list[tuple[int, list[int]]]:
        return [
            (entries[diagonal], [entries[place] for place in below])
            for entries in self.class_entries.tolist()
            for diagonal, below in self.within.sign_ambiguities()
        ]

    def zero_spreads(self) -> list[ZeroSpread]:
        """List each class's spreads, and only once those that the classes share."""
        spreads = {}
        for number, entries in enumerate(self.class_entries.tolist(), 1):
            for place, label, is_independent in self.within.zero_spreads():
                numbered = f"{label}[{number}]" if place in self.specific else label
                spreads[entries[place]] = ZeroSpread(entries[place], numbered, is_independent)
        return list(spreads.values())

    def implied(self, full: Floats) -> dict[str, float]:
        return {
            f"{label}[{number}]": value
            for number, (within, vector) in enumerate(self.classes(full), 1)
            for label, value in within.implied(vector).items()
        }

    def notes(self) -> list[str]:
        return self.within.notes()


@dataclass(kw_only=True)
class _ClassPoints(Points):
    tastes: LatentClasses
    full: Floats
    #: (chooser, point).
    class_of: Ints
    #: Each class's coefficients at all the draws.
    by_class: list[Points]

    def slopes(self, wanted: Bools) -> list[Slope]:
        """Take each class's slopes at its own points, and zero at the others."""
        tastes, slopes = self.tastes, []
        additive = [
            k for k in tastes.columns if k in tastes.specific and k not in tastes.within.log_means
        ]
        for c, points in enumerate(self.by_class):
            entries, in_class = tastes.class_entries[c], (self.class_of == c).astype(float)
            slopes += [Slope(entries[k], k, in_class) for k in additive]
            slopes += [
                replace(slope, parameter=entries[slope.parameter], factor=slope.factor * in_class)
                for slope in points.slopes(wanted[entries])
            ]
            class_scale = tastes.scale_entries[c]
            if class_scale != tastes.overall:
                # The derivatives of ln(δ / δ_c).
                slopes.append(Slope(class_scale, None, -in_class / self.full[class_scale]))
                slopes.append(Slope(tastes.overall, None, in_class / self.full[tastes.overall]))
        return [slope for slope in slopes if wanted[slope.parameter]]


def tastes_from_state(n_coefficients: int, state: State | None) -> Tastes:
    """Rebuild tastes of any kind from their ``to_state``."""
    if state is None:
        return Tastes(n_coefficients)
    if "within" not in state:
        return RandomTastes.from_state(n_coefficients, state)
    return LatentClasses.from_state(tastes_from_state(n_coefficients, state["within"]), state)


def restrictions_within(
    parameters: Parameters, tastes: LatentClasses, c: int
) -> tuple[dict[int, float], list[Equation]]:
    """Collect the fixed values and the equations that hold within class ``c``, by place."""
    places = tastes.places(c)
    if tastes.scale_entries[c] != tastes.overall:
        # Its nests' scales move with its overall scale, so the entries' values are not theirs.
        places = {k: place for k, place in places.items() if place not in tastes.nest_places}
    fixed = {places[k]: value for k, value in parameters.fixed.items() if k in places}
    equations = [
        ({places[k]: weight for k, weight in row.items()}, level)
        for row, level in parameters.equations
        if row.keys() <= places.keys()
    ]
    return fixed, equations


def interchangeable(parameters: Parameters, tastes: Tastes) -> list[Ints]:
    """Group the classes that can trade numbers without breaking a restriction or a bound."""
    # At random values, a swap keeps the restrictions only if it always does, and a value tells
    # from which entry it came.
    full = parameters.full(np.random.default_rng(0).uniform(1, 2, len(parameters.free)))

    def bounded_values(vector: Floats) -> set[tuple[float, tuple[float, float]]]:
        return {(vector[k], ends) for k, ends in parameters.bounds.items()}

    def can_trade(a: int, b: int) -> bool:
        order = np.arange(tastes.n_classes)
        order[[a, b]] = b, a
        swapped = tastes.renumbered(full, order)
        restricted = parameters.full(swapped[parameters.free])
        keeps_restrictions = np.allclose(restricted, swapped, rtol=1e-9, atol=1e-12)
        return keeps_restrictions and bounded_values(swapped) == bounded_values(full)

    # A class that can trade with the first of a group can with the rest too.
    groups: list[list[int]] = []
    for c in range(tastes.n_classes):
        group = next((group for group in groups if can_trade(group[0], c)), None)
        if group is None:
            groups.append([c])
        else:
            group.append(c)
    return [np.array(group) for group in groups]

"""The parameters of single classes, and which classes the restrictions leave interchangeable."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from gevlogit._types import Floats, Ints
from gevlogit.specification._equations import Equation
from gevlogit.specification._latent_classes import LatentClasses
from gevlogit.specification._parameters import Parameters


def _restrictions(
    parameters: Parameters, tastes: LatentClasses, c: int
) -> tuple[dict[int, float], list[Equation]]:
    """The fixed values and the equations that hold within a class, by place in its vector."""
    places = {k: place for place, k in enumerate(tastes.class_entries[c].tolist())}
    if tastes.scale_entries[c] != tastes.overall:
        # Its nests' scales move with its overall scale.
        places = {k: place for k, place in places.items() if place not in tastes.nest_places}
    fixed = {places[k]: value for k, value in parameters.fixed.items() if k in places}
    equations = [
        ({places[k]: weight for k, weight in row.items()}, level)
        for row, level in parameters.equations
        if row.keys() <= places.keys()
    ]
    return fixed, equations


def class_parameters(
    parameters: Parameters, tastes: LatentClasses, classes: Iterable[int]
) -> Parameters:
    """Those of an ordinary model, under the restrictions that hold in each of these classes."""
    each = [_restrictions(parameters, tastes, c) for c in classes]
    fixed, equations = each[0]
    entries = tastes.class_entries[0].tolist()
    places = {k: place for place, k in enumerate(entries)}
    shown = [places[k] for k in parameters.order if k in places]
    n_coefficients, within = tastes.n_coefficients, tastes.within
    return Parameters(
        names=tastes.plain_names(parameters.names),
        kinds=[parameters.kinds[k] for k in entries],
        order=[k for k in shown if k < n_coefficients] + list(range(n_coefficients, len(entries))),
        overall=places[parameters.overall],
        fixed={k: v for k, v in fixed.items() if all(own.get(k) == v for own, _ in each)},
        simplexes=[],
        scale_pairs=[(places[a], places[b]) for a, b in parameters.scale_pairs],
        log_means=list(within.log_means),
        log_spreads=within.log_spreads,
        equations=[e for e in equations if all(e in own for _, own in each)],
        starts={places[k]: start for k, start in parameters.starts.items()},
    )


def interchangeable(parameters: Parameters, tastes: LatentClasses) -> list[Ints]:
    """The sets of classes that can trade numbers without breaking a restriction or a bound."""
    full = parameters.full(np.random.default_rng(0).uniform(1, 2, len(parameters.free)))
    group = np.arange(tastes.n_classes)
    for a, b in combinations(range(tastes.n_classes), 2):
        order = np.arange(tastes.n_classes)
        order[[a, b]] = b, a
        if _is_allowed(parameters, full, tastes.renumbered(full, order)):
            group[b] = group[a]
    return [np.flatnonzero(group == number) for number in np.unique(group)]


def _is_allowed(parameters: Parameters, full: Floats, swapped: Floats) -> bool:
    """``full`` is in general position, so a value tells from which entry it came."""
    if not np.allclose(parameters.full(swapped[parameters.free]), swapped, rtol=1e-9, atol=1e-12):
        return False
    bounded = {(full[k], ends) for k, ends in parameters.bounds.items()}
    return bounded == {(swapped[k], ends) for k, ends in parameters.bounds.items()}

"""The joint sampling error of both stages, and the standard error of any function of them."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gevlogit._errors import DataError
from gevlogit._progress import Progress
from gevlogit._storage import SavedFields
from gevlogit._types import Bools, Floats, Ints
from gevlogit.selection._choice_sets import ChoiceSets
from gevlogit.selection._clusters import CaseClusters, clusters_of, observations
from gevlogit.selection._first_stage import ObservedChoices

#: Takes choice sets at the first stage's estimates to those at other values; None leaves them.
Move = Callable[[ChoiceSets], ChoiceSets] | None
#: Given a move of the first stage, some numbers as a function of the outcome's coefficients.
Statistic = Callable[[Move], Callable[[Floats], Floats]]

#: Steps, in standard errors: for the first stage, and for the outcome's coefficients.
_FIRST_STEP, _STEP = 1e-4, 1e-3
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
_SAVED = SavedFields(
    "first_params", "first_undefined", "root", "draws", "kept", "generator", "clusters", "factor",
    "variances", "repeats_choosers",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Spread:
    """The estimates are stacked, with the first stage's before the outcome's."""

    first_params: Floats
    first_undefined: Bools
    #: L, such that the covariance is L L'. Only its first columns move the first stage.
    root: Floats
    #: Each case's cluster, where the user gave clusters, and their small-sample factor on L.
    clusters: Ints | None = None
    factor: float = 1.0
    #: The estimates in the bootstrap's samples, which samples could be fitted, and the state of
    #: the generator before it drew them.
    draws: Floats | None = None
    kept: Bools | None = None
    generator: str | None = None
    #: After two steps, the variance of each regime's residuals in those samples.
    variances: Floats | None = None
    #: Whether the clusters are a panel's choosers, each as many times as its frequency.
    repeats_choosers: bool = False

    def groups(self, cases: ObservedChoices) -> CaseClusters:
        if self.clusters is None:
            return observations(cases)
        return clusters_of(cases, self.clusters, self.repeats_choosers)

    def without_data(self) -> Spread:
        return replace(self, clusters=None)

    def to_state(self, remove_data: bool) -> dict[str, Any]:
        return _SAVED.write(self.without_data() if remove_data else self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Spread:
        return cls(**_SAVED.read(state))

    def slopes(self, statistic: Statistic, coefficients: Floats) -> Floats:
        """A statistic's derivatives along the columns of the root, as (column, number)."""
        here, found = statistic(None), []
        value = here(coefficients)
        for column in self.root.T:
            way, step = np.split(column, [len(self.first_params)])
            up, down = (here(coefficients + h * step) for h in (_STEP, -_STEP))
            slope = (up - down) / (2 * _STEP)
            if way.any():
                move = _nudge(self.first_params, way)
                slope += (statistic(move)(coefficients) - value) / _FIRST_STEP
            found.append(slope)
        return np.array(found).reshape(-1, len(value))

    def along_root(self, directions: Floats, influences: Floats) -> Floats:
        """Rows of changes along some directions, as changes along the columns of the root."""
        sizes = np.linalg.norm(self.root, axis=1, keepdims=True)
        sizes[sizes == 0] = np.inf
        return influences @ np.linalg.lstsq(self.root / sizes, directions / sizes, rcond=1e-12)[0].T

    def resampled(self) -> Iterator[tuple[Move, Floats]]:
        """For each bootstrap sample, the move to its first stage, and its coefficients."""
        assert self.draws is not None
        with Progress("Standard errors", len(self.draws), None) as bar:
            for draw in self.draws:
                first, coefficients = np.split(draw, [len(self.first_params)])
                yield _move_to(first), coefficients
                bar.advance()

    def multipliers(self, cases: ObservedChoices) -> Iterator[Floats]:
        """The bootstrap's samples, drawn again, since keeping them would take too much room."""
        assert self.generator is not None
        assert self.kept is not None
        state, groups = json.loads(self.generator), self.groups(cases)
        if state["bit_generator"] not in _GENERATORS:
            raise DataError("The bootstrap's samples cannot be drawn again. Pass it a whole seed.")
        bits = getattr(np.random, state["bit_generator"])()
        bits.state = state
        rng = np.random.Generator(bits)
        for kept in self.kept:
            multipliers = groups.resample(rng)
            if kept:
                yield multipliers


def state_of(rng: np.random.Generator) -> str:
    return json.dumps(rng.bit_generator.state, default=np.ndarray.tolist)


def _nudge(params: Floats, way: Floats) -> Move:
    return lambda sets: sets.nudged(params, way, _FIRST_STEP)


def _move_to(params: Floats) -> Move:
    return lambda sets: sets.at(params)


def moved(sets: ChoiceSets, move: Move) -> ChoiceSets:
    return sets if move is None else move(sets)

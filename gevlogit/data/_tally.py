"""The few totals of a sample that a model reports or starts from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gevlogit._storage import SavedFields
from gevlogit._types import Floats
from gevlogit.data._block import Block

_SAVED = SavedFields(
    "n_cases",
    "nobs",
    "n_choosers",
    "n_single",
    "n_partial",
    "weight",
    "n_weighted",
    "chosen",
    "equal_shares",
    "sums",
)


@dataclass
class Tally:
    n_cases: int
    #: Observations: cases, each times its frequency and count.
    nobs: float
    n_choosers: int
    #: Cases with one alternative; and cases, or stages of them, with fewer than all of them.
    n_single: int
    n_partial: int
    #: The observations' total weight, and how many have any.
    weight: float
    n_weighted: int
    #: The weight of the choices of each label.
    chosen: Floats
    #: The log-likelihood of equal shares.
    equal_shares: float
    #: The number of cases times a middling value of each variable with a coefficient per label.
    sums: Floats

    @property
    def mean_sample_weight(self) -> float:
        """The mean over the choices: 1 where there are no sample weights."""
        return self.weight / self.nobs

    def __add__(self, other: Tally) -> Tally:
        return Tally(**{name: own + getattr(other, name) for name, own in vars(self).items()})

    def to_state(self) -> dict[str, Any]:
        return _SAVED.write(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Tally:
        return cls(**_SAVED.read(state))


def tally(n_labels: int, block: Block) -> Tally:
    choices, weights, observed = block.choices, block.weights, block.per_observation()
    _, n_slots, n = block.generic.shape
    sizes = np.full(n, n_slots) if block.absent is None else n_slots - block.absent.sum(axis=0)
    labels = choices.slot if block.labels is None else block.labels[choices.slot, choices.case]
    best = weights if block.signs is None else weights * (block.signs[choices.case] > 0)
    some = slice(None, None, n // 64 + 1)
    variables = np.concatenate([block.chooser[:, some], block.specific[:, :, some].mean(axis=1)])
    first, counted = block.starts(np.arange(n)), observed.weights > 0
    return Tally(
        n_cases=len(first),
        nobs=float(observed.repeats[counted].sum()),
        n_choosers=len(first) if block.panel is None else len(np.unique(block.panel)),
        n_single=int((sizes[first] == 1).sum()),
        n_partial=int((sizes < n_labels).sum()),
        weight=float(observed.weights.sum()),
        n_weighted=int(counted.sum()),
        chosen=np.bincount(labels, best, n_labels).astype(float),
        equal_shares=-float((weights * np.log(sizes)[choices.case]).sum()),
        sums=len(first) * np.sort(variables, axis=1)[:, variables.shape[1] // 2],
    )

"""Effects on an alternative that is on several rows of a case, whose probabilities add up."""

from __future__ import annotations

import numpy as np
from scipy import special

from gevlogit._jets import from_log_slopes, jet_of
from gevlogit._types import Floats, Ints
from gevlogit.prediction._scenario import Scenario


class Copies:
    """For a block of cases. Jets are (jet, case, slot)."""

    def __init__(self, scenario: Scenario, cases: Ints) -> None:
        self.offered, labels = scenario.offered[cases], scenario.labels[cases]
        both = self.offered[:, :, None] & self.offered[:, None]
        #: Whether two slots of a case hold one alternative, and how many hold each slot's.
        self.same = (labels[:, :, None] == labels[:, None]) & both | np.eye(
            both.shape[1], dtype=bool
        )
        self.count = self.same.sum(axis=2)

    def log_totals(self, log_p: Floats) -> Floats:
        """In each slot, the logarithm of its alternative's whole probability."""
        log_p = np.where(self.offered, log_p, 0.0)
        terms = np.where(self.same, log_p[0][:, None], -np.inf)
        slopes = np.einsum("gab,dgb->dga", special.softmax(terms, axis=2), log_p[1:])
        return jet_of(special.logsumexp(terms, axis=2), slopes)

    def parts(self, log_p: Floats) -> Floats:
        """Each slot's part of its alternative's probability."""
        logs = np.where(self.offered, log_p, 0.0) - self.log_totals(log_p)
        return from_log_slopes(np.exp(logs[0]), logs[1:])

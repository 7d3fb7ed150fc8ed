"""What the methods that return an `Effect` share."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import first_few, warn
from gevlogit.effects._delta import Sampling
from gevlogit.results._base import FittedModel
from gevlogit.results._order import ordered_labels


class Uncertain(FittedModel):
    def _display_order(self, *stems: str) -> list[Any] | None:
        """An OGEV's labels in their order, after the rows that each stem names by label."""
        labels = ordered_labels(self.model._schema, self.model._nesting)
        if labels is None:
            return None
        return [*(f"{stem}[{label}]" for stem in stems for label in labels), *labels]

    def _sampling(self) -> tuple[Sampling, list[str]]:
        """The estimates' sampling distribution, and notes on the standard errors that it gives."""
        parameters, found = self._parameters, self._estimates
        loose = self._undefined & ~np.isin(parameters.free, found.held)
        weights = parameters.are("weight")[parameters.free]
        # A weight is also pinned when the others of its simplex are on their bounds.
        loose &= ~(weights & parameters.are("weight")[found.held].any())
        notes = [f"Standard errors are by the delta method, from the {self.cov_type} covariance."]
        if found.held:
            notes.append(
                f"They treat {first_few(parameters.labels(found.held))}, which ended on a bound, "
                "as known."
            )
        if loose.any():
            notes.append(
                f"The data do not pin down {first_few(self.params.index[loose])}, so effects that "
                "depend on it have no standard error."
            )
            warn(notes[-1], ValueWarning)
        else:
            self._warn_if_unsound()
        notes += self._doubts()
        positive = parameters.are("scale", "weight")[parameters.free]
        return Sampling(self.params.to_numpy(), self._cov_root, positive, loose), notes

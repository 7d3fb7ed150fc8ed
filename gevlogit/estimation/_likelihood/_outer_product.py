"""A likelihood whose Hessian is replaced by minus the outer product of its scores.

That costs only a gradient, and gives the steps of Berndt, Hall, Hall and Hausman (Train, section
8.3.2). They are about as good as Newton's far from a maximum, but slow to close in on one.
"""

from __future__ import annotations

import numpy as np

from gevlogit._types import Bools, Floats
from gevlogit.data._block import Block
from gevlogit.estimation._likelihood._evaluation import Evaluation, Likelihood, Sums
from gevlogit.specification._utility_gradient import weighted_square


class OuterProductLikelihood(Likelihood):
    """The values and the gradients are those of the ``exact`` likelihood."""

    def __init__(self, exact: Likelihood) -> None:
        super().__init__(exact.tastes, exact.nesting, exact.utility)
        self.exact, self.moves_nodes = exact, exact.moves_nodes

    def at(self, full: Floats, wanted: Bools) -> Evaluation:
        return _OuterProductEvaluation(self, full, wanted)


class _OuterProductEvaluation(Evaluation):
    def __init__(self, likelihood: OuterProductLikelihood, full: Floats, wanted: Bools) -> None:
        super().__init__(likelihood, full, wanted)
        self._exact = likelihood.exact.at(full, wanted)
        self.rows = self._exact.rows

    def sums(self, order: int, block: Block, weights: Floats | None = None) -> Sums:
        if order < 2:
            return self._exact.sums(order, block, weights)
        assert weights is None
        terms = self._exact.contributions(block)
        with np.errstate(all="ignore"):
            squares = weighted_square(terms.scores, terms.weights)
            return Sums(float(terms.weights @ terms.log_p), terms.scores @ terms.weights, -squares)

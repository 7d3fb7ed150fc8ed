"""The marginal distributions of shocks outside the GEV family, which come from SciPy.

Integrals over them reach far into the tails, where SciPy's formulas overflow or underflow. The
wrappers here return logs that are right there too.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arguments import brief
from gevlogit.shocks._arrays import check_work, finite_or_zero
from gevlogit.shocks._base import Formulas
from gevlogit.shocks._laws import NumericalLaw

#: A frozen distribution, or one of SciPy's newer random variables. They share no base class.
SciPyDistribution: TypeAlias = Any

#: Where a tail is first cut into intervals, as z in ``distance = spread · sinh z``.
TAIL_CUTS = np.array([0.0, 1.5, 3.0, 5.0, 10.0, 30.0, 230.0])
_EXAMPLE = "as in scipy.stats.norm(scale=2)"


class Marginal:
    """One shock's distribution. ``name`` is the argument that gave it, for messages.

    ``lower`` and ``upper`` are the ends of its support, and ``spread`` is its interquartile range.
    """

    def __init__(self, dist: SciPyDistribution, name: str) -> None:
        self.dist, self.name = dist, name
        quantile = getattr(dist, "ppf", None) or dist.icdf
        self.lower, self.upper = map(float, dist.support())
        if not self.lower < self.upper:
            raise ValueError(f"{name} is {self}, whose parameters are invalid.")
        first, self.median, third = quantile([0.25, 0.5, 0.75])
        self.spread = float(third - first)
        if not 0 < self.spread < np.inf:
            raise ValueError(f"{name} is {self}, whose quartiles are not finite and distinct.")

    def log_pdf(self, t: Floats) -> Floats:
        """Return the log density. At a pole, which has no mass, the density is taken as zero."""
        with np.errstate(all="ignore"):
            values = self.dist.logpdf(t)
        return np.where(values < np.inf, values, -np.inf)

    def log_cdf(self, t: Floats) -> Floats:
        """Return the log c.d.f., which is never NaN or above zero."""
        with np.errstate(all="ignore"):
            # SciPy's default logcdf solves for the median at every point, so it is a last resort.
            values = np.array(np.log(self.dist.cdf(t)))
            tiny = (values < -600) & (t > self.lower)
            if tiny.any():
                values[tiny] = self.dist.logcdf(t[tiny])
        # Some of SciPy's formulas overflow far out in a tail.
        limit = np.where(t > self.median, 0.0, -np.inf)
        return np.where(np.isnan(values), limit, np.minimum(values, 0.0))

    def reach(self, spread: float, side: int) -> float:
        """Return the first of `TAIL_CUTS` by which the left (−1) or right (1) tail has vanished."""
        for cut in TAIL_CUTS[1:-1]:
            t = np.array(self.median + side * spread * np.sinh(cut))
            limit = 1.0 if side > 0 else 0.0
            if self.log_pdf(t) < -700 and abs(np.exp(self.log_cdf(t)) - limit) < 1e-9:
                return float(cut)
        return float(TAIL_CUTS[-1])

    @cached_property
    def mean(self) -> float:
        """The expected value. A distribution that has none is refused when this is asked for."""
        mean = float(self.dist.mean())
        if not np.isfinite(mean):
            raise ValueError(
                f"{self.name} is {self}, which has no finite mean. Probabilities and quantiles "
                "exist, but expected values need a distribution with lighter tails."
            )
        return mean

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        if hasattr(self.dist, "rvs"):
            return self.dist.rvs(size=n, random_state=rng)
        return self.dist.sample(n, rng=rng)

    def __str__(self) -> str:
        """Print the distribution as the call that makes it, such as ``norm(scale=2)``."""
        if not hasattr(self.dist, "kwds"):
            return getattr(self.dist, "name", None) or str(self.dist)
        arguments = [brief(np.asarray(value)) for value in self.dist.args]
        arguments += [f"{key}={brief(np.asarray(v))}" for key, v in self.dist.kwds.items()]
        return f"{self.dist.dist.name}({', '.join(arguments)})"


def read_marginals(given: SciPyDistribution) -> Marginal | list[Marginal]:
    """Read the argument of `Independent`.

    Returns one distribution that serves every alternative, or else a list with one for each.
    """
    name = "distribution"
    if isinstance(given, list | tuple):
        if not given:
            raise ValueError(f"{name} is an empty list. Give one for each alternative.")
        parts = list(given)
    else:
        shape = _parameter_shape(given, name)
        if not shape:
            return Marginal(given, name)
        if len(shape) > 1 or not hasattr(given, "kwds"):
            raise ValueError(f"{name} has parameters of shape {shape}. Pass a list of single ones.")
        # Freeze the family again at each entry of its parameters.
        parts = [
            given.dist(
                *(np.broadcast_to(value, shape)[j] for value in given.args),
                **{key: np.broadcast_to(value, shape)[j] for key, value in given.kwds.items()},
            )
            for j in range(shape[0])
        ]
    for j, part in enumerate(parts):
        if _parameter_shape(part, f"{name}[{j}]"):
            raise ValueError(f"{name}[{j}] has an array of parameters, but describes one shock.")
    return [Marginal(part, f"{name}[{j}]") for j, part in enumerate(parts)]


def _parameter_shape(dist: SciPyDistribution, name: str) -> tuple[int, ...]:
    """Return the shape of a continuous univariate distribution's parameters, and refuse others."""
    # SciPy does not export the base class of its newer random variables.
    kinds = {kind.__name__ for kind in type(getattr(dist, "dist", dist)).__mro__}
    if not kinds & {"rv_continuous", "ContinuousDistribution", "Mixture"}:
        raise TypeError(
            f"{name} must be a continuous univariate scipy.stats distribution, {_EXAMPLE}, "
            f"not {type(dist).__name__}."
        )
    if getattr(dist, "numargs", 0):
        raise TypeError(f"{name} needs its parameters ({dist.shapes}). Freeze it, {_EXAMPLE}.")
    with np.errstate(all="ignore"):
        return np.shape(dist.support()[0])


class Marginals:
    """The distributions of J shocks. Their methods take and return arrays (J, ...)."""

    def __init__(self, members: list[Marginal]) -> None:
        self.members = members
        distinct = list(dict.fromkeys(members))
        # One call of SciPy serves all the alternatives if they have one distribution.
        self._common = members[0] if len(distinct) == 1 else None
        #: The ends of the supports and the medians, each as (J, 1).
        self.lower = np.array([[m.lower] for m in members])
        self.upper = np.array([[m.upper] for m in members])
        self.median = np.array([[m.median] for m in members])
        #: The narrowest interquartile range, which is the finest scale that an integrand has.
        self.spread = min(m.spread for m in distinct)
        #: How far the left tails and the right tails go, as cuts of `TAIL_CUTS`.
        self.reach = [max(m.reach(self.spread, side) for m in distinct) for side in (-1, 1)]

    def log_pdf(self, t: Floats) -> Floats:
        if self._common:
            return self._common.log_pdf(t)
        return np.array([m.log_pdf(row) for m, row in zip(self.members, t, strict=True)])

    def log_cdf(self, t: Floats) -> Floats:
        if self._common:
            return self._common.log_cdf(t)
        return np.array([m.log_cdf(row) for m, row in zip(self.members, t, strict=True)])

    def moment_out_of_reach(self) -> float:
        """Estimate the part of a first moment, in units of spread, that lies beyond the reach."""
        offsets = self.spread * np.sinh([-self.reach[0], self.reach[1]])
        density = np.exp(self.log_pdf(self.median + offsets))
        return float((density * offsets**2).max() / self.spread)

    def means(self) -> Floats:
        return np.array([m.mean for m in self.members])


class MaximumUtility(NumericalLaw):
    """The distributions of ``max_a (u_a + ε_a)`` for utilities (..., J).

    The maximum is below x when every ε_a is below ``x − u_a``, so its c.d.f. is the shocks' joint
    c.d.f. there, and its density the sum of that c.d.f.'s partial derivatives.
    """

    def __init__(self, formulas: Formulas, marginals: Marginals, u: Floats) -> None:
        self._formulas, self._u, self.shape = formulas, u, u.shape[:-1]
        self._spread = marginals.spread
        self._centre = (u + marginals.median[:, 0]).max(axis=-1)
        self._lower = (u + marginals.lower[:, 0]).max(axis=-1)
        self._upper = (u + np.where(u > -np.inf, marginals.upper[:, 0], 0.0)).max(axis=-1)

    def mean(self) -> Floats:
        return self._formulas.surplus(self._u)

    def _limits(self, x: Floats) -> Floats:
        """Return ``x − u`` as (..., J), and +∞ for an alternative that is not on offer."""
        check_work(np.broadcast_shapes((*x.shape, 1), self._u.shape))
        return np.where(self._u > -np.inf, x[..., None] - finite_or_zero(self._u), np.inf)

    def _cdf(self, x: Floats) -> Floats:
        return self._formulas.cdf(self._limits(x))

    def _pdf(self, x: Floats) -> Floats:
        return self._formulas.cdf_gradient(self._limits(x)).sum(axis=-1)


def sum_of_others(terms: Floats) -> Floats:
    """Replace each row by the sum of the other rows.

    Terms may be −∞, so the sums run from above and from below, and nothing is subtracted.
    """
    total = np.zeros_like(terms)
    for j in range(1, len(terms)):
        total[j] = total[j - 1] + terms[j - 1]
    after = np.zeros_like(terms[0])
    for j in reversed(range(len(terms) - 1)):
        after += terms[j + 1]
        total[j] += after
    return total

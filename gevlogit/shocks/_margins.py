"""SciPy's continuous distributions, checked and evaluated side by side."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gevlogit._types import Floats
from gevlogit.shocks._arrays import brief

#: Ends of the first panels in a tail, as the inverse sinh of the distance in units of spread.
RUNGS = np.array([0.0, 1.5, 3.0, 5.0, 10.0, 30.0, 230.0])
_EXAMPLE = "as in scipy.stats.norm(scale=2)"


class Margin:
    """One shock's distribution: a frozen one, or one of the random variables of SciPy 1.15."""

    def __init__(self, dist: Any, name: str) -> None:
        self.dist, self.name = dist, name
        self._quantile: Any = getattr(dist, "ppf", None) or dist.icdf
        self.lower, self.upper = map(float, dist.support())
        if not self.lower < self.upper:
            raise ValueError(f"{name} is {self}, whose parameters are invalid.")
        first, self.median, third = self._quantile([0.25, 0.5, 0.75])
        self.spread = float(third - first)
        if not 0 < self.spread < np.inf:
            raise ValueError(f"{name} is {self}, whose quartiles are not finite and distinct.")

    def log_pdf(self, t: Floats) -> Floats:
        """The log density, taken as zero density at a pole, which has no mass."""
        with np.errstate(all="ignore"):
            values = self.dist.logpdf(t)
        return np.where(values < np.inf, values, -np.inf)

    def log_cdf(self, t: Floats) -> Floats:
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
        """The first rung at which the left (−1) or right (1) tail has vanished."""
        for rung in RUNGS[1:-1]:
            t = np.array(self.median + side * spread * np.sinh(rung))
            if self.log_pdf(t) < -700 and abs(np.exp(self.log_cdf(t)) - (side > 0)) < 1e-9:
                return float(rung)
        return float(RUNGS[-1])

    @cached_property
    def mean(self) -> float:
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
        if not hasattr(self.dist, "kwds"):
            return getattr(self.dist, "name", None) or str(self.dist)
        arguments = [brief(np.asarray(value)) for value in self.dist.args]
        arguments += [f"{key}={brief(np.asarray(v))}" for key, v in self.dist.kwds.items()]
        return f"{self.dist.dist.name}({', '.join(arguments)})"


def read_margins(given: Any) -> Margin | list[Margin]:
    """One distribution for every alternative, or a list with one for each."""
    name = "distribution"
    if isinstance(given, list | tuple):
        if not given:
            raise ValueError(f"{name} is an empty list. Give one for each alternative.")
        parts = list(given)
    else:
        shape = _shape(given, name)
        if not shape:
            return Margin(given, name)
        if len(shape) > 1 or not hasattr(given, "kwds"):
            raise ValueError(f"{name} has parameters of shape {shape}. Pass a list of single ones.")
        parts = [
            given.dist(
                *(np.broadcast_to(value, shape)[j] for value in given.args),
                **{key: np.broadcast_to(value, shape)[j] for key, value in given.kwds.items()},
            )
            for j in range(shape[0])
        ]
    for j, part in enumerate(parts):
        if _shape(part, f"{name}[{j}]"):
            raise ValueError(f"{name}[{j}] has an array of parameters, but describes one shock.")
    return [Margin(part, f"{name}[{j}]") for j, part in enumerate(parts)]


def _shape(dist: Any, name: str) -> tuple[int, ...]:
    """The shape of a continuous univariate distribution's parameters."""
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


class Margins:
    """The distributions of J shocks. Arrays have the alternatives first."""

    def __init__(self, members: list[Margin]) -> None:
        self.members = members
        distinct = list(dict.fromkeys(members))
        self._common = members[0] if len(distinct) == 1 else None
        self.lower, self.median, self.upper = np.array(
            [[m.lower, m.median, m.upper] for m in members]
        ).T[..., None]
        self.spread = min(m.spread for m in distinct)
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
        """Roughly the part of a first moment, in units of spread, that lies beyond the reach."""
        offsets = self.spread * np.sinh([-self.reach[0], self.reach[1]])
        density = np.exp(self.log_pdf(self.median + offsets))
        return float((density * offsets**2).max() / self.spread)

    def means(self) -> Floats:
        return np.array([m.mean for m in self.members])


def sum_of_others(terms: Floats) -> Floats:
    """For each row, the sum of the other rows, found without subtracting, as terms may be −∞."""
    total = np.zeros_like(terms)
    for j in range(1, len(terms)):
        total[j] = total[j - 1] + terms[j - 1]
    after = np.zeros_like(terms[0])
    for j in reversed(range(len(terms) - 1)):
        after += terms[j + 1]
        total[j] += after
    return total

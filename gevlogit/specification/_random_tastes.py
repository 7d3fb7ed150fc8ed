"""Random coefficients with continuous distributions, as in the mixed logit (Train, chapter 6).

Coefficient q is a transform of its index, ``mean_q + Σ_j L_qj v_j``. The variables v are
independent, with mean 0 and variance 1, and L is lower triangular. Each coefficient's
`MixingDistribution` gives its variable and its transform. The mean is the coefficient's own entry
of the full vector, and the entries of L that are not zero make up the block of spreads.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from gevlogit._types import Bools, Floats, Ints, State
from gevlogit.specification._integration_rules import normal_rule, sobol_uniforms, symmetric_rule
from gevlogit.specification._mixing import DISTRIBUTIONS, RANDOM_SCALE, MixingDistribution
from gevlogit.specification._naming import spread_of_log
from gevlogit.specification._parameter_blocks import Parameter
from gevlogit.specification._tastes import Points, Slope, Tastes, ZeroSpread

#: The fewest points for a quantile, or a share who gain. Each then has under 1% of the weight.
_DISTRIBUTION_POINTS = 512


class RandomTastes(Tastes):
    """The tastes of a mixed logit. A draw holds the variable v of each random coefficient.

    ``names``, ``columns`` and ``distributions`` list the random coefficients. ``cells`` holds the
    (row, column) in L of each spread. Without ``n_nodes``, the likelihood uses ``n_points`` draws.
    """

    is_random = True
    is_simulated = True

    def __init__(
        self,
        n_coefficients: int,
        names: list[str],
        columns: list[int],
        distributions: list[MixingDistribution],
        cells: list[tuple[int, int]],
        n_points: int,
        seed: int,
        n_nodes: int | None,
        is_automatic: bool,
    ) -> None:
        super().__init__(n_coefficients)
        self.names, self.columns, self.distributions = names, columns, distributions
        self.n_points, self.seed, self.is_automatic = n_points, seed, is_automatic
        self.places_nodes = n_nodes is not None
        self.n_nodes = n_nodes or n_points
        is_scale = [distribution.is_scale for distribution in distributions]
        #: The number here of the random scale, if there is one, and the columns of all the rest.
        self.random_scale = is_scale.index(True) if any(is_scale) else None
        self.varying = [column for q, column in enumerate(columns) if q != self.random_scale]
        #: For each spread, by its entry of the full vector: its row and column in L.
        self.spread_cells = dict(enumerate(cells, n_coefficients))
        #: The random coefficients, by their number here, that are correlated with another.
        #: They are in the order in which L is triangular, which only a search ever changes.
        self.correlated = sorted({k for q, j in cells if q != j for k in (q, j)})
        self.blocks = {"spreads": [self._declare_spread(q, j) for q, j in cells]}
        self.log_spreads = _log_spreads(self)
        self.log_means = {
            column: distribution.sign
            for column, distribution in zip(columns, distributions, strict=True)
            if distribution.sign and not distribution.is_scale
        }

    def in_order(self, order: list[int]) -> RandomTastes:
        """Copy the tastes, with an L that is triangular in this order of the correlated ones.

        An entry keeps its pair of coefficients, and moves to the row of the later one.
        """
        tastes = copy.copy(self)
        tastes.within, tastes.correlated = tastes, order
        tastes.spread_cells = {
            entry: (j, q) if q != j and order.index(q) < order.index(j) else (q, j)
            for entry, (q, j) in self.spread_cells.items()
        }
        tastes.log_spreads = _log_spreads(tastes)
        return tastes

    def _declare_spread(self, q: int, j: int) -> Parameter:
        """Name the entry of L in row ``q`` and column ``j``."""
        row, column = self.names[q], self.names[j]
        name = f"chol[{row},{column}]" if q in self.correlated else f"sd[{row}]"
        return Parameter(name, "spread" if q == j else "loading", sized_like=self.columns[q])

    def to_state(self) -> State:
        """Return the saved form. Its keys are those of the released formats."""
        return {
            "names": self.names,
            "columns": self.columns,
            "laws": [distribution.name for distribution in self.distributions],
            "entries": list(self.spread_cells.values()),
            "n_draws": self.n_points,
            "seed": self.seed,
            "n_nodes": self.n_nodes if self.places_nodes else None,
            "is_automatic": self.is_automatic,
        }

    @classmethod
    def from_state(cls, n_coefficients: int, state: State) -> RandomTastes:
        """Rebuild the tastes from `to_state`. Formats 1 and 2 lack the keys about nodes."""
        by_name = {**DISTRIBUTIONS, RANDOM_SCALE.name: RANDOM_SCALE}
        if unknown := [name for name in state["laws"] if name not in by_name]:
            raise ValueError(
                f"These saved results use the distribution {unknown[0]!r}, which this release "
                "lacks. Upgrade gevlogit."
            )
        return cls(
            n_coefficients,
            state["names"],
            state["columns"],
            [by_name[name] for name in state["laws"]],
            state["entries"],
            state["n_draws"],
            state["seed"],
            state.get("n_nodes"),
            state.get("is_automatic", False),
        )

    # Nodes and draws.

    def for_distributions(self) -> RandomTastes:
        tastes = copy.copy(self)
        tastes.within = tastes
        if self.is_automatic:
            tastes.n_points = max(self.n_points, _DISTRIBUTION_POINTS)
        return tastes

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> RandomTastes:
        tastes = copy.copy(self)
        tastes.within, tastes.n_nodes, tastes.places_nodes = tastes, n_nodes, True
        if seed is not None:
            tastes.seed = seed
        return tastes

    def rule(self, choosers: Ints) -> Floats:
        """Use shifted lattices, or for a fit that was made on plain draws, Sobol' points."""
        if self.places_nodes:
            return normal_rule(self.n_random, self.n_nodes, self.seed, choosers)
        z = special.ndtri(sobol_uniforms(self.n_random, self.n_nodes, self.seed, choosers))
        return np.concatenate([z, np.full((1, *z.shape[1:]), -np.log(self.n_nodes))])

    def common_nodes(self, full: Floats) -> tuple[Floats, Floats]:
        """Use a symmetric rule for a normal that is wider than z's, so that it covers the tails."""
        size, n = self.n_random, self.n_points
        if not self.places_nodes:
            return special.ndtri(sobol_uniforms(size, n, self.seed)), np.full(n, -np.log(n))
        # The mean of exp(±s′z) comes from around z = ±s, so the nodes reach further that way.
        # The spreads are rounded, so that the nodes stay still under a small change in them.
        is_exponential = [distribution.sign != 0 for distribution in self.distributions]
        spreads = np.round(2 * self.cholesky(full)[is_exponential]) / 2
        reach = spreads.T @ spreads / (np.linalg.norm(spreads) or 1.0)
        z, log_weights = symmetric_rule((1 + 0.8 / np.sqrt(size)) * np.eye(size) + 0.6 * reach, n)
        return z[:, None], log_weights

    def from_normals(self, z: Floats) -> tuple[Floats, Floats | None, Floats | None]:
        if all(distribution.is_normal for distribution in self.distributions):
            return z, None, None
        draws, first, second = np.empty(z.shape), np.empty(z.shape), np.empty(z.shape)
        for q, distribution in enumerate(self.distributions):
            draws[q], first[q], second[q] = distribution.from_normal(z[q])
        return draws, first, second

    def from_uniforms(self, uniforms: Floats) -> Floats:
        for q, distribution in enumerate(self.distributions):
            uniforms[q] = distribution.quantile(uniforms[q])
        return uniforms

    # The coefficients at the draws.

    def cholesky(self, full: Floats) -> Floats:
        matrix = np.zeros((self.n_random, self.n_random))
        for entry, cell in self.spread_cells.items():
            matrix[cell] = full[entry]
        return matrix

    def coefficients(self, full: Floats, draws: Floats) -> Floats:
        """Compute transform(mean + L v). A random scale has no mean."""
        values = np.tensordot(self.cholesky(full), draws, axes=1)
        for q, distribution in enumerate(self.distributions):
            if not distribution.is_scale:
                values[q] += full[self.columns[q]]
            distribution.transform(values[q])
        return values

    def shared(self, full: Floats) -> Floats:
        """Return all the coefficients, with zeros for those that are random."""
        shared = full[: self.n_coefficients].copy()
        shared[self.varying] = 0.0
        return shared

    def without_scale(self, values: Floats) -> tuple[Floats, Floats | None]:
        """Split the result of `coefficients` into the coefficients proper, and any random scale."""
        if self.random_scale is None:
            return values, None
        return np.delete(values, self.random_scale, axis=0), values[self.random_scale]

    def points(self, full: Floats, draws: Floats) -> Points:
        values = self.coefficients(full, draws)
        fields = self.shared(full), self.varying, *self.without_scale(values)
        return _RandomPoints(*fields, tastes=self, draws=draws, all_values=values)

    # The parameters.

    def start(self, full: Floats, centred: Floats, typical: Floats) -> Floats:
        """Start with no correlation, and each sd at about a third of its coefficient's size."""
        start = full.copy()
        for entry, (q, j) in self.spread_cells.items():
            column = self.columns[q]
            if q != j:
                start[entry] = 0.0
            elif self.distributions[q].sign:
                start[entry] = 0.5
            else:
                start[entry] = 0.3 * (abs(centred[column]) + typical[column])
        # A lognormal coefficient starts near zero if the logit gave it the other sign.
        for column, sign in self.log_means.items():
            start[column] = np.log(max(sign * full[column], 0.05 * typical[column]))
        return start

    def sign_ambiguities(self) -> list[tuple[int, list[int]]]:
        cells, pairs = self.spread_cells, []
        for entry, (q, j) in cells.items():
            below = [k for k, (row, column) in cells.items() if column == j and row != j]
            if q == j:
                pairs.append((entry, below))
        return pairs

    def _sd_label(self, q: int) -> str:
        """Label the standard deviation of index ``q``, whether it is a parameter or implied."""
        name = f"sd[{self.names[q]}]"
        return spread_of_log(name) if self.distributions[q].sign else name

    def zero_spreads(self) -> list[ZeroSpread]:
        return [
            ZeroSpread(entry, self._sd_label(q), q not in self.correlated)
            for entry, (q, j) in self.spread_cells.items()
            if q == j
        ]

    def implied(self, full: Floats) -> dict[str, float]:
        """Compute the indices' sds and correlations, and a lognormal's median and mean."""
        cholesky, names = self.cholesky(full), self.names
        sd = np.linalg.norm(cholesky, axis=1)
        moments = {self._sd_label(q): float(sd[q]) for q in self.correlated}
        for q, distribution in enumerate(self.distributions):
            if (column := self.columns[q]) in self.log_means:
                with np.errstate(over="ignore"):
                    median = distribution.transform(np.array(full[column]))
                    mean = distribution.mean(full[column], sd[q] ** 2)
                moments[f"median[{names[q]}]"] = float(median)
                moments[f"mean[{names[q]}]"] = float(mean)
        for q, j in self.spread_cells.values():
            if q != j:
                product = sd[q] * sd[j]
                correlation = cholesky[q] @ cholesky[j] / product if product else np.nan
                moments[f"corr[{names[j]},{names[q]}]"] = correlation
        return moments

    def notes(self) -> list[str]:
        listed = ", ".join(
            f"{name} is {'a lognormal scale' if distribution.is_scale else distribution.name}"
            for name, distribution in zip(self.names, self.distributions, strict=True)
        )
        note = f"Of the random coefficients, {listed}. The seed is {self.seed}."
        if self.log_spreads:
            note += " meanlog and sdlog are the mean and the sd of a coefficient's logarithm."
        return [note]


def _log_spreads(tastes: RandomTastes) -> list[int]:
    """List the entries of L whose row is that of a logarithm."""
    return [k for k, (q, _) in tastes.spread_cells.items() if tastes.distributions[q].sign]


@dataclass(kw_only=True)
class _RandomPoints(Points):
    tastes: RandomTastes
    draws: Floats
    #: The values of all the random coefficients, with any random scale among them.
    all_values: Floats = field(repr=False)

    def slopes(self, wanted: Bools) -> list[Slope]:
        """Apply the chain rule: a mean moves its index by 1, and the spread L_qj by v_j."""
        tastes, slopes = self.tastes, []
        rates = [
            distribution.transform_derivatives(values)
            for distribution, values in zip(tastes.distributions, self.all_values, strict=True)
        ]
        for q, (column, rate) in enumerate(zip(tastes.columns, rates, strict=True)):
            if wanted[column] and rate is not None and q != tastes.random_scale:
                slopes.append(Slope(column, column, rate[0]))
        for entry, (q, j) in tastes.spread_cells.items():
            if not wanted[entry]:
                continue
            rate = rates[q]
            if q == tastes.random_scale:
                slopes.append(Slope(entry, None, self.draws[j]))
            else:
                factor = self.draws[j] if rate is None else rate[0] * self.draws[j]
                slopes.append(Slope(entry, tastes.columns[q], factor))
        return slopes

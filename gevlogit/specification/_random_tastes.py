"""Random coefficients with continuous laws, whose points are simulated draws."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gevlogit._types import Bools, Floats, Ints
from gevlogit.specification._lattice import normal_rule, symmetric_rule
from gevlogit.specification._log_names import spread_of_log
from gevlogit.specification._sobol import sobol_uniforms
from gevlogit.specification._tastes import Points, Slope, Tastes

LAWS = ("normal", "lognormal", "-lognormal", "triangular", "uniform")
#: How many standard deviations a bounded law reaches from its mean.
HALF_WIDTHS = {"uniform": np.sqrt(3.0), "triangular": np.sqrt(6.0)}
_SIGNS = {"lognormal": 1.0, "-lognormal": -1.0, "scale": 1.0}
#: The points of a quantile or a share who gain, at the least. Each has under 1% of the weight.
_DISTRIBUTION_POINTS = 512


class RandomTastes(Tastes):
    """Coefficient q is index_q, or ±exp(index_q), with index_q = mean_q + Σ_j spread_qj z_j.

    Every z has mean 0 and variance 1, and ``entries`` holds the (q, j) of each spread. The law
    "scale" has no mean, and multiplies all of utility by exp(index): a random numeraire.
    """

    is_random = is_simulated = True

    def __init__(
        self,
        n_coefficients: int,
        names: list[str],
        columns: list[int],
        laws: list[str],
        entries: list[tuple[int, int]],
        n_draws: int,
        seed: int,
        n_nodes: int | None = None,
        is_automatic: bool = False,
    ) -> None:
        super().__init__(n_coefficients)
        self.names, self.columns, self.laws, self.entries = names, columns, laws, entries
        self.n_points, self.seed = n_draws, seed
        #: A fit of format 1 or 2 has no nodes. It was made on its draws, and keeps that likelihood.
        self.places_nodes = n_nodes is not None
        self.n_nodes, self.is_automatic = n_nodes or n_draws, is_automatic
        #: The sign of each exponentiated coefficient; 0 for one that is its own index.
        self.signs = [_SIGNS.get(law, 0.0) for law in laws]
        self.correlated = sorted({k for q, j in entries if q != j for k in (q, j)})
        for entry, (q, j) in enumerate(entries, n_coefficients):
            joint = q in self.correlated
            self.parameter_names.append(
                f"chol[{names[q]},{names[j]}]" if joint else f"sd[{names[q]}]"
            )
            self.kinds.append("spread" if q == j else "loading")
            self.owners.append(columns[q])
            if self.signs[q]:
                self.log_spreads.append(entry)
        for column, law in zip(columns, laws, strict=True):
            if law.endswith("lognormal"):
                self.log_means[column] = _SIGNS[law]

    def _with(self, **changes: Any) -> RandomTastes:
        return RandomTastes(self.n_coefficients, **{**self.to_state(), **changes})

    def for_distributions(self) -> RandomTastes:
        least = _DISTRIBUTION_POINTS if self.is_automatic else 0
        return self._with(n_draws=max(self.n_points, least))

    def with_nodes(self, n_nodes: int, seed: int | None = None) -> RandomTastes:
        return self._with(n_nodes=n_nodes, seed=self.seed if seed is None else seed)

    def rule(self, choosers: Ints) -> Floats:
        """Some choosers' nodes in standard normal variables, as `normal_rule` lays them out."""
        if self.places_nodes:
            return normal_rule(len(self.names), self.n_nodes, self.seed, choosers)
        z = special.ndtri(sobol_uniforms(len(self.names), self.n_nodes, self.seed, choosers))
        return np.concatenate([z, np.full((1, *z.shape[1:]), -np.log(self.n_nodes))])

    def from_normals(self, z: Floats) -> tuple[Floats, Floats | None, Floats | None]:
        """Variables with the coefficients' laws, and their first and second derivatives in ``z``.

        ``z`` is standard normal, as (dimension, ...). The derivatives are None with no bounded law.
        """
        if not HALF_WIDTHS.keys() & self.laws:
            return z, None, None
        variables, slopes, bends = z.copy(), np.ones(z.shape), np.zeros(z.shape)
        for q, law in enumerate(self.laws):
            if law not in HALF_WIDTHS:
                continue
            # In both laws the distance from the nearer end is a power of twice the normal tail.
            power, size, side = 1.0 if law == "uniform" else 0.5, np.abs(z[q]), np.sign(z[q])
            gap = HALF_WIDTHS[law] * special.erfc(size / np.sqrt(2)) ** power
            hazard = np.sqrt(2 / np.pi) / special.erfcx(size / np.sqrt(2))
            variables[q] = side * (HALF_WIDTHS[law] - gap)
            slopes[q] = power * hazard * gap
            bends[q] = side * slopes[q] * ((1 - power) * hazard - size)
        return variables, slopes, bends

    def factor(self, full: Floats) -> Floats:
        """The spreads as a matrix, whose square is the covariance of the indices."""
        matrix = np.zeros((len(self.names), len(self.names)))
        for entry, (q, j) in enumerate(self.entries, self.n_coefficients):
            matrix[q, j] = full[entry]
        return matrix

    def common_nodes(self, full: Floats) -> tuple[Floats, Floats]:
        """`common_rule` in standard normal variables."""
        size, n = len(self.names), self.n_points
        if not self.places_nodes:
            return special.ndtri(sobol_uniforms(size, n, self.seed)), np.full(n, -np.log(n))
        # The mean of exp(±s′z) comes from around z = ±s, so the nodes reach further that way.
        # The spreads are rounded, so that the nodes stay still under a small change in them.
        spreads = np.round(2 * self.factor(full)[np.flatnonzero(self.signs)]) / 2
        reach = spreads.T @ spreads / (np.linalg.norm(spreads) or 1.0)
        z, log_weights = symmetric_rule((1 + 0.8 / np.sqrt(size)) * np.eye(size) + 0.6 * reach, n)
        return z[:, None], log_weights

    def common_rule(self, full: Floats) -> tuple[Floats, Floats]:
        z, log_weights = self.common_nodes(full)
        return self.from_normals(z)[0], log_weights

    def from_uniforms(self, uniforms: Floats) -> Floats:
        z = uniforms
        for q, law in enumerate(self.laws):
            if law == "uniform":
                z[q] = HALF_WIDTHS[law] * (2 * z[q] - 1)
            elif law == "triangular":
                gap = z[q] - 0.5
                z[q] = HALF_WIDTHS[law] * np.sign(gap) * (1 - np.sqrt(1 - 2 * np.abs(gap)))
            else:
                special.ndtri(z[q], out=z[q])
        return z

    def coefficients(self, full: Floats, z: Floats) -> Floats:
        """Each random coefficient or scale at the draws."""
        values = np.tensordot(self.factor(full), z, axes=1)
        for q, law in enumerate(self.laws):
            if law != "scale":
                values[q] += full[self.columns[q]]
            if self.signs[q]:
                values[q] = self.signs[q] * np.exp(values[q])
        return values

    def points(self, full: Floats, draws: Floats) -> Points:
        values = self.coefficients(full, draws)
        varying = [q for q, law in enumerate(self.laws) if law != "scale"]
        columns, shared = [self.columns[q] for q in varying], full[: self.n_coefficients].copy()
        shared[columns] = 0.0
        scale = values[self.laws.index("scale")] if "scale" in self.laws else None
        return _Draws(shared, columns, values[varying], scale, tastes=self, z=draws, every=values)

    def start(self, full: Floats, centred: Floats, typical: Floats) -> Floats:
        start = full.copy()
        for entry, (q, j) in enumerate(self.entries, self.n_coefficients):
            column = self.columns[q]
            spread = 0.5 if self.signs[q] else 0.3 * (abs(centred[column]) + typical[column])
            start[entry] = spread * (q == j)
        for column, sign in self.log_means.items():
            start[column] = np.log(max(sign * full[column], 0.05 * typical[column]))
        return start

    def mirrors(self) -> list[tuple[int, list[int]]]:
        entries = list(enumerate(self.entries, self.n_coefficients))
        return [
            (entry, below)
            for entry, (q, j) in entries
            if q == j and (below := [k for k, (row, own) in entries if own == j and row > j])
        ]

    def _sd_label(self, q: int) -> str:
        name = f"sd[{self.names[q]}]"
        return spread_of_log(name) if self.signs[q] else name

    def boundaries(self) -> list[tuple[int, str, bool]]:
        return [
            (entry, self._sd_label(q), q not in self.correlated)
            for entry, (q, j) in enumerate(self.entries, self.n_coefficients)
            if q == j
        ]

    def implied(self, full: Floats) -> dict[str, float]:
        factor, names = self.factor(full), self.names
        sd = np.linalg.norm(factor, axis=1)
        found = {self._sd_label(q): float(sd[q]) for q in self.correlated}
        for q, column in enumerate(self.columns):
            if column in self.log_means:
                with np.errstate(over="ignore"):
                    sizes = np.exp(full[column] + np.array([0.0, sd[q] ** 2 / 2]))
                found[f"median[{names[q]}]"], found[f"mean[{names[q]}]"] = self.signs[q] * sizes
        for q, j in self.entries:
            if q != j:
                size = sd[q] * sd[j]
                found[f"corr[{names[j]},{names[q]}]"] = (
                    factor[q] @ factor[j] / size if size else np.nan
                )
        return found

    def notes(self) -> list[str]:
        laws = ", ".join(
            f"{name} is {'a lognormal scale' if law == 'scale' else law}"
            for name, law in zip(self.names, self.laws, strict=True)
        )
        note = f"Of the random coefficients, {laws}. The seed is {self.seed}."
        if self.log_spreads:
            note += " meanlog and sdlog are the mean and the sd of a coefficient's logarithm."
        return [note]

    def to_state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in ("names", "columns", "laws", "entries")}
        nodes = {"n_nodes": self.n_nodes if self.places_nodes else None}
        nodes["is_automatic"] = self.is_automatic
        return {**state, "n_draws": self.n_points, "seed": self.seed, **nodes}


@dataclass(kw_only=True)
class _Draws(Points):
    tastes: RandomTastes
    z: Floats
    #: The values of all the random coefficients, with any scale among them.
    every: Floats = field(repr=False)

    def _roles(self) -> dict[int, tuple[int, int | None]]:
        """For each spread or log mean: the coefficient that it moves, and the z that it weighs."""
        tastes = self.tastes
        means = {column: (tastes.columns.index(column), None) for column in tastes.log_means}
        return {**means, **dict(enumerate(tastes.entries, tastes.n_coefficients))}

    def slopes(self, wanted: Bools) -> list[Slope]:
        tastes, found = self.tastes, []
        for parameter, (q, j) in self._roles().items():
            if not wanted[parameter]:
                continue
            if tastes.laws[q] == "scale":
                found.append(Slope(parameter, None, self.z[q]))
            elif j is None:
                found.append(Slope(parameter, tastes.columns[q], self.every[q]))
            else:
                factor = self.every[q] * self.z[j] if tastes.signs[q] else self.z[j]
                found.append(Slope(parameter, tastes.columns[q], factor))
        return found

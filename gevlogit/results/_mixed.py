"""What only a fit with random coefficients can answer."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gevlogit._progress import Progress
from gevlogit._types import Floats
from gevlogit.data._dataset import Dataset
from gevlogit.estimation._diagnosis import diagnose
from gevlogit.estimation._newton import Run
from gevlogit.estimation._simulated import SimulatedLikelihood
from gevlogit.estimation._simulation_error import with_other_draws
from gevlogit.results._summary import Summaries, bounded_frame
from gevlogit.specification._tastes import Mixing


class RandomCoefficients(Summaries):
    @property
    def _mixing(self) -> Mixing:
        assert self.model._mixing is not None
        return self.model._mixing

    def _implied(self, full: Floats) -> dict[str, float]:
        mixing, first = self._mixing, self.model._schema.n_coefficients
        factor = mixing.spread_matrix(full[first : self._parameters.overall])
        sd, names = np.linalg.norm(factor, axis=1), mixing.names
        found = {f"sd[{names[q]}]": float(sd[q]) for q in mixing.correlated}
        for q, law in enumerate(mixing.laws):
            if law.endswith("lognormal"):
                with np.errstate(over="ignore"):
                    sizes = np.exp(full[mixing.columns[q]] + np.array([0.0, sd[q] ** 2 / 2]))
                found[f"median[{names[q]}]"], found[f"mean[{names[q]}]"] = mixing.sign(q) * sizes
        for q, j in mixing.entries:
            if q != j:
                size = sd[q] * sd[j]
                found[f"corr[{names[j]},{names[q]}]"] = (
                    factor[q] @ factor[j] / size if size else np.nan
                )
        return found

    def _random_frame(self, alpha: float) -> pd.DataFrame:
        parameters, full = self._parameters, self._estimates.full
        spreads = parameters.are("spread", "loading")[parameters.free]
        estimate, error = self.params[spreads], self.bse[spreads]
        ranges = list(np.array(self._ranges())[spreads])
        if self._implied(full):
            steps = 1e-4 * (parameters.affine[1] @ self._cov_root).T
            slopes = [
                pd.Series(self._implied(full + s)) - pd.Series(self._implied(full - s))
                for s in steps
            ]
            implied = pd.Series(self._implied(full))
            errors = np.sqrt(sum((slope**2 for slope in slopes), 0 * implied)) / 2e-4
            estimate, error = (
                pd.concat([estimate, implied]),
                pd.concat([error, errors.where(errors > 1e-8 * implied.abs())]),
            )
            ranges += [
                "correlation" if n.startswith("corr[") else "positive" for n in implied.index
            ]
        return bounded_frame(estimate, error, alpha, ranges)

    def _model_notes(self) -> list[str]:
        mixing = self._mixing
        laws = ", ".join(
            f"{name} is {'a lognormal scale' if law == 'scale' else law}"
            for name, law in zip(mixing.names, mixing.laws, strict=True)
        )
        note = f"{mixing.n_draws:,} scrambled Sobol' draws a chooser, seed {mixing.seed}; {laws}."
        if any(law.endswith("lognormal") for law in mixing.laws):
            note += " A lognormal's coefficient and sd are those of its logarithm."
        return [*super()._model_notes(), f"{note} simulation_error() says if the draws are enough."]

    def posterior_means(self) -> pd.DataFrame:
        """Each chooser's mean coefficients given their choices, ``Σ_r β_r L_r / Σ_r L_r``.

        Returns
        -------
        DataFrame
            Choosers × random coefficients. For a random numeraire it is the mean of the factor
            that multiplies utility.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MixedLogit.from_formula(
        ...     "choice ~ gcost + wait", gl.datasets.load_travel_mode(), case="individual",
        ...     alt="mode", random={"wait": "-lognormal"}, draws=64,
        ... ).fit()
        >>> bool((fit.posterior_means()["wait"] < 0).all())
        True
        """
        self._warn_if_unsound()
        problem, data = self._problem(), self.model._data
        assert isinstance(problem.likelihood, SimulatedLikelihood)
        assert isinstance(data, Dataset)
        inner = problem.centring.apply(self._estimates.full)
        point = problem.likelihood.at(inner, np.zeros(len(inner), dtype=bool))
        means = np.empty((len(data.choosers[1]), len(self._mixing.names)))
        for choosers, found in data.source().each(point.posterior_means):
            means[choosers] = found
        # A random constant was fitted with the variables centred.
        columns = self._mixing.columns
        means -= (inner - self._estimates.full)[columns]
        return pd.DataFrame(means, index=data.choosers[1], columns=self._mixing.names)

    def simulation_error(
        self, *, replications: int = 10, progress: bool | None = None
    ) -> pd.Series:
        """How much the estimates and the log-likelihood would move with other draws.

        For each other seed, one Newton step from the estimates, ``−H⁻¹ g``, gives that seed's
        estimates; the result is their standard deviation. Raise ``draws`` until it is small
        beside ``bse``. It does not show the bias of too few draws, which also falls as they rise.

        Parameters
        ----------
        replications : int
            How many other seeds.
        progress : bool, optional

        Returns
        -------
        Series
            By parameter, NaN where there is no standard error, and then ``llf``.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MixedLogit.from_formula(
        ...     "choice ~ gcost + wait", gl.datasets.load_travel_mode(), case="individual",
        ...     alt="mode", random={"wait": "normal"}, draws=128,
        ... ).fit()
        >>> bool(fit.simulation_error()["wait"] < fit.bse["wait"] / 5)
        True
        """
        if replications < 2:
            raise ValueError(f"replications must be at least 2, not {replications!r}.")
        problem = self._problem()
        x = problem.coordinates.from_full(self._estimates.full)
        frame = diagnose(problem, Run(x, problem.objective(x, 2), 0, True)).frame
        moves = []
        with Progress("Other draws", replications, progress) as bar:
            for k in range(1, replications + 1):
                sums = with_other_draws(problem, k).objective(x, 1)
                step = frame.T @ np.asarray(sums.gradient)
                moves.append(
                    [*problem.coordinates.jacobian(x) @ frame @ step, sums.value + step @ step / 2]
                )
                bar.advance()
        errors = np.where([*self._undefined, False], np.nan, np.std(moves, axis=0, ddof=1))
        return pd.Series(errors, index=[*self.params.index, "llf"])

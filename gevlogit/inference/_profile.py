"""Profile-likelihood intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from gevlogit._errors import first_few, import_extra, warn
from gevlogit._storage import Saveable
from gevlogit._tables import normal_quantile
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._profile import Profiler, parameter_range


class Profile(Saveable, kind="profile"):
    """A parameter's profile log-likelihood, from `ChoiceResults.profile`.

    Attributes
    ----------
    estimate : float
    lower, upper : float
        The interval. An end that the data do not rule out is the parameter's limit, or infinite.
    alpha : float
    llf : Series
        The profile, indexed by the parameter's value.
    """

    def __init__(
        self, estimate: float, lower: float, upper: float, alpha: float, llf: pd.Series
    ) -> None:
        self.estimate, self.lower, self.upper, self.alpha, self.llf = (
            estimate,
            lower,
            upper,
            alpha,
            llf,
        )

    def conf_int(self) -> tuple[float, float]:
        """The pair ``(lower, upper)``."""
        return self.lower, self.upper

    def plot(self, ax: Any = None) -> Any:
        """Draw the profile, its cut-off and the interval, and return the figure."""
        if ax is None:
            _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        top, drop = self.llf[self.estimate], normal_quantile(self.alpha) ** 2 / 2
        shown = self.llf[self.llf >= top - 4 * drop]
        ends = np.clip([self.lower, self.upper], shown.index.min(), shown.index.max())
        ax.axvspan(*ends, alpha=0.12, linewidth=0, label=f"{100 * (1 - self.alpha):g}% interval")
        ax.plot(shown.index, shown)
        ax.plot(self.estimate, top, "o", color="C0", label="estimate")
        ax.axhline(top - drop, color="0.4", linestyle="--", linewidth=1)
        ax.set_xlabel(self.llf.index.name, parse_math=False)
        ax.set_ylabel("profile log-likelihood")
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.legend(frameon=False)
        return ax.figure

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Profile:
        return cls(**state)

    def __repr__(self) -> str:
        return (
            f"<Profile of {self.llf.index.name}: {self.estimate:.6g}, "
            f"{100 * (1 - self.alpha):g}% interval [{self.lower:.6g}, {self.upper:.6g}]>"
        )


def profile(fit: Fit, name: str, alpha: float, points: int) -> Profile:
    parameters = fit.parameters
    if name in fit.model.tastes.implied(fit.full):
        raise ValueError(
            f"{name} is a function of several parameters, and has no profile here. The summary "
            "gives its interval by the delta method."
        )
    entry, drop = parameters.find(name, "profile"), normal_quantile(alpha) ** 2 / 2
    row = parameters.affine[1][entry]
    if not row.any():
        raise ValueError(f"{name} is fixed, so it has no profile. Free it and fit again.")
    if pseudo := fit.model.schema.roles.pseudo:
        raise ValueError(f"With {pseudo} a likelihood ratio is not χ². Use conf_int().")
    if fit.cov_type in ("HC0", "cluster"):
        warn(
            f"A profile interval trusts the likelihood, and ignores cov_type={fit.cov_type!r}.",
            ValueWarning,
        )
    problem, estimate = fit.problem, float(fit.full[entry])
    step = float(np.linalg.norm(row @ fit.root))
    if entry in fit.held or fit.undefined[row != 0].any() or not step:
        unit = fit.full[parameters.overall] / problem.utility_unit
        step = 0.05 * problem.sizes[entry] * (1.0 if parameters.kinds[entry] == "weight" else unit)
    profiler, (least, most) = (
        Profiler(problem, entry, fit.full, fit.llf, fit.settings["restarts"]),
        parameter_range(problem, entry),
    )
    lower, upper = profiler.end(-step, least, drop), profiler.end(step, most, drop)
    low = lower if np.isfinite(lower) else estimate - 16 * step
    high = upper if np.isfinite(upper) else estimate + 16 * step
    margin = (high - low) / 8
    floor = max(least, low / 2, 1e-6 * high) if parameters.kinds[entry] == "scale" else least
    grid = np.linspace(max(low - margin, floor), min(high + margin, most), points)
    for value in sorted(grid.tolist(), key=lambda value: abs(value - estimate)):
        profiler(value)
    llf = pd.Series({value: top for value, (top, _) in sorted(profiler.points.items())}, name="llf")
    if llf.max() > fit.llf + 1e-4:
        warn(
            f"The profile reaches {llf.max():.4f} at {name} = {llf.idxmax():.6g}, above the "
            "fit's own log-likelihood, so the fit is not the highest maximum. Fit again with "
            "restarts= or from that value.",
            ConvergenceWarning,
        )
    if ends := " and ".join(f"{end:.6g}" for end in profiler.jumps):
        warn(
            f"The profile jumps at {name} = {ends}, because the likelihood has several maxima "
            "there, so the interval may be far too short. A nest's scale next to zero can cause "
            "this: keep it from zero with bounds=. The profile also uses the fit's restarts=.",
            ConvergenceWarning,
        )
    doubtful = [
        f"{value:.4g}" for value in profiler.failed if low - margin <= value <= high + margin
    ]
    if doubtful:
        warn(f"The fit did not converge at {name} = {first_few(doubtful)}.", ConvergenceWarning)
    return Profile(estimate, float(lower), float(upper), alpha, llf.rename_axis(name))

"""Profile-likelihood intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import first_few, import_extra
from gevlogit._findings import Finding, Note
from gevlogit._storage import Saveable
from gevlogit._tables import Summary, Table, normal_quantile, number
from gevlogit.estimation._covariance import refuse_model_based
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._profile import Profiler, parameter_range
from gevlogit.inference._design_effects import information_root
from gevlogit.inference._nesting_tests import contrast_error
from gevlogit.specification._log_names import full_name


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
    design_effect : float
        The parameter's robust or clustered variance over the one that the likelihood implies, by
        which the likelihood ratio is divided. It is 1 if the fit's covariance is neither.
    """

    def __init__(
        self,
        estimate: float,
        lower: float,
        upper: float,
        alpha: float,
        llf: pd.Series,
        design_effect: float = 1.0,
        notes: Sequence[Note] = (),
    ) -> None:
        self.estimate, self.lower, self.upper = estimate, lower, upper
        self.alpha, self.llf, self.design_effect = alpha, llf, design_effect
        self._notes = list(notes)

    def summary(self) -> Summary:
        """The interval as text, HTML or LaTeX, with notes on how it was found."""
        header = ["", "estimate", f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]"]
        row = [self.llf.index.name, *map(number, (self.estimate, self.lower, self.upper))]
        return Summary([Table([header, row], "Profile interval")], self._notes)

    def conf_int(self) -> tuple[float, float]:
        """The pair ``(lower, upper)``."""
        return self.lower, self.upper

    def plot(self, ax: Any = None) -> Any:
        """Draw the profile, its cut-off and the interval, and return the figure."""
        if ax is None:
            _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
        top, drop = self.llf[self.estimate], _drop(self.alpha, self.design_effect)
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
        return {name.lstrip("_"): value for name, value in vars(self).items()}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Profile:
        return cls(**state)

    def __repr__(self) -> str:
        kind = "Profile" if self.design_effect == 1 else "Adjusted profile"
        return (
            f"<{kind} of {self.llf.index.name}: {self.estimate:.6g}, "
            f"{100 * (1 - self.alpha):g}% interval [{self.lower:.6g}, {self.upper:.6g}]>"
        )


def _drop(alpha: float, design_effect: float) -> float:
    """How far the log-likelihood falls from its maximum to an end of the interval."""
    return design_effect * normal_quantile(alpha) ** 2 / 2


def _design_effect(fit: Fit, entry: int) -> float:
    """The variance of an entry of the full vector, over the one that the likelihood implies."""
    if not fit.is_sandwich:
        return 1.0
    row = fit.parameters.affine[1][entry]
    trusting = np.linalg.norm(row @ information_root(fit, "A profile interval"))
    if np.isnan(contrast_error(fit, row, entry)) or not trusting:
        raise ValueError(
            f"Under cov_type={fit.cov_type!r} a profile is adjusted by the parameter's standard "
            "error, and this one has none. Test a value with lr_test, against a fit that has it in "
            "fixed=. If the cases are independent and unweighted, fit with cov_type='nonrobust'."
        )
    return float((np.linalg.norm(row @ fit.root) / trusting) ** 2)


def profile(fit: Fit, name: str, alpha: float, points: int) -> Profile:
    """The profile interval of a parameter, with the curve traced at ``points`` further values."""
    parameters, implied = fit.parameters, fit.model.tastes.implied(fit.full)
    if full_name(name, implied) in implied:
        raise ValueError(
            f"{name} is a function of several parameters, and has no profile here. The summary "
            "gives its interval by the delta method."
        )
    entry = parameters.find(name, "profile")
    (name,), row = parameters.labels([entry]), parameters.affine[1][entry]
    if not row.any():
        raise ValueError(f"{name} is fixed, so it has no profile. Free it and fit again.")
    refuse_model_based(fit.cov_type, fit.model.schema.roles.pseudo)
    problem, estimate = fit.problem, float(fit.full[entry])
    design_effect = _design_effect(fit, entry)
    drop = _drop(alpha, design_effect)
    step = float(np.linalg.norm(row @ fit.root))
    if entry in fit.held or fit.undefined[row != 0].any() or not step:
        unit = fit.full[parameters.overall] / problem.utility_unit
        step = 0.05 * problem.sizes[entry] * (1.0 if parameters.kinds[entry] == "weight" else unit)
    # The refits may take fewer nodes than the fit's own log-likelihood did.
    top = problem.objective(problem.coordinates.from_full(fit.full), 0).value
    profiler = Profiler(problem, entry, fit.full, top, fit.settings["restarts"])
    least, most = parameter_range(problem, entry)
    lower, upper = profiler.end(-step, least, drop), profiler.end(step, most, drop)
    low = lower if np.isfinite(lower) else estimate - 16 * step
    high = upper if np.isfinite(upper) else estimate + 16 * step
    margin = (high - low) / 8
    floor = max(least, low / 2, 1e-6 * high) if parameters.kinds[entry] == "scale" else least
    grid = np.linspace(max(low - margin, floor), min(high + margin, most), points)
    for value in sorted(grid.tolist(), key=lambda value: abs(value - estimate)):
        profiler(value)
    falls = {value: top - height for value, (height, _) in sorted(profiler.points.items())}
    llf = fit.llf - pd.Series(falls, name="llf")
    notes: list[Note] = []
    if llf.max() > fit.llf + 1e-4 * problem.tally.mean_sample_weight + problem.noise:
        text = (
            f"The profile reaches {llf.max():.4f} at {name} = {llf.idxmax():.6g}, above the "
            "fit's own log-likelihood, so the fit is not the highest maximum. Fit again with "
            "restarts= or from that value."
        )
        notes.append(Finding("not converged", text).warn())
    if ends := " and ".join(f"{end:.6g}" for end in profiler.jumps):
        text = (
            f"The profile jumps at {name} = {ends}, because the likelihood has several maxima "
            "there, so the interval may be far too short. A nest's scale next to zero can cause "
            "this: keep it from zero with bounds=. The profile also uses the fit's restarts=."
        )
        notes.append(Finding("not converged", text).warn())
    doubtful = [
        f"{value:.4g}" for value in profiler.failed if low - margin <= value <= high + margin
    ]
    if doubtful:
        text = f"The fit did not converge at {name} = {first_few(doubtful)}."
        notes.append(Finding("not converged", text).warn())
    if fit.is_sandwich:
        notes.append(
            f"The likelihood ratio is divided by {design_effect:.3g}, the design effect of "
            f"cov_type={fit.cov_type!r}."
        )
    ends_found = float(lower), float(upper)
    return Profile(estimate, *ends_found, alpha, llf.rename_axis(name), design_effect, notes)

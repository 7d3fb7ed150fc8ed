"""The results of a choice model."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodModel

from gevlogit._storage._archive import Saveable
from gevlogit.effects._calibrate import calibrate
from gevlogit.estimation._diagnosis import is_collapsed
from gevlogit.estimation._fit import Fit
from gevlogit.estimation._multistart import maxima_table
from gevlogit.inference._doubts import warn_if_unsound
from gevlogit.inference._intervals import ranges_of
from gevlogit.results._effect_methods import EffectMethods
from gevlogit.results._inference import Inference, SummaryParts
from gevlogit.results._inference_methods import InferenceMethods
from gevlogit.results._plot_nests import plot_nests
from gevlogit.results._prediction_methods import PredictionMethods
from gevlogit.results._summary import summary_parts
from gevlogit.results._wrapper import ResultsWrapper

#: The public model classes by name, for loading.
MODEL_CLASSES: dict[str, type[LikelihoodModel]] = {}
#: By the model's name, the results that have more to say than `ChoiceResults`.
RESULTS_CLASSES: dict[str, type[ChoiceResults]] = {}


class ChoiceResults(
    Saveable, PredictionMethods, EffectMethods, InferenceMethods, Inference, kind="choice"
):
    """A fitted choice model, as returned by ``fit``. It behaves as statsmodels' results do.

    Attributes
    ----------
    params : Series
        The estimated parameters in natural units. `all_params` adds the fixed and the implied.
    model
        The model that was fitted.

    Examples
    --------
    >>> import gevlogit as gl
    >>> fit = gl.MNLogit.from_formula("vote ~ selfLR", gl.datasets.load_anes96()).fit()
    >>> fit.nobs, fit.df_model
    (944, 1)
    """

    def __init__(self, model: LikelihoodModel, fit: Fit) -> None:
        self.model, self._fit, self.params = model, fit, fit.params
        self._cov_root, self._undefined, self._terms = fit.root, fit.undefined, fit.model.terms
        self._cov_type, self._cov_details = fit.cov_type, fit.cov_details

    @property
    def all_params(self) -> pd.Series:
        """``params`` with the fixed and the implied parameters added."""
        return self._fit.all_params

    @property
    def converged(self) -> bool:
        """Whether the estimates are a maximum, within any bounds."""
        return self._fit.converged

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """How the search ended, under statsmodels' keys."""
        found = self._fit
        return {
            "converged": found.converged,
            "iterations": found.iterations,
            "fopt": -found.llf / self.nobs,
            "score": -found.score / self.nobs,
            "warnflag": int(not found.converged),
        }

    @property
    def mle_settings(self) -> dict[str, Any]:
        """The optimiser, its limit on iterations, and the restarts made with their seed."""
        return dict(self._fit.settings)

    @property
    def maxima(self) -> pd.DataFrame:
        """The maxima found: the one reported, and then the others from the highest down.

        The columns are ``llf``, the number of ``searches`` that ended there, whether it is
        ``regular``, and the parameters. A point is not regular if a scale has collapsed there, or
        if some estimate diverges or is not pinned down.
        """
        fit, maxima = self._fit, []
        for llf, searches, full, *kept in [] if fit.calibration else fit.maxima:
            # Older files do not say whether a maximum is regular.
            regular = kept[0] if kept else fit.converged and not is_collapsed(fit.parameters, full)
            maxima.append((llf, searches, full[fit.parameters.free], regular))
        return maxima_table(maxima, self.params.index)

    def plot_nests(self, ax: Any = None) -> Any:
        """Draw the nests with their fitted scales, and any weights or allocations.

        A nest whose scale exceeds its parent's is red. This needs matplotlib.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        return plot_nests(self._fit, ax)

    def add_alternative(
        self, label: Hashable, *, like: Hashable, shift: float = 0.0
    ) -> ChoiceResults:
        """Results that can also answer for an alternative that the fit never saw.

        Parameters
        ----------
        label : label
            The new alternative, as it will appear in new data.
        like : label
            A fitted alternative whose constant, coefficients and nest or position it takes. Its
            shock is its own. If ``like`` stands alone, so does it.
        shift : float
            Added to its utility.

        Returns
        -------
        ChoiceResults
            A copy. The estimates are the same, and so are the answers for the fit's own data: the
            new alternative appears only where a table is passed, and in `shocks`.

        Examples
        --------
        >>> import pandas as pd
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> long = {"case": "individual", "alt": "mode"}
        >>> fit = gl.MNLogit.from_formula("choice ~ gcost", data, **long).fit()
        >>> tram = data[data["mode"] == "bus"].assign(mode="tram")
        >>> shares = fit.add_alternative("tram", like="bus").predict(pd.concat([data, tram])).mean()
        >>> bool(shares["tram"] == shares["bus"])
        True
        """
        model = self._fit.model.with_alternative(label, like, shift)
        return self._with(replace(self._fit, model=model))

    def calibrate(self, shares: Any, data: Any = None) -> ChoiceResults:
        """Results whose constants c are moved so that ``Σ_i w_i P_ia(c) / Σ_i w_i = target_a``.

        Standard errors take the targets and the table as exact, and solve for the constants again
        as the other parameters vary. So the calibrated shares have no error, and a forecast has
        only that of its change.

        Parameters
        ----------
        shares : dict or Series
            A positive target for each alternative on offer, adding up to 1. Where only some
            alternatives have constants, name those, and the others share the rest. A target for an
            added alternative moves its ``shift``.
        data : DataFrame, optional
            The population that has those shares; by default the fit's own.

        Returns
        -------
        ChoiceResults
            A copy, for predictions, effects and welfare. It is no maximum of the likelihood:
            ``llf`` and what follows from it are NaN, and tests that need it are refused.

        Raises
        ------
        ValueError
            If no constants can meet the targets, as when some alternatives are to have more
            choosers than they are offered to.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> long = {"case": "individual", "alt": "mode"}
        >>> fit = gl.MNLogit.from_formula("choice ~ gcost + wait", data, **long).fit()
        >>> market = fit.calibrate({"air": 0.14, "train": 0.13, "bus": 0.09, "car": 0.64})
        >>> market.predict().mean().round(6).to_dict()
        {'air': 0.14, 'bus': 0.09, 'car': 0.64, 'train': 0.13}
        """
        return self._with(calibrate(self._fit, shares, data))

    def _with(self, fit: Fit) -> ChoiceResults:
        return wrap(_model_like(type(self.model), vars(self.model), fit), fit)

    def remove_data(self) -> None:
        """Let go of the data. The model that was fitted keeps its own."""
        self._fit = self._fit.without_data()
        self.model = _model_like(type(self.model), vars(self.model), self._fit)

    def _ranges(self) -> Any:
        return ranges_of(self._fit)

    def _warn_if_unsound(self) -> None:
        warn_if_unsound(self._fit)

    def _summary_parts(
        self, yname: str | None, xname: Sequence[str] | None, title: str | None, alpha: float
    ) -> SummaryParts:
        return summary_parts(self._fit, type(self.model).__name__, yname, xname, title, alpha)

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        return self._fit.to_state(remove_data)

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> ChoiceResults:
        return results_of(Fit.from_state(state))

    def __repr__(self) -> str:
        state = "calibrated" if self._fit.calibration else f"log-likelihood {self.llf:.3f}"
        if self._fit.class_number:
            state = f"latent class {self._fit.class_number}"
        return (
            f"<{type(self.model).__name__} results: {self.nobs:,} observations, {len(self.params)} "
            f"parameters, {state}{', not converged' * (not self.converged)}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _model_like(
    kind: type[LikelihoodModel], attributes: dict[str, Any], fit: Fit
) -> LikelihoodModel:
    """An object of a public model class, for the model of this fit."""
    model = object.__new__(kind)
    vars(model).update(attributes, _model=fit.model)
    return model


def wrap(model: LikelihoodModel, fit: Fit) -> ChoiceResults:
    return ResultsWrapper(RESULTS_CLASSES.get(fit.model.family, ChoiceResults)(model, fit))


def results_of(fit: Fit) -> ChoiceResults:
    return wrap(_model_like(MODEL_CLASSES[fit.model.family], {}, fit), fit)

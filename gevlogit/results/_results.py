"""The results classes, put together from their groups of methods, and how they are saved."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gevlogit._errors import DataError, show
from gevlogit._storage import Saveable
from gevlogit.data._sample import label_groups
from gevlogit.data._values import plain
from gevlogit.results._base import Estimates
from gevlogit.results._effects import Effects
from gevlogit.results._iia_test import Independence
from gevlogit.results._lr_test import LikelihoodRatio
from gevlogit.results._mixed import RandomCoefficients
from gevlogit.results._predict import Predictions
from gevlogit.results._profile import Profiles
from gevlogit.results._shares import Shares
from gevlogit.results._summary import Summaries
from gevlogit.results._welfare import WelfareAnalysis
from gevlogit.results._wrapper import ResultsWrapper
from gevlogit.results._wtp import WillingnessToPay
from gevlogit.shocks import Shocks

if TYPE_CHECKING:
    from gevlogit.models._base import ChoiceModel


class ChoiceResults(
    Saveable,
    Predictions,
    Profiles,
    Summaries,
    WelfareAnalysis,
    Effects,
    Shares,
    WillingnessToPay,
    LikelihoodRatio,
    Independence,
    kind="choice",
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

    @cached_property
    def shocks(self) -> Shocks:
        """The fitted distribution, for arrays in the order of the columns of `predict`.

        With random coefficients it is the law of the shocks alone.
        """
        self._require_distribution("shocks")
        model, schema = self.model, self.model._schema
        if schema.group_levels is None:
            groups = label_groups(schema, [*schema.labels, *schema.added])
        elif schema.steady_groups is not None and not schema.added:
            groups = np.array(schema.steady_groups)
        else:
            raise DataError(
                f"An alternative's {show(schema.roles.group)} differs from case to case, so there "
                "is no one distribution over the labels. Build that of a choice set with "
                "gl.shocks, from all_params."
            )
        return model._distribution(self._estimates.full[self._parameters.overall :], groups)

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
        model, label = copy.copy(self.model), plain(label)
        schema = model._schema
        if label in schema.labels or label in schema.added:
            raise DataError(
                f"{show(label)} is already an alternative. Give the new one its own label."
            )
        if not np.isfinite(shift):
            raise ValueError(f"shift must be a finite number, not {shift!r}.")
        twin = schema.labels[schema.find_label(like, "like")]
        model._schema = replace(schema, added={**schema.added, label: (twin, float(shift))})
        model.__dict__.pop("_predictor", None)
        return wrap(model, self._estimates)

    def remove_data(self) -> None:
        """Let go of the data. The model that was fitted keeps its own."""
        self.llnull  # noqa: B018 (computed while the data are still here)
        self.model = self.model._without_data()
        self.__dict__.pop("_own_scenario", None)

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        estimates = {**vars(self._estimates), "llnull": self.llnull}
        clusters = [self.cov_kwds["groups"]] if "groups" in self.cov_kwds else []
        return {"model": self.model._to_state(remove_data, clusters), "estimates": estimates}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> ChoiceResults:
        kind = cls._models[state["model"]["class"]]
        model = kind.__new__(kind)
        model.__setstate__(state["model"])
        return wrap(model, Estimates(**state["estimates"]))

    def __repr__(self) -> str:
        return (
            f"<{type(self.model).__name__} results: {self.nobs:,} observations, {len(self.params)} "
            f"parameters, log-likelihood {self.llf:.3f}{', not converged' * (not self.converged)}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class MixedLogitResults(RandomCoefficients, ChoiceResults):
    """A fitted `MixedLogit`: `ChoiceResults`, with posterior means and the simulation error."""


def wrap(model: ChoiceModel, estimates: Estimates) -> ChoiceResults:
    kind = ChoiceResults if model._mixing is None else MixedLogitResults
    return ResultsWrapper(kind(model, estimates))

"""What all the models share: construction, the likelihood in natural units, and ``fit``."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from gevlogit._errors import check_keywords
from gevlogit._storage import Portable
from gevlogit._types import Floats
from gevlogit.checking._cross_validate import cross_validate
from gevlogit.data._arrays import from_arrays, name_array_columns
from gevlogit.data._dataset import Dataset
from gevlogit.data._learn import Survey
from gevlogit.data._schema import Schema
from gevlogit.data._tally import tally
from gevlogit.data._values import label_index
from gevlogit.estimation._estimate import FitOptions, estimate
from gevlogit.estimation._model import Data, Model
from gevlogit.models import _options
from gevlogit.prediction._by_case import predict
from gevlogit.results._results import MODEL_CLASSES, ChoiceResults, wrap
from gevlogit.results._wrapper import Names
from gevlogit.specification._full_vector import build_parameters
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._tastes import Tastes

Self = TypeVar("Self", bound="ChoiceModel")


class ChoiceModel(Portable, LikelihoodModel):
    """The base of every model. A subclass says what its nests are, in ``_nest``."""

    _model: Model
    #: The subclass's own keywords.
    _keywords: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("gevlogit."):
            MODEL_CLASSES[cls.__name__] = cls

    def _nest(self, schema: Schema, survey: Survey, data: Data, **own: Any) -> Nesting:
        """Build the nesting, and tell the schema which group each alternative is in."""
        raise NotImplementedError

    def _columns(self, **own: Any) -> dict[str, Any]:
        """The columns that its own arguments name: ``group``, ``panel`` or ``membership``."""
        return {}

    def _n_points(self, **own: Any) -> int | None:
        """The points of each chooser's tastes, where choosers differ."""
        return None

    def _tastes(self, schema: Schema, nesting: Nesting, options: Mapping[str, Any]) -> Tastes:
        """``options`` holds the subclass's own too."""
        return Tastes(schema.n_coefficients)

    def _from_arrays(self, endog: Any, exog: Any, options: Mapping[str, Any], **own: Any) -> None:
        known = [*_options.Options.__annotations__, *self._keywords]
        check_keywords(type(self).__name__, options, known)
        formula, table, names = from_arrays(endog, exog)
        self._build(formula, table, {}, options, own, names)

    @classmethod
    def _from_formula(
        cls: type[Self],
        formula: str,
        data: Any,
        names: Any,
        options: Mapping[str, Any],
        **own: Any,
    ) -> Self:
        known = [*_options.FormulaOptions.__annotations__, *cls._keywords]
        check_keywords(f"{cls.__name__}.from_formula", options, known)
        model = cls.__new__(cls)
        model._build(formula, data, names, options, own, None)  # noqa: SLF001 (of this class)
        return model

    def _build(
        self,
        formula: str,
        data: Any,
        names: Mapping[str, Any],
        options: Mapping[str, Any],
        own: dict[str, Any],
        array_names: list[str] | None,
    ) -> None:
        options = {**options, **self._columns(**own)}
        if "panel" not in self._keywords:
            # All choosers have the same coefficients, so the panel only clusters the errors.
            options["cluster"] = options.pop("panel", None)
        schema, dataset, survey = _options.read(
            formula, data, names, options, self._n_points(**own)
        )
        if array_names is not None and isinstance(dataset, Dataset):
            name_array_columns(schema, dataset, array_names)
        numeraire, notes = options.get("numeraire"), survey.notes
        nesting = self._nest(schema, survey, dataset, **own)
        tastes = self._tastes(schema, nesting, {**own, **options})
        parameters = build_parameters(
            schema,
            nesting,
            tastes,
            *map(options.get, ("fixed", "constraints", "numeraire", "scale")),
        )
        counts = dataset.source().total(partial(tally, len(schema.labels)))
        notes += _options.check_sample(schema, counts)
        family = next(c.__name__ for c in type(self).__mro__ if c in MODEL_CLASSES.values())
        self._model = Model(
            family, schema, tastes, nesting, parameters, numeraire, counts, notes, dataset
        )
        self._model.problem  # noqa: B018 (an unidentified model is refused here, before any fit)

    @cached_property
    def data(self) -> Names:
        return Names(
            self._model.schema.response.name,
            self._model.parameters.labels(self._model.parameters.free),
        )

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._model.schema.formula

    @property
    def alternatives(self) -> Any:
        """The alternatives of the data, in the order of the columns of ``predict``."""
        return label_index([*self._model.schema.labels, *self._model.schema.added])

    @property
    def freq_weights(self) -> Floats:
        """How many choosers each row of `score_obs` stands for.

        statsmodels' own sandwich formulas read it, and divide by it. So a row of frequency 0,
        whose score is 0, has 1 here.
        """
        frequencies = self._model.frequencies()
        return np.where(frequencies > 0, frequencies, 1.0)

    def loglike(self, params: ArrayLike) -> float:
        """The log-likelihood, ``Σ_i w_i Σ_a y_ia ln P_ia``.

        Parameters
        ----------
        params : array_like
            The estimated parameters in natural units, as in ``results.params``.

        Returns
        -------
        float
            −∞ if a scale is not positive or a weight is negative, so that optimisers turn back.

        Examples
        --------
        >>> import gevlogit as gl
        >>> model = gl.MNLogit.from_formula("vote ~ 1", gl.datasets.load_anes96())
        >>> round(model.loglike([0.0]), 3)  # 944 ln ½
        -654.331
        """
        full = self._model.parameters.full(params)
        outside = np.isfinite(full).all() and not self._model.parameters.is_valid(full)
        return -np.inf if outside else self._model.loglike(params, 0).value

    def loglikeobs(self, params: ArrayLike) -> Floats:
        """Each case's weighted term of `loglike`, in the order of the rows of ``predict``.

        In the panel of a mixed or latent-class logit, the observations are the choosers, sorted
        by id.
        """
        found = self._model.by_observation(params, 0)
        return found[:, 0] if isinstance(found, np.ndarray) else found[0]

    def score(self, params: ArrayLike) -> Floats:
        """The exact gradient of `loglike`. A weight of exactly zero is treated as held there.

        With random coefficients and several choices a chooser, this and the `hessian` are those of
        the integral itself, and agree with differences of `loglike` to within its simulation error.
        """
        return self._model.loglike(params, 1).gradient  # type: ignore[return-value]

    def score_obs(self, params: ArrayLike) -> Floats:
        """The exact gradient of `loglikeobs`, with a row for each observation."""
        return self._model.by_observation(params, 1)

    def hessian(self, params: ArrayLike) -> Floats:
        """The exact Hessian of `loglike`."""
        return self._model.loglike(params, 2).hessian  # type: ignore[return-value]

    def information(self, params: ArrayLike) -> Floats:
        """The observed information: minus the `hessian`."""
        return -self.hessian(params)

    def predict(
        self, params: ArrayLike, exog: Any = None, which: str = "prob", layout: str = "wide"
    ) -> Any:
        """Probabilities or utilities at any parameters; see `ChoiceResults.predict`."""
        return predict(self._model, self._model.checked(params), exog, which, layout)

    def fit(
        self,
        start_params: ArrayLike | Mapping[str, float] | None = None,
        method: str = "newton",
        maxiter: int | None = None,
        *,
        disp: bool | None = None,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        rum: bool = False,
        restarts: int | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: bool | None = None,
        **unknown: Any,
    ) -> ChoiceResults:
        """Maximise the likelihood.

        Parameters
        ----------
        start_params : array_like or dict, optional
            Not needed: the search starts from the multinomial logit's solution. A dict or a Series
            may give only some parameters. It is the only start, unless it ends badly or
            ``restarts`` is given.
        method : str
            The search takes exact Newton steps in a trust region. statsmodels' ``"bfgs"``,
            ``"lbfgs"``, ``"nm"``, ``"cg"``, ``"ncg"``, ``"powell"``, ``"basinhopping"`` and
            ``"minimize"`` are accepted, and mean the same as ``"newton"``.
        maxiter : int, optional
            The most steps from each start; 200 by default. 0 evaluates ``start_params``.
        disp : bool, optional
            True prints how the search ended; False also hides the progress line.
        cov_type : {"nonrobust", "opg", "HC0", "cluster"}, optional
            The default is ``"cluster"``, by chooser, where the likelihood takes a chooser's cases
            as independent. The chooser is ``panel``, or else the first column of ``case`` if that
            has at least 30 values and repeats. Otherwise the default is ``"HC0"`` with
            ``sample_weights`` or ``shares``, and ``"nonrobust"`` without.
        cov_kwds : dict, optional
            For clusters, ``{"groups": column or array}``; by default the chooser. The factor
            ``G/(G − 1) · (N − 1)/(N − K)`` applies unless ``"use_correction"`` is False.
        bounds : dict, optional
            ``{name: (lower, upper)}``, with None for no bound.
        rum : bool
            Keep every nest's scale at or below its parent's, so that the fit is a distribution.
        restarts : int, optional
            Further searches from random starts. The highest regular maximum is reported, and
            ``maxima`` lists the others. By default there are as many as the model needs: from 4
            to 60 starts in all, and from 40 to 200 for latent classes. There are none after
            ``start_params``, or for a mixed logit without nests, lognormal coefficients or
            nonlinear parameters, unless the first search ends badly. A likelihood that is
            concave, and so has one maximum, never gets any.
        seed : int
            For the restarts.
        threads : int, optional
            By default one. A model with random coefficients that also has nests, parameters
            inside its terms or ``scale_by`` takes one a core, up to 8. The result is the same
            for any number.
        progress : bool, optional
            By default a progress line appears in a terminal or a notebook once a fit has taken two
            seconds. True shows it at once, and in a log too.

        Returns
        -------
        ChoiceResults
            Inside statsmodels' results wrapper.

        Examples
        --------
        >>> import gevlogit as gl
        >>> model = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96())
        >>> model.fit(cov_type="HC0").converged
        True
        """
        check_keywords("fit", unknown, FitOptions.__annotations__)
        options = FitOptions(
            start_params,
            method,
            maxiter,
            disp,
            cov_type,
            cov_kwds,
            bounds,
            rum,
            restarts,
            seed,
            threads,
            progress,
        )
        fit = estimate(self._model, options)
        # The fit chooses how many nodes the likelihood takes, which `loglike` then keeps to.
        self._model = fit.model
        return wrap(self, fit)

    def cross_validate(
        self,
        folds: int = 5,
        seed: int = 0,
        *,
        groups: Any = None,
        progress: bool | None = None,
        **fit_options: Any,
    ) -> pd.DataFrame:
        """Deal the choosers into folds, fit without each fold, and evaluate that fit on it.

        Each fit learns the means, spreads and knots of the formula from its own cases alone.

        Parameters
        ----------
        folds : int
            From 2 to the number of choosers.
        seed : int
            For the folds and any restarts. Models of the same choosers get the same folds.
        groups : str or array_like, optional
            The column of choosers, or of larger groups, whose cases stay in one fold. By default
            it is the clusters of ``cov_kwds``, or else the chooser, as for `fit`.
        progress : bool, optional
        **fit_options
            Arguments of `fit`, such as ``rum=True``.

        Returns
        -------
        DataFrame
            A row for each fold, with the figures of `ChoiceResults.evaluate` and ``converged``.

        Examples
        --------
        >>> import gevlogit as gl
        >>> model = gl.MNLogit.from_formula("vote ~ selfLR", gl.datasets.load_anes96())
        >>> model.cross_validate(folds=4)["nobs"].tolist()
        [236.0, 236.0, 236.0, 236.0]
        """
        return cross_validate(self._model, folds, seed, groups, progress, fit_options)

    def _to_state(self, remove_data: bool) -> dict[str, Any]:
        return self._model.to_state(remove_data)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._model = Model.from_state(state)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.formula!r}: {self._model.tally.n_cases:,} cases, "
            f"{len(self._model.schema.labels):,} alternatives, "
            f"{len(self._model.parameters.free):,} parameters>"
        )

"""What all the models share: construction, the likelihood in natural units, and ``fit``."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_keywords, warn
from gevlogit._storage import Carried, Portable, Trimmed
from gevlogit._types import Floats, Ints
from gevlogit.data._arrays import from_arrays, name_array_columns
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._learn import Survey
from gevlogit.data._partitions import Partitions
from gevlogit.data._schema import Schema
from gevlogit.data._tally import Tally, tally
from gevlogit.data._values import label_index
from gevlogit.estimation._coordinates import Centring, evaluate, moved
from gevlogit.estimation._covariance import case_scores
from gevlogit.estimation._identification import checked_covariance
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._simulated import SimulatedLikelihood
from gevlogit.models import _fit, _options, _vector
from gevlogit.results._base import FittedModel
from gevlogit.results._predict import predict
from gevlogit.results._scenario import Predictor
from gevlogit.results._wrapper import Names
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Mixing

if TYPE_CHECKING:
    from gevlogit.results._results import ChoiceResults
    from gevlogit.shocks import Shocks

Model = TypeVar("Model", bound="ChoiceModel")


def _case_log_p(point: Evaluation, block: Block) -> Floats:
    units = point.units(block)
    return np.bincount(units.case, units.weights * units.log_p, len(block.cases)).astype(float)[
        :, None
    ]


class ChoiceModel(Portable, LikelihoodModel):
    """The base of every model. A subclass says what its nests are, in ``_nest``."""

    _schema: Schema
    _dataset: Dataset | Partitions | None
    _nesting: Nesting
    _mixing: Mixing | None = None
    _parameters: Parameters
    _tally: Tally
    _numeraire: str | None
    _notes: list[str]
    #: The subclass's own keywords.
    _keywords: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("gevlogit."):
            FittedModel._models[cls.__name__] = cls

    def _nest(self, survey: Survey, **own: Any) -> Nesting:
        """Build the nesting, and tell ``self._schema`` which group each alternative is in."""
        raise NotImplementedError

    def _columns(self, **own: Any) -> dict[str, Any]:
        """The columns that the subclass's arguments name: ``group`` or ``panel``."""
        return {}

    def _mix(self, **own: Any) -> Mixing | None:
        return None

    def _distribution(self, values: Floats, groups: Ints) -> Shocks:
        """The public distribution at the nesting's values, for alternatives in these groups."""
        raise NotImplementedError

    def _from_arrays(self, endog: Any, exog: Any, options: Mapping[str, Any], **own: Any) -> None:
        known = [*_options.Options.__annotations__, *self._keywords]
        check_keywords(type(self).__name__, options, known)
        formula, table, names = from_arrays(endog, exog)
        self._build(formula, table, {}, options, own, names)

    @classmethod
    def _from_formula(
        cls: type[Model],
        formula: str,
        data: Any,
        names: Any,
        options: Mapping[str, Any],
        **own: Any,
    ) -> Model:
        known = [*_options.FormulaOptions.__annotations__, *cls._keywords]
        check_keywords(f"{cls.__name__}.from_formula", options, known)
        model = cls.__new__(cls)
        model._build(formula, data, names, options, own, None)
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
        schema, dataset, survey = _options.read(formula, data, names, options, own.get("draws"))
        self._schema, self._dataset, self._notes = schema, dataset, survey.notes
        if array_names is not None and isinstance(dataset, Dataset):
            name_array_columns(schema, dataset, array_names)
        self._numeraire = options.get("numeraire")
        self._nesting, self._mixing = self._nest(survey, **own), self._mix(**own)
        self._parameters = _vector.build_parameters(schema, self._nesting, self._mixing, options)
        self._tally = dataset.source().total(partial(tally, len(schema.labels)))
        if not self._tally.weight:
            raise DataError("Every weight is zero, so there is nothing to fit. Check the weights.")
        if self._tally.n_single == self._tally.n_cases:
            raise DataError(
                "Every case has only one alternative, so there is no choice to explain. A long "
                "table needs the rows not chosen too, and case= must be the same on all of them."
            )
        if self._tally.n_single:
            self._notes.append(
                "Cases with only one alternative, which carry no information: "
                f"{self._tally.n_single:,}."
            )
            warn(self._notes[-1], ValueWarning)
        self._problem  # noqa: B018 (an unidentified model is refused here, before any fit)

    @property
    def _data(self) -> Dataset | Partitions:
        if self._dataset is None:
            raise DataError(
                "This result holds no data: it was saved with remove_data=True or from a Dask "
                "fit. Pass a table where the call takes one (for welfare, the baseline as "
                "data=), or fit the model again."
            )
        return self._dataset

    @cached_property
    def _centring(self) -> Centring:
        means = self._tally.sums / self._tally.n_cases
        return _vector.choose_centring(self._schema, self._parameters, self._mixing, means)

    @cached_property
    def _problem(self) -> Problem:
        schema, centring = self._schema, self._centring
        likelihood = Likelihood(
            self._nesting, schema.n_coefficients, len(schema.labels), centring.centres
        )
        problem = Problem(
            likelihood if self._mixing is None else SimulatedLikelihood(likelihood, self._mixing),
            self._data.source(),
            self._parameters,
            centring,
            self._mixing,
            np.empty((0, 0)),
            (self._tally.weight, self._tally.n_weighted),
        )
        covariance = checked_covariance(problem, schema.n_generic, _vector.constants(schema))
        return replace(problem, covariance=covariance)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._schema, self._nesting, self._mixing, self._parameters)

    @cached_property
    def data(self) -> Names:
        return Names(self._schema.response.name, self._parameters.labels(self._parameters.free))

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._schema.formula

    @property
    def alternatives(self) -> Any:
        """The alternatives of the data, in the order of the columns of ``predict``."""
        return label_index([*self._schema.labels, *self._schema.added])

    @property
    def _terms(self) -> dict[str, list[int]]:
        """For each term of the formula, its positions in ``params``."""
        terms = _vector.coefficient_terms(self._schema)
        found: dict[str, list[int]] = {}
        for position, k in enumerate(self._parameters.free):
            if k < len(terms):
                found.setdefault(str(terms[k]), []).append(position)
        return found

    def _inner(self, params: ArrayLike) -> tuple[Floats, Floats]:
        """The vector that the likelihood reads, and its derivative in ``params``."""
        full = self._parameters.full(params)
        if not self._parameters.is_valid(full):
            raise ValueError(
                "params must be finite, with positive scales and weights that lie on the simplex."
            )
        return self._centring.apply(full), self._centring.apply(self._parameters.affine[1])

    def _sums(self, params: ArrayLike, order: int) -> Sums:
        return evaluate(self._problem.likelihood, self._problem.source, *self._inner(params), order)

    def _by_observation(self, function: Callable[[Block], Floats]) -> Any:
        data = self._data
        found = data.by_case(function)
        if isinstance(data, Partitions):
            return found
        return (
            found if self._schema.roles.panel is None else found.groupby(data.choosers[0]).sum()
        ).to_numpy()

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
        full = self._parameters.full(params)
        outside = np.isfinite(full).all() and not self._parameters.is_valid(full)
        return -np.inf if outside else self._sums(params, 0).value

    def loglikeobs(self, params: ArrayLike) -> Floats:
        """Each case's weighted term of `loglike`, in the order of the rows of ``predict``.

        In a panel the observations are the choosers, sorted by id.
        """
        inner, basis = self._inner(params)
        point = self._problem.likelihood.at(inner, moved(basis))
        found = self._by_observation(partial(_case_log_p, point))
        return found[:, 0] if isinstance(found, np.ndarray) else found[0]

    def score(self, params: ArrayLike) -> Floats:
        """The exact gradient of `loglike`. A weight of exactly zero is treated as held there."""
        return self._sums(params, 1).gradient  # type: ignore[return-value]

    def score_obs(self, params: ArrayLike) -> Floats:
        """The exact gradient of `loglikeobs`, with a row for each observation."""
        inner, basis = self._inner(params)
        point = self._problem.likelihood.at(inner, moved(basis))
        return self._by_observation(partial(case_scores, point, basis[point.rows]))

    def hessian(self, params: ArrayLike) -> Floats:
        """The exact Hessian of `loglike`."""
        return self._sums(params, 2).hessian  # type: ignore[return-value]

    def information(self, params: ArrayLike) -> Floats:
        """The observed information: minus the `hessian`."""
        return -self.hessian(params)

    def predict(
        self, params: ArrayLike, exog: Any = None, which: str = "prob", layout: str = "wide"
    ) -> Any:
        """Probabilities or utilities at any parameters; see `ChoiceResults.predict`."""
        self._inner(params)
        return predict(self, self._parameters.full(params), exog, which, layout)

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
            may give only some parameters.
        method : str
            ``"newton"`` takes exact Newton steps in a trust region. statsmodels' ``"bfgs"``,
            ``"lbfgs"``, ``"nm"``, ``"cg"``, ``"ncg"``, ``"powell"``, ``"basinhopping"`` and
            ``"minimize"`` run first, and Newton's steps then finish and judge the result.
        maxiter : int, optional
            200 for Newton's method and 5,000 for the others. 0 evaluates ``start_params``.
        disp : bool, optional
            True prints how the search ended; False also hides the progress line.
        cov_type : {"nonrobust", "opg", "HC0", "cluster"}, optional
            By default ``"HC0"`` with ``sample_weights`` and otherwise ``"nonrobust"``.
        cov_kwds : dict, optional
            For clusters, ``{"groups": column or array}``. The factor
            ``G/(G − 1) · (N − 1)/(N − K)`` applies unless ``"use_correction"`` is False.
        bounds : dict, optional
            ``{name: (lower, upper)}``, with None for no bound.
        rum : bool
            Keep every nest's scale at or below its parent's, so that the fit is a distribution.
        restarts : int, optional
            Further searches from random starts. By default there are 8 if the first search ends
            badly, and otherwise none.
        seed : int
            For the restarts.
        threads : int, optional
            By default one, and for a mixed logit one a core, up to 8. The result is the
            same for any number.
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
        check_keywords("fit", unknown, _fit.Settings.__annotations__)
        settings = _fit.Settings(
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
        return _fit.fit(self, settings)

    def _llnull(self) -> float:
        return _fit.null_loglike(self)

    def _without_data(self: Model) -> Model:
        model = copy.copy(self)
        model._dataset = None
        model.__dict__.pop("_problem", None)
        return model

    def _to_state(self, remove_data: bool, columns: Sequence[Any] = ()) -> dict[str, Any]:
        """``columns`` are kept beside those that the model uses."""
        data = None if remove_data else self._dataset
        table = partitions = None
        if isinstance(data, Dataset):
            table = Trimmed(data.table, [*self._schema.used_columns(), *columns])
        elif data is not None:
            partitions = Carried((data.frame, data.columns))
        return {
            "class": next(
                c.__name__ for c in type(self).__mro__ if c in FittedModel._models.values()
            ),
            "spec": self._schema.to_state(),
            "table": table,
            "partitions": partitions,
            "nesting": self._nesting.to_state(),
            "mixing": self._mixing and self._mixing.to_state(),
            "parameters": self._parameters.to_state(),
            "tally": vars(self._tally),
            "numeraire": self._numeraire,
            "notes": self._notes,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._schema, self._nesting = (
            Schema.from_state(state["spec"]),
            Nesting.from_state(state["nesting"]),
        )
        self._mixing = state["mixing"] and Mixing(**state["mixing"])
        self._parameters, self._tally = Parameters(**state["parameters"]), Tally(**state["tally"])
        self._numeraire, self._notes = state["numeraire"], state["notes"]
        draws = None if self._mixing is None else self._mixing.n_draws
        schema, self._dataset = replace(self._schema, added={}), None
        if state["table"] is not None:
            self._dataset = Dataset(schema, state["table"], draws)
        elif state.get("partitions") is not None:
            self._dataset = Partitions(schema, *state["partitions"])

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} {self.formula!r}: {self._tally.n_cases:,} cases, "
            f"{len(self._schema.labels):,} alternatives, {len(self._parameters.free):,} parameters>"
        )

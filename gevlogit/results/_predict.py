"""Answers by case: probabilities, surplus, the means of the shocks, and simulated choices."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from gevlogit._errors import DataError, check_option, warn
from gevlogit._types import Floats
from gevlogit.corrections._terms import Correction, over_draws
from gevlogit.data._partitions import Partitions
from gevlogit.data._rows import code_cases
from gevlogit.data._table import is_dask
from gevlogit.data._values import encode
from gevlogit.results._base import FittedModel, scenario_of
from gevlogit.results._corrections import check_correction, regressors
from gevlogit.results._lazy import Question, for_new_data, for_own_data
from gevlogit.results._scenario import Scenario

if TYPE_CHECKING:
    from gevlogit.models._base import ChoiceModel

Answer = Callable[[Scenario], Any]

_NOT_ON_OFFER = {"prob": 0.0, "utility": -np.inf}
_LARGE_TAIL_ERROR = 0.02


def by_case(model: ChoiceModel, full: Floats, data: Any, question: Question) -> Any:
    """An answer for a table in memory, or lazily for each partition of a Dask DataFrame."""
    if is_dask(data):
        return for_new_data(model._predictor, full, data, question)
    if data is None and isinstance(model._data, Partitions):
        return for_own_data(model._predictor, full, model._data, question)
    return question.answer(scenario_of(model, full, data, question.response))


def _gather(scenario: Scenario, function: Callable[[Floats, Any], Floats]) -> Floats:
    """A function of each block's utilities and cases, joined."""
    return np.concatenate(
        [function(scenario.utilities(cases), cases) for cases in scenario.blocks()]
    )


def probabilities(scenario: Scenario) -> Floats:
    shocks = scenario.shocks()
    return _gather(scenario, lambda u, _: shocks.probabilities(u).mean(axis=1))


def _predicted(which: str, layout: str, scenario: Scenario) -> Any:
    fill = _NOT_ON_OFFER[which]
    if which == "prob":
        values = probabilities(scenario)
    else:
        values = _gather(scenario, lambda u, _: u.mean(axis=1))
    if layout == "wide":
        return scenario.frame(values, fill)
    if not scenario.schema.roles.long:
        wide = scenario.frame(values, fill)
        cases = wide.index.repeat(wide.shape[1])
        levels = [cases.get_level_values(k) for k in range(cases.nlevels)]
        labels = wide.columns[np.tile(np.arange(wide.shape[1]), len(wide))]
        return pd.Series(
            wide.to_numpy().ravel(), pd.MultiIndex.from_arrays([*levels, labels]), name=which
        )
    rows = scenario.sample.rows
    long = np.full(len(rows.table), np.nan)
    long[rows.closed] = fill
    long[rows.row_numbers()] = values[rows.case, scenario.sample.slot_of_row]
    return pd.Series(long, index=rows.table.index, name=which)


def predict(model: ChoiceModel, full: Floats, exog: Any, which: str, layout: str) -> Any:
    check_option("which", which, ("prob", "utility"))
    check_option("layout", layout, ("wide", "long"))
    by_row = which if layout == "long" and model._schema.roles.long else None
    question = Question(partial(_predicted, which, layout), False, _NOT_ON_OFFER[which], by_row)
    return by_case(model, full, exog, question)


def _surplus(scenario: Scenario) -> pd.Series:
    shocks = scenario.shocks()
    values = _gather(scenario, lambda u, _: shocks.surplus(u).mean(axis=1)) - scenario.idle_shock()
    return pd.Series(values, index=scenario.cases, name="surplus")


def _selection_terms(scenario: Scenario) -> pd.DataFrame:
    shocks = scenario.shocks()
    terms = _gather(
        scenario, lambda u, _: over_draws(shocks.selection(u), shocks.log_probabilities(u))
    )
    return scenario.frame(terms - scenario.idle_shock()[:, None])


def _conditional_means(scenario: Scenario) -> pd.DataFrame:
    shocks = scenario.shocks()

    def block(u: Floats, cases: Any) -> Floats:
        chosen = scenario.chosen[cases, None]
        log_p = np.take_along_axis(shocks.log_probabilities(u), chosen[:, :, None], axis=2)
        return over_draws(shocks.conditional_means(u, chosen), log_p)

    return scenario.frame(_gather(scenario, block) - scenario.idle_shock()[:, None])


def _uniforms_by_id(seed: int, ids: pd.Series, count: int) -> Floats:
    """Uniforms that depend only on the seed and the id, and so agree between partitions."""
    codes, labels = encode(ids)
    keys = pd.util.hash_array(np.array([str(label) for label in labels], dtype=object))
    salts = np.random.default_rng(seed).integers(2**64, size=(count, 1), dtype=np.uint64)
    bits = pd.util.hash_array((keys ^ salts).ravel()).reshape(count, -1)
    return ((bits >> np.uint64(12)) + 0.5)[:, codes] / 2**52


def _tastes(seed: Any, rng: np.random.Generator, scenario: Scenario) -> Floats | None:
    """A draw of the random coefficients for each case, which a chooser's cases share."""
    mixing, panel = scenario.predictor.mixing, scenario.schema.roles.panel
    if mixing is None:
        return None
    if panel is None:
        return mixing.from_uniforms(rng.random((len(mixing.laws), scenario.n_cases, 1)))
    ids = scenario.sample.rows.by_case(panel, "the panel")
    if scenario.partition is not None:
        return mixing.from_uniforms(_uniforms_by_id(seed, ids, len(mixing.laws))[:, :, None])
    chooser = code_cases(ids)[0]
    return mixing.from_uniforms(rng.random((len(mixing.laws), chooser.max() + 1, 1)))[:, chooser]


def _simulated(seed: Any, scenario: Scenario) -> pd.Series:
    rng = np.random.default_rng(seed if scenario.partition is None else [seed, scenario.partition])
    shocks, z = scenario.shocks(), _tastes(seed, rng, scenario)
    picks, level = [], 1.0 - rng.random(scenario.n_cases)
    for cases in scenario.blocks():
        u = scenario.utilities(cases, z=None if z is None else z[:, cases])[:, 0]
        total = shocks.probabilities(u).cumsum(axis=1)
        picks.append(
            scenario.labels[cases, (total < level[cases, None] * total[:, -1:]).sum(axis=1)]
        )
    chosen = scenario.alternatives[np.concatenate(picks)]
    return pd.Series(chosen, index=scenario.cases, name=scenario.schema.response.name)


class Predictions(FittedModel):
    def _by_case(self, data: Any, answer: Answer, response: bool = False) -> Any:
        return by_case(self.model, self._estimates.full, data, Question(answer, response))

    def _warn_of_wide_tails(self) -> None:
        """Utility, unlike a probability, has no bound, so its mean needs a lognormal's far tail."""
        mixing, schema = self.model._mixing, self.model._schema
        if mixing is None:
            return
        errors = mixing.tail_errors(
            self._estimates.full[schema.n_coefficients : self._parameters.overall]
        )
        if errors.max() > _LARGE_TAIL_ERROR:
            warn(
                f"The {mixing.n_draws:,} draws miss the mean of the lognormal coefficient "
                f"{mixing.names[errors.argmax()]!r} by {errors.max():.0%}, and mean utility has "
                "that simulation error too. Fit with more draws.",
                ValueWarning,
            )

    def predict(self, exog: Any = None, which: str = "prob", layout: str = "wide") -> Any:
        """Choice probabilities ``P_a``, or utilities ``u_a``.

        Parameters
        ----------
        exog : DataFrame, optional
            New data in the form of the fit's, which need no response. By default the fit's own.
        which : {"prob", "utility"}
            An alternative not on offer has probability 0 and utility −∞. With random coefficients
            both are means over the coefficients.
        layout : {"wide", "long"}
            Cases × alternatives, with cases sorted by id; or a Series on the index of the table's
            rows, which is NaN for a case dropped for a missing value.

        Returns
        -------
        DataFrame or Series
            Lazy, for a Dask DataFrame.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> long = {"case": "individual", "alt": "mode"}
        >>> fit = gl.MNLogit.from_formula("choice ~ gcost", data, **long).fit()
        >>> fit.predict().mean().mul(210).round(1).to_dict()  # constants reproduce the counts
        {'air': 58.0, 'bus': 30.0, 'car': 59.0, 'train': 63.0}
        """
        if which == "utility":
            self._warn_of_wide_tails()
        return predict(self.model, self._estimates.full, exog, which, layout)

    def surplus(self, data: Any = None) -> pd.Series:
        """Each case's expected maximum utility, ``S = δ (ln U + γ)``, in the units of utility.

        Parameters
        ----------
        data : DataFrame, optional
            New data; by default the fit's own.

        Examples
        --------
        >>> import gevlogit as gl
        >>> data = gl.datasets.load_travel_mode()
        >>> long = {"case": "individual", "alt": "mode"}
        >>> fit = gl.MNLogit.from_formula("choice ~ gcost", data, **long).fit()
        >>> bool((fit.surplus(data[data["mode"] != "air"]) < fit.surplus()).all())
        True
        """
        self._require_distribution("surplus")
        self._warn_if_unsound()
        self._warn_of_wide_tails()
        return self._by_case(data, _surplus)

    def selection_terms(
        self,
        data: Any = None,
        *,
        correction: str | None = None,
        alternative: Any = None,
        degree: int | None = None,
    ) -> pd.DataFrame:
        """The mean shock of each alternative were it chosen, ``E[ε_a | a chosen] = S − u_a``.

        With random coefficients, each draw's term is weighted by its probability of that choice.

        Parameters
        ----------
        data : DataFrame, optional
            New data; by default the fit's own.
        correction : {"own", "lee", "dmf", "dmf1", "dmf2", "dahl"}, optional
            Return instead the regressors that `SelectionModel` adds, for a second stage of your
            own. Its least-squares standard errors will be wrong.
        alternative : label, optional
            Give those regressors as if every case chose this. By default they are for each case's
            observed choice, and with ``"dmf"`` that alternative's column is zero.
        degree : int, optional
            Of Dahl's polynomial; 3 by default.

        Returns
        -------
        DataFrame
            Cases × alternatives, or cases × regressors; NaN where an alternative is not on offer.

        Examples
        --------
        >>> import numpy as np
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> np.allclose(fit.selection_terms(), np.euler_gamma - np.log(fit.predict()))
        True
        >>> list(fit.selection_terms(correction="dahl", degree=2).columns)
        ['lambda[P]', 'lambda[P^2]']
        """
        if correction is None:
            if alternative is not None or degree is not None:
                raise ValueError("alternative= and degree= go with correction=, as in 'dmf1'.")
            self._require_distribution("selection_terms")
            self._warn_if_unsound()
            return self._by_case(data, _selection_terms)
        method, schema = Correction.named(correction, degree), self.model._schema
        check_correction(self, method)
        regime = None if alternative is None else schema.find_label(alternative, "alternative")
        return self._by_case(data, partial(regressors, method, regime), response=regime is None)

    def conditional_means(self, data: Any = None) -> pd.DataFrame:
        """The mean of every alternative's shock given the observed choice, ``E[ε_j | s chosen]``.

        Parameters
        ----------
        data : DataFrame, optional
            New data, with the response; by default the fit's own.

        Returns
        -------
        DataFrame
            Cases × alternatives; NaN where an alternative is not on offer.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> fit.conditional_means().shape
        (944, 7)
        """
        self._require_distribution("conditional_means")
        self._warn_if_unsound()
        return self._by_case(data, _conditional_means, response=True)

    def simulate(self, data: Any = None, *, seed: Any = None) -> pd.Series:
        """Draw one choice for each case from the model's probabilities.

        Parameters
        ----------
        data : DataFrame, optional
            New data; by default the fit's own. In a panel, a chooser's cases share one draw of the
            random coefficients.
        seed : int or Generator, optional

        Returns
        -------
        Series
            The chosen labels, by case.

        Examples
        --------
        >>> import gevlogit as gl
        >>> fit = gl.MNLogit.from_formula("PID ~ selfLR", gl.datasets.load_anes96()).fit()
        >>> fit.simulate(seed=1).equals(fit.simulate(seed=1))
        True
        """
        if is_dask(data) or (data is None and isinstance(self.model._data, Partitions)):
            seed = int(np.random.default_rng(seed).integers(2**62))
        return self._by_case(data, partial(_simulated, seed))

    def pred_table(self) -> pd.DataFrame:
        """Choices by the alternative chosen (rows) and the one most likely (columns), weighted."""
        scenario = self._scenario()
        size, choices = len(scenario.alternatives), scenario.sample.choices
        if size > 5_000:
            raise DataError(
                f"A table of {size:,} alternatives by {size:,} is too large. Use predict()."
            )
        likeliest = scenario.labels[
            np.arange(scenario.n_cases), probabilities(scenario).argmax(axis=1)
        ]
        share = scenario.counts * (scenario.weights / scenario.counts.sum(axis=1))[:, None]
        cells = scenario.labels[choices.case, choices.slot] * size + likeliest[choices.case]
        table = np.bincount(cells, share[choices.case, choices.slot], size**2).reshape(size, size)
        labels = scenario.alternatives
        return pd.DataFrame(
            table, index=labels.rename("chosen"), columns=labels.rename("predicted")
        )

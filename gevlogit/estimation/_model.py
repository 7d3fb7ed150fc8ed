"""The record of a model: its parts, its parameters and its data.

It is frozen, so that a variant such as a fold or one latent class is a copy with other fields. The
public model classes build one and delegate to it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gevlogit._errors import DataError, show
from gevlogit._findings import Note
from gevlogit._storage._frames import UsedColumns
from gevlogit._types import ColumnName, Floats, Label, State, Table
from gevlogit.data._block import Block
from gevlogit.data._counts import SampleCounts
from gevlogit.data._dataset import Dataset
from gevlogit.data._labels import plain
from gevlogit.data._read import dataset_from_state
from gevlogit.data._schema import Schema
from gevlogit.estimation._clusters import case_scores
from gevlogit.estimation._identification import identified, identified_classes
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums, build_likelihood
from gevlogit.estimation._search._coordinates import (
    Centring,
    choose_centring,
    evaluate,
    nonzero_rows,
)
from gevlogit.estimation._search._metric import DesignMoments
from gevlogit.estimation._search._problem import Problem
from gevlogit.specification._full_vector import class_parameters, parameters_from_state
from gevlogit.specification._latent_classes import (
    LatentClasses,
    tastes_from_state,
)
from gevlogit.specification._naming import coefficient_terms
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._normalisation import sets_unit
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes


@dataclass(frozen=True, eq=False)
class Model:
    """A choice model before its fit."""

    #: The name of the public class.
    family: str
    #: How a table gives utility's design and the response.
    schema: Schema
    tastes: Tastes
    nesting: Nesting
    parameters: Parameters
    numeraire: str | None
    counts: SampleCounts
    #: What reading the table found.
    notes: list[Note]
    #: None once the data have been let go.
    data: Dataset | None
    #: The choices on which the answers for known choosers are conditional, if any.
    history: Dataset | None = None
    #: For each added alternative whose shift was calibrated, that shift's gradient in the full
    #: vector, through which it shares in the sampling error of the estimates.
    shift_slopes: dict[Label, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """Refuse nests under a response that is made in stages, such as a ranking."""
        roles = self.schema.roles
        if roles.in_stages and len(self.nesting.nests) > 1:
            raise ValueError(
                f"{roles.response_option} holds only without nests: with them, later choices are "
                "not independent of the first. Use MNLogit, or MixedLogit with random constants "
                "for the correlation; or fit the best choices alone."
            )

    @property
    def data_at_hand(self) -> Dataset:
        """The data, for a call that cannot do without them."""
        if self.data is None:
            raise DataError(
                "This result holds no data: it was saved with remove_data=True or from a Dask "
                "fit. Pass a table where the call takes one (for welfare, the baseline as "
                "data=), or fit the model again."
            )
        return self.data

    @property
    def unit(self) -> int:
        """The entry of the scale that utility is measured against: δ, unless that plays no part."""
        parameters = self.parameters
        if not self.nesting.apart:
            return parameters.overall
        shocks = parameters.blocks.shocks
        top_scales = [shocks[nest.scale] for nest in self.nesting.nests if nest.parent == 0]
        return next((k for k in top_scales if k in parameters.fixed), top_scales[0])

    @property
    def terms(self) -> dict[str, list[int]]:
        """For each term of the formula, its coefficients' places in `Parameters.varying`."""
        term_of: dict[int, str | None] = {}
        of_utility = coefficient_terms(self.schema)
        for entries in self.tastes.class_entries[:, self.parameters.blocks.coefficients]:
            term_of.update(zip(entries, of_utility, strict=True))
        of_membership = [f"class:{column.term}" for column in self.schema.membership.columns]
        for _constant, *entries in self.tastes.membership_entries:
            term_of.update(zip(entries, of_membership, strict=True))
        places: dict[str, list[int]] = {}
        for place, k in enumerate(self.parameters.varying):
            if k in term_of:
                places.setdefault(str(term_of[k]), []).append(place)
        return places

    # Variants.

    def without_data(self) -> Model:
        return replace(self, data=None)

    def for_distributions(self) -> Model:
        """Return the model with enough points of the tastes for a quantile."""
        tastes = self.tastes.for_distributions()
        return self if tastes.n_points == self.tastes.n_points else replace(self, tastes=tastes)

    def with_alternative(self, label: Label, like: Label, shift: float) -> Model:
        """Add an alternative that has the coefficients of another, and a ``shift`` in utility."""
        schema, label = self.schema, plain(label)
        if label in schema.labels or label in schema.added:
            raise DataError(
                f"{show(label)} is already an alternative. Give the new one its own label."
            )
        if not np.isfinite(shift):
            raise ValueError(f"shift must be a finite number, not {shift!r}.")
        twin = schema.labels[schema.find_label(like, "like")]
        return replace(self, schema=schema.with_alternative(label, twin, float(shift)))

    def of_classes(self, classes: Iterable[int]) -> Model:
        """Return the ordinary model that takes these latent classes, numbered from 0, as one."""
        tastes = self.tastes
        assert isinstance(tastes, LatentClasses)
        family = "NestedLogit" if len(self.nesting.nests) > 1 else "MNLogit"
        return replace(
            self,
            family="MixedLogit" if tastes.is_simulated else family,
            schema=self.schema.without_membership(),
            tastes=tastes.within,
            parameters=class_parameters(
                self.parameters, self.schema, self.nesting, tastes, classes
            ),
            history=self.history if tastes.is_simulated else None,
            shift_slopes={},
        )

    def _estimable_as_one(self, classes: Iterable[int]) -> Model:
        """Do as `of_classes`, with a scale of 1 if what set the unit does not hold in them all."""
        model = self.of_classes(classes)
        if sets_unit(parameters := model.parameters):
            return model
        return replace(model, parameters=parameters.with_fixed({parameters.overall: 1.0}))

    @cached_property
    def pooled(self) -> Model:
        """The model with any latent classes as one."""
        if not self.tastes.has_classes:
            return self
        return self._estimable_as_one(range(self.tastes.n_classes))

    # The likelihood.

    def likelihood(self, centres: Floats) -> Likelihood:
        """Return the likelihood that reads the variables less their `Centring.centres`."""
        return build_likelihood(self.schema, self.parameters, self.tastes, self.nesting, centres)

    @cached_property
    def problem(self) -> Problem:
        """The likelihood of the data, ready for the search. An unidentified model is refused."""
        middles = self.counts.sums / self.counts.n_cases
        centring = choose_centring(self.schema, self.parameters, self.tastes, middles)
        problem = _unmeasured_problem(self, centring)
        if not self.tastes.has_classes:
            return identified(problem, self.schema)

        def as_one(classes: Iterable[int]) -> Problem:
            model = self._estimable_as_one(classes)
            of_one_class = centring.of_first_class(len(self.schema.labels))
            return identified(_unmeasured_problem(model, of_one_class), model.schema)

        return identified_classes(problem, lambda c: self.of_classes([c]).parameters, as_one)

    def checked(self, params: ArrayLike) -> Floats:
        """Return the full vector for some estimated parameters, if they are valid."""
        full = self.parameters.full(params)
        if not self.parameters.is_valid(full):
            raise ValueError(
                "params must be finite, with positive scales and weights that lie on the simplex."
            )
        return full

    def _centred(self, params: ArrayLike) -> tuple[Floats, Floats]:
        """Return the vector that the likelihood reads, and its derivative in ``params``."""
        full, centring = self.checked(params), self.problem.centring
        return centring.apply(full), centring.apply(self.parameters.affine[1])

    def loglike(self, params: ArrayLike, order: int) -> Sums:
        """Return the log-likelihood with its first ``order`` derivatives in ``params``."""
        return evaluate(self.problem.likelihood, self.problem.source, *self._centred(params), order)

    def by_observation(self, params: ArrayLike, order: int) -> Floats | Table:
        """Return each observation's log-likelihood as one column, or with ``order`` 1 its score.

        That is an array, or a lazy table if the data are in Dask.
        """
        vector, basis = self._centred(params)
        point, data = self.problem.likelihood.at(vector, nonzero_rows(basis)), self.data_at_hand
        if order:
            table = data.by_observation(partial(case_scores, point, basis[point.rows]))
        else:
            table = data.by_observation(partial(_case_loglikes, point))
        # statsmodels writes to the scores that it is given.
        return table.to_numpy(copy=True) if data.in_memory else table

    def frequencies(self) -> Floats:
        """Return the frequency weight of each row of `by_observation`."""
        data, roles = self.data, self.schema.roles
        if roles.freq_weights is None or data is None or not data.in_memory:
            # So that hasattr is False, which is how statsmodels asks.
            raise AttributeError("The model has no frequency weights in memory.")
        by_case = pd.Series(data.whole.rows.weight(roles.freq_weights))
        if roles.panel is None:
            return by_case.to_numpy()
        return by_case.groupby(data.whole.choosers[0]).first().to_numpy()

    # Saving.

    def check_removable(self) -> None:
        """Refuse to let go of the data, if the answers are conditional on some of them."""
        if self.history is not None:
            raise ValueError(
                "These results answer given some choosers' choices, so they cannot let go of the "
                "data. Remove it from the fit itself, and call given_choices(data) when needed."
            )

    def to_state(self, remove_data: bool, columns: Sequence[ColumnName] = ()) -> State:
        """Return the saved form. The table keeps ``columns`` beside those that the model uses."""
        if remove_data:
            self.check_removable()
        data = None if remove_data else self.data
        # The history is saved as False if there is none, and as True if it is the fit's own table.
        history: bool | UsedColumns = self.history is not None
        if self.history is not None and self.history is not data:
            history = UsedColumns(self.history.whole.table, self.history.schema.used_columns())
        return {
            "class": self.family,
            "spec": self.schema.to_state(),
            **({"table": None, "partitions": None} if data is None else data.to_state(columns)),
            "nesting": self.nesting.to_state(),
            "mixing": self.tastes.to_state(),
            "parameters": self.parameters.to_state(),
            "tally": self.counts.to_state(),
            "numeraire": self.numeraire,
            "history": history,
            "notes": self.notes,
            "shift_slopes": self.shift_slopes,
        }

    @classmethod
    def from_state(cls, state: State) -> Model:
        """Rebuild a model from `to_state`. The keys are those of the saved format."""
        schema, nesting = Schema.from_state(state["spec"]), Nesting.from_state(state["nesting"])
        tastes = tastes_from_state(schema.n_coefficients, state["mixing"])
        data = dataset_from_state(state, replace(schema, added={}), tastes.block_points)
        saved_history = state.get("history", False)
        if isinstance(saved_history, bool):
            history = data if saved_history else None
        else:
            unweighted = replace(schema.unweighted(), kept_columns=[])
            history = Dataset(unweighted, saved_history, tastes.block_points)
        return cls(
            family=state["class"],
            schema=schema,
            tastes=tastes,
            nesting=nesting,
            parameters=parameters_from_state(state["parameters"], schema, nesting, tastes),
            numeraire=state["numeraire"],
            counts=SampleCounts.from_state(state["tally"]),
            notes=state["notes"],
            data=data,
            history=history,
            shift_slopes=state.get("shift_slopes", {}),
        )


def _unmeasured_problem(model: Model, centring: Centring) -> Problem:
    """Return a model's problem without its design's moments, which identification measures."""
    likelihood, counts = model.likelihood(centring.centres), model.counts
    return Problem(
        likelihood=likelihood,
        source=model.data_at_hand.source(1),
        counts=counts,
        parameters=model.parameters,
        centring=centring,
        has_repeats=model.schema.roles.in_stages or counts.n_choosers < counts.n_cases,
        moments=DesignMoments(np.empty((0, 0))),
    )


def _case_loglikes(point: Evaluation, block: Block) -> Floats:
    """Return the weighted log-likelihood as (case, 1). A panel's stands on one of its cases."""
    terms = point.contributions(block, order=0)
    by_case = np.bincount(terms.case, terms.weights * terms.log_p, len(block.cases))
    return by_case.astype(float)[:, None]

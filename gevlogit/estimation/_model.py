"""A model: its four parts, its parameters and its data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gevlogit._errors import DataError, show
from gevlogit._findings import Note
from gevlogit._storage._carried import Carried, Trimmed
from gevlogit._types import Floats, Ints
from gevlogit.data._block import Block
from gevlogit.data._dataset import Dataset
from gevlogit.data._ids import id_columns
from gevlogit.data._partitions import Partitions
from gevlogit.data._partitions._pickling import UsedColumns
from gevlogit.data._schema import Schema
from gevlogit.data._tally import Tally
from gevlogit.data._values import plain
from gevlogit.estimation._class_problem import class_problem
from gevlogit.estimation._coordinates import Centring, choose_centring, evaluate, moved
from gevlogit.estimation._covariance import case_scores
from gevlogit.estimation._identification import identified
from gevlogit.estimation._latent import LatentLikelihood
from gevlogit.estimation._likelihood import Evaluation, Likelihood, Sums
from gevlogit.estimation._problem import Problem
from gevlogit.estimation._simulated import likelihood_of
from gevlogit.specification._class_parameters import class_parameters
from gevlogit.specification._curvature import Curvature
from gevlogit.specification._latent_classes import LatentClasses, tastes_from_state
from gevlogit.specification._names import coefficient_terms, constant_entries
from gevlogit.specification._nesting import Nesting
from gevlogit.specification._parameters import Parameters
from gevlogit.specification._tastes import Tastes
from gevlogit.specification._unit import sets_unit

#: A table in memory, or a Dask DataFrame.
Data = Dataset | Partitions


@dataclass(frozen=True, eq=False)
class Model:
    """``schema`` says how a table gives utility's design and the response."""

    #: The name of the public class.
    family: str
    schema: Schema
    tastes: Tastes
    nesting: Nesting
    parameters: Parameters
    numeraire: str | None
    tally: Tally
    notes: list[Note]
    data: Data | None
    #: The choices on which the answers for known choosers are conditional, if any.
    history: Dataset | None = None
    #: For each added alternative whose shift was calibrated, that shift's gradient in the full
    #: vector, through which it shares in the sampling error of the estimates.
    shift_slopes: dict[Any, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        roles = self.schema.roles
        if roles.in_stages and len(self.nesting.nests) > 1:
            raise ValueError(
                f"{roles.response_option} holds only without nests: with them, later choices are "
                "not independent of the first. Use MNLogit, or MixedLogit with random constants "
                "for the correlation; or fit the best choices alone."
            )

    def without_data(self) -> Model:
        return replace(self, data=None)

    def for_distributions(self) -> Model:
        tastes = self.tastes.for_distributions()
        return self if tastes.n_points == self.tastes.n_points else replace(self, tastes=tastes)

    def with_alternative(self, label: Any, like: Any, shift: float) -> Model:
        schema, label = self.schema, plain(label)
        if label in schema.labels or label in schema.added:
            raise DataError(
                f"{show(label)} is already an alternative. Give the new one its own label."
            )
        if not np.isfinite(shift):
            raise ValueError(f"shift must be a finite number, not {shift!r}.")
        twin = schema.labels[schema.find_label(like, "like")]
        return replace(self, schema=schema.with_alternative(label, twin, float(shift)))

    @property
    def unit(self) -> int:
        """The entry of the scale that utility is measured against: δ, unless that plays no part."""
        overall = self.parameters.overall
        if not self.nesting.apart:
            return overall
        tops = [overall + nest.scale for nest in self.nesting.nests if nest.parent == 0]
        return next((k for k in tops if k in self.parameters.fixed), tops[0])

    @property
    def data_at_hand(self) -> Data:
        if self.data is None:
            raise DataError(
                "This result holds no data: it was saved with remove_data=True or from a Dask "
                "fit. Pass a table where the call takes one (for welfare, the baseline as "
                "data=), or fit the model again."
            )
        return self.data

    @cached_property
    def problem(self) -> Problem:
        """The likelihood of the data. An unidentified model is refused here."""
        means = self.tally.sums / self.tally.n_cases
        return self.problem_with(choose_centring(self.schema, self.parameters, self.tastes, means))

    def problem_with(self, centring: Centring) -> Problem:
        likelihood = self.likelihood(centring.centres)
        source = self.data_at_hand.source(likelihood.threads)
        problem = Problem(
            likelihood, source, self.parameters, centring, np.empty((0, 0)), self.tally
        )
        problem.has_repeats = (
            self.schema.roles.in_stages or self.tally.n_choosers < self.tally.n_cases
        )
        if self.tastes.has_classes:
            one = centring.of_first_class(len(self.schema.labels))
            return class_problem(problem, lambda some: self._on_its_own(some).problem_with(one))
        return identified(problem, self.schema.n_generic, constant_entries(self.schema))

    def of_classes(self, classes: Iterable[int]) -> Model:
        """The ordinary model that takes these latent classes, numbered from 0, as one."""
        tastes = self.tastes
        assert isinstance(tastes, LatentClasses)
        plain = "NestedLogit" if len(self.nesting.nests) > 1 else "MNLogit"
        return replace(
            self,
            family="MixedLogit" if tastes.is_simulated else plain,
            schema=self.schema.without_membership(),
            tastes=tastes.within,
            parameters=class_parameters(self.parameters, tastes, classes),
            history=self.history if tastes.is_simulated else None,
            shift_slopes={},
        )

    def _on_its_own(self, classes: Iterable[int]) -> Model:
        """`of_classes`, with a scale of 1 if what set the unit does not hold in all of them."""
        model = self.of_classes(classes)
        if sets_unit(parameters := model.parameters):
            return model
        return replace(model, parameters=parameters.with_fixed({parameters.overall: 1.0}))

    @cached_property
    def pooled(self) -> Model:
        """With any latent classes as one."""
        return (
            self._on_its_own(range(len(self.tastes.class_entries)))
            if self.tastes.has_classes
            else self
        )

    def likelihood(self, centres: Floats) -> Likelihood:
        curvature = Curvature.of(self.schema, self.parameters)
        rest = self.nesting, len(self.schema.labels), centres, curvature
        if isinstance(self.tastes, LatentClasses):
            return LatentLikelihood(self.tastes, *rest)
        return likelihood_of(self.tastes, *rest)

    @cached_property
    def nonlinear_entries(self) -> list[Ints]:
        """In the full vector, the parameters inside terms, and then those of a case's scale."""
        entries = np.array(list(self.parameters.starts), dtype=np.intp)
        return np.split(entries, [len(self.schema.nonlinear)])

    @property
    def terms(self) -> dict[str, list[int]]:
        """For each term of the formula, its positions among the free and the implied."""
        tastes, plain = self.tastes, coefficient_terms(self.schema)
        terms = {
            k: term for own in tastes.class_entries for k, term in zip(own, plain, strict=False)
        }
        of_membership = [f"class:{column.term}" for column in self.schema.membership.columns]
        for own in tastes.membership_entries:
            terms.update(zip(own[1:], of_membership, strict=True))
        found: dict[str, list[int]] = {}
        for position, k in enumerate(self.parameters.varying):
            if k in terms:
                found.setdefault(str(terms[k]), []).append(position)
        return found

    def checked(self, params: Any) -> Floats:
        """The full vector for some estimated parameters."""
        full = self.parameters.full(params)
        if not self.parameters.is_valid(full):
            raise ValueError(
                "params must be finite, with positive scales and weights that lie on the simplex."
            )
        return full

    def _centred(self, params: Any) -> tuple[Floats, Floats]:
        """The vector that the likelihood reads, and its derivative in ``params``."""
        full, centring = self.checked(params), self.problem.centring
        return centring.apply(full), centring.apply(self.parameters.affine[1])

    def loglike(self, params: Any, order: int) -> Sums:
        """With its first ``order`` derivatives."""
        return evaluate(self.problem.likelihood, self.problem.source, *self._centred(params), order)

    def by_observation(self, params: Any, order: int) -> Any:
        """Each observation's term of the log-likelihood, as one column, or else of its gradient."""
        inner, basis = self._centred(params)
        point, data = self.problem.likelihood.at(inner, moved(basis)), self.data_at_hand
        found = data.by_case(
            partial(case_scores, point, basis[point.rows]) if order else partial(_case_log_p, point)
        )
        if isinstance(data, Partitions):
            return found
        if self.schema.roles.panel is not None:
            found = found.groupby(data.choosers[0]).sum()
        # statsmodels writes to the scores that it is given.
        return found.to_numpy(copy=True)

    def frequencies(self) -> Floats:
        """The frequency weight of each row of `by_observation`."""
        data, name = self.data, self.schema.roles.freq_weights
        if name is None or not isinstance(data, Dataset):
            # So that hasattr is False, which is how statsmodels asks.
            raise AttributeError("The model has no frequency weights in memory.")
        by_case = pd.Series(data.rows.weight(name))
        if self.schema.roles.panel is None:
            return by_case.to_numpy()
        return by_case.groupby(data.choosers[0]).first().to_numpy()

    def to_state(self, remove_data: bool, columns: Sequence[Any] = ()) -> dict[str, Any]:
        """``columns`` are kept beside those that the model uses."""
        data = None if remove_data else self.data
        table = partitions = None
        if isinstance(data, Dataset):
            table = Trimmed(
                data.table, [*self.schema.used_columns(), *columns, *id_columns(columns)]
            )
        elif data is not None:
            partitions = Carried(
                (UsedColumns(data.frame, [*data.columns, *id_columns(columns)]), data.columns)
            )
        return {
            "class": self.family,
            "spec": self.schema.to_state(remove_data or self.data is None),
            "table": table,
            "partitions": partitions,
            "nesting": self.nesting.to_state(),
            "mixing": self.tastes.to_state(),
            "parameters": self.parameters.to_state(),
            "tally": self.tally.to_state(),
            "numeraire": self.numeraire,
            "history": self._history_state(remove_data),
            "notes": self.notes,
            "shift_slopes": self.shift_slopes,
        }

    def check_removable(self) -> None:
        if self.history is not None:
            raise ValueError(
                "These results answer given some choosers' choices, so they cannot let go of the "
                "data. Remove it from the fit itself, and call given_choices(data) when needed."
            )

    def _history_state(self, remove_data: bool) -> Any:
        """True stands for the fit's own table."""
        if remove_data:
            self.check_removable()
        if self.history is None or self.history is self.data:
            return self.history is not None
        return Trimmed(self.history.table, self.history.schema.used_columns())

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Model:
        schema = Schema.from_state(state["spec"])
        tastes = tastes_from_state(schema.n_coefficients, state["mixing"])
        data: Data | None = None
        draws = tastes.block_points
        if state["table"] is not None:
            data = Dataset(replace(schema, added={}), state["table"], draws)
        elif state.get("partitions") is not None:
            data = Partitions(
                replace(schema, added={}), state["partitions"][0], state["partitions"][1], draws
            )
        history = state.get("history", False)
        if isinstance(history, bool):
            history = data if history else None
        else:
            history = Dataset(replace(schema.unweighted(), kept_columns=[]), history, draws)
        return cls(
            state["class"],
            schema,
            tastes,
            Nesting.from_state(state["nesting"]),
            Parameters(**state["parameters"]),
            state["numeraire"],
            Tally.from_state(state["tally"]),
            state["notes"],
            data,
            history,
            state.get("shift_slopes", {}),
        )


def _case_log_p(point: Evaluation, block: Block) -> Floats:
    units = point.units(block)
    return np.bincount(units.case, units.weights * units.log_p, len(block.cases)).astype(float)[
        :, None
    ]

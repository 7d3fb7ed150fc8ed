"""What effects ask of a whole table, put to each of its partitions and then settled for all.

`Covariates.ask` gives a partition these answers in place of its own, and fails on any question
that has not been settled here.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gevlogit.data._values import Levels
from gevlogit.effects._changes import is_count
from gevlogit.effects._covariates import (
    Answers,
    Covariates,
    Question,
    is_steady,
    labels_seen,
)
from gevlogit.effects._fillers import is_binary
from gevlogit.prediction._column_response import utility_columns
from gevlogit.prediction._population import Population
from gevlogit.prediction._scenario import Scenario

Merges = Mapping[Question, Callable[[list[Any]], Any]]


def _all_levels(found: list[Levels | None]) -> Levels | None:
    known = [levels for levels in found if levels is not None]
    return Levels.merged(known) if known else None


#: Of each column of the formula.
_OF_COLUMNS: Merges = {is_steady: all, labels_seen: _all_levels}
#: Of the numbers that move. These rest on the answers above.
_OF_MOVES: Merges = {is_binary: all, is_count: all}


def _answers(
    merges: Merges, columns: Sequence[Any], known: Answers, scenario: Scenario
) -> dict[tuple[Question, Any], tuple[Any, Any]]:
    """A partition's own answers, each with whether utility reads the column there at all."""
    covariates, among = Covariates.of(scenario, known), scenario.schema.read_among()
    return {
        (question, name): (question(covariates, name), covariates.among(among.get(name)).any())
        for name in columns
        for question in merges
    }


def _settled(population: Population, merges: Merges, columns: list[Any], known: Answers) -> Answers:
    parts = population.scenarios.map(partial(_answers, merges, columns, known)) if columns else [{}]
    settled = dict(known)
    for key in parts[0]:
        # Where no row reads a column, it holds only fillers.
        found = [part[key] for part in parts]
        heard = [answer for answer, is_read in found if is_read] or [found[0][0]]
        settled[key] = merges[key[0]](heard)
    return settled


def describe(population: Population) -> Covariates:
    """Covariates that can say what kind each column is. Those of partitions have no entries."""
    if population.whole is not None:
        return Covariates.of(population.whole)
    schema, none = population.model.schema, np.empty(0, dtype=np.intp)
    answers = _settled(population, _OF_COLUMNS, utility_columns(schema), {})
    return Covariates(schema, {}.__getitem__, none, case=none, whole=answers)


def settle_moves(population: Population, described: Covariates, columns: list[Any]) -> Answers:
    """All that partitions must know to move some columns."""
    numeric = [name for name in columns if described.levels(name) is None]
    return _settled(population, _OF_MOVES, numeric, described.whole or {})

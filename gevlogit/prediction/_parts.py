"""The one way to add something up over a table, whether it is in memory or in partitions."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Generic, TypeVar

from gevlogit._findings import Held, holding
from gevlogit.data._partitions import each

T = TypeVar("T")
U = TypeVar("U")


class Parts(Generic[T]):
    """Something made of each part of a table. A function that gives None leaves its part out."""

    def then(self, function: Callable[[T], U | None]) -> Parts[U]:
        """The parts that a function makes of these."""
        raise NotImplementedError

    def map(self, function: Callable[[T], U | None]) -> list[U]:
        """A function's answers, in the order of the parts."""
        raise NotImplementedError

    def first(self, function: Callable[[T], U | None]) -> U:
        """The answer of one part, for a question that all would answer alike."""
        return self.map(function)[0]

    def total(self, function: Callable[[T], U | None]) -> U:
        return reduce(operator.add, self.map(function))


class OnePart(Parts[T]):
    """A table in memory. What is made of it is made at once, and kept."""

    def __init__(self, value: T) -> None:
        self.value = value

    def then(self, function: Callable[[T], U | None]) -> OnePart[U]:
        (found,) = self.map(function)
        return OnePart(found)

    def map(self, function: Callable[[T], U | None]) -> list[U]:
        found = function(self.value)
        return [] if found is None else [found]


class ManyParts(Parts[T]):
    """Delayed pieces, of which the parts are made afresh on the workers in each pass."""

    def __init__(
        self,
        pieces: list[Any],
        steps: tuple[Callable[[Any], Any], ...] = (),
        warned: set[Any] | None = None,
    ) -> None:
        self.pieces, self._steps = pieces, steps
        self._warned = set() if warned is None else warned

    def then(self, function: Callable[[T], U | None]) -> ManyParts[U]:
        return ManyParts(self.pieces, (*self._steps, function), self._warned)

    def task(self, function: Callable[[T], U | None]) -> Callable[[Any], U | None]:
        """What takes a piece to the function's answer."""
        return partial(_through, (*self._steps, function))

    def map(self, function: Callable[[T], U | None]) -> list[U]:
        return self._run(function, self.pieces)

    def first(self, function: Callable[[T], U | None]) -> U:
        return next(found for piece in self.pieces for found in self._run(function, [piece]))

    def _run(self, function: Callable[[T], U | None], pieces: list[Any]) -> list[U]:
        answers = each(partial(_with_warnings, self.task(function)), pieces)
        for finding, details in (pair for _, held in answers for pair in held):
            # Several partitions, and several passes, may hand back the same one.
            if (finding, details) not in self._warned:
                self._warned.add((finding, details))
                finding.warn(details)
        return [found for found, _ in answers if found is not None]


def _through(steps: tuple[Callable[[Any], Any], ...], value: Any) -> Any:
    for step in steps:
        value = None if value is None else step(value)
    return value


def _with_warnings(task: Callable[[Any], Any], piece: Any) -> tuple[Any, Held]:
    with holding() as held:
        return task(piece), held

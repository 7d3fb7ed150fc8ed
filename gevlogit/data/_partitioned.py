"""The one way to compute anything over a table: map, merge, finish.

A table is a sequence of partitions, each of whole cases. A fit or an answer maps a function over
them, merges what comes back, and finishes on the merged value. A table in memory is the special
case of one partition that is kept, so it needs no code of its own. The general case is in
`gevlogit.data._dask`.

`Partitioned` holds any value for each partition. `Source` holds blocks, for the likelihood.
"""

from __future__ import annotations

import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import Generic, TypeVar

import numpy as np

from gevlogit._errors import DataError
from gevlogit._types import Table
from gevlogit.data._block import Block

T = TypeVar("T")
U = TypeVar("U")

#: Cases in the part of a large sample that gives the starting values.
PILOT_CASES = 5_000
#: A case of more alternatives than this costs more and tells more, so a pilot takes fewer of them.
_MANY_SLOTS = 100
#: But it takes at least this share of `PILOT_CASES`, and so many cases for each coefficient.
_LEAST_PILOT_SHARE = 0.15
_CASES_PER_COEFFICIENT = 50
#: A pilot pays only in a sample so many times as large.
_PILOTS_IN_SAMPLE = 4
#: Up to this share of the sample, it may have more cases than it needs, so as to take whole blocks.
_CHEAP_PILOT = 1 / 16
#: The most threads that share out blocks, unless the user asks for more.
_MOST_THREADS = 8


class Partitioned(ABC, Generic[T]):
    """A value for each partition of a table, such as its rows or its scenario.

    A function that returns None for a partition leaves that partition out. Functions may be sent
    to other processes, so they should hold no table.
    """

    #: Whether there is one partition, which is kept. If not, each pass reads the table again.
    in_memory: bool

    @abstractmethod
    def then(self, function: Callable[[T], U | None]) -> Partitioned[U]:
        """Apply a function to each value, and keep the results partitioned."""

    @abstractmethod
    def map(self, function: Callable[[T], U | None]) -> list[U]:
        """Return a function's result for each partition, in the table's order."""

    @abstractmethod
    def in_turn(self, function: Callable[[T], U | None]) -> Iterator[U]:
        """Yield the results of `map`, reading a partition only when its result is asked for."""

    @abstractmethod
    def by_case(self, function: Callable[[T], Table]) -> Table:
        """Join the Series or DataFrames, indexed by case, that a function gives.

        The result is a pandas object for a table in memory, and otherwise a lazy one of Dask's.
        """

    @abstractmethod
    def by_row(self, function: Callable[[T], Table]) -> Table:
        """Do as `by_case` does, for a Series that has a value for each of a partition's rows."""

    @property
    def whole(self) -> T:
        """The one value of a table in memory. Any other table is refused."""
        raise needs_memory()

    def first(self, function: Callable[[T], U | None]) -> U:
        """Return the result for one partition, to a question that all would answer alike."""
        return next(self.in_turn(function))

    def total(self, function: Callable[[T], U | None]) -> U:
        """Add up a function's results, in an order that does not depend on scheduling."""
        return reduce(operator.add, self.map(function))


def needs_memory(what: str = "This call") -> DataError:
    """Make the refusal of a Dask DataFrame, where ``what`` cannot work partition by partition."""
    return DataError(
        f"{what} needs a table in memory. Call .compute() on the Dask DataFrame, or pass a sample "
        "of whole cases as a pandas table."
    )


class InMemory(Partitioned[T]):
    """The one partition of a table in memory. What `then` makes of it is made at once, and kept."""

    in_memory = True

    def __init__(self, value: T) -> None:
        self._value = value

    @property
    def whole(self) -> T:
        return self._value

    def then(self, function: Callable[[T], U | None]) -> InMemory[U]:
        (value,) = self.map(function)
        return InMemory(value)

    def map(self, function: Callable[[T], U | None]) -> list[U]:
        result = function(self._value)
        return [] if result is None else [result]

    def in_turn(self, function: Callable[[T], U | None]) -> Iterator[U]:
        return iter(self.map(function))

    def by_case(self, function: Callable[[T], Table]) -> Table:
        return function(self._value)

    by_row = by_case


class Source:
    """The blocks of a sample, over which the likelihood and its derivatives are added up.

    ``threads`` share out the blocks of one partition. If there is a ``change``, functions see each
    block as it returns it.
    """

    def __init__(
        self,
        partitions: Partitioned[list[Block]],
        threads: int = 1,
        change: Callable[[Block], Block] | None = None,
    ) -> None:
        self._partitions, self.threads, self._change = partitions, threads, change

    @staticmethod
    def of(blocks: list[Block], threads: int = 1) -> Source:
        """Make the source of some blocks in memory."""
        return Source(InMemory(blocks), threads)

    @property
    def in_memory(self) -> bool:
        """Whether the blocks are kept. If not, each pass reads the table again."""
        return self._partitions.in_memory

    @property
    def blocks(self) -> list[Block]:
        """All the blocks, which must be in memory."""
        blocks = self._partitions.whole
        return blocks if self._change is None else list(map(self._change, blocks))

    def __iter__(self) -> Iterator[Block]:
        """Fetch the blocks a partition at a time, for a search that should end in the first."""
        for blocks in self._partitions.in_turn(list):
            yield from blocks if self._change is None else map(self._change, blocks)

    def changed(self, change: Callable[[Block], Block]) -> Source:
        """Return the source of these blocks, each as ``change`` returns it. None is kept."""
        return Source(self._partitions, self.threads, self._after_change(change))

    def _after_change(self, function: Callable[[Block], T]) -> Callable[[Block], T]:
        return function if self._change is None else partial(_composed, function, self._change)

    def map(self, function: Callable[[Block], T]) -> list[T]:
        """Return a function's result for each block, in the table's order."""
        task = partial(_list_over, self._after_change(function), self.threads)
        return [result for results in self._partitions.map(task) for result in results]

    def total(self, function: Callable[[Block], T]) -> T:
        """Add up a function's results, in an order that does not depend on scheduling."""
        task = partial(_total_over, self._after_change(function), self.threads)
        return self._partitions.total(task)

    def pilot(self) -> Source | None:
        """Return a part of a large sample, in memory; None if the sample is not large."""
        if self._change is not None:
            return None
        blocks = self.blocks
        n_cases, needed = sum(len(block.cases) for block in blocks), _pilot_cases(blocks[0])
        if n_cases < _PILOTS_IN_SAMPLE * needed or len(blocks) < 2:
            return None
        count = max(round(needed / n_cases * len(blocks)), 2)
        evenly_spaced = ((np.arange(count) + 0.5) * len(blocks) / count).astype(int)
        most = math.ceil(max(needed, _CHEAP_PILOT * n_cases) / count)
        return Source.of([_first_cases(blocks[k], most) for k in evenly_spaced], self.threads)


def _first_cases(block: Block, count: int) -> Block:
    """Return about ``count`` cases of a block, from its start. A block of few more is not cut."""
    return block.take(np.arange(count)) if 2 * len(block.cases) > 3 * count else block


def _pilot_cases(block: Block) -> float:
    """Return about how many cases a pilot takes, in a sample whose blocks are like this one."""
    n_generic, n_slots, _ = block.generic.shape
    n_coefficients = n_generic + n_slots * (len(block.chooser) + len(block.specific))
    share = max(_MANY_SLOTS / n_slots, _LEAST_PILOT_SHARE)
    return min(max(share * PILOT_CASES, _CASES_PER_COEFFICIENT * n_coefficients), PILOT_CASES)


def usable_cores() -> int:
    """Count the cores that this process may use, up to `_MOST_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


def _composed(function: Callable[[Block], T], change: Callable[[Block], Block], block: Block) -> T:
    return function(change(block))


def _list_over(function: Callable[[Block], T], threads: int, blocks: list[Block]) -> list[T]:
    return list(_results(function, threads, blocks))


def _total_over(function: Callable[[Block], T], threads: int, blocks: list[Block]) -> T:
    return reduce(operator.add, _results(function, threads, blocks))


def _results(function: Callable[[Block], T], threads: int, blocks: list[Block]) -> Iterator[T]:
    """Yield a function's result for each block, in order, on threads that get two blocks each."""
    threads = min(threads, len(blocks) // 2)
    if threads < 2:
        yield from map(function, blocks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, blocks)
    finally:
        # On Ctrl-C, wait only for the blocks under way.
        pool.shutdown(cancel_futures=True)

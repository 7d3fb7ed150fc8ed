"""Where blocks come from, and how a function is run over all of them."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from typing import Protocol, TypeVar

import numpy as np

from gevlogit.data._block import Block

T = TypeVar("T")

#: Cases in the part of a large sample that gives the starting values.
PILOT_CASES = 5_000
_MOST_THREADS = 8


class Source(Protocol):
    def total(self, function: Callable[[Block], T]) -> T:
        """The sum over blocks, added in one fixed order so that it never depends on scheduling."""

    def pilot(self) -> Source | None:
        """A small part of a large sample; None if the sample is not large."""


@dataclass
class MappedSource:
    """Another source's blocks, each as ``change`` returns it."""

    source: Source
    change: Callable[[Block], Block]

    def total(self, function: Callable[[Block], T]) -> T:
        return self.source.total(partial(_on_changed, function, self.change))

    def pilot(self) -> None:
        return None


def _on_changed(
    function: Callable[[Block], T], change: Callable[[Block], Block], block: Block
) -> T:
    return function(change(block))


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_THREADS)


class LocalSource:
    def __init__(self, blocks: list[Block], threads: int = 1) -> None:
        self.blocks, self.threads = blocks, threads

    def each(self, function: Callable[[Block], T]) -> Iterator[T]:
        threads = min(self.threads, len(self.blocks) // 2)
        if threads < 2:
            yield from map(function, self.blocks)
            return
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(function, self.blocks)
        finally:
            # On Ctrl-C, wait only for the blocks under way.
            pool.shutdown(cancel_futures=True)

    def total(self, function: Callable[[Block], T]) -> T:
        return reduce(operator.add, self.each(function))

    def pilot(self) -> LocalSource | None:
        share = PILOT_CASES / sum(len(block.cases) for block in self.blocks)
        count = max(round(share * len(self.blocks)), 2)
        if 4 * count > len(self.blocks):
            return None
        picks = ((np.arange(count) + 0.5) * len(self.blocks) / count).astype(int)
        return LocalSource([self.blocks[k] for k in picks], self.threads)

"""Cache-sized blocks of whole cases, laid out (variable, slot, case) for the likelihood."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gevlogit._limits import check_cells
from gevlogit._types import Bools, Floats, Ints
from gevlogit.data._curved import curved_inputs
from gevlogit.data._memo import Memo
from gevlogit.data._response import NEVER, Choices, Stages
from gevlogit.data._sample import Sample

T = TypeVar("T")

#: Numbers in a block's largest working array.
BLOCK_CELLS = 300_000
_ROUNDING = 1e-14
#: A block is sized for this share of a mixed logit's draws, but at least so many of them.
_SHARE_OF_DRAWS, _LEAST_DRAWS = 8, 32
_BY_CASE = (
    "cases", "generic", "chooser", "specific", "labels", "frequency", "importance", "panel",
    "signs", "inputs", "scale", "membership", "shifts",
)  # fmt: skip
_DESIGN = ("generic", "chooser", "specific", "labels", "absent", "choices", "panel", "signs")


@dataclass
class Block:
    """Attributes are differences from one chosen row's, so their level costs no precision."""

    #: The sample's cases that the block holds.
    cases: Ints
    generic: Floats
    #: (variable, case): constants and chooser variables are never expanded by alternative.
    chooser: Floats
    specific: Floats
    #: Each slot's label, or None where slots are labels.
    labels: Ints | None
    slot_groups: Ints
    absent: Bools | None
    choices: Choices
    frequency: Floats | None
    importance: Floats | None
    #: Each case's chooser, counted over the whole sample, for a model with random coefficients.
    panel: Ints | None
    #: Whether all the choices of one of the sample's cases are one observation, as shares are.
    #: Choices made in turn each have a case of the block, and follow one another.
    pooled: bool = False
    #: −1 for a case in which the worst is chosen, and otherwise 1; None if there is none.
    signs: Floats | None = None
    #: (input, slot, case): what the columns with parameters inside are computed from.
    inputs: Floats | None = None
    #: (variable, case): those of the case's scale.
    scale: Floats | None = None
    #: (variable, case): those of class membership.
    membership: Floats | None = None
    #: (slot, case): a known part of utility, as an alternative added after the fit has.
    shifts: Floats | None = None
    _memo: Memo = field(default_factory=Memo, repr=False, compare=False)

    def derived(self, key: Hashable, make: Callable[[], T]) -> T:
        """What follows from the linear design and the choices, kept while those are the same.

        A copy with other weights shares it. Threads that both make it make the same.
        """
        parts = [getattr(self, name) for name in _DESIGN]
        kept = self._memo.get(key)
        if kept is None or any(a is not b for a, b in zip(kept[0], parts, strict=True)):
            kept = self._memo[key] = parts, make()
        return kept[1]

    def split(self, size: int) -> list[Block]:
        """Runs of about ``size`` cases, in order, that never part a chooser's."""
        n, choices = len(self.cases), self.choices
        if n <= size:
            return [self]
        assert self.panel is not None
        firsts = np.flatnonzero(np.append(True, self.panel[1:] != self.panel[:-1]))
        edges = np.unique(firsts[np.searchsorted(firsts, np.arange(0, n, size), "right") - 1])
        arrays = {name: getattr(self, name) for name in (*_BY_CASE, "absent")}
        parts = []
        for a, b in itertools.pairwise([*edges.tolist(), n]):
            own = slice(*np.searchsorted(choices.case, [a, b]))
            count = None if choices.count is None else choices.count[own]
            cut = {name: x[..., a:b].copy() for name, x in arrays.items() if x is not None}
            made = Choices(choices.case[own] - a, choices.slot[own], count)
            parts.append(replace(self, **cut, choices=made, _memo=Memo()))
        return parts

    def take(self, cases: Ints, choices: Choices, gone: Bools) -> Block:
        """Some of its cases, which may repeat, with other choices and without some slots."""
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _BY_CASE}
        arrays = {name: a.take(cases, axis=-1) for name, a in arrays.items() if a is not None}
        absent = gone if self.absent is None else gone | self.absent[:, cases]
        return replace(self, **arrays, absent=absent, choices=choices, _memo=Memo())

    def part(self, kept: Bools) -> Block:
        """The cases that are marked, with their choices."""
        choices, stays = self.choices, kept[self.choices.case]
        count = None if choices.count is None else choices.count[stays]
        made = Choices((np.cumsum(kept) - 1)[choices.case[stays]], choices.slot[stays], count)
        none_gone = np.zeros((self.generic.shape[1], kept.sum()), dtype=bool)
        return self.take(np.flatnonzero(kept), made, none_gone)

    @staticmethod
    def joined(blocks: list[Block], count: int) -> list[Block]:
        """Those that `part` gave, put together ``count`` at a time where their slots are alike."""
        alike: dict[Hashable, list[Block]] = {}
        for block in blocks:
            given = [getattr(block, name) is None for name in _BY_CASE]
            alike.setdefault((block.slot_groups.tobytes(), *given), []).append(block)
        return [
            _joined(parts[first : first + count])
            for parts in alike.values()
            for first in range(0, len(parts), count)
        ]

    def starts(self, cases: Ints) -> Ints:
        """Given the case of each choice or chooser, the places where an observation begins."""
        if not self.pooled:
            return np.arange(len(cases))
        return np.flatnonzero(np.diff(self.cases[cases], prepend=-1))

    def per_observation(self) -> Block:
        """With one entry for each observation, which has that observation's weights."""
        if not self.pooled:
            return self
        first = self.starts(self.choices.case)
        return replace(self, choices=Choices(self.choices.case[first], self.choices.slot[first]))

    @property
    def weights(self) -> Floats:
        """Each choice's weight in the likelihood."""
        weights = self.repeats
        return weights if self.importance is None else weights * self.importance[self.choices.case]

    @property
    def repeats(self) -> Floats:
        """How many independent choosers each choice stands for."""
        repeats = self.choices.choosers
        return repeats if self.frequency is None else repeats * self.frequency[self.choices.case]


def _joined(parts: list[Block]) -> Block:
    names = [name for name in (*_BY_CASE, "absent") if getattr(parts[0], name) is not None]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts], -1) for name in names
    }
    firsts = np.cumsum([0, *(len(part.cases) for part in parts[:-1])])
    made = [part.choices for part in parts]
    choices = Choices(
        np.concatenate([each.case + first for each, first in zip(made, firsts, strict=True)]),
        np.concatenate([each.slot for each in made]),
        None if made[0].count is None else np.concatenate([each.count for each in made]),
    )
    return replace(parts[0], **arrays, choices=choices, _memo=Memo())


def _cut(n_cases: int, size: int, panel: Ints | None) -> list[Ints]:
    """Blocks of about ``size`` cases that never split a chooser."""
    edges = np.linspace(0, n_cases, -(-n_cases // size) + 1).astype(np.intp)
    if panel is None:
        return [np.arange(a, b) for a, b in itertools.pairwise(edges)]
    order = np.argsort(panel, kind="stable")
    ranked = panel[order]
    return np.split(order, np.unique(np.searchsorted(ranked, ranked[edges[:-1]]))[1:])


def make_blocks(sample: Sample, panel: Ints | None = None, draws: int = 1) -> list[Block]:
    schema, n_slots, choices = sample.schema, sample.n_slots, sample.choices
    n_chooser, n_specific = len(schema.chooser.columns), len(schema.specific.columns)
    stages = schema.response.stages(sample)
    depth = 1 if stages is None else -(-int((stages.turn != NEVER).sum()) // sample.n_cases)
    check_cells(
        "The design",
        (sample.n_cases * depth, n_slots * (schema.n_generic + n_specific) + n_chooser),
        "Look for an id used as a factor, or pass a Dask DataFrame.",
    )
    width = schema.n_coefficients if sample.packed else schema.n_generic + n_specific
    per_case = max(n_slots * max(width, 4), schema.n_coefficients)
    if panel is not None:
        draws = max(draws // _SHARE_OF_DRAWS, min(draws, _LEAST_DRAWS))
        per_case = max(per_case, draws * max(n_slots, schema.n_coefficients))
    roles = schema.roles
    frequency, importance = (
        None if name is None else sample.rows.weight(name)
        for name in (roles.freq_weights, roles.sample_weights)
    )
    first_choice = np.searchsorted(choices.case, np.arange(sample.n_cases + 1))
    # One allocation gets huge pages, which are much faster to touch than many small ones.
    store, used = np.empty(schema.n_generic * n_slots * sample.n_cases), 0
    blocks = []
    grids: list[tuple[Ints, Ints]] = []
    for cases in _cut(
        sample.n_cases,
        max(BLOCK_CELLS // per_case // depth, 1 if panel is not None else -(-32 // depth)),
        panel,
    ):
        n = len(cases)
        sizes = first_choice[cases + 1] - first_choice[cases]
        local = np.repeat(np.arange(n), sizes)
        entries = (
            first_choice[cases][local] + np.arange(len(local)) - (np.cumsum(sizes) - sizes)[local]
        )
        grid = sample.grid.take(cases, axis=1).astype(np.intp)
        start, used = used, used + schema.n_generic * grid.size
        reference = grid[choices.slot[first_choice[cases]], np.arange(n)]
        absent = grid < 0 if grid.min() < 0 else None
        # An empty slot borrows the reference row, so that its attributes come out as zero.
        grids.append((grid if absent is None else np.where(absent, reference, grid), reference))
        count = None if choices.count is None else choices.count[entries]
        blocks.append(
            Block(
                cases=cases,
                generic=store[start:used].reshape(schema.n_generic, n_slots, n),
                chooser=np.empty((n_chooser, n)),
                specific=np.empty((n_specific, n_slots, n)),
                labels=sample.label_grid.take(cases, axis=1) if sample.packed else None,
                slot_groups=sample.slot_groups,
                absent=absent,
                choices=Choices(local, choices.slot[entries], count),
                frequency=None if frequency is None else frequency[cases],
                importance=None if importance is None else importance[cases],
                panel=None if panel is None else panel[cases],
                pooled=roles.shares or roles.in_stages,
            )
        )
    _fill(sample, blocks, grids)
    return blocks if stages is None else [_exploded(block, stages) for block in blocks]


def _exploded(block: Block, stages: Stages) -> Block:
    """A case for each stage. A later one with a single alternative left is no choice."""
    turn = stages.turn[:, block.cases]
    sizes = len(turn) if block.absent is None else (~block.absent).sum(axis=0)
    depth = np.minimum((turn != NEVER).sum(axis=0), np.maximum(sizes - 1, 1))
    case = np.repeat(np.arange(len(depth)), depth)
    stage, turn = np.arange(len(case)) - (np.cumsum(depth) - depth)[case], turn[:, case]
    found = block.take(
        case, Choices(np.arange(len(case)), (turn == stage).argmax(axis=0)), turn < stage
    )
    if stages.worst is not None:
        found.signs = np.where(stage == stages.worst, -1.0, 1.0)
    return found


def _as_run(grid: Ints) -> slice | None:
    """The rows, if they follow one another slot by slot and case by case, as in most tables."""
    n_slots, first = len(grid), grid[0, 0]
    in_order = np.arange(first, first + grid.size, n_slots) + np.arange(n_slots)[:, None]
    return slice(first, first + grid.size) if (grid == in_order).all() else None


def _fill(sample: Sample, blocks: list[Block], grids: list[tuple[Ints, Ints]]) -> None:
    schema = sample.schema
    runs = [_as_run(grid) for grid, _ in grids]
    for k, column in enumerate(sample.design(schema.generic)):
        values = np.ascontiguousarray(column)
        for block, (grid, reference), run in zip(blocks, grids, runs, strict=True):
            target, level = block.generic[k], values.take(reference)
            if run is None:
                values.take(grid, out=target, mode="wrap")
                target -= level
            else:
                np.subtract(values[run].reshape(grid.T.shape).T, level, out=target)
            # Differences that are mere rounding would pass for real variation.
            noise = _ROUNDING * np.abs(level).max()
            if np.abs(target[:, 0]).max() <= noise and np.abs(target).max() <= noise:
                target[:] = 0.0
    if schema.roles.offsets():
        offset = sample.offset()
        for block in blocks:
            block.generic[-1] = offset[:, block.cases]
    for k, values in enumerate(sample.design(schema.chooser)):
        for block in blocks:
            block.chooser[k] = values[block.cases]
    for k, values in enumerate(sample.design(schema.specific)):
        for block, (grid, _) in zip(blocks, grids, strict=True):
            block.specific[k] = values[grid]
    if schema.nonlinear:
        inputs = list(curved_inputs(sample))
        for block, (grid, _) in zip(blocks, grids, strict=True):
            block.inputs = np.empty((len(inputs), *grid.shape))
            for row, (values, by_case) in zip(block.inputs, inputs, strict=True):
                row[:] = values[block.cases if by_case else grid]
    for name, part in (("scale", schema.scale), ("membership", schema.membership)):
        if part.columns:
            variables = np.array(list(sample.design(part)))
            for block in blocks:
                setattr(block, name, variables[:, block.cases])

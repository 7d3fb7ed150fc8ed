"""Trees whose top-level nests never meet in a case, as when they are separate samples."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from gevlogit.data._block import Block
from gevlogit.data._source import Source
from gevlogit.specification._nesting import Nesting


def _meetings(nesting: Nesting, block: Block) -> int:
    groups = block.slot_groups
    offered = np.ones((len(groups), 1), dtype=bool) if block.absent is None else ~block.absent
    return int(nesting.meetings(groups, offered).sum())


def marked_if_apart(nesting: Nesting, source: Source) -> Nesting:
    """The whole sample is read only if no nests meet in a part of it."""
    parts = [part for part in (source.pilot(), source) if part is not None]
    meet = any(part.total(partial(_meetings, nesting)) for part in parts)
    return replace(nesting, apart=len(nesting.nests) > 1 and not meet)

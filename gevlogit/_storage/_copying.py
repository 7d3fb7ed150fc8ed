"""Copies of models and results, which keep all that the saved format would leave behind."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

T = TypeVar("T")


class Copyable:
    def __copy__(self: T) -> T:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self: T, memo: dict[int, Any]) -> T:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

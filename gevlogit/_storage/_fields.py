"""The fields that a record saves, stated apart from those that its class happens to have."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


class SavedFields:
    """Keys of the saved format, each with the field that holds its value.

    In ``SavedFields("labels", spec="schema")`` the field ``labels`` is saved under its own name
    and the field ``schema`` under the key "spec". So a field may be renamed, and its key stay.
    """

    def __init__(self, *names: str, **renamed: str) -> None:
        self._fields = {**{name: name for name in names}, **renamed}

    def write(self, record: object) -> dict[str, Any]:
        """The record's state."""
        return {key: getattr(record, name) for key, name in self._fields.items()}

    def read(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """Arguments for the record's class. A key that an older file lacks keeps its default."""
        return {name: state[key] for key, name in self._fields.items() if key in state}

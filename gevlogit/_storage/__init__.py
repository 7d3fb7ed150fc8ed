"""Saving results so that every later release can open them.

An object gives its *state*: a dict of plain values, arrays, pandas objects and other saveable
objects. `_codec` turns that into JSON and arrays, `_archive` zips them, and `_files` writes the
file. On the way back, `_migrations` brings an older format's state up to date.
"""

from gevlogit._storage._codec import can_be_saved
from gevlogit._storage._frames import UsedColumns
from gevlogit._storage._saveable import PicklableModel, Saveable, SavedFields, load
from gevlogit._storage._user_objects import (
    PickleOnly,
    address_of,
    find_by_address,
    is_importable,
    supplied_names,
)

__all__ = [
    "PicklableModel",
    "PickleOnly",
    "Saveable",
    "SavedFields",
    "UsedColumns",
    "address_of",
    "can_be_saved",
    "find_by_address",
    "is_importable",
    "load",
    "supplied_names",
]

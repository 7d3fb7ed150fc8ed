"""Versioned saving of results, and copies of them."""

from gevlogit._storage._archive import Portable, Saveable, load
from gevlogit._storage._carried import Carried, Trimmed
from gevlogit._storage._codec import is_plain
from gevlogit._storage._fields import SavedFields
from gevlogit._storage._names import address_of, find, is_importable, supplied_names

__all__ = [
    "Carried",
    "Portable",
    "Saveable",
    "SavedFields",
    "Trimmed",
    "address_of",
    "find",
    "is_importable",
    "is_plain",
    "load",
    "supplied_names",
]

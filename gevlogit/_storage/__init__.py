"""Versioned saving of results, and copies of them."""

from gevlogit._storage._archive import Portable, Saveable, load
from gevlogit._storage._carried import Carried, Trimmed
from gevlogit._storage._names import supplied_names

__all__ = ["Carried", "Portable", "Saveable", "Trimmed", "load", "supplied_names"]

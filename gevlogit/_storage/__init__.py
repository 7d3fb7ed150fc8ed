"""Versioned saving of results."""

from gevlogit._storage._archive import Saveable, load, supplied_names

__all__ = ["Saveable", "load", "supplied_names"]

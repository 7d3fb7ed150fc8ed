"""Data sets for trying the package. Each loader returns a new DataFrame."""

from gevlogit.datasets._conjoint import simulate_conjoint
from gevlogit.datasets._loaders import load_anes96, load_fishing, load_mroz, load_travel_mode
from gevlogit.datasets._occupations import simulate_occupations

__all__ = [
    "load_anes96",
    "load_fishing",
    "load_mroz",
    "load_travel_mode",
    "simulate_conjoint",
    "simulate_occupations",
]

"""Data sets for trying the package. Each loader returns a new DataFrame."""

from gevlogit.datasets._real import load_anes96, load_fishing, load_mroz, load_travel_mode
from gevlogit.datasets._simulated import simulate_conjoint, simulate_occupations

__all__ = [
    "load_anes96",
    "load_fishing",
    "load_mroz",
    "load_travel_mode",
    "simulate_conjoint",
    "simulate_occupations",
]

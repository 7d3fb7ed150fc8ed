"""Distributions of the shocks in a random utility model, with their formulas on plain arrays."""

from gevlogit.shocks._base import Shocks
from gevlogit.shocks._custom import CustomGEV
from gevlogit.shocks._families import CrossNestedGEV, Gumbel, NestedGEV, OrderedGEV
from gevlogit.shocks._independent import Independent
from gevlogit.shocks._laws import Law
from gevlogit.shocks._normal import Normal

__all__ = [
    "CrossNestedGEV",
    "CustomGEV",
    "Gumbel",
    "Independent",
    "Law",
    "NestedGEV",
    "Normal",
    "OrderedGEV",
    "Shocks",
]

"""Distributions of the shocks in a random utility model, with their formulas on plain arrays."""

from gevlogit.shocks._base import Shocks
from gevlogit.shocks._families import CrossNestedGEV, NestedGEV, OrderedGEV
from gevlogit.shocks._gumbel import Gumbel
from gevlogit.shocks._independent import Independent
from gevlogit.shocks._laws import Law

__all__ = ["CrossNestedGEV", "Gumbel", "Independent", "Law", "NestedGEV", "OrderedGEV", "Shocks"]

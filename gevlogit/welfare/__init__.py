"""Exact welfare analysis on arrays, for utility of any shape in income."""

from gevlogit.welfare._expenditure import Expenditure
from gevlogit.welfare._variation import compensating_variation, equivalent_variation
from gevlogit.welfare._welfare import Welfare

__all__ = ["Expenditure", "Welfare", "compensating_variation", "equivalent_variation"]

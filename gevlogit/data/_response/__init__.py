"""The response, which says who chose what. Each kind is one class."""

from gevlogit.data._response._base import NEVER, Choices, Response, Stages
from gevlogit.data._response._counts import CountColumns, Counts
from gevlogit.data._response._one_choice import OneChoice
from gevlogit.data._response._ordered import BestWorst, Ranking
from gevlogit.data._response._shares import OneShare, ShareColumns, Shares

__all__ = [
    "NEVER",
    "BestWorst",
    "Choices",
    "CountColumns",
    "Counts",
    "OneChoice",
    "OneShare",
    "Ranking",
    "Response",
    "ShareColumns",
    "Shares",
    "Stages",
]

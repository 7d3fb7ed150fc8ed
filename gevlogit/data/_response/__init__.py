"""The response, which says who chose what. Each kind is one class."""

from gevlogit.data._response._base import Choices, Response
from gevlogit.data._response._counts import CountColumns, Counts
from gevlogit.data._response._one_choice import OneChoice

__all__ = ["Choices", "CountColumns", "Counts", "OneChoice", "Response"]

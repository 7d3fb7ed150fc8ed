"""A Dask DataFrame as the data, read one partition of whole cases at a time."""

from gevlogit.data._partitions._passes import Partitions, lazily, refuse_pooled, some
from gevlogit.data._partitions._shuffle import each, exchange, later

__all__ = [
    "Partitions",
    "each",
    "exchange",
    "later",
    "lazily",
    "refuse_pooled",
    "some",
]

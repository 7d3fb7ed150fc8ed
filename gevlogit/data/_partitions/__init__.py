"""A Dask DataFrame as the data, read one partition of whole cases at a time."""

from gevlogit.data._partitions._passes import Partitions, some

__all__ = ["Partitions", "some"]

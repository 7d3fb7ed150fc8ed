"""All that knows of Dask, which is imported only when a user passes one of its DataFrames.

`_dataset` is the table. It gets partitions of whole cases from `_whole_cases`, and runs passes over
them through `_delayed`, which also moves rows between partitions.
"""

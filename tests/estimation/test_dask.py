from tests.partitions import assert_equal_fits, split  # noqa: F401  # MOVED

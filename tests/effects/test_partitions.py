from .support import assert_as_in_memory, markets, said, slow_but  # noqa: F401  # MOVED

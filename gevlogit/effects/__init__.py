"""Private: effects and tests on arrays, the objects that hold them, and their figures."""

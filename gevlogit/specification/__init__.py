"""Private: the parts of a model: utility, tastes, nests, and their parameters."""

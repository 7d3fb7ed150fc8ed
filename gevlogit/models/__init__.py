"""The models. Their public home is the top level of the package."""

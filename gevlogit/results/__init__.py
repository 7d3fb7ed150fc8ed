"""Results of a fit. Their public home is the top level of the package."""

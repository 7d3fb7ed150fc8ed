"""Private: the parameter vector, the likelihood and its derivatives, the optimiser, covariances."""

"""Private: statistics of fit, standard errors of other figures, intervals and tests."""

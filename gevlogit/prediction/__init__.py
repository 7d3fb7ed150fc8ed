"""Private: a fit applied to a table: utilities, probabilities, surplus and simulated choices."""
